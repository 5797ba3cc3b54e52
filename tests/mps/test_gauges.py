"""States in skewed gauges and rings that nearly cancel, judged in a plain gauge."""

import numpy as np
import pytest
import torch
from scipy.stats import unitary_group

import pl_mpsprep as mp
from pl_mpsprep._checks import Refusal
from tests import oracle

LENGTH = 10


def skewed(tensors, condition, spread=1.0):
    """Return the same state under gauges of a condition number, times diagonal ones of `spread`."""
    rng = np.random.default_rng(1)
    gauges = []
    inverses = []
    for tensor in tensors:
        size = len(tensor)
        left, right = unitary_group.rvs(size, 2, random_state=rng) if size > 1 else [np.eye(1)] * 2
        values = np.geomspace(1, 1 / condition, size)
        scales = rng.permutation(np.geomspace(1, spread, size))
        gauges.append(left * values @ right * scales)
        inverses.append((right.conj().T / values @ left.conj().T) / scales[:, None])
    following = gauges[1:] + gauges[:1]
    return [np.tensordot(a, t, 1) @ b for a, t, b in zip(inverses, tensors, following)]


def plain_and_skewed(shape, trainable, condition=1e4, spread=1.0):
    """Return the sites in a plain gauge, and the MPS in a skewed one."""
    if shape == "uniform":
        cell = oracle.random_tensors(1, 3, periodic=True)
    else:
        cell = oracle.random_tensors(LENGTH, 3, periodic=shape == "ring")
    given = skewed(cell, condition, spread)
    if trainable:
        given = [torch.tensor(tensor, requires_grad=True) for tensor in given]
    if shape == "uniform":
        return cell * LENGTH, mp.MPS.uniform(given[0], LENGTH)
    return cell, mp.MPS(given, periodic=shape == "ring")


@pytest.mark.parametrize("spread", [1, 1e40])
@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("shape", ["chain", "ring", "uniform"])
def test_fidelity_and_sum_in_a_skewed_gauge(shape, trainable, spread):
    plain, mps = plain_and_skewed(shape, trainable, spread=spread)
    other = mp.MPS(oracle.random_tensors(LENGTH, 2, seed=5))
    vector = oracle.state(plain)
    other_vector = oracle.state(other.tensors)
    total = 0.6 * vector + 0.8j * other_vector
    wanted = abs(np.vdot(total, vector)) ** 2 / np.vdot(total, total).real
    found = [
        mps.fidelity(mp.MPS(plain, periodic=shape != "chain")),
        mps.fidelity(mp.MPS.from_vector(total)),
        mp.MPS.superpose([mps, other], [0.6, 0.8j]).fidelity(mp.MPS.from_vector(vector)),
    ]
    values = [torch.as_tensor(value, dtype=torch.float64).item() for value in found]
    assert values == pytest.approx([1, wanted, wanted], abs=1e-6)


@pytest.mark.parametrize("shape", ["chain", "ring"])
def test_gradient_of_a_fidelity_through_skewed_bonds(shape):
    _, mps = plain_and_skewed(shape, trainable=True, condition=100)
    other = oracle.random_tensors(LENGTH, 2, seed=5)
    wanted = torch.vdot(oracle.torch_state(other), oracle.torch_state(mps.tensors)).abs() ** 2
    found = torch.autograd.grad(mps.fidelity(other), mps.tensors)
    for one, right in zip(found, torch.autograd.grad(wanted, mps.tensors)):
        assert (one - right).norm() < 1e-6 * right.norm()


def test_vector_in_a_skewed_gauge():
    plain, mps = plain_and_skewed("chain", trainable=False, condition=1e6)
    plain_miss = np.linalg.norm(oracle.state(mps.tensors) - oracle.state(plain))
    assert np.linalg.norm(mps.to_vector() - oracle.state(plain)) < 5 * plain_miss < 1e-2


def nearly_cancelling():
    """Two product states of opposite signs on an odd ring, which differ by 3e-8 on each site."""
    return np.stack([np.diag([1.0, -1.0]), 3e-8 * np.eye(2)], axis=1)


@pytest.mark.parametrize("trainable", [False, True])
def test_fidelity_of_a_ring_that_nearly_cancels(trainable):
    tensor = torch.tensor(nearly_cancelling(), requires_grad=trainable)
    other = oracle.random_tensors(7, 2)
    wanted = abs(np.vdot(oracle.state([tensor] * 7), oracle.state(other))) ** 2
    found = mp.MPS.uniform(tensor, 7).fidelity(other)
    assert torch.as_tensor(found, dtype=torch.float64).item() == pytest.approx(wanted, rel=1e-6)


def test_compression_of_a_ring_that_nearly_cancels():
    ring = mp.MPS.uniform(nearly_cancelling(), 7)
    small = ring.compress(1)
    wanted = abs(np.vdot(oracle.state(ring.tensors), oracle.state(small.tensors))) ** 2
    assert 1 - small.truncation_error == pytest.approx(wanted, abs=1e-6)


def test_a_cancelling_ring_too_long_to_cut_open_is_refused():
    ring = mp.MPS.uniform(nearly_cancelling() * [[1], [1e-3]], 10**6 + 1)
    with pytest.raises(ValueError, match="terms cancel"):
        ring.fidelity(ring)


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("ring", [False, True])
def test_a_sum_that_cancels_is_refused(ring, trainable):
    state = mp.states.haar_uniform(301, 2, seed=0) if ring else mp.states.w(9)
    weights = torch.tensor([1.0, -1.0], requires_grad=trainable)
    with pytest.raises(ValueError, match="norm zero"):
        mp.MPS.superpose([state, state], weights)


def test_a_compression_with_no_start_says_so(monkeypatch):
    def vanishing(*_):
        raise Refusal("norm zero")

    monkeypatch.setattr("pl_mpsprep._mps.ring_compression.log_overlap", vanishing)
    with pytest.raises(ValueError, match="No ring of bond 1"):
        mp.states.ghz(4).compress(1)
