"""Start VQE from a DMRG state of low bond, and from |0…0> for comparison."""

from itertools import product
from pathlib import Path

import numpy as np
import pennylane as qml
import torch

import pl_mpsprep as mp
from demos.common import OUTPUT, command_line, figure, minimise, save
from demos.models import ground_state, ising


def ansatz(angles: torch.Tensor) -> None:
    """Queue layers that are the identity when every angle is zero."""
    for layer in angles:
        for wire, (turn, *couplings) in enumerate(layer):
            qml.RY(turn, wire)
            for (word, reach), angle in zip(product(("YZ", "ZY"), (1, 2)), couplings, strict=True):
                if wire + reach < len(layer):
                    qml.PauliRot(angle, word, [wire, wire + reach])


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Minimise the energy of the critical Ising chain from a warm and a cold start."""
    length, steps = (6, 80) if small else (12, 150)
    chain = ising(length, 1.0)
    exact = chain.exact_energy()
    print(f"Exact energy of {length} sites: {exact:.6f}")
    starts = {"warm": ground_state(chain, bond=2)[1], "cold": [np.eye(2)[:1, :, None]] * length}
    plot, (axes,) = figure(1)
    errors = {}
    for name, state in starts.items():
        layer = mp.MPSLayer(state, chain.observable(), ansatz, {"angles": np.zeros((3, length, 5))})
        history = np.array(minimise(layer, steps, rate=0.03)) - exact
        print(f"{name} start: {history[0]:.2e} above it, and {history[-1]:.2e} after {steps} steps")
        axes.semilogy(history, label=f"{name} start")
        errors |= {f"{name} first": history[0], f"{name} last": history[-1]}
    axes.set(xlabel="step", ylabel="energy above the exact one", title=f"{length} qubits")
    save(plot, output, "warm_start")
    return errors


if __name__ == "__main__":
    command_line(main)
