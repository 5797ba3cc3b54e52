"""Refit a circuit to a state with AQC-Tensor. This runs in the peer's own environment.

It reads `start.qpy` and `target.npz` in a folder, and writes `fitted.qpy` and `report.json` there.
It imports nothing of the project. `benchmarks/aqc.py` calls it.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cotengra
import numpy as np
import quimb.tensor as qtn
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Parameter
from qiskit_addon_aqc_tensor import generate_ansatz_from_circuit
from qiskit_addon_aqc_tensor.ansatz_generation import KAK, AnsatzBlock
from qiskit_addon_aqc_tensor.objective import MaximizeStateFidelity
from qiskit_addon_aqc_tensor.simulation.quimb import QuimbSimulator
from scipy.optimize import OptimizeResult, minimize

_Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]

_BACKEND = "JAX"
_ZERO_ANGLE = 1e-7
_MEMORY = 50  # steps that L-BFGS remembers; beside a gradient they cost nothing
_NO_LIMIT = 10**9  # on steps, since time is the limit
_PATH_TRIALS = 32


def _spare_angles(ansatz: QuantumCircuit, angles: dict[Parameter, float]) -> list[Parameter]:
    """Return the angles that must not move, if no block is to need more CNOTs than at the start."""
    spare = []
    for instruction in ansatz.data:
        if not isinstance(instruction.operation, KAK):
            continue
        a, b, c = instruction.operation.params  # in falling order of size
        is_one_cnot = abs(angles[a] - np.pi / 4) < _ZERO_ANGLE and abs(angles[b]) < _ZERO_ANGLE
        if is_one_cnot or abs(angles[a]) < _ZERO_ANGLE:
            spare += [a, b, c]
        elif abs(angles[c]) < _ZERO_ANGLE:
            spare.append(c)
    return spare


def _ansatz(start: QuantumCircuit, keep_cnots: bool) -> tuple[QuantumCircuit, np.ndarray]:
    """Return the peer's ansatz for a circuit, and the angles that make it that circuit."""
    blocks, values = generate_ansatz_from_circuit(start, qubits_initially_zero=True)
    angles = dict(zip(blocks.parameters, values, strict=True))
    ansatz = blocks.decompose(AnsatzBlock)
    if keep_cnots:
        fixed = {one: angles[one] for one in _spare_angles(blocks, angles)}
        ansatz = ansatz.assign_parameters(fixed)
    return ansatz, np.array([angles[one] for one in ansatz.parameters])


def _contraction_path(inputs: Any, output: Any, sizes: Any) -> Any:
    """Return an order of contraction that is several times cheaper than quimb's greedy one."""
    search = cotengra.RandomGreedyOptimizer(max_repeats=_PATH_TRIALS, seed=0, parallel=False)
    tree = search.search(inputs, output, sizes)
    return tree.subtree_reconfigure(minimize="combo").get_path()


def _loss(ansatz: QuantumCircuit, sites: list[np.ndarray]) -> _Loss:
    """Return the peer's infidelity with its gradient."""
    arrays = [sites[0][0], *sites[1:-1], sites[-1][..., 0]]
    target = qtn.MatrixProductState(arrays, shape="lpr")
    qtn.set_contract_strategy(_contraction_path)
    settings = QuimbSimulator(qtn.Circuit, autodiff_backend=_BACKEND.lower())
    return MaximizeStateFidelity(target, ansatz, settings).loss_function


def _descend(loss: _Loss, angles: np.ndarray, seconds: float) -> OptimizeResult:
    """Run L-BFGS until it converges, or has finished the step in which its CPU time ran out."""
    deadline = time.process_time() + seconds

    def stop_when_late(intermediate_result: OptimizeResult) -> None:
        if time.process_time() > deadline:
            raise StopIteration

    options = {"maxcor": _MEMORY, "maxiter": _NO_LIMIT, "maxfun": _NO_LIMIT}
    return minimize(
        loss, angles, jac=True, method="L-BFGS-B", callback=stop_when_late, options=options
    )


def main(folder: Path, seconds: float, keep_cnots: bool) -> None:
    """Refit the folder's circuit. The clock starts once the first gradient is known."""
    with (folder / "start.qpy").open("rb") as file:
        (start,) = qpy.load(file)
    with np.load(folder / "target.npz") as stored:
        sites = [stored[f"arr_{site}"] for site in range(len(stored))]

    begun = time.process_time()
    ansatz, angles = _ansatz(start, keep_cnots)
    loss = _loss(ansatz, sites)
    loss(angles)
    ready = time.process_time()
    fit = _descend(loss, angles, seconds)

    report = {
        "backend": _BACKEND,
        "converged": bool(fit.success),
        "steps": int(fit.nit),
        "own_infidelity": float(fit.fun),
        "seconds": time.process_time() - ready,
        "compile_seconds": ready - begun,
    }
    (folder / "report.json").write_text(json.dumps(report), "utf-8")
    with (folder / "fitted.qpy").open("wb") as file:
        qpy.dump(ansatz.assign_parameters(fit.x), file)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("seconds", type=float, help="of CPU time, over all threads")
    parser.add_argument("--keep-cnots", action="store_true", help="let no block gain a CNOT")
    main(**vars(parser.parse_args()))
