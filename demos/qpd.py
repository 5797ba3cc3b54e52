"""Estimate AKLT correlations from sampled channels, and train a circuit on their gradients."""

from pathlib import Path

import numpy as np
import pennylane as qml
import torch

import pl_mpsprep as mp
from demos.common import OUTPUT, command_line, figure, minimise, save


def spin(site: int) -> qml.operation.Operator:
    """Return S^z of a spin-1 site, whose levels +1, 0, -1 are 00, 01, 10 on two wires."""
    return (qml.Z(2 * site) + qml.Z(2 * site) @ qml.Z(2 * site + 1)) / 2


def exact_correlation(distance: int, length: int) -> float:
    """Return <S^z_0 S^z_r> on the AKLT ring."""
    ratio = -1 / 3
    return 4 / 3 * (ratio**distance + ratio ** (length - distance)) / (1 + 3 * ratio**length)


def ansatz(angles: torch.Tensor) -> None:
    """Rotate the wires of the first two sites."""
    for wire, angle in enumerate(angles):
        qml.RY(angle, wire)
    qml.CNOT([2, 0])


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Estimate correlations on lightning.qubit and default.tensor, then train."""
    plot, (left, right) = figure(2)
    distances, deviations = [1, 2, 3], []
    observables = [spin(0) @ spin(distance) for distance in distances]
    runs = [("lightning.qubit", 8, 4), ("default.tensor", 20 if small else 100, None)]
    for shift, (device, length, size) in zip((-0.05, 0.05), runs, strict=True):
        mps = mp.states.aklt(length)
        drawn = mp.qpd.sample(
            mps, observables, samples=30 if small else 400, block_size=size, seed=0
        )
        result = mp.qpd.combine(drawn, mp.qpd.run(drawn, device=device))
        exact = [exact_correlation(distance, length) for distance in distances]
        print(f"{length} sites on {device}: overhead {result.overhead:.2f}, {len(drawn)} circuits")
        for row in zip(
            distances, result.value.tolist(), result.stderr.tolist(), exact, strict=True
        ):
            print("  distance {}: {:+.4f} ± {:.4f}, exact {:+.4f}".format(*row))
            deviations.append(abs(row[1] - row[3]) / row[2])
        # The same blocks and isometries, with every wire observed so that nothing is left out.
        whole = mp.qpd.sample(
            mps, [qml.Z(k) for k in range(2 * length)], samples=2, block_size=result.blocks
        )
        coherent = mp.plan(mps, protocol="all_at_once", isometry="seq", block_size=result.blocks)
        depth = coherent.resources().expected_depth
        print(f"  CNOT depth {whole.cnot_depth()}; the coherent circuit has {depth:.0f}")
        where = np.add(distances, shift)
        left.errorbar(
            where,
            result.value,
            1.96 * result.stderr,
            fmt="o",
            capsize=4,
            markersize=3,
            label=f"{length} sites, {device}",
        )
        left.plot(where, exact, "k_", markersize=14, label="exact" if shift > 0 else None)
    left.set(xlabel="distance", ylabel="⟨Sᶻ Sᶻ⟩, with 95% intervals", xticks=distances)

    start = {"angles": [0.8, -0.6, 0.5, 0.4]}
    layer = mp.qpd.QPDLayer(
        mp.states.aklt(8), observables[0], ansatz, start, samples=40, block_size=4, seed=0
    )
    reference = mp.MPSLayer(mp.states.aklt(8), observables[0], ansatz, start)
    before = reference().item()
    right.plot(minimise(layer, 25 if small else 60, rate=0.15), label="QPD estimate")
    reference.load_state_dict(layer.state_dict())
    after = reference().item()
    print(f"Training on QPD gradients takes the exact value from {before:.4f} to {after:.4f}")
    right.axhline(after, color="gray", label="exact value at the end")
    right.set(xlabel="step", ylabel="⟨Sᶻ Sᶻ⟩ after the circuit")
    save(plot, output, "qpd")
    return {"deviation": max(deviations), "gain": before - after}


if __name__ == "__main__":
    command_line(main)
