"""Choose terms from a product of distributions: the heavy ones for certain, the rest at random.

Each factor is sorted by falling probability, and a term lists only the factors that leave their
first entry, so it stays short however many blocks there are. Best-first enumeration splits what
it has not yet listed into cells of known mass, and the tail is drawn from those cells directly.
"""

import heapq
import math
import operator
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._pickling import stored_as

Term = tuple[tuple[int, int], ...]
"""The (factor, rank) of each factor whose rank is not 0."""


@stored_as("Chosen")
class Chosen(NamedTuple):
    """Terms with the probability that each stands for. `draws` is 0 for a heavy term."""

    terms: list[Term]
    shares: Array
    draws: Array


class _Cell(NamedTuple):
    """Terms that start with `prefix`, of probability `chance` on the factors before `position`.

    With rank 1, any factor from there on is off its first entry. With a higher rank, the factor at
    `position` has at least that rank.
    """

    cost: float  # minus the probability of its likeliest term
    prefix: Term
    chance: float
    position: int
    rank: int


class Product:
    """Factor k has the distribution tables[kinds[k]]."""

    def __init__(self, tables: Sequence[Array], kinds: Array) -> None:
        self._tables = tables
        self._tails = [np.append(table[::-1].cumsum()[::-1], 0) for table in tables]
        ratios = np.array([table[1:2].sum() / table[0] for table in tables])[kinds]
        self._order = np.argsort(-ratios, kind="stable")[: np.count_nonzero(ratios)]
        self._kinds = kinds[self._order]
        hazards = -np.log1p(-np.array([tail[1] for tail in self._tails]))[self._kinds]
        self._hazard = np.append(0, hazards.cumsum())
        self._remaining = np.append(hazards[::-1].cumsum()[::-1], 0)
        self._log_size = float(np.log([len(table) for table in tables])[kinds].sum())

    def _cell(self, prefix: Term, chance: float, position: int, rank: int) -> list[_Cell]:
        if position == len(self._kinds) or rank == len(self._tables[self._kinds[position]]):
            return []
        best = self._tables[self._kinds[position]][rank] * math.exp(-self._remaining[position + 1])
        return [_Cell(-chance * best, prefix, chance, position, rank)]

    def _mass(self, cell: _Cell) -> float:
        if cell.rank == 1:
            return -cell.chance * math.expm1(-self._remaining[cell.position])
        return cell.chance * self._tails[self._kinds[cell.position]][cell.rank]

    def takes_all(self, samples: int, heavy: float) -> bool:
        """Tell whether `choose` would list every term, and so draw none."""
        return heavy < 1 and self._log_size <= math.log(samples) + 1e-12

    def choose(self, samples: int, heavy: float, rng: np.random.Generator) -> Chosen:
        """Return at most `samples` terms. Those of probability `heavy` or more are all there."""
        everything = self.takes_all(samples, heavy)
        first = math.exp(-self._remaining[0])
        terms: list[Term] = [()]
        shares, cells = [first], self._cell((), 1.0, 0, 1)
        if not everything and (first < heavy or samples < 3) and cells:
            return self._drawn([], [], None, samples, rng)
        while cells and (everything or (-cells[0].cost >= heavy and 2 * len(terms) < samples - 1)):
            cost, prefix, chance, position, rank = heapq.heappop(cells)
            table = self._tables[self._kinds[position]]
            terms.append((*prefix, (position, rank)))
            shares.append(-cost)
            rest = self._cell(prefix, chance, position, rank + 1)
            rest += self._cell(terms[-1], chance * table[rank], position + 1, 1)
            rest += self._cell(prefix, chance * table[0], position + 1, 1) if rank == 1 else []
            for cell in rest:
                heapq.heappush(cells, cell)
        return self._drawn(terms, shares, cells, samples - len(terms) if cells else 0, rng)

    def _drawn(
        self,
        terms: list[Term],
        shares: list[float],
        cells: list[_Cell] | None,
        count: int,
        rng: np.random.Generator,
    ) -> Chosen:
        """Add draws from the cells, or from all terms if there are none."""
        mass, tally = 1.0, Counter[Term]()
        if cells is None:
            tally.update(self._continued((), 0, rng.exponential(), rng) for _ in range(count))
        elif count:
            masses = np.array([self._mass(cell) for cell in cells])
            mass = float(masses.sum())
            picks = rng.choice(len(cells), size=count, p=masses / mass)
            tally.update(self._from_cell(cells[pick], rng) for pick in picks.tolist())
        order = self._order
        named = [tuple((int(order[k]), rank) for k, rank in term) for term in (*terms, *tally)]
        draws = np.array([0] * len(terms) + list(tally.values()))
        return Chosen(named, np.append(shares, draws[len(terms) :] * mass / max(1, count)), draws)

    def _from_cell(self, cell: _Cell, rng: np.random.Generator) -> Term:
        _, prefix, _, position, rank = cell
        if rank == 1:
            wait = -math.log1p(rng.random() * math.expm1(-self._remaining[position]))
            position = min(self._next(position, wait), len(self._kinds) - 1)
        prefix = (*prefix, (position, self._rank(position, rank, rng)))
        return self._continued(prefix, position + 1, rng.exponential(), rng)

    def _continued(self, term: Term, position: int, wait: float, rng: np.random.Generator) -> Term:
        """Draw the remaining factors, by skipping straight to each one that leaves rank 0."""
        while (position := self._next(position, wait)) < len(self._kinds):
            term = (*term, (position, self._rank(position, 1, rng)))
            position, wait = position + 1, rng.exponential()
        return term

    def _next(self, position: int, wait: float) -> int:
        return int(self._hazard.searchsorted(self._hazard[position] + wait, side="right")) - 1

    def _rank(self, position: int, least: int, rng: np.random.Generator) -> int:
        tail = self._tails[self._kinds[position]]
        return bisect_right(tail, (rng.random() - 1) * tail[least], least, key=operator.neg) - 1
