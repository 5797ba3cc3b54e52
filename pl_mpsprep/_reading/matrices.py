"""Each innermost operator's matrix M, and the angles a_k that carry M†dM = -i Σ da_k P_k / 2.

M comes from plain numbers in double precision, whether or not anything trains. The same matrix is
made once more under torch only for its derivative.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from scipy.linalg import schur

from pl_mpsprep._autograd import change, graph_leaves, speeds
from pl_mpsprep._linalg import TO_PAULIS, Array, Controls, by_qubit, dagger, kron_all, qubits
from pl_mpsprep._mps.tensors import as_numpy, as_torch
from pl_mpsprep._operators.internals import NamedUnitary, private_copy
from pl_mpsprep._reading.gates import MatrixCircuit, MatrixGate

_MAX_TRAINED_WIRES = 8
_SINGLE_ROUNDING = 1e-5  # what a matrix made in single precision may be off by
_STILL = 1e-13  # the speed of a word, against its gate's fastest, that is only rounding


class Call(NamedTuple):
    """An operator that has a matrix, or its inverse, under controls."""

    operator: Operator
    controls: Controls
    inverse: bool


def not_unitary(name: str) -> ValueError:
    """Return the error for a gate that changes the norm."""
    return ValueError(f"circuit must be unitary gates with finite entries, but its {name} is not.")


def no_gradient(operator: Operator, reason: str) -> ValueError:
    """Return the error for a gate that cannot be trained."""
    return ValueError(
        f"A trainable {operator.name} on {len(operator.wires)} wires has no exact gradient: "
        f"{reason}. Build it from rotations, or use qml.SpecialUnitary."
    )


class _Copy(NamedTuple):
    """A call's place in its circuit, its operator in plain numbers, and whether that trains."""

    place: int
    call: Call
    plain: Operator
    trains: bool


def _copy(place: int, call: Call) -> _Copy:
    if isinstance(call.operator, NamedUnitary):  # ours, which nothing changes
        return _Copy(place, call, call.operator, False)
    live: list[bool] = []

    def numbers(tensor: torch.Tensor) -> Array:
        live.append(tensor.requires_grad)
        return as_numpy(tensor).copy()

    plain = private_copy(call.operator, numbers)
    return _Copy(place, call, plain, any(live) and torch.is_grad_enabled())


def _broadcasts(operator: Operator) -> bool:
    """Tell whether one call of its class gives the matrices of many such operators."""
    return (
        operator.name in qml.ops.qubit.attributes.supports_broadcasting
        and type(operator) is getattr(qml, operator.name, None)
        and not (operator.hyperparameters or any(operator.ndim_params))
    )


def circuit_of(calls: Sequence[Call]) -> MatrixCircuit:
    """Return the calls as gates."""
    groups: dict[Any, list[_Copy]] = {}
    for copy in map(_copy, range(len(calls)), calls):
        kind = type(copy.plain), copy.call.inverse, copy.call.controls == (), copy.trains
        groups.setdefault(kind if _broadcasts(copy.plain) else copy.place, []).append(copy)
    gates: dict[int, MatrixGate] = {}
    angles, places = [torch.zeros(0, dtype=torch.float64)], []
    for group in groups.values():
        matrices, words, own = _matrices(group)
        angles += own
        for (place, call, plain, _), matrix, moving in zip(group, matrices, words):
            # A class of the user's own may not survive a journey to another process.
            is_known = type(plain).__module__.startswith(("pennylane.", "pl_mpsprep."))
            source = None if not is_known else qml.ops.Adjoint(plain) if call.inverse else plain
            gates[place] = MatrixGate(matrix, plain.wires.labels, call.controls, moving, source)
            places += [place] * len(moving)
    ordered = torch.cat(angles)[np.argsort(places, kind="stable")]
    return MatrixCircuit([gates[place] for place in range(len(calls))], change(ordered))


def _matrices(group: Sequence[_Copy]) -> tuple[Array, list[Any], list[torch.Tensor]]:
    """Return the matrices of some copies of one kind, the words of each, and any angles."""
    _, (operator, controls, inverse), plain, trains = group[0]
    if isinstance(plain, qml.operation.Channel):
        if trains or controls or inverse:
            raise ValueError(f"The noise channel {plain.name} cannot be trained or wrapped.")
        return np.array([plain.kraus_matrices()], complex), [()], []
    if _broadcasts(plain):
        found = plain.compute_matrix(*np.array([copy.plain.data for copy in group]).T)
    else:
        found = _own_matrix(operator, plain)[None]
    fixed = np.asarray(as_numpy(found), complex)
    if not (isinstance(plain, NamedUnitary) or _are_unitary(fixed)):
        raise not_unitary(plain.name)
    matrices = dagger(fixed) if inverse else fixed
    if not (trains or getattr(found, "requires_grad", False) and torch.is_grad_enabled()):
        return matrices, [()] * len(group), []
    if type(plain) in (qml.PauliRot, qml.MultiRZ):  # their own angle will do, and saves time
        letters = plain.hyperparameters.get("pauli_word", "Z" * len(plain.wires))
        word = int(letters.translate(str.maketrans("IXYZ", "0123")), 4)
        return matrices, [[word]], [as_torch(operator.data[0]).reshape(1) * (-1) ** inverse]
    live, sources = _live_matrices(group, fixed)
    turns = pauli_weights(torch.tensor(dagger(matrices)) @ (live.mH if inverse else live))
    moving = _moving(operator, turns, sources)
    moving[:, 0] &= bool(controls)  # or else it is a global phase
    return matrices, [*map(np.flatnonzero, moving)], [-2 * turns.imag[torch.tensor(moving)]]


def _are_unitary(matrices: Array) -> bool:
    return np.abs(dagger(matrices) @ matrices - np.eye(matrices.shape[1])).max() < _SINGLE_ROUNDING


def _own_matrix(operator: Operator, plain: Operator) -> Any:
    if not plain.has_matrix:
        return plain.sparse_matrix().toarray()
    try:
        return plain.matrix()
    except (TypeError, AttributeError):  # an operator that is written for torch alone
        return private_copy(operator, lambda tensor: as_torch(tensor).clone()).matrix()


def _live_matrices(group: Sequence[_Copy], fixed: Array) -> tuple[torch.Tensor, list[torch.Tensor]]:
    """Return the matrices under torch, and the tensors that they are made from."""
    operator, sources = group[0].call.operator, list[torch.Tensor]()
    if len(operator.wires) > _MAX_TRAINED_WIRES:
        raise no_gradient(operator, f"a matrix trains on {_MAX_TRAINED_WIRES} wires at most")
    if isinstance(operator, qml.BlockEncode):
        raise no_gradient(operator, "PennyLane detaches its matrix")
    if _broadcasts(operator):
        columns = zip(*(copy.call.operator.data for copy in group))
        stacks = [torch.stack([*map(as_torch, column)]) for column in columns]
        try:
            live = operator.compute_matrix(*stacks)
        except RuntimeError:  # IsingXY broadcasts only in numpy
            live = torch.stack([operator.compute_matrix(*angles) for angles in zip(*stacks)])
        return live.to(torch.complex128), [stack for stack in stacks if stack.requires_grad]

    def cloned(tensor: torch.Tensor) -> torch.Tensor:
        sources.append(as_torch(tensor).clone())
        return sources[-1]

    try:
        live = _torch_matrix(private_copy(operator, cloned))
    except (RuntimeError, TypeError, ValueError) as error:
        raise no_gradient(operator, "torch cannot follow its matrix") from error
    if not (live.requires_grad and np.abs(as_numpy(live) - fixed).max() < _SINGLE_ROUNDING):
        raise no_gradient(operator, "torch cannot follow its matrix")
    sources = [source for source in sources if source.requires_grad]
    return live[None], sources + graph_leaves(live, sources)


def _torch_matrix(operator: Operator) -> torch.Tensor:
    """Return the matrix, with the first derivative that PennyLane's arithmetic loses in places."""
    if isinstance(operator, qml.ops.Prod | qml.ops.Sum):
        parts = (
            qml.math.expand_matrix(_torch_matrix(part), part.wires, operator.wires)
            for part in operator.operands
        )
        return reduce(torch.matmul if isinstance(operator, qml.ops.Prod) else torch.add, parts)
    if isinstance(operator, qml.ops.SProd | qml.ops.Exp):
        scaled = as_torch(operator.scalar) * _torch_matrix(operator.base)
        return torch.matrix_exp(scaled) if isinstance(operator, qml.ops.Exp) else scaled
    if isinstance(operator, qml.ops.Controlled):
        base, values = _torch_matrix(operator.base), operator.control_values
        chosen = torch.tensor(kron_all(np.diag([1 - value, int(value)]) for value in values))
        identity = torch.eye(len(chosen) * len(base))
        return identity + torch.kron(chosen, (base - torch.eye(len(base))).contiguous())
    if isinstance(operator, qml.ops.Adjoint):
        return _torch_matrix(operator.base).mH
    if isinstance(operator, qml.ops.Pow):
        return _power(operator)
    dense = operator.matrix() if operator.has_matrix else operator.sparse_matrix().toarray()
    return as_torch(dense).to(torch.complex128)


def _power(operator: Operator) -> torch.Tensor:
    """Return a power of a unitary, right to first order."""
    base, power = _torch_matrix(operator.base), as_torch(operator.z)
    if isinstance(operator.z, int):
        return torch.linalg.matrix_power(base, operator.z)
    triangle, vectors = schur(as_numpy(base), "complex")
    values, basis, z = triangle.diagonal(), torch.tensor(vectors), float(as_numpy(power))
    # The powers are read off the operator's own matrix, so as to stay on its branch.
    matrix = np.asarray(private_copy(operator, lambda t: as_numpy(t).copy()).matrix(), complex)
    powers = (dagger(vectors) @ matrix @ vectors).diagonal()
    gaps = values[:, None] - values
    is_close = (np.abs(gaps) < 1e-5) & (np.abs(powers[:, None] - powers) < 1e-3)
    tangents = z * powers / values
    with np.errstate(divide="ignore", invalid="ignore"):  # Daleckii and Krein's formula
        ratios = np.where(
            is_close, np.add.outer(tangents, tangents) / 2, (powers[:, None] - powers) / gaps
        )
    moved = torch.tensor(ratios) * (basis.mH @ (base - base.detach()) @ basis)
    moved = moved + torch.diag(torch.tensor(powers * np.log(values))) * (power - z)
    return torch.tensor(matrix) + basis @ moved @ basis.mH


def pauli_weights(matrices: torch.Tensor) -> torch.Tensor:
    """Return `pauli_coefficients` of each of a stack of torch matrices."""
    count, size, _ = matrices.shape
    result = matrices.flatten(1)[:, by_qubit(np.arange(size**2).reshape(size, size))]
    for _ in range(qubits(size)):
        result = result.reshape(count, 4, -1).mT @ torch.tensor(TO_PAULIS.T)
    return result.flatten(1)


def _moving(operator: Operator, turns: torch.Tensor, sources: Sequence[torch.Tensor]) -> Array:
    """Tell for each gate and word whether a change of the sources turns the gate about it."""
    rates = speeds(turns, sources)
    if not np.isfinite(rates).all():
        raise no_gradient(operator, "its matrix has no finite derivative here")
    fastest = np.abs(rates).max(axis=1, keepdims=True)
    # An operator given by its entries stays unitary only by the way in which those were made.
    if (np.abs(rates.real) > _SINGLE_ROUNDING * fastest).any() and _stretches(turns):
        raise no_gradient(operator, "a change of its parameters would not leave it unitary")
    return np.abs(rates.imag) > _STILL * fastest


def _stretches(turns: torch.Tensor) -> bool:
    """Tell whether M†dM has a Hermitian part, for a change of what the user trains."""
    weights, leaves = np.random.default_rng(0).normal(size=turns.shape), graph_leaves(turns, [])

    def sizes(part: torch.Tensor) -> list[float]:
        slopes = torch.autograd.grad(part, leaves, torch.tensor(weights), retain_graph=True)
        return [float(slope.abs().max()) for slope in slopes]

    return max(sizes(turns.real)) > _SINGLE_ROUNDING * max(1, *sizes(turns.imag))
