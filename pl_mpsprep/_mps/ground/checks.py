"""Whether a solver's result keeps its sector, and the doubts that the user should be told."""

from collections.abc import Iterator

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.moments import moments
from pl_mpsprep._mps.ground.ordering import Couplings
from pl_mpsprep._mps.ground.paulis import Paulis
from pl_mpsprep._mps.ground.symmetries import SHARP, SPREAD, SymmetrySector
from pl_mpsprep._mps.live import log_fidelity
from pl_mpsprep._mps.tensors import as_torch

CUT = 1e-8  # a lost weight that may spoil a condition
_NEARLY_SHARP = 100 * SHARP  # a mean square of a given condition that is not worth a penalty
_ORTHOGONAL = 1e-3  # a fidelity with the start below which the result may be in another sector
_LIMITING = 1e-6  # a weight cut off at a bond, above which that bond limits the energy
_FAR_CHEAPER = 0.6  # the share of the given order's cost below which another is worth a warning
_ADVICE = "Name the operators to keep in conserve=, or give conserve=[] to keep none."


def _fidelity(one: list[Array], other: list[Array]) -> float:
    """Return the fidelity of two chains of qubits."""
    one_in_torch = [as_torch(tensor) for tensor in one]
    other_in_torch = [as_torch(tensor) for tensor in other]
    return log_fidelity(one_in_torch, other_in_torch, len(one)).exp().item()


def is_lost(sector: SymmetrySector, chain: list[Array], cut: float, condition: Paulis) -> bool:
    """Tell whether a chain misses a condition by more than cutting off `cut` can explain."""
    mean, square = moments(chain, condition)
    is_inferred = sector.is_inferred
    if cut <= CUT:
        allowed = SPREAD if is_inferred else _NEARLY_SHARP
        return square > allowed
    # Cuts spread a condition's values, so only a shift of their mean counts.
    is_shifted = mean**2 > SPREAD
    if not is_inferred:
        return is_shifted
    variance = square - mean**2
    return is_shifted and variance < SPREAD  # The state has settled on another eigenvalue.


def has_strayed(
    sector: SymmetrySector, found: list[Array], before: list[Array], cut: float, condition: Paulis
) -> bool:
    """Tell whether sweeps have spoilt a condition. A named one may not get any less sharp."""
    if sector.is_inferred:
        return is_lost(sector, found, cut, condition)
    allowed = max(SHARP, moments(before, condition).square)
    return moments(found, condition).square > allowed


def misses(
    sector: SymmetrySector, listed: list[Paulis], chain: list[Array], cut: float
) -> Iterator[str]:
    """Yield a doubt for each condition that a result misses, whose bonds cut off the weight `cut`.

    The `listed` conditions are met by construction.

    Raises:
        RuntimeError: if a condition that the caller named is lost, and no cut explains that.
    """
    if sector.is_inferred:
        if cut > CUT:
            return  # A cut may spoil conditions that nobody asked for.
        for name, condition in sector.conditions.items():
            if condition not in listed and moments(chain, condition).square > SPREAD:
                yield f"The result has lost {name} of the start. {_ADVICE}"
        return
    for name, condition in sector.conditions.items():
        square = moments(chain, condition).square
        if square > SPREAD and cut <= CUT:
            raise RuntimeError(
                f"DMRG found no state that keeps {name} of the start. Give other operators in "
                "conserve=, if possible diagonal ones."
            )
        if square > SHARP:
            yield (
                f"The result keeps {name} only roughly: with coefficients of at most 1/2, it "
                f"is off by {square**0.5:.1e}. Give a larger max_bond."
            )


def with_order_questioned(
    doubts: list[str], paulis: Paulis, width: int, cut: float, *, is_fermionic: bool
) -> list[str]:
    """Return the solver's doubts, with advice if the bond limits and another order is cheaper."""
    if cut <= _LIMITING:
        return doubts
    couplings = Couplings(paulis, width, is_fermionic=is_fermionic)
    share = couplings.relative_cost(couplings.best_order())
    if share > _FAR_CHEAPER:
        return doubts
    first, *others = doubts or [f"The bond limits the energy: it cuts off a weight of {cut:.1e}."]
    first += (
        f" Another order of the wires should help, as only {share:.0%} as much coupling would "
        "cross the bonds. Give reorder=True."
    )
    return [first, *others]


def doubts_of_sector(
    sector: SymmetrySector, start: list[Array], chain: list[Array]
) -> Iterator[str]:
    """Yield a doubt if an inferred sector may be too narrow, or too wide for this result."""
    if sector.is_guessed:
        yield (
            f"The result keeps {' and '.join(sector.conditions)} of the start, which is a "
            f"guess for this Hamiltonian and may raise the energy. {_ADVICE}"
        )
    # An eigenstate that overlaps the start shares every conserved quantity with it.
    if sector.is_partial and start and _fidelity(chain, start) < _ORTHOGONAL:
        yield (
            "The result is nearly orthogonal to the start, and may have lost its charge or "
            f"spin, which cannot be inferred from this Hamiltonian. {_ADVICE}"
        )
