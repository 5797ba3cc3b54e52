"""A beam grows a circuit from nothing. Each level tries a few successors, and the best goes on.

A successor has one more layer, or more bricks inside its windows. The beam takes the kind of move
that gained more for its gates when it was last tried.
"""

import math
from collections.abc import Sequence

import numpy as np

from pl_mpsprep._circuit.budget import Cost
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit
from pl_mpsprep._search.attempt import Outcome, Task
from pl_mpsprep._search.families import Family, Node, insertion, layer
from pl_mpsprep._search.racer import UNTRIED, Course, Racer, Turn
from pl_mpsprep._search.refinement import Refinement

_UNFITTED = 50.0  # stands for the loss of no gates, so that any first layer gains
_FIRST_WORK = 1e6  # for each wire, of a first layer
_LAYER_WORK = 2  # the factor on a move's work from one layer to the next, as it cuts one more wire
_LEAST_GROWTH = 1e-3  # in ln(gates), that a move is taken to have cost
_RECENT = 2  # the layers that a forecast goes by, since some families alternate between two kinds


class Beam(Racer):
    """One lap of a family. A later lap starts from the last one's result and fatigue."""

    is_growing = True

    def __init__(self, course: Course, family: Family, lap: int = 0) -> None:
        tuning = course.aim.tuning
        targets = course.targets
        self.name = f"{family.name}, lap {lap}"
        self.forecast = UNTRIED
        self._bias = 0.0  # by which the last lap ended worse than its forecast
        if family.promise:
            self.forecast = course.aim.prospect(family.promise(targets, course.aim))
        self._course = course
        self._lap = lap
        self._level = 0
        self._stalls = 0
        no_gates = Bricks.idle(targets.width, [], np.zeros(len(targets.chains), targets.dtype))
        self._node = Node(Fit(no_gates, _UNFITTED), family, lap=lap)
        self._path: list[Cost] = []  # after each layer
        self._move_work = _FIRST_WORK * targets.width
        self._mending = tuning.mending_share * course.work
        self._layer_slope = math.inf
        self._insertion_slope = tuning.insertion_slope
        if course.aim.minds_depth:
            self._insertion_slope = tuning.deep_insertion_slope

    def next_turn(self) -> Turn:
        course = self._course
        tuning = course.aim.tuning
        affordable = int(tuning.level_share * course.work / self._move_work)
        count = min(max(affordable, 1), tuning.successors)
        if self._level == 0:  # one of each parity, if that is cheap
            count = 1 if self._node.family.promise else 2
        tasks = []
        nodes = []
        for place in range(count):
            seed = course.seed_for(self.name, self._level, place)
            mending = 0.0
            if self._inserts(place, count):
                job = insertion(self._node, course.aim)
            else:
                job = layer(self._node, course.aim, np.random.default_rng(seed), place)
                if self._node.layers >= self._node.family.mended_from:
                    mending = self._mending / count
            tasks.append(Task(self._node.fit, [job.move], course.aim, seed, course.work, mending))
            nodes.append(job.node)
        self.is_busy = True
        moving = _LAYER_WORK * self._move_work
        mendings = [task.mending for task in tasks if moving < task.mending]
        return Turn(tasks, nodes, count * moving + sum(mendings))

    def _inserts(self, place: int, count: int) -> bool:
        """Tell whether a successor inserts. The last of several tries the less likely kind."""
        node = self._node
        has_window = node.layers >= self._course.aim.tuning.layers_first or self._stalls > 0
        if not (node.family.has_staircases and has_window):
            return False
        is_likelier = self._insertion_slope > self._layer_slope
        if count > 1 and place == count - 1:
            return not is_likelier
        return is_likelier

    def advance(self, turn: Turn, outcomes: Sequence[Outcome]) -> list[Racer]:
        self.is_busy = False
        self._level += 1
        self._move_work = max(1.0, max(outcome.moving_work for outcome in outcomes))
        children = []
        for node, outcome in zip(turn.nodes, outcomes):
            fit = outcome.passed[-1] if outcome.passed else self._node.fit
            children.append(node._replace(fit=fit))
        self._note_mending(outcomes)
        self._note_slopes(children)
        self._go_on_from(children)
        self._update_forecast()
        if not self._is_over():
            return [self]
        refinement = self.last_chance()
        return [refinement] if refinement else []

    def _is_over(self) -> bool:
        """Tell whether the beam has grown enough, gains no more, or has no move left."""
        aim = self._course.aim
        node = self._node
        if node.layers >= node.family.most_layers and not node.family.has_staircases:
            return True
        is_stalled = self._stalls >= aim.tuning.stalls
        return is_stalled or aim.is_grown(node.family.cut_back(node.fit.cost))

    def _note_mending(self, outcomes: Sequence[Outcome]) -> None:
        """Halve the work for mending whenever it finds nothing, and restore it when it does."""
        tuning = self._course.aim.tuning
        mended = [outcome.passed for outcome in outcomes if len(outcome.passed) > 1]
        gains = [1 - passed[-1].loss / passed[0].loss for passed in mended]
        if gains and max(gains) > tuning.mended_gain:
            self._mending = tuning.mending_share * self._course.work
        elif gains:
            self._mending /= 2

    def _slope(self, child: Node) -> float:
        """Return -d ln(loss) / d ln(gates) from the beam's circuit to a successor."""
        size = self._course.aim.size
        growth = size(child.fit.cost) - size(self._node.fit.cost)
        return math.log(self._node.fit.loss / child.fit.loss) / max(growth, _LEAST_GROWTH)

    def _note_slopes(self, children: Sequence[Node]) -> None:
        """Remember what a layer and an insertion gained, to choose the next level's move by."""
        layered = [child for child in children if child.layers > self._node.layers]
        filled = [child for child in children if child.layers == self._node.layers]
        if layered:
            self._layer_slope = max(map(self._slope, layered))
        if filled:
            self._insertion_slope = max(map(self._slope, filled))

    def _go_on_from(self, children: Sequence[Node]) -> None:
        """Take the best successor, even if it gains nothing: a symmetry may need two moves."""
        aim = self._course.aim
        tuning = aim.tuning
        loss = self._node.fit.loss
        gained = [one for one in children if one.fit.loss < (1 - tuning.least_gain) * loss]
        kept = [one for one in children if one.fit.loss < (1 + tuning.least_gain) * loss]
        self._stalls = 0 if gained else self._stalls + 1
        if not kept:
            self._node = self._node._replace(layers=max(child.layers for child in children))
            return
        power = tuning.grown_loss_weight
        if self._level <= tuning.young_levels:
            power = tuning.young_loss_weight
        best = min(
            gained or kept, key=lambda one: aim.size(one.fit.cost) + power * math.log(one.fit.loss)
        )
        if best.layers > self._node.layers:
            self._path.append(best.fit.cost)
        self._node = best

    def _update_forecast(self) -> None:
        """Forecast the best merit that the circuit may have, now or after more layers."""
        aim = self._course.aim
        family = self._node.family
        if self._node.layers < family.blind_layers:
            return
        forecast = min(aim.prospect(family.cut_back(cost)) for cost in self._costs_ahead())
        if self._lap and self._level < aim.tuning.young_levels and not family.promise:
            return  # the last lap's result says more than these few levels
        self.forecast = forecast + self._bias

    def _costs_ahead(self) -> list[Cost]:
        """Return the circuit's cost, and about its cost after each layer that it may yet get."""
        aim = self._course.aim
        tuning = aim.tuning
        node = self._node
        costs = [node.fit.cost]
        if not self._path or self._inserts(0, 1):
            return costs
        recent = self._path[-1 - _RECENT :]
        pace = math.log(recent[0].loss / recent[-1].loss) / max(1, len(recent) - 1)
        is_young = self._level < tuning.young_levels and not node.family.promise
        if is_young or pace > tuning.young_pace:
            pace = tuning.young_pace
        layer_cnots = self._path[-1].cnots / len(self._path)
        for _ in range(node.layers, node.family.most_layers):
            last = costs[-1]
            if aim.is_grown(node.family.cut_back(last)):
                break
            loss = last.loss * math.exp(-pace)
            depth = last.depth + node.family.layer_depth
            costs.append(Cost(loss, last.cnots + layer_cnots, depth, last.idle))
            pace *= tuning.slowing
        return costs

    def last_chance(self) -> Racer | None:
        if self._node.fit.bricks.count == 0:
            return None
        name = f"{self.name}, refined"
        refinement = Refinement(self._course, name, self._node, self._move_work, self._next_laps)
        refinement.work = self.work
        refinement.forecast += self._bias
        return refinement

    def _next_laps(self, merit: float, cutting_work: float) -> list[Racer]:
        """Return the family's next lap, if that is worth having, once this one's merit is known."""
        course = self._course
        tuning = course.aim.tuning
        work = self.work + cutting_work
        has_had_enough = self._lap + 1 >= tuning.laps * course.effort
        if self._stalls or has_had_enough or work > tuning.lap_share * course.work:
            return []
        lap = Beam(course, self._node.family, self._lap + 1)
        lap.forecast = merit
        if self.forecast != UNTRIED:
            lap._bias = self._bias + merit - self.forecast
        lap.work = work
        lap.tiring_work = work
        return [lap]
