"""The value of every term from circuits alone, as a device with shots has to get it.

To first order, trainable tensors put 1 + K on each block's register, with K = Σ (a + ib) P over the
Pauli words. The derivative for b is the difference of two rotations about P, and that for a of the
two outcomes of measuring P. What K cannot do is carried by rotations in the isometry.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import pennylane as qml
import torch
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._autograd import change
from pl_mpsprep._circuit.resources import count
from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._interface.leaves import Projection
from pl_mpsprep._interface.template import MPSStatePrep
from pl_mpsprep._linalg import PAULIS, Array, kron_all, one_thread, pauli_word
from pl_mpsprep._training.cones import Cone, Past, measured_in, summands
from pl_mpsprep._training.execution import Job, Outcome
from pl_mpsprep._training.gates import MatrixCircuit, MatrixGate
from pl_mpsprep._training.reading import gates_of, read
from pl_mpsprep._training.shots import REPLICAS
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


def _probes(word: str, wires: Sequence[int], rotates: bool) -> Iterator[list[MatrixGate]]:
    """Yield two insertions, whose values differ by the derivative for a or for b."""
    letters = [(wire, letter) for wire, letter in zip(wires, word) if letter != "I"]
    opening = [gate(wire) for wire, letter in letters for gate in _INTO_Z[letter]]
    opening += [qml.CNOT([first, second]) for (first, _), (second, _) in pairwise(letters)]
    last, closing = letters[-1][0], [qml.adjoint(gate, lazy=False) for gate in reversed(opening)]
    projection = Projection([last, last - 1 if last else 1])
    middles = [[projection], [qml.X(last), projection, qml.X(last)]]
    for middle in [[qml.RZ(sign * math.pi / 2, last)] for sign in (-1, 1)] if rotates else middles:
        yield gates_of([*opening, *middle, *closing])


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
        gates = set(range(len(draw.circuit.gates)))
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
            past = Past(dict.fromkeys(gate.support) for gate in self._staircase.gates)
            wires, kept = past.behind(dict.fromkeys(observed))
            own, self._staircase = sorted(wires), self._staircase.part(sorted(kept))
        self.labels = [*own, *sorted(wire for wire in self._cone.wires if wire >= width)]
        self._position = {label: k for k, label in enumerate(self.labels)}
        self._measured, self._targets = measured_in(self._cone, self._position)

    def __len__(self) -> int:
        return len(self._firsts)

    @cached_property
    def _template(self) -> MPSStatePrep:
        state = self._draw.state
        with unrecorded():
            return MPSStatePrep(state, range(state.num_wires), protocol="sequential")

    @cached_property
    def _staircase(self) -> MatrixCircuit:
        """The preparation of a state that needs no correction."""
        return read([self._template])

    def cnot_depth(self) -> int:
        """Return the CNOT depth of the preparation, from compiled gates."""
        if self._circuits:
            return count(self._circuits.compiler).cnot_depth
        return self._template.plan.resources().cnot_depth

    @cached_property
    def _tail(self) -> MatrixCircuit:
        """The isometries, and then the user's gates in the cone."""
        own = self._draw.circuit.part(sorted(self._cone.gates))
        if not self._circuits:
            return (self._staircase + own).moved(self._position)
        with unrecorded():
            # A projection cannot follow gates that train, so `jobs` then folds in the flags.
            return self._circuits.isometries(heralded=not self._slopes) + own.moved(self._position)

    @cached_property
    def _insertions(self) -> tuple[list[list[MatrixGate]], torch.Tensor]:
        """The probes in pairs, and for each term the coefficient of its value and of each pair."""
        terms, around, circuits, slopes = (
            len(self.which),
            self._around,
            self._circuits,
            self._slopes,
        )
        if not (slopes and around and circuits and self._draw.corrections):
            return [], torch.ones(terms, 1, dtype=torch.float64)
        probes: list[list[MatrixGate]] = []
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

    def jobs(self) -> list[list[Job]]:
        """Return for each circuit its job, and then the jobs of its probes."""
        tail, circuits = self._tail.gates, self._circuits
        labels = [self._draw.label(wire) for wire in self.labels]
        flags = circuits.flags if circuits and self._slopes else []
        measured = [PauliSentence() for _ in self._draw.observables]
        for target, sentence in zip(self._targets, self._measured):
            measured[target] = _flagged(sentence, flags)
        result, fixed = [], self._tail.fixed().gates
        for row in self._firsts:
            with unrecorded():
                head = (
                    circuits.head(self._around.numbers[row].tolist())
                    if circuits and self._around
                    else []
                )
            result.append([Job([*head, *tail], measured, labels)])
            result[-1] += [
                Job([*head, *insertion, *fixed], measured, labels)
                for insertion in self._insertions[0]
            ]
        return result

    def tabulated(self, outcomes: Sequence[Sequence[Outcome]], part: str = "numbers") -> Array:
        """Return the jobs' "numbers" as (circuit, observable, column), or so each draw of "noise".

        The columns are the value, the difference of each pair of probes, and each angle's slope.
        """
        direct = self._insertions[1].shape[1]
        shape = len(outcomes), len(self._draw.observables), direct + len(self._tail.angles)
        table = np.zeros((REPLICAS, *shape) if part == "noise" else shape)
        for row, own in enumerate(outcomes):
            main, *probes = (getattr(outcome, part) for outcome in own)
            differences = map(np.subtract, probes[::2], probes[1::2])
            table[..., row, :, :] = np.concatenate([main[..., :1], *differences, main[..., 1:]], -1)
        return table

    def values(self, table: Array) -> torch.Tensor:
        """Return each term's value of each observable, which is linear in the circuits' numbers."""
        coefficients, angles = self._insertions[1], self._tail.angles
        numbers = torch.tensor(np.concatenate([table, np.zeros((1, *table.shape[1:]))]))
        direct, slopes = numbers.split([coefficients.shape[1], len(angles)], dim=2)
        values = (direct[self.which] * coefficients[:, None]).sum(dim=2)
        if angles.requires_grad:
            values = values + (slopes @ angles)[self.which]
        return values * torch.tensor(self.outside)[:, None]
