"""Pauli words taken apart, so that no run has to span the wires between their letters.

Behind a circuit U, a word P Q is (U†PU)(U†QU). If the light cones of P and Q lie apart along the
chain, each is a *factor* with a run of its own, and the state's environments join the two. A letter
that no gate reaches stays a bare Pauli, and needs no run.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from pennylane.pauli import PauliWord

from pl_mpsprep._mps.transfer import Strand
from pl_mpsprep._mps.words import Word
from pl_mpsprep._reading.gates import WireMap
from pl_mpsprep._reading.observables import Marginal, Measured, Summand, summands
from pl_mpsprep._training.cones import Axes, Cone, ConeTooWide, Past, Size, fits, is_small, shared


class Parted(NamedTuple):
    """What is measured, as cones to run and words to carry along the state.

    Attributes:
        whole: the cones of summands that stay in one piece.
        factors: those of the other words' factors. A term's output is its factor's number.
        sentences: by output, those other words, with a `factor_name` for each factor.
    """

    whole: list[Cone]
    factors: list[Cone]
    sentences: dict[int, dict[Word, float]]


class _Part(NamedTuple):
    """Some letters of a word, with the wires and the gates that they see."""

    letters: dict[int, str]
    wires: set[int]
    gates: set[int]


def factor_name(number: int) -> str:
    """Return the letter that stands for a factor in words."""
    return f"factor {number}"


def _union(parts: Sequence[_Part]) -> _Part:
    """Return some parts as a new one."""
    union = _Part({}, set(), set())
    for part in parts:
        union.letters.update(part.letters)
        union.wires.update(part.wires)
        union.gates.update(part.gates)
    return union


def _separated(letters: Iterable[_Part], width: int) -> list[_Part]:
    """Return the parts of single letters, joined until each has a stretch of the state to itself.

    The state is on the first `width` wires. Parts that share a wire beyond those are joined too,
    with all between them, and a part that has only such wires joins the one before it.
    """
    parts: list[_Part] = []
    last_site = -1  # that any part so far sees
    for letter in sorted(letters, key=lambda part: min(part.wires)):
        start = min(letter.wires)
        first = len(parts)  # of the parts that this letter joins
        if parts and (start <= last_site or start >= width):
            first -= 1
        if max(letter.wires) >= width:
            sharing = [k for k, part in enumerate(parts) if part.wires & letter.wires]
            first = min([first, *sharing])
        parts[first:] = [_union([*parts[first:], letter])]
        last_site = max([last_site, *(wire for wire in letter.wires if wire < width)])
    return parts


def _is_bare(part: _Part, width: int) -> bool:
    """Tell whether a part is one Pauli on the state, which no gate reaches."""
    return not part.gates and len(part.wires) == 1 and max(part.wires) < width


def _stays_whole(parts: Sequence[_Part], width: int, size: Size, most: int) -> bool:
    """Tell whether a word is better off in one run, which its neighbours may then share."""
    if all(_is_bare(part, width) for part in parts):
        return False
    if len(parts) == 1:
        return True
    wires = _union(parts).wires
    has_no_gap = max(wires) - min(wires) < len(wires)
    return has_no_gap and is_small(wires, size, most)


class _Factors:
    """The distinct factors of all words. Those that see the same wires share a cone."""

    def __init__(self) -> None:
        self._numbers: dict[PauliWord, int] = {}
        self.cones: dict[frozenset[int], Cone] = {}

    def letter(self, part: _Part, width: int) -> tuple[int, str]:
        """Return a part's first wire, and its bare Pauli or its name. A new factor is added."""
        wire = min(part.wires)
        if _is_bare(part, width):
            return wire, part.letters[wire]

        word = PauliWord(part.letters)
        if word not in self._numbers:
            self._numbers[word] = len(self._numbers)
            cone = self.cones.setdefault(frozenset(part.wires), Cone([], part.wires, set()))
            cone.terms.append(Summand(self._numbers[word], word))
            cone.gates.update(part.gates)
        return wire, factor_name(self._numbers[word])


def _in_first_cell(word: Word, period: int) -> Word:
    """Return a word of bare Paulis, moved back by whole cells. On a ring that keeps its value."""
    first_wire = min((wire for wire, _ in word), default=0)
    shift = first_wire - first_wire % period
    return tuple((wire - shift, letter) for wire, letter in word)


def taken_apart(
    items: Sequence[Measured],
    gates: Iterable[Axes],
    strand: Strand,
    size: Size,
    most: int,
    labels: WireMap,
) -> Parted:
    """Return observables and marginals behind a circuit, for a state on the first wires.

    Words that no gate reaches, and that differ only by whole cells of a ring, become one. The other
    arguments are those of `cones_of`.

    Raises:
        ConeTooWide: if a factor or a marginal needs more wires or amplitudes than a run may have.
    """
    width = strand.width
    past = Past(gates)

    @cache
    def seen_by(wire: int, letter: str) -> _Part:
        return _Part({wire: letter}, *past.behind({wire: letter}, most))

    whole = []
    factors = _Factors()
    sentences: dict[int, dict[Word, float]] = {}
    for summand in summands(items):
        letters = [seen_by(wire, letter) for wire, letter in summand.letters.items()]
        parts = _separated(letters, width)
        stays_whole = isinstance(summand.what, Marginal) or _stays_whole(parts, width, size, most)
        if stays_whole:
            parts = [_union(parts)]
        if not all(_is_bare(part, width) or fits(part.wires, size, most) for part in parts):
            raise ConeTooWide(summand, labels)
        if stays_whole:
            whole.append(Cone([summand], parts[0].wires, parts[0].gates))
            continue
        word = tuple(factors.letter(part, width) for part in parts)
        if all(_is_bare(part, width) for part in parts):
            word = _in_first_cell(word, strand.period)
        sentence = sentences.setdefault(summand.output, {})
        sentence[word] = sentence.get(word, 0) + summand.weight
    return Parted(shared(whole, size, most), list(factors.cones.values()), sentences)
