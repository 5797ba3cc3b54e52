"""The two ways to a term's value, against each other and against the sampled circuits."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle, states
from tests.marks import noisy

SETTINGS = {"samples": 8, "heavy": 1, "max_overhead": 1e30, "seed": 0}
OBSERVABLES = [qml.Z(3) @ qml.X(4) + 0.5 * qml.Y(2), qml.X(5)]
UNEVEN = oracle.random_tensors(9, 3)


def energy(length):
    return qml.sum(*(qml.Z(k) @ qml.Z(k + 1) + 0.5 * qml.X(k) for k in range(length - 1)))


@pytest.mark.parametrize(
    ("tensors", "blocks", "isometry"),
    [
        (oracle.random_tensors(9, 2), [3, 3, 3], "seq"),
        (UNEVEN, [2, 5, 2], "seq"),
        (UNEVEN, [2, 5, 2], "tree"),
        (UNEVEN, [2, 5, 2], "bell"),
        (states.heisenberg(10).compress(3).tensors, [3, 4, 3], "seq"),
    ],
    ids=["full", "bond 3", "tree", "bell", "DMRG"],
)
@noisy
def test_each_term_has_the_value_of_its_circuit(tensors, blocks, isometry):
    drawn = mp.qpd.sample(tensors, OBSERVABLES, block_size=blocks, isometry=isometry, **SETTINGS)
    wanted = qml.execute(drawn.circuits, qml.device("default.qubit"))
    assert len(wanted) > 3 and np.abs(wanted).max() > 0.01
    for method in ("circuits", "contraction"):
        results = mp.qpd.run(drawn, method=method)
        assert np.allclose(results.values, wanted, rtol=0, atol=1e-9)
        assert mp.qpd.combine(drawn, results).method == method


@noisy
def test_trainable_tensors_leave_the_terms_and_the_angles_gradient_as_they_are():
    def both_passes(method, trainable):
        angle = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
        tensors = [torch.tensor(tensor, requires_grad=trainable) for tensor in UNEVEN]
        settings = SETTINGS | {"samples": 2, "block_size": [2, 5, 2], "method": method}
        value = mp.qpd.expval(tensors, qml.Z(3), circuit=lambda: qml.RY(angle, 3), **settings).value
        return value.item(), torch.autograd.grad(value, angle)[0].item()

    wanted = both_passes("circuits", False)
    assert all(wanted) and both_passes("contraction", True) == pytest.approx(wanted, rel=1e-8)


def test_the_device_runs_every_circuit_only_if_the_method_says_so():
    ran, state = {}, mp.states.aklt(20)
    for method in ("auto", "circuits"):
        with qml.Tracker(device := qml.device("lightning.qubit")) as tracker:
            result = mp.qpd.expval(
                state, qml.Z(0), samples=40, seed=0, device=device, method=method
            )
        ran[result.method] = tracker.totals["simulations"]
    assert ran == {"contraction": 1, "circuits": result.circuits} and result.circuits > 5


@pytest.mark.parametrize("wires", [None, 12])
@noisy
def test_a_long_hamiltonian_runs_in_groups_with_its_gradient(wires):
    start = {"angles": np.linspace(0.2, 1, 32)}

    def both_passes(**settings):
        layer = mp.qpd.QPDLayer(
            mp.states.haar(32, 2, seed=0),
            energy(32),
            lambda angles: qml.AngleEmbedding(angles, range(32)),
            start,
            **SETTINGS | {"samples": 3, "block_size": 4} | settings,
        )
        return torch.cat(
            [(value := layer())[None], *torch.autograd.grad(value, [*layer.parameters()])]
        )

    device = qml.device("lightning.qubit", wires=wires)
    wanted, got = both_passes(method="contraction"), both_passes(method="circuits", device=device)
    assert wanted.abs().max() > 0.1 and (got - wanted).abs().max() < 1e-9 * wanted.abs().max()


def test_a_long_product_state_runs_as_circuits():
    tensors = oracle.random_tensors(40, 1)
    values = mp.qpd.expval(tensors, [qml.Z(3), qml.X(30)], block_size=40, method="circuits").value
    sites = [oracle.torch_state(tensors[k : k + 1]) for k in (3, 30)]
    wanted = [oracle.expectations(site, [pauli(0)]) for site, pauli in zip(sites, (qml.Z, qml.X))]
    assert torch.allclose(values, torch.cat(wanted))


def test_sectors_need_circuits():
    state, observable = mp.states.ghz(8), qml.Z(0) @ qml.Z(7)
    result = mp.qpd.expval(state, observable, block_size=4)
    assert result.method == "circuits" and result.value.item() == pytest.approx(1)
    with pytest.raises(ValueError, match="several sectors.*method='circuits'"):
        mp.qpd.expval(state, observable, block_size=4, method="contraction")


@noisy
def test_groups_give_the_gradient_for_the_tensors():
    tensors = [torch.tensor(t, requires_grad=True) for t in mp.states.haar(24, 2, seed=0).tensors]
    ends = qml.Z(1) + qml.X(22)

    def gradient(**where):
        result = mp.qpd.expval(tensors, ends, block_size=4, **SETTINGS | {"samples": 2}, **where)
        return torch.cat([part.flatten() for part in torch.autograd.grad(result.value, tensors)])

    wanted = gradient(method="contraction")
    got = gradient(method="circuits", device=qml.device("lightning.qubit", wires=6))
    assert wanted.abs().max() > 0.1 and (got - wanted).abs().max() < 1e-8 * wanted.abs().max()
