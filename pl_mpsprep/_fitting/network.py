"""The overlap of a circuit with its targets, as a list of steps for `contraction`.

There are two *routes*. One follows the sweep of `_circuit.sweep` along the chain, with the target's
bond along the packs. A deep circuit on a few wires is cheaper in the order of time, on the whole
state vector. `steps` says what a step's row of integers holds.

A brick has four *legs*, in the order (out, out, in, in). Sizes of vectors are counted in packs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pl_mpsprep._circuit.sweep import visits
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.targets import Model, pack_bits
from pl_mpsprep._kernels.packs import LANE_BITS
from pl_mpsprep._kernels.steps import (
    AFTER,
    BEFORE,
    BRICK,
    COLUMNS,
    ENTRIES,
    KIND,
    MASK,
    OFFSETS,
    REGROUP,
    ROWS,
    SITE,
    SOURCE,
    STEP_LENGTH,
)
from pl_mpsprep._linalg import Array

_DENSE_WIRES = range(6, 17)  # for the route in time: four along the packs, and at least a brick's
_DENSE_EXCESS = 2  # that route is priced if its vector is at most so many times the other's longest
_CACHED_STEPS = 2**14
_ALL_BRICKS = slice(0, -1)

# In place of a leg's bit in the index of the vector's packs:
_NEW = -1  # the leg is not cut yet, so the step makes an axis for it
_FRESH = -2  # the leg is an input that is still in |0>
_LEG_WEIGHTS = (8, 4, 2, 1)  # of each leg, in the index of a brick's 16 entries

# The work of a step in one gradient, in about nanoseconds, for real numbers in single precision.
_BRICK_WORK = 300  # for the brick's matrix and slopes
_BRICK_PRODUCT_WORK = 1.2  # for each product of a number and a pack
_SITE_WORK = 50
_SITE_PRODUCT_WORK = 0.9
_REGROUP_PACK_WORK = 12
_DTYPE_FACTORS = {np.float32: 1.0, np.float64: 1.6, np.complex64: 2.7, np.complex128: 4.5}
_CACHE_BYTES = 4e6  # of a tape, at which half of what is read misses the processor's cache
_MISS_PENALTY = 2  # the further work if all of it misses, as a multiple of the work itself

_NO_BRICK = -1
_Route = Iterator[tuple[int, bytes]]
"""For each step, the number of its brick or else `_NO_BRICK`, and its row."""


def _subset_sums(weights: Sequence[int]) -> list[int]:
    """Return the sum of each subset. Bit k of a sum's index tells whether it has weight k."""
    sums = [0]
    for weight in weights:
        sums += [other + weight for other in sums]
    return sums


def _row(
    kind: int,
    *,
    before: int,
    after: int,
    mask: int,
    offsets: Sequence[int],
    rows: int = 0,
    columns: int = 0,
    entries: Sequence[int] = (),
) -> bytes:
    """Return a step's row of integers, as bytes, which are quick to cache and to join."""
    row = np.zeros(STEP_LENGTH, np.int64)
    row[KIND] = kind
    row[BEFORE] = before
    row[AFTER] = after
    row[ROWS] = rows
    row[COLUMNS] = columns
    row[MASK] = mask
    row[OFFSETS : OFFSETS + len(offsets)] = offsets
    row[ENTRIES : ENTRIES + len(entries)] = entries
    return row.tobytes()


@lru_cache(_CACHED_STEPS)
def _brick_step(bits: int, leg_bits: tuple[int, ...]) -> bytes:
    """Return the step that absorbs a brick into a vector of 2^bits packs.

    `leg_bits` has for each of the brick's legs its bit in the packs' index, or `_NEW` or `_FRESH`.
    The step's matrix takes the legs that are cut, as its columns, to the new ones, as its rows.
    """
    cut_legs = [leg for leg in range(4) if leg_bits[leg] >= 0]
    new_legs = [leg for leg in range(4) if leg_bits[leg] == _NEW]
    rows = 2 ** len(new_legs)
    columns = 2 ** len(cut_legs)
    before = 2**bits
    cut_strides = [2 ** leg_bits[leg] for leg in cut_legs]
    return _row(
        BRICK,
        before=before,
        after=before * rows // columns,
        rows=rows,
        columns=columns,
        mask=before - 1 - sum(cut_strides),
        offsets=_subset_sums(cut_strides),
        entries=_subset_sums([_LEG_WEIGHTS[leg] for leg in cut_legs + new_legs]),
    )


@lru_cache(_CACHED_STEPS)
def _site_step(axis_count: int, axis: int, left: int, right: int) -> bytes:
    """Return the step that absorbs a site with the bonds `left` and `right`.

    The vector has `axis_count` axes for cut wires, of which number `axis` is the site's wire. Below
    them in the packs' index lie the bits of a bond that takes several packs.
    """
    left_packs = 2 ** pack_bits(left)
    right_packs = 2 ** pack_bits(right)
    other_axes = 2**axis_count - 1 - 2**axis  # as bits
    return _row(
        SITE,
        before=2**axis_count * left_packs,
        after=2 ** (axis_count - 1) * right_packs,
        rows=right,
        columns=left,
        mask=other_axes * left_packs,
        offsets=[0, 2**axis * left_packs],
    )


def _regroup_step(axes: list[int], lane_wires: list[int]) -> bytes:
    """Return the step that lays four wires along the packs of a whole state vector.

    `axes` has the wire of each bit of an entry's index before the step, from the lowest bit up.
    """
    entries = 2 ** len(axes)
    strides = [2 ** axes.index(wire) for wire in lane_wires]
    return _row(
        REGROUP,
        before=entries // 16,
        after=entries // 16,
        mask=entries - 1 - sum(strides),
        offsets=_subset_sums(strides),
    )


def _along_the_chain(bricks: Bricks, model: Model, most: int) -> _Route:
    """Yield the steps of a sweep along the wires. Stop early at a vector of over `most` packs.

    The steps are then incomplete. The last one shows the excess, by which `cheapest` drops them.
    """
    axes: list[int | None] = []  # the stretch of wire that each axis cuts, from the lowest bit up
    bonds = model.bonds
    wire = 0  # whose site comes next
    for brick, stretches in visits(bricks.pairs.tolist(), bricks.width):
        if brick is None:  # the end of that wire
            axis = axes.index(stretches[0])
            yield _NO_BRICK, _site_step(len(axes), axis, bonds[wire], bonds[wire + 1])
            del axes[axis]
            wire += 1
            continue

        bond_bits = pack_bits(bonds[wire])
        leg_bits = []
        new_axes = []
        for stretch in stretches:
            if stretch is None:
                leg_bits.append(_FRESH)
            elif stretch in axes:
                leg_bits.append(axes.index(stretch) + bond_bits)
            else:
                leg_bits.append(_NEW)
                new_axes.append(stretch)
        yield brick, _brick_step(len(axes) + bond_bits, tuple(leg_bits))
        axes = [axis for axis in axes if axis not in stretches] + new_axes
        if 2 ** (len(axes) + bond_bits) > most:
            return


def _needed_last(pairs: list[list[int]], axes: list[int]) -> list[int]:
    """Return the four wires whose first brick among the pairs comes last, or that have none."""
    uses = [wire for pair in pairs for wire in pair]
    by_first_use = list(dict.fromkeys(uses + axes))
    return by_first_use[-LANE_BITS:]


def _in_time(bricks: Bricks, axes: list[int]) -> _Route:
    """Yield the steps that run the circuit on the whole state vector.

    `axes` has the wire of each bit of an entry's index, from the lowest up, and is kept up to date.
    The first four lie along the packs, where no brick can act. So each round puts the wires that
    are needed last there, and then runs every brick that need not wait for them.
    """
    pairs = bricks.pairs.tolist()
    pack_bits = len(axes) - LANE_BITS
    waiting = list(range(len(pairs)))
    while waiting:
        lane_wires = _needed_last([pairs[brick] for brick in waiting], axes)
        yield _NO_BRICK, _regroup_step(axes, lane_wires)
        axes[:] = lane_wires + [wire for wire in axes if wire not in lane_wires]

        blocked_wires = set(lane_wires)
        postponed = []
        for brick in waiting:
            pair = pairs[brick]
            if blocked_wires.isdisjoint(pair):
                input_bits = [axes.index(wire) - LANE_BITS for wire in pair]
                yield brick, _brick_step(pack_bits, (_NEW, _NEW, *input_bits))
                axes[:] = [wire for wire in axes if wire not in pair] + pair
            else:
                blocked_wires.update(pair)
                postponed.append(brick)
        waiting = postponed


def _work_of_each(steps: Array) -> Array:
    """Return about the nanoseconds that each step takes in one gradient, at best."""
    kinds = steps[:, KIND]
    products = steps[:, AFTER] * steps[:, COLUMNS]
    work_by_kind = {
        BRICK: _BRICK_WORK + _BRICK_PRODUCT_WORK * products,
        SITE: _SITE_WORK + _SITE_PRODUCT_WORK * products,
        REGROUP: _REGROUP_PACK_WORK * steps[:, BEFORE],
    }
    if kinds.max() not in work_by_kind:
        raise NotImplementedError(f"The work of a step of kind {kinds.max()} is not known.")
    return np.choose(kinds, [work_by_kind[kind] for kind in sorted(work_by_kind)])


@dataclass(frozen=True, eq=False)
class Span:
    """A run of a contraction's steps, with all that the kernels need for it but the gates.

    Attributes:
        steps: a row for each.
        numbers: (target, entry), the model's packed sites.
        ends: the vectors (target, entry) before the first step and after the last.
        work: about the nanoseconds of one gradient, for all the targets.
    """

    steps: Array
    numbers: Array
    ends: tuple[Array, Array]
    work: float


class Program:
    """The steps of one route, for one model.

    For the route in time, `axes` is the very list that `route` reorders as it is consumed. It ends
    as the wire of each bit of the last vector's index. For the route along the chain it is empty.
    The methods number the bricks in the order of contraction.

    Attributes:
        order: the circuit's numbers of its bricks, in the order of contraction.
        size: the packs of the longest vector.
    """

    def __init__(self, route: _Route, model: Model, axes: list[int]) -> None:
        brick_numbers, rows = zip(*route)
        steps = np.frombuffer(bytearray().join(rows), np.int64).reshape(len(rows), STEP_LENGTH)
        is_brick = steps[:, KIND] == BRICK
        is_site = steps[:, KIND] == SITE
        steps[is_site, SOURCE] = model.packed.starts[: np.count_nonzero(is_site)]

        self._steps = steps
        self._model = model
        self._axes = axes
        self.order = np.array(brick_numbers)[is_brick]
        self.size = int(steps[:, AFTER].max())
        # Brick k owns the steps from border k to border k + 1: its own, and those up to the next
        # brick's. The first also owns any that come before it.
        self._borders = np.append(np.flatnonzero(is_brick), len(steps))
        self._borders[0] = 0
        # Entry k of these is the sum over the steps before step k.
        self._work_before = np.append(0, _work_of_each(steps).cumsum())
        self._packs_before = np.append(0, steps[:, AFTER].cumsum())

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """The vectors (target, entry) before the first step and after the last."""
        start = self._model.unit(self._steps[0, BEFORE])
        if self._axes:  # the route in time has absorbed no site, so it ends on the whole targets
            return start, self._model.end(self._axes)
        return start, start

    def work(self, part: slice = _ALL_BRICKS) -> float:
        """Return about the nanoseconds of one gradient of some bricks, or of all."""
        first = self._borders[part.start]
        stop = self._borders[part.stop]
        work = self._work_before[stop] - self._work_before[first]
        packs = self._packs_before[stop] - self._packs_before[first]

        dtype = self._model.dtype
        tape_bytes = 16 * dtype.itemsize * packs
        missed_share = 1 - 1 / (1 + tape_bytes / _CACHE_BYTES)
        slowdown = 1 + _MISS_PENALTY * missed_share
        return float(len(self._model) * _DTYPE_FACTORS[dtype.type] * work * slowdown)

    def span(self, part: slice = _ALL_BRICKS) -> Span:
        """Return the span of some bricks, or of all. Its ends are always those of the whole."""
        first = self._borders[part.start]
        stop = self._borders[part.stop]
        return Span(self._steps[first:stop], self._model.packed.numbers, self.ends, self.work(part))


def cheapest(bricks: Bricks, model: Model, most: int) -> Program | None:
    """Return the contraction of least work in which no vector has over `most` packs, if any."""
    along_the_chain = Program(_along_the_chain(bricks, model, most), model, [])
    programs = [along_the_chain]
    if bricks.width in _DENSE_WIRES:
        whole_vector = 2 ** (bricks.width - LANE_BITS)
        if whole_vector <= min(most, _DENSE_EXCESS * along_the_chain.size):
            axes = list(range(bricks.width))
            # `Program` runs the generator, which leaves the wires' final order in `axes`.
            programs.append(Program(_in_time(bricks, axes), model, axes))
    small_enough = [program for program in programs if program.size <= most]
    return min(small_enough, key=Program.work, default=None)
