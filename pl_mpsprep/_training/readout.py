"""Observables and marginals on state vectors.

A sum of Pauli words is Σ_m D_m X^m: for each mask m of flipped wires, a diagonal after the flips.
Those are the *bands* of a sparse matrix. A mask is an integer with a bit for each wire, and the
first wire is the most significant, as in the index of an amplitude.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
from pennylane.pauli import PauliWord

from pl_mpsprep._linalg import Array, dagger
from pl_mpsprep._mps.ground import paulis
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.observables import Marginal, Measured, outputs

_CACHED_ENTRIES = 2**22  # in all the diagonals, up to which they are kept between calls
_POWERS_OF_MINUS_I = (1, -1j, -1, 1j)


class _Band(NamedTuple):
    """One part D X^m of an output's observable: the mask m of `flips`, and then the `diagonal`."""

    output: int
    flips: int
    diagonal: Array


def _mask(word: PauliWord, letters: str, width: int) -> int:
    """Return the mask of the wires on which a word has one of these letters."""
    return sum(2 ** (width - 1 - wire) for wire, letter in word.items() if letter in letters)


@stored_as("Readout")
class Readout:
    """Observables and marginals on the wires 0 to width - 1.

    States come as (sample, amplitude, lane). Matrix elements are taken between the lanes of each
    sample, so a single lane gives expectation values.

    Attributes:
        starts: the first output of each item, and then the number of all outputs.
    """

    def __init__(self, items: Sequence[Measured], width: int) -> None:
        self.items = items
        self.width = width
        output_counts = [outputs(item) for item in items]
        self.starts = np.cumsum([0, *output_counts]).tolist()
        # By (output, mask of flips), the words of that band as (mask of signs, coefficient).
        self._words: dict[tuple[int, int], list[tuple[int, complex]]] = {}
        for output, item in zip(self.starts, items):
            if isinstance(item, Marginal):
                continue
            for word, weight in item.items():
                # Y = -i Z X, so each Y is a flip, a sign and a factor of -i.
                flips = _mask(word, "XY", width)
                signs = _mask(word, "YZ", width)
                y_count = list(word.values()).count("Y")
                phase = _POWERS_OF_MINUS_I[y_count % 4]
                self._words.setdefault((output, flips), []).append((signs, weight * phase))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_cached"}

    def _computed_bands(self) -> Iterator[_Band]:
        """Yield the bands of all the observables, making one diagonal at a time."""
        basis_states = np.arange(2**self.width)
        for (output, flips), words in self._words.items():
            terms = (weight * paulis.signs_on(basis_states, signs) for signs, weight in words)
            yield _Band(output, flips, reduce(np.add, terms))

    @cached_property
    def _cached(self) -> list[_Band]:
        return list(self._computed_bands())

    def _bands(self) -> Iterator[_Band]:
        """Return the bands in the order of their outputs. They are kept if they are small."""
        entries = len(self._words) * 2**self.width
        if entries <= _CACHED_ENTRIES:
            return iter(self._cached)
        return self._computed_bands()

    def _marginals(self) -> Iterator[tuple[slice, Array]]:
        """Yield each marginal's outputs, and a row for each with the basis states that it sums."""
        for start, item in zip(self.starts, self.items):
            if isinstance(item, Marginal):
                by_wire = np.arange(2**self.width).reshape((2,) * self.width)
                measured_first = np.moveaxis(by_wire, item.wires, range(len(item.wires)))
                count = outputs(item)
                yield slice(start, start + count), measured_first.reshape(count, -1)

    def _flipped(self, states: Array, flips: int) -> Array:
        """Return states (…, amplitude, lane) after an X on each wire of the mask `flips`."""
        if flips == 0:
            return states
        partners = np.bitwise_xor(np.arange(2**self.width), flips)
        return states.take(partners, axis=-2)

    def grams(self, states: Array) -> Array:
        """Return <ψ_p|O|ψ_q> as (sample, output, p, q), from states ψ (sample, amplitude, lane)."""
        samples, _, lanes = states.shape
        result = np.zeros((samples, self.starts[-1], lanes, lanes), complex)
        bras = np.ascontiguousarray(dagger(states))
        for band in self._bands():
            diagonal = band.diagonal[:, None]
            result[:, band.output] += bras @ (diagonal * self._flipped(states, band.flips))
        for own_outputs, basis_states in self._marginals():
            result[:, own_outputs] = dagger(states[:, basis_states]) @ states[:, basis_states]
        return result

    def applied(self, states: Array, weights: Array) -> Array:
        """Return Σ O ψ W over the outputs, as (sample, amplitude, lane) like the states ψ.

        The weights W are (sample, output, lane, lane), and mix the lanes of each sample.
        """
        lanes = states.shape[2]
        result = np.zeros_like(states)
        for output, bands in groupby(self._bands(), key=lambda band: band.output):
            if lanes == 1:  # the same product, but quicker
                mixed = np.multiply(states, weights[:, output])
            else:
                mixed = np.matmul(states, weights[:, output])
            for band in bands:
                result += band.diagonal[:, None] * self._flipped(mixed, band.flips)
        for own_outputs, basis_states in self._marginals():
            result[:, basis_states] += states[:, basis_states] @ weights[:, own_outputs]
        return result
