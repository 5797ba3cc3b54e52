"""What a user may say of how a circuit is searched for."""

import math
from dataclasses import dataclass
from typing import Any

from pl_mpsprep._checks import positive, whole
from pl_mpsprep._fitting.tuning import Tuning
from pl_mpsprep._pickling import stored_as

SEARCH_KEYWORDS = "effort", "seed"
"""The fields of `SearchOptions` that are keywords of `plan`."""


def checked_effort(value: Any) -> float:
    """Return a factor on the work of a fit."""
    if positive("effort", value) == math.inf:
        raise ValueError("effort is a factor on the work, so it must be finite.")
    return float(value)


@stored_as("SearchOptions")
@dataclass(frozen=True)
class SearchOptions:
    """How a circuit is searched for. That may decide which one is found, but not which will do.

    These are no part of a plan's identity, and a new one stays out of its file. They are part of
    the cache's key.

    Attributes:
        tuning: for benchmarks, which compare other numbers with the usual ones.
    """

    effort: float = 1.0
    seed: int = 0
    tuning: Tuning | None = None

    def check(self) -> None:
        """Raise an error that names any faulty option."""
        checked_effort(self.effort)
        whole("seed", self.seed, 0)
