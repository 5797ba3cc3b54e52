"""Samples on one layout, and samples that are fitted only once, in the layer and the template."""

import pickle
from functools import cache

import numpy as np
import pennylane as qml
import pytest
import torch
from cachetools import LRUCache

import pl_mpsprep as mp
from pl_mpsprep import _cache
from pl_mpsprep._interface import plan as planning
from pl_mpsprep._planning import encoding
from tests import oracle
from tests.plugins import Plugin

ROWS = np.random.default_rng(0).random((24, 13))
OBSERVABLES = [qml.Z(0) @ qml.X(3), qml.X(2)]


@cache
def layout():
    return mp.data.shared_plan(ROWS[-2:], max_cnots=4, effort=0.02)


def embedding(rows, **options):
    return mp.MPSEmbedding(rows, range(4), **options)


def by_layer(rows, **options):
    return mp.MPSLayer(None, OBSERVABLES, **options)(rows)


def encoded_vectors(rows):
    angles, _ = mp.data.encode(np.pad(rows, [(0, 0), (0, 3)]), layout(), effort=0.1)
    circuits = (oracle.lowered(mp.MPSAnsatz(row, layout(), range(4))) for row in angles)
    return np.array([oracle.simulate(gates, range(4)) for gates in circuits])


@pytest.mark.parametrize("graph", [False, True])
def test_a_batch_lowers_to_one_broadcast_circuit(graph):
    operator = pickle.loads(pickle.dumps(embedding(ROWS[:5], like=layout(), effort=0.1)))
    tape = qml.tape.QuantumScript([operator], [qml.state()])
    with qml.decomposition.toggle_graph_ctx(graph):
        (lowered,), _ = mp.lower(tape)
    assert lowered.batch_size == 5
    assert oracle.cnot_depth(lowered.operations)[0] == layout().resources().cnot_count
    direct, from_gates = qml.execute([tape, lowered], qml.device("default.qubit"))
    assert np.allclose(direct, from_gates)
    assert np.allclose(direct, encoded_vectors(ROWS[:5]), atol=1e-3)
    for single, vector in zip(qml.transforms.broadcast_expand(tape)[0], direct, strict=True):
        assert np.allclose(oracle.simulate(oracle.lowered(*single.operations), range(4)), vector)


@pytest.mark.parametrize("on_plugin", [False, True])
def test_a_layer_loads_on_the_layout(on_plugin):
    settings = {"device": Plugin(), "shots": 20_000} if on_plugin else {}
    values = by_layer(torch.tensor(ROWS[:3]), like=layout(), effort=0.1, **settings)
    for got, vector in zip(values, torch.tensor(encoded_vectors(ROWS[:3])), strict=True):
        wanted = oracle.expectations(vector, OBSERVABLES)
        assert torch.allclose(got, wanted, rtol=0, atol=0.03 if on_plugin else 1e-3)
    if on_plugin:
        assert set(settings["device"].cnots()) == {layout().resources().cnot_count}


def as_states(rows, **options):
    return by_layer([mp.MPS.from_vector(row) for row in rows], **options)


@pytest.mark.parametrize(
    ("load", "on_layout"),
    [
        (embedding, True),
        (embedding, False),
        (by_layer, True),
        (by_layer, False),
        (as_states, False),
    ],
)
def test_shuffled_epochs_fit_each_sample_once(load, on_layout, monkeypatch):
    options, fitted = {"min_fidelity": 0.5, "protocol": "sequential"}, []
    if on_layout:
        options = {"like": layout(), "effort": 0.1}
    module, name = (encoding, "encoded") if on_layout else (planning, "choose")
    fit = getattr(module, name)

    def counted(samples, *arguments, **keywords):
        fitted.append(len(samples) if on_layout else 1)
        return fit(samples, *arguments, **keywords)

    monkeypatch.setattr(module, name, counted)
    monkeypatch.setattr(_cache, "_kept", LRUCache(1000))
    for epoch in range(2):
        for batch in np.split(np.random.default_rng(epoch).permutation(ROWS), 3):
            load(batch, **options)
    assert sum(fitted) == len(ROWS)


def test_the_memory_of_samples_is_bounded_and_tells_options_apart(monkeypatch):
    monkeypatch.setattr(_cache, "_kept", kept := LRUCache(5000, _cache._bytes))
    whole, cut = by_layer(ROWS), by_layer(ROWS, max_bond=1)
    assert 0 < len(kept) < len(ROWS) and not torch.allclose(whole, cut, atol=0.01)
    assert torch.allclose(by_layer(ROWS), whole)


@pytest.mark.parametrize("load", [embedding, by_layer])
@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (torch.ones(2, 16, requires_grad=True), {}, "no gradient"),
        (ROWS[:2] + 1j * ROWS[2:4], {}, "complex"),
        (ROWS[:2], {"min_fidelity": 0.9999}, "sample . has fidelity"),
        (ROWS[:2], {"max_cnots": 1}, "max_cnots"),
    ],
)
def test_misuse_is_named(load, rows, options, message):
    with pytest.raises(ValueError, match=message):
        load(rows, like=layout(), effort=0.1, **options)


def test_a_layout_of_other_wires_is_refused():
    with pytest.raises(ValueError, match="plan on 4 wires, but wires has 5"):
        mp.MPSEmbedding(ROWS, range(5), like=layout())
