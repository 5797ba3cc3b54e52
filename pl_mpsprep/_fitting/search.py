"""The search for a budget: a beam of circuits, their successors, and a ranking.

Each family of layers grows a beam from no gates, a level at a time. A successor has one more layer,
or more bricks inside its windows. The best is cut back to the budget, and the rest of the work goes
to growing and cutting back the best circuit again. Work is counted, not timed, and every successor
has its own seed, so the result does not depend on the machine's speed or on the number of workers.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._fitting.attempt import Move, Task, attempts, ruined
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit
from pl_mpsprep._fitting.growth import brickwork, pairs_ahead, staircase
from pl_mpsprep._fitting.insertion import inserted
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._workers import mapped, progress

_SEED = 0
_EXACT = 1e-10  # the loss below which nothing is left to gain
_MOST_WORK, _LONG = 1.25e10, 400  # at an effort of 1; it grows with the length of a longer chain
_SYNTHESIS_WORK = 1e6  # for each CNOT of a truncation
_LEVELS = 12  # that a beam's work is spread over
_SUCCESSORS = 16  # of one level, at most; a third of them are the next beam
_LAYERS_FIRST = 4  # since a window must be wide enough before it is filled
_CUT_SHARE = 0.25  # of the work, for cutting a circuit back
_PATIENCE = 24  # successors of the best circuit that gain nothing, at an effort of 1
_SHORT = 64  # wires, up to which a staircase is likelier than brickwork to be the shallowest
_ROOTS = 0, 0.3, 0.5, 0.7, 1
LOG = LOG2 = None
_SLOW = 2.5, 0.8
_EARLY = 4
_INS = 0.2, 0.3


class Truncation(NamedTuple):
    """How to make the circuit of a compressed state; its loss, and the least that it prunes to."""

    bricks: Callable[[], Bricks]
    lower_bound: Cost


class _Family(NamedTuple):
    """A kind of layer, and the share of the work that its beam may take.

    Attributes:
        cnots: those that a staircase's bricks may have. Brickwork has no staircases.
        is_plain: whether all staircases have one root and keep their idle CNOTs. That gives the
            narrowest contraction, and a window that insertions can fill.
    """

    cnots: tuple[int, ...]
    share: float
    is_plain: bool = False


_PLAIN, _MIXED, _THIN = _Family((3,), 0.25, True), _Family((2, 3), 0.4), _Family((1,), 0.12)


class _Node(NamedTuple):
    """A circuit, with its family, its latest staircase's root and the kind of its next move."""

    fit: Fit
    family: _Family = _MIXED
    root: float = 0.5
    inserts: bool = False

    @property
    def thins(self) -> bool:
        return bool(self.family.cnots) and (self.inserts or not self.family.is_plain)


def _score(cost: Cost, budget: Budget, exponent: float) -> float:
    """Return about the log of the gates that a circuit would need for a loss of 1."""
    sought, other = budget.price(cost)
    return math.log(sought + 1) + math.log(other + 1) / 16 + exponent * math.log(cost.loss)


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
    rng: np.random.Generator
    spent: float = 0.0
    front: dict[Cost, Fit] = field(default_factory=dict)
    leader: _Node | None = None  # the circuit of least merit

    def run(self, truncation: Truncation | None) -> None:
        budget, width = self.budget, self.targets.width
        families = [_PLAIN, _MIXED, _THIN]
        if budget.minds_depth or self.targets.closes or (budget.noise and budget.noise.idle):
            is_first = width > _SHORT
            families.insert(0 if is_first else 2, _Family((), 0.6 if is_first else 0.15))
        grown = []
        for family in families:
            if self._may_win(Cost(0, 0, width / 4 if family.cnots else 0)):
                grown.append(self._grown(family))
        for node in sorted(grown, key=lambda one: budget.rank(self._pruned_bound(one.fit.cost))):
            if node.fit.loss <= budget.max_loss and node.fit.bricks.count:
                if self._may_win(self._pruned_bound(node.fit.cost)):
                    (n,) = self._try([(node, [])], max(_CUT_SHARE / 2, 0.9 - self.spent / self.total))
                    if LOG and n:
                        LOG(f"cut {n.family.cnots} {n.fit.loss:.4f}@{n.fit.cost.cnots}/{n.fit.cost.depth} [{self.spent/1e9:.1f}]\n")
                if self.spent > 0.9 * self.total:
                    break
        if truncation and self._may_win(truncation.lower_bound):
            fit = Fit(truncation.bricks(), truncation.lower_bound.loss)
            self.spent += _SYNTHESIS_WORK * fit.bricks.count
            self._try([(_Node(fit), [])], _CUT_SHARE)
        self._improve()
        if budget.seeks == "depth" and self.best in self.front:
            lean = replace(budget, objective="cnots")
            self._try([(_Node(self.front[self.best]), [])], _CUT_SHARE / 2, lean)

    def _may_win(self, lower_bound: Cost) -> bool:
        """Tell whether a circuit of at least some gates, and about some loss, may be the best."""
        budget, best = self.budget, self.best
        if not best or not budget.affords(lower_bound):
            return budget.affords(lower_bound)
        if budget.seeks == "loss":
            return max(_EXACT, lower_bound.loss / 3) < best.loss_under(budget.noise)
        return budget.price(lower_bound) < budget.price(best)

    def _grown(self, family: _Family) -> _Node:
        """Grow a beam until it meets the aim or falls behind the others. Return its best."""
        like = np.zeros(len(self.targets.chains), self.targets.dtype)
        root = 0.5 if self.budget.minds_depth or family is _THIN else 0
        beam = [_Node(Fit(Bricks.idle(self.targets.width, [], like), 50.0), family, root)]
        work, rivals, cnots = family.share * self.total, [*self.front], family.cnots
        # Until some circuit meets the aim, a beam may take twice the default's work.
        is_needed = family is not _THIN and not any(map(self.budget.allows, self.front))
        stop = self.spent + work * (2 / min(1, self.effort) if is_needed else 1)
        each, level, failures = 2e6 * self.targets.width, 0, 0
        while self.spent + each < stop and failures < 2 and not self._is_grown(beam[0].fit.cost):
            count = int(np.clip(work / _LEVELS / each, 1, _SUCCESSORS if level else 3))
            if family.is_plain and level < _LAYERS_FIRST:
                count = 1
            parents = [beam[k // 3 % len(beam)] for k in range(count)]
            may_insert, begun = bool(cnots) and (level >= _LAYERS_FIRST or failures), self.spent
            jobs = [
                self._successor(node, bool(may_insert and (node.inserts or family.is_plain and level == _LAYERS_FIRST) != (k % 3 == 2)), k % 3 == 0)
                for k, node in enumerate(parents)
            ]
            children = [self._steered(*pair) for pair in zip(parents, self._try(jobs))]
            each, level = 1.3 * (self.spent - begun) / count, level + 1
            gained = [one for one, node in zip(children, parents) if one.fit is not node.fit]
            exponent = 0.5 if may_insert else _EARLY
            beam = sorted(gained or children, key=lambda one: _score(one.fit.cost, self.budget, exponent))
            cost = beam[0].fit.cost
            is_behind = level > 1 and any(
                self.budget.price(one)[0] <= 1.25 * self.budget.price(cost)[0] and one.loss < cost.loss
                for one in rivals
            )
            failures = 0 if gained and not is_behind else failures + 1
            if LOG:
                c = beam[0].fit.cost
                LOG(f"{count}{'si'[jobs[children.index(beam[0])][0].inserts]}{beam[0].root:g}:{c.loss:.4f}@{c.cnots}/{c.depth}({(self.spent-begun)/1e9:.1f})")
        if LOG:
            LOG(f"[{self.spent/1e9:.1f}]\n")
        return beam[0]

    def _pruned_bound(self, cost: Cost) -> Cost:
        """Return what a circuit may at best be cut back to."""
        budget = self.budget
        share = 0.75 * (cost.loss / budget.max_loss) ** (1 / 3) if budget.seeks != "loss" else 0
        return Cost(cost.loss * (budget.seeks == "loss"), share * cost.cnots, share * cost.depth)

    def _is_grown(self, cost: Cost) -> bool:
        """Tell whether more gates are of no use to a growing circuit."""
        budget, best = self.budget, self.best
        if budget.noise and best and cost.loss <= budget.max_loss:
            if cost._replace(loss=0).loss_under(budget.noise) > best.loss_under(budget.noise):
                return True
        is_beaten = best and budget.seeks != "loss" and budget.price(cost)[0] > 1.3 * budget.price(best)[0]
        return bool(cost.loss < _EXACT or budget.is_outgrown_by(cost) or is_beaten)

    def _steered(self, parent: _Node, child: _Node | None) -> _Node:
        """Return a successor, or its parent if it hardly gained, with the kind of its next move."""
        if not child or child.fit.loss > 0.98 * parent.fit.loss:
            return parent._replace(inserts=not parent.inserts)
        growth = _score(child.fit.cost, self.budget, 0) - _score(parent.fit.cost, self.budget, 0)
        is_slow = math.log(parent.fit.loss / child.fit.loss) < _SLOW[child.inserts] * growth
        return child._replace(inserts=child.inserts != is_slow)

    def _insertion(self, cost: Cost) -> Move:
        budget = self.budget
        if budget.seeks == "loss":
            share = budget.max_cnots / (cost.cnots + 1) - 0.85
        else:
            share = (cost.loss / budget.max_loss) ** (1 / 2) - 0.9
        weight = 2 if budget.minds_depth else 0.1
        return partial(inserted, share=np.clip(share, *_INS), depth_weight=weight)

    def _successor(self, node: _Node, inserts: bool, keeps_root: bool) -> tuple[_Node, list[Move]]:
        """Draw a move. Staircases from one root keep the contraction narrow, and others add luck."""
        cost, rng = node.fit.cost, self.rng
        if inserts:
            return node._replace(inserts=True), [self._insertion(cost)]
        node = node._replace(inserts=False)
        if not node.family.cnots:
            is_thin = not cost.cnots or self.budget.max_depth - cost.depth == 1 or not keeps_root
            return node, [pairs_ahead if is_thin else brickwork]
        if not keeps_root and not node.family.is_plain:
            near = np.clip(0.5 + rng.integers(-1, 2) / (self.targets.width - 1), 0, 1)
            node = node._replace(root=near if self.budget.minds_depth else rng.choice(_ROOTS))
        cnots = rng.choice(node.family.cnots) if cost.cnots else max(node.family.cnots)
        return node, [partial(staircase, root=node.root, cnots=int(cnots))]

    def _improve(self) -> None:
        """Grow the best circuit, perhaps after a ruin, and cut it back, for as long as that gains."""
        failures, turn, each = 0, 0, 0.05 * self.total
        while (
            (leader := self.leader)
            and self._may_win(Cost(0, 0, 0))
            and failures < _PATIENCE * self.effort
            and (left := self.total - self.spent) > each / 2
        ):
            count, begun = int(np.clip(left / each / 6, 1, 4)), self.spent
            jobs, insertion = [], self._insertion(leader.fit.cost)
            for turn in range(turn, turn + count):
                node, layer = self._successor(leader, False, turn % 2 == 0)
                regrowth = [insertion] * 3 if leader.family.cnots else layer
                moves = ([insertion], [ruined, *regrowth], layer)[turn % 3]
                jobs.append((node, moves))
            R = self._try(jobs, min(_CUT_SHARE, left / self.total / count))
            if LOG:
                for k, n in enumerate(R):
                    LOG(n and f"{'irl'[(turn-count+1+k)%3]}{n.fit.loss:.4f}@{n.fit.cost.cnots}/{n.fit.cost.depth}")
            merits = (_merit(node.fit.cost, self.budget) for node in (leader, self.leader))
            failures = 0 if np.subtract(*merits) > 1e-3 else failures + count
            turn, each = turn + 1, (self.spent - begun) / count

    def _try(
        self,
        jobs: Sequence[tuple[_Node, Sequence[Move]]],
        share: float = 0,
        budget: Budget | None = None,
    ) -> list[_Node | None]:
        """Make successors side by side. With a share of the work, each is cut back to the budget."""
        limits = budget or self.budget, share * self.total, self.total
        tasks = [
            [Task(node.fit, moves, node.thins, *limits, self.rng.integers(1 << 32))]
            for node, moves in jobs
        ]
        results = mapped(partial(attempts, targets=self.targets), tasks, self.executor)
        for (node, _), (passed, work) in zip(jobs, results):
            self.spent += work
            for fit in passed:
                self._note(node._replace(fit=fit))
        self.show(min(1.0, self.spent / self.total))
        return [
            node._replace(fit=passed[-1]) if passed else None
            for (node, _), (passed, _) in zip(jobs, results)
        ]

    def _note(self, node: _Node) -> None:
        fit, budget = node.fit, self.budget
        if not any(_covers(other, fit.cost) for other in self.front):
            self.front = {own: one for own, one in self.front.items() if not _covers(fit.cost, own)}
            self.front[fit.cost] = fit
        if budget.allows(fit.cost):
            self.best = min(self.best or fit.cost, fit.cost, key=budget.rank)
        self.leader = min(node, self.leader or node, key=lambda one: _merit(one.fit.cost, budget))


def search(
    targets: Targets,
    budget: Budget,
    effort: float,
    executor: Executor | None,
    truncation: Truncation | None = None,
    best: Cost | None = None,
) -> list[Fit]:
    """Return the circuits found that no other beats in loss, CNOTs and depth at once.

    `best` is the best cost within the budget that is known already.
    """
    total, rng = effort * _MOST_WORK * max(1, targets.width / _LONG), np.random.default_rng(_SEED)
    with progress("Fitting", 100, "%") as shown:

        def show(share: float) -> None:
            shown.update(round(100 * share) - shown.n)

        state = _Search(targets, budget, best, effort, executor, show, total, rng)
        state.run(truncation)
    return [*state.front.values()]
