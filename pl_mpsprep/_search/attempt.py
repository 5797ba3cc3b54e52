"""One piece of work: make moves on a circuit and fit them, then mend it or cut it back."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from threading import Event
from typing import NamedTuple

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter, Intractable
from pl_mpsprep._fitting.mending import mended
from pl_mpsprep._fitting.pruning import pruned, shallower
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._search.aims import Aim

Move = Callable[[Fitter, Fit], Bricks]
"""Returns a circuit's successor, with a fair start for its angles. Workers get it by pickle."""

EXTRA_WIDTH = 8
"""The factor on the widest contraction while a circuit is cut back, as its order may then suit it
less. A guess gets the same, so that a plan of one search can be the guess of the next."""

_MUCH_SHALLOWER = 0.9  # the factor on the depth for which a sweep counts as shortening the paths
_LEAST_PRICE = 1 / 50  # of the loss for each CNOT, on the way to a limit on CNOTs
_LEAST_SLACK = 1 / 8  # of the price: with less loss to spare, another sweep would find nothing
_HARDLY_FEWER = 0.99  # the factor on the CNOTs for which a sweep at the highest price is the last


class Task(NamedTuple):
    """What one attempt is given.

    Attributes:
        moves: those after the first are made only while the circuit may gain by more gates, and
            within the work of `cutting`. So a beam's task has just one.
        seed: of all that is random in it.
        whole_work: that of the whole search, which bounds that of one descent.
        mending: the work for mending the circuit after its moves.
        cutting: the work for then cutting it back to the aim. A beam's task has none.
        has_long_paths: whether pruning cheap CNOTs lowers its depth by much.
        is_guess: whether the circuit is a user's, which may be wider than usual, and is brought
            down to `max_depth` whatever the work.
    """

    fit: Fit
    moves: Sequence[Move]
    aim: Aim
    seed: Sequence[int]
    whole_work: float
    mending: float = 0
    cutting: float = 0
    has_long_paths: bool = True
    is_guess: bool = False


class Outcome(NamedTuple):
    """The circuits that an attempt passed through, its work, and the part that its moves took."""

    passed: list[Fit]
    work: float
    moving_work: float


def attempted(task: Task, targets: Targets, stop: Event | None = None) -> Outcome:
    """Run a task. One whose circuit gets too wide to contract ends there."""
    attempt = _Attempt(task, Fitter(targets, task.seed, task.whole_work, task.aim.tuning, stop))
    with suppress(Intractable):
        attempt.run()
    return Outcome(attempt.passed, attempt.fitter.work, attempt.moving_work)


def unchanged(fitter: Fitter, fit: Fit) -> Bricks:
    """Leave a circuit as it is, for another whole descent."""
    return fit.bricks


def ruined(fitter: Fitter, fit: Fit) -> Bricks:
    """Prune far past the aim, so that the circuit may grow back another way."""
    bricks = fit.bricks
    price = 2 * fit.mean_loss
    floor = math.floor(bricks.count * fitter.rng.uniform(*fitter.tuning.ruin))
    while bricks.count > floor:
        price *= fitter.tuning.price_rise**2
        bricks = pruned(fitter, Fit(bricks, fit.loss), price, floor=floor)
    return bricks


class _Attempt:
    """A task under way. Each of its stages has some work, and `_end` is where that runs out."""

    def __init__(self, task: Task, fitter: Fitter) -> None:
        self.fitter = fitter
        self.passed: list[Fit] = []
        self.moving_work = 0.0
        self._task = task
        self._budget = task.aim.budget
        self._tuning = task.aim.tuning
        self._fit = task.fit
        self._end = 0.0

    def run(self) -> None:
        task = self._task
        extra_wide = EXTRA_WIDTH * self.fitter.widest
        if task.is_guess:
            self.fitter.widest = extra_wide
        self._allow(task.cutting)
        self._move()
        self.moving_work = self.fitter.work
        self._allow(task.mending)
        self._mend()
        if task.cutting and self._fit.loss <= self._budget.max_loss:
            self._allow(task.cutting)
            self.fitter.widest = extra_wide
            self._cut_back()

    def _allow(self, work: float) -> None:
        self._end = self.fitter.work + work

    def _has_work(self) -> bool:
        return self.fitter.work < self._end

    def _accept(self, bricks: Bricks, share: float) -> None:
        """Go on from some bricks, after a share of a descent's usual steps."""
        self._fit = self.fitter.polished(bricks, self._fit.loss, share)
        self.passed.append(self._fit)

    def _move(self) -> None:
        if not self._task.moves:  # the circuit's loss may be only an estimate
            self._accept(self._fit.bricks, self._tuning.sweep_polish)
        for move in self._task.moves:
            self._accept(move(self.fitter, self._fit), 1.0)
            if self._task.aim.is_grown(self._fit.cost) or not self._has_work():
                return

    def _mend(self) -> None:
        """Sweep for as long as that gains. A beam skips this if its move took more work."""
        failures = 0
        if self.moving_work > self._task.mending and not self._task.cutting:
            return
        while failures < self._tuning.mending_failures and self._has_work():
            enough = (1 - self._tuning.least_gain) * self._fit.loss
            self._accept(mended(self.fitter, self._fit), 2 * self._tuning.sweep_polish)
            failures = 0 if self._fit.loss < enough else failures + 1

    def _cut_back(self) -> None:
        if self._task.is_guess:
            self._force_the_depth()
        else:
            self._meet_the_depth()
        if self._task.aim.seeks_depth:
            if self._task.has_long_paths:
                self._shorten_paths()
            self._flatten()
        self._meet_the_cnots()
        self._prune()

    def _sweep(self, price: float, **limits: float) -> None:
        self._accept(pruned(self.fitter, self._fit, price, **limits), self._tuning.sweep_polish)

    def _lose_a_layer(self) -> None:
        self._accept(shallower(self.fitter, self._fit), self._tuning.cut_polish)

    def _meet_the_depth(self) -> None:
        """Lose layers down to `max_depth`. Short of that all is lost, so this gets more work."""
        end = self._end + self._task.cutting
        while self._fit.bricks.depth > self._budget.max_depth and self.fitter.work < end:
            self._lose_a_layer()

    def _force_the_depth(self) -> None:
        """Lose layers down to `max_depth`, in haste once the work is spent, and then refit."""
        if self._fit.bricks.depth <= self._budget.max_depth:
            return
        while self._fit.bricks.depth > self._budget.max_depth:
            share = self._tuning.cut_polish if self._has_work() else self._tuning.sweep_polish
            self._accept(shallower(self.fitter, self._fit), share)
        self._accept(self._fit.bricks, 1.0)

    def _shorten_paths(self) -> None:
        """Take out cheap CNOTs, for as long as that lowers the depth by much at once."""
        max_loss = self._budget.max_loss
        # A circuit that is far better than its aim can pay more than its own loss suggests.
        mean_loss = replace(self._fit, loss=max(self._fit.loss, max_loss / 2)).mean_loss
        price = self._tuning.first_price * mean_loss
        depth_before = math.inf
        while self._fit.bricks.depth < _MUCH_SHALLOWER * depth_before and self._has_work():
            depth_before = self._fit.bricks.depth
            self._sweep(price, ceiling=max_loss)
            price *= self._tuning.price_rise

    def _flatten(self) -> None:
        """Lower the depth a layer at a time, as far as the loss allows."""
        failures = 0
        while failures < self._tuning.flattening_failures and self._has_work():
            before = self._fit
            if before.bricks.count == 0:
                return
            self._lose_a_layer()
            if self._fit.loss <= self._budget.max_loss:
                failures = 0
            else:
                failures += 1
                self._fit = before

    def _meet_the_cnots(self) -> None:
        """Sweep at a rising price, down to `max_cnots`."""
        limit = self._budget.max_cnots
        rise = self._tuning.price_rise
        price = self._tuning.first_price * self._fit.mean_loss
        while self._fit.bricks.count > limit:
            price = rise * max(price, _LEAST_PRICE * self._fit.mean_loss)
            if self._fit.bricks.count > 2 * limit or not self._has_work():
                price *= rise  # there is no time for small steps
            self._sweep(price, floor=limit)

    def _prune(self) -> None:
        """Sweep at a rising price, for as long as that pays and the loss allows."""
        max_loss = self._budget.max_loss
        price, worth = self._task.aim.prices(self._fit.mean_loss)
        while self._has_work() and self._fit.bricks.count:
            count_before = self._fit.bricks.count
            highest = min(worth, max_loss - self._fit.loss)
            if highest <= _LEAST_SLACK * price:
                return
            price = min(self._tuning.price_rise * price, highest)
            self._sweep(price, ceiling=max_loss)
            if price == highest and self._fit.bricks.count > _HARDLY_FEWER * count_before:
                return
