"""Lower a circuit to real gates and real measurements."""

import math
import re
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_mpsprep._interface.embedding import MPSEmbedding
from pl_mpsprep._operators.heralds import HeraldMeasurement, StandIn
from pl_mpsprep._operators.internals import holds

GATE_SET = frozenset({"CNOT", "RX", "RY", "RZ", "GlobalPhase", "MidMeasureMP"})

# Words in the error of a plugin that cannot run a herald. One that defers measurements fails for
# want of wires, or at the projector that follows.
_HERALD_COMPLAINT = re.compile("measure|postselect|projector|wire", re.IGNORECASE)

_Postprocessing = Callable[[Sequence[Any]], Any]
"""A function that makes one result of those of several tapes."""


class _Lowered(NamedTuple):
    """A tape of real gates and measurements.

    Attributes:
        no_shots_error: what to raise if every shot fails a herald; None if the tape has no heralds
            or no shots.
    """

    tape: QuantumScript
    no_shots_error: RuntimeError | None


def _is_empty(result: Any) -> bool:
    """Tell whether a result, or any part of it, is what PennyLane returns if no shot survives."""
    if isinstance(result, dict):  # counts
        return not any(result.values())
    is_object_array = getattr(result, "dtype", None) == np.dtype(object)
    if isinstance(result, tuple | list) or is_object_array:
        return len(result) == 0 or any(_is_empty(part) for part in result)
    (unwrapped,) = qml.math.unwrap([result])
    values = np.asarray(unwrapped)
    return values.size == 0 or bool(np.isnan(values).all())


def _lowered(tape: QuantumScript) -> _Lowered:
    """Return a tape decomposed to `GATE_SET`, with the error for the case that no shot survives."""
    herald_probabilities: dict[qml.wires.Wires, float] = {}

    def note_herald(operator: Operator) -> bool:
        """Never stop the decomposition. As its stopping condition, this sees every operator."""
        if isinstance(operator, StandIn) and operator.probability is not None:
            herald_probabilities[operator.wires] = operator.probability
        return False

    # Through `note_herald`, this also fills `herald_probabilities`.
    (lowered,), _ = qml.transforms.decompose(
        tape, gate_set=GATE_SET, stopping_condition=note_herald
    )
    if not herald_probabilities or not tape.shots:
        return _Lowered(lowered, None)
    success_probability = math.prod(herald_probabilities.values())
    no_shots_error = RuntimeError(
        f"Every shot failed a herald: the success probability is {success_probability:.3g}, and "
        f"there were {tape.shots.total_shots} shots. Use more shots, or a higher min_success."
    )
    return _Lowered(lowered, no_shots_error)


def _has_gates_per_sample(operator: Operator) -> bool:
    return isinstance(operator, MPSEmbedding) and operator._has_gates_per_sample


def _tapes_of_samples(tape: QuantumScript) -> tuple[Sequence[QuantumScript], _Postprocessing]:
    """Return a tape for each embedded sample, and the function that gathers their results.

    The tape stays whole unless it embeds a batch whose samples each have their own gates.
    """
    if any(holds(operator, _has_gates_per_sample) for operator in tape.operations):
        return qml.transforms.broadcast_expand(tape)
    return [tape], itemgetter(0)


@qml.transform
def lower(tape: QuantumScript) -> tuple[Sequence[Any], Callable[[Sequence[Any]], Any]]:
    """Lower a QNode or tape to CNOT, RX, RY, RZ, GlobalPhase and mid-circuit measurements.

    The gates are those of `qml.transforms.decompose`. Heralds become real measurements, so shots
    that fail are discarded. A batch of `MPSEmbedding` becomes one circuit for each sample, or with
    `like=` one broadcast circuit.

    Args:
        tape: a QNode, a quantum function or a tape.

    Returns:
        The same kind of object; for a tape, the new tapes and a function of their results.

    Raises:
        RuntimeError: when run, if every shot fails a herald. PennyLane alone would return NaN.

    >>> tape = qml.tape.QuantumScript([mp.MPSStatePrep(mp.states.ghz(4), wires=range(4))])
    >>> (lowered,), _ = mp.lower(tape)
    >>> sum(op.name == "CNOT" for op in lowered.operations)
    3
    """
    tapes, gather = _tapes_of_samples(tape)
    lowered = [_lowered(single) for single in tapes]

    def check_and_gather(results: Sequence[Any]) -> Any:
        for result, single in zip(results, lowered):
            if single.no_shots_error is not None and _is_empty(result):
                raise single.no_shots_error
        return gather(results)

    return [single.tape for single in lowered], check_and_gather


class _LoweredQNode(qml.QNode):
    """Explains two failures inside the device: no shot is left, or a plugin refuses a herald."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().__call__(*args, **kwargs)
        except Exception as error:
            clearer_error = _clearer_error(error, self, args, kwargs)
            if clearer_error is None:
                raise
            raise clearer_error from error

    def __copy__(self) -> qml.QNode:
        return _explaining_failures(super().__copy__())


def _clearer_error(error: Exception, qnode: qml.QNode, args: Any, kwargs: Any) -> Exception | None:
    """Return what to raise in place of the error of a QNode's call, or None if no herald is why.

    It builds and lowers the QNode's tape again from the call's `args` and `kwargs`, to look for
    heralds.
    """
    # These are what a device raises when it averages or stacks no samples at all.
    has_no_shots = isinstance(error, ZeroDivisionError) or "at least one array" in str(error)
    is_plugin = not qnode.device.name.startswith(("default.", "lightning."))
    may_refuse_heralds = is_plugin and _HERALD_COMPLAINT.search(str(error)) is not None
    if not has_no_shots and not may_refuse_heralds:
        return None

    tapes, _ = _tapes_of_samples(qnode.construct(args, kwargs))
    first = _lowered(tapes[0])
    if has_no_shots:
        return first.no_shots_error
    if any(isinstance(operator, HeraldMeasurement) for operator in first.tape.operations):
        return ValueError(
            f"{qnode.device.name} failed on a circuit with heralds, which are measurements "
            f"mid-way. Pass min_success=1 for a circuit without any. It said: {error}"
        )
    return None


def _explaining_failures(qnode: qml.QNode) -> qml.QNode:
    """Turn a QNode into a `_LoweredQNode`, in place, and return it."""
    qnode.__class__ = _LoweredQNode
    return qnode


@lower.custom_qnode_transform
def _lower_qnode(transform: Any, qnode: qml.QNode, args: Any, kwargs: Any) -> qml.QNode:
    """Apply `lower` to a QNode as PennyLane would, and have the result explain its failures."""
    return _explaining_failures(transform.default_qnode_transform(qnode, args, kwargs))
