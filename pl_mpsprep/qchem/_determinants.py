"""Between CI coefficients, with all up electrons before all down ones, and PennyLane's wires.

A string is an integer whose bit k says whether orbital k holds an electron of one spin. A CI matrix
has a row for each up string and a column for each down string, both in rising order, as in PySCF.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from pl_mpsprep._checks import whole
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.charges import factorised
from pl_mpsprep._mps.ground.diagonalisation import NOISE
from pl_mpsprep._mps.tensors import as_numpy, numbers
from pl_mpsprep._state.mps import MPS


def _interleaved(up: Array, down: Array) -> tuple[Array, Array]:
    """Return the bits on the wires for rows of occupations, and the signs of that reordering."""
    crossings = (up * (down.cumsum(axis=1) - down)).sum(axis=1)
    return np.stack([up, down], axis=2).reshape(len(up), -1), 1 - 2 * (crossings % 2)


@dataclass(frozen=True)
class Space:
    """All determinants of some up and down electrons in some orbitals."""

    orbitals: int
    electrons: tuple[int, int]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a CI matrix."""
        return tuple(math.comb(self.orbitals, count) for count in self.electrons)

    @cached_property
    def _occupied(self) -> list[Array]:
        """For each spin, the occupied orbitals of each string."""
        choices = (itertools.combinations(range(self.orbitals), n) for n in self.electrons)
        return [np.array(sorted(some, key=lambda row: row[::-1]), int) for some in choices]

    @cached_property
    def on_wires(self) -> tuple[Array, Array]:
        """The bits and the sign of each entry of a flattened CI matrix."""
        up, down = (np.eye(self.orbitals, dtype=int)[rows].sum(axis=1) for rows in self._occupied)
        return _interleaved(np.repeat(up, len(down), axis=0), np.tile(down, (len(up), 1)))

    @cached_property
    def indices(self) -> Array:
        """The basis state of each entry of a flattened CI matrix, as an integer."""
        return self.on_wires[0] @ (1 << np.arange(2 * self.orbitals)[::-1])

    def rotated(self, ci: Array, rotation: Array) -> Array:
        """Return a CI matrix in the orbitals that are the columns of an orthogonal matrix."""
        up, down = (
            np.array([np.linalg.det(rotation[row][:, rows].swapaxes(0, 1)) for row in rows])
            for rows in self._occupied
        )
        return up.T @ ci @ down

    def density(self, ci: Array) -> Array:
        """Return the one-electron density matrix, summed over the spins."""
        total = np.zeros((self.orbitals, self.orbitals))
        for rows, matrix in zip(self._occupied, (ci, ci.T)):
            strings = (1 << rows).sum(axis=1, keepdims=True)
            fewer, targets = np.unique(strings - (1 << rows), return_inverse=True)
            removed = np.zeros((self.orbitals, len(fewer), matrix.shape[1]))
            signs = (-1) ** np.arange(rows.shape[1])
            removed[rows, targets.reshape(rows.shape)] = signs[:, None] * matrix[:, None]
            total += np.tensordot(removed, removed, ((1, 2), (1, 2)))
        return total

    def chain(self, ci: Array, max_bond: int | None = None) -> list[Array]:
        """Return left-canonical tensors of a normalised CI matrix, one for each wire."""
        amplitudes = ci.ravel() * self.on_wires[1]
        weights = np.tile([[1, 1], [1, -1]], (self.orbitals, 1))  # of the number, and of 2 S_z
        return factorised(self.indices, amplitudes, weights, max_bond, NOISE)[0]


def _occupations(string: Any, orbitals: int | None) -> list[int]:
    """Return the bit of each orbital, from the first."""
    if isinstance(string, str) and string.startswith("0b") and not string[2:].strip("01"):
        string = int(string, 2)
    if isinstance(string, Integral):
        if orbitals is None or not 0 <= int(string) < 1 << orbitals:
            raise ValueError(f"The string {string:#b} needs n_orbitals, large enough to hold it.")
        return [int(string) >> k & 1 for k in range(orbitals)]
    bits = [*map(str, string)] if isinstance(string, str | tuple) else []
    if not bits or set(bits) - {"0", "1"} or orbitals not in (None, len(bits)):
        raise ValueError(f"A string must have a 0 or a 1 for each orbital; got {string!r}.")
    return [*map(int, bits)]


def from_ci(ci: Any, n_orbitals: int | None = None, n_electrons: Any = None) -> MPS:
    """Return the state of CI coefficients, on the wires up, down, up, … and with their signs.

    The coefficients are those of determinants with all alpha electrons before all beta ones.

    Args:
        ci: PySCF's FCI or CASCI matrix, or a mapping from (alpha, beta) to coefficients. A string
            such as "1100" starts with orbital 0. In an integer, or in PySCF's "0b11", orbital k is
            the bit of value 2^k.
        n_orbitals: the spatial orbitals. Only plain strings do without it.
        n_electrons: for a matrix, the pair (alpha, beta), or their sum if they differ by at most 1.

    Raises:
        ValueError: if a determinant stands twice, or the strings or the matrix do not suit the
            numbers of orbitals and electrons.

    >>> mp.qchem.from_ci({("01", "10"): 1}).to_vector()[0b0110].item()
    -1.0
    """
    orbitals = None if n_orbitals is None else whole("n_orbitals", n_orbitals)
    if isinstance(ci, Mapping):
        if not ci or not all(isinstance(key, tuple) and len(key) == 2 for key in ci):
            raise ValueError('ci must map pairs (alpha, beta) to numbers, as {("10", "01"): 1}.')
        rows = [_occupations(string, orbitals) for key in ci for string in key]
        if len(set(map(len, rows))) > 1:
            raise ValueError("The strings of ci must all have one length.")
        bits, signs = _interleaved(np.array(rows[::2]), np.array(rows[1::2]))
        values = as_numpy(numbers("ci", list(ci.values())))
    else:
        if orbitals is None or n_electrons is None:
            raise ValueError("A CI matrix needs n_orbitals and n_electrons.")
        if np.shape(n_electrons) != (2,):
            total = whole("n_electrons", n_electrons, 0)
            n_electrons = total - total // 2, total // 2
        up, down = (whole("n_electrons", count, 0) for count in n_electrons)
        space, values = Space(orbitals, (up, down)), as_numpy(numbers("ci", ci))
        if values.shape not in (space.shape, (math.prod(space.shape),)):
            raise ValueError(
                f"{up} alpha and {down} beta electrons in {orbitals} orbitals have a CI matrix of "
                f"shape {space.shape}; got {values.shape}."
            )
        bits, signs = space.on_wires
    amplitudes = dict(zip(map(tuple, bits.tolist()), (values.ravel() * signs).tolist()))
    if len(amplitudes) < len(bits):
        raise ValueError("ci names one determinant twice; add up its coefficients.")
    return MPS.from_amplitudes(amplitudes)
