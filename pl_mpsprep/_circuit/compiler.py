"""Synthesise every distinct piece of a circuit once."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial

import numpy as np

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
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._synthesis.isometry import MAX_WIDTH, synthesise
from pl_mpsprep._synthesis.multiplexer import damping, dilation
from pl_mpsprep._synthesis.reflection import reflection
from pl_mpsprep._synthesis.target import Style, Target
from pl_mpsprep._workers import mapped


class TooWide(ValueError):
    """A circuit has a piece that only simulators can run."""


def target_of(piece: Isometry, matrix: Array, *, line: bool = False) -> Target:
    """Return what gates have to do for a piece whose matrix is now `matrix`."""
    inputs = support(matrix)
    shape = piece.shape._replace(rank=inputs.shape[1], line=line)
    return Target(shape, spread(inputs, shape.inputs, shape.width), matrix @ inputs)


def compile_unit(unit: Sequence[Step], style: Style) -> Iterator[Gates]:
    """Yield the gates of each step. Each piece first undoes the frames left on its inputs."""
    frames: dict[tuple[int, ...], Array] = {}
    for seed, (piece, wires, _) in enumerate(unit):
        if isinstance(piece, Damping):
            # The frame before a damping is diagonal, so it passes through.
            yield damping(piece.amplitudes, line=style.line)
        elif isinstance(piece, Isometry):
            inputs = [wires[k] for k in piece.shape.inputs]
            undoing = dagger(piece.matrix)
            for register in [one for one in frames if set(one) & set(inputs)]:
                positions = [inputs.index(wire) for wire in register]
                undoing = apply_on(frames.pop(register), positions, undoing)
            target = target_of(piece, dagger(undoing), line=style.line)
            gates, left = synthesise(target, style.effort, seed)
            for register, frame in zip(piece.shape.registers, left):
                frames[tuple(wires[k] for k in register)] = frame
            yield gates
    if frames:
        raise ArithmeticError(f"No later piece undoes the frames on wires {list(frames)}.")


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
        units, task = self.circuit.units, partial(compile_unit, style=self.style)
        compiled = mapped(task, units, self._executor, "Synthesising", "piece")
        return dict(zip((step.operation for unit in units for step in unit), compiled, strict=True))

    def unitary(self, piece: Isometry | Damping, *, padded: bool = True) -> Array:
        """Return a matrix that simulators apply in place of a piece's gates.

        It leaves no frame, so it must not be mixed with gates of the same unit. It is `padded` to
        the unit's span, so that a rule which lowers operators by their size takes all or none.
        """
        if piece not in self._unitaries:
            if isinstance(piece, Damping):
                self._unitaries[piece] = dilation(piece.amplitudes)
            else:
                self._unitaries[piece] = target_of(piece, piece.matrix).unitary()
        unitary = self._unitaries[piece]
        return widened(unitary, self.spans[piece]) if padded else unitary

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
