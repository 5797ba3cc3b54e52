"""Find the blocks and the isometry of least expected depth.

A rough model scans the block sizes. The most promising proposals are then priced exactly, gauge
included, and each exact loss calibrates the rough ones for the next.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise, product

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.csgraph import dijkstra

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
_TIE = 1e-13
_SAMPLED_BLOCKS = 6
_LARGEST_AMPLIFIED = 512
# What the best gauge may leave of the loss: less where small Schmidt values dominate it.
_GAUGED_LOSS = {False: 0.3, True: 0.03}
_PRICINGS = 8
_PRICINGS_UNTIL_FEASIBLE = 24


class Placement:
    """Proposes sizes, each with a rough loss Σ ln‖J‖² in a floored Schmidt gauge.

    On a site-dependent chain of small bond, a shortest path puts the cuts where the chain is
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
            # Of blocks without loss, those between narrower bonds are the cheaper.
            ties = _TIE * np.count_nonzero(scale, axis=(1, 2))
            self._table.append(np.log(np.maximum(tops, 1)) + ties)

    def _best(self, size: int, left: int, right: int) -> tuple[Array, float] | None:
        """Return the shortest path from end block to end block, whose edges are the others."""
        self._extend(size)
        length, sizes = self._length, range((2 * size + 2) // 3, size + 1)
        edges = diags_array(self._table[sizes.start - 1 : size], offsets=sizes, format="csr")
        firsts = range(bool(left), left + 1)
        total, before, _ = dijkstra(edges, indices=firsts, min_only=True, return_predecessors=True)
        # The two ends may reach past each other, but one block at least must lie between them.
        closing = edges[:, length - right : length + 1 - bool(right)].tocoo()
        best = (losses := total[closing.row] + closing.data).argmin()
        cuts = [0, length, length - right + closing.col[best], closing.row[best]]
        while before[cuts[-1]] >= 0:
            cuts.append(before[cuts[-1]])
        return (np.diff(np.unique(cuts)), float(losses[best])) if losses[best] < np.inf else None


@dataclass(eq=False)
class _Proposal:
    isometry: str
    sizes: Array
    stages: StageCosts

    def depth(self, options: Options, loss_factor: float) -> float:
        stages = replace(self.stages, log_success=self.stages.log_success * loss_factor)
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
        halvings = (self._room >> k for k in range(max(0, self._room).bit_length()))
        trials = product(self._options.isometries, (k for k in halvings if k <= _LARGEST_AMPLIFIED))
        return self._refined([found for trial in trials if (found := self._propose(*trial))])

    def _refined(self, proposals: list[_Proposal]) -> Candidate | None:
        options, partitions, floored = self._options, self._partitions, self._placement.is_floored
        # For each isometry, how the exact loss compares with the rough one.
        factors = dict.fromkeys(("seq", "tree"), _GAUGED_LOSS[floored])
        guess = cache(lambda proposal, factor: proposal.depth(options, factor))
        best, bar, pricings = None, self._bar, Counter[str]()
        while proposals:
            proposal = min(proposals, key=lambda one: guess(one, factors.get(one.isometry, 1.0)))
            proposals.remove(proposal)
            isometry, rough = proposal.isometry, proposal.stages.log_success
            if guess(proposal, factors.get(isometry, 1.0)) >= 0.99 * bar:
                break
            partition = partitions.partition(proposal.sizes)
            allowed = _PRICINGS if bar < math.inf else _PRICINGS_UNTIL_FEASIBLE
            if pricings[isometry] >= allowed or partitions.cramped(partition, isometry):
                continue
            pricings[isometry] += 1
            priced = PricedPartition.of(partitions, partition, isometry)
            if (candidate := priced.best_candidate(options)) and candidate.depth < bar:
                best, bar = candidate, candidate.depth
            if rough < 0:
                # With small Schmidt values the gain varies widely from partition to partition.
                factors[isometry] = priced.stages.log_success / rough * (0.5 if floored else 1)
        return best

    def _scan(self) -> list[_Proposal]:
        partitions, bar = self._partitions, self._bar
        proposals: dict[tuple[str, bytes], _Proposal] = {}
        for isometry in sorted(self._options.isometries, key=lambda name: name != "tree"):
            largest = min(self._room, _LARGEST_AMPLIFIED) if isometry in AMPLIFIED else self._room
            for size in trial_sizes(1, largest):
                if not (samples := self._samples(isometry, size)):
                    continue
                # Depth grows with the size, but for the dips of a tree at full levels.
                least = min(partitions.costs.least_depth(sample, isometry) for sample in samples)
                if least >= bar * (1.25 if isometry == "tree" else 1):
                    break
                has_time = any(self._has_time(block, bar - least) for block in samples)
                proposal = self._propose(isometry, size) if has_time else None
                if not proposal or (key := (isometry, proposal.sizes.tobytes())) in proposals:
                    continue
                proposals[key], depth = proposal, 1.05 * proposal.depth(self._options, 1.0)
                if depth < bar and not partitions.cramped(
                    partitions.partition(proposal.sizes), isometry
                ):
                    bar = depth
                if isometry in AMPLIFIED and not proposal.stages.corrections:
                    break
        return list(proposals.values())

    def _has_time(self, block: Block, depth: float) -> bool:
        """Tell whether a block's pair and correction fit within a depth."""
        style = self._partitions.style
        depth -= costs.pair_cost(block.ranks[0], style).depth
        return depth > 0 and (depth > costs.correction_depth(block.ranks, style) or block.is_flat)

    def _samples(self, isometry: str, size: int) -> list[Block]:
        """Return blocks of this size from around the middle that have room for the isometry."""
        partitions = self._partitions
        sites = ((partitions.length - size) * k // 6 for k in (2, 3, 4))
        edges = (partitions.offsets[[site, site + size]].tolist() for site in sites)
        blocks = dict.fromkeys(partitions.costs.block(a, b - a) for a, b in edges if b > a)
        return [block for block in blocks if partitions.costs.has_room(block, isometry)]

    def _propose(self, isometry: str, size: int) -> _Proposal | None:
        partitions, chain, style = self._partitions, self._partitions.chain, self._partitions.style
        samples = self._samples(isometry, size)
        depths = {block: partitions.costs.price(block, isometry).depth for block in samples}
        if not (built := [block for block in samples if depths[block] < math.inf]):
            return None
        block = max(built, key=depths.__getitem__)
        if not (proposed := self._placement.propose(size, *partitions.end_sizes(depths[block]))):
            return None
        sizes, loss = proposed
        inner = len(sizes) - 2 * partitions.has_ends
        flat = abs(loss) < FLAT * inner and block.is_flat
        if not (flat or block.spare):
            return None
        correction = costs.correction_depth(block.ranks, style) if block.spare else math.inf
        stages = StageCosts(
            chain,
            pairs=len(sizes) - chain.is_open,
            corrections=0 if flat else inner,
            registers=sum(block.widths),
            spare=len(block.spare),
            log_success=0.0 if flat else min(-FLAT, chain.log_norm - loss),
            pair_depth=costs.pair_cost(block.ranks[0], style).depth,
            correction_depth=0 if flat else correction,
            join_depth=correction if chain.label_width or not flat else 0,
            isometry_depth=depths[block],
            style=style,
        )
        return _Proposal(isometry, sizes, stages)
