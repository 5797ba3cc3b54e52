"""How far the values of an observable can spread. Observables here have no constant term."""

import numpy as np
from pennylane.pauli import PauliSentence

# Up to these wires the range is found from the eigenvalues, and above them it is bounded.
_MAX_DIAGONALISED_WIRES = 8
# A single shot reports an error of exactly the range, which rounding must not push over it.
_ROUNDING = 1e-9


def bound(observable: PauliSentence) -> float:
    """Return Σ|c| over the coefficients of its Pauli words, which no eigenvalue exceeds."""
    return float(np.linalg.norm(list(observable.values()), 1))


def spread(observable: PauliSentence) -> float:
    """Return √Σc², which is the standard deviation of its eigenvalues."""
    return float(np.linalg.norm(list(observable.values())))


def exceeded_range(observable: PauliSentence, error: float) -> float | None:
    """Return half the width of an observable's range if an error exceeds that, and else None."""
    least = spread(observable)
    if least == 0 or error <= least * (1 + _ROUNDING):
        return None
    half_range = bound(observable)
    wires = observable.wires
    if len(wires) <= _MAX_DIAGONALISED_WIRES:
        half_range = float(np.ptp(np.linalg.eigvalsh(observable.to_mat(wires)))) / 2
    return half_range if error > half_range * (1 + _ROUNDING) else None
