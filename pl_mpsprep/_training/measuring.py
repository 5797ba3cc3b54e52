"""The outputs of one circuit on a device: exact, or from shots and with the error of each value.

Here it is chosen in which of the ways of `projections` the circuit's projections run.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.exceptions import DeviceError, WireError
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._operators.stages import Projection
from pl_mpsprep._training.devices import is_plain, simulator
from pl_mpsprep._training.meter import Meter, executed, preprocessed
from pl_mpsprep._training.projections import (
    count_projections,
    projected_values,
    with_flags,
    with_matrices,
)
from pl_mpsprep._training.scores import shot_scores

BINS = 48
"""The parts into which shots are cut. Their spread gives the error of values and gradients."""

_DEVICE_BINS = 16  # in place of `BINS`, where the device has to evaluate each part


def exact_values(operators: Sequence[Operator], meter: Meter, device: Device) -> torch.Tensor:
    """Return the outputs without shots. Torch follows the parameters that train.

    One more entry follows them: the probability of passing if that was measured, and else 1.

    ValueError is raised for a projection that the device can neither postselect nor simulate.
    """
    tape = QuantumScript(operators, meter.measurements)
    projections = count_projections(operators)
    if is_plain(device) or projections == 0:
        return executed(tape, device)[0]
    if meter.discards:
        with suppress(DeviceError, WireError, ValueError):  # if the device cannot postselect
            return executed(tape, device)[0]
    if not simulator(device):
        raise ValueError(
            f"{device.name} cannot apply a projection to its state; to sample, pass shots= here."
        )
    as_matrices = with_matrices(operators, meter, device)
    if _keeps_projections(tape.copy(operations=as_matrices), projections, device):
        return projected_values(as_matrices, (), meter, None, device)[0]
    flagged, flags = with_flags(operators, meter, device)
    return projected_values(flagged, flags, meter, None, device)[0]


def _keeps_projections(tape: QuantumScript, count: int, device: Device) -> bool:
    """Tell whether a device's transforms take a tape, and leave its `count` matrices |0><0|."""
    transformed = preprocessed(tape, device)
    if not transformed:
        return False
    for made in transformed:
        kept = [operator for operator in made if type(operator) is Projection]
        if len(kept) != count:
            return False
    return True


def sampled_values(
    operators: Sequence[Operator], meter: Meter, shots: int, device: Device
) -> Array:
    """Return (row, output) from shots. The last output is the share of shots that passed.

    The first row holds the values. Unless the meter discards, `BINS` rows of deviations follow.
    The products of two columns' deviations add up to an estimate of their covariance.

    If the meter discards and no shot passes, RuntimeError is raised.
    """
    projections = count_projections(operators)
    by_samples = _takes_samples(projections, meter, device)
    if meter.discards:
        bins = 1
    elif by_samples:
        bins = min(shots, BINS)
    else:
        bins = min(shots, _DEVICE_BINS)
    bin_sizes = (shots + np.arange(bins)) // bins  # as even as can be, with the sum `shots`

    if by_samples:
        scores = shot_scores(operators, meter, shots, device)
        bin_starts = bin_sizes.cumsum() - bin_sizes
        means = np.add.reduceat(scores, bin_starts) / bin_sizes[:, None]
    elif projections:
        flagged, flags = with_flags(operators, meter, device)
        means = as_numpy(projected_values(flagged, flags, meter, bin_sizes.tolist(), device))
    else:
        tape = QuantumScript(operators, meter.measurements, bin_sizes.tolist())
        means = as_numpy(executed(tape, device))

    if not meter.discards:
        return _with_deviations(means, bin_sizes, shots)
    share_passed = means[0, -1]
    if share_passed == 0:
        raise RuntimeError(
            f"Every one of {shots} shots failed a herald. Use more shots, or a higher min_success."
        )
    return means


def _with_deviations(means: Array, bin_sizes: Array, shots: int) -> Array:
    """Return the mean of all shots, over `BINS` rows of deviations, from `means` (bin, output).

    Of B bins, one with the share w of the shots deviates by (its mean - the mean) √(w / (B - 1)).
    Rows beyond the last bin are zero.
    """
    bins, output_count = means.shape
    rows = np.zeros((1 + BINS, output_count))
    rows[0] = bin_sizes @ means / shots
    spread = means  # a single shot has no spread, and its square bounds the variance from above
    if bins > 1:
        spread = (means - rows[0]) / (bins - 1) ** 0.5
    rows[1 : 1 + bins] = spread * np.sqrt(bin_sizes / shots)[:, None]
    return rows


def _takes_samples(projections: int, meter: Meter, device: Device) -> bool:
    """Tell whether to ask the device for bits, in place of the user's own measurements.

    Samples are not what the user measures. So a device that is not plain gives them only if they
    are needed, and if its transforms cannot tell the difference.
    """
    if is_plain(device):
        return True
    if simulator(device):
        # Only samples can read a projection in place, with no spare wire.
        needs_samples = projections > len(meter.spare)
    else:
        # On any hardware, samples can read flags and give errors.
        needs_samples = projections > 0 or not meter.discards
    return needs_samples and _treats_samples_alike(meter, device)


def _treats_samples_alike(meter: Meter, device: Device) -> bool:
    """Tell whether a device's transforms add the same gates for samples as for other results."""
    wires = meter.all_wires
    parity = qml.prod(*[qml.Z(wire) for wire in wires])
    for_samples = _added_gates(qml.sample(wires=wires), device)
    for_probabilities = _added_gates(qml.probs(wires), device)
    for_expectations = _added_gates(qml.expval(parity), device)
    if len(for_samples) != 1:
        return False
    for added in (for_probabilities, for_expectations):
        is_refused = not added
        if not is_refused and added != for_samples:
            return False
    return True


def _added_gates(measurement: MeasurementProcess, device: Device) -> list[list[Operator]]:
    """Return the gates of each tape that a device's transforms make of a bare measurement."""
    bare = QuantumScript([], [measurement], shots=1)
    return [tape.operations for tape in preprocessed(bare, device)]
