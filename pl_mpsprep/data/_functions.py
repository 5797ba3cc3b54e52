"""Functions and distributions on a grid, as states.

A point is a row with the number of its bin in each variable. A small grid is evaluated in full, and
a large one is interpolated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._state.mps import MPS, truncation
from pl_mpsprep._types import Order
from pl_mpsprep.data._grid import Grid, GridFunction
from pl_mpsprep.data._interpolation import FINE, interpolated
from pl_mpsprep.data._misses import DRAWS

_DENSE_WIRES = 22  # the largest grid that is evaluated in full

# A bin's mass is a difference of two tails. These say where rounding spoils that difference.
_CANCELLED = 1e-7  # a mass below this share of its tail has lost half its digits
_EDGE_ROUNDING = 2e-15  # the error in the place of a bin's edge, as a share of its size
_MASS_ROUNDING = 1e-13  # the error in a tail, as a share of the domain's mass
_STRAIGHT = 1e-6  # the share by which a density may bend within a bin, and count as linear


class _Masses(NamedTuple):
    """The probabilities of some intervals."""

    inside: Array
    tail: Array  # of the interval and all beyond it, on the side away from the median


def _state(function: GridFunction, max_bond: int | None, max_error: float | None) -> MPS:
    """Return the state of a function on its grid, within the limits of `MPS.compress`."""
    max_bond, max_error = truncation(max_bond, max_error)
    grid = function.grid
    if grid.width > _DENSE_WIRES:
        return interpolated(function, max_bond, max_error)
    every_point = grid.survey(grid.width, np.random.default_rng(0)).points
    values = function.not_all_zero(every_point)
    allowed = FINE if max_error is None else max_error
    return MPS.from_vector(values, max_bond, allowed)


def from_function(
    function: Callable[..., Any],
    domain: Any,
    bits: Any,
    order: Order = "row_major",
    max_bond: int | None = None,
    max_error: float | None = None,
) -> MPS:
    """Return the state whose amplitudes are a function's values at the midpoints of a grid.

    Args:
        function: takes an array for each variable, and gives a real or complex array like them.
        domain: (low, high), or one such pair for each variable.
        bits: cuts each variable into 2^bits bins, coarsest wire first. Or one number for each.
        order: "row_major" gives each variable a run of wires, and "interleaved" alternates them.
        max_bond, max_error: the limits of `MPS.compress`.

    Returns:
        The state. Above 22 wires it is interpolated, and `truncation_error` comes from samples.

    Raises:
        ValueError: for values that are not finite or all zero, or if the interpolation misses by
            more than `max_error`, or 1e-6 without one.

    >>> mp.data.from_function(np.sin, (0, 10), bits=40)
    MPS(sites=40, wires=40, max_bond=2, periodic=False)
    """
    grid = Grid(domain, bits, order)

    def amplitudes(points: Array) -> Any:
        coordinates = grid.middles(points).T  # a row for each variable
        return function(*coordinates)

    no_hints = np.zeros((0, len(grid.bits)), int)
    return _state(GridFunction("function", grid, amplitudes, no_hints), max_bond, max_error)


def from_distribution(
    distribution: Any,
    domain: Any,
    bits: Any,
    order: Order = "row_major",
    max_bond: int | None = None,
    max_error: float | None = None,
) -> MPS:
    """Return the state whose probabilities follow a SciPy distribution within a domain.

    Args:
        distribution: of one variable, whose bins' masses are taken; or of several, whose `pdf` is
            taken at the midpoints.
        domain, bits, order, max_bond, max_error: as for `from_function`.

    Returns:
        The state, as from `from_function`. The mass outside the domain is left out.

    Raises:
        ValueError: as `from_function` does, and if the state lacks some of the mass of the `cdf`.

    >>> from scipy.stats import norm
    >>> (mp.data.from_distribution(norm(), (-2, 2), bits=2).to_vector() ** 2).round(3).tolist()
    [0.142, 0.358, 0.358, 0.142]
    """
    grid = Grid(domain, bits, order)
    variables = len(grid.bits)
    if variables == 1:
        roots = _univariate_roots(distribution, grid)
    else:
        roots = _multivariate_roots(distribution, grid)
    if roots is None:
        raise ValueError(
            f"distribution must be one of SciPy's, of the domain's {variables} variable(s). "
            "Give the square root of any other density to from_function."
        )
    return _state(roots, max_bond, max_error)


def _multivariate_roots(distribution: Any, grid: Grid) -> GridFunction | None:
    """Return the root of the density in each bin, or None if the distribution does not suit."""
    if not (hasattr(distribution, "rvs") and hasattr(distribution, "pdf")):
        return None
    draws = distribution.rvs(size=DRAWS, random_state=np.random.default_rng(0))
    if draws.shape != (DRAWS, len(grid.bits)):
        return None

    def roots(points: Array) -> Array:
        return np.sqrt(distribution.pdf(grid.middles(points))).ravel()

    hints = grid.clipped((draws - grid.low) / grid.step)
    return GridFunction("distribution", grid, roots, hints)


def _univariate_roots(distribution: Any, grid: Grid) -> GridFunction | None:
    """Return the root of the mass in each bin, or None if the distribution does not suit."""
    # SciPy's newer classes have icdf and ccdf, where the older ones have ppf and sf.
    is_newer = hasattr(distribution, "ccdf")
    quantile = getattr(distribution, "icdf" if is_newer else "ppf", None)
    if quantile is None:
        return None
    median = quantile(0.5)
    if np.size(median) != 1:
        return None
    (total,) = _masses(distribution, median, grid.low, grid.high).inside

    def roots(points: Array) -> Array:
        return np.sqrt(_bin_masses(distribution, median, total, grid, points[:, 0]))

    # The hints cut the domain's mass into equal shares.
    probabilities = distribution.cdf(grid.low) + total * (np.arange(DRAWS) + 0.5) / DRAWS
    places = (quantile(probabilities)[:, None] - grid.low) / grid.step
    hints = grid.clipped(np.nan_to_num(places))
    return GridFunction("distribution", grid, roots, hints, total)


def _masses(distribution: Any, median: float, low: Array, high: Array) -> _Masses:
    """Return P(low ≤ X < high) for each interval, as a difference within the nearer tail.

    Near 1, a cumulative probability would have lost the digits of a small mass.
    """
    edges = np.stack([low, high])
    on_edge = np.zeros(edges.shape)  # P(X = edge)
    if hasattr(distribution, "pmf"):
        on_edge = distribution.pmf(edges)
    survival = getattr(distribution, "sf", None)
    if survival is None:
        survival = distribution.ccdf

    with_interval = np.empty(len(low))
    beyond_interval = np.empty(len(low))
    is_upper = low > median
    from_edge_up = on_edge[:, is_upper] + survival(edges[:, is_upper])  # P(X ≥ edge)
    with_interval[is_upper] = from_edge_up[0]
    beyond_interval[is_upper] = from_edge_up[1]
    is_lower = ~is_upper
    below_edge = distribution.cdf(edges[:, is_lower]) - on_edge[:, is_lower]  # P(X < edge)
    with_interval[is_lower] = below_edge[1]
    beyond_interval[is_lower] = below_edge[0]
    return _Masses((with_interval - beyond_interval).clip(0), with_interval)


def _bin_masses(distribution: Any, median: float, total: float, grid: Grid, bins: Array) -> Array:
    """Return the mass in some bins of one variable, whose whole domain has the mass `total`.

    It is a difference of tails, or else density · width where rounding spoils that difference.
    """
    low = grid.low + bins * grid.step
    high = grid.low + (bins + 1) * grid.step
    mass, tail = _masses(distribution, median, low, high)
    if not hasattr(distribution, "pdf"):
        return mass
    middle = grid.middles(bins)
    at_low, density, at_high = distribution.pdf(np.stack([low, middle, high]))
    by_density = density * grid.step

    bend = (at_low - density) * (high - middle) + (at_high - density) * (middle - low)
    is_straight = abs(bend) <= _STRAIGHT * density * (high - low)  # unlike near a pole
    edge_rounding = _EDGE_ROUNDING * (abs(low) + abs(median)) * density
    rounding = np.where(is_straight, edge_rounding, 0) + _MASS_ROUNDING * total
    has_cancelled = mass <= _CANCELLED * tail
    agrees_to_rounding = abs(mass - by_density) <= rounding
    prefers_density = (has_cancelled | agrees_to_rounding) & np.isfinite(density)
    return np.where(prefers_density, by_density, mass)
