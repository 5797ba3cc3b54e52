"""Synthesise every distinct piece of a circuit once."""

from collections.abc import Sequence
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
from pl_mpsprep._circuit.frames import compile_unit, target_of
from pl_mpsprep._linalg import Array, widened
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._synthesis.isometry import MAX_WIDTH
from pl_mpsprep._synthesis.multiplexer import dilation
from pl_mpsprep._synthesis.reflection import reflection
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep._workers import mapped


class TooWide(ValueError):
    """A circuit has a piece that only simulators can run."""


def unitary_of(piece: Isometry | Damping) -> Array:
    """Return a piece as a unitary on its own wires."""
    if isinstance(piece, Damping):
        return dilation(piece.amplitudes)
    return target_of(piece, piece.matrix).unitary()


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
