"""Each kind of SciPy's distributions, as the root of its mass in each bin of a grid.

SciPy's older classes have `sf` where its newer ones have `ccdf`. No quantile is asked of either, as
those can be slow, and fail in a tail. `scipy.stats` is slow to load, so it is imported on use.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep.data._grid import Grid, GridFunction
from pl_mpsprep.data._laws import CountingLaw, Curve, Law, quietly
from pl_mpsprep.data._masses import Masses, check_agreement, inaccurate
from pl_mpsprep.data._misses import DRAWS

_LISTED_COUNTS = 2**20  # the pmf is taken at every count of a domain that has no more
_CHECKED_RANGES = 16  # and the cdf checks its sum over so many ranges of them
_EDGE_ROUNDING = 1e-15  # the error in the place of a bin's edge, as a share of its size
_CDF_FALL = 1e-6  # the share of the domain's mass by which a noisy cdf may fall in a bin
_HINT_SHARES = (np.arange(DRAWS) + 0.5) / DRAWS  # the hints cut the domain's mass evenly
_SURFACES = {"dirichlet": "simplex", "vonmises_fisher": "sphere"}  # off which their pdf raises


def roots_of(distribution: Any, grid: Grid) -> GridFunction:
    """Return the root of a distribution's mass in each bin, up to a common factor."""
    from scipy import stats

    if isinstance(distribution, stats.gaussian_kde):
        return _kde_roots(distribution, grid)
    survival = getattr(distribution, "sf", None) or getattr(distribution, "ccdf", None)
    if survival is None or not hasattr(distribution, "cdf"):
        return _joint_roots(distribution, grid)

    name = _name(distribution)
    support = _checked_support(distribution, grid)
    if isinstance(_family(distribution), stats.rv_discrete):
        return _older_discrete_roots(distribution, grid)
    # SciPy does not export this class. Its continuous ones have a pmf too, which may raise.
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(distribution).__mro__):
        return _counting_roots(_counting_law(distribution, survival), 0, grid)
    if not hasattr(distribution, "pdf"):
        return _cumulative_roots(name, distribution.cdf, survival, grid)
    # SciPy's default pdf serves a class that defines only its cdf.
    is_derived = getattr(type(_family(distribution)), "_pdf", None) is stats.rv_continuous._pdf
    law = Law(name, support, distribution.pdf, distribution.cdf, survival, is_derived)
    return _continuous_roots(law, grid)


def _family(distribution: Any) -> Any:
    """Return what an older distribution was frozen from, and any other as it is."""
    return getattr(distribution, "dist", distribution)


def _name(distribution: Any) -> str:
    """Return what errors call a distribution."""
    if hasattr(distribution, "ccdf"):  # a newer one, whose class may be a mere wrapper
        return " ".join(str(distribution).split())
    name = getattr(_family(distribution), "name", None)
    if isinstance(name, str) and name.lower() != "distribution":  # which is SciPy's default
        return name
    return type(_family(distribution)).__name__.removesuffix("_frozen").removesuffix("_gen")


def _unsuited(distribution: Any, grid: Grid, reason: str) -> ValueError:
    """Return the error for what is no distribution of a grid's variables."""
    return ValueError(
        f"{_name(distribution)} cannot be read on the domain's {len(grid.bits)} variable(s): "
        f"{reason}. Give the square root of any other density to from_function."
    )


def _checked_support(distribution: Any, grid: Grid) -> tuple[float, float]:
    """Return the ends of the support, which are infinite if a user's own class names none.

    ValueError is raised unless this is one valid distribution, and the grid has one variable.
    """
    if len(grid.bits) != 1:
        raise _unsuited(distribution, grid, "it has one")
    shapes = getattr(distribution, "shapes", None)
    if shapes:
        raise _unsuited(distribution, grid, f"call it with its parameters ({shapes}) first")
    if not hasattr(distribution, "support"):
        return -np.inf, np.inf
    start, stop = distribution.support()
    if np.size(start) != 1:
        raise _unsuited(distribution, grid, "its parameters are arrays, so it is many in one")
    if np.isnan(start).any():
        raise ValueError(
            f"{_name(distribution)} gives nan at the point {grid.low.tolist()} and at every other. "
            "Its parameters are not valid."
        )
    return np.asarray(start).item(), np.asarray(stop).item()


def _no_mass(name: str) -> ValueError:
    """Return the error for a domain that a distribution does not reach."""
    return ValueError(f"The distribution {name} is zero at all points tried in the domain.")


def _roots(name: str, shares: Callable[[Array], Array], hints: Array, grid: Grid) -> GridFunction:
    """Return the function that gives the root of each bin's share of the mass, in one variable.

    `shares` takes the numbers of bins to their shares. `hints` are places drawn from the
    distribution, in bins from the domain's low end; they need not be whole.
    """

    def roots(points: Array) -> Array:
        return np.sqrt(shares(points[:, 0]))

    return GridFunction(f"distribution {name}", grid, roots, grid.clipped(hints[:, None]), mass=1)


def _edges(bins: Array, grid: Grid) -> Array:
    """Return the lower edge of some bins of one variable."""
    return grid.low + bins * grid.step


def _continuous_roots(law: Law, grid: Grid) -> GridFunction:
    """Return the roots of a continuous distribution of one variable."""
    low = grid.low.item()
    high = grid.high.item()
    masses = Masses(law.untruncated(low, high), low, high)
    if masses.total == 0:
        raise _no_mass(law.name)

    def shares(bins: Array) -> Array:
        widths = grid.step.repeat(len(bins))
        return masses.shares(_edges(bins, grid), _edges(bins + 1, grid), widths)

    hints = (masses.quantiles(_HINT_SHARES) - grid.low) / grid.step
    return _roots(law.name, shares, hints, grid)


def _slack(places: Array, grid: Grid) -> Array:
    """Return how far below an edge a value may be and count as on it, as 0.3 is on 3 · 0.1."""
    rounding = _EDGE_ROUNDING * (abs(places) + abs(grid.low))
    return np.minimum(rounding, min(1, grid.step.item()) / 4)  # well within a bin, and a count


def _cumulative_roots(name: str, cdf: Curve, survival: Curve, grid: Grid) -> GridFunction:
    """Return the roots of a user's distribution without a pdf. No second route checks them."""
    no_density = partial(np.full_like, fill_value=np.nan)
    law = Law(name, (-np.inf, np.inf), no_density, cdf, survival)
    law = law.untruncated(grid.low.item(), grid.high.item())
    slack = _slack(grid.high, grid)  # so that a step on an edge counts for the bin above

    def masses(starts: Array, stops: Array) -> Array:
        return law.difference(_edges(starts, grid) - slack, _edges(stops, grid) - slack).mass

    (total,) = masses(np.array([0]), np.array([2**grid.width]))
    if total == 0:
        raise _no_mass(name)

    def shares(bins: Array) -> Array:
        found = masses(bins, bins + 1)
        if (found < -_CDF_FALL * abs(total)).any():
            raise inaccurate(name, "its cdf falls, and it has no pdf")
        return found.clip(0) / total

    first_bins = np.zeros(DRAWS, int)
    hints = first_bins
    for power in grid.powers:  # a bisection, from the coarsest bit
        further = hints + 2**power
        hints = np.where(masses(first_bins, further) <= _HINT_SHARES * total, further, hints)
    return _roots(name, shares, hints, grid)


def _listed_roots(name: str, values: Array, masses: Array, grid: Grid) -> GridFunction:
    """Return the roots of a discrete distribution, from a list of its values and their masses."""
    places = (values - grid.low + _slack(values, grid)) / grid.step
    is_inside = (places >= 0) & (places < 2**grid.width) & (masses > 0)
    if not is_inside.any():
        raise _no_mass(name)
    filled_bins, indices = np.unique(places[is_inside].astype(int), return_inverse=True)
    filled_shares = np.bincount(indices, masses[is_inside]) / masses[is_inside].sum()

    def shares(bins: Array) -> Array:
        nearest = np.searchsorted(filled_bins, bins).clip(0, len(filled_bins) - 1)
        return np.where(filled_bins[nearest] == bins, filled_shares[nearest], 0)

    hints = filled_bins[np.searchsorted(filled_shares.cumsum(), _HINT_SHARES)]
    return _roots(name, shares, hints, grid)


def _older_discrete_roots(distribution: Any, grid: Grid) -> GridFunction:
    """Return the roots of an `rv_discrete`. Its pmf would miss a count + `loc` by rounding."""
    family = _family(distribution)
    arguments = list(getattr(distribution, "args", ()))
    keywords = dict(getattr(distribution, "kwds", {}))
    shift = keywords.pop("loc", 0)
    if len(arguments) > family.numargs:
        shift = arguments.pop()
    shift = np.asarray(shift).item()  # SciPy takes a list of one number too
    if hasattr(family, "xk"):  # it was made from values=, which need not be integers
        return _listed_roots(_name(distribution), family.xk + shift, family.pk, grid)
    if shift != 0:
        distribution = family(*arguments, **keywords)
    return _counting_roots(_counting_law(distribution, distribution.sf), shift, grid)


def _counting_law(distribution: Any, survival: Any) -> CountingLaw:
    """Return a distribution on the integers. Between them, SciPy's cdf may be NaN or no step."""
    from scipy.stats import rv_discrete

    # SciPy's default cdf sums the pmf from its start. That checks nothing, and may fill the memory.
    is_cdf_summed = getattr(type(_family(distribution)), "_cdf", None) is rv_discrete._cdf

    def before(curve: Any, counts: Array) -> Array:
        if is_cdf_summed:
            return np.full(counts.shape, np.nan)
        return curve(counts - 1)

    first, last = np.ravel(distribution.support()).astype(float)
    below = partial(before, distribution.cdf)
    above = partial(before, survival)
    return CountingLaw(_name(distribution), (first, last + 1), distribution.pmf, below, above)


def _counting_roots(law: CountingLaw, shift: float, grid: Grid) -> GridFunction:
    """Return the roots of a distribution on the integers, which is moved by `shift`."""

    def first_counts(bins: Array) -> Array:
        edges = _edges(bins, grid)
        return np.ceil(edges - shift - _slack(abs(edges) + abs(shift), grid))

    low, high = first_counts(np.array([0, 2**grid.width]))
    law = law.untruncated(low, high)
    start, stop = np.clip(law.support, low, high)
    if stop - start <= _LISTED_COUNTS:
        counts = np.arange(start, stop)
        return _listed_roots(law.name, counts + shift, _checked_pmf(law, counts), grid)

    masses = Masses(law, low, high)
    if masses.total == 0:
        raise _no_mass(law.name)

    def shares(bins: Array) -> Array:
        starts = first_counts(bins)
        stops = first_counts(bins + 1)
        return masses.shares(starts, stops, stops - starts)

    hinted_values = np.floor(masses.quantiles(_HINT_SHARES)) + shift
    return _roots(law.name, shares, (hinted_values - grid.low) / grid.step, grid)


def _checked_pmf(law: CountingLaw, counts: Array) -> Array:
    """Return the pmf at consecutive counts.

    ValueError is raised if there are no counts, a mass is not finite, or the cdf contradicts them.
    """
    if len(counts) == 0:
        raise _no_mass(law.name)
    masses = quietly(law.density, counts)
    is_bad = ~np.isfinite(masses)
    if is_bad.any():
        raise inaccurate(law.name, f"its pmf is {masses[is_bad][0]} at {counts[is_bad][0]:g}")
    starts = np.unique(np.arange(_CHECKED_RANGES) * len(counts) // _CHECKED_RANGES)
    edges = np.append(counts[starts], counts[-1] + 1)
    by_cdf = law.difference(edges[:-1], edges[1:]).mass
    check_agreement(law.name, by_cdf, np.add.reduceat(masses, starts))
    return masses


def _kde_roots(kde: Any, grid: Grid) -> GridFunction:
    """Return the roots of a `gaussian_kde`, whose arrays have a row for each variable."""
    if kde.d != len(grid.bits):
        raise _unsuited(kde, grid, f"it has {kde.d}")
    if kde.d > 1:
        draws = kde.resample(DRAWS, seed=0).T
        return _midpoint_roots(_name(kde), lambda places: kde.pdf(places.T), draws, grid)
    mass_between = np.vectorize(kde.integrate_box_1d, otypes=[float])
    below = partial(mass_between, -np.inf)
    above = partial(mass_between, high=np.inf)
    return _continuous_roots(Law(_name(kde), (-np.inf, np.inf), kde.pdf, below, above), grid)


def _joint_roots(distribution: Any, grid: Grid) -> GridFunction:
    """Return the roots of a continuous distribution of several variables.

    Anything else, or one with another number of variables than the grid, raises ValueError.
    """
    name = _name(distribution)
    if not hasattr(distribution, "rvs"):
        raise _unsuited(distribution, grid, "it is none of SciPy's distributions")
    if hasattr(distribution, "pmf"):
        raise _unsuited(distribution, grid, "it is discrete, and of several variables")
    if not hasattr(distribution, "pdf"):
        raise _unsuited(distribution, grid, "it has no pdf")
    if callable(distribution):
        raise _unsuited(distribution, grid, "call it with its parameters first")
    if name in _SURFACES:
        raise _unsuited(distribution, grid, f"it lies on a {_SURFACES[name]}, which has no volume")

    draws = distribution.rvs(size=DRAWS, random_state=np.random.default_rng(0))
    density = distribution.pdf
    if name == "normal_inverse_gamma":
        draws = np.transpose(draws)
        density = partial(_by_variable, distribution.pdf)
    if np.ndim(draws) == 1:
        raise _unsuited(distribution, grid, "for one variable, take a class such as norm or t")
    if np.ndim(draws) > 2:
        raise _unsuited(distribution, grid, "its values are matrices")
    if draws.shape[1] != len(grid.bits):
        raise _unsuited(distribution, grid, f"it has {draws.shape[1]}")
    return _midpoint_roots(name, density, draws, grid)


def _by_variable(pdf: Any, places: Array) -> Array:
    """Call a pdf that takes an argument for each variable."""
    return pdf(*places.T)


def _midpoint_roots(name: str, density: Any, draws: Array, grid: Grid) -> GridFunction:
    """Return the root of a density at the middle of each bin. `draws` is (DRAWS, variables)."""

    def roots(points: Array) -> Array:
        return np.sqrt(density(grid.middles(points))).ravel()

    hints = grid.clipped((draws - grid.low) / grid.step)
    return GridFunction(f"distribution {name}", grid, roots, hints)
