"""Fit the one-qubit gates of a CNOT pattern to an isometry by Levenberg-Marquardt.

The free frames are fitted as one more layer after the gates. With P the circuit up to a gate, a
step exp(iεσ) at that gate moves the whole circuit U to U(1 + iε P†σP), so the Jacobian is a
batch of small matrix products, read in the basis where the source is the first columns.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dposv

from pl_mpsprep._linalg import PAULIS, Array, apply_on, completed, dagger
from pl_mpsprep._synthesis.gates import Draft, cnot_permutation
from pl_mpsprep._synthesis.patterns import Pattern
from pl_mpsprep._synthesis.target import Shape, Target

_CONVERGED = 2e-12
_ACCEPTED = 1e-10
_MAX_STEPS = 250
_PATIENCE = 12


class _Point(NamedTuple):
    singles: Array  # (layers + 1, width, 2, 2): the gates before each layer, and after the last
    frames: list[Array]  # the inverse of each frame
    prefixes: Array  # the circuit after each row of `singles`, then after the frames
    overlap: Array  # U† image, which is the identity's first columns at a solution
    error: float


class _Ansatz:
    """The index tables of one pattern on one shape."""

    def __init__(self, shape: Shape, pattern: Pattern) -> None:
        self.shape, self.pattern = shape, pattern
        width, index = shape.width, np.arange(1 << shape.width)
        self.flips = np.tile(index, (len(pattern), 1))
        # A rotation that commutes with the next CNOT is left to the next gate of its wire.
        slots = []
        for layer, cnots in enumerate(pattern):
            for control, target in cnots:
                self.flips[layer] = cnot_permutation(self.flips[layer], control, target, width)
                slots += [(layer, control, 1), (layer, control, 2)]
                slots += [(layer, target, 2), (layer, target, 3)]
        framed = {wire for register in shape.free for wire in register.wires}
        slots += product([len(pattern)], sorted(set(range(width)) - framed), (1, 2, 3))
        self.slots = tuple(np.array(slots, dtype=int).reshape(-1, 3).T)
        words = [(layer, {wire: axis}) for layer, wire, axis in slots]
        self.bases = []
        for wires in shape.registers:
            axes = list(product((0, 3) if shape.free_phases else range(4), repeat=len(wires)))[1:]
            words += [(len(pattern) + 1, dict(zip(wires, word))) for word in axes]
            self.bases.append(np.array([_kron(PAULIS[list(word)]).ravel() for word in axes]))
        words.append((len(pattern) + 1, {}))
        self.layers = np.array([layer for layer, _ in words])
        matrices = [_kron(PAULIS[[word.get(w, 0) for w in range(width)]]) for _, word in words]
        self.rows = np.array([np.abs(matrix).argmax(axis=1) for matrix in matrices])
        self.signs = np.array([matrix.sum(axis=1) for matrix in matrices])[:, :, None]

    def evaluate(self, singles: Array, frames: list[Array], basis: Array, image: Array) -> _Point:
        layers = _kron(singles.swapaxes(0, 1))
        prefixes = np.empty((len(layers) + 1, *basis.shape), dtype=complex)
        current = prefixes[0] = layers[0] @ basis
        for layer, flip in enumerate(self.flips, start=1):
            current = prefixes[layer] = layers[layer].dot(current.take(flip, axis=0))
        for wires, frame in zip(self.shape.registers, frames):
            current = apply_on(frame, wires, current)
        overlap = dagger(current) @ image
        turn = np.exp(1j * np.angle(overlap.trace()))
        prefixes[-1], overlap = current * turn, overlap / turn
        error = np.linalg.norm(overlap - np.eye(*overlap.shape))
        return _Point(singles, frames, prefixes, overlap, float(error))

    def normal_equations(self, point: _Point) -> tuple[Array, Array]:
        rank = self.shape.rank
        moved = self.signs * point.prefixes[:, :, :rank][self.layers[:, None], self.rows]
        jacobian = _coordinates(dagger(point.prefixes)[self.layers] @ moved, rank)
        wanted = -1j * point.overlap
        wanted[:rank] = (wanted[:rank] + dagger(wanted[:rank])) / 2
        return dsyrk(1.0, jacobian.T, trans=1), jacobian @ _coordinates(wanted[None], rank)[0]

    def moved(self, point: _Point, step: Array) -> tuple[Array, list[Array]]:
        used = len(self.slots[0])
        quaternions = np.zeros((*point.singles.shape[:2], 4))
        quaternions[..., 0], quaternions[self.slots] = 1, step[:used]
        frames = []
        for frame, basis in zip(point.frames, self.bases):
            half = 0.5j * (step[used : used + len(basis)] @ basis).reshape(frame.shape)
            one = np.eye(len(frame))
            frames.append(np.linalg.solve(one - half, (one + half) @ frame))
            used += len(basis)
        return _su2(quaternions) @ point.singles, frames


_ansatz = lru_cache(maxsize=256)(_Ansatz)
_QUATERNION_BASIS = (PAULIS * np.array([1, 1j, 1j, 1j])[:, None, None]).reshape(4, 4)


def _su2(quaternions: Array) -> Array:
    unit = quaternions / np.sqrt((quaternions**2).sum(axis=-1, keepdims=True))
    return (unit @ _QUATERNION_BASIS).reshape(*unit.shape[:-1], 2, 2)


def _kron(factors: Sequence[Array] | Array) -> Array:
    def pair(left: Array, right: Array) -> Array:
        size = left.shape[-1] * right.shape[-1]
        outer = left[..., :, None, :, None] * right[..., None, :, None, :]
        return outer.reshape(*left.shape[:-2], size, size)

    return reduce(lambda right, left: pair(left, right), reversed(list(factors)))


def _coordinates(tangents: Array, rank: int) -> Array:
    """Return real coordinates of tangents whose top square block is Hermitian."""
    flat = tangents.reshape(len(tangents), -1)
    top = flat[:, : rank * rank]
    return np.concatenate([top.real + top.imag, flat[:, rank * rank :].view(float)], axis=1)


def fit(
    target: Target, pattern: Pattern, rng: np.random.Generator
) -> tuple[Draft, list[Array]] | None:
    """Return gates, up to a phase, and their frames; or None if this random start stalls."""
    shape = target.shape
    ansatz = _ansatz(shape, pattern)
    basis = completed(target.source)
    quaternions = rng.normal(size=(len(pattern) + 1, shape.width, 4))
    frames = [np.eye(1 << len(wires), dtype=complex) for wires in shape.registers]
    point = ansatz.evaluate(_su2(quaternions), frames, basis, target.image)
    damping, history = 1.0, [point.error]
    normal, gradient = ansatz.normal_equations(point)
    while point.error > _CONVERGED and len(history) < _MAX_STEPS:
        shift = damping * point.error * np.sqrt(shape.rank) + 1e-11
        _, step, failed = dposv(normal + shift * np.eye(len(normal)), gradient, overwrite_a=True)
        trial = ansatz.evaluate(*ansatz.moved(point, step), basis, target.image)
        if not failed and trial.error < point.error:
            point, damping = trial, damping / 2
            normal, gradient = ansatz.normal_equations(point)
        else:
            damping *= 4
        history.append(point.error)
        if len(history) > _PATIENCE and point.error > 0.9 * history[-_PATIENCE]:
            break
    if point.error > _ACCEPTED:
        return None
    draft = Draft(shape.width)
    for singles, cnots in zip(point.singles, (*pattern, ())):
        for wire, single in enumerate(singles):
            draft.single(wire, single)
        for control, flipped in cnots:
            draft.cnot(control, flipped)
    return draft, [dagger(frame) for frame in point.frames]
