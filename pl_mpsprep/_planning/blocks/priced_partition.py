"""A partition with an isometry for its blocks, priced exactly, and its candidates."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from pl_mpsprep._circuit.description import Circuit, Odds
from pl_mpsprep._constructions.assembly import Recipe, is_amplified
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.block_encoding import has_orthogonal_columns
from pl_mpsprep._constructions.protocols import Blueprint, build
from pl_mpsprep._linalg import Array, ordered_product
from pl_mpsprep._planning import piece_costs as costs
from pl_mpsprep._planning.blocks.gauge import TINY, optimised, total_loss
from pl_mpsprep._planning.blocks.isometry_costs import Priced, even_sizes
from pl_mpsprep._planning.blocks.partition import Partition, Partitions
from pl_mpsprep._planning.blocks.protocol_costs import (
    NEARLY_CERTAIN,
    StageCosts,
    Variant,
    pair_count,
    variants,
)
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.target import Style

_MAX_BLOCK_NORM = 1e8  # of J†J: rounding errors in the gates grow by its square root
_LEAST_LOG_SUCCESS = -600  # a smaller probability is close to underflow
_DEPTH_DECIMALS = 6  # depths that agree to so many are tied, and the simpler protocol wins


@dataclass(frozen=True)
class PricedPartition:
    """A partition in its final gauge, whose blocks are built by one isometry.

    Attributes:
        corrected: for each distinct block, whether it has a correction.
        prices: for each distinct block, the price of its isometry.
    """

    partition: Partition
    isometry: str
    corrected: list[bool]
    prices: list[Priced]
    style: Style

    @classmethod
    def of(
        cls, partitions: Partitions, partition: Partition, isometry: str, *, correct: bool = True
    ) -> "PricedPartition":
        """Price a partition, in the best gauge that the isometry allows.

        If it is to `correct` its blocks, each that is not flat gets a correction.

        The gauge that is found is remembered in `partitions.gauged`.
        """
        corrected = [correct and not block.is_flat for block in partition.blocks]
        prices = [
            partitions.price(block, isometry, corrected=needed)
            for block, needed in zip(partition.blocks, corrected)
        ]
        # An amplified isometry inverts the correction, and its staircases need the Schmidt gauge.
        if any(corrected) and not is_amplified(isometry):
            key = partition.sizes.tobytes()
            if key not in partitions.gauged:
                partitions.gauged[key] = optimised(partition, corrected)
            partition = partitions.gauged[key]
        return cls(partition, isometry, corrected, prices, partitions.style)

    @cached_property
    def stages(self) -> StageCosts:
        """The depths of the stages, each at its deepest block."""
        partition = self.partition
        chain = partition.chain
        blocks = partition.blocks
        correction_depths = np.array(
            [
                self._correction_depth(block) if needed else 0
                for block, needed in zip(blocks, self.corrected)
            ]
        )
        correction_depth = correction_depths.max()
        join_depth = correction_depth
        if chain.label_width:  # to compare labels, even a flat block gets a correction
            join_depth = max(self._correction_depth(block) for block in blocks)
        # The isometries count for what they add after the deepest correction.
        block_depths = correction_depths + [price.depth for price in self.prices]
        isometry_depth = max(block_depths) - correction_depth

        corrected_counts = np.where(self.corrected, partition.counts, 0)
        if any(self.corrected):
            log_success = min(NEARLY_CERTAIN, chain.log_norm - total_loss(partition))
            weights = corrected_counts  # the averages serve to price amplified corrections
        else:
            log_success = 0.0
            weights = partition.counts
        return StageCosts(
            chain,
            pairs=pair_count(chain, len(partition.kinds)),
            corrections=int(corrected_counts.sum()),
            registers=np.average([sum(block.widths) for block in blocks], weights=weights),
            spare=np.average([len(block.spare) for block in blocks], weights=weights),
            log_success=log_success,
            pair_depth=max(costs.pair_cost(block.ranks[0], self.style).depth for block in blocks),
            correction_depth=correction_depth,
            join_depth=join_depth,
            isometry_depth=isometry_depth,
            style=self.style,
        )

    def _correction_depth(self, block: Block) -> float:
        """Return the depth of a block's correction, or infinity if no wire is spare."""
        if not block.spare:
            return math.inf
        rotates = not has_orthogonal_columns(block.gram)
        return costs.correction_depth(block.ranks, self.style, rotates=rotates)

    def candidates(self, options: Options) -> list[Candidate]:
        """Return a candidate for each protocol that the options allow and that can be built.

        The list is empty if a block's norm is so large, or success so unlikely, that rounding would
        spoil the circuit.
        """
        largest_norm = max(block.spectrum[-1] for block in self.partition.blocks)
        if largest_norm > _MAX_BLOCK_NORM or self.stages.log_success < _LEAST_LOG_SUCCESS:
            return []
        priced = [self._candidate(variant, options) for variant in variants(options)]
        return [candidate for candidate in priced if candidate.depth < math.inf]

    def best_candidate(self, options: Options) -> Candidate | None:
        """Return the shallowest candidate whose success probability is at least `options.floor`.

        Return None if there is no such candidate.
        """
        likely_enough = [
            candidate
            for candidate in self.candidates(options)
            if math.exp(candidate.odds.log_success) >= options.floor
        ]
        if not likely_enough:
            return None
        return min(likely_enough, key=lambda candidate: round(candidate.depth, _DEPTH_DECIMALS))

    def _candidate(self, variant: Variant, options: Options) -> Candidate:
        """Return the partition under one protocol, with the number of splits that suits it best."""
        stages = self.stages
        split_count = stages.best(variant, options).splits
        split_starts = self._split_starts(split_count)
        log_splits = self._log_splits(split_starts)
        expected = stages.expected_depth(variant, Counter(log_splits))
        log_amplified: tuple[float, ...] = ()
        if variant.amplified:
            odds = Odds(expected.log_success)
            log_amplified = log_splits if split_count > 0 else (stages.log_success,)
        else:
            odds = Odds(expected.log_success, log_splits)
        return Candidate(
            protocol=variant.protocol,
            isometry=self.isometry,
            blocks=tuple(self.partition.sizes.tolist()),
            depth=expected.depth,
            build=partial(self.circuit, variant.protocol, odds, split_starts, log_amplified),
            odds=odds,
            splits=tuple(stop - first for first, stop in pairwise(split_starts)),
            amplify_splits=variant.amplified and split_count > 0,
        )

    def _split_starts(self, split_count: int) -> list[int]:
        """Return the first block of each of so many even splits, then the number of blocks."""
        if split_count == 0:
            return []
        stops = even_sizes(self.stages.pairs, split_count).cumsum()
        if self.partition.chain.is_open:
            stops += 1  # the first split also has block 0, which has no pair on its left
        return [0, *stops.tolist()]

    def circuit(
        self,
        protocol: str,
        odds: Odds,
        splits: Sequence[int] = (),
        log_amplified: Sequence[float] = (),
    ) -> Circuit:
        """Build the circuit. The arguments are the fields of `Blueprint` with the same names."""
        partition = self.partition
        distinct = []
        for block, corrected, price in zip(partition.blocks, self.corrected, self.prices):
            isometry = "seq" if block.is_staircase else self.isometry
            distinct.append(Recipe(block, corrected, isometry, price.cuts, self.style.line))
        recipes = [distinct[kind] for kind in partition.kinds.tolist()]
        split_stops = splits[1:]
        if len(split_stops) > 1 and partition.chain.label_width:
            # A join has to compare the sectors' labels, even where the correction is the identity.
            for stop in split_stops:
                recipes[stop - 1] = recipes[stop - 1]._replace(corrected=True)
        blueprint = Blueprint(
            protocol,
            partition.chain,
            partition.cuts.tolist(),
            recipes,
            odds,
            splits,
            log_amplified,
            self.style.connectivity,
        )
        return build(blueprint)

    @cached_property
    def _transfers(self) -> list[Array]:
        """For each distinct block, the map from its left pair's density matrix to its right's.

        It includes the block's correction, so it shrinks the trace by the chance of a failure.
        """
        return [block.across(block.gram / block.spectrum[-1]) for block in self.partition.blocks]

    def _log_splits(self, starts: list[int]) -> tuple[float, ...]:
        """Return the log of the probability that each split passes its own heralds.

        `starts` has the first block of each, then the number of blocks.
        """
        known: dict[tuple[bool, bytes], float] = {}  # equal splits are worked out once
        logs = []
        for first, stop in pairwise(starts):
            inner_kinds = self.partition.kinds[first : stop - 1]
            is_first_split = first == 0
            key = (is_first_split, inner_kinds.tobytes())
            if key not in known:
                known[key] = self._log_split(inner_kinds, is_first_split)
            logs.append(known[key])
        return tuple(logs)

    def _log_split(self, kinds: Array, is_first_split: bool) -> float:
        """Return the log of the probability that blocks of these kinds, in a row, all pass.

        The first split gives the sectors their weights, and any other gives them equal ones.
        """
        if not any(self.corrected[kind] for kind in set(kinds.tolist())):
            return 0.0
        chain = self.partition.chain
        first_pair = self.partition.blocks[kinds[0]].left.pair
        if is_first_split:
            amplitudes = abs(chain.amplitudes(0)) * first_pair
        else:
            amplitudes = len(chain.weights) ** -0.5 * first_pair
        first_density = np.diag(amplitudes**2).ravel()
        last_density = first_density @ ordered_product(self._transfers, kinds)
        dim = math.isqrt(len(last_density))
        probability = last_density.reshape(dim, dim).diagonal().sum().real
        return min(0.0, math.log(max(probability, TINY)))
