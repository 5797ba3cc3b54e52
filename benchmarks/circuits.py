"""Depth, gate count, compile time and simulation time, beside the peers."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mps_to_circuit  # noqa: F401 (so that its import does not count as its memory)
import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

import pl_mpsprep as mp
from benchmarks.harness import isolated, median_time, table
from demos import peers
from demos.common import figure, save
from pl_mpsprep.paper import CostModel

OURS = {"pl_mpsprep": {}, "pl_mpsprep, sequential": {"protocol": "sequential"}}
METHODS = (*OURS, "qml.MPSPrep", "mps-to-circuit")


def haar_sites(length: int, bond: int, seed: int) -> list[np.ndarray]:
    """Return one input that every method accepts."""
    return peers.right_canonical(mp.states.haar(length, bond, seed=seed).tensors)


def operators(method: str, sites: list[np.ndarray]) -> list[qml.operation.Operator]:
    """Return a method's circuit as a simulator gets it."""
    if method in OURS:
        return [mp.MPSStatePrep(sites, range(len(sites)), **OURS[method])]
    if method == "qml.MPSPrep":
        return [peers.mps_prep(sites)]
    circuit = peers.qiskit_circuit(sites)
    return [
        qml.QubitUnitary(
            Operator(one.operation).data, [circuit.find_bit(q).index for q in one.qubits[::-1]]
        )
        for one in circuit.data
    ]


def compiled(method: str, sites: list[np.ndarray]) -> object:
    """Lower a method's circuit to CNOTs and one-qubit gates."""
    if method == "mps-to-circuit":
        return peers.transpiled(peers.qiskit_circuit(sites))
    return peers.lowered(*operators(method, sites))


def cost(method: str, sites: list[np.ndarray]) -> tuple[float, int, int]:
    """Return the expected CNOT depth, the CNOT count and the wires."""
    if method in OURS:
        resources = mp.plan(sites, **OURS[method]).resources()
        return resources.expected_depth, resources.cnot_count, resources.wires
    gates = compiled(method, sites)
    if isinstance(gates, QuantumCircuit):
        return *peers.qiskit_cnots(gates)[::-1], gates.num_qubits
    count, depth = peers.cnots(gates)
    return depth, count, len({wire for gate in gates for wire in gate.wires})


def _measured(method: str, bond: int) -> tuple[float, int, int, float]:
    def make(seed: int) -> Callable[[], object]:
        return partial(compiled, method, haar_sites(100, bond, seed))

    return *cost(method, haar_sites(100, bond, 100)), median_time(make, 3 if bond > 2 else 9)


def simulation_time(method: str, bond: int) -> float:
    """Time a QNode on 20 sites, with a new state on every call."""

    def make(seed: int) -> Callable[[], object]:
        sites = haar_sites(20, bond, seed)
        width = len(qml.tape.QuantumScript(operators(method, haar_sites(20, bond, 99))).wires)

        @qml.qnode(qml.device("lightning.qubit", wires=width))
        def circuit() -> qml.measurements.ExpectationMP:
            operators(method, sites)
            return qml.expval(qml.Z(0))

        return circuit

    return median_time(make, 3)


def against_peers() -> str:
    """Measure every method on Haar-random open chains."""
    rows = []
    for bond, method in itertools.product((2, 4, 8), METHODS):
        if bond == 2 or method != "pl_mpsprep, sequential":
            measured, _, memory = isolated(_measured, method, bond)
            rows.append([bond, method, *measured, round(memory), simulation_time(method, bond)])
    header = ["CNOT depth", "CNOTs", "wires", "compile, s", "memory, MB", "simulate 20 sites, s"]
    return table(["χ", "method", *header], rows)


def _routed(method: str, sites: list[np.ndarray]) -> tuple[int, int]:
    """Return the CNOTs and their depth once Qiskit has laid a peer's circuit on a line."""
    if method == "mps-to-circuit":
        return peers.qiskit_cnots(peers.transpiled(peers.qiskit_circuit(sites), line=True))
    gates = [gate for gate in peers.lowered(peers.mps_prep(sites)) if gate.name != "GlobalPhase"]
    circuit = QuantumCircuit(1 + max(max(gate.wires) for gate in gates))
    for gate in gates:  # the work wires go first, beside the site at which the staircase starts
        wires = [(wire - len(sites)) % circuit.num_qubits for wire in gate.wires]
        append = getattr(circuit, "cx" if gate.name == "CNOT" else gate.name.lower())
        append(*map(float, gate.data), *wires)
    return peers.qiskit_cnots(peers.transpiled(circuit, line=True))


def on_a_line() -> str:
    """Count circuits in which every CNOT joins neighbours."""
    rows = []
    for bond, length in ((2, 100), (4, 100), (8, 100), (2, 1000), (2, 10_000)):
        sites = haar_sites(length, bond, 100)
        ours = [
            mp.plan(sites, connectivity="line", objective=name).resources()
            for name in ("depth", "cnots")
        ]
        counts = [(one.cnot_count, one.expected_depth) for one in ours]
        counts += [_routed(method, sites) for method in METHODS[2:] if length <= 1000]
        cells = [f"{count:,} / {depth:,.0f}" for count, depth in counts]
        rows.append([bond, length, *cells, *[""] * (4 - len(cells))])
    return table(["χ", "sites", "ours, least depth", "ours, fewest CNOTs", *METHODS[2:]], rows)


def against_the_paper() -> str:
    """Compile rings of one Haar tensor, beside the paper's estimates for the same tensor."""
    rows = []
    for bond in (2, 4, 8):
        mps = mp.states.haar_uniform(10_000, bond, correlation_length=3.3, seed=0)
        model, plan = CostModel(mps), mp.plan(mps)
        paper = min(model.best_all_at_once(), model.best_split(), model.best_all_at_once("seq_aa"))
        depth = plan.resources().expected_depth
        choice = f"{plan.protocol}, {plan.isometry}, q = {max(plan.blocks)}"
        rows.append(
            [
                bond,
                choice,
                plan.success_probability,
                depth,
                plan.estimate(),
                paper.depth,
                depth / paper.depth,
                f"{abs(1 - plan.verify()):.0e}",
            ]
        )
    header = ["p", "compiled depth", "our estimate", "paper's estimate", "ratio", "infidelity"]
    return table(["χ", "choice", *header], rows)


def crossover() -> str:
    """Find the shortest open chain on which blocks beat the sequential circuit."""
    lengths = sorted({int(n) for n in np.geomspace(10, 4000, 64)})
    rows = []
    for bond in (2, 4, 8):
        plans = ((n, mp.plan(mp.states.haar(n, bond, seed=0))) for n in lengths)
        rows.append([bond, next(n for n, plan in plans if plan.protocol != "sequential")])
    return table(["χ", "sequential is the shallowest below about this many sites"], rows)


def depth_against_length(folder: Path) -> str:
    """Draw the README's plot, and return its last points."""
    lengths, rows = (10, 30, 100, 300, 1000), []
    plot, panels = figure(2)
    for axes, bond in zip(panels, (2, 4), strict=True):
        depths = {m: [cost(m, haar_sites(n, bond, 0))[0] for n in lengths] for m in METHODS}
        for method, style in zip(METHODS, ("o-", "--", "s-", "^:"), strict=True):
            axes.loglog(lengths, depths[method], style, label=method)
        axes.set(
            xlabel="sites",
            ylabel="CNOT depth, retries included",
            title=f"Haar-random chain, χ = {bond}",
        )
        rows.append([bond, *(depths[method][-1] for method in METHODS)])
    save(plot, folder, "depth")
    return table(["χ", *METHODS], rows)
