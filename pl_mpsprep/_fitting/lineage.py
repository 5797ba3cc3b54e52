"""One start, and the step that takes it further: it grows, and then trades CNOTs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.market import Market
from pl_mpsprep._fitting.moves import Fit, Fitter
from pl_mpsprep._fitting.network import Target, TooWide
from pl_mpsprep._fitting.trading import Record, swept
from pl_mpsprep._linalg import Array
from pl_mpsprep._synthesis.gates import Gates

OVERGROWTH = 1.25
"""The factor on a limit of CNOTs up to which a start grows, for trades to choose from."""

# How far from the identity a new layer begins. On symmetric states the identity is often a local
# minimum, so a layer that gains nothing is tried again from further away.
_SPREADS = 0.015, 0.15, 0.4
_TRIES = 6  # of the ways to take out a layer or a few CNOTs
_FORCED = 2  # the CNOTs above a limit that are taken out at any price
_FAINT = 0.1  # the share of the mean loss of a CNOT below which an excitation is not worth one


class Start(NamedTuple):
    """A circuit to begin with, the CNOTs of a new layer's bricks, and the move it grows by."""

    gates: Gates
    cnots: int
    move: str = "layer"


class Problem(NamedTuple):
    """What to search for.

    Attributes:
        model: the sites that circuits are fitted to.
        judge: those that they are measured against, which may have a larger bond.
        bar: the best cost within the budget that is known already.
        reach, closes: how far apart the wires of a brick may be, and whether the ends may meet.
        effort: a factor on the work.
    """

    model: Sequence[Array]
    judge: Sequence[Array]
    starts: Sequence[Start]
    budget: Budget
    bar: Cost | None
    reach: int
    closes: bool
    effort: float


@dataclass(frozen=True)
class Lineage:
    """One start, as far as it has come.

    Attributes:
        layer, cnots: the bonds of a new layer, and the CNOTs of its bricks.
        cost, origin: its cost now, and before it grew.
        move: the `Fitter`'s next change to the whole: "layer", "complete" or "enrich". Once it
            has stopped growing, "trade".
        merits: one for each step since it last grew.
        regrown_at: the merit at which trades last gave way to growth.
    """

    number: int
    fit: Fit
    layer: Array
    cnots: int
    cost: Cost = Cost(math.inf, 0, 0)
    origin: Cost | None = None
    move: str = "layer"
    price: float = 0.0
    record: Record = Record()
    merits: tuple[float, ...] = ()
    regrown_at: float = math.inf
    steps: int = 0
    work: float = 0.0
    alive: bool = True

    @property
    def growing(self) -> bool:
        """Whether its next step adds gates."""
        return self.move != "trade"

    def turned_to(self, move: str) -> "Lineage":
        """Return the same circuit at the beginning of another kind of step."""
        return replace(self, move=move, merits=(), price=0.0)


def begun(number: int, start: Start, closes: bool) -> Lineage:
    """Return a start, with its layers' bonds in the order in which its own gates reach them."""
    bricks = Bricks.of(start.gates).fused()
    reached = np.full(bricks.width - (not closes), np.inf)
    for (first, second), time, cnots in zip(bricks.pairs.tolist(), bricks.times, bricks.cnots):
        reached[first:second] = np.minimum(reached[first:second], time if cnots else np.inf)
    layer = np.argsort(reached, kind="stable")
    return Lineage(number, Fit(bricks, math.inf), layer, start.cnots, move=start.move)


def excess(value: float, limit: float) -> float:
    """Return the log of the factor by which a limit is passed, or 0."""
    return math.log(max(value, 1e-12) / max(limit, 1e-12)) if value > limit else 0.0


def merit(cost: Cost, budget: Budget) -> float:
    """Return how far a cost is from the limits, or if it is within them, minus how good it is."""
    limits = budget.max_loss, budget.max_cnots, budget.max_depth
    if distance := sum(map(excess, cost, limits)):
        return distance
    if budget.seeks == "loss":
        return math.log(cost.loss_under(budget.noise) + 1e-12) - 100
    return (
        math.log(budget.price(cost)[0] + 1) + math.log(cost.loss / budget.max_loss + 0.1) / 6 - 100
    )


class _Stepper:
    """Takes one lineage one step further."""

    def __init__(self, problem: Problem, budget: Budget, work: float, lineage: Lineage) -> None:
        self._problem, self._budget, self._lineage = problem, budget, lineage
        seed = lineage.number, lineage.steps, lineage.growing
        self._fitter = Fitter(Target(problem.model), problem.reach, work, seed)
        self._offset = lineage.cost.loss - lineage.fit.loss if lineage.steps else 0.0

    def _cost(self, fit: Fit) -> Cost:
        bricks, problem = fit.bricks, self._problem
        loss = (
            fit.loss
            if problem.judge is problem.model
            else self._fitter.judged(bricks, problem.judge)
        )
        return Cost(max(loss, 0.0), bricks.count, bricks.depth, bricks.idle)

    def _begin(self) -> Lineage:
        lineage, fitter = self._lineage, self._fitter
        bricks = lineage.fit.bricks
        # On two wires that are still in |00>, one CNOT does as much as three.
        which = (bricks.cnots > 1) & ((bricks.times == bricks.cnots) | (lineage.cnots == 1))
        return replace(lineage, fit=fitter.polished(fitter.thinned(bricks, np.flatnonzero(which))))

    def _wants_more(self) -> bool:
        cost, budget = self._lineage.cost, self._budget
        if budget.seeks != "loss":
            return cost.loss > budget.max_loss * (1 if budget.seeks == "depth" else 0.95)
        return cost.cnots < OVERGROWTH * budget.max_cnots and cost.loss > 1e-10

    def _layered(self) -> Lineage | None:
        lineage, fitter, budget = self._lineage, self._fitter, self._budget
        before, depth, fits = lineage.fit, budget.max_depth, []
        is_brickwork = before.bricks.count > before.bricks.depth * before.bricks.width / 3
        if is_brickwork and lineage.cnots > 1:
            depth = min(depth, before.bricks.depth + lineage.cnots)
        ahead = not is_brickwork or lineage.cnots == 1
        for spread in _SPREADS:
            bricks = fitter.layered(
                before.bricks, lineage.layer, lineage.cnots, depth, spread, ahead=ahead
            )
            if len(bricks) == len(before.bricks) or not fitter.is_narrow(bricks):
                return None
            fits.append(fitter.polished(bricks))
            fit, added = min(fits, key=lambda fit: fit.loss), bricks.count - before.bricks.count
            worth = added * budget.noise.cnot / 3 if budget.noise else 0
            poor = before.loss - fit.loss < max(worth, 0.03 * before.loss)
            if not poor or fitter.work > fitter.allowance / 3:
                break
        # One layer can be of no use until the next one comes.
        move = "trade" if poor and lineage.merits else "layer"
        return replace(lineage, fit=fit, move=move, merits=(0.0,) * (poor and move == "layer"))

    def _completed(self) -> Lineage | None:
        lineage, fitter, budget = self._lineage, self._fitter, self._budget
        before = lineage.fit
        room = before.bricks.count + before.bricks.width
        mean = min(abs(before.loss), budget.max_loss) / room + 1e-15
        bricks = fitter.completed(before.bricks, _FAINT * mean)
        if bricks.depth > 1.5 * budget.max_depth or not fitter.is_narrow(bricks):
            return None
        fit, rate = fitter.polished(bricks), budget.noise.cnot if budget.noise else 0
        # Much of such a layer is idle, so it is traded at once, at a price that its gain can bear.
        gain = (before.loss - fit.loss) / (bricks.count - before.bricks.count)
        price = max(rate or min(gain, mean) / 2, _FAINT * mean / 2)
        free = Budget(max_depth=budget.max_depth)
        fit, record = self._swept(fit, Market(free, fit, price, fixed=True))
        worth = max(rate * (fit.bricks.count - before.bricks.count), 0.01 * before.loss)
        move = "trade" if before.loss - fit.loss < worth else "complete"
        return replace(lineage, fit=fit, record=record, move=move)

    def _enriched(self) -> Lineage:
        fit = self._fitter.polished(self._fitter.enriched(self._lineage.fit.bricks))
        return replace(self._lineage, fit=fit, move="trade")

    def _best_of(self, candidates: Iterator[Bricks], before: Fit) -> Fit:
        """Refit a few smaller circuits, until one loses little or the work is spent."""
        fitter, fits, begun = self._fitter, [], self._fitter.work
        enough = min(self._budget.max_loss - self._offset, 1.2 * before.loss)
        for bricks in islice(candidates, _TRIES):
            fits.append(fitter.polished(bricks))
            if fits[-1].loss < enough or fitter.work > begun + fitter.allowance:
                break
        return min(fits, key=lambda fit: fit.loss)

    def _swept(self, fit: Fit, market: Market) -> tuple[Fit, Record]:
        fit, record = swept(self._fitter, fit, market, self._lineage.record)
        return self._fitter.polished(fit.bricks, share=0.25), record

    def _traded(self) -> Lineage:
        lineage, allowed = self._lineage, max(self._budget.max_loss - self._offset, 1e-12)
        market = Market(replace(self._budget, max_loss=allowed), lineage.fit, lineage.price)
        fit, record = self._swept(lineage.fit, market)
        # The last CNOTs above a limit can be worth more than a price climbs to in a few sweeps.
        if 0 < (surplus := fit.bricks.count - self._budget.max_cnots) <= _FORCED:
            fit = self._best_of(self._fitter.leaner(fit.bricks, int(surplus)), fit)
        return replace(lineage, fit=fit, price=market.settled, record=record)

    def _moved(self) -> Lineage:
        lineage = self._lineage
        if not lineage.steps:
            return self._begin()
        if lineage.cost.depth > self._budget.max_depth:
            fit = self._best_of(self._fitter.shallower(lineage.fit.bricks), lineage.fit)
            return replace(lineage, fit=fit, move="trade", merits=())
        if lineage.move == "enrich":
            return self._enriched()
        grow = self._layered if lineage.move == "layer" else self._completed
        if lineage.growing and self._wants_more() and (grown := grow()):
            return grown
        if lineage.growing:
            self._lineage = lineage.turned_to("trade")
        return self._traded()

    def stepped(self) -> Lineage:
        try:
            lineage = self._moved()
            cost = self._cost(lineage.fit)
        except TooWide:
            lineage, cost = replace(self._lineage, alive=False), self._lineage.cost
        merits = lineage.merits if lineage.growing else (*lineage.merits, merit(cost, self._budget))
        work = lineage.work + self._fitter.work
        lineage = replace(lineage, cost=cost, origin=lineage.origin or cost)
        return replace(lineage, merits=merits, steps=lineage.steps + 1, work=work)


def step(
    group: Sequence[Lineage], problem: Problem, budget: Budget, work: float
) -> Iterator[Lineage]:
    """Take each of some lineages one step further, in about `work` at most."""
    return (_Stepper(problem, budget, work, lineage).stepped() for lineage in group)
