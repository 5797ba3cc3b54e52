"""Race several starts towards a budget, within a fixed amount of work.

Each start grows by layers until it is faithful enough, and then trades CNOTs against fidelity at a
price that is steered towards the budget. Starts that fall behind are dropped. Work is counted, not
timed, and every step has its own seed, so the result does not depend on the machine's speed or on
the number of workers.
"""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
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
from pl_mpsprep._workers import mapped, progress

# Work is in multiplications. A wire gets more of it the more CNOTs it has, up to a cap on the whole
# that is about a minute's worth, and that grows with the length beyond _LONG wires.
_WIRE_WORK, _LEAST_WORK, _MOST_WORK, _LONG, _SHORT = 2e7, 2e8, 1.45e10, 400, 16
_STEP_SHARE, _FINISH_SHARE = 0.06, 0.15
_PATIENCE = 4
_OUTCLASSED = 0.7
_NEAR = 1.6  # the factor on the allowed loss within which trades alone may reach it
_SPACING = 1.08  # between the costs of two circuits of a frontier


class Start(NamedTuple):
    """A circuit to begin with, and the CNOTs of the bricks by which it grows."""

    gates: Gates
    cnots: int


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
class _Lineage:
    """One start, as far as it has come. `merits` has one entry for each step since it last grew."""

    number: int
    fit: Fit
    layer: Array
    cnots: int
    cost: Cost = Cost(math.inf, 0, 0)
    growing: bool = True
    price: float = 0.0
    record: Record = Record()
    merits: tuple[float, ...] = ()
    steps: int = 0
    work: float = 0.0
    alive: bool = True
    regrown: bool = False


def _begun(number: int, start: Start, closes: bool) -> _Lineage:
    """Return a start, with its layers' bonds in the order in which its own gates reach them."""
    bricks = Bricks.of(start.gates).fused()
    reached = np.full(bricks.width - (not closes), np.inf)
    for (first, second), time, cnots in zip(bricks.pairs.tolist(), bricks.times, bricks.cnots):
        reached[first:second] = np.minimum(reached[first:second], time if cnots else np.inf)
    return _Lineage(number, Fit(bricks, math.inf), np.argsort(reached, kind="stable"), start.cnots)


def _excess(value: float, limit: float) -> float:
    return math.log(max(value, 1e-12) / max(limit, 1e-12)) if value > limit else 0.0


def _merit(cost: Cost, budget: Budget) -> float:
    """Return how far a cost is from the limits, or if it is within them, minus how good it is."""
    limits = budget.max_loss, budget.max_cnots, budget.max_depth
    if distance := sum(map(_excess, cost, limits)):
        return distance
    if budget.seeks == "loss":
        return math.log(cost.loss_under(budget.noise) + 1e-12) - 100
    return (
        math.log(budget.price(cost)[0] + 1) + math.log(cost.loss / budget.max_loss + 0.1) / 6 - 100
    )


def _is_stuck_near(lineage: _Lineage, budget: Budget) -> bool:
    """Tell whether trades have left a start just short of the fidelity that it needs."""
    is_near = 1 < lineage.cost.loss / budget.max_loss < _NEAR**0.5 and budget.seeks == "cnots"
    merits = lineage.merits
    return (
        is_near
        and not lineage.regrown
        and len(merits) > 1
        and merits[-1] > 4 * (merits[-2] - merits[-1])
    )


class _Stepper:
    """Takes one lineage one step further."""

    def __init__(self, problem: Problem, budget: Budget, work: float, lineage: _Lineage) -> None:
        self._problem, self._budget, self._lineage = problem, budget, lineage
        seed = lineage.number, lineage.steps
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

    def _begin(self) -> _Lineage:
        lineage, fitter = self._lineage, self._fitter
        bricks = lineage.fit.bricks
        # On two wires that are still in |00>, one CNOT does as much as three.
        which = (bricks.cnots > 1) & ((bricks.times == bricks.cnots) | (lineage.cnots == 1))
        return replace(lineage, fit=fitter.polished(fitter.thinned(bricks, np.flatnonzero(which))))

    def _wants_layer(self) -> bool:
        cost, budget = self._lineage.cost, self._budget
        if budget.seeks != "loss":
            return cost.loss > budget.max_loss * (1 if budget.seeks == "depth" else 0.95)
        return cost.cnots < 1.25 * budget.max_cnots and cost.loss > 1e-10

    def _grow(self) -> _Lineage | None:
        lineage, fitter, budget = self._lineage, self._fitter, self._budget
        before = lineage.fit
        depth = budget.max_depth
        is_brickwork = before.bricks.count > before.bricks.depth * before.bricks.width / 3
        if is_brickwork and lineage.cnots > 1:
            depth = min(depth, before.bricks.depth + lineage.cnots)
        ahead = not is_brickwork or lineage.cnots == 1
        bricks = fitter.layered(before.bricks, lineage.layer, lineage.cnots, depth, ahead=ahead)
        if len(bricks) == len(before.bricks):
            return None
        fit = fitter.polished(bricks)
        worth = (bricks.count - before.bricks.count) * (
            budget.noise.cnot / 3 if budget.noise else 0
        )
        poor = before.loss - fit.loss < max(worth, 0.03 * before.loss)
        # One layer can be of no use until the next one comes.
        growing = not (poor and lineage.merits)
        return replace(lineage, fit=fit, growing=growing, merits=(0.0,) * poor)

    def _trade(self) -> _Lineage:
        lineage, fitter = self._lineage, self._fitter
        allowed = max(self._budget.max_loss - self._offset, 1e-12)
        market = Market(replace(self._budget, max_loss=allowed), lineage.fit, lineage.price)
        fit, record = swept(fitter, lineage.fit, market, lineage.record)
        fit = fitter.polished(fit.bricks, share=0.25)
        return replace(lineage, fit=fit, price=market.settled, record=record)

    def _moved(self) -> _Lineage:
        lineage, budget = self._lineage, self._budget
        if not lineage.steps:
            return self._begin()
        if lineage.cost.depth > budget.max_depth:
            fit = self._fitter.polished(self._fitter.shallower(lineage.fit.bricks))
            return replace(lineage, fit=fit, growing=False, merits=())
        if _is_stuck_near(lineage, budget):
            lineage = self._lineage = replace(lineage, growing=True, merits=(), regrown=True)
        if lineage.growing and self._wants_layer() and (grown := self._grow()):
            return grown
        if lineage.growing:
            self._lineage = replace(lineage, growing=False, merits=())
        return self._trade()

    def stepped(self) -> _Lineage:
        try:
            lineage = self._moved()
            cost = self._cost(lineage.fit)
        except TooWide:
            lineage, cost = self._lineage, self._lineage.cost
            lineage = replace(lineage, growing=False, alive=lineage.growing and lineage.steps > 0)
        merits = (
            lineage.merits if lineage.growing else (*lineage.merits, _merit(cost, self._budget))
        )
        work = lineage.work + self._fitter.work
        return replace(lineage, cost=cost, merits=merits, steps=lineage.steps + 1, work=work)


def _step(
    group: Sequence[_Lineage], problem: Problem, budget: Budget, work: float
) -> Iterator[_Lineage]:
    return (_Stepper(problem, budget, work, lineage).stepped() for lineage in group)


def _has_hope(lineage: _Lineage, budget: Budget, best: Cost | None, left: float) -> bool:
    """Tell whether a lineage may yet beat the best, with a share `left` of the work to come."""
    cost, merits = lineage.cost, lineage.merits
    if not lineage.alive or cost.depth > 1.15 * budget.max_depth + 2:
        return False
    # A sweep can halve the CNOTs of fresh layers, but hardly do more.
    spare = 2.2 if lineage.growing or not merits else 1.6
    if cost.cnots > spare * budget.max_cnots + 4:
        return False
    if best and budget.seeks == "cnots" and cost.cnots > spare * best.cnots + 4:
        return False
    if lineage.growing or len(merits) < 2 or _is_stuck_near(lineage, budget):
        return True
    recent = merits[-_PATIENCE - 1 :]
    same = [merit for merit in recent if (merit < 0) == (merits[-1] < 0)]
    if len(same) < 2:
        return True
    pace, aim = (same[0] - same[-1]) / (len(same) - 1), 0.0
    if merits[-1] < 0:
        aim = _merit(best, budget) + 0.15 * left**2 if best and budget.allows(best) else 0.0
        if len(merits) > 3 * _PATIENCE and merits[-3 * _PATIENCE] - merits[-1] < 0.004:
            return False
    return merits[-1] - (2 + 10 * left) * max(pace, 0.002) <= aim


class _Race:
    """The circuits found so far, and the work that is left."""

    def __init__(self, problem: Problem, executor: Executor | None) -> None:
        self._problem, self._executor, self.spent = problem, executor, 0.0
        self.found: list[_Lineage] = []
        budget, bar, width = problem.budget, problem.bar, len(problem.model)
        cnots = min(budget.max_cnots, budget.max_depth * width / 2) * 1.5
        if bar and (budget.seeks != "loss" or budget.noise):
            cnots = min(cnots, max(bar.cnots, 2 * width))
        each = _WIRE_WORK * np.clip(cnots / width, 2, 100) ** 1.5 * min(1, width / _SHORT) ** 2
        self.total = problem.effort * min(
            max(each * width, _LEAST_WORK), _MOST_WORK * max(1, width / _LONG)
        )

    def leader(self) -> _Lineage | None:
        budget = self._problem.budget
        allowed = (found for found in self.found if budget.allows(found.cost))
        return min(allowed, key=lambda found: budget.rank(found.cost), default=None)

    def _note(self, lineage: _Lineage) -> None:
        def covers(first: Cost, second: Cost) -> bool:
            return all(a <= b for a, b in zip(first[:3], second[:3]))

        if lineage.cost.loss < math.inf and not any(
            covers(found.cost, lineage.cost) for found in self.found
        ):
            self.found = [found for found in self.found if not covers(lineage.cost, found.cost)]
            self.found.append(lineage)

    def _is_outclassed(self, lineage: _Lineage, budget: Budget) -> bool:
        """Tell whether another start has been more faithful for far less."""
        cost = lineage.cost
        by_depth = budget.seeks == "depth" or (
            budget.max_depth < math.inf == budget.max_cnots and budget.seeks == "loss"
        )
        return lineage.steps > 2 and any(
            found.number != lineage.number
            and found.cost.loss < cost.loss
            and found.cost.depth <= (_OUTCLASSED * cost.depth if by_depth else budget.max_depth)
            and found.cost.cnots <= (budget.max_cnots if by_depth else _OUTCLASSED * cost.cnots)
            for found in self.found
        )

    def run(self, lineages: list[_Lineage], budget: Budget, share: float) -> Iterator[float]:
        """Step the lineages while any has hope, for a share of the work. Yield each round's."""
        problem, stop = self._problem, self.spent + share * self.total
        while self.spent < stop:
            leader, aim = self.leader(), budget
            costs = [cost for cost in (problem.bar, leader and leader.cost) if cost]
            best = min(costs, key=problem.budget.rank, default=None)
            if best and budget.seeks == "depth":
                aim = replace(budget, max_depth=min(budget.max_depth, math.ceil(best.depth) - 1))
            left = (stop - self.spent) / self.total
            hopeful = (entrant for entrant in lineages if _has_hope(entrant, aim, best, left))
            lineages = [entrant for entrant in hopeful if not self._is_outclassed(entrant, aim)]
            if not lineages or aim.max_depth < 0:
                return
            fair = min(entrant.work for entrant in lineages) + _STEP_SHARE * self.total / 3
            turn = [entrant for entrant in lineages if entrant.work <= fair]
            task = partial(_step, problem=problem, budget=aim, work=_STEP_SHARE * self.total)
            stepped = mapped(task, [[entrant] for entrant in turn], self._executor)
            for lineage in stepped:
                self._note(lineage)
            # A start that is nearly there goes on both ways: with another layer, and without.
            near = (
                entrant
                for entrant in stepped
                if entrant.growing and 1 < entrant.cost.loss / aim.max_loss < _NEAR
            )
            forks = [replace(entrant, growing=False, merits=()) for entrant in near]
            done = sum(new.work - old.work for new, old in zip(stepped, turn))
            lineages, self.spent = (
                [entrant for entrant in lineages if entrant.work > fair] + stepped + forks,
                self.spent + done,
            )
            yield done


def _spaced(found: list[_Lineage], budget: Budget) -> Iterator[_Lineage]:
    """Yield circuits from the most faithful down, each clearly cheaper than the one before."""
    price = math.inf
    for lineage in sorted(found, key=lambda found: found.cost.loss):
        if budget.price(lineage.cost)[0] * _SPACING < price:
            price = budget.price(lineage.cost)[0]
            yield lineage


def search(problem: Problem, executor: Executor | None, *, whole: bool) -> list[Bricks]:
    """Return the circuits within the budget, best first, or the `whole` range of those passed.

    If none is within it, return the nearest misses.
    """
    race, budget = _Race(problem, executor), problem.budget
    lineages = [_begun(k, start, problem.closes) for k, start in enumerate(problem.starts)]

    def rounds() -> Iterator[float]:
        yield from race.run(lineages, budget, 1 - _FINISH_SHARE * (budget.seeks == "depth"))
        if budget.seeks == "depth" and (leader := race.leader()):
            lean = replace(budget, objective="cnots", max_depth=leader.cost.depth)
            fresh = replace(leader, growing=False, merits=(), price=0.0, alive=True)
            yield from race.run([fresh], lean, _FINISH_SHARE)

    with progress("Fitting", 100, "%") as bar:
        for work in rounds():
            bar.update(min(round(100 * work / race.total), 100 - bar.n))
    allowed = sorted(
        (found for found in race.found if budget.allows(found.cost)),
        key=lambda found: budget.rank(found.cost),
    )
    if whole or not allowed:
        affordable = [found for found in race.found if budget.affords(found.cost)]
        faithful = [found for found in race.found if found.cost.loss <= budget.max_loss]
        spaced = [*_spaced(affordable, budget)], [*_spaced(faithful, budget)]
        allowed = [*allowed[:1], *spaced[0]] if whole else [*spaced[0][:1], *spaced[1][-1:]]
    return [found.fit.bricks for found in allowed]
