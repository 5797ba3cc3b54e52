"""The value of every term from circuits alone, as a device with shots has to get it."""

from collections.abc import Callable, Collection, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript

from pl_mpsprep._circuit.resources import count
from pl_mpsprep._linalg import one_thread
from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.circuits import innermost, matrix_circuit
from pl_mpsprep._reading.gates import MatrixCircuit, device_operators
from pl_mpsprep._reading.observables import measurement_of, summands
from pl_mpsprep._training.cones import (
    Cone,
    ConeTooWide,
    commuting_axes,
    cones_of,
    in_past,
    measured_in,
)
from pl_mpsprep._training.devices import STATE_VECTOR, Backend
from pl_mpsprep._training.execution import Head, device_values, matrix_values
from pl_mpsprep._training.preparation import source_template
from pl_mpsprep.qpd._circuits import Circuits
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._pairs import Surroundings
from pl_mpsprep.qpd._scheme import blocks_of

_WHOLE_WIRES = 16  # above which a state vector is quicker on groups of terms than on all at once
_JOINED_WIRES = 12
_MAX_FOLDED_FLAGS = 10


def _flagged(observable: PauliSentence, flags: Sequence[int]) -> PauliSentence:
    """Return the observable times |0><0| on each flag."""
    if len(flags) > _MAX_FOLDED_FLAGS:
        raise ValueError(
            f"With trainable tensors, isometry='bell' is limited to {_MAX_FOLDED_FLAGS} work wires "
            "in the blocks that are touched. Use isometry='seq'."
        )
    for flag in flags:
        observable = observable @ PauliSentence({PauliWord({}): 0.5, PauliWord({flag: "Z"}): 0.5})
    return PauliSentence({word: complex(value).real for word, value in observable.items()})


@stored_as("Experiment")
class Experiment:
    """The distinct circuits of one light cone, or with none given, of all the observables.

    Attributes:
        labels: the wires of the circuits: the chain's numbers, then any others.
        which: each term's circuit, or -1 if it needs none.
        outside: the factor on each term's value from the pairs that are not in its circuit.
        norms: the squared norm of each circuit's own pairs.
    """

    def __init__(self, draw: Draw, cone: Cone | None = None) -> None:
        self._draw, self._slopes, width = draw, draw.slopes, draw.state.num_wires
        gates, self._is_whole = set(range(len(draw.circuit.gates))), cone is None
        self._cone = cone or Cone(list(summands(draw.observables)), set(draw.labels), gates)
        observed = [wire for wire in self._cone.wires if wire < width] or [0]
        self._around = self._circuits = None
        self.which, self._firsts = np.zeros((2, 1), int)
        self.outside = self.norms = np.ones(1)
        own: Sequence[Hashable] = range(width)
        if draw.corrections:
            touched = blocks_of(draw.corrections.pairs.scheme.partition, observed)
            self._around = around = Surroundings(draw.corrections.pairs, touched)
            self._firsts, self.which = around.distinct(around.numbers)
            self.outside, self.norms = around.outside, around.inside[self._firsts]
            with one_thread():
                self._circuits = Circuits(draw.corrections, around, observed)
            own = self._circuits.labels
        elif cone:
            self._steps = in_past(innermost([self._template()]), observed)
            own = sorted({*observed}.union(*(step.wires for step in self._steps)))
        self.labels = [*own, *sorted(wire for wire in self._cone.wires if wire >= width)]
        self._position = {label: k for k, label in enumerate(self.labels)}

    def __len__(self) -> int:
        return len(self._firsts)

    def _template(self) -> Operator:
        """Return the preparation of a state that needs no correction."""
        return source_template(self._draw.state, protocol="sequential")

    def cnot_depth(self) -> int:
        """Return the CNOT depth of the preparation, from compiled gates."""
        if self._circuits:
            return count(self._circuits.compiler).cnot_depth
        return self._template().plan.resources().cnot_depth

    def _heads(self) -> list[list[Operator]]:
        """Return the pairs and the sampled operations of each circuit."""
        if not (self._circuits and self._around):
            return [[]]
        with unrecorded():
            return list(self._circuits.heads(self._around.numbers[self._firsts]))

    def _preparation(self) -> list[Operator]:
        """Return what all circuits have between their heads and the user's gates."""
        with unrecorded():
            if self._circuits:  # a projection cannot follow gates that train
                return self._circuits.isometries(heralded=not self._slopes)
            if self._is_whole:
                return [self._template()]
            return [step.map_wires(self._position) for step in self._steps]

    def _matrices(self) -> MatrixCircuit:
        """Return the preparation, and then the user's gates in the cone."""
        own = self._draw.circuit.part(sorted(self._cone.gates))
        return matrix_circuit(self._preparation()) + own.moved(self._position)

    @property
    def _folded_flags(self) -> list[int]:
        """The flags that the observables project on, where the preparation cannot."""
        return self._circuits.flags if self._circuits and self._slopes else []

    def _observables(self) -> list[PauliSentence]:
        """Return the cone's part of each observable."""
        result = [PauliSentence() for _ in self._draw.observables]
        for sentence, target in zip(*measured_in(self._cone, self._position)):
            result[target] = _flagged(sentence, self._folded_flags)
        return result

    @cached_property
    def _insertions(self) -> tuple[list[list[Operator]], torch.Tensor]:
        """What `Circuits.insertions` returns. Fixed tensors need no probes."""
        if self._circuits and self._slopes:
            return self._circuits.insertions(self._slopes)
        return [], torch.ones(len(self.which), 1, dtype=torch.float64)

    def tapes(self) -> list[QuantumScript]:
        """Return the circuits, as a plain simulator takes them."""
        wires = range(len(self.labels))
        with unrecorded():
            measurements = [measurement_of(observable, 0) for observable in self._observables()]
            # A device may order the wires by first use, or renumber those that a tape skips.
            start, tail = qml.Identity(wires), device_operators(self._matrices().gates, wires)
        return [QuantumScript([start, *head, *tail], measurements) for head in self._heads()]

    def _runner(self, backend: Backend) -> Callable[[Sequence[Head]], torch.Tensor]:
        """Return what runs some heads before the gates that all circuits share."""
        draw, width = self._draw, len(self.labels)
        if backend.is_plain:
            shared = self._matrices(), self._observables(), width, backend
            return lambda heads: matrix_values(heads, *shared, discards=False)
        labels = [draw.label(wire) if isinstance(wire, int) else None for wire in self.labels]
        operators, measurements, constants = draw.operators, draw.measurements, draw.constants
        # Wires that hold only an identity, and so are in none of the matrices.
        named = (wire for one in (*operators, *measurements) for wire in one.wires)
        idle = [wire for wire in dict.fromkeys(named) if wire not in labels]
        if not self._is_whole or self._folded_flags or width + len(idle) > backend.capacity:
            labels = [f"work {k}" if label is None else label for k, label in enumerate(labels)]
            terms = (wire for term in self._cone.terms for wire in term.letters)
            seen = map(draw.label, self._cone.wires if self._is_whole else terms)
            operators, idle = in_past(innermost(operators), seen), []
            moved = (one.map_wires(dict(enumerate(labels))) for one in self._observables())
            measurements = [measurement_of(one, labels[0]) for one in moved]
            constants = [0.0] * len(measurements)
        given = self._preparation(), operators, measurements, labels + idle, backend
        offsets = torch.tensor([*constants, 0.0], dtype=torch.float64)

        def run(heads: Sequence[Head]) -> torch.Tensor:
            found = device_values(heads, *given, discards=False)
            return torch.cat([found[:, :1] - offsets, found[:, 1:]], dim=1)

        return run

    def run(self, backend: Backend, shots: Sequence[int | None]) -> torch.Tensor:
        """Return what `execution` does, with a column after the rows: (circuit, row, column, …).

        The columns are the circuit itself, and then the difference of each pair of its probes.
        """
        run, heads = self._runner(backend), [*map(Head, self._heads(), shots)]
        table = run(heads)[:, :, None]
        if not (probes := self._insertions[0]):
            return table
        with torch.no_grad():
            found = run([Head([*head, *probe], count) for head, count in heads for probe in probes])
        pairs = found.unflatten(0, (len(heads), -1, 2)).movedim(3, 1)
        return torch.cat([table, pairs[:, :, :, 0] - pairs[:, :, :, 1]], dim=2)

    def values(self, row: torch.Tensor) -> torch.Tensor:
        """Return each term's value of each observable, which is linear in one row of `run`."""
        numbers = torch.cat([row, torch.zeros_like(row[:1])])[self.which, :, :-1]
        weights = self._insertions[1] * torch.tensor(self.outside)[:, None]
        return (numbers * weights[:, :, None]).sum(dim=1)


@stored_as("ShotNoise")
class ShotErrors(NamedTuple):
    """An experiment, and the rows of deviations that its run gave."""

    experiment: Experiment
    deviations: torch.Tensor


def _groups(draw: Draw, backend: Backend) -> list[Experiment]:
    """Return an experiment for each group of neighbouring terms."""
    # Cones are joined up to the size of `_JOINED_WIRES`, so a smaller device counts sizes higher.
    scarce = max(0, _JOINED_WIRES - backend.capacity)

    def size(wires: Collection[int]) -> float:
        """Return about the amplitudes of a circuit: a staircase reaches a wire from its left."""
        width = len(wires)
        if draw.corrections:
            scheme = draw.corrections.pairs.scheme
            width, cuts = sum(wire >= draw.state.num_wires for wire in wires), scheme.partition.cuts
            for k in blocks_of(scheme.partition, wires):
                last = max(wire for wire in wires if wire < cuts[k + 1])
                width += last - int(cuts[k]) + 1 + sum(scheme.block(k).widths)
        return 2.0 ** min(MAX_DENSE_WIRES - 2, width + scarce)

    # A gate that commutes with a term may still bring noise that does not.
    gates = draw.circuit.gates
    axes = (commuting_axes(g) if backend.is_plain else dict.fromkeys(g.support) for g in gates)
    cones = cones_of(summands(draw.observables), axes, size, MAX_DENSE_WIRES, draw.labels)
    return [Experiment(draw, cone) for cone in cones]


def _experiments(draw: Draw, width: int, backend: Backend) -> list[Experiment]:
    """Return the whole circuits, of some width, or groups of terms if those are narrower."""
    quick = _WHOLE_WIRES if backend.is_plain and backend.name in STATE_VECTOR else width
    if width > min(quick, backend.capacity):
        try:
            groups = _groups(draw, backend)
        except ConeTooWide:
            groups = None
        if groups is not None and all(len(group.labels) < width for group in groups):
            return groups
    return [Experiment(draw)]


def _shots(draw: Draw, experiment: Experiment, shots: int | None) -> list[int | None]:
    """Return for each circuit the shots of every sample that it stands for."""
    _, shares, draws = draw.chosen
    stands = np.where(draws, draws, np.ceil(shares * draw.samples))
    totals = np.bincount(experiment.which + 1, stands, len(experiment) + 1)[1:]
    return [shots and shots * int(total) for total in totals]


def circuit_values(
    draw: Draw, width: int, backend: Backend
) -> tuple[torch.Tensor, list[ShotErrors]]:
    """Return each term's value of each observable, not renormalised, and any noise of shots."""
    experiments = [own for own in _experiments(draw, width, backend) if len(own)]
    backend.check_width(max((len(own.labels) for own in experiments), default=0))
    tables = [own.run(backend, _shots(draw, own, backend.shots)) for own in experiments]
    if backend.shots and tables and not any(table[:, 0, :, -1].any() for table in tables):
        norms = np.concatenate([experiment.norms for experiment in experiments])
        raise RuntimeError(
            f"Every shot failed a projection; their success probability is {norms.mean():.3g} or "
            "less on average. Use more shots or samples."
        )
    total = torch.zeros(len(draw.weights), len(draw.observables), dtype=torch.float64)
    total = sum((own.values(table[:, 0]) for own, table in zip(experiments, tables)), total)
    noise = [ShotErrors(own, table[:, 1:]) for own, table in zip(experiments, tables)]
    return total, noise if backend.shots else []
