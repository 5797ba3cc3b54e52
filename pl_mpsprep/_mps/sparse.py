"""A sum of a few basis states as a chain of sparse tensors. No dense vector is formed.

Each basis state is a string of bits. A level of a bond stands for one of the strings' distinct
beginnings up to that bond, or for one of their distinct endings from it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._mps.compression import compressed_chain, within
from pl_mpsprep._mps.tensors import as_numpy, is_trainable, numbers, rescaled


@dataclass(frozen=True)
class SparseSite:
    """A sparse tensor (left, physical, right), with the methods that compression needs."""

    indices: tuple[Array, ...]  # for each axis, the index of each entry
    values: Array
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.shape[0]

    def reshape(self, rows: int, columns: int) -> csr_array:
        """Return the site as a sparse matrix. One of the two sizes is -1, and is worked out."""
        size = math.prod(self.shape)
        if rows > 0:
            columns = size // rows
        else:
            rows = size // columns
        flat_indices = np.ravel_multi_index(self.indices, self.shape)
        rows_and_columns = divmod(flat_indices, columns)
        return coo_array((self.values, rows_and_columns), shape=(rows, columns)).tocsr()

    def transpose(self, *axes: int) -> "SparseSite":
        """Return the site with its axes in another order."""
        indices = tuple(self.indices[axis] for axis in axes)
        shape = tuple(self.shape[axis] for axis in axes)
        return SparseSite(indices, self.values, shape)

    def dense(self) -> Array:
        """Return the site as an array."""
        return self.reshape(len(self), -1).toarray().reshape(self.shape)


@dataclass(frozen=True)
class BasisSum:
    """A normalised sum of distinct basis states, none of amplitude zero."""

    bits: Array  # (basis state, wire)
    amplitudes: Array

    @classmethod
    def of(cls, given: Any) -> "BasisSum":
        """Read a user's mapping from strings, or tuples, of 0 and 1 to amplitudes."""
        if not isinstance(given, Mapping) or not given:
            raise ValueError(
                'amplitudes must map bit strings to numbers, as {"01": 0.6, "10": 0.8}.'
            )
        bits = _bits_of_keys(given)
        if any(map(is_trainable, given.values())):
            raise ValueError("amplitudes get no gradient; detach them, or use MPS.from_vector.")
        values = as_numpy(numbers("amplitudes", list(given.values())))
        if values.ndim != 1 or not values.any():
            raise ValueError("amplitudes needs one number for each key, and not all of them zero.")
        scaled = rescaled(values)  # so that the norm cannot overflow
        present = values != 0
        return cls(bits[present].astype(int), scaled[present] / np.linalg.norm(scaled))

    def as_mapping(self) -> dict[tuple[int, ...], complex]:
        """Return the amplitude of each tuple of bits, as `of` reads them."""
        keys = [tuple(row) for row in self.bits.tolist()]
        return dict(zip(keys, self.amplitudes.tolist()))

    def sites(self, centre: int | None = None) -> list[SparseSite]:
        """Return the chain with the amplitudes on the site `centre`, and ones on the others.

        Left of it a level stands for a beginning of the strings, and right of it for an ending. The
        default centre makes the bonds smallest. With centre=0 the chain is right-canonical, since
        distinct endings are orthonormal.
        """
        width = self.bits.shape[1]
        endings = _ending_levels(self.bits)
        beginnings = _ending_levels(self.bits[:, ::-1])[::-1]  # the endings of the mirror image
        if centre is None:
            # Along the chain the beginnings grow in number, and the endings dwindle.
            centre = 0
            for bond in range(1, width):
                if beginnings[bond].max() < endings[bond].max():
                    centre += 1
        levels = beginnings[: centre + 1] + endings[centre + 1 :]
        sites = []
        for wire in range(width):
            amplitudes = self.amplitudes if wire == centre else None
            sites.append(_site(self.bits[:, wire], levels[wire], levels[wire + 1], amplitudes))
        return sites

    def compressed(
        self, max_bond: int | None, max_error: float | None
    ) -> tuple[list[Array], float]:
        """Return the dense tensors of a chain within the limits, and 1 - fidelity."""
        rights = self.sites(centre=0)
        return compressed_chain(rights, within(len(rights) - 1, max_bond, max_error))


def sparse_amplitudes(vector: Any) -> dict[str, complex]:
    """Return the entries of SciPy's sparse vector, column or row, by their bit strings."""
    entries = coo_array(vector, copy=True)
    entries.sum_duplicates()
    width = max(1, qubits(max(vector.shape)))
    indices = np.sum(entries.coords, axis=0).tolist()  # in a column or a row, one coordinate is 0
    return {f"{index:0{width}b}": value for index, value in zip(indices, entries.data)}


def _bits_of_keys(given: Mapping[Any, Any]) -> Array:
    """Return the keys of a user's amplitudes as bits (key, wire), having checked them."""
    if any(map(_is_alpha_beta_pair, given)):
        raise ValueError(
            "Keys that are pairs (alpha, beta) need their orbitals interleaved, with the "
            "fermions' signs: use pl_mpsprep.qchem.from_ci. For plain bits join each key."
        )
    keys = ["".join(map(str, key)) if isinstance(key, tuple) else key for key in given]
    for key in keys:
        is_bit_string = isinstance(key, str) and key != "" and set(key) <= {"0", "1"}
        if not is_bit_string or len(key) != len(keys[0]):
            raise ValueError(
                f"Each key of amplitudes must be a string of 0 and 1, one for each wire, and "
                f"all of one length; got {key!r}."
            )
    if len(set(keys)) < len(keys):
        raise ValueError("amplitudes names one basis state twice; add up its amplitudes.")
    characters = np.frombuffer("".join(keys).encode(), np.uint8)
    return characters.reshape(len(keys), -1) - ord("0")


def _is_alpha_beta_pair(key: Any) -> bool:
    """Tell whether a key looks like a chemist's (alpha, beta), and not like the bits of two wires.

    Such occupations come as two texts of one length, or as two bit masks.
    """
    if not isinstance(key, tuple) or len(key) != 2:
        return False
    alpha, beta = key
    if isinstance(alpha, str) and isinstance(beta, str):
        return alpha.startswith("0b") or len(alpha) == len(beta) > 1
    return isinstance(alpha, Integral) and isinstance(beta, Integral) and max(key) > 1


def _ending_levels(bits: Array) -> list[Array]:
    """Number the distinct endings of some strings (string, wire), from each bond on.

    Return for each bond, both ends included, the number of each string's ending.
    """
    last_to_first = [np.zeros(len(bits), int)]  # all strings share the empty ending
    for column in bits.T[::-1]:
        codes = 2 * last_to_first[-1] + column  # an ending is one bit and a shorter ending
        _, levels = np.unique(codes, return_inverse=True)
        last_to_first.append(levels)
    return last_to_first[::-1]


def _site(bits: Array, left: Array, right: Array, amplitudes: Array | None) -> SparseSite:
    """Return the site that takes each string from its level on one bond to that on the next.

    Each argument has an entry for each string. The site's entries are the `amplitudes`, or else 1.
    """
    shape = (int(left.max()) + 1, 2, int(right.max()) + 1)
    flat_indices = np.ravel_multi_index((left, bits, right), shape)
    _, strings = np.unique(flat_indices, return_index=True)  # one of those that share an entry
    values = np.ones(len(strings)) if amplitudes is None else amplitudes[strings]
    return SparseSite((left[strings], bits[strings], right[strings]), values, shape)
