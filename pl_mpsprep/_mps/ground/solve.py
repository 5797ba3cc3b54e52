"""Choose the solver, and check its result against the sector."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from pl_mpsprep._linalg import Array, one_thread, padded
from pl_mpsprep._mps.canonical import qubit_sites, right_canonical
from pl_mpsprep._mps.ground import charges, symmetries
from pl_mpsprep._mps.ground.diagonalisation import MAX_STATES, NOISE, lowest_vector
from pl_mpsprep._mps.ground.paulis import (
    Paulis,
    along,
    combination,
    commute,
    hermitian,
    is_chain,
    is_diagonal,
    largest,
    product,
)
from pl_mpsprep._mps.ground.symmetries import SHARP, SPREAD, Start, SymmetrySector, moments
from pl_mpsprep._mps.live import log_fidelity
from pl_mpsprep._mps.tensors import Tensors, as_torch, narrowed

if TYPE_CHECKING:
    from pl_mpsprep._mps.ground.dmrg import Outcome

_MAX_WORK = 1 << 30  # basis states times words, for one product with a matrix that is not stored
_SMALLEST = 1e-6  # Schmidt value that is kept of such a state
_PENALTIES = (1, 8, 64)  # in DMRG, in units of the largest coefficient
_CUT = 1e-8  # a lost weight that may spoil a condition
_MAX_SQUARED = 150  # words of a condition
_EIGENVECTORS: dict[str, Array] = {  # as rows, that of +1 first
    "Z": np.eye(2),
    "X": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "Y": np.array([[1, 1j], [1, -1j]]) / 2**0.5,
}
_ADVICE = "Name the operators to keep in conserve=, or give conserve=[] to keep none."


def _product(bits: Iterable[Any], axis: str = "Z") -> list[Array]:
    return [np.array(_EIGENVECTORS[axis][int(bit)]).reshape(1, 2, 1) for bit in bits]


def bits_as_tensors(start: Any) -> Any:
    """Return the tensors of a string or another sequence of bits, and anything else as it is."""
    if isinstance(start, str):
        start = [{"0": 0, "1": 1}.get(letter, -1) for letter in start]
    elif not (isinstance(start, list | tuple) or getattr(start, "ndim", 0) == 1) or any(
        isinstance(item, list | tuple) or np.ndim(item) for item in start
    ):
        return start
    if not len(start) or any(bit not in (0, 1) for bit in start):
        raise ValueError(
            'start must be a bit for each wire, as "1100", or a state. For amplitudes use '
            "MPS.from_vector."
        )
    return _product(start)


def _amplitudes(chain: list[Array], basis: Array) -> Array:
    rows, known = np.ones((1, 1)), basis[:1] * 0  # a row for each beginning of a basis state
    for site, tensor in enumerate(chain):
        heads = basis >> len(chain) - 1 - site
        heads = heads[np.diff(heads, prepend=-1) != 0]
        places = np.searchsorted(known, heads >> 1), (heads & 1).astype(int)
        rows, known = np.tensordot(rows, tensor, 1)[places], heads
    return rows[:, 0] / np.linalg.norm(rows)


def _shaken(chain: list[Array], size: float, rng: np.random.Generator) -> list[Array]:
    """Return a chain with noise, lest it keep a symmetry that the ground state lacks."""
    bonds = [1, *(max(2, len(t)) for t in chain[1:]), 1]
    return [
        padded(tensor, (left, 2, right)) + rng.normal(0, size / left**0.5, (left, 2, right))
        for tensor, left, right in zip(chain, bonds, bonds[1:])
    ]


def _fidelity(one: list[Array], other: list[Array]) -> float:
    return log_fidelity([*map(as_torch, one)], [*map(as_torch, other)], len(one)).exp().item()


class _Problem:
    """A Hamiltonian in a sector. Its solvers note in `doubts` what the caller should be told."""

    def __init__(
        self, paulis: Paulis, sector: SymmetrySector, start: Start, max_bond: int | None
    ) -> None:
        self.paulis, self.sector, (self.start, self.bits) = paulis, sector, start
        self.width, self.max_bond = len(start.bits), max_bond
        self.doubts: list[str] = []
        # A diagonal condition picks out basis states, if the other conditions keep those.
        conditions = list(sector.conditions.values())
        flipping = [c for c in conditions if not is_diagonal(c)]
        diagonal = filter(is_diagonal, conditions)
        self.listed = [c for c in diagonal if all(commute(c, other) for other in flipping)]
        self.unlisted = [c for c in conditions if c not in self.listed]
        self.charges = charges.charges_in(self.listed, self.width)
        self.uncharged = self.unlisted + [
            c for c in self.listed if not charges.charges_in([c], self.width)[1].size
        ]

    def solved(self) -> tuple[list[Array], float]:
        """Return the ground state, and the fidelity known to be lost to the cap on the bond."""
        most = 16 * MAX_STATES // (1 if self.width <= charges.INT64_WIRES else self.width)
        if most and is_diagonal(self.paulis) and (chain := self.classically(4 * most)):
            return chain, 0.0
        most = min(most, max(MAX_STATES, _MAX_WORK // (1 + len(self.paulis))))
        if (basis := charges.basis_with(self.listed, self.width, most)) is None:
            return self.by_dmrg(), 0.0
        # On the largest of these spaces DMRG is several times as quick, if it leaves no doubt.
        if len(basis) > 4 * MAX_STATES and is_chain(self.paulis) and not self.uncharged:
            with suppress(ImportError):
                outcome = self.run(self.paulis)
                is_whole = self.max_bond or outcome.cut < 100 * _SMALLEST**2
                if is_whole and outcome.is_unanimous and not outcome.doubts:
                    return outcome.tensors, 0.0
        guess = _amplitudes(self.start, basis) if self.start else None
        vector = lowest_vector(self.paulis, basis, guess, self.unlisted)
        (weights, is_parity), noise = self.charges, _SMALLEST if len(basis) > MAX_STATES else NOISE
        chain, error = charges.factorised(basis, vector, weights, self.max_bond, noise, is_parity)
        if error > _CUT:  # the vector itself has been checked
            self.verify(chain, error)
        return chain, error

    def classically(self, most: int) -> list[Array] | None:
        """Return the lowest basis state of a diagonal Hamiltonian, if it is sure to be right."""
        bits, energy, is_proven = charges.lowest_bits(self.paulis, self.listed, self.bits, most)
        if self.sector.is_inferred and self.listed:  # and any other charge is conserved as well
            _, least, is_least = charges.lowest_bits(self.paulis, [], self.bits, most)
            self.sector = self.sector._replace(is_guessed=least < energy - 1e-8 or not is_least)
        return _product(bits) if is_proven and not self.unlisted else None

    def starts(self, is_penalised: bool) -> Iterator[list[Array]]:
        """Yield the caller's start, the classical ground states, and random states."""
        rng, is_charged = np.random.default_rng(0), bool(self.charges[0].size)
        # A basis state has the blocks that TeNPy wants under a charge, and keeps a real problem so.
        is_real = not any(isinstance(value, complex) for value in self.paulis.values())
        chain, noise = self.start or _product(self.bits), 0.02 if self.start else 1
        if is_charged or (is_real and np.iscomplexobj(chain[0]) and not is_penalised):
            chain = _product(self.bits)
        yield chain if is_charged or is_penalised else _shaken(chain, noise, rng)
        for chain in self.classical_states("Z" if self.listed else "ZX" if is_real else "ZXY"):
            yield chain if is_charged else _shaken(chain, 0.02, rng)
        while True:
            energy = charges.fields(rng.normal(size=self.width))
            chain = _product(charges.lowest_bits(energy, self.listed, self.bits)[0])
            yield chain if is_charged else _shaken(chain, 0.02 if self.listed else 1, rng)

    def classical_states(self, axes: str) -> list[list[Array]]:
        """Return the ground state of the words along each axis, from the lowest up.

        A magnet may order along any axis, and from a random start DMRG takes either direction.
        """
        found = []
        for axis in axes:
            words = along(self.paulis, axis)
            if axis == "Z" or any(signs.bit_count() > 1 for _, signs in words):
                bits, energy, _ = charges.lowest_bits(words, self.listed, self.bits)
                found.append((energy * largest(words), _product(bits, axis)))
        return [chain for _, chain in sorted(found, key=lambda pair: pair[0])]

    def run(self, paulis: Paulis, is_penalised: bool = False) -> "Outcome":
        """Run DMRG under the charges."""
        try:
            from pl_mpsprep._mps.ground.dmrg import lowest_chain
        except ImportError as error:
            raise ImportError(
                f"The ground state on {self.width} wires needs DMRG, from TeNPy: pip install "
                'physics-tenpy, or pip install ".[dmrg]" in a clone of pl_mpsprep.'
            ) from error
        return lowest_chain(paulis, self.charges, self.starts(is_penalised), self.max_bond)

    def by_dmrg(self) -> list[Array]:
        """Run DMRG, and again with a rising penalty for as long as a condition is lost."""
        outcome = self.run(self.paulis)
        for weight in _PENALTIES:
            if not any(self.is_lost(outcome, condition) for condition in self.uncharged):
                break
            # A square too long to list is that of S², which mostly starts at its least value.
            parts = [product(c, c) if len(c) <= _MAX_SQUARED else c for c in self.uncharged]
            penalties = [(weight * largest(self.paulis), part) for part in parts]
            outcome = self.run(hermitian(combination([(1, self.paulis), *penalties])), True)
        self.doubts += outcome.doubts
        self.verify(outcome.tensors, outcome.cut)
        return outcome.tensors

    def is_lost(self, outcome: "Outcome", condition: Paulis) -> bool:
        """Tell whether DMRG misses a condition by more than its cuts can explain."""
        mean, square = moments(outcome.tensors, condition)
        if outcome.cut > _CUT:
            return mean**2 > SPREAD and (square - mean**2 < SPREAD or not self.sector.is_inferred)
        return square > (SPREAD if self.sector.is_inferred else 100 * SHARP)

    def verify(self, chain: list[Array], cut: float) -> None:
        """Measure the conditions on a result. A cut may spoil those that nobody asked for."""
        is_inferred = self.sector.is_inferred
        for name, condition in self.sector.conditions.items():
            if is_inferred and (cut > _CUT or condition in self.listed):
                continue
            square = moments(chain, condition)[1]
            if square > SPREAD and is_inferred:
                self.doubts.append(f"The result has lost {name} of the start. {_ADVICE}")
            elif square > SPREAD and cut <= _CUT:
                raise RuntimeError(
                    f"DMRG found no state that keeps {name} of the start. Give other operators in "
                    "conserve=, if possible diagonal ones."
                )
            elif square > SHARP and not is_inferred:
                self.doubts.append(
                    f"The result keeps {name} only roughly: with coefficients of at most 1/2, it "
                    f"is off by {square**0.5:.1e}. Give a larger max_bond."
                )

    def question(self, chain: list[Array]) -> None:
        """Note where an inferred sector may be too narrow or too wide."""
        sector = self.sector
        if sector.is_guessed:
            self.doubts.append(
                f"The result keeps {' and '.join(sector.conditions)} of the start, which is a "
                f"guess for this Hamiltonian and may raise the energy. {_ADVICE}"
            )
        # An eigenstate that overlaps the start shares every conserved quantity with it.
        if sector.is_partial and self.start and _fidelity(chain, self.start) < 1e-3:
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
) -> tuple[list[Array], float, list[str]]:
    """Return the ground state, the fidelity known to be lost to `max_bond`, and any doubts."""
    if start and start.offsets[-1] != len(labels):
        raise ValueError(
            f"start has {start.offsets[-1]} wires, but the Hamiltonian has {len(labels)}. If it "
            "leaves some alone, list them all in wires."
        )
    with one_thread():
        rights = narrowed(right_canonical(qubit_sites(start.sites))) if start else []
        first = Start.of(rights, len(labels))
        if conserve is None and start:
            sector = symmetries.inferred(paulis, labels, first, is_fermionic=is_fermionic)
        else:
            sector = symmetries.given(() if conserve is None else conserve, paulis, labels, first)
        problem = _Problem(paulis, sector, first, max_bond)
        chain, error = problem.solved()
        problem.question(chain)
        return chain, error, problem.doubts
