"""The family of the sequential circuit and the paper's protocols, or why none will do."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.description import Odds
from pl_mpsprep._constructions.amplification import MAX_ROUNDS
from pl_mpsprep._mps.canonical import is_large, wire_ranks
from pl_mpsprep._mps.chain import MAX_BLOCK_BOND, chain_of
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
from pl_mpsprep._planning.blocks.protocol_costs import PricedPartition, variants
from pl_mpsprep._planning.blocks.size_search import SizeSearch
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.sequential import renamed, sequential, sequential_by_ranks
from pl_mpsprep._synthesis.isometry import MAX_WIDTH

_SHORT_CHAIN = 64
_EVERY_APPROXIMATE_SIZE = 256


def exact_candidates(tensors: Tensors, options: Options) -> list[Candidate]:
    """Return the circuits that honour the options and may be the best, the sequential one first."""
    sizes = None
    if options.block_size is not None:
        sizes = requested_sizes(options.block_size, tensors.length)
    if tensors.is_open and is_large(tensors.cell) and options.allows_sequential:
        ranks = wire_ranks(tensors)
        if ranks.max() > MAX_BLOCK_BOND:
            return [sequential_by_ranks(tensors, None, ranks, options.style)]
    chain = chain_of(tensors)
    whole = partial(sequential, tensors, chain, options.style)
    if options.protocol == "sequential" or (options.allows_sequential and not blocks_apply(chain)):
        return [whole()]
    if not (chain and blocks_apply(chain)):
        raise beyond_blocks(chain, "protocol='sequential'")
    partitions = Partitions(chain, tensors.offsets, options.style)
    protocol = "all_at_once" if options.protocol == "auto" else options.protocol

    if sizes is not None:
        partition = partitions.partition(sizes)
        if len(sizes) == 1 and partitions.cramped(partition, options.isometries[0]):
            # A ring too short for a pair around it is its own single block.
            return [replace(renamed(whole(), protocol, options.isometry), blocks=(tensors.length,))]
        return _on_blocks(partitions, partition, options)
    if options.error:
        found = _smallest(partitions, options)
    else:
        found = [whole()] if options.allows_sequential else []
        # On an open chain no blocks have fewer CNOTs than the sequential circuit.
        if options.weighs_depth or not (found and chain.is_open):
            found += _on_best_blocks(partitions, options, found[0].depth if found else math.inf)
    if found:
        return found
    if tensors.length <= _SHORT_CHAIN:
        return [renamed(whole(), protocol, options.isometry)]
    raise Refusal(
        f"No blocks let protocol={options.protocol!r} with isometry={options.isometry!r} reach "
        f"{f'error={options.error}' if options.error else f'min_success={options.floor}'} on this "
        "state: it is correlated over too long a range, or its bonds do not suit the "
        "isometry. Use protocol='sequential', or leave both options at 'auto'."
    )


def _on_best_blocks(partitions: Partitions, options: Options, bar: float) -> list[Candidate]:
    """Return the shallowest blocks, and where CNOTs count, longer ones with each isometry too."""
    if not options.weighs_cnots:
        return [found] if (found := SizeSearch(partitions, options, bar).run()) else []
    result = []
    for isometry in options.isometries:
        chosen = replace(options, isometry=isometry)
        if found := SizeSearch(partitions, chosen, math.inf).run():
            result.append(found)
            for size in (2 * max(found.blocks), 4 * max(found.blocks)):
                with suppress(Refusal):  # these blocks are past a limit
                    partition = partitions.partition(requested_sizes(size, partitions.length))
                    result += _on_blocks(partitions, partition, chosen)
    return result


def _prices(
    partitions: Partitions, partition: Partition, options: Options
) -> list[PricedPartition]:
    """Price the partition with each isometry that can be built, or say why none can."""
    correct = options.protocol != "approximate"
    roomy = [
        isometry
        for isometry in options.isometries
        if not partitions.cramped(partition, isometry, correct=correct)
    ]
    first = options.isometries[0]
    if not roomy and (block := partitions.cramped(partition, first, correct=correct)):
        raise partitions.too_small(block, first, int(correct))
    prices = [
        PricedPartition.of(partitions, partition, isometry, correct=correct) for isometry in roomy
    ]
    if built := [priced for priced in prices if priced.stages.isometry_depth < math.inf]:
        return built
    raise Refusal(
        f"isometry={options.isometry!r} is past a limit on these blocks: {MAX_WIDTH} wires for one "
        f"piece, or {MAX_ROUNDS} rounds of amplification, which tiny Schmidt values and short "
        "blocks use up. Use isometry='seq', or a larger block_size."
    )


def _on_blocks(partitions: Partitions, partition: Partition, options: Options) -> list[Candidate]:
    """Return the candidates for blocks that the user chose."""
    prices = _prices(partitions, partition, options)
    if options.protocol == "approximate":
        found = _uncorrected(prices, options)
        if options.error and found.error > options.error:
            raise Refusal(
                f"These blocks leave a trace distance of {found.error:.3g}, above "
                f"error={options.error}. Leave out block_size, or make it larger."
            )
        return [found]
    if offers := [best for priced in prices if (best := priced.best_candidate(options))]:
        return offers
    if logs := [one.odds.log_success for priced in prices for one in priced.candidates(options)]:
        raise Refusal(
            f"These blocks succeed with probability {math.exp(max(logs)):.3g}, below "
            f"min_success={options.floor}. Use a larger block_size, a lower min_success, or "
            "protocol='amplified', which needs no measurement."
        )
    tight = min(partition.blocks, key=lambda block: len(block.spare) + block.is_staircase * 2)
    if len(tight.spare) < 2:
        raise partitions.too_small(tight, prices[0].isometry, ancillas=2)
    log_success = prices[0].stages.log_success
    raise Refusal(
        f"These blocks succeed with probability exp({log_success:.0f}), too "
        "small to herald or amplify. Use a larger block_size, or protocol='sequential'."
    )


def _uncorrected(prices: list[PricedPartition], options: Options) -> Candidate:
    best = min(prices, key=lambda priced: priced.stages.isometry_depth)
    depth, _ = best.stages.expected_depth(variants(options)[0], {})
    sizes = tuple(best.partition.sizes.tolist())
    circuit = partial(best.circuit, Odds(), [], ())
    return Candidate(
        "approximate", best.isometry, sizes, depth, circuit, error=trace_distance(best.partition)
    )


def _smallest(partitions: Partitions, options: Options) -> list[Candidate]:
    """Return the approximate circuit with the smallest blocks that meet the error."""
    length = partitions.length
    sizes = *range(1, _EVERY_APPROXIMATE_SIZE), *trial_sizes(_EVERY_APPROXIMATE_SIZE, length)
    for size in {length // size: size for size in sizes if size <= length}.values():
        partition = partitions.partition(requested_sizes(size, length))
        if partitions.cramped(partition, options.isometries[0], correct=False):
            continue
        if trace_distance(partition) <= (options.error or 0):
            return [_uncorrected(_prices(partitions, partition, options), options)]
    return []
