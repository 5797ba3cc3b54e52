"""The matrix of a pattern of CNOTs with one-qubit gates between them, and its Jacobian.

A pattern of D layers has D + 1 *rows* of one-qubit gates: one before each layer, and one after the
last. The inverses of the free frames follow, as row D + 1. All is read in the basis in which the
source is the first columns. Below, n = 2^width and r is the isometry's rank.

With P the circuit up to a gate, a step exp(iεσ) at that gate moves the whole circuit U to
U(1 + iε P†σP). So the Jacobian is a batch of small matrix products. The Pauli word σ is that
parameter's *generator*, and the first r columns of P†σP are its *tangent*.

Index tables keep each step of the solver to a few dozen array operations. A table holds flat
positions, so `array.take(table)` gathers what a loop would.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk, ssyrk
from scipy.linalg.lapack import zgesv

from pl_mpsprep._linalg import PAULIS, Array, dagger
from pl_mpsprep._synthesis.cnot_patterns import Pattern
from pl_mpsprep._synthesis.gates import cnot_permutation
from pl_mpsprep._synthesis.target import Shape

_SINGLE_PRECISION_ABOVE = 0.02  # far from a solution, a rough step is as good and twice as fast

_I, _X, _Y, _Z = range(4)  # places in PAULIS
_QUATERNION_BASIS = (PAULIS * np.array([1, 1j, 1j, 1j])[:, None, None]).reshape(4, 4)
_FOUR_ONES = np.ones(4)


class Point(NamedTuple):
    """One choice of all the one-qubit gates and frames, and how near it comes to the target."""

    singles: Array  # (D + 1, width, 2, 2): the rows of one-qubit gates
    frames: list[Array]  # the inverse of each frame
    prefixes: Array  # (D + 2, n, n): the circuit after each row of `singles`, then after the frames
    overlap: Array  # (n, r): U† image, which is the identity's first columns at a solution
    error: float  # the Frobenius distance of `overlap` from those columns


class Linearised(NamedTuple):
    """The linear equations for a step from a point."""

    jacobian: Array  # (parameters, coordinates of a tangent)
    normal: Array  # the lower triangle of jacobian @ jacobian.T


class _Generator(NamedTuple):
    """A Pauli word about which the circuit can turn, just after one row."""

    row: int
    paulis: dict[int, int]  # the place in PAULIS for each wire that it acts on


class Tables:
    """Evaluates, linearises and moves the points of one pattern on one shape.

    The parameters are those of the one-qubit gates, then those of each frame, then a global phase.
    """

    def __init__(self, shape: Shape, pattern: Pattern) -> None:
        width = shape.width
        self.framed_wires = sorted({wire for register in shape.free for wire in register.wires})
        self._goal = np.eye(2**width, shape.rank)
        self._residual = _ResidualTable(2**width, shape.rank)

        permutations = _permutations_before_rows(pattern, width)
        self._upper = _HalfTable(range(width // 2), width, permutations)
        self._lower = _HalfTable(range(width // 2, width), width, permutations)

        # A parameter's slot is its flat position in an array of quaternions, (D + 1, width, 4).
        slots = []
        generators = []
        for row, wire, pauli in _gate_parameters(pattern, width, self.framed_wires):
            slots.append((row * width + wire) * 4 + pauli)
            generators.append(_Generator(row, {wire: pauli}))
        self._slots = np.array(slots, dtype=int)

        frame_row = len(pattern) + 1
        self._frames = [_FrameTable(wires, shape) for wires in shape.registers]
        for wires, frame in zip(shape.registers, self._frames):
            generators += [_Generator(frame_row, dict(zip(wires, word))) for word in frame.words]
        global_phase = _Generator(frame_row, {})
        self._tangents = _TangentTable([*generators, global_phase], shape)

    def evaluate(self, singles: Array, frames: list[Array], basis: Array, image: Array) -> Point:
        """Multiply the circuit out, and compare it with the target's `image`, the phase aside.

        `singles` and `frames` are as in `Point`. `basis` is the source, completed to a unitary.
        """
        row_matrices = self._upper.factors(singles) * self._lower.factors(singles)
        prefixes = np.empty((len(row_matrices) + 1, *basis.shape), dtype=complex)
        circuit = basis
        # Each product is written into its row of `prefixes`.
        for matrix, prefix in zip(row_matrices, prefixes):
            circuit = matrix.dot(circuit, out=prefix)
        for frame, table in zip(frames, self._frames):
            circuit = table.on_all_wires(frame).dot(circuit)
        prefixes[-1] = circuit

        overlap = dagger(circuit).dot(image)
        trace = np.vdot(self._goal, overlap)
        if trace != 0:
            overlap *= abs(trace) / trace
        miss = overlap - self._goal
        return Point(singles, frames, prefixes, overlap, math.sqrt(np.vdot(miss, miss).real))

    def wanted(self, point: Point) -> Array:
        """Return the coordinates of the tangent that leads from a point to the target."""
        return self._residual.coordinates(point.overlap)

    def linearised(self, point: Point) -> Linearised:
        """Return the equations at a point, in single precision if it is far from a solution."""
        if point.error > _SINGLE_PRECISION_ABOVE:
            prefixes = point.prefixes.astype(np.complex64)
            symmetric_product = ssyrk
        else:
            prefixes = point.prefixes
            symmetric_product = dsyrk
        jacobian = self._tangents.jacobian(prefixes)
        return Linearised(jacobian, symmetric_product(1.0, jacobian.T, trans=1, lower=1))

    def moved(self, point: Point, increments: Array) -> tuple[Array, list[Array]]:
        """Return a point's `singles` and `frames` after each parameter moves by its increment ε."""
        # Each gate is multiplied by 1 + i Σ εσ, normalised.
        used = len(self._slots)
        quaternions = np.zeros(point.singles.size)
        quaternions[::4] = 1
        quaternions[self._slots] = increments[:used]
        rotations = su2(quaternions).reshape(point.singles.shape)
        # This is turns @ singles, which is slower on such small matrices.
        first_products = rotations[..., :1] * point.singles[..., :1, :]
        singles = first_products + rotations[..., 1:] * point.singles[..., 1:, :]

        frames = []
        for frame, table in zip(point.frames, self._frames):
            word_count = len(table.words)
            frames.append(table.turned(frame, increments[used : used + word_count]))
            used += word_count
        return singles, frames


def _gate_parameters(
    pattern: Pattern, width: int, framed_wires: Sequence[int]
) -> list[tuple[int, int, int]]:
    """Return the (row, wire, Pauli) of each rotation by which the one-qubit gates may move."""
    parameters = []
    for row, cnots in enumerate(pattern):
        for control, target in cnots:
            # A rotation that commutes with the next CNOT is left to the next gate of its wire.
            parameters += [(row, control, _X), (row, control, _Y)]
            parameters += [(row, target, _Y), (row, target, _Z)]
    last_row = len(pattern)
    for wire in range(width):
        if wire not in framed_wires:
            parameters += [(last_row, wire, pauli) for pauli in (_X, _Y, _Z)]
    return parameters


def _permutations_before_rows(pattern: Pattern, width: int) -> Array:
    """Return, as (D + 1, n), what the CNOTs just before each row make of each basis state."""
    permutations = np.tile(np.arange(2**width), (len(pattern) + 1, 1))
    for row, cnots in enumerate(pattern, start=1):
        for control, target in cnots:
            permutations[row] = cnot_permutation(control, target, width)[permutations[row]]
    return permutations


def _bits(width: int) -> Array:
    """Return, as (width, 2^width), the bit of each wire in each basis state."""
    return np.indices((2,) * width).reshape(width, 2**width)


def _levels(wires: Sequence[int], width: int) -> Array:
    """Return, for each basis state of all `width` wires, the number that some of them read."""
    place_values = 2 ** np.arange(len(wires))[::-1]
    return place_values @ _bits(width)[list(wires)]


class _HalfTable:
    """Gathers what the one-qubit gates on half of the wires give to each row's matrix.

    That matrix is the row's gates after the CNOTs before it. Each of its entries is a product of
    one entry from each wire's gate. Taking the wires by halves saves most of the multiplications.
    """

    def __init__(self, wires: range, width: int, permutations: Array) -> None:
        """Take the half's wires, and the result of `_permutations_before_rows`."""
        size = 2 ** len(wires)
        rows = np.arange(len(permutations))[:, None, None]

        # Into `singles`, with the axes (wire, row, the half's output level, its input level).
        bits = _bits(len(wires))
        gate_numbers = rows * width + np.array(wires)[:, None, None, None]
        output_bits = bits[:, None, :, None]
        input_bits = bits[:, None, None, :]
        self._gate_entries = 4 * gate_numbers + 2 * output_bits + input_bits

        # Into the half's Kronecker products, with the axes (row, output state, input state).
        levels = _levels(wires, width)
        output_levels = levels[:, None]
        input_levels = levels[permutations][:, None]
        self._half_entries = (rows * size + output_levels) * size + input_levels

    def factors(self, singles: Array) -> Array:
        """Return, as (D + 1, n, n), this half's factor in each entry of each row's matrix."""
        kronecker_products = singles.take(self._gate_entries).prod(axis=0)
        return kronecker_products.take(self._half_entries)


class _FrameTable:
    """The frame on one register: its generators, and its place among all the wires."""

    def __init__(self, wires: Sequence[int], shape: Shape) -> None:
        paulis = (_I, _Z) if shape.free_phases else (_I, _X, _Y, _Z)
        self.words = list(product(paulis, repeat=len(wires)))[1:]  # all but the identity
        self._half_generators = 0.5j * _word_matrices(self.words).reshape(len(self.words), -1)

        own_levels = _levels(wires, shape.width)
        self._entries = own_levels[:, None] * 2 ** len(wires) + own_levels
        other_wires = [wire for wire in range(shape.width) if wire not in wires]
        other_levels = _levels(other_wires, shape.width)
        self._others_agree = other_levels[:, None] == other_levels

    def on_all_wires(self, frame: Array) -> Array:
        """Return the n × n matrix of the frame, with the identity on the other wires."""
        return frame.take(self._entries) * self._others_agree

    def turned(self, frame: Array, increments: Array) -> Array:
        """Return nearly exp(i Σ εσ) @ frame, where `increments` has the ε of each of `words`.

        With h = i Σ εσ / 2, the Cayley transform (1 - h)⁻¹(1 + h) = 2 (1 - h)⁻¹ - 1 is unitary.
        """
        one_minus_h = -increments.dot(self._half_generators)  # flat, and so far without the 1
        one_minus_h[:: len(frame) + 1] += 1
        _, _, solved, _ = zgesv(one_minus_h.reshape(frame.shape), frame)
        return 2 * solved - frame


class _ResidualTable:
    """Gathers the tangent towards the target, in the coordinates of `_coordinates`.

    That tangent is -i O, for the overlap O = U† image, with its leading square made Hermitian. Each
    coordinate is a weighted sum of four of O's real and imaginary parts.
    """

    def __init__(self, size: int, rank: int) -> None:
        # Positions in the overlap seen as real numbers, with the axes (column, row).
        real = 2 * np.arange(size * rank).reshape(size, rank).T
        imaginary = real + 1
        parts = np.stack([imaginary, real], axis=2)

        # In the square, Re + Im of the entry jk is (Im O_jk - Re O_jk + Im O_kj + Re O_kj) / 2.
        square = parts[:, :rank]
        square_parts = np.concatenate([square, square.swapaxes(0, 1)], axis=2)
        square_weights = [[0.5, -0.5, 0.5, 0.5]] * rank
        # Below it, the two coordinates of an entry are Im O and -Re O, padded to four terms.
        lower_parts = parts[:, rank:].reshape(rank, -1, 1).repeat(4, axis=2)
        lower_weights = [[1, 0, 0, 0], [-1, 0, 0, 0]] * (size - rank)

        self._terms = np.concatenate([square_parts, lower_parts], axis=1).reshape(-1, 4)
        self._weights = np.tile(square_weights + lower_weights, (rank, 1))

    def coordinates(self, overlap: Array) -> Array:
        """Return the r (2n - r) coordinates for an overlap of the shape (n, r)."""
        weighted_parts = overlap.view(float).take(self._terms) * self._weights
        return weighted_parts.dot(_FOUR_ONES)


class _TangentTable:
    """Gathers σP for each generator σ, to make the tangents P†σP.

    The generators of one row share their P. They are padded by repeats into groups of one size, so
    that a single batched product serves all the groups.
    """

    def __init__(self, generators: Sequence[_Generator], shape: Shape) -> None:
        size = 2**shape.width
        rows = np.array([generator.row for generator in generators])
        # A full layer has width // 2 CNOTs, with four generators each.
        group_size = 4 * max(1, shape.width // 2)
        padded_rows = []
        for row in np.unique(rows):
            members = np.flatnonzero(rows == row)
            groups = math.ceil(len(members) / group_size)
            padded_rows.append(np.resize(members, groups * group_size))
        padded = np.concatenate(padded_rows)
        _, self._without_repeats = np.unique(padded, return_index=True)
        self._row_of_group = rows[padded[::group_size]]

        words = []
        for generator in generators:
            words.append([generator.paulis.get(wire, _I) for wire in range(shape.width)])
        matrices = _word_matrices(words)
        # σ has one entry for each output state j, so (σP)[j] = factor[j] · P[partner[j]].
        partners = np.abs(matrices).argmax(axis=2)
        factors = matrices.sum(axis=2)
        starts = (rows[:, None] * size + partners) * size
        # Into `prefixes`, with the axes (padded generator, column, output state).
        entries = starts[:, None] + np.arange(shape.rank)[:, None]
        self._entries = entries[padded]
        self._factors = factors[padded, None].astype(np.complex64)

    def jacobian(self, prefixes: Array) -> Array:
        """Return the coordinates of each generator's tangent, in the precision of `prefixes`."""
        _, rank, size = self._entries.shape
        turned = prefixes.take(self._entries) * self._factors  # (σP)ᵀ
        by_group = turned.reshape(len(self._row_of_group), -1, size)
        tangents = by_group @ prefixes.conj()[self._row_of_group]  # (P†σP)ᵀ
        return _coordinates(tangents.reshape(-1, rank, size))[self._without_repeats]


def _coordinates(tangents: Array) -> Array:
    """Return a row of real coordinates for each tangent, given as (tangent, column, output state).

    The leading square is Hermitian, so Re + Im of its entries holds all of it. Each other entry
    gives its real part and its imaginary part.
    """
    count, rank, _ = tangents.shape
    square = tangents[:, :, :rank]
    as_reals = tangents.view(square.real.dtype)
    parts = [square.real + square.imag, as_reals[:, :, 2 * rank :]]
    return np.concatenate(parts, axis=2).reshape(count, -1)


def _word_matrices(words: Sequence[Sequence[int]]) -> Array:
    """Return the matrix of each Pauli word, which has a place in PAULIS for each wire."""
    by_wire = PAULIS[np.array(words).T]  # (wire, word, 2, 2)
    matrices = by_wire[-1]
    for factor in by_wire[:-1][::-1]:
        size = 2 * matrices.shape[-1]
        kronecker_products = factor[:, :, None, :, None] * matrices[:, None, :, None, :]
        matrices = kronecker_products.reshape(-1, size, size)
    return matrices


def su2(quaternions: Array) -> Array:
    """Return the four entries of q0 + i(q1 X + q2 Y + q3 Z), normalised, for every four numbers."""
    rows = quaternions.reshape(-1, 4)
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return (rows / norms[:, None]).dot(_QUATERNION_BASIS)
