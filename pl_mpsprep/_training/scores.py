"""What each shot gives for each output, worked out here from the bits that a device samples."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_mpsprep._linalg import Array
from pl_mpsprep._reading.observables import Marginal, Measured, Summand, outputs, summands
from pl_mpsprep._training.meter import Meter
from pl_mpsprep._training.projections import (
    count_projections,
    is_projection,
    short_of_wires,
    with_flags,
)


class _Setting(NamedTuple):
    """The Pauli that is measured on each of some wires, and the summands that this serves."""

    basis: dict[Any, str]
    served: list[Summand]

    def suits(self, letters: dict[Any, str]) -> bool:
        """Tell whether a summand with these letters agrees with the basis on every shared wire."""
        return all(self.basis.get(wire, letter) == letter for wire, letter in letters.items())


def shot_scores(operators: Sequence[Operator], meter: Meter, shots: int, device: Device) -> Array:
    """Return (shot, output), whose mean over the shots estimates each output.

    The circuit runs with that many shots for each basis that the summands need. The last output is
    the share of those bases in which the shot passed every projection. If the meter discards and
    no shot passes in some basis, all is zero.
    """
    flags: Sequence[Hashable] = ()
    if count_projections(operators) <= len(meter.spare):
        operators, flags = with_flags(operators, meter, device)
    output_count = sum(outputs(item) for item in meter.items)
    scores = np.zeros((shots, output_count + 1))
    settings = _settings(meter.items)
    for setting in settings:
        read = list(setting.basis)
        if not read:  # the summands are constants, but a device must sample something
            read = list(meter.wires[:1])
        circuit = [*operators, *_rotations_into_z(setting.basis)]
        bits = _sampled_bits(circuit, [*read, *flags], meter, shots, device)

        projection_bits = bits[:, len(read) :]
        passed = np.logical_not(projection_bits.any(axis=1))
        scores[:, -1] += passed / len(settings)
        shot_weights = passed
        if meter.discards:
            if not passed.any():
                return np.zeros_like(scores)
            shot_weights = passed / passed.mean()

        for summand in setting.served:
            columns = [read.index(wire) for wire in summand.letters]
            # This adds to `scores` in place.
            _add_summand(scores, summand, bits[:, columns], shot_weights)
    return scores


def count_bases(items: Sequence[Measured]) -> int:
    """Return in how many bases a circuit is measured for some items. Each takes all the shots."""
    return len(_settings(items))


def _settings(items: Sequence[Measured]) -> list[_Setting]:
    """Return at least one setting, with each summand of the items in the first that suits it."""
    settings = [_Setting({}, [])]
    for summand in summands(items):
        letters = summand.letters
        suitable = (setting for setting in settings if setting.suits(letters))
        chosen = next(suitable, None)
        if chosen is None:
            chosen = _Setting({}, [])
            settings.append(chosen)
        chosen.basis.update(letters)
        chosen.served.append(summand)
    return settings


def _rotations_into_z(basis: dict[Any, str]) -> list[Operator]:
    """Return the gates after which measuring Z on each wire measures its Pauli in the basis."""
    rotations = []
    for wire, letter in basis.items():
        if letter == "X":
            rotations.append(qml.RY(-np.pi / 2, [wire]))
        elif letter == "Y":
            rotations.append(qml.RX(np.pi / 2, [wire]))
        elif letter != "Z":
            raise NotImplementedError(f"No rotation is known that measures {letter!r}.")
    return rotations


def _add_summand(scores: Array, summand: Summand, bits: Array, shot_weights: Array) -> None:
    """Add what a summand gives in each shot to `scores` (shot, output), in place.

    `bits` is (shot, wire), on the summand's own wires. `shot_weights` has each shot's factor, which
    is 0 if it failed a projection.
    """
    shots, width = bits.shape
    if isinstance(summand.what, Marginal):
        place_values = 2 ** np.arange(width)[::-1]  # the first wire is the most significant
        basis_states = bits @ place_values
        scores[np.arange(shots), summand.output + basis_states] += shot_weights
    elif width == 0:  # a constant, which counts in a failed shot too
        scores[:, summand.output] += summand.weight
    else:
        eigenvalues = (1 - 2 * bits).prod(axis=1)
        scores[:, summand.output] += summand.weight * (eigenvalues * shot_weights)


def _sampled_bits(
    operators: Sequence[Operator], read: list[Hashable], meter: Meter, shots: int, device: Device
) -> Array:
    """Return (shot, bit): the wires `read` at the end, and then each projection, read in place.

    ValueError is raised if the device fails on a circuit that has projections.
    """
    gates = []
    mid_way_samples = []
    for operator in operators:
        if is_projection(operator):
            measurement = qml.measure([operator.wires[0]]).measurements[0]
            gates.append(measurement)
            mid_way_samples.append(qml.sample(qml.ops.MeasurementValue([measurement])))
        else:
            gates.append(operator)
    tape = QuantumScript(gates, [qml.sample(wires=read), *mid_way_samples], shots)
    try:
        (result,) = qml.execute([tape], device, diff_method=None)
    except Exception as error:  # each plugin has its own way to refuse
        if not mid_way_samples:
            raise
        raise short_of_wires(len(mid_way_samples), meter, device) from error
    if not mid_way_samples:  # PennyLane gives a single result bare
        result = [result]
    return np.hstack([np.reshape(samples, (shots, -1)) for samples in result]).astype(int)
