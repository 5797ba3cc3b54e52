"""Synthesise an isometry numerically: fix a pattern of CNOTs, and solve for the gates between them.

The solver is Levenberg-Marquardt, from a random start. It solves for the free frames too.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import get_lapack_funcs

from pl_mpsprep._linalg import Array, completed, dagger
from pl_mpsprep._synthesis.cnot_patterns import (
    Pattern,
    generic_pattern,
    overlapping_patterns,
    weak_patterns,
)
from pl_mpsprep._synthesis.gates import Draft
from pl_mpsprep._synthesis.tables import Linearised, Point, Tables, su2
from pl_mpsprep._synthesis.target import Shape, Solution, Target, identity_frames

_ONE_CNOT: Pattern = (((0, 1),),)
_OVERLAPPING_TRIES = 3  # the random starts for each pattern of a 2 → 3 step
_WEAK_TRIES = 2  # the same, for those of a weakly entangled step
_OVERLAPPING_IF_WEAK = slice(1, 3)  # the overlapping patterns that such a step still tries, once
_EXTRA_LAYERS = (0, 0, 1, 2, 4, 8, 16)  # beyond the fewest, in each try of a generic pattern

_CONVERGED = 2e-11  # the error at which the solver stops
_ACCEPTED = 1e-10  # the largest error of a solution, for a solver that stalls just short
_MAX_ITERATIONS = 250
_PATIENCE = 8  # iterations, over which the error must fall…
_LEAST_PROGRESS = 0.8  # …to this share, or the start has stalled
_MAX_STEPS_PER_FACTORISATION = 8
_WORTH_ANOTHER_STEP = 0.2  # the share of the error to which a step must cut it, for one more

# The normal matrix's diagonal is shifted by caution · error · √rank, and a little more.
_FIRST_CAUTION = 0.15
_CAUTION_FALL = 1.2  # its divisor after an iteration that gains
_CAUTION_RISE = 2  # its factor after one that does not
_LEAST_SHIFT = 1e-11  # spare parameters make the matrix singular

_cached_tables = lru_cache(maxsize=64)(Tables)


def patterns(shape: Shape, *, weak: bool = False) -> Iterator[Pattern]:
    """Yield the patterns to try in turn. The first nearly always sets the depth.

    A pattern that comes again gets another random start. `weak` is the answer of `is_weak`.
    """
    if shape.copies:
        yield _ONE_CNOT
    overlapping = overlapping_patterns(shape)
    if weak and overlapping and not shape.line:
        yield from overlapping[_OVERLAPPING_IF_WEAK]
        yield from weak_patterns(shape) * _WEAK_TRIES
    else:
        yield from overlapping * _OVERLAPPING_TRIES
    for extra_layers in _EXTRA_LAYERS:
        yield generic_pattern(shape, extra_layers)


def solve_pattern(target: Target, pattern: Pattern, rng: np.random.Generator) -> Solution | None:
    """Return gates with the pattern's CNOTs that meet the target, or None if this start stalls."""
    solver = _Solver(target, pattern)
    point = solver.descended(solver.random_start(rng))
    if point.error > _ACCEPTED:
        return None
    draft = Draft(target.shape.width)
    for row, singles in enumerate(point.singles):
        for wire, single in enumerate(singles):
            draft.single(wire, single)
        if row < len(pattern):
            draft.direct_cnots(list(pattern[row]))
    return Solution(draft, [dagger(inverse) for inverse in point.frames])


class _Solver:
    """Levenberg-Marquardt for one target and one pattern."""

    def __init__(self, target: Target, pattern: Pattern) -> None:
        self._shape = target.shape
        self._rows = len(pattern) + 1
        self._tables = _cached_tables(target.shape, pattern)
        self._basis = completed(target.source)
        self._image = target.image

    def random_start(self, rng: np.random.Generator) -> Point:
        """Return a point with Haar-random one-qubit gates, and identities as frames."""
        width = self._shape.width
        quaternions = rng.normal(size=(self._rows, width, 4))
        # On a free register the frame stands in for the last gates, which stay the identity.
        quaternions[-1, self._tables.framed_wires] = (1, 0, 0, 0)
        singles = su2(quaternions).reshape(-1, width, 2, 2)
        frames = identity_frames(self._shape)
        return self._tables.evaluate(singles, frames, self._basis, self._image)

    def descended(self, point: Point) -> Point:
        """Return the best point that the iterations reach, before they converge or stall."""
        caution = _FIRST_CAUTION
        errors = [point.error]
        equations = None
        while point.error > _CONVERGED and len(errors) < _MAX_ITERATIONS:
            if equations is None:
                equations = self._tables.linearised(point)
            shift = caution * point.error * math.sqrt(self._shape.rank) + _LEAST_SHIFT
            best = self._best_of_steps(point, equations, shift)
            if best is point:
                caution *= _CAUTION_RISE
            else:
                point = best
                caution /= _CAUTION_FALL
                equations = None
            errors.append(point.error)
            if len(errors) > _PATIENCE and point.error > _LEAST_PROGRESS * errors[-_PATIENCE]:
                break
        return point

    def _best_of_steps(self, start: Point, equations: Linearised, shift: float) -> Point:
        """Return the best point after steps from `start`, or `start` itself if none is better.

        Each step solves (normal + shift) · increments = jacobian · wanted tangent. One
        factorisation serves further steps for as long as they gain a lot.
        """
        jacobian, normal = equations
        factorise, solve = get_lapack_funcs(("potrf", "potrs"), dtype=normal.dtype)
        cholesky, failed = factorise(_shifted(normal, shift), lower=1, clean=0, overwrite_a=1)
        if failed:
            return start
        best = start
        point = start
        for _ in range(_MAX_STEPS_PER_FACTORISATION):
            error_before = point.error
            gradient = jacobian.dot(self._tables.wanted(point).astype(normal.dtype))
            increments, _ = solve(cholesky, gradient, lower=1)
            singles, frames = self._tables.moved(point, increments)
            point = self._tables.evaluate(singles, frames, self._basis, self._image)
            if point.error < best.error:
                best = point
            if point.error < _CONVERGED or point.error > _WORTH_ANOTHER_STEP * error_before:
                break
        return best


def _shifted(matrix: Array, shift: float) -> Array:
    """Return matrix + shift · identity, in Fortran order so that LAPACK can overwrite it."""
    result = matrix.copy(order="F")
    diagonal = result.T.reshape(-1)[:: len(matrix) + 1]  # a view into `result`
    diagonal += shift
    return result
