"""The CNOTs and depth of generic pieces, as this library compiles them.

Fitted pieces are priced by the very patterns that are fitted. The other figures are calibrated on
compiled gates, and the tests hold them to it.
"""

import math
from dataclasses import astuple
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import (
    Amplified,
    Circuit,
    Damping,
    Fixed,
    Isometry,
    Reflection,
    Routine,
)
from pl_mpsprep._constructions.block import rotation_shape
from pl_mpsprep._constructions.factor import Ranks, gathering, register_width, skeleton
from pl_mpsprep._constructions.reference import amplitude_shape
from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._synthesis.analytic import emitted_wire
from pl_mpsprep._synthesis.gates import Cnots, advance, copied, path
from pl_mpsprep._synthesis.isometry import is_numerical, leaf_width
from pl_mpsprep._synthesis.numerical import patterns
from pl_mpsprep._synthesis.reflection import reflection
from pl_mpsprep._synthesis.target import Register, Shape, Style

_ANALYTIC_OVERLAP = 0.985
_ROUTED = 5  # CNOTs on a line for each of a multiplexed rotation


class GateCount(NamedTuple):
    """The CNOT depth of a part on its own, and its CNOTs."""

    depth: int
    cnots: int


def _counted(cnots: Cnots, width: int) -> GateCount:
    return GateCount(max(advance([0] * width, cnots), default=0), len(cnots))


def _fitted_cnots(shape: Shape) -> Cnots:
    return [pair for layer in next(patterns(shape)) for pair in layer]


@cache
def piece_cost(shape: Shape, style: Style) -> GateCount:
    """Return the cost of one isometry."""
    shape = shape._replace(line=style.line)
    inputs, leaf = len(shape.inputs), leaf_width(shape, style.synthesis)
    if is_numerical(shape, style.synthesis):
        return _counted(_fitted_cnots(shape), shape.width)
    if shape.width <= 2:
        cnots = 0 if shape.width == 1 else 3 if inputs == 2 and not shape.free_phases else 2
        return GateCount(cnots, cnots)

    def rotations(controls: int) -> int:
        return (1 << controls) * (_ROUTED if style.line and controls > 1 else 1)

    def unitary(width: int) -> Array:
        """Return the depth and the CNOTs, to which a multiplexed rotation adds the same."""
        if width > leaf:
            return 4 * unitary(width - 1) + 3 * rotations(width - 1) - 2
        shape = rotation_shape(width, 1 << width)
        return np.array(piece_cost(shape, style._replace(synthesis="auto")) if width else (0, 0))

    cost = unitary(inputs)
    for width in range(inputs, shape.width):
        cost += unitary(inputs) + rotations(inputs) - 1 + rotations(width) + unitary(width)
    if emitted_wire(shape) is not None:
        cost -= unitary(shape.width - 1) - 2 * (inputs < shape.width)
    return GateCount(round(_ANALYTIC_OVERLAP * cost[0]), int(cost[1]))


def circuit_cnots(circuit: Circuit, style: Style) -> int:
    """Return the CNOTs of a circuit, without synthesis."""

    @cache
    def cnots(operation: object) -> int:
        if isinstance(operation, Routine | Amplified):
            return sum(cnots(step.operation) for step in operation.steps)
        if isinstance(operation, Isometry):
            return piece_cost(operation.shape, style).cnots
        if isinstance(operation, Damping):
            return damping_depth(qubits(len(operation.amplitudes)), line=style.line)
        if isinstance(operation, Reflection):
            return len(reflection(*astuple(operation)).cnots)
        return len(operation.gates.cnots) if isinstance(operation, Fixed) else 0

    return sum(cnots(step.operation) for step in circuit.steps)


def _after(shape: Shape, style: Style, times: list[int]) -> list[int]:
    shape = shape._replace(line=style.line)
    if is_numerical(shape, style.synthesis):
        return advance(times, _fitted_cnots(shape))
    return [max(times) + piece_cost(shape, style).depth] * len(times)


@lru_cache(maxsize=8192)
def isometry_depth(
    ranks: Ranks, style: Style, copying: frozenset[int] = frozenset(), **kind: bool
) -> int:
    """Return the depth of a `kind` of skeleton. The steps at `copying` wires need one CNOT."""
    times = [0] * (len(ranks) + register_width(ranks[-1]))
    for node, wires, _, shape in skeleton(ranks, **kind).slots:
        if node.start in copying and shape.may_copy:
            shape = shape._replace(copies=True)
        for wire, time in zip(wires, _after(shape, style, [times[wire] for wire in wires])):
            times[wire] = time
    return max(times)


@cache
def step_cost(before: int, after: int, copies: bool, style: Style) -> GateCount:
    """Return what one step between bonds of these ranks adds to a staircase."""
    inputs, outputs = qubits(before), qubits(after)
    free = (Register(tuple(range(1, outputs + 1)), after),) if outputs else ()
    shape = Shape(max(inputs, outputs + 1), tuple(range(inputs)), before, free)
    shape = shape._replace(copies=copies and shape.may_copy)
    first = _after(shape, style, [0] * shape.width)
    depth = max(_after(shape, style, [*first[1:], 0])) - max(first) if inputs else max(first)
    return GateCount(depth, piece_cost(shape, style).cnots)


@cache
def pair_cost(ranks: tuple[int, ...], style: Style) -> GateCount:
    """Return the cost of a fixed-point pair: amplitudes on a register, copied to its mirror."""
    width, sectors = register_width(ranks), len(ranks)
    ways = [path(width + k, width - 1 - k) for k in reversed(range(width))]
    copies = [(way[0], way[-1]) for way in ways]
    if style.line:
        copies = [cnot for way in ways for cnot in copied(way, range(width, 2 * width))]
    copying = _counted(copies, 2 * width)
    if width == qubits(sectors):
        return copying
    amplitudes = piece_cost(amplitude_shape(width, sectors), style)
    return GateCount(amplitudes.depth + copying.depth, amplitudes.cnots + copying.cnots)


def label_depth(sectors: int, bonds: int, spacing: float, style: Style) -> float:
    """Return the depth of weighting the sectors and copying their label to some bonds."""
    if sectors == 1:
        return 0
    spreading = (
        (bonds - 1) * (spacing + 3 * qubits(sectors)) if style.line else qubits(max(1, bonds))
    )
    return piece_cost(Shape(qubits(sectors), (), 1), style).depth + spreading


def damping_depth(width: int, *, line: bool = False) -> int:
    """Return the depth of the multiplexed rotation on a register."""
    return sum((max(1, 4 * k) if line else 1) << width - 1 - k for k in range(width))


@lru_cache(maxsize=8192)
def gathering_depth(ranks: Ranks) -> int:
    """Return the depth of moving a block's α and β side by side, as a line needs."""
    size, widths = len(ranks) - 1, (register_width(ranks[0]), register_width(ranks[-1]))
    return _counted(gathering(size, *widths), size).depth


def correction_depth(
    ranks: Ranks, style: Style, *, inner: bool = False, rotates: bool = True
) -> int:
    """Return the depth of a block's moves, of its W† if it `rotates`, and of its damping."""
    width = register_width(ranks[0]) + register_width(ranks[-1])
    rank = min(sum(a * b for a, b in zip(ranks[0], ranks[-1])), 1 << min(width, len(ranks) - 1))
    depth = damping_depth(width, line=style.line) + (gathering_depth(ranks) if style.line else 0)
    if width and rotates:
        depth += piece_cost(rotation_shape(width, rank, inner=inner), style).depth
    return depth


@cache
def reflection_depth(leaf: Reflection) -> float:
    """Return the depth of a reflection: a tree of Toffolis, and more where scratch is short."""
    size, clean = leaf.size, leaf.clean
    if size > 5 and leaf.borrowed and leaf.phase == math.pi:
        return 2 * reflection_depth(Reflection(math.pi, size - 1, 2, 0)) + 2
    if size <= 5:
        gates = reflection(leaf.phase, size, clean, leaf.borrowed)
        return max(advance([0] * gates.width, gates.cnots))
    if not clean:
        halves = (Reflection(math.pi, half + 1, 0, 1) for half in (size // 2, (size - 1) // 2))
        rest = reflection_depth(Reflection(1.0, size - 1, 0, 0))
        return 2 * sum(map(reflection_depth, halves)) + rest
    shortage = math.log2((size - 2) / clean)
    return 6 * qubits(size) - 5 + max(5 * shortage, 10.5 * shortage - 12)
