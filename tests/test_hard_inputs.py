"""Every kind of hard input, through each protocol, the layer and QPD."""

import copy

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle
from tests.hard_inputs import BAD_INPUTS, HARD_INPUTS, HARD_VECTORS

PROTOCOLS = [
    {},
    {"protocol": "sequential"},
    {"protocol": "all_at_once"},
    {"protocol": "split"},
    {"protocol": "split", "amplify_splits": True},
    {"protocol": "amplified"},
    {"protocol": "approximate", "error": 1e-9},
    {"isometry": "seq_aa"},
    {"isometry": "ren_aa"},
]


def observables_on(width):
    return [qml.X(0) + 0.3 * qml.Z(width - 1), qml.prod(*(qml.Y(w) for w in range(width)[-2:]))]


def live(tensors):
    arrays = (np.array(tensor) for tensor in tensors)
    return [
        torch.tensor(a + (0j if a.dtype.kind == "c" else np.float64(0)), requires_grad=True)
        for a in arrays
    ]


def assert_same_gradients(value, expected, tensors, tolerance=1e-8):
    assert abs(value.item() - expected.item()) < tolerance
    pairs = zip(
        tensors, torch.autograd.grad(value, tensors), torch.autograd.grad(expected, tensors)
    )
    for tensor, got, wanted in pairs:
        # Entries far apart in size have gradients far apart the other way.
        scale = max(float(wanted.abs().max()), 1 / float(tensor.detach().abs().max()))
        assert float((got - wanted).abs().max()) < tolerance * scale


@pytest.mark.parametrize(
    "options", PROTOCOLS, ids=lambda options: "-".join(map(str, options.values()))
)
@pytest.mark.parametrize("name", HARD_INPUTS)
def test_gates_are_exact(name, options):
    tensors, periodic = HARD_INPUTS[name]
    before = copy.deepcopy(tensors)
    expected = oracle.state([np.array(tensor) for tensor in tensors])
    oracle.assert_prepares(mp.MPS(tensors, periodic), expected, **options)
    assert all(np.array_equal(a, b) for a, b in zip(tensors, before))


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit"])
@pytest.mark.parametrize("name", HARD_INPUTS)
def test_layer_is_exact(name, device):
    mps = mp.MPS(*HARD_INPUTS[name])
    observables = observables_on(mps.num_wires)

    def circuit(angle):
        qml.RX(angle[0], 0)

    layer = mp.MPSLayer(mps, observables, circuit, {"angle": [0.4]}, trainable=True, device=device)
    vector = oracle.torch_state(layer.mps.tensors)
    expected = oracle.expectations(vector, observables, lambda: circuit(layer.weights["angle"]))
    assert_same_gradients(layer().sum(), expected.sum(), list(layer.parameters()))


SHORT_OF_RANK = {"bonds above their rank", "padded ring", "tiny Schmidt values"}
SEVERAL_SECTORS = {"GHZ", "Néel", "Majumdar-Ghosh"}


def template_value(mps, observable):
    @qml.qnode(qml.device("default.qubit", wires=mps.num_wires))
    def circuit():
        mp.MPSStatePrep(mps, range(mps.num_wires))
        return qml.expval(observable)

    return circuit()


def qpd_value(mps, observable):
    return mp.qpd.expval(mps, observable, block_size=len(mps), samples=10**5).value


@pytest.mark.parametrize("route", [template_value, qpd_value])
@pytest.mark.parametrize("name", HARD_INPUTS)
def test_circuit_gradient_is_exact_or_names_the_layer(name, route):
    tensors, periodic = live(HARD_INPUTS[name][0]), HARD_INPUTS[name][1]
    mps = mp.MPS(tensors, periodic)
    observable = observables_on(mps.num_wires)[0]
    try:
        value = route(mps, observable)
    except ValueError as error:
        assert name in SHORT_OF_RANK | SEVERAL_SECTORS and "MPSLayer" in str(error)
    else:
        expected = oracle.expectations(oracle.torch_state(tensors), [observable])[0]
        assert_same_gradients(value, expected, tensors)


@pytest.mark.parametrize("isometry", ["auto", "seq", "bell"])
@pytest.mark.parametrize("name", HARD_INPUTS)
def test_qpd_is_within_its_error(name, isometry):
    mps = mp.MPS(*HARD_INPUTS[name])
    observables = observables_on(mps.num_wires)
    result = mp.qpd.expval(mps, observables, samples=300, isometry=isometry, seed=0)
    expected = oracle.expectations(oracle.torch_state(mps.tensors), observables)
    assert ((result.value - expected).abs() <= 5 * result.stderr + 1e-9).all()


@pytest.mark.parametrize("name", HARD_VECTORS)
def test_data_vector_is_padded_and_normalised(name):
    entries = np.array(HARD_VECTORS[name], dtype=float)
    mps = mp.MPS.from_vector(HARD_VECTORS[name])
    expected = np.pad(entries / abs(entries).max(), (0, 2**mps.num_wires - len(entries)))
    oracle.assert_prepares(mps, expected / np.linalg.norm(expected))


@pytest.mark.parametrize("name", HARD_VECTORS)
def test_data_vector_has_the_exact_gradient(name):
    x = torch.tensor(HARD_VECTORS[name], dtype=torch.float64, requires_grad=True)
    width = max(1, (len(x) - 1).bit_length())
    observable = observables_on(width)[0]
    vector = oracle.torch_state([torch.nn.functional.pad(x, (0, 2**width - len(x)))[None, :, None]])
    value = mp.MPSLayer(None, observable)(x)
    assert_same_gradients(value, oracle.expectations(vector, [observable])[0], [x])
    (capped,) = torch.autograd.grad(mp.MPSLayer(None, observable, max_bond=1)(x), x)
    assert capped.isfinite().all()


@pytest.mark.parametrize("options", PROTOCOLS)
def test_product_state_has_no_cnot(options):
    tensors = [np.pad(t, ((0, 1), (0, 0), (0, 1))) for t in oracle.random_tensors(30, 1)]
    gates, _ = oracle.gates_of(mp.MPS(tensors, periodic=True), **options)
    assert oracle.cnot_depth(gates)[0] == 0


@pytest.mark.parametrize("name", ["zero padding", "bonds above their rank"])
def test_cost_is_that_of_the_true_rank(name):
    plain = mp.plan(HARD_INPUTS["no canonical form"][0]).resources()
    assert mp.plan(HARD_INPUTS[name][0]).resources() == plain


@pytest.mark.parametrize("name", BAD_INPUTS)
@pytest.mark.parametrize(
    "use",
    [
        mp.plan,
        lambda tensors: mp.MPS(tensors).to_vector(),
        lambda tensors: mp.MPSStatePrep(tensors, range(len(tensors))),
        lambda tensors: mp.MPSLayer(tensors, qml.Z(0))(),
        lambda tensors: mp.qpd.expval(tensors, qml.Z(0)),
    ],
)
def test_bad_input_names_its_cause(name, use):
    tensors, message = BAD_INPUTS[name]
    with pytest.raises(ValueError, match=message):
        use(tensors)
