"""PennyLane's parameter shifts, as circuits in plain numbers and the weights of their results.

So the shifted circuits run once, however often a gradient is asked for.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_mpsprep._autograd import change
from pl_mpsprep._interface.lowering import GATE_SET
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_numpy, as_torch
from pl_mpsprep._operators.internals import private_copy
from pl_mpsprep._reading.gates import Turn


class Shifts(NamedTuple):
    """The circuits that give some values and their slopes.

    Attributes:
        tails: the gates as they are, and then each shifted copy of them.
        weights: (angle, shifted copy). An angle's slope is this weighted sum of the copies' values.
        angles: zeros, which have the derivatives of the parameters that train.
    """

    tails: Sequence[Sequence[Operator]]
    weights: Array
    angles: torch.Tensor


def lowered(operators: Sequence[Operator], kept: Sequence[str] = ()) -> list[Operator]:
    """Return the gates that `lower` gives, except that operators of the `kept` names stay whole."""
    (tape,), _ = qml.transforms.decompose(QuantumScript(operators), gate_set={*GATE_SET, *kept})
    return tape.operations


def parameter_shifts(
    preparation: Sequence[Operator],
    operators: Sequence[Operator],
    wires: Sequence[Hashable],
    keeps_idle: bool = False,
) -> Shifts:
    """Return the shifts of a circuit on some wires: our own `preparation`, and then `operators`.

    A rotation by zero that only carries a derivative is *idle*. It would cost CNOTs for nothing, so
    it is left out where it is not shifted. A simulator of noise `keeps_idle` those of the
    preparation, as a QNode does.
    """
    tape = _shiftable_tape([*preparation, *operators], wires)
    parameters = tape.get_parameters(trainable_only=False)
    trained = []
    if torch.is_grad_enabled():
        trained = sorted(qml.math.get_trainable_indices(parameters))
    flattened = [as_torch(parameters[index]).flatten() for index in trained]
    angles = torch.cat([torch.zeros(0, dtype=torch.float64), *flattened])

    # PennyLane's own conversion rebinds, which drops the control values of a controlled matrix.
    unshifted = QuantumScript(private_copy(tape.operations, plain_numbers), tape.measurements)
    unshifted.trainable_params = trained
    shifted, weights = _shifted_copies(unshifted, len(angles))

    tails = [_sent_gates(copy, len(preparation), keeps_idle) for copy in (unshifted, *shifted)]
    return Shifts(tails, weights, change(angles))


def _shiftable_tape(operators: Sequence[Operator], wires: Sequence[Hashable]) -> QuantumScript:
    """Return a tape of the operators, decomposed until each that trains has a shift rule."""
    tape = QuantumScript(operators, [qml.expval(qml.Identity(wires))])
    (tape,), _ = qml.gradients.param_shift.expand_transform(tape)
    # The rotations that carry a SpecialUnitary's derivative vanish from plain numbers, at angle 0.
    # A QNode sends them, so that values and shifts have the same noise.
    (tape,), _ = qml.devices.preprocess.decompose(tape, lambda op: "TmpPauliRot" not in op.name)
    return tape


def plain_numbers(tensor: torch.Tensor) -> Array:
    """Return a copy in numpy, which is a scalar if the tensor has no axes."""
    return as_numpy(tensor).copy()[()]


def _shifted_copies(tape: QuantumScript, angle_count: int) -> tuple[Sequence[QuantumScript], Array]:
    """Return a tape's shifted copies, and the weights (angle, copy) of their values in a slope."""
    no_weights = np.zeros((angle_count, 0))
    if not tape.trainable_params:
        return [], no_weights
    # The fallback is a difference quotient, which of sampled values would be only noise.
    copies, slopes_of = qml.gradients.param_shift(tape, fallback_fn=None)
    if not copies:
        return [], no_weights
    # The slopes are linear in the results, so those of unit vectors are the weights.
    weights = slopes_of(np.eye(len(copies)))
    return copies, np.reshape(weights, (angle_count, len(copies)))


def _sent_gates(tape: QuantumScript, preparation_length: int, keeps_idle: bool) -> list[Operator]:
    """Return a tape's gates, with each rotation that carries a derivative decomposed or left out.

    Those are every `Turn`, and each `PauliRot` among the first `preparation_length` gates. One by
    an angle of zero is left out, except for a `PauliRot` under `keeps_idle`.
    """
    gates = []
    for position, operator in enumerate(tape.operations):
        if type(operator) is Turn:
            if operator.data[0] != 0:
                gates += operator.decomposition()
        elif type(operator) is qml.PauliRot and position < preparation_length:
            if operator.data[0] != 0 or keeps_idle:
                gates += lowered([operator])
        else:
            gates.append(operator)
    return gates
