"""Run exported circuits on a noisy line in Aer, beside those of mps-to-circuit."""

from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, qasm3
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.sparse import spmatrix

import pl_mpsprep as mp
from demos import peers, qiskit_peers
from demos.common import OUTPUT, command_line, figure, save
from demos.models import ground_state, heisenberg


def simulated(
    circuit: QuantumCircuit, rate: float, target: np.ndarray, hamiltonian: spmatrix, shots: int
) -> tuple[float, float]:
    """Return the fidelity and the energy, as means over trajectories of the noisy circuit."""
    width, model = circuit.num_qubits, NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(16 / 15 * rate, 2), "cx")
    saving = circuit.copy()
    saving.save_statevector(pershot=True)
    device = AerSimulator(method="statevector", noise_model=model, seed_simulator=0)
    vectors = np.array(device.run(saving, shots=shots).result().data()["statevector"])
    # Routing may leave the wires permuted, and Qiskit's first qubit is the least significant.
    ends = circuit.layout.final_index_layout() if circuit.layout else range(width)
    axes = [width - end for end in ends]
    states = vectors.reshape(-1, *[2] * width).transpose(0, *axes).reshape(len(vectors), -1).T
    energies = (states.conj() * (hamiltonian @ states)).sum(axis=0).real
    return float(np.mean(abs(target.conj() @ states) ** 2)), float(energies.mean())


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Plot a Heisenberg ground state's fidelity and energy error against the CNOT error rate."""
    length, rates, shots = (6, [0.02], 200) if small else (12, [3e-4, 1e-3, 3e-3, 1e-2, 3e-2], 400)
    chain = heisenberg(length)
    dmrg_energy, state = ground_state(chain, bond=8)
    mps = mp.MPS.from_quimb(state)
    judges = mps.to_vector(), chain.observable().sparse_matrix(wire_order=range(length)), shots
    sites = peers.right_canonical(mps.tensors)
    theirs = [
        qiskit_peers.transpiled(qiskit_peers.qiskit_circuit(sites, n), line=True)
        for n in (1, 2, 4, None)
    ]
    exact = qasm3.loads(mp.plan(mps, connectivity="line", objective="cnots").to_qasm())

    curves: dict[str, list[tuple[float, float]]] = {}
    estimates = []
    for rate in rates:
        chosen = mp.plan(mps, connectivity="line", noise=mp.Noise(cnot=rate))
        estimates.append(chosen.expected_fidelity)
        circuits = {
            "our choice": [qasm3.loads(chosen.to_qasm())],
            "our exact circuit": [exact],
            "mps-to-circuit at its best": theirs,
        }
        for name, options in circuits.items():
            runs = [
                (*simulated(one, rate, *judges), qiskit_peers.qiskit_cnots(one)[0])
                for one in options
            ]
            fidelity, energy, cnots = max(runs)
            curves.setdefault(name, []).append((fidelity, error := energy - dmrg_energy))
            print(
                f"rate {rate:<7}{name:<28}{cnots:6,} CNOTs, fidelity {fidelity:.3f}, "
                f"energy error {error:.3f}"
            )

    plot, (left, right) = figure(2)
    for name, points in curves.items():
        left.semilogx(rates, [fidelity for fidelity, _ in points], "o-", label=name)
        right.loglog(rates, [error for _, error in points], "o-", label=name)
    left.semilogx(rates, estimates, "k:", label="expected_fidelity, an estimate")
    left.set(xlabel="CNOT error rate", ylabel="fidelity", title=f"{length} qubits on a line")
    right.set(xlabel="CNOT error rate", ylabel="energy above DMRG")
    save(plot, output, "noise")
    return {name: points[-1][0] for name, points in curves.items()} | {"estimate": estimates[-1]}


if __name__ == "__main__":
    command_line(main)
