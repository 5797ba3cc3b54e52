"""What a user will pay for a circuit, and so which of two circuits is the better."""

import math
from dataclasses import dataclass
from typing import NamedTuple

_ROUNDING = 1e-10  # kept in hand, so that rounding cannot take a fidelity below its floor
_MOST_LOSS = 700  # that min_fidelity=0 allows: a fidelity below this would underflow
_DEPTH_DIGITS = 6  # beyond which two expected depths count as equal
_LOSS_DIGITS = 12


class Rates(NamedTuple):
    """The rates of a `Noise` as the planner sees them, with one typical rate for all CNOTs."""

    cnot: float
    idle: float
    measure: float


class Cost(NamedTuple):
    """A circuit's loss, which is -ln of its fidelity, and what it takes to run.

    `excess` is what its CNOTs lose on their own edges, less what they would at the typical rate.
    """

    loss: float
    cnots: float
    depth: float
    idle: float = 0
    heralds: int = 0
    excess: float = 0

    def loss_under(self, noise: Rates | None) -> float:
        """Return -ln of the expected fidelity."""
        if noise is None:
            return self.loss
        log_survival = (
            self.cnots * math.log1p(-noise.cnot)
            + self.idle * math.log1p(-noise.idle)
            + self.heralds * math.log1p(-noise.measure)
        )
        return self.loss - log_survival + self.excess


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
    noise: Rates | None = None

    @classmethod
    def of(
        cls,
        min_fidelity: float | None,
        max_cnots: int | None,
        max_depth: int | None,
        objective: str,
        noise: Rates | None,
    ) -> "Budget":
        """Return the budget of some options. With no limit and no noise, no loss is allowed."""
        if (min_fidelity, max_cnots, max_depth, noise) == (None,) * 4:
            min_fidelity = 1.0
        max_loss = math.inf
        if min_fidelity is not None:
            max_loss = max(0.0, min(loss_of(min_fidelity), _MOST_LOSS) - _ROUNDING)
        return cls(
            max_loss,
            math.inf if max_cnots is None else max_cnots,
            math.inf if max_depth is None else max_depth,
            objective,
            noise,
        )

    @property
    def seeks_loss(self) -> bool:
        """Whether the loss is to be least, under noise if there is any, and not the objective."""
        return self.noise is not None or self.max_loss == math.inf

    def allows(self, cost: Cost) -> bool:
        """Tell whether a cost is within every limit."""
        return cost.loss <= self.max_loss and self.affords(cost)

    def affords(self, cost: Cost) -> bool:
        """Tell whether a cost is within the limits on gates."""
        return cost.cnots <= self.max_cnots and cost.depth <= self.max_depth

    def price(self, cost: Cost) -> tuple[float, float]:
        """Return the objective, and then the other count of gates."""
        depth = round(cost.depth, _DEPTH_DIGITS)
        if self.objective == "depth":
            return depth, cost.cnots
        return cost.cnots, depth

    def rank(self, cost: Cost) -> tuple[float, ...]:
        """Return a key by which the best of the allowed costs comes first."""
        loss = round(cost.loss_under(self.noise), _LOSS_DIGITS)
        if self.seeks_loss:
            return loss, *self.price(cost)
        return *self.price(cost), loss
