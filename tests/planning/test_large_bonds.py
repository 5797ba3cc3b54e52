"""Budgets for states whose bond is too large for the search, which fits a compression instead."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep._mps import canonical
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.truncated import Truncations
from pl_mpsprep._state.mps import frozen, thawed
from tests import oracle


def noisy(levels, *, is_real=False):
    """A state of bond 2 plus noise of full rank, in a badly scaled gauge."""
    vector = oracle.state(oracle.random_tensors(16, 2))[: np.prod(levels)]
    vector = vector + 3e-4 * oracle.gaussian(np.random.default_rng(1), len(vector))
    rest, tensors = (vector.real if is_real else vector)[None], []
    for level in levels:
        basis, rest = np.linalg.qr(rest.reshape(len(rest) * level, -1))
        scales = np.arange(1, len(rest) + 1) ** 2.0
        tensors.append((basis / scales).reshape(-1, level, len(rest)))
        rest = rest * scales[:, None]
    return mp.MPS(tensors)


@pytest.fixture
def large_sweeps(monkeypatch):
    """The dtype of each chain of a large bond that is brought to canonical form."""
    seen, sweep = [], canonical.right_sweep

    def counted(tensors):
        seen.extend([tensors[len(tensors) // 2].dtype] * canonical.is_large(tensors))
        return sweep(tensors)

    monkeypatch.setattr(canonical, "right_sweep", counted)
    monkeypatch.setattr("pl_mpsprep._circuit.verifier.right_sweep", counted)
    return seen


@pytest.mark.parametrize(
    ("levels", "is_real", "options"),
    [
        ([2] * 16, True, {"max_cnots": 12, "connectivity": "line"}),  # in the given order
        ([2] * 16, False, {"min_fidelity": 0.9, "protocol": "sequential"}),
        ([4, 4, 4, 3, 4, 4, 4, 3], False, {"max_cnots": 60, "protocol": "sequential"}),
    ],
)
def test_one_sweep_gives_the_fidelity_with_the_whole_state(levels, is_real, options, large_sweeps):
    mps = noisy(levels, is_real=is_real)
    plan = mp.plan(mps, **options)
    assert large_sweeps == [float if is_real else complex]
    oracle.assert_within(mps, plan, **options)
    assert mps.compress(128).truncation_error > 1e-5  # so the check above tells the two apart


@pytest.mark.parametrize(("scale", "is_shared"), [(4.0, True), (2.0**600, False)])
def test_large_tensors_are_not_copied_and_stand_for_the_same_state(scale, is_shared):
    plain = noisy([2] * 16, is_real=True)
    mps = mp.MPS([scale * tensor for tensor in plain.tensors])
    assert np.shares_memory(frozen(mps).cell[8], mps.tensors[8]) == is_shared
    copied = frozen(mp.MPS([torch.tensor(tensor) for tensor in plain.tensors]))
    assert copied.cell[8].dtype == complex and copied.digest == frozen(mps).digest
    assert all(map(np.array_equal, thawed(frozen(mps)).tensors, copied.cell))
    assert mps.fidelity(plain) == pytest.approx(1)


@pytest.mark.parametrize("options", [{"max_cnots": 10**4}, {"max_depth": 10**4}])
def test_a_budget_that_affords_a_padded_state_gets_it_exactly(options):
    tensors = oracle.random_tensors(5, 3)
    padded = [
        np.pad(t, ((0, 130 * (k > 0)), (0, 0), (0, 130 * (k < 4)))) for k, t in enumerate(tensors)
    ]
    assert oracle.assert_within(mp.MPS(padded), **options)[1].fidelity == 1


def test_the_exact_circuit_is_left_out_only_where_it_cannot_win():
    truncations = Truncations(frozen(noisy([2] * 16)), Options.parse({}))
    for limit, ruled_out, kept in [
        ("max_cnots", 1000, 10**5),
        ("max_depth", 100, 10**5),
        ("min_fidelity", 0.9, 1 - 1e-6),
    ]:
        assert truncations.rules_out_exact(Options.parse({limit: ruled_out}).budget)
        assert not truncations.rules_out_exact(Options.parse({limit: kept}).budget)


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_cast_layer_keeps_its_plan_for_large_tensors(phase):
    rng, bonds = np.random.default_rng(0), [min(130, 2**k, 2 ** (16 - k)) for k in range(17)]
    tensors = [phase * rng.normal(size=(bonds[k], 2, bonds[k + 1])) for k in range(16)]
    plan = mp.plan(tensors, max_cnots=12, protocol="sequential")
    layer = mp.MPSLayer(plan, qml.Z(7))
    assert layer().item() == pytest.approx(layer.float()().item(), abs=1e-6)
    assert layer.plan == plan
