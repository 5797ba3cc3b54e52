"""Isometries in closed form: on two wires directly, and on more by cosine-sine recursion.

Up to a phase, a two-qubit unitary is (A⊗B) exp(i(a XX + b YY + c ZZ)) (C⊗D). That takes three
CNOTs, and two when b is a multiple of π/2. A diagonal factor can always make it one.

Larger unitaries follow the block-ZXZ decomposition of Krol and Al-Ars: four unitaries on one wire
fewer, and three multiplexed rotations. Those rotations use the last wires only as controls, so each
small unitary is made up to a diagonal, which the next one undoes.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cossin, schur

from pl_mpsprep._linalg import (
    HADAMARD,
    PAULIS,
    Array,
    completed,
    dagger,
    qubits,
    spread,
    wires_first,
)
from pl_mpsprep._synthesis.gates import Draft, moved, path, rotation
from pl_mpsprep._synthesis.target import Shape, Target

_MAGIC = np.array([[1, 1j, 0, 0], [0, 0, 1j, 1], [0, 0, 1j, -1], [1, -1j, 0, 0]]) / np.sqrt(2)
DOUBLES = np.array([np.kron(pauli, pauli) for pauli in PAULIS[1:]])
_SIGNS = np.einsum("ji,kjl,li->ki", _MAGIC.conj(), DOUBLES, _MAGIC).real
_ORDERS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
_S = np.diag([1, 1j])
_ZZ = np.array([1, -1, -1, 1])
LeafSolver = Callable[[Array, bool], tuple[Draft, Array]]
"""Makes diag(phases) @ unitary and returns the phases, which are all 1 if asked to be exact."""

_Part = Draft | Array


def cartan(unitary: Array) -> tuple[Array, Array, Array]:
    """Return A⊗B, (a, b, c) and C⊗D, with b the nearest of the three to a multiple of π/2."""
    magic = dagger(_MAGIC) @ unitary @ _MAGIC / np.linalg.det(unitary) ** 0.25
    symmetric = magic.T @ magic
    # Its real and imaginary parts commute. Any mix of them that keeps distinct eigenvalues apart
    # has the shared eigenvectors.
    least = np.inf
    for mix in (0.7, 1.9, 2.9, 0.2, 1.3, 2.4):
        trial = np.linalg.eigh((symmetric * np.exp(1j * mix)).real)[1]
        diagonal = trial.T @ symmetric @ trial
        error = np.abs(diagonal - np.diag(diagonal.diagonal())).max()
        if error < least:
            least, basis, phases = error, trial, np.angle(diagonal.diagonal()) / 2
        if least < 1e-13:
            break
    phases[0] -= phases.sum()
    order = _ORDERS[np.abs(np.sin(phases[_ORDERS] @ _SIGNS[1] / 2)).argmin()]
    basis, phases = basis[:, order], phases[order]
    basis[:, 0] *= np.sign(np.linalg.det(basis))
    after = magic @ basis * np.exp(-1j * phases)
    return _MAGIC @ after @ dagger(_MAGIC), _SIGNS @ phases / 4, _MAGIC @ basis.T @ dagger(_MAGIC)


def split_product(product: Array) -> list[Array]:
    """Return the two one-qubit unitaries of a Kronecker product, each up to a phase."""
    outer = product.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)
    row, column = divmod(int(np.abs(outer).argmax()), 4)
    factors = outer[:, column], outer[row]
    return [factor.reshape(2, 2) * np.sqrt(2) / np.linalg.norm(factor) for factor in factors]


def append_product(draft: Draft, product: Array) -> None:
    """Append a Kronecker product of one-qubit unitaries on the wires 0 and 1, up to a phase."""
    for wire, factor in enumerate(split_product(product)):
        draft.single(wire, factor)


def two_qubit(unitary: Array) -> Draft:
    """Return at most three CNOTs, and one-qubit gates, that make the unitary."""
    after, (a, b, c), before = cartan(unitary)
    draft = Draft(2)
    append_product(draft, before)
    # A CNOT turns XX, YY and ZZ into X⊗I, -X⊗Z and I⊗Z.
    if abs(np.sin(2 * b)) < 1e-11:
        after = after @ DOUBLES[1] if round(2 * b / np.pi) % 2 else after
        draft.cnot(0, 1)
    else:
        draft.single(1, _S.conj())
        draft.cnot(0, 1)
        draft.single(1, _S)
        draft.single(0, rotation("RX", 2 * b) @ _S)
        draft.cz(0, 1)
    draft.single(0, rotation("RX", -2 * a))
    draft.single(1, rotation("RZ", -2 * c))
    draft.cnot(0, 1)
    append_product(draft, after)
    return draft


def two_qubit_up_to_phases(unitary: Array) -> tuple[Draft, Array]:
    """Return two CNOTs that make diag(phases) @ unitary, and the phases."""
    after, angles, _ = cartan(unitary)
    # Two CNOTs are enough where sin 2a sin 2b sin 2c vanishes. That product is a sinusoid in the
    # angle of exp(iψ ZZ), and this form of its coefficients stays accurate for small a, b and c.
    weights = np.einsum("ij,kji->k", dagger(after) * _ZZ @ after, DOUBLES).real / 4
    sines, cosines = np.sin(2 * angles), np.cos(2 * angles)
    slope = np.sum(weights * cosines * sines[[1, 2, 0]] * sines[[2, 0, 1]])
    phases = np.exp(0.5j * np.arctan2(-sines.prod(), slope) * _ZZ)
    return two_qubit(phases[:, None] * unitary), phases


def emitted_wire(shape: Shape) -> int | None:
    """Return the one wire outside a free register, if the register covers all the others."""
    if len(shape.free) != 1 or len(shape.free[0].wires) != shape.width - 1:
        return None
    (wire,) = set(range(shape.width)) - set(shape.free[0].wires)
    return None if shape.line and wire else wire


def analytic(target: Target, leaf: LeafSolver, leaf_width: int) -> tuple[Draft, list[Array]]:
    """Return gates for the target, up to a phase, and the frames that they leave."""
    shape = target.shape
    width, inputs, emitted = shape.width, sorted(shape.inputs), emitted_wire(shape)
    source = target.source[spread(np.ones(1 << len(inputs)), inputs, width).nonzero()[0]]
    fresh = [wire for wire in range(width) if wire not in inputs]
    draft = Draft(width)
    if shape.line:
        # The recursion keeps its inputs last, and its leaves need those to be neighbours.
        places = dict(zip(reversed(inputs), range(width - 1, -1, -1)))
        draft.items += [cnot for wire, place in places.items() for cnot in moved(path(wire, place))]
        inputs, fresh = list(range(len(fresh), width)), list(range(len(fresh)))
    elif fresh and emitted in inputs:
        # The recursion wants the emitted wire fresh, and moving a qubit onto |0> takes two CNOTs.
        draft.cnot(emitted, fresh[0])
        draft.cnot(fresh[0], emitted)
        inputs[inputs.index(emitted)], fresh[0] = fresh[0], emitted
    order = sorted(fresh + inputs, key=lambda wire: wire != emitted)
    if emitted in inputs:
        source = _reordered(source, [inputs.index(wire) for wire in order])
    image = completed(_reordered(target.image, order))[:, : len(source)]
    matrix = image @ dagger(completed(source))

    parts = _split(matrix, shape, leaf_width)
    absorbed = parts.pop() if emitted is not None and len(parts) > 1 else None
    flat = [smaller for part in parts for smaller in _leaves(part, shape, leaf_width)]
    phases = _chained(draft, flat, order, leaf, shape.free_phases or absorbed is not None)

    frames = [np.eye(1 << len(wires), dtype=complex) for wires in shape.registers]
    if isinstance(absorbed, np.ndarray):
        axes = [order[1:].index(wire) for wire in shape.registers[0]]
        frame = np.resize(phases, len(absorbed))[:, None] * dagger(absorbed)
        frames = [_reordered(_reordered(frame, axes).T, axes).T]
    elif shape.free_phases:
        frames = [np.diag(_reordered(np.resize(phases, 1 << width), np.argsort(order).tolist()))]
    return draft, frames


def _reordered(rows: Array, order: list[int]) -> Array:
    """Return the rows with wire order[k] moved to position k."""
    return wires_first(rows, order).reshape(rows.shape)


def _split(part: _Part, shape: Shape, leaf_width: int) -> list[_Part]:
    """Return the parts of one level of the recursion. Gates and leaves stay whole."""
    if isinstance(part, Draft) or part.shape[0] == part.shape[1] <= 1 << leaf_width:
        return [part]
    return _unitary(part, shape) if part.shape[0] == part.shape[1] else _isometry(part, shape)


def _leaves(part: _Part, shape: Shape, leaf_width: int) -> list[_Part]:
    if len(parts := _split(part, shape, leaf_width)) == 1:
        return parts
    return [leaf for smaller in parts for leaf in _leaves(smaller, shape, leaf_width)]


def _chained(
    draft: Draft, parts: list[_Part], wires: list[int], leaf: LeafSolver, free_phases: bool
) -> Array:
    """Append the parts, each leaf undoing the diagonal before it; return the last diagonal."""
    last = max(k for k, part in enumerate(parts) if not isinstance(part, Draft))
    phases = np.ones(1)
    for k, part in enumerate(parts):
        if isinstance(part, Draft):
            draft.extend(part, wires)
        elif len(part) > 1:
            undone = part * np.resize(phases, len(part)).conj()
            gates, phases = leaf(undone, k == last and not free_phases)
            draft.extend(gates, wires[-gates.width :])
    return phases


def _demultiplexed(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return (after, angles, before) with first ⊕ second = after · multiplexed RZ · before."""
    triangle, after = schur(first @ dagger(second), output="complex", check_finite=False)
    half = np.angle(triangle.diagonal()) / 2
    return after, -2 * half, np.exp(1j * half)[:, None] * (dagger(after) @ second)


def _rotations(axis: str, angles: Array, target: int, shape: Shape, *, closed: bool) -> Draft:
    draft = Draft(shape.width, line=shape.line)
    controls = range(shape.width - qubits(len(angles)), shape.width)
    draft.multiplexed(axis, angles, controls, target, closed=closed)
    return draft


def _unitary(matrix: Array, shape: Shape) -> list[_Part]:
    half, top = len(matrix) // 2, shape.width - qubits(len(matrix))
    (u0, u1), theta, (v0, v1) = cossin(matrix, p=half, q=half, separate=True)
    inner_first, first_angles, first = _demultiplexed(v0, -1j * v1)
    last, last_angles, inner_last = _demultiplexed(u0, 1j * u1)
    # The CNOTs left out of the outer rotations pass the Hadamards as CZs and join the middle.
    signs = np.repeat([1, -1], half // 2)
    upper = inner_last * np.exp(-1j * theta) @ inner_first
    lower = inner_last * np.exp(1j * theta) @ inner_first * np.outer(signs, signs)
    third, middle_angles, second = _demultiplexed(upper, lower)
    opening = _rotations("RZ", first_angles, top, shape, closed=False)
    closing = _rotations("RZ", -last_angles, top, shape, closed=False)
    opening.single(top, HADAMARD)
    closing.single(top, HADAMARD)
    middle = _rotations("RZ", middle_angles, top, shape, closed=True)
    return [first, opening, second, middle, third, closing.inverse(), last]


def _isometry(matrix: Array, shape: Shape) -> list[_Part]:
    """Split off the first wire, which starts in |0>."""
    half, columns = len(matrix) // 2, matrix.shape[1]
    top = shape.width - qubits(len(matrix))
    (q0, r0), (q1, r1) = np.linalg.qr(matrix[:half]), np.linalg.qr(matrix[half:])
    core = completed(np.vstack([r0, r1]))
    (u0, u1), theta, (first, _) = cossin(core, p=columns, q=columns, separate=True)
    if columns > 1:
        u1 = u1 * np.repeat([1, -1], columns // 2)  # the CZ left out of the first rotation
    last, angles, second = _demultiplexed(completed(q0 @ u0), completed(q1 @ u1))
    opening = _rotations("RY", 2 * theta, top, shape, closed=False)
    closing = _rotations("RZ", angles, top, shape, closed=True)
    return [first, opening, second[:, :columns], closing, last]
