"""The CNOTs that bring a molecule within chemical accuracy, beside adaptive VQE's."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

import pl_mpsprep as mp
from benchmarks.harness import table, timed
from pl_mpsprep import qchem

_ACCURACY = 1.6  # mHa
_SEARCHES = 4

_CAVEAT = """\
The comparison is not like for like. We fit a state that is already known, in orbitals we choose.
CEO-ADAPT-VQE (Ramôa et al., arXiv:2407.08696) finds the state from energies alone, in canonical
orbitals. Its counts were not run here: they come from public reruns of its code, and 812 from the
paper as those quote it."""

# Atoms, their places on a line in Å, and the published CNOTs, as run and after pruning.
_MOLECULES = {
    "LiH, 3 Å": (["Li", "H"], [0, 3], 107, 58),
    "BeH₂, 3 Å": (["Be", "H", "H"], [0, 3, -3], 284, 239),
    "H₆, 1.5 Å": (["H"] * 6, 1.5 * np.arange(6), 812, 840),
    "H₆, 3 Å": (["H"] * 6, 3 * np.arange(6), 785, 768),
}


def _run(plan: mp.Plan, hamiltonian: Operator, exact: np.ndarray) -> tuple[int, float, float]:
    """Run the lowered gates. Return their CNOTs, energy error in mHa and fidelity."""
    wires = range(plan.num_wires)
    (tape,), _ = mp.lower(qml.tape.QuantumScript([mp.MPSStatePrep(plan, wires)], [qml.state()]))
    (vector,) = qml.execute([tape], qml.device("lightning.qubit", wires=wires))
    matrix = hamiltonian.sparse_matrix(wires)
    error = np.vdot(vector, matrix @ vector) - np.vdot(exact, matrix @ exact)
    cnots = sum(op.name == "CNOT" for op in tape.operations)
    return cnots, 1e3 * float(error.real), abs(np.vdot(exact, vector)) ** 2


def cheapest(symbols: Sequence[str], heights: Sequence[float]) -> list[object]:
    """Bisect on the budget. Describe the cheapest accurate circuit, or else the most accurate."""
    molecule = qml.qchem.Molecule(symbols, np.outer(heights, [0, 0, 1.0]), unit="angstrom")
    choosing, (hamiltonian, mps, _) = timed(lambda: qchem.ground_state(molecule))
    low, high, runs, searching = mps.num_wires, 16 * mps.num_wires, [], 0.0
    for _ in range(_SEARCHES):
        budget = round((low * high) ** 0.5)
        seconds, plan = timed(lambda budget=budget: mp.plan(mps, max_cnots=budget))
        runs.append(_run(plan, hamiltonian, mps.to_vector()))
        searching += seconds
        low, high = (low, runs[-1][0]) if runs[-1][1] <= _ACCURACY else (budget, high)
    cnots, error, fidelity = min(runs, key=lambda run: (max(run[1], _ACCURACY), run[0]))
    count = cnots if error <= _ACCURACY else f"not reached at {cnots}"
    return [count, error, f"{fidelity:.4f}", choosing, searching / _SEARCHES]


def molecules() -> str:
    """Tabulate our CNOTs for four stretched molecules in STO-3G, before any VQE."""
    rows = [
        [name, *cheapest(symbols, heights), *published]
        for name, (symbols, heights, *published) in _MOLECULES.items()
    ]
    ours = ["CNOTs", "error, mHa", "fidelity", "state and orbitals, s", "one search, s"]
    header = ["molecule", *ours, "CEO-ADAPT-VQE, published", "pruned, published"]
    return f"{table(header, rows)}\n\n{_CAVEAT}"
