"""The CNOTs that bring a molecule within chemical accuracy, beside adaptive VQE's; a lattice."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

import pl_mpsprep as mp
from benchmarks.harness import cpu_timed, table
from pl_mpsprep import qchem

_ACCURACY = 1.6e-3  # hartree
_LATTICE_CNOTS = 60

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


def _run(plan: mp.Plan) -> tuple[int, np.ndarray]:
    """Run the lowered gates. Return their CNOTs and their state."""
    wires = range(plan.num_wires)
    (tape,), _ = mp.lower(qml.tape.QuantumScript([mp.MPSStatePrep(plan, wires)], [qml.state()]))
    (vector,) = qml.execute([tape], qml.device("lightning.qubit", wires=wires))
    return sum(op.name == "CNOT" for op in tape.operations), vector


def _rise(operator: Operator, vector: np.ndarray, mps: mp.MPS) -> float:
    """Return an operator's mean in a vector, less its mean in the exact state."""
    matrix = operator.sparse_matrix(range(mps.num_wires))
    exact = mps.to_vector()
    return float((np.vdot(vector, matrix @ vector) - np.vdot(exact, matrix @ exact)).real)


def cheapest(symbols: Sequence[str], heights: Sequence[float]) -> list[object]:
    """Describe a molecule's warm start, and time it beside one search for as many CNOTs."""
    molecule = qml.qchem.Molecule(symbols, np.outer(heights, [0, 0, 1.0]), unit="angstrom")
    choosing, (hamiltonian, mps, _) = cpu_timed(lambda: qchem.ground_state(molecule))
    starting, plan = cpu_timed(lambda: mp.warm_start(hamiltonian, mps, max_energy_error=_ACCURACY))
    cnots, vector = _run(plan)
    searching, _ = cpu_timed(lambda: mp.plan(mps, max_cnots=cnots))
    error = 1e3 * _rise(hamiltonian, vector, mps)
    fidelity = abs(np.vdot(mps.to_vector(), vector)) ** 2
    spin = _rise(qml.qchem.spin2(molecule.n_electrons, mps.num_wires), vector, mps)
    return [cnots, error, f"{fidelity:.4f}", f"{spin:.4f}", choosing, starting, searching]


def lattice() -> str:
    """Describe the warm start of a frustrated magnet under a limit, beside its plain plan."""
    couplings = [[1.0] * 3, [0.5] * 3]
    hamiltonian = qml.spin.heisenberg("square", [3, 4], coupling=couplings, neighbour_order=2)
    mps = mp.MPS.ground_state(hamiltonian)
    starting, start = cpu_timed(lambda: mp.warm_start(hamiltonian, mps, max_cnots=_LATTICE_CNOTS))
    searching, plain = cpu_timed(lambda: mp.plan(mps, max_cnots=_LATTICE_CNOTS))
    _, warm_vector = _run(start)
    _, plain_vector = _run(plain)
    return (
        f"On the J1-J2 lattice of 3 × 4 spins, with J2 = 0.5 and `max_cnots={_LATTICE_CNOTS}`, "
        f"`warm_start` ends {_rise(hamiltonian, warm_vector, mps):.3f}\nabove the ground state "
        f"in {starting:.0f} s, and `plan` {_rise(hamiltonian, plain_vector, mps):.3f} above it in "
        f"{searching:.0f} s."
    )


def molecules() -> str:
    """Tabulate our CNOTs for four stretched molecules in STO-3G, and describe the lattice."""
    rows = [
        [name, *cheapest(symbols, heights), *published]
        for name, (symbols, heights, *published) in _MOLECULES.items()
    ]
    ours = ["CNOTs", "error, mHa", "fidelity", "⟨S²⟩"]
    times = ["state and orbitals, s", "`warm_start`, s", "one search, s"]
    header = ["molecule", *ours, *times, "CEO-ADAPT-VQE, published", "pruned, published"]
    return f"{table(header, rows)}\n\n{_CAVEAT}\n\n{lattice()}"
