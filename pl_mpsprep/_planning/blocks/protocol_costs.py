"""The expected depth of each protocol, from the depths of its stages."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.odds import Odds, rounds
from pl_mpsprep._constructions.amplification import MAX_ROUNDS, reflection_of, rounds_for
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.piece_costs import label_depth, reflection_depth
from pl_mpsprep._synthesis.target import Style

_MAX_UNAIDED_REFLECTION = 64
NEARLY_CERTAIN = -1e-15
"""The largest log probability of a circuit that measures, so that p = 1 means no herald at all."""

_SPLIT_TRIALS = 2.0 ** np.arange(-2, 2.1, 0.5)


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
class Stages:
    """What a partition's cost depends on, apart from the protocol."""

    pairs: int
    corrections: int
    sectors: int
    is_open: bool
    registers: float  # wires that a block's pairs take, on average
    spare: float  # wires between them
    log_success: float
    pair_depth: float
    correction_depth: float
    join_depth: float  # differs where only a concatenation needs a correction, to compare labels
    isometry_depth: float
    style: Style
    wires: int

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
        return (2 * count + 1) * depth + count * sum(map(reflection_depth, leaves))

    def expected_depth(self, variant: Variant, log_splits: dict[float, int]) -> tuple[float, float]:
        """Return the expected depth and the log of the success probability of one pass."""
        splits = sum(log_splits.values())
        bonds = -(-self.pairs // max(1, splits))
        first = label_depth(self.sectors, bonds, self.wires / max(1, self.pairs), self.style)
        first += self.wires * (self.style.connectivity == "line" and not self.is_open)
        first += self.pair_depth + self.correction_depth
        log_success = self.log_success
        if not splits:
            if variant.amplified:
                return self.amplified_depth(first, log_success, 1) + self.isometry_depth, 0.0
            return Odds(log_success).expected_depth(0, first, self.isometry_depth), log_success
        # Each split draws its own sector, and the concatenation keeps only those that agree.
        log_success -= (splits - 1) * math.log(self.sectors)
        join = self.join_depth if splits > 1 else self.correction_depth * (not self.is_open)
        log_join = log_success - sum(log * count for log, count in log_splits.items())
        log_join = min(NEARLY_CERTAIN, log_join) if join else 0.0
        if variant.amplified:
            first, log_success = self.amplified_depth(first, min(log_splits), 1 / splits), log_join
        else:
            first *= rounds(log_splits)
        return Odds(log_join).expected_depth(0, first + join, self.isometry_depth), log_success

    def least_depth(self, variant: Variant) -> float:
        """Return what a protocol costs even if nothing fails."""
        calls = 3 if variant.amplified else 1
        joins = self.correction_depth * (variant.protocol == "split")
        return calls * self.correction_depth + joins + self.pair_depth + self.isometry_depth

    def split_counts(self, split_size: int | None) -> Iterator[int]:
        """Yield numbers of splits to weigh, around the paper's square root of the blocks."""
        if split_size:
            yield max(1, -(-self.pairs // split_size))
            return
        fewest = 1 if self.pairs < 3 else 2
        trials = np.r_[fewest, np.round(math.sqrt(self.pairs) * _SPLIT_TRIALS)]
        yield from np.unique(trials.clip(fewest, max(fewest, self.pairs // 2))).astype(int).tolist()

    def even_splits(self, count: int) -> dict[float, int]:
        """Return {log p: splits} if every correction had the same loss."""
        inside = max(0, self.corrections - count + self.is_open) / count
        return {self.log_success * inside / max(1, self.corrections): count}

    def best(self, variant: Variant, options: Options) -> tuple[float, int]:
        """Return the least expected depth that meets the floor, and its number of splits."""
        counts: Sequence[int] = [0]
        if variant.protocol == "split":
            counts = list(self.split_counts(options.split_size))
        ranked = []
        for count in counts:
            depth, log_success = self.expected_depth(
                variant, self.even_splits(count) if count else {}
            )
            ranked.append((depth if math.exp(log_success) >= options.floor else math.inf, count))
        return min(ranked)
