"""A refinement cuts a grown circuit back to the budget. Then it revises it, again and again.

A revision mends the circuit, or grows it, perhaps after a ruin. Each ends by cutting it back.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pl_mpsprep._search.attempt import Move, Outcome, Task, ruined, unchanged
from pl_mpsprep._search.families import Node, insertion, layer
from pl_mpsprep._search.racer import Course, Racer, Turn

_CUTTING_MOVES = 4  # about the work of cutting a circuit back, in that of its last move

Heirs = Callable[[float, float], list[Racer]]
"""Returns the racers that start once a circuit is cut back, from its merit and the work of that."""


class Refinement(Racer):
    """Its revisions are independent tries from one circuit, so several may be under way."""

    def __init__(
        self, course: Course, name: str, node: Node, move_work: float, heirs: Heirs | None = None
    ) -> None:
        """Take a grown circuit. `move_work` is that of its last move, to guess a turn's from."""
        self.name = name
        self.forecast = course.aim.prospect(node.family.cut_back(node.fit.cost))
        self._course = course
        self._heirs = heirs
        self._node = node
        self._turns = 0
        self._failures = 0
        self._is_cut = False
        self._merit = math.inf  # the best so far
        self._expected_gain = course.aim.tuning.first_gain
        self._move_work = move_work
        self._turn_work = _CUTTING_MOVES * move_work

    def next_turn(self) -> Turn:
        course = self._course
        tuning = course.aim.tuning
        seed = course.seed_for(self.name, self._turns)
        cutting = tuning.cutting_share * course.work
        node = self._node
        moves: Sequence[Move] = ()
        mending = 0.0
        if self._is_cut:
            node, moves, mending = self._revision(np.random.default_rng(seed))
        else:
            cutting *= 2
            self.is_busy = True
        self._turns += 1
        has_long_paths = node.family.has_staircases
        task = Task(
            node.fit, moves, course.aim, seed, course.work, mending, cutting, has_long_paths
        )
        return Turn([task], [node], min(self._turn_work, 2 * cutting))

    def _revision(self, rng: np.random.Generator) -> tuple[Node, list[Move], float]:
        """Return each kind of revision in turn: the node it leads to, its moves, its mending."""
        course = self._course
        aim = course.aim
        grown = layer(self._node, aim, rng, place=self._turns % 2)
        filled = grown if aim.minds_depth else insertion(self._node, aim)
        kinds: list[tuple[Node, list[Move], float]] = [
            (grown.node, [grown.move], 0),
            (self._node, [unchanged], max(aim.tuning.mending_share * course.work, self._move_work)),
            (filled.node, [filled.move], 0),
            (filled.node, [ruined, filled.move, filled.move, grown.move], 0),
        ]
        return kinds[self._turns % len(kinds)]

    def advance(self, turn: Turn, outcomes: Sequence[Outcome]) -> list[Racer]:
        aim = self._course.aim
        tuning = aim.tuning
        (node,) = turn.nodes
        (outcome,) = outcomes
        self.is_busy = False
        self._turn_work = outcome.work
        self._failures += 1
        if outcome.passed:
            best = min(reversed(outcome.passed), key=lambda fit: aim.merit(fit.cost))
            self._weigh(node._replace(fit=best))
        elif not self._is_cut:
            return []  # it is too wide to contract
        racers: list[Racer] = []
        if self._heirs and not self._is_cut:
            racers += self._heirs(self._merit, outcome.work)
        self._is_cut = True
        if self._failures <= tuning.patience * self._course.effort:
            racers.append(self)
        return racers

    def _weigh(self, node: Node) -> None:
        """Go on from a revised circuit unless it is much worse, and note a gain."""
        aim = self._course.aim
        tuning = aim.tuning
        cost = node.fit.cost
        merit = aim.merit(cost)
        if not aim.budget.allows(cost):  # revisions are a slow way to make up for a wide miss
            merit = aim.prospect(cost) + min(aim.miss(cost), tuning.horizon)
        if self._is_cut:
            # The step into the budget is a huge gain, which will not come again.
            gain = float(np.clip(self._merit - merit, 0, tuning.horizon))
            self._expected_gain = (self._expected_gain + gain) / 2
        if merit < self._merit - tuning.real_gain:
            self._merit = merit
            self.tiring_work = 0.0
            self._failures = 0
        was_allowed = self._is_cut and aim.budget.allows(self._node.fit.cost)
        if merit < self._merit + tuning.drift and (aim.budget.allows(cost) or not was_allowed):
            self._node = node
        self.forecast = self._merit - self._expected_gain

    def last_chance(self) -> Racer | None:
        return None if self._is_cut else self
