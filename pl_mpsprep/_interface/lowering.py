"""Lower a circuit to real gates and real measurements."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_mpsprep._interface.template import MPSStatePrep

GATE_SET = frozenset({"CNOT", "RX", "RY", "RZ", "GlobalPhase", "MidMeasureMP"})


def _is_empty(result: Any) -> bool:
    """Tell whether a result is what PennyLane returns when no shot survives."""
    if isinstance(result, tuple):
        return any(map(_is_empty, result))
    if isinstance(result, dict):
        return not any(result.values())
    values = np.asarray(qml.math.unwrap([result])[0])
    return not values.size or bool(np.isnan(values).all())


@qml.transform
def lower(tape: qml.tape.QuantumScript) -> tuple[Sequence[Any], Callable[[Sequence[Any]], Any]]:
    """Lower a QNode or tape to CNOT, RX, RY, RZ, GlobalPhase and mid-circuit measurements.

    The gates are those of `qml.transforms.decompose`. Heralds become real measurements, so shots
    that fail are discarded. If none is left, this raises a RuntimeError where PennyLane alone
    would return NaN.

    >>> import pennylane as qml
    >>> import pl_mpsprep as mp
    >>> tape = qml.tape.QuantumScript([mp.MPSStatePrep(mp.states.ghz(4), wires=range(4))])
    >>> (lowered,), _ = mp.lower(tape)
    >>> sum(op.name == "CNOT" for op in lowered.operations)
    3
    """
    templates = [op for op in tape.operations if isinstance(op, MPSStatePrep) and op._heralded]
    success = math.prod(op.plan.success_probability for op in templates)
    lowered, _ = qml.transforms.decompose(tape, gate_set=GATE_SET)

    def checked(results: Sequence[Any]) -> Any:
        if templates and tape.shots and _is_empty(results[0]):
            raise RuntimeError(
                f"Every shot failed a herald: the success probability is {success:.3g}, and there "
                f"were {tape.shots.total_shots} shots. Use more shots, or a higher min_success."
            )
        return results[0]

    return lowered, checked
