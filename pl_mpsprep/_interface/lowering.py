"""Lower a circuit to real gates and real measurements."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_mpsprep._interface.embedding import MPSEmbedding
from pl_mpsprep._operators.internals import holds
from pl_mpsprep._operators.stages import HeraldMeasurement, StandIn

GATE_SET = frozenset({"CNOT", "RX", "RY", "RZ", "GlobalPhase", "MidMeasureMP"})
# A plugin that defers measurements fails for want of wires, or at the projector that follows.
_REFUSAL = re.compile("measure|postselect|projector|wire", re.IGNORECASE)


def _is_empty(result: Any) -> bool:
    """Tell whether a result is what PennyLane returns when no shot survives."""
    if isinstance(result, dict):
        return not any(result.values())
    if isinstance(result, tuple | list) or getattr(result, "dtype", None) == np.dtype(object):
        return not len(result) or any(map(_is_empty, result))
    values = np.asarray(qml.math.unwrap([result])[0])
    return not values.size or bool(np.isnan(values).all())


def _lowered(tape: QuantumScript) -> tuple[QuantumScript, RuntimeError | None]:
    """Return the real gates, and the error to raise if every shot can fail a herald and does."""
    heralds: dict[Any, float] = {}

    def note(operator: Operator) -> bool:
        if isinstance(operator, StandIn) and operator.probability is not None:
            heralds[operator.wires] = operator.probability
        return False

    (lowered,), _ = qml.transforms.decompose(tape, gate_set=GATE_SET, stopping_condition=note)
    if not (heralds and tape.shots):
        return lowered, None
    return lowered, RuntimeError(
        f"Every shot failed a herald: the success probability is "
        f"{math.prod(heralds.values()):.3g}, and there were {tape.shots.total_shots} shots. Use "
        "more shots, or a higher min_success."
    )


def _embeds_batch(operator: Operator) -> bool:
    return isinstance(operator, MPSEmbedding) and operator._splits


def _samples(tape: QuantumScript) -> tuple[Sequence[QuantumScript], Callable[[Sequence[Any]], Any]]:
    """Split a batch of embedded features, if each sample has its own gates."""
    if any(holds(op, _embeds_batch) for op in tape.operations):
        return qml.transforms.broadcast_expand(tape)
    return [tape], lambda results: results[0]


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
    tapes, gather = _samples(tape)
    lowered = [_lowered(single) for single in tapes]

    def checked(results: Sequence[Any]) -> Any:
        for result, (_, failure) in zip(results, lowered):
            if failure and _is_empty(result):
                raise failure
        return gather(results)

    return [single for single, _ in lowered], checked


class _LoweredQNode(qml.QNode):
    """Explains two failures inside the device: no shot is left, or a plugin refuses a herald."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().__call__(*args, **kwargs)
        except Exception as error:
            is_empty = isinstance(error, ZeroDivisionError) or "at least one array" in str(error)
            is_plugin = not self.device.name.startswith(("default.", "lightning."))
            if not (is_empty or (is_plugin and _REFUSAL.search(str(error)))):
                raise
            tape, failure = _lowered(_samples(self.construct(args, kwargs))[0][0])
            if is_empty and failure:
                raise failure from error
            if not is_empty and any(isinstance(op, HeraldMeasurement) for op in tape.operations):
                raise ValueError(
                    f"{self.device.name} failed on a circuit with heralds, which are measurements "
                    f"mid-way. Pass min_success=1 for a circuit without any. It said: {error}"
                ) from error
            raise

    def __copy__(self) -> qml.QNode:
        return _watched(super().__copy__())


def _watched(qnode: qml.QNode) -> qml.QNode:
    qnode.__class__ = _LoweredQNode
    return qnode


@lower.custom_qnode_transform
def _lower_qnode(transform: Any, qnode: qml.QNode, args: Any, kwargs: Any) -> qml.QNode:
    return _watched(transform.default_qnode_transform(qnode, args, kwargs))
