"""What `print(plan)` shows."""

import math
import reprlib
from collections import Counter

from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._mps.value import Labels
from pl_mpsprep._planning.choice import Prepared


def summary(
    tensors: Tensors, prepared: Prepared, noisy_fidelity: float | None, wires: Labels | None
) -> str:
    """Return a table of the choices and their cost. Nothing is synthesised for it."""
    chosen = prepared.candidate
    is_fitted = chosen.protocol == "fitted"
    cost, note = (prepared.cost, "") if prepared.is_compiled else (prepared.estimate, " (estimate)")
    rows = {
        "wires": reprlib.repr(wires) if wires else "",
        "protocol": chosen.protocol + " (amplified splits)" * chosen.amplify_splits,
        "isometry": "" if is_fitted else chosen.isometry,
        "blocks": "" if is_fitted else _sizes(chosen.blocks, "sites"),
        "splits": _sizes(chosen.splits, "blocks"),
        "success probability": f"{math.exp(chosen.odds.log_success):.4g}",
        "trace distance": f"{chosen.error:.3g}" if chosen.protocol == "approximate" else "",
        "fidelity": f"{chosen.fidelity:.6g}" if chosen.error else "1 (exact)",
        "expected fidelity": "" if noisy_fidelity is None else f"{noisy_fidelity:.4g} (estimate)",
        "CNOTs": f"{cost.cnots:,}{note}",
        "expected CNOT depth": f"{cost.depth:,.0f}{note}",
    }
    head = f"Plan for {tensors.length:,} sites on {tensors.offsets[-1]:,} wires"
    return "\n".join([head, *(f"  {name:<21}{text}" for name, text in rows.items() if text)])


def _sizes(sizes: tuple[int, ...], unit: str) -> str:
    if len(sizes) <= 8:
        return f"{' + '.join(map(str, sizes))} {unit}" if sizes else ""
    counts = Counter(sizes)
    if len(counts) > 4:
        return f"{len(sizes):,} of {min(sizes)} to {max(sizes)} {unit}"
    return ", ".join(f"{number:,} of {size}" for size, number in counts.items()) + f" {unit}"
