"""A state_dict tells what decided its layer's state, and a cast keeps that state."""

import copy
import io

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle

LAYERS = [mp.MPSLayer, mp.qpd.QPDLayer]
TENSORS = oracle.random_tensors(4, 2)
OBSERVABLES = [qml.Z(0) @ qml.X(1), qml.Y(2) + qml.X(3)]
CELL = oracle.random_tensors(4, 2, periodic=True)[0]


def through_a_file(layer):
    torch.save(torch.nn.ModuleList([layer]).state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def load(layer, state):
    torch.nn.ModuleList([layer]).load_state_dict(state, strict=True)


def labelled(*wires):
    return mp.MPS(TENSORS)._labelled(wires)


def turned(angle):
    plan = mp.plan(TENSORS)
    return plan.with_angles(plan.angles + angle)


PAIRS = {
    "wires": lambda: [(labelled(2, 0, 1, 3), {}), (labelled(0, 1, 2, 3), {})],
    "wires ": lambda: [(TENSORS, {"wires": "abcd"}), (TENSORS, {"wires": np.arange(4)})],
    "length": lambda: [(mp.MPS.uniform(CELL, length), {}) for length in (4, 6)],
    "max_bond": lambda: [(None, {"max_bond": 2}), (None, {})],
    "max_error": lambda: [(None, {"max_error": 0.1}), (None, {"max_error": 0.2})],
    "like": lambda: [(None, {"like": mp.plan(TENSORS)}), (None, {})],
    "max_cnots": lambda: [(TENSORS, {"max_cnots": count}) for count in (1, 2)],
    "plan": lambda: [(turned(0.1), {}), (turned(0.2), {})],
}


@pytest.mark.parametrize("name", PAIRS)
def test_other_settings_warn_by_name(name):
    layers = [mp.MPSLayer(state, OBSERVABLES, **settings) for state, settings in PAIRS[name]()]
    for saved, other in (layers, layers[::-1]):
        state = through_a_file(saved)
        halved = {key: (value.half() + value.half()) / 2 for key, value in state.items()}
        load(copy.deepcopy(saved), state)
        for form in (state, dict(state), halved):
            with pytest.warns(UserWarning, match=f"differ: {name}"):
                load(copy.deepcopy(other), form)


@pytest.mark.parametrize("make", LAYERS)
@pytest.mark.parametrize("make_other", LAYERS)
def test_every_kind_of_layer_checks_the_others_wires(make, make_other):
    saved = make(labelled(2, 0, 1, 3), OBSERVABLES, trainable=True)
    load(make_other(TENSORS, OBSERVABLES, wires=np.array([2, 0, 1, 3])), through_a_file(saved))
    plain = make_other(TENSORS, OBSERVABLES)
    load(make(labelled(0, 1, 2, 3), OBSERVABLES), through_a_file(plain))
    for form in (through_a_file(plain), dict(through_a_file(plain))):
        with pytest.warns(UserWarning, match=r"wires was the default, and here is \[2, 0, 1, 3\]"):
            load(saved, form)
    old = through_a_file(saved)
    del old["0.record"]
    old["0.format_version"] = torch.tensor(1)
    old._metadata["0"]["version"] = 1
    load(saved, old)
    load(saved, dict(old))


class Qubit:
    """A label with Python's default repr."""


def test_labels_are_recorded_as_any_process_would_have_them():
    def layer(*wires):
        return mp.MPSLayer(TENSORS, qml.Z("a"), wires=wires)

    saved = layer(Qubit(), (Qubit(), 1), frozenset([0, 8]), "a")
    load(layer(Qubit(), (Qubit(), 1), frozenset([8, 0]), "a"), through_a_file(saved))
    with pytest.warns(UserWarning, match="differ: wires"):
        load(layer(Qubit(), (Qubit(), 2), frozenset([0, 8]), "a"), through_a_file(saved))
    load(layer(*qml.numpy.array([2, 0, 1, 3])), through_a_file(layer(2, 0, 1, 3)))


def test_a_plan_is_recorded_as_its_file_has_it(tmp_path):
    turned(0.1).save(tmp_path / "plan")
    plans = turned(0.1), mp.Plan.load(tmp_path / "plan")
    load(mp.MPSLayer(plans[0], OBSERVABLES), through_a_file(mp.MPSLayer(plans[1], OBSERVABLES)))
    first, second = (mp.MPSLayer(None, OBSERVABLES, like=plan) for plan in plans)
    load(first, through_a_file(second))
    first, second = (mp.MPSLayer(turned(x), OBSERVABLES, trainable="angles") for x in (0.1, 0.2))
    load(first, through_a_file(second))
    assert torch.equal(first(), second())


def test_a_saved_layout_replaces_the_layers_own():
    layouts = mp.plan(TENSORS), mp.plan(mp.states.ghz(4))
    saved, other = (mp.MPSLayer(None, OBSERVABLES, like=layout) for layout in layouts)
    with pytest.warns(UserWarning, match="another layout of like="):
        load(other, through_a_file(saved))
    load(saved, through_a_file(other))
    vector = torch.tensor(oracle.state(TENSORS))
    assert torch.allclose(other(vector), oracle.expectations(vector, OBSERVABLES), atol=1e-5)


def regauged(tensors, gauge):
    """Return the same state with the matrix on every bond of two levels."""
    gauges = {1: np.eye(1), 2: gauge}
    return [
        np.einsum("ab,bsc,cd->asd", np.linalg.inv(gauges[len(one)]), one, gauges[one.shape[2]])
        for one in tensors
    ]


SKEW = np.array([[1, 1], [1, 1 + 1e-3]])
CHANGES = {
    "tiny": lambda tensors: [1e-44 * one for one in tensors],
    "huge": lambda tensors: [1e60 * one for one in tensors],
    "uneven": lambda tensors: regauged(tensors, np.diag([1, 1e-60])),
    "skewed": lambda tensors: regauged(tensors, SKEW),
}
STATES = {
    "chain": TENSORS,
    "mixed": [TENSORS[0].real, *TENSORS[1:]],
    "ring": oracle.random_tensors(4, 2, periodic=True),
    "uniform": [CELL] * 4,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", STATES)
def test_a_cast_keeps_the_state_of_any_norm_and_gauge(name, change):
    tensors = CHANGES[change](STATES[name])
    state = mp.MPS.uniform(tensors[0], 4) if name == "uniform" else mp.MPS(tensors, name == "ring")
    double = mp.MPSLayer(state, OBSERVABLES, trainable=True)
    loaded = mp.MPSLayer(state, OBSERVABLES, dtype=torch.float32)
    layers = [copy.deepcopy(loaded), loaded, torch.nn.Sequential(copy.deepcopy(double)).float()[0]]
    layers.append(mp.qpd.QPDLayer(state, OBSERVABLES).to(torch.float32))
    loaded.load_state_dict(double.state_dict())
    for layer in layers:
        assert getattr(layer.tensors, "0").dtype == torch.float32
        vector = oracle.state([site.detach().numpy() for site in layer.mps.tensors])
        assert np.allclose(vector, oracle.state(STATES[name]), rtol=0, atol=2e-6)


def test_ordinary_tensors_are_only_rounded():
    layer = mp.MPSLayer(TENSORS, OBSERVABLES).float()
    for held, given in zip(layer.mps.tensors, TENSORS):
        assert np.array_equal(held, given.astype(np.complex64))


def test_a_plan_in_a_skewed_gauge_is_followed_after_a_cast():
    exact = mp.plan(regauged(TENSORS, SKEW))
    plan = exact.with_angles(exact.angles + 0.1)
    assert mp.MPSLayer(plan, OBSERVABLES).float().plan == plan


def test_a_cast_that_cannot_keep_the_state_is_refused():
    tied = mp.MPSLayer(mp.MPS(CHANGES["tiny"](STATES["ring"]), True), OBSERVABLES, trainable=True)
    setattr(tied.tensors, "1", getattr(tied.tensors, "2"))
    with pytest.raises(ValueError, match="tied.*float64"):
        tied.float()
    assert getattr(tied.tensors, "0").dtype == torch.float64
    # With an odd length, the two sectors of this ring cancel but for a part in a million.
    cancelling = oracle.direct_sum(CELL, -CELL + 1e-6 * CELL.conj())
    with pytest.raises(ValueError, match="nearly cancel"):
        mp.MPSLayer(mp.MPS.uniform(cancelling, 5), OBSERVABLES, dtype=torch.float32)
