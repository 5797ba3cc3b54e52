"""Building: the circuits that a device gets. Nothing runs here.

An *experiment* is the set of distinct circuits that measures some Pauli words under every term.
Each of its circuits is

    its own head ─► the preparation's shared gates ─► the user's gates ─► measurements

and the last two are its *ending*. A plain simulator takes all that follows the head as matrices.
Any other device takes real gates, and the user's own operators.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript

from pl_mpsprep._linalg import one_thread
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.circuits import innermost, matrix_circuit
from pl_mpsprep._reading.gates import MatrixCircuit, device_operators
from pl_mpsprep._reading.observables import measurement_of, summands
from pl_mpsprep._training.cones import Cone, in_past, measured_in
from pl_mpsprep.qpd._draw import Corrections, Draw
from pl_mpsprep.qpd._pairs import Surroundings
from pl_mpsprep.qpd._preparations import (
    CircuitPreparation,
    PartialPreparation,
    SampledPreparation,
    SequentialPreparation,
    TrainablePreparation,
)
from pl_mpsprep.qpd._scheme import blocks_of
from pl_mpsprep.qpd._weighting import Weighting
from pl_mpsprep.qpd._wiring import Wiring

# Each flag that is folded into an observable doubles its Pauli words.
_MAX_FOLDED_FLAGS = 10


class Ending(NamedTuple):
    """The user's part of the circuits, for a device that takes real gates.

    Attributes:
        operators, measurements: on the user's labels.
        constants: the constant term that each measurement includes, which is to be taken off.
        labels: the label of each wire 0, 1, … of the circuits. None takes any wire that is free.
    """

    operators: Sequence[Operator]
    measurements: Sequence[MeasurementProcess]
    constants: Sequence[float]
    labels: Sequence[Hashable]


class Experiment(ABC):
    """The distinct circuits that measure the Pauli words of a cone.

    Attributes:
        preparation: what comes before the user's gates.
        weighting: how the terms' values follow from the circuits'.
        labels: for each wire of the circuits, the wire of the draw that it is, or a work wire's
            name. The preparation's come first, and then the user's that lie beyond the chain.
    """

    def __init__(self, draw: Draw, cone: Cone) -> None:
        self._draw = draw
        self._cone = cone
        observed = draw.observed_wires(cone.wires)
        if draw.corrections:
            self.preparation, self.weighting = _with_corrections(draw.corrections, observed)
        else:
            self.preparation = self._preparation_without_corrections(observed)
            self.weighting = Weighting.of_one_term()
        beyond_chain = sorted(wire for wire in cone.wires if wire >= draw.state.num_wires)
        self.labels = [*self.preparation.labels, *beyond_chain]
        self._position = {label: wire for wire, label in enumerate(self.labels)}

    @abstractmethod
    def _preparation_without_corrections(self, observed: Collection[int]) -> CircuitPreparation:
        """Return what prepares the `observed` wires of a state that needs no correction."""

    @abstractmethod
    def ending(self, capacity: float) -> Ending:
        """Return the user's part of the circuits, for a device that holds `capacity` wires."""

    @property
    def width(self) -> int:
        """The number of wires in each circuit."""
        return len(self.labels)

    def matrices(self) -> MatrixCircuit:
        """Return the preparation's shared gates, and then the user's gates in the cone."""
        users_gates = self._draw.circuit.part(sorted(self._cone.gates))
        return matrix_circuit(self.preparation.shared_gates()) + users_gates.moved(self._position)

    def observables(self) -> list[PauliSentence]:
        """Return the cone's part of each observable, on the wires 0, 1, … of the circuits."""
        observables = [PauliSentence() for _ in self._draw.observables]
        parts, outputs = measured_in(self._cone, self._position)
        for part, output in zip(parts, outputs):
            observables[output] = _with_folded_flags(part, self.preparation.folded_flags())
        return observables

    def _users_labels(self) -> list[Hashable]:
        """Return the user's label of each wire of the circuits, or None for a work wire."""
        return [self._draw.label(wire) if isinstance(wire, int) else None for wire in self.labels]

    def _trimmed_ending(self, wires: Iterable[int]) -> Ending:
        """Return an ending of only the user's gates that can affect some wires of the draw.

        It measures the cone's part of each observable, without any constant.
        """
        labels = self._users_labels()
        for wire, label in enumerate(labels):
            if label is None:  # an observable may act on it, so it needs a name
                labels[wire] = f"work {wire}"
        seen = [self._draw.label(wire) for wire in wires]
        operators = in_past(innermost(self._draw.operators), seen)
        label_of_wire = dict(enumerate(labels))
        measurements = [
            measurement_of(observable.map_wires(label_of_wire), labels[0])
            for observable in self.observables()
        ]
        return Ending(operators, measurements, [0.0] * len(measurements), labels)


@stored_as("Experiment")
class WholeExperiment(Experiment):
    """The circuits that hold all the user's gates, and measure every observable at once."""

    def __init__(self, draw: Draw) -> None:
        every_gate = set(range(len(draw.circuit.gates)))
        everything = Cone(list(summands(draw.observables)), set(draw.labels), every_gate)
        super().__init__(draw, everything)

    def _preparation_without_corrections(self, observed: Collection[int]) -> CircuitPreparation:
        return SequentialPreparation(self._draw.window(observed))

    def ending(self, capacity: float) -> Ending:
        """Return the user's operators and measurements as they were given.

        They are trimmed to what affects the observed wires if flags must be folded into the
        observables, or if they need more wires than the device's `capacity`.
        """
        draw = self._draw
        labels = self._users_labels()
        # Wires that hold only an identity are in none of the matrices, but the device needs them.
        named = [wire for part in (*draw.operators, *draw.measurements) for wire in part.wires]
        labels += [wire for wire in dict.fromkeys(named) if wire not in labels]
        if self.preparation.folded_flags() or len(labels) > capacity:
            return self._trimmed_ending(self._cone.wires)
        return Ending(draw.operators, draw.measurements, draw.constants, labels)

    def tapes(self) -> list[QuantumScript]:
        """Return the circuits, as a plain simulator takes them."""
        wires = range(self.width)
        with unrecorded():
            measurements = [measurement_of(observable, 0) for observable in self.observables()]
            # A device may order the wires by first use, or renumber those that a tape skips.
            start = qml.Identity(wires)
            shared = device_operators(self.matrices().gates, wires)
        heads = self.preparation.heads()
        return [QuantumScript([start, *head, *shared], measurements) for head in heads]


class ConeExperiment(Experiment):
    """The circuits for one group of Pauli words, with only the gates in their light cone."""

    def _preparation_without_corrections(self, observed: Collection[int]) -> CircuitPreparation:
        return PartialPreparation(self._draw.window(observed), observed)

    def ending(self, capacity: float) -> Ending:
        measured = [wire for summand in self._cone.terms for wire in summand.letters]
        return self._trimmed_ending(measured)


def _with_corrections(
    corrections: Corrections, observed: Collection[int]
) -> tuple[CircuitPreparation, Weighting]:
    """Return the preparation of the circuits, and how the terms' values follow from theirs.

    There is a circuit for each distinct state of the pairs that the `observed` wires see.
    """
    touched = blocks_of(corrections.pairs.scheme.partition, observed)
    around = Surroundings(corrections.pairs, touched)
    first_terms, which = around.distinct(around.numbers)
    weighting = Weighting.without_probes(which, around.outside, around.inside[first_terms])
    bond_states = around.numbers[first_terms]
    with one_thread():
        wiring = Wiring(corrections, around, observed)
        if corrections.slopes:
            return TrainablePreparation(wiring, bond_states, corrections.slopes), weighting
        return SampledPreparation(wiring, bond_states), weighting


def _with_folded_flags(observable: PauliSentence, flags: Sequence[int]) -> PauliSentence:
    """Return the observable times |0><0| on each flag.

    Each flag doubles its Pauli words, so above `_MAX_FOLDED_FLAGS` ValueError is raised.
    """
    if len(flags) > _MAX_FOLDED_FLAGS:
        raise ValueError(
            f"With trainable tensors, isometry='bell' is limited to {_MAX_FOLDED_FLAGS} work wires "
            "in the blocks that are touched. Use isometry='seq'."
        )
    for flag in flags:
        projector = PauliSentence({PauliWord({}): 0.5, PauliWord({flag: "Z"}): 0.5})
        observable = observable @ projector
    return PauliSentence({word: complex(value).real for word, value in observable.items()})
