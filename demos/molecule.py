"""Warm-start VQE for a stretched hydrogen chain, beside UCCSD and ADAPT-VQE from Hartree-Fock."""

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
    """How much to run. The methods are compared at the first spacing, in Å."""

    atoms: int
    spacings: Sequence[float]
    budgets: Sequence[int]
    effort: float
    evaluations: int
    adapt_gates: int


# At 2 Å PennyLane's Hartree-Fock no longer converges for H6, which would be unfair to the peers.
FULL = Size(6, (1.8, 2.1, 2.4, 2.7, 3.0), (45, 60, 90, 120), 1, 30, 30)
SMALL = Size(4, (1.8, 2.1), (36,), 0.15, 4, 2)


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


class Trained(NamedTuple):
    """A plan after VQE on its own angles, and its error in mHa after each evaluation."""

    plan: mp.Plan
    errors: np.ndarray
    electrons: float
    spin: float


def trained(plan: mp.Plan, hamiltonian: Operator, exact: float, evaluations: int) -> Trained:
    """Train a circuit's angles, and measure what a fitted circuit need not conserve."""
    layer, width = mp.MPSLayer(plan, hamiltonian, trainable="angles"), plan.num_wires
    errors = 1e3 * (np.array(descend(layer, evaluations)) - exact)
    checks = [qml.qchem.particle_number(width), qml.qchem.spin2(width // 2, width)]
    electrons, spin = mp.MPSLayer(plan := layer.plan, checks)().tolist()
    print(
        f"{plan.resources().cnot_count:4} CNOTs: {errors[0]:6.2f} mHa, trained {errors[-1]:6.2f}; "
        f"{electrons:.4f} electrons, <S²> {spin:.4f}, fidelity {plan.fidelity:.4f}"
    )
    return Trained(plan, errors, electrons, spin)


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Weigh energy against CNOTs for stretched H6, and follow its dissociation on one layout."""
    atoms, spacings, budgets, effort, evaluations, adapt_gates = SMALL if small else FULL
    molecule = hydrogen_chain(atoms, spacings[0])
    hamiltonian, mps, orbitals = mp.qchem.ground_state(molecule, "lowdin" if small else "auto")
    exact = mp.MPSLayer(mps, hamiltonian)().item()
    print(f"H{atoms} at {spacings[0]} Å, on {mps.num_wires} qubits: full CI {exact:.6f} hartree")
    plans = [mp.plan(mps, max_cnots=budget, effort=effort) for budget in budgets]
    counts = [plan.resources().cnot_count for plan in plans]
    ours = [trained(plan, hamiltonian, exact, evaluations) for plan in plans]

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

    middle = (len(plans) - 1) // 2
    plan, curve = plans[middle], [ours[middle]]
    for spacing in spacings[1:]:
        print(f"{spacing:.2f} Å,", end="")
        hamiltonian, mps, orbitals = mp.qchem.ground_state(hydrogen_chain(atoms, spacing), orbitals)
        plan = mp.plan(mps, like=plan, effort=effort)
        curve.append(
            trained(plan, hamiltonian, mp.MPSLayer(mps, hamiltonian)().item(), evaluations)
        )

    plot, (costs, descents, stretch) = figure(3)
    for axes, places, runs in ((costs, counts, ours), (stretch, spacings, curve)):
        axes.plot(places, [run.errors[0] for run in runs], "o--", color="C0", label="fitted")
        axes.plot(places, [run.errors[-1] for run in runs], "o-", color="C0", label="then trained")
    costs.plot(adapt_cnots, adapted, ".-", color="C1", label="PennyLane's ADAPT-VQE")
    costs.plot(uccsd_cnots, cold[-1], "s", color="C3", label="Hartree-Fock with UCCSD")
    costs.set(xscale="log", xlabel="CNOTs", title=f"H{atoms} at {spacings[0]} Å")
    descents.plot(cold, color="C3", label=f"UCCSD, {uccsd_cnots:,} CNOTs")
    for rank, (count, run) in enumerate(zip(counts, ours, strict=True), 1):
        descents.plot(run.errors, color="C0", alpha=rank / len(ours), label=f"ours, {count}")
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
        "fitted": max(run.errors[0] for run in runs),
        "trained": max(run.errors[-1] for run in runs),
        "electron error": max(abs(run.electrons - atoms) for run in runs),
        "spin": max(run.spin for run in runs),
        "fidelity": min(run.plan.fidelity for run in runs),
        "layouts": len({run.plan.resources().cnot_count for run in curve}),
    }


if __name__ == "__main__":
    command_line(main)
