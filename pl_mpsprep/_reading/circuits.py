"""Read PennyLane operators as matrices: the one way in for a user's circuit.

Wrappers are resolved by their definitions, a narrow operator is its own matrix, and any other is
its own decomposition. All of that happens under the user's wire labels and on private copies, since
PennyLane's relabelling and rebinding can return another gate, and its queries can change a tensor.
"""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._linalg import Array, Controls
from pl_mpsprep._mps.evolution import after_gates
from pl_mpsprep._mps.tensors import as_numpy, as_torch
from pl_mpsprep._operators.internals import OwnOperation, private_copy, unrecorded
from pl_mpsprep._operators.stages import Projection
from pl_mpsprep._reading.derivatives import in_numpy, no_gradient
from pl_mpsprep._reading.gates import MatrixCircuit, MatrixGate, WireMap
from pl_mpsprep._reading.matrices import Call, circuit_of, not_unitary

NARROW = 6  # wires, up to which a matrix is taken before any decomposition
MAX_MATRIX_WIRES = 12  # up to which a matrix is taken where there is no decomposition
MAX_DECOMPOSED_WIRES = 4  # of a bare matrix that is made into CNOTs, and then takes about 100
_CLEAR_NUDGE = 1e-4  # a change of an angle after which no decomposition takes it for zero
_TINY_NUDGE = 1e-13  # a change of an angle that alters the values only by rounding
_IMAGINARY_WITHIN = 1e-12  # the real part below which an exponent counts as imaginary
_RIGID = (qml.AngleEmbedding, qml.BasicEntanglerLayers, qml.StronglyEntanglingLayers)
"""Templates that are known to have the same gates at any angles."""


def recorded(circuit: Callable[[], Any] | None) -> list[Operator]:
    """Return the gates that a user's function queues, and refuse whatever is no gate."""
    if not circuit:
        return []
    with unrecorded():
        tape = qml.tape.make_qscript(circuit)()
    if tape.measurements:
        raise ValueError("circuit must only queue gates; pass what to measure as the observables.")
    for operator in tape.operations:
        # A basis state is only flips. Any other would be some unitary that suits |0…0> alone.
        prepares = isinstance(operator, qml.operation.StatePrepBase)
        if prepares and not isinstance(operator, qml.BasisState):
            raise _not_a_gate(operator)
        if isinstance(operator, Projection):
            raise not_unitary("projection from qpd.channel")
        _check_single_gate(operator)
    return tape.operations


def own_copies(operators: Sequence[Operator]) -> list[Operator]:
    """Return copies that share no memory with the operators, and through which torch follows.

    So PennyLane may change the copies, and the user the originals, without harm.
    """

    def cloned(tensor: torch.Tensor) -> torch.Tensor:
        as_numpy(tensor)  # refuses the modes of torch that would lose a gradient
        return as_torch(tensor).clone()

    return private_copy(list(operators), cloned)


def matrix_circuit(operators: Iterable[Operator]) -> MatrixCircuit:
    """Return the same circuit up to a global phase, sharing no memory with the operators."""
    with unrecorded():
        calls = _circuit_calls(operators)
        return circuit_of([call for call in calls if type(call.operator) is not qml.Identity])


def gates_of(operators: Iterable[Operator]) -> list[MatrixGate]:
    """Return operators as gates with fixed matrices. No gradient goes through the result."""
    return list(matrix_circuit(operators).gates)


def prepared_chain(operators: Iterable[Operator], width: int) -> list[Array]:
    """Return what unitary operators make of |0…0> on `width` wires, as an open chain.

    Its bonds have their true ranks.
    """
    gates = ((gate.whole_matrix(), gate.support) for gate in gates_of(operators))
    zero_site = np.eye(2, 1)[None]  # |0>, between bonds of 1
    tensors, _ = after_gates([zero_site] * width, gates)
    return tensors


def innermost(operators: Iterable[Operator], position: WireMap | None = None) -> list[Operator]:
    """Return the operators with their wrappers and templates resolved, down to single gates.

    Those are the gates that `matrix_circuit` takes as matrices, and the identities, which stay
    because a noise model may look for them. If a `position` is given, each wire moves there. That
    is safe for these operators, whereas a whole template may move wrongly.
    """
    result = []
    with unrecorded():
        for operator, controls, inverse in _circuit_calls(operators):
            control_wires = [wire for wire, _ in controls]
            control_values = [value for _, value in controls]
            if position is not None:
                operator = operator.map_wires({wire: position[wire] for wire in operator.wires})
                control_wires = [position[wire] for wire in control_wires]
            if inverse:
                operator = qml.adjoint(operator)
            if controls:
                operator = qml.ctrl(operator, control_wires, control_values)
            result.append(operator)
    return result


def _circuit_calls(operators: Iterable[Operator]) -> Iterator[Call]:
    """Yield the innermost operators of a whole circuit, up to a global phase."""
    for call in calls_with_phases(operators):
        if type(call.operator) is not qml.GlobalPhase:
            yield call


def calls_with_phases(operators: Iterable[Operator]) -> Iterator[Call]:
    """Yield the innermost operators in the order of time. A `GlobalPhase` has no controls."""
    for operator in operators:
        yield from _calls(operator, controls=(), inverse=False)


def _calls(operator: Operator, controls: Controls, inverse: bool) -> Iterator[Call]:
    """Yield the innermost operators of an operator, in the order of time.

    The wrappers around it have put it under `controls`, and have inverted it if `inverse`.
    """
    _check_single_gate(operator)
    # A user's subclass of a wrapper may have a matrix of its own.
    is_pennylanes = type(operator).__module__.startswith("pennylane.")
    if is_pennylanes and isinstance(operator, qml.ops.Controlled):
        values = [int(value) for value in operator.control_values]
        all_controls = (*controls, *zip(operator.control_wires, values))
        yield from _calls(operator.base, all_controls, inverse)
    elif is_pennylanes and isinstance(operator, qml.ops.Adjoint):
        yield from _calls(operator.base, controls, not inverse)
    elif type(operator) is qml.ops.Prod and not _has_loose_factors(operator):
        in_time_order = operator.operands[::-1]
        yield from _calls_of_parts(in_time_order, controls, inverse)
    elif type(operator) is qml.GlobalPhase:
        if controls:  # It is then a gate on the last of them.
            wire, value = controls[-1]
            parts = _phase_on_value(-operator.data[0], wire, value)
            yield from _calls_of_parts(parts, controls[:-1], inverse)
        else:
            yield Call(operator, controls, inverse)
    elif type(operator) is qml.Identity:
        if not controls:
            for wire in operator.wires:
                yield Call(qml.Identity([wire]), controls=(), inverse=False)
    else:
        decomposition = _decomposition(operator)
        if decomposition is None:
            yield Call(operator, controls, inverse)
        else:
            yield from _calls_of_parts(decomposition, controls, inverse)


def _calls_of_parts(parts: Sequence[Operator], controls: Controls, inverse: bool) -> Iterator[Call]:
    """Yield the `_calls` of operators that follow one another. The inverse takes the last first."""
    if inverse:
        parts = parts[::-1]
    for part in parts:
        yield from _calls(part, controls, inverse)


def _phase_on_value(angle: Any, wire: Hashable, value: int) -> list[Operator]:
    """Return gates that multiply by exp(i angle) where a wire has this value."""
    shift = qml.PhaseShift(angle, [wire])
    if value == 1:
        return [shift]
    flip = qml.X(wire)
    return [flip, shift, flip]


def _not_a_gate(operator: Operator) -> ValueError:
    """Return the error for an operator that measures, or that prepares a state."""
    return ValueError(f"circuit must be unitary gates, but it holds {operator.name}; remove it.")


def _has_loose_factors(product: Operator) -> bool:
    """Tell whether a narrow product has sums or multiples as factors.

    It may then be unitary where its factors are not, so it is taken as one matrix.
    """
    loose = any(isinstance(factor, qml.ops.SProd | qml.ops.Sum) for factor in product.operands)
    return loose and product.has_matrix and len(product.wires) <= NARROW


def _check_single_gate(operator: Operator) -> None:
    """Refuse a measurement, a gate that depends on one, and a batch of gates."""
    if isinstance(operator, qml.ops.MidMeasure | qml.ops.Conditional):
        raise _not_a_gate(operator)
    if operator.batch_size:
        raise ValueError(
            f"circuit gives {operator.name} a batch of parameters; give it those of one sample."
        )


def _decomposition(operator: Operator) -> Sequence[Operator] | None:
    """Return an operator's parts in the order of time, or None to take it as its matrix.

    ValueError is raised if it has neither a decomposition nor a matrix that is small enough.
    """
    if isinstance(operator, qml.ops.Exp):
        rotations = _commuting_rotations(operator)
        if rotations:
            return rotations
    if isinstance(operator, qml.QubitUnitary | qml.operation.Channel):
        return None
    width = len(operator.wires)
    if operator.has_matrix and width <= NARROW:
        return None

    is_power = isinstance(operator, qml.ops.Pow)
    if is_power and _is_whole_number(operator.z):
        factor = operator.base if operator.z > 0 else qml.adjoint(operator.base)
        return [factor] * abs(int(operator.z))
    # The decomposition of a fractional power may take another branch than its matrix.
    must_be_matrix = is_power and operator.has_matrix
    if not must_be_matrix:
        try:
            return _own_parts(operator)
        except qml.exceptions.DecompositionUndefinedError:
            pass
    if operator.has_matrix and width <= MAX_MATRIX_WIRES:
        return None
    raise ValueError(
        f"circuit holds {operator.name} on {width} wires, which has neither a decomposition nor a "
        f"matrix on {MAX_MATRIX_WIRES} wires or fewer. Build it from smaller gates."
    )


def _is_whole_number(exponent: Any) -> bool:
    """Tell whether an exponent is a whole number. A tensor is not, since it may train."""
    return isinstance(exponent, int | float | np.integer) and bool(exponent == int(exponent))


def _own_parts(operator: Operator) -> Sequence[Operator]:
    """Return PennyLane's decomposition of an operator, with a gate for every angle that trains.

    ValueError is raised if the decomposition would lose a gradient.
    """
    needs_gradient: list[bool] = []  # for each of its tensors

    def cloned(tensor: torch.Tensor) -> torch.Tensor:
        clone = as_torch(tensor).clone()
        needs_gradient.append(clone.requires_grad)
        return clone

    try:
        # The copy calls `cloned` on each tensor, which fills `needs_gradient`.
        parts = private_copy(operator, cloned).decomposition()
    except (RuntimeError, TypeError) as error:  # it is written for numpy alone
        if any(needs_gradient):
            raise no_gradient(operator, "torch cannot follow its decomposition") from error
        return in_numpy(operator).decomposition()
    if _is_rigid(operator) or not any(needs_gradient):
        return parts

    # A decomposition may drop a gate whose angle is zero, and with it that angle's gradient.
    # Then nearby parameters give more gates, and a tiny nudge may bring those back.
    rng = np.random.default_rng(0)
    full_count = len(_nudged_parts(operator, _CLEAR_NUDGE, rng))
    if len(parts) < full_count:
        parts = _nudged_parts(operator, _TINY_NUDGE, rng)
    if len(parts) < full_count:
        raise no_gradient(operator, "its decomposition leaves out a gate at these values")
    return parts


def _is_rigid(operator: Operator) -> bool:
    """Tell whether an operator is known to decompose into the same gates at any parameters."""
    if isinstance(operator, OwnOperation):
        return operator.is_rigid
    return type(operator) in _RIGID


def _nudged_parts(operator: Operator, nudge: float, rng: np.random.Generator) -> Sequence[Operator]:
    """Return an operator's decomposition, with noise of the size `nudge` on all that trains."""

    def nudged(tensor: torch.Tensor) -> torch.Tensor:
        clone = as_torch(tensor).clone()
        if not clone.requires_grad:
            return clone
        return clone + nudge * torch.tensor(rng.normal(size=clone.shape))

    return private_copy(operator, nudged).decomposition()


def _commuting_rotations(exponential: Operator) -> list[Operator]:
    """Return exp(i Σ c P) as a rotation for each Pauli word P, which needs no matrix.

    The list is empty unless the words commute and every c is real.
    """
    sentence = exponential.base.pauli_rep
    if not sentence:
        return []
    if not all(a.commutes_with(b) for a, b in itertools.combinations(sentence, 2)):
        return []
    exponents = [as_torch(exponential.coeff) * as_torch(weight) for weight in sentence.values()]
    for exponent in exponents:
        is_imaginary = exponent.is_complex() and abs(as_numpy(exponent).real) < _IMAGINARY_WITHIN
        if not is_imaginary:
            return []  # its matrix will tell whether it is unitary, and stays so
    rotations = []
    for word, exponent in zip(sentence, exponents):
        if len(word) == 0:
            rotations.append(qml.GlobalPhase(-exponent.imag))
        else:
            letters = "".join(word.values())
            rotations.append(qml.PauliRot(-2 * exponent.imag, letters, list(word)))
    return rotations
