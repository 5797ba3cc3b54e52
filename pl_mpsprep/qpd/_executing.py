"""Running: the value of every term from circuits alone, as a device with shots has to get it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from pennylane.operation import Operator

from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.execution import Head, device_values, matrix_values
from pl_mpsprep.qpd._building import Experiment
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._grouping import experiments_for
from pl_mpsprep.qpd._weighting import Readings, ShotErrors, Weighting

_Runner = Callable[[Sequence[Head]], torch.Tensor]
"""Runs each head before all that an experiment's circuits share. Gives (head, row, output)."""


class TooManyWires(ValueError):
    """The circuits do not fit on the device. None of them has run."""


class Executed(NamedTuple):
    """Values as (term, observable), not renormalised, and with shots each experiment's errors."""

    term_values: torch.Tensor
    shot_errors: list[ShotErrors]


def execute(draw: Draw, whole_width: int, backend: Backend) -> Executed:
    """Run the circuits of every term. Uncut, they would have `whole_width` wires."""
    experiments = [
        experiment
        for experiment in experiments_for(draw, whole_width, backend)
        if experiment.weighting.circuit_count > 0
    ]
    try:
        backend.check_width(max((experiment.width for experiment in experiments), default=0))
    except ValueError as error:
        raise TooManyWires(f"{error} Another isometry or block_size may take fewer.") from None
    all_readings = [_readings(draw, experiment, backend) for experiment in experiments]
    shot_errors = []
    if backend.shots:
        _check_some_shot_passed(all_readings)
        shot_errors = [readings.shot_errors() for readings in all_readings]
    total = draw.zero_values()
    for readings in all_readings:
        total = total + readings.term_values()
    return Executed(total, shot_errors)


def _readings(draw: Draw, experiment: Experiment, backend: Backend) -> Readings:
    """Run the circuits of one experiment, and their probes if it has any."""
    if backend.is_plain:
        run = _matrix_runner(experiment, backend)
    else:
        run = _gate_runner(experiment, backend)
    weighting = experiment.weighting
    shots = _shots_per_circuit(draw, weighting, backend.shots)
    heads = [Head(gates, count) for gates, count in zip(experiment.preparation.heads(), shots)]
    numbers = run(heads)[:, :, None]
    probes = experiment.preparation.probes()
    if probes is None:
        return Readings(weighting, numbers)
    if probes.gates:
        numbers = torch.cat([numbers, _probe_differences(run, heads, probes.gates)], dim=2)
    return Readings(weighting.with_probes(probes.coefficients), numbers)


def _matrix_runner(experiment: Experiment, backend: Backend) -> _Runner:
    """Return the runner for a plain simulator, which takes every shared gate as a matrix."""
    matrices = experiment.matrices()
    observables = experiment.observables()

    def run(heads: Sequence[Head]) -> torch.Tensor:
        width = experiment.width
        return matrix_values(heads, matrices, observables, width, backend, discards=False)

    return run


def _gate_runner(experiment: Experiment, backend: Backend) -> _Runner:
    """Return the runner for any other device, which takes real gates and the user's operators."""
    ending = experiment.ending(backend.capacity)
    shared_gates = experiment.preparation.shared_gates()
    # The last output, the share that passed, has no constant.
    constants = torch.tensor([*ending.constants, 0.0], dtype=torch.float64)

    def run(heads: Sequence[Head]) -> torch.Tensor:
        found = device_values(
            heads,
            shared_gates,
            ending.operators,
            ending.measurements,
            ending.labels,
            backend,
            discards=False,
        )
        values = found[:, :1] - constants
        deviations = found[:, 1:]
        return torch.cat([values, deviations], dim=1)

    return run


def _probe_differences(
    run: _Runner, heads: Sequence[Head], probes: Sequence[Sequence[Operator]]
) -> torch.Tensor:
    """Run each probe after each head, and return (circuit, row, couple of probes, output)."""
    probed_heads = []
    for head in heads:
        probed_heads += [Head([*head.operators, *probe], head.shots) for probe in probes]
    with torch.no_grad():
        found = run(probed_heads)
    couples = found.unflatten(0, (len(heads), -1, 2))  # (circuit, couple, probe, row, output)
    differences = couples[:, :, 0] - couples[:, :, 1]
    return differences.movedim(2, 1)


def _shots_per_circuit(draw: Draw, weighting: Weighting, shots: int | None) -> list[int | None]:
    """Return for each circuit the `shots` of every sample that it stands for."""
    if shots is None:
        return [None] * weighting.circuit_count
    return [shots * int(total) for total in weighting.per_circuit(draw.samples_of_terms())]


def _check_some_shot_passed(all_readings: Sequence[Readings]) -> None:
    """Refuse a run whose shots all failed, since its value of 0 would have an error bar of 0."""
    if not all_readings or any(readings.has_passing_shots() for readings in all_readings):
        return
    norms = np.concatenate([readings.weighting.norms for readings in all_readings])
    raise RuntimeError(
        f"Every shot failed a projection; their success probability is {norms.mean():.3g} or "
        "less on average. Use more shots or samples."
    )
