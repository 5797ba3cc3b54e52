"""Which layouts to ask the planner for, and which of them is the best.

A search soon settles on a layout that no small change improves, and its seed decides which. So
the work goes to several searches, and the energy picks the one to go on from.

Under a limit on gates, the layouts of the lowest energy are refitted, and the best is revised.
Under an aim for the energy, each search is steered by earlier results, since the error goes about
as the loss, and as a power of the gates:

    1. the best product state, and a few short searches, find the loss that the aim allows;
    2. a longer search finds a cheap circuit of that loss, and others try to do with fewer gates;
    3. revisions grow or prune the most promising to the gates that the aim seems to need, and
       halve any wide gap that is left between a miss and the best;
    4. if none meets the aim, tighter searches follow, and last the exact circuit.

A user's guesses are tried as they are, and have one search of their own.
"""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.budget import Cost, loss_of
from pl_mpsprep._interface.plan import Plan
from pl_mpsprep._planning.options import Options
from pl_mpsprep._state.mps import MPS
from pl_mpsprep._types import Workers
from pl_mpsprep._warm.energy import Energy, can_be_refitted
from pl_mpsprep._warm.searches import Searches

# Efforts are factors on the user's.
_EFFORTS_AT_A_LIMIT = (1, 0.75, 0.75, 0.75, 0.75)
_PRODUCT_EFFORT = 0.01
_PROBE_EFFORT = 0.1
_LONG_EFFORT = 0.6
_REVISION_EFFORT = 0.25
_LAST_REVISION_EFFORT = 0.5  # the only one under a limit

_REFITTED = 2  # of the layouts under a limit, since a refit seldom changes their ranks by much
_PROBES = 4  # the most short searches
_NEAR = 1.5  # the factor on the aim below which a short search ends them
_RIVALS = 2  # further long searches, under a limit on gates
_RIVAL_GATES = 0.8  # that limit, as a share of the first's gates, which often are far too many
_REVISED_GATES = 0.95  # the share of its seeming need that a circuit within the aims is pruned to
_REVISIONS = 4
_BISECTIONS = 2  # further revisions, for as long as the best has
_WIDE_GAP = 1.2  # more than this factor on the gates of the largest miss
_LAST_RESORTS = 3  # further searches, for as long as no circuit meets the aim
_FIRST_LOSS = 0.01  # that is asked for if the product state says nothing of it
_CAUTION = 0.7  # the factor on the loss that is asked for, after each search that misses
_POWER = 4  # the error goes about as the gates to minus this power
_LEAST_EXCESS = 2.0**-_POWER  # that is believed, so that a search has at least half the gates

_EVALUATIONS = 25  # of one refit, at an effort of 1. They bring about nine tenths of its gain.
_LEAST_EVALUATIONS = 12
_STEPS_BACK = (0, 0.5, 0.75, 1)  # the shares of a refit that are undone, to keep `min_fidelity`


class Trial(NamedTuple):
    """A refitted plan, with its energy above the state's, and the plan before the refit."""

    plan: Plan
    error: float
    cost: Cost
    planned: Plan


def _cost_of(plan: Plan) -> Cost:
    resources = plan.resources()
    return Cost(loss_of(plan.fidelity), resources.cnot_count, resources.cnot_depth)


class Layouts:
    """The layouts that have been tried for one request.

    Args:
        keywords: the user's options of `plan`, with any guesses read.
        max_error: the aim for the energy, or None.
    """

    def __init__(
        self,
        energy: Energy,
        state: MPS,
        keywords: Mapping[str, Any],
        max_error: float | None,
        executor: Workers | None,
    ) -> None:
        self._energy = energy
        self._options = Options.parse(keywords)
        self._budget = self._options.budget
        self._limit_name = f"max_{self._budget.objective}"
        # The floor on the fidelity binds the refitted circuit, so it is checked here.
        unbound = {**keywords, "min_fidelity": None}
        self._searches = Searches(state, unbound, executor)
        self._is_limited = Options.parse(unbound).is_budgeted  # whether those give a circuit
        self._max_loss = math.inf
        if self._options.min_fidelity is not None:
            self._max_loss = loss_of(self._options.min_fidelity)
        self._max_error = math.inf if max_error is None else max_error

        self._trials: dict[Plan, Trial] = {}  # by the plan before its refit
        self._allowed_loss = _FIRST_LOSS  # about that at which the aim is just met
        if max_error is None:
            self._allowed_loss = math.inf

    def best(self) -> Trial:
        """Search, and return the best trial. If none meets the aims, return the nearest miss."""
        for guess in self._searches.guesses():
            if self._budget.affords(_cost_of(guess)):
                self._trial_of(guess)
        seeks_cheapest = self._max_error < math.inf or not self._is_limited
        if seeks_cheapest and not self._options.like:
            self._search_for_the_aim()
        if self._is_limited and not (seeks_cheapest and self._met()):
            self._search_at_the_limit()

        met = self._met()
        if not met:
            return min(self._trials.values(), key=self._excess)
        if seeks_cheapest:
            return min(met, key=self._cheapest_then_lowest)
        return min(met, key=lambda trial: trial.error)

    def meets_the_aims(self, trial: Trial) -> bool:
        """Tell whether a trial is within `max_energy_error` and `min_fidelity`."""
        return trial.error <= self._max_error and trial.cost.loss <= self._max_loss

    def _met(self) -> list[Trial]:
        return [trial for trial in self._trials.values() if self.meets_the_aims(trial)]

    def _excess(self, trial: Trial) -> float:
        """Return the factor by which a trial misses the aims, which is below 1 if it meets them."""
        error_share = trial.error / self._max_error
        if self._max_loss == math.inf:
            return error_share
        return max(error_share, trial.cost.loss / self._max_loss)

    def _cheapest_then_lowest(self, trial: Trial) -> tuple[float, ...]:
        return *self._budget.price(trial.cost), trial.error

    def _search_at_the_limit(self) -> None:
        """Try the most faithful circuits. Among them is the one that `plan` itself returns."""
        searches = self._searches
        searches.restart()
        floor = {}
        if self._options.noise and self._options.min_fidelity is not None:
            floor["min_fidelity"] = self._options.min_fidelity  # or the noise may trade it away
        found = []
        refusals = []
        for effort in _EFFORTS_AT_A_LIMIT:
            try:
                found.append(searches.fresh(effort, **floor))
            except Refusal as refusal:  # another seed, or a guess, may still reach the floor
                refusals.append(refusal)
        found += searches.from_guesses(**floor)
        if not found:
            raise refusals[0]
        ranked = sorted(dict.fromkeys(found), key=self._shortfall_then_error)
        trials = [self._trial_of(planned) for planned in ranked[:_REFITTED]]
        best = min(trials, key=lambda trial: trial.error).planned
        if best.protocol == "fitted" and not self._options.like:
            for planned in searches.revision(best, _LAST_REVISION_EFFORT, **floor):
                self._trial_of(planned)

    def _shortfall_then_error(self, planned: Plan) -> tuple[float, float]:
        """Return the loss by which a plan misses `min_fidelity`, and its error without a refit."""
        shortfall = max(0.0, loss_of(planned.fidelity) - self._max_loss)
        return shortfall, self._energy.error_of(planned)

    def _search_for_the_aim(self) -> None:
        """Try ever cheaper circuits. This ends early if the planner refuses a fidelity."""
        if self.meets_the_aims(self._try(_PRODUCT_EFFORT, max_cnots=0)):
            return
        with suppress(Refusal):
            for misses in range(_PROBES):
                probe = self._try_by_fidelity(_PROBE_EFFORT, misses)
                if self._excess(probe) < _NEAR:
                    break
            self._revise(self._most_promising())
            for misses in range(1, _LAST_RESORTS + 1):
                if not self._met():
                    self._try_by_fidelity(effort=1, misses=misses)
        if not self._met() and not self._is_limited:
            with suppress(Refusal):
                self._try(effort=1, min_fidelity=1)

    def _most_promising(self) -> Trial:
        """Run the long searches, and return the trial that seems to need the fewest gates."""
        guessed = self._searches.from_guesses(min_fidelity=self._fidelity_to_try(misses=0))
        trials = [self._trial_of(planned) for planned in guessed]
        trials.append(self._try_by_fidelity(_LONG_EFFORT, misses=0))
        bold_limit = self._gates_to_try(trials[-1], _RIVAL_GATES)
        for _ in range(_RIVALS):
            limit = min(bold_limit, self._gates_to_try(min(trials, key=self._needed_gates)))
            if limit >= 1:
                trials.append(self._try(_LONG_EFFORT, **{self._limit_name: limit}))
        return min(trials, key=self._needed_gates)

    def _fidelity_to_try(self, misses: int) -> float:
        """Return about the least fidelity that the aims allow, and more after some misses."""
        return math.exp(-min(self._allowed_loss * _CAUTION**misses, self._max_loss))

    def _try_by_fidelity(self, effort: float, misses: int) -> Trial:
        """Try the cheapest circuit of about the loss that the aims allow."""
        return self._try(effort, min_fidelity=self._fidelity_to_try(misses))

    def _revise(self, first: Trial) -> None:
        """Try a circuit at other numbers of gates, each time from its nearest revision so far."""
        line = [first]
        for turn in range(_REVISIONS + _BISECTIONS):
            if turn < _REVISIONS:
                share = _REVISED_GATES if self.meets_the_aims(line[-1]) else 1
                limit = self._gates_to_try(line[-1], share)
            else:
                limit = self._gates_in_the_gap(line)
            if limit < 1:
                return
            limits = {self._limit_name: limit}
            if first.planned.protocol != "fitted":  # such a circuit is quick to plan again
                line.append(self._try(_REVISION_EFFORT, **limits))
                continue
            distances = [abs(self._gates(trial) - limit) for trial in line]
            nearest = line[distances.index(min(distances))]
            revisions = self._searches.revision(nearest.planned, _REVISION_EFFORT, **limits)
            line += map(self._trial_of, revisions)

    def _gates(self, trial: Trial) -> float:
        """Return a trial's CNOTs or its depth, whichever is the objective."""
        gates, _ = self._budget.price(trial.cost)
        return gates

    def _needed_gates(self, trial: Trial) -> float:
        """Return the gates with which a trial's circuit would about meet the aims."""
        excess = max(self._excess(trial), _LEAST_EXCESS)
        return self._gates(trial) * excess ** (1 / _POWER)

    def _gates_to_try(self, trial: Trial, share: float = 1) -> int:
        """Return a share of the gates that a trial seems to need, but fewer than the best has."""
        most = self._options.limits.get(self._limit_name, math.inf)
        return math.ceil(min(share * self._needed_gates(trial), self._fewest_gates() - 1, most))

    def _gates_in_the_gap(self, line: list[Trial]) -> int:
        """Return the gates midway from a line's largest miss to the best, or 0 if those are near.

        Such a gap is left on a long chain, whose error falls more slowly than `_POWER` says.
        """
        fewest = self._fewest_gates()
        missed = max((gates for gates in map(self._gates, line) if gates < fewest), default=fewest)
        if not max(_WIDE_GAP * missed, missed + 1) < fewest < math.inf:
            return 0
        return int(missed + fewest) // 2

    def _fewest_gates(self) -> float:
        """Return the gates of the cheapest trial that meets the aims, or infinity."""
        return min(map(self._gates, self._met()), default=math.inf)

    def _try(self, effort: float, **limits: float) -> Trial:
        """Plan under the user's options and some more limits, and refit the result."""
        return self._trial_of(self._searches.fresh(effort, **limits))

    def _trial_of(self, planned: Plan) -> Trial:
        """Refit a plan unless that has been done, and learn from it what loss the aim allows."""
        if planned not in self._trials:
            self._trials[planned] = self._refitted(planned)
        trial = self._trials[planned]
        loss = loss_of(planned.fidelity)
        if trial.error > 0 and 0 < loss < math.inf:
            self._allowed_loss = loss * self._max_error / trial.error
        logging.getLogger(__name__).debug(
            "%d CNOTs, depth %d, loss %.3g and after the refit %.3g, error %.3g",
            trial.cost.cnots,
            trial.cost.depth,
            loss,
            trial.cost.loss,
            trial.error,
        )
        return trial

    def _refitted(self, planned: Plan) -> Trial:
        """Return a plan after its refit to the energy, with the figures of its final gates."""
        final = planned
        if can_be_refitted(planned):
            evaluations = math.ceil(_EVALUATIONS * self._options.search.effort)
            angles = self._energy.refitted_angles(planned, max(evaluations, _LEAST_EVALUATIONS))
            for share in _STEPS_BACK:
                final = planned.with_angles(angles + share * (planned.angles - angles))
                if loss_of(final.fidelity) <= self._max_loss:
                    break
        return Trial(final, self._energy.error_of(final), _cost_of(final), planned)
