"""Where the layers' shots and samples come from, and arguments at their edges."""

import copy
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import pl_mpsprep as mp
from tests import oracle

LAYERS = [mp.MPSLayer, mp.qpd.QPDLayer]
TENSORS = oracle.random_tensors(3, 2)
OBSERVABLES = [qml.Z(0), qml.X(1), qml.Y(2), qml.Z(2)]


def turn(w):
    qml.RY(w[0], 0)


def turn_by_input(inputs, w):
    qml.RY(inputs[0] * w[0], 0)


@pytest.mark.parametrize("make", LAYERS)
@pytest.mark.parametrize("as_object", [False, True])
def test_only_a_seed_makes_copies_and_forks_agree(make, as_object, monkeypatch):
    def distinct(seed):
        device = qml.device("default.qubit") if as_object else "default.qubit"
        layer = make(TENSORS, OBSERVABLES, shots=500, device=device, seed=seed)
        stored = pickle.dumps(layer)
        twins = [copy.deepcopy(layer), pickle.loads(stored), pickle.loads(stored)]
        # A fork is a copy that nothing is told of, in a process of another id.
        forks = [copy.deepcopy(layer) for _ in range(2)]
        with monkeypatch.context() as patch:
            for fork in forks:
                vars(fork)["_first_process"] = layer._first_process
            patch.setattr(os, "getpid", lambda: -1)
            return len({tuple(one().tolist()) for one in twins + forks})

    assert (distinct(None), distinct(0)) == (5, 1)


def test_unseeded_jobs_differ_in_their_content():
    class ByContent(ThreadPoolExecutor):
        """Runs equal jobs once, as Dask does."""

        jobs = {}

        def submit(self, *call):
            key = pickle.dumps(call)
            if key not in self.jobs:
                self.jobs[key] = super().submit(*call)
            return self.jobs[key]

    drawn = mp.qpd.sample(TENSORS, OBSERVABLES, samples=2, seed=0)
    with ByContent(1) as pool:
        runs = [mp.qpd.run(drawn, shots=10_000, executor=pool).values for _ in range(3)]
    assert len({values.tobytes() for values in runs}) == 3


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize(
    ("make", "state", "settings"),
    [
        (mp.MPSLayer, TENSORS, {"shots": 100}),
        (mp.qpd.QPDLayer, mp.states.aklt(8), {"block_size": 4, "samples": 3, "heavy": 1}),
    ],
)
def test_activation_checkpointing_cannot_draw_again(make, state, settings, reentrant):
    def gradient(wrap, **settings):
        layer = make(state, qml.Z(0), turn_by_input, {"w": [0.9]}, seed=1, **settings)
        wrap(lambda x: layer(x) ** 2, torch.ones(1, requires_grad=True)).backward()
        return layer.weights["w"].grad

    def checkpointed(loss, x):
        return checkpoint(loss, x, use_reentrant=reentrant)

    with pytest.raises(RuntimeError, match="checkpoint.*draw other"):
        gradient(checkpointed, **settings)
    state = TENSORS  # for which both layers are exact
    assert torch.equal(gradient(checkpointed), gradient(lambda loss, x: loss(x)))


@pytest.mark.parametrize("make", LAYERS)
def test_shots_can_be_set_and_other_arguments_cannot(make):
    layer = make(TENSORS, OBSERVABLES, seed=0)
    layer.shots = 10
    assert torch.equal(layer(), make(TENSORS, OBSERVABLES, seed=0, shots=10)())
    with pytest.raises(ValueError, match="shots must be"):
        layer.shots = 0
    assert layer.shots == 10
    layer.shots = None
    assert torch.allclose(
        layer(), oracle.expectations(torch.tensor(oracle.state(TENSORS)), OBSERVABLES)
    )
    with pytest.raises(ValueError, match="takes no shots"):
        make(TENSORS, OBSERVABLES, device="default.tensor").shots = 10
    for name in ("wires", "device", "seed", "block_size"):
        with pytest.raises(AttributeError, match=f"Setting {name}"):
            setattr(layer, name, 1)

    class Own(make):
        def __init__(self):
            self.shots = None
            super().__init__(TENSORS, OBSERVABLES)
            self.wires = 3

    assert torch.allclose(Own()(), layer())


@pytest.mark.parametrize("make", LAYERS)
def test_shapes_and_names_of_weights(make):
    for shape in (np.prod([2, 3]), (np.int8(6),)):
        assert make(TENSORS, qml.Z(0), turn, {"w": shape}).weights["w"].shape == (6,)
    for name in ("values", "keys", "training", "a.b", "", 3, "inputs"):
        with pytest.raises(ValueError, match="name"):
            make(TENSORS, qml.Z(0), turn, {name: 1})
    for given, message in [((0.1, 0.2), "as a list"), ([1j], "must be real")]:
        with pytest.raises(ValueError, match=message):
            make(TENSORS, qml.Z(0), turn, {"w": given})


@pytest.mark.parametrize(
    ("make", "state", "observables", "outputs"),
    [
        (mp.MPSLayer, None, [qml.Z(0), qml.probs(), qml.probs([0])], (7,)),
        (mp.MPSLayer, TENSORS, qml.probs(), (8,)),
        (mp.MPSLayer, TENSORS, qml.Z(0), ()),
        (mp.qpd.QPDLayer, TENSORS, OBSERVABLES, (4,)),
        (mp.qpd.QPDLayer, TENSORS, qml.Z(0), ()),
    ],
)
def test_an_empty_batch_gives_no_rows(make, state, observables, outputs):
    layer = make(state, observables, turn if state is None else turn_by_input, {"w": 1})
    assert layer(torch.ones(1, 3)).shape == (1, *outputs)
    for batch in [(0,), (2, 0)]:
        inputs = torch.ones(*batch, 3, requires_grad=True)
        values = layer(inputs)
        assert values.shape == (*batch, *outputs) and values.dtype == inputs.dtype
        values.sum().backward()
        assert inputs.grad.shape == inputs.shape and not layer.weights["w"].grad.any()


@pytest.mark.parametrize("settings", [{}, {"shots": 10}])
def test_an_empty_sum_is_zero_on_a_noisy_device(settings):
    noisy = qml.add_noise(qml.device("default.mixed"), qml.NoiseModel({}))
    layer = mp.MPSLayer(TENSORS, [qml.Hamiltonian([], [])], device=noisy, **settings)
    assert layer().tolist() == [0]
