"""Race several starts towards a budget, within a fixed amount of work.

Each start grows until it is faithful enough, and then trades CNOTs against fidelity at a price that
is steered towards the budget. The work goes to those with the best outlook. It is counted, not
timed, and every step has its own seed, so the result does not depend on the machine's speed or on
the number of workers.
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.lineage import Lineage, Problem, begun, step
from pl_mpsprep._fitting.outlook import Outlook
from pl_mpsprep._workers import mapped, progress

# Work is in multiplications. A wire gets more of it the more CNOTs it has, up to a cap on the whole
# that is about a minute's worth, and that grows with the length beyond _LONG wires.
_WIRE_WORK, _MOST_WORK, _LONG, _SHORT = 2e7, 1.45e10, 400, 16
# On a few wires a trial is cheap and luck counts for more. There the work grows with the square of
# the CNOTs, up to a few seconds' worth.
_PAIR_WORK, _FLOOR = 1.5e6, (1e8, 1e9)
_STEP_SHARE, _FINISH_SHARE = 0.06, 0.15
_SPACING = 1.08  # between the costs of two circuits of a frontier


class _Race:
    """The circuits found so far, and the work that is left."""

    def __init__(self, problem: Problem, executor: Executor | None) -> None:
        self._problem, self._executor, self.spent = problem, executor, 0.0
        self.found: list[Lineage] = []
        budget, bar, width = problem.budget, problem.bar, len(problem.model)
        cnots = min(budget.max_cnots, budget.max_depth * width / 2) * 1.5
        if bar and (budget.seeks != "loss" or budget.noise):
            cnots = min(cnots, max(bar.cnots, 2 * width))
        each = _WIRE_WORK * np.clip(cnots / width, 2, 100) ** 1.5 * min(1, width / _SHORT) ** 2
        work = max(each * width, np.clip(_PAIR_WORK * min(cnots, 1e3) ** 2, *_FLOOR))
        self.total = problem.effort * min(work, _MOST_WORK * max(1, width / _LONG))

    def leader(self) -> Lineage | None:
        budget = self._problem.budget
        allowed = (found for found in self.found if budget.allows(found.cost))
        return min(allowed, key=lambda found: budget.rank(found.cost), default=None)

    def _note(self, lineage: Lineage) -> None:
        def covers(first: Cost, second: Cost) -> bool:
            return all(a <= b for a, b in zip(first[:3], second[:3]))

        if lineage.cost.loss < math.inf and not any(
            covers(found.cost, lineage.cost) for found in self.found
        ):
            self.found = [found for found in self.found if not covers(lineage.cost, found.cost)]
            self.found.append(lineage)

    def run(self, lineages: list[Lineage], budget: Budget, share: float) -> Iterator[float]:
        """Step the lineages while any has hope, for a share of the work. Yield each round's."""
        problem, stop = self._problem, self.spent + share * self.total
        is_open = len(problem.model[0]) == 1 and not problem.closes
        while self.spent < stop:
            leader, aim = self.leader(), budget
            costs = [cost for cost in (problem.bar, leader and leader.cost) if cost]
            best = min(costs, key=problem.budget.rank, default=None)
            if best and budget.seeks == "depth":
                aim = replace(budget, max_depth=min(budget.max_depth, math.ceil(best.depth) - 1))
            left = (stop - self.spent) / self.total
            outlook = Outlook(aim, self.found, best, left, self.total, is_open)
            lineages = [*filter(outlook.keeps, lineages)]
            if not lineages or aim.max_depth < 0:
                return
            chosen = outlook.next_up(lineages)
            turn = [*compress(lineages, chosen)]
            task = partial(step, problem=problem, budget=aim, work=_STEP_SHARE * self.total)
            stepped = mapped(task, [[entrant] for entrant in turn], self._executor)
            for lineage in stepped:
                self._note(lineage)
            done = sum(new.work - old.work for new, old in zip(stepped, turn))
            self.spent += done
            lineages = [entrant for entrant, went in zip(lineages, chosen) if not went]
            lineages += [child for parent in stepped for child in outlook.offspring(parent)]
            yield done


def _spaced(found: list[Lineage], budget: Budget) -> Iterator[Lineage]:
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
    lineages = [begun(k, start, problem.closes) for k, start in enumerate(problem.starts)]

    def rounds() -> Iterator[float]:
        yield from race.run(lineages, budget, 1 - _FINISH_SHARE * (budget.seeks == "depth"))
        if budget.seeks == "depth" and (leader := race.leader()):
            lean = replace(budget, objective="cnots", max_depth=leader.cost.depth)
            fresh = replace(leader.turned_to("trade"), alive=True)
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
