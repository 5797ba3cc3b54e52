"""Step 2: find every term's value, by running its circuit or by one contraction for them all."""

from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch

from pl_mpsprep._autograd import change, eager
from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.dense import MAX_DENSE_WIRES
from pl_mpsprep._training.cones import ConeTooWide, cones_of, summands
from pl_mpsprep._training.devices import (
    STATE_VECTOR,
    capacity,
    check_device,
    check_noise,
    device_name,
    gives_amplitudes,
    opened,
    shared_out,
)
from pl_mpsprep._training.execution import Job, Outcome, evaluate
from pl_mpsprep._workers import checked_executor
from pl_mpsprep.qpd._contracted import contracted_values
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._experiment import Experiment
from pl_mpsprep.qpd._sampling import Samples

METHODS = ("auto", "circuits", "contraction")
_WHOLE_WIRES = 16  # above which a state vector is quicker on groups of terms than on all at once
_JOINED_WIRES = 12


class ShotNoise(NamedTuple):
    """An experiment, the variance of each circuit's values, and what its jobs gave."""

    experiment: Experiment
    variances: Array
    outcomes: Sequence[Sequence[Outcome]]


@dataclass(frozen=True, eq=False)
class Results:
    """What the circuits of one `Samples` gave, in their order.

    Attributes:
        method: "circuits" or "contraction", whichever was used.
    """

    _samples: Samples = field(repr=False)
    _terms: torch.Tensor = field(repr=False)
    _noise: Sequence[ShotNoise] = field(repr=False)
    method: str = "circuits"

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


def _groups(draw: Draw, device: Any) -> list[Experiment]:
    """Return an experiment for each group of neighbouring terms."""
    # Cones are joined up to the size of `_JOINED_WIRES`, so a smaller device counts sizes higher.
    scarce = max(0, _JOINED_WIRES - capacity(device))

    def size(wires: Collection[int]) -> float:
        """Return about the amplitudes of a circuit: a staircase reaches a wire from its left."""
        width = len(wires)
        if draw.corrections:
            scheme = draw.corrections.pairs.scheme
            width, cuts = sum(wire >= draw.state.num_wires for wire in wires), scheme.partition.cuts
            for k in draw.blocks_of(set(wires)):
                last = max(wire for wire in wires if wire < cuts[k + 1])
                width += last - int(cuts[k]) + 1 + sum(scheme.block(k).widths)
        return 2.0 ** min(MAX_DENSE_WIRES - 2, width + scarce)

    terms = summands(draw.observables)
    cones = cones_of(terms, draw.circuit.gates, size, MAX_DENSE_WIRES, draw.labels)
    return [Experiment(draw, cone) for cone in cones]


def _experiments(draw: Draw, width: int, device: Any) -> list[Experiment]:
    """Return the whole circuits, of some width, or groups of terms if those are narrower."""
    quick = _WHOLE_WIRES if device_name(device) in STATE_VECTOR else width
    if width > min(quick, capacity(device)):
        try:
            groups = _groups(draw, device)
        except ConeTooWide:
            groups = None
        if groups is not None and all(len(group.labels) < width for group in groups):
            return groups
    return [Experiment(draw)]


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
    draw: Draw, width: int, device: Any, shots: int | None, executor: Executor | None, seed: Any
) -> tuple[torch.Tensor, list[ShotNoise]]:
    experiments, rng = _experiments(draw, width, device), np.random.default_rng(seed)
    check_device(device, max((len(own.labels) for own in experiments), default=0), shots)
    jobs = [_with_shots(draw, own, shots, rng) if shots else own.jobs() for own in experiments]
    flat = [job for circuits in jobs for own in circuits for job in own]
    outcomes = shared_out(_evaluated, flat, device, executor)
    if shots and flat and not any(outcome.passed for outcome in outcomes):
        norms = np.concatenate([experiment.norms for experiment in experiments])
        raise RuntimeError(
            f"Every shot failed a projection; their success probability is {norms.mean():.3g} or "
            "less on average. Use more shots or samples."
        )
    total = torch.zeros(len(draw.weights), len(draw.observables), dtype=torch.float64)
    noise, stream = [], iter(outcomes)
    for experiment, circuits in zip(experiments, jobs):
        own = [list(islice(stream, len(circuit))) for circuit in circuits]
        total = total + experiment.values(experiment.tabulated(own))
        if shots and own:
            noise.append(ShotNoise(experiment, np.array([main.variances for main, *_ in own]), own))
    return total, noise


def _exact_terms(samples: Samples, method: str, device: Any, executor: Executor | None) -> Results:
    def values(draw: Draw) -> torch.Tensor:
        if method == "contraction":
            return contracted_values(draw, device, executor)
        return _by_circuits(draw, len(samples.wires), device, None, executor, None)[0]

    draw = samples._draw
    if not (draw.corrections and draw.slopes and draw.corrections.pairs.scheme.completions):
        return Results(samples, values(draw), (), method)
    # Blocks that train are completed otherwise than those of `Samples.circuits`, on the levels that
    # no pair fills. Either is unbiased, so they give only their gradient.
    live = values(replace(draw, circuit=draw.circuit.fixed()))
    return Results(samples, values(draw.with_fixed_tensors()) + change(live), (), method)


def _no_contraction(draw: Draw, device: Any, shots: int | None) -> str:
    """Return why there can be no contraction, or nothing."""
    if not gives_amplitudes(device, shots):
        return f"it needs {' or '.join(STATE_VECTOR)}, without shots"
    if draw.corrections and draw.corrections.pairs.scheme.partition.chain.label_width:
        return "the state has several sectors, which entangle all its pairs"
    return ""


@eager
def run(
    samples: Samples,
    *,
    device: Any = "lightning.qubit",
    shots: int | None = None,
    executor: Executor | None = None,
    seed: Any = None,
    method: str = "auto",
) -> Results:
    """Find the value of each circuit. See `expval` for the arguments."""
    if not isinstance(samples, Samples):
        raise ValueError(f"samples must come from qpd.sample; got {type(samples).__name__}.")
    shots, executor = None if shots is None else whole("shots", shots), checked_executor(executor)
    draw, width, method = samples._draw, len(samples.wires), one_of("method", method, METHODS)
    check_device(device, 0, shots, projects=True)
    check_noise(device, draw.circuit.gates)
    if shots and executor and not isinstance(device, str):
        raise ValueError(
            "With shots, copies of one device object would repeat its random numbers in every "
            "worker. Give the device by name, or leave out the executor."
        )
    if (reason := _no_contraction(draw, device, shots)) and method == "contraction":
        raise ValueError(f"method='contraction' cannot run here: {reason}. Use method='circuits'.")
    with torch.set_grad_enabled(draw.differentiable):
        if shots:
            return Results(samples, *_by_circuits(draw, width, device, shots, executor, seed))
        # A device that was made narrower than circuits which it could hold is taken at its word.
        is_short = capacity(device) < width <= MAX_DENSE_WIRES
        if method == "contraction" or (method == "auto" and not (reason or is_short)):
            try:
                return _exact_terms(samples, "contraction", device, executor)
            except ConeTooWide:
                if method == "contraction" or not draw.corrections:
                    raise
        return _exact_terms(samples, "circuits", device, executor)
