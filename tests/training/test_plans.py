"""A layer that is given a plan gives the values of that plan's gates."""

import copy
import pickle
from functools import cache

import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle

OBSERVABLES = [qml.X(0) @ qml.X(1), qml.Z(1) @ qml.Z(2) + qml.Y(0)]
TENSORS = oracle.random_tensors(3, 2)
MAKERS = {
    "frontier": lambda: mp.frontier(TENSORS, objective="cnots", protocol="sequential")[0],
    "budget": lambda: mp.frontier(TENSORS, max_cnots=9, protocol="sequential")[0],
    "angles": lambda: (exact := mp.plan(TENSORS)).with_angles(exact.angles + 0.3),
    "approximate": lambda: mp.plan(
        mp.states.haar_uniform(6, 2, seed=0), protocol="approximate", block_size=2
    ),
}


@cache
def planned(name):
    plan = MAKERS[name]()
    wires = range(plan.num_wires)
    vector = oracle.simulate(oracle.lowered(mp.MPSStatePrep(plan, wires)), wires)
    assert plan.fidelity < 0.99
    return plan, oracle.expectations(torch.tensor(vector), OBSERVABLES)


def reloaded(layer):
    layer.load_state_dict(copy.deepcopy(layer).float().state_dict())
    return layer


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x.half().double(),
        lambda x: pickle.loads(pickle.dumps(x.float())),
        reloaded,
    ],
    ids=["new", "cast", "pickled", "loaded"],
)
@pytest.mark.parametrize("settings", [{}, {"shots": 20_000, "seed": 0}], ids=["exact", "shots"])
@pytest.mark.parametrize("name", MAKERS)
def test_a_layer_follows_its_plan(name, settings, change):
    plan, wanted = planned(name)
    values = change(mp.MPSLayer(plan, OBSERVABLES, **settings))().double()
    assert torch.allclose(values, wanted, rtol=0, atol=0.04 if settings else 1e-7)


def test_other_tensors_take_the_plans_place():
    other = mp.MPSLayer(tensors := oracle.random_tensors(3, 2, seed=1), OBSERVABLES)
    layer = mp.MPSLayer(planned("frontier")[0], OBSERVABLES)
    layer.load_state_dict(other.state_dict())
    assert torch.allclose(layer(), oracle.expectations(oracle.torch_state(tensors), OBSERVABLES))


@pytest.mark.parametrize("name", MAKERS)
def test_the_target_of_an_inexact_plan_does_not_train(name):
    with pytest.raises(ValueError, match="no gradient"):
        mp.MPSLayer(planned(name)[0], OBSERVABLES, trainable=True)
