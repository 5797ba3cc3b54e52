"""Choose the solver, and check its result against the sector."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.canonical import qubit_sites, right_canonical
from pl_mpsprep._mps.ground import symmetries
from pl_mpsprep._mps.ground.basis_states import basis_with, lowest_bits
from pl_mpsprep._mps.ground.charges import INT64_WIRES, charges_in, factorised
from pl_mpsprep._mps.ground.diagonalisation import MAX_STATES, NOISE, lowest_vector, scaled_map
from pl_mpsprep._mps.ground.moments import expectation, moments
from pl_mpsprep._mps.ground.ordering import Couplings, Reordering
from pl_mpsprep._mps.ground.paulis import (
    Paulis,
    combination,
    commute,
    hermitian,
    is_chain,
    is_diagonal,
    largest,
    product,
    without_constant,
)
from pl_mpsprep._mps.ground.starts import dmrg_starts, product_state
from pl_mpsprep._mps.ground.sweeps import can_be_swept, lowered
from pl_mpsprep._mps.ground.symmetries import SHARP, SPREAD, Start, SymmetrySector
from pl_mpsprep._mps.live import log_fidelity
from pl_mpsprep._mps.tensors import Tensors, as_torch, narrowed

if TYPE_CHECKING:
    from pl_mpsprep._mps.ground.dmrg import Outcome

# These two are multiples of MAX_STATES.
_LISTED_FACTOR = 16  # the most basis states that are listed
_DMRG_FIRST_FACTOR = 4  # above so many, DMRG on a chain is several times as quick as Lanczos

_CLASSICAL_FACTOR = 4  # a classical search may hold so many times the states that are listed
_MAX_WORK = 2**30  # basis states times words, for one product with a matrix that is not stored
_SMALLEST = 1e-6  # Schmidt value that is kept of a state found without a stored matrix
_UNCUT = 100 * _SMALLEST**2  # the weight that dropping only such Schmidt values may cut off
_PENALTIES = (1, 8, 64)  # in DMRG, in units of the largest coefficient
_CUT = 1e-8  # a lost weight that may spoil a condition
_NEARLY_SHARP = 100 * SHARP  # a mean square of a given condition that is not worth a penalty
_MAX_SQUARED = 150  # the most words of a condition whose square is listed
_SAME_ENERGY = 1e-8  # between basis states, in units of the largest coefficient
_ORTHOGONAL = 1e-3  # a fidelity with the start below which the result may be in another sector
_LIMITING = 1e-6  # a weight cut off at a bond, above which that bond limits the energy
_FAR_CHEAPER = 0.6  # the share of the given order's cost below which another is worth a warning
_ADVICE = "Name the operators to keep in conserve=, or give conserve=[] to keep none."


class Solution(NamedTuple):
    """A ground state."""

    tensors: list[Array]
    labels: Sequence[Any]  # the wire of each site
    error: float  # the fidelity that is known to be lost to the cap on the bond
    doubts: list[str]  # warnings for the user


def bits_as_tensors(start: Any) -> Any:
    """Return the tensors of a string or another sequence of bits, and anything else as it is."""
    if isinstance(start, str):
        bits = [{"0": 0, "1": 1}.get(letter) for letter in start]
    elif _is_flat_sequence(start):
        bits = start
    else:
        return start
    if len(bits) == 0 or any(bit not in (0, 1) for bit in bits):
        raise ValueError(
            'start must be a bit for each wire, as "1100", or a state. For amplitudes use '
            "MPS.from_vector."
        )
    return product_state(bits)


def _is_flat_sequence(value: Any) -> bool:
    """Tell whether a value is a list, a tuple or an array with one axis, and holds only scalars."""
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    if not is_sequence:
        return False
    return not any(isinstance(item, list | tuple) or np.ndim(item) > 0 for item in value)


def _amplitudes(chain: list[Array], basis: Array) -> Array:
    """Return a chain's amplitudes on some sorted basis states.

    Basis states with the same first bits, their prefix, share the product of those bits' tensors.
    """
    prefixes = np.zeros(1, basis.dtype)
    products = np.ones((1, 1))  # (prefixes, bond)
    for site, tensor in enumerate(chain):
        later_sites = len(chain) - 1 - site
        longer = basis >> later_sites
        is_new = np.diff(longer, prepend=-1) != 0
        longer = longer[is_new]
        parents = np.searchsorted(prefixes, longer // 2)
        last_bits = (longer % 2).astype(int)
        products = np.tensordot(products, tensor, 1)[parents, last_bits]
        prefixes = longer
    return products[:, 0]


def _fidelity(one: list[Array], other: list[Array]) -> float:
    """Return the fidelity of two chains of qubits."""
    one_in_torch = [as_torch(tensor) for tensor in one]
    other_in_torch = [as_torch(tensor) for tensor in other]
    return log_fidelity(one_in_torch, other_in_torch, len(one)).exp().item()


class _Problem:
    """A Hamiltonian in a symmetry sector.

    Attributes:
        listed: the conditions that are met by listing only some basis states. They are diagonal,
            and commute with all the others.
        unlisted: the other conditions. A diagonalisation meets them by a penalty.
        charges: the listed conditions that DMRG can conserve exactly.
        uncharged: the other conditions, listed or not. DMRG meets them by a penalty.
        cut: the weight that the cap on the bond has cut off the solver's result.
        doubts: what the caller should be told, as noted by the solvers and the checks.
    """

    def __init__(
        self, paulis: Paulis, sector: SymmetrySector, start: Start, max_bond: int | None
    ) -> None:
        self.paulis = paulis
        self.sector = sector
        self.start = start
        self.width = len(start.bits)
        self.max_bond = max_bond
        self.cut = 0.0
        self.doubts: list[str] = []

        conditions = list(sector.conditions.values())
        flipping = [condition for condition in conditions if not is_diagonal(condition)]
        self.listed: list[Paulis] = []
        self.unlisted: list[Paulis] = []
        for condition in conditions:
            if is_diagonal(condition) and all(commute(condition, other) for other in flipping):
                self.listed.append(condition)
            else:
                self.unlisted.append(condition)
        self.charges = charges_in(self.listed, self.width)
        self.uncharged = list(self.unlisted)
        for condition in self.listed:
            is_charge = charges_in([condition], self.width).weights.size > 0
            if not is_charge:
                self.uncharged.append(condition)

    def solved(self) -> tuple[list[Array], float]:
        """Return the ground state, and the fidelity known to be lost to the cap on the bond."""
        most_states = _LISTED_FACTOR * MAX_STATES
        if self.width > INT64_WIRES:
            most_states //= self.width
        if most_states > 0 and is_diagonal(self.paulis):
            chain = self.classically(_CLASSICAL_FACTOR * most_states)
            if chain is not None:
                return chain, 0.0

        affordable = max(MAX_STATES, _MAX_WORK // (1 + len(self.paulis)))
        basis = basis_with(self.listed, self.width, min(most_states, affordable))
        if basis is None:
            return self.by_dmrg(), 0.0
        is_large = len(basis) > _DMRG_FIRST_FACTOR * MAX_STATES
        if is_large and is_chain(self.paulis) and not self.uncharged:
            chain = self.by_dmrg_if_sure()
            if chain is not None:
                return chain, 0.0
        return self.by_diagonalisation(basis)

    def classically(self, most: int) -> list[Array] | None:
        """Return the lowest basis state of a diagonal Hamiltonian, or None if that may be wrong.

        The search holds up to `most` states at a time. A diagonal Hamiltonian conserves every
        charge, so an inferred sector is marked as a guess if a state outside it may be lower.
        """
        inside = lowest_bits(self.paulis, self.listed, self.start.bits, most)
        if self.sector.is_inferred and self.listed:
            anywhere = lowest_bits(self.paulis, [], self.start.bits, most)
            is_lower_outside = anywhere.energy < inside.energy - _SAME_ENERGY
            is_guessed = is_lower_outside or not anywhere.is_proven
            self.sector = self.sector._replace(is_guessed=is_guessed)
        if inside.is_proven and not self.unlisted:
            return product_state(inside.bits)
        return None

    def by_diagonalisation(self, basis: Array) -> tuple[list[Array], float]:
        """Return the ground state among some basis states, and the fidelity that its cuts lose."""
        guess = None
        if self.start.chain:
            guess = _amplitudes(self.start.chain, basis)
            guess = guess / np.linalg.norm(guess)
        vector = lowest_vector(self.paulis, basis, guess, self.unlisted)
        noise = _SMALLEST if len(basis) > MAX_STATES else NOISE
        weights, is_parity = self.charges
        chain, error = factorised(basis, vector, weights, self.max_bond, noise, is_parity)
        self.cut = error
        if error <= _CUT:
            return chain, error  # The vector itself has been checked.
        if self.max_bond is not None and can_be_swept(self.paulis):
            image = scaled_map(without_constant(self.paulis), basis)(vector)
            least = float(np.vdot(vector, image).real)
            chain = self.swept(chain, error, self.energy(chain) - least, least)
            overlap = np.vdot(_amplitudes(chain, basis), vector).item()
            if overlap != 0:
                chain[-1] = chain[-1] * overlap / abs(overlap)
            error = max(0.0, 1 - abs(overlap) ** 2)
        self.verify(chain, error)
        return chain, error

    def energy(self, chain: list[Array]) -> float:
        """Return a chain's energy, without the constant and in units of the largest coefficient."""
        return expectation(chain, without_constant(self.paulis)) / largest(self.paulis)

    def swept(
        self, chain: list[Array], cut: float, cost: float, least: float = -math.inf
    ) -> list[Array]:
        """Return a chain at the least energy that sweeps find within the cap and the sector.

        Args:
            chain: a solver's result.
            cut: the weight that the cap has cut off it.
            cost: about the energy that this has cost, as by `energy`.
            least: the sector's lowest energy, if it is known. A lower state has left the sector.
        """
        if self.max_bond is None or cut <= _CUT:
            return chain
        weights = (0, *_PENALTIES) if self.uncharged else (0,)
        for weight in weights:
            paulis = self.penalised(weight)
            found = lowered(chain, paulis, self.charges, self.max_bond, cost)
            if found is chain or not self.sector.conditions:
                return found
            energy = self.energy(found)
            has_strayed = any(self.has_strayed(found, chain, cut, one) for one in self.uncharged)
            if energy > least - _SAME_ENERGY and not has_strayed:
                return found if energy < self.energy(chain) else chain
        return chain

    def has_strayed(
        self, found: list[Array], before: list[Array], cut: float, condition: Paulis
    ) -> bool:
        """Tell whether sweeps have spoilt a condition. A named one may not get any less sharp."""
        if self.sector.is_inferred:
            return self.is_lost(found, cut, condition)
        allowed = max(SHARP, moments(before, condition).square)
        return moments(found, condition).square > allowed

    def run_dmrg(self, paulis: Paulis, *, is_penalised: bool = False) -> "Outcome":
        """Run DMRG under the charges, on the Hamiltonian or on a penalised form of it."""
        try:
            from pl_mpsprep._mps.ground.dmrg import lowest_chain
        except ImportError as error:
            raise ImportError(
                f"The ground state on {self.width} wires needs DMRG, from TeNPy: pip install "
                'physics-tenpy, or pip install ".[dmrg]" in a clone of pl_mpsprep.'
            ) from error
        is_charged = self.charges.weights.size > 0
        starts = dmrg_starts(
            self.paulis, self.start, self.listed, is_charged=is_charged, is_penalised=is_penalised
        )
        return lowest_chain(paulis, self.charges, starts, self.max_bond)

    def by_dmrg_if_sure(self) -> list[Array] | None:
        """Return DMRG's state, or None if TeNPy is missing or its result leaves any doubt."""
        try:
            outcome = self.run_dmrg(self.paulis)
        except ImportError:
            return None
        is_cut_acceptable = self.max_bond is not None or outcome.cut < _UNCUT
        if is_cut_acceptable and outcome.is_unanimous and not outcome.doubts:
            self.cut = outcome.cut
            return self.swept(outcome.tensors, outcome.cut, outcome.cost)
        return None

    def by_dmrg(self) -> list[Array]:
        """Run DMRG, and again with a rising penalty for as long as a condition is lost."""
        outcome = self.run_dmrg(self.paulis)
        for weight in _PENALTIES:
            if not any(self.is_lost(outcome.tensors, outcome.cut, one) for one in self.uncharged):
                break
            outcome = self.run_dmrg(self.penalised(weight), is_penalised=True)
        self.cut = outcome.cut
        self.doubts += outcome.doubts
        chain = self.swept(outcome.tensors, outcome.cut, outcome.cost)
        self.verify(chain, outcome.cut)
        return chain

    def penalised(self, weight: float) -> Paulis:
        """Return H + weight · (its largest coefficient) · Σ condition², over the uncharged ones."""
        strength = weight * largest(self.paulis)
        parts: list[tuple[complex, Paulis]] = [(1, self.paulis)]
        for condition in self.uncharged:
            if len(condition) <= _MAX_SQUARED:
                parts.append((strength, product(condition, condition)))
            else:
                # This is S², which mostly starts at its least value, and then needs no square.
                parts.append((strength, condition))
        return hermitian(combination(parts))

    def is_lost(self, chain: list[Array], cut: float, condition: Paulis) -> bool:
        """Tell whether a chain misses a condition by more than cutting off `cut` can explain."""
        mean, square = moments(chain, condition)
        is_inferred = self.sector.is_inferred
        if cut <= _CUT:
            allowed = SPREAD if is_inferred else _NEARLY_SHARP
            return square > allowed
        # Cuts spread a condition's values, so only a shift of their mean counts.
        is_shifted = mean**2 > SPREAD
        if not is_inferred:
            return is_shifted
        variance = square - mean**2
        return is_shifted and variance < SPREAD  # The state has settled on another eigenvalue.

    def verify(self, chain: list[Array], cut: float) -> None:
        """Measure the conditions on a result whose bonds cut off the weight `cut`, and note misses.

        Raises:
            RuntimeError: if a condition that the caller named is lost, and no cut explains that.
        """
        if self.sector.is_inferred:
            if cut > _CUT:
                return  # A cut may spoil conditions that nobody asked for.
            for name, condition in self.sector.conditions.items():
                if condition not in self.listed and moments(chain, condition).square > SPREAD:
                    self.doubts.append(f"The result has lost {name} of the start. {_ADVICE}")
            return
        for name, condition in self.sector.conditions.items():
            square = moments(chain, condition).square
            if square > SPREAD and cut <= _CUT:
                raise RuntimeError(
                    f"DMRG found no state that keeps {name} of the start. Give other operators in "
                    "conserve=, if possible diagonal ones."
                )
            if square > SHARP:
                self.doubts.append(
                    f"The result keeps {name} only roughly: with coefficients of at most 1/2, it "
                    f"is off by {square**0.5:.1e}. Give a larger max_bond."
                )

    def question_order(self, *, is_fermionic: bool) -> None:
        """Note a doubt, or add to the solver's, if the bond limits and another order is cheaper."""
        if self.cut <= _LIMITING:
            return
        couplings = Couplings(self.paulis, self.width, is_fermionic=is_fermionic)
        share = couplings.relative_cost(couplings.best_order())
        if share > _FAR_CHEAPER:
            return
        if not self.doubts:
            self.doubts.append(
                f"The bond limits the energy: it cuts off a weight of {self.cut:.1e}."
            )
        self.doubts[0] += (
            f" Another order of the wires should help, as only {share:.0%} as much coupling would "
            "cross the bonds. Give reorder=True."
        )

    def question_sector(self, chain: list[Array]) -> None:
        """Note a doubt if an inferred sector may be too narrow, or too wide for this result."""
        sector = self.sector
        if sector.is_guessed:
            self.doubts.append(
                f"The result keeps {' and '.join(sector.conditions)} of the start, which is a "
                f"guess for this Hamiltonian and may raise the energy. {_ADVICE}"
            )
        # An eigenstate that overlaps the start shares every conserved quantity with it.
        start = self.start.chain
        if sector.is_partial and start and _fidelity(chain, start) < _ORTHOGONAL:
            self.doubts.append(
                "The result is nearly orthogonal to the start, and may have lost its charge or "
                f"spin, which cannot be inferred from this Hamiltonian. {_ADVICE}"
            )


def ground_chain(
    paulis: Paulis,
    labels: Sequence[Any],
    start: Tensors | None,
    conserve: Any,
    max_bond: int | None,
    *,
    is_fermionic: bool,
    reorder: bool,
) -> Solution:
    """Return the ground state in the start's symmetry sector, with a tensor for each wire.

    Args:
        paulis: the Hamiltonian.
        labels: the wire of each site.
        start: the caller's start, if any.
        conserve: the caller's operators, whose eigenvalues on the start are kept. With None they
            are inferred, if there is a start.
        max_bond: the cap on the bond, if any.
        is_fermionic: the Hamiltonian was given in fermionic operators.
        reorder: whether to look for a better order. All the above are in the given one.
    """
    if start is not None and start.offsets[-1] != len(labels):
        raise ValueError(
            f"start has {start.offsets[-1]} wires, but the Hamiltonian has {len(labels)}. If it "
            "leaves some alone, list them all in wires."
        )
    with one_thread():
        start_chain = []
        if start is not None:
            start_chain = narrowed(right_canonical(qubit_sites(start.sites)))
        first = Start.of(start_chain, len(labels))
        if conserve is not None:
            sector = symmetries.given(conserve, paulis, labels, first)
        elif start is not None:
            sector = symmetries.inferred(paulis, labels, first, is_fermionic=is_fermionic)
        else:
            sector = SymmetrySector(conditions={})
        if reorder:  # only now, since spins are inferred from the given order
            order = Couplings(paulis, len(labels), is_fermionic=is_fermionic).best_order()
            move = Reordering(order, is_fermionic=is_fermionic)
            labels = [labels[site] for site in order]
            paulis = move.of_sum(paulis)
            first = Start(move.of_start(first.chain), first.bits[order])
            conditions = {name: move.of_sum(one) for name, one in sector.conditions.items()}
            sector = sector._replace(conditions=conditions)
        problem = _Problem(paulis, sector, first, max_bond)
        chain, error = problem.solved()
        if not reorder:
            problem.question_order(is_fermionic=is_fermionic)
        problem.question_sector(chain)
        return Solution(chain, labels, error, problem.doubts)
