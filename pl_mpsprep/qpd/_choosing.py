"""Choose the isometry and the blocks. By default they are the shallowest within the overhead.

A depth follows from the ranks at once, while an overhead takes a gauge and a decomposition of every
block. So proposals are sorted by depth, and the first whose overhead is within the limit wins. One
that is no shallower than the sequential circuit is never tried, since that has no overhead at all.
Nor is one whose circuits would be too wide to simulate where even staircases are not.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.blocks.isometry_costs import trial_sizes
from pl_mpsprep._planning.blocks.partition import Partition, requested_sizes
from pl_mpsprep._planning.blocks.placement import Cover, Placement
from pl_mpsprep._planning.sequential import sequential
from pl_mpsprep._state.mps import frozen
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep.qpd._depths import Build, estimated_depth
from pl_mpsprep.qpd._live_tree import is_invertible, suits_live_trees
from pl_mpsprep.qpd._scheme import Scheme
from pl_mpsprep.qpd._scheme_search import Schemes
from pl_mpsprep.qpd._widths import (
    ALWAYS_ALLOWED,
    UNLIMITED,
    Widths,
    blocks_width,
    limits_beside,
)
from pl_mpsprep.qpd._window import spanned_width, window_of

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
        cones: those of them that each Pauli word sees. Only "auto" reads these.
        trains: whether the tensors need a gradient.
    """

    observed: tuple[int, ...]
    cones: frozenset[frozenset[int]]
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


class _Sequential(NamedTuple):
    """The choice of no blocks, with the depth that blocks have to beat, and its widths."""

    choice: Choice
    depth: float
    widths: Widths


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
            choice = Choice(*schemes.smallest(question.max_overhead))
        else:
            choice = Choice(block_size, schemes.of_size(block_size))
        if question.isometry == "tree" and question.trains and choice.scheme:
            _check_live_trees(tensors, choice.scheme)
        return choice


def _has_invertible_trees(scheme: Scheme) -> bool:
    """Tell whether each touched block could be a tree that trains, given that its bonds suit."""
    kinds = {role.kind for role in scheme.roles.distinct if role.is_touched}
    return all(is_invertible(scheme.partition.blocks[kind]) for kind in kinds)


def _check_live_trees(tensors: Tensors, scheme: Scheme) -> None:
    """Raise ValueError if a scheme's trees cannot carry the gradient for the tensors."""
    if not (suits_live_trees(tensors, scheme.partition.chain) and _has_invertible_trees(scheme)):
        raise ValueError(
            "isometry='tree' has no gradient for these tensors: it needs one wire a site, bond 2 "
            "and full rank. Use 'seq' or 'bell'."
        )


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
        self._isometries = ["seq"]
        if not question.trains or suits_live_trees(tensors, schemes.partitions.chain):
            self._isometries.append("tree")

    def of_size(self, block_size: int | tuple[int, ...]) -> Choice:
        """Return the requested blocks, with the shallower isometry unless that is too wide."""
        scheme = self._schemes.of_size(block_size)
        if scheme is None:
            return Choice(block_size, None)
        isometry = self._priced(scheme.partition.sizes).isometry
        is_narrow = self._widths(scheme.partition, isometry).fits(self._limits(scheme))
        if is_narrow and self._can_build(scheme, isometry):
            return Choice(block_size, _built_by(scheme, isometry))
        return Choice(block_size, scheme)

    def shallowest(self) -> Choice:
        """Return the shallowest blocks that are found within the overhead, or else no blocks."""
        exact = self._sequential()
        least_sizes = requested_sizes(self._schemes.least_size, self._length)
        if exact.depth <= self._priced(least_sizes).depth and exact.widths.fits(ALWAYS_ALLOWED):
            return exact.choice
        max_overhead = self._question.max_overhead
        even_size, even_scheme = self._schemes.smallest(max_overhead)
        even_sizes = requested_sizes(even_size, self._length)
        limits = self._limits(even_scheme)
        depth_to_beat = exact.depth if exact.widths.fits(limits) else math.inf
        # The sort is stable, so among equal depths the earlier proposal comes first.
        for proposal in sorted(self._proposals(even_size), key=lambda one: one.depth):
            if proposal.depth >= depth_to_beat:
                break
            partition = self._partitions.partition(proposal.sizes)
            if not self._widths(partition, proposal.isometry).fits(limits):
                continue
            sizes = tuple(proposal.sizes.tolist())
            scheme = even_scheme
            if not np.array_equal(sizes, even_sizes):
                found = self._schemes.within(sizes, max_overhead)
                scheme = found.scheme if found else None
            if scheme is not None and self._can_build(scheme, proposal.isometry):
                return Choice(sizes, _built_by(scheme, proposal.isometry))
        return exact.choice

    def _can_build(self, scheme: Scheme, isometry: str) -> bool:
        is_live_tree = isometry == "tree" and self._question.trains
        return not is_live_tree or _has_invertible_trees(scheme)

    def _widths(self, partition: Partition, isometry: str) -> Widths:
        width = partial(blocks_width, partition, Build(isometry, self._question.trains))
        widest_cone = max(map(width, self._question.cones), default=0)
        return Widths(width(self._question.observed), widest_cone)

    def _limits(self, staircases: Scheme | None) -> Widths:
        """Return the widths that are allowed beside those of a scheme of staircases."""
        if staircases is None:
            return UNLIMITED
        return limits_beside(self._widths(staircases.partition, "seq"))

    def _sequential(self) -> _Sequential:
        """Return the sequential circuit: of a window if that can be, and else of all wires."""
        chain = self._partitions.chain
        if chain.is_open and not self._question.trains:
            window = window_of(chain, self._question.observed)
            depth = sequential(frozen(window.state), None, Style()).depth
            widest_cone = max(map(partial(spanned_width, chain), self._question.cones), default=0)
            widths = Widths(len(window.wires), widest_cone)
            return _Sequential(Choice(self._length, None, chain), depth, widths)
        whole = Choice(self._length, None)
        widths = Widths(chain.wires, chain.wires)
        if not self._question.trains:
            depth = sequential(self._tensors, chain, Style()).depth
        elif chain.is_open and chain.wires <= _MAX_TRAINABLE_WIRES:
            one_block = self._partitions.partition(np.array([self._length]))
            depth = estimated_depth(one_block, Build("seq", trains=True), tuple(range(chain.wires)))
        else:
            depth = math.inf
        return _Sequential(whole, depth, widths)

    def _proposal(self, sizes: Array, isometry: str) -> _Proposal:
        build = Build(isometry, self._question.trains)
        depth = estimated_depth(self._partitions.partition(sizes), build, self._question.observed)
        return _Proposal(depth, sizes, isometry)

    def _priced(self, sizes: Array) -> _Proposal:
        """Return some blocks with the isometry that makes them shallowest; of equals, "seq"."""
        proposals = [self._proposal(sizes, isometry) for isometry in self._isometries]
        return min(proposals, key=lambda proposal: proposal.depth)

    def _proposals(self, even_size: int) -> list[_Proposal]:
        """Return proposals around the least even size, the better first where depths are equal.

        A tree is as deep for several sizes, of which the longest has the least overhead. Staircases
        only grow wider with their size, so there the even blocks come first. Even staircases are
        always among them, since no other proposal is sure to be allowed.
        """
        even = self._priced(requested_sizes(even_size, self._length))
        others = [self._priced(self._cut_before_observed(even_size))]
        # Trainable tensors need new blocks at every step, and their end blocks are no shallower.
        if self._schemes.is_cheap and not self._question.trains:
            others += self._placed(even_size)
        if even.isometry == "tree":
            return [*others, even, self._proposal(even.sizes, "seq")]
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
