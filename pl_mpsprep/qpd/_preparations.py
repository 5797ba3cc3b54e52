"""What prepares the state in an experiment's circuits. There is one class for each case.

    no corrections    all the observables   `SequentialPreparation`
                      one light cone        `PartialPreparation`
    corrections       fixed tensors         `SampledPreparation`
                      trainable tensors     `TrainablePreparation`

A preparation's gates are on the wires 0, 1, …. Each circuit has a *head* of its own, and then the
gates that all share.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Sequence

from pennylane.operation import Operator

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Circuit, Step, Tangent, Unit, leaves, units_alone
from pl_mpsprep._circuit.resources import count
from pl_mpsprep._gradients import state_staircase
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_torch
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._operators.stages import Projection, operators
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.circuits import innermost
from pl_mpsprep._state.mps import MPS, cell_of, trains
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep._training.cones import in_past
from pl_mpsprep._training.preparation import source_template
from pl_mpsprep.qpd._basis import turned_gates
from pl_mpsprep.qpd._probes import Probes, probes_for
from pl_mpsprep.qpd._slopes import Slopes
from pl_mpsprep.qpd._window import Window
from pl_mpsprep.qpd._wiring import Wiring


class CircuitPreparation(ABC):
    """All that comes before the user's gates. The defaults suit a single circuit.

    Attributes:
        labels: for each wire, the state's wire that it is, or a work wire's name.
    """

    labels: Sequence[Hashable]

    def heads(self) -> list[list[Operator]]:
        """Return for each circuit the gates that open it."""
        return [[]]

    @abstractmethod
    def shared_gates(self) -> list[Operator]:
        """Return what all circuits have between their heads and the user's gates."""

    def folded_flags(self) -> list[int]:
        """Return the wires that the observables must project on 0, because no gate here does."""
        return []

    def probes(self) -> Probes | None:
        """Return the probes for the tensors' gradient, or None if it needs no probes."""
        return None

    def cnot_depth(self) -> int:
        """Return the CNOT depth of the compiled gates. Unless overridden, this raises."""
        raise NotImplementedError(f"{type(self).__name__} has no CNOT depth.")


def _compiler(width: int, steps: Sequence[Step], units: Sequence[Unit]) -> Compiler:
    """Return the compiler of some steps that hold no herald."""
    return Compiler(Circuit.without_heralds(width, steps, units), Style())


def _unshifted_depth(width: int, steps: Sequence[Step], units: Sequence[Unit]) -> int:
    """Return the CNOT depth of steps that train, without their rotations by zero."""
    fixed_steps = [step for step in leaves(steps) if not isinstance(step.operation, Tangent)]
    return count(_compiler(width, fixed_steps, units)).cnot_depth


def _sequential_template(state: MPS) -> Operator:
    return source_template(state, protocol="sequential")


@stored_as("SequentialPreparation")
class SequentialPreparation(CircuitPreparation):
    """The whole sequential circuit of a window, for a state that needs no correction."""

    def __init__(self, window: Window) -> None:
        self._state = window.state
        self.labels = window.wires

    def shared_gates(self) -> list[Operator]:
        return [_sequential_template(self._state)]

    def cnot_depth(self) -> int:
        state = self._state
        if not trains(state):
            return _sequential_template(state).plan.resources().cnot_depth
        steps = state_staircase([as_torch(tensor) for tensor in cell_of(state)], len(state))
        return _unshifted_depth(state.num_wires, steps, units_alone(steps))


class PartialPreparation(CircuitPreparation):
    """Those gates of a window's sequential circuit that can affect the `observed` wires."""

    def __init__(self, window: Window, observed: Collection[int]) -> None:
        wires = {window.wires.index(wire) for wire in observed}  # counted from the window's first
        self._gates = in_past(innermost([_sequential_template(window.state)]), wires)
        for gate in self._gates:
            wires.update(gate.wires)
        self._wires = sorted(wires)
        self.labels = [window.wires[wire] for wire in self._wires]

    def shared_gates(self) -> list[Operator]:
        position = {wire: place for place, wire in enumerate(self._wires)}
        with unrecorded():
            return [gate.map_wires(position) for gate in self._gates]


@stored_as("Circuits")
class SampledPreparation(CircuitPreparation):
    """Heads of pairs and sampled operations; then the isometries, and their flags' projections.

    Args:
        wiring: the wires, and the steps on them.
        bond_states: (circuit, bond), the number of the state that each head leaves on each bond.
    """

    def __init__(self, wiring: Wiring, bond_states: Array) -> None:
        self.labels = wiring.labels
        self.bond_states = bond_states
        self.flags = wiring.flags
        self._pairs = wiring.pairs
        self._halves = wiring.halves
        self._reference = wiring.reference
        self._isometries = wiring.isometries
        steps = [*wiring.reference, *wiring.isometries]
        self.compiler = _compiler(len(wiring.labels), steps, wiring.units)

    def heads(self) -> list[list[Operator]]:
        with unrecorded():
            pair_gates = operators(self.compiler, self._reference, range(len(self.labels)))
            return [pair_gates + self._sampled_gates(row) for row in self.bond_states.tolist()]

    def _sampled_gates(self, states: Sequence[int]) -> list[Operator]:
        """Return the sampled operations that take each bond's pair to the state of some number."""
        gates = []
        for state, (beta, alpha) in zip(states, self._halves):
            operations = self._pairs.operations[state]
            turns = self._pairs.turns[state]
            wires = beta + alpha
            partners = alpha + beta  # each is idle beside a projection on the other half
            for operation, turn, wire, partner in zip(operations, turns, wires, partners):
                gates += turned_gates(operation, turn, wire, partner)
        return gates

    def _isometry_gates(self) -> list[Operator]:
        with unrecorded():
            return operators(self.compiler, leaves(self._isometries), range(len(self.labels)))

    def shared_gates(self) -> list[Operator]:
        with unrecorded():
            projections = [Projection([flag, flag - 1]) for flag in self.flags]
        return self._isometry_gates() + projections

    def cnot_depth(self) -> int:
        return count(self.compiler).cnot_depth


class TrainablePreparation(SampledPreparation):
    """The same with probes. A projection cannot follow gates that train, so the flags have none."""

    def __init__(self, wiring: Wiring, bond_states: Array, slopes: Slopes) -> None:
        super().__init__(wiring, bond_states)
        self._wiring = wiring
        self._slopes = slopes

    def shared_gates(self) -> list[Operator]:
        return self._isometry_gates()

    def folded_flags(self) -> list[int]:
        return self.flags

    def probes(self) -> Probes:
        return probes_for(self._wiring, self._slopes)

    def cnot_depth(self) -> int:
        circuit = self.compiler.circuit
        return _unshifted_depth(circuit.width, circuit.finish, circuit.units)
