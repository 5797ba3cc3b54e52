"""Lower the energy of a chain whose bonds have been cut, within the cap and keeping its charges.

A cut keeps the most weight, which is not the least energy. A sweep replaces each site in turn by
the best one for all the others. That cuts nothing, so the energy can only fall.

        ┌─ bra ─┐
     left ─ W ─ right      An environment has the axes (bra, MPO, ket), and
        └─ ket ─┘          a site W of the MPO has (left, out, in, right).

Energies are without the Hamiltonian's constant, and in units of its largest coefficient.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pl_mpsprep._linalg import Array, dagger, joined
from pl_mpsprep._mps.canonical import largest_bond
from pl_mpsprep._mps.ground.charges import Charges, schmidt_vectors
from pl_mpsprep._mps.ground.moments import mpo_sites
from pl_mpsprep._mps.ground.paulis import Paulis, largest, without_constant
from pl_mpsprep._mps.ring import mirrored

_SWEEPS = 30  # there and back, at most, from one start
_SETTLED = 1e-9  # a sweep's gain in energy, for each site, that is not worth another
_WORTHWHILE = 1e-4  # nor is a gain below this share of what the cut has cost
_MAX_WORK = 1e11  # multiplications in the sweeps from one start, which take some ten seconds
_MAX_WORDS = 10_000  # above which the MPO alone would take as long
_DENSE = 128  # the most entries of a site whose Hamiltonian is diagonalised in full
_KRYLOV = 8  # the vectors among which a larger site is sought
_EXHAUSTED = 1e-10  # the share of a Krylov vector that must be new for the space to grow

# Other starts may end in a lower minimum. They are tried on a chain of at most this size:
_SHORT = 32  # sites
_SMALL_BOND = 16
_RANDOM_STARTS = 2
_WIDER = 3  # times the cap, the most levels of a random start that is swept before it is cut
_WIDE_SWEEPS = 3


class _Swept(NamedTuple):
    """A normalised chain."""

    energy: float
    tensors: list[Array]


def can_be_swept(paulis: Paulis) -> bool:
    """Tell whether a Hamiltonian is more than a constant, and has few enough words for an MPO."""
    return 0 < len(without_constant(paulis)) <= _MAX_WORDS


def lowered(
    chain: list[Array], paulis: Paulis, charges: Charges, max_bond: int, cost: float
) -> list[Array]:
    """Return the chain of least energy that sweeps find, or `chain` if they would take too long.

    Args:
        chain: normalised, with definite charges on each level of each bond.
        paulis: the Hamiltonian.
        charges: those that are kept.
        max_bond: the cap on the bond.
        cost: about the energy that cutting the chain has cost.
    """
    words = without_constant(paulis)
    if not can_be_swept(words):
        return chain
    coefficients = np.array(list(words.values())) / largest(words)
    norm = np.linalg.norm(coefficients)
    mpo = list(mpo_sites(words, coefficients / norm, len(chain)))
    mpo[0] = norm * mpo[0]
    sweeps = min(_SWEEPS, int(_MAX_WORK / _work(chain, mpo)))
    if sweeps == 0:
        return chain
    tolerance = max(_SETTLED * len(chain), _WORTHWHILE * cost)
    best = _Sweeper(chain, mpo, charges, max_bond).settled(sweeps, tolerance)
    if len(chain) <= _SHORT and max_bond <= _SMALL_BOND and sweeps == _SWEEPS:
        for sweeper in _other_starts(chain, mpo, charges, max_bond):
            other = sweeper.settled(sweeps, tolerance)
            if other.energy < best.energy - tolerance:
                best = other
    return best.tensors


def _work(chain: Sequence[Array], mpo: Sequence[Array]) -> float:
    """Return about the multiplications of one sweep, there and back."""
    products = 0.0  # of each site with its Hamiltonian, once
    for tensor, site in zip(chain, mpo):
        with_environments = tensor.size * largest_bond([tensor, tensor.T]) * 2 * len(site)
        with_mpo = tensor.size * site.size / 2
        products += with_environments + with_mpo
    return 2 * _KRYLOV * products


def _other_starts(
    chain: list[Array], mpo: list[Array], charges: Charges, max_bond: int
) -> Iterator["_Sweeper"]:
    """Yield other starts, each as it is and after a sweep in pairs.

    Only a pair of sites can change how many levels each charge has on the bond between them.
    """
    for tensors in _other_chains(chain, mpo, charges, max_bond):
        yield _Sweeper(tensors, mpo, charges, max_bond)
        sweeper = _Sweeper(tensors, mpo, charges, max_bond)
        sweeper.sweep(span=2)
        yield sweeper


def _other_chains(
    chain: list[Array], mpo: list[Array], charges: Charges, max_bond: int
) -> Iterator[list[Array]]:
    """Yield random chains with the charges of a chain's bonds, and ones swept at wider bonds."""
    rng = np.random.default_rng(0)
    own = _bond_charges(chain, charges)
    wide_bond = _WIDER * max_bond
    inner = [_with_neighbours(bond, charges)[:wide_bond] for bond in own[1:-1]]
    widened = [own[0], *inner, own[-1]]
    for _ in range(_RANDOM_STARTS):
        yield _random_chain(own, charges, rng)
        wide = _Sweeper(_random_chain(widened, charges, rng), mpo, charges, wide_bond)
        for _ in range(_WIDE_SWEEPS):
            wide.sweep(span=2)
        yield wide.tensors


def _with_neighbours(bond: Array, charges: Charges) -> Array:
    """Return a bond's charges, and then each that one particle more or less would give.

    No pair of sites could open those where two species alternate, since it holds only one of each.
    """
    steps = np.concatenate([charges.weights, -charges.weights])
    shifted = (bond[:, None] + steps).reshape(len(bond) * len(steps), bond.shape[1])
    return np.concatenate([bond, np.unique(_wrapped(shifted, charges), axis=0)])


def _random_chain(
    bond_charges: list[Array], charges: Charges, rng: np.random.Generator
) -> list[Array]:
    """Return a chain with a random number in each entry that the charges of its bonds allow."""
    tensors = []
    for left, weight, right in zip(bond_charges, charges.weights, bond_charges[1:]):
        is_allowed = _matching(_row_charges(left, weight, charges), right)
        entries = rng.normal(size=is_allowed.shape) * is_allowed
        tensors.append(entries.reshape(len(left), 2, len(right)))
    return tensors


def _wrapped(values: Array, charges: Charges) -> Array:
    """Return rows of charges with each parity as 0 or 1."""
    return np.where(charges.is_parity, values % 2, values)


def _row_charges(left: Array, weight: Array, charges: Charges) -> Array:
    """Return the charges of each pair (left level, bit) of a site. A bit 1 adds its `weight`."""
    by_bit = np.stack([left, left + weight], axis=1)
    return _wrapped(by_bit.reshape(2 * len(left), len(weight)), charges)


def _matching(rows: Array, columns: Array) -> Array:
    """Mark the entries of a matrix whose row and column have the same charges."""
    return (rows[:, None] == columns).all(axis=2)


def _bond_charges(chain: Sequence[Array], charges: Charges) -> list[Array]:
    """Return for each bond, both ends included, the charges (level, charge) to its left.

    Those of a level that the sites to its left never reach mean nothing, and decide no others.
    """
    bonds = [np.zeros((1, len(charges.is_parity)), int)]
    is_reached = np.ones(1, bool)
    for tensor, weight in zip(chain, charges.weights):
        rows = _row_charges(bonds[-1], weight, charges)
        sizes = np.abs(tensor * is_reached[:, None, None]).reshape(len(rows), -1)
        bonds.append(rows[sizes.argmax(axis=0)])
        is_reached = sizes.max(axis=0) > 0
    return bonds


class _Sweeper:
    """A chain under a Hamiltonian. It is swept from the left, and then mirrored for the way back.

    Between two passes all sites but the first are right-canonical, and each bond has the
    environment of the sites to its right. A chain that is given so may have bonds above the cap,
    and is cut.
    """

    def __init__(
        self, chain: Sequence[Array], mpo: Sequence[Array], charges: Charges, max_bond: int
    ) -> None:
        self.tensors = list(chain)
        self._mpo = list(mpo)
        self._charges = charges
        self._max_bond = max_bond
        self._bond_charges = _bond_charges(chain, charges)
        self._environments = [np.ones((1, 1, 1))] * (len(chain) + 1)
        for _ in range(2):
            for site in range(len(chain) - 1):
                self._move_on(site, self.tensors[site], span=1)
            self._mirror()

    def settled(self, sweeps: int, tolerance: float) -> _Swept:
        """Sweep single sites until the energy falls by less than `tolerance`, or `sweeps` times."""
        energy = np.inf
        for _ in range(sweeps):
            before = energy
            energy = self.sweep(span=1)
            if before - energy < tolerance:
                break
        return _Swept(energy, self.tensors)

    def sweep(self, span: int) -> float:
        """Replace each run of `span` sites, 1 or 2, there and back. Return the last energy."""
        for _ in range(2):
            for site in range(len(self.tensors) - 1):
                energy, tensor = self._best(site, span)
                self._move_on(site, tensor, span)
            self._mirror()
        return energy

    def _best(self, site: int, span: int) -> tuple[float, Array]:
        """Return the least energy that a run of sites can give, and the run as one tensor."""
        tensor = self.tensors[site]
        operator = self._mpo[site]
        rows = _row_charges(self._bond_charges[site], self._charges.weights[site], self._charges)
        if span == 2:
            tensor = joined(tensor, self.tensors[site + 1])
            pair = np.einsum("lpqm,mstr->lpsqtr", operator, self._mpo[site + 1], optimize=True)
            operator = pair.reshape(len(operator), 4, 4, -1)
            rows = _row_charges(rows, self._charges.weights[site + 1], self._charges)
        is_allowed = _matching(rows, self._bond_charges[site + span]).reshape(tensor.shape)
        left = self._environments[site]
        right = self._environments[site + span]
        return _lowest(left, operator, right, tensor, is_allowed)

    def _move_on(self, site: int, tensor: Array, span: int) -> None:
        """Make the first site of a run's tensor left-canonical, and hand the rest to the next."""
        rows = _row_charges(self._bond_charges[site], self._charges.weights[site], self._charges)
        matrix = tensor.reshape(len(rows), -1)
        levels = schmidt_vectors(matrix, rows)[: self._max_bond]
        isometry = np.transpose([level.vector for level in levels])
        rest = dagger(isometry) @ matrix
        rest = rest / np.linalg.norm(rest)
        if span == 1:
            rest = np.tensordot(rest, self.tensors[site + 1], 1)
        self.tensors[site] = isometry.reshape(len(tensor), 2, len(levels))
        self.tensors[site + 1] = rest.reshape(len(levels), 2, -1)
        self._bond_charges[site + 1] = np.array([level.charge for level in levels], int)
        half = _with_left(self._environments[site], self._mpo[site], self.tensors[site])
        grown = np.tensordot(self.tensors[site].conj(), half, ((0, 1), (0, 2)))
        self._environments[site + 1] = grown.swapaxes(1, 2)

    def _mirror(self) -> None:
        """Read everything from the other end. Negated, the charges again grow by each bit 1."""
        self.tensors = mirrored(self.tensors)
        self._mpo = [site.swapaxes(0, 3) for site in reversed(self._mpo)]
        self._environments.reverse()
        self._charges = self._charges._replace(weights=self._charges.weights[::-1])
        self._bond_charges = [_wrapped(-bond, self._charges) for bond in self._bond_charges[::-1]]


def _with_left(left: Array, operator: Array, tensor: Array) -> Array:
    """Return left · W · ket, with the axes (bra's left, ket's right, out, MPO's right)."""
    with_ket = np.tensordot(left, tensor, 1)
    return np.tensordot(with_ket, operator, ((1, 2), (0, 2)))


def _lowest(
    left: Array, operator: Array, right: Array, guess: Array, is_allowed: Array
) -> tuple[float, Array]:
    """Return the energy of a low tensor between two environments, and that normalised tensor.

    It has only the allowed entries, and is at least as low as the `guess`.
    """

    def as_tensor(entries: Array) -> Array:
        tensor = np.zeros(guess.shape, entries.dtype)
        tensor[is_allowed] = entries
        return tensor

    def apply(entries: Array) -> Array:
        half = _with_left(left, operator, as_tensor(entries))
        return np.tensordot(half, right, ((1, 3), (2, 1)))[is_allowed]

    if guess.size > _DENSE:
        energy, entries = _lowest_in_krylov_space(apply, guess[is_allowed])
        return energy, as_tensor(entries)
    whole = np.tensordot(np.tensordot(left, operator, (1, 0)), right, (4, 1))
    outs_then_ins = whole.transpose(0, 2, 4, 1, 3, 5)
    energy, entries = _lowest_eigenpair(outs_then_ins[is_allowed][:, is_allowed])
    return energy, as_tensor(entries)


def _lowest_eigenpair(matrix: Array) -> tuple[float, Array]:
    """Return the least eigenvalue of a Hermitian matrix, and its eigenvector."""
    values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, 0))
    return float(values[0]), vectors[:, 0]


def _lowest_in_krylov_space(apply: Callable[[Array], Array], guess: Array) -> tuple[float, Array]:
    """Return the least energy in the span of v, Hv, H²v, …, and its vector.

    The other sites will change, so a few steps serve better than SciPy's solvers, which converge.
    """
    basis = (guess / np.linalg.norm(guess))[None]  # orthonormal rows
    images = [apply(basis[0])]
    while len(basis) < _KRYLOV:
        new = images[-1]
        for _ in range(2):  # the second time removes what rounding has left
            new = new - (basis.conj() @ new) @ basis
        size = np.linalg.norm(new)
        if not size > _EXHAUSTED * np.linalg.norm(images[-1]):
            break
        basis = np.vstack([basis, new / size])
        images.append(apply(basis[-1]))
    energy, weights = _lowest_eigenpair(basis.conj() @ np.transpose(images))
    return energy, weights @ basis
