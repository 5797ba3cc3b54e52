"""The expected depth of each protocol, from the depths of its stages.

`StageCosts` has the formulas. The search for sizes fills it from a sample block, and a
`PricedPartition` from all its blocks.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import Odds, mean_tries
from pl_mpsprep._constructions.amplification import (
    LEAST_AMPLITUDE,
    MAX_ROUNDS,
    reflection_of,
    rounds_for,
)
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._planning import piece_costs as costs
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.target import Style

NEARLY_CERTAIN = -1e-15
"""The largest log probability of a circuit that measures, so that p = 1 means no herald at all."""

_MAX_UNAIDED_REFLECTION = 64  # wires: a larger reflection is too deep without a work wire
# The numbers of splits to try, as multiples of the square root of the pairs: from 1/4 to 4.
_SPLIT_TRIALS = 2.0 ** np.arange(-2, 2.1, 0.5)


class Variant(NamedTuple):
    """A way to deal with failed corrections: a protocol, and whether it amplifies any of them."""

    protocol: str
    amplified: bool


class Expected(NamedTuple):
    """A protocol's expected depth, and the log of the probability that one pass succeeds."""

    depth: float
    log_success: float


class Splitting(NamedTuple):
    """A protocol's expected depth with some number of splits, which is 0 but for "split"."""

    depth: float
    splits: int


def variants(options: Options) -> list[Variant]:
    """Return the block protocols that the options allow, simplest first."""
    protocol = options.protocol
    if protocol == "auto":
        heralded = [Variant("all_at_once", amplified=False), Variant("split", amplified=False)]
        if options.style.line:  # reflections join distant wires
            return heralded
        return [*heralded, Variant("amplified", amplified=True), Variant("split", amplified=True)]
    if protocol in ("all_at_once", "approximate"):
        return [Variant(protocol, amplified=False)]
    if protocol == "amplified":
        return [Variant(protocol, amplified=True)]
    if protocol == "split":
        return [Variant(protocol, amplified=options.amplify_splits)]
    raise NotImplementedError(f"protocol={protocol!r} is not among the block protocols.")


def pair_count(chain: Chain, blocks: int) -> int:
    """Return the number of pairs between so many blocks. An open chain has no closing one."""
    return blocks - 1 if chain.is_open else blocks


@dataclass(frozen=True)
class StageCosts:
    """What a partition's cost depends on, apart from the protocol.

    Attributes:
        pairs, corrections: their numbers.
        registers: the wires that a block's two half pairs take, on average.
        spare: the wires between them, on average.
        log_success: the log of the probability that every correction passes in one go.
        pair_depth, correction_depth, isometry_depth: the depths of the three stages.
        join_depth: that of the corrections which join splits. With sectors, even a flat block needs
            one there, to compare the labels.
    """

    chain: Chain
    pairs: int
    corrections: int
    registers: float
    spare: float
    log_success: float
    pair_depth: float
    correction_depth: float
    join_depth: float
    isometry_depth: float
    style: Style

    def expected_depth(self, variant: Variant, log_splits: dict[float, int]) -> Expected:
        """Return the expected depth of a protocol, with the odds of one pass.

        `log_splits` is empty but for "split". There it counts the splits by the log of the
        probability that one passes its own corrections.
        """
        if variant.protocol in ("all_at_once", "approximate"):  # "approximate" corrects nothing
            attempt = self._attempt_depth(self.pairs)
            depth = Odds(self.log_success).expected_depth(0, attempt, self.isometry_depth)
            return Expected(depth, self.log_success)
        if variant.protocol == "amplified":
            attempt = self._attempt_depth(self.pairs)
            amplified = self._amplified_depth(attempt, self.log_success, share=1)
            return Expected(amplified + self.isometry_depth, log_success=0.0)
        if variant.protocol == "split":
            return self._expected_with_splits(log_splits, variant.amplified)
        raise NotImplementedError(f"protocol={variant.protocol!r} has no price.")

    def _attempt_depth(self, bonds: int) -> float:
        """Return the depth of making the pairs on so many bonds in a row, and correcting once."""
        chain = self.chain
        spacing = chain.wires / max(1, self.pairs)
        depth = costs.label_depth(len(chain.weights), bonds, spacing, self.style)
        if not (chain.is_open or self.style.connectivity.joins_ends):
            depth += chain.wires  # half of the closing pair has to travel the whole line
        depth += self.pair_depth + self.correction_depth
        return depth

    def _amplified_depth(self, attempt: float, log_success: float, share: float) -> float:
        """Return the depth of amplifying an attempt, or infinity if that is past a limit.

        Args:
            attempt: the depth of its pairs and corrections.
            log_success: the log of the probability that they would pass.
            share: its share of all the blocks, which is below 1 for one of several splits.
        """
        ancillas = math.ceil(self.corrections * share)
        if share < 1:
            ancillas -= 1  # a split's last block is corrected later, in the join
        if ancillas < 1:
            return attempt
        amplitude = max(math.exp(log_success / 2), LEAST_AMPLITUDE)
        rounds = max(1, rounds_for(amplitude))
        touched = round(self.pairs * share * self.registers) + ancillas
        idle = max(0, round(ancillas * (self.spare - 1)))  # the spare wires that are no ancillas
        if rounds > MAX_ROUNDS or (idle == 0 and touched > _MAX_UNAIDED_REFLECTION):
            return math.inf
        about_success = reflection_of(costs.GENERIC_PHASE, ancillas, idle, touched - ancillas)
        about_start = reflection_of(costs.GENERIC_PHASE, touched, idle, others=0)
        reflections = costs.reflection_depth(about_success) + costs.reflection_depth(about_start)
        return (2 * rounds + 1) * attempt + rounds * reflections

    def _expected_with_splits(self, log_splits: dict[float, int], amplified: bool) -> Expected:
        """Return the depth and odds of splits that are `amplified`, or else retried.

        They are then joined by the remaining corrections, and a failure there restarts everything.

        `log_splits` maps the log of a split's own success probability to the number of such splits.
        """
        splits = sum(log_splits.values())
        # Each split draws its own sector, and the join keeps only those that agree.
        log_success = self.log_success - (splits - 1) * math.log(len(self.chain.weights))
        if splits > 1:
            join_depth = self.join_depth
        elif self.chain.is_open:
            join_depth = 0
        else:  # one split is joined to itself, around the ring
            join_depth = self.correction_depth
        log_join = 0.0
        if join_depth > 0:
            log_all_splits = sum(log * count for log, count in log_splits.items())
            log_join = min(NEARLY_CERTAIN, log_success - log_all_splits)

        attempt = self._attempt_depth(math.ceil(self.pairs / splits))
        if amplified:
            # The least likely split takes the most rounds, and only the join can fail.
            split_depth = self._amplified_depth(attempt, min(log_splits), share=1 / splits)
            log_success = log_join
        else:
            split_depth = attempt * mean_tries(log_splits)
        depth = Odds(log_join).expected_depth(0, split_depth + join_depth, self.isometry_depth)
        return Expected(depth, log_success)

    def best(self, variant: Variant, options: Options) -> Splitting:
        """Return a protocol's least expected depth, and the number of splits that gives it.

        The depth is infinite where success is less likely than the options' floor.
        """

        def depth_with(log_splits: dict[float, int]) -> float:
            expected = self.expected_depth(variant, log_splits)
            is_likely_enough = math.exp(expected.log_success) >= options.floor
            return expected.depth if is_likely_enough else math.inf

        if variant.protocol != "split":
            return Splitting(depth_with({}), splits=0)
        trials = []
        for splits in self._split_counts(options.split_size):
            depth = depth_with({self._log_of_even_split(splits): splits})
            trials.append(Splitting(depth, splits))
        return min(trials)

    def _split_counts(self, split_size: int | None) -> list[int]:
        """Return the numbers of splits to weigh, around the paper's square root of the blocks.

        A `split_size`, which is the most pairs in a split, leaves just one.
        """
        if split_size:
            return [max(1, math.ceil(self.pairs / split_size))]
        fewest = 1 if self.pairs < 3 else 2
        most = max(fewest, self.pairs // 2)
        trials = np.round(math.sqrt(self.pairs) * _SPLIT_TRIALS).clip(fewest, most)
        return sorted({fewest, *trials.astype(int).tolist()})

    def _log_of_even_split(self, splits: int) -> float:
        """Return the log probability that one of so many equal splits passes its own corrections.

        Every correction is taken to have the same loss.
        """
        joins = pair_count(self.chain, splits)  # splits are joined where blocks would share a pair
        corrections_each = max(0, self.corrections - joins) / splits
        return self.log_success * corrections_each / max(1, self.corrections)
