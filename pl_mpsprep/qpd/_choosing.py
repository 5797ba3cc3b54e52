"""Choose the isometry and the blocks. By default they are the shallowest within the overhead.

A depth follows from the ranks at once, while an overhead takes a gauge and a decomposition of every
block. So proposals are sorted by depth, and the first whose overhead is within the limit wins. One
that is no shallower than the sequential circuit is never tried, since that has no overhead at all.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import pairwise
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.blocks.isometry_costs import trial_sizes
from pl_mpsprep._planning.blocks.partition import requested_sizes
from pl_mpsprep._planning.blocks.placement import Cover, Placement
from pl_mpsprep._planning.sequential import sequential
from pl_mpsprep._state.mps import frozen
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep.qpd._depths import estimated_depth
from pl_mpsprep.qpd._scheme import Scheme
from pl_mpsprep.qpd._scheme_search import Schemes
from pl_mpsprep.qpd._window import window_of

# A scheme holds its mixtures, which can be large, so only these many are remembered.
_REMEMBERED_CHOICES = 2
# Against the smallest even blocks, well placed ones are tried from this share of their size,
_SHORTEST_SHARE = 2 / 3
# and up to this multiple of it, since a tree is about as deep until its size doubles.
_LONGEST_MULTIPLE = 2
# The sequential circuit of trainable tensors is one staircase along the whole chain. So it is
# offered only up to these wires, and not for a ring, where its steps are those of a block.
_MAX_TRAINABLE_WIRES = 20


class Question(NamedTuple):
    """What decides the blocks of a state, besides their requested size.

    Attributes:
        observed: the wires that the user's gates or observables touch, in order.
        trains: whether the tensors need a gradient.
    """

    observed: tuple[int, ...]
    isometry: str
    max_overhead: float
    trains: bool


class Choice(NamedTuple):
    """A block size or the size of each block, with what prepares the state.

    Attributes:
        scheme: None if nothing is to correct, so that the sequential circuit will do.
        open_chain: the state's chain, if that circuit is to prepare only a window of it.
    """

    block_size: int | tuple[int, ...]
    scheme: Scheme | None
    open_chain: Chain | None = None


class _Proposal(NamedTuple):
    """The sites of each block, with an isometry and the depth that they would give."""

    depth: float
    sizes: Array
    isometry: str


def _cache_key(tensors: Tensors, *others: Hashable) -> tuple[Hashable, ...]:
    return tensors.digest, *others


@cached(LRUCache(_REMEMBERED_CHOICES), key=_cache_key, lock=Lock())
def choice_for(
    tensors: Tensors, question: Question, block_size: int | tuple[int, ...] | None
) -> Choice:
    """Return the blocks and their scheme, remembered for the next call of a training loop."""
    with one_thread():
        schemes = _schemes(tensors, question)
        if question.isometry == "auto":
            search = _DepthSearch(tensors, schemes, question)
            if block_size is None:
                return search.shallowest()
            return search.of_size(block_size)
        if block_size is None:
            return Choice(*schemes.smallest(question.max_overhead))
        return Choice(block_size, schemes.of_size(block_size))


def smallest_size(tensors: Tensors, question: Question) -> int:
    """Return the least `block_size` that keeps within the overhead."""
    with one_thread():
        return _schemes(tensors, question).smallest(question.max_overhead).block_size


def _schemes(tensors: Tensors, question: Question) -> Schemes:
    """Return the maker of schemes. "seq" and "tree" have the same, but for the name."""
    isometry = "seq" if question.isometry == "auto" else question.isometry
    return Schemes(tensors, question.observed, isometry)


def _built_by(scheme: Scheme, isometry: str) -> Scheme:
    """Return a scheme with some isometry. If it has that already, it keeps its mixtures."""
    if scheme.isometry == isometry:
        return scheme
    return replace(scheme, isometry=isometry)


class _DepthSearch:
    """Answers a question whose isometry is "auto".

    "bell" is never taken, since it needs wires that the state does not have.
    """

    def __init__(self, tensors: Tensors, schemes: Schemes, question: Question) -> None:
        self._tensors = tensors
        self._schemes = schemes
        self._question = question
        self._partitions = schemes.partitions
        self._length = schemes.partitions.length
        self._isometries = ("seq",) if question.trains else ("seq", "tree")

    def of_size(self, block_size: int | tuple[int, ...]) -> Choice:
        """Return the requested blocks, with the shallower isometry."""
        scheme = self._schemes.of_size(block_size)
        if scheme is None:
            return Choice(block_size, None)
        isometry = self._priced(scheme.partition.sizes).isometry
        return Choice(block_size, _built_by(scheme, isometry))

    def shallowest(self) -> Choice:
        """Return the shallowest blocks that are found within the overhead, or else no blocks."""
        exact, exact_depth = self._sequential()
        least_sizes = requested_sizes(self._schemes.least_size, self._length)
        if exact_depth <= self._priced(least_sizes).depth:
            return exact
        max_overhead = self._question.max_overhead
        even_size, even_scheme = self._schemes.smallest(max_overhead)
        even_sizes = requested_sizes(even_size, self._length)
        # The sort is stable, so among equal depths the earlier proposal comes first.
        for proposal in sorted(self._proposals(even_size), key=lambda one: one.depth):
            if proposal.depth >= exact_depth:
                break
            sizes = tuple(proposal.sizes.tolist())
            scheme = even_scheme
            if not np.array_equal(sizes, even_sizes):
                found = self._schemes.within(sizes, max_overhead)
                scheme = found.scheme if found else None
            if scheme is not None:
                return Choice(sizes, _built_by(scheme, proposal.isometry))
        return exact

    def _sequential(self) -> tuple[Choice, float]:
        """Return the choice of the sequential circuit, and the depth that blocks have to beat."""
        chain = self._partitions.chain
        if chain.is_open and not self._question.trains:
            window = frozen(window_of(chain, self._question.observed).state)
            return Choice(self._length, None, chain), sequential(window, None, Style()).depth
        whole = Choice(self._length, None)
        is_short_and_open = chain.is_open and chain.wires <= _MAX_TRAINABLE_WIRES
        if self._question.trains and not is_short_and_open:
            return whole, math.inf
        return whole, sequential(self._tensors, chain, Style()).depth

    def _priced(self, sizes: Array) -> _Proposal:
        """Return some blocks with the isometry that makes them shallowest; of equals, "seq"."""
        partition = self._partitions.partition(sizes)
        proposals = [
            _Proposal(
                estimated_depth(partition, isometry, self._question.observed), sizes, isometry
            )
            for isometry in self._isometries
        ]
        return min(proposals, key=lambda proposal: proposal.depth)

    def _proposals(self, even_size: int) -> list[_Proposal]:
        """Return proposals around the least even size, the better first where depths are equal.

        A tree is as deep for several sizes, of which the longest has the least overhead. Staircases
        only grow wider with their size, so there the even blocks come first.
        """
        even = self._priced(requested_sizes(even_size, self._length))
        others = [self._priced(self._cut_before_observed(even_size))]
        # Trainable tensors need new blocks at every step, and their end blocks are no shallower.
        if self._schemes.is_cheap and not self._question.trains:
            others += self._placed(even_size)
        if even.isometry == "tree":
            return [*others, even]
        return [even, *others]

    def _cut_before_observed(self, size: int) -> Array:
        """Return blocks of `size` sites or more, which start where runs of observed sites do."""
        sites = self._partitions.offsets.searchsorted(self._question.observed, side="right") - 1
        cuts = [0]
        for previous, site in pairwise([0, *sites.tolist()]):
            starts_a_run = site > previous + 1
            if starts_a_run and cuts[-1] + size <= site <= self._length - size:
                cuts.append(site)
        lengths = np.diff([*cuts, self._length])
        return np.concatenate([requested_sizes(size, length) for length in lengths.tolist()])

    def _placed(self, even_size: int) -> list[_Proposal]:
        """Return blocks as the exact plans place them: for each depth, those of least loss."""
        by_depth: dict[float, _Proposal] = {}
        for cover in sorted(self._covers(even_size), key=lambda cover: cover.loss):
            proposal = self._priced(cover.sizes)
            by_depth.setdefault(proposal.depth, proposal)
        return list(by_depth.values())

    def _covers(self, even_size: int) -> Iterator[Cover]:
        """Yield covers that cut at weak correlations, with end blocks as deep as the inner ones."""
        partitions = self._partitions
        chain = partitions.chain
        placement = Placement(chain, partitions.offsets)
        shortest = even_size  # where all sites are alike, no place is better than another
        if len(chain.cell) == chain.wires:
            shortest = max(self._schemes.least_size, math.floor(_SHORTEST_SHARE * even_size))
        for size in trial_sizes(shortest, min(self._length, _LONGEST_MULTIPLE * even_size)):
            middle_site = (self._length - size) // 2
            start, stop = partitions.offsets[[middle_site, middle_site + size]].tolist()
            if start == stop:  # these sites have no wires
                continue
            block = partitions.costs.block(start, stop - start)
            depth = min(partitions.costs.price(block, name).depth for name in self._isometries)
            if depth == math.inf:
                continue
            cover = placement.propose(size, *partitions.longest_ends(depth))
            if cover is not None:
                yield cover
