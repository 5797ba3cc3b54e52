"""A circuit keeps its order of contraction, so its wires may be numbered in any way."""

import pickle

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._interface.plan import plan_of
from pl_mpsprep._planning.options import Options
from pl_mpsprep._state.mps import frozen
from tests import oracle


def brickwork(order, layers, seed=0):
    """Return random gates that join neighbours along an order."""
    width = len(order)
    cnots = tuple((k, k + 1) for layer in range(layers) for k in range(layer % 2, width - 1, 2))
    ansatz = Ansatz(width, cnots, is_real=False)
    return ansatz.gates(np.random.default_rng(seed).normal(0, 0.3, ansatz.size)).laid_on(order)


def run(plan):
    wires = range(plan.num_wires)
    return oracle.simulate(oracle.lowered(mp.MPSStatePrep(plan, wires)), wires)


@pytest.fixture(params=[False, True], ids=["chain", "ring"])
def small(request):
    mps = mp.states.haar(6, 2, periodic=request.param, seed=0)
    return mps, plan_of(brickwork((3, 0, 5, 1, 4, 2), 4), frozen(mps), Options(max_cnots=99))


def test_fidelities_are_those_of_the_gates(small, tmp_path):
    mps, plan = small
    plan.save(tmp_path / "saved")
    refitted = mp.plan(mps, like=plan, effort=0.1)
    copies = mp.Plan.load(tmp_path / "saved"), pickle.loads(pickle.dumps(plan))
    assert refitted.fidelity > 0.5 > plan.fidelity and copies == (plan, plan)
    for one in (plan, refitted, plan.with_angles(plan.angles + 0.1), *copies):
        overlap = np.vdot(oracle.state(mps.tensors), run(one))
        assert [one.fidelity, one.verify()] == pytest.approx([overlap**2] * 2)


@pytest.mark.parametrize("trainable", [False, "angles"])
def test_layers_measure_the_wires_that_are_named(small, trainable):
    _, plan = small
    observable = qml.Z(0) @ qml.X(3) + qml.Y(2)
    layer = mp.MPSLayer(plan, [observable, qml.probs()], trainable=trainable)
    vector = run(plan)
    value = np.vdot(vector, qml.matrix(observable, range(6)) @ vector).real
    assert np.allclose(layer().detach(), [value, *abs(vector) ** 2])
    if trainable:
        assert mp.MPSLayer(layer.mps, observable)().item() == pytest.approx(value)
        made = layer.mps.to_vector().detach().numpy()
        assert abs(np.vdot(made, vector)) == pytest.approx(1)


def test_a_wide_circuit_is_contracted_along_its_order():
    width = 40
    order = tuple(np.random.default_rng(0).permutation(width).tolist())
    zeros = frozen(mp.MPS.from_amplitudes({"0" * width: 1}))
    plain, shuffled = (
        plan_of(brickwork(own, 6), zeros, Options()) for own in (tuple(range(width)), order)
    )
    assert shuffled.verify() == pytest.approx(plain.verify())
    assert mp.plan(mp.MPS(zeros.sites), like=shuffled, effort=0.1).fidelity > 0.99
    values = [
        mp.MPSLayer(plan, qml.Z(first) @ qml.X(second), trainable="angles")()
        for plan, (first, second) in ((plain, (20, 21)), (shuffled, order[20:22]))
    ]
    assert torch.allclose(*values)
    with pytest.warns(UserWarning, match="order that the planner chose"):
        assert tuple(mp.MPSLayer(shuffled, qml.Z(0), trainable="angles").mps.wires) == order
