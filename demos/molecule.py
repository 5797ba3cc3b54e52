"""Warm-start VQE for a stretched hydrogen chain, and weigh each start against its CNOTs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

import pl_mpsprep as mp
from demos import peers
from demos.common import OUTPUT, command_line, descend, figure, save

SPACING = 3.4  # bohr, about 2.4 times the bond of H₂


def ground_state(hamiltonian: Operator, electrons: int) -> tuple[float, dict[str, float]]:
    """Return the full CI energy, and the amplitude of each determinant from the largest down."""
    width = 2 * electrons
    sector = np.flatnonzero(np.bitwise_count(np.arange(1 << width)) == electrons)
    matrix = hamiltonian.sparse_matrix(wire_order=range(width))[sector][:, sector]
    energies, vectors = np.linalg.eigh(matrix.toarray().real)
    pairs = sorted(zip(sector, vectors[:, 0], strict=True), key=lambda pair: -abs(pair[1]))
    return energies[0], {f"{index:0{width}b}": value for index, value in pairs if abs(value) > 1e-9}


def padded(tensor: np.ndarray) -> np.ndarray:
    """Pad each bond with zeros to a power of two, as qml.MPSPrep requires."""
    return np.pad(tensor, [(0, (1 << (size - 1).bit_length()) - size) for size in tensor.shape])


def pennylane_starts(
    amplitudes: dict[str, float], small: bool
) -> Iterator[tuple[str, int, mp.MPS]]:
    """Yield PennyLane's preparations, each with its CNOTs and the state that it is given."""
    mps = mp.MPS.from_amplitudes(amplitudes)
    wires = range(mps.num_wires)

    def count(op: Operator) -> int:
        return peers.cnots(peers.lowered(op))[0]

    yield "qml.StatePrep", count(qml.StatePrep(mps.to_vector(), wires)), mps
    for bond in (2,) if small else (2, 4, 8, 16):
        state = mps.compress(bond)
        sites = peers.right_canonical([padded(tensor) for tensor in state.tensors])
        yield "qml.MPSPrep", count(peers.mps_prep(sites)), state
    for number in (2,) if small else (2, 4, 8, 16):
        largest = dict(list(amplitudes.items())[:number])
        values = np.array(list(largest.values()))
        bases = [[int(bit) for bit in key] for key in largest]
        op = qml.Superposition(values / np.linalg.norm(values), bases, wires, len(wires))
        yield "qml.Superposition", count(op), mp.MPS.from_amplitudes(largest)


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Prepare the ground state of H6 within budgets; run VQE from there and from Hartree-Fock."""
    atoms, budgets, steps = (4, (24,), 6) if small else (6, (20, 50, 120), 40)
    places = np.outer(np.arange(atoms), [0, 0, SPACING])
    hamiltonian, width = qml.qchem.molecular_hamiltonian(qml.qchem.Molecule(["H"] * atoms, places))
    exact, amplitudes = ground_state(hamiltonian, atoms)
    mps, number = mp.MPS.from_amplitudes(amplitudes), qml.qchem.particle_number(width)
    print(f"H{atoms} on {width} qubits: {len(amplitudes)} determinants, energy {exact:.6f} hartree")

    plans = [mp.plan(mps, max_cnots=budget) for budget in budgets]
    for fidelity in () if small else (0.99, 0.9999):
        plans.append(mp.plan(mps, min_fidelity=fidelity, protocol="sequential"))
    starts = [
        ("Hartree-Fock", 0, mp.MPS.from_amplitudes({"1" * atoms + "0" * atoms: 1})),
        *(("MPSStatePrep", plan.resources().cnot_count, plan) for plan in plans),
        *pennylane_starts(amplitudes, small),
    ]
    curves: dict[str, list[tuple[int, float, float]]] = {}
    for name, cnots, state in starts:
        energy, electrons = mp.MPSLayer(state, [hamiltonian, number])().tolist()
        curves.setdefault(name, []).append((cnots, energy - exact, electrons))
        print(f"{name:<18}{cnots:7,} CNOTs  error {energy - exact:.5f}  {electrons:.4f} electrons")
    plot, (left, right) = figure(2)
    for name, points in curves.items():
        counts, errors, _ = np.transpose(points)
        left.plot(counts, np.maximum(errors, 1e-4), "o-", label=name)
    left.set(xscale="symlog", yscale="log", xlim=(-0.3, None), xlabel="CNOTs of the start")
    left.set(ylabel="energy error, hartree (floor 10⁻⁴)", title=f"H{atoms}")

    singles, doubles = qml.qchem.excitations(atoms, width)

    def ansatz(angles: torch.Tensor) -> None:
        for wires, angle in zip(doubles + singles, angles, strict=True):
            (qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation)(angle, wires)

    results, zeros = {}, {"angles": np.zeros(len(doubles + singles))}
    for name, cnots, state in starts[: 1 + len(plans)]:
        history = np.array(descend(mp.MPSLayer(state, hamiltonian, ansatz, zeros), steps)) - exact
        print(f"VQE from {name} with {cnots:,} CNOTs ends {history[-1]:.5f} hartree above")
        right.semilogy(history, label=f"{name}, {cnots:,} CNOTs")
        results[f"{name} first"], results[f"{name} last"] = history[0], history[-1]
    right.set(xlabel="evaluation", ylabel="energy error, hartree", title="VQE")
    save(plot, output, "molecule")
    # A fitted circuit need not conserve the electron number, so its mean is checked.
    drift = max(abs(electrons - atoms) for *_, electrons in curves["MPSStatePrep"])
    print(f"The mean electron number of our starts is within {drift:.1e} of {atoms}")
    return results | {"electron error": drift}


if __name__ == "__main__":
    command_line(main)
