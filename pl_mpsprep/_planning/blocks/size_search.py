"""Find the blocks and the isometry of least expected depth.

A rough model scans the block sizes. The most promising proposals are then priced exactly, gauge
included, and each exact price calibrates the rough model for the next.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pl_mpsprep._constructions.assembly import AMPLIFIED
from pl_mpsprep._constructions.block import FLAT, Block
from pl_mpsprep._linalg import Array, padded
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._planning import piece_costs as costs
from pl_mpsprep._planning.blocks.gauge import schmidt_floor
from pl_mpsprep._planning.blocks.isometry_costs import even_sizes, trial_sizes
from pl_mpsprep._planning.blocks.partition import Partitions
from pl_mpsprep._planning.blocks.protocol_costs import PricedPartition, StageCosts, variants
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.options import Options

_TABLE_BOND = 5
_TABLE_SIZE = 48
_SAMPLED_BLOCKS = 6
_LARGEST_AMPLIFIED = 512
# What the best gauge may leave of the loss: less where small Schmidt values dominate it.
_GAUGED_LOSS = {False: 0.3, True: 0.03}
_PRICINGS = 8
_PRICINGS_UNTIL_FEASIBLE = 24


class Placement:
    """Proposes sizes, each with a rough loss Σ ln‖J‖² in a floored Schmidt gauge.

    On a site-dependent chain of small bond, dynamic programming puts the cuts where the chain is
    weakly correlated. Otherwise the blocks are even.
    """

    def __init__(self, chain: Chain, offsets: Array) -> None:
        self._chain, self._offsets, self._length = chain, offsets, len(offsets) - 1
        self._floor = schmidt_floor(chain.wires)
        self.is_floored = min(map(min, chain.schmidt_values)) < self._floor / 10
        self._tabled = len(chain.cell) == chain.wires and chain.dims.max() <= _TABLE_BOND
        self._tabled &= bool(np.diff(offsets).all())
        self._table: list[Array] = []  # the loss of each block, by size and first site
        self._losses: dict[tuple[int, int], float] = {}
        self._running = np.empty(0)

    def propose(self, size: int, left: int, right: int) -> tuple[Array, float] | None:
        """Cover the chain, with end blocks of at most `left` and `right` sites (0 on a ring)."""
        ends = bool(left)
        room = self._length - 2 * ends
        if size > room:
            return None
        if self._tabled and size <= _TABLE_SIZE:
            return self._best(size, left, right)
        count = max(1, -(-(self._length - left - right) // size))
        inner = min(room, count * size)
        first = int(np.clip((self._length - inner) // 2, self._length - inner - right, left))
        sizes = even_sizes(inner, count)
        starts = first + sizes.cumsum() - sizes
        sample = np.unique(np.linspace(0, count - 1, _SAMPLED_BLOCKS).round().astype(int))
        loss = count * float(np.mean([self._loss(starts[k], sizes[k]) for k in sample]))
        return np.r_[first, sizes, self._length - inner - first] if ends else sizes, loss

    def _loss(self, site: int, sites: int) -> float:
        chain = self._chain
        start, stop = self._offsets[[site, site + sites]].tolist()
        key = start % len(chain.cell), stop - start
        if key not in self._losses:
            bonds = chain.bond(start, self._floor), chain.bond(stop, self._floor)
            top = Block(chain, *key, *bonds).spectrum[-1] if key[1] else 1.0
            self._losses[key] = math.log(top)
        return self._losses[key]

    @cached_property
    def _stacks(self) -> tuple[Array, Array, Array]:
        """Each site's transfer matrix and each bond's two diagonal gauges, padded to one size."""
        chain, bond, offsets = self._chain, int(self._chain.dims.max()), self._offsets.tolist()
        sites = np.zeros((self._length, *(bond,) * 4), dtype=complex)
        for site, (start, stop) in enumerate(pairwise(offsets)):
            a, b = chain.dim(start), chain.dim(stop)
            sites[site, :a, :a, :b, :b] = chain.transfer(start, stop - start).reshape(a, a, b, b)
        gauges = [chain.bond(wire, self._floor) for wire in offsets]
        enter = np.array([padded(gauge.enter.diagonal(), (bond,)) for gauge in gauges])
        leave = np.array([padded(gauge.leave.diagonal(), (bond,)) for gauge in gauges])
        return sites.reshape(-1, bond**2, bond**2), enter, leave

    def _extend(self, size: int) -> None:
        sites, enter, leave = self._stacks
        bond = enter.shape[1]
        while len(self._table) < size:
            done = len(self._table)
            self._running = self._running[:-1] @ sites[done:] if done else sites
            scale = enter[: -done - 1, :, None] * leave[done + 1 :, None, :]
            grams = self._running.reshape(-1, *(bond,) * 4).swapaxes(2, 3)
            grams = grams * scale[..., None, None] * scale[:, None, None]
            tops = np.linalg.eigvalsh(grams.reshape(self._running.shape))[:, -1]
            self._table.append(np.log(np.maximum(tops, 1e-300)))

    def _best(self, size: int, left: int, right: int) -> tuple[Array, float] | None:
        self._extend(size)
        length, least = self._length, max(1, (2 * size + 2) // 3)
        sizes = np.arange(size, least - 1, -1)
        ending = np.full((length + 1, len(sizes)), np.inf)  # by the bond where a block stops
        for column, one in enumerate(sizes):
            ending[one:, column] = self._table[one - 1]
        reached = np.full(size + length + 1, np.inf)  # by bond, shifted by `size`
        reached[size + bool(left) : size + left + 1] = 0
        free = np.isfinite(reached[size:])
        windows = sliding_window_view(reached, len(sizes))
        total, choice = np.full(length + 1, np.inf), np.zeros(length + 1, dtype=int)
        for first in range(1, length + 1, least):
            span = slice(first, min(first + least, length + 1))
            options = windows[span] + ending[span]
            choice[span], total[span] = options.argmin(axis=1), options.min(axis=1)
            reached[size:][span] = np.where(free[span], 0, total[span])
        last = length - right + int(total[length - right : length + 1 - bool(right)].argmin())
        if not np.isfinite(total[last]):
            return None
        cuts = [length, last, last - sizes[choice[last]]]
        while not free[cuts[-1]]:
            cuts.append(cuts[-1] - sizes[choice[cuts[-1]]])
        return np.diff(np.unique([0, *cuts])), float(total[last])


@dataclass(eq=False)
class _Proposal:
    isometry: str
    sizes: Array
    stages: StageCosts

    def depth(self, options: Options, loss_factor: float, depth_factor: float) -> float:
        stages = replace(
            self.stages,
            log_success=self.stages.log_success * loss_factor,
            isometry_depth=self.stages.isometry_depth * depth_factor,
        )
        return min(stages.best(variant, options)[0] for variant in variants(options))


class SizeSearch:
    """Looks for a candidate shallower than `bar`."""

    def __init__(self, partitions: Partitions, options: Options, bar: float) -> None:
        self._partitions, self._options, self._bar = partitions, options, bar
        self._placement = Placement(partitions.chain, partitions.offsets)
        self._room = partitions.length - 2 * partitions.has_ends

    def run(self) -> Candidate | None:
        """Return the best candidate found, if any beats the bar."""
        best = self._refined(self._scan())
        if best or self._bar < math.inf:
            return best
        # On an irregular chain every promising proposal can fail, while long blocks still work.
        return self._refined(self._doublings())

    def _refined(self, proposals: list[_Proposal]) -> Candidate | None:
        options, partitions = self._options, self._partitions
        gauged = _GAUGED_LOSS[self._placement.is_floored]
        # For each isometry, how the exact loss and depth compare with the rough ones.
        factors = {name: (1.0 if name in AMPLIFIED else gauged, 1.0) for name in options.isometries}
        guesses = {
            proposal: proposal.depth(options, *factors[proposal.isometry]) for proposal in proposals
        }
        best, bar = None, self._bar
        pricings = dict.fromkeys(factors, 0)
        while guesses:
            proposal = min(guesses, key=guesses.__getitem__)
            isometry = proposal.isometry
            if guesses.pop(proposal) >= 0.99 * bar:
                break
            if pricings[isometry] >= (_PRICINGS if bar < math.inf else _PRICINGS_UNTIL_FEASIBLE):
                continue
            partition = partitions.partition(proposal.sizes)
            if partitions.cramped(partition, isometry):
                continue
            pricings[isometry] += 1
            priced = PricedPartition.of(partitions, partition, isometry)
            if (candidate := priced.best_candidate(options)) and candidate.depth < bar:
                best, bar = candidate, candidate.depth
            rough, exact = proposal.stages, priced.stages
            if rough.log_success < 0 < rough.isometry_depth and exact.isometry_depth < math.inf:
                # With small Schmidt values the gain varies widely from partition to partition.
                caution = 0.5 if self._placement.is_floored else 1
                factors[isometry] = (
                    exact.log_success / rough.log_success * caution,
                    exact.isometry_depth / rough.isometry_depth,
                )
                for other in guesses:
                    if other.isometry == isometry:
                        guesses[other] = other.depth(options, *factors[isometry])
        return best

    def _scan(self) -> list[_Proposal]:
        partitions, proposals, bar = self._partitions, [], self._bar
        for isometry in sorted(self._options.isometries, key=lambda name: name != "tree"):
            seen = set()
            largest = min(self._room, _LARGEST_AMPLIFIED) if isometry in AMPLIFIED else self._room
            for size in trial_sizes(1, largest):
                samples = [b for b in self._samples(size) if partitions.costs.has_room(b, isometry)]
                if not samples:
                    continue
                # Depth grows with the size, but for the dips of a tree at full levels.
                least = min(partitions.costs.least_depth(sample, isometry) for sample in samples)
                if least >= bar * (1.25 if isometry == "tree" else 1) or least == math.inf:
                    break
                has_time = any(self._has_time(block, bar - least) for block in samples)
                proposal = self._propose(isometry, size, samples) if has_time else None
                if proposal and (key := proposal.sizes.tobytes()) not in seen:
                    seen.add(key)
                    proposals.append(proposal)
                    depth = 1.05 * proposal.depth(self._options, 1.0, 1.0)
                    if depth < bar and not partitions.cramped(
                        partitions.partition(proposal.sizes), isometry
                    ):
                        bar = depth
                    if isometry in AMPLIFIED and not proposal.stages.corrections:
                        break
        return proposals

    def _doublings(self) -> list[_Proposal]:
        halvings = (self._room >> k for k in range(max(0, self._room).bit_length()))
        sizes = [size for size in halvings if size <= _LARGEST_AMPLIFIED]
        proposals = (
            self._propose(isometry, size, self._samples(size))
            for isometry in self._options.isometries
            for size in sizes
        )
        return [proposal for proposal in proposals if proposal]

    def _has_time(self, block: Block, depth: float) -> bool:
        """Tell whether a block's pair and correction fit within a depth."""
        style = self._partitions.style
        depth -= costs.pair_cost(block.ranks[0], style).depth
        return depth > 0 and (depth > costs.correction_depth(block.ranks, style) or block.is_flat)

    def _samples(self, size: int) -> list[Block]:
        """Return blocks of this size from around the middle of the chain."""
        partitions = self._partitions
        sites = ((partitions.length - size) * k // 6 for k in (2, 3, 4))
        edges = (partitions.offsets[[site, site + size]].tolist() for site in sites)
        return list(dict.fromkeys(partitions.costs.block(a, b - a) for a, b in edges if b > a))

    def _propose(self, isometry: str, size: int, samples: list[Block]) -> _Proposal | None:
        partitions, chain = self._partitions, self._partitions.chain
        depths = [partitions.costs.price(block, isometry).depth for block in samples]
        depth = max((depth for depth in depths if depth < math.inf), default=None)
        if depth is None:
            return None
        left = right = 0
        if partitions.has_ends:
            first, last = partitions.staircases.reach(depth)
            left = max(1, int(np.searchsorted(partitions.offsets, first, side="right")) - 1)
            right = max(1, partitions.length - int(np.searchsorted(partitions.offsets, last)))
            left, right = min(left, partitions.length - 1), min(right, partitions.length - 1)
        if not (proposed := self._placement.propose(size, left, right)):
            return None
        sizes, loss = proposed
        block, inner = samples[depths.index(depth)], len(sizes) - 2 * partitions.has_ends
        flat = abs(loss) < FLAT * inner and block.is_flat
        if not (flat or block.spare):
            return None
        correction = (
            costs.correction_depth(block.ranks, partitions.style) if block.spare else math.inf
        )
        stages = StageCosts(
            chain,
            pairs=len(sizes) - chain.is_open,
            corrections=0 if flat else inner,
            registers=sum(block.widths),
            spare=len(block.spare),
            log_success=0.0 if flat else min(-FLAT, chain.log_norm - loss),
            pair_depth=costs.pair_cost(block.ranks[0], partitions.style).depth,
            correction_depth=0 if flat else correction,
            join_depth=correction if chain.label_width or not flat else 0,
            isometry_depth=depth,
            style=partitions.style,
        )
        return _Proposal(isometry, sizes, stages)
