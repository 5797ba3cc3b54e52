"""Read PennyLane operators as matrices: the one way in for a user's circuit.

Wrappers are resolved by their definitions, a narrow operator is its own matrix, and any other is
its own decomposition. All of that happens under the user's wire labels and on private copies, since
PennyLane's relabelling and rebinding can return another gate, and its queries can change a tensor.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from pl_mpsprep._reading.gates import MatrixCircuit, MatrixGate, WireMap
from pl_mpsprep._reading.matrices import Call, circuit_of, no_gradient, not_unitary

_NARROW = 6  # wires, up to which a matrix is taken before any decomposition
_MAX_MATRIX_WIRES = 12
_RIGID = (qml.AngleEmbedding, qml.BasicEntanglerLayers, qml.StronglyEntanglingLayers)
"""Templates that are known to have the same gates at any angles."""


def recorded(circuit: Callable[[], Any] | None) -> list[Operator]:
    """Return the gates that a user's function queues."""
    with unrecorded():
        tape = qml.tape.make_qscript(circuit or (lambda: None))()
    if tape.measurements:
        raise ValueError("circuit must only queue gates; pass what to measure as the observables.")
    for operator in tape.operations:
        # A basis state is only flips. Any other would be some unitary that suits |0…0> alone.
        prepares = isinstance(operator, qml.operation.StatePrepBase)
        if prepares and not isinstance(operator, qml.BasisState):
            raise _not_a_gate(operator)
        if isinstance(operator, Projection):
            raise not_unitary("projection from qpd.channel")
        _check(operator)
    return tape.operations


def own_copies(operators: Sequence[Operator]) -> list[Operator]:
    """Return operators that PennyLane may change, and the caller may not. Torch follows them."""

    def copied(tensor: torch.Tensor) -> torch.Tensor:
        as_numpy(tensor)  # refuses the modes of torch that would lose a gradient
        return as_torch(tensor).clone()

    return private_copy(list(operators), copied)


def matrix_circuit(operators: Iterable[Operator]) -> MatrixCircuit:
    """Return the same circuit up to a global phase, sharing no memory with the operators."""
    with unrecorded():
        calls = (call for operator in operators for call in _calls(operator, (), False))
        return circuit_of([call for call in calls if type(call.operator) is not qml.Identity])


def gates_of(operators: Iterable[Operator]) -> list[MatrixGate]:
    """Return the gates of operators that do not train."""
    return list(matrix_circuit(operators).gates)


def prepared_chain(operators: Iterable[Operator], width: int) -> list[Array]:
    """Return what unitary operators make of |0…0>, as an open chain at its true ranks."""
    gates = ((gate.whole_matrix(), gate.support) for gate in gates_of(operators))
    return after_gates([np.eye(2, 1)[None]] * width, gates)[0]


def innermost(operators: Iterable[Operator], position: WireMap | None = None) -> list[Operator]:
    """Return an operator for each gate of `matrix_circuit`, and for each identity.

    Noise may look for those. All go to any new `position`, where a whole template may move wrongly.
    """
    result = []
    with unrecorded():
        for base, controls, inverse in (c for op in operators for c in _calls(op, (), False)):
            if position is not None:
                base = base.map_wires({wire: position[wire] for wire in base.wires})
                controls = tuple((position[wire], value) for wire, value in controls)
            own = qml.adjoint(base) if inverse else base
            result.append(qml.ctrl(own, *map(list, zip(*controls))) if controls else own)
    return result


def _calls(operator: Operator, controls: Controls, inverse: bool) -> Iterator[Call]:
    """Yield the innermost operators in time order."""
    _check(operator)
    is_pennylanes = type(operator).__module__.startswith("pennylane.")
    parts: Sequence[Operator] = ()
    if is_pennylanes and isinstance(operator, qml.ops.Controlled):
        values = map(int, operator.control_values)
        parts, controls = [operator.base], (*controls, *zip(operator.control_wires, values))
    elif is_pennylanes and isinstance(operator, qml.ops.Adjoint):
        parts, inverse = [operator.base], not inverse
    elif type(operator) is qml.ops.Prod and not _has_loose_factors(operator):
        parts = operator.operands[::-1]
    elif type(operator) is qml.GlobalPhase:
        if controls:  # a phase where they all hold
            (wire, value), controls = controls[-1], controls[:-1]
            flips = [] if value else [qml.X(wire)]
            parts = [*flips, qml.PhaseShift(-operator.data[0], [wire]), *flips]
    elif type(operator) is qml.Identity:
        yield from (
            Call(qml.Identity([wire]), (), False) for wire in operator.wires if not controls
        )
    else:
        if (found := _decomposition(operator)) is None:
            yield Call(operator, controls, inverse)
        parts = found or ()
    for part in reversed(parts) if inverse else parts:
        yield from _calls(part, controls, inverse)


def _not_a_gate(operator: Operator) -> ValueError:
    return ValueError(f"circuit must be unitary gates, but it holds {operator.name}; remove it.")


def _has_loose_factors(product: Operator) -> bool:
    """Tell whether a narrow product may be unitary where its factors are not."""
    loose = any(isinstance(factor, qml.ops.SProd | qml.ops.Sum) for factor in product.operands)
    return loose and product.has_matrix and len(product.wires) <= _NARROW


def _check(operator: Operator) -> None:
    if isinstance(operator, qml.ops.MidMeasure | qml.ops.Conditional):
        raise _not_a_gate(operator)
    if operator.batch_size:
        raise ValueError(
            f"circuit gives {operator.name} a batch of parameters; give it those of one sample."
        )


def _decomposition(operator: Operator) -> Sequence[Operator] | None:
    """Return an operator's parts, or None if it is to be taken as its matrix."""
    if isinstance(operator, qml.ops.Exp) and (rotations := _commuting_factors(operator)):
        return rotations
    width = len(operator.wires)
    if isinstance(operator, qml.QubitUnitary | qml.operation.Channel) or (
        operator.has_matrix and width <= _NARROW
    ):
        return None
    power = operator.z if isinstance(operator, qml.ops.Pow) else None
    if isinstance(power, int | float | np.integer) and power == int(power):
        return [operator.base if power > 0 else qml.adjoint(operator.base)] * abs(int(power))
    # The decomposition of a fractional power may take another branch than its matrix.
    if power is None or not operator.has_matrix:
        try:
            return _own_parts(operator)
        except qml.exceptions.DecompositionUndefinedError:
            pass
    if operator.has_matrix and width <= _MAX_MATRIX_WIRES:
        return None
    raise ValueError(
        f"circuit holds {operator.name} on {width} wires, which has neither a decomposition nor a "
        f"matrix on {_MAX_MATRIX_WIRES} wires or fewer. Build it from smaller gates."
    )


def _own_parts(operator: Operator) -> Sequence[Operator]:
    """Return an operator's decomposition, which must not drop a trainable angle for being zero."""
    rng, live = np.random.default_rng(0), list[bool]()

    def parts(nudge: float) -> Sequence[Operator]:
        def copied(tensor: torch.Tensor) -> torch.Tensor:
            own = as_torch(tensor).clone()
            live.append(own.requires_grad)
            if nudge and own.requires_grad:
                return own + nudge * torch.tensor(rng.normal(size=own.shape))
            return own

        return private_copy(operator, copied).decomposition()

    try:
        found = parts(0)
    except (RuntimeError, TypeError) as error:
        if any(live):
            raise no_gradient(operator, "torch cannot follow its decomposition") from error
        return private_copy(operator, lambda tensor: as_numpy(tensor).copy()).decomposition()
    is_rigid = type(operator) in _RIGID or (
        isinstance(operator, OwnOperation) and operator.is_rigid
    )
    if is_rigid or not any(live):
        return found
    count = len(parts(1e-4))
    if len(found) < count and len(found := parts(1e-13)) < count:
        raise no_gradient(operator, "its decomposition leaves out a gate at these values")
    return found


def _commuting_factors(exponential: Operator) -> list[Operator]:
    """Return exp(i Σ c P) as rotations if the words commute, which needs no matrix."""
    terms = exponential.base.pauli_rep or {}
    if not all(a.commutes_with(b) for a, b in itertools.combinations(terms, 2)):
        return []
    powers = [as_torch(exponential.coeff) * as_torch(weight) for weight in terms.values()]
    if not all(power.is_complex() and abs(as_numpy(power).real) < 1e-12 for power in powers):
        return []  # its matrix will tell whether it is unitary, and stays so
    return [
        qml.PauliRot(-2 * power.imag, "".join(word.values()), list(word))
        if word
        else qml.GlobalPhase(-power.imag)
        for word, power in zip(terms, powers)
    ]
