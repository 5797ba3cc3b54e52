"""Gradients for the tensors, and whole Hamiltonians. `MPSLayer`, which is exact, is the judge."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle, states
from tests.marks import noisy, slow

OBSERVABLE = qml.Z(0) @ qml.X(1) + 0.5 * qml.Y(2)


def live(mps, uniform=False):
    cell = [torch.tensor(t, requires_grad=True) for t in mps.tensors[: 1 if uniform else None]]
    return cell, mp.MPS.uniform(cell[0], len(mps)) if uniform else mp.MPS(cell, mps.periodic)


def flat(tensors):
    parts = (torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors)
    return torch.cat([part.flatten() for part in parts])


def exact(mps, observable, circuit=None):
    layer = mp.MPSLayer(mps, observable, circuit, trainable=True)
    value = layer()
    return value.item(), flat(torch.autograd.grad(value, list(layer.parameters())))


def energy(length):
    pairs = (-1 * qml.Z(k) @ qml.Z(k + 1) for k in range(length - 1))
    return qml.sum(*pairs, *(-1.5 * qml.X(k) for k in range(length)))


@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize(("bond", "length"), [(2, 24), (4, 72)])
def test_two_hundred_samples_give_the_gradient(bond, length, uniform):
    make = mp.states.haar_uniform if uniform else mp.states.haar
    cell, mps = live(make(length, bond, seed=0), uniform)
    observable = qml.map_wires(OBSERVABLE, {k: length // 2 - 1 + k for k in range(3)})
    result = mp.qpd.expval(mps, observable, samples=200, max_overhead=3, seed=0)
    wanted = exact(mps, observable)[1]
    error = flat(torch.autograd.grad(result.value, cell)) - wanted
    assert 1 < result.overhead < 3 and 0 < error.norm() < 0.2 * wanted.norm()


@pytest.mark.parametrize(
    ("periodic", "isometry"),
    [(False, "bell"), (True, "seq"), slow(False, "seq"), slow(True, "bell")],
)
@noisy
def test_circuits_alone_give_what_the_contraction_gives(periodic, isometry):
    cell, mps = live(mp.MPS(oracle.random_tensors(10, 2, periodic=periodic), periodic))
    angle = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    settings = {"block_size": [2, 3, 3, 2], "max_overhead": 1e30, "samples": 4, "seed": 1}

    def both_passes(method):
        circuit = lambda: qml.CRY(angle, [3, 2])  # noqa: E731
        result = mp.qpd.expval(
            mps, qml.X(2) + qml.Y(4), circuit=circuit, isometry=isometry, method=method, **settings
        )
        return flat([result.value, *torch.autograd.grad(result.value, [angle, *cell])])

    contracted = both_passes("contraction")
    assert contracted.abs().max() > 0.01
    assert torch.allclose(
        both_passes("circuits"), contracted, rtol=1e-7, atol=1e-8 * contracted.abs().max().item()
    )


def test_shots_give_the_tensors_gradient_within_its_error():
    (tensor,), mps = live(mp.states.haar_uniform(3, 2, seed=3), uniform=True)
    result = mp.qpd.expval(mps, qml.Z(0), block_size=3, samples=6, shots=3000, seed=0)
    quiet = mp.qpd.expval(mps, qml.Z(0), block_size=3, samples=6, seed=0)
    errors = [flat(one.gradient_stderr(tensor)) for one in (result, quiet)]
    noisy, wanted = (flat(torch.autograd.grad(one.value, tensor)) for one in (result, quiet))
    assert 0 < (noisy - wanted).norm() < 0.25 * wanted.norm()
    assert ((noisy - wanted).abs() < 4 * errors[0]).all() and not torch.equal(*errors)


def test_intervals_cover_a_whole_hamiltonian_and_its_gradient():
    (tensor,), mps = live(mp.states.haar_uniform(16, 2, seed=1), uniform=True)
    (value, gradient), values, slopes = exact(mps, hamiltonian := energy(16)), [], []
    fixed = mp.MPS.uniform(tensor.detach(), 16)
    for seed in range(100):
        state = mps if seed < 10 else fixed
        result = mp.qpd.expval(state, hamiltonian, samples=120, max_overhead=3, seed=seed)
        values.append(bool(abs(result.value - value) <= 1.96 * result.stderr))
        if seed < 10:
            errors = flat(result.gradient_stderr(tensor))
            slopes += (
                (flat(torch.autograd.grad(result.value, tensor)) - gradient).abs() <= 1.96 * errors
            ).tolist()
    assert 0.88 <= np.mean(values) <= 0.99 and 0.88 <= np.mean(slopes) < 1


def test_all_terms_of_a_dmrg_state_through_light_cones():
    def circuit():
        for wire in range(0, 9, 2):
            qml.IsingXY(0.3, [wire, wire + 1])

    cell, mps = live(states.ising(10).compress(2))
    result = mp.qpd.expval(mps, energy(10), circuit=circuit, block_size=[3, 4, 3], samples=256)
    value, gradient = exact(mps, energy(10), circuit)
    assert result.value.item() == pytest.approx(value, abs=1e-9) and not result.stderr
    assert torch.allclose(
        flat(torch.autograd.grad(result.value, cell)), gradient, rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("shots", [None, 100])
def test_a_hamiltonian_beyond_any_state_vector(shots):
    mps = mp.states.aklt(18 if shots else 200)
    observable = qml.sum(*(qml.Z(wire) for wire in range(0, mps.num_wires, 2)))
    result = mp.qpd.expval(
        mps,
        observable,
        samples=8 if shots else 200,
        block_size=6 if shots else None,
        shots=shots,
        seed=0,
    )
    assert (
        0 < result.stderr < 0.1 * len(mps) and abs(result.value - len(mps) / 3) < 4 * result.stderr
    )


@noisy
def test_layer_reports_its_gradients_errors():
    layer = mp.qpd.QPDLayer(
        mp.states.haar_uniform(24, 2, seed=0),
        [qml.Z(0), qml.X(1)],
        trainable=True,
        block_size=8,
        samples=30,
        seed=0,
    )
    values = layer()
    with pytest.raises(ValueError, match="grad_outputs"):
        layer.gradient_stderr()
    errors = layer.gradient_stderr([1.0, 0.0])
    assert errors["tensors.0"].shape == (2, 2, 2, 2) and errors["tensors.0"].all()
    values.sum().backward()
    with pytest.raises(RuntimeError, match="before it"):
        layer.gradient_stderr([1.0, 0.0])


def test_a_gradients_error_allows_for_observables_that_share_their_shots():
    angle = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)

    def circuit():
        qml.RX(angle, 0), [qml.CNOT([0, k]) for k in (1, 2, 3)]

    zeros, observables = [np.eye(2, 1)[None]] * 4, [qml.Z(k) for k in range(4)]
    result = mp.qpd.expval(zeros, observables, circuit=circuit, samples=10, shots=40, seed=0)
    # All four read the same bit. Each shifted circuit has 400 shots of variance 1.
    (error,) = result.gradient_stderr(angle, torch.ones(4))
    assert error.item() == pytest.approx(4 / 800**0.5, rel=0.3)
