"""The racer of a user's guess. It refits the circuit, and hands it to a beam or a refinement."""

import math
from collections.abc import Sequence

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._search.attempt import Outcome, Task
from pl_mpsprep._search.beam import Beam
from pl_mpsprep._search.families import BRICKWORK, STAIRCASES, Family, Node
from pl_mpsprep._search.racer import UNTRIED, Course, Racer, Turn
from pl_mpsprep._search.refinement import Refinement

_DENSE = 0.55  # the share of its wires' layers with a CNOT, above which a circuit is brickwork
_KICKED_LOSS = 0.01  # about the most that the first kick adds to the loss, as a share of it


def _nudged(fitter: Fitter, fit: Fit) -> Bricks:
    """Kick a circuit off the saddle that a symmetry makes of it, as of Trotter steps."""
    harmless = math.sqrt(_KICKED_LOSS * fit.mean_loss)
    return fit.bricks.kicked(fitter.rng, min(fitter.tuning.kick, harmless))


def _family_of(bricks: Bricks, course: Course) -> Family:
    """Return the family whose layers a circuit is to grow by."""
    is_dense = 2 * bricks.count > _DENSE * bricks.depth * bricks.width
    grows_densely = is_dense and course.aim.gains_by_shallowness
    family = STAIRCASES
    if grows_densely or not STAIRCASES.suits(course.targets, course.aim):
        family = BRICKWORK
    # Nothing says that a guess has gates to spare.
    return family._replace(kept_cnots=1, kept_depth=1)


class _GuessRefinement(Refinement):
    """A refinement whose first turn is sure to bring its circuit down to the budget's depth."""

    def next_turn(self) -> Turn:
        turn = super().next_turn()
        if self._is_cut:
            return turn
        return turn._replace(tasks=[task._replace(is_guess=True) for task in turn.tasks])


class Guessed(Racer):
    """A guess, until it has been refitted."""

    def __init__(self, course: Course, name: str, fit: Fit) -> None:
        self.name = name
        self.forecast = UNTRIED
        self._course = course
        self._node = Node(fit, _family_of(fit.bricks, course))

    def next_turn(self) -> Turn:
        course = self._course
        self.is_busy = True
        seed = course.seed_for(self.name)
        task = Task(self._node.fit, [_nudged], course.aim, seed, course.work, is_guess=True)
        return Turn([task], [self._node], course.aim.tuning.descent_share * course.work)

    def advance(self, turn: Turn, outcomes: Sequence[Outcome]) -> list[Racer]:
        (outcome,) = outcomes
        course = self._course
        fit = min([self._node.fit, *outcome.passed], key=lambda fit: fit.loss)
        node = self._node._replace(fit=fit)
        successor: Racer
        if course.aim.is_grown(fit.cost):
            successor = _GuessRefinement(course, f"{self.name}, refined", node, outcome.work)
        else:
            successor = Beam.continuing(course, f"{self.name}, grown", node, outcome.work)
        successor.forecast = UNTRIED  # so that every guess is cut back, or grown, at least once
        successor.work = self.work
        return [successor]

    def last_chance(self) -> None:
        return None
