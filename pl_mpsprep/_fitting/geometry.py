"""The kernels for single bricks: their matrices, the loss's slopes, their metric and a step.

    brick      U = L_n CZ … L_1 CZ L_0,  where a layer L is a one-qubit gate on each wire
    gate       [[a, -b*], [b, a*]], of which the first column (a, b) is stored
    one pack   all the columns of a brick, with the axes (layer, wire, row) = (4, 2, 2)
    step       g → g (1 + Σ_k x_k T_k), normalised, where T_k is i times a Pauli matrix
    slope      d loss / d x_k = -2 Re tr(Eᵀ U G_k), for the environment E, and T_k moved to the
               brick's input as G_k
    metric     2 Re <G_j† G_k> - 2 Re <G_j†><G_k>, on the density of the brick's input

Steps turn each gate from the right, so no choice of angles is singular. Z commutes with CZ, so only
the first layer needs it, and a brick's angles fit one real pack. Real gates need only Y.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from pl_mpsprep._fitting.packs import (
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

_DAMPING = 2e-3

_upper, _lower = (
    rearranging(2 * wire + (i ^ j), negated=(i < j), conjugated=(j == 1))
    for wire, (i, j) in enumerate([(ROW // 2, COLUMN // 2), (ROW % 2, COLUMN % 2)])
)
_next_layer = rearranging((LANES + 4) % 16)
_after_cz = rearranging(negated=ROW == 3)
_firsts, _seconds, _swapped = (rearranging(order) for order in (LANES & ~1, LANES | 1, LANES ^ 1))
_second_columns = rearranging(LANES ^ 1, negated=LANES % 2 == 0, conjugated=True)


def _chart(like: Array) -> tuple[Array, Array, Array, Array]:
    """Return where each layer's angles start, their turns and generators, and two identities."""
    paulis = [(0, 1), (0, 1j), (1j, 0)][: 3 if np.iscomplexobj(like) else 1]
    angles = [
        (layer, wire, column)
        for layer in range(4)
        for column in paulis[: 2 + (layer == 0)]
        for wire in range(2)
    ][:16]  # a brick has at most 15 degrees of freedom
    turns, generators = np.zeros((16, 4, 2, 2), like.dtype), np.zeros((16, 4, 4), like.dtype)
    for k, (layer, wire, (a, b)) in enumerate(angles):
        turns[k, layer, wire] = a, b
        factors = [[a, -np.conj(b)], [b, np.conj(a)]], np.eye(2)
        generators[k] = np.kron(factors[wire], factors[1 - wire])
    starts = np.searchsorted([layer for layer, _, _ in angles], range(5))
    return starts, turns, generators, np.array([LANES % 2 == 0, ROW == COLUMN], like.dtype)


@overload(_chart, strict=False)
def _frozen_chart(like: Any) -> Any:
    starts, turns, generators, identities = _chart(np.zeros(0, like.dtype.name))
    return lambda like: (starts, turns, generators, identities)


@leaf
def dot(first: Any, second: Any) -> float:
    """Return the real inner product of two packs."""
    return total(first * conjugate(second)).real


@leaf
def fill_matrices(gates: Array, cnots: Array, out: Array) -> float:
    """Write each brick as one matrix. Return the log of the factor that rounding puts on F."""
    excess = 0.0
    for brick in range(len(cnots)):
        layer = load(gates, brick)
        matrix = _upper(layer) * _lower(layer)
        for _ in range(cnots[brick]):
            layer = _next_layer(layer)
            matrix = (_upper(layer) * _lower(layer)) @ _after_cz(matrix)
        store(out, brick, matrix)
        squares = -8.0
        for k in range(16):
            squares += np.float64(gates[brick, k].real) ** 2 + np.float64(gates[brick, k].imag) ** 2
        excess += squares
    return excess


@leaf
def fill_slopes(
    gates: Array, cnots: Array, matrices: Array, environments: Array, out: Array
) -> None:
    """Write the loss's slope along each of a brick's angles."""
    starts, _, generators, _ = _chart(gates)
    for brick in range(len(cnots)):
        store(out, brick, zeros(out))
        layer = load(gates, brick)
        seen = transpose(load(environments, brick)) @ load(matrices, brick)
        for depth in range(cnots[brick] + 1):
            if depth:
                passed = _after_cz(_upper(layer) * _lower(layer))
                seen, layer = passed @ seen @ adjoint(passed), _next_layer(layer)
            for k in range(starts[depth], starts[depth + 1]):
                out[brick, k] = 2 * dot(seen, load(generators, k))


@leaf
def fill_turned(gates: Array, cnots: Array, step: Array, out: Array) -> None:
    """Write the gates moved by a step, which has 16 entries for each brick."""
    starts, turns, _, identities = _chart(gates)
    for brick in range(len(cnots)):
        turn, own = load(identities, 0), load(gates, brick)
        for k in range(starts[cnots[brick] + 1]):
            turn += step[brick, k] * load(turns, k)
        own = own * _firsts(turn) + _second_columns(own) * _seconds(turn)
        squares = own * conjugate(own)
        store(out, brick, own * inverse_root(squares + _swapped(squares)))


@leaf
def _density(seen: Any) -> Any:
    """Return about the absolute value of a matrix's Hermitian part, by Newton-Schulz steps."""
    part = 0.5 * (seen + adjoint(seen))
    sign = (1.5 / np.sqrt(dot(part, part) + 1e-12)) * part
    for _ in range(8):
        sign = 1.9 * sign + -0.5 * (sign @ sign @ sign)
    return 0.75 * (part @ sign)


@leaf
def fill_inverse_metrics(
    gates: Array, cnots: Array, matrices: Array, environments: Array, moved: Array, out: Array
) -> None:
    """Invert each brick's Fubini-Study metric. Its environment tells its input's density."""
    starts, _, generators, identities = _chart(gates)
    one = load(identities, 1)
    for brick in range(len(cnots)):
        density = _density(transpose(load(environments, brick)) @ load(matrices, brick))
        trace, count = dot(density, one) + 1e-12, starts[cnots[brick] + 1]
        layer, passed, first = load(gates, brick), one, 16 * brick
        for k in range(16):
            store(out, first + k, zeros(out))
        for depth in range(cnots[brick] + 1):
            if depth:
                passed = _after_cz(_upper(layer) * _lower(layer)) @ passed
                layer = _next_layer(layer)
            for k in range(starts[depth], starts[depth + 1]):
                turn = adjoint(passed) @ load(generators, k) @ passed
                turn += (-total(turn * transpose(density)) / trace) * one
                store(moved, k, turn)
                weighted = turn @ density
                for j in range(k + 1):
                    out[brick, k, j] = out[brick, j, k] = 2 * dot(weighted, load(moved, j))
                out[brick, k, k] += _DAMPING
        for k in range(count):  # Gauss-Jordan in place, which is stable for a positive matrix
            pivot = 1 / out[brick, k, k]
            out[brick, k, k] += 1
            row = pivot * load(out, first + k)
            for j in range(count):
                store(out, first + j, load(out, first + j) + -out[brick, j, k] * row)
            store(out, first + k, row)
            out[brick, k, k] = pivot
