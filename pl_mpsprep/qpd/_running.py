"""Step 2: find every term's value: by contraction on a state vector, and else by circuits."""

from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import whole
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.dense import MAX_DENSE_WIRES
from pl_mpsprep._training.cones import TooWide, cones_of, terms_of
from pl_mpsprep._training.exact import state_values
from pl_mpsprep._training.execution import (
    STATE_VECTOR,
    Job,
    Outcome,
    capacity,
    check_device,
    check_noise,
    device_name,
    evaluate,
    opened,
    shared_out,
)
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._workers import checked_executor
from pl_mpsprep.qpd._contracted import contracted_values, contraction_cones
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._experiment import Experiment
from pl_mpsprep.qpd._sampling import Samples, everything

_QUICK_WIRES = 14


class Measured(NamedTuple):
    """An experiment, and the variances of its numbers from shots."""

    experiment: Experiment
    variances: Array


@dataclass(frozen=True, eq=False)
class Results:
    """What the circuits of one `Samples` gave, in their order."""

    _samples: Samples = field(repr=False)
    _terms: torch.Tensor = field(repr=False)
    _measured: Sequence[Measured] = field(repr=False)

    @property
    def values(self) -> Array:
        """For each circuit, each observable's value without its constant term, not renormalised."""
        circuits = self._samples._whole
        numbers, terms = np.unique(circuits.which, return_index=True)
        terms = terms[numbers >= 0]
        return self._terms.detach().numpy()[terms] / circuits.outside[terms, None]


def _evaluated(jobs: Sequence[Job], device: Any) -> Iterator[Outcome]:
    device = device if jobs[0].shots else opened(device)
    return (evaluate(job, device) for job in jobs)


def _contracted(samples: Samples, device: Any, executor: Executor | None) -> torch.Tensor | None:
    """Return every term's values from a state-vector simulator, unless only circuits can."""
    draw = samples._draw
    if not (corrections := draw.corrections):
        width = max(draw.state.num_wires, max(draw.labels, default=0) + 1)
        readout = Readout(draw.observables, width)
        return state_values([draw.state], draw.gates, readout, draw.labels, device, executor)
    scheme = corrections.pairs.scheme
    # On levels that no pair fills, a contraction gives 0 and a circuit whatever completes it. Both
    # are unbiased, but where it is cheap the values are kept those of `Samples.circuits`.
    is_full = all(
        len(block.gram) == 1 << sum(block.widths) and block.spectrum[0] > 1e-12
        for block in map(scheme.block, scheme.touched)
    )
    is_quick = len(samples.wires) <= _QUICK_WIRES and not corrections.slopes
    if not scheme.layout.chain.label_width and (is_full or not is_quick):
        with suppress(TooWide):
            cones = contraction_cones(draw, corrections, device)
            return contracted_values(draw, corrections, cones, device, executor)
    return None


def _experiments(samples: Samples, device: Any) -> list[Experiment]:
    """Return the whole circuits if the device holds them, and else one experiment for each cone."""
    draw = samples._draw
    if not draw.corrections or len(samples.wires) <= capacity(device):
        is_live = draw.corrections and draw.corrections.slopes
        return [Experiment(draw, everything(draw), live=True) if is_live else samples._whole]
    scheme = draw.corrections.pairs.scheme

    def size(wires: Collection[int]) -> float:
        """Return about the amplitudes of a circuit: a staircase reaches a wire from its left."""
        starts = {k: int(scheme.layout.cuts[k]) for k in draw.blocks_of(set(wires))}
        lasts = {k: max(w for w in wires if w < scheme.layout.cuts[k + 1]) for k in starts}
        return 2.0 ** min(
            MAX_DENSE_WIRES - 2,
            sum(lasts[k] - starts[k] + 1 + sum(scheme.block(k).widths) for k in starts),
        )

    cones = cones_of(
        terms_of(draw.observables), draw.gates.operators, size, MAX_DENSE_WIRES, draw.labels
    )
    return [Experiment(draw, cone, live=True) for cone in cones]


def _with_shots(
    draw: Draw, experiment: Experiment, shots: int, rng: np.random.Generator
) -> list[list[Job]]:
    """Return the jobs, each with the shots of every sample that its circuit stands for."""
    _, shares, draws = draw.chosen
    stands = np.where(draws, draws, np.ceil(shares * draw.samples))
    totals = shots * np.bincount(experiment.which + 1, stands, len(experiment) + 1)[1:]
    return [
        [job._replace(shots=int(total), seed=int(rng.integers(1 << 31))) for job in jobs]
        for total, jobs in zip(totals, experiment.jobs())
    ]


def _by_circuits(
    samples: Samples, device: Any, shots: int | None, executor: Executor | None, seed: Any
) -> Results:
    draw, experiments, rng = (
        samples._draw,
        _experiments(samples, device),
        np.random.default_rng(seed),
    )
    check_device(
        device, max((len(experiment.labels) for experiment in experiments), default=0), shots
    )
    jobs = [
        _with_shots(draw, experiment, shots, rng) if shots else experiment.jobs()
        for experiment in experiments
    ]
    flat = [job for circuits in jobs for own in circuits for job in own]
    outcomes = shared_out(_evaluated, flat, device, executor)
    if shots and flat and not any(outcome.passed for outcome in outcomes):
        raise RuntimeError(
            f"Every shot failed a projection; their success probability is "
            f"{np.mean(samples._whole.norms):.3g} or less on average. Use more shots or samples."
        )
    total = torch.zeros(len(draw.weights), len(draw.observables), dtype=torch.float64)
    measured, stream = [], iter(outcomes)
    for experiment, circuits in zip(experiments, jobs):
        table, variances = experiment.tabulated(
            [list(islice(stream, len(own))) for own in circuits]
        )
        total = total + experiment.values(table)
        measured += [Measured(experiment, variances)] if shots else []
    return Results(samples, total, measured)


@eager
def run(
    samples: Samples,
    *,
    device: Any = "lightning.qubit",
    shots: int | None = None,
    executor: Executor | None = None,
    seed: Any = None,
) -> Results:
    """Run the circuits. See `expval` for the arguments."""
    if not isinstance(samples, Samples):
        raise ValueError(f"samples must come from qpd.sample; got {type(samples).__name__}.")
    shots, executor = None if shots is None else whole("shots", shots), checked_executor(executor)
    has_cones = device_name(device) in STATE_VECTOR and len(samples.wires) > MAX_DENSE_WIRES
    check_device(device, 0 if has_cones else len(samples.wires), shots, projects=True)
    check_noise(device, samples._draw.gates.operators)
    if shots and executor and not isinstance(device, str):
        raise ValueError(
            "With shots, copies of one device object would repeat its random numbers in every "
            "worker. Give the device by name, or leave out the executor."
        )
    with torch.set_grad_enabled(samples._draw.differentiable):
        is_exact = not shots and device_name(device) in STATE_VECTOR
        if is_exact and (terms := _contracted(samples, device, executor)) is not None:
            return Results(samples, terms, ())
        return _by_circuits(samples, device, shots, executor, seed)
