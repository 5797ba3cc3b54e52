"""A matrix over all pairs of samples, which is made and differentiated one block at a time.

Torch's checkpointing would keep no block's arrays, but the graph of every block, and so grow with
the pairs times the wires. Here the whole matrix is one node of the graph.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch

from pl_mpsprep._autograd import refuse_second_order
from pl_mpsprep._mps.tensors import is_trainable
from pl_mpsprep._workers import tracked

_ROUNDING = 1e-9  # by which the sum of a block's entries may differ when it is made again


class Block(NamedTuple):
    """The places of some samples in their batch, and the arrays that hold them."""

    places: list[int]
    arrays: list[Any]


Entries = Callable[[Block, Block], torch.Tensor]
"""Returns the real matrix of two blocks. Swapping them transposes it."""

Sides = Sequence[list[Block]]
"""The blocks of the rows and those of the columns, or one list that is both."""


def by_blocks(entries: Entries, sides: Sides) -> torch.Tensor:
    """Return the whole matrix, with a gradient for any trainable array of a block."""
    return _Matrix.apply(entries, sides, *_trainable(sides))


class _Matrix(torch.autograd.Function):
    """The way back makes each block again, and frees its graph before the next."""

    @staticmethod
    def forward(ctx: Any, entries: Entries, sides: Sides, *trainable: torch.Tensor) -> torch.Tensor:
        ctx.entries = entries
        ctx.sides = sides
        ctx.sums = []  # torch sees no change to an array that does not train
        ctx.save_for_backward(*trainable)
        sizes = [sum(len(block.places) for block in side) for side in sides]
        matrix = torch.zeros(sizes[0], sizes[-1], dtype=torch.float64)
        for first, second in _pairs(sides, "Kernel"):
            part = entries(first, second)
            ctx.sums.append(part.sum().item())
            if first is second:
                part = (part + part.T) / 2  # which rounding has left a little apart
            matrix[_index(first, second)] = part
            if len(sides) == 1:
                matrix[_index(second, first)] = part.T
        return matrix

    @staticmethod
    def backward(ctx: Any, slopes: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        refuse_second_order()
        leaves = [tensor.detach().requires_grad_() for tensor in ctx.saved_tensors]
        sides = _with_trainable(ctx.sides, iter(leaves))
        for number, (first, second) in enumerate(_pairs(sides, "Kernel's gradient")):
            if not _trainable([[first, second]]):
                continue
            weights = slopes[_index(first, second)]
            if len(sides) == 1 and first is not second:  # the block stands in the matrix twice
                weights = weights + slopes[_index(second, first)].T
            with torch.enable_grad():
                part = ctx.entries(first, second)
            _check_unchanged(part, ctx.sums[number])
            part.backward(weights)
        return None, None, *(leaf.grad for leaf in leaves)


def _check_unchanged(part: torch.Tensor, first_sum: float) -> None:
    """Raise an error if a block's entries are not those that the matrix was given."""
    if not math.isclose(part.sum().item(), first_sum, rel_tol=_ROUNDING, abs_tol=_ROUNDING):
        raise RuntimeError(
            "A sample was changed in place between the kernel and its gradient. Pass a copy."
        )


def _pairs(sides: Sides, title: str) -> Iterator[tuple[Block, Block]]:
    """Yield the pairs of blocks, of a symmetric matrix only one triangle's, with a progress bar."""
    pairs = []
    for index, first in enumerate(sides[0]):
        partners = sides[0][index:] if len(sides) == 1 else sides[1]
        pairs += [(first, second) for second in partners]
    yield from tracked(pairs, title, "block")


def _index(rows: Block, columns: Block) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the index of two blocks' entries in the matrix."""
    return torch.tensor(rows.places)[:, None], torch.tensor(columns.places)


def _trainable(sides: Sides) -> list[torch.Tensor]:
    """Return the trainable arrays of all blocks."""
    return [one for side in sides for block in side for one in block.arrays if is_trainable(one)]


def _with_trainable(sides: Sides, others: Iterator[torch.Tensor]) -> Sides:
    """Return the blocks with other tensors for their trainable ones, in the same order."""

    def replaced(block: Block) -> Block:
        arrays = [next(others) if is_trainable(one) else one for one in block.arrays]
        return Block(block.places, arrays)

    return [list(map(replaced, side)) for side in sides]
