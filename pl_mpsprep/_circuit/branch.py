"""Unitaries that take a heralded circuit into the branch in which every herald passes.

A simulator is never given a projector, so whatever holds for a unitary circuit holds for a heralded
one: gradients, inverses, light cones and the norm under noise. Each herald undoes its correction.
The wires are then in a known MPS, and the last herald turns that into the MPS of the passed branch.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from cachetools import cached

from pl_mpsprep._circuit.compiler import Compiler, unitary_of
from pl_mpsprep._circuit.description import (
    Damping,
    Herald,
    Isometry,
    Step,
    leaves,
    with_neighbours,
)
from pl_mpsprep._linalg import Array, apply_on, completed, dagger, padded, qubits
from pl_mpsprep._mps.chain import open_chain
from pl_mpsprep._pickling import stored_as


@stored_as("Unitary")
@dataclass(frozen=True, eq=False)
class Unitary:
    """A unitary on some wires. Any beyond those that its matrix takes are idle."""

    matrix: Array
    wires: tuple[int, ...]


class Stage(NamedTuple):
    """A named step. A herald has unitaries on its wires, the first with the ancilla first."""

    step: Step
    unitaries: tuple[Unitary, ...] = ()


def _undoing(compiler: Compiler, correction: Step, ancilla: int) -> Unitary:
    wires = tuple(sorted(correction.wires, key=lambda wire: wire != ancilla))
    matrix = np.eye(1 << len(wires), dtype=complex)
    for step in leaves([correction._replace(wires=[*map(wires.index, correction.wires)])]):
        if isinstance(step.operation, Isometry | Damping):
            gate = unitary_of(step.operation)
        else:
            gate = compiler.gates(step).apply(np.eye(1 << len(step.wires), dtype=complex))
        matrix = apply_on(gate, step.wires, matrix)
    return Unitary(dagger(matrix), wires)


def site_unitaries(chains: Sequence[Sequence[Array]]) -> Iterator[tuple[Array, range]]:
    """Yield unitaries that prepare left-canonical chains of qubits, one for each, and their wires.

    They grow from the last wire, with each bond on the wires before it.
    """
    for last, tensors in reversed(list(enumerate(zip(*chains)))):
        width = qubits(2 * max(map(len, tensors)))
        columns = (padded(t.reshape(-1, t.shape[2]), (1 << width, t.shape[2])) for t in tensors)
        yield np.array([completed(column) for column in columns]), range(last + 1 - width, last + 1)


def _preparing(ring: Sequence[Array], wires: Sequence[int]) -> Iterator[Unitary]:
    for (matrix,), on in site_unitaries([open_chain(ring).cell]):
        yield Unitary(matrix, tuple(wires[k] for k in on))


def _herald(unitaries: Sequence[Unitary], width: int, limit: int) -> Stage:
    """Give all unitaries one width, so that a rule which lowers by size takes all or none."""
    spans = [with_neighbours(unitary.wires, width, limit) for unitary in unitaries]
    position = {wire: k for k, wire in enumerate(dict.fromkeys(w for on in spans for w in on))}
    local = (
        Unitary(unitary.matrix, tuple(position[w] for w in on))
        for unitary, on in zip(unitaries, spans)
    )
    return Stage(Step(Herald(), tuple(position)), tuple(local))


@cached(WeakKeyDictionary(), key=lambda compiler: compiler)
def outline(compiler: Compiler) -> list[Stage]:
    """Return the stages of a circuit's successful branch."""
    circuit = compiler.circuit
    stages: list[Stage] = []
    latest: dict[int, Step] = {}
    heralds: dict[int, list[Unitary]] = {}
    for step in leaves(circuit.splits + circuit.attempt, stop_at_names=True):
        if isinstance(step.operation, Herald):
            heralds[len(stages)] = [_undoing(compiler, latest[step.wires[0]], step.wires[0])]
        latest.update(dict.fromkeys(step.wires, step))
        stages.append(Stage(step))
    if heralds:
        wires, before, after = circuit.branch
        undone = [Unitary(dagger(step.matrix), step.wires) for step in _preparing(before, wires)]
        heralds[last := max(heralds)] += [*reversed(undone), *_preparing(after, wires)]
        width = max(len(unitary.wires) for unitaries in heralds.values() for unitary in unitaries)
        for number, unitaries in heralds.items():
            stages[number] = _herald(unitaries, width, circuit.width)
        stages.append(stages.pop(last))  # it needs the pairs of every later split
    return stages + [Stage(step) for step in leaves(circuit.finish, stop_at_names=True)]
