"""The value of every term from circuits alone, as a device with shots has to get it.

To first order, trainable tensors put 1 + K on each block's register, with K = Σ (a + ib) P over the
Pauli words. The derivative for b is the difference of two rotations about P, and that for a of the
two outcomes of measuring P. What K cannot do is carried by rotations in the isometry.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript

from pl_mpsprep._autograd import change
from pl_mpsprep._circuit.resources import count
from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._interface.operators import Projection
from pl_mpsprep._linalg import PAULIS, kron_all, one_thread, pauli_word
from pl_mpsprep._training.cones import Cone, Past, measured_in
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.execution import Head, device_values, matrix_values
from pl_mpsprep._training.gates import MatrixCircuit, device_operators
from pl_mpsprep._training.observables import measurement_of, summands
from pl_mpsprep._training.preparation import source_template
from pl_mpsprep._training.reading import innermost, read
from pl_mpsprep.qpd._circuits import Circuits
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._pairs import Surroundings

_MAX_FOLDED_FLAGS = 10
_INTO_Z = {"X": [qml.Hadamard], "Y": [qml.Z, qml.S, qml.Hadamard], "Z": []}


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


def _probes(word: str, wires: Sequence[int], rotates: bool) -> Iterator[list[Operator]]:
    """Yield two insertions, whose values differ by the derivative for a or for b."""
    letters = [(wire, letter) for wire, letter in zip(wires, word) if letter != "I"]
    opening = [gate(wire) for wire, letter in letters for gate in _INTO_Z[letter]]
    opening += [qml.CNOT([first, second]) for (first, _), (second, _) in pairwise(letters)]
    last, closing = letters[-1][0], [qml.adjoint(gate, lazy=False) for gate in reversed(opening)]
    projection = Projection([last, last - 1 if last else 1])
    middles = [[projection], [qml.X(last), projection, qml.X(last)]]
    for middle in [[qml.RZ(sign * math.pi / 2, last)] for sign in (-1, 1)] if rotates else middles:
        yield [*opening, *middle, *closing]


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
            self._around = around = Surroundings(draw.corrections.pairs, draw.blocks_of(observed))
            self._firsts, self.which = around.distinct(around.numbers)
            self.outside, self.norms = around.outside, around.inside[self._firsts]
            with one_thread():
                self._circuits = Circuits(draw.corrections, around, observed, bool(self._slopes))
            own = self._circuits.labels
        elif cone:
            steps = innermost([self._template()], range(width))
            wires, kept = Past(dict.fromkeys(op.wires) for op in steps).behind(
                dict.fromkeys(observed)
            )
            own, self._steps = sorted(wires), [steps[k] for k in sorted(kept)]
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
            return [*map(self._circuits.head, self._around.numbers[self._firsts].tolist())]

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
        return read(self._preparation()) + own.moved(self._position)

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
        """The probes in pairs, and for each term the coefficient of its value and of each pair."""
        terms, slopes = len(self.which), self._slopes
        around, circuits = self._around, self._circuits
        if not (slopes and around and circuits and self._draw.corrections):
            return [], torch.ones(terms, 1, dtype=torch.float64)
        probes: list[list[Operator]] = []
        scale, columns = 1 + slopes.far_drift(around), []
        scheme = self._draw.corrections.pairs.scheme
        for block in (*around.touched, *around.neighbours):
            if is_touched := block in around.touched:
                inverse = np.linalg.inv(scheme.mixtures[scheme.kinds[1][block]].correction)
                inserted = change(circuits.realised[block].operator @ torch.tensor(inverse))[None]
            else:
                inserted = slopes.inserted(block, around.bonds, np.arange(terms))
            wires = circuits.register(block)
            for word in (pauli_word(k, len(wires)) for k in range(4 ** len(wires))):
                matrix = torch.tensor(kron_all(PAULIS[["IXYZ".index(letter) for letter in word]]))
                weight = ((inserted * matrix.T).sum(dim=(1, 2)) / len(matrix)).expand(terms)
                if not word.strip("I"):
                    scale = scale + 2 * weight.real
                    continue
                for rotates in (False, True)[: 1 + is_touched]:  # a neighbour's K is Hermitian
                    with unrecorded():
                        probes += _probes(word, wires, rotates)
                    columns.append(weight.imag if rotates else 2 * weight.real)
        return probes, torch.stack([scale, *columns], dim=1)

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
            every = innermost(operators, {label: label for label in draw.labels.values()})
            operators, idle = [every[k] for k in sorted(self._cone.gates)], []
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
