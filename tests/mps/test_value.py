import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle


@pytest.mark.parametrize("periodic", [False, True])
def test_to_vector_is_the_normalised_contraction(periodic):
    tensors = oracle.random_tensors(5, 3, periodic=periodic, physical=[2, 3, 2, 4, 2])
    mps = mp.MPS(tensors, periodic)
    expected = oracle.state(tensors)
    assert (len(mps), mps.num_wires, mps.max_bond) == (5, 7, 3)
    assert np.allclose(mps.to_vector(padded=True), expected, atol=1e-13)
    assert np.allclose(mps.to_vector(), expected.reshape(2, 4, -1)[:, :3].ravel(), atol=1e-13)


def test_ends_may_have_two_axes():
    tensors = oracle.random_tensors(3, 2)
    mps = mp.MPS([tensors[0][0], tensors[1], tensors[2][..., 0]])
    assert np.allclose(mps.to_vector(), oracle.state(tensors))
    assert np.allclose(mp.MPS([[3, 4j]]).to_vector(), [0.6, 0.8j])


def test_uniform_ring_stores_one_tensor():
    (tensor,) = oracle.random_tensors(1, 3, periodic=True)
    assert np.allclose(mp.MPS.uniform(tensor, 5).to_vector(), oracle.state([tensor] * 5))
    assert len({id(one) for one in mp.MPS.uniform(tensor, 10**6).tensors}) == 1


def test_arrays_are_copied_and_trainable_tensors_followed():
    arrays = oracle.random_tensors(3, 2)
    tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
    copied, followed, before = mp.MPS(arrays), mp.MPS(tensors), oracle.state(arrays)
    arrays[1][0] = 0
    tensors[1].data[0] = 0
    assert np.allclose(copied.to_vector(), before)
    assert followed.to_vector().requires_grad
    with torch.no_grad():
        oracle.assert_prepares(followed, oracle.state(arrays))
    tensors[1].data[0] = torch.nan
    with pytest.raises(ValueError, match="site 1 holds NaN"):
        followed.to_vector()


def test_long_vector_is_refused():
    with pytest.raises(ValueError, match=r"2\^28.*default\.tensor"):
        mp.states.ghz(10**6).to_vector()


@pytest.mark.parametrize("length", [0, -1, 2.0, True])
def test_length_is_checked(length):
    with pytest.raises(ValueError, match="length must be an integer"):
        mp.MPS.uniform(np.ones((1, 2, 1)), length)


@pytest.mark.parametrize("trainable", [False, True])
def test_a_torch_tensor_is_read_anew_whether_or_not_it_trains(trainable):
    mps = mp.MPS([torch.tensor(t, requires_grad=trainable) for t in oracle.random_tensors(4, 2)])
    mps.tensors[0].data[:, 1] *= 0.1
    for tensor in mps.tensors:
        tensor.requires_grad_(False)
    oracle.assert_prepares(mps)


def test_arrays_stay_read_only_in_a_copy():
    with pytest.raises(ValueError, match="read-only"):
        copy.deepcopy(mp.MPS(oracle.random_tensors(3, 2))).tensors[0][0] = 0


FIELDS = qml.Z("b") - qml.Z("a") + 0.5 * qml.X("b") @ qml.X("a")


def test_a_ground_state_keeps_its_labels():
    assert mp.MPS.ground_state(qml.Z(7) + qml.X(2)).wires == (2, 7)
    assert mp.MPS.ground_state(FIELDS, wires=["a", 0, "b"]).wires == ("a", 0, "b")
    mps, plain = mp.MPS.ground_state(FIELDS), mp.MPS.from_amplitudes({"00": 1})
    for state in (mps, plain._labelled("ba"), mp.MPS.superpose([plain, mps], [1, 1])):
        for kept in (state, state.compress(1), pickle.loads(pickle.dumps(state))):
            assert kept.wires == ("b", "a")
    assert plain.wires is mps._labelled(None).wires is mp.MPS(mps.tensors).wires is None
    assert mps.wires == ("b", "a")
    with pytest.raises(AttributeError):
        mps.wires = ("a", "b")
    with pytest.raises(ValueError, match="2 distinct labels"):
        mps._labelled("aa")


def test_states_with_the_same_labels_in_another_order_do_not_meet():
    mps, turned = mp.MPS.ground_state(FIELDS), mp.MPS.ground_state(FIELDS, wires=["a", "b"])
    for meet in (
        lambda: mps.fidelity(turned),
        lambda: mp.MPS.superpose([mps, turned], [1, 1]),
        lambda: mp.MPS.ground_state(FIELDS, start=turned),
    ):
        with pytest.raises(ValueError, match="different orders"):
            meet()
    renamed = mp.MPS.ground_state(qml.map_wires(FIELDS, {"b": 0, "a": 1}))
    assert mps.fidelity(renamed) == pytest.approx(1)
    assert mp.MPS.superpose([mps, renamed], [1, 1]).wires is None
