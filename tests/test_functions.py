"""Functions and distributions as states, judged by plain contractions and by quadrature."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats

import pl_mpsprep as mp
from pl_mpsprep.data import (
    _functions,
    _grid,
    _interpolation,
    flatten_image,
    from_distribution,
    from_function,
)
from tests import oracle
from tests.marks import slow


def amplitudes(mps, bits):
    """The normalised state at rows of bits."""
    rows, gram = np.ones((len(bits), 1)), np.ones((1, 1))
    for tensor, column in zip(mps.tensors, bits.T, strict=True):
        rows = np.where(column[:, None], rows @ tensor[:, 1], rows @ tensor[:, 0])
        gram = sum(tensor[:, s].conj().T @ gram @ tensor[:, s] for s in (0, 1))
    return rows[:, 0] / np.sqrt(gram.item().real)


def binary(bins, width):
    return np.asarray(bins)[:, None] >> np.arange(width)[::-1] & 1


def misfit(got, wanted):
    """The largest error, after the best positive factor, as a share of the largest value."""
    scaled = got * abs(np.vdot(got, wanted)) / np.vdot(got, got).real
    return np.abs(scaled - wanted).max() / np.abs(wanted).max()


def infidelity(mps, distribution, domain):
    """By Gauss's rule on the overlap with the root of the density, between many quantiles."""
    tails = np.geomspace(1e-14, 0.5, 400)
    cuts = np.r_[distribution.ppf(tails), distribution.isf(tails), np.linspace(*domain, 400)]
    cuts = np.unique(cuts.clip(*domain))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    x = (cuts[:-1, None] + np.outer(np.diff(cuts), nodes + 1) / 2).ravel()
    size = 2**mps.num_wires
    step = (domain[1] - domain[0]) / size
    bins = ((x - domain[0]) / step).astype(int).clip(0, size - 1)
    wanted = np.sqrt(distribution.pdf(x) / np.diff(distribution.cdf(domain)))
    gap = amplitudes(mps, binary(bins, mps.num_wires)) / step**0.5 - wanted
    return np.outer(np.diff(cuts), weights / 2).ravel() @ np.abs(gap) ** 2


DENSITIES = {
    "normal": (stats.norm(0.5, 0.1), (0, 1)),
    "log-normal": (stats.lognorm(0.5), (0, 8)),
    "Lévy": (stats.levy(), (0, 32)),
    "narrow": (stats.norm(0.5, 1e-7), (0, 1)),
    "infinite at an end": (stats.gamma(0.7), (0, 20)),
    "uniform": (stats.uniform(0.2, 0.37), (0, 1)),
    "a tail that is 1 - cdf": (stats.triang(0.3), (-1, 2)),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_densities_on_40_wires(name):
    mps = from_distribution(*DENSITIES[name], 40)
    assert infidelity(mps, *DENSITIES[name]) < 1e-8 and mps.truncation_error < 1e-12
    assert mps.max_bond < 12 and not np.iscomplexobj(mps.tensors[0])


@pytest.mark.slow
def test_a_density_takes_few_cnots():
    """Most seeds give about 31, and a rare one gives 39. Another processor is another seed."""
    mps = from_distribution(*DENSITIES["Lévy"], 40)
    plans = [mp.plan(mps, min_fidelity=0.9999, objective="cnots", seed=seed) for seed in range(3)]
    assert all(plan.verify() >= 0.9999 for plan in plans)
    assert min(plan.resources().cnot_count for plan in plans) <= 35


def test_the_gates_prepare_a_complex_function():
    wanted = np.exp((3j - (x := (np.arange(64) + 0.5) / 16 - 1)) * x)
    mps = from_function(lambda x: np.exp((3j - x) * x), (-1, 3), 6)
    plan = mp.plan(mps, protocol="sequential")
    vector = oracle.simulate(oracle.lowered(mp.MPSStatePrep(plan, range(6))), range(6))
    assert np.allclose(vector, wanted / np.linalg.norm(wanted), atol=1e-7)


@pytest.mark.parametrize(
    ("function", "bits", "features"),
    [
        (lambda x: np.exp(-30 * (x - 0.4) ** 2 + 300j * x), 52, []),
        (lambda x: np.maximum(x - 0.3, 0) + 0.5 * (x > 0.6), 40, [0.3, 0.6]),
        (lambda x: np.floor(6 * x**2), 36, np.sqrt(np.arange(1, 6) / 6)),
        (lambda x: 1e-200 * np.exp(-(((x - 0.5) / 2e-7) ** 2)), 40, [0.5]),
        (lambda x: 1 - 1e3 * np.exp(-(((x - 0.377) / 2e-6) ** 2)), 40, [0.377]),
    ],
    ids=["wave packet", "kink and step", "stairs", "peak across an edge", "peak on a plain"],
)
def test_functions_at_random_points_and_around_their_features(function, bits, features):
    rng = np.random.default_rng(5)
    offsets = rng.normal(size=500) * np.geomspace(1e-11, 1e-3, 500)
    bins = (np.r_[rng.random(500), np.add.outer(features, offsets).ravel()] * 2**bits).astype(int)
    wanted = function((bins + 0.5) / 2**bits)
    got = amplitudes(from_function(function, (0, 1), bits), binary(bins, bits))
    assert misfit(got, wanted / np.abs(wanted).max()) < 1e-5


def test_a_correlated_gaussian_of_four_variables():
    gaussian = stats.multivariate_normal([0, 0.5, 0, -0.5], (np.eye(4) + 1) / 2)
    mps = from_distribution(gaussian, [(-4, 4)] * 4, 8)
    bins = (32 * (gaussian.rvs(500, random_state=3) + 4)).astype(int).clip(0, 255)
    got = amplitudes(mps, np.hstack([binary(column, 8) for column in bins.T]))
    assert misfit(got, np.sqrt(gaussian.pdf((bins + 0.5) / 32 - 4))) < 1e-6


@pytest.mark.parametrize("order", ["row_major", "interleaved"])
@pytest.mark.parametrize("dense_wires", [22, 0])
def test_both_routes_order_the_wires_as_an_image(order, dense_wires, monkeypatch):
    def function(x, y):
        return np.exp(1j * x * y) / (3 + x + y**2)

    monkeypatch.setattr(_functions, "_DENSE_WIRES", dense_wires)
    x, y = (np.arange(512) + 0.5) / 512, (np.arange(2048) + 0.5) / 512 - 1
    wanted = flatten_image(function(x[:, None], y), order=order)
    got = oracle.state(from_function(function, [(0, 1), (-1, 3)], [9, 11], order).tensors)
    assert np.linalg.norm(got - wanted / np.linalg.norm(wanted)) < 1e-7


NORMAL = stats.Normal(mu=3, sigma=2) if hasattr(stats, "Normal") else stats.norm(3, 2)  # from 1.15


@pytest.mark.parametrize(
    ("distribution", "domain", "masses"),
    [
        (stats.gamma(0.7), (0, 8), np.diff(stats.gamma(0.7).cdf(range(9)))),
        (stats.norm(), (10, 11), -np.diff(stats.norm.sf(np.linspace(10, 11, 9)))),
        (stats.norm(2.2, 1e-9), (0, 8), np.eye(8)[2]),
        (stats.poisson(3), (0, 8), stats.poisson(3).pmf(range(8))),
        (NORMAL, (0, 8), np.diff(stats.norm(3, 2).cdf(range(9)))),
    ],
)
def test_probabilities_are_the_masses_of_the_bins(distribution, domain, masses):
    got = oracle.state(from_distribution(distribution, domain, 3).tensors)
    assert np.allclose(np.abs(got) ** 2, masses / masses.sum(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("bits", [40, 52])
def test_the_bins_at_a_pole_far_from_zero_hold_their_masses(bits):
    beta, back = stats.beta(2, 0.2), np.r_[1:20, 2 ** np.arange(5, 20)]
    got = amplitudes(from_distribution(beta, (0, 1), bits), binary(2**bits - back, bits))
    masses = beta.sf(1 - back / 2**bits) - beta.sf(1 - (back - 1) / 2**bits)
    assert np.allclose(got, np.sqrt(masses), rtol=0, atol=1e-7)


PAYOFF = np.vectorize(lambda x: max(x - 1, 0))  # whose first value is the integer 0


@pytest.mark.parametrize(
    ("function", "wanted"),
    [
        (PAYOFF, lambda x: np.maximum(x - 1, 0)),
        (np.vectorize(lambda x: x < 1 or 1j * x), lambda x: np.where(x < 1, 1, 1j * x)),
        (lambda x: np.vectorize(lambda y: y if y < 2 else 0)(x), lambda x: x * (x < 2)),
        (lambda x: x / x.sum(), lambda x: x),
        (lambda x: x - x[0], lambda x: np.arange(64)),
        (np.cumsum, np.cumsum),
        (np.gradient, np.ones_like),
        (lambda x: np.arange(64), lambda x: np.arange(64)),
    ],
)
def test_vectorized_functions_and_those_of_the_whole_array(function, wanted):
    values = wanted((np.arange(64) + 0.5) * 3 / 64)
    assert misfit(oracle.state(from_function(function, (0, 3), 6).tensors), values) < 1e-9


@pytest.mark.parametrize("bits", [6, 19, slow(30)])
@pytest.mark.parametrize(
    "function",
    [lambda x: PAYOFF(x), lambda x: PAYOFF(x) * np.exp(-x), lambda x: PAYOFF(x / 2)],
    ids=["wrapped", "weighted", "to zero"],
)
def test_values_that_numpy_truncated_are_refused(function, bits):
    with pytest.raises(ValueError, match="otypes"):
        from_function(function, (0, 3), bits)


def test_one_bit():
    got = oracle.state(from_function(lambda x: x, (0, 1), 1).tensors)
    assert np.allclose(got, np.array([1, 3]) / 10**0.5)


@pytest.mark.parametrize(
    "spoil", [np.float32, lambda y: y * (1 + 1e-6 * np.sin(1e13 * y))], ids=["single", "noisy"]
)
def test_noise_in_the_values_is_not_fitted(spoil):
    mps = from_function(lambda x: spoil(np.exp(-(x**2))), (-4, 4), 30)
    assert mps.max_bond < 12 and mps.truncation_error < 1e-7
    assert infidelity(mps, stats.norm(0, 0.5), (-4, 4)) < 1e-7


@pytest.mark.slow
def test_importing_the_package_does_not_load_numba():
    code = "import sys, pl_mpsprep; assert not {'teneva', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("limit", [{"max_bond": 2}, {"max_error": 1e-6}])
def test_truncation_error_is_the_true_one(limit):
    mps = from_distribution(*DENSITIES["log-normal"], 40, **limit)
    assert mps.truncation_error == pytest.approx(infidelity(mps, *DENSITIES["log-normal"]), 0.02)
    assert mps.max_bond <= limit.get("max_bond", 5)
    assert 1e-9 < mps.truncation_error <= limit.get("max_error", 0.01)


def test_every_run_is_the_same():
    first, second = (from_distribution(stats.t(3), (-9, 9), 24).tensors for _ in range(2))
    assert all(map(np.array_equal, first, second))


def test_a_poor_interpolation_is_measured_and_refused(monkeypatch):
    def stairs(x):
        return np.floor(40 * x**2) % 3

    monkeypatch.setattr(_interpolation, "_ROUNDS", 1)
    with pytest.raises(ValueError, match="misses .* near .* too rough"):
        from_function(stairs, (0, 1), 23)
    monkeypatch.setattr(_interpolation, "_WORST", 1)
    mps, wanted = from_function(stairs, (0, 1), 23), stairs((np.arange(2**23) + 0.5) / 2**23)
    true = 1 - np.vdot(mps.to_vector(), wanted) ** 2 / np.vdot(wanted, wanted)
    assert 1e-6 < true / 2 < mps.truncation_error < 2 * true


def test_the_cdf_shows_a_spike_that_no_point_meets(monkeypatch):
    monkeypatch.setattr(_interpolation, "_ROUNDS", 1)
    pytest.importorskip("scipy", minversion="1.15")
    parts = [stats.Normal(mu=0.5, sigma=0.1), stats.Normal(mu=0.123, sigma=1e-11)]
    with pytest.raises(ValueError, match="misses 1.0e-05 of its mass"):
        from_distribution(stats.Mixture(parts, weights=[1 - 1e-5, 1e-5]), (0, 1), 40)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.sqrt, (-1, 1), 2), r"nan at the point \[-0.75\]"),
        ((lambda x, y: 1 / (x - y), [(0, 2), (1, 3)], 1), r"inf at the point \[1.5, 1.5\]"),
        ((lambda x: np.log(x - 1e-11), (0, 1), 40), "nan at the point"),
        ((np.zeros_like, (0, 1), 40), "zero at all"),
        ((np.ma.sqrt, (-1, 1), 2), "masked"),
        ((np.ma.sqrt, (-1, 1), 30), "masked"),
        ((lambda x: list(np.ma.log(x)), (-1, 1), 2), "masked"),
        ((np.vectorize(np.ma.sqrt), (-1, 1), 2), "masked"),
        ((np.sin, np.ma.masked_equal([0, 1], 1), 2), "masked"),
        ((lambda x: 1.0, (0, 1), 3), r"8 numbers.*shape \(\)"),
        ((lambda x: x[:, None], (0, 1), 3), r"shape \(8, 1\)"),
        ((lambda x: x.astype(str), (0, 1), 3), "numbers"),
        *(
            ((np.sin, bad, 3), "domain")
            for bad in [(1, 1), (2, 1), (0, np.inf), (), (0, 1, 2), None]
        ),
        ((np.sin, np.zeros((0, 2)), 3), "domain"),
        *(((np.sin, (0, 1), bad), "bits") for bad in [0, 53, 2.5, [3, 3]]),
        ((np.sin, (0, 1), 3, "columns"), "order"),
        ((np.sin, (0, 1), 3, "row_major", 0), "max_bond"),
    ],
)
def test_bad_functions(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_function(*arguments)


@pytest.mark.parametrize(
    ("distribution", "domain", "message"),
    [
        (stats.expon(), (-2, -1), "zero at all"),
        (stats.norm(0, -1), (0, 1), "nan at the point"),
        (stats.norm(), [(0, 1)] * 2, "2 variable"),
        (stats.norm([0, 1]), (0, 1), "1 variable"),
        (stats.multivariate_normal([0, 0]), (0, 1), "1 variable"),
        (stats.norm.pdf, (0, 1), "from_function"),
        (torch.distributions.Normal(0, 1), (0, 1), "SciPy"),
    ],
)
def test_bad_distributions(distribution, domain, message):
    with pytest.raises(ValueError, match=message):
        from_distribution(distribution, domain, 30)


def test_an_order_that_the_grid_does_not_handle_is_named():
    with pytest.raises(NotImplementedError, match="hilbert"):
        _grid._wires([2, 2], "hilbert")
