"""The family of the sequential circuit and the paper's protocols, or why none will do."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.description import Odds
from pl_mpsprep._constructions.amplification import MAX_ROUNDS
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._mps.canonical import is_large, wire_ranks
from pl_mpsprep._mps.chain import MAX_BLOCK_BOND, Chain, chain_of
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.blocks.isometry_costs import trial_sizes
from pl_mpsprep._planning.blocks.partition import (
    Partition,
    Partitions,
    beyond_blocks,
    blocks_apply,
    requested_sizes,
    trace_distance,
)
from pl_mpsprep._planning.blocks.priced_partition import PricedPartition
from pl_mpsprep._planning.blocks.protocol_costs import Variant, variants
from pl_mpsprep._planning.blocks.size_search import SizeSearch
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.sequential import renamed, sequential, sequential_by_ranks
from pl_mpsprep._synthesis.isometry import MAX_WIDTH

_SHORT_CHAIN = 64  # sites: up to here, the sequential circuit stands in where no blocks will do
_EVERY_APPROXIMATE_SIZE = 256  # sites: below this, the approximate protocol tries each block size
_LONGER_BLOCKS = (2, 4)  # multiples of the shallowest blocks, which are offered for their CNOTs
_AMPLIFYING_SPARE = 2  # the spare wires that a block needs for amplification: ancilla and work wire


def exact_candidates(tensors: Tensors, options: Options) -> list[Candidate]:
    """Return the circuits that honour the options and may be the best, the sequential one first."""
    sizes = None
    if options.block_size is not None:
        sizes = requested_sizes(options.block_size, tensors.length)
    if tensors.is_open and is_large(tensors.cell) and options.allows_sequential:
        # At a large bond the chain's gauge is slow to find, and only blocks would need it now.
        ranks = wire_ranks(tensors)
        if ranks.max() > MAX_BLOCK_BOND:
            return [sequential_by_ranks(tensors, None, ranks, options.style)]

    chain = chain_of(tensors)
    if options.protocol == "sequential" or (options.allows_sequential and not blocks_apply(chain)):
        return [_sequential(tensors, chain, options)]
    if chain is None or not blocks_apply(chain):
        raise beyond_blocks(chain, "protocol='sequential'")
    partitions = Partitions(chain, tensors.offsets, options.style)
    if sizes is None:
        return _on_chosen_blocks(tensors, partitions, options)

    partition = partitions.partition(sizes)
    if len(sizes) == 1 and partitions.cramped(partition, options.isometries[0]):
        # A ring too short for a pair around it is its own single block.
        return [replace(_only_end_blocks(tensors, chain, options), blocks=(tensors.length,))]
    return _on_given_blocks(partitions, partition, options)


def _sequential(tensors: Tensors, chain: Chain | None, options: Options) -> Candidate:
    return sequential(tensors, chain, options.style, seeks_cnots=options.objective == "cnots")


def _only_end_blocks(tensors: Tensors, chain: Chain, options: Options) -> Candidate:
    """Return the sequential circuit, under the name of the simplest block protocol allowed."""
    simplest = variants(options)[0]
    return renamed(_sequential(tensors, chain, options), simplest.protocol, options.isometry)


def _on_chosen_blocks(
    tensors: Tensors, partitions: Partitions, options: Options
) -> list[Candidate]:
    """Return the candidates when the blocks are left to the planner, or refuse if it finds none."""
    chain = partitions.chain
    if options.error:
        found = _smallest_approximate(partitions, options, options.error)
    elif options.allows_sequential:
        without_blocks = _sequential(tensors, chain, options)
        found = [without_blocks]
        # On an open chain no blocks have fewer CNOTs than the sequential circuit.
        if options.weighs_depth or not chain.is_open:
            found += _on_best_blocks(partitions, options, without_blocks.depth)
    else:
        found = _on_best_blocks(partitions, options, math.inf)
    if found:
        return found
    if tensors.length <= _SHORT_CHAIN:
        return [_only_end_blocks(tensors, chain, options)]
    goal = f"error={options.error}" if options.error else f"min_success={options.floor}"
    raise Refusal(
        f"No blocks let protocol={options.protocol!r} with isometry={options.isometry!r} reach "
        f"{goal} on this state: it is correlated over too long a range, or its bonds do not suit "
        "the isometry. Use protocol='sequential', or leave both options at 'auto'."
    )


def _on_best_blocks(partitions: Partitions, options: Options, bar: float) -> list[Candidate]:
    """Return the shallowest blocks, if their depth is below `bar`.

    Where CNOTs count, a deeper circuit may win. Then return each isometry's shallowest blocks,
    whatever their depth, and longer ones too.
    """
    if not options.weighs_cnots:
        shallowest = SizeSearch(partitions, options, bar).run()
        return [] if shallowest is None else [shallowest]
    found = []
    for isometry in options.isometries:
        with_isometry = replace(options, isometry=isometry)
        shallowest = SizeSearch(partitions, with_isometry, math.inf).run()
        if shallowest is None:
            continue
        found.append(shallowest)
        for multiple in _LONGER_BLOCKS:
            size = multiple * max(shallowest.blocks)
            with suppress(Refusal):  # these blocks are past a limit
                partition = partitions.partition(requested_sizes(size, partitions.length))
                found += _on_given_blocks(partitions, partition, with_isometry)
    return found


def _prices(
    partitions: Partitions, partition: Partition, options: Options
) -> list[PricedPartition]:
    """Price the partition with each isometry that can be built, or say why none can."""
    correct = options.protocol != "approximate"
    cramped_blocks = {}  # by the isometry that they are too small for
    prices = []
    for isometry in options.isometries:
        cramped = partitions.cramped(partition, isometry, correct=correct)
        if cramped is None:
            prices.append(PricedPartition.of(partitions, partition, isometry, correct=correct))
        else:
            cramped_blocks[isometry] = cramped
    if not prices:
        simplest = options.isometries[0]
        ancillas = 1 if correct else 0
        raise partitions.too_small(cramped_blocks[simplest], simplest, ancillas)

    buildable = [priced for priced in prices if priced.stages.isometry_depth < math.inf]
    if not buildable:
        raise Refusal(
            f"isometry={options.isometry!r} is past a limit on these blocks: {MAX_WIDTH} wires for "
            f"one piece, or {MAX_ROUNDS} rounds of amplification, which tiny Schmidt values and "
            "short blocks use up. Use isometry='seq', or a larger block_size."
        )
    return buildable


def _on_given_blocks(
    partitions: Partitions, partition: Partition, options: Options
) -> list[Candidate]:
    """Return the best candidate of each isometry on a given partition, or say why there is none."""
    prices = _prices(partitions, partition, options)
    if options.protocol == "approximate":
        found = _approximate(prices)
        if options.error and found.error > options.error:
            raise Refusal(
                f"These blocks leave a trace distance of {found.error:.3g}, above "
                f"error={options.error}. Leave out block_size, or make it larger."
            )
        return [found]
    best_of_each = [priced.best_candidate(options) for priced in prices]
    offers = [offer for offer in best_of_each if offer is not None]
    if not offers:
        raise _why_no_offer(partitions, partition, prices, options)
    return offers


def _why_no_offer(
    partitions: Partitions, partition: Partition, prices: list[PricedPartition], options: Options
) -> Refusal:
    """Return the error for a partition whose isometries can be built, but on which none will do."""
    unlikely = [offer for priced in prices for offer in priced.candidates(options)]
    if unlikely:
        likeliest = math.exp(max(offer.odds.log_success for offer in unlikely))
        return Refusal(
            f"These blocks succeed with probability {likeliest:.3g}, below "
            f"min_success={options.floor}. Use a larger block_size, a lower min_success, or "
            "protocol='amplified', which needs no measurement."
        )
    tightest = min(partition.blocks, key=_surplus_wires)
    if len(tightest.spare) < _AMPLIFYING_SPARE:
        return partitions.too_small(tightest, prices[0].isometry, ancillas=_AMPLIFYING_SPARE)
    log_success = prices[0].stages.log_success
    return Refusal(
        f"These blocks succeed with probability exp({log_success:.0f}), too "
        "small to herald or amplify. Use a larger block_size, or protocol='sequential'."
    )


def _surplus_wires(block: Block) -> int:
    """Return a block's spare wires beyond those for amplification. A staircase needs none."""
    if block.is_staircase:
        return len(block.spare)
    return len(block.spare) - _AMPLIFYING_SPARE


def _approximate(prices: list[PricedPartition]) -> Candidate:
    """Return the circuit without corrections on one partition, with its shallowest isometry."""
    best = min(prices, key=lambda priced: priced.stages.isometry_depth)
    expected = best.stages.expected_depth(Variant("approximate", amplified=False), {})
    return Candidate(
        protocol="approximate",
        isometry=best.isometry,
        blocks=tuple(best.partition.sizes.tolist()),
        depth=expected.depth,
        build=partial(best.circuit, "approximate", Odds()),
        error=trace_distance(best.partition),
    )


def _smallest_approximate(
    partitions: Partitions, options: Options, error: float
) -> list[Candidate]:
    """Return the approximate circuit of the smallest blocks within a trace distance, if any."""
    length = partitions.length
    small_sizes = range(1, min(_EVERY_APPROXIMATE_SIZE, length + 1))
    large_sizes = trial_sizes(_EVERY_APPROXIMATE_SIZE, length)
    # Sizes that give the same number of blocks give the same partition.
    size_by_count = {length // size: size for size in (*small_sizes, *large_sizes)}
    for size in size_by_count.values():
        partition = partitions.partition(requested_sizes(size, length))
        if partitions.cramped(partition, options.isometries[0], correct=False):
            continue
        if trace_distance(partition) <= error:
            return [_approximate(_prices(partitions, partition, options))]
    return []
