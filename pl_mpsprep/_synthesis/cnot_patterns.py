"""Where the CNOTs of a numerically synthesised isometry go.

A pattern has as few layers as parameter counting allows. The commonest piece has patterns of its
own: the *2 → 3 step* of a staircase at bond 4, which has two input wires and one fresh wire, and
hands its bond on on two of the three. Its patterns are spelled with a letter for each CNOT:

    o    the opening pair: the fresh wire, and the one before it
    c    the closing pair: the two input wires
    a    another pair: the one that is left
"""

import math
from functools import cache
from itertools import count, cycle, islice

from pl_mpsprep._synthesis.target import Register, Shape

Layer = tuple[tuple[int, int], ...]
"""The (control, target) of CNOTs that share no wire."""

Pattern = tuple[Layer, ...]

# What stands between "oo" and "cc" in a 2 → 3 step, by the fresh wire. Eight CNOTs have only two
# parameters to spare, so each order misses some isometries. These are the ones that missed fewest.
_MIDDLES = {1: ("ccao", "acoa", "coaa", "acao"), 2: ("ccaa", "acoa", "caoa", "ccoa")}
# On a line the other pair is out of reach, and it takes nine CNOTs.
_LINE_MIDDLES = ("cooco", "cocoo", "ccoco")
# The steps of a weakly entangled state mostly lie outside all of those. These orders of eight CNOTs
# reach them, but overlap the next step by one layer instead of two.
_WEAK_ORDERS = ("oacaocac", "oaoacoac", "oacocoac", "ocaoacac")

_BOND_ON_FIRST_TWO = (Register((0, 1), 4),)
_BOND_ON_LAST_TWO = (Register((1, 2), 4),)

_PARAMETERS_PER_CNOT = 4  # two rotations on each of its wires
# With no parameter to spare, the solver converges slowly or not at all. These are in CNOTs.
_NARROW_SPARE = 0.1
_WIDE_SPARE = 1
_MAX_NARROW_WIDTH = 3


@cache
def generic_pattern(shape: Shape, extra_layers: int) -> Pattern:
    """Return the fewest layers that have enough parameters for a shape, and `extra_layers` more.

    The layers go round all the pairs of wires that may be joined.
    """
    if any(len(register.wires) == shape.width for register in shape.free):
        return ()  # the frame does everything
    needed = _cnots_needed(shape)
    rounds = _neighbour_rounds(shape.width) if shape.line else _round_robin(shape.width)
    start, depth = _shallowest_run(rounds, shape, needed)
    pattern = _useful_layers(rounds, start, depth + extra_layers, shape)

    is_wide_unitary = len(shape.inputs) == shape.width and shape.width > _MAX_NARROW_WIDTH
    if is_wide_unitary and shape.free and extra_layers == 0:
        surplus = _cnot_count(pattern) - math.ceil(needed)  # fewer than a layer has
        if surplus > 0:
            pattern = (pattern[0][surplus:], *pattern[1:])
    return pattern


def _cnots_needed(shape: Shape) -> float:
    """Return how many CNOTs it takes to bring a shape's parameters, with a few to spare."""
    # With no CNOT, a one-qubit gate has three parameters on an input wire, and two on a fresh one.
    without_cnots = 2 * shape.width + len(shape.inputs)
    # A frame repeats the last gate of each of its wires, or only its RZ if the frame is diagonal.
    framed_wires = sum(len(wires) for wires in shape.registers)
    repeated_per_wire = 1 if shape.free_phases else 3
    missing = shape.parameters - (without_cnots - framed_wires * repeated_per_wire)
    spare = _WIDE_SPARE if shape.width > _MAX_NARROW_WIDTH else _NARROW_SPARE
    return missing / _PARAMETERS_PER_CNOT + spare


def _cnot_count(pattern: Pattern) -> int:
    return sum(len(layer) for layer in pattern)


def _shallowest_run(rounds: list[Layer], shape: Shape, needed: float) -> tuple[int, int]:
    """Return (start, depth) of the fewest consecutive rounds that have `needed` useful CNOTs.

    `start` is an index into `rounds`, which repeat in a cycle, and `depth` is how many are taken.
    """
    trials = ((start, depth) for depth in count(1) for start in range(len(rounds)))
    return next(
        (start, depth)
        for start, depth in trials
        if _cnot_count(_useful_layers(rounds, start, depth, shape)) >= needed
    )


def _neighbour_rounds(width: int) -> list[Layer]:
    """Return the two layers in which all neighbours on a line meet, or one if that is enough."""
    rounds = []
    for first in (0, 1):
        layer = tuple((wire, wire + 1) for wire in range(first, width - 1, 2))
        if layer:
            rounds.append(layer)
    return rounds


def _round_robin(width: int) -> list[Layer]:
    """Return layers in which every pair of wires meets once, as in a tournament."""
    # An odd number of wires gets one more seat, and the wire that faces it sits the round out.
    seats = list(range(width + width % 2))
    rounds = []
    for _ in range(len(seats) - 1):
        facing = zip(seats[: len(seats) // 2], reversed(seats))
        rounds.append(tuple(pair for pair in facing if max(pair) < width))
        seats = [seats[0], *seats[2:], seats[1]]  # all but the first move on by one seat
    return rounds


def _useful_layers(rounds: list[Layer], start: int, depth: int, shape: Shape) -> Pattern:
    """Return `depth` of the rounds, going round from `start`, without CNOTs that gain nothing.

    Those are opening ones between two fresh wires, and closing ones that a free frame absorbs.
    """
    layers = list(islice(cycle(rounds), start, start + depth))
    if shape.inputs:  # with no input at all, the first CNOTs have to join fresh wires
        fresh = set(range(shape.width)) - set(shape.inputs)
        layers = _without_opening_cnots(layers, [fresh])
    registers = [set(register.wires) for register in shape.free]
    backwards = _without_opening_cnots(layers[::-1], registers)
    return tuple(layer for layer in reversed(backwards) if layer)


def _without_opening_cnots(layers: list[Layer], groups: list[set[int]]) -> list[Layer]:
    """Return the layers without the CNOTs whose two wires are still in one of the `groups`.

    A wire leaves its group at its first CNOT that is kept, so only opening CNOTs are dropped.
    """
    result = []
    for layer in layers:
        kept = []
        for cnot in layer:
            is_within_a_group = any(group.issuperset(cnot) for group in groups)
            if not is_within_a_group:
                kept.append(cnot)
        touched = {wire for cnot in kept for wire in cnot}
        groups = [group - touched for group in groups]
        result.append(tuple(kept))
    return result


@cache
def overlapping_patterns(shape: Shape) -> list[Pattern]:
    """Return a 2 → 3 step's patterns whose last two CNOTs run beside the next step's first two.

    For a shape that is no such step, the list is empty.
    """
    if shape.line and shape.free == _BOND_ON_FIRST_TWO and shape.inputs == (1, 2):
        # This step runs to the left, and is the mirror image of one that runs to the right.
        rightward = shape._replace(inputs=(0, 1), free=_BOND_ON_LAST_TWO)
        return [_mirrored(pattern) for pattern in overlapping_patterns(rightward)]
    if shape.width != 3 or shape.rank != 4 or shape.free != _BOND_ON_LAST_TWO:
        return []
    if shape.line and shape.inputs == (0, 1):
        return [_spelled(f"oo{middle}cc", shape) for middle in _LINE_MIDDLES]
    if not shape.line and shape.inputs in ((0, 1), (0, 2)):
        return [_spelled(f"oo{middle}cc", shape) for middle in _MIDDLES[_fresh_wire(shape)]]
    return []


def weak_patterns(shape: Shape) -> list[Pattern]:
    """Return the patterns that suit a 2 → 3 step of a weakly entangled state, off a line."""
    return [_spelled(order, shape) for order in _WEAK_ORDERS]


def _mirrored(pattern: Pattern) -> Pattern:
    """Return a 2 → 3 step's pattern with the wires 0 and 2 swapped, and each lower wire first."""
    layers = []
    for layer in pattern:
        layers.append(tuple((2 - high, 2 - low) for low, high in layer))
    return tuple(layers)


def _fresh_wire(shape: Shape) -> int:
    """Return the one wire of a 2 → 3 step that starts in |0>."""
    (wire,) = {0, 1, 2} - set(shape.inputs)
    return wire


def _spelled(order: str, shape: Shape) -> Pattern:
    """Return a 2 → 3 step's pattern, with one CNOT for each letter of `order`.

    "o" joins the fresh wire and the one before it, "c" the two input wires, and "a" the two that
    neither of those joins.
    """
    fresh = _fresh_wire(shape)
    opening = (fresh - 1, fresh)
    closing = (0, shape.inputs[1])
    (other,) = {(0, 1), (0, 2), (1, 2)} - {opening, closing}
    pairs = {"o": opening, "c": closing, "a": other}
    return tuple((pairs[letter],) for letter in order)
