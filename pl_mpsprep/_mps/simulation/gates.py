"""A unitary on some sites under controls, and its form as a matrix product operator (MPO).

An MPO has a tensor (left, out, in, right) for each site from the gate's first to its last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, Controls, by_qubit
from pl_mpsprep._mps.canonical import canonical, qubit_sites
from pl_mpsprep._mps.tensors import NEGLIGIBLE

_ROUNDING = NEGLIGIBLE / 100  # the Schmidt value of a normalised operator that counts as zero


class Gate(NamedTuple):
    """A matrix on sites in any order, which acts where each control has its value."""

    matrix: Array
    wires: Sequence[int]
    controls: Controls = ()

    @property
    def support(self) -> list[int]:
        """The controls' sites, and then the gate's own."""
        return [*(wire for wire, _ in self.controls), *self.wires]

    @property
    def span(self) -> range:
        """The sites from its first to its last."""
        return range(min(self.support), max(self.support) + 1)

    def within(self, sites: Sequence[int]) -> "Gate":
        """Return the same gate, with each site replaced by its place among some sites."""
        wires = [sites.index(wire) for wire in self.wires]
        controls = tuple((sites.index(wire), value) for wire, value in self.controls)
        return Gate(self.matrix, wires, controls)


def mpo_of(gate: Gate) -> list[Array]:
    """Return a gate's MPO. With the projector Π of its controls, it is 1 + Π (U - 1)."""
    matrix = gate.matrix
    if gate.controls:
        matrix = matrix - np.eye(len(matrix))
    factors = dict(zip(sorted(gate.wires), _factors(matrix, gate.wires)))
    projectors = {wire: np.diag(np.eye(2)[value]) for wire, value in gate.controls}
    mpo = []
    bond = 1
    for site in gate.span:
        if site in factors:
            tensor = factors[site]
        else:  # the bond only passes
            tensor = np.einsum("lr,pq->lpqr", np.eye(bond), projectors.get(site, np.eye(2)))
        mpo.append(tensor)
        bond = tensor.shape[3]
    if gate.controls:
        return _plus_identity(mpo)
    return mpo


def _factors(matrix: Array, wires: Sequence[int]) -> list[Array]:
    """Return a matrix as the tensors of an MPO on its own sites, in rising order."""
    count = len(wires)
    if not matrix.any():
        return [np.zeros((1, 2, 2, 1))] * count
    by_site = by_qubit(matrix).reshape((4,) * count).transpose(np.argsort(wires))
    # Read as a state, the matrix has two qubits for each site: its row's, and its column's.
    halves, _, log_norm = canonical(qubit_sites([by_site.reshape(1, -1, 1)]), _ROUNDING)
    factors = [np.tensordot(row, column, 1) for row, column in zip(halves[::2], halves[1::2])]
    factors[-1] = factors[-1] * np.exp(log_norm)
    return factors


def _plus_identity(mpo: list[Array]) -> list[Array]:
    """Return an MPO of two sites or more plus the identity, which takes one more level."""
    total = []
    for tensor in mpo:
        wider = np.pad(tensor, [(0, 1), (0, 0), (0, 0), (0, 1)])
        wider[-1, :, :, -1] = np.eye(2)
        total.append(wider)
    total[0] = total[0].sum(axis=0, keepdims=True)
    total[-1] = total[-1].sum(axis=3, keepdims=True)
    return total
