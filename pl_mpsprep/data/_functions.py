"""Functions and distributions on a grid, as states.

A point is a row with the number of its bin in each variable. A small grid is evaluated in full, and
a large one is interpolated.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pl_mpsprep._checks import unmasked
from pl_mpsprep._linalg import Array
from pl_mpsprep._state.mps import MPS, truncation
from pl_mpsprep._types import Order
from pl_mpsprep.data._distributions import roots_of
from pl_mpsprep.data._grid import Grid, GridFunction
from pl_mpsprep.data._interpolation import FINE, interpolated

_DENSE_WIRES = 22  # the largest grid that is evaluated in full


def _state(function: GridFunction, max_bond: int | None, max_error: float | None) -> MPS:
    """Return the state of a function on its grid, within the limits of `MPS.compress`."""
    grid = function.grid
    if grid.width > _DENSE_WIRES:
        return interpolated(function, max_bond, max_error)
    every_point = grid.survey(grid.width, np.random.default_rng(0)).points
    values = function.first_look(every_point)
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
        ValueError: for values that are masked, not finite, all zero or truncated to integers by
            NumPy; or if the interpolation misses by more than `max_error`, or 1e-6 without one.

    >>> mp.data.from_function(np.sin, (0, 10), bits=40)
    MPS(sites=40, wires=40, max_bond=2, periodic=False)
    """
    grid = Grid(domain, bits, order)
    max_bond, max_error = truncation(max_bond, max_error)

    def amplitudes(points: Array) -> Any:
        coordinates = grid.middles(points).T  # a row for each variable
        if isinstance(function, np.vectorize) and function.otypes is None:
            return _in_common_type(function, coordinates)
        return function(*coordinates)

    no_hints = np.zeros((0, len(grid.bits)), int)
    return _state(GridFunction("function", grid, amplitudes, no_hints), max_bond, max_error)


def _in_common_type(function: np.vectorize, coordinates: Array) -> Array:
    """Call a vectorized function, without casting all its values to the type of the first."""
    as_objects = np.vectorize(
        function.pyfunc, [object], excluded=function.excluded, signature=function.signature
    )
    values = np.asarray(as_objects(*coordinates)).tolist()
    return np.array(unmasked("The function's result", values))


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
        distribution: of one variable, whose bins' masses are taken; or a continuous one of
            several, whose `pdf` is taken at the midpoints.
        domain, bits, order, max_bond, max_error: as for `from_function`.

    Returns:
        The state, as from `from_function`. The mass outside the domain is left out.

    Raises:
        ValueError: as `from_function` does; if the `cdf` contradicts the `pdf` or `pmf`, or neither
            is accurate in the domain; or if the state lacks some of the domain's mass.

    >>> from scipy.stats import norm
    >>> (mp.data.from_distribution(norm(), (-2, 2), bits=2).to_vector() ** 2).round(3).tolist()
    [0.142, 0.358, 0.358, 0.142]
    """
    grid = Grid(domain, bits, order)
    max_bond, max_error = truncation(max_bond, max_error)
    return _state(roots_of(distribution, grid), max_bond, max_error)
