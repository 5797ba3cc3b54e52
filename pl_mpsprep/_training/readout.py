"""Observables and marginals on state vectors.

A sum of Pauli words is Σ_m D_m X^m: for each mask m of flipped wires, a diagonal after the flips.
Those are the bands of a sparse matrix.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import groupby

import numpy as np

from pl_mpsprep._linalg import Array, dagger
from pl_mpsprep._mps.ground import paulis
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.observables import Marginal, Measured, outputs

_CACHED_ENTRIES = 1 << 22


@stored_as("Readout")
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
            terms = (weight * paulis.signs_on(index, signs) for signs, weight in words)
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

    def applied(self, states: Array, weights: Array) -> Array:
        """Return Σ O F W over the outputs, for states F and weights W shaped as `grams`."""
        result = np.zeros_like(states)
        for output, bands in groupby(self._bands(), lambda band: band[0]):
            mixed = (np.multiply if states.shape[2] == 1 else np.matmul)(states, weights[:, output])
            for _, flips, diagonal in bands:
                result += diagonal[:, None] * self._flipped(mixed, flips)
        for span, rows in self._marginals():
            result[:, rows] += states[:, rows] @ weights[:, span]
        return result
