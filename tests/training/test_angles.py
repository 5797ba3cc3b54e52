"""A layer that trains the angles of its plan's own circuit."""

import copy
import pickle
from functools import cache

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._training import chains
from tests import oracle
from tests.plugins import Plugin

OBSERVABLES = [qml.X(0) @ qml.X(1) + 0.3 * qml.Z(3), qml.Z(1) @ qml.Y(2) + qml.X(3)]
TENSORS = oracle.random_tensors(4, 2)


def ansatz(p):
    qml.RY(p[0], 0)
    qml.CRX(p[1], [1, 2])


def layer_of(plan, observables=OBSERVABLES, **settings):
    return mp.MPSLayer(plan, observables, ansatz, {"p": [0.4, 1.3]}, trainable="angles", **settings)


def moved(layer):
    with torch.no_grad():
        layer.angles += torch.tensor(np.random.default_rng(0).normal(0, 0.3, len(layer.angles)))
    return layer


def by_gates(plan, layer):
    def circuit():
        mp.MPSAnsatz.compute_decomposition(layer.angles, range(plan.num_wires), plan)
        ansatz(layer.weights["p"])

    zeros = torch.eye(1 << plan.num_wires, 1, dtype=torch.complex128)[:, 0]
    return oracle.expectations(zeros, OBSERVABLES, circuit)


def assert_alike(layer, got, wanted, tolerance):
    assert torch.allclose(got, wanted, rtol=0, atol=tolerance)
    slopes = (torch.autograd.grad(v.sum(), [*layer.parameters()]) for v in (got, wanted))
    for ours, theirs in zip(*slopes, strict=True):
        assert theirs.abs().max() > 0.1 and torch.allclose(ours, theirs, rtol=0, atol=tolerance)


@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize(("width", "count"), [(1, 0), (3, 0), (2, 5), (7, 6), (7, 40), (8, 12)])
def test_any_layout_is_a_chain_of_its_angles(width, count, is_real):
    rng = np.random.default_rng(count)
    cnots = tuple(tuple(rng.choice(width, 2, replace=False).tolist()) for _ in range(count))
    layout = Ansatz(width, cnots, is_real)
    angles = rng.normal(size=layout.size)
    values = iter(angles)
    gates = [
        qml.CNOT(on) if name == "CNOT" else getattr(qml, name)(next(values), on)
        for name, on in layout.pattern
    ]
    chain = chains.angled_chain(layout, torch.tensor(angles))
    assert np.allclose(oracle.state(chain.tensors), oracle.simulate(gates, range(width)))


@pytest.mark.parametrize(
    ("pairs", "bond"),
    [
        ([(k, k + 1) for k in range(29) for _ in range(3)] * 2, 4),
        ([(k, k - 1) for k in range(29, 0, -1) for _ in range(3)] * 2, 4),
        ([(k, k + 1) for first in (0, 1) * 4 for k in range(first, 29, 2)], 16),
    ],
    ids=["down", "up", "brickwork"],
)
def test_the_bond_is_the_least_that_the_shape_allows(pairs, bond):
    layout = Ansatz(30, tuple(pairs), True)
    assert max(map(len, chains.angled_chain(layout, torch.ones(layout.size)).tensors)) == bond


@pytest.mark.parametrize("route", ["chain", "gates", "default.qubit", "shots", "plugin"])
def test_values_and_gradients_are_those_of_the_gates(route, monkeypatch):
    plan, settings = mp.plan([tensor.real for tensor in TENSORS]), {}
    if route in ("chain", "gates"):
        plan = mp.plan(TENSORS)
    if route == "gates":
        monkeypatch.setattr(chains, "_sites", lambda _: None)
    if route in ("shots", "plugin"):
        settings = {"shots": 4000, "seed": 0}
    if "." in route or route == "plugin":
        settings["device"] = Plugin() if route == "plugin" else route
    layer = moved(layer_of(plan, **settings))
    assert_alike(layer, layer(), by_gates(plan, layer), 0.1 if "shots" in settings else 1e-9)
    if route == "plugin":
        assert settings["device"].cnots()[0] == plan.resources().cnot_count + 2


@cache
def long_plan(bond):
    return mp.plan(oracle.random_tensors(80 // bond, bond), protocol="sequential")


@pytest.mark.parametrize("bond", [2, 4])
def test_a_long_chain_trains_exactly(bond):
    plan = long_plan(bond)
    wires = range(plan.num_wires)
    terms = [qml.X(k) @ qml.Y(k + 1) + qml.Z(k) for k in wires[:-1]] + [qml.Z(1) @ qml.Z(17)]
    layer = moved(layer_of(plan, qml.sum(*terms)))
    (energy := layer()).backward()

    gates = oracle.lowered(mp.MPSStatePrep(layer.plan, wires))
    assert oracle.cnot_depth(gates)[0] == plan.resources().cnot_count
    after = qml.tape.make_qscript(ansatz)([0.4, 1.3]).operations
    tape = qml.tape.QuantumScript([*gates, *after], [qml.expval(term) for term in terms])
    device = qml.device("default.tensor", wires=wires, method="mps", cutoff=1e-24)
    assert energy.item() == pytest.approx(sum(qml.execute([tape], device)[0]), abs=1e-8)

    direction = torch.tensor(np.random.default_rng(1).normal(size=len(plan.angles)))
    ends = [
        torch.func.functional_call(layer, {"angles": layer.angles + step * direction}, ()).item()
        for step in (1e-6, -1e-6)
    ]
    assert (layer.angles.grad @ direction).item() == pytest.approx((ends[0] - ends[1]) / 2e-6)


def test_deep_brickwork_is_no_chain():
    layout = Ansatz(40, tuple((k, k + 1) for s in (0, 1) * 9 for k in range(s, 39, 2)), True)
    assert chains.angled_chain(layout, torch.ones(layout.size)) is None


def test_a_circuit_too_deep_for_its_width_is_refused(monkeypatch):
    monkeypatch.setattr(chains, "_sites", lambda _: None)
    layer = layer_of(long_plan(2), qml.X(0) @ qml.X(39))
    for use in (layer, lambda: layer.mps):
        with pytest.raises(ValueError, match="too deep for its width.*max_cnots"):
            use()


def test_the_trained_plan_saves_and_exports(tmp_path):
    layer = moved(mp.MPSLayer(TENSORS, OBSERVABLES, trainable="angles"))
    layer.plan.save(tmp_path / "trained.plan")
    plan = mp.Plan.load(tmp_path / "trained.plan")
    vector = oracle.simulate(oracle.lowered(mp.MPSStatePrep(plan, range(4))), range(4))
    assert torch.allclose(layer(), oracle.expectations(torch.tensor(vector), OBSERVABLES))
    assert abs(np.vdot(oracle.state(layer.mps.tensors), vector)) == pytest.approx(1)
    assert plan.fidelity == pytest.approx(abs(np.vdot(oracle.state(TENSORS), vector)) ** 2)
    assert plan.resources().cnot_count == len(layer.layout) and plan.fidelity < 0.9


def test_other_layers_have_a_plan_too():
    plan = mp.plan(TENSORS, protocol="sequential")
    assert mp.MPSLayer(plan, OBSERVABLES).plan is plan
    assert mp.MPSLayer(TENSORS, OBSERVABLES, trainable=True).plan == mp.plan(TENSORS)
    assert mp.MPSLayer(None, OBSERVABLES).plan is None


def test_angles_travel_with_the_layer():
    trained = moved(layer_of(plan := mp.plan(TENSORS)))
    assert set(trained.state_dict()) == {"format_version", "angles", "layout", "weights.p"}
    fresh = torch.nn.ModuleList([layer_of(plan)])
    fresh.load_state_dict(torch.nn.ModuleList([trained]).state_dict())
    for twin in (fresh[0], pickle.loads(pickle.dumps(trained)), copy.deepcopy(trained).float()):
        assert torch.allclose(twin().double(), trained(), atol=1e-5)


def test_the_tensors_of_its_plan_load_as_its_first_angles():
    fixed = mp.MPSLayer(plan := mp.plan(TENSORS), OBSERVABLES, ansatz, {"p": [0.1, 0.2]})
    layer, saved = moved(layer_of(plan)), fixed.state_dict()
    layer.load_state_dict(saved)
    assert torch.allclose(layer(), fixed()) and saved.keys() == fixed.state_dict().keys()


def test_another_layout_or_state_is_refused_whole():
    layer = layer_of(plan := mp.plan(TENSORS))
    turned = moved(layer_of(plan)).state_dict()
    turned["layout"] = turned["layout"].flip(1)
    for other in (turned, layer_of(mp.states.ghz(4)).state_dict()):
        with pytest.raises(ValueError, match="layout.*same plan"):
            layer.load_state_dict(other)
    with pytest.raises(ValueError, match="another state"):
        layer.load_state_dict(mp.MPSLayer(mp.states.ghz(4), OBSERVABLES).state_dict())
    assert np.array_equal(layer.angles.detach(), plan.angles)


def test_misuse_is_named():
    ring = mp.MPS(oracle.random_tensors(8, 2, periodic=True), periodic=True)
    with pytest.raises(ValueError, match="heralds.*min_success=1"):
        layer_of(mp.plan(ring, protocol="all_at_once", block_size=4))
    with pytest.raises(ValueError, match="pass a Plan"):
        layer_of(None)
    for kind, value in ((mp.MPSLayer, "angle"), (mp.qpd.QPDLayer, "angles")):
        with pytest.raises(ValueError, match="True or False"):
            kind(TENSORS, OBSERVABLES, trainable=value)
    layer = layer_of(TENSORS)
    layer.angles.data[0] = np.nan
    with pytest.raises(ValueError, match="angles.*NaN"):
        layer()
