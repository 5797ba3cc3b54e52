import numpy as np
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle

VECTOR = oracle.gaussian(np.random.default_rng(0), 128) * np.geomspace(1, 1e-3, 128)


def infidelity(mps, vector):
    return 1 - abs(np.vdot(oracle.state(mps.tensors), vector) / np.linalg.norm(vector)) ** 2


def test_without_limits_the_vector_is_exact():
    mps = mp.MPS.from_vector(VECTOR)
    assert np.allclose(oracle.state(mps.tensors), VECTOR / np.linalg.norm(VECTOR), atol=1e-13)
    assert mps.truncation_error < 1e-20


@pytest.mark.parametrize("max_bond", [1, 2, 3, 5])
def test_bond_cap_reports_the_true_error(max_bond):
    mps = mp.MPS.from_vector(VECTOR, max_bond)
    assert mps.max_bond == max_bond
    assert mps.truncation_error == pytest.approx(infidelity(mps, VECTOR), abs=1e-13)


@pytest.mark.parametrize("max_error", [0.3, 0.03, 1e-3])
def test_error_bound_is_met_with_smaller_bonds(max_error):
    mps = mp.MPS.from_vector(VECTOR, max_error=max_error)
    assert 0 < infidelity(mps, VECTOR) <= max_error
    assert mps.max_bond < 8


@pytest.mark.parametrize("limits", [{}, {"max_bond": 2}, {"max_bond": 3}, {"max_error": 0.05}])
@pytest.mark.parametrize("vector", [VECTOR[:13], VECTOR[:32].real])
def test_gradient_through_truncation_matches_finite_differences(vector, limits):
    x = torch.tensor(vector, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: mp.MPS.from_vector(x, **limits).to_vector(), [x])


def test_gradient_with_degenerate_kept_values():
    x = torch.kron(torch.eye(2).flatten(), torch.tensor([1.0, 0, 0, 0.5])).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: mp.MPS.from_vector(x).to_vector(), [x])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0],), "norm zero"),
        (([1, np.nan],), "NaN"),
        (([[1, 2], [3, 4]],), "pl_mpsprep.data"),
        (([1, 2], 0), "max_bond"),
        (([1, 2], None, -0.1), "max_error"),
    ],
)
def test_bad_vectors(arguments, message):
    with pytest.raises(ValueError, match=message):
        mp.MPS.from_vector(*arguments)


@pytest.mark.parametrize("tiny", [1e-310j, 5e-324, 1e-160 + 1e-160j])
def test_subnormal_amplitudes(tiny):
    vector = np.array([1, 0, 0, tiny, 0.5, 0, 0, 0])
    oracle.assert_prepares(mp.MPS.from_vector(vector), vector / 1.25**0.5)
    oracle.assert_prepares(mp.MPS([np.diag([1, tiny]), np.eye(2)]), np.eye(4)[0])


def test_second_derivative_of_a_truncation_is_refused():
    x = torch.tensor(VECTOR[:16].real, requires_grad=True)
    value = mp.MPS.from_vector(x, 1).tensors[0].sum()
    (gradient,) = torch.autograd.grad(value, x, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives"):
        gradient.square().sum().backward()
