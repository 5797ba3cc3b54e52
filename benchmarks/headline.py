"""The README's table, which is read off the tables of the benchmarks' page."""

import re
from pathlib import Path

from benchmarks.harness import Row, rows_of, table

_STATES = {
    "Hubbard, 24 wires": "Hubbard chain, 24 qubits",
    "Heisenberg, 20 sites": "Heisenberg chain, 20 qubits",
    "Heisenberg ladder, 2 × 7": "Heisenberg ladder, 2 × 7 qubits",
    "Ising at field 1.1, 60 sites": "Ising chain, 60 qubits",
    "photograph, 12 qubits": "photograph, 12 qubits",
}
_PEERS = ("truncation", "mps-to-circuit", "AQC-Tensor")
_QUENCH = "quench to 3.6"
_SHORTFALL = ", at only "
_DIGIT_CNOTS = "80"


def _pair(cell: str) -> tuple[int, int]:
    """Return the CNOTs and the depth that a cell starts with."""
    cnots, depth = re.findall(r"\d+", cell.replace(",", ""))[:2]
    return int(cnots), int(depth)


def _ours(*cells: str) -> str:
    """Return those of our circuits, each as "CNOTs / depth", that no other beats in both."""
    kept: list[str] = []
    for cell in sorted(cells, key=_pair):
        if not kept or _pair(cell)[1] < _pair(kept[-1])[1]:
            kept.append(cell)
    return " or ".join(f"**{cell}**" for cell in kept)


def best_other(cells: dict[str, str]) -> tuple[str, str]:
    """Return the method and cell with the fewest CNOTs at the aim, or else the most faithful."""

    def rank(method: str) -> tuple[float, int]:
        _, _, fidelity = cells[method].partition(_SHORTFALL)
        shortfall = 1 - float(fidelity) if fidelity else 0.0
        return shortfall, _pair(cells[method])[0]

    best = min(cells, key=rank)
    return best, cells[best]


def _only(rows: list[Row], column: str, value: str) -> Row:
    (row,) = (row for row in rows if row[column] == value)
    return row


def _fidelity(infidelity: str) -> str:
    return f"{1 - float(infidelity.split(' ± ')[0]):.3f}"


def _budgets(page: Path) -> list[list[str]]:
    rows = []
    for name, title in _STATES.items():
        row = _only(rows_of(page, "budgets"), "state", name)
        ours = _ours(row["ours, fewest CNOTs"], row["ours, least depth"])
        rows.append([title, row["aim"], ours, *best_other({peer: row[peer] for peer in _PEERS})])
    return rows


def _quench(page: Path) -> list[str]:
    _, ours, peer = (row for row in rows_of(page, "compression") if row["job"] == _QUENCH)
    return [
        "time evolution, 50 qubits on a line",
        _fidelity(ours["infidelity"]),
        _ours(ours["CNOTs / depth"]),
        "AQC-Tensor",
        f"{peer['CNOTs / depth']}, at {_fidelity(peer['infidelity'])}",
    ]


def _digits(page: Path) -> list[str]:
    row = _only(rows_of(page, "digits"), "CNOTs", _DIGIT_CNOTS)
    return [
        "each MNIST digit, 11 qubits on a line",
        f"{_fidelity(row['mean infidelity'])} on average",
        _ours(f"{_DIGIT_CNOTS} / {row['depth']}"),
        "Kiwit et al., published",
        f"{_DIGIT_CNOTS} CNOTs, at {_fidelity(row['Kiwit et al., published'])}",
    ]


def _molecule(page: Path) -> list[str]:
    row = _only(rows_of(page, "molecules"), "molecule", "H₆, 1.5 Å")
    peer = "CEO-ADAPT-VQE, published"
    return [
        "H₆ at 1.5 Å, to chemical accuracy",
        f"{float(row['fidelity']):.3f}",
        f"**{row['CNOTs']}** CNOTs",
        peer,
        f"{row[peer]} CNOTs",
    ]


def _random_states(page: Path) -> list[list[str]]:
    by_bond: dict[str, dict[str, str]] = {}
    for row in rows_of(page, "peers"):
        depth = round(float(row["CNOT depth"].replace(",", "")))
        by_bond.setdefault(row["χ"], {})[row["method"]] = f"{row['CNOTs']} / {depth:,}"
    rows = []
    for bond, cells in by_bond.items():
        ours = _ours(*(cell for method, cell in cells.items() if method.startswith("pl_mpsprep")))
        others = {method: cells[method] for method in ("mps-to-circuit", "qml.MPSPrep")}
        rows.append([f"random, 100 qubits, bond {bond}", "exact", ours, *best_other(others)])
    return rows


def headline(page: Path) -> str:
    """Return the table for the figures that stand on the benchmarks' page."""
    header = ["state", "fidelity", "**pl_mpsprep**", "the best other method", "what it gets"]
    rows = [*_budgets(page), _quench(page), _digits(page), _molecule(page), *_random_states(page)]
    return table(header, rows)
