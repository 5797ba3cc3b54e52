import numpy as np
import pytest

import pl_mpsprep as mp
from pl_mpsprep.paper import CostModel


def test_formulas_on_aklt_by_hand():
    # ‖C‖² = 1 + 3·3^-q for even q. The bounds on CNOTs are 1/2, 27/2 and 101/4.
    model, loss = CostModel(mp.states.aklt(600)), np.log(1 + 3 / 3**6)
    assert model.all_at_once(6) == pytest.approx(14 * np.exp(100 * loss) + 6 * 25.25)
    assert model.split(6, 100) == pytest.approx(
        (14 * np.exp(99 * loss) + 13.5) * np.exp(loss) + 6 * 25.25
    )


def test_haar_rings_have_the_known_optima():
    rings = (mp.states.haar_uniform(10_000, 4, correlation_length=3.3, seed=k) for k in range(6))
    models = [CostModel(ring) for ring in rings]
    assert np.mean([model.best_all_at_once().block_size for model in models]) == pytest.approx(
        25, abs=2
    )
    assert np.mean([model.best_split().depth for model in models]) == pytest.approx(4500, rel=0.2)


def test_approximate_agrees_with_the_true_distance():
    mps = mp.states.haar_uniform(5040, 2, correlation_length=3.3, seed=0)
    ours = min(mp.plan(mps, protocol="approximate", error=0.01).blocks)
    assert abs(CostModel(mps).approximate(0.01).block_size - ours) <= 1


def test_site_dependent_chains_have_only_some_formulas():
    model = CostModel(mp.states.haar(200, 2, seed=0))
    assert 50 < model.best_split().depth < 300
    with pytest.raises(ValueError, match="only for MPS.uniform"):
        model.best_all_at_once("seq_aa")
