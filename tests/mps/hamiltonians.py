"""Hamiltonians of electrons under each mapping, and a switch for the solver of ground states."""

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence

SOLVERS = ["dense", "lanczos", "matrix-free", "dmrg"]
MAPPINGS = {
    "jordan_wigner": lambda operator, _: qml.jordan_wigner(operator, ps=True),
    "parity": lambda operator, width: qml.parity_transform(operator, width, ps=True),
    "bravyi_kitaev": lambda operator, width: qml.bravyi_kitaev(operator, width, ps=True),
}


def force(solver, patch):
    limits = {
        "lanczos": "diagonalisation._DENSE",
        "matrix-free": "diagonalisation.MAX_STATES",
        "dmrg": "solve.MAX_STATES",
    }
    if solver in limits:
        patch.setattr(f"pl_mpsprep._mps.ground.{limits[solver]}", 0)


def total(terms):
    result = sum(terms, PauliSentence())
    return PauliSentence({word: weight for word, weight in result.items() if abs(weight) > 1e-12})


class Fermions:
    """Spin-orbitals on wires: up, down, up, …, or all up before all down."""

    def __init__(self, size, mapping="jordan_wigner", in_blocks=False):
        self.size, self.mapping, modes = size, MAPPINGS[mapping], np.arange(2 * size)
        self.up, self.down = (
            modes.reshape(2, -1) if in_blocks else modes.reshape(-1, 2).T
        ).tolist()

    def hop(self, to, away):
        return self.mapping(qml.FermiC(to) * qml.FermiA(away), 2 * self.size)

    def hamiltonian(self, one, two):
        """Return Σ h_pq E_pq + Σ (pq|rs) (E_pq E_rs - δ_qr E_ps) / 2."""
        pairs, one = list(np.ndindex(one.shape)), one - np.einsum("pqqs->ps", two) / 2
        hops = {(p, q): total(self.hop(s[p], s[q]) for s in (self.up, self.down)) for p, q in pairs}

        def weighted(matrix):
            return total(matrix[pair].item() * hops[pair] for pair in pairs if matrix[pair])

        return total([weighted(one), *(hops[pair] @ weighted(two[pair] / 2) for pair in pairs)])

    def symmetries(self):
        """Return the particle number, S_z and S²."""
        up, down = (total(self.hop(k, k) for k in modes) for modes in (self.up, self.down))
        spin = 0.5 * (up - down)
        raising = total(map(self.hop, self.up, self.down))
        lowering = total(map(self.hop, self.down, self.up))
        return [up + down, spin, total([lowering @ raising, spin @ spin, spin])]

    def start(self, up, down):
        """Return the bits of the determinant that fills the first orbitals."""
        bits = np.zeros(2 * self.size, int)
        for mode in self.up[:up] + self.down[:down]:
            word = next(iter(self.mapping(qml.FermiC(mode), 2 * self.size)))
            bits[[int(wire) for wire, letter in word.items() if letter in "XY"]] ^= 1
        return bits
