"""Fidelity against CNOTs and against depth on real states, beside the peers."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import quimb.tensor as qtn
from qiskit import QuantumCircuit
from qiskit_addon_aqc_tensor import generate_ansatz_from_circuit
from qiskit_addon_aqc_tensor.objective import MaximizeStateFidelity
from qiskit_addon_aqc_tensor.simulation.quimb import QuimbSimulator
from qiskit_aer import AerSimulator
from scipy.optimize import minimize
from sklearn.datasets import load_sample_image

import pl_mpsprep as mp
from benchmarks.harness import isolated, table, timed
from benchmarks.states import hubbard
from demos import peers, qiskit_peers
from demos.common import figure, save
from demos.models import ground_state, heisenberg, ising

_AQC_OVERRUN = 1.5  # the factor on our time past which more layers would not get a step done
_AQC_BOND = 32  # past which, on a long chain, one step with 4 layers takes several times our time


class Point(NamedTuple):
    """One circuit."""

    cnots: int
    depth: float
    fidelity: float


def _states() -> dict[str, tuple[mp.MPS, float]]:
    """Return each state with the fidelity that the table asks of it."""
    photograph = load_sample_image("flower.jpg").mean(axis=2)[85:341:4, 192:448:4]
    spins, field = ground_state(heisenberg(20), 16)[1], ground_state(ising(60, 1.1), 8)[1]
    return {
        "Hubbard, 24 wires": (hubbard(), 0.99),
        "Heisenberg, 20 sites": (mp.MPS.from_quimb(spins), 0.99),
        "Ising at field 1.1, 60 sites": (mp.MPS.from_quimb(field), 0.99),
        "photograph, 12 qubits": (mp.data.from_image(photograph), 0.95),
    }


def _ours(plan: mp.Plan) -> Point:
    counted = plan.resources()
    return Point(counted.cnot_count, counted.expected_depth, plan.verify())


def _theirs(circuit: QuantumCircuit, mps: mp.MPS) -> Point:
    gates = qiskit_peers.transpiled(circuit)
    saving = gates.copy()
    saving.save_matrix_product_state()
    device = AerSimulator(
        method="matrix_product_state", matrix_product_state_truncation_threshold=1e-12
    )
    state = device.run(saving).result().data()["matrix_product_state"]
    return Point(*qiskit_peers.qiskit_cnots(gates), float(mps.fidelity(state)))


def _truncations(mps: mp.MPS) -> Iterator[Point]:
    for bond in (bond for bond in (1, 2, 3, 4, 5, 6, 7, 8, 12, 16) if bond <= mps.max_bond):
        small = mps.compress(bond)
        point = _ours(mp.plan(small, protocol="sequential"))
        yield point._replace(fidelity=1 - small.truncation_error)


def _aqc(start: QuantumCircuit, sites: list[np.ndarray], seconds: float) -> QuantumCircuit:
    """Refit the gates of a circuit to a state with AQC-Tensor, for some time or one more step."""
    deadline = time.perf_counter() + seconds
    ansatz, angles = generate_ansatz_from_circuit(start, qubits_initially_zero=True)
    arrays = [sites[0][0], *sites[1:-1], sites[-1][..., 0]]
    target = qtn.CircuitMPS(psi0=qtn.MatrixProductState(arrays, shape="lpr"))
    settings = QuimbSimulator(partial(qtn.CircuitMPS, cutoff=1e-9), autodiff_backend="explicit")
    loss = MaximizeStateFidelity(target, ansatz, settings).loss_function

    def stop_when_late(intermediate_result: object) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    fit = minimize(loss, angles, jac=True, method="L-BFGS-B", callback=stop_when_late)
    return ansatz.assign_parameters(fit.x)


def _peers(mps: mp.MPS, aim: float, seconds: float) -> dict[str, list[Point]]:
    """AQC-Tensor gets all our `seconds` for each number of layers, until it reaches the aim."""
    sites, refitted = peers.right_canonical(mps.tensors), list[Point]()
    layers = [qiskit_peers.qiskit_circuit(sites, count) for count in (1, 2, 4, 8)]
    for circuit in layers[: 2 if mps.max_bond > _AQC_BOND and len(sites) > 12 else None]:
        spent, fitted = timed(partial(_aqc, circuit, sites, seconds))
        refitted.append(_theirs(fitted, mps))
        if refitted[-1].fidelity >= aim or spent > _AQC_OVERRUN * seconds:
            break
    return {
        "truncation": list(_truncations(mps)),
        "mps-to-circuit": [_theirs(circuit, mps) for circuit in layers],
        "AQC-Tensor": refitted,
    }


def _cell(points: list[Point], axis: int, aim: float) -> str:
    """Describe the cheapest circuit that reaches the aim, or else the most faithful."""
    if reached := [point for point in points if point.fidelity >= aim]:
        return "{:,} / {:,.0f}".format(*min(reached, key=lambda point: point[axis]))
    best = max(points, key=lambda point: point.fidelity, default=None)
    return "{:,} / {:,.0f}, at only {:.3f}".format(*best) if best else ""


def frontiers(folder: Path) -> str:
    """Plot every method's circuits, and tabulate those that reach an aim."""
    states, rows = _states(), []
    plot, panels = figure(len(states), 2)
    for column, (name, (mps, aim)) in enumerate(states.items()):
        mp.plan(mps, min_fidelity=aim, effort=0.01)  # compiles the kernels
        runs = [timed(partial(mp.frontier, mps, objective=one)) for one in ("cnots", "depth")]
        seconds = max(run[0] for run in runs)
        others, cells = _peers(mps, aim, seconds), []
        for axis, (_, plans) in enumerate(runs):
            ours = [plan for plan in plans[1:] if plan.fidelity < 0.9999]  # the first has no CNOT
            cells.append(_cell([*map(_ours, ours)], axis, aim))
            axes = mp.plot.frontier(ours, panels[axis * len(states) + column])
            axes.lines[0].set_label("pl_mpsprep")
            for method, points in others.items():
                shown = [one for one in points if one.cnots and one.fidelity < 0.9999]
                costs, losses = [one[axis] for one in shown], [1 - one.fidelity for one in shown]
                axes.plot(costs, losses, "o-", markersize=4, label=method if shown else None)
            axes.set_title(name)
        rows.append(
            [name, aim, seconds, *cells, *(_cell(points, 0, aim) for points in others.values())]
        )
    save(plot, folder, "fidelity")
    return table(["state", "aim", "s", "ours, fewest CNOTs", "ours, least depth", *others], rows)


def _search(mps: mp.MPS) -> tuple[float, Point]:
    mp.plan(mp.states.w(4), max_cnots=2)  # loads the compiled kernels
    seconds, plan = timed(lambda: mp.plan(mps, max_depth=8))
    return seconds, _ours(plan)


def search_against_length() -> str:
    """Search at one depth for Ising chains of two lengths, each in a new process."""
    rows = []
    for length in (40, 400):
        mps = mp.MPS.from_quimb(ground_state(ising(length, 1.5), 2)[1])
        (seconds, point), _, memory = isolated(_search, mps)
        rows.append([length, seconds, round(memory), point.cnots, f"{point.fidelity:.4f}"])
    return table(["sites", "time, s", "memory, MB", "CNOTs", "fidelity"], rows)
