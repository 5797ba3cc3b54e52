import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle


def support(mps):
    vector = oracle.state(mps.tensors)
    assert np.allclose(vector[abs(vector) > 0], abs(vector).max())
    return np.flatnonzero(vector).tolist()


def test_superpositions_of_basis_states():
    assert support(mp.states.ghz(4)) == [0b0000, 0b1111]
    assert support(mp.states.neel(4)) == [0b0101, 0b1010]
    assert support(mp.states.w(4)) == [1, 2, 4, 8]
    assert support(mp.states.w(1)) == [1]


@pytest.mark.parametrize("periodic", [False, True])
def test_cluster_is_controlled_z_on_plus(periodic):
    bits = np.array(list(np.ndindex(*[2] * 5)))
    links = (bits * np.roll(bits, 1, axis=1))[:, int(not periodic) :].sum(axis=1)
    vector = oracle.state(mp.states.cluster(5, periodic=periodic).tensors)
    assert np.allclose(vector, (-1.0) ** links / np.sqrt(32))


def test_aklt_has_no_spin_two_on_a_bond():
    raising, z = np.sqrt(2) * np.eye(3, k=1), np.diag([1, 0, -1])
    dot = (np.kron(raising, raising.T) + np.kron(raising.T, raising)) / 2 + np.kron(z, z)
    projector = dot / 2 + dot @ dot / 6 + np.eye(9) / 3
    assert np.allclose(projector @ mp.states.aklt(4).to_vector().reshape(9, 9), 0)


def test_majumdar_ghosh_has_its_ground_energy():
    terms = [
        weight * pauli(k) @ pauli((k + reach) % 6) / 4
        for k in range(6)
        for reach, weight in ((1, 1), (2, 0.5))
        for pauli in (qml.X, qml.Y, qml.Z)
    ]
    vector = torch.tensor(oracle.state(mp.states.majumdar_ghosh(6).tensors))
    assert oracle.expectations(vector, terms).sum().item() == pytest.approx(-3 / 8 * 6)


@pytest.mark.parametrize(("bond", "length"), [(2, 3.3), (8, 3.3), (2, 40), (4, 1.0), (8, 10)])
def test_haar_tensor_has_the_correlation_length(bond, length):
    tensor = mp.states.haar_uniform(9, bond, correlation_length=length, seed=1).tensors[0]
    transfer = np.einsum("asb,csd->acbd", tensor, tensor.conj()).reshape(bond**2, -1)
    second, first = np.sort(abs(np.linalg.eigvals(transfer)))[-2:]
    assert first == pytest.approx(1)
    assert -1 / np.log(second) == pytest.approx(length, rel=0.021)


def test_haar_chain_is_seeded_and_site_dependent():
    first, again = (mp.states.haar(6, 3, physical=3, seed=4) for _ in range(2))
    assert np.array_equal(first.to_vector(), again.to_vector())
    assert not np.allclose(first.tensors[1], first.tensors[2])


def test_odd_neel_ring_is_refused():
    with pytest.raises(ValueError, match="even"):
        mp.states.neel(5)
    with pytest.raises(ValueError, match="norm zero"):
        mp.plan(mp.MPS.uniform(oracle.scrambled(mp.states.neel(2).tensors[0]), 1001))
