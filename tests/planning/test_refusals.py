"""Limits that a product state meets are not refused, and refusals come early and name a cause."""

import numpy as np
import pytest

import pl_mpsprep as mp
from pl_mpsprep._planning.truncated import Truncations
from tests import oracle


@pytest.mark.parametrize("length", [4, 5])
def test_a_ring_of_qutrits_meets_a_limit_of_no_cnots(length):
    ring = mp.states.aklt(length)
    plan = mp.plan(ring, protocol="sequential", max_cnots=0)
    wires = range(ring.num_wires)
    prepared = oracle.simulate(oracle.lowered(mp.MPSStatePrep(plan, wires)), wires)
    assert plan.resources().cnot_count == 0
    assert plan.fidelity == pytest.approx(abs(np.vdot(prepared, oracle.state(ring.tensors))) ** 2)
    assert plan.fidelity > 0.01


def test_a_limit_on_gates_is_met_where_the_fidelity_rounds_to_zero():
    pair = [np.eye(2).reshape(1, 2, 2), np.eye(2).reshape(2, 2, 1)]
    chain = mp.MPS(pair * 60)  # no product state has a fidelity above 2⁻⁶⁰
    options = {"protocol": "sequential", "max_cnots": 0}
    for plan in (mp.plan(chain, **options), *mp.frontier(chain, **options)):
        assert plan.resources().cnot_count == 0
        assert plan.fidelity < 1e-15


def test_a_short_ring_past_the_bond_limit_is_refused_before_any_factorisation(monkeypatch):
    ring = mp.MPS.uniform(np.random.default_rng(0).normal(size=(46, 2, 46)), 30)
    monkeypatch.delattr(np.linalg, "qr")
    with pytest.raises(ValueError, match="2116.*above the limit"):
        mp.plan(ring)


def test_an_unmet_fidelity_names_the_nearest_miss(monkeypatch):
    monkeypatch.setattr("pl_mpsprep._planning.choice.exact_candidates", lambda *_: [])
    monkeypatch.setattr(Truncations, "candidates", lambda self, _: self.product_candidates())
    with pytest.raises(ValueError, match=r"min_fidelity=0\.9.*The best has fidelity 0\.64 "):
        mp.plan(mp.MPS.from_vector([3, 0, 0, 4]), protocol="sequential", min_fidelity=0.9)
