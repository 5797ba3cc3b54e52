"""The CNOTs and depth of generic pieces, as this library compiles them.

Pieces that are synthesised numerically are priced by the very patterns of CNOTs that they get. The
other figures are calibrated on compiled gates, and the tests hold them to it.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import (
    Amplified,
    Circuit,
    Damping,
    Fixed,
    Herald,
    Isometry,
    Reflection,
    Routine,
    Tangent,
)
from pl_mpsprep._constructions.block_encoding import rotation_shape
from pl_mpsprep._constructions.reference import amplitude_shape
from pl_mpsprep._constructions.skeleton import (
    Ranks,
    gathering,
    joint_rank,
    register_width,
    skeleton,
)
from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._synthesis.analytic import emitted_wire
from pl_mpsprep._synthesis.gates import Cnots, advance, copied, path
from pl_mpsprep._synthesis.isometry import is_numerical, leaf_unitary_width
from pl_mpsprep._synthesis.numerical import patterns
from pl_mpsprep._synthesis.reflection import reflection
from pl_mpsprep._synthesis.target import Register, Shape, Style

GENERIC_PHASE = 1.0
"""Stands for any phase of a reflection but π, since they all cost the same."""

_ANALYTIC_OVERLAP = 0.985  # an analytic piece's depth, against the sum of its parts' depths
_ROUTED = 5  # CNOTs on a line for each of a multiplexed rotation
_BRIDGE_CNOTS = 4  # for each wire that a CNOT on a line has to pass
_MOVE_CNOTS = 2  # to move a qubit onto a wire in |0>
_LABEL_WIRE_DEPTH = 3  # what each wire of a label adds to its way from bond to bond on a line

_MAX_COUNTED_REFLECTION = 5  # up to so many wires, a reflection's own gates are counted
# The depth of a larger one with clean work wires. Its shortage is the number of times that those
# would have to double, for each Toffoli of its tree to have one.
_TREE_LEVEL_DEPTH = 6  # a Toffoli of three CNOTs, done and undone
_TREE_ROOT_SAVING = 5  # the last level is a phase, and no Toffoli
_MILD_SHORTAGE_DEPTH = 5  # for each doubling, while few are missing
_SEVERE_SHORTAGE_DEPTH = 10.5  # for each doubling, when many are
_SEVERE_SHORTAGE_OFFSET = 12  # puts the change between the two slopes at about two doublings


class GateCount(NamedTuple):
    """The CNOT depth of a part on its own, and its CNOTs."""

    depth: int
    cnots: int


def _counted(cnots: Cnots, width: int) -> GateCount:
    """Return the cost of given CNOTs on `width` wires, each run as early as it can."""
    times = advance([0] * width, cnots)
    return GateCount(max(times, default=0), len(cnots))


def _numerical_cnots(shape: Shape) -> Cnots:
    """Return the CNOTs that numerical synthesis tries first, and which nearly always do."""
    pattern = next(patterns(shape))
    return [cnot for layer in pattern for cnot in layer]


@cache
def piece_cost(shape: Shape, style: Style) -> GateCount:
    """Return the cost of one isometry, by the synthesis that it would get."""
    shape = shape._replace(line=style.line)
    if is_numerical(shape, style.synthesis):
        return _counted(_numerical_cnots(shape), shape.width)
    if shape.width > 2:
        return _recursion_cost(shape, style)
    if shape.width == 1:
        return GateCount(depth=0, cnots=0)
    is_exact_unitary = len(shape.inputs) == 2 and not shape.free_phases
    cnots = 3 if is_exact_unitary else 2
    return GateCount(depth=cnots, cnots=cnots)


def _multiplexed_cnots(controls: int, style: Style) -> int:
    """Return the CNOTs of a rotation with so many controls. They run one after another."""
    cnots = 2**controls
    if style.line and controls > 1:
        return _ROUTED * cnots
    return cnots


def _unitary_cost(width: int, leaf: int, style: Style) -> Array:
    """Return [depth, CNOTs] of a unitary that is split recursively, down to `leaf` wires."""
    if width > leaf:
        # A split gives four unitaries on one wire fewer, and three multiplexed rotations between
        # them. Two CNOTs of those are absorbed.
        half = _unitary_cost(width - 1, leaf, style)
        return 4 * half + 3 * _multiplexed_cnots(width - 1, style) - 2
    if width == 0:
        return np.array([0, 0])
    up_to_phases = rotation_shape(width, 2**width)
    return np.array(piece_cost(up_to_phases, style._replace(synthesis="auto")))


def _recursion_cost(shape: Shape, style: Style) -> GateCount:
    """Return the cost of an isometry that is synthesised analytically, by cosine-sine recursion."""
    inputs = len(shape.inputs)
    leaf = leaf_unitary_width(shape, style.synthesis)
    on_inputs = _unitary_cost(inputs, leaf, style)
    cost = on_inputs.copy()  # [depth, CNOTs], to which a multiplexed rotation adds the same
    for width in range(inputs, shape.width):
        # One more wire takes a unitary on the inputs and a rotation, whose last CNOT is absorbed.
        cost += on_inputs + _multiplexed_cnots(inputs, style) - 1
        # Then come a rotation and a unitary on all the wires so far.
        cost += _multiplexed_cnots(width, style) + _unitary_cost(width, leaf, style)
    if emitted_wire(shape) is not None:
        # The last unitary is left as a frame, but the emitted wire may first have to be cleared.
        cost -= _unitary_cost(shape.width - 1, leaf, style)
        if inputs < shape.width:
            cost += _MOVE_CNOTS
    depth, cnots = cost
    return GateCount(round(_ANALYTIC_OVERLAP * depth), int(cnots))


def circuit_cnots(circuit: Circuit, style: Style) -> int:
    """Return the CNOTs of a circuit, without synthesis."""

    @cache
    def cnots(operation: object) -> int:
        if isinstance(operation, Routine | Amplified):
            return sum(cnots(step.operation) for step in operation.steps)
        return _leaf_cnots(operation, style)

    return sum(cnots(step.operation) for step in circuit.steps)


def _leaf_cnots(operation: object, style: Style) -> int:
    """Return the CNOTs of an operation that has no steps inside it."""
    if isinstance(operation, Isometry):
        return piece_cost(operation.shape, style).cnots
    if isinstance(operation, Damping):  # its CNOTs run one after another
        return damping_depth(qubits(len(operation.amplitudes)), line=style.line)
    if isinstance(operation, Reflection):
        gates = reflection(operation.phase, operation.size, operation.clean, operation.borrowed)
        return len(gates.cnots)
    if isinstance(operation, Fixed):
        return len(operation.gates.cnots)
    if isinstance(operation, Herald | Tangent):
        return 0
    raise NotImplementedError(f"A step of the kind {type(operation).__name__} has no price.")


def times_after(shape: Shape, style: Style, times: list[int]) -> list[int]:
    """Return the depth at which each wire of a piece is done, given that at which it is ready.

    The list `times` may be overwritten. An analytic piece is taken to hold all its wires at once.
    """
    shape = shape._replace(line=style.line)
    if is_numerical(shape, style.synthesis):
        return advance(times, _numerical_cnots(shape))
    done = max(times) + piece_cost(shape, style).depth
    return [done] * len(times)


@lru_cache(maxsize=8192)
def isometry_depth(
    ranks: Ranks,
    style: Style,
    copying: frozenset[int] = frozenset(),
    *,
    tree: bool = False,
    open_end: bool = False,
    gathered: bool = False,
) -> int:
    """Return the depth of a block's network of isometries, of the kind that `skeleton` describes.

    `copying` has the wires whose step of a staircase needs only one CNOT.
    """
    times = [0] * (len(ranks) + register_width(ranks[-1]))  # with room for an open end
    for slot in skeleton(ranks, tree=tree, open_end=open_end, gathered=gathered).slots:
        shape = slot.shape
        if slot.subtree.start in copying and shape.may_copy:
            shape = shape._replace(copies=True)
        ready = [times[wire] for wire in slot.wires]
        for wire, done in zip(slot.wires, times_after(shape, style, ready)):
            times[wire] = done
    return max(times)


@cache
def step_cost(before: int, after: int, copies: bool, style: Style) -> GateCount:
    """Return what one step adds to a staircase, from a bond of rank `before` to one of `after`.

    With `copies`, the step's tensor needs only one CNOT if its shape allows that.

    The depth is what a second such step adds after the first, since steps overlap.
    """
    inputs = qubits(before)
    outputs = qubits(after)
    free: tuple[Register, ...] = ()
    if outputs > 0:  # the outgoing bond follows the site's own wire
        free = (Register(tuple(range(1, outputs + 1)), after),)
    shape = Shape(max(inputs, outputs + 1), tuple(range(inputs)), before, free)
    if copies and shape.may_copy:
        shape = shape._replace(copies=True)

    cnots = piece_cost(shape, style).cnots
    after_one = times_after(shape, style, [0] * shape.width)
    if inputs == 0:
        return GateCount(max(after_one), cnots)
    # Steps overlap, so this measures what a second one adds, one wire further on.
    after_two = times_after(shape, style, [*after_one[1:], 0])
    return GateCount(max(after_two) - max(after_one), cnots)


@cache
def pair_cost(ranks: tuple[int, ...], style: Style) -> GateCount:
    """Return the cost of a fixed-point pair on a bond with these ranks in its sectors.

    Its amplitudes are written on a register, which is then copied to its mirror image.
    """
    width = register_width(ranks)
    sectors = len(ranks)
    register = range(width, 2 * width)
    cnots: Cnots = []
    for wire in reversed(register):
        mirror_image = 2 * width - 1 - wire
        if style.line:
            cnots += copied(path(wire, mirror_image), register)
        else:
            cnots.append((wire, mirror_image))
    mirroring = _counted(cnots, 2 * width)
    if width == qubits(sectors):  # the register is all label, so there are no amplitudes
        return mirroring
    amplitudes = piece_cost(amplitude_shape(width, sectors), style)
    return GateCount(amplitudes.depth + mirroring.depth, amplitudes.cnots + mirroring.cnots)


def label_depth(sectors: int, bonds: int, spacing: float, style: Style) -> float:
    """Return the depth of weighting the sectors, and of spreading their label over some bonds.

    `spacing` is the mean number of wires from one bond to the next.
    """
    if sectors == 1:
        return 0
    width = qubits(sectors)
    weighting = piece_cost(Shape(width, inputs=(), rank=1), style).depth
    if style.line:
        to_next_bond = spacing + _LABEL_WIRE_DEPTH * width
        return weighting + (bonds - 1) * to_next_bond
    tree_levels = qubits(max(1, bonds))
    return weighting + tree_levels


def damping_depth(width: int, *, line: bool = False) -> int:
    """Return the depth of the rotation of an ancilla, multiplexed by a register of `width` wires.

    The control next to the ancilla acts most often, and each further one half as often.
    """
    depth = 0
    for wires_between in range(width):
        uses = 2 ** (width - 1 - wires_between)
        cnots_each = 1
        if line and wires_between > 0:
            cnots_each = _BRIDGE_CNOTS * wires_between
        depth += uses * cnots_each
    return depth


@lru_cache(maxsize=8192)
def gathering_depth(ranks: Ranks) -> int:
    """Return the depth of moving a block's α and β side by side, as a line needs."""
    size = len(ranks) - 1
    moves = gathering(size, register_width(ranks[0]), register_width(ranks[-1]))
    return _counted(moves, size).depth


def correction_depth(
    ranks: Ranks, style: Style, *, inner: bool = False, rotates: bool = True
) -> int:
    """Return the depth of a block's moves on a line, of its W† if it `rotates`, and of its damping.

    An `inner` correction is part of a larger block's isometry, so its W† may leave phases.
    """
    size = len(ranks) - 1
    width = register_width(ranks[0]) + register_width(ranks[-1])
    depth = damping_depth(width, line=style.line)
    if style.line:
        depth += gathering_depth(ranks)
    if rotates and width > 0:
        rank = min(joint_rank(ranks[0], ranks[-1]), 2 ** min(width, size))
        depth += piece_cost(rotation_shape(width, rank, inner=inner), style).depth
    return depth


@cache
def reflection_depth(leaf: Reflection) -> float:
    """Return the depth of a reflection: a tree of Toffolis, and more where work wires are short.

    The cases are those by which `reflection` builds it.
    """
    size = leaf.size
    if size <= _MAX_COUNTED_REFLECTION:
        gates = reflection(leaf.phase, size, leaf.clean, leaf.borrowed)
        return max(advance([0] * gates.width, gates.cnots))
    if leaf.borrowed and leaf.phase == math.pi:
        # Twice, a Toffoli puts two wires onto the borrowed one, and they then serve as clean ones.
        with_clean_wires = reflection_depth(Reflection(math.pi, size - 1, clean=2, borrowed=0))
        return 2 * with_clean_wires + 2
    if not leaf.clean:
        # The last wire is tested with each half of the others, twice. A smaller reflection remains.
        halves = [size // 2, (size - 1) // 2]
        signs = [Reflection(math.pi, half + 1, clean=0, borrowed=1) for half in halves]
        smaller = Reflection(GENERIC_PHASE, size - 1, clean=0, borrowed=0)
        return 2 * sum(reflection_depth(sign) for sign in signs) + reflection_depth(smaller)
    tree = _TREE_LEVEL_DEPTH * qubits(size) - _TREE_ROOT_SAVING
    shortage = math.log2((size - 2) / leaf.clean)
    mild = _MILD_SHORTAGE_DEPTH * shortage
    severe = _SEVERE_SHORTAGE_DEPTH * shortage - _SEVERE_SHORTAGE_OFFSET
    return tree + max(mild, severe)
