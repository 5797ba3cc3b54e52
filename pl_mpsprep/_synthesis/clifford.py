"""Clifford gates for an isometry, around CNOTs that are given.

A Clifford isometry is fixed, up to a Pauli at its end, by a group of Pauli words without signs.
If any unitary may act on its inputs first, that is the group which stabilises its image. If not,
it is that of its matrix, read as a state of its wires and of a copy of them.

Gates only permute words. So the search carries groups forward from the source and back from the
image, through each choice of quarter turns between the CNOTs, until the two sides meet.

A word is a number in base 4 with the digits I, X, Y, Z, as in `pauli_coefficients`. The product of
two words is then their exclusive or.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, dagger, pauli_coefficients, polar, qubits
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._synthesis.tidying import QUARTER_TURN, UNNOTICED

MAX_CLIFFORD_WIDTH = 4
"""The most wires of an isometry whose Clifford gates are searched for."""

# The most words in all the groups of one side of the search, for each attempt. The dearest groups
# are dropped. Most pieces need few turns, so that the first attempt finds them.
_MAX_WORDS = (2**14, 2**18, 2**20)
_STABILISES = 1e-6  # the most by which a stabiliser's mean misses ±1; the gates are checked later

_X = 1
_Z = 3
# What a quarter turn makes of each digit. It exchanges the other two axes.
_TURNED = {"RX": (0, 1, 3, 2), "RY": (0, 3, 2, 1), "RZ": (0, 2, 1, 3)}
_HAS_X = np.array([0, 1, 1, 0])
_HAS_Z = np.array([0, 0, 1, 1])

_Group = tuple[int, ...]
_Choice = tuple[Gate | None, ...]
"""The gates of which a circuit holds one at some place. None stands for no gate."""


class Clifford(NamedTuple):
    """Gates U and a unitary on their inputs, with U @ source @ frame = image."""

    gates: Gates
    frame: Array


def clifford(
    cnots: Sequence[tuple[int, ...]], source: Array, image: Array, *, any_frame: bool
) -> Clifford | None:
    """Return the CNOTs with quarter turns that take source to image, or None if none are found.

    Args:
        cnots: the (control, target) pairs, in order.
        source, image: orthonormal columns, of the shape (2^width, rank).
        any_frame: whether the frame may be any unitary. If not, it is only a phase.
    """
    width = qubits(len(source))
    goal = _group(image, source, any_frame)
    if goal is None:
        return None
    start = _group(source, source, any_frame)
    if start is None:
        return None
    unsigned = _connecting(start, goal, tuple(cnots), width)
    if unsigned is None:
        return None
    reached = Gates(width, unsigned).apply(source)
    for flips in _pauli_layers(width):
        flipped = Gates(width, flips).apply(reached)
        if any_frame:
            frame = polar(dagger(flipped) @ image)
        else:
            frame = np.exp(1j * np.angle(np.vdot(flipped, image))) * np.eye(image.shape[1])
        if np.abs(flipped @ frame - image).max() < UNNOTICED:
            return Clifford(Gates(width, unsigned + flips), frame)
    return None


def _group(image: Array, source: Array, any_frame: bool) -> _Group | None:
    """Return the words that fix the isometry from source to image, or None if it is no Clifford.

    The words' last digits are those of the isometry's own wires.
    """
    if any_frame or image.shape[1] == 1:
        columns = image
    else:
        # Only the inputs that can come need a copy.
        used_rows = np.flatnonzero(np.abs(source).max(axis=1) > UNNOTICED)
        copy = source[used_rows].conj() / np.sqrt(image.shape[1])
        columns = (copy @ image.T).reshape(-1, 1)
    size, rank = columns.shape
    # The basis states in which a stabiliser code has any weight all have the same.
    weights = (np.abs(columns) ** 2).sum(axis=1)
    uneven = np.minimum(weights, weights.max() - weights)
    if size.bit_count() != 1 or uneven.max() > _STABILISES:
        return None
    means = np.abs(pauli_coefficients(columns @ dagger(columns))) * size / rank
    words = np.flatnonzero(means > 1 - _STABILISES)
    if len(words) * rank != size:
        return None
    return tuple(words.tolist())


@cache
def _pauli_layers(width: int) -> list[tuple[Gate, ...]]:
    """Return every Pauli word as half turns, the shortest first. RY leads, since it is real."""
    layers = []
    for names in product(("", "RY", "RZ", "RX"), repeat=width):
        layers.append(tuple(Gate(name, (k,), np.pi) for k, name in enumerate(names) if name))
    return sorted(layers, key=len)


def _choices(cnots: Sequence[tuple[int, ...]], width: int) -> list[_Choice]:
    """Return the places of a circuit that can be any Clifford with these CNOTs, up to a Pauli.

    A turn that commutes with the next CNOT is not offered before it, since it can come afterwards.
    """

    def turns(wire: int, *names: str) -> _Choice:
        return None, *(Gate(name, (wire,), QUARTER_TURN) for name in names)

    choices: list[_Choice] = []
    for control, target in cnots:
        choices += [turns(control, "RY", "RX"), turns(target, "RY", "RZ")]
        choices.append((Gate("CNOT", (control, target)),))
    for wire in range(width):
        choices += [turns(wire, "RY", "RX"), turns(wire, "RZ")]
    return choices


def _conjugated(words: Array, gate: Gate | None, width: int) -> Array:
    """Return what a gate makes of words. Without their signs, each gate is its own inverse."""
    if gate is None:
        return words
    shifts = [2 * (width - 1 - wire) for wire in gate.wires]
    digits = [(words >> shift) & 3 for shift in shifts]
    if gate.name == "CNOT":
        # X spreads from the control to the target, and Z the other way.
        factors = [_Z * _HAS_Z[digits[1]], _X * _HAS_X[digits[0]]]
    else:
        factors = [np.array(_TURNED[gate.name])[digits[0]] ^ digits[0]]
    for factor, shift in zip(factors, shifts):
        words = words ^ (factor << shift)
    return words


class _Side:
    """The distinct groups that one end of the circuit reaches, each by its fewest turns.

    Attributes:
        costs: the turns that lead to each group.
        keys: a number for each, which does not depend on the order of its words.
    """

    def __init__(self, group: _Group, word_keys: Array, width: int, max_words: int) -> None:
        self._word_keys = word_keys
        self._width = width
        self._max_groups = max_words // len(group)
        self._groups = np.array([group])
        self._history: list[tuple[_Choice, Array, Array]] = []
        self.costs = np.zeros(1, int)
        self.keys = word_keys[self._groups].sum(axis=1)

    def advance(self, choice: _Choice) -> None:
        """Take every group through each gate of a choice."""
        all_words = np.arange(len(self._word_keys))
        tables = np.array([_conjugated(all_words, gate, self._width) for gate in choice])
        is_turn = [gate is not None and gate.name != "CNOT" for gate in choice]
        costs = np.add.outer(is_turn, self.costs).ravel()
        keys = np.concatenate([row[self._groups].sum(axis=1) for row in self._word_keys[tables]])

        by_cost = np.argsort(costs, kind="stable")
        _, firsts = np.unique(keys[by_cost], return_index=True)
        kept = by_cost[np.sort(firsts)][: self._max_groups]
        options, parents = np.divmod(kept, len(self._groups))
        self._history.append((choice, options, parents))
        self._groups = tables[options[:, None], self._groups[parents]]
        self.costs = costs[kept]
        self.keys = keys[kept]

    def way_back(self, place: int) -> list[Gate]:
        """Return the gates from the group at some place back to this side's end of the circuit."""
        gates = []
        for choice, options, parents in reversed(self._history):
            gate = choice[options[place]]
            if gate is not None:
                gates.append(gate)
            place = parents[place]
        return gates


@lru_cache(maxsize=4096)
def _connecting(
    start: _Group, goal: _Group, cnots: tuple[tuple[int, ...], ...], width: int
) -> tuple[Gate, ...] | None:
    """Return the CNOTs with the fewest quarter turns found that take one group to another."""
    longest_word = max(*start, *goal)
    digits = max(width, math.ceil(longest_word.bit_length() / 2))
    word_keys = np.random.default_rng(0).integers(2**64, size=4**digits, dtype=np.uint64)
    choices = _choices(cnots, width)
    for max_words in _MAX_WORDS:
        forward = _Side(start, word_keys, width, max_words)
        backward = _Side(goal, word_keys, width, max_words)
        gates = _meeting(forward, backward, choices)
        if gates is not None:
            return gates
    return None


def _meeting(
    forward: _Side, backward: _Side, choices: Sequence[_Choice]
) -> tuple[Gate, ...] | None:
    """Advance both sides to the middle. Return the cheapest gates on which they meet, or None."""
    middle = len(choices) // 2
    for choice in choices[:middle]:
        forward.advance(choice)
    for choice in reversed(choices[middle:]):
        backward.advance(choice)
    shared, early, late = np.intersect1d(forward.keys, backward.keys, return_indices=True)
    if len(shared) == 0:
        return None
    # Among equally cheap ways, the choice must not depend on the random keys.
    best = np.lexsort((early, forward.costs[early] + backward.costs[late]))[0]
    return (*reversed(forward.way_back(early[best])), *backward.way_back(late[best]))
