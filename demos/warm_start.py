"""A warm start for a Hamiltonian of 100 sites, beside VQE from a cold start on the same CNOTs."""

from pathlib import Path

import numpy as np
import pennylane as qml

import pl_mpsprep as mp
from demos.common import OUTPUT, command_line, descend, figure, save

FIELD = 1.1  # near the critical point, at 1


def exact_energy(length: int) -> float:
    """Return the ground energy of the open Ising chain, which is one of free fermions."""
    return -np.linalg.svd(FIELD * np.eye(length) + np.eye(length, k=1), compute_uv=False).sum()


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Find a short circuit of low energy for an Ising chain, and compare it with plain VQE."""
    length, effort, steps = (16, 0.02, 8) if small else (100, 1, 40)
    hamiltonian = qml.spin.transverse_ising("chain", [length], coupling=1.0, h=FIELD)
    mps = mp.MPS.ground_state(hamiltonian, max_bond=8)
    plan = mp.warm_start(hamiltonian, mps, max_cnots=5 * length, connectivity="line", effort=effort)
    cnots, exact = plan.resources().cnot_count, exact_energy(length)
    print(f"{length} sites, energy {exact:.6f}: {cnots} CNOTs reach fidelity {plan.fidelity:.4f}")

    plan_file = output / "warm_start.plan"
    output.mkdir(parents=True, exist_ok=True)
    plan.save(plan_file)
    (output / "warm_start.qasm").write_text(plan.to_qasm())
    warm = mp.MPSLayer(mp.Plan.load(plan_file), hamiltonian)().item() - exact
    print(f"warm: {warm:.2e} above, by the saved plan's gates. Wrote them as OpenQASM too")

    # Angles of zero can be a stationary point, so the cold start is a little way from |0…0>.
    start = plan.with_angles(np.random.default_rng(0).normal(0, 0.1, len(plan.angles)))
    cold = np.array(descend(mp.MPSLayer(start, hamiltonian, trainable="angles"), steps)) - exact
    print(f"cold: {cold[0]:.2e} above, and {cold[-1]:.2e} after {steps} evaluations")

    plot, (axes,) = figure(1)
    axes.semilogy(cold, label="VQE from a cold start")
    axes.axhline(warm, color="C1", label="warm start")
    title = f"{length} qubits, {cnots} CNOTs"
    axes.set(xlabel="evaluation", ylabel="energy above the ground state", title=title)
    save(plot, output, "warm_start")
    return {"warm": warm, "cold first": cold[0], "cold last": cold[-1]}


if __name__ == "__main__":
    command_line(main)
