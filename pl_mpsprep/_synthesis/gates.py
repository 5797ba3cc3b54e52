"""Gate lists: a draft of CNOTs and one-qubit matrices, and its final form in rotations.

On a line, a CNOT between distant wires is made of CNOTs between neighbours.
"""

import cmath
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._linalg import HADAMARD, Array, dagger, per_axis
from pl_mpsprep._pickling import stored_as

_NEGLIGIBLE_ANGLE = 1e-14
_Matrix = tuple[complex, complex, complex, complex]
_IDENTITY: _Matrix = (1, 0, 0, 1)
Cnots = list[tuple[int, int]]


@stored_as("Gate")
class Gate(NamedTuple):
    """CNOT, RX, RY or RZ, in PennyLane's convention. In a batch, the angle is an array."""

    name: str
    wires: tuple[int, ...]
    angle: Any = 0.0


def _entries(name: str, angle: Any) -> _Matrix:
    library = np if isinstance(angle, np.ndarray) else math
    cos, sin = library.cos(angle / 2), library.sin(angle / 2)
    if name == "RX":
        return cos, -1j * sin, -1j * sin, cos
    return (cos, -sin, sin, cos) if name == "RY" else (cos - 1j * sin, 0, 0, cos + 1j * sin)


def _product(left: Sequence[complex], right: _Matrix) -> _Matrix:
    (a, b, c, d), (e, f, g, h) = left, right
    return a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h


def rotation(name: str, angle: float) -> Array:
    """Return the matrix of RX, RY or RZ."""
    return np.array(_entries(name, angle), dtype=complex).reshape(2, 2)


@stored_as("Gates")
@dataclass(frozen=True)
class Gates:
    """A circuit on wires 0 to width - 1, times exp(i phase).

    Attributes:
        order: the wires in the order along which the gates have a short range, and in which they
            are therefore contracted. It is empty if that is 0, 1, ….
    """

    width: int
    gates: tuple[Gate, ...]
    phase: float = 0.0
    order: tuple[int, ...] = ()

    @cached_property
    def cnots(self) -> list[tuple[int, ...]]:
        """The (control, target) pairs, in order."""
        return [gate.wires for gate in self.gates if gate.name == "CNOT"]

    def inverse(self) -> "Gates":
        """Return the same gates run backwards."""
        undone = (Gate(name, wires, -angle) for name, wires, angle in reversed(self.gates))
        return Gates(self.width, tuple(undone), -self.phase, self.order)

    def along_order(self) -> "Gates":
        """Return the same circuit with wire order[k] numbered k, so that its order is 0, 1, …."""
        if not self.order:
            return self
        return Gates(self.width, self._renumbered(np.argsort(self.order).tolist()), self.phase)

    def laid_on(self, order: tuple[int, ...]) -> "Gates":
        """Invert `along_order`: move wire k to order[k], and keep that as the order."""
        if not order:
            return self
        return Gates(self.width, self._renumbered(order), self.phase, order)

    def _renumbered(self, numbers: Sequence[int]) -> tuple[Gate, ...]:
        return tuple(
            Gate(name, tuple(numbers[wire] for wire in wires), angle)
            for name, wires, angle in self.gates
        )

    def apply(self, states: Array) -> Array:
        """Run the gates on each column of `states`. A batch has an angle for each column."""
        shape = states.shape
        waiting: dict[int, _Matrix] = {}

        def flushed(states: Array, wires: Iterable[int]) -> Array:
            for wire in wires:
                if matrix := waiting.pop(wire, None):
                    states = _on_middle_axis(np.array(matrix), states.reshape(1 << wire, 2, -1))
            return states.reshape(shape)

        for name, wires, angle in self.gates:
            if name == "CNOT":
                order = cnot_permutation(wires[0], wires[1], self.width)
                states = flushed(states, wires).take(order, axis=0)
            else:
                earlier = waiting.get(wires[0], _IDENTITY)
                waiting[wires[0]] = _product(_entries(name, angle), earlier)
        return flushed(states, range(self.width)) * cmath.exp(1j * self.phase)


def _on_middle_axis(entries: Array, states: Array) -> Array:
    """Apply a matrix of four entries to the middle axis, or one for each column of a batch."""
    if entries.ndim == 1:
        return entries.reshape(2, 2) @ states
    halves = states.reshape(len(states), 2, -1, entries.shape[1])
    return np.einsum("abn,xbyn->xayn", entries.reshape(2, 2, -1), halves)


@lru_cache(maxsize=1024)
def cnot_permutation(control: int, target: int, width: int) -> Array:
    """Return the basis state that a CNOT makes of each one."""
    index = np.arange(1 << width)
    return index ^ (((index >> (width - 1 - control)) & 1) << (width - 1 - target))


class Draft:
    """Collects CNOTs and one-qubit unitaries, to be merged into few rotations."""

    def __init__(self, width: int, *, line: bool = False) -> None:
        self.width, self.line = width, line
        self.items: list[tuple[int, int | Array]] = []

    def single(self, wire: int, matrix: Array) -> None:
        """Append a one-qubit unitary."""
        self.items.append((wire, matrix))

    def cnot(self, control: int, target: int) -> None:
        """Append a CNOT, which on a line is bridged by CNOTs between neighbours."""
        self.items += bridged(path(control, target)) if self.line else [(control, target)]

    def cz(self, control: int, target: int) -> None:
        """Append a CZ, at the price of one CNOT."""
        self.single(target, HADAMARD)
        self.cnot(control, target)
        self.single(target, HADAMARD)

    def multiplexed(
        self, axis: str, angles: Array, controls: Sequence[int], target: int, *, closed: bool = True
    ) -> None:
        """Append RY or RZ by angles[k] when the controls read k, walking a Gray code.

        Unless `closed`, the last gate is left out: a CNOT for RZ and a CZ for RY, from controls[0].
        The last control acts most often; on a line whose target comes first, the second does.
        """
        if self.line and len(controls) > 2 and target < controls[0]:
            axes = [0, *range(len(controls) - 1, 0, -1)]
            angles = angles.reshape((2,) * len(controls)).transpose(axes).ravel()
            controls = [controls[axis] for axis in axes]
        link = self.cz if axis == "RY" else self.cnot
        walsh = per_axis(np.array([[0.5, 0.5], [0.5, -0.5]]), angles)
        for step in range(len(angles)):
            self.single(target, rotation(axis, walsh[step ^ (step >> 1)]))
            changed = ((step + 1) & ~step).bit_length()
            if step + 1 < len(angles):
                link(controls[-changed], target)
            elif closed and controls:
                link(controls[0], target)

    def extend(self, other: "Draft", wires: Sequence[int] | None = None) -> None:
        """Append another draft, with its wire k on wires[k]."""
        place = range(other.width) if wires is None else wires
        for wire, item in other.items:
            self.items.append((place[wire], item if isinstance(item, np.ndarray) else place[item]))

    def inverse(self) -> "Draft":
        """Return the draft that undoes this one."""
        result = Draft(self.width)
        for wire, item in reversed(self.items):
            result.items.append((wire, dagger(item) if isinstance(item, np.ndarray) else item))
        return result

    def finish(self) -> Gates:
        """Return the same unitary, with at most two rotations a wire between CNOTs.

        The third Euler rotation commutes with the next CNOT (Z with a control, X with a target),
        so it is handed on to the next gate of its wire.
        """
        waiting: dict[int, _Matrix] = {}
        gates: list[Gate] = []
        phase = 0.0

        def flush(wire: int, axis: str, *, keep_last: bool) -> None:
            nonlocal phase
            if wire not in waiting:
                return
            extra, first, middle, last = euler_angles(waiting.pop(wire), axis)
            phase += extra
            if keep_last:
                waiting[wire], last = _entries(axis, last), 0.0
            for name, angle in ((axis, first), ("RY", middle), (axis, last)):
                if abs(angle) > _NEGLIGIBLE_ANGLE:
                    gates.append(Gate(name, (wire,), angle))

        for wire, item in self.items:
            if isinstance(item, np.ndarray):
                waiting[wire] = _product(item.ravel().tolist(), waiting.get(wire, _IDENTITY))
            else:
                flush(wire, "RZ", keep_last=True)
                flush(item, "RX", keep_last=True)
                gates.append(Gate("CNOT", (wire, item)))
        for wire in sorted(waiting):
            flush(wire, "RZ", keep_last=False)
        return Gates(self.width, tuple(gates), math.remainder(phase, math.tau))


def euler_angles(matrix: Sequence[complex], axis: str) -> tuple[float, float, float, float]:
    """Return (phase, first, middle, last) of exp(i phase) R(last) RY(middle) R(first)."""
    a, b, c, d = matrix
    if axis == "RX":
        # Conjugation by a Hadamard swaps X with Z and negates Y.
        doubled = a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d
        phase, first, middle, last = euler_angles([entry / 2 for entry in doubled], "RZ")
        return phase, first, -middle, last
    phase = cmath.phase(a * d - b * c) / 2
    unphase = cmath.exp(-1j * phase)
    total, difference = cmath.phase(d * unphase), cmath.phase(c * unphase)
    if abs(c) < _NEGLIGIBLE_ANGLE:
        difference = total
    elif abs(d) < _NEGLIGIBLE_ANGLE:
        total = difference
    return phase, total - difference, 2 * math.atan2(abs(c), abs(d)), total + difference


def advance(times: list[int], cnots: Iterable[Sequence[int]]) -> list[int]:
    """Move each wire's time, in place, past CNOTs that run as early as they can."""
    for control, target in cnots:
        times[control] = times[target] = max(times[control], times[target]) + 1
    return times


def path(start: int, stop: int) -> range:
    """Return the wires from one to another, both included."""
    return range(start, stop + 1) if start <= stop else range(start, stop - 1, -1)


def bridged(wires: Sequence[int]) -> Cnots:
    """Return a CNOT from the first wire to the last, which takes four for each wire between."""
    links = list(pairwise(wires))
    inner = links[1:]
    return [*links, *reversed(links[:-1]), *inner, *reversed(inner[:-1])]


def moved(wires: Sequence[int]) -> Cnots:
    """Move a qubit from the first wire to the last, through wires in |0>.

    Each wire takes two CNOTs, but the clearing trails the copying, so the depth grows by only one.
    """
    links = list(pairwise(wires))
    return [*links, *((ahead, behind) for behind, ahead in links)]


def copied(wires: Sequence[int], occupied: Collection[int]) -> Cnots:
    """Return a CNOT from the first wire onto the last, which like all not `occupied` is in |0>."""
    landing = 1 + max(k for k, wire in enumerate(wires[:-1]) if not k or wire in occupied)
    return [*bridged(wires[: landing + 1]), *moved(wires[landing:])]
