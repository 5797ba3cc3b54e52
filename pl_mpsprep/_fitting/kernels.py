"""The inner loops of a fit. A brick is after · core · before, and each factor turns by Paulis.

The loss is -ln |overlap|². L-BFGS runs in each factor's own frame, preconditioned by each brick's
Fubini-Study metric: on weakly entangled wires, curvatures differ by as much as Schmidt weights do.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from pl_mpsprep._linalg import PAULIS, Array

_MEMORY = 12
_REFRESH = 12
_DAMPING = 2e-3
_LONGEST_STEP = 0.6
_SPAN = 6

_WORDS = np.array([np.kron(first, second) for first in PAULIS for second in PAULIS])
_ROWS = np.abs(_WORDS).argmax(axis=1)  # column c of word p has its one entry in row _ROWS[p, c]
_SIGNS = _WORDS.sum(axis=1)
_LOCAL = [(factor, word) for factor in (0, 2) for word in (1, 2, 3, 4, 8, 12)]
_FREE = [_LOCAL[:6], _LOCAL, [*_LOCAL, (1, 5), (1, 15)], [(1, word) for word in range(1, 16)]]
# For a brick of 0 to 3 CNOTs: how many angles move, and the (factor, word) of each.
_COUNTS = np.array([len(free) for free in _FREE])
_ANGLES = np.array([free + [(0, 0)] * (15 - len(free)) for free in _FREE])

compiled: Any = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"}
)


class Program(NamedTuple):
    """Steps that each regroup a vector by a table of indices, and multiply it by a matrix.

    A row of `steps` is (rows, columns, the rest's size, table, source, brick). Its matrix has the
    entries brick.flat[tables[source + k]], or for a site, whose brick is -1, numbers[source + k].
    """

    steps: Array
    tables: Array
    numbers: Array


@compiled
def _multiply(left: Array, right: Array, out: Array) -> None:
    for i in range(4):
        for j in range(4):
            total = 0j
            for k in range(4):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@compiled
def matrices(factors: Array) -> Array:
    """Return each brick as one matrix."""
    result, inner = np.empty((len(factors), 4, 4), np.complex128), np.empty((4, 4), np.complex128)
    for brick in range(len(factors)):
        _multiply(factors[brick, 1], factors[brick, 0], inner)
        _multiply(factors[brick, 2], inner, result[brick])
    return result


@compiled
def _matrix(program: Program, step: int, gates: Array, first: int, room: Array) -> Array:
    rows, columns, _, _, source, brick = program.steps[step]
    if brick < 0:
        return program.numbers[source : source + rows * columns].reshape(rows, columns)
    for k in range(rows * columns):
        entry = program.tables[source + k]
        room[k] = gates[brick - first, entry >> 2, entry & 3]
    return room[: rows * columns].reshape(rows, columns)


@compiled
def _normalise(vector: Array) -> float:
    total = 1e-280
    for value in vector:
        total += value.real**2 + value.imag**2
    scale = 1 / math.sqrt(total)
    for k in range(len(vector)):
        vector[k] *= scale
    return scale


@compiled
def _workspace(steps: Array, vector: Array) -> Array:
    """Return room for the vector between any two steps, with this one at its start."""
    size = len(vector)
    for step in range(len(steps)):
        size = max(size, max(steps[step, 0], steps[step, 1]) * steps[step, 2])
    result = np.empty(size, np.complex128)
    for k in range(len(vector)):
        result[k] = vector[k]
    return result


@compiled
def forward(
    program: Program, gates: Array, first: int, start: Array, kept: Array, scales: Array
) -> Array:
    """Run the steps on `start`, with gates[0] as brick `first`. Return the vector, rescaled.

    Each step's factor goes to `scales`, and its input to `kept` unless that is empty.
    """
    steps, room = program.steps, np.empty(16, np.complex128)
    vector, spare = _workspace(steps, start), _workspace(steps, start)
    offset, size = 0, len(start)
    for step in range(len(steps)):
        rows, columns, rest, table, _, brick = steps[step]
        gathered = kept[offset : offset + size] if len(kept) else spare[:size]
        order = program.tables[table : table + size]
        for k in range(size):
            gathered[k] = vector[np.uint32(order[k])]
        offset, size = offset + size, rows * rest
        matrix = _matrix(program, step, gates, first, room)
        np.dot(matrix, gathered.reshape(columns, rest), vector[:size].reshape(rows, rest))
        scales[step] = _normalise(vector[:size]) if brick < 0 else 1.0
    return vector[:size]


@compiled
def backward(
    program: Program, gates: Array, first: int, end: Array, kept: Array, scales: Array, out: Array
) -> Array:
    """Pull `end` back through the steps, and return it. If inputs were `kept`, fill `out`.

    That is each brick's environment: the derivative of end · (the last vector) by its entries.
    """
    steps, room, part = program.steps, np.empty(16, np.complex128), np.empty(16, np.complex128)
    vector, spare = _workspace(steps, end), _workspace(steps, end)
    offset, size = len(kept), len(end)
    for step in range(len(steps) - 1, -1, -1):
        rows, columns, rest, table, source, brick = steps[step]
        size = columns * rest
        offset -= size
        pulled = vector[: rows * rest].reshape(rows, rest)
        if brick >= 0 and len(kept):
            inputs = kept[offset : offset + size].reshape(columns, rest)
            np.dot(pulled, inputs.T, part[: rows * columns].reshape(rows, columns))
            for entry in range(16):
                out[brick - first, entry >> 2, entry & 3] = 0
            for k in range(rows * columns):
                entry = program.tables[source + k]
                out[brick - first, entry >> 2, entry & 3] = part[k]
        matrix = _matrix(program, step, gates, first, room)
        np.dot(matrix.T, pulled, spare[:size].reshape(columns, rest))
        order, scale = program.tables[table : table + size], scales[step]
        for k in range(size):
            vector[np.uint32(order[k])] = spare[k] * scale
    return vector[:size]


@compiled
def loss_of(
    program: Program, factors: Array, first: int, ends: Any, kept: Array, out: Array
) -> float:
    """Return -ln |overlap|² between two end vectors, and fill `out` with d ln overlap / d brick."""
    gates, scales = matrices(factors), np.empty(len(program.steps))
    final, overlap = forward(program, gates, first, ends[0], kept, scales), 1e-150 + 0j
    for k in range(len(final)):
        overlap += final[k] * ends[1][k]
    for k in range(len(final)):
        final[k] = ends[1][k] / overlap
    backward(program, gates, first, final, kept, scales, out)
    loss = -2 * math.log(abs(overlap))
    for scale in scales:
        loss += 2 * math.log(scale)
    return loss


@compiled
def _gradient(factors: Array, cnots: Array, environments: Array) -> Array:
    """Return the loss's slope along factor → factor · exp(i angle P), 15 entries for each brick."""
    result = np.zeros(15 * len(factors))
    seen, outer = np.empty((3, 4, 4), np.complex128), np.empty((3, 4, 4), np.complex128)
    for brick in range(len(factors)):
        before, core, after = factors[brick, 0], factors[brick, 1], factors[brick, 2]
        _multiply(environments[brick].T, after, outer[2])
        _multiply(outer[2], core, outer[1])
        _multiply(before, outer[1], seen[1])
        if cnots[brick] < 3:
            _multiply(outer[1], before, seen[0])
            _multiply(before, outer[2], outer[0])
            _multiply(core, outer[0], seen[2])
        for k in range(_COUNTS[cnots[brick]]):
            factor, word = _ANGLES[cnots[brick], k]
            for c in range(4):
                result[15 * brick + k] += (
                    2 * (seen[factor, c, _ROWS[word, c]] * _SIGNS[word, c]).imag
                )
    return result


@compiled
def turned(factors: Array, cnots: Array, step: Array) -> Array:
    """Return the factors moved by a step, which has 15 entries for each brick."""
    result, row = factors.copy(), np.empty(4, np.complex128)
    for brick in range(len(factors)):
        for k in range(_COUNTS[cnots[brick]]):
            factor, word = _ANGLES[cnots[brick], k]
            cos = 1 / math.sqrt(1 + step[15 * brick + k] ** 2)
            sin = 1j * cos * step[15 * brick + k]
            for r in range(4):
                for c in range(4):
                    row[c] = result[brick, factor, r, c]
                for c in range(4):
                    mixed = sin * _SIGNS[word, c] * row[_ROWS[word, c]]
                    result[brick, factor, r, c] = cos * row[c] + mixed
    return result


@compiled
def _root(matrix: Array, out: Array) -> None:
    """Find a triangular root of a matrix's Hermitian part, made positive where it is not."""
    for r in range(4):
        left = abs(matrix[r, r].real) + _DAMPING / 16
        for c in range(4):
            value = (matrix[r, c] + matrix[c, r].conjugate()) / 2 if c < r else 0j
            for k in range(c if c < r else 0):
                value -= out[r, k] * out[c, k].conjugate()
            value /= out[c, c].real if c < r else 1.0
            value *= min(1.0, math.sqrt(left) / (abs(value) + 1e-150))
            out[r, c], left = value, max(left - abs(value) ** 2, 1e-5)
        out[r, r] = math.sqrt(left)


@compiled
def inverse_metrics(factors: Array, cnots: Array, environments: Array) -> Array:
    """Invert each brick's metric. Near the target, its environment gives its input's density."""
    gates, result = matrices(factors), np.zeros((len(factors), 15, 15))
    mixed, state = np.empty((4, 4), np.complex128), np.empty((3, 4, 4), np.complex128)
    moved = np.empty((15, 4, 4), np.complex128)
    for brick in range(len(factors)):
        _multiply(environments[brick].T, gates[brick], mixed)
        _root(mixed, state[0])
        _multiply(factors[brick, 0], state[0], state[1])
        _multiply(factors[brick, 1], state[1], state[2])
        count, metric = _COUNTS[cnots[brick]], result[brick]
        for k in range(count):
            factor, word = _ANGLES[cnots[brick], k]
            mean = 0j
            for r in range(4):
                for c in range(4):
                    value = _SIGNS[word, r] * state[factor, r, c]
                    moved[k, _ROWS[word, r], c] = value
                    mean += state[factor, _ROWS[word, r], c].conjugate() * value
            for r in range(4):
                for c in range(4):
                    moved[k, r, c] -= mean * state[factor, r, c]
            for later in range(factor, 2):
                _multiply(factors[brick, later], moved[k], mixed)
                for r in range(4):
                    for c in range(4):
                        moved[k, r, c] = mixed[r, c]
            for j in range(k + 1):
                total = _DAMPING * (j == k)
                for r in range(4):
                    for c in range(4):
                        total += 2 * (moved[k, r, c].conjugate() * moved[j, r, c]).real
                metric[k, j] = metric[j, k] = total
        for k in range(count):  # Gauss-Jordan in place, which is stable for a positive matrix
            pivot, metric[k, k] = 1 / metric[k, k], 1.0
            for j in range(count):
                metric[k, j] *= pivot
            for i in range(count):
                if i != k:
                    share, metric[i, k] = metric[i, k], 0.0
                    for j in range(count):
                        metric[i, j] -= share * metric[k, j]
    return result


@compiled
def _preconditioned(inverses: Array, vector: Array) -> Array:
    result = np.empty(len(vector))
    for brick in range(len(inverses)):
        for i in range(15):
            total = 0.0
            for j in range(15):
                total += inverses[brick, i, j] * vector[15 * brick + j]
            result[15 * brick + i] = total
    return result


@compiled
def _combine(own: float, vector: Array, weight: float, other: Array) -> None:
    for k in range(len(vector)):
        vector[k] = own * vector[k] + weight * other[k]


@compiled
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@compiled
def _direction(slope: Array, inverses: Array, moves: Array, changes: Array, stored: int) -> Array:
    """Return the step of L-BFGS, from the last of the moves stored and their changes of slope."""
    step, oldest = np.zeros(len(slope)), max(stored - _MEMORY, 0)
    curvatures, shares, scale = np.empty(_MEMORY), np.empty(_MEMORY), 0.3
    _combine(1.0, step, -1.0, slope)
    for age in range(stored - 1, oldest - 1, -1):
        k = age % _MEMORY
        curvatures[k] = _dot(moves[k], changes[k])
        shares[k] = _dot(moves[k], step) / curvatures[k]
        _combine(1.0, step, -shares[k], changes[k])
        if age == stored - 1:
            scale = curvatures[k] / _dot(changes[k], _preconditioned(inverses, changes[k]))
    step = _preconditioned(inverses, step)
    _combine(scale, step, 0.0, slope)
    for age in range(oldest, stored):
        k = age % _MEMORY
        _combine(1.0, step, shares[k] - _dot(changes[k], step) / curvatures[k], moves[k])
    longest = _LONGEST_STEP
    for angle in step:
        longest = max(longest, abs(angle))
    _combine(_LONGEST_STEP / longest, step, 0.0, slope)
    return step


@compiled
def descend(
    program: Program, factors: Array, cnots: Array, first: int, ends: Any, limits: Any
) -> tuple[Array, float, Array, int]:
    """Run L-BFGS. Return the factors, their loss and environments, and the evaluations made.

    The limits are the evaluations, the least gain of one that is worth having, the same as a share
    of the loss, and a loss to beat. The descent gives up once that is out of sight.
    """
    most, least_gain, least_share, goal = limits
    size = 0
    for row in program.steps:
        size += row[1] * row[2]
    kept, history = np.empty(size, np.complex128), np.empty(_SPAN)
    environments = np.empty((len(factors), 4, 4), np.complex128)
    tried = np.empty((len(factors), 4, 4), np.complex128)
    loss = loss_of(program, factors, first, ends, kept, environments)
    slope, inverses = _gradient(factors, cnots, environments), np.zeros((0, 15, 15))
    moves, changes = np.zeros((_MEMORY, len(slope))), np.zeros((_MEMORY, len(slope)))
    stored, used, done = np.int64(0), 1, 0
    while used < most:
        if done % _REFRESH == 0:
            inverses = inverse_metrics(factors, cnots, environments)
        step = _direction(slope, inverses, moves, changes, stored)
        trial, lower = factors, loss
        for _ in range(8):
            trial = turned(factors, cnots, step)
            lower = loss_of(program, trial, first, ends, kept, tried)
            used += 1
            if lower < loss:
                break
            _combine(0.3, step, 0.0, slope)
        if not lower < loss:
            break
        following = _gradient(trial, cnots, tried)
        _combine(-1.0, slope, 1.0, following)
        if _dot(step, slope) > 1e-30:
            _combine(0.0, moves[stored % _MEMORY], 1.0, step)
            _combine(0.0, changes[stored % _MEMORY], 1.0, slope)
            stored += 1
        history[done % _SPAN] = loss
        factors, loss, slope, environments, tried = trial, lower, following, tried, environments
        done += 1
        if done >= _SPAN:
            gain = (history[done % _SPAN] - loss) / _SPAN
            if gain < least_gain + least_share * loss or loss - goal > gain * (20 + done):
                break
    return factors, loss, environments, used


@compiled
def finishing_times(pairs: Array, cnots: Array, width: int) -> Array:
    """Return the CNOT depth at which each brick ends, when all run as early as they can."""
    times, result = np.zeros(width, np.int64), np.empty(len(pairs), np.int64)
    for brick in range(len(pairs)):
        first, second = pairs[brick]
        result[brick] = max(times[first], times[second]) + cnots[brick]
        if cnots[brick]:
            times[first] = times[second] = result[brick]
    return result
