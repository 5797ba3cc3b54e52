"""Fidelity against CNOTs and against depth on real states, beside the peers.

The circuits' figures are kept in build/budgets, and `python -m benchmarks.budgets` draws the
README's picture again from those.
"""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pl_mpsprep as mp
from benchmarks import aqc, picture, states
from benchmarks.aqc import Point, Refit
from benchmarks.harness import cpu_timed, isolated, table, timed
from demos import peers, qiskit_peers
from demos.models import ground_state, ising

_ROOT = Path(__file__).parent.parent
_RESULTS = _ROOT / "build" / "budgets"
_LARGEST_BOND = 16
_LAYERS = (1, 2, 4, 8)
_AQC_LAYERS = (2, 4)
_MOST_AQC_GATES = 120  # since JAX compiles for about a second a gate
_NEARLY_EXACT = 0.9999

# Each state, with the fidelity that the table asks of it.
_STATES: dict[str, tuple[Callable[[], mp.MPS], float]] = {
    "Hubbard, 24 wires": (states.hubbard, 0.99),
    "Heisenberg, 20 sites": (partial(states.heisenberg, 20, 16), 0.99),
    "Heisenberg ladder, 2 × 7": (partial(states.heisenberg_lattice, 2, 7), 0.99),
    "Ising at field 1.1, 60 sites": (partial(states.ising, 60, 1.1, 8), 0.99),
    "photograph, 12 qubits": (states.photograph, 0.95),
}
_DRAWN = {
    "Hubbard, 24 wires": "Hubbard chain, 24 qubits",
    "Heisenberg, 20 sites": "Heisenberg chain, 20 qubits",
}


class Results(NamedTuple):
    """Every method's circuits for one state, and the CPU seconds of our longer frontier."""

    seconds: float
    by_cnots: list[Point]
    by_depth: list[Point]
    truncated: list[Point]
    layered: list[Point]
    refits: list[Refit]

    def of_peers(self) -> dict[str, list[Point]]:
        """Return the circuits of the other methods, by their names."""
        return {
            "truncation": self.truncated,
            "mps-to-circuit": self.layered,
            "AQC-Tensor": [refit.point for refit in self.refits],
        }


def _frontier(mps: mp.MPS, objective: str) -> tuple[float, list[Point]]:
    seconds, plans = cpu_timed(partial(mp.frontier, mps, objective=objective))
    return seconds, [aqc.of_plan(plan) for plan in plans if plan.fidelity < _NEARLY_EXACT]


def truncations(mps: mp.MPS, aim: float) -> list[Point]:
    """Return the circuits of truncated states that beat every cheaper one.

    The cuts are to each uniform bond, and to the aim with the planner's choice of each bond.
    """
    at_the_aim = mp.plan(mps, min_fidelity=aim, objective="cnots", protocol="sequential")
    points = [aqc.of_plan(at_the_aim)]
    for bond in range(1, min(mps.max_bond, _LARGEST_BOND) + 1):
        cut = mps.compress(bond)
        point = aqc.of_plan(mp.plan(cut, protocol="sequential"))
        points.append(point._replace(fidelity=mps.fidelity(cut)))
    kept: list[Point] = []
    for point in sorted(points):
        if not kept or point.fidelity > kept[-1].fidelity:
            kept.append(point)
    return kept


def _measure(mps: mp.MPS, aim: float) -> Results:
    """AQC-Tensor gets all our time for each number of layers, until it reaches the aim."""
    mp.plan(mps, min_fidelity=aim, effort=0.01)  # compiles the kernels
    cnot_seconds, by_cnots = _frontier(mps, "cnots")
    depth_seconds, by_depth = _frontier(mps, "depth")
    seconds = max(cnot_seconds, depth_seconds)
    sites = peers.right_canonical(mps.tensors)
    circuits = {count: qiskit_peers.qiskit_circuit(sites, count) for count in _LAYERS}
    layered = [aqc.of_circuit(circuit, mps) for circuit in circuits.values()]
    refits = []
    for count in _AQC_LAYERS:
        if count * (len(sites) - 1) > _MOST_AQC_GATES:
            break
        refits.append(aqc.refit(circuits[count], mps, seconds))
        if refits[-1].point.fidelity >= aim:
            break
    return Results(seconds, by_cnots, by_depth, truncations(mps, aim), layered, refits)


def _file(name: str) -> Path:
    return _RESULTS / f"{''.join(filter(str.isalnum, name))}.json"


def _keep(name: str, results: Results) -> None:
    _RESULTS.mkdir(parents=True, exist_ok=True)
    _file(name).write_text(json.dumps(results), "utf-8")


def _kept(name: str) -> Results:
    seconds, *methods, refits = json.loads(_file(name).read_text("utf-8"))
    points = ([Point(*point) for point in method] for method in methods)
    return Results(seconds, *points, [Refit(Point(*point), *rest) for point, *rest in refits])


def _best(points: list[Point], aim: float, cost: str = "cnots") -> Point:
    """Return the cheapest circuit that reaches the aim, or else the most faithful."""
    reached = [point for point in points if point.fidelity >= aim]
    if reached:
        return min(reached, key=lambda point: getattr(point, cost))
    return max(points, key=lambda point: point.fidelity)


def _cell(points: list[Point], aim: float, cost: str = "cnots") -> str:
    best = _best(points, aim, cost)
    shortfall = "" if best.fidelity >= aim else f", at only {best.fidelity:.3f}"
    return f"{best.cnots:,} / {best.depth:,.0f}{shortfall}"


def _table() -> str:
    rows = []
    for name, (_, aim) in _STATES.items():
        results = _kept(name)
        others = results.of_peers()
        best = _best(others["AQC-Tensor"], aim)
        refit = next(one for one in results.refits if one.point == best)
        ours = _cell(results.by_cnots, aim), _cell(results.by_depth, aim, "depth")
        theirs = (_cell(points, aim) for points in others.values())
        rows.append([name, aim, results.seconds, *ours, *theirs, refit.backend, refit.ending])
    header = ["state", "aim", "CPU s", "ours, fewest CNOTs", "ours, least depth", *others]
    return table([*header, "its back end", "converged"], rows)


def _ladder_by_rungs() -> str:
    """Say what truncation makes of the ladder in its best order."""
    _, aim = _STATES["Heisenberg ladder, 2 × 7"]
    cell = _cell(truncations(states.heisenberg_lattice(7, 2), aim), aim)
    return f"With the ladder numbered rung by rung, truncation takes {cell}."


def _draw(folder: Path) -> None:
    panels = {}
    for name, title in _DRAWN.items():
        results = _kept(name)
        panels[title] = {"pl_mpsprep": results.by_cnots, **results.of_peers()}
    picture.draw(panels, folder / "fidelity.png")


def frontiers(folder: Path) -> str:
    """Plot every method's circuits, and tabulate those that reach an aim."""
    for name, (make, aim) in _STATES.items():
        _keep(name, _measure(make(), aim))
    _draw(folder)
    return f"{_table()}\n\n{_ladder_by_rungs()}"


def _search(mps: mp.MPS) -> tuple[float, Point]:
    mp.plan(mp.states.w(4), max_cnots=2)  # loads the compiled kernels
    seconds, plan = timed(lambda: mp.plan(mps, max_depth=8))
    return seconds, aqc.of_plan(plan)


def search_against_length() -> str:
    """Search at one depth for Ising chains of two lengths, each in a new process."""
    rows = []
    for length in (40, 400):
        mps = mp.MPS.from_quimb(ground_state(ising(length, 1.5), 2)[1])
        (seconds, point), _, memory = isolated(_search, mps)
        rows.append([length, seconds, round(memory), point.cnots, f"{point.fidelity:.4f}"])
    return table(["sites", "time, s", "memory, MB", "CNOTs", "fidelity"], rows)


if __name__ == "__main__":
    _draw(_ROOT / "docs")
