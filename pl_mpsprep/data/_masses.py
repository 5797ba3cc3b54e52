"""The masses of intervals of one variable, by the route that is accurate there.

The domain is cut into *panels*, which are halved until two rules of quadrature agree with each
other and with the `cdf`. A panel in which the rules agree is *settled*, and takes its masses from
the density, which keeps its digits in fine bins and far tails. The `cdf` leads the halving to peaks
that no node has met, and gives the masses where the density cannot, as at a pole.
"""

from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep.data._laws import LOBATTO, Law

_FIRST_PANELS = 16
_ROUNDS = 100  # of halving, at most
_HALVED_A_ROUND = 32  # the worst panels, which bounds the work on a noisy density
_FINEST = 2.0**-64  # the share of the domain below which no panel is halved

_SETTLED = 1e-10  # the share of a panel's mass by which its two rules may differ
_NEGLIGIBLE = 1e-14  # or else, this share of the domain's mass
_AGREED = 1e-11  # the share of the domain's mass by which a panel's two routes may differ
_CDF_ERROR = 1e-6  # a cdf that SciPy integrates may be off by so much, and a larger gap is real
_FOLLOWED_A_ROUND = 2  # the panels with a smaller gap that are halved, as it may be only noise
_HIDDEN_FACTOR = 100  # by which a rough density may be further off than its rules show
_WORST = 1e-6  # the share of the domain's mass that may be in doubt
_CANCELLED = 1e-7  # a mass below this share of its tail has lost half its digits
_LEAST_MASS = 1e-300  # below this, densities lose digits to underflow


class _Panels(NamedTuple):
    """Intervals, with the mass of each by both routes."""

    low: Array
    high: Array
    by_cdf: Array  # NaN where the cdf has no value
    by_density: Array  # 0 where the density has no finite value
    error: Array  # of the latter, by the second rule; infinite where it has no value
    rounding: Array  # the part of that error which halving would not remove

    @property
    def gap(self) -> Array:
        """What the cdf has beyond the density, or 0 where it has no value."""
        return np.nan_to_num(self.by_cdf - self.by_density, posinf=0, neginf=0)

    @property
    def is_settled(self) -> Array:
        allowed = _SETTLED * self.by_density + _NEGLIGIBLE * self.by_density.sum()
        return self.error <= allowed + self.rounding

    def chosen(self, indices: Array) -> "_Panels":
        return _Panels(*(column[indices] for column in self))


def _measured(law: Law, low: Array, high: Array) -> _Panels:
    """Return the panels between some edges."""
    width = high - low
    gauss = law.quadrature(low, width)
    error = abs(gauss.mean - law.quadrature(low, width, LOBATTO).mean) * width
    has_value = np.isfinite(error)
    return _Panels(
        low,
        high,
        by_cdf=law.difference(low, high).mass,
        by_density=np.where(has_value, gauss.mean * width, 0),
        error=np.where(has_value, error, np.inf),
        rounding=np.where(has_value, gauss.rounding, 0),
    )


def _is_finest(law: Law, panels: _Panels) -> Array:
    """Tell for each panel whether it is too narrow to halve."""
    domain_width = panels.high.max() - panels.low.min()
    is_tiny = panels.high - panels.low <= _FINEST * domain_width
    return is_tiny | law.is_narrowest(panels.low, panels.high)


def _to_halve(law: Law, panels: _Panels) -> Array:
    """Return the indices of the worst panels."""
    gap = abs(panels.gap) - panels.rounding
    worst_first = np.argsort(-np.maximum(gap, panels.error), kind="stable")
    worst_first = worst_first[~_is_finest(law, panels)[worst_first]]
    is_urgent = ~panels.is_settled | (gap > _CDF_ERROR)
    has_small_gap = ~is_urgent & (gap > _AGREED * panels.by_density.sum())
    urgent = worst_first[is_urgent[worst_first]]
    followed = worst_first[has_small_gap[worst_first]]
    return np.concatenate([urgent[:_HALVED_A_ROUND], followed[:_FOLLOWED_A_ROUND]])


def _refined(law: Law, low: float, high: float) -> _Panels:
    """Return the panels of a domain, in order."""
    start, stop = np.clip(law.support, low, high)
    inner_edges = law.as_edges(np.linspace(start, stop, _FIRST_PANELS + 1))
    edges = np.unique([low, *inner_edges, high])
    panels = _measured(law, edges[:-1], edges[1:])
    for _ in range(_ROUNDS):
        indices = _to_halve(law, panels)
        if len(indices) == 0:
            break
        whole = panels.chosen(indices)
        middles = law.as_edges((whole.low + whole.high) / 2)
        halves = _measured(law, np.append(whole.low, middles), np.append(middles, whole.high))
        others = panels.chosen(np.delete(np.arange(len(panels.low)), indices))
        panels = _Panels(*map(np.append, others, halves))
    return panels.chosen(np.argsort(panels.low))


def inaccurate(name: str, reason: str) -> ValueError:
    """Return the error for a distribution whose masses cannot be confirmed."""
    return ValueError(
        f"SciPy's {name} is not accurate in this domain: {reason}. Choose another domain, or give "
        "the square root of a density that you trust to from_function."
    )


def check_agreement(name: str, by_cdf: Array, by_density: Array) -> None:
    """Refuse the masses of consecutive intervals, if the two routes would give other states.

    A drift that an integrated cdf may have is let pass, though in a tail it is all of the mass.
    """
    drift = abs(np.nancumsum(by_cdf - by_density)).max(initial=0)
    squared_distance = np.nansum((by_cdf.clip(0) ** 0.5 - by_density.clip(0) ** 0.5) ** 2)
    if drift > _CDF_ERROR and squared_distance > _WORST * by_density.sum():
        raise inaccurate(name, f"its cdf and its pdf or pmf differ by a mass of {drift:.1e}")


def _with_hidden_errors(law: Law, panels: _Panels) -> _Panels:
    """Return the panels with larger errors where the two rules may have agreed by chance.

    That happens on a rough density, such as a histogram of many bins. So the difference between a
    panel's masses by the cdf and by the density counts as the density's error, if it is at most
    `_HIDDEN_FACTOR` times the largest error of an unsettled panel that could still be halved.
    A density that is only derived from the cdf is to blame for any difference.
    """
    is_rough = ~panels.is_settled & ~_is_finest(law, panels) & np.isfinite(panels.error)
    plausible = _HIDDEN_FACTOR * panels.error[is_rough].max(initial=0)
    if law.is_density_derived:
        plausible = np.inf
    hidden = np.where(abs(panels.gap) <= plausible, abs(panels.gap), 0)
    return panels._replace(error=np.maximum(panels.error, hidden))


def _trusts_cdf(law: Law, panels: _Panels) -> Array:
    """Tell for each panel whether the cdf is the better route.

    ValueError is raised if the routes contradict each other, or if neither is good enough.
    """
    # A cdf that falls is wrong, as when SciPy's integral has passed over the peak.
    is_cdf_sound = not (panels.by_cdf < -_CDF_ERROR).any()
    has_cdf = np.isfinite(panels.by_cdf) & is_cdf_sound
    is_finest = _is_finest(law, panels)
    is_spike = has_cdf & is_finest & (panels.gap > _CDF_ERROR)  # too narrow for any node

    # Where the density is beyond doubt, the gap is the cdf's own error.
    compared = panels.chosen(has_cdf & panels.is_settled & ~is_spike)
    check_agreement(law.name, compared.by_cdf, compared.by_density)
    noise = (abs(compared.gap) - compared.rounding).max(initial=np.finfo(float).eps)
    cdf_error = np.where(has_cdf, noise, np.inf)

    trusts_cdf = is_spike | (~panels.is_settled & (cdf_error < panels.error))
    total = np.where(trusts_cdf, panels.by_cdf, panels.by_density).sum()
    uncertainties = np.minimum(cdf_error, panels.error)
    if uncertainties.sum() > _WORST * abs(total):
        place = panels.low[uncertainties.argmax()]
        raise inaccurate(law.name, f"neither its cdf nor its pdf or pmf holds near {place:.6g}")
    if 0 < total < _LEAST_MASS:
        raise inaccurate(law.name, f"a mass of {total:.0e} is too small for double precision")
    return trusts_cdf


class Masses:
    """A law within a domain. Masses are given as shares of the domain's.

    Attributes:
        total: the domain's mass.
    """

    def __init__(self, law: Law, low: float, high: float) -> None:
        with np.errstate(all="ignore"):
            panels = _with_hidden_errors(law, _refined(law, low, high))
            self._trusts_cdf = _trusts_cdf(law, panels)
        self._law = law
        self._edges = np.append(panels.low, high)
        # Near a pole, the rounding of nodes adds up over many panels, where the cdf's cancels.
        is_rounding = abs(panels.by_cdf - panels.by_density) < panels.rounding
        takes_cdf = self._trusts_cdf | is_rounding
        self._masses = np.where(takes_cdf, panels.by_cdf, panels.by_density).clip(0)
        self.total = float(self._masses.sum())

    def quantiles(self, shares: Array) -> Array:
        """Return roughly the places below which the domain has some shares of its mass."""
        cumulative = np.append(0, self._masses.cumsum())
        return np.interp(shares, cumulative / self.total, self._edges)

    def shares(self, low: Array, high: Array, width: Array) -> Array:
        """Return the share in each interval. `width` is high - low, before those were rounded."""
        last_panel = len(self._masses) - 1
        first = (np.searchsorted(self._edges, low, "right") - 1).clip(0, last_panel)
        last = (np.searchsorted(self._edges, high, "left") - 1).clip(first, last_panel)
        shares = np.empty(len(low))
        inside = first == last
        shares[inside] = self._within(first[inside], low[inside], high[inside], width[inside])
        across = ~inside
        width_ratio = width[across] / (high - low)[across]
        shares[across] = self._across(
            first[across], last[across], low[across], high[across], width_ratio
        )
        return shares

    def _across(
        self, first: Array, last: Array, low: Array, high: Array, width_ratio: Array
    ) -> Array:
        """Return the share in intervals that run from the panel `first` into the later `last`.

        `width_ratio` is each interval's true width over high - low, which rounding has changed.
        """
        opening_end = self._edges[first + 1]
        closing_start = self._edges[last]
        opening = self._within(first, low, opening_end, width_ratio * (opening_end - low))
        closing = self._within(last, closing_start, high, width_ratio * (high - closing_start))
        between = [self._masses[start:stop].sum() for start, stop in zip(first + 1, last)]
        return opening + np.array(between) / self.total + closing

    def _within(self, panels: Array, low: Array, high: Array, width: Array) -> Array:
        """Return the share in intervals that each lie in one panel."""
        shares = self._law.quadrature(low, width).mean / self.total * width
        indices = np.flatnonzero(self._trusts_cdf[panels])
        mass, tail = self._law.difference(low[indices], high[indices])
        has_cancelled = (mass <= _CANCELLED * tail) & np.isfinite(shares[indices])
        shares[indices] = np.where(has_cancelled, shares[indices], mass / self.total)
        return shares.clip(0)
