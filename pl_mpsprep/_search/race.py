"""The search for a budget is a race between its starts.

Each family of circuits starts a beam, and each given circuit a refinement. A racer's *standing* is
the merit that it forecasts, plus a fatigue for the work that it has had. Whenever a lane is free,
the racer that stands best takes a turn. So most work goes to those ahead, and a little to all.
A user's guesses run a race of their own.

Work is counted, not timed. The lanes run on a clock of that work, and each task has its own seed.
So the result depends neither on the machine's speed nor on the number of workers.
"""

import logging
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._crew import Crew
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._fitting.tuning import DEFAULT, Tuning
from pl_mpsprep._search.aims import Aim
from pl_mpsprep._search.attempt import Outcome, Task, attempted
from pl_mpsprep._search.beam import Beam
from pl_mpsprep._search.families import FAMILIES, STAIRCASES, Node
from pl_mpsprep._search.guessed import Guessed
from pl_mpsprep._search.options import SearchOptions
from pl_mpsprep._search.racer import UNTRIED, Course, Racer, Turn
from pl_mpsprep._search.refinement import Refinement
from pl_mpsprep._workers import progress

_SYNTHESIS_WORK = 1e6  # for each CNOT of a start that is made on demand


class Start(NamedTuple):
    """A circuit that the search did not grow, which is made only if it gets a turn.

    Attributes:
        bricks: makes it.
        promise: about its loss, and the least gates that it may be cut back to.
    """

    name: str
    bricks: Callable[[], Bricks]
    promise: Cost


class _Waiting(Racer):
    """A start, until its first turn."""

    def __init__(self, course: Course, start: Start) -> None:
        self.name = start.name
        self.forecast = course.aim.prospect(start.promise)
        self._course = course
        self._start = start

    def next_turn(self) -> Turn:
        self.is_busy = True
        fit = Fit(self._start.bricks(), self._start.promise.loss)
        work = _SYNTHESIS_WORK * fit.bricks.count
        self._refinement = Refinement(self._course, self.name, Node(fit, STAIRCASES), work)
        return self._refinement.next_turn()

    def advance(self, turn: Turn, outcomes: Sequence[Outcome]) -> list[Racer]:
        self._refinement.work = self.work
        racers = self._refinement.advance(turn, outcomes)
        self.forecast = self._refinement.forecast
        return racers

    def last_chance(self) -> Racer:
        return self  # its first turn cuts the circuit back


class _Lane(NamedTuple):
    """A turn under way, and the time on the clock of work at which it began."""

    racer: Racer
    turn: Turn
    jobs: list[Future[Outcome]]
    begun: float


def _covers(first: Cost, second: Cost) -> bool:
    """Tell whether one circuit is as good as another in its loss and in every count."""
    return all(own <= other for own, other in zip(first, second))


class _Race:
    """The racers, the work that they have had, and the circuits that no other covers.

    There are two counts of work. `_spent` adds up that of all lanes. `_clock` is that of the lanes
    side by side, and stands for the elapsed time.
    """

    def __init__(
        self, course: Course, crew: Crew, best: Cost | None, show: Callable[[float], object]
    ) -> None:
        self.front: dict[Cost, Fit] = {}
        self._course = course
        self._aim = course.aim
        self._tuning = course.aim.tuning
        self._crew = crew
        self._best = best
        self._show = show
        self._racers: list[Racer] = []
        self._lanes: list[_Lane] = []
        self._clock = 0.0
        self._spent = 0.0
        self._is_faithful_enough = False  # whether a beam has reached the aim's loss

    def run(self, racers: Sequence[Racer]) -> None:
        """Race until the work is spent. Then let the likeliest grown circuits be cut back."""
        self._racers = list(racers)
        self._fill_the_lanes()
        while self._lanes:
            self._finish_a_turn()
            self._fill_the_lanes()
        chances = filter(None, (racer.last_chance() for racer in self._racers))
        self._racers = sorted(filter(self._promises, chances), key=self._standing)
        for racer in self._racers[: self._tuning.lanes]:
            self._begin_a_turn(racer)
        while self._lanes:
            self._finish_a_turn()

    def cut_back_the_best(self, budgets: Sequence[Budget], share: float) -> None:
        """Cut back to each of some other budgets the best circuit found that it allows."""
        course = self._course
        tasks = []
        for number, budget in enumerate(budgets):
            best = min(filter(budget.allows, self.front), key=self._aim.budget.rank, default=None)
            if best:
                aim = Aim.of(budget, self._tuning)
                seed = course.seed_for("the best", number)
                cutting = share * course.work
                tasks.append(Task(self.front[best], (), aim, seed, course.work, cutting=cutting))
        self._run_side_by_side(tasks)

    def flatten_the_best(self) -> None:
        """Take more layers from the best circuit, in every lane, if its loss has room for one."""
        course = self._course
        best = self._best
        if best is None or best not in self.front:
            return
        spare_layers = (1 - self._aim.scale(best)) * best.depth
        if spare_layers < 1:
            return
        cutting = self._tuning.cutting_share * course.work
        seeds = [course.seed_for("flattening", lane) for lane in range(self._tuning.lanes)]
        # Its long paths were shortened when it was first cut back.
        task = partial(Task, self.front[best], (), self._aim, cutting=cutting, has_long_paths=False)
        self._run_side_by_side([task(seed, course.work) for seed in seeds])

    def _run_side_by_side(self, tasks: Sequence[Task]) -> None:
        for job in [*map(self._submitted, tasks)]:
            self._note(self._crew.awaited(job))

    def _standing(self, racer: Racer) -> float:
        """Return a racer's hope plus its fatigue. The lowest gets the next free lane."""
        tuning = self._tuning
        share = racer.tiring_work / self._course.work
        return self._hope(racer) + tuning.fatigue * share

    def _hope(self, racer: Racer) -> float:
        """Return a racer's forecast, with the benefit of the doubt while it has had little work."""
        share = racer.work / self._course.work
        return racer.forecast - self._tuning.doubt / (1 + share / self._tuning.trial_share)

    def _promises(self, racer: Racer) -> bool:
        """Tell whether a racer forecasts a circuit that is clearly better than the best."""
        if self._best is None:
            return True
        return racer.forecast < self._aim.merit(self._best) - self._tuning.least_promise

    def _may_run(self, racer: Racer) -> bool:
        """Tell whether a racer may take a free lane."""
        if racer.is_busy or self._is_won():
            return False
        if racer.forecast == UNTRIED:
            return True
        if self._spent < self._course.work:
            return self._hope(racer) < self._leading_forecast() + self._tuning.horizon
        return self._promises(racer) and self._has_overtime(racer)

    def _is_won(self) -> bool:
        """Tell whether the best circuit is so good that one without gates would not beat it."""
        return self._best is not None and not self._aim.may_win(Cost(0, 0, 0), self._best)

    def _leading_forecast(self) -> float:
        return min(racer.forecast for racer in self._racers if racer.forecast != UNTRIED)

    def _has_overtime(self, racer: Racer) -> bool:
        """Tell whether a racer leads, and so may go on for a while after the work is spent."""
        course = self._course
        tuning = self._tuning
        if self._is_faithful_enough:
            is_near = racer.forecast < self._leading_forecast() + tuning.least_promise
            return is_near and self._clock < tuning.overtime * course.work
        # To stop short of the fidelity would waste all the work, at a low effort too.
        beams = [other for other in self._racers if other.is_growing]
        is_first = racer is min(beams, key=lambda beam: beam.forecast, default=None)
        usual_work = course.work / min(1, course.effort)
        return is_first and self._clock < tuning.longest_overtime * usual_work

    def _fill_the_lanes(self) -> None:
        """Begin a turn in each free lane, for as long as some racer may run."""
        while len(self._lanes) < self._tuning.lanes:
            leader = min(filter(self._may_run, self._racers), key=self._standing, default=None)
            if leader is None:
                return
            self._begin_a_turn(leader)

    def _submitted(self, task: Task) -> Future[Outcome]:
        return self._crew.submit(attempted, task, self._course.targets, self._crew.stop)

    def _begin_a_turn(self, racer: Racer) -> None:
        """Hand a racer's tasks to the crew, and for now charge it their expected work."""
        turn = racer.next_turn()
        self._lanes.append(_Lane(racer, turn, [*map(self._submitted, turn.tasks)], self._clock))
        self._charge(racer, turn.work)

    def _finish_a_turn(self) -> None:
        """Wait for the turn that is expected to end first, whichever really does."""
        lane = min(self._lanes, key=lambda lane: lane.begun + lane.turn.work)
        self._lanes = [other for other in self._lanes if other is not lane]
        outcomes = [self._crew.awaited(job) for job in lane.jobs]
        for outcome in outcomes:
            self._note(outcome)
        work = sum(outcome.work for outcome in outcomes)
        self._charge(lane.racer, work - lane.turn.work)
        self._clock = max(self._clock, lane.begun + work)
        passed = [fit for outcome in outcomes for fit in outcome.passed]
        if lane.racer.is_growing and any(fit.loss <= self._aim.budget.max_loss for fit in passed):
            self._is_faithful_enough = True
        if lane.racer in self._racers:
            self._racers.remove(lane.racer)
            self._racers += lane.racer.advance(lane.turn, outcomes)
        self._report(lane.racer, passed, work)

    def _report(self, racer: Racer, passed: Sequence[Fit], work: float) -> None:
        """Move the progress bar, and log a turn for the scoreboard's `--trace`."""
        self._show(min(1.0, self._spent / self._course.work))
        if passed:
            cost = min((fit.cost for fit in reversed(passed)), key=self._aim.prospect)
            logging.getLogger(__name__).debug(
                "%s: %d CNOTs, depth %d, loss %.2g, for %.0f%% of the work, forecast %.2f",
                racer.name,
                cost.cnots,
                cost.depth,
                cost.loss,
                100 * work / self._course.work,
                racer.forecast,
            )

    def _charge(self, racer: Racer, work: float) -> None:
        racer.tiring_work = max(0.0, racer.tiring_work + work)
        racer.work += work
        self._spent += work

    def _note(self, outcome: Outcome) -> None:
        """Update the front and the best cost by every circuit that an attempt passed through."""
        budget = self._aim.budget
        for fit in outcome.passed:
            cost = fit.cost
            if not any(_covers(other, cost) for other in self.front):
                self.front = {own: one for own, one in self.front.items() if not _covers(cost, own)}
                self.front[cost] = fit
            if budget.allows(cost):
                self._best = min(self._best or cost, cost, key=budget.rank)


def _racers(course: Course, starts: Sequence[Start], best: Cost | None) -> list[Racer]:
    """Return a beam of each family that suits, and a racer for each start that may win."""
    aim = course.aim
    racers: list[Racer] = []
    for family in FAMILIES:
        if family.name not in aim.tuning.left_out and family.suits(course.targets, aim):
            racers.append(Beam(course, family))
    for start in starts:
        may_win = best is None or aim.may_win(start.promise, best)
        if start.name not in aim.tuning.left_out and aim.budget.affords(start.promise) and may_win:
            racers.append(_Waiting(course, start))
    return racers


def _usual_work(width: int, tuning: Tuning) -> float:
    """Return the work of a search at an effort of 1: more for a long chain, less for few wires."""
    if width > tuning.long_chain:
        return tuning.work * width / tuning.long_chain
    return min(tuning.work, tuning.amplitude_work * 2**width)


def search(
    targets: Targets,
    budget: Budget,
    options: SearchOptions,
    executor: Executor | None,
    starts: Sequence[Start] = (),
    best: Cost | None = None,
    *,
    whole: bool = False,
) -> list[Fit]:
    """Return the circuits found that no other beats in loss, CNOTs and depth at once.

    Args:
        starts: circuits that race beside those of the families.
        best: the best cost within the budget that is known already.
        whole: whether to cut circuits back to looser aims too, for a whole range of costs.
    """
    course = _course(targets, budget, options)
    return _raced(course, _racers(course, starts, best), executor, best, whole=whole)


def search_from(
    guesses: Sequence[Fit],
    targets: Targets,
    budget: Budget,
    options: SearchOptions,
    executor: Executor | None,
    *,
    whole: bool = False,
) -> list[Fit]:
    """Return what `search` does, of a race between some guesses alone.

    They have a search's work to themselves, so that they take none from the families.
    """
    course = _course(targets, budget, options)
    racers = [Guessed(course, f"guess {number}", fit) for number, fit in enumerate(guesses)]
    return _raced(course, racers, executor, None, whole=whole)


def _course(targets: Targets, budget: Budget, options: SearchOptions) -> Course:
    tuning = options.tuning or DEFAULT
    work = options.effort * _usual_work(targets.width, tuning)
    return Course(targets, Aim.of(budget, tuning), work, options.effort, options.seed)


def _raced(
    course: Course,
    racers: Sequence[Racer],
    executor: Executor | None,
    best: Cost | None,
    *,
    whole: bool,
) -> list[Fit]:
    """Run a race, and then cut its best circuit back. Return its front."""
    aim = course.aim
    budget = aim.budget
    tuning = aim.tuning
    with progress("Fitting", 100, "%") as bar, Crew(executor) as crew:
        race = _Race(course, crew, best, lambda share: bar.update(round(100 * share) - bar.n))
        race.run(racers)
        if aim.seeks_depth:
            race.flatten_the_best()
        if not budget.seeks_loss:  # the best circuit may have loss to spare
            share = tuning.last_share if aim.seeks_depth else tuning.cutting_share
            race.cut_back_the_best([replace(budget, objective="cnots")], share)
        if whole and budget.max_loss < math.inf:
            looser = [replace(budget, max_loss=k * budget.max_loss) for k in tuning.looser_aims]
            race.cut_back_the_best(looser, tuning.cutting_share)
    return list(race.front.values())
