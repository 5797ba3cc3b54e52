"""A distribution of one variable, and its two routes to the mass of an interval [low, high).

One route is a difference of the `cdf`, and the other a quadrature of the `pdf` or the `pmf`. Either
may be inaccurate or NaN, so whoever calls them must check one against the other.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import tee
from typing import NamedTuple, Self

import numpy as np

from pl_mpsprep._linalg import Array

Curve = Callable[[Array], Array]
"""A method of a distribution, such as its `pdf`."""

_LEAST_FLOATS = 2**12  # in a narrower interval, rounding moves the nodes of a rule too far
_NODE_ROUNDING = 4  # the floats by which rounding may move a node, in SciPy's formulas too
_SUMMED_COUNTS = 16  # an interval of no more counts is summed, and not integrated
_INSET = 1 - 1e-12  # keeps a rule off the ends of its interval, where a density may jump
_HALVINGS = 64  # of a domain, in search of a place within the mass
_SOUGHT_SHARE = 0.382  # of the mass; an odd one, at which a cdf is unlikely to be flat


class Rule(NamedTuple):
    """A rule of quadrature on [-1, 1], whose weights add up to 2."""

    nodes: Array
    weights: Array


GAUSS = Rule(*np.polynomial.legendre.leggauss(5))
"""The rule that gives the masses."""

LOBATTO = Rule(
    nodes=np.array([-_INSET, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, _INSET]),
    weights=np.array([9, 49, 64, 49, 9]) / 90,
)
"""The rule that checks it. It is of lower order, and sees a jump near an end."""


class Difference(NamedTuple):
    """The masses of some intervals by the `cdf`."""

    mass: Array
    tail: Array  # the larger of the two numbers whose difference that is


class Quadrature(NamedTuple):
    """The mean density in some intervals, by a rule."""

    mean: Array
    rounding: Array  # the error in the mass that may come from rounding the nodes


def quietly(curve: Curve, places: Array) -> Array:
    """Return a curve at an array of any shape, without SciPy's warnings about its accuracy."""
    from scipy.integrate import IntegrationWarning  # which is slow to load

    if places.size == 0:
        return np.zeros(places.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntegrationWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.array(curve(places.ravel()), float).reshape(places.shape)


def _behind(lead: Array, curve: Curve, places: Array) -> Array:
    """Return a curve at some places, from a call in which another place comes first."""
    return quietly(curve, np.append(lead, places))[1:]


def _led(curve: Curve, leads: Iterable[Array]) -> Curve:
    """Return a curve whose every call starts at the first lead where it is a fraction, if any."""
    for lead in leads:
        value = quietly(curve, lead).item()
        if np.isfinite(value) and not value.is_integer():
            return partial(_behind, lead, curve)
    return curve


@dataclass(frozen=True)
class Law:
    """A continuous distribution."""

    name: str  # what errors call it
    support: tuple[float, float]
    density: Curve
    below: Curve  # P(X < x)
    above: Curve  # P(X ≥ x)
    is_density_derived: bool = False  # from the cdf, by finite differences that blur its kinks

    def untruncated(self, low: float, high: float) -> Self:
        """Return the same law on a domain, with curves whose values NumPy cannot truncate.

        `np.vectorize` casts all values to the type of the first, which outside the mass is often
        the integer 0 or 1. So each call gets a place within the mass first.
        """
        for_density, for_below, for_above = tee(self._towards_mass(low, high), 3)
        return replace(
            self,
            density=_led(self.density, for_density),
            below=_led(self.below, for_below),
            above=_led(self.above, for_above),
        )

    def _towards_mass(self, low: float, high: float) -> Iterator[Array]:
        """Yield the places of a bisection for a quantile of a domain, each alone in an array."""
        start, stop = np.clip(self.support, low, high)[:, None]
        at_start = quietly(self.below, start)
        sought = at_start + _SOUGHT_SHARE * (quietly(self.below, stop) - at_start)
        for _ in range(_HALVINGS):
            middle = self.as_edges((start + stop) / 2)
            yield middle
            if middle in (start, stop):
                return
            if quietly(self.below, middle) < sought:
                start = middle
            else:
                stop = middle

    def difference(self, low: Array, high: Array) -> Difference:
        """Return each interval's mass as a difference within the nearer tail.

        Near 1, a cumulative probability would have lost the digits of a small mass.
        """
        edges, indices = np.unique(np.concatenate([low, high]), return_inverse=True)
        starts, stops = indices.reshape(2, -1)
        below = quietly(self.below, edges)
        is_upper = below > 0.5
        above = 1 - below
        above[is_upper] = quietly(self.above, edges[is_upper])
        tail = np.where(is_upper[starts], above[starts], below[stops])
        beyond = np.where(is_upper[starts], above[stops], below[starts])
        return Difference(tail - beyond, tail)

    def quadrature(self, low: Array, width: Array, rule: Rule = GAUSS) -> Quadrature:
        """Return the mean density of each interval."""
        nodes = low[:, None] + np.outer(width, (rule.nodes + 1) / 2)
        densities = self._density_at(nodes)
        shift = _NODE_ROUNDING * self._spacing(low, low + width)
        return Quadrature(densities @ rule.weights / 2, shift * np.ptp(densities, axis=1))

    def _density_at(self, places: Array) -> Array:
        return quietly(self.density, places)

    def as_edges(self, places: Array) -> Array:
        """Return the nearest places at which an interval may end."""
        return places

    def is_narrowest(self, low: Array, high: Array) -> Array:
        """Tell for each interval whether halving it could not improve its quadrature."""
        return high - low <= _LEAST_FLOATS * self._spacing(low, high)

    def _spacing(self, low: Array, high: Array) -> Array:
        """Return the step between floats in each interval, or at a finite end of the support.

        SciPy subtracts `loc` from a place, so one near 0 may have no more digits than those ends.
        """
        farthest_end = np.nan_to_num(np.abs(self.support), posinf=0).max()
        size = np.maximum(abs(low), abs(high))
        return np.spacing(size.clip(farthest_end))


class CountingLaw(Law):
    """A distribution on the integers, with its `pmf` as `density`. The count k fills [k, k + 1)."""

    def quadrature(self, low: Array, width: Array, rule: Rule = GAUSS) -> Quadrature:
        """Return the mean of the `pmf` over each interval, which is exact for a few counts."""
        mean = np.zeros(len(low))
        is_wide = width > _SUMMED_COUNTS
        mean[is_wide] = super().quadrature(low[is_wide], width[is_wide], rule).mean
        is_summed = (np.arange(_SUMMED_COUNTS) < width[:, None]) & ~is_wide[:, None]
        intervals, offsets = np.nonzero(is_summed)
        masses = quietly(self.density, low[intervals] + offsets)
        np.add.at(mean, intervals, masses / width[intervals])
        return Quadrature(mean, rounding=np.zeros(len(low)))

    def _density_at(self, places: Array) -> Array:
        """Interpolate the `pmf` linearly between the middles of the counts."""
        counts, share = np.divmod(places - 0.5, 1)
        before, after = quietly(self.density, np.stack([counts, counts + 1]))
        return before + share * (after - before)

    def as_edges(self, places: Array) -> Array:
        return np.rint(places)

    def is_narrowest(self, low: Array, high: Array) -> Array:
        return high - low <= np.maximum(_SUMMED_COUNTS, np.spacing(abs(high)))
