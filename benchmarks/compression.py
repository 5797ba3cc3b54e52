"""Shorter circuits for time evolution, beside AQC-Tensor from the same start."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from pennylane.operation import Operator
from qiskit import QuantumCircuit

import pl_mpsprep as mp
from benchmarks import aqc
from benchmarks.aqc import Point
from benchmarks.harness import cpu_timed, table
from demos import dynamics

_EFFORT = 0.25
_PEER_TIME = 10  # its CPU seconds for each of ours
_QUENCH_SITES = 50
_QUENCH_TIMES = (2.4, 3.6)
_QUENCH_STEPS = 3
_QUENCH_DEPTH = 21
_SCATTERING_SITES = 30
_SCATTERING_STEPS = 10
_SCATTERING_DEPTH = 43
_COMPARED_STEPS = (10,)  # the peer must compile anew for each

_plan = partial(mp.plan, connectivity="line", effort=_EFFORT)


class Job(NamedTuple):
    """A state, the circuit that both sides start from, and our plan with its CPU seconds."""

    name: str
    state: mp.MPS
    start: QuantumCircuit
    plan: mp.Plan
    seconds: float


def in_qiskit(gates: list[Operator], sites: int) -> QuantumCircuit:
    """Return gates on the wires 0, 1, … as a circuit of Qiskit's."""
    circuit = QuantumCircuit(sites)
    for gate in gates:
        circuit.unitary(gate.matrix(), gate.wires.tolist()[::-1])  # its first qubit is the lowest
    return circuit


def _quench(time: float) -> Job:
    state = dynamics.quench_state(_QUENCH_SITES, time)
    gates = dynamics.quench_circuit(_QUENCH_SITES, time, _QUENCH_STEPS)
    seconds, plan = cpu_timed(partial(_plan, state, guess=gates, max_depth=_QUENCH_DEPTH))
    return Job(f"quench to {time}", state, in_qiskit(gates, _QUENCH_SITES), plan, seconds)


def _scattering() -> Iterator[Job]:
    """Plan every step from the one before. That plan of ours is the peer's start too."""
    first, *later = dynamics.scattering_states(_SCATTERING_SITES, _SCATTERING_STEPS)
    gates = dynamics.scattering_step(_SCATTERING_SITES)
    last = _plan(first, max_depth=_SCATTERING_DEPTH)
    for step, state in enumerate(later, 1):
        guesses = [last, [mp.MPSStatePrep(last, range(_SCATTERING_SITES)), *gates]]
        seconds, plan = cpu_timed(partial(_plan, state, guess=guesses, max_depth=_SCATTERING_DEPTH))
        if step in _COMPARED_STEPS:
            yield Job(f"scattering, step {step}", state, last.to_qiskit(), plan, seconds)
        last = plan


def _cells(point: Point) -> list[object]:
    return [1 - point.fidelity, f"{point.cnots:,} / {point.depth:,.0f}"]


def _rows(job: Job) -> list[list[object]]:
    """Run the peer, and judge all three circuits alike: lowered by Qiskit, and run on Aer."""
    start = aqc.of_circuit(job.start, job.state)
    ours = aqc.of_circuit(job.plan.to_qiskit(), job.state)
    peer = aqc.refit(job.start, job.state, _PEER_TIME * job.seconds, keep_cnots=True)
    effort = [peer.seconds, peer.compile_seconds, peer.ending]
    return [
        [job.name, "the start", *_cells(start), "", "", ""],
        [job.name, "pl_mpsprep", *_cells(ours), job.seconds, "", ""],
        [job.name, f"AQC-Tensor with {peer.backend}", *_cells(peer.point), *effort],
    ]


def _table(rows: list[list[object]]) -> str:
    header = ["job", "method", "infidelity", "CNOTs / depth", "CPU s", "compiling, s", "converged"]
    return table(header, rows)


def compression() -> str:
    """Tabulate both jobs."""
    warm_up = dynamics.quench_circuit(6, 1.0, 1)
    _plan(dynamics.quench_state(6, 1.0), guess=warm_up, max_depth=6)  # compiles the kernels
    jobs = [*map(_quench, _QUENCH_TIMES), *_scattering()]
    return _table([row for job in jobs for row in _rows(job)])
