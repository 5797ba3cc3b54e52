"""Find the blocks and the isometry of least expected depth.

A rough model scans the block sizes. The most promising proposals are then priced exactly, gauge
included, and each exact price calibrates the rough model for the next.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pl_mpsprep._constructions.block import FLAT, Block
from pl_mpsprep._linalg import Array
from pl_mpsprep._planning import piece_costs as costs
from pl_mpsprep._planning.blocks.isometry_costs import AMPLIFIED, trial_sizes
from pl_mpsprep._planning.blocks.layouts import Layouts
from pl_mpsprep._planning.blocks.placement import Placement
from pl_mpsprep._planning.blocks.priced_layout import PricedLayout
from pl_mpsprep._planning.blocks.protocol_costs import Stages, variants
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.options import Options

_LARGEST_AMPLIFIED = 512
# What the best gauge may leave of the loss: less where small Schmidt values dominate it.
_HOPED_LOSS = {False: 0.3, True: 0.03}
_PRICINGS = 8
_PRICINGS_UNTIL_FEASIBLE = 24


def best_candidate(priced_layout: PricedLayout, options: Options) -> Candidate | None:
    """Return the layout under its shallowest protocol that meets the floor."""
    candidates = (priced_layout.candidate(variant, options) for variant in variants(options))
    feasible = [
        candidate
        for candidate in candidates
        if candidate
        and candidate.depth < math.inf
        and math.exp(candidate.odds.log_success) >= options.floor
    ]
    return min(feasible, key=lambda candidate: round(candidate.depth, 6), default=None)


@dataclass(eq=False)
class _Proposal:
    isometry: str
    sizes: Array
    stages: Stages

    def depth(self, options: Options, loss_factor: float, depth_factor: float) -> float:
        stages = replace(
            self.stages,
            log_success=self.stages.log_success * loss_factor,
            isometry_depth=self.stages.isometry_depth * depth_factor,
        )
        least = math.inf
        for variant in variants(options):
            if stages.least_depth(variant) < least:
                least = min(least, stages.best(variant, options)[0])
        return least


class SizeSearch:
    """Looks for a candidate shallower than `bar`."""

    def __init__(self, layouts: Layouts, options: Options, bar: float) -> None:
        self._layouts, self._options, self._bar = layouts, options, bar
        self._placement = Placement(layouts.chain, layouts.offsets)
        self._room = layouts.length - 2 * layouts.has_ends

    def run(self) -> Candidate | None:
        """Return the best candidate found, if any beats the bar."""
        best = self._refined(self._scan())
        if best or self._bar < math.inf:
            return best
        # On an irregular chain every promising proposal can fail, while long blocks still work.
        return self._refined(self._doublings())

    def _refined(self, proposals: list[_Proposal]) -> Candidate | None:
        options, layouts = self._options, self._layouts
        factors = {
            isometry: (
                1.0 if isometry in AMPLIFIED else _HOPED_LOSS[self._placement.is_floored],
                1.0,
            )
            for isometry in options.isometries
        }
        hopes = {
            proposal: proposal.depth(options, *factors[proposal.isometry]) for proposal in proposals
        }
        best, bar = None, self._bar
        priced = dict.fromkeys(factors, 0)
        while hopes:
            proposal = min(hopes, key=hopes.__getitem__)
            isometry = proposal.isometry
            if hopes.pop(proposal) >= 0.99 * bar:
                break
            if priced[isometry] >= (_PRICINGS if bar < math.inf else _PRICINGS_UNTIL_FEASIBLE):
                continue
            layout = layouts.layout(proposal.sizes)
            if layouts.cramped(layout, isometry):
                continue
            priced[isometry] += 1
            priced_layout = layouts.priced(layout, isometry)
            if (candidate := best_candidate(priced_layout, options)) and candidate.depth < bar:
                best, bar = candidate, candidate.depth
            rough, exact = proposal.stages, priced_layout.stages
            if (
                rough.log_success < 0
                and rough.isometry_depth > 0
                and exact.isometry_depth < math.inf
            ):
                # With small Schmidt values the gain varies widely from layout to layout.
                hope = 0.5 if self._placement.is_floored else 1
                factors[isometry] = (
                    exact.log_success / rough.log_success * hope,
                    exact.isometry_depth / rough.isometry_depth,
                )
                for other in hopes:
                    if other.isometry == isometry:
                        hopes[other] = other.depth(options, *factors[isometry])
        return best

    def _scan(self) -> list[_Proposal]:
        layouts, proposals, bar = self._layouts, [], self._bar
        for isometry in sorted(self._options.isometries, key=lambda name: name != "tree"):
            seen = set()
            for size in trial_sizes(
                1, min(self._room, _LARGEST_AMPLIFIED) if isometry in AMPLIFIED else self._room
            ):
                samples = [
                    sample
                    for sample in self._samples(size)
                    if layouts.costs.has_room(sample, isometry)
                ]
                if not samples:
                    continue
                # Depth grows with the size, but for the dips of a tree at full levels.
                least = min(layouts.costs.least_depth(sample, isometry) for sample in samples)
                if least >= bar * (1.25 if isometry == "tree" else 1) or least == math.inf:
                    break
                hopeful = any(self._has_time(block, bar - least) for block in samples)
                proposal = self._propose(isometry, size, samples) if hopeful else None
                if proposal and (key := proposal.sizes.tobytes()) not in seen:
                    seen.add(key)
                    proposals.append(proposal)
                    depth = 1.05 * proposal.depth(self._options, 1.0, 1.0)
                    if depth < bar and not layouts.cramped(
                        layouts.layout(proposal.sizes), isometry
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
        style = self._layouts.style
        depth -= costs.pair_depth(block.ranks[0], style)
        return depth > 0 and (depth > costs.correction_depth(block.ranks, style) or block.is_flat)

    def _samples(self, size: int) -> list[Block]:
        """Return blocks of this size from around the middle of the chain."""
        layouts = self._layouts
        sites = ((layouts.length - size) * k // 6 for k in (2, 3, 4))
        edges = (layouts.offsets[[site, site + size]].tolist() for site in sites)
        return list(dict.fromkeys(layouts.costs.block(a, b - a) for a, b in edges if b > a))

    def _propose(self, isometry: str, size: int, samples: list[Block]) -> _Proposal | None:
        layouts, chain = self._layouts, self._layouts.chain
        depths = [layouts.costs.price(block, isometry).depth for block in samples]
        depth = max((depth for depth in depths if depth < math.inf), default=None)
        if depth is None:
            return None
        left = right = 0
        if layouts.has_ends:
            first, last = layouts.staircases.reach(depth)
            left = max(1, int(np.searchsorted(layouts.offsets, first, side="right")) - 1)
            right = max(1, layouts.length - int(np.searchsorted(layouts.offsets, last)))
            left, right = min(left, layouts.length - 1), min(right, layouts.length - 1)
        if not (proposed := self._placement.propose(size, left, right)):
            return None
        sizes, loss = proposed
        block, inner = samples[depths.index(depth)], len(sizes) - 2 * layouts.has_ends
        flat = abs(loss) < FLAT * inner and block.is_flat
        if not (flat or block.spare):
            return None
        correction = costs.correction_depth(block.ranks, layouts.style) if block.spare else math.inf
        stages = Stages(
            pairs=len(sizes) - chain.is_open,
            corrections=0 if flat else inner,
            sectors=len(chain.weights),
            is_open=chain.is_open,
            registers=sum(block.widths),
            spare=len(block.spare),
            log_success=0.0 if flat else min(-FLAT, chain.log_norm - loss),
            pair_depth=costs.pair_depth(block.ranks[0], layouts.style),
            correction_depth=0 if flat else correction,
            join_depth=correction if chain.label_width or not flat else 0,
            isometry_depth=depth,
            style=layouts.style,
            wires=chain.wires,
        )
        return _Proposal(isometry, sizes, stages)
