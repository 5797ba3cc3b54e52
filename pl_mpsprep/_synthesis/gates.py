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

_NEGLIGIBLE_ANGLE = 1e-14  # in radians; a rotation by no more than this is rounding
_HALF_SUM_AND_DIFFERENCE = np.array([[0.5, 0.5], [0.5, -0.5]])  # a Walsh transform, on one bit

_Entries = tuple[complex, complex, complex, complex]
"""A 2 × 2 matrix, row by row. Python multiplies these faster than NumPy does such small arrays."""

_IDENTITY: _Entries = (1, 0, 0, 1)

Cnots = list[tuple[int, int]]
"""The (control, target) of each CNOT, in the order of time."""

CNOT_MATRIX: Array = np.eye(4)[[0, 1, 3, 2]]
"""With the control as the first wire."""


@stored_as("Gate")
class Gate(NamedTuple):
    """CNOT, RX, RY or RZ, in PennyLane's convention. In a batch, the angle is an array."""

    name: str
    wires: tuple[int, ...]
    angle: Any = 0.0


def _entries(name: str, angle: Any) -> _Entries:
    """Return the entries of RX, RY or RZ. For an array of angles, each entry is an array."""
    library = np if isinstance(angle, np.ndarray) else math
    cos = library.cos(angle / 2)
    sin = library.sin(angle / 2)
    if name == "RX":
        return cos, -1j * sin, -1j * sin, cos
    if name == "RY":
        return cos, -sin, sin, cos
    if name == "RZ":
        return cos - 1j * sin, 0, 0, cos + 1j * sin
    raise NotImplementedError(f"There is no rotation named {name!r}.")


def _product(left: Sequence[complex], right: _Entries) -> _Entries:
    """Return the entries of left @ right."""
    a, b, c, d = left
    e, f, g, h = right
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
        place_in_order = np.argsort(self.order).tolist()
        return Gates(self.width, self._renumbered(place_in_order), self.phase)

    def laid_on(self, order: tuple[int, ...]) -> "Gates":
        """Invert `along_order`: move wire k to order[k], and keep that as the order."""
        if not order:
            return self
        return Gates(self.width, self._renumbered(order), self.phase, order)

    def _renumbered(self, numbers: Sequence[int]) -> tuple[Gate, ...]:
        """Return the gates with wire k moved to numbers[k]."""
        return tuple(
            Gate(name, tuple(numbers[wire] for wire in wires), angle)
            for name, wires, angle in self.gates
        )

    def apply(self, states: Array) -> Array:
        """Run the gates on each column of `states`. A batch has an angle for each column."""
        shape = states.shape
        # Each wire's rotations since its last CNOT, multiplied up to be applied in one go.
        waiting: dict[int, _Entries] = {}

        def apply_waiting(wires: Iterable[int]) -> None:
            nonlocal states  # so that no earlier state stays in memory
            for wire in wires:
                if wire in waiting:
                    matrix = np.array(waiting.pop(wire))
                    states = _on_middle_axis(matrix, states.reshape(2**wire, 2, -1))

        for name, wires, angle in self.gates:
            if name == "CNOT":
                apply_waiting(wires)
                states = _after_cnot(states, *wires)
            else:
                wire = wires[0]
                earlier = waiting.get(wire, _IDENTITY)
                waiting[wire] = _product(_entries(name, angle), earlier)
        apply_waiting(range(self.width))
        return states.reshape(shape) * cmath.exp(1j * self.phase)


def _on_middle_axis(entries: Array, states: Array) -> Array:
    """Apply a 2 × 2 matrix to the middle axis of `states`, or one for each column of a batch.

    `entries` has the shape (4,) or (4, columns). The axes of `states` are the earlier wires, the
    wire acted on, and the later wires together with the columns.
    """
    if entries.ndim == 1:
        return entries.reshape(2, 2) @ states
    columns = entries.shape[1]
    by_column = states.reshape(len(states), 2, -1, columns)
    return np.einsum("abn,xbyn->xayn", entries.reshape(2, 2, -1), by_column)


def _after_cnot(states: Array, control: int, target: int) -> Array:
    """Return states after a CNOT. The leading axes of `states`, read as one, are the wires."""
    first, second = sorted((control, target))
    before = states.reshape(2**first, 2, 2 ** (second - first - 1), 2, -1)
    after = before.copy()
    # Where the control is 1, the target's two values change places.
    if control < target:
        after[:, 1] = before[:, 1, :, ::-1]
    else:
        after[:, :, :, 1] = before[:, ::-1, :, 1]
    return after


@lru_cache(maxsize=1024)
def cnot_permutation(control: int, target: int, width: int) -> Array:
    """Return the basis state that a CNOT makes of each one. It is kept, so use it on few wires."""
    return _after_cnot(np.arange(2**width), control, target).ravel()


class _Single(NamedTuple):
    """A one-qubit unitary in a draft."""

    wire: int
    matrix: Array


class _Cnot(NamedTuple):
    """A CNOT in a draft."""

    control: int
    target: int


class Draft:
    """Collects CNOTs and one-qubit unitaries, to be merged into few rotations."""

    def __init__(self, width: int, *, line: bool = False) -> None:
        self.width = width
        self.line = line
        self._items: list[_Single | _Cnot] = []

    def single(self, wire: int, matrix: Array) -> None:
        """Append a one-qubit unitary."""
        self._items.append(_Single(wire, matrix))

    def cnot(self, control: int, target: int) -> None:
        """Append a CNOT, which on a line is bridged by CNOTs between neighbours."""
        if self.line:
            self.direct_cnots(bridged(path(control, target)))
        else:
            self._items.append(_Cnot(control, target))

    def direct_cnots(self, cnots: Cnots) -> None:
        """Append CNOTs as they are, without bridging any."""
        self._items += [_Cnot(control, target) for control, target in cnots]

    def cz(self, control: int, target: int) -> None:
        """Append a CZ, at the price of one CNOT."""
        self.single(target, HADAMARD)
        self.cnot(control, target)
        self.single(target, HADAMARD)

    def multiplexed(
        self, axis: str, angles: Array, controls: Sequence[int], target: int, *, closed: bool = True
    ) -> None:
        """Append RY or RZ by angles[k] on the target when the controls read k.

        Plain rotations alternate with links from the controls: CNOTs for RZ, and CZs for RY. Each
        link flips the sign of all later rotations where its control is 1. The links follow a Gray
        code, so the plain angles are the Walsh transform of `angles`.

        Unless `closed`, the last link, which is from controls[0], is left out.
        """
        if axis == "RY":
            link = self.cz
        elif axis == "RZ":
            link = self.cnot
        else:
            raise NotImplementedError(f"There is no multiplexed {axis}.")
        if self.line and len(controls) > 2 and target < controls[0]:
            # The last control acts most often, and here it is the farthest from the target. So
            # reverse all the controls but the first.
            order = [0, *reversed(range(1, len(controls)))]
            angles = angles.reshape((2,) * len(controls)).transpose(order).ravel()
            controls = [controls[k] for k in order]
        walsh = per_axis(_HALF_SUM_AND_DIFFERENCE, angles)
        for step in range(len(angles)):
            code = _gray_code(step)
            self.single(target, rotation(axis, walsh[code]))
            if step + 1 < len(angles):
                # The one bit in which the next code differs, counted from 1 at the last control.
                changed_bit = abs(_gray_code(step + 1) - code).bit_length()
                link(controls[-changed_bit], target)
        if closed and controls:
            link(controls[0], target)

    def extend(self, other: "Draft", wires: Sequence[int] | None = None) -> None:
        """Append another draft, with its wire k on wires[k]. No CNOT of it is bridged anew."""
        if wires is None:
            self._items += other._items
            return
        for item in other._items:
            if isinstance(item, _Single):
                self._items.append(_Single(wires[item.wire], item.matrix))
            else:
                self._items.append(_Cnot(wires[item.control], wires[item.target]))

    def inverse(self) -> "Draft":
        """Return the draft that undoes this one."""
        result = Draft(self.width)
        for item in reversed(self._items):
            if isinstance(item, _Single):
                result.single(item.wire, dagger(item.matrix))
            else:
                result._items.append(item)
        return result

    def finish(self) -> Gates:
        """Return the same unitary, with at most two rotations a wire between CNOTs.

        The third Euler rotation commutes with the next CNOT (Z with a control, X with a target),
        so it is handed on to the next gate of its wire.
        """
        waiting: dict[int, _Entries] = {}  # each wire's product of what is not yet written
        gates: list[Gate] = []
        phase = 0.0

        def write_waiting(wire: int, axis: str, *, hand_on_last: bool) -> None:
            nonlocal phase
            if wire not in waiting:
                return
            euler = euler_angles(waiting.pop(wire), axis)
            phase += euler.phase
            rotations = [(axis, euler.first), ("RY", euler.middle)]
            if hand_on_last:
                waiting[wire] = _entries(axis, euler.last)
            else:
                rotations.append((axis, euler.last))
            for name, angle in rotations:
                if abs(angle) > _NEGLIGIBLE_ANGLE:
                    gates.append(Gate(name, (wire,), angle))

        for item in self._items:
            if isinstance(item, _Single):
                earlier = waiting.get(item.wire, _IDENTITY)
                waiting[item.wire] = _product(item.matrix.ravel().tolist(), earlier)
            else:
                write_waiting(item.control, "RZ", hand_on_last=True)
                write_waiting(item.target, "RX", hand_on_last=True)
                gates.append(Gate("CNOT", (item.control, item.target)))
        for wire in sorted(waiting):
            write_waiting(wire, "RZ", hand_on_last=False)
        return Gates(self.width, tuple(gates), math.remainder(phase, math.tau))


def _gray_code(number: int) -> int:
    """Return that entry of the Gray code, in which neighbouring entries differ in one bit."""
    return number ^ (number // 2)


class EulerAngles(NamedTuple):
    """A one-qubit unitary as exp(i phase) R(last) RY(middle) R(first), where R is RZ or RX."""

    phase: float
    first: float
    middle: float
    last: float


def euler_angles(
    matrix: Sequence[complex], axis: str, *, negligible: float = _NEGLIGIBLE_ANGLE
) -> EulerAngles:
    """Return the angles of a unitary, given row by row, with `axis` as the outer two rotations.

    The phase of an entry below `negligible` is not kept.
    """
    a, b, c, d = matrix
    if axis == "RX":
        # Conjugation by a Hadamard swaps X with Z and negates Y.
        doubled = [a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d]
        about_z = euler_angles([entry / 2 for entry in doubled], "RZ", negligible=negligible)
        return EulerAngles(about_z.phase, about_z.first, -about_z.middle, about_z.last)
    if axis != "RZ":
        raise NotImplementedError(f"There are no Euler angles about {axis}.")
    phase = cmath.phase(a * d - b * c) / 2
    unphase = cmath.exp(-1j * phase)
    half_sum = cmath.phase(d * unphase)  # (last + first) / 2
    half_difference = cmath.phase(c * unphase)  # (last - first) / 2
    # The phase of a vanishing entry is free, so it is chosen to make the first angle zero.
    if abs(c) < negligible:
        half_difference = half_sum
    elif abs(d) < negligible:
        half_sum = half_difference
    middle = 2 * math.atan2(abs(c), abs(d))
    return EulerAngles(phase, half_sum - half_difference, middle, half_sum + half_difference)


def advance(times: list[int], cnots: Iterable[Sequence[int]]) -> list[int]:
    """Move each wire's time, in place, past CNOTs that run as early as they can; return it."""
    for control, target in cnots:
        done = max(times[control], times[target]) + 1
        times[control] = done
        times[target] = done
    return times


def path(start: int, stop: int) -> range:
    """Return the wires from one to another, both included."""
    if start <= stop:
        return range(start, stop + 1)
    return range(start, stop - 1, -1)


def bridged(wires: Sequence[int]) -> Cnots:
    """Return a CNOT from the first wire to the last, which takes four for each wire between."""
    links = list(pairwise(wires))
    add_all_to_last = [*links, *reversed(links[:-1])]
    inner_links = links[1:]
    remove_those_between = [*inner_links, *reversed(inner_links[:-1])]
    return add_all_to_last + remove_those_between


def moved(wires: Sequence[int]) -> Cnots:
    """Move a qubit from the first wire to the last, through wires in |0>.

    Each wire takes two CNOTs, but the clearing trails the copying, so the depth grows by only one.
    """
    copying = list(pairwise(wires))
    clearing = [(ahead, behind) for behind, ahead in copying]
    return copying + clearing


def copied(wires: Sequence[int], occupied: Collection[int]) -> Cnots:
    """Return a CNOT from the first wire onto the last, which like all not `occupied` is in |0>.

    It is bridged to just past the last occupied wire. From there the copy moves, which is cheaper.
    """
    last_in_use = max(k for k, wire in enumerate(wires[:-1]) if k == 0 or wire in occupied)
    landing = last_in_use + 1
    return bridged(wires[: landing + 1]) + moved(wires[landing:])
