"""Train the tensors of an MPS themselves to a ground state, on lightning.qubit."""

from pathlib import Path

import numpy as np

import pl_mpsprep as mp
from demos.common import OUTPUT, command_line, figure, minimise, save
from demos.models import ground_state, ising


def main(output: Path = OUTPUT, small: bool = False) -> dict[str, float]:
    """Minimise the energy of an Ising chain over random starting tensors."""
    length, steps = (6, 80) if small else (12, 600)
    chain = ising(length, 1.5)
    exact = chain.exact_energy()
    plot, (axes,) = figure(1)
    for bond in (2,) if small else (2, 4):
        start = mp.states.haar(length, bond, seed=0)
        layer = mp.MPSLayer(start, chain.observable(), trainable=True, device="lightning.qubit")
        history = np.array(minimise(layer, steps, rate=0.1)) - exact
        dmrg = ground_state(chain, bond)[0] - exact
        print(
            f"bond {bond}: {history[-1]:.2e} above the exact {exact:.6f}; DMRG is {dmrg:.2e} above"
        )
        (line,) = axes.semilogy(history, label=f"bond {bond}")
        axes.axhline(dmrg, color=line.get_color(), linestyle=":", label=f"DMRG, bond {bond}")
    axes.set(xlabel="step", ylabel="energy above the exact one", title=f"{length} qubits")
    save(plot, output, "train_tensors")
    return {"first": history[0], "last": history[-1]}


if __name__ == "__main__":
    command_line(main)
