"""What a budget seeks: the fewest CNOTs, the least depth, or the least loss.

Circuits are compared by their *merit*, which is about the log of the gates that they need, so that
lower is better. A loss goes about as gates⁻³, so a third of its log counts the same.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._fitting.tuning import Tuning

EXACT = 1e-10
"""The loss below which nothing is left to gain."""

_OUTSIDE = 100  # the least merit of a circuit that the budget does not allow
_SLACK = 1e-6  # by which a forecast keeps inside a limit, so that rounding cannot take it outside
_OTHER_GATES = 1 / 16  # the weight of the count of gates that is not the objective
_SPARE_LOSS = 1 / 8  # the weight of the loss that a circuit has to spare
_IDLE_PRICE = 1e-3  # of the loss for each CNOT, at which only CNOTs that do nothing go


@dataclass(frozen=True)
class Aim(ABC):
    """A budget, with all that depends on what it seeks."""

    budget: Budget
    tuning: Tuning

    seeks_depth = False
    """Whether circuits lose layers for as long as their loss allows."""

    @staticmethod
    def of(budget: Budget, tuning: Tuning) -> "Aim":
        """Return the aim of a budget."""
        if budget.seeks_loss:
            return LeastLoss(budget, tuning)
        if budget.objective == "depth":
            return LeastDepth(budget, tuning)
        return FewestCnots(budget, tuning)

    @property
    def minds_depth(self) -> bool:
        """Whether depth is limited, or is what circuits are measured by."""
        return self.budget.objective == "depth" or self.budget.max_depth < math.inf

    @property
    def gains_by_shallowness(self) -> bool:
        """Whether a shallower circuit may be the better for that alone."""
        noise = self.budget.noise
        return self.minds_depth or bool(noise and noise.idle)

    def size(self, cost: Cost) -> float:
        """Return the log of the gates that the budget minds, with a little weight on the others."""
        sought, other = self.budget.price(cost)
        return math.log(sought + 1) + _OTHER_GATES * math.log(other + 1)

    def merit(self, cost: Cost) -> float:
        """Return how good a circuit is as it stands. Any within the budget beats any outside."""
        if self.budget.allows(cost):
            return self._merit_within(cost)
        return _OUTSIDE + self.miss(cost)

    def miss(self, cost: Cost) -> float:
        """Return the summed logs of the factors by which a circuit exceeds the budget's limits."""
        budget = self.budget
        limits = budget.max_loss, budget.max_cnots, budget.max_depth
        excesses = [own / (limit + _SLACK**2) for own, limit in zip(cost, limits)]
        return sum(math.log(excess) for excess in excesses if excess > 1)

    def prospect(self, cost: Cost) -> float:
        """Return about the merit of a circuit once it has grown or shrunk to suit the budget."""
        cost = cost._replace(loss=max(cost.loss, EXACT**2))
        scale = self.scale(cost)
        if scale > 1:  # no factor would make gates of none
            cost = cost._replace(cnots=max(cost.cnots, 1), depth=max(cost.depth, 1))
        loss = cost.loss / scale ** self._power(is_growth=scale > 1)
        return self.merit(Cost(loss, scale * cost.cnots, scale * cost.depth, scale * cost.idle))

    def is_grown(self, cost: Cost) -> bool:
        """Tell whether more gates are of no use to a circuit."""
        return cost.loss < EXACT or self.scale(cost) <= 1 + _SLACK

    def _power(self, *, is_growth: bool) -> float:
        """Return p, such that the loss goes as gates⁻ᵖ."""
        if is_growth and self.minds_depth:
            return self.tuning.depth_power
        return self.tuning.cnot_power

    def _least_scale(self, cost: Cost) -> float:
        """Return the factor on a circuit's gates at which its loss is just allowed."""
        ratio = cost.loss / self.budget.max_loss * (1 + _SLACK)
        return ratio ** (1 / self._power(is_growth=ratio > 1))

    @abstractmethod
    def scale(self, cost: Cost) -> float:
        """Return the factor on a circuit's gates that would suit the budget best."""

    @abstractmethod
    def may_win(self, lower_bound: Cost, best: Cost) -> bool:
        """Tell whether a circuit of at least some gates, and about some loss, may beat the best."""

    @abstractmethod
    def prices(self, mean_loss: float) -> tuple[float, float]:
        """Return the loss that pruning first pays for a CNOT, and the most that one is worth."""

    @abstractmethod
    def _merit_within(self, cost: Cost) -> float: ...


class _FewestGates(Aim):
    """The least of the objective, at a loss that is allowed."""

    def scale(self, cost: Cost) -> float:
        return self._least_scale(cost)

    def may_win(self, lower_bound: Cost, best: Cost) -> bool:
        return self.budget.price(lower_bound) < self.budget.price(best)

    def _merit_within(self, cost: Cost) -> float:
        # Loss to spare is a step towards the next gate's going. At most it counts as a third.
        used = (2 * cost.loss / self.budget.max_loss + 1) / 3
        return math.log(self.budget.price(cost)[0] + 1) + _SPARE_LOSS * math.log(used)


class FewestCnots(_FewestGates):
    """Under `min_fidelity` with objective="cnots"."""

    def prices(self, mean_loss: float) -> tuple[float, float]:
        return self.tuning.first_price * mean_loss, math.inf


class LeastDepth(_FewestGates):
    """Under `min_fidelity` with objective="depth"."""

    seeks_depth = True

    def prices(self, mean_loss: float) -> tuple[float, float]:
        return _IDLE_PRICE * mean_loss, _IDLE_PRICE * mean_loss


class LeastLoss(Aim):
    """The highest fidelity within limits on gates, or the highest that is expected under noise."""

    def scale(self, cost: Cost) -> float:
        budget = self.budget
        room = min(
            (budget.max_cnots + _SLACK) / (cost.cnots + _SLACK),
            (budget.max_depth + _SLACK) / (cost.depth + _SLACK),
        )
        # The sum of loss · scale⁻ᵖ and spoilt · scale is least at this scale.
        power = self.tuning.cnot_power
        spoilt = cost._replace(loss=0).loss_under(budget.noise)
        balanced = (power * cost.loss / (spoilt + EXACT**2)) ** (1 / (power + 1))
        return min(room * (1 - _SLACK), max(balanced, self._least_scale(cost)))

    def is_grown(self, cost: Cost) -> bool:
        return super().is_grown(cost._replace(cnots=cost.cnots / self.tuning.surplus))

    def may_win(self, lower_bound: Cost, best: Cost) -> bool:
        # A refit may take a start's loss down to about a third.
        return max(EXACT, lower_bound.loss / 3) < best.loss_under(self.budget.noise)

    def prices(self, mean_loss: float) -> tuple[float, float]:
        noise = self.budget.noise
        price = -math.log1p(-noise.cnot) if noise else _IDLE_PRICE * mean_loss
        return price, price

    def _merit_within(self, cost: Cost) -> float:
        log_loss = math.log(max(EXACT, cost.loss_under(self.budget.noise)))
        if self.budget.noise:  # most of which is in proportion to the gates
            return log_loss
        return log_loss / self.tuning.cnot_power
