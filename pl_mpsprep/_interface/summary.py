"""The table that `print(plan)` shows."""

import reprlib
from collections import Counter

from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.choice import Offer
from pl_mpsprep._types import Labels

_NAME_COLUMNS = 21  # characters, which leave two blanks after the longest name of a row
_MOST_LISTED_SIZES = 8  # more sizes than this are counted, and not listed one by one
_MOST_COUNTED_SIZES = 4  # of more distinct sizes than this, only the range is given


def summary(
    target: Tensors,
    prepared: Offer,
    *,
    labels: Labels | None,
    qubits: Labels | None,
    success_probability: float,
    expected_fidelity: float | None,
) -> str:
    """Return a table of a plan's choices and their cost. Nothing is synthesised for it.

    Args:
        target: the state that was asked for.
        prepared: the chosen circuit.
        labels: those of the wires, or None to leave out their row.
        qubits: those of the device, or None likewise.
        success_probability: that every herald of one pass reads 0.
        expected_fidelity: under the plan's noise, or None if it has none.
    """
    chosen = prepared.candidate
    rows = {}
    if labels:
        rows["wires"] = reprlib.repr(labels)
    if qubits:
        rows["qubits"] = reprlib.repr(qubits)
    rows |= _construction_rows(chosen)
    rows["success probability"] = f"{success_probability:.4g}"
    rows |= _accuracy_rows(chosen)
    if expected_fidelity is not None:
        rows["expected fidelity"] = f"{expected_fidelity:.4g} (estimate)"
    rows |= _cost_rows(prepared)

    num_wires = int(target.offsets[-1])
    lines = [f"Plan for {target.length:,} sites on {num_wires:,} wires"]
    lines += [f"  {name:<{_NAME_COLUMNS}}{text}" for name, text in rows.items()]
    return "\n".join(lines)


def _construction_rows(chosen: Candidate) -> dict[str, str]:
    """Return the rows that say how the circuit is built, each as its name and its text."""
    rows = {"protocol": chosen.protocol}
    if chosen.amplify_splits:
        rows["protocol"] += " (amplified splits)"
    if chosen.protocol != "fitted":
        rows["isometry"] = chosen.isometry
        if chosen.blocks:
            rows["blocks"] = _sizes_in_words(chosen.blocks, "sites")
    if chosen.splits:
        rows["splits"] = _sizes_in_words(chosen.splits, "blocks")
    return rows


def _accuracy_rows(chosen: Candidate) -> dict[str, str]:
    """Return the rows that say how close the gates come to the target, without noise."""
    rows = {}
    if chosen.protocol == "approximate":
        rows["trace distance"] = f"{chosen.error:.3g}"
    if chosen.error:
        rows["fidelity"] = f"{chosen.fidelity:.6g}"
    else:
        rows["fidelity"] = "1 (exact)"
    return rows


def _cost_rows(prepared: Offer) -> dict[str, str]:
    """Return the rows of the CNOTs and the depth: counted if the gates exist, else estimated."""
    if prepared.is_compiled:
        cost = prepared.cost
        note = ""
    else:
        cost = prepared.estimate
        note = " (estimate)"
    return {"CNOTs": f"{cost.cnots:,}{note}", "expected CNOT depth": f"{cost.depth:,.0f}{note}"}


def _sizes_in_words(sizes: tuple[int, ...], unit: str) -> str:
    """Return "2 + 3 sites"; of many sizes, "9 of 2, 1 of 3 sites" or "10 of 2 to 8 sites"."""
    if len(sizes) <= _MOST_LISTED_SIZES:
        listed = " + ".join(str(size) for size in sizes)
        return f"{listed} {unit}"
    counts = Counter(sizes)
    if len(counts) <= _MOST_COUNTED_SIZES:
        counted = ", ".join(f"{count:,} of {size}" for size, count in counts.items())
        return f"{counted} {unit}"
    return f"{len(sizes):,} of {min(sizes)} to {max(sizes)} {unit}"
