"""The gates of sampled terms, cut down to what some wires can see.

Only touched blocks keep their isometries. A pair between two other blocks is entangled with
nothing that is measured, so its operations change only the norm, which is computed classically.

To first order, trainable tensors put 1 + K on each block's register, with K = Σ (a + ib) P over the
Pauli words. The derivative for b is the difference of two rotations about P, and that for a of the
two outcomes of measuring P. What K cannot do is carried by rotations in the isometry.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, pairwise

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import change
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Circuit, Odds, Step, Unit, leaves, placed
from pl_mpsprep._constructions.reference import labelled, pair, reference
from pl_mpsprep._linalg import Array, pauli_word, qubits
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._operators.stages import Projection, operators
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.matrices import pauli_weights
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep._training.cones import in_past
from pl_mpsprep.qpd._basis import turned_gates
from pl_mpsprep.qpd._blocks import Slopes
from pl_mpsprep.qpd._draw import Corrections
from pl_mpsprep.qpd._isometries import Realised, realise
from pl_mpsprep.qpd._pairs import Surroundings

_INTO_Z = {"X": [qml.Hadamard], "Y": [qml.Z, qml.S, qml.Hadamard], "Z": []}
_SPACING = 16  # above the work wires of any block


@stored_as("Circuits")
class Circuits:
    """The parts that every sampled circuit shares, on wires numbered from 0 along the chain.

    If the tensors train, the isometries have rotations that carry their derivatives.

    Attributes:
        labels: for each wire, the state's wire that it is, or ("work", the wire before, k).
    """

    def __init__(
        self, corrections: Corrections, around: Surroundings, observed: Collection[int]
    ) -> None:
        self._pairs, self._around, self._bonds = corrections.pairs, around, around.bonds
        self._scheme = scheme = corrections.pairs.scheme
        kinds = {block: scheme.partition.kinds[block] for block in around.touched}
        blocks, lives = scheme.partition.blocks, corrections.blocks.lives
        made = {k: realise(blocks[k], scheme.isometry, lives[k]) for k in set(kinds.values())}
        self._realised: dict[int, Realised] = {block: made[kind] for block, kind in kinds.items()}

        # Every wire gets a sortable name first, and a number once the unused ones are known.
        halves = [(self._register(bond - 1)[1], self._register(bond)[0]) for bond in self._bonds]
        isometries: list[Step] = []
        flags: list[int] = []
        for block, realised in self._realised.items():
            used = {wire for step in realised.steps for wire in step.wires}
            isometries += placed(realised.steps, {wire: self._name(block, wire) for wire in used})
            flags += [self._name(block, flag) for flag in realised.flags]
        needed = {wire * _SPACING for wire in observed}.union(flags)
        seen = in_past(isometries, needed)
        order = sorted(needed.union(*(a + b for a, b in halves), *(step.wires for step in seen)))
        self.labels = [
            ("work", *divmod(name, _SPACING)) if name % _SPACING else name // _SPACING
            for name in order
        ]
        self._numbers = number = {name: k for k, name in enumerate(order)}
        self._halves = [tuple([number[name] for name in half] for half in both) for both in halves]
        self.flags = [number[flag] for flag in flags]

        self._reference, units = self._pair_steps()
        units += [unit for realised in made.values() for unit in realised.units]
        self._isometries = placed(seen, number)
        steps = (*self._reference, *self._isometries)
        self.compiler = Compiler(Circuit(len(order), (), (), steps, tuple(units), Odds()), Style())

    def _name(self, block: int, wire: int) -> int:
        """Return a wire's place along the chain. Work wires come just after their block."""
        first, stop = self._scheme.partition.cuts[[block, block + 1]].tolist()
        own = min(first + wire, stop - 1)
        return own * _SPACING + first + wire - own

    def _register(self, block: int) -> tuple[list[int], list[int]]:
        block %= self._pairs.count
        plain = self._scheme.block(block)
        names = [self._name(block, wire) for wire in self._realised.get(block, plain).register]
        return names[: plain.widths[0]], names[plain.widths[0] :]

    def _wires_of(self, block: int) -> list[int]:
        """Return the wires of a block's α and β, or of those of them that are in the circuit."""
        halves = zip((block, (block + 1) % self._pairs.count), self._register(block))
        return [
            self._numbers[name] for bond, half in halves if bond in self._bonds for name in half
        ]

    def _pair_steps(self) -> tuple[list[Step], list[Unit]]:
        """Return the pairs, which are built on evenly spaced wires and then moved into place."""
        weights = self._scheme.partition.chain.weights
        pairs = [pair(self._scheme.block(bond).left.pair, len(weights)) for bond in self._bonds]
        wires: list[int] = []
        positions = []
        for left, right in self._halves:
            positions.append(len(wires) + len(left))
            wires += [*reversed(left), *right]
        label, unit = labelled(weights, positions[0])
        steps = reference(positions, pairs, qubits(len(weights)), max(1, len(wires)))
        units = [unit, *(made.unit for made in pairs)]
        return placed([label, *steps] if unit else steps, wires), units

    def heads(self, rows: Array) -> Iterator[list[Operator]]:
        """Yield the pairs, and the sampled operations that take the bonds to each row of states."""
        opening = operators(self.compiler, self._reference, range(len(self.labels)))
        for numbers in rows.tolist():
            gates = list(opening)
            for number, (left, right) in zip(numbers, self._halves):
                sampled = self._pairs.operations[number], self._pairs.turns[number]
                gates += chain(*map(turned_gates, *sampled, left + right, right + left))
            yield gates

    def isometries(self, *, heralded: bool) -> list[Operator]:
        """Return the gates after the sampled ones, and if `heralded` the flags' projections."""
        result = operators(self.compiler, leaves(self._isometries), range(len(self.labels)))
        return result + [Projection([flag, flag - 1]) for flag in self.flags if heralded]

    def insertions(self, slopes: Slopes) -> tuple[list[list[Operator]], torch.Tensor]:
        """Return the probes in pairs, and each term's coefficient of its value and of each pair."""
        around, scheme, terms = self._around, self._scheme, len(self._pairs.changes)
        probes: list[list[Operator]] = []
        scale, columns = 1 + slopes.far_drift(around), []
        for block in (*around.touched, *around.neighbours):
            if is_touched := block in around.touched:
                inverse = np.linalg.inv(scheme.mixtures[scheme.kinds[1][block]].correction)
                inserted = change(self._realised[block].operator @ torch.tensor(inverse))[None]
            else:
                inserted = slopes.inserted(block, around.bonds, np.arange(terms))
            wires, weights = self._wires_of(block), pauli_weights(inserted).expand(terms, -1).T
            scale = scale + 2 * weights[0].real
            for word, weight in enumerate(weights[1:], 1):
                for rotates in (False, True)[: 1 + is_touched]:  # a neighbour's K is Hermitian
                    with unrecorded():
                        probes += _probes(pauli_word(word, len(wires)), wires, rotates)
                    columns.append(weight.imag if rotates else 2 * weight.real)
        return probes, torch.stack([scale, *columns], dim=1)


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
