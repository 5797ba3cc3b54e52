"""The search for a budget: take the best circuit, move it, fit and prune, and keep what is better.

Each start gets one attempt, the surest first, so the aim is met early. The rest of the work goes to
moves from the best circuit so far. Work is counted, not timed, and every attempt has its own seed,
so the result does not depend on the machine's speed or on the number of workers.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._fitting.attempt import EXACT, Move, Task, attempts, kept, minds_depth, ruined
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit
from pl_mpsprep._fitting.growth import enriched
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._workers import mapped, progress

FEW_WIRES = 20
"""Up to this many, luck decides much, so several starts are screened. It averages out on more."""

# At an effort of 1 a search has the work of its longest start this many times over, up to a few
# seconds' worth. That cap grows with the length of a long chain.
_ATTEMPTS, _MOST_WORK, _LONG = 40, 9e9, 400
_SYNTHESIS_WORK = 1e6  # for each CNOT of a start
_SCREENED = 9
# The shares of the work for a round of screening, for a further start, and for the CNOTs of a
# circuit that was chosen for its depth.
_SCREEN_SHARE, _START_SHARE, _FINISH_SHARE = 0.15, 0.3, 0.1
_GAIN = 1e-3  # in merit, after which the leader's moves begin again with the likeliest


class Start(NamedTuple):
    """How to make a first circuit, the layers that it grows by, and the least that it may cost.

    The loss of that `hope` is the first circuit's own, and is infinite if it has no gates. On few
    wires, the starts that are screened compete for one attempt.
    """

    bricks: Callable[[], Bricks]
    layer: Move
    hope: Cost
    is_screened: bool = False


class _Job(NamedTuple):
    start: Start
    fit: Fit | None = None
    move: Move | None = None


def _merit(cost: Cost, budget: Budget) -> float:
    """Return about the log of the gates that a circuit like this one needs. Lower is better."""
    limits = budget.max_loss, budget.max_cnots, budget.max_depth
    if not budget.allows(cost):
        return 100 + sum(math.log(max(1, own / (limit + 1e-9))) for own, limit in zip(cost, limits))
    if budget.seeks == "loss":
        return math.log(cost.loss_under(budget.noise)) / 3
    return math.log(budget.price(cost)[0] + 1) + math.log(cost.loss / budget.max_loss + 0.1) / 8


def _covers(first: Cost, second: Cost) -> bool:
    return all(a <= b for a, b in zip(first[:3], second[:3]))


@dataclass
class _Search:
    targets: Targets
    budget: Budget
    best: Cost | None
    effort: float
    executor: Executor | None
    show: Callable[[float], object]
    total: float
    spent: float = 0.0
    longest: float = 0.0  # the work of one attempt
    seeds: int = 0
    front: dict[Cost, Fit] = field(default_factory=dict)
    leader: tuple[float, _Job] | None = None  # the circuit of least merit, and that merit
    children: int = 0  # of the leader

    def run(self, starts: Sequence[Start]) -> None:
        budget, is_few = self.budget, self.targets.width <= FEW_WIRES
        rivals = [start for start in starts if is_few and start.is_screened]
        if promising := [*filter(self._is_promising, rivals)]:
            survivor = self._screened(promising)
            self._try(survivor, max(self.total - self.spent, _START_SHARE * self.total))
        for start in filter(self._is_promising, (one for one in starts if one not in rivals)):
            share = _START_SHARE if self._is_met else 1 - self.spent / self.total
            self._try([_Job(start)], max(_START_SHARE, share) * self.total)
        self.total = min(self.total, self.effort * _ATTEMPTS * self.longest)
        stop = self.total * (1 - _FINISH_SHARE * (budget.seeks == "depth"))
        while (
            self.leader and not self._is_perfect and (left := stop - self.spent) > self.longest / 8
        ):
            count = int(min(4, max(1, left / self.longest / 4)))
            self._try([self._child(self.leader[1]) for _ in range(count)], left / count)
        if budget.seeks == "depth" and self.best and (fit := self.front.get(self.best)):
            self._try([_Job(starts[0], fit, kept)], _FINISH_SHARE * self.total)

    @property
    def _is_met(self) -> bool:
        return any(map(self.budget.allows, self.front))

    @property
    def _is_perfect(self) -> bool:
        best, budget = self.best, self.budget
        if best and budget.seeks == "loss":
            return best.loss_under(budget.noise) < EXACT
        return bool(best and not best.cnots)

    def _is_promising(self, start: Start) -> bool:
        budget, hope = self.budget, start.hope._replace(loss=0.0)
        if self._is_perfect or not budget.affords(hope):
            return False
        if budget.seeks == "loss" or not self.best:
            return True
        return budget.price(hope) < budget.price(self.best)

    def _screened(self, starts: Sequence[Start]) -> list[_Job]:
        """Grow many circuits a little, and the best third further: successive halving."""

        def outlook(job: _Job) -> float:
            cost = job.fit.cost if job.fit else job.start.hope
            return math.log(self.budget.price(cost)[0] + 1) + math.log(cost.loss) / 3

        jobs = [_Job(starts[k % len(starts)]) for k in range(_SCREENED)]
        while len(jobs) > 1 and not self._is_perfect:
            jobs = self._try(jobs, _SCREEN_SHARE * self.total / len(jobs), may_overrun=False)
            jobs = sorted(jobs, key=outlook)[: max(1, len(jobs) // 3)]
        return jobs[:1]

    def _child(self, leader: _Job) -> _Job:
        layer, self.children = leader.start.layer, self.children + 1
        moves = (layer, ruined) if minds_depth(self.budget) else (ruined, enriched, layer)
        return leader._replace(move=moves[(self.children - 1) % len(moves)])

    def _task(self, job: _Job, allowance: float, overtime: float) -> Task:
        start, fit, move = job
        if not fit:
            fit = Fit(start.bricks(), min(start.hope.loss, 50.0))
            move = kept if fit.bricks.count else None
            self.spent += _SYNTHESIS_WORK * fit.bricks.count
        self.seeds += 1
        return Task(fit, start.layer, move, allowance, overtime, self.total, self.seeds)

    def _try(self, jobs: list[_Job], allowance: float, *, may_overrun: bool = True) -> list[_Job]:
        """Run attempts side by side, with an allowance each. Return where they have come."""
        # Until the aim is met, growth may take twice its work, or that of the default effort.
        overtime = max(2, 1 / self.effort) if may_overrun and not self._is_met else 1
        tasks = [[self._task(job, allowance, overtime)] for job in jobs]
        run, reached = partial(attempts, targets=self.targets, budget=self.budget), []
        for job, (passed, work) in zip(jobs, mapped(run, tasks, self.executor)):
            self.longest = max(self.longest, work + _SYNTHESIS_WORK)
            self.spent += work + _SYNTHESIS_WORK
            for fit in passed:
                self._note(fit)
            if passed:
                fit = min(passed, key=lambda fit: _merit(fit.cost, self.budget))
                merit = _merit(fit.cost, self.budget)
                reached.append(_Job(job.start, fit if self.budget.allows(fit.cost) else passed[-1]))
                least = self.leader[0] if self.leader else math.inf
                if merit <= least:
                    self.leader = merit, _Job(job.start, fit)
                    self.children *= merit > least - _GAIN
        self.show(min(1.0, self.spent / self.total))
        return reached

    def _note(self, fit: Fit) -> None:
        if not any(_covers(other, fit.cost) for other in self.front):
            self.front = {own: one for own, one in self.front.items() if not _covers(fit.cost, own)}
            self.front[fit.cost] = fit
        if self.budget.allows(fit.cost):
            self.best = min(self.best or fit.cost, fit.cost, key=self.budget.rank)


def search(
    targets: Targets,
    starts: Sequence[Start],
    budget: Budget,
    bar: Cost | None,
    effort: float,
    executor: Executor | None,
) -> list[Fit]:
    """Return the circuits found that no other beats in loss, CNOTs and depth at once.

    `bar` is the best cost within the budget that is known already.
    """
    total = effort * _MOST_WORK * max(1, targets.width / _LONG)
    with progress("Fitting", 100, "%") as shown:

        def show(share: float) -> None:
            shown.update(round(100 * share) - shown.n)

        state = _Search(targets, budget, bar, effort, executor, show, total)
        state.run(starts)
    return [*state.front.values()]
