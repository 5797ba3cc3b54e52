"""A grid of bins over a domain, and a function on it.

A point is a row with the number of its bin in each variable, so points are (points, variables).
Each wire holds one bit of one of those numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pl_mpsprep._checks import one_of, unmasked, whole
from pl_mpsprep._linalg import Array

_MAX_BITS = 52  # of one variable; double precision could not tell finer bins apart
_MAX_WIRES = 512  # so that the number of bins stays well within double precision
_CHUNK = 2**18  # points that the user's function gets in one call
_RECHECKED = 32  # points at which it is called again, to see whether NumPy has truncated its values
_SAME_VALUE = 1e-6  # the share of the peak within which two values agree, in single precision too


class _Wire(NamedTuple):
    """The bit of value 2^power in the number of a variable's bin."""

    variable: int
    power: int


class Survey(NamedTuple):
    """Points all over a grid, whose bits are every prefix followed by every suffix."""

    points: Array  # (prefixes · suffixes, variables)
    prefixes: Array  # the bits of the wires before a cut, (prefixes, wires)
    suffixes: Array  # and those of the wires after it, (suffixes, wires)


class Grid:
    """The bins of a domain, and the bit that each wire stands for.

    Attributes:
        low, high, step: for each variable, the ends of the domain and the width of a bin.
        bits: for each variable, the number of its wires.
        width: the number of all the wires.
        variables, powers: wire k holds the bit of value 2^powers[k] of variable variables[k].
        weights: (wires, variables), so that a point is its wires' bits @ weights.
    """

    def __init__(self, domain: Any, bits: Any, order: str) -> None:
        self.low, self.high = _checked_domain(domain)
        counts = _checked_bits(bits, len(self.low))
        wires = _wires(counts, one_of("order", order, ("row_major", "interleaved")))
        self.variables = np.array([wire.variable for wire in wires])
        self.powers = np.array([wire.power for wire in wires])
        self.bits = np.array(counts)
        self.width = len(wires)
        self.step = (self.high - self.low) / 2.0**self.bits
        self.weights = np.zeros((self.width, len(counts)), int)
        self.weights[np.arange(self.width), self.variables] = 2**self.powers

    def middles(self, points: Array) -> Array:
        """Return the coordinates of the middle of each point's bin."""
        return self.low + (points + 0.5) * self.step

    def bits_of(self, points: Array) -> Array:
        """Return the bit that each point has on each wire, (points, wires)."""
        shifted = points[:, self.variables] >> self.powers
        return shifted & 1

    def clipped(self, points: Array) -> Array:
        """Return the points of the grid for real numbers of bins, which may lie outside it."""
        return points.clip(0, 2.0**self.bits - 1).astype(int)

    def near(self, points: Array, rng: Generator) -> Array:
        """Move each point by a random step of any scale, from one bin to the whole domain."""
        scales = 2.0 ** (rng.random((len(points), 1)) * self.bits)
        moves = np.rint(scales * rng.normal(size=points.shape))
        return self.clipped(points + moves)

    def survey(self, depth: int, rng: Generator) -> Survey:
        """Return a random point in each of 2^depth equal parts of the grid.

        The `depth` coarsest wires take all their values, half of them in the prefixes and half in
        the suffixes. With every wire among them, the points are the whole grid, in the state's
        order.
        """
        fineness = self.bits[self.variables] - self.powers
        coarsest = np.sort(np.argsort(fineness, kind="stable")[:depth])
        in_prefixes, in_suffixes = np.split(coarsest, [depth // 2])
        cut = in_suffixes[0]
        prefixes = self._all_values_of(in_prefixes, rng)[:, :cut]
        suffixes = self._all_values_of(in_suffixes, rng)[:, cut:]
        prefix_points = prefixes @ self.weights[:cut]
        suffix_points = suffixes @ self.weights[cut:]
        points = prefix_points[:, None] + suffix_points
        return Survey(points.reshape(-1, len(self.bits)), prefixes, suffixes)

    def _all_values_of(self, wires: Array, rng: Generator) -> Array:
        """Return a row of bits for each value of some wires, in order. Other bits are random."""
        count = 2 ** len(wires)
        bits = rng.integers(2, size=(count, self.width))
        bits[:, wires] = np.indices([2] * len(wires)).reshape(-1, count).T
        return bits


def _checked_domain(domain: Any) -> tuple[Array, Array]:
    """Return the low ends and the high ends of one pair (low, high), or of several."""
    unmasked("domain", domain)
    try:
        low, high = np.array(domain, float, ndmin=2).T
    except (TypeError, ValueError):
        is_valid = False
    else:
        is_list_of_pairs = low.ndim == 1 and low.size > 0
        is_finite = np.isfinite([low, high]).all()
        is_valid = bool(is_list_of_pairs and is_finite and (low < high).all())
    if not is_valid:
        raise ValueError(f"domain must be finite pairs (low, high), low first; got {domain!r}.")
    return low, high


def _checked_bits(bits: Any, variables: int) -> list[int]:
    """Return the number of bits of each variable, from one number for all or one for each."""
    given = bits if np.ndim(bits) > 0 else [bits] * variables
    counts = [whole("bits", count) for count in given]
    if len(counts) != variables or max(counts) > _MAX_BITS or sum(counts) > _MAX_WIRES:
        raise ValueError(
            f"bits is at most {_MAX_BITS} for each variable, and {_MAX_WIRES} in all; got {bits!r}."
        )
    return counts


def _wires(counts: list[int], order: str) -> list[_Wire]:
    """Return what each wire stands for, coarsest first, given each variable's bit count."""
    wires = []
    for variable, count in enumerate(counts):
        wires += [_Wire(variable, power) for power in reversed(range(count))]
    if order == "row_major":
        return wires
    if order == "interleaved":
        return sorted(wires, key=lambda wire: -wire.power)
    raise NotImplementedError(f"A grid has no order {order!r}.")


@dataclass(frozen=True)
class GridFunction:
    """The amplitudes that a user wants on a grid, not normalised. Calling it checks the values."""

    name: str  # what errors call it
    grid: Grid
    unchecked: Callable[[Array], Any]  # from points to a value for each
    hints: Array  # points that are drawn from the squared amplitudes, or none
    mass: float = 0  # the sum of the squared amplitudes over the grid, or 0 if that is unknown

    def __call__(self, points: Array) -> Array:
        """Return the value at each point in double precision, and refuse all but finite numbers."""
        chunks = np.split(points, range(_CHUNK, len(points), _CHUNK))
        return np.concatenate([self._checked_values(chunk) for chunk in chunks])

    def first_look(self, points: Array) -> Array:
        """Return the value at each point, and refuse values that are truncated or all zero."""
        values = self(points)
        if self._is_truncated(points, values):
            raise ValueError(
                f"The {self.name}'s values depend on which point comes first, as when np.vectorize "
                "casts all of them to the integer type of the first. Give it otypes=[float], or "
                "return 0.0 in place of 0."
            )
        if not values.any():
            raise ValueError(
                f"The {self.name} is zero at all {len(points):,} points tried in the domain."
            )
        return values

    def _is_truncated(self, points: Array, values: Array) -> bool:
        """Tell whether some values were cast to the type of the first in their call.

        Such a point has another value when it comes alone. It has that also behind another such
        point, but the cast one behind the first. A function that uses its whole array, as to
        normalise it, does not behave so.

        This calls the function again on a few points. If any such call raises, the answer is False.
        """
        sizes = np.abs(values)
        evenly = np.linspace(0, len(points) - 1, _RECHECKED).astype(int)
        rechecked = np.union1d(evenly, sizes.argmax())

        def has_value(index: int, value: complex, behind: list[int]) -> bool:
            found = self(points[[*behind, index]])[-1]
            return bool(abs(found - value) <= _SAME_VALUE * sizes.max())

        try:
            changed = [
                index for index in rechecked if not has_value(index, values[index], behind=[])
            ]
            if not changed:
                return False
            index = changed[-1]
            (alone,) = self(points[[index]])
            first = index - index % _CHUNK
            is_cast_behind_first = has_value(index, values[index], behind=[first])
            return is_cast_behind_first and has_value(index, alone, behind=changed[:1])
        except Exception:
            return False

    def _checked_values(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(unmasked(f"The {self.name}'s result", self.unchecked(points)))
        is_numeric = values.dtype.kind in "biufc"  # Boolean, integer, real or complex
        if values.shape != (len(points),) or not is_numeric:
            raise ValueError(
                f"The {self.name} must give {len(points)} numbers, one a point; got the shape "
                f"{values.shape} of {values.dtype}."
            )
        is_bad = ~np.isfinite(values)
        if is_bad.any():
            point = self.grid.middles(points[is_bad][0]).tolist()
            raise ValueError(f"The {self.name} gives {values[is_bad][0]} at the point {point}.")
        return values.astype(complex if np.iscomplexobj(values) else float)
