"""Which lineages of a race deserve more work, judged by the circuits that it has found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._fitting.lineage import OVERGROWTH, Lineage, excess, merit

_PATIENCE = 4
_OUTCLASSED = 0.7
_STALL = 0.01  # the gain in merit below which a sweep did not pay
_NEAR = 1.6  # the factor on the allowed loss within which trades alone may reach it
_FULL = 0.9  # the share of a limit on CNOTs from which trades alone may fill it
_REGROWTH = 0.3  # the share of the work that it takes to grow again and trade back
_SURPLUS = 0.35, 0.1  # the log of the factor by which CNOTs may yet fall, after no sweep and one
_LEAST_FALL = 0.1  # of the log of the loss in each unit of depth
_TRIAL = 0.03  # the share of the work that every lineage gets
_FAIRNESS, _TIE = 1.5, 0.03  # in units of a forecast: the handicap of all the work, and a draw


def _depth_needed(lineage: Lineage, budget: Budget) -> float:
    """Return the log of the depth that meets the budget, if the loss falls as it has so far."""
    cost, origin = lineage.cost, lineage.origin or lineage.cost
    fall = excess(origin.loss, cost.loss) / max(1, cost.depth - origin.depth)
    return math.log(cost.depth + 1 + excess(cost.loss, budget.max_loss) / max(fall, _LEAST_FALL))


@dataclass(frozen=True)
class Outlook:
    """A race between two rounds.

    Attributes:
        budget: what the next round aims at.
        best: the best cost so far within the limits that were asked for.
        left: the share of the `total` work that is to come.
        is_open: whether the target is an open chain, and no brick joins its ends.
    """

    budget: Budget
    found: Sequence[Lineage]
    best: Cost | None
    left: float
    total: float
    is_open: bool

    @property
    def _by_depth(self) -> bool:
        budget = self.budget
        return budget.seeks == "depth" or (
            budget.max_depth < math.inf == budget.max_cnots and budget.seeks == "loss"
        )

    @cached_property
    def _power(self) -> float:
        """The k in loss ∝ CNOTs^-k, from the most faithful circuit and one of half its size."""
        costs = sorted(found.cost for found in self.found if found.cost.loss > 1e-9)
        half = next((cost for cost in costs if 2 * cost.cnots < costs[0].cnots), None)
        if not half:
            return 1.0
        power = excess(half.loss, costs[0].loss) / excess(costs[0].cnots + 1, half.cnots + 1)
        return min(3.0, max(0.15, power))

    def keeps(self, lineage: Lineage) -> bool:
        """Tell whether a lineage stays in the race."""
        return self._has_hope(lineage) and not self._is_outclassed(lineage)

    def _has_hope(self, lineage: Lineage) -> bool:
        """Tell whether a lineage may beat the best, at its pace and in the work that is left."""
        budget, best, cost, merits = self.budget, self.best, lineage.cost, lineage.merits
        if not lineage.alive or cost.depth > 1.15 * budget.max_depth + 2:
            return False
        # A sweep can halve the CNOTs of fresh layers, but hardly do more.
        spare = 2.2 if lineage.growing or not merits else 1.6
        if cost.cnots > spare * budget.max_cnots + 4:
            return False
        if best and budget.seeks == "cnots" and cost.cnots > spare * best.cnots + 4:
            return False
        if lineage.growing or len(merits) < 2:
            return True
        same = [value for value in merits[-_PATIENCE - 1 :] if (value < 0) == (merits[-1] < 0)]
        if len(same) < 2:
            return True
        pace, aim = (same[0] - same[-1]) / (len(same) - 1), 0.0
        if merits[-1] < 0:
            aim = merit(best, budget) + 0.15 * self.left**2 if best and budget.allows(best) else 0.0
            if len(merits) > 3 * _PATIENCE and merits[-3 * _PATIENCE] - merits[-1] < 0.004:
                return False
        return merits[-1] - (2 + 10 * self.left) * max(pace, 0.002) <= aim

    def _is_outclassed(self, lineage: Lineage) -> bool:
        """Tell whether another start has been more faithful for far less."""
        budget, cost, by_depth = self.budget, lineage.cost, self._by_depth
        return lineage.steps > 2 and any(
            found.number != lineage.number
            and found.cost.loss < cost.loss
            and found.cost.depth <= (_OUTCLASSED * cost.depth if by_depth else budget.max_depth)
            and found.cost.cnots <= (budget.max_cnots if by_depth else _OUTCLASSED * cost.cnots)
            for found in self.found
        )

    def _forecast(self, lineage: Lineage) -> float:
        """Return where a lineage may end, as a log of CNOTs up to a constant. Lower is better.

        It is carried along the power law to the limit. The way there counts for more when it is
        outside the limit than inside, and for more as the work runs out.
        """
        budget, cost = self.budget, lineage.cost
        if self._by_depth:
            return _depth_needed(lineage, budget) if budget.seeks == "depth" else 0.0
        sweeps = 0 if lineage.growing else len(lineage.merits)
        cnots = math.log(cost.cnots + 1) - (*_SURPLUS, 0)[min(sweeps, 2)] * min(1, 8 * self.left)
        loss = math.log(cost.loss_under(budget.noise) + 1e-12) / self._power
        sought, over = loss, cnots - math.log(budget.max_cnots + 1)
        if budget.seeks == "cnots":
            sought, over = cnots, loss - math.log(budget.max_loss) / self._power
        elif cost.loss > budget.max_loss:
            over = max(over, excess(cost.loss, budget.max_loss) / self._power)
        if over == -math.inf:
            return sought
        return sought + over * (1.2 + 2 * (1 - self.left) ** 2 if over > 0 else 0.4 * self.left)

    def next_up(self, lineages: Sequence[Lineage]) -> list[bool]:
        """Tell which lineages step now: the untried, and the best for the work they have had."""
        shares = [lineage.work / self.total for lineage in lineages]
        if min(shares) < _TRIAL:
            return [share < _TRIAL for share in shares]
        keys = [
            self._forecast(lineage) + _FAIRNESS * self.left * share
            for lineage, share in zip(lineages, shares)
        ]
        return [not key > min(keys) + _TIE for key in keys]

    def offspring(self, lineage: Lineage) -> list[Lineage]:
        """Return the ways in which a lineage goes on."""
        budget, cost = self.budget, lineage.cost
        is_full = _FULL * budget.max_cnots < cost.cnots < OVERGROWTH * budget.max_cnots
        if lineage.growing and (is_full or 1 < cost.loss / budget.max_loss < _NEAR):
            return [lineage, lineage.turned_to("trade")]
        if self.left > _REGROWTH and self._is_stuck(lineage):
            moves = ["complete" if self.is_open else "layer"]
            moves += ["enrich"] * (budget.max_depth == math.inf)
            stuck = replace(lineage, regrown_at=min(lineage.merits))
            return [stuck.turned_to(move) for move in moves]
        return [lineage]

    def _is_stuck(self, lineage: Lineage) -> bool:
        """Tell whether trades have stopped paying, further on than where they last did."""
        budget, cost, merits = self.budget, lineage.cost, lineage.merits
        if lineage.growing or len(merits) < 2 or budget.seeks == "depth":
            return False
        if not budget.affords(cost) or min(merits) > lineage.regrown_at - _STALL:
            return False
        if merits[-1] > 0:
            return merits[-2] - merits[-1] < max(_STALL, merits[-1] / 4)
        unspent = 1 - cost.cnots / (budget.max_cnots + 1) if budget.max_cnots < math.inf else 0
        sweeps = 1 if unspent > 1 - _FULL else 2
        return len(merits) > sweeps and merits[-1 - sweeps] - merits[-1] < max(_STALL, unspent / 2)
