"""Cut the bonds of a ring back.

A ring has no gauge in which cutting a bond is optimal. So its heaviest levels are only a start,
from which L-BFGS climbs the fidelity.
"""

import math
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize

from pl_mpsprep._checks import Refusal
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.alignment import aligned
from pl_mpsprep._mps.canonical import balanced, largest_bond
from pl_mpsprep._mps.live import Measured, log_overlap, measured
from pl_mpsprep._mps.ring import reduced, schmidt_gauge
from pl_mpsprep._mps.tensors import Tensors, as_torch

_DESCENT_LIMITS = {"maxiter": 60, "ftol": 1e-12, "gtol": 1e-10}  # SciPy's options for L-BFGS-B
_SMALL_NUDGE = 1e-3  # about the change of the whole state that takes a start off a saddle
_LARGE_NUDGE = 1  # the change of each entry for a start that vanishes, which makes it random


class _Trial(NamedTuple):
    """A point that the descent has visited."""

    loss: float  # -ln of the fidelity
    parameters: Array


def compressed_ring(
    tensors: Tensors, max_bond: int | None, max_error: float | None
) -> tuple[list[Array], float]:
    """Return the cell of a smaller ring, and 1 - fidelity. `max_bond` wins over `max_error`.

    All bonds get the same cap. With a `max_error`, bisection finds the least that meets it.
    """
    cell = reduced(balanced(tensors.cell), tensors.noise)
    full_bond = largest_bond(cell)
    target = schmidt_gauge(cell).tensors

    @cache
    def at_bond(bond: int) -> tuple[list[Array], float]:
        if bond == full_bond:
            return cell, 0.0
        return _closest_ring(target, bond, tensors.length)

    too_small = 0
    chosen = min(full_bond, max_bond) if max_bond else full_bond
    if max_error:
        while chosen - too_small > 1:
            middle = (too_small + chosen) // 2
            _, error = at_bond(middle)
            if error <= max_error:
                chosen = middle
            else:
                too_small = middle
    return at_bond(chosen)


@torch.inference_mode(False)  # the descent differentiates through the target's tensors
def _closest_ring(target: list[Array], bond: int, length: int) -> tuple[list[Array], float]:
    """Return the cell of a ring of bonds up to `bond` that is near a target, and 1 - fidelity.

    `target` is a cell in the Schmidt gauge, which repeats to `length` sites. The result is
    normalised, and its overlap with the target is positive.
    """
    heaviest = [tensor[:bond, :, :bond] for tensor in target]
    goal = measured([as_torch(tensor) for tensor in target], length)
    cell = _as_cell(torch.tensor(_best_trial(goal, heaviest, length).parameters), heaviest)
    # The descent may have skewed the gauge or made terms cancel, so its loss is not trusted.
    found = measured(aligned(cell), length)
    overlap = log_overlap(goal.cell, found.cell, length)
    log_fidelity = 2 * overlap.real - goal.log_squared_norm - found.log_squared_norm
    # This is divided out, by an equal share on each site.
    log_factor = found.log_squared_norm / 2 + 1j * overlap.imag
    site_factor = (-log_factor / length).exp()
    tensors = [(tensor * site_factor).numpy() for tensor in cell]
    return tensors, max(0.0, -math.expm1(log_fidelity))


def _best_trial(target: Measured, start: list[Array], length: int) -> _Trial:
    """Descend -ln F with a target from near the cell `start`, and return the best point met."""
    trials: list[_Trial] = []

    @torch.enable_grad()
    def loss_and_gradient(parameters: Array) -> tuple[float, Array]:
        variables = torch.tensor(parameters, requires_grad=True)
        cell = _as_cell(variables, start)
        log_norms = target.log_squared_norm + log_overlap(cell, cell, length)
        loss = (log_norms - 2 * log_overlap(target.cell, cell, length)).real
        if loss.isfinite():
            trials.append(_Trial(loss.item(), parameters.copy()))
        (gradient,) = torch.autograd.grad(loss, variables)
        return loss.item(), gradient.numpy()

    entries = np.concatenate([tensor.ravel() for tensor in start])
    direction = np.random.default_rng(0).normal(size=len(entries)) + 0j
    # A symmetric state can be a saddle once it is cut, so the start is nudged. If it vanishes even
    # then, no trial is recorded, and it is nudged further.
    for nudge in (_SMALL_NUDGE / length**0.5, _LARGE_NUDGE):
        first = (entries + nudge * direction).view(float)
        # If every state of this bond is orthogonal to the target, the descent runs into tensors
        # of norm zero. Those are not the user's, so they only end the descent.
        with suppress(Refusal):
            minimize(loss_and_gradient, first, jac=True, method="L-BFGS-B", options=_DESCENT_LIMITS)
        if trials:
            return min(trials, key=lambda trial: trial.loss)
    raise Refusal(
        f"No ring of bond {largest_bond(start)} was found near this one: every start has norm "
        "zero. Allow a larger bond."
    )


def _as_cell(parameters: torch.Tensor, like: list[Array]) -> list[torch.Tensor]:
    """Return complex tensors shaped `like` some, from alternating real and imaginary parts."""
    entries = torch.view_as_complex(parameters.reshape(-1, 2))
    parts = entries.split([tensor.size for tensor in like])
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, like)]
