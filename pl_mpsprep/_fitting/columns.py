"""One-qubit gates as their first columns, and their translation to and from a layout's angles.

The gate [[a, -b*], [b, a*]] is the column (a, b), along the last axis of an array. A layout has
CNOTs where bricks have CZs, and on a CNOT's target the two differ by quarter turns:

    CNOT = RY(π/2) CZ RY(-π/2)
"""

import numpy as np

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._linalg import Array

IDENTITY = np.array([1.0, 0.0])
QUARTER_TURN = np.array([1, 1]) / np.sqrt(2)  # RY(π/2)
QUARTER_TURN_BACK = np.array([1, -1]) / np.sqrt(2)  # RY(-π/2)


def product(later: Array, earlier: Array) -> Array:
    """Return the gates that apply `earlier` and then `later`. The other axes are broadcast."""
    a, b = np.moveaxis(later, -1, 0)
    c, d = np.moveaxis(earlier, -1, 0)
    return np.stack([a * c - b.conj() * d, b * c + a.conj() * d], axis=-1)


def _rotations(angles: Array, axis: str) -> Array:
    """Return the gates exp(-i angle P / 2), for the Pauli matrix P of the axis "X", "Y" or "Z"."""
    cos = np.cos(angles / 2)
    sin = np.sin(angles / 2)
    if axis == "X":
        return np.stack([cos, -1j * sin], axis=-1)
    if axis == "Y":
        return np.stack([cos, sin], axis=-1)
    if axis == "Z":
        return np.stack([cos - 1j * sin, 0 * sin], axis=-1)
    raise NotImplementedError(f"There is no rotation about the axis {axis!r}.")


def gates_of_angles(ansatz: Ansatz, angles: Array) -> Array:
    """Return a layout's one-qubit gates at each row of angles, with the axes (row, gate, 2).

    First comes one for each wire, and then for each CNOT one on its control and one on its target.
    """
    if ansatz.is_real:
        return _rotations(angles, "Y")
    # Each gate has two angles: of an RY, and then of an RZ or, on a CNOT's target, of an RX.
    first_angles = angles[:, ::2]
    second_angles = angles[:, 1::2]
    on_targets = slice(ansatz.width + 1, None, 2)
    second_rotations = _rotations(second_angles, "Z")
    second_rotations[:, on_targets] = _rotations(second_angles[:, on_targets], "X")
    return product(second_rotations, _rotations(first_angles, "Y"))


def _split(gate: Array, is_real: bool) -> tuple[list[Array], Array]:
    """Write gates (row, 2) as RZ(φ) RY(θ) RZ(λ). Return the angles [θ, φ], and the gates RZ(λ).

    A real gate is RY(θ) alone, and gives [θ] and the identity.
    """
    a, b = gate.T
    if is_real:
        return [2 * np.arctan2(b, a)], IDENTITY
    theta = 2 * np.arctan2(abs(b), abs(a))
    phi = np.angle(b) - np.angle(a)
    return [theta, phi], _rotations(-np.angle(b) - np.angle(a), "Z")


def angles_of_gates(ansatz: Ansatz, gates_by_wire: list[list[Array]]) -> Array:
    """Return the angles (row, angle) at which a layout makes the state of a circuit of CZs.

    That circuit has a CZ for each of the layout's CNOTs. `gates_by_wire` holds each wire's gates
    (row, 2) before, between and after its CZs, and those lists are changed in place.

    The walk goes back in time, since each gate hands its first RZ through the CZ to the gate
    before. On |0> that RZ is only a phase.
    """
    backwards: list[Array] = []
    for control, target in reversed(ansatz.cnots):
        # With Q = RY(π/2):  Q RZ(φ) RY(θ) RZ(λ) CZ = RX(φ) RY(θ) CNOT Q RZ(λ).
        gates = gates_by_wire[target]
        angles, handed_back = _split(product(QUARTER_TURN_BACK, gates.pop()), ansatz.is_real)
        gates[-1] = product(product(QUARTER_TURN, handed_back), gates[-1])
        backwards.extend(reversed(angles))

        gates = gates_by_wire[control]
        angles, handed_back = _split(gates.pop(), ansatz.is_real)
        gates[-1] = product(handed_back, gates[-1])
        backwards.extend(reversed(angles))
    for (first_gate,) in reversed(gates_by_wire):
        angles, _ = _split(first_gate, ansatz.is_real)
        backwards.extend(reversed(angles))
    return np.stack(backwards[::-1], axis=1)
