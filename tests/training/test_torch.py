"""The layers as torch modules: containers, copies, threads and torch's other modes."""

import copy
import io
import sys
from concurrent.futures import ThreadPoolExecutor

import pennylane as qml
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits
from torch.autograd import forward_ad
from torch.nn.utils import parametrize

import pl_mpsprep as mp
from tests import oracle

TENSORS = oracle.random_tensors(6, 2)
OBSERVABLES = [qml.Z(0) @ qml.X(3), qml.Y(5)]
LAYERS = [mp.MPSLayer, mp.qpd.QPDLayer]
FEATURES = torch.linspace(-1, 2, 8, dtype=torch.float64)


def turn(w):
    qml.RY(w[0], 0)


def turn_by_input(inputs):
    qml.RY(inputs.sum(), 0)


class Squared(torch.nn.Module):
    def forward(self, tensor):
        return tensor.square()


@pytest.mark.parametrize("make", LAYERS)
@pytest.mark.parametrize("change", ["tie", "parametrize", "freeze"])
def test_sites_keep_their_order(change, make):
    layer = make(TENSORS, OBSERVABLES, trainable=True)
    if change == "tie":
        setattr(layer.tensors, "3", getattr(layer.tensors, "2"))
    elif change == "parametrize":
        parametrize.register_parametrization(layer.tensors, "1", Squared())
    else:
        site = getattr(layer.tensors, "1").data
        delattr(layer.tensors, "1")
        layer.tensors.register_buffer("1", site)
    sites = [torch.view_as_complex(getattr(layer.tensors, str(k))) for k in range(6)]
    values = layer(), oracle.expectations(oracle.torch_state(sites), OBSERVABLES)
    assert torch.allclose(*values)
    gradients = (torch.autograd.grad(one.sum(), list(layer.parameters())) for one in values)
    assert all(torch.allclose(*pair, atol=1e-9) for pair in zip(*gradients, strict=True))


def test_weights_come_from_torchs_generator():
    def draws():
        torch.manual_seed(3)
        return [mp.MPSLayer(None, qml.Z(0), turn, {"w": 1}).weights["w"].item() for _ in range(2)]

    with torch.random.fork_rng():
        first, second = draws()
        assert first != second and draws() == [first, second]


@pytest.mark.parametrize("make", LAYERS)
def test_copies_of_a_used_layer_stand_alone(make):
    device = qml.device("lightning.qubit", wires=6)
    layer = make(TENSORS, OBSERVABLES, turn, {"w": [0.4]}, trainable=True, device=device)
    before = layer()
    torch.save(layer, buffer := io.BytesIO())
    copies = [copy.deepcopy(layer), torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)]
    getattr(layer.tensors, "0").data[:, 1] *= 0.1
    assert all(torch.allclose(one(), before) for one in copies)
    assert not torch.allclose(layer(), before)


@pytest.mark.parametrize("make", LAYERS)
def test_one_layer_in_several_threads(make):
    layer = make(TENSORS, OBSERVABLES, turn_by_input, trainable=make is mp.MPSLayer)

    def both_passes(x):
        value = layer(x := x.clone().requires_grad_()).sum()
        return torch.cat([value[None], *torch.autograd.grad(value, x)])

    inputs, interval = torch.linspace(0, 3, 40).reshape(40, 1), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
            before = threadpool_info()
            together = list(pool.map(both_passes, inputs))
            assert threadpool_info() == before
    finally:
        sys.setswitchinterval(interval)
    assert torch.equal(torch.stack(together), torch.stack([both_passes(x) for x in inputs]))


def test_short_features_are_padded_to_the_wires():
    layer = mp.MPSLayer(None, [qml.Z(k) for k in range(3)], wires=range(3))
    assert layer(torch.tensor([0.0, 0.0, 1.0])).tolist() == [1, -1, 1]


def in_a_qnode(x):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(x):
        mp.MPSStatePrep([x[:4].reshape(2, 2), x[4:].reshape(2, 2).square()], range(2))
        return qml.expval(qml.Z(0))

    return circuit(x)


MODELS = {
    "template": in_a_qnode,
    "loading": mp.MPSLayer(None, qml.Z(0), max_bond=1),
    "circuit": mp.MPSLayer(TENSORS, qml.Z(0), turn_by_input),
    "qpd": lambda x: mp.qpd.expval(TENSORS, qml.Z(0), circuit=lambda: turn(x)).value,
    "vector": lambda x: mp.MPS.from_vector(x).to_vector()[0],
}


def _dual(model):
    with forward_ad.dual_level():
        model(forward_ad.make_dual(FEATURES, FEATURES))


MODES = {
    "dual": _dual,
    "func.grad": lambda model: torch.func.grad(model)(FEATURES),
    "func.jvp": lambda model: torch.func.jvp(model, (FEATURES,), (FEATURES,)),
    "vmap": lambda model: torch.vmap(model)(FEATURES[None]),
    "trace": lambda model: torch.jit.trace(model, FEATURES),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("model", MODELS)
def test_modes_that_bypass_requires_grad_are_refused(model, mode):
    with pytest.raises(RuntimeError, match="pl_mpsprep cannot run under.*backward"):
        MODES[mode](MODELS[model])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
@pytest.mark.parametrize("model", ["loading", "circuit", "qpd"])
def test_compile_gives_the_eager_values_and_gradients(model):
    compiled = torch.compile(lambda x: 2 * MODELS[model](x.sin()), backend="aot_eager")
    for x in (FEATURES.clone().requires_grad_(), FEATURES.flip(0).exp().requires_grad_()):
        values = compiled(x), 2 * MODELS[model](x.sin())
        assert torch.allclose(*values)
        assert torch.allclose(*(torch.autograd.grad(one, x)[0] for one in values))
