"""The shared workarounds that lean on how PennyLane 0.45 works inside, and on no supported hook.

`tests/interface/test_internals.py` has a test for each, which fails when its reason goes away.
"""

import copy
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.estimator.resource_mapping import _map_to_resource_op
from pennylane.operation import Operation, Operator

from pl_mpsprep._linalg import Array

_QUEUE = threading.RLock()


@contextmanager
def unrecorded() -> Iterator[None]:
    """Make operators or run a device, outside any recording and in one thread at a time.

    PennyLane has one queue for the whole process, which every constructor and device touches, and
    a lightning device keeps its state between calls. Never wait for an executor in here.
    """
    with _QUEUE, qml.QueuingManager.stop_recording():
        yield


def without_state(device: Any) -> Any:
    """Return a device, or its name, in a form that can be copied and pickled.

    A lightning device that has run holds a C++ state vector, which it makes anew when it has none.
    """
    if getattr(device, "_statevector", None) is None:
        return device
    device = copy.copy(device)
    device._statevector = None
    return device


def private_copy(value: Any, convert: Callable[[torch.Tensor], Any]) -> Any:
    """Return an operator that shares no array with the given one, and has its tensors converted.

    `data` may leave out some of its numbers, and `bind_new_parameters` may return another gate. So
    this goes through all its attributes. Arrays are widened to double precision.
    """
    kind = type(value)
    if kind in (tuple, list):
        return kind([private_copy(item, convert) for item in value])
    if kind in (dict, qml.pauli.PauliSentence):
        return kind({key: private_copy(item, convert) for key, item in value.items()})
    if value is None or kind in (str, int, float, qml.wires.Wires):
        return value
    if isinstance(value, torch.Tensor):
        return convert(value) if value.is_floating_point() or value.is_complex() else value.clone()
    if isinstance(value, np.ndarray | np.inexact):
        return np.array(value, {"f": float, "c": complex}.get(value.dtype.kind))[()]
    if isinstance(value, Operator):
        twin = object.__new__(kind)
        vars(twin).update(private_copy(vars(value), convert))
        return twin
    return value


class Wrappable(Operation):
    """An operator that is told when `qml.adjoint`, `qml.ctrl` or `qml.pow` wraps it.

    They offer no hook. Their shared constructor does read `_queue_category`, so that serves as one.
    """

    @property
    def _queue_category(self) -> str:
        wrapper = sys._getframe(1).f_locals.get("self")
        if isinstance(wrapper, qml.ops.SymbolicOp):
            self.wrapped_by(wrapper)
        return "_ops"

    def wrapped_by(self, wrapper: Operator) -> None:
        """React to a wrapper that is under construction."""


class NamedUnitary(qml.QubitUnitary):
    """A matrix to every simulator, and whatever `decomposition` says when it is lowered.

    Devices accept operators by name and have no hook for a new one, so this takes the name
    QubitUnitary. It is rebuilt from `arguments`, which a subclass takes before its wires.
    """

    def __init__(self, matrix: Array, wires: Any, *arguments: Any) -> None:
        self.arguments = arguments
        super().__init__(matrix, wires=wires)
        self.name = "QubitUnitary"

    @property
    def hash(self) -> int:
        return hash((type(self), self.wires, np.asarray(self.data[0]).tobytes()))

    def _flatten(self) -> tuple[Any, Any]:
        return self.data, (self.wires, self.arguments)

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Operator:
        return cls(*metadata[1], metadata[0])


@_map_to_resource_op.register
def _estimated(operator: NamedUnitary) -> Any:
    """Have `qml.estimator` count our gates, where it would price a generic matrix.

    It has no public table of operators, and no entry for a measurement.
    """
    gates = [gate for gate in operator.decomposition() if isinstance(gate, Operation)]
    return qml.estimator.Prod(
        [*map(_map_to_resource_op, gates or [qml.Identity(operator.wires[0])])]
    )
