"""A ground state's labels are the default wires of the layers and of QPD."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane import X, Z

import pl_mpsprep as mp

MAKERS = {
    "state": mp.MPSLayer,
    "tensors": lambda *model, **rest: mp.MPSLayer(*model, trainable=True, **rest),
    "angles": lambda *model, **rest: mp.MPSLayer(*model, trainable="angles", **rest),
    "plan": lambda state, *model, **rest: mp.MPSLayer(mp.plan(state), *model, **rest),
    "plan's angles": lambda state, *model, **rest: mp.MPSLayer(
        mp.plan(state), *model, trainable="angles", **rest
    ),
    "mixed": lambda *model, **rest: mp.MPSLayer(*model, device="default.mixed", **rest),
    "qpd": lambda *model, **rest: mp.qpd.QPDLayer(*model, block_size=4, **rest),
}
FEW = ["state", "qpd"]


def ising(a, b, c, d):
    terms = [Z(a) @ Z(b), Z(b) @ Z(c), Z(c) @ Z(d), X(a), X(b), X(c), Z(d)]
    return qml.dot([-1, -0.8, -0.6, 0.9, 0.5, 0.3, 0.7], terms)


def ground(*labels):
    return mp.MPS.ground_state(ising(*labels), wires=labels)


LOWEST = pytest.approx(np.linalg.eigvalsh(qml.matrix(ising(0, 1, 2, 3)))[0])


@pytest.mark.parametrize(
    "labels", [(1, 2, 3, 4), tuple("abcd"), (0, 1, 3, 4), (2, 0, 3, 1)], ids=str
)
@pytest.mark.parametrize("name", MAKERS)
def test_a_ground_state_has_its_energy_and_keeps_its_labels(name, labels):
    layer = MAKERS[name](ground(*labels), ising(*labels))
    for one in (layer, pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert one().item() == LOWEST and one.mps.wires == labels
        assert name == "qpd" or one.plan.wires == labels


def test_qpd_names_its_wires_by_the_labels():
    state, energy = mp.MPS.ground_state(ising(0, 1, 3, 4)), ising(0, 1, 3, 4)
    assert mp.qpd.expval(state, energy, seed=0).value.item() == LOWEST
    assert mp.qpd.sample(state, energy).wires == (0, 1, 3, 4)


@pytest.mark.parametrize(
    "labels", [(1, 2, 3, 4), tuple("abcd"), (0, 1, 3, 4), (7, 8, 9, 6)], ids=str
)
@pytest.mark.parametrize("name", FEW)
def test_site_numbers_still_name_the_sites(name, labels):
    sites = [ising(0, 1, 2, 3), Z("ancilla")]
    values = MAKERS[name](ground(*labels), sites, lambda: qml.X("ancilla"))()
    assert values.tolist() == [LOWEST, pytest.approx(-1)]


@pytest.mark.parametrize("name", FEW)
def test_a_number_that_is_no_label_is_an_ancilla_beside_a_label_that_is_no_number(name):
    values = MAKERS[name](ground(1, 2, 3, 4), [ising(1, 2, 3, 4), Z(0)], lambda: qml.X(0))()
    assert values.tolist() == [LOWEST, pytest.approx(-1)]


@pytest.mark.parametrize("name", FEW)
def test_wires_that_may_be_either_are_sites_with_a_warning(name):
    state, model = ground(1, 2, 3, 4), (Z(0), lambda: qml.CNOT([1, 0]))
    with pytest.warns(UserWarning, match=r"site numbers 0 to 3.*wires=state.wires"):
        value = MAKERS[name](state, *model)()
    sites, labels = (MAKERS[name](state, *model, wires=own)() for own in (range(4), state.wires))
    wanted = mp.MPSLayer(state.tensors, [Z(0) @ Z(1), Z(0)])()
    assert value == sites and torch.allclose(torch.stack([sites, labels]), wanted)


@pytest.mark.parametrize("name", MAKERS)
def test_given_wires_win_unless_they_permute_the_labels(name):
    energy = ising(2, 0, 3, 1)
    assert MAKERS[name](ground(*"abcd"), energy, wires=energy.wires)().item() == LOWEST
    with pytest.raises(ValueError, match="would permute it"):
        MAKERS[name](mp.MPS.ground_state(energy), energy, wires=energy.wires)()


def test_inputs_bring_their_labels():
    layer, state = mp.MPSLayer(None, ising(1, 2, 3, 4), dtype=torch.float64), ground(1, 2, 3, 4)
    assert layer(state).item() == LOWEST and layer([state] * 2).tolist() == [LOWEST] * 2
    with pytest.raises(ValueError, match="same wires"):
        layer([state, ground(4, 3, 2, 1)])
    sites = mp.MPSLayer(None, ising(0, 1, 2, 3), dtype=torch.float64)
    assert sites([state, ground(*"abcd"), mp.MPS(state.tensors)]).tolist() == [LOWEST] * 3


def test_a_layout_lends_its_labels_to_inputs_without_any():
    state = ground(1, 2, 3, 4)
    for energy in (ising(1, 2, 3, 4), ising(0, 1, 2, 3)):
        layer = mp.MPSLayer(None, energy, like=mp.plan(state), dtype=torch.float64)
        for inputs in (state.to_vector(), mp.MPS(state.tensors)):
            assert layer(inputs).item() == pytest.approx(LOWEST.expected, abs=1e-3)


@pytest.mark.parametrize("name", FEW)
def test_a_term_of_weight_zero_still_names_its_wire(name):
    state = ground(1, 2, 3, 4)
    wanted = mp.MPSLayer(state.tensors, X(1))().item()
    assert MAKERS[name](state, 0 * Z(0) + X(1))().item() == pytest.approx(wanted)
