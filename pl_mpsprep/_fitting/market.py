"""The one price λ in loss + λ · CNOTs, steered so that a sweep ends at its budget."""

import math

from pl_mpsprep._circuit.budget import Budget
from pl_mpsprep._fitting.moves import Fit

# The log of the factor by which the price may move in one sweep, towards a loss or a count.
_LOSS_SWING, _COUNT_SWING = 1.2, 2.2
_LEAD = 0.2  # the share of a sweep by which the price looks ahead
_LEAST_SHARE = 0.02  # of the mean loss of a CNOT, below which a price would only buy clutter


class Market:
    """The terms of one sweep, from a fit and the price that its last sweep settled on, or 0.

    Under noise the price is the error rate, unless a limit forces it off that. A `fixed` price
    stays as it is given.
    """

    def __init__(self, budget: Budget, fit: Fit, price: float, *, fixed: bool = False) -> None:
        self.budget, self._loss, self._cnots = budget, fit.loss, fit.bricks.count
        mean = min(abs(fit.loss), budget.max_loss) / (self._cnots + 1) + 1e-15
        self._low, self._high = _LEAST_SHARE * mean, budget.max_loss / 2
        if fixed:
            self._low = self._high = price
        elif budget.noise:
            rate = max(-math.log1p(-budget.noise.cnot), self._low)
            self._low = self._low if budget.max_loss < math.inf else rate
            self._high = math.inf if budget.max_cnots < math.inf else rate
            price = price or rate
        is_tight = budget.seeks == "depth" or fit.loss > budget.max_loss
        self._price, self._logs = price or (0.7 if is_tight else 3) * mean, list[float]()

    def _pressure(self, loss: float, cnots: int, progress: float) -> float:
        """Return the log of the factor on the price that would bring a sweep back on course."""
        allowed, most = self.budget.max_loss, self.budget.max_cnots
        if allowed < math.inf:
            aim = min(0.985 * allowed, 1.6 * self._loss + 0.1 * allowed)
            behind = (self._loss + (aim - self._loss) * progress - loss) / (0.08 * allowed)
            return max(-_LOSS_SWING, min(_LOSS_SWING, behind))
        if most < math.inf:
            aim = max(most - 0.5, 0.8 * self._cnots)
            behind = (cnots - self._cnots - (aim - self._cnots) * progress) / (0.02 * most + 1)
            return max(-_COUNT_SWING, min(_COUNT_SWING, behind))
        return _LOSS_SWING if self.budget.noise else -_LOSS_SWING

    def price(self, loss: float, cnots: int, progress: float) -> float:
        """Return the loss that one CNOT is worth, part of the way through the sweep."""
        swing = self._pressure(loss, cnots, min(1, progress + _LEAD))
        price = min(self._high, max(self._low, self._price * math.exp(swing)))
        self._logs.append(math.log(price))
        return price

    @property
    def settled(self) -> float:
        """The mean price of the sweep."""
        return math.exp(sum(self._logs) / len(self._logs))

    def ceiling(self, loss: float, cnots: int, change: int) -> float:
        """Return the highest loss that a change in CNOTs may lead to. A limit once met stays so.

        A little loss is kept in hand, since the state that is fitted may be a compression.
        """
        if cnots <= self.budget.max_cnots < cnots + change:
            return -math.inf
        allowed = self.budget.max_loss
        return max(0.99 * allowed, (loss + allowed) / 2) if loss <= allowed else math.inf
