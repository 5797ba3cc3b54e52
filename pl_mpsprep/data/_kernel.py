"""The fidelities of all pairs of samples, block by block.

Vectors meet in products of dense matrices. If either batch holds states, both are contracted as
states, by `_mps/pairs.py`.
"""

from collections.abc import Iterable, Iterator, Sequence, ValuesView
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch.linalg import vector_norm

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import is_nested
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps import importers, pairs
from pl_mpsprep._mps.live import unit_scale
from pl_mpsprep._mps.tensors import as_torch, numbers
from pl_mpsprep._mps.unreadable import comes_from
from pl_mpsprep._state.mps import MPS, as_mps, trains, wire_cells
from pl_mpsprep.data._blocks import Block, by_blocks
from pl_mpsprep.data._states import checked_samples

# A block of vectors has at most so many of each, unless it is a single vector.
_BLOCK_ROWS = 2**10
_BLOCK_ENTRIES = 2**22

_LISTS = (list, tuple, ValuesView)  # the collections that may hold states


@eager
def kernel(first: Any, second: Any = None) -> Array | Any:
    """Return |<a|b>|² for each sample a of one batch and b of another, both normalised.

    States are compared site by site, as by `MPS.fidelity`, and may differ in their bonds and sites.
    Many pairs are contracted at once, in blocks of bounded memory. Long work shows a progress bar.

    Args:
        first: a list or a stream of states, or a batch of vectors as for `from_vectors`. Vectors
            that meet states are padded with zeros to a power of two.
        second: likewise. By default it is `first`, which halves the work.

    Returns:
        The matrix (first, second), as scikit-learn's `kernel="precomputed"` takes it. It is a torch
        tensor with a gradient if any sample requires one.

    Raises:
        ValueError: with the index of a sample that is zero, not finite, or no vector or state; if
            the numbers of wires or of features differ; or if two states have the same labels in
            another order.

    >>> mp.data.kernel([[1, 0], [3, 4]]).round(2).tolist()
    [[1.0, 0.36], [0.36, 1.0]]
    >>> mp.data.kernel([mp.states.ghz(2), mp.states.w(2)], [[1, 0, 0, 0]]).round(2).tolist()
    [[0.5], [0.0]]
    """
    batches = [_samples("first", first)]
    if second is not None and second is not first:
        batches.append(_samples("second", second))
    if not all(batches):
        return np.zeros((len(batches[0]), len(batches[-1])))
    if any(isinstance(batch[0], MPS) for batch in batches):
        matrix = _of_states(batches)
    else:
        matrix = _of_vectors(batches)
    if matrix.requires_grad:
        return matrix
    return matrix.clamp_(max=1).numpy()  # rounding may exceed 1


def _is_state(value: Any) -> bool:
    """Tell whether a value is a matrix product state in any form, rather than a vector."""
    if isinstance(value, MPS) or importers.is_quimb_state(value) or importers.is_aer_state(value):
        return True
    if comes_from(value, "tenpy") or comes_from(value, "pyblock3"):
        return True
    return is_nested(value) and any(getattr(part, "ndim", 0) > 1 for part in value)


def _samples(name: str, batch: Any) -> list[Any]:
    """Return a batch's checked states, or else its checked vectors. It is read once."""
    if isinstance(batch, MPS) or importers.is_quimb_state(batch):
        raise ValueError(f"{name} is one state, and must be a batch; put it in a list.")
    seen: Iterable[Any] = []
    if isinstance(batch, Iterator):
        seen = list(islice(batch, 1))
        batch = chain(seen, batch)
    elif isinstance(batch, _LISTS) or (_holds_objects(batch) and np.ndim(batch) == 1):
        seen = batch
    try:
        if any(map(_is_state, seen)):
            return _states(batch)
        return checked_samples(batch)
    except ValueError as error:
        raise ValueError(f"Cannot read {name}. {error}") from None


def _holds_objects(batch: Any) -> bool:
    """Tell whether a batch is NumPy's array or pandas' series of Python objects."""
    return getattr(batch, "dtype", None) == np.dtype(object)


def _states(batch: Iterable[Any]) -> list[MPS]:
    """Return each item as an `MPS`. An error gives the index of its item."""
    states = []
    for index, item in enumerate(batch):
        try:
            states.append(as_mps(item))
        except ValueError as error:
            raise ValueError(f"Item {index} of the batch: {error}") from None
    return states


def _of_states(batches: Sequence[list[Any]]) -> torch.Tensor:
    """Return the kernel of one batch or two, of which one may hold vectors."""
    states = [one if isinstance(one, MPS) else MPS.from_vector(one) for one in chain(*batches)]
    cells = wire_cells(states)
    width = states[0].num_wires
    count = len(batches[0])
    has_gradient = any(map(trains, states))
    halves = (cells[:count], cells[count:])
    stacks = [pairs.stacks(half, width, has_gradient) for half in halves if half]
    sides = [list(map(_as_block, side)) for side in stacks]
    return by_blocks(partial(_stack_fidelities, length=width), sides)


def _as_block(stack: pairs.Stack) -> Block:
    return Block(stack.places, [*stack.cell, stack.log_squared_norms])


def _as_stack(block: Block) -> pairs.Stack:
    *cell, log_squared_norms = block.arrays
    return pairs.Stack(block.places, cell, log_squared_norms)


def _stack_fidelities(first: Block, second: Block, length: int) -> torch.Tensor:
    """Return the kernel of two blocks of states."""
    return pairs.fidelities(_as_stack(first), _as_stack(second), length)


def _of_vectors(batches: Sequence[list[Any]]) -> torch.Tensor:
    """Return the kernel of one batch of vectors, or two."""
    features = len(_unit_rows(batches[0][:1]).T)
    other_features = len(_unit_rows(batches[-1][:1]).T)
    if features != other_features:
        raise ValueError(f"first has {features} features, but second has {other_features}.")
    count = max(1, min(_BLOCK_ROWS, _BLOCK_ENTRIES // features))
    sides = [_in_blocks(batch, count) for batch in batches]
    return by_blocks(_dense_fidelities, sides)


def _in_blocks(samples: list[Any], count: int) -> list[Block]:
    """Return vectors as they were given, in blocks of `count`."""
    places = list(range(len(samples)))
    return [Block(places[k : k + count], samples[k : k + count]) for k in places[::count]]


def _unit_rows(samples: list[Any]) -> torch.Tensor:
    """Return vectors as the normalised rows of a matrix, in double precision."""
    rows = torch.stack([as_torch(numbers("The vector", one)).flatten() for one in samples])
    rows = unit_scale(rows, batched=True)  # so that no square overflows
    return rows / vector_norm(rows, dim=1, keepdim=True)


def _dense_fidelities(first: Block, second: Block) -> torch.Tensor:
    """Return the kernel of two blocks of vectors."""
    bras = _unit_rows(first.arrays)
    kets = _unit_rows(second.arrays)
    dtype = torch.promote_types(bras.dtype, kets.dtype)
    overlaps = bras.to(dtype).conj() @ kets.to(dtype).T
    return (overlaps * overlaps.conj()).real
