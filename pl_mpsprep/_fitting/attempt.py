"""One attempt at a budget: grow a circuit until it is good enough, and then cut it back."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.depth import shallower
from pl_mpsprep._fitting.fitter import Fit, Fitter, Intractable
from pl_mpsprep._fitting.growth import brickwork, enriched
from pl_mpsprep._fitting.pruning import pruned, thinned
from pl_mpsprep._fitting.targets import Targets

Move = Callable[[Fitter, Fit], Bricks]

EXACT = 1e-10
"""The loss below which nothing is left to gain."""

_PRICE = 0.35  # of a CNOT while a circuit grows, as a share of what the last ones gained
_RISE = 1.8  # of the price from one sweep to the next
_REPOLISH = 0.15  # the share of the usual steps that follow a sweep
_RUINED = 0.75, 0.95  # the shares of its CNOTs between which a ruin leaves a circuit
_FAILURES = 3  # in a row, to lower the depth
_DEEPEST = 24  # brickwork that can still be contracted


class Task(NamedTuple):
    """What one attempt is given.

    Attributes:
        fit, layer, move: a circuit, the layers that it grows by, and a first move if any.
        allowance, overtime: its work, and the factor on that for as long as it grows.
        total: the work of the whole search, which bounds that of one descent.
    """

    fit: Fit
    layer: Move
    move: Move | None
    allowance: float
    overtime: float
    total: float
    seed: int


def minds_depth(budget: Budget) -> bool:
    """Tell whether depth is limited or sought."""
    return budget.seeks == "depth" or budget.max_depth < math.inf


def kept(fitter: Fitter, fit: Fit) -> Bricks:
    """Leave a circuit as it is, for the attempt to prune."""
    return fit.bricks


def ruined(fitter: Fitter, fit: Fit) -> Bricks:
    """Prune far past the aim, so that the circuit may grow back another way."""
    bricks, price = fit.bricks, 2 * fit.mean_loss
    floor = math.floor(bricks.count * fitter.rng.uniform(*_RUINED))
    while bricks.count > floor:
        price *= _RISE**2
        bricks = pruned(fitter, Fit(bricks, fit.loss), price, floor=floor)
    return bricks


class _Attempt:
    def __init__(self, task: Task, targets: Targets, budget: Budget) -> None:
        self._task, self._budget, self._allowance = task, budget, task.allowance
        self.fitter, self.passed = Fitter(targets, task.seed, task.total), list[Fit]()
        self._fit, self._price = task.fit, task.fit.mean_loss

    def run(self) -> None:
        if self._task.move or not self._fit.bricks.count:
            self._apply(self._task.move or self._task.layer)
        self._grow()
        if self._fit.loss <= self._budget.max_loss:
            self._allowance = max(self._allowance, 1.25 * self.fitter.work)
            self._flatten()
            self._prune()

    def _has_work(self, share: float = 1.0) -> bool:
        return self.fitter.work < share * self._allowance

    def _accept(self, bricks: Bricks, share: float = _REPOLISH) -> None:
        self._fit = self.fitter.polished(bricks, self._fit.loss, share)
        self.passed.append(self._fit)

    def _apply(self, move: Move) -> None:
        """Make a move, and take out again the new CNOTs that have not paid."""
        before, fitter = self._fit, self.fitter
        self._accept(move(fitter, before), _REPOLISH if move is kept else 1.0)
        if (added := self._fit.bricks.count - before.bricks.count) <= 0:
            return
        gain, mean = (before.loss - self._fit.loss) / added, self._fit.mean_loss
        self._price = _PRICE * min(max(gain, mean / 50), 2 * mean)
        # A first layer needs its idle CNOTs once the next is there, and so does all brickwork.
        if before.bricks.count and self._task.layer is not brickwork:
            bricks = thinned(fitter, self._fit, self._price)
            if self._has_work(0.5):
                bricks = pruned(fitter, Fit(bricks, self._fit.loss), self._price)
            self._accept(bricks)

    def _grow(self) -> None:
        path, move, last = [self._fit.cost], self._task.move, 0.0
        limit = self._task.overtime * self._allowance
        while (begun := self.fitter.work) + last < limit and self._wants_more(path):
            # More CNOTs in the same bricks win back a ruin, or about half of what a layer gains.
            loss, earlier = path[-1].loss, path[-2:][0].loss
            is_near = move is ruined or 1 < loss / self._budget.max_loss < math.sqrt(earlier / loss)
            may_enrich = is_near and move is not enriched and not minds_depth(self._budget)
            self._apply(move := enriched if may_enrich else self._task.layer)
            path.append(self._fit.cost)
            last = self.fitter.work - begun

    def _wants_more(self, path: list[Cost]) -> bool:
        """Tell from the costs so far whether the budget asks for a layer, and there is hope."""
        budget, cost, earlier = self._budget, path[-1], path[-3:][0]
        gain = math.log(earlier.loss / cost.loss) if len(path) > 3 else math.inf
        if gain < 0.01 or cost.loss < EXACT:
            return False
        if cost.loss <= budget.max_loss:
            pays = cost.loss_under(budget.noise) <= earlier.loss_under(budget.noise)
            has_room = cost.cnots < budget.max_cnots and cost.depth < budget.max_depth
            return budget.seeks == "loss" and has_room and pays
        to_come = (cost.depth - earlier.depth) * math.log(cost.loss / budget.max_loss) / gain
        return self._task.layer is not brickwork or cost.depth + to_come < _DEEPEST

    def _flatten(self) -> None:
        """Lower the depth to its limit, or as far as the loss allows if depth is the objective."""
        budget, failures = self._budget, 0
        while self._fit.bricks.depth > budget.max_depth and self._has_work(2):
            self._accept(shallower(self.fitter, self._fit), 2 * _REPOLISH)
        is_sought = budget.seeks == "depth" and self._task.move is not kept
        if is_sought and self._task.layer is not brickwork:
            # Cheap CNOTs go first, since that shortens many paths at once.
            self._accept(
                pruned(self.fitter, self._fit, self._fit.mean_loss, ceiling=budget.max_loss)
            )
        while is_sought and failures < _FAILURES and self._has_work() and self._fit.bricks.count:
            before = self._fit
            self._accept(shallower(self.fitter, before), 2 * _REPOLISH)
            failures = failures + 1 if self._fit.loss > budget.max_loss else 0
            self._fit = before if failures else self._fit

    def _prune(self) -> None:
        """Sweep at a rising price, to the limit on CNOTs and then for as long as that pays."""
        budget, fitter, price = self._budget, self.fitter, self._price
        while self._fit.bricks.count > budget.max_cnots:
            # Far above the limit, or out of work, there is no time for small steps.
            is_urgent = self._fit.bricks.count > 2 * budget.max_cnots or not self._has_work()
            price = max(price, self._fit.mean_loss / 50) * _RISE ** (1 + is_urgent)
            self._accept(pruned(fitter, self._fit, price, floor=budget.max_cnots))
        if budget.noise:
            price = worth = -math.log1p(-budget.noise.cnot)
        elif budget.seeks == "cnots" or (budget.seeks == "depth" and self._task.move is kept):
            price, worth = max(price, self._fit.mean_loss), math.inf
        else:
            price = worth = min(price, self._fit.mean_loss / 1000)  # only what does nothing
        while self._has_work() and (count := self._fit.bricks.count):
            if (most := min(worth, budget.max_loss - self._fit.loss)) <= price / 8:
                return
            price = min(_RISE * price, most)
            self._accept(pruned(fitter, self._fit, price, ceiling=budget.max_loss))
            if price == most and self._fit.bricks.count == count:
                return


def attempts(
    tasks: Sequence[Task], targets: Targets, budget: Budget
) -> Iterator[tuple[list[Fit], float]]:
    """Yield for each task the circuits that its attempt passes, and its work."""
    for task in tasks:
        attempt = _Attempt(task, targets, budget)
        with suppress(Intractable):
            attempt.run()
        yield attempt.passed, attempt.fitter.work
