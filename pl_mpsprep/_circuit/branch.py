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
    Branch,
    Damping,
    Fixed,
    Herald,
    Isometry,
    Reflection,
    Routine,
    Step,
    Tangent,
    leaves,
    unhandled,
    with_neighbours,
)
from pl_mpsprep._linalg import Array, apply_on, completed, dagger, padded, qubits
from pl_mpsprep._mps.chain import open_chain
from pl_mpsprep._pickling import stored_as

# The kinds of stage that are unitary, and so the same in every branch.
_SAME_IN_EVERY_BRANCH = Routine | Isometry | Damping | Reflection | Fixed | Tangent


@stored_as("Unitary")
@dataclass(frozen=True, eq=False)
class Unitary:
    """A unitary on some wires. Any beyond those that its matrix takes are idle."""

    matrix: Array
    wires: tuple[int, ...]


class Stage(NamedTuple):
    """A named step, or an innermost one outside all named steps.

    Only a herald has `unitaries`, which stand in for it. Their wires are positions among the
    step's, and the first wire of the first one is the ancilla.
    """

    step: Step
    unitaries: tuple[Unitary, ...] = ()


@cached(WeakKeyDictionary(), key=lambda compiler: compiler)
def outline(compiler: Compiler) -> list[Stage]:
    """Return the stages of a circuit's successful branch."""
    circuit = compiler.circuit
    stages: list[Stage] = []
    latest: dict[int, Step] = {}  # the last step so far on each wire
    stand_ins: dict[int, list[Unitary]] = {}  # for each herald, by its place in `stages`
    for step in leaves(circuit.splits + circuit.attempt, stop_at_names=True):
        if isinstance(step.operation, Herald):
            ancilla = step.wires[0]
            stand_ins[len(stages)] = [_undoing(compiler, latest[ancilla], ancilla)]
        elif not isinstance(step.operation, _SAME_IN_EVERY_BRANCH):
            raise unhandled(step.operation, "The successful branch")
        latest.update(dict.fromkeys(step.wires, step))
        stages.append(Stage(step))

    if stand_ins:
        last_herald = max(stand_ins)
        stand_ins[last_herald] += _into_passed_branch(circuit.branch)
        widest = max(len(unitary.wires) for own in stand_ins.values() for unitary in own)
        for place, unitaries in stand_ins.items():
            stages[place] = _herald_stage(unitaries, widest, circuit.width)
        stages.append(stages.pop(last_herald))  # it needs the pairs of every later split

    for step in leaves(circuit.finish, stop_at_names=True):
        if not isinstance(step.operation, _SAME_IN_EVERY_BRANCH):
            raise unhandled(step.operation, "The finish of the successful branch")
        stages.append(Stage(step))
    return stages


def _undoing(compiler: Compiler, correction: Step, ancilla: int) -> Unitary:
    """Return the inverse of a correction as one matrix, with the ancilla as its first wire."""
    wires = tuple(sorted(correction.wires, key=lambda wire: wire != ancilla))
    positions = [wires.index(wire) for wire in correction.wires]
    matrix = np.eye(2 ** len(wires), dtype=complex)
    for step in leaves([correction._replace(wires=positions)]):
        if isinstance(step.operation, Isometry | Damping):
            gate = unitary_of(step.operation)
        elif isinstance(step.operation, Fixed | Reflection):
            identity = np.eye(2 ** len(step.wires), dtype=complex)
            gate = compiler.gates(step).apply(identity)
        else:
            raise unhandled(step.operation, "Undoing a correction")
        matrix = apply_on(gate, step.wires, matrix)
    return Unitary(dagger(matrix), wires)


def _into_passed_branch(branch: Branch) -> list[Unitary]:
    """Return unitaries that take the state `branch.before` to |0…0>, and that to `branch.after`."""
    undoing = []
    for unitary in _preparing(branch.before, branch.wires):
        undoing.append(Unitary(dagger(unitary.matrix), unitary.wires))
    return [*reversed(undoing), *_preparing(branch.after, branch.wires)]


def _preparing(ring: Sequence[Array], wires: Sequence[int]) -> Iterator[Unitary]:
    """Yield unitaries that make a ring's state of |0…0>, with its site k on wires[k]."""
    for matrices, sites in site_unitaries([open_chain(ring).cell]):
        yield Unitary(matrices[0], tuple(wires[site] for site in sites))


def site_unitaries(chains: Sequence[Sequence[Array]]) -> Iterator[tuple[Array, range]]:
    """Yield, site by site, the unitaries that prepare left-canonical chains of qubits.

    Each item is a stack with one matrix for each chain, and the wires that all of those act on. The
    states grow from the last wire, with each bond on the wires before it.
    """
    by_site = list(zip(*chains))
    for site in reversed(range(len(by_site))):
        tensors = by_site[site]
        left_bond = max(len(tensor) for tensor in tensors)
        width = qubits(2 * left_bond)
        unitaries = []
        for tensor in tensors:
            right_bond = tensor.shape[2]
            isometry = padded(tensor.reshape(-1, right_bond), (2**width, right_bond))
            unitaries.append(completed(isometry))
        yield np.array(unitaries), range(site + 1 - width, site + 1)


def _herald_stage(unitaries: Sequence[Unitary], width: int, circuit_width: int) -> Stage:
    """Return the stage of a herald for which some unitaries, on the circuit's wires, stand in.

    Each is given idle wires to make up `width`, so that a rule which lowers operators by their size
    takes all or none.
    """
    positions: dict[int, int] = {}  # of the circuit's wires among the stage's, by first use
    local_unitaries = []
    for unitary in unitaries:
        wires = with_neighbours(unitary.wires, width, circuit_width)
        for wire in wires:
            positions.setdefault(wire, len(positions))
        local_unitaries.append(Unitary(unitary.matrix, tuple(positions[wire] for wire in wires)))
    return Stage(Step(Herald(), tuple(positions)), tuple(local_unitaries))
