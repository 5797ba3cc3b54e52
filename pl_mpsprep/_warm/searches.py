"""The planner's calls for one warm start, each with a share of the effort and a seed of its own."""

from collections.abc import Mapping
from itertools import count
from typing import Any

from pl_mpsprep._checks import Refusal
from pl_mpsprep._interface.plan import Plan, plan_of
from pl_mpsprep._interface.planning import plan, revised
from pl_mpsprep._planning.guesses import placed_for_guesses
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.truncated import Truncations
from pl_mpsprep._state.mps import MPS, frozen
from pl_mpsprep._types import Workers

_MOST_FIDELITY = 1 - 1e-9  # that a search from a guess may be asked for


class Searches:
    """Plans for a state, under the user's options and some more limits.

    Efforts are factors on the user's.

    Args:
        keywords: the user's options of `plan`, with any guesses read.
    """

    def __init__(self, state: MPS, keywords: Mapping[str, Any], executor: Workers | None) -> None:
        self._state = state
        self._executor = executor
        self._options = Options.parse(keywords)
        self._keywords = {**keywords, "guess": None}
        self._seeds = count(self._options.search.seed)

    def restart(self) -> None:
        """Go back to the user's own seed."""
        self._seeds = count(self._options.search.seed)

    def fresh(self, effort: float, **limits: float) -> Plan:
        """Return what `plan` finds without a guess."""
        keywords = self._keywords_for(effort, next(self._seeds), limits)
        return plan(self._state, executor=self._executor, **keywords)

    def revision(self, given: Plan, effort: float, **limits: float) -> list[Plan]:
        """Return a plan grown or pruned to the limits, or nothing if that fails."""
        keywords = self._keywords_for(effort, next(self._seeds), limits)
        return self._revised({**keywords, "guess": given})

    def from_guesses(self, **limits: float) -> list[Plan]:
        """Return what `plan` makes of the user's guesses, or nothing."""
        search = self._options.search
        if not search.guess:
            return []
        keywords = self._keywords_for(1, search.seed, limits)
        return self._revised({**keywords, "guess": search.guess})

    def guesses(self) -> list[Plan]:
        """Return the user's guesses as they are, or raise `plan`'s error for one that is unfit."""
        if not self._options.search.guess:
            return []
        from pl_mpsprep._planning.fitted import Guesses  # numba is slow to load

        tensors = frozen(self._state)
        options = placed_for_guesses(self._options, is_ring=not tensors.is_open)
        Guesses(Truncations(tensors, options))  # making it checks their width
        return [plan_of(guess.gates, tensors, options) for guess in options.search.guess]

    def _keywords_for(
        self, effort: float, seed: int, limits: Mapping[str, float]
    ) -> dict[str, Any]:
        own_effort = effort * self._options.search.effort
        return {**self._keywords, **limits, "effort": own_effort, "seed": seed}

    def _revised(self, keywords: Mapping[str, Any]) -> list[Plan]:
        if (keywords.get("min_fidelity") or 0) > _MOST_FIDELITY:
            keywords = {**keywords, "min_fidelity": _MOST_FIDELITY}
        try:
            return [revised(self._state, keywords, self._executor)]
        except Refusal:  # it missed the limits, or pruning had left it too wide to start from
            return []
