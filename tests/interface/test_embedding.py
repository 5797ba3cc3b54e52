import pickle

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep import _gradients
from tests import oracle

RNG = np.random.default_rng(0)
BATCH = np.vstack([oracle.gaussian(RNG, 2, 13), np.linspace(0, 1, 13), np.eye(13)[5]])
OBSERVABLE = qml.Z(0) @ qml.X(3) + 0.5 * qml.X(2)

pytestmark = pytest.mark.usefixtures("double_precision")


def compressed(row, max_bond=2):
    return oracle.torch_state(mp.MPS.from_vector(row, max_bond).tensors)


def exact(rows, max_bond=2, circuit=lambda: None):
    return torch.cat(
        [oracle.expectations(compressed(r, max_bond), [OBSERVABLE], circuit) for r in rows]
    )


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    "device", ["default.qubit", "lightning.qubit", "default.mixed", "default.tensor"]
)
def test_batch_on_every_simulator(device, first):
    @qml.qnode(qml.device(device, wires=5))
    def circuit(features):
        if not first:
            qml.X(4)
        mp.MPSEmbedding(features, range(4), max_bond=2)
        return qml.expval(OBSERVABLE)

    assert np.allclose(circuit(BATCH), exact(BATCH)) and np.allclose(
        circuit(BATCH[0]), exact(BATCH)[0]
    )


def test_it_stands_for_amplitude_embedding():
    def state(template):
        tape = qml.tape.QuantumScript(
            [template(BATCH, range(4), pad_with=0.3, normalize=True)], [qml.state()]
        )
        return qml.execute([tape], qml.device("default.qubit"))[0]

    assert np.allclose(state(mp.MPSEmbedding), state(qml.AmplitudeEmbedding))


@pytest.mark.parametrize("graph", [False, True])
def test_one_sample_lowers_to_our_gates(graph):
    op = mp.MPSEmbedding(BATCH[0], range(4), max_bond=2, connectivity="line")
    with qml.decomposition.toggle_graph_ctx(graph):
        gates = oracle.lowered(pickle.loads(pickle.dumps(op)))
    assert np.allclose(oracle.simulate(gates, range(4)), compressed(BATCH[0]), atol=1e-9)
    assert oracle.cnot_depth(gates)[0] <= 5


@pytest.mark.parametrize("options", [{}, {"max_cnots": 2}], ids=str)
def test_a_lowered_batch_has_the_simulators_states(options):
    batch, options = (BATCH.real, {"effort": 0.05, **options}) if options else (BATCH, {})
    tape = qml.tape.QuantumScript([mp.MPSEmbedding(batch, range(4), **options)], [qml.state()])
    (vectors,) = qml.execute([tape], qml.device("default.qubit"))
    for sample, vector in zip(mp.lower(tape)[0], vectors, strict=True):
        assert np.allclose(oracle.simulate(sample.operations, range(4)), vector, atol=1e-9)
        assert oracle.cnot_depth(sample.operations)[0] <= options.get("max_cnots", 9)
    with pytest.raises(ValueError, match="pl_mpsprep.lower"):
        oracle.lowered(*tape.operations)


def torch_layer(device, method, max_bond):
    @qml.qnode(qml.device(device, wires=4), diff_method=method)
    def circuit(inputs, angle):
        mp.MPSEmbedding(inputs, range(4), max_bond=max_bond)
        qml.CRY(angle, [2, 3])
        return qml.expval(OBSERVABLE)

    return qml.qnn.TorchLayer(circuit, {"angle": ()}, {"angle": torch.tensor(0.7)})


@pytest.mark.parametrize("max_bond", [2, None])
@pytest.mark.parametrize("rows", [BATCH.real[:2], BATCH.real[2:]], ids=["generic", "everyday"])
@pytest.mark.parametrize(
    ("device", "method"),
    [
        ("default.qubit", "best"),
        ("lightning.qubit", "best"),
        ("lightning.qubit", "adjoint"),
        ("default.qubit", "adjoint"),
    ],
)
def test_torch_layer_has_the_exact_gradient_or_names_the_cure(device, method, rows, max_bond):
    layer, x = torch_layer(device, method, max_bond), torch.tensor(rows, requires_grad=True)
    both = [exact(x, max_bond, lambda: qml.CRY(layer.angle, [2, 3]))]
    try:
        both.append(layer(x))
    except ValueError as error:
        assert "MPSLayer" in str(error) and (device, method) == ("default.qubit", "adjoint")
        return
    assert torch.allclose(*both)
    for got, wanted in zip(*(torch.autograd.grad(v.sum(), [x, layer.angle]) for v in both)):
        assert torch.allclose(got, wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("device", "method", "is_lowered"),
    [
        ("lightning.qubit", "best", False),
        ("lightning.qubit", "adjoint", True),
        ("default.qubit", "parameter-shift", False),
    ],
)
@pytest.mark.parametrize("row", [BATCH[0, :9], np.eye(10)[3]], ids=["padded", "one-hot"])
def test_gates_have_the_gradient_of_features_of_low_rank(row, device, method, is_lowered):
    @qml.qnode(qml.device(device, wires=4), diff_method=method)
    def circuit(features):
        mp.MPSEmbedding(features, range(4), connectivity="line")
        return qml.expval(OBSERVABLE)

    features = torch.tensor(row, requires_grad=True)
    vector = torch.cat([features, torch.zeros(16 - len(row))]) / features.norm() + 0j
    wanted = (vector.conj() @ torch.tensor(qml.matrix(OBSERVABLE, range(4)) + 0j) @ vector).real
    got = mp.lower(circuit)(features) if is_lowered else circuit(features)
    assert torch.allclose(got, wanted)
    assert torch.allclose(*(torch.autograd.grad(value, features)[0] for value in (got, wanted)))


def test_low_rank_on_many_wires_names_the_routes_that_have_a_gradient():
    embedding = mp.MPSEmbedding(torch.ones(5, requires_grad=True), range(11), max_bond=2)
    with pytest.raises(ValueError, match="Above 10 wires.*MPSLayer.*backprop"):
        embedding.decomposition()


def test_too_large_a_bond_is_not_taken_for_a_norm_of_zero(monkeypatch):
    chain = mp.states.haar(6, 4, seed=0).tensors
    assert _gradients._log_norm([0 * tensor for tensor in chain]) == -np.inf
    monkeypatch.setattr("pl_mpsprep._mps.canonical.MAX_BOND", 2)
    with pytest.raises(ValueError, match="above the limit"):
        _gradients._log_norm(chain)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(5), range(2)), "5 features for 2 wires"),
        ((np.eye(4) * [1, 1, 0, 1], range(2)), "Sample 2.*norm zero"),
        ((np.ones((2, 2, 4)), range(2)), "one axis for the batch"),
        (([1, np.nan], range(1)), "NaN"),
        ((np.ones(4), [0, 0]), "distinct"),
        ((np.ones(4), range(2), 0), "max_bond"),
    ],
)
def test_misuse_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mp.MPSEmbedding(*arguments)


@pytest.mark.parametrize("graph", [False, True])
def test_adjoint_method_of_default_qubit_trains_one_sample(graph):
    layer = torch_layer("default.qubit", "adjoint", 2)
    x = torch.tensor(BATCH.real[0], requires_grad=True)
    with qml.decomposition.toggle_graph_ctx(graph):
        both = layer(x), exact([x], 2, lambda: qml.CRY(layer.angle, [2, 3]))[0]
    for got, wanted in zip(*(torch.autograd.grad(value, [x, layer.angle]) for value in both)):
        assert wanted.abs().max() > 0.01 and torch.allclose(got, wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize("first", [BATCH[0], BATCH[::-1]], ids=["one", "batch"])
def test_a_lowered_kernel_gives_the_squared_cosines(first):
    @mp.lower
    @qml.qnode(qml.device("default.qubit"))
    def kernel(first, second):
        mp.MPSEmbedding(first, range(4))
        qml.adjoint(mp.MPSEmbedding)(second, range(4))
        return qml.probs(wires=range(4))

    a, b = (rows / np.linalg.norm(rows, axis=-1, keepdims=True) for rows in (first, BATCH))
    assert np.allclose(kernel(first, BATCH)[:, 0], abs((a.conj() * b).sum(axis=1)) ** 2)


def test_traced_features_name_what_works_under_jit():
    tracer = type("DynamicJaxprTracer", (), {})()
    for features in (tracer, [tracer, 1.0]):
        with pytest.raises(ValueError, match="data.encode.*MPSAnsatz"):
            mp.MPSEmbedding(features, range(2))
