"""Small real states: symmetric, nearly degenerate, and with Schmidt values that fall fast."""

from functools import cache

import numpy as np
import pennylane as qml
from scipy.sparse.linalg import eigsh

import pl_mpsprep as mp


def _ground_state(hamiltonian, width):
    matrix = hamiltonian.sparse_matrix(wire_order=range(width)).real
    start = np.random.default_rng(0).normal(size=1 << width)
    return mp.MPS.from_vector(eigsh(matrix, 1, which="SA", v0=start)[1][:, 0])


@cache
def heisenberg(length):
    pairs = (p(k) @ p(k + 1) for k in range(length - 1) for p in (qml.X, qml.Y, qml.Z))
    return _ground_state(qml.sum(*pairs), length)


@cache
def ising(length):
    pairs = (-1 * qml.Z(k) @ qml.Z(k + 1) for k in range(length - 1))
    return _ground_state(qml.sum(*pairs, *(-1.5 * qml.X(k) for k in range(length))), length)


@cache
def molecule():
    """Four electrons on eight spin orbitals: Hartree-Fock with paired double excitations."""
    vector = np.zeros(256)
    vector[[0b11110000, 0b11001100, 0b00110011, 0b10010110, 0b01101001]] = 0.9, -0.3, -0.2, 0.1, 0.1
    return mp.MPS.from_vector(vector)


@cache
def picture():
    rows, columns = np.mgrid[:16, :16]
    return mp.data.from_image(1.0 * (np.hypot(rows - 6, columns - 9) < 5) + rows / 32)
