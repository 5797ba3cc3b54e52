"""Programs written against a release keep working, and what they stored keeps loading."""

import copy
import functools
import json
import lzma
import pickle
import re
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle
from tests.marks import noisy
from tests.released import record

RELEASED = Path(__file__).parent
RELEASES = [path.parent for path in sorted(RELEASED.glob("*/signatures.json"))]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Their constructors take private types, so only the library can call them.
MADE_BY_US = {"pl_mpsprep.Plan", "pl_mpsprep.qpd.Samples", "pl_mpsprep.qpd.Results"}

every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
with_plan_files = pytest.mark.parametrize(
    "release", [path for path in RELEASES if any(path.glob("*.plan"))], ids=lambda path: path.name
)
with_models = pytest.mark.parametrize(
    "release", [path for path in RELEASES if any(path.glob("models.pt"))], ids=lambda p: p.name
)


def accepts(now, before):
    """Tell whether every call that suited the parameters `before` means the same `now`."""
    ordered = [one for one in before if one[1] in POSITIONAL]
    added = [one for one in now if one not in before]
    optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    return now[: len(ordered)] == ordered and all(one in now for one in before) and optional


@every_release
def test_signatures_still_hold(release):
    texts = (release / "signatures.json").read_text(), json.dumps(record.signatures())
    # PennyLane moves its classes between modules, and a default may be one of them.
    before, now = (json.loads(re.sub(r"class 'pennylane[\w.]*\.", "", text)) for text in texts)
    for name in ("pl_mpsprep.qpd.expval", "pl_mpsprep.qpd.sample"):  # a default that may change
        (isometry,) = (one for one in before[name] if one[0] == "isometry")
        isometry[2] = repr("auto")
    assert len(before) > 100 and not before.keys() - now.keys()
    broken = {name for name, old in before.items() if old and not accepts(now[name], old)}
    assert broken <= MADE_BY_US


@every_release
def test_pickled_states_load(release):
    states = pickle.loads((release / "states.pkl").read_bytes())
    oracle.assert_prepares(states["chain"], oracle.state(record.CHAIN))
    oracle.assert_prepares(states["uniform"], oracle.state([record.CELL] * 6))
    vector, small = record.FEATURES[0].numpy() ** 3, states["compressed"]
    overlap = np.vdot(oracle.state(small.tensors), vector) / np.linalg.norm(vector)
    assert 0 < small.truncation_error == pytest.approx(1 - abs(overlap) ** 2)
    states["trainable"].to_vector()[0].real.backward()
    assert all(tensor.grad.any() for tensor in states["trainable"].tensors)


@every_release
def test_pickled_plans_load(release):
    plans = pickle.loads((release / "plans.pkl").read_bytes())
    assert plans["sequential"] == mp.plan(record.CHAIN)
    assert (plans["heralded"].protocol, plans["heralded"].blocks) == ("all_at_once", (4, 4))
    for plan, tensors in ((plans["sequential"], record.CHAIN), (plans["heralded"], record.RING)):
        wires = range(plan.num_wires)
        vector = oracle.simulate(oracle.lowered(mp.MPSStatePrep(plan, wires)), wires)
        assert np.allclose(vector / plan.success_probability**0.5, oracle.state(tensors), atol=1e-7)


@pytest.mark.parametrize("name", ["trainable", "uniform", "loading", "device", "qpd"])
@every_release
def test_whole_layers_load(release, name):
    layer = torch.load(release / "layers.pt", weights_only=False)[name]
    row = record.FEATURES[0]
    tensors = {"loading": [row[None, :, None]], "trainable": record.CHAIN, "device": record.CHAIN}
    angles = torch.tensor(record.ANGLES, dtype=torch.float64, requires_grad=True)
    vector = oracle.torch_state(tensors.get(name, [record.CELL] * 6))
    expected = oracle.expectations(vector, record.OBSERVABLES, lambda: record.ansatz(angles))
    layer.zero_grad()
    values = layer(row) if name == "loading" else layer()
    (values.sum() + expected.sum()).backward()
    assert torch.allclose(values, expected, atol=1e-9)
    assert torch.allclose(layer.weights["angles"].grad, angles.grad, atol=1e-9)
    layer.load_state_dict(layer.state_dict())


@with_plan_files
@pytest.mark.parametrize("name", ["sequential", "heralded", "fitted", "truncated"])
def test_plan_files_and_pickles_keep_their_circuits(release, name):
    mps = mp.MPS(record.RING, True) if name == "heralded" else mp.MPS(record.CHAIN)
    fidelity, cnots = json.loads((release / "plans.json").read_text())[name]
    pickled = pickle.loads((release / "plans.pkl").read_bytes())[name]
    for plan in (mp.Plan.load(release / f"{name}.plan"), pickled):
        oracle.assert_within(mps, plan)
        assert (plan.fidelity, plan.resources().cnot_count) == (fidelity, cnots)
        if name != "heralded":
            assert plan.with_angles(plan.angles).fidelity == pytest.approx(fidelity)


@with_plan_files
def test_a_layer_keeps_its_fitted_circuit_and_takes_its_old_weights(release):
    layers = torch.load(release / "layers.pt", weights_only=False)
    for name, weights in torch.load(release / "weights.pt", weights_only=True).items():
        layers[name].load_state_dict(weights)
    gates = oracle.lowered(mp.MPSStatePrep(mp.Plan.load(release / "fitted.plan"), range(4)))
    vector = torch.tensor(oracle.simulate(gates, range(4)))
    expected = oracle.expectations(vector, record.OBSERVABLES, lambda: record.ansatz(record.ANGLES))
    assert torch.allclose(layers["planned"](), expected, atol=1e-9)


def models(release):
    return torch.load(release / "models.pt", weights_only=False)


def prepared(operator):
    return oracle.simulate(oracle.lowered(operator), range(4))


@with_models
def test_rows_of_angles_keep_their_meaning(release):
    with np.load(release / "rows.npz") as stored:
        rows, vectors, fidelities = stored["rows"], stored["vectors"], stored["fidelities"]
    waves = record.WAVES / np.linalg.norm(record.WAVES, axis=1, keepdims=True)
    assert np.allclose(abs((waves * vectors).sum(axis=1)) ** 2, fidelities)
    for layout in (mp.Plan.load(release / "layout.plan"), models(release)["plans"]["layout"]):
        assert np.allclose(mp.data.decode(rows, layout), vectors, atol=1e-12)
        assert np.allclose([prepared(mp.MPSAnsatz(row, layout, range(4))) for row in rows], vectors)


@with_models
def test_ground_states_and_their_plans_load(release):
    stored = models(release)
    lowest = np.linalg.eigh(qml.matrix(record.ISING, [1, 2, 3, 4]))[1][:, 0]
    assert abs(np.vdot(lowest, oracle.state(stored["ground"].tensors))) == pytest.approx(1)
    for plan in (stored["plans"]["ground"], mp.Plan.load(release / "ground.plan")):
        oracle.assert_within(stored["ground"], plan)
    oracle.assert_within(mp.MPS.from_vector(record.WAVES[1]), stored["plans"]["like"])
    oracle.assert_within(mp.MPS(record.CHAIN), stored["plans"]["trained"])
    assert np.allclose(stored["amplitudes"].to_vector()[[6, 9]], [0.6, -0.8j])


@with_models
def test_pickled_templates_load(release):
    state, embedding, ansatz = models(release)["operators"]
    with np.load(release / "rows.npz") as stored:
        assert np.allclose(prepared(ansatz), stored["vectors"][0])
    assert np.allclose(prepared(state), oracle.state(record.CHAIN), atol=1e-7)
    wave = record.WAVES[0] / np.linalg.norm(record.WAVES[0])
    assert np.allclose(prepared(embedding), wave, atol=1e-7)


@with_models
@pytest.mark.parametrize(
    "name", ["angles", "ground", "labelled", "like", "budget", "probs", "mixed", "qpd"]
)
# The ground state has the wires 1 to 4, and the circuit names its sites.
@pytest.mark.filterwarnings("ignore:The state has the wires")
def test_models_give_the_values_that_they_gave(release, name):
    stored = models(release)
    layers, values = stored["layers"], stored["values"][name]
    # A layer with like= fits its inputs anew, and a descent ends only near its minimum.
    tolerance = 1e-2 if name == "like" else 1e-9
    assert torch.allclose(record.output(layers, name), values, atol=tolerance)
    weights = copy.deepcopy(stored["weights"][name])  # they share the layer's memory
    for parameter in layers[name].parameters():
        torch.nn.init.ones_(parameter)
    layers[name].load_state_dict(weights)
    assert torch.allclose(record.output(layers, name), values, atol=tolerance)


@with_models
def test_trained_angles_load_into_a_new_layer(release):
    stored, model = models(release), (record.OBSERVABLES, record.ansatz, {"angles": [0.0, 0.0]})
    layer = mp.MPSLayer(mp.Plan.load(release / "fitted.plan"), *model, trainable="angles")
    layer.load_state_dict(stored["weights"]["angles"])
    vector = torch.tensor(prepared(mp.MPSStatePrep(stored["plans"]["trained"], range(4))))
    angles = stored["weights"]["angles"]["weights.angles"]
    expected = oracle.expectations(vector, record.OBSERVABLES, lambda: record.ansatz(angles))
    assert torch.allclose(layer(), expected, atol=1e-9)
    assert torch.allclose(layer(), stored["values"]["angles"], atol=1e-9)


@every_release
@pytest.mark.parametrize("name", ["chain", "ring"])
def test_pickled_decompositions_prepare_their_states(release, name):
    stored = (release / f"{name}_stages.pkl").read_bytes()
    if (release.name, name) == ("89db97d", "ring"):
        with pytest.raises(ValueError, match="Decompose its template again"):
            pickle.loads(stored)
        return
    expected = oracle.state(record.RING if name == "ring" else record.CHAIN)
    for operators in pickle.loads(stored):
        wires = sorted({wire for operator in operators for wire in operator.wires})
        gates = [gate for operator in operators for gate in oracle.lowered(operator)]
        tape = qml.tape.QuantumScript(operators, [qml.state()])
        (simulated,) = qml.execute([tape], qml.device("default.qubit", wires=wires))
        for vector in (oracle.simulate(gates, wires), simulated):
            assert np.allclose(vector / np.linalg.norm(vector), expected, atol=1e-7)


@pytest.mark.parametrize("name", ["blocks", "whole"])
@pytest.mark.parametrize(
    "release", ["273d54d", "662a09b", "6c72aef"]
)  # 89db97d could not pickle them
@noisy
def test_pickled_samples_run_and_their_results_combine(release, name):
    samples, runs = pickle.loads((RELEASED / release / "qpd.pkl").read_bytes())[name]
    for results, values, before in runs:
        now = mp.qpd.combine(samples, results)
        assert np.allclose(results.values, values, atol=1e-12)
        assert np.allclose([now.value, now.stderr], [before.value, before.stderr], atol=1e-12)
    _, values, exact = runs[0]
    assert len(samples.circuits) == len(values)
    real_gates = qml.add_noise(qml.device("default.qubit"), qml.NoiseModel({}))
    for options in ({}, {"method": "circuits"}, {"device": real_gates}):
        again = mp.qpd.combine(samples, mp.qpd.run(samples, **options))
        assert torch.allclose(again.value, exact.value, atol=1e-6)


@functools.cache
def varied():
    return pickle.loads(lzma.decompress((RELEASED / "6c72aef" / "varied.pkl.xz").read_bytes()))


@pytest.mark.parametrize("isometry", ["seq", "tree", "bell"])
@pytest.mark.parametrize("state", ["ring", "sectors", "short"])
@noisy
def test_samples_of_every_isometry_run_as_they_did(state, isometry):
    samples, runs, estimates, circuits = varied()[f"qpd {state} {isometry}"]
    for results, before in zip(runs, estimates):
        now = mp.qpd.combine(samples, results)
        assert np.allclose([now.value, now.stderr], [before.value, before.stderr], atol=1e-12)
    for method in ("auto", "circuits"):
        again = mp.qpd.combine(samples, mp.qpd.run(samples, method=method))
        assert torch.allclose(again.value, estimates[0].value)
    assert len(samples.circuits) == len(circuits) and samples.cnot_depth() > 0


@pytest.mark.parametrize("name", ["amplified", "split", "approximate", "line", "fitted"])
def test_templates_of_every_protocol_keep_their_gates(name):
    template, stages, leaves, resources = varied()[f"template {name}"]
    # The last digits of the expected depth go by the processor.
    assert astuple(template.plan.resources()) == pytest.approx(astuple(resources), rel=1e-9)
    for operators in ([template], stages, leaves):
        gates = [gate for operator in operators for gate in oracle.lowered(operator)]
        vector = oracle.simulate(gates, range(8))
        overlap = np.vdot(oracle.state(record.RING), vector) / np.linalg.norm(vector)
        assert abs(overlap) ** 2 == pytest.approx(template.plan.fidelity)


def test_embeddings_and_cost_models_load():
    wave = record.WAVES[0] / np.linalg.norm(record.WAVES[0])
    for embedding in varied()["operators"][1:3]:
        vector = prepared(embedding)
        assert abs(np.vdot(vector, embedding.data[0])) == pytest.approx(1)
        assert abs(np.vdot(vector, wave)) > 0.8
    model, optimum = varied()["paper"]
    assert model.best_split() == pytest.approx(optimum)
