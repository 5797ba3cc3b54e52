"""The overlap of a circuit with the target, as a program of small matrix products.

It follows the sweep of `_circuit.sweep`, with one more axis for the target's bond, and one for the
bond that closes a ring. A deep circuit on a few wires is cheaper in the order of time.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from pl_mpsprep._circuit.sweep import Visit, visits
from pl_mpsprep._fitting import kernels
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.kernels import Program
from pl_mpsprep._linalg import Array

NARROW = 1 << 15
"""The longest vector that new bricks may lead to."""

_MAX_JUDGED_SIZE = 1 << 21
# The work of a step beside that of its numbers, and of a brick's own algebra, in multiplications.
_STEP_WORK, _BRICK_WORK = 300, 1200


class TooWide(Exception):
    """The contraction would cut more wires than are worth the time."""


class Target:
    """A normalised ring of qubit sites, and the index tables that its programs share."""

    def __init__(self, sites: Sequence[Array]) -> None:
        self.sites, self.shapes = sites, [site.shape for site in sites]
        self.starts = np.cumsum([0, *(site.size for site in sites)]).tolist()
        self.numbers = (
            np.concatenate([site.conj().transpose(2, 0, 1).ravel() for site in sites]) + 0j
        )
        self.tables, self._used = np.zeros(1 << 12, np.int32), 0
        self._known: dict[tuple[tuple[int, ...], ...], int] = {}

    def table(
        self, shape: tuple[int, ...], front: tuple[int, ...], zeros: tuple[int, ...] = ()
    ) -> int:
        """Return where the table starts that moves axes to the front, and reads others at 0."""
        if (key := (shape, front, zeros)) not in self._known:
            rest = [axis for axis in range(len(shape)) if axis not in front + zeros]
            moved = np.arange(math.prod(shape)).reshape(shape).transpose(*zeros, *front, *rest)
            entries = moved[(0,) * len(zeros)].ravel()
            if self._used + len(entries) > len(self.tables):
                self.tables = np.resize(self.tables, 2 * (self._used + len(entries)))
            self.tables[self._used : self._used + len(entries)] = entries
            self._known[key], self._used = self._used, self._used + len(entries)
        return self._known[key]


class Network:
    """One route's program. Bricks are numbered in the order of contraction, which is `order`."""

    def __init__(self, route: Iterable[Visit], target: Target, most: int) -> None:
        ring, sites = target.shapes[0][0], zip(target.starts, target.shapes)
        axes: dict[Hashable, int] = {"bond": ring, "closing": ring}
        steps, order = [], list[int]()
        taken: list[Hashable]
        made: dict[Hashable, int]
        for brick, legs in route:
            if brick is None:
                source, (_, _, right) = next(sites)
                taken, made, number = ["bond", legs[0]], {"bond": right}, -1
            else:
                cut = [k for k in range(4) if legs[k] in axes]
                fresh = tuple(k for k in (2, 3) if legs[k] is None)
                new = [k for k in range(4) if k not in cut and k not in fresh]
                taken, made = [legs[k] for k in cut], {legs[k]: 2 for k in new}
                source, number = target.table((2,) * 4, (*new, *cut), fresh), len(order)
                order.append(brick)
            shape, front = tuple(axes.values()), tuple(map(list(axes).index, taken))
            if math.prod(shape) > most:
                raise TooWide
            columns = math.prod(map(axes.pop, taken))
            sizes = math.prod(made.values()), columns, math.prod(axes.values())
            steps.append((*sizes, target.table(shape, front), source, number))
            axes = {**made, **axes}
        self.order = np.array(order)
        self.program = Program(np.array(steps), target.tables, target.numbers)
        self.ends = (np.eye(ring, dtype=complex).ravel(),) * 2
        rows, columns, rest, *_, numbers = self.program.steps.T
        self._positions = np.append(np.flatnonzero(numbers >= 0), len(steps))
        work = (rows * columns / 2 + columns) * rest + _STEP_WORK + _BRICK_WORK * (numbers >= 0)
        self._work = np.append(0, work.cumsum())[self._positions]

    def part(self, first: int, stop: int) -> Program:
        """Return the steps from one brick up to another."""
        steps = self.program.steps[self._positions[first] : self._positions[stop]]
        return self.program._replace(steps=steps)

    def work(self, first: int, stop: int) -> float:
        """Return about how many multiplications one gradient of those steps takes."""
        return float(self._work[stop] - self._work[first])


def cheapest(bricks: Bricks, target: Target, most: int) -> Network:
    """Return the contraction of least work in which no vector is longer than `most`."""
    route, count, found = list(visits(bricks.pairs.tolist(), bricks.width)), len(bricks), []
    with suppress(TooWide):
        found.append(Network(route, target, most))
    whole = 2 ** min(bricks.width, 64) * target.shapes[0][0] ** 2
    if whole <= most and not (found and found[0].work(0, count) < 2 * whole * count):
        route.sort(key=lambda visit: count if visit.gate is None else visit.gate)
        with suppress(TooWide):
            found.append(Network(route, target, most))
    if not found:
        raise TooWide
    return min(found, key=lambda network: network.work(0, count))


def loss_against(bricks: Bricks, target: Target) -> tuple[float, float]:
    """Return -ln of a circuit's fidelity, and the work that this took."""
    network = cheapest(bricks, target, _MAX_JUDGED_SIZE)
    gates, scales = (
        kernels.matrices(bricks.factors[network.order]),
        np.empty(len(network.program.steps)),
    )
    final = kernels.forward(
        network.program, gates, 0, network.ends[0], np.empty(0, complex), scales
    )
    loss = 2 * (np.log(scales).sum() - math.log(abs(final @ network.ends[1]) + 1e-300))
    return float(loss), network.work(0, len(bricks)) / 8
