"""Find the blocks and the isometry of least expected depth.

A rough estimate scans the block sizes. The most promising proposals are then priced exactly, gauge
included, and each exact price calibrates the rough estimate for the next.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from pl_mpsprep._constructions.assembly import is_amplified
from pl_mpsprep._constructions.block import FLAT, Block
from pl_mpsprep._linalg import Array
from pl_mpsprep._planning import piece_costs as costs
from pl_mpsprep._planning.blocks.isometry_costs import trial_sizes
from pl_mpsprep._planning.blocks.partition import Partitions
from pl_mpsprep._planning.blocks.placement import Cover, Placement
from pl_mpsprep._planning.blocks.priced_partition import PricedPartition
from pl_mpsprep._planning.blocks.protocol_costs import StageCosts, pair_count, variants
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.options import Options

_LARGEST_AMPLIFIED = 512  # sites: the longest blocks for an amplified isometry, or a last resort
_SAMPLE_SIXTHS = (2, 3, 4)  # where the sample blocks lie, in sixths of the way along the chain
_TREE_DIP = 1.25  # a tree may be so many times deeper than a longer one that fills its levels
_ROUGH_MARGIN = 1.05  # the exact depth is taken to be at most so many times the rough one

_GAUGED_LOSS = 0.3  # the share of the rough loss that the best gauge may leave
_GAUGED_LOSS_OF_TINY_VALUES = 0.03  # the same, where tiny Schmidt values dominate that loss
_TINY_VALUES_HOPE = 0.5  # with those, the next partition may keep only this much of the last share
_WORTH_PRICING = 0.99  # a proposal must promise less than this share of the best depth so far
_PRICINGS = 8  # the most exact prices for each isometry
_PRICINGS_UNTIL_FEASIBLE = 24  # the same, while there is no circuit at all


class _Calibration(NamedTuple):
    """The factors that take a rough loss, and a rough depth of the isometries, to exact ones."""

    loss: float = 1.0
    depth: float = 1.0


@dataclass(eq=False)
class _Proposal:
    """The sizes of some blocks, with the rough costs of their stages under one isometry."""

    isometry: str
    sizes: Array
    stages: StageCosts

    def depth(self, options: Options, calibration: _Calibration) -> float:
        """Return the calibrated guess at the expected depth, under the best protocol allowed."""
        stages = replace(
            self.stages,
            log_success=self.stages.log_success * calibration.loss,
            isometry_depth=self.stages.isometry_depth * calibration.depth,
        )
        return min(stages.best(variant, options).depth for variant in variants(options))


class SizeSearch:
    """Looks for a candidate whose expected depth is below `bar`. Block sizes are in sites."""

    def __init__(self, partitions: Partitions, options: Options, bar: float) -> None:
        self._partitions = partitions
        self._options = options
        self._bar = bar
        self._placement = Placement(partitions.chain, partitions.offsets)
        self._end_blocks = 2 if partitions.has_ends else 0
        self._room = partitions.length - self._end_blocks  # each end block takes a site or more

    def run(self) -> Candidate | None:
        """Return the best candidate found, if any beats the bar."""
        best = self._best_of(self._scan())
        if best is None and self._bar == math.inf:
            # On an irregular chain every promising proposal can fail, while long blocks still work.
            best = self._best_of(self._halvings())
        return best

    def _best_of(self, proposals: list[_Proposal]) -> Candidate | None:
        """Price proposals exactly, the most promising first, and return the best below the bar."""
        options = self._options
        partitions = self._partitions
        guesses = {
            proposal: proposal.depth(options, self._first_calibration(proposal.isometry))
            for proposal in proposals
        }
        pricings = dict.fromkeys(options.isometries, 0)
        best = None
        bar = self._bar
        while guesses:
            proposal = min(guesses, key=guesses.__getitem__)
            guess = guesses.pop(proposal)
            if guess >= _WORTH_PRICING * bar:
                break
            isometry = proposal.isometry
            most_pricings = _PRICINGS if bar < math.inf else _PRICINGS_UNTIL_FEASIBLE
            if pricings[isometry] >= most_pricings:
                continue
            partition = partitions.partition(proposal.sizes)
            if partitions.cramped(partition, isometry):
                continue

            pricings[isometry] += 1
            priced = PricedPartition.of(partitions, partition, isometry)
            candidate = priced.best_candidate(options)
            if candidate is not None and candidate.depth < bar:
                best = candidate
                bar = candidate.depth

            calibration = self._calibration(proposal.stages, priced.stages)
            if calibration is None:
                continue
            for other in guesses:
                if other.isometry == isometry:
                    guesses[other] = other.depth(options, calibration)
        return best

    def _first_calibration(self, isometry: str) -> _Calibration:
        """Return what the best gauge is hoped to gain, before anything is priced exactly."""
        if is_amplified(isometry):  # it keeps the Schmidt gauge
            return _Calibration()
        if self._placement.has_tiny_values:
            return _Calibration(loss=_GAUGED_LOSS_OF_TINY_VALUES)
        return _Calibration(loss=_GAUGED_LOSS)

    def _calibration(self, rough: StageCosts, exact: StageCosts) -> _Calibration | None:
        """Return the ratios of a partition's exact loss and isometry depth to its rough ones.

        Return None if a rough one is zero, or if the exact depth is infinite.
        """
        has_rough_costs = rough.log_success < 0 and rough.isometry_depth > 0
        if not (has_rough_costs and exact.isometry_depth < math.inf):
            return None
        loss = exact.log_success / rough.log_success
        if self._placement.has_tiny_values:
            loss *= _TINY_VALUES_HOPE  # the gain then varies widely from partition to partition
        return _Calibration(loss, depth=exact.isometry_depth / rough.isometry_depth)

    def _scan(self) -> list[_Proposal]:
        """Return proposals for every isometry, of each size that might beat the others."""
        proposals = []
        bar = self._bar
        # The tree goes first. Its depth grows slowest, so its bar cuts the other scans short.
        for isometry in sorted(self._options.isometries, key=lambda name: name != "tree"):
            found, bar = self._scan_sizes(isometry, bar)
            proposals += found
        return proposals

    def _scan_sizes(self, isometry: str, bar: float) -> tuple[list[_Proposal], float]:
        """Propose ever longer blocks, until their isometry alone is deeper than the bar.

        Return the distinct proposals, and the bar as they have lowered it.
        """
        partitions = self._partitions
        largest = self._room
        if is_amplified(isometry):
            largest = min(largest, _LARGEST_AMPLIFIED)
        dip = _TREE_DIP if isometry == "tree" else 1
        proposals: dict[bytes, _Proposal] = {}  # by their sizes
        for size in trial_sizes(1, largest):
            samples = [
                block for block in self._samples(size) if partitions.costs.has_room(block, isometry)
            ]
            if not samples:
                continue
            least_depth = min(partitions.costs.least_depth(block, isometry) for block in samples)
            if least_depth >= bar * dip:
                break
            if not any(self._fits_within(block, bar - least_depth) for block in samples):
                continue
            proposal = self._propose(isometry, size, samples)
            if proposal is None or proposal.sizes.tobytes() in proposals:
                continue
            proposals[proposal.sizes.tobytes()] = proposal

            depth = _ROUGH_MARGIN * proposal.depth(self._options, _Calibration())
            if depth < bar:
                partition = partitions.partition(proposal.sizes)
                if not partitions.cramped(partition, isometry):
                    bar = depth
            if is_amplified(isometry) and proposal.stages.corrections == 0:
                break  # these blocks are flat already, so longer ones gain nothing
        return list(proposals.values()), bar

    def _halvings(self) -> list[_Proposal]:
        """Return proposals whose block size is the most sites available, half of that, and so on.

        Sizes above `_LARGEST_AMPLIFIED` are skipped, for every isometry.
        """
        sizes = []
        size = self._room
        while size > 0:
            if size <= _LARGEST_AMPLIFIED:
                sizes.append(size)
            size //= 2
        proposals = [
            self._propose(isometry, size, self._samples(size))
            for isometry in self._options.isometries
            for size in sizes
        ]
        return [proposal for proposal in proposals if proposal is not None]

    def _fits_within(self, block: Block, depth: float) -> bool:
        """Tell whether a block's pair, and its correction if it needs one, are below a depth."""
        style = self._partitions.style
        after_pair = depth - costs.pair_cost(block.ranks[0], style).depth
        if after_pair <= 0:
            return False
        return after_pair > costs.correction_depth(block.ranks, style) or block.is_flat

    def _samples(self, size: int) -> list[Block]:
        """Return up to three distinct blocks of this size, from around the middle of the chain."""
        partitions = self._partitions
        samples = []
        for sixths in _SAMPLE_SIXTHS:
            first_site = (partitions.length - size) * sixths // 6
            start = int(partitions.offsets[first_site])
            stop = int(partitions.offsets[first_site + size])
            if stop == start:  # these sites have no wires
                continue
            block = partitions.costs.block(start, stop - start)
            if block not in samples:
                samples.append(block)
        return samples

    def _propose(self, isometry: str, size: int, samples: list[Block]) -> _Proposal | None:
        """Return a proposal of blocks up to a size, or None if they cannot be built.

        The deepest of the `samples` that can be built stands for all its inner blocks.
        """
        depths = {block: self._partitions.costs.price(block, isometry).depth for block in samples}
        buildable = [block for block in samples if depths[block] < math.inf]
        if not buildable:
            return None
        deepest = max(buildable, key=depths.__getitem__)
        left, right = self._partitions.longest_ends(depths[deepest])
        cover = self._placement.propose(size, left, right)
        if cover is None:
            return None
        stages = self._rough_stages(cover, deepest, depths[deepest])
        if stages is None:
            return None
        return _Proposal(isometry, cover.sizes, stages)

    def _rough_stages(self, cover: Cover, block: Block, isometry_depth: float) -> StageCosts | None:
        """Return the costs of a cover's stages as if each of its inner blocks were `block`.

        Return None if that needs a correction, and has no wire for the ancilla.
        """
        chain = self._partitions.chain
        style = self._partitions.style
        inner_blocks = len(cover.sizes) - self._end_blocks
        is_flat = abs(cover.loss) < FLAT * inner_blocks and block.is_flat
        if not is_flat and not block.spare:
            return None
        correction_depth = math.inf
        if block.spare:
            correction_depth = costs.correction_depth(block.ranks, style)
        corrected = StageCosts(
            chain,
            pairs=pair_count(chain, len(cover.sizes)),
            corrections=inner_blocks,
            registers=sum(block.widths),
            spare=len(block.spare),
            log_success=min(-FLAT, chain.log_norm - cover.loss),
            pair_depth=costs.pair_cost(block.ranks[0], style).depth,
            correction_depth=correction_depth,
            join_depth=correction_depth,
            isometry_depth=isometry_depth,
            style=style,
        )
        if not is_flat:
            return corrected
        # Flat blocks need no correction, but for a join that has to compare labels.
        join_depth = correction_depth if chain.label_width else 0
        return replace(
            corrected, corrections=0, log_success=0.0, correction_depth=0, join_depth=join_depth
        )
