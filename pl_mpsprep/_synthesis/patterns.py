"""Where the CNOTs of a fitted isometry go: as few layers as parameter counting allows."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import count, cycle, islice

from pl_mpsprep._synthesis.target import Register, Shape

Layer = tuple[tuple[int, int], ...]
Pattern = tuple[Layer, ...]


# The middle of a 2 → 3 step, in terms of its opening pair, its closing pair and the other pair.
# Eight CNOTs have only two parameters to spare, so each order misses some isometries. The orders
# are those that fitted best, for a fresh wire in the middle and for one at the end.
_MIDDLES = {1: ("ccao", "acoa", "coaa", "acao"), 2: ("ccaa", "acoa", "caoa", "ccoa")}
# On a line the other pair is out of reach, and it takes nine CNOTs.
_LINE_MIDDLES = ("cooco", "cocoo", "ccoco")
# The steps of a weakly entangled state mostly lie outside all of those. These orders of eight CNOTs
# reach them, but overlap the next step by one layer instead of two.
_WEAK_ORDERS = ("oacaocac", "oaoacoac", "oacocoac", "ocaoacac")
_EXTRA_LAYERS = (0, 0, 1, 2, 4, 8, 16)


def attempts(shape: Shape, *, weak: bool = False) -> Iterator[Pattern]:
    """Yield the patterns to try in turn. The first nearly always sets the depth."""
    if shape.copies:
        yield (((0, 1),),)
    steps = _overlapping_steps(shape)
    if weak and steps and not shape.line:
        yield from steps[1:3]
        yield from [_spelled(order, shape) for order in _WEAK_ORDERS] * 2
    else:
        yield from steps * 3
    for extra_layers in _EXTRA_LAYERS:
        yield _brick_wall(shape, extra_layers)


@cache
def _brick_wall(shape: Shape, extra_layers: int) -> Pattern:
    if any(len(register.wires) == shape.width for register in shape.free):
        return ()
    # A CNOT brings four parameters. A fit with none to spare converges slowly or not at all.
    spent = sum(len(wires) for wires in shape.registers) * (1 if shape.free_phases else 3)
    missing = shape.parameters - (2 * shape.width + len(shape.inputs) - spent)
    needed = missing / 4 + (1 if shape.width > 3 else 0.1)
    rounds = _neighbours(shape.width) if shape.line else _round_robin(shape.width)

    def layers(start: int, depth: int) -> Pattern:
        return _useful(list(islice(cycle(rounds), start, start + depth)), shape)

    start, depth = next(
        (start, depth)
        for depth in count(1)
        for start in range(len(rounds))
        if sum(map(len, layers(start, depth))) >= needed
    )
    pattern = layers(start, depth + extra_layers)
    surplus = sum(map(len, pattern)) - math.ceil(needed)
    if shape.free and len(shape.inputs) == shape.width > 3 and not extra_layers and surplus:
        pattern = (pattern[0][surplus:], *pattern[1:])  # fewer than a layer has
    return pattern


@cache
def _overlapping_steps(shape: Shape) -> list[Pattern]:
    """Return the CNOTs of a 2 → 3 staircase step, whose last two run beside the next's first."""
    if shape.line and shape.free == (Register((0, 1), 4),) and shape.inputs == (1, 2):
        mirrored = _overlapping_steps(shape._replace(inputs=(0, 1), free=(Register((1, 2), 4),)))
        return [tuple(((2 - b, 2 - a),) for ((a, b),) in pattern) for pattern in mirrored]
    if shape.rank != 4 or shape.free != (Register((1, 2), 4),) or shape.width != 3:
        return []
    if shape.inputs not in ((0, 1), (0, 2))[: 2 - shape.line]:
        return []
    middles = _LINE_MIDDLES if shape.line else _MIDDLES[3 - shape.inputs[1]]
    return [_spelled(f"oo{middle}cc", shape) for middle in middles]


def _spelled(order: str, shape: Shape) -> Pattern:
    """Return a 2 → 3 step's CNOTs, on its (o)pening pair, its (c)losing one and (a)nother."""
    fresh = 3 - shape.inputs[1]
    opening, closing = (fresh - 1, fresh), (0, shape.inputs[1])
    (other,) = {(0, 1), (0, 2), (1, 2)} - {opening, closing}
    pairs = {"o": opening, "c": closing, "a": other}
    return tuple((pairs[key],) for key in order)


def _neighbours(width: int) -> list[Layer]:
    """Return the two matchings of a line."""
    layers = (tuple((k, k + 1) for k in range(first, width - 1, 2)) for first in (0, 1))
    return [layer for layer in layers if layer]


def _round_robin(width: int) -> list[Layer]:
    """Return matchings of the wires in which every pair meets once."""
    seats = list(range(width + width % 2))
    rounds = []
    for _ in range(len(seats) - 1):
        pairs = zip(seats[: len(seats) // 2], reversed(seats))
        rounds.append(tuple(pair for pair in pairs if max(pair) < width))
        seats = [seats[0], *seats[2:], seats[1]]
    return rounds


def _useful(layers: list[Layer], shape: Shape) -> Pattern:
    """Drop the CNOTs that a free frame absorbs, and opening ones between two fresh wires."""
    fresh = set(range(shape.width)) - set(shape.inputs) if shape.inputs else set()
    layers = _trimmed(layers, [fresh])
    registers = [set(register.wires) for register in shape.free]
    return tuple(layer for layer in reversed(_trimmed(layers[::-1], registers)) if layer)


def _trimmed(layers: list[Layer], groups: list[set[int]]) -> list[Layer]:
    result = []
    for layer in layers:
        kept = tuple(pair for pair in layer if not any(set(pair) <= group for group in groups))
        groups = [group - {wire for pair in kept for wire in pair} for group in groups]
        result.append(kept)
    return result
