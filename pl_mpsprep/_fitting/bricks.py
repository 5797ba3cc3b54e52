"""A circuit as a list of two-qubit bricks, each after · core · before.

`before` and `after` are one-qubit gates on both wires. The core says what a brick costs:

    0 CNOTs   1                        2 CNOTs   exp(i a XX + i b ZZ)
    1 CNOT    exp(iπ ZZ / 4)           3 CNOTs   any unitary

From one CNOT on, each kind holds the one before, so a brick can be given more without a change.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_mpsprep._fitting import kernels
from pl_mpsprep._linalg import HADAMARD, Array, dagger
from pl_mpsprep._synthesis.gates import Draft, Gates, rotation
from pl_mpsprep._synthesis.multiplexer import controlled_z
from pl_mpsprep._synthesis.two_qubit import (
    DOUBLES,
    append_product,
    cartan,
    split_product,
    two_qubit,
)

ENTANGLER = np.diag(np.exp(0.25j * np.pi * np.array([1, -1, -1, 1])))
_ONE = np.eye(2, dtype=complex)
_S = np.diag([1, 1j])
PHASES = dagger(np.kron(_S, _S))
"""ENTANGLER is these times CZ, up to a phase."""


def _beside(wire: int) -> list[int]:
    return [wire - 1, wire] if wire else [0, 1]


@dataclass(frozen=True, eq=False)
class Bricks:
    """Bricks in the order of time. Each has two wires, the lower first, and three factors."""

    width: int
    pairs: Array
    cnots: Array
    factors: Array

    @classmethod
    def identities(cls, width: int, pairs: Array, cnots: Array | int = 0) -> "Bricks":
        """Return bricks whose matrices do nothing."""
        factors = np.tile(np.eye(4, dtype=complex), (len(pairs), 3, 1, 1))
        return cls(width, np.reshape(pairs, (-1, 2)), np.full(len(pairs), cnots, int), factors)

    @classmethod
    def of(cls, gates: Gates) -> "Bricks":
        """Return the same circuit up to a phase, with a brick for each CNOT."""
        waiting, pairs, factors = [_ONE] * gates.width, [], []
        for name, wires, angle in gates.gates:
            if name != "CNOT":
                waiting[wires[0]] = rotation(name, angle) @ waiting[wires[0]]
                continue
            control, target = wires
            waiting[target] = HADAMARD @ waiting[target]
            pairs.append(sorted(wires))
            factors.append([np.kron(*(waiting[wire] for wire in pairs[-1])), ENTANGLER, np.eye(4)])
            waiting[control], waiting[target] = _S, HADAMARD @ _S
        cnots = [1] * len(pairs)
        for wire, last in enumerate(waiting):
            pairs.append(_beside(wire))
            factors.append([np.kron(_ONE, last) if wire else np.kron(last, _ONE), *[np.eye(4)] * 2])
        cnots += [0] * gates.width
        return cls(gates.width, np.array(pairs), np.array(cnots), np.array(factors)).tidied()

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def count(self) -> int:
        """The CNOTs."""
        return int(self.cnots.sum())

    @cached_property
    def times(self) -> Array:
        """The depth at which each brick ends."""
        return kernels.finishing_times(self.pairs, self.cnots, self.width)

    @property
    def depth(self) -> int:
        """The CNOT depth."""
        return int(self.times.max())

    @property
    def idle(self) -> int:
        """The layers, summed over the wires, in which a wire that has started has no CNOT."""
        busy, starts = self.cnots > 0, np.full(self.width, self.depth)
        np.minimum.at(starts, self.pairs[busy], (self.times - self.cnots)[busy, None])
        return int((self.depth - starts).sum()) - 2 * self.count

    @property
    def tails(self) -> Array:
        """The depth from the start of each brick to the end of all that waits for it."""
        return self.taken(np.arange(len(self))[::-1]).times[::-1]

    def taken(self, index: Array) -> "Bricks":
        """Return some of the bricks, in a given order."""
        return Bricks(self.width, self.pairs[index], self.cnots[index], self.factors[index])

    def inserted(self, positions: Array, others: "Bricks") -> "Bricks":
        """Return the circuit with each of the others just before the brick at its position."""
        parts = zip(
            (self.pairs, self.cnots, self.factors), (others.pairs, others.cnots, others.factors)
        )
        return Bricks(self.width, *(np.insert(own, positions, new, axis=0) for own, new in parts))

    def tidied(self) -> "Bricks":
        """Hand the gates of bricks without a CNOT to the next on their wires, or else the last.

        Only a wire that has no CNOT at all keeps such a brick.
        """
        factors, kept = self.factors.copy(), self.cnots > 0
        waiting: dict[int, Array] = {}
        last: dict[int, int] = {}
        for brick, pair in enumerate(self.pairs.tolist()):
            if not kept[brick]:
                for wire, gate in zip(pair, split_product(factors[brick, 2] @ factors[brick, 0])):
                    waiting[wire] = gate @ waiting.get(wire, _ONE)
                continue
            if pair[0] in waiting or pair[1] in waiting:
                factors[brick, 0] @= np.kron(*(waiting.pop(wire, _ONE) for wire in pair))
            last.update(dict.fromkeys(pair, brick))
        idle = [wire for wire in range(self.width) if wire not in last]
        spare = Bricks.identities(self.width, np.array([*map(_beside, idle)], int))
        for wire, gate in waiting.items():
            if wire in last:
                pair, factor = self.pairs[last[wire]], factors[last[wire], 2]
            else:
                pair, factor = spare.pairs[idle.index(wire)], spare.factors[idle.index(wire), 0]
            factor[:] = np.kron(*(gate if own == wire else _ONE for own in pair)) @ factor
        busy = Bricks(self.width, self.pairs, self.cnots, factors).taken(np.flatnonzero(kept))
        return busy.inserted(np.zeros(len(spare), int), spare)

    def fused(self) -> "Bricks":
        """Join bricks that follow each other on the same two wires, where that saves a CNOT."""
        factors, cnots, gates = (
            self.factors.copy(),
            self.cnots.copy(),
            kernels.matrices(self.factors),
        )
        runs: list[list[int]] = []
        latest: dict[int, list[int]] = {}
        for brick, (first, second) in enumerate(self.pairs.tolist()):
            if (run := latest.get(first)) is None or run is not latest.get(second):
                runs.append(run := [])
                latest[first] = latest[second] = run
            run.append(brick)
        for first, *others in (run for run in runs if len(run) > 1):
            for brick in others:
                gates[first] = gates[brick] @ gates[first]
            cnots[first] = min(3, cnots[[first, *others]].sum())
            if cnots[first] > 1 and np.count_nonzero(self.cnots[[first, *others]]) > 1:
                factors[first] = _factored(gates[first], cnots[first])
                factors[others], cnots[others] = np.eye(4), 0
            else:
                cnots[first] = self.cnots[first]
        return Bricks(self.width, self.pairs, cnots, factors).tidied()

    def gates(self) -> Gates:
        """Return CNOTs and rotations that make the same circuit, up to a phase."""
        draft = Draft(self.width)
        for pair, cnots, (before, core, after) in zip(
            self.pairs.tolist(), self.cnots, self.factors
        ):
            part = Draft(2)
            append_product(part, before)
            if cnots == 1:
                controlled_z(part, 0, 1)
                append_product(part, PHASES)
            elif cnots:
                part.extend(two_qubit(core))
            append_product(part, after)
            draft.extend(part, pair)
        return draft.finish()


def _factored(gate: Array, cnots: int) -> Array:
    """Return the factors of a unitary that takes two or three CNOTs."""
    if cnots == 3:
        return np.array([np.eye(4), gate, np.eye(4)])
    return lowered(gate)


def lowered(gate: Array) -> Array:
    """Return the factors of the nearest brick of two CNOTs."""
    after, (a, b, c), before = cartan(gate)
    xx, yy, zz = DOUBLES
    core = (np.cos(a) * np.eye(4) + 1j * np.sin(a) * xx) @ (
        np.cos(c) * np.eye(4) + 1j * np.sin(c) * zz
    )
    return np.array([before, core, after @ yy if round(2 * b / np.pi) % 2 else after])
