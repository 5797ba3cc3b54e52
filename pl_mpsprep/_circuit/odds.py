"""How often heralds pass, and what their retries cost."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

_TAIL_TERMS = 4096


@dataclass(frozen=True)
class Odds:
    """Logs of success probabilities: of all heralds in one pass, and of each split on its own."""

    log_success: float = 0.0
    log_splits: tuple[float, ...] = ()

    @property
    def attempts(self) -> float:
        """The mean number of times that the whole circuit is started."""
        return _inverse(self.log_success - sum(self.log_splits))

    @property
    def retries(self) -> float:
        """The mean number of restarts, of the whole circuit and of single splits."""
        return self.attempts * (1 + sum(_inverse(log) - 1 for log in self.log_splits)) - 1

    def expected_depth(self, splits: float, attempt: float, rest: float) -> float:
        """Return the mean depth, given the depth of each phase."""
        retried = splits * rounds(Counter(self.log_splits)) + attempt
        return retried * self.attempts + rest if retried else rest


def _inverse(log: float) -> float:
    return math.exp(-log) if log > -700 else math.inf


def rounds(log_splits: dict[float, int]) -> float:
    """Return the mean number of rounds until every split has passed, from {log p: splits}."""
    logs = np.array([log for log in log_splits if log < 0])
    if not len(logs):
        return 1.0
    if logs.min() < -700:
        return math.inf
    counts = np.array([count for log, count in log_splits.items() if log < 0])
    rates = -np.log1p(-np.minimum(np.exp(logs), 1 - 1e-16))
    # E[max] = Σ_t P(max > t). A slow tail is smooth, so it is summed in strides at their midpoints.
    horizon = (30 + math.log(counts.sum())) / rates.min()
    stride = float(math.ceil(horizon / _TAIL_TERMS))
    times = np.arange(1, horizon + 1, stride) + (stride - 1) / 2
    passed = counts @ np.log(-np.expm1(-np.outer(rates, times)))
    return float(1 - stride * np.expm1(passed).sum())
