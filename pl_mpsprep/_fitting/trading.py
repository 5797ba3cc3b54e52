"""Trade CNOTs against fidelity, in a window that slides along the contraction.

The vectors on both sides of a window are fixed, so a trial refits a few dozen bricks however long
the chain is. A trial changes the CNOTs of a brick or two, and stands if loss + price · CNOTs falls.
"""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._fitting import kernels
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.market import Market
from pl_mpsprep._fitting.moves import CALL_WORK, Change, Fit, Fitter
from pl_mpsprep._fitting.network import NARROW, Network, TooWide
from pl_mpsprep._linalg import Array

_Kind = tuple[int, int]
_MOVE = (-1, -1)  # one brick loses CNOTs and another gains some
_KINDS = (3, 2), (2, 1), (2, 0), (1, 0), (0, 1), (0, 2), (1, 2), (2, 3), (1, 1), (2, 2), _MOVE
"""The CNOTs of a brick before and after a change."""

_NOTHING = np.empty(0, complex)
_STEPS, _RIVALS, _FAILURES, _OPENINGS = 120.0, 2, 0.7, 0.5
# In units of the price: the least gain of a step, the mean loss that a trial may add, and the loss
# below which a CNOT goes without a trial.
_LEAST_GAIN, _HEAT, _FREE = 2e-3, 0.1, 0.5


class Record(NamedTuple):
    """For each kind of change, what its trials have gained and how many they were."""

    gains: tuple[float, ...] = (0.5,) * len(_KINDS)
    trials: tuple[float, ...] = (4.0,) * len(_KINDS)


def _sprinkled(fitter: Fitter, bricks: Bricks, share: float) -> Bricks:
    """Put empty bricks beside a share of the others, where a trial may come to put CNOTs."""
    rng, mix = fitter.rng, fitter.rng.random()
    if bricks.cnots.all():
        moments = mix * (bricks.times - bricks.cnots / 2) - (1 - mix) * (
            bricks.tails - bricks.cnots / 2
        )
        bricks = bricks.taken(np.argsort(moments, kind="stable"))
    beside = np.flatnonzero(rng.random(len(bricks)) < share)
    wires = bricks.pairs[beside, rng.integers(2, size=len(beside))]
    apart = np.minimum(fitter.reach, rng.geometric(0.7, len(beside)))
    pairs = np.sort([wires, wires + apart * rng.choice([-1, 1], len(beside))], axis=0).T
    usable = (pairs[:, 0] >= 0) & (pairs[:, 1] < bricks.width)
    usable &= (pairs != bricks.pairs[beside]).any(axis=1) | (bricks.cnots[beside] == 0)
    positions = beside + rng.integers(2, size=len(beside))
    return bricks.inserted(positions[usable], Bricks.identities(bricks.width, pairs[usable]))


def _opened(fitter: Fitter, plain: Bricks) -> tuple[Bricks, Network]:
    """Return the circuit with as many empty bricks as its contraction can bear."""
    base = fitter.network(plain)
    bearable = min(2.5 * (work := base.work(0, len(plain))), 1.5 * work + 4000 * len(plain))
    for share in _OPENINGS * 0.4 ** np.arange(3):
        with suppress(TooWide):
            network = fitter.network(bricks := _sprinkled(fitter, plain, share), NARROW)
            if network.work(0, len(bricks)) < bearable:
                return bricks, network
    return plain, base


def swept(fitter: Fitter, fit: Fit, market: Market, record: Record) -> tuple[Fit, Record]:
    """Return a circuit after one sweep, and the record of trials brought up to date."""
    bricks, network = _opened(fitter, fit.bricks.fused())
    sweep = _Sweep(fitter, Fit(bricks, fit.loss), network, market, record)
    stride = int(np.clip(1.5 * len(bricks) / bricks.width, 6, 14))
    marks = sorted({0, *range(fitter.rng.integers(stride), len(bricks), stride), len(bricks)})
    rights = [network.ends[1]]
    for first, stop in reversed(list(pairwise(marks))):
        rights.append(sweep.carried(first, stop, rights[-1], backwards=True))
    left, begun, whole = network.ends[0], fitter.work, network.work(0, len(bricks))
    for k, middle in enumerate(pairwise(marks)):
        if k > 1:
            left = sweep.carried(marks[k - 2], marks[k - 1], left, backwards=False)
        last = min(k + 2, len(marks) - 1)
        until = begun + fitter.allowance * network.work(0, middle[1]) / whole
        window = range(marks[max(0, k - 1)], marks[last])
        sweep.trade(window, range(*middle), (left, rights[-1 - last]), until)
    return sweep.result()


class _Sweep:
    """A circuit in the order of its contraction, changed in place one window at a time."""

    def __init__(
        self, fitter: Fitter, fit: Fit, network: Network, market: Market, record: Record
    ) -> None:
        self._fitter, self._network, self._market = fitter, network, market
        self._bricks, self._loss, self._count = fit.bricks, fit.loss, fit.bricks.count
        ordered, self._back = fit.bricks.taken(network.order), np.argsort(network.order)
        self._factors, self._cnots = ordered.factors, ordered.cnots
        # What was learned fades, since the easy changes of each kind are used up.
        self._gains, self._trials = (np.add(old, new) / 2 for old, new in zip(record, Record()))
        self._slack = self._room()

    def result(self) -> tuple[Fit, Record]:
        bricks = replace(
            self._bricks, factors=self._factors[self._back], cnots=self._cnots[self._back]
        )
        return Fit(bricks.tidied(), self._loss), Record(tuple(self._gains), tuple(self._trials))

    def carried(self, first: int, stop: int, vector: Array, *, backwards: bool) -> Array:
        """Return an end vector moved across some bricks."""
        program, gates = (
            self._network.part(first, stop),
            kernels.matrices(self._factors[first:stop]),
        )
        arguments = program, gates, first, vector, _NOTHING, np.ones(len(program.steps))
        vector = kernels.backward(*arguments, gates) if backwards else kernels.forward(*arguments)
        return vector / np.linalg.norm(vector)

    def _room(self) -> Array:
        """Return the CNOTs that each brick could gain within the depth allowed."""
        depth = self._market.budget.max_depth
        if depth == math.inf:
            return np.full(len(self._cnots), 3)
        pairs, cnots, width = self._bricks.pairs, self._cnots[self._back], self._bricks.width
        ends = kernels.finishing_times(pairs, cnots, width)
        tails = kernels.finishing_times(pairs[::-1].copy(), cnots[::-1].copy(), width)[::-1]
        return (depth - ends - tails + cnots)[self._network.order]

    def trade(self, window: range, middle: range, ends: tuple[Array, Array], until: float) -> None:
        """Try changes in the middle of a window, refitting all of it for each, up to some work."""
        fitter, first, part = self._fitter, window.start, slice(window.start, window.stop)
        program, work = (
            self._network.part(first, window.stop),
            self._network.work(first, window.stop),
        )
        price = self._market.price(self._loss, self._count, middle.start / len(self._cnots))
        if fitter.work > until:
            return

        def descended(
            changes: list[Change], steps: float, goal: float
        ) -> tuple[Array, Array, float, Array]:
            factors, cnots = self._factors[part].copy(), self._cnots[part].copy()
            for change in changes:
                factors[change.brick - first], cnots[change.brick - first] = (
                    change.factors,
                    change.cnots,
                )
            limits = steps, _LEAST_GAIN * price, 0.0, goal
            factors, loss, environments, used = kernels.descend(
                program, factors, cnots, first, ends, limits
            )
            fitter.work += used * work + 2 * CALL_WORK
            return factors, cnots, loss, environments

        offset = self._loss - descended([], 1.0, math.inf)[2]
        self._factors[part], _, loss, environments = descended([], _STEPS / 3, math.inf)
        self._loss, failures = offset + loss, 0
        for brick in middle:
            while cut := self._free_cut(brick, environments[brick - first], price):
                factors, cnots, loss, environments = descended([cut], 1.0, math.inf)
                self._accept(part, factors, cnots, offset + loss)
        tried: set[tuple[int, int]] = set()
        while failures < _FAILURES * len(middle) and (fitter.work < until or not failures):
            failures += 1
            kind, changes = self._proposal(middle, environments[middle.start - first :], tried)
            extra = sum(change.cnots - int(self._cnots[change.brick]) for change in changes)
            heat = _HEAT * fitter.rng.exponential() if extra or len(changes) > 1 else 0.0
            ceiling = self._market.ceiling(self._loss, self._count, extra)
            goal = min(self._loss - price * (extra + 0.02 - heat), ceiling)
            if not changes or goal <= 0:
                continue
            factors, cnots, loss, moved = descended(changes, _STEPS, goal - offset)
            self._trials[kind] += 1
            if offset + loss < goal:
                gain = (self._loss - offset - loss) / price - extra
                self._gains[kind] += min(1.0, max(0.0, gain))
                self._accept(part, factors, cnots, offset + loss)
                environments = moved
                failures -= gain > 0.3 and fitter.work < until

    def _accept(self, part: slice, factors: Array, cnots: Array, loss: float) -> None:
        self._count += int(cnots.sum() - self._cnots[part].sum())
        self._factors[part], self._cnots[part], self._loss = factors, cnots, loss
        self._slack = self._room()

    def _free_cut(self, brick: int, environment: Array, price: float) -> Change | None:
        """Return a brick with fewer CNOTs that pays without any other being refitted."""
        before = int(self._cnots[brick])
        room = self._market.ceiling(self._loss, self._count, -1) - self._loss
        for after in sorted(after for own, after in _KINDS if after < own == before):
            cut = self._fitter.change(brick, self._factors[brick], before, after, environment)
            if cut.cost < min(room, _FREE * price * (before - after)):
                return cut
        return None

    def _proposal(
        self, middle: range, environments: Array, tried: set[tuple[int, int]]
    ) -> tuple[int, list[Change]]:
        """Draw a kind of change by how well it has paid, and the better of a few bricks for it."""
        rng, options = self._fitter.rng, dict[_Kind, list[int]]()
        for brick, before, room in zip(middle, self._cnots[middle].tolist(), self._slack[middle]):
            for kind in _KINDS:
                if (
                    kind[0] == before
                    and kind[1] - before <= max(0, room)
                    and (brick, kind[1]) not in tried
                ):
                    options.setdefault(kind, []).append(brick)

        def drawn(kinds: list[_Kind]) -> _Kind:
            sums = np.sqrt(self._gains / self._trials)[[*map(_KINDS.index, kinds)]].cumsum()
            return kinds[sums.searchsorted(sums[-1] * rng.random())]

        def best(kind: _Kind) -> Change:
            changes = (
                self._fitter.change(k, self._factors[k], *kind, environments[k - middle.start])
                for k in rng.permutation(options[kind])[:_RIVALS].tolist()
            )
            return min(changes, key=lambda offer: offer.cost)

        if not options:
            return 0, []
        sides = [[kind for kind in options if sign * (kind[1] - kind[0]) > 0] for sign in (-1, 1)]
        kind = drawn([*options, _MOVE] if all(sides) else [*options])
        changes = [best(drawn(side)) for side in sides] if kind == _MOVE else [best(kind)]
        if kind != _MOVE:
            tried.add((changes[0].brick, kind[1]))
        return _KINDS.index(kind), changes if len({change.brick for change in changes}) == len(
            changes
        ) else []
