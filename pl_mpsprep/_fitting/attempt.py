"""One successor of a circuit: make a move and fit it, and then perhaps cut it back to a budget."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from pl_mpsprep._circuit.budget import Budget
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter, Intractable
from pl_mpsprep._fitting.pruning import pruned, shallower
from pl_mpsprep._fitting.targets import Targets

Move = Callable[[Fitter, Fit], Bricks]

# The price of a CNOT before the first sweep, in units of the loss for each CNOT: on the way to a
# limit on CNOTs or to the least depth, and where the fewest are sought.
_PRICE, _FEWEST_PRICE = 0.5, 2.5
_RISE = 1.8  # of the price from one sweep to the next
_REPOLISH, _CUT_REPOLISH = 0.15, 0.6  # shares of the usual steps, after a sweep and a minimum cut
_RUINED = 0.75, 0.95  # the shares of its CNOTs between which a ruin leaves a circuit
_FAILURES = 3  # in a row, to lower the depth


class Task(NamedTuple):
    """What one attempt is given.

    Attributes:
        fit, moves: a circuit and its moves. Those after the first are for a loss that is too high.
        has_staircases: whether its paths are long, so that pruning lowers its depth.
        budget, allowance: what the circuit is then cut back to, and the work for that, if any.
        total: the work of the whole search, which bounds that of one descent.
    """

    fit: Fit
    moves: Sequence[Move]
    has_staircases: bool
    budget: Budget
    allowance: float
    total: float
    seed: int


def ruined(fitter: Fitter, fit: Fit) -> Bricks:
    """Prune far past the aim, so that the circuit may grow back another way."""
    bricks, price = fit.bricks, 2 * fit.mean_loss
    floor = math.floor(bricks.count * fitter.rng.uniform(*_RUINED))
    while bricks.count > floor:
        price *= _RISE**2
        bricks = pruned(fitter, Fit(bricks, fit.loss), price, floor=floor)
    return bricks


class _Attempt:
    def __init__(self, task: Task, targets: Targets) -> None:
        self._task, self._budget, self._allowance = task, task.budget, task.allowance
        self.fitter, self.passed = Fitter(targets, task.seed, task.total), list[Fit]()
        self._fit = task.fit

    def run(self) -> None:
        for move in self._task.moves:
            self._accept(move(self.fitter, self._fit), 1.0)
            if self._budget.is_outgrown_by(self._fit.cost) or not self._has_work():
                break
        if not self._task.moves:
            self._accept(self._fit.bricks, _REPOLISH)
        self.fitter.widest *= 8  # the order of contraction may suit fewer bricks less well
        if self._allowance and self._fit.loss <= self._budget.max_loss:
            self._allowance += self.fitter.work
            self._cut_back()

    def _cut_back(self) -> None:
        while self._fit.bricks.depth > self._budget.max_depth and self._has_work(2):
            self._lose_a_layer()
        if self._budget.seeks == "depth":
            if self._task.has_staircases:
                self._shorten_paths()
            self._flatten()
        self._prune()

    def _has_work(self, share: float = 1.0) -> bool:
        return self.fitter.work < share * self._allowance

    def _accept(self, bricks: Bricks, share: float) -> None:
        self._fit = self.fitter.polished(bricks, self._fit.loss, share)
        self.passed.append(self._fit)

    def _sweep(self, price: float, **limits: float) -> None:
        self._accept(pruned(self.fitter, self._fit, price, **limits), _REPOLISH)

    def _lose_a_layer(self) -> None:
        self._accept(shallower(self.fitter, self._fit), _CUT_REPOLISH)

    def _shorten_paths(self) -> None:
        """Take out cheap CNOTs, for as long as that lowers the depth by much at once."""
        aim, depth = self._budget.max_loss, math.inf
        # A circuit that is far better than its aim can pay more than its own loss suggests.
        price = _PRICE * replace(self._fit, loss=max(self._fit.loss, aim / 2)).mean_loss
        while self._fit.bricks.depth < 0.9 * depth and self._has_work():
            depth = self._fit.bricks.depth
            self._sweep(price, ceiling=aim)
            price *= _RISE

    def _flatten(self) -> None:
        """Lower the depth a layer at a time, as far as the loss allows."""
        failures = 0
        while failures < _FAILURES and self._has_work() and self._fit.bricks.count:
            before = self._fit
            self._lose_a_layer()
            failures = failures + 1 if self._fit.loss > self._budget.max_loss else 0
            self._fit = before if failures else self._fit

    def _prune(self) -> None:
        """Sweep at a rising price, to the limit on CNOTs and then for as long as that pays."""
        budget, price = self._budget, _PRICE * self._fit.mean_loss
        while self._fit.bricks.count > budget.max_cnots:
            # Far above the limit, or out of work, there is no time for small steps.
            is_urgent = self._fit.bricks.count > 2 * budget.max_cnots or not self._has_work()
            price = max(price, self._fit.mean_loss / 50) * _RISE ** (1 + is_urgent)
            self._sweep(price, floor=budget.max_cnots)
        if budget.noise:
            price = worth = -math.log1p(-budget.noise.cnot)
        elif budget.seeks == "cnots":
            price, worth = max(price, _FEWEST_PRICE * self._fit.mean_loss), math.inf
        else:
            price = worth = min(price, self._fit.mean_loss / 1000)  # only what does nothing
        while self._has_work() and (count := self._fit.bricks.count):
            if (most := min(worth, budget.max_loss - self._fit.loss)) <= price / 8:
                return
            price = min(_RISE * price, most)
            self._sweep(price, ceiling=budget.max_loss)
            if price == most and self._fit.bricks.count > 0.99 * count:
                return


def attempts(tasks: Sequence[Task], targets: Targets) -> Iterator[tuple[list[Fit], float]]:
    """Yield for each task the circuits that its attempt passes, and its work."""
    for task in tasks:
        attempt = _Attempt(task, targets)
        with suppress(Intractable):
            attempt.run()
        yield attempt.passed, attempt.fitter.work
