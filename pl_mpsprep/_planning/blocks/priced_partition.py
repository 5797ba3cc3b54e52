"""One partition with one isometry, priced exactly under each protocol."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from pl_mpsprep._circuit.description import Circuit
from pl_mpsprep._circuit.odds import Odds
from pl_mpsprep._constructions.assembly import Recipe
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.encoding import is_diagonal
from pl_mpsprep._constructions.protocols import Blueprint, build
from pl_mpsprep._linalg import Array, ordered_product
from pl_mpsprep._planning import piece_costs as costs
from pl_mpsprep._planning.blocks.gauge import total_loss
from pl_mpsprep._planning.blocks.isometry_costs import Priced, even_sizes
from pl_mpsprep._planning.blocks.partition import Partition
from pl_mpsprep._planning.blocks.protocol_costs import NEARLY_CERTAIN, Stages, Variant
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.target import Style

_MAX_BLOCK_NORM = 1e8  # of J†J: rounding errors in the gates grow by its square root
_LEAST_LOG_SUCCESS = -600


@dataclass(frozen=True)
class PricedPartition:
    """`corrected` and `prices` have an entry for each distinct block of the partition."""

    partition: Partition
    isometry: str
    corrected: list[bool]
    prices: list[Priced]
    style: Style

    @cached_property
    def stages(self) -> Stages:
        """The depths of the stages, each at its deepest block."""
        partition, chain = self.partition, self.partition.chain
        corrected = np.array(self.corrected)
        corrections = np.array(
            [
                self._correction_depth(b) if needed else 0
                for b, needed in zip(partition.blocks, corrected)
            ]
        )
        joins = map(self._correction_depth, partition.blocks) if chain.label_width else corrections
        pairs = [costs.pair_depth(block.ranks[0], self.style) for block in partition.blocks]
        inner = partition.counts * corrected if corrected.any() else partition.counts
        return Stages(
            pairs=len(partition.kinds) - chain.is_open,
            corrections=int(partition.counts @ corrected),
            sectors=len(chain.weights),
            is_open=chain.is_open,
            registers=np.average([sum(block.widths) for block in partition.blocks], weights=inner),
            spare=np.average([len(block.spare) for block in partition.blocks], weights=inner),
            log_success=min(NEARLY_CERTAIN, chain.log_norm - total_loss(partition))
            if corrected.any()
            else 0.0,
            pair_depth=max(pairs),
            correction_depth=corrections.max(),
            join_depth=max(joins),
            isometry_depth=max(corrections + [price.depth for price in self.prices])
            - corrections.max(),
            style=self.style,
            wires=chain.wires,
        )

    def _correction_depth(self, block: Block) -> float:
        if not block.spare:
            return math.inf
        if is_diagonal(block.gram):
            return costs.correction_depth(block.ranks, self.style, rotates=False)
        return costs.correction_depth(block.ranks, self.style)

    def candidate(self, variant: Variant, options: Options) -> Candidate | None:
        """Return the candidate under a protocol, or None if rounding would spoil it."""
        partition, stages = self.partition, self.stages
        worst = max(block.spectrum[-1] for block in partition.blocks)
        if worst > _MAX_BLOCK_NORM or stages.log_success < _LEAST_LOG_SUCCESS:
            return None
        count = stages.best(variant, options)[1]
        sizes = even_sizes(stages.pairs, count) if count else np.zeros(0, dtype=int)
        starts = [0, *(sizes.cumsum() + stages.is_open).tolist()] if count else []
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

    def circuit(self, odds: Odds, splits: list[int], amplified: tuple[float, ...]) -> Circuit:
        """Return the circuit; see `Blueprint` for the arguments."""
        partition = self.partition
        kinds = [
            Recipe(
                block,
                corrected,
                "seq" if block.is_staircase else self.isometry,
                price.cuts,
                self.style.line,
            )
            for block, corrected, price in zip(partition.blocks, self.corrected, self.prices)
        ]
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
            kinds, block = (
                partition.kinds[first : stop - 1],
                partition.blocks[partition.kinds[first]],
            )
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
