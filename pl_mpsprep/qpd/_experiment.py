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
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._autograd import change
from pl_mpsprep._circuit.resources import count
from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._interface.leaves import Projection
from pl_mpsprep._interface.template import MPSStatePrep
from pl_mpsprep._linalg import PAULIS, Array, kron_all, one_thread, pauli_word
from pl_mpsprep._training.cones import Cone, measured_in
from pl_mpsprep._training.execution import Job, Outcome
from pl_mpsprep._training.gates import Gates, elementary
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
        yield elementary([*opening, *middle, *closing]).operators


class Experiment:
    """The distinct circuits of one light cone. They are `live` if they are to give gradients.

    Attributes:
        labels: the wires of the circuits: the chain's numbers, then any others.
        which: each term's circuit, or -1 if it needs none.
        outside: the factor on each term's value from the pairs that are not in its circuit.
        norms: the squared norm of each circuit's own pairs.
    """

    def __init__(self, draw: Draw, cone: Cone, *, live: bool) -> None:
        self._draw, self._cone, width = draw, cone, draw.state.num_wires
        self._slopes = draw.corrections.slopes if draw.corrections and live else None
        self._around = self._circuits = None
        self.which, self._firsts = np.zeros((2, 1), int)
        self.outside = self.norms = np.ones(1)
        own: Sequence[Hashable] = range(width)
        if draw.corrections:
            observed = [wire for wire in cone.wires if wire < width] or [0]
            self._around = around = Surroundings(draw.corrections.pairs, draw.blocks_of(observed))
            self._firsts, self.which = around.distinct(around.numbers)
            self.outside, self.norms = around.outside, around.inside[self._firsts]
            with one_thread():
                self._circuits = Circuits(draw.corrections, around, observed, bool(self._slopes))
            own = self._circuits.labels
        self.labels = [*own, *sorted(wire for wire in cone.wires if wire >= width)]
        self._position = {label: k for k, label in enumerate(self.labels)}
        self._measured, self._targets = measured_in(cone, self._position)

    def __len__(self) -> int:
        return len(self._firsts)

    @cached_property
    def _template(self) -> MPSStatePrep:
        state = self._draw.state
        with unrecorded():
            return MPSStatePrep(state, range(state.num_wires), protocol="sequential")

    def cnot_depth(self) -> int:
        """Return the CNOT depth of the preparation, from compiled gates."""
        if self._circuits:
            return count(self._circuits.compiler).cnot_depth
        return self._template.plan.resources().cnot_depth

    @cached_property
    def _tail(self) -> Gates:
        """The isometries, and then the user's gates in the cone."""
        gates, order, circuits = self._draw.gates, sorted(self._cone.gates), self._circuits
        with unrecorded():
            # A projection after trainable gates would spoil the adjoint method; see `jobs`.
            first = elementary(
                circuits.isometries(heralded=not self._slopes) if circuits else [self._template]
            )
            own = [gates.operators[k].map_wires(self._position) for k in order]
        places = {k: len(first.operators) + place for place, k in enumerate(order)}
        live = [index for index, k in enumerate(gates.positions) if k in places]
        positions = [*first.positions, *(places[gates.positions[index]] for index in live)]
        return Gates(
            [*first.operators, *own], positions, torch.cat([first.angles, gates.angles[live]])
        )

    @cached_property
    def _insertions(self) -> tuple[list[list[Operator]], torch.Tensor]:
        """The probes in pairs, and for each term the coefficient of its value and of each pair."""
        terms, around, circuits, slopes = (
            len(self.which),
            self._around,
            self._circuits,
            self._slopes,
        )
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

    def jobs(self) -> list[list[Job]]:
        """Return for each circuit its job, and then the jobs of its probes."""
        tail, circuits, width = self._tail, self._circuits, len(self.labels)
        flags = circuits.flags if circuits and self._slopes else []
        measured = [PauliSentence() for _ in self._draw.observables]
        for target, sentence in zip(self._targets, self._measured):
            measured[target] = _flagged(sentence, flags)
        result = []
        for row in self._firsts:
            with unrecorded():
                head = (
                    circuits.head(self._around.numbers[row].tolist())
                    if circuits and self._around
                    else []
                )
            trainable = [len(head) + k for k in tail.positions]
            result.append([Job([*head, *tail.operators], measured, width, trainable)])
            result[-1] += [
                Job([*head, *insertion, *tail.operators], measured, width)
                for insertion in self._insertions[0]
            ]
        return result

    def tabulated(self, outcomes: Sequence[Sequence[Outcome]]) -> tuple[Array, Array]:
        """Return the jobs' numbers and their variances, each as (circuit, observable, column).

        The columns are the value, the difference of each pair of probes, and each angle's slope.
        """
        shape = len(self._draw.observables), -1
        columns = self._insertions[1].shape[1] + len(self._tail.positions)
        tables = np.zeros((2, len(outcomes), shape[0], columns))
        for row, (main, *probes) in enumerate(outcomes):
            pairs = list(zip(probes[::2], probes[1::2]))
            differences = [plus.values - minus.values for plus, minus in pairs]
            spreads = [plus.variances + minus.variances for plus, minus in pairs]
            tables[0, row] = np.column_stack([main.values, *differences, main.jacobian])
            tables[1, row] = np.column_stack([main.variances, *spreads, main.jacobian_variances])
        return tables[0], tables[1]

    def values(self, table: Array) -> torch.Tensor:
        """Return each term's value of each observable, which is linear in the circuits' numbers."""
        coefficients, angles = self._insertions[1], self._tail.angles
        numbers = torch.tensor(np.concatenate([table, np.zeros((1, *table.shape[1:]))]))
        direct, slopes = numbers.split([coefficients.shape[1], len(angles)], dim=2)
        values = (direct[self.which] * coefficients[:, None]).sum(dim=2)
        if angles.requires_grad:
            values = values + (slopes @ change(angles))[self.which]
        return values * torch.tensor(self.outside)[:, None]
