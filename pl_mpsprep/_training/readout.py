"""What is measured on a state vector, as bands of a sparse matrix.

A sum of Pauli words is Σ_m D_m X^m: for each mask m of flipped wires, a diagonal after the flips.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence
from scipy.sparse import csr_matrix

from pl_mpsprep._linalg import Array, dagger
from pl_mpsprep._training.observables import Marginal, Measured, expectation, outputs

_CACHED_ENTRIES = 1 << 22


class _Sparse(qml.SparseHamiltonian):
    """An observable that the adjoint method of default.qubit cannot turn into a dense matrix."""

    has_matrix = False


class Readout:
    """Observables and marginals on the wires 0 to width - 1. States are columns, or lanes."""

    def __init__(self, items: Sequence[Measured], width: int) -> None:
        self.items, self.width = items, width
        self.starts = np.cumsum([0, *map(outputs, items)]).tolist()
        self._words: dict[tuple[int, int], list[tuple[int, complex]]] = {}
        for start, item in zip(self.starts, items):
            for word, weight in () if isinstance(item, Marginal) else item.items():
                flips, signs = (
                    sum(1 << width - 1 - wire for wire, letter in word.items() if letter in letters)
                    for letters in ("XY", "YZ")
                )
                phase = (1, -1j, -1, 1j)[(flips & signs).bit_count() % 4]
                self._words.setdefault((start, flips), []).append((signs, weight * phase))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_cached"}

    def _made(self) -> Iterator[tuple[int, int, Array]]:
        index = np.arange(1 << self.width)
        for (output, flips), words in self._words.items():
            parities = ((np.bitwise_count(index & signs) & 1, weight) for signs, weight in words)
            terms = (np.where(odd, -weight, weight) for odd, weight in parities)
            yield output, flips, reduce(np.add, terms)

    @cached_property
    def _cached(self) -> list[tuple[int, int, Array]]:
        return list(self._made())

    def _bands(self) -> Iterator[tuple[int, int, Array]]:
        """Yield (output, mask, diagonal)."""
        is_small = len(self._words) << self.width <= _CACHED_ENTRIES
        return iter(self._cached) if is_small else self._made()

    def _marginals(self) -> Iterator[tuple[slice, Array]]:
        """Yield each marginal's outputs, and the basis states of each, as rows."""
        for start, item in zip(self.starts, self.items):
            if isinstance(item, Marginal):
                index = np.arange(1 << self.width).reshape((2,) * self.width)
                rows = np.moveaxis(index, item.wires, range(len(item.wires)))
                yield slice(start, start + outputs(item)), rows.reshape(outputs(item), -1)

    def _flipped(self, states: Array, flips: int) -> Array:
        return states.take(np.arange(1 << self.width) ^ flips, axis=-2) if flips else states

    def grams(self, states: Array) -> Array:
        """Return F†OF for each sample and output, from states (sample, amplitude, lane)."""
        result = np.zeros((len(states), self.starts[-1], *(states.shape[2],) * 2), complex)
        bras = np.ascontiguousarray(dagger(states))
        for output, flips, diagonal in self._bands():
            result[:, output] += bras @ (diagonal[:, None] * self._flipped(states, flips))
        for span, rows in self._marginals():
            result[:, span] = dagger(states[:, rows]) @ states[:, rows]
        return result

    def _weighted(self, weights: Array) -> dict[int, Array]:
        """Return the diagonal of each mask, as (amplitude, lane), of Σ weights[lane] · outputs."""
        bands: dict[int, Array] = {}
        for output, flips, diagonal in self._bands():
            bands[flips] = bands.get(flips, 0) + diagonal[:, None] * weights[:, output]
        for span, rows in self._marginals():
            outcomes = np.empty(rows.size, int)
            outcomes[rows] = np.arange(len(rows))[:, None]
            bands[0] = bands.get(0, 0) + weights[:, span].T[outcomes]
        return bands

    def applied(self, states: Array, weights: Array) -> Array:
        """Apply each lane's weighted sum of the outputs to states (amplitude, lane)."""
        result = np.zeros_like(states)
        if len(self._words) << self.width > _CACHED_ENTRIES and self.is_plain:
            for output, flips, diagonal in self._made():  # one band at a time, to save memory
                result += diagonal[:, None] * self._flipped(states, flips) * weights[:, output]
            return result
        for flips, diagonal in self._weighted(weights).items():
            result += diagonal * self._flipped(states, flips)
        return result

    @property
    def is_plain(self) -> bool:
        """Whether there are only observables."""
        return not any(isinstance(item, Marginal) for item in self.items)

    def observable(self, weights: Array, *, sparse: bool) -> Operator:
        """Return those sums as one observable, with the lanes on further wires.

        With `sparse` it has only a sparse matrix, even if it could be a sum of Pauli words.
        """
        if not sparse and self.is_plain and (weights == weights[0]).all():
            total = PauliSentence()
            for weight, item in zip(weights[0].tolist(), self.items):
                total += item * weight
            return expectation(total, 0).obs
        bands, lanes = self._weighted(weights), len(weights)
        size = lanes << self.width
        entries = np.stack(list(bands.values()), axis=2).astype(complex).ravel()
        columns = np.arange(size)[:, None] ^ lanes * np.array(list(bands))
        starts = np.arange(size + 1) * len(bands)
        matrix = csr_matrix((entries, columns.ravel(), starts), shape=(size, size))
        return (_Sparse if sparse else qml.SparseHamiltonian)(matrix, range(size.bit_length() - 1))
