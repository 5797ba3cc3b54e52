"""Each innermost operator's matrix M, and the angles a_k that carry M†dM = -i Σ da_k P_k / 2.

M comes from numpy in double precision, whether or not anything trains. The same matrix is made
once more under torch, in `derivatives`, only for its derivative.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import change
from pl_mpsprep._linalg import TO_PAULIS, Array, Controls, by_qubit, dagger, qubits
from pl_mpsprep._mps.tensors import as_numpy, as_torch
from pl_mpsprep._operators.internals import NamedUnitary, private_copy
from pl_mpsprep._reading.derivatives import SINGLE_ROUNDING, broadcasts, live_matrices, moving_words
from pl_mpsprep._reading.gates import MatrixCircuit, MatrixGate


class Call(NamedTuple):
    """An operator that has a matrix, or its inverse, under controls."""

    operator: Operator
    controls: Controls
    inverse: bool


class _Copy(NamedTuple):
    """A call with its place in its circuit, a copy of its operator in numpy, and if it trains."""

    place: int
    call: Call
    numeric: Operator
    trains: bool


class _Stack(NamedTuple):
    """Some gates whose matrices are made together.

    Attributes:
        matrices: (gate, row, column). A noise channel has its Kraus operators as a second axis.
        words: for each gate, the Pauli words along which it trains.
        angles: those of all the words, in the same order, or None if nothing trains.
    """

    matrices: Array
    words: list[Any]
    angles: torch.Tensor | None = None


def not_unitary(name: str) -> ValueError:
    """Return the error for a gate that changes the norm."""
    return ValueError(f"circuit must be unitary gates with finite entries, but its {name} is not.")


def circuit_of(calls: Sequence[Call]) -> MatrixCircuit:
    """Return a gate for each call, with the angles that carry the gates' derivatives."""
    gates: dict[int, MatrixGate] = {}  # by their places
    angles = [torch.zeros(0, dtype=torch.float64)]
    angle_places = []  # for each angle, the place of its gate
    for copies in _alike_copies(calls):
        stack = _stack_of(copies)
        if stack.angles is not None:
            angles.append(stack.angles)
        for copy, matrix, words in zip(copies, stack.matrices, stack.words):
            wires = copy.numeric.wires.labels
            gates[copy.place] = MatrixGate(
                matrix, wires, copy.call.controls, words, _portable_operator(copy)
            )
            angle_places += [copy.place] * len(words)
    in_time_order = torch.cat(angles)[np.argsort(angle_places, kind="stable")]
    return MatrixCircuit([gates[place] for place in range(len(calls))], change(in_time_order))


def _copy(place: int, call: Call) -> _Copy:
    """Return a call with a copy of its operator in numpy, noting whether any tensor trains."""
    if isinstance(call.operator, NamedUnitary):  # ours, which nothing changes
        return _Copy(place, call, call.operator, trains=False)
    needs_gradient: list[bool] = []  # for each of its tensors

    def as_numbers(tensor: torch.Tensor) -> Array:
        needs_gradient.append(tensor.requires_grad)
        return as_numpy(tensor).copy()

    # The copy calls `as_numbers` on each tensor, which fills `needs_gradient`.
    numeric = private_copy(call.operator, as_numbers)
    trains = any(needs_gradient) and torch.is_grad_enabled()
    return _Copy(place, call, numeric, trains)


def _alike_copies(calls: Sequence[Call]) -> Iterable[list[_Copy]]:
    """Return copies of the calls, in lists whose matrices can be made at once.

    Those are of one class that `broadcasts`, and agree in being inverted, controlled and trained.
    Any other call is alone in its list.
    """
    by_key: dict[Any, list[_Copy]] = {}
    for place, call in enumerate(calls):
        copy = _copy(place, call)
        key: Any = place
        if broadcasts(copy.numeric):
            key = (type(copy.numeric), call.inverse, bool(call.controls), copy.trains)
        by_key.setdefault(key, []).append(copy)
    return by_key.values()


def _portable_operator(copy: _Copy) -> Operator | None:
    """Return an operator with the matrix of a call, or None if its class is the user's own."""
    # A class of the user's own may not survive a journey to another process.
    if not type(copy.numeric).__module__.startswith(("pennylane.", "pl_mpsprep.")):
        return None
    if copy.call.inverse:
        return qml.ops.Adjoint(copy.numeric)
    return copy.numeric


def _stack_of(copies: Sequence[_Copy]) -> _Stack:
    """Return the matrices, trained words and angles of calls that `_alike_copies` has grouped.

    ValueError is raised for a gate that is not unitary, and for a noise channel that is trained,
    controlled or inverted.
    """
    first = copies[0]
    call = first.call
    numeric = first.numeric
    if isinstance(numeric, qml.operation.Channel):
        if first.trains or call.controls or call.inverse:
            raise ValueError(f"The noise channel {numeric.name} cannot be trained or wrapped.")
        return _Stack(np.array([numeric.kraus_matrices()], complex), words=[()])

    if broadcasts(numeric):
        by_parameter = np.array([copy.numeric.data for copy in copies]).T
        computed = numeric.compute_matrix(*by_parameter)
    else:
        computed = _own_matrix(call.operator, numeric)[None]
    uninverted = np.asarray(as_numpy(computed), complex)
    if not isinstance(numeric, NamedUnitary) and not are_unitary(uninverted):
        raise not_unitary(numeric.name)
    matrices = dagger(uninverted) if call.inverse else uninverted

    # An operator may reach a trained tensor that is not among its attributes, as by a closure.
    trains_unseen = getattr(computed, "requires_grad", False) and torch.is_grad_enabled()
    if not first.trains and not trains_unseen:
        return _Stack(matrices, words=[()] * len(copies))
    if type(numeric) in (qml.PauliRot, qml.MultiRZ):
        return _pauli_rotation(first, matrices)

    live = live_matrices([copy.call.operator for copy in copies], uninverted)
    live_gates = live.matrices.mH if call.inverse else live.matrices
    # With M† held fixed, the weight of the word P in M†M has the derivative -i da / 2.
    weights = pauli_weights(torch.tensor(dagger(matrices)) @ live_gates)
    is_moving = moving_words(call.operator, weights, live.parameters)
    if not call.controls:
        is_moving[:, 0] = False  # the identity's angle is then a global phase
    words = [np.flatnonzero(row) for row in is_moving]
    return _Stack(matrices, words, -2 * weights.imag[torch.tensor(is_moving)])


def _pauli_rotation(copy: _Copy, matrices: Array) -> _Stack:
    """Return the stack of one trained `PauliRot` or `MultiRZ`, which needs no matrix under torch.

    It turns about a single word, so its own angle carries the derivative.
    """
    rotation = copy.numeric
    letters = rotation.hyperparameters.get("pauli_word", "Z" * len(rotation.wires))
    word = 0  # in base 4, as for `pauli_coefficients`
    for letter in letters:
        word = 4 * word + "IXYZ".index(letter)
    angle = as_torch(copy.call.operator.data[0]).reshape(1)
    if copy.call.inverse:
        angle = -angle
    return _Stack(matrices, [[word]], angle)


def are_unitary(matrices: Array) -> bool:
    """Tell whether each of a stack of matrices is finite, and unitary in single precision."""
    identity = np.eye(matrices.shape[1])
    return np.abs(dagger(matrices) @ matrices - identity).max() < SINGLE_ROUNDING


def _own_matrix(operator: Operator, numeric: Operator) -> Any:
    """Return an operator's dense matrix, from its `numeric` copy unless it needs torch."""
    if not numeric.has_matrix:
        return numeric.sparse_matrix().toarray()
    try:
        return numeric.matrix()
    except (TypeError, AttributeError):  # an operator that is written for torch alone
        return private_copy(operator, lambda tensor: as_torch(tensor).clone()).matrix()


def pauli_weights(matrices: torch.Tensor) -> torch.Tensor:
    """Return tr(P M) / 2^n as (matrix, word), for a stack of torch matrices M and all P."""
    matrix_count, size, _ = matrices.shape
    qubit_by_qubit = by_qubit(np.arange(size**2).reshape(size, size))
    result = matrices.flatten(1)[:, qubit_by_qubit]
    # Each pass turns the first qubit's four entries into Pauli weights, and moves them to the end.
    for _ in range(qubits(size)):
        result = result.reshape(matrix_count, 4, -1).mT @ torch.tensor(TO_PAULIS.T)
    return result.flatten(1)
