"""The state of a function on a grid that is too large to evaluate, by cross interpolation.

Each round, teneva improves a train, starting also from the points that the last check found worst,
the seeds. A train is a real chain with one more site at its end, whose levels are the parts of a
value: the real part, and for a complex function the imaginary one. An error is the squared
distance between normalised states.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.canonical import largest_bond, right_sweep
from pl_mpsprep._mps.compression import compressed_chain, within
from pl_mpsprep._state.mps import MPS
from pl_mpsprep._workers import tracked
from pl_mpsprep.data._grid import GridFunction, Survey
from pl_mpsprep.data._misses import amplitudes_on, sampled_error

FINE = 1e-15
"""The error that is aimed at while the bond is small, and that a compression may always make."""

_COARSE = 1e-10  # the error that is aimed at once the bond is not small
_WORST = 1e-6  # the error above which a result is refused, without a max_error
_MARGIN = 10  # an error that is so many times smaller than another is well below it
_HIDDEN_MARGIN = 100  # and so many times below the compression's, it is not worth lowering
_ROUNDS = 12  # at most

_SMALL_BOND = 64  # below this a round is cheap
_LARGE_BOND = 320  # above this no further round is begun
_MAX_BOND = 480  # within a round
_LEAST_GROWTH = 8  # the levels that a round may add to a bond
_GROWTH_DIVISOR = 4  # or else the bond divided by this, if that is more

_SURVEY_DEPTH = 20  # a survey has 2^depth points
_SURVEY_DEPTH_WITH_MASS = 12  # fewer do, where a known mass shows what they miss
_CLIMBS = 30  # steps towards the peak
_CLIMB_TRIALS = 256  # points tried in each
_MASS_ROUNDING = 1e-9  # the share by which a known mass may itself be off


@dataclass(frozen=True)
class _Target:
    """A function, scaled to a peak of size 1, with what a first look has found of it."""

    function: GridFunction
    survey: Survey
    survey_values: Array  # not scaled
    peak: Array  # the highest point found, as (1, variables)
    height: float  # the size of the function there

    def __call__(self, points: Array) -> Array:
        return self.function(points) / self.height

    @property
    def parts(self) -> Array:
        """What each level of a train's last site is multiplied by."""
        if np.iscomplexobj(self.survey_values):
            return np.array([1, 1j])
        return np.array([1])


class _Check(NamedTuple):
    """What the checks say of a chain."""

    error: float  # the largest of their estimates
    seeds: Array  # the worst points, the worst draw first
    is_mass_missing: bool  # the error is the share of a known mass that the chain is off by


def interpolated(function: GridFunction, max_bond: int | None, max_error: float | None) -> MPS:
    """Return a function's state within the limits of `MPS.compress`, with its estimated error.

    Raises:
        ValueError: if the interpolation misses by more than `max_error`, or `_WORST` without one,
            unless the compression loses far more still.
    """
    rng = np.random.default_rng(0)
    target = _explored(function, rng)
    allowed = FINE if max_error is None else max_error  # for interpolation and compression together
    if max_error:
        limit = max_error
        coarse_aim = max_error / _MARGIN
    else:
        limit = _WORST
        coarse_aim = _COARSE

    train: list[Array] = []
    seeds = target.peak
    aim = FINE
    error_before = np.inf
    for _ in tracked(range(_ROUNDS), "Interpolating", "round"):
        with one_thread():
            train, norm = _crossed(target, train, seeds, aim)
        chain = _as_chain(train, target.parts)
        bond = largest_bond(train)
        error, seeds, is_mass_missing = _checked(target, chain, norm, rng)
        # Distances add up at worst, and an error is the square of one.
        spare_distance = max(0, allowed**0.5 - error**0.5)
        state = MPS(chain).compress(max_bond, spare_distance**2)

        is_costly = bond >= _SMALL_BOND
        is_hidden = is_costly and error <= state.truncation_error / _HIDDEN_MARGIN
        if error <= aim or is_hidden or bond > _LARGE_BOND:
            break
        if is_costly:
            aim = max(aim, coarse_aim)
            if error_before <= min(limit, error / _MARGIN):
                # A larger bond did harm, so it has followed noise. Start afresh, and aim less high.
                aim = limit / _MARGIN
                train = []
        error_before = error

    is_acceptable = error <= max(limit, state.truncation_error / _MARGIN)
    if not is_acceptable:
        point = function.grid.middles(seeds[0]).tolist()
        where = "of its mass" if is_mass_missing else f"near {point}"
        raise ValueError(
            f"At bond {bond} the interpolation still misses {error:.1e} {where}. The "
            f"{function.name} is too rough or too narrow; give fewer bits, a tighter domain or a "
            "larger max_error."
        )
    distance = error**0.5 + state.truncation_error**0.5
    return state._with_truncation_error(min(1, distance**2))


def _explored(function: GridFunction, rng: Generator) -> _Target:
    """Evaluate a function on a survey, its hints and two corners, and climb from the highest."""
    grid = function.grid
    depth = _SURVEY_DEPTH_WITH_MASS if function.mass else _SURVEY_DEPTH
    survey = grid.survey(depth, rng)
    first_corner = np.zeros_like(grid.bits)
    last_corner = 2**grid.bits - 1
    points = np.vstack([survey.points, function.hints, first_corner, last_corner])
    values = function.first_look(points)

    # A narrow peak may have shown only its foot.
    peak = points[[np.abs(values).argmax()]]
    for _ in range(_CLIMBS):
        neighbours = grid.near(peak.repeat(_CLIMB_TRIALS, axis=0), rng)
        trials = np.vstack([peak, neighbours])
        heights = np.abs(function(trials))
        peak = trials[[heights.argmax()]]
    return _Target(function, survey, values[: len(survey.points)], peak, heights.max())


def _as_chain(train: list[Array], parts: Array) -> list[Array]:
    """Return a train's chain of qubits, by summing its last site over the parts of a value."""
    *earlier, last_wire, parts_site = train
    return [*earlier, last_wire @ parts_site[:, :, 0] @ parts[:, None]]


def _checked(target: _Target, chain: list[Array], norm: float, rng: Generator) -> _Check:
    """Compare a normalised chain with target / norm: on a sample, on the survey, and in mass."""
    function = target.function
    grid = function.grid
    error, worst_points = sampled_error(grid, chain, target, norm, function.hints, rng)

    wanted = target.survey_values / target.height / norm
    misses = np.abs(wanted - amplitudes_on(target.survey, chain)) ** 2
    error = max(error, misses.mean() * 2.0**grid.width)
    seeds = np.vstack([worst_points, target.survey.points[misses.argmax()]])

    is_mass_missing = False
    if function.mass:
        found_share = (norm * target.height / function.mass**0.5) ** 2
        missing_share = abs(found_share - 1)
        # An error e explains a mass that is off by 2√e, which is doubled here since e is only an
        # estimate. Any more is a part that no point has met.
        if missing_share > _MASS_ROUNDING + 4 * error**0.5:
            error = max(error, missing_share)
        is_mass_missing = error == missing_share
    return _Check(error, seeds, is_mass_missing)


def _crossed(
    target: _Target, train: list[Array], seeds: Array, aim: float
) -> tuple[list[Array], float]:
    """Return a train after one more sweep of cross interpolation, normalised, and its norm.

    Args:
        target: the function.
        train: that of the last round, or an empty list.
        seeds: points whose basis states are added to it first, so that the sweep looks there.
        aim: the error to reach.
    """
    import teneva  # which loads numba

    grid = target.function.grid
    parts = target.parts
    bond = max((len(tensor) for tensor in train), default=0)
    growth = max(_LEAST_GROWTH, bond // _GROWTH_DIVISOR)
    for bits in grid.bits_of(seeds):
        basis_state = [np.eye(2)[bit].reshape(1, 2, 1) for bit in bits]
        seed = [*basis_state, np.ones((1, len(parts), 1))]
        train = teneva.add(train, seed) if train else seed

    def part_at(arguments: Array) -> Array:
        """Return one real part of the target for each row: a point, and the index of the part."""
        points = arguments[:, :-1].astype(int)
        part_indices = arguments[:, -1].astype(int)
        return (target(points) / parts[part_indices]).real

    # teneva.cross would take memory of the fourth power of the bond. cross_act does not, but wants
    # each argument as a train: one for each variable, and one for the level of the last site.
    levels = [2] * grid.width + [len(parts)]
    argument_weights = block_diag(grid.weights, 1).T
    arguments = [_linear_train(weights, levels) for weights in argument_weights]
    accuracy = aim**0.5 / _MARGIN
    train = teneva.cross_act(
        part_at, arguments, train, e=accuracy, nswp=1, r=_MAX_BOND, dr=growth, seed=0
    )

    from_last_site = []
    log_scales = []
    for tensor, log_scale in right_sweep(train):
        from_last_site.append(tensor)
        log_scales.append(log_scale)
    limits = within(grid.width, None, aim / _MARGIN)
    train, _ = compressed_chain(from_last_site[::-1], limits, sweeps=0)
    return train, np.exp(sum(log_scales))


def _linear_train(weights: Array, levels: list[int]) -> list[Array]:
    """Return the tensors whose value is Σ weights[k] · level of site k, with `levels` on each site.

    The matrices [[1, x], [0, 1]] multiply by adding their x.
    """
    tensors = []
    for count, weight in zip(levels, weights):
        matrices = [[[1, level * weight], [0, 1.0]] for level in range(count)]
        tensors.append(np.stack(matrices, axis=1))
    first, *inner, last = tensors
    return [first[:1], *inner, last[:, :, 1:]]
