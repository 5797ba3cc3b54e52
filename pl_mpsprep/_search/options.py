"""What a user may say of how a circuit is searched for."""

import math
from dataclasses import dataclass
from typing import Any

from pl_mpsprep._checks import positive, whole
from pl_mpsprep._device.paths import Path
from pl_mpsprep._fitting.tuning import Tuning
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.gates import Gates

SEARCH_KEYWORDS = "effort", "seed", "guess"
"""The fields of `SearchOptions` that are keywords of `plan`."""


def checked_effort(value: Any) -> float:
    """Return a factor on the work of a fit."""
    if positive("effort", value) == math.inf:
        raise ValueError("effort is a factor on the work, so it must be finite.")
    return float(value)


@stored_as("Guess")
@dataclass(frozen=True)
class Guess:
    """A user's circuit on the wires of a state, and the path of qubits that it lay on, if any."""

    gates: Gates
    path: Path = ()


@stored_as("SearchOptions")
@dataclass(frozen=True)
class SearchOptions:
    """How a circuit is searched for. That may decide which one is found, but not which will do.

    These are no part of a plan's identity, and a new one stays out of its file. They are part of
    the cache's key.

    Attributes:
        tuning: for benchmarks, which compare other numbers with the usual ones.
        guess: circuits to start from, as `_interface/guesses.py` reads them for one state.
        only_guesses: whether the search revises those, and grows no circuit of its own.
    """

    effort: float = 1.0
    seed: int = 0
    tuning: Tuning | None = None
    guess: tuple[Guess, ...] = ()
    only_guesses: bool = False

    def check(self) -> None:
        """Raise an error that names any faulty option."""
        checked_effort(self.effort)
        whole("seed", self.seed, 0)
        is_read = isinstance(self.guess, tuple) and all(type(one) is Guess for one in self.guess)
        if not is_read:
            raise ValueError(
                "guess= is a circuit for one state, so it does not apply to inputs or to a data "
                "set. To keep one plan's CNOTs for many states, use like=."
            )
