"""Devices that carry noise or another transform, against a plain QNode on the same device."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane import X, Z

import pl_mpsprep as mp
from tests import oracle
from tests.marks import slow
from tests.plugins import Drifting, Plugin, after, on_readout, real_gates

CHAIN = oracle.random_tensors(3, 2)
RING = mp.MPS(oracle.random_tensors(4, 2, periodic=True), periodic=True)
H = Z(0) + 0.5 * X(1) @ Z(2) + 2 * qml.I(0)
LAYERS = [mp.MPSLayer, mp.qpd.QPDLayer]


def bell(p):
    qml.RX(p[0], 0), qml.Hadamard(0), qml.CNOT([0, 1])


def mixed(model, wires=3):
    return qml.add_noise(qml.device("default.mixed", wires=wires, seed=0), model)


def both_passes(model, p):
    value = model()
    return [value.item(), *torch.autograd.grad(value, p)[0].tolist()]


def of_layer(layer):
    return both_passes(layer, layer.weights["p"])


def of_qnode(device, prepare, circuit=bell, observable=H):
    p = torch.tensor([0.7], dtype=torch.float64, requires_grad=True)

    @qml.qnode(device)
    def qnode():
        prepare(), circuit(p)
        return qml.expval(observable)

    return both_passes(qnode, p)


def ideal(tensors):
    return lambda: qml.StatePrep(oracle.state(tensors), range(len(tensors)))


def patched():
    device = qml.device("default.qubit")
    device.preprocess_transforms = Drifting().preprocess_transforms
    return device


HADAMARD = qml.noise.op_eq(qml.Hadamard)
# None of these touches the gates of a preparation.
DEVICES = {
    "coherent": lambda: qml.add_noise(qml.device("default.qubit"), after(HADAMARD, qml.RY, 0.4)),
    "inserted": lambda: qml.noise.insert(
        qml.device("lightning.qubit", wires=4), qml.RY, 0.5, "end"
    ),
    "named gate": lambda: mixed(after(HADAMARD, qml.AmplitudeDamping, 0.3), 4),
    "readout": lambda: mixed(on_readout(qml.expval, qml.BitFlip, 0.2), 4),
    "subclass": Drifting,
    "patched": patched,
}


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("make", LAYERS)
def test_what_a_device_carries_is_applied(make, name, request):
    got = of_layer(make(CHAIN, H, bell, {"p": [0.7]}, device=DEVICES[name]()))
    request.getfixturevalue("double_precision")  # which the QNode needs, and the layer does not
    assert got == pytest.approx(of_qnode(DEVICES[name](), ideal(CHAIN)), abs=1e-10)
    assert got != pytest.approx(of_qnode(qml.device("default.qubit"), ideal(CHAIN)), abs=1e-3)


@pytest.mark.usefixtures("double_precision")
def test_all_terms_of_qpd_give_the_noisy_value():
    device = qml.add_noise(DEVICES["inserted"](), on_readout(qml.expval, qml.RX, 0.6))
    layer = mp.qpd.QPDLayer(RING, H, bell, {"p": [0.7]}, device=device, block_size=4, samples=256)
    assert of_layer(layer) == pytest.approx(of_qnode(device, ideal(RING.tensors)))


def test_each_term_of_qpd_gets_the_readout_noise():
    drawn = mp.qpd.sample(RING, Z(0), block_size=4, samples=6, heavy=1, seed=3)
    noisy, clean = (
        mp.qpd.run(drawn, device=d).values for d in (DEVICES["readout"](), "default.mixed")
    )
    assert abs(clean).max() > 0.1 and np.allclose(noisy, 0.6 * clean)


@pytest.mark.parametrize("transform", [qml.transforms.unitary_to_rot, qml.transforms.compile])
def test_a_transform_cannot_take_a_projection_for_a_unitary(transform):
    drawn = mp.qpd.sample(RING, H, block_size=4, samples=6, heavy=1, seed=3)
    assert any(type(op).__name__ == "Projection" for tape in drawn.circuits for op in tape)
    values = mp.qpd.run(drawn, device=transform(qml.device("default.qubit"))).values
    assert np.allclose(values, mp.qpd.run(drawn).values)


def test_a_plan_gets_noise_on_its_cnots():
    device, plan = (
        mixed(after(qml.noise.op_eq(qml.CNOT), qml.AmplitudeDamping, 0.2)),
        mp.plan(CHAIN),
    )
    wanted = of_qnode(device, lambda: real_gates(mp.MPSStatePrep(plan, range(3))))
    assert of_layer(mp.MPSLayer(plan, H, bell, {"p": [0.7]}, device=device)) == pytest.approx(
        wanted
    )
    assert wanted != pytest.approx(of_qnode(device, ideal(CHAIN)), abs=0.01)


@pytest.mark.parametrize("make", LAYERS)
def test_noise_finds_a_wire_by_its_label(make):
    def circuit(p):
        qml.RX(p[0], "probe")

    device = mixed(after(qml.noise.wires_in("probe"), qml.BitFlip, 0.25), None)
    got = of_layer(make(CHAIN, Z("probe"), circuit, {"p": [0.7]}, device=device))
    assert got == pytest.approx([0.5 * np.cos(0.7), -0.5 * np.sin(0.7)])


@pytest.mark.parametrize("make", LAYERS)
def test_readout_noise_reaches_shots(make):
    shots = 40_000 if make is mp.MPSLayer else 40  # for each of 1,000 samples
    layer = make(CHAIN, H, bell, {"p": [0.7]}, device=DEVICES["readout"](), shots=shots)
    assert of_layer(layer) == pytest.approx(of_qnode(DEVICES["readout"](), ideal(CHAIN)), abs=0.02)
    if make is mp.qpd.QPDLayer:  # two terms, each of a variance near 1
        assert layer.stderr.item() == pytest.approx((1.25 / 40_000) ** 0.5, rel=0.5)


def test_shots_with_flags_have_the_noise_and_the_error_that_they_should():
    drawn = mp.qpd.sample(RING, H, circuit=lambda: bell([0.7]), block_size=4, samples=6, seed=3)
    exact, sampled = (
        mp.qpd.run(drawn, device=DEVICES["coherent"](), shots=shots, seed=0)
        for shots in (None, 4000)
    )
    assert np.allclose(sampled.values, exact.values, atol=0.05)
    assert not np.allclose(sampled.values, mp.qpd.run(drawn).values, atol=0.05)


def test_a_shift_gets_no_noise_of_its_own():
    def value(p):
        device = qml.noise.insert(qml.device("default.mixed", wires=3), qml.AmplitudeDamping, 0.05)
        return of_layer(mp.MPSLayer(CHAIN, H, lambda p: qml.RY(p[0], 0), {"p": [p]}, device=device))

    assert value(1.0)[1] == pytest.approx((value(1 + 1e-5)[0] - value(1 - 1e-5)[0]) / 2e-5)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(
    ("name", "shots"),
    [("default.qubit", None), ("lightning.qubit", None), ("lightning.qubit", 20_000)]
    + [slow("default.mixed", None), slow("default.tensor", None)],
)
def test_heralds_run_under_noise(name, shots):
    ring = mp.MPS(oracle.random_tensors(6, 2, periodic=True), periodic=True)
    plan, model = mp.plan(ring, protocol="all_at_once", block_size=3), after(HADAMARD, qml.RY, 0.4)
    device, seed = qml.add_noise(qml.device(name), model), 0 if shots else None
    layer = mp.MPSLayer(plan, H, bell, {"p": [0.7]}, device=device, shots=shots, seed=seed)
    wanted = of_qnode(DEVICES["coherent"](), ideal(ring.tensors))
    assert plan.success_probability < 0.9
    assert of_layer(layer) == pytest.approx(wanted, abs=0.06 if shots else 1e-6)


@pytest.mark.parametrize("make", LAYERS)
def test_a_template_is_moved_to_a_device_that_lacks_its_labels(make):
    def circuit(p):
        qml.MPS(
            list("abc"), 2, lambda weights, wires: qml.CRY(weights[0], wires), 1, p.expand(2, 1)
        )

    model = CHAIN, Z("c") + X("b"), circuit, {"p": [0.7]}
    device = qml.transforms.cancel_inverses(qml.device("default.qubit", wires=3))
    got, wanted = (make(*model, wires=list("abc"), device=one) for one in (device, device.name))
    assert of_layer(got) == pytest.approx(of_layer(wanted))


def test_a_narrow_device_gets_groups_of_terms():
    def layer(device):
        model = Z(1) + X(22), lambda p: qml.AngleEmbedding(p.expand(24), range(24)), {"p": [0.7]}
        settings = {"samples": 2, "heavy": 1, "max_overhead": 1e30, "block_size": 4, "seed": 0}
        return mp.qpd.QPDLayer(mp.states.haar(24, 2, seed=0), *model, device=device, **settings)

    narrow = qml.transforms.cancel_inverses(qml.device("default.qubit", wires=6))
    assert of_layer(layer(narrow)) == pytest.approx(of_layer(layer("default.qubit")))


@pytest.mark.parametrize("gate", [qml.S, qml.Identity])
def test_groups_keep_the_noise_of_a_gate_that_commutes_with_them(gate):
    def circuit():
        for wire in range(8):
            gate(wire)

    state, device = [np.array([0.6, 0.8])[None, :, None]] * 8, damped_after(gate, 4)
    found = mp.qpd.expval(state, Z(0) + Z(7), circuit=circuit, device=device)
    assert found.value.item() == pytest.approx(2 * (1 - 2 * 0.64 * 0.6))


@pytest.mark.parametrize("make", LAYERS)
def test_an_idle_wire_gets_its_noise_on_a_device_that_lacks_its_label(make):
    device = damped_after(qml.Identity, 3)
    layer = make(CHAIN, Z("a"), lambda: qml.Identity("a"), wires=list("abc"), device=device)
    assert layer().item() == pytest.approx(0.4 + 0.6 * make(CHAIN, Z(0))().item())


def damped_after(gate, wires):
    return mixed(after(qml.noise.op_eq(gate), qml.AmplitudeDamping, 0.4), wires)


def test_a_controlled_matrix_keeps_its_control_values_under_shots():
    def circuit():
        qml.ControlledQubitUnitary(torch.tensor([[0j, 1], [1, 0]]), ["a", "b"], [0])

    assert mp.MPSLayer(CHAIN, Z("b"), circuit, device=Plugin(), shots=5)().item() == -1


def test_a_gate_that_pennylane_cannot_send_goes_as_its_matrix():
    def circuit(p):
        qml.pow(qml.ISWAP([0, 1]), p[0]), qml.Hadamard(0)

    got, wanted = (
        of_layer(mp.MPSLayer(CHAIN, H, circuit, {"p": [0.7]}, **where))
        for where in ({"device": Plugin(), "shots": 20_000}, {})
    )
    assert abs(wanted[1]) > 0.1 and got == pytest.approx(wanted, abs=0.03)


@pytest.mark.parametrize("make", LAYERS)
@pytest.mark.parametrize(
    "device",
    [lambda: qml.device("default.qubit"), lambda: qml.device("lightning.qubit", wires=3)]
    + [DEVICES["readout"], Plugin],
    ids=["default", "lightning", "noisy", "plugin"],
)
def test_a_seed_fixes_the_shots_of_a_device_object(device, make):
    tape = qml.tape.QuantumScript([qml.Hadamard(0)], [qml.sample(wires=0)], shots=40)
    used, other = device(), device()
    qml.execute([tape], other)
    untouched = copy.deepcopy(used)
    first, second = (make(CHAIN, [H, X(2)], device=one, shots=50, seed=1) for one in (used, other))
    assert torch.equal(values := first(), second()) and not torch.equal(values, first())
    assert np.array_equal(*(qml.execute([tape], one) for one in (used, untouched)))


@pytest.mark.parametrize("make", LAYERS)
def test_without_a_seed_a_device_object_keeps_its_own(make):
    devices = (qml.device("default.qubit", seed=5) for _ in "ab")
    with ThreadPoolExecutor(2) as pool:
        first, second = (make(CHAIN, [H, X(2)], device=d, shots=50, executor=pool) for d in devices)
        assert torch.equal(first(), second())


@pytest.mark.parametrize("make", LAYERS)
def test_a_seed_that_cannot_be_honoured_is_refused(make):
    with pytest.raises(ValueError, match="seed= cannot fix the shots of Remote"):
        make(CHAIN, H, device=Remote(), shots=5, seed=1)()


class Remote(qml.devices.Device):
    def execute(self, circuits, execution_config=None):
        raise AssertionError("Nothing may run.")


@pytest.mark.parametrize("kind", LAYERS)
def test_a_probability_of_zero_leaves_the_gradient_finite(kind):
    def turn(p):
        qml.RX(p[0], 0), qml.CNOT([1, 2])

    device = mixed(after(qml.noise.op_eq(qml.RX), qml.BitFlip, 0.25))
    zeros = [np.reshape([1.0, 0], (1, 2, 1))] * 3
    layer = kind(zeros, Z(0), turn, {"p": [0.7]}, device=device)
    assert of_layer(layer) == pytest.approx([np.cos(0.7) / 2, -np.sin(0.7) / 2])
