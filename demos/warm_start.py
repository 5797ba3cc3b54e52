"""From the Hamiltonian of 100 sites to a trained circuit, beside a cold start on the same CNOTs."""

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
    """Fit a circuit to the DMRG state of an Ising chain, and train its angles on the energy."""
    length, effort, steps = (16, 0.05, 8) if small else (100, 1, 40)
    hamiltonian = qml.spin.transverse_ising("chain", [length], coupling=1.0, h=FIELD)
    mps = mp.MPS.ground_state(hamiltonian, max_bond=8)
    plan = mp.plan(mps, max_cnots=5 * length, connectivity="line", effort=effort)
    cnots, exact = plan.resources().cnot_count, exact_energy(length)
    print(f"{length} sites, energy {exact:.6f}: {cnots} CNOTs reach fidelity {plan.fidelity:.4f}")

    # Angles of zero can be a stationary point, so the cold start is a little way from |0…0>.
    cold = plan.with_angles(np.random.default_rng(0).normal(0, 0.1, len(plan.angles)))
    plot, (axes,) = figure(1)
    errors = {}
    for name, start in {"cold": cold, "warm": plan}.items():
        layer = mp.MPSLayer(start, hamiltonian, trainable="angles", device="lightning.qubit")
        history = np.array(descend(layer, steps)) - exact
        print(f"{name}: {history[0]:.2e} above, and {history[-1]:.2e} after {steps} evaluations")
        axes.semilogy(history, label=f"{name} start")
        errors |= {f"{name} first": history[0], f"{name} last": history[-1]}
    title = f"{length} qubits, {cnots} CNOTs"
    axes.set(xlabel="evaluation", ylabel="energy above the ground state", title=title)
    save(plot, output, "warm_start")

    layer.plan.save(output / "warm_start.plan")
    (output / "warm_start.qasm").write_text(layer.plan.to_qasm())
    saved = mp.MPSLayer(mp.Plan.load(output / "warm_start.plan"), hamiltonian)().item() - exact
    print(f"Wrote the trained circuit as a plan and as OpenQASM; its gates end {saved:.2e} above")
    return errors | {"saved": saved}


if __name__ == "__main__":
    command_line(main)
