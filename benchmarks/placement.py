"""Plans on IBM's fake backends, beside line plans that Qiskit lays out.

Run it as `python -m benchmarks.placement`, after `pip install qiskit-ibm-runtime`.
"""

import math
import time
from typing import Any

import pennylane as qml
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import DensityMatrix, Statevector, state_fidelity
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeSherbrooke, FakeTorino

import pl_mpsprep as mp
from pl_mpsprep._device.paths import best_path
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.placing import moved, placed

EFFORT = 0.3
LAYOUT_SEEDS = 3
SIMULATED_WIRES = 10


def ising(length: int) -> mp.MPS:
    """Return the ground state of the Ising chain at the field 1.5."""
    pairs = [qml.Z(k) @ qml.Z(k + 1) for k in range(length - 1)]
    fields = [1.5 * qml.X(k) for k in range(length)]
    return mp.MPS.ground_state(-1 * qml.sum(*pairs, *fields), max_bond=16)


def edges_of(circuit: QuantumCircuit) -> list[tuple[int, ...]]:
    """Return the qubits of each two-qubit gate."""
    gates = [gate for gate in circuit.data if len(gate.qubits) == 2]
    return [tuple(circuit.find_bit(qubit).index for qubit in gate.qubits) for gate in gates]


def survival(circuit: QuantumCircuit, noise: Any) -> float:
    """Return the chance that no two-qubit gate of a transpiled circuit fails."""
    return math.prod(1 - noise.cnot[edge] for edge in edges_of(circuit))


def simulated(circuit: QuantumCircuit, simulator: AerSimulator, state: mp.MPS) -> float:
    """Return the fidelity of a transpiled circuit with a state, under the simulator's noise."""
    saving = circuit.copy()
    saving.save_density_matrix(circuit.layout.final_index_layout())
    matrix = simulator.run(saving).result().data()["density_matrix"]
    wanted = Statevector(state.to_vector()).reverse_qargs()
    return state_fidelity(DensityMatrix(matrix), wanted, validate=False)


def placing_time(plan: mp.Plan, noise: mp.Noise) -> float:
    """Return the CPU seconds that it takes to find a first path, and to move a plan's CNOTs."""
    best_path.cache_clear()
    start = time.process_time()
    options = placed(Options.parse({"noise": noise}), plan.num_wires)
    moved(options, edges_of(plan.to_qiskit()), order=())
    return time.process_time() - start


def compare(backend: Any, state: mp.MPS) -> None:
    """Print a row of the table."""
    noise = mp.Noise.from_qiskit(backend)
    start = time.process_time()
    plan = mp.plan(state, noise=noise, min_success=1, effort=EFFORT)
    seconds = time.process_time() - start
    ours = transpile(plan.to_qiskit(), backend, initial_layout=plan.qubits, seed_transpiler=0)
    added = len(edges_of(ours)) - plan.resources().cnot_count

    # The line plan is told the mean rate of the very edges that the placed plan found.
    typical = mp.Noise(cnot=1 - survival(ours, noise) ** (1 / len(edges_of(ours))))
    line = mp.plan(state, connectivity="line", noise=typical, min_success=1, effort=EFFORT)
    layouts = [
        transpile(line.to_qiskit(), backend, optimization_level=3, seed_transpiler=seed)
        for seed in range(LAYOUT_SEEDS)
    ]
    theirs = max(layouts, key=lambda circuit: survival(circuit, noise))

    cells = [backend.name, plan.num_wires, len(edges_of(ours)), added]
    cells += [f"{plan.expected_fidelity:.4f}", f"{line.fidelity * survival(theirs, noise):.4f}"]
    if plan.num_wires <= SIMULATED_WIRES:
        model = NoiseModel.from_backend(backend)
        simulator = AerSimulator(method="density_matrix", noise_model=model)
        cells += [f"{simulated(circuit, simulator, state):.4f}" for circuit in (ours, theirs)]
    else:
        cells += ["", ""]
    cells.append(f"{placing_time(plan, noise):.2f} of {seconds:.1f}")
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    print(
        "| backend | wires | CNOTs | gates added | expected | line, expected | Aer | line, Aer "
        "| placing, CPU s |"
    )
    print("| --- " * 9 + "|")
    for width in (40, SIMULATED_WIRES):
        chain = ising(width)
        for kind in (FakeTorino, FakeSherbrooke, FakeFez):
            compare(kind(), chain)
