"""Synthesise every distinct piece of a circuit once, a unit at a time.

A unit's pieces hand one another a bond, in whatever basis is cheapest. The unitary between two such
bases is a frame. Either piece may choose it, and so saves its parameters, and the other has to
allow for it. Usually the earlier piece chooses.

That fails where a piece leaves its bond in nearly a subspace, as the steps of a weakly entangled
state do. A frame then hardly acts on the other levels, so it saves fewer parameters than were
counted on, and the fit stalls. A frame on a piece's input acts fully whatever the piece is, so from
such a piece on, each later piece chooses, from the last one back.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial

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
)
from pl_mpsprep._linalg import Array, apply_on, dagger, spread, support, widened
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._synthesis.isometry import MAX_WIDTH, damping, dilation, is_numerical, synthesise
from pl_mpsprep._synthesis.reflection import reflection
from pl_mpsprep._synthesis.target import Register, Shape, Style, Target, is_weak
from pl_mpsprep._workers import mapped

_LEAST_WIDTH = 4  # narrower pieces refit in no time, and have patterns of their own


class TooWide(Refusal):
    """A circuit has a piece that only simulators can run."""


def unitary_of(piece: Isometry | Damping) -> Array:
    """Return a piece as a unitary on its own wires."""
    if isinstance(piece, Damping):
        return dilation(piece.amplitudes)
    return _target(piece, piece.matrix).unitary()


@stored_as("Compiler")
class Compiler:
    """The gates of a circuit, made on first use."""

    def __init__(self, circuit: Circuit, style: Style, executor: Executor | None = None) -> None:
        self.circuit, self.style, self._executor = circuit, style, executor
        self._unitaries: dict[object, Array] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_executor": None}

    def __deepcopy__(self, memo: object) -> "Compiler":
        return self

    @cached_property
    def spans(self) -> dict[object, int]:
        """For each piece, the wires of the widest piece in its unit."""
        spans: dict[object, int] = {}
        for unit in self.circuit.units:
            widest = max((len(step.wires) for step in unit), default=0)
            spans.update((step.operation, widest) for step in unit)
        return spans

    @cached_property
    def pieces(self) -> dict[object, Gates]:
        """The gates of each isometry and damping."""
        if (widest := max(self.spans.values(), default=0)) > MAX_WIDTH:
            raise TooWide(
                f"Synthesis is limited to pieces on {MAX_WIDTH} wires, and this circuit has one on "
                f"{widest}. Simulators run it as it is; for gates, pass min_fidelity, or compress "
                "the state by MPS.compress."
            )
        units, task = self.circuit.units, partial(_compile_unit, style=self.style)
        compiled = mapped(task, units, self._executor, "Synthesising", "piece")
        return dict(zip((step.operation for unit in units for step in unit), compiled, strict=True))

    def unitary(self, piece: Isometry | Damping) -> Array:
        """Return a matrix that simulators apply in place of a piece's gates.

        It leaves no frame, so it must not be mixed with gates of the same unit. It is padded to
        the unit's span, so that a rule which lowers operators by their size takes all or none.
        """
        if piece not in self._unitaries:
            self._unitaries[piece] = widened(unitary_of(piece), self.spans[piece])
        return self._unitaries[piece]

    def gates(self, step: Step) -> Gates:
        """Return the gates of an innermost step other than a herald, on its own wires."""
        leaf = step.operation
        if isinstance(leaf, Fixed):
            gates = leaf.gates
        elif isinstance(leaf, Reflection):
            gates = reflection(leaf.phase, leaf.size, leaf.clean, leaf.borrowed)
        else:
            gates = self.pieces[leaf]
        return gates.inverse() if step.inverse else gates

    def all_gates(self) -> Gates:
        """Return the gates of a circuit that holds no herald, with their order of contraction."""
        return self.circuit.fitted_gates or self.joined(self.circuit.steps, self.circuit.width)

    def joined(self, steps: Sequence[Step], width: int) -> Gates:
        """Return the gates of steps that hold no herald, as one list."""
        gates: list[Gate] = []
        phases = []
        for step in leaves(steps):
            part = self.gates(step)
            phases.append(part.phase)
            for name, wires, angle in part.gates:
                gates.append(Gate(name, tuple(step.wires[k] for k in wires), angle))
        return Gates(width, tuple(gates), float(np.sum(phases)))


def _target(piece: Isometry, matrix: Array, *, line: bool = False) -> Target:
    """Return what gates have to do for a piece whose matrix is now `matrix`."""
    inputs = support(matrix)
    shape = piece.shape._replace(rank=inputs.shape[1], line=line)
    return Target(shape, spread(inputs, shape.inputs, shape.width), matrix @ inputs)


def _is_wide_fit(shape: Shape, style: Style) -> bool:
    return shape.width >= _LEAST_WIDTH and is_numerical(shape, style.synthesis)


def _turning_point(unit: Sequence[Step], style: Style) -> int:
    """Return the first piece that leaves its frame to the next, or else the last piece."""
    turn = len(unit) - 1
    for number in reversed(range(turn)):
        (piece, wires, _), (later, places, _) = unit[number : number + 2]
        if not (isinstance(piece, Isometry) and isinstance(later, Isometry)):
            break
        shape = later.shape
        handed = [{wires[k] for k in register} for register in piece.shape.registers]
        is_linked = not piece.shape.free_phases and handed == [{places[k] for k in shape.inputs}]
        if not (is_linked and (_is_wide_fit(shape, style) or len(shape.inputs) == shape.width)):
            break
        alone = piece.shape._replace(free=())
        if _is_wide_fit(alone, style) and is_weak(piece.shape, piece.matrix):
            turn = number
    return turn


def _backwards(steps: Sequence[Step], style: Style) -> tuple[list[Gates], Array]:
    """Return the gates of all pieces but the first, and the matrix that this one is left with."""
    pieces = [step.operation for step in steps if isinstance(step.operation, Isometry)]
    matrix, result = pieces[-1].matrix, list[Gates]()
    for number in reversed(range(1, len(steps))):
        target = _target(pieces[number], matrix, line=style.line)
        width, inputs, rank, *_ = target.shape
        if len(inputs) == width:
            gates, frame, inputs = Gates(width, ()), target.unitary(), tuple(range(width))
        else:
            free = (Register(inputs, rank),)
            shape = Shape(width, tuple(range(width)), rank, free, line=style.line)
            inverse = Target(shape, target.image, target.source)
            undoing, (frame,) = synthesise(inverse, style.synthesis, number)
            gates = undoing.inverse()
        places = [list(steps[number - 1].wires).index(steps[number].wires[k]) for k in inputs]
        matrix, result = apply_on(frame, places, pieces[number - 1].matrix), [gates, *result]
    return result, matrix


def _compile_unit(unit: Sequence[Step], style: Style) -> Iterator[Gates]:
    """Yield the gates of each step. Each piece first undoes the frames left on its inputs."""
    frames: dict[tuple[int, ...], Array] = {}
    turn, later = _turning_point(unit, style), list[Gates]()
    for seed, (piece, wires, _) in enumerate(unit[: turn + 1]):
        if isinstance(piece, Damping):
            # The frame before a damping is diagonal, so it passes through.
            yield damping(piece.amplitudes, line=style.line)
        elif isinstance(piece, Isometry):
            if seed == turn < len(unit) - 1:
                later, matrix = _backwards(unit[turn:], style)
                piece = Isometry(matrix, piece.shape._replace(free=()))
            inputs = [wires[k] for k in piece.shape.inputs]
            undoing = dagger(piece.matrix)
            for register in [frame for frame in frames if set(frame) & set(inputs)]:
                positions = [inputs.index(wire) for wire in register]
                undoing = apply_on(frames.pop(register), positions, undoing)
            target = _target(piece, dagger(undoing), line=style.line)
            gates, left = synthesise(target, style.synthesis, seed)
            for register, frame in zip(piece.shape.registers, left):
                frames[tuple(wires[k] for k in register)] = frame
            yield gates
    yield from later
    if frames:
        raise ArithmeticError(f"No later piece undoes the frames on wires {list(frames)}.")
