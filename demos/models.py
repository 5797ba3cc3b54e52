"""Spin chains, as quimb operators for DMRG and as PennyLane observables."""

from typing import NamedTuple

import numpy as np
import pennylane as qml
import quimb as qu
import quimb.tensor as qtn


class Chain(NamedTuple):
    """Σ coupling · P_k P_(k+1) for each Pauli P, plus Σ fields[k] · (the Pauli `axis`)_k."""

    couplings: dict[str, float]
    axis: str
    fields: np.ndarray

    def observable(self) -> qml.operation.Operator:
        """Return the Hamiltonian for PennyLane."""
        terms = {qml.pauli.PauliWord({k: self.axis}): h for k, h in enumerate(self.fields) if h}
        for pauli, coupling in self.couplings.items():
            for k in range(len(self.fields) - 1):
                terms[qml.pauli.PauliWord({k: pauli, k + 1: pauli})] = coupling
        return qml.pauli.PauliSentence(terms).operation()

    def exact_energy(self) -> float:
        """Return the ground energy by sparse diagonalisation."""
        matrix = self.observable().sparse_matrix(wire_order=range(len(self.fields)))
        return float(
            qu.groundenergy(matrix, v0=np.random.default_rng(0).normal(size=matrix.shape[0]))
        )


def ising(length: int, field: float) -> Chain:
    """Return -Σ ZZ - field Σ X."""
    return Chain({"Z": -1.0}, "X", np.full(length, -field))


def heisenberg(length: int) -> Chain:
    """Return Σ S·S, the antiferromagnet."""
    return Chain(dict.fromkeys("XYZ", 0.25), "Z", np.zeros(length))


def disordered_heisenberg(length: int, seed: int) -> Chain:
    """Return the paper's -Σ S·S - Σ h S^z, with Gaussian fields of width 0.5."""
    fields = np.random.default_rng(seed).normal(0, 0.5, length)
    return Chain(dict.fromkeys("XYZ", -0.25), "Z", -fields / 2)


def ground_state(chain: Chain, bond: int) -> tuple[float, qtn.MatrixProductState]:
    """Return the energy and the state that DMRG finds at a bond dimension."""
    length = len(chain.fields)
    builder = qtn.SpinHam1D(S=1 / 2)
    for pauli, coupling in chain.couplings.items():
        builder += 4 * coupling, pauli, pauli
    for k, field in enumerate(chain.fields):
        if field:
            builder[k] += 2 * field, chain.axis
    start = qtn.MPS_rand_state(length, bond, seed=0)
    solver = qtn.DMRG2(builder.build_mpo(length), bond_dims=bond, cutoffs=0.0, p0=start)
    # quimb's matrix-free solver fails with the autoray that PennyLane pins.
    solver.opts["local_eig_ham_dense"] = True
    solver.solve(tol=1e-8, max_sweeps=8)
    state = solver.state / solver.state.norm()
    return float(np.real(qtn.expec_TN_1D(state.H, solver.ham, state))), state
