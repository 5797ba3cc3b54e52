"""Step 2: run each distinct circuit once."""

import copy
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import whole
from pl_mpsprep._interface.internals import without_state
from pl_mpsprep._linalg import Array
from pl_mpsprep._training.execution import Job, Outcome, check_device, check_noise, evaluate, opened
from pl_mpsprep._workers import checked_executor, mapped
from pl_mpsprep.qpd._sampling import Samples

_CHUNK = 16


@dataclass(frozen=True, eq=False)
class Results:
    """What the circuits of one `Samples` gave, in their order."""

    _samples: Samples = field(repr=False)
    _outcomes: list[Outcome] = field(repr=False)

    @property
    def values(self) -> Array:
        """For each circuit, each observable's value without its constant term, not renormalised."""
        shape = len(self._outcomes), len(self._samples._constants)
        return np.reshape([outcome.values for outcome in self._outcomes], shape)


def _run_chunk(jobs: Sequence[Job], device: Any, shared: bool) -> Iterator[Outcome]:
    # A device keeps its state between circuits, so threads cannot share one.
    device = copy.deepcopy(device) if shared else device
    device = device if jobs[0].shots else opened(device)
    # Workers that each start a simulator's own threads slow one another many times over.
    with threadpool_limits(1, "openmp") if shared else nullcontext():
        yield from (evaluate(job, device) for job in jobs)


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
    jobs, ledger = samples._jobs, samples._draft.ledger
    shots = None if shots is None else whole("shots", shots)
    check_device(device, len(samples.wires), shots, projects=True)
    check_noise(device, jobs[0].operators if jobs else ())
    if shots:
        if checked_executor(executor) and not isinstance(device, str):
            raise ValueError(
                "With shots, copies of one device object would repeat its random numbers in every "
                "worker. Give the device by name, or leave out the executor."
            )
        # A circuit gets the shots of every sample that it stands for.
        stands = np.where(ledger.draws, ledger.draws, np.ceil(ledger.shares * samples._samples))
        totals = shots * np.bincount(ledger.circuits + 1, stands, len(jobs) + 1)[1:]
        seeds = np.random.default_rng(seed).integers(1 << 31, size=len(jobs)).tolist()
        jobs = [job._replace(shots=int(n), seed=s) for job, n, s in zip(jobs, totals, seeds)]
    chunks = [jobs[k : k + _CHUNK] for k in range(0, len(jobs), _CHUNK)]
    task = partial(
        _run_chunk,
        device=without_state(device) if executor else device,
        shared=executor is not None,
    )
    outcomes = mapped(task, chunks, checked_executor(executor), "Running", "circuit")
    if shots and jobs and not any(outcome.passed for outcome in outcomes):
        raise RuntimeError(
            f"Every shot failed a projection; their success probability is "
            f"{np.mean(samples._draft.norms):.3g} or less on average. Use more shots or samples."
        )
    return Results(samples, outcomes)
