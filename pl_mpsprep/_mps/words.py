"""Expectation values of Pauli words, by carrying environments along a state.

Each word is cut in two at a bond. A sweep from the left takes in the letters before the cut, one
from the right those after it, and the value is the product of the two environments:

    ──────X───Z───Z──►│◄──Y──────────

Halves that begin alike share their environment for as long as they agree, and a sweep moves all
that it holds in one product. So a word costs χ³ for each site of its span at most, a local
Hamiltonian χ³ for each site of the chain, and the N⁴ words of a molecule about N² χ³ a site.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch

from pl_mpsprep._mps.transfer import Strand

Word = tuple[tuple[int, str], ...]
"""The letters "X", "Y" and "Z" of a word, each after its wire, in the order of the wires."""
Sentence = Mapping[Word, float]
"""A sum of words, with the weight of each."""

_LETTERS = "IXYZ"
# Y stands here as -iY, so that a real state needs no complex numbers.
_MATRICES = torch.tensor(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1], [1, 0]], [[1, 0], [0, -1]]], device="cpu"
)
_POWERS_OF_I = (1, 1j, -1, -1j)
_CHUNK_ENTRIES = 2**22  # in the environments of the words that share their sweeps
_EMPTY = 0  # the number of the prefix without a letter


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


def with_letters(maps: torch.Tensor, site: torch.Tensor) -> torch.Tensor:
    """Return maps (…, bra, ket) with one more site, under I, X, -iY and Z on a new first axis."""
    columns = site.flatten(1)
    both = columns.mH @ (maps @ columns)
    right = site.shape[2]
    by_levels = both.reshape(-1, 2, right, 2, right).permute(1, 3, 0, 2, 4)
    result = _MATRICES.to(site.dtype).flatten(1) @ by_levels.reshape(4, -1)
    return result.reshape(4, *maps.shape[:-2], right, right)


def _rows(maps: torch.Tensor, rows: Sequence[int]) -> torch.Tensor:
    """Return some of a batch of maps."""
    return maps.index_select(0, torch.tensor(rows))


def _swept(strand: Strand, halves: Mapping[int, Sequence[Word]]) -> Iterator[torch.Tensor]:
    """Yield the environments (word, entry) of the words that end at each bond, from left to right.

    Before those of a bond's words comes that of no word, at the same scale.
    """
    prefixes = _Prefixes()
    wanted = {}
    for cut, words in halves.items():
        wanted[cut] = [prefixes.add(word, cut) for word in ((), *words)]

    held = {_EMPTY: 0}  # the row of `maps` that belongs to each prefix
    maps = strand.transfer(0, 0)[None]
    reached = 0
    for bond in sorted({*wanted, *prefixes.steps}):
        if len(held) == 1:
            maps = strand.transfer(0, bond)[None]
        else:
            maps = strand.carried(maps, reached, bond)
        if bond in wanted:
            yield _rows(maps, [held[prefix] for prefix in wanted[bond]]).flatten(1)

        steps = [_Step(one, "I", one) for one in held if prefixes.last_bond[one] > bond]
        steps += prefixes.steps.get(bond, [])
        if not steps:
            return
        sources = list(dict.fromkeys(step.source for step in steps))
        place = {source: k for k, source in enumerate(sources)}
        lettered = with_letters(_rows(maps, [held[one] for one in sources]), strand.site(bond))
        rows = [_LETTERS.index(step.letter) * len(sources) + place[step.source] for step in steps]
        maps = strand.scaled(_rows(lettered.flatten(0, 1), rows))
        held = {step.result: row for row, step in enumerate(steps)}
        reached = bond + 1


def _left_length(word: Word) -> int:
    """Return how many letters of a word lie before its cut.

    A run of one letter counts only by its two ends. So the cut leaves two of four fermionic
    operators on each side, however long the strings of Z between them are.
    """
    ends = []
    for k, (wire, letter) in enumerate(word):
        is_inside = 0 < k < len(word) - 1
        if not is_inside or word[k - 1] != (wire - 1, letter) or word[k + 1] != (wire + 1, letter):
            ends.append(k)
    return ends[len(ends) // 2]


def _chunk_values(strand: Strand, mirror: Strand, words: Sequence[Word]) -> torch.Tensor:
    """Return the values of words that share two sweeps, with -iY for each Y."""
    width = strand.width
    lefts = defaultdict(list)
    rights = defaultdict(list)  # as the mirror image has them
    places = defaultdict(list)
    for place, word in enumerate(words):
        length = _left_length(word)
        cut, _ = word[length]
        mirrored = tuple((width - 1 - wire, letter) for wire, letter in reversed(word[length:]))
        lefts[cut].append(word[:length])
        rights[width - cut].append(mirrored)
        places[cut].append(place)

    from_right = list(_swept(mirror, rights))
    values = []
    for left in _swept(strand, lefts):
        products = (left * from_right.pop()).sum(dim=1)
        values.append(products[1:] / products[0].real)
    order = torch.tensor([place for cut in sorted(places) for place in places[cut]])
    return torch.cat(values)[order.argsort()]


def _word_values(strand: Strand, words: Sequence[Word]) -> torch.Tensor:
    """Return the value of each of some words, none of them empty. Neighbours share the most."""
    entries = (strand.closing_bond * strand.bond) ** 2
    chunk_size = max(1, _CHUNK_ENTRIES // entries)
    mirror = strand.mirrored()
    chunks = [strand.site(0).flatten()[:0]]  # so that even a constant has a gradient, of zero
    for start in range(0, len(words), chunk_size):
        chunks.append(_chunk_values(strand, mirror, words[start : start + chunk_size]))
    y_counts = [sum(letter == "Y" for _, letter in word) for word in words]
    phases = torch.tensor([_POWERS_OF_I[count % 4] for count in y_counts], dtype=torch.complex128)
    return (phases * torch.cat(chunks)).real


def expectations(strand: Strand, sentences: Sequence[Sentence]) -> torch.Tensor:
    """Return the expectation value of each sum of words in a normalised state."""
    words = sorted({word for sentence in sentences for word in sentence if word})
    values = torch.cat([torch.ones(1, dtype=torch.float64), _word_values(strand, words)])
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
