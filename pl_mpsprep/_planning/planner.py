"""From tensors and options to a design, or to the reason why there is none."""

import math
from dataclasses import replace
from functools import partial

from pl_mpsprep._circuit.odds import Odds
from pl_mpsprep._constructions.amplification import MAX_ROUNDS
from pl_mpsprep._linalg import one_thread
from pl_mpsprep._mps.chain import chain_of
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.approximate import trace_distance
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.context import Context, beyond_blocks, blocks_apply
from pl_mpsprep._planning.design import Design
from pl_mpsprep._planning.isometries import trial_sizes
from pl_mpsprep._planning.layout import Layout, requested_sizes
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.pricing import variants
from pl_mpsprep._planning.search import Search, best_design
from pl_mpsprep._planning.sequential import renamed, sequential
from pl_mpsprep._synthesis.isometry import MAX_WIDTH

_SHORT_CHAIN = 64
_EVERY_APPROXIMATE_SIZE = 256


def design(tensors: Tensors, options: Options) -> Design:
    """Return the shallowest design that honours the options."""
    with one_thread():
        return _design(tensors, options)


def _design(tensors: Tensors, options: Options) -> Design:
    sizes = None
    if options.block_size is not None:
        sizes = requested_sizes(options.block_size, tensors.length)
    chain = chain_of(tensors)
    whole = partial(sequential, tensors, chain, options.synthesis)
    if options.protocol == "sequential" or (options.allows_sequential and not blocks_apply(chain)):
        return whole()
    if not (chain and blocks_apply(chain)):
        raise beyond_blocks(chain, "protocol='sequential'")
    context = Context(chain, tensors.offsets, options.synthesis)
    protocol = "all_at_once" if options.protocol == "auto" else options.protocol

    if sizes is not None:
        layout = context.layout(sizes)
        if len(sizes) == 1 and context.cramped(layout, options.isometries[0]):
            # A ring too short for a pair around it is its own single block.
            return replace(renamed(whole(), protocol, options.isometry), blocks=(tensors.length,))
        return _given(context, layout, options)
    if options.allows_sequential:
        plain = whole()
        return Search(context, options, plain.depth).run() or plain
    found = (
        _smallest(context, options) if options.error else Search(context, options, math.inf).run()
    )
    if found:
        return found
    if tensors.length <= _SHORT_CHAIN:
        return renamed(whole(), protocol, options.isometry)
    raise ValueError(
        f"No blocks let protocol={options.protocol!r} with isometry={options.isometry!r} reach "
        f"{f'error={options.error}' if options.error else f'min_success={options.floor}'} on this "
        "state: it is correlated over too long a range, or its bonds do not suit the "
        "isometry. Use protocol='sequential', or leave both options at 'auto'."
    )


def _candidates(context: Context, layout: Layout, options: Options) -> list[Candidate]:
    """Price the layout with each isometry that can be built, or say why none can."""
    correct = options.protocol != "approximate"
    roomy = [one for one in options.isometries if not context.cramped(layout, one, correct=correct)]
    first = options.isometries[0]
    if not roomy and (block := context.cramped(layout, first, correct=correct)):
        raise context.too_small(block, first, int(correct))
    candidates = [context.candidate(layout, isometry, correct=correct) for isometry in roomy]
    if built := [one for one in candidates if one.stages.isometry_depth < math.inf]:
        return built
    raise ValueError(
        f"isometry={options.isometry!r} is past a limit on these blocks: {MAX_WIDTH} wires for one "
        f"piece, or {MAX_ROUNDS} rounds of amplification, which tiny Schmidt values and short "
        "blocks use up. Use isometry='seq', or a larger block_size."
    )


def _given(context: Context, layout: Layout, options: Options) -> Design:
    """Return the design for blocks that the user chose."""
    candidates = _candidates(context, layout, options)
    if options.protocol == "approximate":
        found = _uncorrected(candidates, options)
        if options.error and found.error > options.error:
            raise ValueError(
                f"These blocks leave a trace distance of {found.error:.3g}, above "
                f"error={options.error}. Leave out block_size, or make it larger."
            )
        return found
    if designs := [best for one in candidates if (best := best_design(one, options))]:
        return min(designs, key=lambda one: one.depth)
    tried = [one.design(variant, options) for one in candidates for variant in variants(options)]
    if logs := [one.odds.log_success for one in tried if one and one.depth < math.inf]:
        raise ValueError(
            f"These blocks succeed with probability {math.exp(max(logs)):.3g}, below "
            f"min_success={options.floor}. Use a larger block_size, a lower min_success, or "
            "protocol='amplified', which needs no measurement."
        )
    tight = min(layout.blocks, key=lambda block: len(block.spare) + block.is_staircase * 2)
    if len(tight.spare) < 2:
        raise context.too_small(tight, candidates[0].isometry, ancillas=2)
    raise ValueError(
        f"These blocks succeed with probability exp({candidates[0].stages.log_success:.0f}), too "
        "small to herald or amplify. Use a larger block_size, or protocol='sequential'."
    )


def _uncorrected(candidates: list[Candidate], options: Options) -> Design:
    best = min(candidates, key=lambda one: one.stages.isometry_depth)
    depth, _ = best.stages.expected_depth(variants(options)[0], {})
    sizes = tuple(best.layout.sizes.tolist())
    blueprint = partial(best.blueprint, Odds(), [], ())
    return Design(
        "approximate", best.isometry, sizes, depth, blueprint, error=trace_distance(best.layout)
    )


def _smallest(context: Context, options: Options) -> Design | None:
    """Return the approximate circuit with the smallest blocks that meet the error."""
    length = context.length
    sizes = *range(1, _EVERY_APPROXIMATE_SIZE), *trial_sizes(_EVERY_APPROXIMATE_SIZE, length)
    for size in {length // size: size for size in sizes if size <= length}.values():
        layout = context.layout(requested_sizes(size, length))
        if context.cramped(layout, options.isometries[0], correct=False):
            continue
        if trace_distance(layout) <= (options.error or 0):
            return _uncorrected(_candidates(context, layout, options), options)
    return None
