"""The overlap of a circuit with its targets, as a list of steps for `contraction`.

It follows the sweep of `_circuit.sweep`, with the target's bond along the packs. A deep circuit on
a few wires is cheaper in the order of time, on the whole state vector.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pl_mpsprep._circuit.sweep import visits
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.contraction import (
    AFTER,
    BEFORE,
    BRICK,
    COLUMNS,
    ENTRIES,
    KIND,
    OFFSETS,
    REGROUP,
    SITE,
    SOURCE,
)
from pl_mpsprep._fitting.targets import Model, block_bits
from pl_mpsprep._linalg import Array

_DENSE_WIRES = range(6, 17)
_CACHE = 4e6  # bytes, beyond which memory is slow
_COSTS = {"f": 1.0, "d": 1.6, "F": 2.7, "D": 4.5}  # of real and complex, single and double numbers
_NEW, _FRESH = -1, -2  # in place of a bit, for a leg that is not cut yet and one that is in |0>


def _sums(weights: Sequence[int]) -> list[int]:
    """Return the sum of each subset, with the first weight as the lowest bit of its index."""
    sums = [0]
    for weight in weights:
        sums += [other + weight for other in sums]
    return sums


def _row(*head: int, offsets: Sequence[int], entries: Sequence[int] = ()) -> bytes:
    row = np.zeros(ENTRIES + 16, np.int64)
    row[: len(head)], row[OFFSETS:][: len(offsets)] = head, offsets
    row[ENTRIES:][: len(entries)] = entries
    return row.tobytes()


@lru_cache(1 << 14)
def _brick_step(bits: int, legs: tuple[int, ...]) -> bytes:
    cut, new = [k for k in range(4) if legs[k] >= 0], [k for k in range(4) if legs[k] == _NEW]
    offsets, size = _sums([1 << legs[k] for k in cut]), 1 << bits
    shape = 1 << len(new), len(offsets)
    head = BRICK, size, size * shape[0] // shape[1], *shape, size - 1 - offsets[-1]
    return _row(*head, offsets=offsets, entries=_sums([8 >> k for k in cut + new]))


@lru_cache(1 << 14)
def _site_step(axes: int, leg: int, left: int, right: int) -> bytes:
    low = block_bits(left)
    sizes = 1 << axes + low, 1 << axes - 1 + block_bits(right)
    mask = (1 << axes) - 1 - (1 << leg) << low
    return _row(SITE, *sizes, right, left, mask, offsets=[0, 1 << leg + low])


def _along_the_chain(bricks: Bricks, target: Model, most: int) -> Iterator[tuple[int, bytes]]:
    axes: list[int | None] = []
    wire, bonds = 0, target.bonds
    for brick, legs in visits(bricks.pairs.tolist(), bricks.width):
        if brick is None:
            yield -1, _site_step(len(axes), axes.index(legs[0]), bonds[wire], bonds[wire + 1])
            axes.remove(legs[0])
            wire += 1
            continue
        low = block_bits(bonds[wire])
        bits = [
            _FRESH if leg is None else axes.index(leg) + low if leg in axes else _NEW
            for leg in legs
        ]
        yield brick, _brick_step(len(axes) + low, tuple(bits))
        axes = [axis for axis in axes if axis not in legs]
        axes += [leg for leg, bit in zip(legs, bits) if bit == _NEW]
        if 1 << len(axes) + low > most:
            return


def _in_time(bricks: Bricks, axes: list[int]) -> Iterator[tuple[int, bytes]]:
    """Yield steps, and keep `axes` up to date. The wires needed last lie along the packs."""
    waiting, size = list(enumerate(bricks.pairs.tolist())), 1 << len(axes) - 4
    while waiting:
        needed = [*dict.fromkeys([*(wire for _, pair in waiting for wire in pair), *axes])]
        offsets = _sums([1 << axes.index(wire) for wire in needed[-4:]])
        yield -1, _row(REGROUP, size, size, 0, 0, 16 * size - 1 - offsets[-1], offsets=offsets)
        blocked, later = set(needed[-4:]), []
        axes[:] = needed[-4:] + [wire for wire in axes if wire not in blocked]
        for brick, pair in waiting:
            if blocked.isdisjoint(pair):
                legs = _NEW, _NEW, axes.index(pair[0]) - 4, axes.index(pair[1]) - 4
                yield brick, _brick_step(len(axes) - 4, legs)
                axes[:] = [wire for wire in axes if wire not in pair] + pair
            else:
                blocked.update(pair)
                later.append((brick, pair))
        waiting = later


@dataclass(frozen=True, eq=False)
class Span:
    """Some steps with the sites' numbers, the vectors at both ends, and the work of a gradient."""

    steps: Array
    numbers: Array
    ends: tuple[Array, Array]
    work: float


class Program:
    """The steps of one route. Bricks are numbered in the order of contraction, which is `order`."""

    def __init__(self, route: Iterator[tuple[int, bytes]], target: Model, axes: list[int]) -> None:
        order, rows = zip(*route)
        self._steps = steps = np.frombuffer(bytearray().join(rows), np.int64).reshape(len(rows), -1)
        self._target, self._axes, kinds = target, axes, steps[:, KIND]
        self.order, self.size = np.array(order)[kinds == BRICK], int(steps[:, AFTER].max())
        steps[kinds == SITE, SOURCE] = target.packed[1][: np.count_nonzero(kinds == SITE)]
        self._positions = np.append(np.flatnonzero(kinds == BRICK), len(steps))
        self._positions[0] = 0
        products = steps[:, AFTER] * steps[:, COLUMNS]
        work = np.choose(kinds, [300 + 1.2 * products, 50 + 0.9 * products, 12 * steps[:, BEFORE]])
        self._sums = np.vstack([[0, 0], np.array([work, steps[:, AFTER]]).T.cumsum(axis=0)])

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """The vectors before the first step and after the last."""
        start = self._target.unit(self._steps[0, BEFORE])
        return start, self._target.end(self._axes) if self._axes else start

    def work(self, part: slice = slice(0, -1)) -> float:
        """Return about the nanoseconds of one gradient of some bricks, or of all."""
        first, stop = self._sums[self._positions[[part.start, part.stop]]]
        (work, packs), dtype = stop - first, self._target.dtype
        missed = 1 - 1 / (1 + 16 * dtype.itemsize * packs / _CACHE)
        return float(len(self._target) * _COSTS[dtype.char] * work * (1 + 2 * missed))

    def window(self, part: slice = slice(0, -1)) -> Span:
        """Return the steps of some bricks, or of all, with the ends of the whole."""
        steps = self._steps[self._positions[part.start] : self._positions[part.stop]]
        return Span(steps, self._target.packed[0], self.ends, self.work(part))


def cheapest(bricks: Bricks, target: Model, most: int) -> Program | None:
    """Return the contraction of least work in which no vector has more than `most` packs."""
    found = [Program(_along_the_chain(bricks, target, most), target, [])]
    whole = 2 ** (bricks.width - 4) if bricks.width in _DENSE_WIRES else np.inf
    if whole <= min(most, found[0].size * 2):
        axes = list(range(bricks.width))
        found.append(Program(_in_time(bricks, axes), target, axes))
    return min((one for one in found if one.size <= most), key=Program.work, default=None)
