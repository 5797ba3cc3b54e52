"""A state's circuit of one- and two-qubit matrices, as few CNOTs.

Consecutive gates on the same two wires are multiplied into one *block*, which then takes the least
CNOTs that its matrix needs. A block on wires that are still in |0> may need fewer. So neither the
count nor the depth exceeds that of the gates as they were given.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import polar

from pl_mpsprep._linalg import Array
from pl_mpsprep._synthesis.cartan import two_qubit_in_fewest
from pl_mpsprep._synthesis.gates import Draft, Gates, rotation
from pl_mpsprep._synthesis.isometry import closed_form
from pl_mpsprep._synthesis.target import Shape, Target

_UNENTANGLED = 1e-10  # the second Schmidt value below which a pair's state is a product
_EXCHANGED = [0, 2, 1, 3]  # the levels of two wires that have changed places


class _Block(NamedTuple):
    """A matrix on two wires, the lower first, and the sides, 0 or 1, that are no longer in |0>."""

    wires: tuple[int, int]
    matrix: Array
    inputs: tuple[int, ...]


def _blocks(
    gates: Iterable[tuple[Array, Sequence[int]]], width: int
) -> tuple[list[_Block], list[Array]]:
    """Return the blocks in the order of time, and the gate that ends each wire."""
    waiting: list[Array] = [np.eye(2)] * width  # each wire's gates since its last block
    blocks: list[_Block] = []
    latest: dict[int, int] = {}  # the last block on each wire
    for matrix, wires in gates:
        if len(wires) == 1:
            waiting[wires[0]] = matrix @ waiting[wires[0]]
            continue
        low, high = sorted(wires)
        if wires[0] == high:
            matrix = matrix[_EXCHANGED][:, _EXCHANGED]
        if low not in latest or latest[low] != latest.get(high):
            inputs = tuple(side for side, wire in enumerate((low, high)) if wire in latest)
            latest[low] = latest[high] = len(blocks)
            blocks.append(_Block((low, high), np.eye(4), inputs))
        block = blocks[latest[low]]
        product = matrix @ np.kron(waiting[low], waiting[high]) @ block.matrix
        blocks[latest[low]] = block._replace(matrix=product)
        waiting[low] = waiting[high] = np.eye(2)
    return blocks, waiting


def _nearest_unitary(matrix: Array) -> Array:
    """Return a matrix without its rounding, which may be that of single precision."""
    unitary, _ = polar(matrix.astype(complex))
    return unitary


def _pair_state(amplitudes: Array) -> Draft:
    """Return gates that take |00> to some amplitudes, with one CNOT or none."""
    left, values, right = np.linalg.svd(amplitudes.reshape(2, 2))
    draft = Draft(2)
    if values[1] > _UNENTANGLED:
        draft.single(0, rotation("RY", 2 * np.arctan2(values[1], values[0])))
        draft.cnot(0, 1)
    draft.single(0, left)
    draft.single(1, right.T)
    return draft


def _draft_of(block: _Block) -> Draft:
    """Return the gates of a block, which are right on the inputs that it can get."""
    unitary = _nearest_unitary(block.matrix)
    if not block.inputs:
        return _pair_state(unitary[:, 0])
    whole = two_qubit_in_fewest(unitary)
    if len(block.inputs) == 2:
        return whole
    columns = [0, 2] if block.inputs == (0,) else [0, 1]
    target = Target(Shape(2, block.inputs, 2), np.eye(4)[:, columns], unitary[:, columns])
    return min(whole, closed_form(target).draft, key=lambda draft: len(draft.finish().cnots))


def fused(gates: Iterable[tuple[Array, Sequence[int]]], width: int) -> Gates:
    """Return gates that make the same state of |0…0>, up to a phase, as matrices on some wires."""
    blocks, ends = _blocks(gates, width)
    draft = Draft(width)
    for block in blocks:
        draft.extend(_draft_of(block), block.wires)
    for wire, matrix in enumerate(ends):
        draft.single(wire, _nearest_unitary(matrix))
    return draft.finish()
