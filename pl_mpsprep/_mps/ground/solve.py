"""Choose the solver for a Hamiltonian in a sector, and run it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.canonical import qubit_sites, right_canonical
from pl_mpsprep._mps.ground import symmetries
from pl_mpsprep._mps.ground.basis_states import amplitudes_on, basis_with, lowest_bits
from pl_mpsprep._mps.ground.charges import INT64_WIRES, charges_in, factorised
from pl_mpsprep._mps.ground.checks import (
    CUT,
    doubts_of_sector,
    has_strayed,
    is_lost,
    misses,
    with_order_questioned,
)
from pl_mpsprep._mps.ground.diagonalisation import MAX_STATES, NOISE, lowest_vector, scaled_map
from pl_mpsprep._mps.ground.moments import expectation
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
from pl_mpsprep._mps.ground.symmetries import Start, SymmetrySector
from pl_mpsprep._mps.tensors import Tensors, narrowed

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
_MAX_SQUARED = 150  # the most words of a condition whose square is listed
_SAME_ENERGY = 1e-8  # between basis states, in units of the largest coefficient


class Solution(NamedTuple):
    """A ground state."""

    tensors: list[Array]
    labels: Sequence[Any]  # the wire of each site
    error: float  # the fidelity that is known to be lost to the cap on the bond
    doubts: list[str]  # warnings for the user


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
            guess = amplitudes_on(self.start.chain, basis)
            guess = guess / np.linalg.norm(guess)
        vector = lowest_vector(self.paulis, basis, guess, self.unlisted)
        noise = _SMALLEST if len(basis) > MAX_STATES else NOISE
        weights, is_parity = self.charges
        chain, error = factorised(basis, vector, weights, self.max_bond, noise, is_parity)
        self.cut = error
        if error <= CUT:
            return chain, error  # The vector itself has been checked.
        if self.max_bond is not None and can_be_swept(self.paulis):
            image = scaled_map(without_constant(self.paulis), basis)(vector)
            least = float(np.vdot(vector, image).real)
            chain = self.swept(chain, error, self.energy(chain) - least, least)
            overlap = np.vdot(amplitudes_on(chain, basis), vector).item()
            if overlap != 0:
                chain[-1] = chain[-1] * overlap / abs(overlap)
            error = max(0.0, 1 - abs(overlap) ** 2)
        self.doubts += misses(self.sector, self.listed, chain, error)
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
        if self.max_bond is None or cut <= CUT:
            return chain
        weights = (0, *_PENALTIES) if self.uncharged else (0,)
        for weight in weights:
            paulis = self.penalised(weight)
            found = lowered(chain, paulis, self.charges, self.max_bond, cost)
            if found is chain or not self.sector.conditions:
                return found
            energy = self.energy(found)
            is_spoilt = any(
                has_strayed(self.sector, found, chain, cut, one) for one in self.uncharged
            )
            if energy > least - _SAME_ENERGY and not is_spoilt:
                return found if energy < self.energy(chain) else chain
        return chain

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
            lost = (
                is_lost(self.sector, outcome.tensors, outcome.cut, one) for one in self.uncharged
            )
            if not any(lost):
                break
            outcome = self.run_dmrg(self.penalised(weight), is_penalised=True)
        self.cut = outcome.cut
        self.doubts += outcome.doubts
        chain = self.swept(outcome.tensors, outcome.cut, outcome.cost)
        self.doubts += misses(self.sector, self.listed, chain, outcome.cut)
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
        doubts = problem.doubts
        if not reorder:
            doubts = with_order_questioned(
                doubts, paulis, len(labels), problem.cut, is_fermionic=is_fermionic
            )
        doubts += doubts_of_sector(problem.sector, first.chain, chain)
        return Solution(chain, labels, error, doubts)
