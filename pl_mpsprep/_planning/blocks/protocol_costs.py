"""The expected depth of each protocol, from the depths of its stages.

`StageCosts` has the formulas. The search for sizes fills it from a sample block, and a
`PricedPartition` from all its blocks, which gives a candidate for each protocol.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import Circuit, Odds, mean_tries
from pl_mpsprep._constructions.amplification import MAX_ROUNDS, reflection_of, rounds_for
from pl_mpsprep._constructions.assembly import AMPLIFIED, Recipe
from pl_mpsprep._constructions.block import Block, has_orthogonal_columns
from pl_mpsprep._constructions.protocols import Blueprint, build
from pl_mpsprep._linalg import Array, ordered_product
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._planning import piece_costs as costs
from pl_mpsprep._planning.blocks.gauge import optimised, total_loss
from pl_mpsprep._planning.blocks.isometry_costs import Priced, even_sizes
from pl_mpsprep._planning.blocks.partition import Partition, Partitions
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.target import Style

_MAX_UNAIDED_REFLECTION = 64
_NEARLY_CERTAIN = -1e-15
"""The largest log probability of a circuit that measures, so that p = 1 means no herald at all."""

_SPLIT_TRIALS = 2.0 ** np.arange(-2, 2.1, 0.5)
_MAX_BLOCK_NORM = 1e8  # of J†J: rounding errors in the gates grow by its square root
_LEAST_LOG_SUCCESS = -600


class Variant(NamedTuple):
    """A way to deal with failed corrections."""

    protocol: str
    amplified: bool


def variants(options: Options) -> list[Variant]:
    """Return the exact block protocols that the options allow, simplest first."""
    if options.protocol == "auto":
        plain = [Variant("all_at_once", False), Variant("split", False)]
        amplified = [Variant("amplified", True), Variant("split", True)]
        return plain if options.style.line else plain + amplified
    return [Variant(options.protocol, options.protocol == "amplified" or options.amplify_splits)]


@dataclass(frozen=True)
class StageCosts:
    """What a partition's cost depends on, apart from the protocol."""

    chain: Chain
    pairs: int
    corrections: int
    registers: float  # wires that a block's pairs take, on average
    spare: float  # wires between them
    log_success: float
    pair_depth: float
    correction_depth: float
    join_depth: float  # differs where only a concatenation needs a correction, to compare labels
    isometry_depth: float
    style: Style

    def amplified_depth(self, depth: float, log_success: float, share: float) -> float:
        """Return the depth of amplifying the pairs and corrections of a share of the blocks."""
        ancillas = math.ceil(self.corrections * share) - (share < 1)
        amplitude = max(math.exp(log_success / 2), 1e-9)
        count = max(1, rounds_for(amplitude))
        if ancillas < 1:
            return depth
        touched = round(self.pairs * share * self.registers) + ancillas
        idle = max(0, round(ancillas * (self.spare - 1)))
        if count > MAX_ROUNDS or (not idle and touched > _MAX_UNAIDED_REFLECTION):
            return math.inf
        phase = 1.0  # any phase but π costs the same
        leaves = (reflection_of(phase, size, idle, touched - size) for size in (ancillas, touched))
        return (2 * count + 1) * depth + count * sum(map(costs.reflection_depth, leaves))

    def expected_depth(self, variant: Variant, log_splits: dict[float, int]) -> tuple[float, float]:
        """Return the expected depth and the log of the success probability of one pass."""
        splits, sectors = sum(log_splits.values()), len(self.chain.weights)
        bonds = -(-self.pairs // max(1, splits))
        first = costs.label_depth(sectors, bonds, self.chain.wires / max(1, self.pairs), self.style)
        if not (self.chain.is_open or self.style.connectivity.joins_ends):
            first += self.chain.wires  # half of the closing pair has to travel the whole line
        first += self.pair_depth + self.correction_depth
        log_success = self.log_success
        if not splits:
            if variant.amplified:
                return self.amplified_depth(first, log_success, 1) + self.isometry_depth, 0.0
            return Odds(log_success).expected_depth(0, first, self.isometry_depth), log_success
        # Each split draws its own sector, and the concatenation keeps only those that agree.
        log_success -= (splits - 1) * math.log(sectors)
        join = self.join_depth if splits > 1 else self.correction_depth * (not self.chain.is_open)
        log_join = log_success - sum(log * count for log, count in log_splits.items())
        log_join = min(_NEARLY_CERTAIN, log_join) if join else 0.0
        if variant.amplified:
            first, log_success = self.amplified_depth(first, min(log_splits), 1 / splits), log_join
        else:
            first *= mean_tries(log_splits)
        return Odds(log_join).expected_depth(0, first + join, self.isometry_depth), log_success

    def _split_counts(self, split_size: int | None) -> list[int]:
        """Return numbers of splits to weigh, around the paper's square root of the blocks."""
        if split_size:
            return [max(1, -(-self.pairs // split_size))]
        fewest = 1 if self.pairs < 3 else 2
        trials = np.r_[fewest, np.round(math.sqrt(self.pairs) * _SPLIT_TRIALS)]
        return np.unique(trials.clip(fewest, max(fewest, self.pairs // 2))).astype(int).tolist()

    def best(self, variant: Variant, options: Options) -> tuple[float, int]:
        """Return the least expected depth that meets the floor, and its number of splits.

        Every correction is taken to have the same loss.
        """
        ranked = []
        for count in self._split_counts(options.split_size) if variant.protocol == "split" else [0]:
            inside = max(0, self.corrections - count + self.chain.is_open) / max(1, count)
            splits = {self.log_success * inside / max(1, self.corrections): count} if count else {}
            depth, log_success = self.expected_depth(variant, splits)
            ranked.append((depth if math.exp(log_success) >= options.floor else math.inf, count))
        return min(ranked)


@dataclass(frozen=True)
class PricedPartition:
    """`corrected` and `prices` have an entry for each distinct block of the partition."""

    partition: Partition
    isometry: str
    corrected: list[bool]
    prices: list[Priced]
    style: Style

    @classmethod
    def of(
        cls, partitions: Partitions, partition: Partition, isometry: str, *, correct: bool = True
    ) -> "PricedPartition":
        """Price a partition, in the best gauge that the isometry allows."""
        corrected = [correct and not block.is_flat for block in partition.blocks]
        prices = [
            partitions.price(block, isometry, corrected=needed)
            for block, needed in zip(partition.blocks, corrected)
        ]
        # An amplified isometry inverts C, and its staircases need the Schmidt gauge.
        if any(corrected) and isometry not in AMPLIFIED:
            if (key := partition.sizes.tobytes()) not in partitions.gauged:
                partitions.gauged[key] = optimised(partition, corrected)
            partition = partitions.gauged[key]
        return cls(partition, isometry, corrected, prices, partitions.style)

    @cached_property
    def stages(self) -> StageCosts:
        """The depths of the stages, each at its deepest block."""
        partition, chain = self.partition, self.partition.chain
        corrected = np.array(self.corrected)
        needs = zip(partition.blocks, corrected)
        corrections = np.array([self._correction_depth(b) if needed else 0 for b, needed in needs])
        joins = map(self._correction_depth, partition.blocks) if chain.label_width else corrections
        pairs = [costs.pair_cost(block.ranks[0], self.style).depth for block in partition.blocks]
        inner = partition.counts * corrected if corrected.any() else partition.counts
        log_success = 0.0
        if corrected.any():
            log_success = min(_NEARLY_CERTAIN, chain.log_norm - total_loss(partition))
        deepest = max(corrections + [price.depth for price in self.prices])
        return StageCosts(
            chain,
            pairs=len(partition.kinds) - chain.is_open,
            corrections=int(partition.counts @ corrected),
            registers=np.average([sum(block.widths) for block in partition.blocks], weights=inner),
            spare=np.average([len(block.spare) for block in partition.blocks], weights=inner),
            log_success=log_success,
            pair_depth=max(pairs),
            correction_depth=corrections.max(),
            join_depth=max(joins),
            isometry_depth=deepest - corrections.max(),
            style=self.style,
        )

    def _correction_depth(self, block: Block) -> float:
        if not block.spare:
            return math.inf
        return costs.correction_depth(
            block.ranks, self.style, rotates=not has_orthogonal_columns(block.gram)
        )

    def candidates(self, options: Options) -> list[Candidate]:
        """Return one for each protocol that can be built, or none if rounding would spoil them."""
        worst = max(block.spectrum[-1] for block in self.partition.blocks)
        if worst > _MAX_BLOCK_NORM or self.stages.log_success < _LEAST_LOG_SUCCESS:
            return []
        offers = (self._candidate(variant, options) for variant in variants(options))
        return [offer for offer in offers if offer.depth < math.inf]

    def _candidate(self, variant: Variant, options: Options) -> Candidate:
        partition, stages = self.partition, self.stages
        count = stages.best(variant, options)[1]
        sizes = even_sizes(stages.pairs, count) if count else np.zeros(0, dtype=int)
        starts = [0, *(sizes.cumsum() + stages.chain.is_open).tolist()] if count else []
        logs = self._log_splits(starts)
        depth, log_success = stages.expected_depth(variant, Counter(logs))
        odds = Odds(log_success, () if variant.amplified else logs)
        amplified = (logs or (stages.log_success,)) if variant.amplified else ()
        return Candidate(
            variant.protocol,
            self.isometry,
            tuple(partition.sizes.tolist()),
            depth,
            partial(self.circuit, odds, starts, amplified),
            odds,
            tuple(np.diff(starts).tolist()),
            amplify_splits=variant.amplified and bool(count),
        )

    def best_candidate(self, options: Options) -> Candidate | None:
        """Return the partition under its shallowest protocol that meets the floor."""
        built = self.candidates(options)
        feasible = (offer for offer in built if math.exp(offer.odds.log_success) >= options.floor)
        return min(feasible, key=lambda offer: round(offer.depth, 6), default=None)

    def circuit(self, odds: Odds, splits: list[int], amplified: tuple[float, ...]) -> Circuit:
        """Return the circuit; see `Blueprint` for the arguments."""
        partition = self.partition
        kinds = []
        for block, corrected, price in zip(partition.blocks, self.corrected, self.prices):
            isometry = "seq" if block.is_staircase else self.isometry
            kinds.append(Recipe(block, corrected, isometry, price.cuts, self.style.line))
        recipes = [kinds[kind] for kind in partition.kinds.tolist()]
        # A concatenation has to compare the sectors' labels, even where C is the identity.
        for stop in splits[1:] if len(splits) > 2 and partition.chain.label_width else ():
            recipes[stop - 1] = recipes[stop - 1]._replace(corrected=True)
        choices = recipes, odds, splits, amplified, self.style.connectivity
        return build(Blueprint(partition.chain, partition.cuts.tolist(), *choices))

    @cached_property
    def _transfers(self) -> list[Array]:
        """For each distinct block, the map from its left pair's density matrix to its right's."""
        return [block.across(block.gram / block.spectrum[-1]) for block in self.partition.blocks]

    def _log_splits(self, starts: list[int]) -> tuple[float, ...]:
        """Return the log of the probability that each split passes its own heralds."""
        partition, chain = self.partition, self.partition.chain
        known: dict[tuple[bool, bytes], float] = {}
        logs = []
        for first, stop in pairwise(starts):
            kinds = partition.kinds[first : stop - 1]
            block = partition.blocks[partition.kinds[first]]
            key = not first, kinds.tobytes()
            if key not in known:
                known[key] = 0.0
                if any(self.corrected[kind] for kind in set(kinds.tolist())):
                    weights = len(chain.weights) ** -0.5 if first else abs(chain.amplitudes(0))
                    density = np.diag((weights * block.left.pair) ** 2).ravel()
                    density = density @ ordered_product(self._transfers, kinds)
                    trace = density[:: math.isqrt(len(density)) + 1].sum().real
                    known[key] = min(0.0, math.log(max(trace, 1e-300)))
            logs.append(known[key])
        return tuple(logs)
