"""L-BFGS on the angles of some bricks, for the loss -ln |overlap|².

It is preconditioned by each brick's metric: on weakly entangled wires, curvatures differ by as much
as Schmidt weights do. Every array of an entry point has one row for each of several targets.
"""

from typing import Any

import numpy as np

from pl_mpsprep._fitting.contraction import (
    aligned,
    backward,
    forward,
    loss_and_environments,
    workspace,
)
from pl_mpsprep._fitting.geometry import (
    fill_inverse_metrics,
    fill_matrices,
    fill_slopes,
    fill_turned,
)
from pl_mpsprep._fitting.packs import compiled, leaf, load, store, total, zeros
from pl_mpsprep._linalg import Array

_MEMORY = 12
_REFRESH = 12  # steps between two updates of the metrics
_SPAN = 6  # steps over which the rate of progress is measured
_LONGEST_STEP = 0.6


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


@compiled
def _descend(
    steps: Array, numbers: Array, ends: Any, gates: Array, cnots: Array, limits: Any, out: Array
) -> tuple[float, int]:
    """Improve the gates in place, and fill `out` with their environments."""
    most, least_gain, least_share, goal = limits
    count, room, spare = len(cnots), workspace(steps, gates), aligned(16, gates)
    own = aligned(3 * count, gates).reshape(3, count, 16)
    trial, matrices, tried = own[0], own[1], own[2]
    reals = aligned((2 * _MEMORY + 19) * count, np.empty(0, gates.real.dtype)).reshape(
        -1, count, 16
    )
    slope, following, step, inverses = reals[0], reals[1], reals[2], reals[3:19].reshape(-1, 16, 16)
    moves, changes = reals[19 : 19 + _MEMORY], reals[19 + _MEMORY :]
    memory, history = (moves, changes, np.empty(_MEMORY), np.empty(_MEMORY)), np.empty(_SPAN)

    loss = fill_matrices(gates, cnots, matrices)
    loss += loss_and_environments(steps, numbers, matrices, ends, room, out)
    fill_slopes(gates, cnots, matrices, out, slope)
    stored, used, done = np.int64(0), 1, 0
    while used < most:
        if done % _REFRESH == 0:
            fill_inverse_metrics(gates, cnots, matrices, out, spare, inverses)
        _fill_direction(slope, inverses, memory, stored, step)
        for _ in range(6):
            fill_turned(gates, cnots, step, trial)
            lower = fill_matrices(trial, cnots, matrices)
            lower += loss_and_environments(steps, numbers, matrices, ends, room, tried)
            used += 1
            if lower < loss or -_inner(step, slope) < least_gain:
                break
            _combine(0.3, step, 0.0, step)
        if not lower < loss:
            break
        _copy(trial, gates)
        _copy(tried, out)
        fill_slopes(gates, cnots, matrices, out, following)
        _combine(-1.0, slope, 1.0, following)
        curvature = _inner(step, slope)
        if curvature > 1e-30:
            _copy(step, moves[stored % _MEMORY])
            _copy(slope, changes[stored % _MEMORY])
            memory[2][stored % _MEMORY] = curvature
            stored += 1
        history[done % _SPAN] = loss
        loss, slope, following, done = lower, following, slope, done + 1
        if done >= _SPAN:
            gain = (history[done % _SPAN] - loss) / _SPAN
            if gain < least_gain + least_share * loss or loss - goal > gain * (20 + done):
                break
    return loss, used


@compiled
def descend(
    steps: Array, numbers: Array, ends: Any, gates: Array, cnots: Array, limits: Any, goals: Array
) -> tuple[Array, Array, int]:
    """Improve the gates in place. Return the losses, the environments and the evaluations made.

    The limits are the evaluations, the least gain of one that is worth having, and the same as a
    share of the loss. A descent also gives up once its goal, a loss to beat, is out of sight.
    """
    losses, environments, used = np.empty(len(gates)), np.empty_like(gates), 0
    for k in range(len(gates)):
        own, stops = (ends[0][k], ends[1][k]), (limits[0], limits[1], limits[2], goals[k])
        losses[k], more = _descend(steps, numbers[k], own, gates[k], cnots, stops, environments[k])
        used += more
    return losses, environments, used


@compiled
def descend_alone(
    environments: Array, cnots: Array, guesses: Array, numbers: Array, most: float
) -> tuple[Array, Array, int]:
    """Fit single bricks in fixed environments, each from the best of its random guesses.

    Return their gates, their losses and the evaluations made. `numbers` only gives a dtype.
    """
    best, losses, used = np.empty_like(environments), np.full(len(cnots), np.inf), 0
    steps, spare = np.zeros((0, 0), np.int64), np.empty_like(environments[:1])
    still = np.zeros((1, 16), np.empty(0, guesses.real.dtype).dtype)
    for brick in range(len(cnots)):
        ends, own = (environments[brick], environments[brick]), cnots[brick : brick + 1]
        for guess in range(guesses.shape[1] if own[0] else 1):
            gates = guesses[brick, guess : guess + 1]
            for k in range(4 * own[0] + 4, 16):
                gates[0, k] = 1 - k % 2
            fill_turned(gates, own, still, gates)  # which normalises them
            loss, more = _descend(
                steps, numbers, ends, gates, own, (most, 1e-7, 1e-2, np.inf), spare
            )
            used += more
            if loss < losses[brick] or not guess:
                losses[brick] = loss
                _copy(gates, best[brick : brick + 1])
    return best, losses, used


@compiled
def carried(
    steps: Array, numbers: Array, vectors: Array, gates: Array, cnots: Array, backwards: bool
) -> Array:
    """Return end vectors moved across some steps, up to a factor."""
    matrices, room = np.empty_like(gates[0]), workspace(steps, gates[0])
    room[0][:] = 0
    out = np.empty((len(gates), 16 * (steps[0, 1] if backwards else steps[-1, 2])), gates.dtype)
    for k in range(len(gates)):
        fill_matrices(gates[k], cnots, matrices)
        if backwards:
            backward(steps, numbers[k], matrices, vectors[k], room, np.empty_like(matrices))
            _copy(room[1][len(steps) % 2][: out.shape[1]], out[k])
        else:
            forward(steps, numbers[k], matrices, vectors[k], room)
            _copy(room[0][-out.shape[1] :], out[k])
    return out


@compiled
def matrices_of(gates: Array, cnots: Array) -> Array:
    """Return each brick of one target as a matrix."""
    matrices = np.empty_like(gates)
    fill_matrices(gates, cnots, matrices)
    return matrices.reshape(-1, 4, 4)
