"""What this library offers torch: first derivatives in reverse mode. The rest is refused.

Numbers leave torch for numpy and for devices, and only `backward` knows the way back. Any other
mode would take them for constants.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch.autograd import forward_ad

from pl_mpsprep._linalg import Array

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _unsupported(mode: str) -> RuntimeError:
    return RuntimeError(
        f"pl_mpsprep cannot run under {mode}, which would lose values or gradients. Call it "
        "eagerly, and differentiate with backward() or torch.autograd.grad."
    )


def detached(tensor: torch.Tensor) -> Array:
    """Return the numbers of a CPU tensor, unless torch is following it in a way that we cannot."""
    if torch.jit.is_tracing():
        raise _unsupported("torch.jit.trace")
    try:
        is_dual = forward_ad.unpack_dual(tensor).tangent is not None
        numbers = tensor.detach().resolve_conj().resolve_neg().numpy()
    except RuntimeError as error:  # the tensors of these modes have no storage
        raise _unsupported("torch.func, vmap, vectorize=True or torch.export") from error
    if is_dual:
        raise _unsupported("forward-mode differentiation")
    return numbers


def eager(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Keep a function out of torch.compile's graph, without loading the compiler beforehand."""

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        chosen = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return chosen(*args, **kwargs)

    return call


def _second_order() -> RuntimeError:
    return RuntimeError(
        "Only first derivatives are exact here, so create_graph=True is refused. For higher "
        "ones, pass mps.to_vector(padded=True) to qml.StatePrep on default.qubit with backprop."
    )


def refuse_second_order() -> None:
    """Stop a backward pass that is itself being differentiated."""
    if torch.is_grad_enabled():
        raise _second_order()


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: torch.Tensor) -> torch.Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> torch.Tensor:
        refuse_second_order()
        return gradient


def change(value: torch.Tensor) -> torch.Tensor:
    """Return zeros that have the first derivative of `value`."""
    return _FirstOrder.apply(value)


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: torch.Tensor, source: torch.Tensor) -> torch.Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> None:
        raise _second_order()


def final(gradient: torch.Tensor, source: torch.Tensor) -> torch.Tensor:
    """Return the gradient for `source`, such that differentiating it again is an error."""
    return _Final.apply(gradient, source) if torch.is_grad_enabled() else gradient


def graph_leaves(value: torch.Tensor, known: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Return the leaves that a value depends on by other ways than through the `known` tensors."""
    seen: set[Any] = {None, *(tensor.grad_fn for tensor in known)}
    waiting, leaves = [value.grad_fn], []
    while waiting:
        if (node := waiting.pop()) and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            waiting += [following for following, _ in node.next_functions]
    return leaves


def speeds(values: torch.Tensor, sources: Sequence[torch.Tensor]) -> Array:
    """Return how complex values move, to first order, under a random change of the sources."""
    rng, weights = np.random.default_rng(0), torch.zeros_like(values, requires_grad=True)
    pulled = torch.autograd.grad(values, sources, weights, create_graph=True, allow_unused=True)
    used = [slope for slope in pulled if slope is not None and slope.requires_grad]
    nudges = (torch.tensor(rng.normal(size=(*slope.shape, 2)) @ [1, 1j]) for slope in used)
    total = sum(
        ((slope * nudge).real.sum() for slope, nudge in zip(used, nudges)), 0 * weights.sum().real
    )
    return detached(torch.autograd.grad(total, weights, retain_graph=True)[0])
