"""The CNOTs and the time that load a density, beside those of a whole vector."""

from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
from scipy import stats

import pl_mpsprep as mp
from benchmarks.harness import cpu_timed, table
from demos.common import figure, save

_FIDELITY = 0.9999
_MOTTONEN_WIRES = 18  # each further wire doubles its time and memory
_SHOWN = 7  # wires, whose probabilities are plotted
_DENSITIES = {
    "log-normal": (stats.lognorm(0.5), (0, 8)),
    "normal": (stats.norm(0.5, 0.1), (0, 1)),
    "Lévy": (stats.levy(), (0, 32)),
}


def _ours(name: str, wires: int) -> tuple[mp.Plan, list[object]]:
    loading, mps = cpu_timed(partial(mp.data.from_distribution, *_DENSITIES[name], wires))
    planning, plan = cpu_timed(partial(mp.plan, mps, min_fidelity=_FIDELITY, objective="cnots"))
    return plan, [plan.resources().cnot_count, f"{plan.verify():.5f}", loading, planning]


def _mottonen(name: str, wires: int) -> list[object]:
    if wires > _MOTTONEN_WIRES:
        return ["not run", ""]
    distribution, domain = _DENSITIES[name]
    masses = np.diff(distribution.cdf(np.linspace(*domain, 2**wires + 1)))
    template = qml.MottonenStatePreparation(np.sqrt(masses / masses.sum()), range(wires))
    seconds, gates = cpu_timed(template.decomposition)
    return [sum(gate.name == "CNOT" for gate in gates), seconds]


def _draw(plan: mp.Plan, folder: Path) -> None:
    distribution, (low, high) = _DENSITIES["log-normal"]
    odds = mp.MPSLayer(plan, qml.probs(range(_SHOWN)))().numpy()
    edges = np.linspace(low, high, len(odds) + 1)
    x = np.linspace(low, high, 800)
    plot, (axes,) = figure(1)
    label = f"{plan.resources().cnot_count} CNOTs on {plan.num_wires} wires"
    axes.stairs(odds / np.diff(edges), edges, fill=True, alpha=0.5, label=label)
    axes.plot(x, distribution.pdf(x), color="black", linewidth=1, label="log-normal density")
    axes.set(xlabel="price", ylabel="probability for each unit of price", xlim=(low, 5))
    save(plot, folder, "lognormal")


def functions(folder: Path) -> str:
    """Tabulate three densities from 10 to 50 wires, and draw one circuit's probabilities."""
    _ours("normal", 6)  # loads the search's kernels
    cases = [("log-normal", wires) for wires in (10, 14, 18, 20, 30, 40, 50)]
    rows = []
    for name, wires in [*cases, ("normal", 40), ("Lévy", 40)]:
        plan, figures = _ours(name, wires)
        rows.append([name, wires, *figures, *_mottonen(name, wires)])
        if (name, wires) == ("log-normal", 40):
            _draw(plan, folder)
    ours = ["CNOTs", "fidelity", "state, s", "plan, s"]
    return table(["density", "wires", *ours, "Möttönen's CNOTs", "Möttönen, s"], rows)
