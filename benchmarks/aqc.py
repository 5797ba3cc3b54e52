"""AQC-Tensor, run in an environment of its own, and the judge of every peer's circuit."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, qpy
from qiskit_aer import AerSimulator

import pl_mpsprep as mp
from demos import peers, qiskit_peers

_SCRIPT = Path(__file__).with_name("aqc_script.py")
_ENVIRONMENT = Path(__file__).parent.parent / "build" / "aqc"
PYTHON = _ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# Further threads would only use up the peer's CPU time. In single precision it stops too early.
_SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "JAX_ENABLE_X64": "1",
}
_AGREEMENT = 1e-4  # between the fidelity that the peer claims and the one that Aer finds


class Point(NamedTuple):
    """One circuit."""

    cnots: int
    depth: float
    fidelity: float


class Refit(NamedTuple):
    """What AQC-Tensor made of a circuit. Its times are CPU seconds."""

    point: Point
    backend: str
    converged: bool
    steps: int
    seconds: float
    compile_seconds: float

    @property
    def ending(self) -> str:
        """Whether it had converged, as a table says it."""
        return f"{'yes' if self.converged else 'no'}, after {self.steps:,} steps"


def of_plan(plan: mp.Plan) -> Point:
    """Count and verify a plan's gates."""
    counted = plan.resources()
    return Point(counted.cnot_count, counted.expected_depth, plan.verify())


def of_circuit(circuit: QuantumCircuit, mps: mp.MPS) -> Point:
    """Lower a peer's circuit by Qiskit, count its gates, and run them on Aer."""
    gates = qiskit_peers.transpiled(circuit)
    saving = gates.copy()
    saving.save_matrix_product_state()
    device = AerSimulator(
        method="matrix_product_state", matrix_product_state_truncation_threshold=1e-12
    )
    state = device.run(saving).result().data()["matrix_product_state"]
    return Point(*qiskit_peers.qiskit_cnots(gates), float(mps.fidelity(state)))


def refit(start: QuantumCircuit, mps: mp.MPS, seconds: float, *, keep_cnots: bool = False) -> Refit:
    """Have AQC-Tensor fit the gates of a circuit to a state, whose site k is qubit k.

    Args:
        start, mps: the circuit and the state.
        seconds: the peer's CPU time after it has compiled. It may finish its last step.
        keep_cnots: whether a block of fewer than three CNOTs must stay so.
    """
    if not PYTHON.exists():
        raise FileNotFoundError(f"{PYTHON} is missing; `make aqc` makes AQC-Tensor's environment.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (folder / "start.qpy").open("wb") as file:
            qpy.dump(start, file)
        np.savez(folder / "target.npz", *peers.right_canonical(mps.tensors))
        command = [PYTHON, "-P", _SCRIPT, folder, str(seconds)]
        if keep_cnots:
            command.append("--keep-cnots")
        subprocess.run(command, env=os.environ | _SETTINGS, check=True)
        report = json.loads((folder / "report.json").read_text("utf-8"))
        with (folder / "fitted.qpy").open("rb") as file:
            (fitted,) = qpy.load(file)
    point = of_circuit(fitted, mps)
    claimed = 1 - report.pop("own_infidelity")
    if abs(claimed - point.fidelity) > _AGREEMENT:
        raise RuntimeError(f"AQC-Tensor claims {claimed}, and Aer finds {point.fidelity}.")
    return Refit(point, **report)
