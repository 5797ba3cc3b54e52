"""Depth, gate count, compile time and simulation time, beside the peers."""

import bisect
from functools import partial
from pathlib import Path

import mps_to_circuit  # noqa: F401 (so that its import does not count as its memory)
import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

import pl_mpsprep as mp
from benchmarks.harness import isolated, median_time, peak_megabytes, table, timed
from demos import peers, qiskit_peers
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
    circuit = qiskit_peers.qiskit_circuit(sites)
    return [
        qml.QubitUnitary(
            Operator(one.operation).data, [circuit.find_bit(q).index for q in one.qubits[::-1]]
        )
        for one in circuit.data
    ]


def compiled(method: str, sites: list[np.ndarray]) -> mp.Plan | QuantumCircuit | list:
    """Lower a method's circuit to CNOTs and one-qubit gates. Ours stay in their plan."""
    if method == "mps-to-circuit":
        return qiskit_peers.transpiled(qiskit_peers.qiskit_circuit(sites))
    (template,) = operators(method, sites)
    gates = peers.lowered(template)
    return template.plan if method in OURS else gates


def cost(circuit: mp.Plan | QuantumCircuit | list) -> tuple[float, int, int]:
    """Return the expected CNOT depth, the CNOT count and the wires."""
    if isinstance(circuit, mp.Plan):
        resources = circuit.resources()
        return resources.expected_depth, resources.cnot_count, resources.wires
    if isinstance(circuit, QuantumCircuit):
        return *qiskit_peers.qiskit_cnots(circuit)[::-1], circuit.num_qubits
    count, depth = peers.cnots(circuit)
    return depth, count, len({wire for gate in circuit for wire in gate.wires})


def _compile_rows(method: str) -> list[list]:
    """Compile at rising bonds in one process. The memory is its peak so far."""
    imports = peak_megabytes()
    rows = []
    for bond in (2,) if method == "pl_mpsprep, sequential" else (2, 4, 8):
        compiled(method, haar_sites(8, bond, 0))  # a warm-up
        seconds, circuit = timed(partial(compiled, method, haar_sites(100, bond, 100)))
        rows.append([bond, method, *cost(circuit), seconds, round(peak_megabytes() - imports)])
        del circuit
    return rows


def simulation_time(method: str, bond: int) -> float:
    """Time a QNode on 20 sites, with a new state on every call."""
    width = 20 + (bond - 1).bit_length() * (method == "qml.MPSPrep")

    @qml.qnode(qml.device("lightning.qubit", wires=width))
    def circuit(sites: list[np.ndarray]) -> qml.measurements.ExpectationMP:
        operators(method, sites)
        return qml.expval(qml.Z(0))

    repeats = 1 if width > 21 else 3
    return median_time(lambda seed: partial(circuit, haar_sites(20, bond, seed)), repeats)


def against_peers() -> str:
    """Measure every method on Haar-random open chains."""
    rows = [row for method in METHODS for row in isolated(_compile_rows, method)[0]]
    for row in rows:
        row.append(simulation_time(row[1], row[0]))
    header = ["CNOT depth", "CNOTs", "wires", "compile, s", "memory, MB", "simulate 20 sites, s"]
    return table(["χ", "method", *header], sorted(rows, key=lambda row: row[0]))


def _routed(method: str, sites: list[np.ndarray]) -> tuple[int, int]:
    """Return the CNOTs and their depth once Qiskit has laid a peer's circuit on a line."""
    if method == "mps-to-circuit":
        return qiskit_peers.qiskit_cnots(
            qiskit_peers.transpiled(qiskit_peers.qiskit_circuit(sites), line=True)
        )
    gates = [gate for gate in peers.lowered(peers.mps_prep(sites)) if gate.name != "GlobalPhase"]
    circuit = QuantumCircuit(1 + max(max(gate.wires) for gate in gates))
    for gate in gates:  # the work wires go first, beside the site at which the staircase starts
        wires = [(wire - len(sites)) % circuit.num_qubits for wire in gate.wires]
        append = getattr(circuit, "cx" if gate.name == "CNOT" else gate.name.lower())
        append(*map(float, gate.data), *wires)
    return qiskit_peers.qiskit_cnots(qiskit_peers.transpiled(circuit, line=True))


def on_a_line() -> str:
    """Count circuits in which every CNOT joins neighbours."""
    rows = []
    for bond, length in ((2, 100), (4, 100), (8, 30), (2, 1000)):
        sites = haar_sites(length, bond, 100)
        ours = [
            mp.plan(sites, connectivity="line", objective=name).resources()
            for name in ("depth", "cnots")
        ]
        counts = [(one.cnot_count, one.expected_depth) for one in ours]
        counts += [_routed(method, sites) for method in METHODS[2:]]
        rows.append([bond, length, *(f"{count:,} / {depth:,.0f}" for count, depth in counts)])
    return table(["χ", "sites", "ours, least depth", "ours, fewest CNOTs", *METHODS[2:]], rows)


def against_the_paper() -> str:
    """Compile rings of one Haar tensor, beside the paper's estimates for the same tensor."""
    rows = []
    for bond in (2, 4, 8):
        mps = mp.states.haar_uniform(10_000, bond, correlation_length=3.3, seed=0)
        model = CostModel(mps)
        plan = mp.plan(mps)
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


def _takes_blocks(bond: int, length: int) -> bool:
    return mp.plan(mp.states.haar(length, bond, seed=0)).protocol != "sequential"


def crossover() -> str:
    """Bisect for the shortest open chain on which blocks beat the sequential circuit."""
    lengths = sorted({int(n) for n in np.geomspace(10, 4000, 64)})
    rows = [
        [bond, lengths[bisect.bisect_left(lengths, True, key=partial(_takes_blocks, bond))]]
        for bond in (2, 4, 8)
    ]
    return table(["χ", "sequential is the shallowest below about this many sites"], rows)


def _depth(method: str, length: int, bond: int) -> float:
    sites = haar_sites(length, bond, 0)
    return cost(mp.plan(sites, **OURS[method]) if method in OURS else compiled(method, sites))[0]


def depth_against_length(folder: Path) -> str:
    """Plot each method's depth against the length, and return the last points."""
    cases = {2: (10, 30, 100, 1000), 4: (10, 30, 100, 300)}
    rows = []
    plot, panels = figure(2)
    for axes, (bond, lengths) in zip(panels, cases.items(), strict=True):
        depths = {method: [_depth(method, n, bond) for n in lengths] for method in METHODS}
        for method, style in zip(METHODS, ("o-", "--", "s-", "^:"), strict=True):
            axes.loglog(lengths, depths[method], style, label=method)
        axes.set(
            xlabel="sites",
            ylabel="CNOT depth, retries included",
            title=f"Haar-random chain, χ = {bond}",
        )
        rows.append([bond, lengths[-1], *(depths[method][-1] for method in METHODS)])
    save(plot, folder, "depth")
    return table(["χ", "sites", *METHODS], rows)
