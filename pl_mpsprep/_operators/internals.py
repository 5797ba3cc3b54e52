"""The shared workarounds that lean on how PennyLane 0.45 works inside, and on no supported hook.

`tests/interface/test_internals.py` has a test for each, which fails when its reason goes away.
"""

import copy
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.devices.qubit import apply_operation
from pennylane.estimator.resource_mapping import _map_to_resource_op
from pennylane.operation import Operation, Operator
from scipy.sparse import issparse

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._synthesis.tidying import quarter_turns

_QUEUE_LOCK = threading.RLock()
_DOUBLE_PRECISION = {"f": float, "c": complex}  # by numpy's kind of dtype

_NAMED_TURNS: dict[str, tuple[list[type[Operator]], ...]] = {
    "RX": ([], [qml.H, qml.S, qml.H], [qml.X], [qml.S, qml.H, qml.S]),
    "RY": ([], [qml.Z, qml.H], [qml.Y], [qml.H, qml.Z]),
    "RZ": ([], [qml.S], [qml.Z], [qml.S, qml.Z]),
}
"""Each rotation by 0, 1, 2 and 3 quarter turns, up to a phase, as gates in the order of time."""


@contextmanager
def unrecorded() -> Iterator[None]:
    """Make operators or run a device, outside any recording and in one thread at a time.

    PennyLane has one queue for the whole process, which every constructor and device touches, and
    a lightning device keeps its state between calls. Never wait for an executor in here.
    """
    with _QUEUE_LOCK, qml.QueuingManager.stop_recording():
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
    """Return a copy of an operator, or of any value inside one, that shares no array with it.

    Each torch tensor of real or complex numbers is replaced by `convert(tensor)`, and numpy's are
    widened to double precision. An operator's `data` may leave out some of its numbers, and
    `bind_new_parameters` may return another gate. So this goes through all its attributes.
    """
    cls = type(value)
    if cls in (tuple, list):
        return cls([private_copy(item, convert) for item in value])
    if cls in (dict, qml.pauli.PauliSentence):
        return cls({key: private_copy(item, convert) for key, item in value.items()})
    if value is None or cls in (str, int, float, qml.wires.Wires):
        return value
    if isinstance(value, torch.Tensor):
        if value.is_floating_point() or value.is_complex():
            return convert(value)
        return value.clone()
    if isinstance(value, np.ndarray | np.inexact):
        dtype = _DOUBLE_PRECISION.get(value.dtype.kind)  # None keeps the type of other arrays
        return np.array(value, dtype)[()]  # the index makes a scalar of an array without axes
    if isinstance(value, Operator):
        twin = object.__new__(cls)
        vars(twin).update(private_copy(vars(value), convert))
        return twin
    return value


def values_of(data: Any) -> Array | None:
    """Return the numbers of an operator's parameter, or None if a tracer hides them."""
    try:
        if torch.is_tensor(data):
            return as_numpy(data)
        if issparse(data):
            return data.toarray()
        return np.asarray(qml.math.to_numpy(data))
    except (RuntimeError, TypeError, ValueError):
        return None


def _hashable(data: Any) -> Hashable:
    """Return what stands for a parameter in a hash: all its numbers, or its id if it is traced."""
    values = values_of(data)
    if values is None:
        return id(data)
    return qml.math.get_interface(data), values.shape, values.astype(complex).tobytes()


class OwnOperation(Operation):
    """The base of all our operators. Their hash covers every number and every setting.

    PennyLane hashes their text, which rounds numbers and leaves out the middle of a long array.
    Its caches of results go by the hash alone.
    """

    is_rigid = False
    """Whether its decomposition has the same gates at any values of its parameters."""

    def __hash__(self) -> int:
        settings = tuple(self.hyperparameters.values())
        parameters = [_hashable(data) for data in self.data]
        return hash((type(self), self.wires, settings, *parameters))

    @property
    def hash(self) -> int:
        return hash(self)


class Template(OwnOperation):
    """An operator that keeps only what it has made of its arguments, such as a plan.

    PennyLane rebuilds it by `_set_up(data, wires, *hyperparameters)`, and draws it by name alone.
    """

    grad_method = None

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        if base_label:
            return base_label
        return self.name

    def _flatten(self) -> tuple[Any, Any]:
        return self.data, (self.wires, *self.hyperparameters.values())

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Operator:
        operator = cls.__new__(cls)
        operator._set_up(tuple(data), *metadata)
        return operator


def with_parameters(operator: Operator, parameters: Sequence[Any]) -> Operator:
    """Return a copy with other parameters, for operators whose constructors take none."""
    result = copy.copy(operator)
    if "data" in vars(result):
        result.data = tuple(parameters)
    else:  # `data` is a read-only property
        result._data = tuple(parameters)
    return result


def add_rule(kind: type[Operator], resources: Any, *, exact: bool = False) -> None:
    """Offer an operator's own decomposition to graph decomposition, which takes only rules.

    Args:
        kind: the class of the operator.
        resources: the count of each kind of gate, or a function of `resource_params` that gives it.
        exact: whether the counts are true. If not, they only name the kinds of gates, since
            counting them needs synthesis.
    """

    def rule(*parameters: Any, **settings: Any) -> None:
        kind.compute_decomposition(*parameters, **settings)  # which queues the operators

    qml.add_decomps(kind, qml.register_resources(resources, exact=exact)(rule))


def holds(operator: Operator, test: Callable[[Operator], bool]) -> bool:
    """Tell whether a test is true of an operator, or of any inside its wrappers and products.

    The wrappers and products themselves are not tested.
    """
    if isinstance(operator, qml.ops.SymbolicOp):
        return holds(operator.base, test)
    if isinstance(operator, qml.ops.CompositeOp):
        return any(holds(operand, test) for operand in operator.operands)
    return test(operator)


def _is_ours(operator: Operator) -> bool:
    return isinstance(operator, OwnOperation)


def _is_ours_without_matrix(operator: Operator) -> bool:
    return isinstance(operator, OwnOperation) and not operator.has_matrix


@apply_operation.register(OwnOperation)
@apply_operation.register(qml.ops.SymbolicOp)
@apply_operation.register(qml.ops.Prod)
def _apply_by_decomposition(operator: Operator, state: Any, *args: Any, **kwargs: Any) -> Any:
    """Return default.qubit's state after an operator. Ours, bare or wrapped, go part by part.

    `quantum_fisher` and `adjoint_metric_tensor` hand it each operator as it stands, and it would
    ask for a matrix. All other operators go on as they would without this.
    """
    if not holds(operator, _is_ours_without_matrix):
        apply_as_usual = apply_operation.dispatch(object)
        return apply_as_usual(operator, state, *args, **kwargs)
    with unrecorded():
        parts = operator.decomposition()
    for part in parts:
        state = apply_operation(part, state, *args, **kwargs)
    return state


def _expand_for_fisher(tape: Any, *_: Any, **__: Any) -> Any:
    """Decompose a tape if any of our templates in it trains. This is a transform of tapes.

    It runs before `quantum_fisher` takes its classical Jacobian. That would decompose only
    afterwards, and then pair the gates' angles with the template's parameters.
    """
    for operator in tape.operations:
        if holds(operator, _is_ours) and any(qml.math.requires_grad(one) for one in operator.data):
            return qml.adjoint_metric_tensor.expand_transform(tape)
    return [tape], itemgetter(0)


if qml.gradients.quantum_fisher.expand_transform is None:
    qml.gradients.quantum_fisher._expand_transform = _expand_for_fisher


class Wrappable(OwnOperation):
    """An operator that is told when `qml.adjoint`, `qml.ctrl` or `qml.pow` wraps it.

    They offer no hook. Their shared constructor does read `wires`, so that serves as one.
    """

    @property
    def wires(self) -> qml.wires.Wires:
        """The wires. If a wrapper's constructor is what reads them, `wrapped_by` is called."""
        caller = sys._getframe(1)
        if caller.f_code.co_qualname == "SymbolicOp.__init__":
            self.wrapped_by(caller.f_locals["self"])
        return self._wires

    def wrapped_by(self, wrapper: Operator) -> None:
        """Do nothing. A subclass overrides this, to react to a wrapper under construction."""


class NamedUnitary(OwnOperation, qml.QubitUnitary):
    """A matrix to every simulator, and whatever `decomposition` says when it is lowered.

    Devices accept operators by name and have no hook for a new one, so this takes the name
    QubitUnitary. It is rebuilt from `arguments`, which a subclass takes before its wires.
    """

    def __init__(self, matrix: Array, wires: Any, *arguments: Any) -> None:
        self.arguments = arguments
        super().__init__(matrix, wires=wires)
        self.name = "QubitUnitary"

    def _flatten(self) -> tuple[Any, Any]:
        return self.data, (self.wires, self.arguments)

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Operator:
        wires, arguments = metadata
        return cls(*arguments, wires)


qml.ops.functions.bind_new_parameters.register(NamedUnitary, with_parameters)


def _for_estimator(gate: Operation) -> list[Any]:
    """Return a gate as the estimator's operators, and a fixed quarter turn as named Cliffords.

    The estimator reads no angle, and charges every rotation for an approximation by T gates.
    """
    named = [gate]
    if gate.name in _NAMED_TURNS and isinstance(gate.data[0], float):
        count = quarter_turns(gate.data[0])
        if count is not None:
            named = [kind(gate.wires) for kind in _NAMED_TURNS[gate.name][count % 4]]
    return [_map_to_resource_op(one) for one in named]


@_map_to_resource_op.register(NamedUnitary)
@_map_to_resource_op.register(Wrappable)
def _as_estimator_product(operator: Operator) -> Any:
    """Return our gates as a product for `qml.estimator`, which would price a generic matrix.

    It has no public table of operators. It has no entry for a measurement, so those are left out.
    """
    factors = []
    for gate in operator.decomposition():
        if isinstance(gate, Operation):
            factors += _for_estimator(gate)
    if not factors:
        factors = [_map_to_resource_op(qml.Identity(operator.wires[0]))]
    return qml.estimator.Prod(factors, wires=operator.wires)
