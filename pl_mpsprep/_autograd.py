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

from pl_mpsprep._linalg import Array, complex_normal

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _unsupported(mode: str) -> RuntimeError:
    """Return the error for a mode of torch that this library cannot run under."""
    return RuntimeError(
        f"pl_mpsprep cannot run under {mode}, which would lose values or gradients. Call it "
        "eagerly, and differentiate with backward() or torch.autograd.grad."
    )


def detached(tensor: torch.Tensor) -> Array:
    """Return a CPU tensor as a numpy array, without a copy where possible.

    This raises under tracing, vmap and forward mode, which would take the array for a constant.
    """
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
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return call


def _second_order() -> RuntimeError:
    """Return the error for an attempt at a second derivative."""
    return RuntimeError(
        "Only first derivatives are exact here, so create_graph=True is refused. For higher "
        "ones, pass mps.to_vector(padded=True) to qml.StatePrep on default.qubit with backprop."
    )


def refuse_second_order() -> None:
    """Stop a backward pass that is itself being differentiated."""
    if torch.is_grad_enabled():
        raise _second_order()


class _FirstOrder(torch.autograd.Function):
    """Zeros on the way forward, and the identity on the way back."""

    @staticmethod
    def forward(ctx: Any, value: torch.Tensor) -> torch.Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> torch.Tensor:
        refuse_second_order()
        return gradient


def change(value: torch.Tensor) -> torch.Tensor:
    """Return zeros that have the first derivative of `value`.

    Adding them to numbers that were computed outside torch gives those that derivative.
    """
    return _FirstOrder.apply(value)


class _Final(torch.autograd.Function):
    """A copy of a gradient that seems to depend on `tensor`, and raises on the way back."""

    @staticmethod
    def forward(ctx: Any, gradient: torch.Tensor, tensor: torch.Tensor) -> torch.Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> None:
        raise _second_order()


def final(gradient: torch.Tensor, tensor: torch.Tensor) -> torch.Tensor:
    """Return the gradient for `tensor`, such that differentiating it again is an error."""
    if torch.is_grad_enabled():
        return _Final.apply(gradient, tensor)
    return gradient


def graph_leaves(value: torch.Tensor, known: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Return the leaves that a value depends on by other ways than through the `known` tensors."""
    # Torch's graph consists of backward functions. The walk stops at those that it has seen.
    seen: set[Any] = {tensor.grad_fn for tensor in known}
    waiting = [value.grad_fn]
    leaves = []
    while waiting:
        function = waiting.pop()
        if function is None or function in seen:
            continue
        seen.add(function)
        if hasattr(function, "variable"):  # it accumulates the gradient of a leaf
            leaves.append(function.variable)
        waiting += [following for following, _ in function.next_functions]
    return leaves


def speeds(values: torch.Tensor, inputs: Sequence[torch.Tensor]) -> Array:
    """Return how complex values move, to first order, under a random change of the inputs.

    That is J v, for the Jacobian J and a seeded random v, in the shape of `values`. Reverse mode
    gives only J†w. But that is linear in w, so J v is the gradient of Re <J†w, v> by w.
    """
    rng = np.random.default_rng(0)
    weights = torch.zeros_like(values, requires_grad=True)
    slopes = torch.autograd.grad(values, inputs, weights, create_graph=True, allow_unused=True)
    total = 0 * weights.sum().real  # a zero that has a gradient, even if no input is used
    for slope in slopes:
        if slope is None or not slope.requires_grad:
            continue
        nudge = torch.tensor(complex_normal(slope.shape, rng))
        total = total + (slope * nudge).real.sum()
    (gradient,) = torch.autograd.grad(total, weights, retain_graph=True)
    return detached(gradient)
