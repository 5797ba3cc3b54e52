"""The 16 one-qubit operations, and any correction as a signed mixture of their products."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from pennylane.operation import Operator

from pl_mpsprep._checks import whole
from pl_mpsprep._linalg import PAULIS, Array, by_qubit, dagger, per_axis, qubits, svd
from pl_mpsprep._mps.tensors import as_numpy, numbers
from pl_mpsprep._operators.stages import Projection, gate_operators
from pl_mpsprep._synthesis.gates import Draft, Gates

MAX_QUBITS = 6
FIRST_PROJECTIVE = 10

_ONE, _AXES, _NEXT, _LAST = PAULIS[0], PAULIS[1:], PAULIS[[2, 3, 1]], PAULIS[[3, 1, 2]]
OPERATIONS: Array = np.concatenate(
    [
        PAULIS,
        (_ONE + 1j * _AXES) / np.sqrt(2),
        (_NEXT + _LAST) / np.sqrt(2),
        (_ONE + _AXES) / 2,
        (_NEXT + 1j * _LAST) / 2,
    ]
)
OPERATIONS.flags.writeable = False

# With c = vec(C), the map ρ → CρC† is c c†. Row i of the inverse reads off operation i's share.
_VECTORS = OPERATIONS.reshape(16, 4)
_DUALS = np.linalg.inv(np.einsum("ia,ib->abi", _VECTORS, _VECTORS.conj()).reshape(16, 16))


def decompose(correction: Any) -> Array:
    """Return γ with CρC† = Σ γ[i, j, …] (B_i⊗B_j⊗…) ρ (B_i⊗B_j⊗…)†, where B is `OPERATIONS`.

    The 16 × 16 inverse is applied along one qubit's axis at a time.

    Args:
        correction: a matrix C on n qubits.

    Returns:
        The real coefficients, with n axes of 16.

    Raises:
        ValueError: if C is no such matrix, or n is above 6.

    >>> gamma = mp.qpd.decompose(np.diag([1.0, 0.0]))
    >>> np.flatnonzero(abs(gamma) > 1e-12).tolist()
    [12]
    """
    matrix = as_numpy(numbers("correction", correction))
    width = qubits(len(matrix)) if matrix.ndim else 0
    if matrix.shape != (1 << width,) * 2:
        raise ValueError(f"correction must be a 2^n × 2^n matrix; got shape {matrix.shape}.")
    check_width(width)
    vector = by_qubit(matrix).astype(complex)
    gamma = (vector.reshape((4, 1) * width) * vector.conj().reshape((1, 4) * width)).reshape(-1)
    return np.ascontiguousarray(per_axis(_DUALS, gamma).real).reshape((16,) * width)


def check_width(width: int) -> None:
    """Refuse a correction whose 16^n terms would not fit in memory."""
    if width > MAX_QUBITS:
        raise ValueError(
            f"QPD is limited to corrections on {MAX_QUBITS} qubits (bond dimension 8), and this "
            f"one has {width}, or 16^{width} terms. Compress the state, or use MPSStatePrep."
        )


def digits(index: Any, width: int) -> Array:
    """Return the operation on each qubit, for one term's index or for many."""
    return np.asarray(index)[..., None] >> 4 * np.arange(width)[::-1] & 15


def _rotations(unitary: Array) -> Gates:
    draft = Draft(1)
    draft.single(0, unitary)
    return Gates(1, draft.finish().gates)


def turned_gates(index: int, turn: Array, wire: Hashable, idle: Hashable | None) -> list[Operator]:
    """Return turn† · B · turn as gates. A projection is padded with the `idle` wire."""
    matrix = dagger(turn) @ OPERATIONS[index] @ turn
    if index < FIRST_PROJECTIVE:
        return gate_operators(_rotations(matrix), [wire]) if index else []
    after, _, before = svd(matrix)
    return [
        *gate_operators(_rotations(before), [wire]),
        Projection([wire] if idle is None else [wire, idle]),
        *gate_operators(_rotations(after), [wire]),
    ]


def channel(index: int, wire: Hashable, idle_wire: Hashable | None = None) -> list[Operator]:
    """Queue and return the gates of `OPERATIONS[index]`, up to a global phase.

    The last six are projections. Simulators keep their loss of norm, and lowering makes each a
    real measurement that must read 0.

    Args:
        index: 0 to 15.
        wire: the wire to act on.
        idle_wire: any other wire. default.tensor needs one beside a projection to be correct.

    Returns:
        The gates in the order of time.

    Raises:
        ValueError: for any other index.

    >>> abs(mp.qpd.channel(12, wire=0)[0].matrix()).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """
    if whole("index", index, 0) > 15:
        raise ValueError(f"index must be from 0 to 15; got {index}.")
    return turned_gates(index, np.eye(2), wire, idle_wire)
