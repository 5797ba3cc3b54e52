"""Isometries on three wires or more, by cosine-sine recursion.

Unitaries follow the block-ZXZ decomposition of Krol and Al-Ars: four unitaries on one wire fewer,
and three multiplexed rotations. The recursion stops at small *leaf unitaries*, on the last wires.
The rotations use those wires only as controls, so each leaf unitary is made up to a diagonal, which
the next one undoes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cossin, schur

from pl_mpsprep._linalg import HADAMARD, Array, completed, dagger, qubits, spread, wires_first
from pl_mpsprep._synthesis.gates import Draft, moved, path
from pl_mpsprep._synthesis.target import Shape, Solution, Target, identity_frames

LeafSolver = Callable[[Array, bool], tuple[Draft, Array]]
"""Given (unitary, exact), it returns gates for diag(phases) @ unitary, and the phases.

If `exact`, those are all 1.
"""

_Part = Draft | Array
"""Finished gates, or a matrix on the last wires that still needs its gates."""


def emitted_wire(shape: Shape) -> int | None:
    """Return the one wire outside a free register, if the register covers all the others.

    The recursion splits that wire off first, and its last unitary is then left as the frame. On a
    line it can split off only wire 0 first, so any other gives None.
    """
    if len(shape.free) != 1:
        return None
    register = shape.free[0]
    if len(register.wires) != shape.width - 1:
        return None
    (wire,) = set(range(shape.width)) - set(register.wires)
    if shape.line and wire != 0:
        return None
    return wire


def analytic(target: Target, solve_leaf: LeafSolver, leaf_unitary_width: int) -> Solution:
    """Return gates for the target, up to a phase, and the frames that they leave.

    Args:
        target: the isometry.
        solve_leaf: what makes the gates of the unitaries at which the recursion stops.
        leaf_unitary_width: the most wires that those have.
    """
    shape = target.shape
    emitted = emitted_wire(shape)
    draft = Draft(shape.width)
    # This call and `_append_parts` below add their gates to `draft`.
    fresh, inputs = _move_inputs(draft, shape, emitted)
    # The order in which the recursion splits wires off: the emitted one, fresh ones, inputs.
    order = sorted(fresh + inputs, key=lambda wire: wire != emitted)

    source = _on_inputs_only(target)
    if emitted in inputs:  # then no wire is fresh, and the order has moved an input
        source = _reordered(source, [inputs.index(wire) for wire in order])
    image = completed(_reordered(target.image, order))[:, : len(source)]
    matrix = image @ dagger(completed(source))

    parts = _split_once(matrix, shape, leaf_unitary_width)
    omitted = None  # a last unitary that lies on the free register, and so needs no gates
    if emitted is not None and len(parts) > 1:
        omitted = parts.pop()
    smallest_parts = _split_fully(parts, shape, leaf_unitary_width)
    may_leave_phases = shape.free_phases or omitted is not None
    phases = _append_parts(draft, smallest_parts, order, solve_leaf, may_leave_phases)

    if isinstance(omitted, np.ndarray):
        frame = np.resize(phases, len(omitted))[:, None] * dagger(omitted)
        # Its rows and its columns both go from the recursion's order to the register's.
        places = [order[1:].index(wire) for wire in shape.registers[0]]
        frame = _reordered(frame, places)
        return Solution(draft, [_reordered(frame.T, places).T])
    if shape.free_phases:
        diagonal = np.resize(phases, 2**shape.width)
        diagonal = _reordered(diagonal, np.argsort(order).tolist())
        return Solution(draft, [np.diag(diagonal)])
    return Solution(draft, identity_frames(shape))


def _move_inputs(draft: Draft, shape: Shape, emitted: int | None) -> tuple[list[int], list[int]]:
    """Append to `draft` the CNOTs that move the inputs to where the recursion wants them.

    Return the wires that are then fresh, and the wires that then hold the inputs.
    """
    inputs = sorted(shape.inputs)
    fresh = [wire for wire in range(shape.width) if wire not in inputs]
    if shape.line:
        # The recursion keeps its inputs last, and its leaf unitaries need those to be neighbours.
        last_wires = list(range(len(fresh), shape.width))
        for wire, place in zip(reversed(inputs), reversed(last_wires)):
            draft.direct_cnots(moved(path(wire, place)))
        return list(range(len(fresh))), last_wires
    if fresh and emitted in inputs:
        # The recursion wants the emitted wire fresh, and moving a qubit onto |0> takes two CNOTs.
        spare = fresh[0]
        draft.cnot(emitted, spare)
        draft.cnot(spare, emitted)
        inputs[inputs.index(emitted)] = spare
        fresh[0] = emitted
    return fresh, inputs


def _on_inputs_only(target: Target) -> Array:
    """Return the rows of a target's source in which every fresh wire is in |0>."""
    inputs = sorted(target.shape.inputs)
    is_reached = spread(np.ones(2 ** len(inputs)), inputs, target.shape.width)
    return target.source[np.flatnonzero(is_reached)]


def _reordered(rows: Array, order: list[int]) -> Array:
    """Return the rows with wire order[k] moved to position k."""
    return wires_first(rows, order).reshape(rows.shape)


def _split_once(part: _Part, shape: Shape, leaf_unitary_width: int) -> list[_Part]:
    """Return a part after one level of the recursion. Gates and leaf unitaries stay whole."""
    if isinstance(part, Draft):
        return [part]
    rows, columns = part.shape
    if rows != columns:
        return _split_isometry(part, shape)
    if rows > 2**leaf_unitary_width:
        return _split_unitary(part, shape)
    return [part]


def _split_fully(parts: list[_Part], shape: Shape, leaf_unitary_width: int) -> list[_Part]:
    """Return the parts as nothing but gates and leaf unitaries, in the order of time."""
    result: list[_Part] = []
    for part in parts:
        smaller = _split_once(part, shape, leaf_unitary_width)
        if len(smaller) > 1:
            smaller = _split_fully(smaller, shape, leaf_unitary_width)
        result += smaller
    return result


def _append_parts(
    draft: Draft,
    parts: list[_Part],
    wires: list[int],
    solve_leaf: LeafSolver,
    may_leave_phases: bool,
) -> Array:
    """Append gates and leaf unitaries to `draft`, with their wire k on wires[k].

    Each leaf unitary undoes the diagonal that the one before it left. Return the diagonal that the
    last one leaves on its own wires, which is all 1 unless `may_leave_phases`.
    """
    last_leaf = max(k for k, part in enumerate(parts) if not isinstance(part, Draft))
    phases = np.ones(1)
    for k, part in enumerate(parts):
        if isinstance(part, Draft):
            draft.extend(part, wires)
        elif len(part) > 1:  # a 1 × 1 unitary is only a global phase
            undoing_phases = part * np.resize(phases, len(part)).conj()
            exact = k == last_leaf and not may_leave_phases
            gates, phases = solve_leaf(undoing_phases, exact)
            draft.extend(gates, wires[-gates.width :])
    return phases


class _Demultiplexed(NamedTuple):
    """A unitary that depends on one wire, as after · multiplexed RZ on that wire · before."""

    after: Array
    angles: Array
    before: Array


def _demultiplexed(if_zero: Array, if_one: Array) -> _Demultiplexed:
    """Decompose if_zero ⊕ if_one, so that neither unitary of the result depends on the wire."""
    triangle, after = schur(if_zero @ dagger(if_one), output="complex", check_finite=False)
    half_phases = np.angle(triangle.diagonal()) / 2
    before = np.exp(1j * half_phases)[:, None] * (dagger(after) @ if_one)
    return _Demultiplexed(after, -2 * half_phases, before)


def _multiplexed(axis: str, angles: Array, target: int, shape: Shape, *, closed: bool) -> Draft:
    """Return a rotation of the wire `target`, by one of `angles` for each control value.

    The controls are the last wires of `shape`. Unless `closed`, the last two-qubit gate is left
    out, and the caller must make up for it.
    """
    draft = Draft(shape.width, line=shape.line)
    controls = range(shape.width - qubits(len(angles)), shape.width)
    draft.multiplexed(axis, angles, controls, target, closed=closed)
    return draft


def _split_unitary(matrix: Array, shape: Shape) -> list[_Part]:
    """Split the first wire off a unitary on the last wires of `shape`.

    Return, in the order of time, four unitaries on its other wires, and between them three
    multiplexed rotations of that wire.
    """
    half = len(matrix) // 2
    first_wire = shape.width - qubits(len(matrix))
    # matrix = (u0 ⊕ u1) · multiplexed RY(2 theta) · (v0 ⊕ v1)
    (u0, u1), theta, (v0, v1) = cossin(matrix, p=half, q=half, separate=True)
    early = _demultiplexed(v0, -1j * v1)
    late = _demultiplexed(u0, 1j * u1)

    # The CNOTs left out of the outer rotations pass the Hadamards as CZs and join the middle.
    cz_signs = np.repeat([1, -1], half // 2)
    if_zero = (late.before * np.exp(-1j * theta)) @ early.after
    if_one = ((late.before * np.exp(1j * theta)) @ early.after) * np.outer(cz_signs, cz_signs)
    middle = _demultiplexed(if_zero, if_one)

    early_gates = _multiplexed("RZ", early.angles, first_wire, shape, closed=False)
    early_gates.single(first_wire, HADAMARD)
    middle_gates = _multiplexed("RZ", middle.angles, first_wire, shape, closed=True)
    # The late rotation is written as an inverse, so that its missing CNOT faces the middle.
    late_undone = _multiplexed("RZ", -late.angles, first_wire, shape, closed=False)
    late_undone.single(first_wire, HADAMARD)
    late_gates = late_undone.inverse()
    return [
        early.before,
        early_gates,
        middle.before,
        middle_gates,
        middle.after,
        late_gates,
        late.after,
    ]


def _split_isometry(matrix: Array, shape: Shape) -> list[_Part]:
    """Split the first wire, which starts in |0>, off an isometry on the last wires of `shape`.

    Return, in the order of time: a unitary on the inputs, a multiplexed RY of that wire, an
    isometry onto the other wires, a multiplexed RZ of that wire, and a unitary on the others.
    """
    rows, columns = matrix.shape
    first_wire = shape.width - qubits(rows)
    # matrix = (q0 u0 ⊕ q1 u1) · multiplexed RY(2 theta) on |0> · on_inputs
    q0, r0 = np.linalg.qr(matrix[: rows // 2])
    q1, r1 = np.linalg.qr(matrix[rows // 2 :])
    triangles = completed(np.vstack([r0, r1]))
    (u0, u1), theta, (on_inputs, _) = cossin(triangles, p=columns, q=columns, separate=True)
    if columns > 1:
        u1 = u1 * np.repeat([1, -1], columns // 2)  # the CZ left out of the first rotation
    late = _demultiplexed(completed(q0 @ u0), completed(q1 @ u1))
    early_gates = _multiplexed("RY", 2 * theta, first_wire, shape, closed=False)
    late_gates = _multiplexed("RZ", late.angles, first_wire, shape, closed=True)
    return [on_inputs, early_gates, late.before[:, :columns], late_gates, late.after]
