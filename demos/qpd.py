"""Estimate correlations and a whole Hamiltonian from sampled channels, and train the tensors."""

import time
from pathlib import Path

import numpy as np
import pennylane as qml
from matplotlib.axes import Axes

import pl_mpsprep as mp
from demos.common import OUTPUT, command_line, figure, minimise, save
from demos.models import ground_state, ising


def spin(site: int) -> qml.operation.Operator:
    """Return S^z of a spin-1 site, whose levels +1, 0, -1 are 00, 01, 10 on two wires."""
    return (qml.Z(2 * site) + qml.Z(2 * site) @ qml.Z(2 * site + 1)) / 2


def exact_correlation(distance: int, length: int) -> float:
    """Return <S^z_0 S^z_r> on the AKLT ring."""
    ratio = -1 / 3
    return 4 / 3 * (ratio**distance + ratio ** (length - distance)) / (1 + 3 * ratio**length)


def correlations(axes: Axes, length: int, samples: int) -> float:
    """Estimate AKLT correlations by both methods. Return the largest miss, in standard errors."""
    mps, distances = mp.states.aklt(length), [1, 2, 3]
    observables = [spin(0) @ spin(distance) for distance in distances]
    exact = np.array([exact_correlation(distance, length) for distance in distances])
    print(f"AKLT, {length} sites, distances {distances}: exact {exact.round(4)}")
    drawn, deviations = mp.qpd.sample(mps, observables, samples=samples, seed=0), []
    for method, offset in (("circuits", -0.05), ("contraction", 0.05)):
        device, start = qml.device("lightning.qubit"), time.perf_counter()
        with qml.Tracker(device) as tracker:
            result = mp.qpd.combine(drawn, mp.qpd.run(drawn, device=device, method=method))
        seconds, runs = time.perf_counter() - start, tracker.totals["simulations"]
        values, errors = result.value.numpy(), result.stderr.numpy()
        cells = "  ".join(map("{:+.4f} ± {:.4f}".format, values, errors))
        print(f"  {result.method:<11}  {cells}  device runs: {runs:<4} {seconds:.2f} s")
        places = np.add(distances, offset)
        axes.errorbar(places, values, 1.96 * errors, fmt="o", capsize=4, label=f"QPD, {method}")
        deviations.append(max(abs(values - exact) / errors))
    print(f"  overhead {result.overhead:.2f}, {result.circuits} distinct circuits")
    # The same blocks and isometries, with every wire observed so that nothing is left out.
    whole = mp.qpd.sample(
        mps, [qml.Z(k) for k in range(2 * length)], samples=2, block_size=result.blocks
    )
    coherent = mp.plan(
        mps, protocol="all_at_once", isometry=whole.isometry, block_size=whole.blocks
    )
    depth = coherent.resources().expected_depth
    print(f"  CNOT depth {whole.cnot_depth()}; the coherent circuit has {depth:.0f}")
    axes.plot(distances, exact, "k_", markersize=14, label="exact")
    axes.set(xlabel="distance", ylabel="⟨Sᶻ Sᶻ⟩, with 95% intervals", xticks=distances)
    return float(max(deviations))


def training(axes: Axes, length: int, steps: int) -> dict[str, float]:
    """Estimate the energy of a DMRG state, and reach it from random tensors on QPD gradients."""
    chain = ising(length, 1.5)
    (best, state), hamiltonian = ground_state(chain, bond=2), chain.observable()
    result = mp.qpd.expval(state, hamiltonian, samples=200, block_size=8, seed=0)
    print(f"Ising, {length} sites: {result.value:.3f} ± {result.stderr:.3f}, DMRG {best:.3f}")

    start = mp.states.haar(length, 2, seed=0)
    layer = mp.qpd.QPDLayer(start, hamiltonian, trainable=True, samples=200, block_size=12, seed=0)
    history = minimise(layer, steps, rate=0.3)
    reached = mp.MPSLayer(layer.mps, hamiltonian)().item()
    print(f"  trained from {history[0]:.3f} to exactly {reached:.3f} in {steps} steps")
    axes.plot(history, label="QPD estimate")
    axes.axhline(best, color="gray", label="DMRG at the same bond")
    axes.set(xlabel="step", ylabel="energy", title=f"{length} sites on lightning.qubit")
    deviation = float(abs(result.value - best) / result.stderr)
    return {"energy deviation": deviation, "relative error": 1 - reached / best}


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Estimate and train on lightning.qubit."""
    plot, (left, right) = figure(2)
    results = {"deviation": correlations(left, *((20, 30) if small else (100, 400)))}
    results |= training(right, *((36, 60) if small else (100, 120)))
    save(plot, output, "qpd")
    return results


if __name__ == "__main__":
    command_line(main)
