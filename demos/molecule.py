"""Warm starts for a stretched hydrogen chain, beside UCCSD and ADAPT-VQE from Hartree-Fock."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

import pl_mpsprep as mp
from demos.common import OUTPUT, command_line, descend, figure, save

CHEMICAL_ACCURACY = 1.6  # mHa


class Size(NamedTuple):
    """How much to run. The methods are compared at the first spacing, in Å. Aims are in mHa."""

    atoms: int
    spacings: Sequence[float]
    aims: Sequence[float]
    effort: float
    evaluations: int
    adapt_gates: int


# At 2 Å PennyLane's Hartree-Fock no longer converges for H6, which would be unfair to the peers.
FULL = Size(6, (1.8, 2.1, 2.4, 2.7, 3.0), (10, CHEMICAL_ACCURACY, 0.5), 0.3, 30, 30)
SMALL = Size(4, (1.8, 2.1), (CHEMICAL_ACCURACY,), 0.05, 4, 2)


def hydrogen_chain(atoms: int, spacing: float) -> qml.qchem.Molecule:
    """Return evenly spaced atoms on a line, in the basis STO-3G."""
    places = np.outer(range(atoms), [0, 0, spacing])
    return qml.qchem.Molecule(["H"] * atoms, places, unit="angstrom")


def cnots(operators: Sequence[Operator]) -> int:
    """Count the CNOTs of PennyLane's own decompositions."""
    (tape,), _ = mp.lower(qml.tape.QuantumScript(operators))
    return sum(gate.name == "CNOT" for gate in tape.operations)


def uccsd(energy: Operator, electrons: int, evaluations: int) -> tuple[int, list[float]]:
    """Run VQE on qml.UCCSD from Hartree-Fock. Return its CNOTs and its energies."""
    wires = energy.wires
    singles, doubles = qml.qchem.excitations_to_wires(*qml.qchem.excitations(electrons, len(wires)))
    start = qml.qchem.hf_state(electrons, len(wires))

    @qml.qnode(qml.device("lightning.qubit", wires=wires), diff_method="adjoint")
    def circuit(weights: torch.Tensor) -> qml.measurements.ExpectationMP:
        qml.UCCSD(weights, wires, singles, doubles, start)
        return qml.expval(energy)

    class Ansatz(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.weights = torch.nn.Parameter(torch.zeros(len(singles + doubles)).double())

        def forward(self) -> torch.Tensor:
            return circuit(self.weights)

    count = cnots([qml.UCCSD(np.ones(len(singles + doubles)), wires, singles, doubles, start)])
    return count, descend(Ansatz(), evaluations)


def adapt(energy: Operator, electrons: int, gates: int) -> list[tuple[int, float]]:
    """Run PennyLane's ADAPT-VQE from Hartree-Fock. Return the CNOTs and energy after each gate."""
    wires = energy.wires
    singles, doubles = qml.qchem.excitations(electrons, len(wires))
    pool = [qml.DoubleExcitation(0.0, on) for on in doubles]
    pool += [qml.SingleExcitation(0.0, on) for on in singles]

    @qml.qnode(qml.device("lightning.qubit", wires=wires), diff_method="adjoint")
    def circuit() -> qml.measurements.ExpectationMP:
        qml.BasisState(qml.qchem.hf_state(electrons, len(wires)), wires)
        return qml.expval(energy)

    optimiser, points = qml.AdaptiveOptimizer(), []
    for _ in range(gates):
        circuit = optimiser.step(circuit, pool)
        points.append((cnots(qml.workflow.construct_tape(circuit)().operations), float(circuit())))
    return points


class Figures(NamedTuple):
    """What a warm start costs, its error in mHa, and what a fitted circuit need not conserve."""

    cnots: int
    error: float
    electrons: float
    spin: float
    fidelity: float


def measured(plan: mp.Plan, hamiltonian: Operator, mps: mp.MPS) -> Figures:
    """Measure a circuit against the exact state, and print the result."""
    width = plan.num_wires
    checks = [qml.qchem.particle_number(width), qml.qchem.spin2(width // 2, width)]
    energy, electrons, spin = mp.MPSLayer(plan, [hamiltonian, *checks])().tolist()
    error = 1e3 * (energy - mps.expval(hamiltonian))
    count = plan.resources().cnot_count
    print(
        f"{count:4} CNOTs: {error:6.2f} mHa; {electrons:.4f} electrons, <S²> {spin:.4f}, "
        f"fidelity {plan.fidelity:.4f}"
    )
    return Figures(count, error, electrons, spin, plan.fidelity)


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Weigh energy against CNOTs for stretched H6, and follow its dissociation on one layout."""
    atoms, spacings, aims, effort, evaluations, adapt_gates = SMALL if small else FULL
    molecule = hydrogen_chain(atoms, spacings[0])
    hamiltonian, mps, orbitals = mp.qchem.ground_state(molecule, "lowdin" if small else "auto")
    exact = mps.expval(hamiltonian)
    print(f"H{atoms} at {spacings[0]} Å, on {mps.num_wires} qubits: full CI {exact:.6f} hartree")
    plans = [
        mp.warm_start(hamiltonian, mps, max_energy_error=aim / 1e3, effort=effort) for aim in aims
    ]
    ours = [measured(plan, hamiltonian, mps) for plan in plans]

    # Hartree-Fock is a bit string only in canonical orbitals. Lightning is quickest on a matrix.
    wires = range(mps.num_wires)
    matrix = mp.qchem.ground_state(molecule, "canonical")[0].sparse_matrix(wires)
    canonical = qml.SparseHamiltonian(matrix, wires)
    uccsd_cnots, energies = uccsd(canonical, atoms, evaluations)
    cold = 1e3 * (np.array(energies) - exact)
    print(f"Hartree-Fock: {cold[0]:.2f} mHa; with UCCSD, {uccsd_cnots:,} CNOTs: {cold[-1]:.2f}")
    adapt_cnots, energies = np.transpose(adapt(canonical, atoms, adapt_gates))
    adapted = 1e3 * (energies - exact)
    print(f"ADAPT-VQE, {adapt_cnots[-1]:,.0f} CNOTs: {adapted[-1]:.2f} mHa")

    middle = aims.index(CHEMICAL_ACCURACY)
    plan = plans[middle]
    curve = [ours[middle]]
    for spacing in spacings[1:]:
        print(f"{spacing:.2f} Å,", end="")
        hamiltonian, mps, orbitals = mp.qchem.ground_state(hydrogen_chain(atoms, spacing), orbitals)
        plan = mp.warm_start(hamiltonian, mps, like=plan, effort=effort)
        curve.append(measured(plan, hamiltonian, mps))

    plot, (costs, descents, stretch) = figure(3)
    counts = [run.cnots for run in ours]
    costs.plot(counts, [run.error for run in ours], "o-", color="C0", label="warm starts")
    stretch.plot(spacings, [run.error for run in curve], "o-", color="C0", label="warm starts")
    costs.plot(adapt_cnots, adapted, ".-", color="C1", label="PennyLane's ADAPT-VQE")
    costs.plot(uccsd_cnots, cold[-1], "s", color="C3", label="Hartree-Fock with UCCSD")
    costs.set(xscale="log", xlabel="CNOTs", title=f"H{atoms} at {spacings[0]} Å")
    descents.plot(cold, color="C3", label=f"UCCSD, {uccsd_cnots:,} CNOTs")
    for rank, run in enumerate(ours, 1):
        label = f"warm start, {run.cnots}"
        descents.axhline(run.error, color="C0", alpha=rank / len(ours), label=label)
    descents.set(xlabel="evaluation", title="VQE")
    stretch.set(xlabel="spacing, Å", title=f"one layout of {counts[middle]} CNOTs, refitted")
    for axes in plot.axes:
        axes.axhline(CHEMICAL_ACCURACY, color="grey", linestyle=":", label="chemical accuracy")
        axes.set(yscale="log", ylabel="energy above full CI, mHa")
    save(plot, output, "molecule")

    runs = [*ours, *curve]
    return {
        "Hartree-Fock": cold[0],
        "UCCSD": cold[-1],
        "ADAPT-VQE": adapted[-1],
        "warm": max(run.error for run in runs),
        "electron error": max(abs(run.electrons - atoms) for run in runs),
        "spin": max(run.spin for run in runs),
        "fidelity": min(run.fidelity for run in runs),
        "layouts": len({run.cnots for run in curve}),
    }


if __name__ == "__main__":
    command_line(main)
