"""Synthesise every distinct piece of a circuit once, a unit at a time.

A unit's pieces hand one another a bond, in whatever basis is cheapest. The unitary between two such
bases is a frame. Either piece may choose it, and so saves its parameters, and the other has to
allow for it. Usually the earlier piece chooses.

That fails where a piece leaves its bond in nearly a subspace, as the steps of a weakly entangled
state do. A frame then hardly acts on the other levels, so it saves fewer parameters than were
counted on, and the solver stalls. A frame on a piece's input acts fully whatever the piece is, so
from such a piece on, each later piece chooses, from the last one back.

The gates exist in two forms, with the same CNOTs. Files hold them *as synthesised*, and a plan's
layout is read from those, so rows of angles depend on them. What is run, verified and exported is
*rewritten*: without idle rotations, and Clifford where that can be.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.description import (
    Circuit,
    Damping,
    Fixed,
    Isometry,
    Reflection,
    Step,
    leaves,
    unhandled,
)
from pl_mpsprep._circuit.rewriting import rewritten
from pl_mpsprep._circuit.wiring import check_wiring
from pl_mpsprep._linalg import Array, apply_on, dagger, one_thread, spread, support, widened
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._synthesis.isometry import MAX_WIDTH, damping, dilation, is_numerical, synthesise
from pl_mpsprep._synthesis.reflection import reflection
from pl_mpsprep._synthesis.target import Register, Shape, Style, Target, is_weak
from pl_mpsprep._synthesis.tidying import tidied
from pl_mpsprep._workers import mapped

_LEAST_WIDE = 4  # wires; narrower pieces are solved anew in no time, and have patterns of their own

_Frames = dict[tuple[int, ...], Array]
"""The frames that earlier pieces have left and no piece has yet undone, by their wires."""


class TooWide(Refusal):
    """A circuit has a piece that only simulators can run."""


def unitary_of(piece: Isometry | Damping) -> Array:
    """Return a piece as a unitary on its own wires."""
    if isinstance(piece, Damping):
        return dilation(piece.amplitudes)
    if isinstance(piece, Isometry):
        return _target(piece.shape, piece.matrix).unitary()
    raise unhandled(piece, "unitary_of")


@stored_as("Compiler")
class Compiler:
    """The gates of a circuit, made on first use."""

    def __init__(self, circuit: Circuit, style: Style, executor: Executor | None = None) -> None:
        self.circuit = circuit
        self.style = style
        self._executor = executor
        self._unitaries: dict[object, Array] = {}
        if not circuit.units:  # its gates exist already; any others are checked as they are made
            check_wiring(circuit, style.connectivity, partial(_leaf_gates, pieces={}))

    def __getstate__(self) -> dict[str, object]:
        state = {**self.__dict__, "_executor": None}
        state.pop("_rewritten_pieces", None)
        return state

    def __deepcopy__(self, memo: object) -> "Compiler":
        return self

    @cached_property
    def unit_widths(self) -> dict[object, int]:
        """For each piece, how many wires the widest piece in its unit has."""
        unit_widths: dict[object, int] = {}
        for unit in self.circuit.units:
            widest = max((len(step.wires) for step in unit), default=0)
            for step in unit:
                unit_widths[step.operation] = widest
        return unit_widths

    @cached_property
    def pieces(self) -> dict[object, Gates]:
        """The gates of each isometry and damping, as synthesised. It may raise `TooWide`."""
        widest = max(self.unit_widths.values(), default=0)
        if widest > MAX_WIDTH:
            raise TooWide(
                f"Synthesis is limited to pieces on {MAX_WIDTH} wires, and this circuit has one on "
                f"{widest}. Simulators run it as it is; for gates, pass min_fidelity, or compress "
                "the state by MPS.compress."
            )
        units = self.circuit.units
        compile_unit = partial(_compile_unit, style=self.style)
        compiled = mapped(compile_unit, units, self._executor, "Synthesising", "piece")
        pieces = [step.operation for unit in units for step in unit]
        gates: dict[object, Gates] = dict(zip(pieces, compiled, strict=True))
        check_wiring(self.circuit, self.style.connectivity, partial(_leaf_gates, pieces=gates))
        return gates

    def unitary(self, piece: Isometry | Damping) -> Array:
        """Return a matrix that simulators apply in place of a piece's gates.

        It leaves no frame, so it must not be mixed with gates of the same unit. It is padded to the
        unit's widest piece, so that a rule which lowers operators by their size takes all or none.
        """
        if piece not in self._unitaries:
            self._unitaries[piece] = widened(unitary_of(piece), self.unit_widths[piece])
        return self._unitaries[piece]

    @cached_property
    def _rewritten_pieces(self) -> dict[object, Gates]:
        gates: dict[object, Gates] = {}
        with one_thread():
            for unit in self.circuit.units:
                pieces = [step.operation for step in unit]
                synthesised = [self.pieces[piece] for piece in pieces]
                gates.update(zip(pieces, rewritten(unit, synthesised)))
        return gates

    def synthesised(self, step: Step) -> Gates:
        """Return the gates of an innermost step as synthesised, on its own wires.

        A herald, a tangent or a step that holds other steps raises NotImplementedError.
        """
        leaf = step.operation
        is_piece = isinstance(leaf, Isometry | Damping)
        gates = _leaf_gates(leaf, self.pieces if is_piece else {})
        return gates.inverse() if step.inverse else gates

    def gates(self, step: Step) -> Gates:
        """Return what `synthesised` does, rewritten. The two must not be mixed within a unit."""
        leaf = step.operation
        if isinstance(leaf, Isometry | Damping):
            gates = self._rewritten_pieces[leaf]
        else:
            gates = _leaf_gates(leaf, pieces={})
            is_whole_circuit = gates is self.circuit.fitted_gates
            gates = tidied(gates, fresh=range(gates.width) if is_whole_circuit else ())
        return gates.inverse() if step.inverse else gates

    def all_gates(self) -> Gates:
        """Return a circuit that holds no herald as synthesised, with its order of contraction."""
        fitted_gates = self.circuit.fitted_gates
        if fitted_gates is not None:
            return fitted_gates
        return _joined(self.circuit.steps, self.circuit.width, self.synthesised)

    def joined(self, steps: Sequence[Step], width: int) -> Gates:
        """Return the rewritten gates of steps that hold no herald, as one list on `width` wires."""
        return tidied(_joined(steps, width, self.gates))


def _joined(steps: Sequence[Step], width: int, gates_of: Callable[[Step], Gates]) -> Gates:
    """Return the gates of every innermost step, as one list on `width` wires."""
    gates: list[Gate] = []
    phases = []
    for step in leaves(steps):
        own = gates_of(step)
        phases.append(own.phase)
        for name, wires, angle in own.gates:
            gates.append(Gate(name, tuple(step.wires[k] for k in wires), angle))
    return Gates(width, tuple(gates), float(np.sum(phases)))


def _leaf_gates(leaf: object, pieces: dict[object, Gates]) -> Gates:
    """Return the gates of an innermost operation, given those of the synthesised pieces."""
    if isinstance(leaf, Fixed):
        return leaf.gates
    if isinstance(leaf, Reflection):
        return reflection(leaf.phase, leaf.size, leaf.clean, leaf.borrowed)
    if isinstance(leaf, Isometry | Damping):
        return pieces[leaf]
    raise unhandled(leaf, "Compiler.gates")


def _target(shape: Shape, matrix: Array, *, line: bool = False) -> Target:
    """Return what gates have to do for an isometry's matrix, on just the inputs that it keeps."""
    kept_inputs = support(matrix)
    source = spread(kept_inputs, shape.inputs, shape.width)
    image = matrix @ kept_inputs
    return Target(shape._replace(rank=kept_inputs.shape[1], line=line), source, image)


def _compile_unit(unit: Sequence[Step], style: Style) -> Iterator[Gates]:
    """Yield the gates of each step. Each piece first undoes the frames left on its inputs.

    A piece's place in the unit is the seed of its synthesis.
    """
    frames: _Frames = {}
    turning_point = _turning_point(unit, style)
    later_gates: list[Gates] = []
    for place, step in enumerate(unit[: turning_point + 1]):
        piece = step.operation
        if isinstance(piece, Damping):
            # The frame before a damping is diagonal, so it passes through.
            yield damping(piece.amplitudes, line=style.line)
        elif isinstance(piece, Isometry):
            is_last = place == len(unit) - 1
            if place == turning_point and not is_last:
                later_gates, matrix = _compile_backwards(unit[turning_point:], style)
                piece = Isometry(matrix, piece.shape._replace(free=()))
            # This removes from `frames` those that it undoes, and adds those that it leaves.
            yield _compile_isometry(piece, step.wires, frames, style, seed=place)
        else:
            raise unhandled(piece, "The synthesis of a unit")
    yield from later_gates
    if frames:
        raise ArithmeticError(f"No later piece undoes the frames on wires {list(frames)}.")


def _compile_isometry(
    piece: Isometry, wires: Sequence[int], frames: _Frames, style: Style, seed: int
) -> Gates:
    """Return the gates of an isometry on some wires, and bring `frames` up to date.

    The gates undo the frames that lie on its inputs, and leave new ones on its free registers.
    """
    input_wires = [wires[k] for k in piece.shape.inputs]
    # The gates must do matrix · frame†, which is the adjoint of frame · matrix†.
    adjoint = dagger(piece.matrix)
    for frame_wires in list(frames):
        if not set(frame_wires).isdisjoint(input_wires):
            positions = [input_wires.index(wire) for wire in frame_wires]
            adjoint = apply_on(frames.pop(frame_wires), positions, adjoint)
    target = _target(piece.shape, dagger(adjoint), line=style.line)
    gates, new_frames = synthesise(target, style.synthesis, seed)
    for register, frame in zip(piece.shape.registers, new_frames):
        frames[tuple(wires[k] for k in register)] = frame
    return gates


def _turning_point(unit: Sequence[Step], style: Style) -> int:
    """Return the place in a unit after which each piece chooses the frame on its own inputs.

    Before that place, each chooses the frame on its outputs. It is that of the earliest wide piece
    that leaves its bond in nearly a subspace, among those after which every piece can choose. If
    there is no such piece, it is the last place.
    """
    turning_point = len(unit) - 1
    for place in reversed(range(len(unit) - 1)):
        step = unit[place]
        if not _later_may_choose_frame(step, unit[place + 1], style):
            break
        piece = _isometry_of(step)
        without_frame = piece.shape._replace(free=())
        if _is_wide_and_numerical(without_frame, style) and is_weak(piece.shape, piece.matrix):
            turning_point = place
    return turning_point


def _later_may_choose_frame(earlier: Step, later: Step, style: Style) -> bool:
    """Tell whether one piece's frame lies on just the inputs of the next, which could choose it."""
    if not (isinstance(earlier.operation, Isometry) and isinstance(later.operation, Isometry)):
        return False
    earlier_shape = earlier.operation.shape
    later_shape = later.operation.shape
    if earlier_shape.free_phases or len(earlier_shape.registers) != 1:
        return False
    frame_wires = {earlier.wires[k] for k in earlier_shape.registers[0]}
    input_wires = {later.wires[k] for k in later_shape.inputs}
    if frame_wires != input_wires:
        return False
    is_unitary = len(later_shape.inputs) == later_shape.width
    return is_unitary or _is_wide_and_numerical(later_shape, style)


def _is_wide_and_numerical(shape: Shape, style: Style) -> bool:
    return shape.width >= _LEAST_WIDE and is_numerical(shape, style.synthesis)


def _isometry_of(step: Step) -> Isometry:
    """Return the operation of a step that must be an isometry."""
    if not isinstance(step.operation, Isometry):
        raise unhandled(step.operation, "Handing a frame back")
    return step.operation


def _compile_backwards(steps: Sequence[Step], style: Style) -> tuple[list[Gates], Array]:
    """Synthesise isometries from the last to the second, each choosing the frame on its inputs.

    Return their gates in the order of time, and the first one's matrix with the frame that it must
    then make.
    """
    matrix = _isometry_of(steps[-1]).matrix
    backwards = []
    for seed, (earlier, later) in reversed(list(enumerate(pairwise(steps), start=1))):
        target = _target(_isometry_of(later).shape, matrix, line=style.line)
        gates, frame, frame_wires = _with_frame_on_inputs(target, style, seed)
        backwards.append(gates)
        positions = [list(earlier.wires).index(later.wires[k]) for k in frame_wires]
        matrix = apply_on(frame, positions, _isometry_of(earlier).matrix)
    return backwards[::-1], matrix


def _with_frame_on_inputs(
    target: Target, style: Style, seed: int
) -> tuple[Gates, Array, tuple[int, ...]]:
    """Return gates U, a frame and the frame's wires, with U @ frame @ source = image."""
    shape = target.shape
    all_wires = tuple(range(shape.width))
    if len(shape.inputs) == shape.width:  # a unitary is all frame
        return Gates(shape.width, ()), target.unitary(), all_wires
    # Synthesis leaves frames on outputs, so it is given the inverse.
    free = (Register(shape.inputs, shape.rank),)
    inverse_shape = Shape(shape.width, all_wires, shape.rank, free, line=style.line)
    inverse = Target(inverse_shape, source=target.image, image=target.source)
    undoing, (frame,) = synthesise(inverse, style.synthesis, seed)
    return undoing.inverse(), frame, shape.inputs
