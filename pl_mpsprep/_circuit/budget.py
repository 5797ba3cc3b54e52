"""What a user will pay for a circuit, and so which of two circuits is the better."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

from pl_mpsprep._checks import between
from pl_mpsprep._pickling import stored_as

_ROUNDING = 1e-10  # kept in hand, so that rounding cannot take a fidelity below its floor


@stored_as("Noise")
@dataclass(frozen=True)
class Noise:
    """A device's error rates, from which `plan` estimates the fidelity that a circuit will reach.

    Args:
        cnot: the chance that a CNOT spoils the state.
        idle: the same for a wire that has started, in each layer in which it has no CNOT.
        measure: the same for each herald.

    Raises:
        ValueError: if a rate is no probability.

    >>> mp.Noise(cnot=0.01)
    Noise(cnot=0.01, idle=0.0, measure=0.0)
    """

    cnot: float
    idle: float = 0.0
    measure: float = 0.0

    def __post_init__(self) -> None:
        for rate in fields(self):
            value = between(rate.name, getattr(self, rate.name), 0, 1)
            if value == 1:
                raise ValueError(f"{rate.name} is an error rate, so it must be below 1.")
            object.__setattr__(self, rate.name, value)


class Cost(NamedTuple):
    """A circuit's loss, which is -ln of its fidelity, and what it takes to run."""

    loss: float
    cnots: float
    depth: float
    idle: float = 0
    heralds: int = 0

    def loss_under(self, noise: Noise | None) -> float:
        """Return -ln of the expected fidelity."""
        rates = (noise.cnot, noise.idle, noise.measure) if noise else ()
        counts = self.cnots, self.idle, self.heralds
        return self.loss - sum(count * math.log1p(-rate) for count, rate in zip(counts, rates))


def loss_of(fidelity: float) -> float:
    """Return -ln of a fidelity."""
    return max(0.0, -math.log(fidelity)) if fidelity > 0 else math.inf


@dataclass(frozen=True)
class Budget:
    """Limits on a cost, each infinite if there is none, and what to make least within them."""

    max_loss: float = math.inf
    max_cnots: float = math.inf
    max_depth: float = math.inf
    objective: str = "depth"
    noise: Noise | None = None

    @classmethod
    def of(
        cls,
        min_fidelity: float | None,
        max_cnots: int | None,
        max_depth: int | None,
        objective: str,
        noise: Noise | None,
    ) -> "Budget":
        """Return the budget of some options. With no limit and no noise, no loss is allowed."""
        if (min_fidelity, max_cnots, max_depth, noise) == (None,) * 4:
            min_fidelity = 1.0
        loss = (
            None if min_fidelity is None else max(0.0, min(loss_of(min_fidelity), 700) - _ROUNDING)
        )
        limits = (math.inf if limit is None else limit for limit in (loss, max_cnots, max_depth))
        return cls(*limits, objective, noise)  # type: ignore[arg-type, call-arg]

    @property
    def seeks(self) -> str:
        """What is to be least: "loss", under noise if there is any, or else the objective."""
        return "loss" if self.noise or self.max_loss == math.inf else self.objective

    @property
    def minds_depth(self) -> bool:
        """Whether depth is limited or is the objective."""
        return self.objective == "depth" or self.max_depth < math.inf

    def allows(self, cost: Cost) -> bool:
        """Tell whether a cost is within every limit."""
        return cost.loss <= self.max_loss and self.affords(cost)

    def affords(self, cost: Cost) -> bool:
        """Tell whether a cost is within the limits on gates."""
        return cost.cnots <= self.max_cnots and cost.depth <= self.max_depth

    def is_outgrown_by(self, cost: Cost) -> bool:
        """Tell whether a growing circuit has what is sought, or has no room left to gain in."""
        is_full = cost.cnots >= self.max_cnots or cost.depth >= self.max_depth
        return cost.loss <= self.max_loss and (self.seeks != "loss" or is_full)

    def price(self, cost: Cost) -> tuple[float, float]:
        """Return the objective, and then the other count of gates."""
        both = round(cost.depth, 6), cost.cnots
        return both if self.objective == "depth" else both[::-1]

    def rank(self, cost: Cost) -> tuple[float, ...]:
        """Return a key by which the best of the allowed costs comes first."""
        loss = round(cost.loss_under(self.noise), 12)
        return (loss, *self.price(cost)) if self.seeks == "loss" else (*self.price(cost), loss)
