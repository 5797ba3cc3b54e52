"""Functions and distributions on a grid, as states.

A point is a row with the number of its bin in each variable. A small grid is evaluated in full. On
a large one teneva interpolates, and starts again from the points that a check finds worst.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.canonical import right_sweep
from pl_mpsprep._mps.compression import compressed_chain, within
from pl_mpsprep._state.mps import MPS, truncation
from pl_mpsprep._types import Order
from pl_mpsprep._workers import tracked

_DENSE_WIRES, _CHUNK = 22, 1 << 18
_DRAWS, _SEEDS, _ROUNDS = 2048, 8, 12
_SMALL_BOND, _LARGE_BOND = 64, 320
_FINE, _COARSE, _WORST = 1e-15, 1e-10, 1e-6  # errors: the aims at small and large bonds; the limit


class _Grid:
    """The bins, and the variable and the power of two that each wire stands for."""

    def __init__(self, domain: Any, bits: Any, order: str) -> None:
        try:
            self.low, self.high = np.array(domain, float, ndmin=2).T
        except (TypeError, ValueError):
            self.low = self.high = np.array([np.nan])
        sides = self.high - self.low if np.isfinite([self.low, self.high]).all() else np.zeros(1)
        if sides.ndim > 1 or not sides.size or sides.min() <= 0:
            raise ValueError(f"domain must be finite pairs (low, high), low first; got {domain!r}.")
        counts = [whole("bits", n) for n in (bits if np.ndim(bits) else [bits] * len(self.low))]
        if len(counts) != len(self.low) or max(counts) > 52 or sum(counts) > 512:
            raise ValueError(f"bits is at most 52 for each variable, and 512 in all; got {bits!r}.")
        wires = [(v, power) for v, count in enumerate(counts) for power in range(count)[::-1]]
        if one_of("order", order, ("row_major", "interleaved")) == "interleaved":
            wires.sort(key=lambda wire: -wire[1])
        self.variables, self.powers = np.transpose(wires)
        self.bits, self.width = np.array(counts), len(wires)
        self.step = sides / 2.0**self.bits
        self.weights = np.eye(len(counts), dtype=int)[self.variables] << self.powers[:, None]

    def middles(self, points: Array) -> Array:
        return self.low + (points + 0.5) * self.step

    def bits_of(self, points: Array) -> Array:
        return points[:, self.variables] >> self.powers & 1

    def clipped(self, points: Array) -> Array:
        return points.clip(0, 2.0**self.bits - 1).astype(int)

    def near(self, points: Array, rng: Generator) -> Array:
        """Move each point by a step of any scale, from one bin to the whole domain."""
        scales = 2.0 ** (rng.random((len(points), 1)) * self.bits)
        return self.clipped(points + np.rint(scales * rng.normal(size=points.shape)))

    def survey(self, depth: int, rng: Generator) -> tuple[Array, Array, Array]:
        """Return a point in each of 2^depth equal cells, and the bits whose pairs they are."""
        coarse = np.sort(np.argsort(self.bits[self.variables] - self.powers, kind="stable")[:depth])
        cut, halves = coarse[depth // 2], []
        for some in np.split(coarse, [depth // 2]):
            halves.append(rng.integers(2, size=(1 << len(some), self.width)))
            halves[-1][:, some] = np.indices([2] * len(some)).reshape(-1, len(halves[-1])).T
        first, rest = halves[0][:, :cut], halves[1][:, cut:]
        points = (first @ self.weights[:cut])[:, None] + rest @ self.weights[cut:]
        return points.reshape(-1, len(self.bits)), first, rest


def _values(name: str, function: Callable, grid: _Grid, points: Array) -> Array:
    """Evaluate a function of points in chunks, and refuse all but finite numbers."""
    chunks = []
    for some in np.split(points, range(_CHUNK, len(points), _CHUNK)):
        with np.errstate(all="ignore"):
            values = np.asarray(function(some))
        if values.shape != (len(some),) or values.dtype.kind not in "biufc":
            got = f"the shape {values.shape} of {values.dtype}"
            raise ValueError(f"The {name} must give {len(some)} numbers, one a point; got {got}.")
        if (bad := ~np.isfinite(values)).any():
            point = grid.middles(some[bad][0]).tolist()
            raise ValueError(f"The {name} gives {values[bad][0]} at the point {point}.")
        chunks.append(values.astype(complex if np.iscomplexobj(values) else float))
    return np.concatenate(chunks)


def _rows(chain: list[Array], bits: Array) -> tuple[Array, Array]:
    """Return the tensors' product along each row of bits, and its mean square at each bond."""
    rows, squares = np.ones((len(bits), 1)), [np.ones(len(bits))]
    for tensor, column in zip(chain, bits.T):
        rows = np.where(column[:, None], rows @ tensor[:, 1], rows @ tensor[:, 0])
        squares.append((np.abs(rows) ** 2).mean(axis=1))
    return rows, np.transpose(squares)


def _steps(grid: _Grid, target: Callable, points: Array, rng: Generator) -> Array:
    """Bisect towards a steep change near each point, and return the bins on both its sides."""
    ends = np.stack([points, grid.near(points, rng)])
    values = np.stack([*map(target, ends)])
    for _ in range(grid.bits.max()):
        value = target(middle := ends.sum(axis=0) // 2)
        moved = np.abs(values - value).argmin(axis=0), np.arange(len(points))
        ends[moved], values[moved] = middle, value
    return np.unique(np.concatenate(ends), axis=0)


def _checked(
    grid: _Grid, chain: list[Array], target: Callable, norm: float, hints: Array, rng: Generator
) -> tuple[float, Array]:
    """Estimate |target / norm - chain|² by importance sampling, and return the worst points.

    The chain is left-canonical. A point's bits follow a random Schmidt vector up to some depth, and
    are even beyond. So depth 0 draws evenly, full depth from the state, and those between crowd at
    steps and kinks. Hints, and neighbours of the state's points, count as drawn from the target.
    """
    depths = np.r_[[0] * _DRAWS, np.arange(4 * _DRAWS) % grid.width, [grid.width] * _DRAWS]
    bits, columns = rng.integers(2, size=(len(depths), grid.width)), np.ones((len(depths), 1))
    for site, tensor in reversed(list(enumerate(chain))):
        starts, size = depths <= site + 1, tensor.shape[2]
        columns[starts] = np.eye(size)[rng.integers(size, size=starts.sum())]
        both = np.stack([columns @ tensor[:, bit].T for bit in (0, 1)])
        odds = (np.abs(both) ** 2).sum(axis=2)
        is_one = rng.random(len(depths)) * odds.sum(axis=0) < odds[1]
        bits[depths > site, site] = is_one[depths > site]
        columns = np.where(is_one[:, None], both[1], both[0])
    points = np.vstack([bits @ grid.weights, hints, grid.near(bits[-_DRAWS:] @ grid.weights, rng)])
    wanted, (got, squares) = target(points) / norm, _rows(chain, grid.bits_of(points))
    density = squares @ (np.bincount(depths) / 2.0 ** np.arange(grid.width + 1)[::-1])
    errors = np.abs(wanted - got[:, 0]) ** 2 / (density + (len(hints) + _DRAWS) * abs(wanted) ** 2)
    worst = points[np.argsort(-errors, kind="stable")[:_SEEDS]]
    # Draws rarely meet a step that is off by a few bins, so those are sought. Each counts once.
    steps = _steps(grid, target, np.vstack([points[::32], worst, worst]), rng)
    slips = np.abs(target(steps) / norm - _rows(chain, grid.bits_of(steps))[0][:, 0]) ** 2
    worst = np.vstack([worst, steps[np.argsort(-slips, kind="stable")[: 2 * _SEEDS]]])
    return max(errors.sum(), slips.sum()), worst


def _crossed(
    grid: _Grid, target: Callable, train: list[Array], seeds: Array, aim: float, parts: Array
) -> tuple[list[Array], float]:
    """Return a better train, normalised, and its norm. It is real, with a last site for `parts`."""
    import teneva  # which loads numba

    sizes, kick = [2] * grid.width + [len(parts)], max(8, max(map(len, train), default=0) // 4)
    for bits in grid.bits_of(seeds):
        seed = [np.eye(2)[None, bit, :, None] for bit in bits] + [np.ones((1, len(parts), 1))]
        train = teneva.add(train, seed) if train else seed

    def counter(weights: Array) -> list[Array]:  # the train of Σ weights[k] · level k
        sites = ([[[1, level * w], [0, 1.0]] for level in range(n)] for n, w in zip(sizes, weights))
        first, *inner, last = (np.stack(site, axis=1) for site in sites)
        return [first[:1], *inner, last[:, :, 1:]]

    def part(rows: Array) -> Array:
        return (target(rows[:, :-1].astype(int)) / parts[rows[:, -1].astype(int)]).real

    # teneva.cross would take memory of the fourth power of the bond.
    counters = [counter(weights) for weights in block_diag(grid.weights, 1).T]
    train = teneva.cross_act(part, counters, train, aim**0.5 / 10, 1, 480, kick, seed=0)
    rights, logs = zip(*right_sweep(train))
    train, _ = compressed_chain(rights[::-1], within(grid.width, None, aim / 10), sweeps=0)
    return train, np.exp(sum(logs))


def _state(
    name: str, function: Callable, grid: _Grid, limits: tuple, hints: Array, mass: float = 0
) -> MPS:
    """Return the state of a function of points. Its squares add up to `mass`, if that is given."""
    rng, (max_bond, max_error) = np.random.default_rng(0), truncation(*limits)
    allowed, is_dense = _FINE if max_error is None else max_error, grid.width <= _DENSE_WIRES
    points, first, rest = grid.survey(grid.width if is_dense else 12 if mass else 20, rng)
    points = points if is_dense else np.vstack([points, hints, 0 * grid.bits, 2**grid.bits - 1])
    if not (values := _values(name, function, grid, points)).any():
        raise ValueError(f"The {name} is zero at all {len(points):,} points tried in the domain.")
    if is_dense:
        return MPS.from_vector(values, max_bond, allowed)
    seeds = points[[np.abs(values).argmax()]]
    for _ in range(30):  # climb, since a narrow peak may have shown only its foot
        trials = np.vstack([seeds, grid.near(seeds.repeat(256, axis=0), rng)])
        heights = np.abs(_values(name, function, grid, trials))
        seeds, height = trials[[heights.argmax()]], heights.max()

    def target(points: Array) -> Array:
        return _values(name, function, grid, points) / height

    parts, train = np.array([1, 1j] if np.iscomplexobj(values) else [1]), list[Array]()
    aim, before, limit = _FINE, np.inf, max_error or _WORST
    for _ in tracked(range(_ROUNDS), "Interpolating", "round"):
        with one_thread():
            train, norm = _crossed(grid, target, train, seeds, aim, parts)
        chain = [*train[:-2], train[-2] @ train[-1][:, :, 0] @ parts[:, None]]
        bond = max(map(len, train))
        error, seeds = _checked(grid, chain, target, norm, hints, rng)
        got = _rows(chain, first)[0] @ _rows([site.T for site in chain[::-1]], rest[:, ::-1])[0].T
        misses = np.abs(values[: got.size] / height / norm - got.ravel()) ** 2
        error = max(error, misses.mean() * 2.0**grid.width)
        # An error e explains a mass that is off by 2√e. Any more is a part that no point has met.
        if mass and (lost := abs((norm * height / mass**0.5) ** 2 - 1)) > 1e-9 + 4 * error**0.5:
            error = max(error, lost)
        state = MPS(chain).compress(max_bond, max(0, allowed**0.5 - error**0.5) ** 2)
        is_hidden = bond >= _SMALL_BOND and error <= state.truncation_error / 100
        if error <= aim or is_hidden or bond > _LARGE_BOND:
            break
        if bond >= _SMALL_BOND:
            aim = max(aim, limit / 10 if max_error else _COARSE)
            if before <= min(limit, error / 10):  # a larger bond did harm, so it has fitted noise
                aim, train = limit / 10, []
        seeds, before = np.vstack([seeds, points[misses.argmax()]]), error
    if not error <= max(limit, state.truncation_error / 10):
        point = grid.middles(seeds[0]).tolist()
        where = "of its mass" if mass and error == lost else f"near {point}"
        raise ValueError(
            f"At bond {bond} the interpolation still misses {error:.1e} {where}. The {name} is too "
            "rough or too narrow; give fewer bits, a tighter domain or a larger max_error."
        )
    return state._cut(min(1, (error**0.5 + state.truncation_error**0.5) ** 2))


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
    grid = _Grid(domain, bits, order)

    def amplitudes(points: Array) -> Any:
        return function(*grid.middles(points).T)

    return _state("function", amplitudes, grid, (max_bond, max_error), grid.weights[:0])


def _masses(distribution: Any, median: float, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mass from each low to before its high, and that of the nearer tail with it."""
    edges, is_upper = np.stack([low, high]), low > median
    tails = distribution.pmf(edges) if hasattr(distribution, "pmf") else np.zeros(edges.shape)
    above = getattr(distribution, "sf", None) or distribution.ccdf
    tails[:, is_upper] += above(edges[:, is_upper])
    tails[:, ~is_upper] = (distribution.cdf(edges[:, ~is_upper]) - tails[:, ~is_upper])[::-1]
    return (tails[0] - tails[1]).clip(0), tails[0]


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
    grid, limits = _Grid(domain, bits, order), (max_bond, max_error)
    inverse = getattr(distribution, "icdf" if hasattr(distribution, "ccdf") else "ppf", None)
    if len(grid.bits) > 1 and hasattr(distribution, "rvs") and hasattr(distribution, "pdf"):
        draws = distribution.rvs(size=_DRAWS, random_state=np.random.default_rng(0))
        if draws.shape == (_DRAWS, len(grid.bits)):

            def roots(points: Array) -> Array:
                return np.sqrt(distribution.pdf(grid.middles(points))).ravel()

            hints = grid.clipped((draws - grid.low) / grid.step)
            return _state("distribution", roots, grid, limits, hints)
    if len(grid.bits) > 1 or inverse is None or np.size(median := inverse(0.5)) != 1:
        raise ValueError(
            f"distribution must be one of SciPy's, of the domain's {len(grid.bits)} variable(s). "
            "Give the square root of any other density to from_function."
        )

    (total,), _ = _masses(distribution, median, grid.low, grid.high)

    def amplitudes(points: Array) -> Array:
        low, high = (grid.low + (points[:, 0] + end) * grid.step for end in (0, 1))
        mass, tail = _masses(distribution, median, low, high)
        if hasattr(distribution, "pdf"):  # which is better where rounding spoils a difference
            middle = grid.middles(points[:, 0])
            left, density, right = distribution.pdf(np.stack([low, middle, high]))
            bend = (left - density) * (high - middle) + (right - density) * (middle - low)
            is_straight = abs(bend) <= 1e-6 * density * (high - low)  # unlike near a pole
            rounding = 2e-15 * (abs(low) + abs(median)) * density * is_straight + 1e-13 * total
            is_noisy = (mass <= 1e-7 * tail) | (abs(mass - density * grid.step) <= rounding)
            mass = np.where(is_noisy & np.isfinite(density), density * grid.step, mass)
        return np.sqrt(mass)

    quantiles = inverse(distribution.cdf(grid.low) + total * (np.arange(_DRAWS) + 0.5) / _DRAWS)
    hints = grid.clipped(np.nan_to_num((quantiles[:, None] - grid.low) / grid.step))
    return _state("distribution", amplitudes, grid, limits, hints, total)
