import itertools

import numpy as np
import pytest
from scipy.stats import chisquare

from pl_mpsprep.qpd._terms import Product

TABLES = [np.array([0.7, 0.2, 0.1]), np.array([1.0]), np.array([0.5, 0.3, 0.15, 0.05])]
KINDS = np.array([0, 1, 2, 0, 2])
CHANCES = {
    tuple((k, rank) for k, rank in enumerate(ranks) if rank): np.prod(
        [TABLES[kind][rank] for kind, rank in zip(KINDS, ranks)]
    )
    for ranks in itertools.product(*(range(len(TABLES[kind])) for kind in KINDS))
}


def choose(samples, heavy, seed=0):
    terms, shares, draws = Product(TABLES, KINDS).choose(
        samples, heavy, np.random.default_rng(seed)
    )
    return [tuple(sorted(term)) for term in terms], shares, draws


def test_enough_samples_list_every_term_once():
    terms, shares, draws = choose(144, 0.005)
    assert dict(zip(terms, shares)) == pytest.approx(CHANCES)
    assert len(terms) == 144 and not draws.any()


@pytest.mark.parametrize("heavy", [1, 0.1, 0.02])
def test_heavy_terms_are_certain_and_the_tail_follows_its_distribution(heavy):
    tail = {term: 0 for term, chance in CHANCES.items() if chance < heavy}
    for seed in range(400):
        terms, shares, draws = choose(100, heavy, seed)
        assert {t for t, n in zip(terms, draws) if not n} == CHANCES.keys() - tail.keys()
        assert shares.sum() == pytest.approx(1) and np.maximum(draws, 1).sum() == 100
        for term, count in zip(terms, draws):
            if count:
                tail[term] += count
    expected = np.array([CHANCES[term] for term in tail])
    assert (
        chisquare(list(tail.values()), expected / expected.sum() * sum(tail.values())).pvalue > 1e-3
    )
