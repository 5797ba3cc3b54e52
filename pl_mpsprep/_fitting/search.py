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
_MOST_WORK, _LONG = 1e10, 400  # at an effort of 1; it grows with the length of a longer chain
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
_INSERTED = 0.2, 0.3
_LATE = 0.5
_STALLS = 3
_PLAIN_RUNS = 9
_TRIES, _POOL = 8, 4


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
    return math.log(budget.price(cost)[0] + 1) + math.log((2 * cost.loss / budget.max_loss + 1) / 3) / 8


def _forecast(cost: Cost, budget: Budget) -> float:
    """Return about the best merit to which a grown circuit may be cut back."""
    if budget.seeks == "loss":
        excess = max(1, cost.cnots / (budget.max_cnots + 1), cost.depth / (budget.max_depth + 1))
        return math.log(cost.loss_under(budget.noise) * excess) / 3
    return math.log(0.75 * budget.price(cost)[0] + 1) + math.log(cost.loss / budget.max_loss) / 3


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

    def run(self, truncation: Truncation | None) -> None:
        budget, width = self.budget, self.targets.width
        families = [_PLAIN, _Family((2,), 0.4) if budget.minds_depth else _MIXED, _THIN]
        if budget.minds_depth or self.targets.closes or (budget.noise and budget.noise.idle):
            is_first = width > _SHORT
            families.insert(0 if is_first else 2, _Family((), 0.6 if is_first else 0.15))
        grown = []
        for family in families:
            if self._may_win(Cost(0, 0, width / 4 if family.cnots else 0)):
                grown += self._grown(family)
        pool = self._cut_back(grown)
        if truncation and self._may_win(truncation.lower_bound):
            fit = Fit(truncation.bricks(), truncation.lower_bound.loss)
            self.spent += _SYNTHESIS_WORK * fit.bricks.count
            pool += filter(None, self._try([(_Node(fit), [])], _CUT_SHARE))
        self._improve(pool)
        if budget.seeks == "depth" and self.best in self.front:
            lean = replace(budget, objective="cnots")
            self._try([(_Node(self.front[self.best]), [])], _CUT_SHARE, lean)

    def _may_win(self, lower_bound: Cost) -> bool:
        """Tell whether a circuit of at least some gates, and about some loss, may be the best."""
        budget, best = self.budget, self.best
        if not best or not budget.affords(lower_bound):
            return budget.affords(lower_bound)
        if budget.seeks == "loss":
            return max(_EXACT, lower_bound.loss / 3) < best.loss_under(budget.noise)
        return budget.price(lower_bound) < budget.price(best)

    def _grown(self, family: _Family) -> list[_Node]:
        """Grow a beam until it meets the aim or falls behind the others. Return its best two."""
        budget, like = self.budget, np.zeros(len(self.targets.chains), self.targets.dtype)
        empty = Fit(Bricks.idle(self.targets.width, [], like), 50.0)
        beam = [_Node(empty, family, 0.5 if budget.minds_depth or family is _THIN else 0)]
        work, rivals, start = family.share * self.total, [*self.front], self.spent
        # Until some circuit meets the aim, a beam may take twice the default's work.
        is_needed = family is not _THIN and not any(map(budget.allows, rivals))
        stop = start + work * (2 / min(1, self.effort) if is_needed else 1)
        each, level, failures = 2e6 * self.targets.width, 0, 0
        while self.spent + each < stop and failures < _STALLS and not self._is_grown(beam[0].fit.cost):
            most = _SUCCESSORS if level > 1 else 3 + 3 * level
            count = int(np.clip(work / _LEVELS / each, 1, 1 if family.is_plain else most))
            parents, begun = [beam[k // 3 % len(beam)] for k in range(count)], self.spent
            may_insert = bool(family.cnots) and (level >= _LAYERS_FIRST or failures > 0)
            is_due = family.is_plain and level == _LAYERS_FIRST
            if budget.minds_depth:
                # Bricks in a window follow one another, so they are the last resort for depth.
                may_insert &= is_due or beam[0].inserts or failures > 0
                is_due = is_due and each > work / 8
            jobs = [
                self._successor(node, may_insert and (node.inserts or is_due) != (k % 3 == 2), k % 3 == 0)
                for k, node in enumerate(parents)
            ]
            pairs = [*zip(parents, self._try(jobs))]
            each, level = max(each, 1.3 * (self.spent - begun) / count), level + 1
            # On a symmetric state one move may gain nothing where two do.
            gained = [(node, one) for node, one in pairs if one and one.fit.loss < 0.98 * node.fit.loss]
            exponent = _LATE if may_insert else _EARLY
            beam = sorted(
                (self._steered(*pair) for pair in gained or pairs),
                key=lambda one: _score(one.fit.cost, budget, exponent),
            )
            is_behind = level > 2 and any(self._outruns(one, beam[0].fit.cost) for one in rivals)
            failures = failures + 1 + is_behind if is_behind or not gained else 0
            if LOG:
                c = beam[0].fit.cost
                LOG(f"{count}{'si'[jobs[0][0].inserts]}{beam[0].root:.1g}:{c.loss:.4f}@{c.cnots}/{c.depth}({(self.spent-begun)/1e9:.1f})")
        if family.is_plain:
            self.total = float(np.clip(_PLAIN_RUNS * (self.spent - start), self.total, 2 * self.total))
        if LOG:
            LOG(f"[{self.spent/1e9:.1f}/{self.total/1e9:.1f}]\n")
        return [node for node in beam[:2] if node.fit.bricks.count]

    def _outruns(self, rival: Cost, cost: Cost) -> bool:
        """Tell whether a circuit of about as many gates, or fewer, has a lower loss."""
        prices = (np.array([one.cnots, self.budget.price(one)[0]]) for one in (rival, cost))
        return rival.loss < cost.loss and all(next(prices) <= 1.25 * next(prices))

    def _is_grown(self, cost: Cost) -> bool:
        """Tell whether more gates are of no use to a growing circuit."""
        budget, best = self.budget, self.best
        if budget.noise and best and cost.loss <= budget.max_loss:
            if cost._replace(loss=0).loss_under(budget.noise) > best.loss_under(budget.noise):
                return True
        is_beaten = best and budget.seeks != "loss" and budget.price(cost)[0] > 1.3 * budget.price(best)[0]
        return bool(cost.loss < _EXACT or budget.is_outgrown_by(cost) or is_beaten)

    def _steered(self, parent: _Node, child: _Node | None) -> _Node:
        """Return a successor, or the parent of a failed one, with the kind of its next move."""
        if not child or child.fit.loss > 1.02 * parent.fit.loss:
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
        return partial(inserted, share=np.clip(share, *_INSERTED), depth_weight=weight)

    def _successor(self, node: _Node, inserts: bool, keeps_root: bool) -> tuple[_Node, list[Move]]:
        """Draw a move. Staircases from one root keep the contraction narrow, and others add luck."""
        cost, rng, node = node.fit.cost, self.rng, node._replace(inserts=inserts)
        if inserts:
            return node, [self._insertion(cost)]
        if not node.family.cnots:
            is_thin = not cost.cnots or self.budget.max_depth - cost.depth == 1 or not keeps_root
            return node, [pairs_ahead if is_thin else brickwork]
        if not keeps_root and not node.family.is_plain:
            near = np.clip(0.5 + rng.integers(-1, 2) / (self.targets.width - 1), 0, 1)
            node = node._replace(root=near if self.budget.minds_depth else rng.choice(_ROOTS))
        cnots = rng.choice(node.family.cnots) if cost.cnots else max(node.family.cnots)
        return node, [partial(staircase, root=node.root, cnots=int(cnots))]

    def _cut_back(self, grown: list[_Node]) -> list[_Node]:
        """Cut back the likeliest circuits, and all of them if that is cheap. Return the pool."""
        budget, pool, cheap = self.budget, [], self.spent + _CUT_SHARE / 2 * self.total
        for node in sorted(grown, key=lambda one: _forecast(one.fit.cost, budget)):
            left, forecast = 0.9 - self.spent / self.total, _forecast(node.fit.cost, budget)
            merits = [_merit(one.fit.cost, budget) for one in pool]
            is_likely = not pool or min(merits) > 100 or (left > _CUT_SHARE and forecast < min(merits))
            if node.fit.loss > budget.max_loss:
                pool.append(node)
            elif is_likely or self.spent < cheap:
                pool += filter(None, self._try([(node, [])], max(_CUT_SHARE, left)))
                if LOG:
                    n=pool[-1];LOG(f"cut {n.family.cnots} {n.fit.loss:.4f}@{n.fit.cost.cnots}/{n.fit.cost.depth} [{self.spent/1e9:.1f}]\n")
        return pool

    def _improve(self, pool: list[_Node]) -> None:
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
            pool, begun, jobs = pool[: int(np.clip(left / each / _TRIES, 1, _POOL))], self.spent, []
            for node in pool:
                growth = self._successor(node, False, turn % 2 == 0)
                regrowth = growth if budget.minds_depth else self._successor(node, True, True)
                ruin = regrowth[0], [ruined, *regrowth[1] * 2, *growth[1]]
                jobs.append((regrowth, ruin, growth)[turn % 3])
            failures += len(pool)
            for k, child in enumerate(self._try(jobs, min(_CUT_SHARE, left / self.total / len(pool)))):
                if LOG and child:
                    LOG(f"{'irl'[turn%3]}{k}:{child.fit.loss:.4f}@{child.fit.cost.cnots}/{child.fit.cost.depth}")
                if child:
                    gain = _merit(pool[k].fit.cost, budget) - _merit(child.fit.cost, budget)
                    pool[k], failures = child if gain > 0 else pool[k], failures * (gain < 1e-3)
            turn, each = turn + 1, (self.spent - begun) / len(pool)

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
        for passed, work in results:
            self.spent += work
            for fit in passed:
                self._note(fit)
        merit = lambda fit: _merit(fit.cost, self.budget)
        chosen = lambda fits: min(fits, key=merit) if share else fits[-1]
        self.show(min(1.0, self.spent / self.total))
        return [
            node._replace(fit=chosen(passed)) if passed else None
            for (node, _), (passed, _) in zip(jobs, results)
        ]

    def _note(self, fit: Fit) -> None:
        budget = self.budget
        if not any(_covers(other, fit.cost) for other in self.front):
            self.front = {own: one for own, one in self.front.items() if not _covers(fit.cost, own)}
            self.front[fit.cost] = fit
        if budget.allows(fit.cost):
            self.best = min(self.best or fit.cost, fit.cost, key=budget.rank)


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
