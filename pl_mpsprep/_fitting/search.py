"""The search for a budget: beams of circuits, and then a pool of the best that they found.

Each family of layers grows a beam from no gates, a level at a time. A successor has one more layer,
or more bricks inside its windows. The best circuits are cut back to the budget, and the rest of the
work goes to growing and cutting them back again. Work is counted, not timed, and each successor
has its own seed, so the result depends neither on the machine's speed nor on the number of workers.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._fitting.attempt import Task, attempts, ruined
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.families import (
    Family,
    Job,
    Node,
    families,
    insertion,
    layer,
    size,
    steered,
)
from pl_mpsprep._fitting.fitter import Fit
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._workers import mapped, progress

_SEED = 0
_EXACT = 1e-10  # the loss below which nothing is left to gain
_MOST_WORK, _LONG = 1e10, 400  # at an effort of 1; it grows with the length of a longer chain
_PLAIN_LINES = 9  # a hard state gets the work of so many plain circuits, up to twice the usual
_SYNTHESIS_WORK = 1e6  # for each CNOT of a truncation
_LATE = 0.6  # of the work, after which only a plain beam begins, unless the aim is still unmet
_CUT_SHARE = 0.25  # of the work, for cutting a circuit back
_LOOSER = 2, 5  # times the aim's loss, to fill the gap before a frontier's next search
_OUTSIDE = 100  # the least merit of a circuit that the budget does not allow

_SURPLUS = 1.6  # times the limit on CNOTs that a beam grows to, so that pruning has a choice
_STALLS = 3  # levels in a row that gain too little, after which a beam ends
_NEAR = 4  # times the aim's loss, within which staircases may get more than their share
# A beam is ranked by gates × lossᵃ. Early on a is large: a defect stays, but spare gates can go.
_EXPONENTS = 4, 0.5

_POOL, _TRIES = 4, 8  # the circuits that are improved, if each can have so many attempts
_DRIFT = 0.07  # of merit, by which a successor may be worse while many attempts remain
_PATIENCE = 24  # attempts in a row that gain nothing, at an effort of 1


class Truncation(NamedTuple):
    """How to make the circuit of a compressed state; its loss, and the least that it prunes to."""

    bricks: Callable[[], Bricks]
    lower_bound: Cost


def _merit(cost: Cost, budget: Budget) -> float:
    """Return about the log of the gates that a cut-back circuit needs. Lower is better."""
    if not budget.allows(cost):
        limits = zip(cost, (budget.max_loss, budget.max_cnots, budget.max_depth))
        return _OUTSIDE + sum(math.log(max(1, own / (limit + 1e-9))) for own, limit in limits)
    if budget.seeks == "loss":
        return math.log(cost.loss_under(budget.noise)) / 3
    spare = math.log((2 * cost.loss / budget.max_loss + 1) / 3)
    return math.log(budget.price(cost)[0] + 1) + spare / 8


def _forecast(cost: Cost, budget: Budget) -> float:
    """Return about the best merit to which a grown circuit may be cut back."""
    if budget.seeks == "loss":
        excess = max(1, cost.cnots / (budget.max_cnots + 1), cost.depth / (budget.max_depth + 1))
        return math.log(cost.loss_under(budget.noise) * excess) / 3
    return math.log(0.75 * budget.price(cost)[0] + 1) + math.log(cost.loss / budget.max_loss) / 3


def _covers(first: Cost, second: Cost) -> bool:
    return all(a <= b for a, b in zip(first[:3], second[:3]))


def _outruns(rival: Cost, cost: Cost, budget: Budget) -> bool:
    """Tell whether a circuit of about as many gates, or fewer, has a lower loss."""
    sizes = (rival.cnots, cost.cnots), (budget.price(rival)[0], budget.price(cost)[0])
    return rival.loss < cost.loss and all(theirs <= 1.25 * own for theirs, own in sizes)


@dataclass
class _Search:
    targets: Targets
    budget: Budget
    best: Cost | None
    effort: float
    executor: Executor | None
    show: Callable[[float], object]
    total: float
    rng: np.random.Generator
    spent: float = 0.0
    front: dict[Cost, Fit] = field(default_factory=dict)

    def run(self, truncation: Truncation | None) -> None:
        budget, grown = self.budget, list[Node]()
        late = _LATE * self.total
        for family in families(self.targets, budget):
            is_late = self.spent >= late and any(map(budget.allows, self.front))
            has_work = family.is_plain or not is_late
            if has_work and self._may_win(Cost(0, 0, family.least_depth)):
                grown += self._beam(family)
        pool = self._cut_back(grown)
        if truncation and self._may_win(truncation.lower_bound):
            fit = Fit(truncation.bricks(), truncation.lower_bound.loss)
            self.spent += _SYNTHESIS_WORK * fit.bricks.count
            pool += filter(None, self._try([(Node(fit), [])], _CUT_SHARE))
        self._improve(pool)
        if budget.seeks == "depth":
            self.cut_back_best(replace(budget, objective="cnots"), _CUT_SHARE / 2)

    def cut_back_best(self, budget: Budget, share: float) -> None:
        """Cut back to another budget the best circuit found that it allows."""
        if best := min(filter(budget.allows, self.front), key=self.budget.rank, default=None):
            self._try([(Node(self.front[best]), [])], share, budget)

    def _may_win(self, lower_bound: Cost) -> bool:
        """Tell whether a circuit of at least some gates, and about some loss, may be the best."""
        budget, best = self.budget, self.best
        if not best or not budget.affords(lower_bound):
            return budget.affords(lower_bound)
        if budget.seeks == "loss":
            return max(_EXACT, lower_bound.loss / 3) < best.loss_under(budget.noise)
        return budget.price(lower_bound) < budget.price(best)

    def _beam(self, family: Family) -> list[Node]:
        """Grow a beam until it meets the aim, stalls or falls behind. Return its best two."""
        budget, like = self.budget, np.zeros(len(self.targets.chains), self.targets.dtype)
        empty = Fit(Bricks.idle(self.targets.width, [], like), 50.0)
        beam = [Node(empty, family, 0.5 if budget.minds_depth or family.cnots == 1 else 0)]
        work, start = family.share * self.total, self.spent
        # A shallow family is judged by its forecast, and the others by the circuits found so far.
        rivals = [*self.front] if family.cnots else []
        # A beam that may be the first to meet the aim or fill the limits gets more work.
        most = 3 / min(1, self.effort) if budget.seeks != "loss" else np.clip(1 / self.effort, 2, 3)
        longer = 1 if any(map(budget.is_outgrown_by, self.front)) else most
        each, line, stalls, path = 1e6 * self.targets.width, 0.0, 0, list[Cost]()
        for level in itertools.count():
            count, begun = family.successors(level, budget, work / each), self.spent
            may_insert = family.may_insert(level, budget, is_stalled=stalls > 0)
            beam, has_gained = self._level(beam, count, may_insert)
            path.append(cost := beam[0].fit.cost)
            each = max(each / 2, 1.3 * (self.spent - begun) / count)
            line += (self.spent - begun) / count
            is_behind = level > 1 and any(_outruns(one, cost, budget) for one in rivals)
            stalls = stalls + 1 + is_behind if is_behind or not has_gained else 0
            allowed = work * (longer if self._is_likely(beam[0]) else 1)
            if stalls >= _STALLS or self.spent + each - start > allowed:
                break
            if self._is_grown(beam[0]) or family.is_out_of_reach(path, budget):
                break
        if family.is_plain:
            self.total = min(max(self.total, _PLAIN_LINES * line), 2 * self.total)
        return [node for node in beam[:2] if node.fit.bricks.count]

    def _level(self, beam: list[Node], count: int, may_insert: bool) -> tuple[list[Node], bool]:
        """Return three successors of each best circuit, best first, and whether they gain."""
        budget, parents = self.budget, [beam[k // 3 % len(beam)] for k in range(count)]
        jobs = [
            insertion(node, budget)
            if may_insert and node.inserts != (k % 3 == 2)
            else layer(node, budget, self.rng, varies=k % 3 > 0)
            for k, node in enumerate(parents)
        ]
        pairs = [*zip(parents, self._try(jobs))]
        gained = [(node, one) for node, one in pairs if one and one.fit.loss < 0.98 * node.fit.loss]
        # The others go on if none gains, since a symmetric state may need two moves.
        children = [steered(*pair, budget) for pair in gained or pairs]
        power = _EXPONENTS[may_insert]
        children.sort(key=lambda one: size(one.fit.cost, budget) + power * math.log(one.fit.loss))
        return children, bool(gained)

    def _is_likely(self, node: Node) -> bool:
        """Tell whether a growing circuit may well be the best once it meets the aim."""
        cost, family = node.fit.cost, node.family
        is_near = family.is_plain or not family.cnots or cost.loss < _NEAR * self.budget.max_loss
        return not self.best or (is_near and self._may_win(cost._replace(loss=0)))

    def _is_grown(self, node: Node) -> bool:
        """Tell whether more gates are of no use to a growing circuit."""
        budget, best, cost = self.budget, self.best, node.fit.cost
        if cost.loss < _EXACT or budget.is_outgrown_by(cost._replace(cnots=cost.cnots / _SURPLUS)):
            return True
        if best and budget.seeks != "loss":
            # Pruning takes up to half of a window that insertions have filled.
            return budget.price(cost)[0] > (2 if node.inserts else 1.3) * budget.price(best)[0]
        if best and budget.noise and cost.loss <= budget.max_loss:
            return cost._replace(loss=0).loss_under(budget.noise) > best.loss_under(budget.noise)
        return False

    def _cut_back(self, grown: list[Node]) -> list[Node]:
        """Cut back the likeliest circuits, and all of them if that is cheap. Return the pool."""
        budget, pool = self.budget, list[Node]()
        cheap = self.spent + _CUT_SHARE / 2 * self.total * (budget.seeks != "depth")
        for node in sorted(grown, key=lambda one: _forecast(one.fit.cost, budget)):
            left = 0.9 - self.spent / self.total
            merit = min((_merit(one.fit.cost, budget) for one in pool), default=_OUTSIDE)
            is_likely = left > _CUT_SHARE and _forecast(node.fit.cost, budget) < merit
            if node.fit.loss > budget.max_loss:
                pool.append(node)
            elif merit >= _OUTSIDE or is_likely or self.spent < cheap:
                pool += filter(None, self._try([(node, [])], max(_CUT_SHARE, left)))
        return pool

    def _improve(self, pool: list[Node]) -> None:
        """Grow the best circuits, perhaps after a ruin, and cut them back, while that gains."""
        budget, failures, turn, each = self.budget, 0, 0, 0.03 * self.total
        end = self.total * (1 - _CUT_SHARE / 2 * (budget.seeks == "depth"))
        while (
            pool
            and self._may_win(Cost(0, 0, 0))
            and failures < _PATIENCE * self.effort
            and (left := end - self.spent) > each / 2
        ):
            pool = sorted(pool, key=lambda one: _merit(one.fit.cost, budget))
            pool, begun = pool[: int(np.clip(left / each / _TRIES, 1, _POOL))], self.spent
            jobs, failures = [self._revision(node, turn) for node in pool], failures + len(pool)
            share = min(_CUT_SHARE, left / self.total / len(pool))
            for k, child in enumerate(self._try(jobs, share)):
                old, new = (_merit(one.fit.cost, budget) for one in (pool[k], child or pool[k]))
                if child and new < old + _DRIFT * (left > _TRIES * each):
                    pool[k], failures = child, 0 if new < old - 1e-3 else failures
            turn, each = turn + 1, (self.spent - begun) / len(pool)

    def _revision(self, node: Node, turn: int) -> Job:
        """Return in turn an insertion, a ruin with the moves that may mend it, and a layer."""
        grows = layer(node, self.budget, self.rng, varies=turn % 2 > 0)
        mends = grows if self.budget.minds_depth else insertion(node, self.budget)
        return (mends, (mends[0], [ruined, *mends[1], *mends[1], *grows[1]]), grows)[turn % 3]

    def _try(
        self, jobs: Sequence[Job], share: float = 0, budget: Budget | None = None
    ) -> list[Node | None]:
        """Make successors side by side. With a share of the work, each is also cut back."""
        limits = budget or self.budget, share * self.total, self.total
        tasks = [
            [Task(node.fit, moves, node.family.cnots > 0, *limits, int(self.rng.integers(1 << 32)))]
            for node, moves in jobs
        ]
        results = mapped(partial(attempts, targets=self.targets), tasks, self.executor)
        children = list[Node | None]()
        for (node, _), (passed, work) in zip(jobs, results):
            self.spent += work
            for fit in passed:
                self._note(fit)
            if share:
                passed.sort(key=lambda fit: -_merit(fit.cost, self.budget))
            children.append(node._replace(fit=passed[-1]) if passed else None)
        self.show(min(1.0, self.spent / self.total))
        return children

    def _note(self, fit: Fit) -> None:
        if not any(_covers(other, fit.cost) for other in self.front):
            self.front = {own: one for own, one in self.front.items() if not _covers(fit.cost, own)}
            self.front[fit.cost] = fit
        if self.budget.allows(fit.cost):
            self.best = min(self.best or fit.cost, fit.cost, key=self.budget.rank)


def search(
    targets: Targets,
    budget: Budget,
    effort: float,
    executor: Executor | None,
    truncation: Truncation | None = None,
    best: Cost | None = None,
    *,
    whole: bool = False,
) -> list[Fit]:
    """Return the circuits found that no other beats in loss, CNOTs and depth at once.

    `best` is the best cost within the budget that is known already. For a `whole` range of costs,
    circuits are at last cut back to looser aims too.
    """
    total, rng = effort * _MOST_WORK * max(1, targets.width / _LONG), np.random.default_rng(_SEED)
    with progress("Fitting", 100, "%") as shown:

        def show(share: float) -> None:
            shown.update(round(100 * share) - shown.n)

        state = _Search(targets, budget, best, effort, executor, show, total, rng)
        state.run(truncation)
        for factor in _LOOSER * whole:
            state.cut_back_best(replace(budget, max_loss=factor * budget.max_loss), _CUT_SHARE)
    return [*state.front.values()]
