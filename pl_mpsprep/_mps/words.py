"""Expectation values of Pauli words, by carrying environments along a state.

Each word is cut in two at a bond. A sweep from the left takes in the letters before the cut, one
from the right those after it, and the value is the product of the two environments:

    ──────X───Z───Z──►│◄──Y──────────

Halves that begin alike share their environment for as long as they agree, and a sweep moves all
that it holds in one product. So a word costs χ³ for each site of its span at most, a local
Hamiltonian χ³ for each site of the chain, and the N⁴ words of a molecule about N² χ³ a site.

Besides Paulis, a word may hold a `Factor`: an operator on several wires, such as a Pauli behind
some gates. The sweep from the left hands it the environments at its first bond, and takes them back
at its last.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import torch

from pl_mpsprep._mps.transfer import Strand

Word = tuple[tuple[int, str], ...]
"""The letters of a word from left to right, each after its first wire.

A letter is "X", "Y" or "Z", or else the name of a `Factor`.
"""
Sentence = Mapping[Word, float]
"""A sum of words, with the weight of each."""

_PAULIS = {"I": 0, "X": 1, "Y": 2, "Z": 3}  # the place of each in `_MATRICES`
# Y stands here as -iY, so that a real state needs no complex numbers.
_MATRICES = torch.tensor(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1], [1, 0]], [[1, 0], [0, -1]]], device="cpu"
)
_POWERS_OF_I = (1, 1j, -1, -1j)
_CHUNK_ENTRIES = 2**22  # in the environments of the words that share their sweeps
_EMPTY = 0  # the number of the prefix without a letter


class Factor(NamedTuple):
    """An operator on the wires up to `stop`.

    Attributes:
        applied: takes the environments (source, …) on its left. It returns those on its right as
            (2, source, …), all at one scale: first under the operator, and then under the identity.
    """

    stop: int
    applied: Callable[[torch.Tensor], torch.Tensor]


Factors = Mapping[str, Factor]


class _Step(NamedTuple):
    """A prefix and a letter on the next wire, which make the prefix numbered `result`."""

    source: int
    letter: str
    result: int


class _Prefixes:
    """The distinct beginnings of some words, numbered.

    Attributes:
        steps: by wire, the steps that take in a letter there.
        last_bond: for each prefix, the last bond at which its environment is needed.
    """

    def __init__(self) -> None:
        self.steps: dict[int, list[_Step]] = defaultdict(list)
        self.last_bond = [0]
        self._numbers: dict[tuple[int, int, str], int] = {}  # by (source, wire, letter)

    def add(self, word: Word, bond: int) -> int:
        """Return the number of a word whose environment is wanted at a bond on its right."""
        prefix = _EMPTY
        for wire, letter in word:
            self.last_bond[prefix] = max(self.last_bond[prefix], wire)
            key = (prefix, wire, letter)
            if key not in self._numbers:
                self._numbers[key] = len(self.last_bond)
                self.steps[wire].append(_Step(prefix, letter, self._numbers[key]))
                self.last_bond.append(0)
            prefix = self._numbers[key]
        self.last_bond[prefix] = max(self.last_bond[prefix], bond)
        return prefix


def _under_paulis(maps: torch.Tensor, site: torch.Tensor) -> torch.Tensor:
    """Return maps (source, …) with one more site, under each of `_MATRICES` in turn.

    The first map must be that of no word. They are all scaled so that its entries stay near 1.
    """
    columns = site.flatten(1)
    right = site.shape[2]
    both = columns.mH @ (maps @ columns)
    by_levels = both.reshape(-1, 2, right, 2, right).permute(1, 3, 0, 2, 4)
    largest = both.detach()[0].diagonal(dim1=-2, dim2=-1).abs().max()
    result = (_MATRICES.flatten(1) / largest).to(site.dtype) @ by_levels.reshape(4, -1)
    return result.reshape(-1, *maps.shape[1:-2], right, right)


class _Held(NamedTuple):
    """The environments of some prefixes at one bond and one scale, with the row of each.

    The empty prefix is always among them.
    """

    bond: int
    maps: torch.Tensor
    rows: Mapping[int, int]

    def of(self, prefixes: Sequence[int]) -> torch.Tensor:
        """Return the environments of some prefixes, in their order."""
        rows = [self.rows[prefix] for prefix in prefixes]
        if rows == list(range(len(rows))):  # which saves a copy
            return self.maps[: len(rows)]
        return self.maps.index_select(0, torch.tensor(rows))

    def joined(self, other: "_Held") -> "_Held":
        """Return these and others at the same bond, which are brought to this scale."""
        own_scale, other_scale = (held.of([_EMPTY]).detach().abs().max() for held in (self, other))
        maps = torch.cat([self.maps, other.maps * (own_scale / other_scale)])
        added = {prefix: len(self.maps) + row for prefix, row in other.rows.items()}
        return _Held(self.bond, maps, {**added, **self.rows})


def _places(prefixes: Sequence[int]) -> dict[int, int]:
    """Return the place of each distinct prefix, with the empty one first."""
    return {prefix: place for place, prefix in enumerate(dict.fromkeys([_EMPTY, *prefixes]))}


def _carried(strand: Strand, held: _Held, prefixes: Sequence[int], bond: int) -> _Held:
    """Return the environments of some prefixes at a later bond, with no letter on the way."""
    places = _places(prefixes)
    if len(places) == 1:
        return _Held(bond, strand.transfer(0, bond)[None], places)
    return _Held(bond, strand.carried(held.of(list(places)), held.bond, bond), places)


def _after_paulis(strand: Strand, held: _Held, steps: Sequence[_Step]) -> _Held:
    """Return the results of some steps that each take in a Pauli or the identity on one site."""
    places = _places([step.source for step in steps])
    maps = _under_paulis(held.of(list(places)), strand.site(held.bond))
    strand.note(held.bond + 1, maps[0])
    rows = {step.result: _PAULIS[step.letter] * len(places) + places[step.source] for step in steps}
    return _Held(held.bond + 1, maps, rows)


def _after_factor(factor: Factor, held: _Held, steps: Sequence[_Step]) -> _Held:
    """Return the results of the steps that take in one factor."""
    places = _places([step.source for step in steps])
    under_operator, under_identity = factor.applied(held.of(list(places)))
    rows = {step.result: 1 + places[step.source] for step in steps}
    return _Held(factor.stop, torch.cat([under_identity[:1], under_operator]), {_EMPTY: 0, **rows})


def _swept(
    strand: Strand, halves: Mapping[int, Sequence[Word]], factors: Factors
) -> Iterator[torch.Tensor]:
    """Yield the environments (word, entry) of the words that end at each bond, from left to right.

    Before those of a bond's words comes that of no word, at the same scale.
    """
    prefixes = _Prefixes()
    wanted = {}
    for cut, words in halves.items():
        wanted[cut] = [prefixes.add(word, cut) for word in ((), *words)]
    letters = {step.letter for steps in prefixes.steps.values() for step in steps}
    stops = {factors[name].stop for name in letters if name not in _PAULIS}

    held = _Held(0, strand.transfer(0, 0)[None], {_EMPTY: 0})
    arriving: dict[int, list[_Held]] = defaultdict(list)  # from factors, by their last bond
    for bond in sorted({*wanted, *prefixes.steps, *stops}):
        if held.bond < bond:
            needed = [prefix for prefix in held.rows if prefixes.last_bond[prefix] >= bond]
            held = _carried(strand, held, needed, bond)
        for other in arriving.pop(bond, []):
            held = held.joined(other)
        if bond in wanted:
            yield held.of(wanted[bond]).flatten(1)

        pauli_steps = []
        factor_steps = defaultdict(list)
        for step in prefixes.steps.get(bond, []):
            if step.letter in _PAULIS:
                pauli_steps.append(step)
            else:
                factor_steps[step.letter].append(step)
        for name, steps in factor_steps.items():
            arriving[factors[name].stop].append(_after_factor(factors[name], held, steps))
        if pauli_steps:
            idle = [_Step(one, "I", one) for one in held.rows if prefixes.last_bond[one] > bond]
            held = _after_paulis(strand, held, idle + pauli_steps)


def _cut(word: Word, factors: Factors) -> int:
    """Return the bond at which a word is cut: in its middle, or after its last factor if later.

    A run of one letter counts only by its two ends. So the cut leaves two of four fermionic
    operators on each side, however long the strings of Z between them are.
    """
    ends = []
    for k, (wire, letter) in enumerate(word):
        is_inside = 0 < k < len(word) - 1
        if not is_inside or word[k - 1] != (wire - 1, letter) or word[k + 1] != (wire + 1, letter):
            ends.append(wire)
    stops = [factors[letter].stop for _, letter in word if letter not in _PAULIS]
    return max([ends[len(ends) // 2], *stops])


def _chunk_values(strand: Strand, words: Sequence[Word], factors: Factors) -> torch.Tensor:
    """Return the values of words that share two sweeps, with -iY for each Y."""
    width = strand.width
    lefts = defaultdict(list)
    rights = defaultdict(list)  # as the mirror image has them
    places = defaultdict(list)
    for place, word in enumerate(words):
        cut = _cut(word, factors)
        mirrored = [(width - 1 - wire, letter) for wire, letter in reversed(word) if wire >= cut]
        lefts[cut].append(word[: len(word) - len(mirrored)])
        rights[width - cut].append(tuple(mirrored))
        places[cut].append(place)

    from_right = list(_swept(strand.mirrored(), rights, {}))
    values = []
    for left in _swept(strand, lefts, factors):
        products = (left * from_right.pop()).sum(dim=1)
        values.append(products[1:] / products[0].real)
    order = torch.tensor([place for cut in sorted(places) for place in places[cut]])
    return torch.cat(values)[order.argsort()]


def _word_values(strand: Strand, words: Sequence[Word], factors: Factors) -> torch.Tensor:
    """Return the value of each of some words, none of them empty. Neighbours share the most."""
    entries = (strand.closing_bond * strand.bond) ** 2
    chunk_size = max(1, _CHUNK_ENTRIES // entries)
    chunks = [strand.site(0).flatten()[:0]]  # so that even a constant has a gradient, of zero
    for start in range(0, len(words), chunk_size):
        chunks.append(_chunk_values(strand, words[start : start + chunk_size], factors))
    y_counts = [sum(letter == "Y" for _, letter in word) for word in words]
    phases = torch.tensor([_POWERS_OF_I[count % 4] for count in y_counts], dtype=torch.complex128)
    return (phases * torch.cat(chunks)).real


def expectations(
    strand: Strand, sentences: Sequence[Sentence], factors: Factors = MappingProxyType({})
) -> torch.Tensor:
    """Return the expectation value of each sum of words in a normalised state."""
    words = sorted({word for sentence in sentences for word in sentence if word})
    values = torch.cat([torch.ones(1, dtype=torch.float64), _word_values(strand, words, factors)])
    place = {word: k for k, word in enumerate([(), *words])}
    outputs = []
    places = []
    weights = []
    for output, sentence in enumerate(sentences):
        for word, weight in sentence.items():
            outputs.append(output)
            places.append(place[word])
            weights.append(weight)
    terms = values[places] * torch.tensor(weights, dtype=torch.float64)
    totals = values.new_zeros(len(sentences))
    return totals.index_add(0, torch.tensor(outputs, dtype=torch.long), terms)
