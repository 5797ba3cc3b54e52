"""What to measure, and how one tape runs on a device so as to give what a QNode would."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript
from torch.overrides import TorchFunctionMode

from pl_mpsprep._mps.tensors import as_torch
from pl_mpsprep._reading.observables import Measured
from pl_mpsprep._training.devices import STATE_VECTOR, is_plain, simulator

_ALL_PASSED = np.ones(1)  # the last output of a circuit that cannot fail
_ROOT_FLOOR = 1e-300  # added under a square root, whose slope at zero is infinite


class Meter(NamedTuple):
    """What to measure, on the wires of a device.

    Attributes:
        measurements: in PennyLane's form.
        items: the same, as sums of Pauli words and as marginals.
        wires: those of the circuit.
        spare: further wires of the device, which may serve as the flags of projections.
        discards: whether a shot that fails a projection is left out. If not it counts as 0, but for
            constant terms, and the error of each value is wanted too.
    """

    measurements: Sequence[MeasurementProcess]
    items: Sequence[Measured]
    wires: Sequence[Hashable]
    spare: Sequence[Hashable]
    discards: bool

    @property
    def all_wires(self) -> list[Hashable]:
        """The circuit's wires, and then the spare ones."""
        return [*self.wires, *self.spare]


def executed(tape: QuantumScript, device: Device) -> torch.Tensor:
    """Return what a QNode would, as (bin of shots, output), with a last column of ones.

    There is a single row unless the tape has a shot vector.
    """
    if simulator(device) in STATE_VECTOR and is_plain(device):
        bins = device.execute([tape])
    elif tape.shots.has_partitioned_shots:
        bins = _results_by_bin(tape, device)
    else:
        bins = [_differentiable_result(tape, device)]

    rows = []
    for result in bins:
        if len(tape.measurements) <= 1:  # PennyLane gives a single result bare
            result = [result]
        values = [*result, _ALL_PASSED]
        rows.append(torch.cat([as_torch(value).real.flatten() for value in values]))
    return torch.stack(rows)


def _results_by_bin(tape: QuantumScript, device: Device) -> list[Any]:
    """Return a tape's result for each entry of its shot vector."""
    # Some transforms, `add_noise` among them, cannot read a shot vector. They see only the total,
    # and the vector is put back on the tapes that they make.
    transforms, config = device.preprocess()
    tapes, gather = transforms([tape.copy(shots=tape.shots.total_shots)])
    by_tape = device.execute([made.copy(shots=tape.shots) for made in tapes], config)
    by_bin = zip(*by_tape)
    return [gather(results)[0] for results in by_bin]


def _differentiable_result(tape: QuantumScript, device: Device) -> Any:
    """Return a tape's result from `qml.execute`, through which torch follows its parameters.

    This sets `trainable_params` on the tapes that it runs, so as a rule on `tape` itself.
    """
    if simulator(device) == "default.tensor":  # which takes a sum as one matrix on its wires
        tapes, gather = qml.transforms.split_to_single_terms(tape)
    else:
        tapes = [tape]
        gather = itemgetter(0)
    for part in tapes:
        parameters = part.get_parameters(trainable_only=False)
        part.trainable_params = qml.math.get_trainable_indices(parameters)
    with _MendedNumerics():
        return gather(qml.execute(tapes, device, diff_method="best"))


class _MendedNumerics(TorchFunctionMode):
    """Mends two of PennyLane's uses of torch.

    Lightning returns Python floats, which would get torch's default precision. And default.mixed
    squares the root of each probability, which makes the whole gradient NaN if one is zero.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Return `func(*args, **kwargs)`. Torch sends every call here while the mode is active.

        Two calls get another first argument. `torch.as_tensor` gets a Python float as a float64, so
        that it keeps double precision. `torch.sqrt` gets its argument plus `_ROOT_FLOOR`, so that
        its slope at zero is finite. The caller's own tensors are not changed.
        """
        if func is torch.as_tensor and args and type(args[0]) is float:
            args = (np.float64(args[0]), *args[1:])
        elif func is torch.sqrt:
            args = (args[0] + _ROOT_FLOOR, *args[1:])
        if kwargs is None:
            kwargs = {}
        return func(*args, **kwargs)


def preprocessed(tape: QuantumScript, device: Device) -> Sequence[QuantumScript]:
    """Return the tapes that a device's transforms make of a tape, or none if they refuse it."""
    with suppress(DeviceError, ValueError):  # PennyLane refuses by either
        transforms, _ = device.preprocess()
        tapes, _ = transforms([tape])
        return tapes
    return ()
