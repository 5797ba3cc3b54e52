"""Between CI coefficients, with all up electrons before all down ones, and PennyLane's wires.

A string is an integer whose bit k says whether orbital k holds an electron of one spin. A CI matrix
has a row for each up string and a column for each down string, both in rising order, as in PySCF.
On the wires, orbital k has 2k for up and 2k + 1 for down.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._checks import whole
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.charges import factorised
from pl_mpsprep._mps.ground.diagonalisation import NOISE
from pl_mpsprep._mps.tensors import as_numpy, numbers
from pl_mpsprep._mps.unreadable import comes_from
from pl_mpsprep._state.mps import MPS


class OnWires(NamedTuple):
    """Some determinants as basis states of the wires up, down, up, …"""

    bits: Array  # (determinants, wires)
    signs: Array  # the ±1 that each takes when its electrons are put in the order of the wires


def _interleaved(up: Array, down: Array) -> OnWires:
    """Put determinants on the wires, given each spin's occupations as (determinants, orbitals)."""
    # Each up electron changes places with the down electrons of all the earlier orbitals.
    down_before = down.cumsum(axis=1) - down
    crossings = (up * down_before).sum(axis=1)
    bits = np.stack([up, down], axis=2).reshape(len(up), -1)
    return OnWires(bits, signs=1 - 2 * (crossings % 2))


def _all_pairs(up: Array, down: Array) -> OnWires:
    """Put each up string with each down string on the wires, in the order of a flat CI matrix."""
    return _interleaved(np.repeat(up, len(down), axis=0), np.tile(down, (len(up), 1)))


@dataclass(frozen=True)
class Space:
    """All determinants of some up and down electrons in some orbitals."""

    orbitals: int
    up: int
    down: int

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a CI matrix."""
        return math.comb(self.orbitals, self.up), math.comb(self.orbitals, self.down)

    @cached_property
    def _up_strings(self) -> Array:
        return _occupied_orbitals(self.orbitals, self.up)

    @cached_property
    def _down_strings(self) -> Array:
        return _occupied_orbitals(self.orbitals, self.down)

    @cached_property
    def on_wires(self) -> OnWires:
        """The bits and the sign of each entry of a flattened CI matrix."""
        one_hot = np.eye(self.orbitals, dtype=int)
        up = one_hot[self._up_strings].sum(axis=1)  # (strings, orbitals)
        down = one_hot[self._down_strings].sum(axis=1)
        return _all_pairs(up, down)

    @cached_property
    def indices(self) -> Array:
        """The basis state of each entry of a flattened CI matrix, as an integer."""
        place_values = 2 ** np.arange(2 * self.orbitals)[::-1]
        return self.on_wires.bits @ place_values

    def rotated(self, ci: Array, rotation: Array) -> Array:
        """Return a CI matrix in the orbitals that are the columns of an orthogonal matrix."""
        up = _string_overlaps(rotation, self._up_strings)
        down = _string_overlaps(rotation, self._down_strings)
        return up.T @ ci @ down

    def density(self, ci: Array) -> Array:
        """Return the one-electron density matrix ⟨a†_p a_q⟩ of a real state, summed over spins."""
        total = np.zeros((self.orbitals, self.orbitals))
        total += self._spin_density(ci, self._up_strings)
        total += self._spin_density(ci.T, self._down_strings)
        return total

    def _spin_density(self, ci: Array, occupied: Array) -> Array:
        """Return ⟨a†_p a_q⟩ for the spin of the rows of `ci`, whose strings `occupied` lists."""
        electron_bits = 2**occupied
        strings = electron_bits.sum(axis=1, keepdims=True)
        # Number the strings that are left when each electron in turn is removed.
        shorter, shorter_index = np.unique(strings - electron_bits, return_inverse=True)
        shorter_index = shorter_index.reshape(occupied.shape)
        # removed[q] is the CI matrix of a_q|ψ⟩, with a factor -1 for each electron that a_q passes.
        removed = np.zeros((self.orbitals, len(shorter), ci.shape[1]))
        signs = (-1) ** np.arange(occupied.shape[1])
        removed[occupied, shorter_index] = signs[:, None] * ci[:, None]
        return np.tensordot(removed, removed, ((1, 2), (1, 2)))

    def chain(self, ci: Array, max_bond: int | None = None) -> list[Array]:
        """Return left-canonical tensors of a normalised CI matrix, one for each wire."""
        amplitudes = ci.ravel() * self.on_wires.signs
        weights = np.tile([[1, 1], [1, -1]], (self.orbitals, 1))  # of the number, and of 2 S_z
        return factorised(self.indices, amplitudes, weights, max_bond, NOISE).tensors


def _occupied_orbitals(orbitals: int, electrons: int) -> Array:
    """Return the orbital of each electron, (strings, electrons), with strings in rising order."""
    choices = itertools.combinations(range(orbitals), electrons)
    # The highest orbital is a string's most significant bit.
    return np.array(sorted(choices, key=lambda occupied: occupied[::-1]), int)


def _string_overlaps(rotation: Array, occupied: Array) -> Array:
    """Return ⟨string i of the old orbitals|string j of the new⟩, a minor of the rotation.

    `occupied` is as from `_occupied_orbitals`.
    """
    overlaps = []
    for old in occupied:
        submatrices = rotation[old][:, occupied].swapaxes(0, 1)  # (new strings, old, new)
        overlaps.append(np.linalg.det(submatrices))
    return np.array(overlaps)


def _occupations(string: Any, orbitals: int | None) -> list[int]:
    """Return the 0 or 1 of each orbital, from the first, for a string as `from_ci` takes it."""
    is_binary_literal = (
        isinstance(string, str) and string.startswith("0b") and set(string[2:]) <= {"0", "1"}
    )
    if is_binary_literal:
        string = int(string, 2)
    if isinstance(string, Integral):
        if orbitals is None or not 0 <= int(string) < 2**orbitals:
            raise ValueError(f"The string {string:#b} needs n_orbitals, large enough to hold it.")
        return [(int(string) // 2**orbital) % 2 for orbital in range(orbitals)]
    digits = []
    if isinstance(string, str | tuple):
        digits = [str(digit) for digit in string]
    is_binary = len(digits) > 0 and set(digits) <= {"0", "1"}
    has_right_length = orbitals is None or orbitals == len(digits)
    if not (is_binary and has_right_length):
        raise ValueError(f"A string must have a 0 or a 1 for each orbital; got {string!r}.")
    return [int(digit) for digit in digits]


def _read_mapping(ci: Mapping[Any, Any], orbitals: int | None) -> tuple[OnWires, Array]:
    """Return the determinants and the coefficients of a mapping {(alpha, beta): coefficient}."""
    if not ci or not all(isinstance(key, tuple) and len(key) == 2 for key in ci):
        raise ValueError('ci must map pairs (alpha, beta) to numbers, as {("10", "01"): 1}.')
    up = []
    down = []
    for alpha, beta in ci:
        up.append(_occupations(alpha, orbitals))
        down.append(_occupations(beta, orbitals))
    lengths = {len(occupations) for occupations in up + down}
    if len(lengths) > 1:
        raise ValueError("The strings of ci must all have one length.")
    coefficients = as_numpy(numbers("ci", list(ci.values())))
    return _interleaved(np.array(up), np.array(down)), coefficients


def _by_spin(electrons: Any) -> tuple[int, int]:
    """Return the up and the down electrons, from the user's pair or from its sum."""
    if np.shape(electrons) == (2,):
        up, down = [whole("n_electrons", count, 0) for count in electrons]
        return up, down
    total = whole("n_electrons", electrons, 0)
    return total - total // 2, total // 2


def _read_matrix(ci: Any, orbitals: int | None, electrons: Any) -> tuple[OnWires, Array]:
    """Return the determinants and the coefficients of a CI matrix, which may be flattened."""
    if orbitals is None or electrons is None:
        raise ValueError("A CI matrix needs n_orbitals and n_electrons.")
    up, down = _by_spin(electrons)
    space = Space(orbitals, up, down)
    coefficients = as_numpy(numbers("ci", ci))
    flat_shape = (math.prod(space.shape),)
    if coefficients.shape not in (space.shape, flat_shape):
        raise ValueError(
            f"{up} alpha and {down} beta electrons in {orbitals} orbitals have a CI matrix of "
            f"shape {space.shape}; got {coefficients.shape}. A CISD vector needs its solver's "
            "to_fcivec first, and a selected-CI vector must still be PySCF's SCIvector."
        )
    return space.on_wires, coefficients


def is_selected(ci: Any) -> bool:
    """Tell whether this is PySCF's selected-CI vector: a CI matrix of only some strings."""
    return comes_from(ci, "pyscf") and hasattr(ci, "_strs")


def _read_selected(ci: Any, orbitals: int | None, electrons: Any) -> tuple[OnWires, Array]:
    """Return the determinants and the coefficients of a selected-CI vector."""
    shape = () if ci._strs is None else tuple(len(strings) for strings in ci._strs)
    if not shape or ci.shape not in (shape, (math.prod(shape),)):
        raise ValueError(
            "This selected-CI vector has lost its strings, _strs, as by slicing or pickling. "
            "Give it as its solver returned it."
        )
    up_strings, down_strings = ci._strs
    up = np.array([_occupations(string, orbitals) for string in up_strings])
    down = np.array([_occupations(string, orbitals) for string in down_strings])
    own = (int(up[0].sum()), int(down[0].sum()))
    if electrons is not None:
        is_pair = np.shape(electrons) == (2,)
        given = _by_spin(electrons)
        agrees = given == own if is_pair else sum(given) == sum(own)
        if not agrees:
            raise ValueError(
                f"This selected-CI vector has {own} electrons; got n_electrons={electrons}."
            )
    return _all_pairs(up, down), as_numpy(numbers("ci", np.asarray(ci)))


def filled_in(selected: Any, space: Space) -> Array:
    """Return the whole CI matrix of a selected-CI vector, with zeros for the other strings."""
    determinants, coefficients = _read_selected(selected, space.orbitals, (space.up, space.down))
    entry_of = {bits.tobytes(): entry for entry, bits in enumerate(space.on_wires.bits)}
    ci = np.zeros(space.shape)
    ci.flat[[entry_of[bits.tobytes()] for bits in determinants.bits]] = coefficients.ravel()
    return ci


def from_ci(ci: Any, n_orbitals: int | None = None, n_electrons: Any = None) -> MPS:
    """Return the state of CI coefficients, on the wires up, down, up, … and with their signs.

    The coefficients are those of determinants with all alpha electrons before all beta ones.

    Args:
        ci: PySCF's FCI or CASCI matrix, its selected-CI vector, or a mapping from (alpha, beta) to
            coefficients. A string such as "1100" starts with orbital 0. In an integer, or in
            PySCF's "0b11", orbital k is the bit of value 2^k. A CISD vector needs its solver's
            `to_fcivec` first.
        n_orbitals: the spatial orbitals. Only plain strings do without it.
        n_electrons: for a matrix, the pair (alpha, beta), or their sum if they differ by at most 1.
            A selected-CI vector knows its own.

    Raises:
        ValueError: if a determinant stands twice, or the strings or the matrix do not suit the
            numbers of orbitals and electrons.

    >>> mp.qchem.from_ci({("01", "10"): 1}).to_vector()[0b0110].item()
    -1.0
    """
    orbitals = None if n_orbitals is None else whole("n_orbitals", n_orbitals)
    if isinstance(ci, Mapping):
        determinants, coefficients = _read_mapping(ci, orbitals)
    elif is_selected(ci):
        determinants, coefficients = _read_selected(ci, orbitals, n_electrons)
    else:
        determinants, coefficients = _read_matrix(ci, orbitals, n_electrons)
    basis_states = [tuple(bits) for bits in determinants.bits.tolist()]
    signed = coefficients.ravel() * determinants.signs
    amplitudes = dict(zip(basis_states, signed.tolist()))
    if len(amplitudes) < len(basis_states):
        raise ValueError("ci names one determinant twice; add up its coefficients.")
    return MPS.from_amplitudes(amplitudes)
