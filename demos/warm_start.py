"""Start VQE on 100 sites from a DMRG state of low bond, and from |+…+> for comparison."""

from pathlib import Path

import numpy as np
import pennylane as qml
import torch

import pl_mpsprep as mp
from demos.common import OUTPUT, command_line, descend, figure, save
from demos.models import ground_state, ising


def ansatz(angles: torch.Tensor) -> None:
    """Queue brickwork that is real and even under a spin flip, as the Hamiltonian is."""
    for layer in angles:
        for wire in (*range(0, len(layer), 2), *range(1, len(layer), 2)):
            for word, angle in zip(("YZ", "ZY"), layer[wire], strict=True):
                qml.PauliRot(angle, word, [wire, wire + 1])


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Minimise the energy of an Ising chain by L-BFGS, from warm and cold starts."""
    length, layers, steps = (32, 1, 8) if small else (100, 2, 100)
    chain = ising(length, 1.5)
    converged = ground_state(chain, bond=8 if small else 12)[0]
    print(f"Converged DMRG energy of {length} sites: {converged:.6f}")
    warm = ground_state(chain, bond=2)[1]
    starts = {
        "cold": ([np.ones((1, 2, 1))] * length, False),
        "warm": (warm, False),
        "warm, tensors trained too": (warm, True),
    }
    zeros = {"angles": np.zeros((layers, length - 1, 2))}
    plot, (axes,) = figure(1)
    errors = {}
    for name, (state, trainable) in starts.items():
        layer = mp.MPSLayer(state, chain.observable(), ansatz, zeros, trainable=trainable)
        history = np.array(descend(layer, steps)) - converged
        print(f"{name}: {history[0]:.2e} above it, and {history[-1]:.2e} after {steps} steps")
        axes.semilogy(history, label=name)
        errors |= {f"{name} first": history[0], f"{name} last": history[-1]}
    axes.set(xlabel="evaluation", ylabel="energy above converged DMRG", title=f"{length} qubits")
    save(plot, output, "warm_start")
    return errors


if __name__ == "__main__":
    command_line(main)
