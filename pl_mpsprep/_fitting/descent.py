"""L-BFGS on the angles of some bricks, for the loss -ln |overlap|².

    step = -H slope,  where H is γ G⁻¹ after an update for each stored (move, change of slope)

G is block-diagonal, with each brick's metric: on weakly entangled wires, curvatures differ by as
much as Schmidt weights do. A step that does not lower the loss is shortened.

    gates, environments            (row, brick, 16), where each row is a problem of its own
    slope, step, move, change      (brick, 16), real
    inverses of the metrics        (brick, 16, 16), real

There is one entry point, since each would compile the whole contraction again.
"""

import logging
from typing import Any

import numpy as np
from numba.core import event

from pl_mpsprep._fitting.contraction import backward, forward, normalised_loss, workspace
from pl_mpsprep._fitting.geometry import (
    fill_inverse_metrics,
    fill_matrices,
    fill_slopes,
    fill_turned,
)
from pl_mpsprep._fitting.packs import aligned, compiled, leaf, load, store, total, zeros
from pl_mpsprep._linalg import Array

_MEMORY = 12
_REFRESH = 12  # steps between two updates of the metrics
_SPAN = 6  # steps over which the rate of progress is measured
_LONGEST_STEP, _SHORTENINGS = 0.6, 6


@leaf
def _combine(own: float, vector: Array, weight: float, other: Array) -> None:
    for k in range(len(vector)):
        store(vector, k, own * load(vector, k) + weight * load(other, k))


@leaf
def _copy(source: Array, out: Array) -> None:
    for k in range(source.size // 16):
        store(out, k, load(source, k))


@leaf
def _inner(first: Array, second: Array) -> float:
    terms = zeros(first)
    for k in range(len(first)):
        terms += load(first, k) * load(second, k)
    return total(terms)


@leaf
def _precondition(inverses: Array, vector: Array, out: Array) -> None:
    for brick in range(len(vector)):
        terms = zeros(vector)
        for k in range(16):
            terms += vector[brick, k] * load(inverses, 16 * brick + k)
        store(out, brick, terms)


@leaf
def _fill_direction(slope: Array, inverses: Array, memory: Any, stored: int, step: Array) -> None:
    """Write the step of L-BFGS, from the last moves stored and their changes of slope."""
    moves, changes, curvatures, shares = memory
    oldest, newest, scale = max(stored - _MEMORY, 0), (stored - 1) % _MEMORY, 0.3
    if stored:
        _precondition(inverses, changes[newest], step)
        scale = curvatures[newest] / _inner(changes[newest], step)
    _copy(slope, step)
    for age in range(stored - 1, oldest - 1, -1):
        k = age % _MEMORY
        shares[k] = _inner(moves[k], step) / curvatures[k]
        _combine(1.0, step, -shares[k], changes[k])
    _precondition(inverses, step, step)
    _combine(scale, step, 0.0, step)
    for age in range(oldest, stored):
        k = age % _MEMORY
        _combine(1.0, step, shares[k] - _inner(changes[k], step) / curvatures[k], moves[k])
    longest = _LONGEST_STEP**2
    for k in range(len(step)):
        longest = max(longest, total(load(step, k) * load(step, k)))
    _combine(-_LONGEST_STEP / np.sqrt(longest), step, 0.0, step)


@leaf
def _remembered(slope: Array, following: Array, step: Array, memory: Any, stored: int) -> bool:
    """Store a move with its change of slope, if the loss curves upwards along it."""
    _combine(-1.0, slope, 1.0, following)
    curvature = _inner(step, slope)
    if curvature > 1e-30:
        _copy(step, memory[0][stored % _MEMORY])
        _copy(slope, memory[1][stored % _MEMORY])
        memory[2][stored % _MEMORY] = curvature
    return curvature > 1e-30


@compiled
def _descend(
    steps: Array, problems: Any, results: Any, limits: Any, room: Any, own: Any, memory: Any
) -> int:
    """Run a descent for each row of the problems. Return the evaluations made."""
    numbers, starts, ends, all_gates, all_cnots, goals = problems
    (losses, environments), (most, least_gain, least_share) = results, limits
    trial, matrices, tried, spare, slope, following, step, inverses, history = own
    evaluations = 0
    for row in range(len(all_gates)):
        gates, cnots, out = all_gates[row], all_cnots[row], environments[row]
        loss, stored, used, done, failures = np.inf, np.int64(0), 0, -1, 0
        _copy(gates, trial)
        while True:
            lower = fill_matrices(trial, cnots, matrices)
            if len(steps):
                forward(steps, numbers[row], matrices, starts[row], room)
                backward(steps, numbers[row], matrices, ends[row], room, tried)
            else:
                store(tried, 0, load(starts, row))
            lower += normalised_loss(matrices, room[3], tried)
            used += 1
            if lower < loss or done < 0:
                _copy(trial, gates)
                _copy(tried, out)
                fill_slopes(gates, cnots, matrices, out, following)
                if done >= 0:
                    stored += _remembered(slope, following, step, memory, stored)
                    history[done % _SPAN] = loss
                loss, slope, following, done, failures = lower, following, slope, done + 1, 0
                gain = (history[done % _SPAN] - loss) / _SPAN if done >= _SPAN else np.inf
                is_too_slow = loss - goals[row] > gain * (20 + done)
                if used >= most or gain < least_gain + least_share * loss or is_too_slow:
                    break
                if done % _REFRESH == 0:
                    fill_inverse_metrics(gates, cnots, matrices, out, spare, inverses)
                _fill_direction(slope, inverses, memory, stored, step)
            else:
                failures += 1
                if failures == _SHORTENINGS or -_inner(step, slope) < least_gain:
                    break
                _combine(0.3, step, 0.0, step)
            fill_turned(gates, cnots, step, trial)
        losses[row], evaluations = loss, evaluations + used
    return evaluations


class _Notice(event.Listener):
    """Tells the user why the first fit takes so long. A kernel that is cached sends no event."""

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is _descend:
            logging.getLogger("pl_mpsprep").warning(
                "pl_mpsprep is compiling its kernels for this kind of state. That takes about 20 "
                "seconds, and the result is cached."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def descend(
    steps: Array, numbers: Array, ends: Any, gates: Array, cnots: Array, limits: Any, goals: Array
) -> tuple[Array, Array, int]:
    """Improve the gates in place. Return the losses, the environments and the evaluations made.

    The limits are the evaluations, the least gain of one that is worth having, and the same as a
    share of the loss. A descent also gives up once its goal, a loss to beat, is out of sight.
    With no steps, each row has one brick, and the first end is its environment.
    """
    results = np.empty(len(gates)), np.empty_like(gates)
    problems = numbers, *ends, gates, cnots, goals
    return *results, _run(steps, problems, results, limits, workspace(steps, gates.dtype))


def _run(steps: Array, problems: Any, results: Any, limits: Any, room: Any) -> int:
    count, dtype = results[1].shape[1], results[1].dtype
    bricks = aligned((3 * count + 16, 16), dtype)
    reals = aligned((2 * _MEMORY + 19, count, 16), np.finfo(dtype).dtype)
    scalars = np.empty((3, _MEMORY))
    own = (
        *bricks[16:].reshape(3, count, 16),
        bricks[:16],
        *reals[:3],
        reals[3:19].reshape(count, 16, 16),
        scalars[0],
    )
    memory = reals[19:-_MEMORY], reals[-_MEMORY:], scalars[1], scalars[2]
    return _descend(steps, problems, results, (*map(float, limits),), room, own, memory)


def carried(steps: Array, numbers: Array, ends: Any, gates: Array, cnots: Array) -> list[Array]:
    """Return both end vectors, each moved across the steps to the other side and normalised."""
    room, results = workspace(steps, gates.dtype), (np.empty(1), np.empty_like(gates[:1]))
    moved = [np.empty_like(end) for end in ends[::-1]]
    for row in range(len(gates)):
        problem = [array[row : row + 1] for array in (numbers, *ends, gates)]
        _run(steps, (*problem, cnots[None], np.zeros(1)), results, (1, 0, 0), room)
        moved[0][row] = room[0][-moved[0].shape[1] :]
        moved[1][row] = room[1 + len(steps) % 2][: moved[1].shape[1]]
    return [end / (np.linalg.norm(end, axis=1, keepdims=True) + 1e-30) for end in moved]


@compiled
def _fill_matrices(gates: Array, cnots: Array, out: Array) -> None:
    fill_matrices(gates, cnots, out)


def matrices_of(gates: Array, cnots: Array) -> Array:
    """Return each brick of one target as a matrix."""
    matrices = np.empty_like(gates)
    _fill_matrices(gates, cnots, matrices)
    return matrices.reshape(-1, 4, 4)
