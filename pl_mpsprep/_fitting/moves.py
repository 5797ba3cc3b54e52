"""Changes to a whole circuit: fitting its angles, and adding or removing a layer."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pl_mpsprep._fitting import kernels
from pl_mpsprep._fitting.bricks import ENTANGLER, PHASES, Bricks, lowered
from pl_mpsprep._fitting.kernels import Program
from pl_mpsprep._fitting.network import NARROW, Network, Target, TooWide, cheapest, loss_against
from pl_mpsprep._fitting.residue import layer_for, undone
from pl_mpsprep._linalg import HADAMARD, Array, dagger

CALL_WORK = 60_000
"""What Python spends around one descent, in the units of `Network.work`."""

_NETWORK_WORK = 40_000  # for each brick
_ALONE = Program(
    np.array([[1, 16, 1, 0, 0, 0]]), np.arange(16, dtype=np.int32), np.zeros(1, complex)
)
_OPENINGS = np.kron(HADAMARD, np.eye(2)), np.kron(np.eye(2), HADAMARD)
_NUDGE = 0.015  # off the saddle that an unchanged brick may be
_ENRICHED = 0.3  # the share of the bricks that gain a CNOT at once
_STEPS, _LEAST_GAIN = 400, 5e-5


class Fit(NamedTuple):
    """A circuit, and -ln of its fidelity with the fitter's target."""

    bricks: Bricks
    loss: float


class Change(NamedTuple):
    """New CNOTs and factors for a brick, and the loss that they add if every other is held."""

    brick: int
    cnots: int
    factors: Array
    cost: float


class Fitter:
    """Fits circuits to one target, and counts its work. One move takes about `allowance` at most.

    New bricks join wires up to `reach` apart.
    """

    def __init__(self, target: Target, reach: int, allowance: float, seed: Sequence[int]) -> None:
        self._target, self.reach, self.allowance = target, reach, allowance
        self.rng, self.work = np.random.default_rng(seed), 0.0

    def network(self, bricks: Bricks, most: int = 4 * NARROW) -> Network:
        """Return the contraction of a circuit with the target."""
        self.work += _NETWORK_WORK * len(bricks)
        return cheapest(bricks, self._target, most)

    def is_narrow(self, bricks: Bricks) -> bool:
        """Tell whether a circuit's contraction leaves its trades room to widen it."""
        try:
            self.network(bricks, NARROW)
        except TooWide:
            return False
        return True

    def judged(self, bricks: Bricks, sites: Sequence[Array]) -> float:
        """Return the loss against other sites."""
        loss, work = loss_against(bricks, Target(sites))
        self.work += work + _NETWORK_WORK * len(bricks)
        return loss

    def _descended(self, bricks: Bricks, steps: float) -> tuple[Fit, Array]:
        network = self.network(bricks)
        ordered, back = bricks.taken(network.order), np.argsort(network.order)
        each = network.work(0, len(bricks))
        limits = (
            min(steps, 20 + steps / _STEPS * self.allowance / each),
            1e-13,
            _LEAST_GAIN,
            math.inf,
        )
        factors, loss, environments, used = kernels.descend(
            network.program, ordered.factors, ordered.cnots, 0, network.ends, limits
        )
        self.work += used * each
        return Fit(replace(bricks, factors=factors[back]), loss), environments[back]

    def polished(self, bricks: Bricks, share: float = 1.0) -> Fit:
        """Fit every angle at once, with a share of the usual steps."""
        return self._descended(bricks, share * _STEPS)[0]

    def _local(self) -> Array:
        """Return random one-qubit gates on two wires."""
        (a, b), (c, d) = self.rng.normal(size=(2, 2, 2)) @ [1, 1j]
        first, second = ([[x, -y.conjugate()], [y, x.conjugate()]] for x, y in ((a, b), (c, d)))
        product = np.multiply.outer(first, second).swapaxes(1, 2).reshape(4, 4)
        return product / np.linalg.norm(product[0])

    def _guesses(self, factors: Array, before: int, after: int) -> Iterator[Array]:
        """Yield factors from which to fit a brick that changes its number of CNOTs."""
        core = ENTANGLER if after == 1 else np.eye(4, dtype=complex)
        if 0 < before < after:
            yield factors
        elif before == after:
            yield np.array([self._local(), factors[1], self._local()])
        elif after == 1:
            yield from (np.array([self._local(), core, self._local()]) for _ in range(2))
        elif before == 3:
            yield lowered(factors[2] @ factors[1] @ factors[0])
            yield np.array([self._local(), core, self._local()])
        else:
            turn = self._local()
            yield np.array([turn @ factors[0], core, factors[2] @ dagger(turn)])

    def change(
        self, brick: int, factors: Array, before: int, after: int, environment: Array
    ) -> Change:
        """Fit one brick with another number of CNOTs. With as many, it starts afresh instead."""
        ends, cnots = (environment.ravel(), np.ones(1, complex)), np.array([after])
        limits, found = (1.0 if before == after else 20.0, 1e-7, 0.0, math.inf), []
        for guess in self._guesses(factors, before, after):
            fitted, loss, _, used = kernels.descend(_ALONE, guess[None], cnots, 0, ends, limits)
            self.work += CALL_WORK + 3000 * used
            found.append(Change(brick, after, fitted[0], loss))
        return min(found, key=lambda offer: offer.cost)

    def _lowerings(self, bricks: Bricks, which: Array) -> list[Change]:
        environments = self._descended(bricks, 1.0)[1]
        counts = zip(which.tolist(), bricks.cnots[which].tolist())
        return [self.change(k, bricks.factors[k], n, n - 1, environments[k]) for k, n in counts]

    def thinned(self, bricks: Bricks, which: Array) -> Bricks:
        """Take a CNOT from each of some bricks."""
        return _changed(bricks, self._lowerings(bricks, which))

    def leaner(self, bricks: Bricks, surplus: int) -> Iterator[Bricks]:
        """Yield circuits with some CNOTs fewer, first without those that seem to matter least."""
        cuts = sorted(
            self._lowerings(bricks, np.flatnonzero(bricks.cnots)), key=lambda cut: cut.cost
        )
        for first in range(max(1, len(cuts) - surplus + 1)):
            yield _changed(bricks, cuts[first : first + surplus])

    def enriched(self, bricks: Bricks) -> Bricks:
        """Give some bricks one more CNOT. Unlike a layer, that leaves the contraction as it is."""
        which = (bricks.cnots % 3 > 0) & (self.rng.random(len(bricks)) < _ENRICHED)
        nudge = self.rng.normal(0, _NUDGE, 15 * len(bricks)) * which.repeat(15)
        cnots = bricks.cnots + which
        return replace(bricks, cnots=cnots, factors=kernels.turned(bricks.factors, cnots, nudge))

    def completed(self, bricks: Bricks, least: float) -> Bricks:
        """Put ahead of a circuit the excitations above a `least` weight that it most lacks."""
        rest, work = undone(bricks, self._target.sites)
        layer = layer_for(rest, bricks.width // 2 - 1, least)
        self.work += work + 4 * CALL_WORK * len(layer)
        return bricks.inserted(np.zeros(len(layer), int), layer)

    def shallower(self, bricks: Bricks) -> Iterator[Bricks]:
        """Yield circuits with a CNOT less on every longest path, all taken at one moment.

        The moments at which they seem to matter least come first.
        """
        ends, starts = bricks.times, bricks.times - bricks.cnots
        critical = np.flatnonzero((starts + bricks.tails == bricks.depth) & (bricks.cnots > 0))
        costs, changes = np.zeros(bricks.depth), self._lowerings(bricks, critical)
        for change in changes:
            costs[starts[change.brick] : ends[change.brick]] += change.cost
        for moment in costs.argsort(kind="stable"):
            cuts = [cut for cut in changes if starts[cut.brick] <= moment < ends[cut.brick]]
            yield _changed(bricks, cuts)

    def layered(
        self, bricks: Bricks, bonds: Array, cnots: int, depth: float, spread: float, *, ahead: bool
    ) -> Bricks:
        """Add bricks on some bonds in turn, after all the others or `ahead` of them.

        They are identities but for angles of a given `spread`. Bond k joins wire k to the next. A
        brick of one CNOT is an identity only on |00>, so it can only go ahead.
        """
        step = -1 if ahead else 1
        pairs = [sorted((bond, (bond + 1) % bricks.width)) for bond in bonds[::step].tolist()]
        pairs, counts = _fitting(
            bricks.taken(np.arange(len(bricks))[::step]), pairs, cnots, depth, 2 - ahead
        )
        layer = Bricks.identities(bricks.width, np.array(pairs, int), np.array(counts, int))
        for count, factors in zip(counts, layer.factors):
            # With one wire in |+>, turning the other entangles them to first order.
            factors[0] = _OPENINGS[self.rng.integers(2)] if count == 1 else self._local()
            factors[2] = dagger(factors[0])
            if count == 1:
                factors[1], factors[2] = ENTANGLER, factors[2] @ dagger(PHASES)
        nudge = self.rng.normal(0, spread, 15 * len(layer))
        layer = replace(layer, factors=kernels.turned(layer.factors, layer.cnots, nudge))
        positions = np.full(len(layer), 0 if ahead else len(bricks))
        return bricks.inserted(positions, layer.taken(np.arange(len(layer))[::step]))


def _changed(bricks: Bricks, changes: list[Change]) -> Bricks:
    factors, cnots = bricks.factors.copy(), bricks.cnots.copy()
    for change in changes:
        factors[change.brick], cnots[change.brick] = change.factors, change.cnots
    return replace(bricks, factors=factors, cnots=cnots).tidied()


def _fitting(
    bricks: Bricks, pairs: list[list[int]], cnots: int, depth: float, least: int
) -> tuple[list[list[int]], list[int]]:
    """Return the pairs that can follow a circuit within a depth, and the CNOTs that each can have.

    One that would only repeat a brick of several CNOTs is left out too.
    """
    times, latest = [0] * bricks.width, [[-1, -1]] * bricks.width
    for pair, count, time in zip(bricks.pairs.tolist(), bricks.cnots, bricks.times.tolist()):
        for wire in pair if count else ():
            times[wire], latest[wire] = time, pair
    kept, counts = [], []
    for pair in pairs:
        start = max(times[wire] for wire in pair)
        count = int(min(cnots, depth - start))
        if count >= least and not latest[pair[0]] == latest[pair[1]] == pair:
            kept.append(pair)
            counts.append(count)
            for wire in pair:
                times[wire], latest[wire] = start + count, pair
    return kept, counts
