"""What reaches a device that is not a known simulator, and what PennyLane's estimator counts."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle
from tests.plugins import Plugin

CHAIN = oracle.random_tensors(5, 4)
RING = mp.MPS(oracle.random_tensors(8, 2, periodic=True), periodic=True)
HERALDED = {"protocol": "all_at_once", "block_size": 4}
OBSERVABLES = [qml.Z(0) @ qml.X(1), qml.Y(2)]


def ansatz(p):
    qml.RY(p[0], 0)
    qml.CRX(p[1], [1, 2])


def exact(tensors, p):
    return oracle.expectations(oracle.torch_state(tensors), OBSERVABLES, lambda: ansatz(p))


def test_a_layer_sends_the_plans_gates_and_trains():
    plan, device = mp.plan(CHAIN), Plugin()
    layer = mp.MPSLayer(plan, OBSERVABLES, ansatz, {"p": [0.4, 1.3]}, device=device, shots=20_000)
    both = layer(), exact(CHAIN, p := layer.weights["p"])
    assert device.cnots()[0] == plan.resources().cnot_count + 2
    assert torch.allclose(*both, atol=0.03)
    assert torch.allclose(*(torch.autograd.grad(v.sum(), p)[0] for v in both), atol=0.03)


def test_a_layer_keeps_its_wires_on_a_device_that_has_them():
    wires, device = [4, 2, 0, 1, 3], Plugin(range(6))
    mp.MPSLayer(CHAIN, qml.Z(4), wires=wires, device=device, shots=1, connectivity="line")()
    gates = device.tapes[0].operations
    oracle.assert_connected(gates, wires, "line")
    assert abs(np.vdot(oracle.simulate(gates, wires), oracle.state(CHAIN))) == pytest.approx(1)


def test_a_layer_reads_heralds_from_spare_wires():
    plan, device = mp.plan(RING, **HERALDED), Plugin(range(10))
    values = mp.MPSLayer(plan, OBSERVABLES, device=device, shots=40_000)()
    assert device.cnots() == [plan.resources().cnot_count + plan.resources().heralds]
    assert torch.allclose(values, exact(RING.tensors, torch.zeros(2)), atol=0.05)
    with pytest.raises(ValueError, match="With 10 wires.*min_success=1"):
        mp.MPSLayer(plan, OBSERVABLES, device=Plugin(range(8)), shots=10)()


def test_qpd_sends_lowered_gates_and_measures_at_the_end():
    drawn = mp.qpd.sample(RING, OBSERVABLES, block_size=4, samples=12, heavy=1, seed=0)
    results = mp.qpd.run(drawn, device=(device := Plugin()), shots=4000, seed=0)
    lowered = [oracle.lowered(*tape.operations) for tape in drawn.circuits]
    counts = [sum(op.name in ("CNOT", "MidMeasureMP") for op in gates) for gates in lowered]
    assert device.cnots() == counts and len(set(counts)) > 1 and results.method == "circuits"
    assert np.allclose(results.values, mp.qpd.run(drawn).values, atol=0.06)
    with pytest.raises(ValueError, match="wires it would measure only at the end"):
        mp.qpd.run(drawn, device=Plugin(len(drawn.wires)), shots=1)


def test_a_plugin_given_by_name_is_told_its_wires(monkeypatch):
    made, device = [], qml.device

    def load(name, **settings):
        if name != Plugin.name:
            return device(name, **settings)
        made.append(Plugin(settings["wires"]))
        return made[-1]

    monkeypatch.setattr(qml, "device", load)
    value = mp.MPSLayer(mp.states.ghz(3), qml.Z(0) @ qml.Z(2), device=Plugin.name, shots=5)()
    assert value == 1 and len(made[0].wires) == 3


@pytest.mark.parametrize("lower", [mp.lower, lambda qnode: qnode], ids=["lowered", "plain"])
def test_a_refused_herald_names_the_cure(lower):
    @qml.qnode(Plugin(8, accepted=("CNOT", "RX", "RY", "RZ")), shots=10)
    def circuit():
        mp.MPSStatePrep(RING, range(8), **HERALDED)
        return qml.expval(qml.Z(0))

    with pytest.raises((ValueError, qml.exceptions.DeviceError), match="min_success=1"):
        lower(circuit)()


@pytest.mark.parametrize("lower", [mp.lower, lambda qnode: qnode], ids=["lowered", "plain"])
@pytest.mark.parametrize(
    ("state", "options"), [(CHAIN, {}), (RING, HERALDED), (mp.states.ghz(5), {})], ids=list("abc")
)
def test_the_estimator_counts_the_plans_cnots(state, options, lower):
    plan = mp.plan(state, **options)

    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        mp.MPSStatePrep(plan, range(plan.num_wires))
        return qml.expval(qml.Z(0))

    counted = qml.estimator.estimate(lower(circuit))()
    assert counted.gate_counts["CNOT"] == plan.resources().cnot_count
    assert counted.algo_wires == plan.num_wires


def test_trainable_tensors_send_a_plugin_no_rotation_of_angle_zero():
    tensors, device = oracle.random_tensors(3, 2), Plugin()
    layer = mp.MPSLayer(tensors, OBSERVABLES, trainable=True, device=device, shots=20_000)
    both = layer(), oracle.expectations(oracle.torch_state(layer.mps.tensors), OBSERVABLES)
    stages = mp.MPSStatePrep(layer.mps, range(3)).decomposition()
    pieces = oracle.lowered(*(stage for stage in stages if stage.name != "Tangent"))
    everything = oracle.lowered(*stages)
    assert device.cnots()[0] == oracle.cnot_depth(pieces)[0] < oracle.cnot_depth(everything)[0]
    for got, wanted in zip(*(torch.autograd.grad(v.sum(), [*layer.parameters()]) for v in both)):
        assert wanted.abs().max() > 0.05 and torch.allclose(got, wanted, atol=0.02)
