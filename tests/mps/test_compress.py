import numpy as np
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle, states

CELL = oracle.scrambled(oracle.random_tensors(1, 4, periodic=True)[0] * [1, 0.7, 0.3, 0.1])
STATES = {
    "chain": mp.MPS(oracle.random_tensors(9, 5)),
    "qudits": mp.MPS(oracle.random_tensors(5, 4, physical=[3, 2, 1, 4, 3])),
    "ring": mp.MPS(oracle.random_tensors(7, 3, periodic=True), periodic=True),
    "uniform": mp.MPS.uniform(CELL, 9),
    "Néel": mp.states.neel(8),
    "Heisenberg": states.heisenberg(10),
    "picture": states.picture(),
}


def overlap(first, second):
    return np.vdot(oracle.state(first.tensors), oracle.state(second.tensors))


@pytest.mark.parametrize("limits", [(1, None), (2, None), (None, 0.1), (2, 1e-9), (None, None)])
@pytest.mark.parametrize("name", STATES)
def test_limits_hold_and_the_error_is_the_true_one(name, limits):
    mps, (max_bond, max_error) = STATES[name], limits
    small = mps.compress(*limits)
    assert (len(small), small.periodic) == (len(mps), mps.periodic)
    assert overlap(mps, small) == pytest.approx(np.sqrt(1 - small.truncation_error), abs=1e-9)
    assert small.max_bond <= (max_bond or mps.max_bond)
    assert max_bond or small.truncation_error <= (max_error or 1e-20)
    assert small.fidelity(mps) == pytest.approx(1 - small.truncation_error, abs=1e-10)


def test_fitting_beats_a_plain_truncation():
    mps = STATES["chain"]
    plain = mp.MPS.from_vector(mps.to_vector(), max_bond=2).truncation_error
    assert mps.compress(2).truncation_error < plain - 1e-3


def test_long_states():
    tensors = [t * [1, 0.1, 0.01][: t.shape[2]] for t in oracle.random_tensors(1500, 3)]
    small = mp.MPS(tensors).compress(2)
    logs = [oracle.log_overlap(*pair).real for pair in ((tensors, small.tensors), (tensors,) * 2)]
    assert small.fidelity(tensors) == pytest.approx(np.exp(2 * logs[0] - logs[1]), rel=1e-8)
    ring = mp.MPS.uniform(CELL * [1, 1, 1e-2, 1e-2], 10**4)
    small = ring.compress(3)
    assert len({id(tensor) for tensor in small.tensors}) == 1
    assert 0.01 < ring.fidelity(small) == pytest.approx(1 - small.truncation_error, abs=1e-8)


def test_fidelity_compares_the_wires_of_any_two_states():
    first, second = STATES["qudits"], STATES["ring"]
    assert first.fidelity(second) == pytest.approx(abs(overlap(first, second)) ** 2)
    assert mp.MPS.from_vector([1, 0]).fidelity(mp.MPS.from_vector([0, 1])) == 0
    with pytest.raises(ValueError, match="7 and 9 wires"):
        first.fidelity(STATES["chain"])


def test_trainable_tensors_get_a_gradient_or_a_refusal():
    tensors = [torch.tensor(t, requires_grad=True) for t in STATES["qudits"].tensors]
    other = STATES["ring"]
    expected = torch.vdot(oracle.torch_state(tensors), oracle.torch_state(other.tensors)).abs() ** 2
    values = mp.MPS(tensors).fidelity(other), expected
    assert all(map(torch.allclose, *(torch.autograd.grad(one, tensors) for one in values)))
    with pytest.raises(ValueError, match="no_grad"):
        mp.MPS(tensors).compress(2)
    with torch.no_grad():
        assert mp.MPS(tensors).compress(2).max_bond == 2


def test_a_ring_is_compressed_in_inference_mode():
    with torch.inference_mode():
        small = STATES["uniform"].compress(max_bond=2)
    assert 1 - small.truncation_error == pytest.approx(abs(overlap(small, STATES["uniform"])) ** 2)
