"""Write any gate as fixed gates and rotations, in a way that does not depend on its angles.

PennyLane's decompositions may branch on a parameter's value, and so drop a trainable angle that
happens to be zero. Controls and inverses are therefore resolved here. A gate that is not known to
decompose safely is differentiated through its matrix U: it becomes rotations of angle zero, which
carry U†dU, and then the fixed U.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import change
from pl_mpsprep._linalg import TO_PAULIS, pauli_coefficients, pauli_word
from pl_mpsprep._mps.tensors import as_numpy, as_torch, is_trainable

AXES = {"RX": "X", "RY": "Y", "RZ": "Z", "MultiRZ": "Z"}
AXES |= {"IsingXX": "X", "IsingYY": "Y", "IsingZZ": "Z"}
"""The Pauli about which a rotation turns each of its wires."""

ROTATIONS = {*AXES, "PhaseShift", "ControlledPhaseShift"}
"""The gates with a two-term shift rule, which every adjoint method knows too."""

_SAFE_DECOMPOSITIONS = {"Rot", "U1", "U2", "U3", "PauliRot", "IsingXY"}
_SAFE_DECOMPOSITIONS |= {"SingleExcitation", "DoubleExcitation", "OrbitalRotation"}
_GIVEN_BY_MATRIX = {"QubitUnitary", "ControlledQubitUnitary", "BlockEncode"}
_MAX_MATRIX_WIRES = 8
_SMALL = 4


def trains(operator: Operator) -> bool:
    """Tell whether a gradient may be asked of an operator's parameters now."""
    return torch.is_grad_enabled() and any(map(is_trainable, operator.data))


def _refusal(operator: Operator) -> ValueError:
    return ValueError(
        f"A trainable {operator.name} on {len(operator.wires)} wires has no exact gradient on "
        "this route. Build it from rotations, or use qml.SpecialUnitary."
    )


def _check(operator: Operator) -> None:
    name, live = operator.name, trains(operator)
    if isinstance(operator, qml.ops.MidMeasure | qml.ops.Conditional | qml.operation.StatePrepBase):
        raise ValueError(f"circuit must be unitary gates, but it holds {name}; remove it.")
    if operator.batch_size:
        raise ValueError(
            f"circuit gives {name} a batch of parameters; give it those of one sample."
        )
    if live and (name in _GIVEN_BY_MATRIX or isinstance(operator, qml.operation.Channel)):
        raise _refusal(operator)


def as_rotations(operator: Operator) -> Iterator[Operator]:
    """Yield the same unitary, phase included, with only ROTATIONS and GlobalPhase trainable."""
    _check(operator)
    name, live = operator.name, trains(operator)
    # A wide gate with fixed angles comes this way too, since its decomposition may be wrong.
    plain = operator.has_matrix and (len(operator.wires) <= _SMALL or not operator.data)
    if (
        name in ROTATIONS
        or name == "GlobalPhase"
        or name in _GIVEN_BY_MATRIX
        or not live
        and (plain or not (operator.has_matrix or operator.has_decomposition))
    ):
        yield operator
    elif isinstance(operator, qml.ops.Controlled):
        controls = list(zip(operator.control_wires, operator.control_values))
        for part in as_rotations(operator.base):
            yield from _controlled(part, controls)
    elif isinstance(operator, qml.ops.Adjoint):
        for part in reversed(list(as_rotations(operator.base))):
            yield qml.adjoint(part, lazy=False)
    else:
        for part in _parts(operator):
            yield from as_rotations(part)


def _parts(operator: Operator) -> Sequence[Operator]:
    if isinstance(operator, qml.ops.Exp) and (rotations := _commuting_factors(operator)):
        return rotations
    composite = isinstance(operator, qml.ops.Prod | qml.ops.Pow) and operator.has_decomposition
    safe = composite or operator.name in _SAFE_DECOMPOSITIONS
    try:
        if not safe and operator.has_matrix and len(operator.wires) <= _MAX_MATRIX_WIRES:
            return _through_matrix(operator)
        if operator.name == "PCPhase":
            return _projected_phase(operator)
        return operator.decomposition()
    except (qml.exceptions.OperatorPropertyUndefined, RuntimeError, TypeError) as error:
        if not trains(operator):
            raise
        raise _refusal(operator) from error


def _rotation(angle: Any, word: dict[Hashable, str]) -> Operator:
    """Return exp(-i angle P / 2) for a Pauli word P."""
    letters = "".join(word.values())
    if len(letters) == 1:
        return getattr(qml, f"R{letters}")(angle, list(word))
    return qml.PauliRot(angle, letters, list(word)) if word else qml.GlobalPhase(angle / 2)


def _commuting_factors(exponential: Operator) -> list[Operator]:
    """Return exp(i Σ c P) as rotations if the words commute, which needs no matrix."""
    terms = exponential.base.pauli_rep or {}
    if not all(a.commutes_with(b) for a, b in itertools.combinations(terms, 2)):
        return []
    angles = [2j * as_torch(exponential.coeff) * as_torch(weight) for weight in terms.values()]
    if any(abs(as_numpy(angle).imag) > 1e-12 for angle in angles):
        raise ValueError(f"circuit must be unitary gates, but its {exponential.name} is not.")
    return [_rotation(angle.real, dict(word)) for word, angle in zip(terms, angles)]


def _projected_phase(operator: Operator) -> list[Operator]:
    """Return PCPhase as one controlled phase for each set bit of its dimension."""
    angle, wires = operator.data[0], operator.wires
    (dimension, _), parts = operator.hyperparameters["dimension"], [qml.GlobalPhase(angle)]
    if dimension >> len(wires):
        return [qml.GlobalPhase(-angle)]
    bits = [dimension >> k & 1 for k in reversed(range(len(wires)))]
    for k in np.flatnonzero(bits):
        parts += _controlled(qml.GlobalPhase(-2 * angle), list(zip(wires, [*bits[:k], 0])))
    return parts


def _through_matrix(operator: Operator) -> list[Operator]:
    matrix = as_torch(operator.matrix()).to(torch.complex128)
    fixed = qml.QubitUnitary(as_numpy(matrix), operator.wires)
    if not np.allclose(as_numpy(matrix.mH @ matrix), np.eye(len(matrix)), atol=1e-6):
        raise ValueError(f"circuit must be unitary gates, but its {operator.name} is not.")
    if not trains(operator):
        return [fixed]
    angles = -2 * pauli_coefficients(matrix.detach().mH @ matrix, torch.tensor(TO_PAULIS)).imag
    moving = _moving(angles, [value for value in operator.data if is_trainable(value)])
    words = (zip(operator.wires, pauli_word(k, len(operator.wires))) for k in moving)
    rotations = [
        _rotation(angle, {wire: letter for wire, letter in word if letter != "I"})
        for angle, word in zip(change(angles[moving]).unbind(), words)
    ]
    return [*rotations, fixed]


def _moving(values: torch.Tensor, parameters: Sequence[torch.Tensor]) -> list[int]:
    """Return the entries that a random change of the parameters moves, to first order."""
    weights = torch.zeros_like(values, requires_grad=True)
    pulled = torch.autograd.grad(values, parameters, weights, create_graph=True)
    rng = np.random.default_rng(0)
    nudges = [torch.tensor(rng.normal(size=(*gradient.shape, 2)) @ [1, 1j]) for gradient in pulled]
    total = torch.stack(
        [(gradient * nudge).real.sum() for gradient, nudge in zip(pulled, nudges)]
    ).sum()
    speeds = as_numpy(torch.autograd.grad(total, weights, retain_graph=True)[0].abs())
    if not np.isfinite(speeds).all():
        raise RuntimeError("The gate's matrix has no finite derivative here.")
    return np.flatnonzero(speeds > 1e-13 * speeds.max()).tolist()


def _controlled(gate: Operator, controls: Sequence[tuple[Hashable, Any]]) -> Iterator[Operator]:
    """Yield a gate of `as_rotations` under controls, each a wire with its value."""
    name, angle = gate.name, gate.data[0] if gate.data else 0.0
    if not controls:
        yield gate
    elif name == "GlobalPhase":
        *others, (wire, value) = controls
        yield from _controlled(qml.RZ(-angle if value else angle, wire), others)
        yield from _controlled(qml.GlobalPhase(angle / 2), others)
    elif name in ("PhaseShift", "ControlledPhaseShift"):
        yield from _controlled(qml.GlobalPhase(-angle), [*controls, *((w, 1) for w in gate.wires)])
    elif name in AXES:
        # A Pauli that anticommutes with the generator turns the second half's sense around.
        flip = (qml.Z if AXES[name] == "X" else qml.X)(gate.wires[0])
        for half in (angle / 2, -angle / 2):
            yield type(gate)(half, gate.wires)
            yield from _controlled(flip, controls)
    else:
        wires, values = zip(*controls)
        yield qml.ctrl(gate, wires, values)
