"""The kernels for single bricks: their matrices, the loss's slopes, their metric, and their turns.

    brick      U = L_n CZ … L_1 CZ L_0,  where a layer L is a one-qubit gate on each wire
    gate       [[a, -b*], [b, a*]], of which the first column (a, b) is stored
    one pack   all the columns of a brick, with the axes (layer, side, row) = (4, 2, 2)
    turn       g → g (1 + Σ_k x_k T_k), normalised, where T_k is ±i times a Pauli matrix, and the
               angles x_k are a *displacement*
    slope      d loss / d x_k = -2 Re tr(Eᵀ U G_k), for the environment E, and T_k moved to the
               brick's input as G_k
    metric     2 Re <G_j† G_k> - 2 Re <G_j†><G_k>, on the density of the brick's input

Each gate is turned from the right, so no choice of angles is singular. Z commutes with CZ, so only
the first layer needs it, and a brick's angles fit one real pack. Real gates need only Y.

Unless a kernel says otherwise, `cnots` has an entry for each brick, and every other array has the
axes (brick, 16). Environments are divided by the overlap.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from pl_mpsprep._kernels.packs import (
    COLUMN,
    LANES,
    ROW,
    adjoint,
    conjugate,
    inverse_root,
    leaf,
    load,
    rearranging,
    store,
    total,
    transpose,
    zeros,
)
from pl_mpsprep._linalg import Array

# Added to a metric's diagonal, since some angles may not move the state at all. Double precision
# is for small losses, which depend on angles that move it little.
_SINGLE_RIDGE = 1e-2
_DOUBLE_RIDGE = 2e-3
_TINY = 1e-12  # added to a norm or a trace that may be zero
_GATES = 8  # that a brick's pack has room for

# The sign of a matrix, by the iteration x → 1.9 x - 0.5 x³. That is steeper at zero than Newton and
# Schulz's, so small eigenvalues grow in few rounds. They settle near ±√1.8 instead of ±1.
_SIGN_START = 1.5  # the norm of the first x
_SIGN_LINEAR = 1.9
_SIGN_CUBIC = -0.5
_SIGN_ROUNDS = 8
_SIGN_SCALE = 0.75  # about 1 / √1.8

# The first columns of the T_k.
_ABOUT_Y = (0, 1)
_ABOUT_X = (0, 1j)
_ABOUT_Z = (1j, 0)

# The rows of `_Chart.identities`.
_IDENTITY_GATES = 0
_IDENTITY_MATRIX = 1


def _spreading(side: int, row: Array, column: Array) -> Any:
    """Return the function that fills a pack with entries of one gate of a brick's first layer.

    That is the gate [[a, -b*], [b, a*]] on `side`. Lane k gets its entry (row[k], column[k]).
    """
    lane_of_a = 2 * side
    lane_of_b = 2 * side + 1
    order = np.where(row == column, lane_of_a, lane_of_b)
    return rearranging(order, negated=row < column, conjugated=column == 1)


# The product of these two, lane by lane, is the first layer's 4 × 4 matrix: its Kronecker product.
_side_0 = _spreading(0, ROW // 2, COLUMN // 2)
_side_1 = _spreading(1, ROW % 2, COLUMN % 2)
_next_layer_first = rearranging((LANES + 4) % 16)
_then_cz = rearranging(negated=ROW == 3)  # M → CZ M

# What each of these makes of every gate's column (a, b):
_LANE_OF_A = LANES - LANES % 2
_OTHER_LANE = np.where(LANES == _LANE_OF_A, LANES + 1, LANES - 1)
_both_a = rearranging(_LANE_OF_A)  # (a, a)
_both_b = rearranging(_LANE_OF_A + 1)  # (b, b)
_swapped = rearranging(_OTHER_LANE)  # (b, a)
_second_columns = rearranging(
    _OTHER_LANE, negated=LANES == _LANE_OF_A, conjugated=True
)  # (-b*, a*)


class _Chart(NamedTuple):
    """What the angles of any brick mean. They are numbered layer by layer.

    Attributes:
        starts: the first angle of each layer, and then the number of all the angles.
        turns: for each angle, a brick's pack that is zero but for T_k's column in its gate's place.
        generators: for each angle, T_k as a 4 × 4 matrix on both wires.
        identities: two packs, the gates of an idle brick and the 4 × 4 identity.
    """

    starts: Array
    turns: Array
    generators: Array
    identities: Array


def _axes_of_turns(layer: int, is_complex: bool) -> list[tuple[complex, complex]]:
    """Return the first columns of the T_k by which each gate of a layer is turned."""
    if not is_complex:
        return [_ABOUT_Y]
    if layer == 0:
        return [_ABOUT_Y, _ABOUT_X, _ABOUT_Z]
    return [_ABOUT_Y, _ABOUT_X]


def _chart(like: Array) -> _Chart:
    """Return the chart for gates of an array's dtype. In a kernel it is a constant."""
    angles = []
    for layer in range(4):
        for column in _axes_of_turns(layer, np.iscomplexobj(like)):
            for side in range(2):
                angles.append((layer, side, column))
    del angles[16:]  # a brick has at most 15 degrees of freedom

    turns = np.zeros((16, 4, 2, 2), like.dtype)
    generators = np.zeros((16, 4, 4), like.dtype)
    for k, (layer, side, column) in enumerate(angles):
        turns[k, layer, side] = column
        a, b = column
        matrix = np.array([[a, -np.conj(b)], [b, np.conj(a)]])
        if side == 0:
            generators[k] = np.kron(matrix, np.eye(2))
        else:
            generators[k] = np.kron(np.eye(2), matrix)
    starts = np.searchsorted([layer for layer, _, _ in angles], range(5))
    identities = np.array([[1, 0] * _GATES, np.eye(4).ravel()], like.dtype)
    return _Chart(starts, turns, generators, identities)


@overload(_chart, strict=False)
def _frozen_chart(like: Any) -> Any:
    """Return what `_chart` is in a kernel: a function whose arrays were made while it compiled."""
    starts, turns, generators, identities = _chart(np.zeros(0, like.dtype.name))
    return lambda like: _Chart(starts, turns, generators, identities)


@leaf
def dot(first: Any, second: Any) -> float:
    """Return the real inner product of two packs. For matrices A and B that is Re tr(A B†)."""
    return total(first * conjugate(second)).real


@leaf
def fill_matrices(gates: Array, cnots: Array, out: Array) -> float:
    """Write each brick to `out` as one 4 × 4 matrix.

    Rounding leaves each gate's norm slightly off 1, which puts a factor on the fidelity. Return its
    logarithm, to first order: the sum over the gates of |a|² + |b|² - 1.
    """
    excess = 0.0
    for brick in range(len(cnots)):
        layers = load(gates, brick)
        matrix = _side_0(layers) * _side_1(layers)
        for _ in range(cnots[brick]):
            layers = _next_layer_first(layers)
            layer_matrix = _side_0(layers) * _side_1(layers)
            matrix = layer_matrix @ _then_cz(matrix)
        store(out, brick, matrix)
        brick_excess = -float(_GATES)
        for k in range(16):
            entry = gates[brick, k]
            brick_excess += np.float64(entry.real) ** 2 + np.float64(entry.imag) ** 2
        excess += brick_excess
    return excess


@leaf
def fill_slopes(
    gates: Array, cnots: Array, matrices: Array, environments: Array, out: Array
) -> None:
    """Write to `out` the loss's slope along each angle of each brick, and zero for unused ones."""
    chart = _chart(gates)
    for brick in range(len(cnots)):
        store(out, brick, zeros(out))
        layers = load(gates, brick)
        # With a matrix M put in just before the current layer, the overlap is tr(response M).
        response = transpose(load(environments, brick)) @ load(matrices, brick)
        for layer in range(cnots[brick] + 1):
            if layer > 0:
                passed = _then_cz(_side_0(layers) * _side_1(layers))
                response = passed @ response @ adjoint(passed)
                layers = _next_layer_first(layers)
            for k in range(chart.starts[layer], chart.starts[layer + 1]):
                out[brick, k] = 2 * dot(response, load(chart.generators, k))  # T_k† is -T_k


@leaf
def fill_turned(gates: Array, cnots: Array, displacement: Array, out: Array) -> None:
    """Write to `out` the gates g (1 + Σ_k x_k T_k), normalised, for the displacement x."""
    chart = _chart(gates)
    for brick in range(len(cnots)):
        turn = load(chart.identities, _IDENTITY_GATES)
        columns = load(gates, brick)
        angle_count = chart.starts[cnots[brick] + 1]
        for k in range(angle_count):
            turn += displacement[brick, k] * load(chart.turns, k)
        # A gate times a turn's column (a, b) is a times its first column plus b times its second.
        turned = columns * _both_a(turn) + _second_columns(columns) * _both_b(turn)
        squares = turned * conjugate(turned)
        squared_norms = squares + _swapped(squares)
        store(out, brick, turned * inverse_root(squared_norms))


@leaf
def _density(response: Any) -> Any:
    """Return about the density matrix of a brick's input, from its response Eᵀ U.

    The two are equal for a perfect circuit. For any other, this takes the absolute value H sign(H)
    of the response's Hermitian part H, so that the metric is positive.
    """
    hermitian = 0.5 * (response + adjoint(response))
    norm = np.sqrt(dot(hermitian, hermitian) + _TINY)
    sign = (_SIGN_START / norm) * hermitian
    for _ in range(_SIGN_ROUNDS):
        sign = _SIGN_LINEAR * sign + _SIGN_CUBIC * (sign @ sign @ sign)
    return _SIGN_SCALE * (hermitian @ sign)


@leaf
def _invert(metrics: Array, brick: int, size: int) -> None:
    """Invert in place the leading `size` rows and columns of one of the metrics (brick, 16, 16).

    This is Gauss-Jordan elimination without pivoting, which is stable for a positive matrix.
    """
    first_row = 16 * brick  # each row is a pack
    for k in range(size):
        reciprocal = 1 / metrics[brick, k, k]
        # With 1 more here, the elimination leaves the inverse's entries in column k, and not 0.
        metrics[brick, k, k] += 1
        pivot_row = reciprocal * load(metrics, first_row + k)
        for j in range(size):
            eliminated = load(metrics, first_row + j) + -metrics[brick, j, k] * pivot_row
            store(metrics, first_row + j, eliminated)
        store(metrics, first_row + k, pivot_row)
        metrics[brick, k, k] = reciprocal


@leaf
def fill_inverse_metrics(
    gates: Array, cnots: Array, matrices: Array, environments: Array, generators: Array, out: Array
) -> None:
    """Write the inverse of each brick's Fubini-Study metric to `out`, of the axes (brick, 16, 16).

    `generators` is scratch space of 16 packs, for one brick's G_k - <G_k>.
    """
    chart = _chart(gates)
    identity = load(chart.identities, _IDENTITY_MATRIX)
    ridge = _SINGLE_RIDGE if out.itemsize == 4 else _DOUBLE_RIDGE
    for brick in range(len(cnots)):
        density = _density(transpose(load(environments, brick)) @ load(matrices, brick))
        trace = dot(density, identity) + _TINY
        angle_count = chart.starts[cnots[brick] + 1]
        layers = load(gates, brick)
        passed = identity  # all of the brick that comes before the current layer
        for k in range(16):
            store(out, 16 * brick + k, zeros(out))
        for layer in range(cnots[brick] + 1):
            if layer > 0:
                passed = _then_cz(_side_0(layers) * _side_1(layers)) @ passed
                layers = _next_layer_first(layers)
            for k in range(chart.starts[layer], chart.starts[layer + 1]):
                generator = adjoint(passed) @ load(chart.generators, k) @ passed
                minus_mean = -total(generator * transpose(density)) / trace
                generator += minus_mean * identity
                store(generators, k, generator)
                weighted = generator @ density
                for j in range(k + 1):
                    entry = 2 * dot(weighted, load(generators, j))
                    out[brick, k, j] = entry
                    out[brick, j, k] = entry
                out[brick, k, k] += ridge
        _invert(out, brick, angle_count)
