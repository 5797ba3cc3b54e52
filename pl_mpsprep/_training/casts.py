"""A state's tensors as a layer stores them, and in a coarser precision.

Rounding each entry may lose the state. Entries may underflow or overflow, and in a skewed gauge the
state is a small difference of large terms. Neither norm nor gauge is part of the state, so a cast
changes them where it must, and only there. Every cast is checked by its fidelity.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch

from pl_mpsprep._mps.alignment import aligned
from pl_mpsprep._mps.canonical import balanced
from pl_mpsprep._mps.tensors import as_numpy, as_torch, rescaled
from pl_mpsprep._state.mps import MPS, cell_of, ring_of

_USUAL_ROUNDINGS = 4  # times the precision: what a site in a good gauge may move the state by


def stored_tensor(tensor: Any) -> torch.Tensor:
    """Return a copy of a site's tensor as a layer stores it: real, and detached from any graph."""
    stored = as_torch(tensor).detach().resolve_conj()
    if stored.is_complex():  # real storage lets .float() and .to() treat every tensor alike
        stored = torch.view_as_real(stored)
    return stored.clone(memory_format=torch.contiguous_format)


def stored_state(cell: Sequence[torch.Tensor], length: int, periodic: bool) -> MPS:
    """Return the state of a state_dict's tensors. If `periodic`, they repeat to `length` sites."""
    sites = []
    for stored in cell:
        tensor = as_torch(stored)
        if tensor.ndim == 4:
            real, imaginary = tensor.unbind(3)
            tensor = torch.complex(real, imaginary)
        sites.append(tensor)
    if periodic:
        return ring_of(sites, length)
    return MPS(sites)


def lost_state(dtype: torch.dtype, reason: str) -> ValueError:
    """Return the error for a precision that cannot hold a state."""
    return ValueError(
        f"Rounding these tensors to {dtype} would change their state, and {reason}. Keep the layer "
        "in torch.float64; its output follows the precision of its input all the same."
    )


def cast_cell(
    cell: Sequence[torch.Tensor], length: int, periodic: bool, dtype: torch.dtype
) -> list[torch.Tensor]:
    """Return stored tensors in `dtype`, in another norm or gauge that survives the rounding.

    The list is empty if the caller should just round `cell` as it is: if no other form is needed or
    does better, or if the tensors hold no state.

    Raises:
        ValueError: if the state would lose half its digits in every gauge that is tried.
    """
    if not dtype.is_floating_point or any(tensor.is_meta for tensor in cell):
        return []
    if all(_is_exact_in(tensor, dtype) for tensor in cell):
        return []
    try:
        gauges = _gauges(cell, length, periodic)
        exact = stored_state(gauges[-1], length, periodic)
    except ValueError:  # there is no state to keep, which a call of the layer will say
        return []

    precision = torch.finfo(dtype).eps
    usual_loss = length * (_USUAL_ROUNDINGS * precision) ** 2
    best: list[torch.Tensor] = []
    best_loss = math.inf
    for gauge in gauges:
        rounded = [tensor.to(dtype) for tensor in gauge]
        loss = _loss(exact, rounded, length, periodic)
        if loss < best_loss:
            best = [] if gauge is gauges[0] else rounded
            best_loss = loss
        if loss <= usual_loss:
            return best
    if best_loss > length * precision:
        raise lost_state(dtype, "no gauge mends that, since its terms nearly cancel")
    return best


def _is_exact_in(tensor: torch.Tensor, dtype: torch.dtype) -> bool:
    return tensor.dtype == dtype or torch.equal(tensor.to(dtype).double(), tensor.double())


def _gauges(cell: Sequence[torch.Tensor], length: int, periodic: bool) -> list[list[torch.Tensor]]:
    """Return stored tensors as they are, and then in forms that are ever safer to round.

    The four forms are: unchanged; each tensor rescaled; its bonds balanced too; and their skew
    taken out too. All hold the same state up to its norm.
    """
    state = stored_state([tensor.detach() for tensor in cell], length, periodic)
    arrays = [as_numpy(site) for site in cell_of(state)]
    scaled = [rescaled(array) for array in arrays]
    even = balanced(scaled)
    turned = aligned([as_torch(array) for array in even], keeps_types=True)
    unskewed = balanced(map(as_numpy, turned))
    return [list(map(stored_tensor, form)) for form in (arrays, scaled, even, unskewed)]


def _loss(exact: MPS, rounded: Sequence[torch.Tensor], length: int, periodic: bool) -> float:
    """Return the infidelity of rounded tensors, which is infinite if they are no state at all."""
    try:
        safest = _gauges(rounded, length, periodic)[-1]  # or the contraction would add its own loss
        return abs(1 - float(exact.fidelity(stored_state(safest, length, periodic))))
    except ValueError:  # they have overflowed, or underflowed to zero
        return math.inf
