"""A herald as operators: unitaries for simulators, and a measurement once it is lowered."""

import uuid
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_mpsprep._circuit.branch import Unitary
from pl_mpsprep._linalg import dagger, widened
from pl_mpsprep._operators.internals import NamedUnitary, Wrappable
from pl_mpsprep._pickling import stored_as


@stored_as("HeraldMeasurement")
class HeraldMeasurement(qml.ops.MidMeasure):
    """A measurement that must read 0. A device that refuses it quotes it, and so names the cure."""

    def __repr__(self) -> str:
        return f"{super().__repr__()} (a herald; min_success=1 plans a circuit without any)"


@stored_as("StandIn")
class StandIn(NamedUnitary):
    """One of the unitaries that do to the prepared state what a passed herald does.

    `_circuit.branch` finds them. The first of each herald lowers to a measurement of its first
    wire, and the others lower to nothing.

    Args:
        unitary: its matrix, which leaves any further wires idle.
        probability: of passing the herald, for the first unitary; None for the others.
        inverse: whether to apply the inverse, which can be simulated but not lowered.
    """

    def __init__(
        self, unitary: Unitary, probability: float | None, inverse: bool, wires: Any
    ) -> None:
        matrix = unitary.matrix
        if inverse:
            matrix = dagger(matrix)
        matrix = np.ascontiguousarray(widened(matrix, len(wires)))
        super().__init__(matrix, wires, unitary, probability, inverse)
        self.probability = probability

    def decomposition(self) -> list[Operator]:
        """Return the herald's measurement if this is its first unitary, and else nothing.

        An inverted one raises ValueError, since a measurement cannot be undone.
        """
        _, _, inverse = self.arguments
        if inverse:
            raise _heralded_error("qml.adjoint")
        if self.probability is None:
            return []
        return [HeraldMeasurement([self.wires[0]], postselect=0, meas_uid=str(uuid.uuid4()))]

    def adjoint(self) -> "StandIn":
        unitary, probability, inverse = self.arguments
        return StandIn(unitary, probability, not inverse, self.wires)


class MaybeHeralded(Wrappable):
    """An operator that refuses to be inverted or controlled if it measures, as `_heralded` says."""

    grad_method = None
    is_rigid = True
    _heralded = False

    def wrapped_by(self, wrapper: Operator) -> None:
        """Raise if this operator measures."""
        if self._heralded:
            raise _heralded_error("qml.adjoint, qml.ctrl or qml.pow")


def _heralded_error(wrappers: str) -> ValueError:
    """Return the error for an attempt to invert or control a measurement, by the named wrappers."""
    return ValueError(
        f"{wrappers} cannot act on a heralded MPSStatePrep, which measures. Pass min_success=1 for "
        "a circuit without measurements."
    )
