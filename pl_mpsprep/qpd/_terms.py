"""Choose terms from a product of distributions: the heavy ones for certain, the rest at random.

Each factor has a table of probabilities in falling order, and a *choice* is an index into it. A
term lists only the factors whose choice is not 0, so it stays short however many blocks there are.
Best-first enumeration splits what it has not yet listed into subsets of known mass, and the tail
is drawn from those subsets directly.

A factor's *hazard* is -ln of the probability of its choice 0. So some factors all take choice 0
with probability exp(-their hazards), and one exponential random number skips all that do.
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
"""The (factor, choice) of each factor whose choice is not 0."""

# The rounding error allowed in the logarithm of the number of terms.
_LOG_ROUNDING = 1e-12
# The likeliest term is listed only if that leaves two samples to draw, as an error bar needs.
_LEAST_SAMPLES_TO_LIST = 3


@stored_as("Chosen")
class Chosen(NamedTuple):
    """Some distinct terms, the heavy ones first.

    Attributes:
        shares: the probability that each term stands for. They add up to 1.
        draws: how often each was drawn, which is 0 for a heavy term.
    """

    terms: list[Term]
    shares: Array
    draws: Array


class _Subset(NamedTuple):
    """Some terms that are not listed yet: all that go on from `prefix` in a certain way.

    If `choice` is 1, any factor from `position` on has a choice above 0. If it is higher, the
    factor at `position` has at least that choice.

    Attributes:
        priority: minus the probability of the likeliest of them, so that a heap gives that first.
        prefix: their choices before `position`, by position.
        chance: the probability of those choices.
    """

    priority: float
    prefix: Term
    chance: float
    position: int
    choice: int

    @property
    def best(self) -> float:
        """The probability of its likeliest term, which is `prefix` with `choice` at `position`."""
        return -self.priority


class Product:
    """The joint distribution of independent factors. Factor k has tables[table_numbers[k]].

    Inside this class a factor goes by its *position*. The factors are sorted by how likely their
    choice 1 is against their choice 0, and those with only one choice are left out.
    """

    def __init__(self, tables: Sequence[Array], table_numbers: Array) -> None:
        self._tables = tables
        # Entry k of a tail is the probability of a choice of k or more.
        self._tails = [_sums_to_the_end(table) for table in tables]
        # The slice is empty, and so the ratio 0, if there is only one choice.
        ratios = np.array([table[1:2].sum() / table[0] for table in tables])[table_numbers]
        self._length = int(np.count_nonzero(ratios))
        self._factor_at = np.argsort(-ratios, kind="stable")[: self._length]
        self._table_at = table_numbers[self._factor_at]
        rare_chances = np.array([tail[1] for tail in self._tails])
        hazards = -np.log1p(-rare_chances)[self._table_at]
        self._hazard_before = np.append(0, hazards.cumsum())
        self._hazard_from = _sums_to_the_end(hazards)
        log_sizes = np.log([len(table) for table in tables])
        self._log_term_count = float(log_sizes[table_numbers].sum())

    def takes_all(self, samples: int, heavy: float) -> bool:
        """Tell whether `choose` would list every term, and so draw none."""
        return heavy < 1 and self._log_term_count <= math.log(samples) + _LOG_ROUNDING

    def choose(self, samples: int, heavy: float, rng: np.random.Generator) -> Chosen:
        """Return at most `samples` terms.

        Those of probability `heavy` or more are listed, likeliest first, until they take half of
        the samples. The other samples are drawn from the remaining terms.
        """
        takes_all = self.takes_all(samples, heavy)
        likeliest = math.exp(-self._hazard_from[0])
        subsets: list[_Subset] = []
        # The heap `subsets` starts with one subset, of all the terms but the likeliest.
        self._push(subsets, prefix=(), chance=1.0, position=0, choice=1)
        lists_none = likeliest < heavy or samples < _LEAST_SAMPLES_TO_LIST
        if subsets and lists_none and not takes_all:
            drawn = Counter(self._completed((), 0, rng) for _ in range(samples))
            return self._chosen([], [], drawn, drawn_mass=1.0)

        listed: list[Term] = [()]
        probabilities = [likeliest]
        while subsets:
            is_heavy = subsets[0].best >= heavy
            has_room = 2 * len(listed) < samples - 1
            if not (takes_all or (is_heavy and has_room)):
                break
            probabilities.append(subsets[0].best)
            # This also splits what is left of that term's subset, and puts it back in `subsets`.
            listed.append(self._pop_likeliest(subsets))

        if not subsets or len(listed) == samples:
            return self._chosen(listed, probabilities, Counter(), drawn_mass=0.0)
        masses = np.array([self._mass(subset) for subset in subsets])
        drawn_mass = float(masses.sum())
        picks = rng.choice(len(subsets), size=samples - len(listed), p=masses / drawn_mass)
        drawn = Counter(self._drawn_from(subsets[pick], rng) for pick in picks.tolist())
        return self._chosen(listed, probabilities, drawn, drawn_mass)

    def _chosen(
        self,
        listed: list[Term],
        probabilities: list[float],
        drawn: Counter[Term],
        drawn_mass: float,
    ) -> Chosen:
        """Join the listed terms and a tally of draws, which share `drawn_mass` equally.

        The given terms name each factor by its position, and the returned ones by its number.
        """
        terms = [self._by_factor(term) for term in (*listed, *drawn)]
        draws = np.array([0] * len(listed) + list(drawn.values()))
        drawn_shares = draws[len(listed) :] * drawn_mass / max(1, drawn.total())
        return Chosen(terms, np.append(probabilities, drawn_shares), draws)

    def _by_factor(self, term: Term) -> Term:
        """Return a term with each position replaced by the number of the factor there."""
        return tuple((int(self._factor_at[position]), choice) for position, choice in term)

    # Listing.

    def _push(
        self, heap: list[_Subset], prefix: Term, chance: float, position: int, choice: int
    ) -> None:
        """Push the `_Subset` of these fields onto `heap`, in place, unless it has no terms."""
        if position == self._length:
            return
        table = self._tables[self._table_at[position]]
        if choice == len(table):
            return
        best_continuation = table[choice] * math.exp(-self._hazard_from[position + 1])
        priority = -chance * best_continuation
        heapq.heappush(heap, _Subset(priority, prefix, chance, position, choice))

    def _pop_likeliest(self, heap: list[_Subset]) -> Term:
        """Return the likeliest term in a heap of subsets, and change `heap` in place.

        Its subset is popped, and that subset's other terms are pushed back as up to three subsets.
        """
        _, prefix, chance, position, choice = heapq.heappop(heap)
        table = self._tables[self._table_at[position]]
        term = (*prefix, (position, choice))
        # The others have a higher choice here; or this choice, and a later one above 0;
        self._push(heap, prefix, chance, position, choice + 1)
        self._push(heap, term, chance * table[choice], position + 1, 1)
        if choice == 1:  # or choice 0 here, and a later one above 0.
            self._push(heap, prefix, chance * table[0], position + 1, 1)
        return term

    def _mass(self, subset: _Subset) -> float:
        """Return the total probability of a subset's terms."""
        if subset.choice == 1:  # all that start with the prefix, but for the prefix itself
            return -subset.chance * math.expm1(-self._hazard_from[subset.position])
        tail = self._tails[self._table_at[subset.position]]
        return subset.chance * tail[subset.choice]

    # Drawing.

    def _drawn_from(self, subset: _Subset, rng: np.random.Generator) -> Term:
        """Draw one of a subset's terms."""
        position = subset.position
        if subset.choice == 1:
            # An exponential number, on the condition that it runs out before the last factor does.
            hazard = -math.log1p(rng.random() * math.expm1(-self._hazard_from[position]))
            position = min(self._position_after(position, hazard), self._length - 1)
        choice = self._drawn_choice(position, subset.choice, rng)
        return self._completed((*subset.prefix, (position, choice)), position + 1, rng)

    def _completed(self, term: Term, position: int, rng: np.random.Generator) -> Term:
        """Draw the factors from `position` on, skipping straight to each whose choice is not 0."""
        while True:
            position = self._position_after(position, rng.exponential())
            if position >= self._length:
                return term
            choice = self._drawn_choice(position, 1, rng)
            term = (*term, (position, choice))
            position += 1

    def _position_after(self, start: int, hazard: float) -> int:
        """Return the position at which the hazards from `start` on add up to more than `hazard`."""
        total = self._hazard_before[start] + hazard
        return int(self._hazard_before.searchsorted(total, side="right")) - 1

    def _drawn_choice(self, position: int, least: int, rng: np.random.Generator) -> int:
        """Draw the choice of the factor at a position, given that it is `least` or more."""
        tail = self._tails[self._table_at[position]]
        level = (1 - rng.random()) * tail[least]
        # Find the last choice whose tail reaches that level. Negated, the tail rises.
        return bisect_right(tail, -level, least, key=operator.neg) - 1


def _sums_to_the_end(values: Array) -> Array:
    """Return the sum of values[k:] for each k up to their length, where it is 0."""
    return np.append(values[::-1].cumsum()[::-1], 0)
