"""Fit an isometry: a pattern of CNOTs, and one-qubit gates between them by Levenberg-Marquardt.

A pattern has as few layers as parameter counting allows.

The free frames are fitted as one more layer after the gates. With P the circuit up to a gate, a
step exp(iεσ) at that gate moves the whole circuit U to U(1 + iε P†σP), so the Jacobian is a
batch of small matrix products, read in the basis where the source is the first columns.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache, reduce
from itertools import count, cycle, islice, product
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk, ssyrk
from scipy.linalg.lapack import get_lapack_funcs, zgesv

from pl_mpsprep._linalg import PAULIS, Array, completed, dagger
from pl_mpsprep._synthesis.gates import Draft, cnot_permutation
from pl_mpsprep._synthesis.target import Register, Shape, Target

Layer = tuple[tuple[int, int], ...]
Pattern = tuple[Layer, ...]


# The middle of a 2 → 3 step, in terms of its opening pair, its closing pair and the other pair.
# Eight CNOTs have only two parameters to spare, so each order misses some isometries. The orders
# are those that fitted best, for a fresh wire in the middle and for one at the end.
_MIDDLES = {1: ("ccao", "acoa", "coaa", "acao"), 2: ("ccaa", "acoa", "caoa", "ccoa")}
# On a line the other pair is out of reach, and it takes nine CNOTs.
_LINE_MIDDLES = ("cooco", "cocoo", "ccoco")
# The steps of a weakly entangled state mostly lie outside all of those. These orders of eight CNOTs
# reach them, but overlap the next step by one layer instead of two.
_WEAK_ORDERS = ("oacaocac", "oaoacoac", "oacocoac", "ocaoacac")
_EXTRA_LAYERS = (0, 0, 1, 2, 4, 8, 16)
_CONVERGED = 2e-11
_ACCEPTED = 1e-10
_MAX_STEPS = 250
_PATIENCE = 8
_SINGLE_PRECISION_ABOVE = 0.02  # far from a solution, a rough step is as good and twice as fast

_FOUR_ONES = np.ones(4)
_QUATERNION_BASIS = (PAULIS * np.array([1, 1j, 1j, 1j])[:, None, None]).reshape(4, 4)


def patterns(shape: Shape, *, weak: bool = False) -> Iterator[Pattern]:
    """Yield the patterns to try in turn. The first nearly always sets the depth."""
    if shape.copies:
        yield (((0, 1),),)
    steps = _overlapping_steps(shape)
    if weak and steps and not shape.line:
        yield from steps[1:3]
        yield from [_spelled(order, shape) for order in _WEAK_ORDERS] * 2
    else:
        yield from steps * 3
    for extra_layers in _EXTRA_LAYERS:
        yield _brick_wall(shape, extra_layers)


@cache
def _brick_wall(shape: Shape, extra_layers: int) -> Pattern:
    if any(len(register.wires) == shape.width for register in shape.free):
        return ()
    # A CNOT brings four parameters. A fit with none to spare converges slowly or not at all.
    spent = sum(len(wires) for wires in shape.registers) * (1 if shape.free_phases else 3)
    missing = shape.parameters - (2 * shape.width + len(shape.inputs) - spent)
    needed = missing / 4 + (1 if shape.width > 3 else 0.1)
    rounds = _neighbours(shape.width) if shape.line else _round_robin(shape.width)

    def layers(start: int, depth: int) -> Pattern:
        return _useful(list(islice(cycle(rounds), start, start + depth)), shape)

    start, depth = next(
        (start, depth)
        for depth in count(1)
        for start in range(len(rounds))
        if sum(map(len, layers(start, depth))) >= needed
    )
    pattern = layers(start, depth + extra_layers)
    surplus = sum(map(len, pattern)) - math.ceil(needed)
    if shape.free and len(shape.inputs) == shape.width > 3 and not extra_layers and surplus:
        pattern = (pattern[0][surplus:], *pattern[1:])  # fewer than a layer has
    return pattern


@cache
def _overlapping_steps(shape: Shape) -> list[Pattern]:
    """Return the CNOTs of a 2 → 3 staircase step, whose last two run beside the next's first."""
    if shape.line and shape.free == (Register((0, 1), 4),) and shape.inputs == (1, 2):
        mirrored = _overlapping_steps(shape._replace(inputs=(0, 1), free=(Register((1, 2), 4),)))
        return [tuple(((2 - b, 2 - a),) for ((a, b),) in pattern) for pattern in mirrored]
    if shape.rank != 4 or shape.free != (Register((1, 2), 4),) or shape.width != 3:
        return []
    if shape.inputs not in ((0, 1), (0, 2))[: 2 - shape.line]:
        return []
    middles = _LINE_MIDDLES if shape.line else _MIDDLES[3 - shape.inputs[1]]
    return [_spelled(f"oo{middle}cc", shape) for middle in middles]


def _spelled(order: str, shape: Shape) -> Pattern:
    """Return a 2 → 3 step's CNOTs, on its (o)pening pair, its (c)losing one and (a)nother."""
    fresh = 3 - shape.inputs[1]
    opening, closing = (fresh - 1, fresh), (0, shape.inputs[1])
    (other,) = {(0, 1), (0, 2), (1, 2)} - {opening, closing}
    pairs = {"o": opening, "c": closing, "a": other}
    return tuple((pairs[key],) for key in order)


def _neighbours(width: int) -> list[Layer]:
    """Return the two matchings of a line."""
    layers = (tuple((k, k + 1) for k in range(first, width - 1, 2)) for first in (0, 1))
    return [layer for layer in layers if layer]


def _round_robin(width: int) -> list[Layer]:
    """Return matchings of the wires in which every pair meets once."""
    seats = list(range(width + width % 2))
    rounds = []
    for _ in range(len(seats) - 1):
        pairs = zip(seats[: len(seats) // 2], reversed(seats))
        rounds.append(tuple(pair for pair in pairs if max(pair) < width))
        seats = [seats[0], *seats[2:], seats[1]]
    return rounds


def _useful(layers: list[Layer], shape: Shape) -> Pattern:
    """Drop the CNOTs that a free frame absorbs, and opening ones between two fresh wires."""
    fresh = set(range(shape.width)) - set(shape.inputs) if shape.inputs else set()
    layers = _trimmed(layers, [fresh])
    registers = [set(register.wires) for register in shape.free]
    return tuple(layer for layer in reversed(_trimmed(layers[::-1], registers)) if layer)


def _trimmed(layers: list[Layer], groups: list[set[int]]) -> list[Layer]:
    result = []
    for layer in layers:
        kept = tuple(pair for pair in layer if not any(set(pair) <= group for group in groups))
        groups = [group - {wire for pair in kept for wire in pair} for group in groups]
        result.append(kept)
    return result


class _Point(NamedTuple):
    singles: Array  # (layers + 1, width, 2, 2): the gates before each layer, and after the last
    frames: list[Array]  # the inverse of each frame
    prefixes: Array  # the circuit after each row of `singles`, then after the frames
    overlap: Array  # U† image, which is the identity's first columns at a solution
    error: float


class _Tables:
    """One pattern on one shape. Index tables keep each step to a few dozen array operations.

    A table holds flat positions, so `array.take(table)` gathers what a loop would. With D layers of
    CNOTs, n = 2^width, the isometry's rank r, and G generators (one for each parameter):

        slots        (gate parameters,)           into (D + 1, width, 4): a gate's Pauli axes
        halves       (wires, D + 1, m, m)         into `singles`: the factors of a half's matrix
                     (D + 1, n, n)                into those matrices, with the CNOTs' permutation
        embeddings   (n, n), and a mask           into a frame: the frame on all the wires
        residual     (r (2n - r), 4)              into the overlap as reals, four summands each
        entries      (G padded, r, n)             into `prefixes`: σP, once times `signs`
        order        (G,)                         into the padded generators

    For example, on two wires the gate on wire 1 before layer 2 is number 2 · 2 + 1 = 5, so its
    rotation about Y, axis 2, has the slot 5 · 4 + 2 = 22.
    """

    def __init__(self, shape: Shape, pattern: Pattern) -> None:
        self.shape = shape
        width, size, depth = shape.width, 1 << shape.width, len(pattern)
        index = np.arange(size)
        self.goal = np.eye(size, shape.rank)
        undone = np.tile(index, (depth + 1, 1))
        # A rotation that commutes with the next CNOT is left to the next gate of its wire.
        slots: list[tuple[int, int, int]] = []
        for layer, cnots in enumerate(pattern):
            for control, target in cnots:
                undone[layer + 1] = cnot_permutation(control, target, width)[undone[layer + 1]]
                slots += [*product([layer], [control], (1, 2)), *product([layer], [target], (2, 3))]
        self._tabulate_layers(undone)
        self._tabulate_residual()
        framed = {wire for register in shape.free for wire in register.wires}
        slots += product([depth], sorted(set(range(width)) - framed), (1, 2, 3))
        self.framed = sorted(framed)
        self.slots = np.array([(k * width + wire) * 4 + axis for k, wire, axis in slots], dtype=int)

        words = [(layer, {wire: axis}) for layer, wire, axis in slots]
        self.bases, self.embeddings = [], []
        for wires in shape.registers:
            axes = list(product((0, 3) if shape.free_phases else range(4), repeat=len(wires)))[1:]
            words += [(depth + 1, dict(zip(wires, word))) for word in axes]
            self.bases.append(0.5j * _kron(PAULIS[np.array(axes).T]).reshape(len(axes), -1))
            shifts = width - 1 - np.array(wires)
            inner = (index[:, None] >> shifts & 1) @ (1 << np.arange(len(wires))[::-1])
            outer = index & ~(1 << shifts).sum()
            entries = (inner[:, None] << len(wires)) + inner
            self.embeddings.append((entries, outer[:, None] == outer))
        self._tabulate_generators([*words, (depth + 1, {})])

    def _tabulate_layers(self, undone: Array) -> None:
        """Index each layer's matrix, CNOTs included, as a product of entries of two halves."""
        width, layers = self.shape.width, np.arange(len(undone))[:, None, None]
        rows = np.arange(1 << width)[:, None]
        self.halves = []
        for wires in (range(width // 2), range(width // 2, width)):
            size, shift = 1 << len(wires), width - wires.stop
            bits = np.arange(size) >> np.arange(len(wires))[::-1, None] & 1
            gates = (layers * width + np.array(wires)[:, None, None, None]) * 4
            entries = gates + 2 * bits[:, None, :, None] + bits[:, None, None, :]
            row, column = (rows >> shift) % size, (undone[:, None] >> shift) % size
            self.halves.append((entries, (layers * size + row) * size + column))

    def _tabulate_residual(self) -> None:
        """Prepare the tangent towards the target: the Hermitian part of -i U† image."""
        size, rank = self.goal.shape
        entries = 2 * np.arange(size * rank).reshape(size, rank).T
        square = np.stack([entries[:, :rank] + 1, entries[:, :rank]], axis=2)
        square = np.concatenate([square, square.swapaxes(0, 1)], axis=2)
        rest = np.stack([entries[:, rank:] + 1, entries[:, rank:]], axis=2).reshape(rank, -1, 1)
        self.residual = np.concatenate([square, rest.repeat(4, axis=2)], axis=1).reshape(-1, 4)
        signs = [[0.5, -0.5, 0.5, 0.5]] * rank + [[1, 0, 0, 0], [-1, 0, 0, 0]] * (size - rank)
        self.residual_signs = np.tile(signs, (rank, 1))

    def wanted(self, point: _Point) -> Array:
        """Return the coordinates of the tangent that leads to the target."""
        parts = point.overlap.view(float).take(self.residual) * self.residual_signs
        return parts.dot(_FOUR_ONES)

    def _tabulate_generators(self, words: list[tuple[int, dict[int, int]]]) -> None:
        """Prepare (σP)ᵀ for each generator σ, in equal groups that share their P."""
        width, size, rank = self.shape.width, 1 << self.shape.width, self.shape.rank
        layers = np.array([layer for layer, _ in words])
        paulis = _kron(PAULIS[np.array([[w.get(k, 0) for _, w in words] for k in range(width)])])
        group = max(4, width // 2 * 4)
        runs = (np.flatnonzero(layers == layer) for layer in np.unique(layers))
        padded = np.concatenate([np.resize(run, -(-len(run) // group) * group) for run in runs])
        self.order = np.unique(padded, return_index=True)[1]
        self.layers = layers[padded[::group]]
        rows = layers[:, None] * size + np.abs(paulis).argmax(axis=2)
        self.entries = (rows[:, None] * size + np.arange(rank)[:, None])[padded]
        self.signs = paulis.sum(axis=2)[padded, None].astype(np.complex64)

    def evaluate(self, singles: Array, frames: list[Array], basis: Array, image: Array) -> _Point:
        upper, lower = (singles.take(own).prod(axis=0).take(full) for own, full in self.halves)
        layers = upper * lower
        prefixes = np.empty((len(layers) + 1, *basis.shape), dtype=complex)
        current = basis
        for layer, prefix in zip(layers, prefixes):
            current = layer.dot(current, prefix)
        for frame, (entries, mask) in zip(frames, self.embeddings):
            current = (frame.take(entries) * mask).dot(current)
        prefixes[-1] = current
        overlap = dagger(current).dot(image)
        trace = np.vdot(self.goal, overlap)
        overlap *= abs(trace) / trace if trace else 1
        miss = overlap - self.goal
        return _Point(singles, frames, prefixes, overlap, math.sqrt(np.vdot(miss, miss).real))

    def linearised(self, point: _Point) -> tuple[Array, Array]:
        """Return the Jacobian, a row for each parameter, and its normal matrix."""
        size, rank = point.overlap.shape
        rough = point.error > _SINGLE_PRECISION_ABOVE
        prefixes = point.prefixes.astype(np.complex64) if rough else point.prefixes
        moved = (prefixes.take(self.entries) * self.signs).reshape(len(self.layers), -1, size)
        tangents = (moved @ prefixes.conj()[self.layers]).reshape(-1, rank, size)
        jacobian = _coordinates(tangents)[self.order]
        return jacobian, (ssyrk if rough else dsyrk)(1.0, jacobian.T, trans=1, lower=1)

    def moved(self, point: _Point, step: Array) -> tuple[Array, list[Array]]:
        used = len(self.slots)
        quaternions = np.zeros(point.singles.size)
        quaternions[::4], quaternions[self.slots] = 1, step[:used]
        turns = _su2(quaternions).reshape(point.singles.shape)
        frames = []
        for frame, basis in zip(point.frames, self.bases):
            # The Cayley transform (1 - h)⁻¹(1 + h) keeps a frame unitary.
            less = -step[used : used + len(basis)].dot(basis)
            less[:: len(frame) + 1] += 1
            frames.append(2 * zgesv(less.reshape(frame.shape), frame)[2] - frame)
            used += len(basis)
        singles = turns[..., :1] * point.singles[..., :1, :]
        return singles + turns[..., 1:] * point.singles[..., 1:, :], frames


_tables = lru_cache(maxsize=64)(_Tables)


def _su2(quaternions: Array) -> Array:
    rows = quaternions.reshape(-1, 4)
    return (rows / np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]).dot(_QUATERNION_BASIS)


def _kron(factors: Array) -> Array:
    """Return the Kronecker product along the first axis, for each index of the second."""

    def pair(right: Array, left: Array) -> Array:
        size = left.shape[-1] * right.shape[-1]
        return (left[:, :, None, :, None] * right[:, None, :, None, :]).reshape(-1, size, size)

    return reduce(pair, factors[::-1])


def _coordinates(tangents: Array) -> Array:
    """Return real coordinates of tangents (column, row) whose leading square is Hermitian."""
    count, rank, _ = tangents.shape
    square = tangents[:, :, :rank]
    parts = square.real + square.imag, tangents.view(square.real.dtype)[:, :, 2 * rank :]
    return np.concatenate(parts, axis=2).reshape(count, -1)


def fit(
    target: Target, pattern: Pattern, rng: np.random.Generator
) -> tuple[Draft, list[Array]] | None:
    """Return gates, up to a phase, and their frames; or None if this random start stalls."""
    shape = target.shape
    tables = _tables(shape, pattern)
    basis = completed(target.source)
    quaternions = rng.normal(size=(len(pattern) + 1, shape.width, 4))
    quaternions[-1, tables.framed] = 1, 0, 0, 0  # their frames stand in for these gates
    singles = _su2(quaternions)
    frames = [np.eye(1 << len(wires), dtype=complex) for wires in shape.registers]
    point = tables.evaluate(singles.reshape(-1, shape.width, 2, 2), frames, basis, target.image)
    damping, history, equations = 0.15, [point.error], None
    while point.error > _CONVERGED and len(history) < _MAX_STEPS:
        jacobian, normal = equations = equations or tables.linearised(point)
        damped = normal.copy(order="F")
        shift = damping * point.error * math.sqrt(shape.rank) + 1e-11
        damped.T.reshape(-1)[:: len(normal) + 1] += shift
        factorise, solve = get_lapack_funcs(("potrf", "potrs"), dtype=normal.dtype)
        factor, failed = factorise(damped, lower=1, clean=0, overwrite_a=1)
        best = trial = point
        # A factorisation serves further steps for as long as they gain a lot.
        for _ in range(0 if failed else 8):
            gradient = jacobian.dot(tables.wanted(trial).astype(normal.dtype))
            step = solve(factor, gradient, lower=1)[0]
            last, trial = trial, tables.evaluate(*tables.moved(trial, step), basis, target.image)
            best = min(best, trial, key=lambda point: point.error)
            if trial.error < _CONVERGED or trial.error > 0.2 * last.error:
                break
        if best is not point:
            point, damping, equations = best, damping / 1.2, None
        else:
            damping *= 2
        history.append(point.error)
        if len(history) > _PATIENCE and point.error > 0.8 * history[-_PATIENCE]:
            break
    if point.error > _ACCEPTED:
        return None
    draft = Draft(shape.width)
    for row, cnots in zip(point.singles, (*pattern, ())):
        for wire, single in enumerate(row):
            draft.single(wire, single)
        for control, flipped in cnots:
            draft.cnot(control, flipped)
    return draft, [dagger(frame) for frame in point.frames]
