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
from pl_mpsprep._synthesis.tidying import tidied

# A correction on n qubits has 16^n terms, and more than 16^6 would not fit in memory.
MAX_QUBITS = 6
# The operations before this one are unitary. The others hold a projection.
FIRST_PROJECTIVE = 10

_IDENTITY = PAULIS[0]
_XYZ = PAULIS[1:]
_YZX = PAULIS[[2, 3, 1]]
_ZXY = PAULIS[[3, 1, 2]]
OPERATIONS: Array = np.concatenate(
    [
        PAULIS,
        (_IDENTITY + 1j * _XYZ) / np.sqrt(2),  # quarter turns about an axis
        (_YZX + _ZXY) / np.sqrt(2),  # half turns about a diagonal
        (_IDENTITY + _XYZ) / 2,  # projections
        (_YZX + 1j * _ZXY) / 2,  # projections with a flip
    ]
)
OPERATIONS.flags.writeable = False

# With c = vec(C), the map ρ → CρC† is c c†. Column i of `_MAPS` is that for operation i, so row i
# of the inverse reads off operation i's share of any map.
_VECTORS = OPERATIONS.reshape(16, 4)
_MAPS = np.einsum("ia,ib->abi", _VECTORS, _VECTORS.conj()).reshape(16, 16)
_DUALS = np.linalg.inv(_MAPS)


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
    if matrix.shape != (2**width, 2**width):
        raise ValueError(f"correction must be a 2^n × 2^n matrix; got shape {matrix.shape}.")
    check_width(width)
    vector = by_qubit(matrix).astype(complex)
    # c c†, in an order that keeps each qubit's 4 × 4 entries together.
    kets = vector.reshape((4, 1) * width)
    bras = vector.conj().reshape((1, 4) * width)
    gamma = per_axis(_DUALS, (kets * bras).reshape(-1))
    return np.ascontiguousarray(gamma.real).reshape((16,) * width)


def check_width(width: int) -> None:
    """Refuse a correction whose 16^n terms would not fit in memory."""
    if width > MAX_QUBITS:
        raise ValueError(
            f"QPD is limited to corrections on {MAX_QUBITS} qubits (bond dimension 8), and this "
            f"one has {width}, or 16^{width} terms. Compress the state, or use MPSStatePrep."
        )


def operations_of(index: int, width: int) -> list[int]:
    """Return the operation on each of `width` qubits, for an index into the flattened γ."""
    place_values = 16 ** np.arange(width)[::-1]
    return (index // place_values % 16).tolist()


def _rotations(unitary: Array, wire: Hashable) -> list[Operator]:
    """Return a one-qubit unitary as rotations on a wire, up to a global phase."""
    draft = Draft(1)
    draft.single(0, unitary)
    return gate_operators(Gates(1, tidied(draft.finish()).gates), [wire])


def turned_gates(index: int, turn: Array, wire: Hashable, idle: Hashable | None) -> list[Operator]:
    """Return turn† · OPERATIONS[index] · turn as gates on a wire, in the order of time.

    Args:
        turn: a 2 × 2 unitary, one of a `Mixture`'s rotations.
        idle: any other wire, or None. A projection is given it too, and does nothing to it, since
            default.tensor is wrong for a projection on one wire.
    """
    if index == 0:  # the identity
        return []
    matrix = dagger(turn) @ OPERATIONS[index] @ turn
    if index < FIRST_PROJECTIVE:
        return _rotations(matrix, wire)
    after, _, before = svd(matrix)  # the singular values are 1 and 0
    projected_wires = [wire] if idle is None else [wire, idle]
    return [*_rotations(before, wire), Projection(projected_wires), *_rotations(after, wire)]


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
    if whole("index", index, 0) >= len(OPERATIONS):
        raise ValueError(f"index must be from 0 to 15; got {index}.")
    return turned_gates(index, np.eye(2), wire, idle_wire)
