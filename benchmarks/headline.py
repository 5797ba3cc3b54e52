"""The README's table, which is read off the tables of the benchmarks' page."""

from pathlib import Path

from benchmarks.harness import Row, rows_of, table

_STATES = {
    "Hubbard, 24 wires": "Hubbard, 12 sites on 24 wires",
    "Heisenberg, 20 sites": "Heisenberg, 20 sites",
    "Ising at field 1.1, 60 sites": "Ising, 60 sites",
    "photograph, 12 qubits": "photograph, 12 qubits",
}


def _pair(cell: str) -> tuple[float, float]:
    cnots, depth = cell.replace(",", "").split(" / ")
    return float(cnots), float(depth)


def _ours(*cells: str) -> str:
    """Return those of our circuits, each as "CNOTs / depth", that no other beats in both."""
    kept: list[str] = []
    for cell in sorted(cells, key=_pair):
        if not kept or _pair(cell)[1] < _pair(kept[-1])[1]:
            kept.append(cell)
    return " or ".join(f"**{cell}**" for cell in kept)


def _only(rows: list[Row], column: str, value: str) -> Row:
    (row,) = (row for row in rows if row[column] == value)
    return row


def _real_states(page: Path) -> list[list[str]]:
    digit = _only(rows_of(page, "digits"), "CNOTs", "80")
    mean = 1 - float(digit["mean infidelity"].split(" ± ")[0])
    digits = ["each MNIST digit, 11 qubits on a line", f"{mean:.3f} on average"]
    digits += [_ours(f"80 / {digit['depth']}"), "", "", ""]
    molecule = _only(rows_of(page, "molecules"), "molecule", "H₆, 1.5 Å")
    hydrogen = ["H₆ at 1.5 Å, within 1.6 mHa", f"{float(molecule['fidelity']):.3f}"]
    hydrogen += [f"**{molecule['CNOTs']}** CNOTs", "", "", ""]
    rows = [digits, hydrogen]
    for name, title in _STATES.items():
        row = _only(rows_of(page, "budgets"), "state", name)
        ours = _ours(row["ours, fewest CNOTs"], row["ours, least depth"])
        rows.append([title, row["aim"], ours, row["truncation"], row["mps-to-circuit"], ""])
    return rows


def _random_states(page: Path) -> list[list[str]]:
    by_bond: dict[str, dict[str, str]] = {}
    for row in rows_of(page, "peers"):
        depth = round(float(row["CNOT depth"].replace(",", "")))
        by_bond.setdefault(row["χ"], {})[row["method"]] = f"{row['CNOTs']} / {depth:,}"
    rows = []
    for bond, cells in by_bond.items():
        ours = _ours(*(cell for method, cell in cells.items() if method.startswith("pl_mpsprep")))
        peers = cells["mps-to-circuit"], cells["qml.MPSPrep"]
        rows.append([f"Haar, 100 sites, χ = {bond}", "exact", ours, "", *peers])
    return rows


def headline(page: Path) -> str:
    """Return the table for the figures that stand on the benchmarks' page."""
    methods = ["**pl_mpsprep**", "truncated, then exact", "mps-to-circuit", "`qml.MPSPrep`"]
    return table(["state", "fidelity", *methods], _real_states(page) + _random_states(page))
