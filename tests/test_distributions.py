"""SciPy's distributions as states, judged by their own pdf or pmf and by closed forms."""

import re
import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete

from pl_mpsprep.data import _distributions, _masses, from_distribution
from tests import oracle
from tests.marks import slow

HAS_NEWER = hasattr(stats, "Binomial")  # and make_distribution of discrete ones, from SciPy 1.16
newer = pytest.mark.skipif(not HAS_NEWER, reason="needs SciPy's newer distributions")


def probabilities(distribution, domain, bits):
    mps = from_distribution(distribution, domain, bits, max_error=0)
    return np.abs(oracle.state(mps.tensors)) ** 2


def distance(got, masses):
    """The total variation."""
    return np.abs(got - np.ravel(masses) / np.sum(masses)).sum() / 2


def middles(low, high, bits):
    return low + (np.arange(2**bits) + 0.5) * (high - low) / 2**bits


# Every distribution that SciPy lists

LISTED = {}  # the first parameters that SciPy's own tests give each
for listed_name, listed_shapes in [*distcont, *distdiscrete]:
    if isinstance(listed_name, str):
        LISTED.setdefault(listed_name, listed_shapes)
QUICK = {"rice", "gamma", "vonmises", "triang", "hypergeom", "logser", "zipf", "skellam"}
COSTLY = {"levy_stable", "studentized_range"}  # whose pdf takes milliseconds


def in_style(name, style):
    family = getattr(stats, name)
    if style == "older":
        return family(*LISTED[name])
    if not HAS_NEWER:
        pytest.skip("needs SciPy's newer distributions")
    try:
        kind = stats.make_distribution(family)
    except NotImplementedError:
        pytest.skip("SciPy has no newer form of it")
    shapes = family.shapes.split(", ") if family.shapes else []
    return kind(**dict(zip(shapes, LISTED[name], strict=True)))


def domains(older, rng):
    """Integer edges and other edges around the bulk, and then the far end of the upper tail."""
    draws = older.rvs(size=9, random_state=rng)
    low = np.floor(draws.min())
    spread = max(np.ptp(draws), 1e-3)
    yield low, low + 4 * np.ceil((draws.max() + 1 - low) / 4)
    yield draws.min() - rng.random() * spread, draws.max() + rng.random() * spread
    end = older.support()[1]
    if np.isfinite(end):
        yield end - spread / 50, end + spread / 150
        return
    density = older.pmf if hasattr(older, "pmf") else older.pdf
    for start in np.ceil(draws.max() + spread * 1.5 ** np.arange(16)):
        if not density(start) > 1e-18:  # where 1 - cdf has no digit left
            break
    yield start, start + 4 * np.ceil(spread / 4)


def masses_by_density(older, domain):
    """Four bins' masses, by the pmf or by the tanh-sinh rule on the pdf."""
    edges = np.linspace(*domain, 5)
    if hasattr(older, "pmf"):
        return np.array([older.pmf(np.arange(*np.ceil(edges[k : k + 2]))).sum() for k in range(4)])
    steps = np.linspace(-3, 3, 25 if older.dist.name in COSTLY else 193)
    nodes = special.expit(np.pi * np.sinh(steps))
    weights = np.cosh(steps) * nodes * (1 - nodes)
    edges = edges.clip(*older.support())
    cuts = np.union1d(edges, np.clip([-1, 0, 1], edges[0], edges[-1]))  # at most poles and kinks
    densities = older.pdf(cuts[:-1, None] + np.outer(np.diff(cuts), nodes))
    parts = np.nan_to_num(densities, posinf=0) @ weights * np.diff(cuts)
    return np.bincount(np.searchsorted(edges, cuts[:-1], "right") - 1, parts, minlength=4)


@cache
def cases(name):
    """Three domains, each with its masses."""
    older = in_style(name, "older")
    with warnings.catch_warnings(action="ignore"):
        chosen = domains(older, np.random.default_rng(0))
        return [(domain, masses_by_density(older, domain)) for domain in chosen]


@pytest.mark.parametrize("style", ["older", "newer"])
@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in LISTED])
def test_every_listed_distribution_follows_its_density(name, style, monkeypatch):
    distribution = in_style(name, style)
    chosen = cases(name)
    if name in COSTLY:  # so that the whole list stays quick
        monkeypatch.setattr(_masses, "_FIRST_PANELS", 4)
        monkeypatch.setattr(_masses, "_ROUNDS", 1)
        chosen = chosen[1:] if style == "older" else chosen[:1]
    for domain, masses in chosen:
        if masses.sum() < 1e-300:
            shown = name if style == "older" else re.escape(str(distribution))
            with pytest.raises(ValueError, match=f"{shown} is (zero at all|not accurate)"):
                from_distribution(distribution, domain, 2)
        else:
            assert distance(probabilities(distribution, domain, 2), masses) < 1e-4, domain


@newer
@pytest.mark.parametrize("name", ["Normal", "Logistic", "Uniform", "Binomial"])
def test_the_newer_classes(name):
    parameters, older = {
        "Normal": ({"mu": 3, "sigma": 2}, stats.norm(3, 2)),
        "Logistic": ({}, stats.logistic()),
        "Uniform": ({"a": 1, "b": 45}, stats.uniform(1, 44)),
        "Binomial": ({"n": 60, "p": 0.1}, stats.binom(60, 0.1)),
    }[name]
    if not hasattr(stats, name):
        pytest.skip("needs a later SciPy")
    for domain in [(0, 8), (-0.5, 7.5), (0.3, 9.1), (40, 48)]:
        got = probabilities(getattr(stats, name)(**parameters), domain, 2)
        assert distance(got, masses_by_density(older, domain)) < 1e-9


@newer
def test_transformed_distributions():
    normal = stats.Normal()
    pairs = [
        (stats.exp(normal), stats.lognorm(1)),
        (stats.abs(normal), stats.halfnorm()),
        (stats.truncate(normal, 0.5, 2), stats.truncnorm(0.5, 2)),
        (normal**2, stats.chi2(1)),
        (1 - 2 * normal, stats.norm(1, 2)),
        (stats.order_statistic(stats.Uniform(a=0, b=1), r=2, n=5), stats.beta(2, 4)),
    ]
    edges = np.linspace(-1, 4, 17)
    for transformed, older in pairs:
        assert distance(probabilities(transformed, (-1, 4), 4), np.diff(older.cdf(edges))) < 1e-11
    mixture = stats.Mixture([pair[0] for pair in pairs[:3]])
    masses = sum(np.diff(pair[1].cdf(edges)) for pair in pairs[:3])
    assert distance(probabilities(mixture, (-1, 4), 4), masses) < 1e-11


# The two routes


class Kinked(stats.rv_continuous):
    def _cdf(self, x):
        return np.interp(x, [0, 0.3, 0.31, 1], [0, 0.1, 0.7, 1])


def test_a_cdf_alone_is_not_contradicted_by_its_finite_differences():
    kinked = Kinked(a=0, b=1)
    masses = np.diff(kinked.cdf(np.linspace(0, 1, 65)))
    assert distance(probabilities(kinked, (0, 1), 6), masses) < 1e-9


def with_only(distribution, *methods):
    return SimpleNamespace(**{name: getattr(distribution, name) for name in methods})


@pytest.mark.parametrize("methods", [("cdf", "sf"), ("cdf", "sf", "pdf")])
@pytest.mark.parametrize("domain", [(-1, 2), (100, 103)])
def test_a_class_of_the_users_needs_no_pdf_and_no_support(methods, domain):
    masses = -np.diff(stats.expon.sf(np.linspace(*domain, 17)))
    assert distance(probabilities(with_only(stats.expon, *methods), domain, 4), masses) < 1e-9


def test_a_step_of_a_cdf_alone_is_in_the_bin_above_its_edge():
    counts = with_only(stats.poisson(3, loc=-2), "cdf", "sf", "pmf")
    assert distance(probabilities(counts, (0, 16), 4), counts.pmf(np.arange(16))) < 1e-12


def test_a_narrow_peak_of_a_cdf_alone_is_found_on_a_large_grid():
    peak = stats.norm(0.3, 1e-6)
    state = from_distribution(with_only(peak, "cdf", "sf"), (0, 1), 24)
    assert state.fidelity(from_distribution(peak, (0, 1), 24)) > 1 - 1e-9


def test_a_cdf_alone_must_rise():
    wavy = SimpleNamespace(cdf=lambda x: np.sin(x) / 2, sf=lambda x: 1 - np.sin(x) / 2)
    with pytest.raises(ValueError, match="cdf falls"):
        from_distribution(wavy, (0, 2), 4)
    with pytest.raises(ValueError, match="zero at all"):
        from_distribution(with_only(stats.expon, "cdf", "sf"), (-2, -1), 4)


@pytest.mark.parametrize("starts", [[0.4], [0.2, 0.7]])
@pytest.mark.parametrize(("width", "bits"), [(0.25, 6), (0.02, 6), (0.02, 12), (1e-3, 12)])
def test_vectorized_methods_that_give_integers_outside_the_mass(starts, width, bits):
    def shares(x):
        return [(x - start) / width for start in starts]

    @np.vectorize
    def pdf(x):
        return sum(2 * share / width / len(starts) for share in shares(x) if 0 < share < 1)

    @np.vectorize
    def cdf(x):
        total = sum(min(max(share, 0), 1) ** 2 for share in shares(x))
        return total and total / len(starts)

    class Ramps(stats.rv_continuous):
        def _pdf(self, x):
            return pdf(x)

        def _cdf(self, x):
            return cdf(x)

    masses = np.diff([cdf(edge) for edge in np.linspace(0, 1, 2**bits + 1)])
    for own in (Ramps(), SimpleNamespace(cdf=cdf, sf=lambda x: 1 - cdf(x))):
        assert distance(probabilities(own, (0, 1), bits), masses) < 1e-9


def test_a_shift_in_a_list_of_one():
    got = probabilities(stats.poisson([3], loc=[1]), (0, 8), 3)
    assert distance(got, stats.poisson.pmf(np.arange(8) - 1, 3)) < 1e-12


class Logistic(stats.rv_continuous):
    def _pdf(self, x):
        return stats.logistic.pdf(x)

    def _cdf(self, x):
        return special.expit(x)

    def _ppf(self, q):
        raise AssertionError("No quantile is needed.")


@pytest.mark.parametrize("bits", [4, 24])
def test_a_far_tail_whose_sf_is_one_minus_the_cdf_needs_no_quantile(bits):
    tensors = from_distribution(Logistic()(), (60, 68), bits).tensors
    coarse = [*tensors[:4], *(tensor[:, :1] for tensor in tensors[4:])]  # each 16th's first bin
    assert distance(np.abs(oracle.state(coarse)) ** 2, np.exp(-np.arange(16) / 2)) < 1e-9


@pytest.mark.parametrize(
    ("distribution", "domain"),
    [
        (stats.norm(), (10, 1e9)),
        (stats.norm(2.2, 1e-20), (0, 8)),
        (stats.gamma(0.01), (0, 8)),
        (stats.beta(2, 0.2, loc=-1), (-1, 0.3)),
        (stats.dgamma(0.3, loc=0.4), (-1, 3)),
        (stats.rv_histogram((np.arange(2000) % 7, np.linspace(0, 1, 2001))), (0.1, 0.93)),
    ],
    ids=["tail in one bin", "spike", "steep pole", "shifted pole", "inner pole", "histogram"],
)
def test_the_cdf_serves_where_the_density_cannot(distribution, domain):
    masses = -np.diff(distribution.sf(np.linspace(*domain, 65)))
    assert distance(probabilities(distribution, domain, 6), masses) < 1e-9


@pytest.mark.parametrize("cdf", [np.nan, 1e-8, "falls"])
def test_the_density_serves_where_the_cdf_cannot(cdf, monkeypatch):
    def spoilt(self, x):
        if cdf == "falls":
            return np.where(x < 3, special.expit(x), 0)
        return special.expit(x) + cdf * np.sin(1e7 * x)

    monkeypatch.setattr(Logistic, "_cdf", spoilt)
    masses = np.diff(special.expit(np.linspace(-4, 4, 9)))
    assert distance(probabilities(Logistic()(), (-4, 4), 3), masses) < 1e-11


def test_a_cdf_that_contradicts_the_density_is_refused_by_name(monkeypatch):
    class Counts(stats.rv_discrete):
        def _pmf(self, k):
            return stats.poisson.pmf(k, 3)

        def _cdf(self, k):
            return stats.poisson.cdf(k, 4)

    monkeypatch.setattr(Logistic, "_cdf", lambda self, x: special.ndtr(x))
    for kind in (Logistic, Counts):
        with pytest.raises(ValueError, match=f"{kind.__name__} is not accurate.*differ by"):
            from_distribution(kind()(), (0, 8), 3)


def test_a_tail_in_which_neither_route_has_digits_is_refused(monkeypatch):
    monkeypatch.delattr(Logistic, "_pdf")  # so SciPy differentiates the cdf
    monkeypatch.setattr(_masses, "_ROUNDS", 10)
    with pytest.raises(ValueError, match="Logistic is not accurate.*neither"):
        from_distribution(Logistic()(), (30, 34), 3)
    with pytest.raises(ValueError, match="norm is not accurate.*too small"):
        from_distribution(stats.norm(), (38, 39), 3)


# Discrete distributions


@pytest.mark.parametrize("listed_counts", [2**20, 0])
@pytest.mark.parametrize(
    ("family", "shapes", "shift", "low", "step"),
    [
        (stats.logser, [0.7], 0, -0.5, 1),
        (stats.yulesimon, [2], 0, 0.25, 0.5),
        (stats.zipf, [8], 0, 10**12, 1),
        (stats.zipf, [2], 0, 0, 5000),
        (stats.poisson, [3], 0.1, 0.1, 1),
        (stats.poisson, [1e5], 0, 0, 2**13),
        (stats.geom, [1e-5], -7, 3, 4001),
    ],
)
def test_counts_fall_in_their_bins(family, shapes, shift, low, step, listed_counts, monkeypatch):
    monkeypatch.setattr(_distributions, "_LISTED_COUNTS", listed_counts)
    edges = np.ceil(low - shift + step * np.arange(17))
    masses = [family.pmf(np.arange(*edges[k : k + 2]), *shapes).sum() for k in range(16)]
    for distribution in (family(*shapes, shift), family(*shapes, loc=shift)):
        assert distance(probabilities(distribution, (low, low + 16 * step), 4), masses) < 1e-9


def test_more_counts_than_can_be_listed():
    masses = -np.diff(np.exp(np.log1p(-(2.0**-40)) * 2.0**38 * np.arange(17)))
    assert distance(probabilities(stats.geom(2.0**-40, loc=-1), (0, 2**42), 4), masses) < 1e-9


def test_decimal_values_are_on_the_edges_that_they_name():
    weights = np.arange(1, 17) / 136
    table = stats.rv_discrete(values=(np.arange(16) / 10, weights))
    assert distance(probabilities(table, (0, 1.6), 4), weights) < 1e-12
    assert distance(probabilities(table(loc=0.7), (0.7, 2.3), 4), weights) < 1e-12
    assert distance(probabilities(table, (0.3, 0.7), 2), weights[3:7]) < 1e-12


# Other kinds


def test_kernel_density_estimates():
    points = np.random.default_rng(0).normal(size=(2, 30))
    kde = stats.gaussian_kde(points[0])
    cdf = stats.norm(points[0], kde.covariance.item() ** 0.5).cdf(np.linspace(-4, 4, 9)[:, None])
    assert distance(probabilities(kde, (-4, 4), 3), np.diff(cdf.sum(axis=1))) < 1e-11
    kde = stats.gaussian_kde(points)
    density = [kde([x, y]) for x in middles(-2, 2, 2) for y in middles(0, 1, 2)]
    assert distance(probabilities(kde, [(-2, 2), (0, 1)], 2), density) < 1e-11


@newer
def test_a_pdf_with_an_argument_for_each_variable():
    prior = stats.normal_inverse_gamma(0, 1, 3, 2)
    density = prior.pdf(middles(-2, 2, 3)[:, None], middles(0, 4, 3))
    assert distance(probabilities(prior, [(-2, 2), (0, 4)], 3), density) < 1e-11


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (stats.multinomial(3, [0.3, 0.7]), "multinomial .* discrete"),
        (stats.multivariate_hypergeom([3, 4], 2), "multivariate_hypergeom .* discrete"),
        (stats.dirichlet_multinomial([1, 2], 3), "dirichlet_multinomial"),
        (stats.random_table([1, 2], [2, 1]), "random_table .* discrete"),
        (stats.dirichlet([2, 3]), "dirichlet .* simplex"),
        (stats.vonmises_fisher([0, 1], 2), "vonmises_fisher .* sphere"),
        (stats.wishart(3, np.eye(2)), "wishart .* matrices"),
        (stats.invwishart(3, np.eye(2)), "invwishart .* matrices"),
        (stats.matrix_normal(np.eye(2)), "matrix_normal .* matrices"),
        (stats.uniform_direction(2), "uniform_direction .* no pdf"),
        (stats.ortho_group(2), "ortho_group .* no pdf"),
        (stats.multivariate_t, "multivariate_t .* parameters"),
        (stats.gaussian_kde([0, 1, 3]), "gaussian_kde .* has 1"),
    ],
)
def test_what_is_no_density_of_two_variables_is_refused_by_name(distribution, message):
    with pytest.raises(ValueError, match=message):
        from_distribution(distribution, [(0, 1)] * 2, 2)


def test_a_family_needs_its_parameters():
    with pytest.raises(ValueError, match=r"gamma .* parameters \(a\)"):
        from_distribution(stats.gamma, (0, 1), 2)
