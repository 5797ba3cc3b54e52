"""A state given by a few basis states and their amplitudes, which is never a dense vector.

Distinct endings of the strings are orthonormal, so with one level for each, the tensors are
right-canonical as they stand, and have one entry for each level.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._mps.tensors import as_numpy, is_trainable, numbers, rescaled


@dataclass(frozen=True)
class SparseSite:
    """As much of an array (left, physical, right) as a compression needs."""

    indices: tuple[Array, ...]
    values: Array
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.shape[0]

    def reshape(self, rows: int, columns: int) -> csr_array:
        """Return the site as a sparse matrix."""
        size, flat = int(np.prod(self.shape)), np.ravel_multi_index(self.indices, self.shape)
        shape = (rows, size // rows) if rows > 0 else (size // columns, columns)
        return coo_array((self.values, divmod(flat, shape[1])), shape=shape).tocsr()

    def transpose(self, *axes: int) -> "SparseSite":
        """Return the site with its axes in another order."""
        indices, shape = (tuple(part[axis] for axis in axes) for part in (self.indices, self.shape))
        return SparseSite(indices, self.values, shape)  # type: ignore[arg-type]


def sparse_amplitudes(vector: Any) -> dict[str, complex]:
    """Return the entries of one of SciPy's sparse vectors, by their bit strings."""
    entries = coo_array(vector, copy=True)
    entries.sum_duplicates()
    width = max(1, qubits(max(vector.shape)))
    indices = np.sum(entries.coords, axis=0).tolist()
    return {f"{index:0{width}b}": value for index, value in zip(indices, entries.data)}


def _is_pair_of_strings(key: Any) -> bool:
    """Tell whether a key looks like (alpha, beta): as text of one length, or as bit masks."""
    if not isinstance(key, tuple) or len(key) != 2:
        return False
    if all(isinstance(part, str) for part in key):
        return key[0].startswith("0b") or len(key[0]) == len(key[1]) > 1
    return all(isinstance(part, Integral) for part in key) and max(key) > 1


def _endings(bits: Array) -> list[Array]:
    """Return for each bond the number of each string's ending from there."""
    result = [np.zeros(len(bits), int)]
    for column in bits.T[::-1]:
        result.append(np.unique(2 * result[-1] + column, return_inverse=True)[1])
    return result[::-1]


def _site(bits: Array, left: Array, right: Array, amplitudes: Array | None) -> SparseSite:
    """Return the site that takes each string from one bond's level to the next's."""
    shape = int(left.max()) + 1, 2, int(right.max()) + 1
    rows = np.unique(np.ravel_multi_index((left, bits, right), shape), return_index=True)[1]
    values = np.ones(len(rows)) if amplitudes is None else amplitudes[rows]
    return SparseSite((left[rows], bits[rows], right[rows]), values, shape)


@dataclass(frozen=True)
class Determinants:
    """Distinct rows of bits, and their normalised amplitudes."""

    bits: Array
    amplitudes: Array

    @classmethod
    def of(cls, given: Any) -> "Determinants":
        """Read a mapping from strings, or other sequences, of 0 and 1."""
        if not isinstance(given, Mapping) or not given:
            raise ValueError(
                'amplitudes must map bit strings to numbers, as {"01": 0.6, "10": 0.8}.'
            )
        if any(map(_is_pair_of_strings, given)):
            raise ValueError(
                "Keys that are pairs (alpha, beta) need their orbitals interleaved, with the "
                "fermions' signs: use pl_mpsprep.qchem.from_ci. For plain bits join each key."
            )
        keys = ["".join(map(str, key)) if isinstance(key, tuple) else key for key in given]
        for key in keys:
            if not isinstance(key, str) or not key or key.strip("01") or len(key) != len(keys[0]):
                raise ValueError(
                    f"Each key of amplitudes must be a string of 0 and 1, one for each wire, and "
                    f"all of one length; got {key!r}."
                )
        if len(set(keys)) < len(keys):
            raise ValueError("amplitudes names one basis state twice; add up its amplitudes.")
        if any(map(is_trainable, given.values())):
            raise ValueError("amplitudes get no gradient; detach them, or use MPS.from_vector.")
        values = as_numpy(numbers("amplitudes", list(given.values())))
        if values.ndim != 1 or not values.any():
            raise ValueError("amplitudes needs one number for each key, and not all of them zero.")
        bits = np.frombuffer("".join(keys).encode(), np.uint8).reshape(len(keys), -1) - ord("0")
        scaled = rescaled(values) if np.iscomplexobj(values) else rescaled(values).real
        return cls(bits[values != 0].astype(int), scaled[values != 0] / np.linalg.norm(scaled))

    def sites(self, centre: int | None = None) -> list[SparseSite]:
        """Return the chain with the amplitudes on one site, by default where that is smallest.

        Left of it a level stands for a beginning of the strings, and right of it for an ending.
        """
        endings, beginnings = _endings(self.bits), _endings(self.bits[:, ::-1])[::-1]
        if centre is None:
            centre = sum(a.max() < b.max() for a, b in zip(beginnings[1:-1], endings[1:-1]))
        levels = beginnings[: centre + 1] + endings[centre + 1 :]
        return [
            _site(column, levels[k], levels[k + 1], self.amplitudes if k == centre else None)
            for k, column in enumerate(self.bits.T)
        ]
