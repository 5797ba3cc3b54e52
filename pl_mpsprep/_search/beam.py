"""A beam grows a circuit from nothing or from a guess, by one move at each level.

A move adds a layer, or more bricks inside the circuit's windows. The beam takes the kind of move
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

_UNFITTED = 50.0  # stands for the loss of no gates, which is never measured
_FIRST_WORK = 1e6  # for each wire, of a first layer
_FIRST_TRIES = 2  # of a first layer: one of each parity
_LAYER_WORK = 2  # the factor on a move's work from one layer to the next, as it cuts one more wire
_LEAST_GROWTH = 1e-3  # in ln(gates), that a move is taken to have cost
_RECENT = 2  # the layers that a forecast goes by, since some families alternate between two kinds


def _layers_in(node: Node) -> int:
    """Return about how many of its family's layers would take as many CNOTs as a circuit has."""
    bricks = node.fit.bricks
    layer_cnots = bricks.width * node.family.layer_depth / 2
    return min(round(bricks.count / layer_cnots), node.family.most_layers - 1)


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
        self._has_laps = True
        self._given_cnots = 0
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

    @classmethod
    def continuing(cls, course: Course, name: str, node: Node, move_work: float) -> "Beam":
        """Return a beam that grows a given circuit, and has no further laps."""
        beam = cls(course, node.family)
        beam.name = name
        beam._has_laps = False
        beam._node = node._replace(layers=_layers_in(node))
        beam._given_cnots = node.fit.bricks.count
        beam._move_work = move_work
        return beam

    def next_turn(self) -> Turn:
        course = self._course
        node = self._node
        is_cheap_start = self._level == 0 and not node.family.promise
        count = _FIRST_TRIES if is_cheap_start else 1
        inserts = self._inserts()
        is_mended = not inserts and node.layers >= node.family.mended_from
        mending = self._mending if is_mended else 0.0
        tasks = []
        nodes = []
        for place in range(count):
            seed = course.seed_for(self.name, self._level, place)
            if inserts:
                job = insertion(node, course.aim)
            else:
                job = layer(node, course.aim, np.random.default_rng(seed), place)
            tasks.append(Task(node.fit, [job.move], course.aim, seed, course.work, mending))
            nodes.append(job.node)
        self.is_busy = True
        work = _LAYER_WORK * self._move_work
        if work < mending:  # or else the attempt skips it
            work += mending
        return Turn(tasks, nodes, count * work)

    def _inserts(self) -> bool:
        """Tell whether the next move is an insertion, and not a layer."""
        node = self._node
        has_window = node.layers >= self._course.aim.tuning.layers_first or self._stalls > 0
        is_likelier = self._insertion_slope > self._layer_slope
        return node.family.has_staircases and has_window and is_likelier

    def advance(self, turn: Turn, outcomes: Sequence[Outcome]) -> list[Racer]:
        course = self._course
        self.is_busy = False
        self._level += 1
        self._move_work = max(1.0, max(outcome.moving_work for outcome in outcomes))
        tried = []
        for node, outcome in zip(turn.nodes, outcomes):
            fit = outcome.passed[-1] if outcome.passed else self._node.fit
            tried.append(node._replace(fit=fit))
            self._note_mending(outcome.passed)
        successor = min(tried, key=lambda node: node.fit.loss)
        self._note_slope(successor)
        depth_before = self._node.fit.cost.depth
        self._go_on_to(successor)
        self._update_forecast()
        if self._is_over():
            refinement = self._refinement()
            return [refinement] if refinement else []
        if 0 < depth_before <= course.aim.budget.max_depth < self._node.fit.cost.depth:
            # The beam grows on, but its circuit may then have too many layers to lose.
            name = f"{self.name}, refined early"
            return [self, Refinement(course, name, self._node, self._move_work)]
        return [self]

    def _is_over(self) -> bool:
        """Tell whether the beam has grown enough, gains no more, or has no move left."""
        aim = self._course.aim
        node = self._node
        if node.layers >= node.family.most_layers and not node.family.has_staircases:
            return True
        is_stalled = self._stalls >= aim.tuning.stalls
        return is_stalled or aim.is_grown(node.family.cut_back(node.fit.cost))

    def _note_mending(self, passed: Sequence[Fit]) -> None:
        """Halve the work for mending whenever it finds nothing, and restore it when it does.

        `passed` has the circuit after a move, and then after each sweep of mending.
        """
        tuning = self._course.aim.tuning
        if len(passed) < 2:
            return
        gain = 1 - passed[-1].loss / passed[0].loss
        if gain > tuning.mended_gain:
            self._mending = tuning.mending_share * self._course.work
        else:
            self._mending /= 2

    def _note_slope(self, successor: Node) -> None:
        """Remember a move's -d ln(loss) / d ln(gates), to choose the next level's move by."""
        size = self._course.aim.size
        before = self._node.fit
        growth = size(successor.fit.cost) - size(before.cost)
        slope = math.log(before.loss / successor.fit.loss) / max(growth, _LEAST_GROWTH)
        if successor.layers > self._node.layers:
            self._layer_slope = slope
        else:
            self._insertion_slope = slope

    def _go_on_to(self, successor: Node) -> None:
        """Take a successor unless it is worse. A symmetry may need two moves for any gain."""
        least_gain = self._course.aim.tuning.least_gain
        ratio = successor.fit.loss / self._node.fit.loss
        if successor.fit.bricks.count and not self._node.fit.bricks.count:
            ratio = 0.0  # a first layer always gains, however long the chain
        has_gained = ratio < 1 - least_gain
        self._stalls = 0 if has_gained else self._stalls + 1
        if ratio >= 1 + least_gain:
            self._node = self._node._replace(layers=successor.layers)
            return
        if successor.layers > self._node.layers:
            self._path.append(successor.fit.cost)
        self._node = successor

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
        if not self._path or self._inserts():
            return costs
        recent = self._path[-1 - _RECENT :]
        pace = math.log(recent[0].loss / recent[-1].loss) / max(1, len(recent) - 1)
        is_young = self._level < tuning.young_levels and not node.family.promise
        if is_young or pace > tuning.young_pace:
            pace = tuning.young_pace
        layer_cnots = (self._path[-1].cnots - self._given_cnots) / len(self._path)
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
        return self._refinement()

    def _refinement(self) -> Refinement | None:
        """Return the racer that takes the circuit over, if there is a circuit yet."""
        if self._node.fit.bricks.count == 0:
            return None
        name = f"{self.name}, refined"
        heirs = self._next_laps if self._has_laps else None
        refinement = Refinement(self._course, name, self._node, self._move_work, heirs)
        refinement.work = self.work
        refinement.forecast += self._bias
        return refinement

    def _next_laps(self, merit: float, cutting_work: float) -> list[Racer]:
        """Return the family's next lap, if that is worth having, once this one's merit is known.

        The new lap's forecasts are corrected by as much as this one's turned out to be wrong.
        """
        course = self._course
        tuning = course.aim.tuning
        work = self.work + cutting_work
        has_had_enough = self._lap + 1 >= tuning.laps * course.effort
        if self._stalls or has_had_enough or work > tuning.lap_share * course.work:
            return []
        lap = Beam(course, self._node.family, self._lap + 1)
        lap.forecast = merit
        if self.forecast != UNTRIED:
            # An error across the budget's border is huge, and says nothing of the next lap.
            error = np.clip(merit - self.forecast, -tuning.horizon, tuning.horizon)
            lap._bias = self._bias + float(error)
        lap.work = work
        lap.tiring_work = work
        return [lap]
