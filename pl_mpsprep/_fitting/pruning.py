"""Take CNOTs out of a circuit: those that are not worth a price, or one from every longest path.

The first are found span by span, as in `spans`. A trial stands if it adds less loss than the price
of the CNOTs that it saves. The second are a minimum cut of those paths.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import MEASURE, Descended, Fit, Fitter
from pl_mpsprep._fitting.network import Span
from pl_mpsprep._fitting.spans import swept
from pl_mpsprep._kernels.descent import Limits
from pl_mpsprep._linalg import Array

_UNCUT = 2**30  # a capacity above those of all bricks together


class _Cut(NamedTuple):
    """A way to give one brick fewer CNOTs, with its gates for each target."""

    brick: int
    cnots: int
    gates: Array


def pruned(
    fitter: Fitter, fit: Fit, price: float, *, ceiling: float = math.inf, floor: float = 0
) -> Bricks:
    """Sweep once, and keep the loss below a `ceiling` and the CNOTs at a `floor` or above."""
    sweep = _Sweep(fitter, price, ceiling - fit.loss, fit.bricks.count - floor)
    return swept(fitter, fit, fitter.tuning.pruned_stride, sweep.through).fused()


class _Sweep:
    """One sweep at a price, with the loss that it may still add and the CNOTs that may still go."""

    def __init__(self, fitter: Fitter, price: float, slack: float, spare: float) -> None:
        self._fitter = fitter
        self._price = price
        self._slack = slack
        self._spare = spare

    def through(self, span: Span, bricks: Bricks, middle: slice) -> Bricks:
        """Return a span's bricks after the cuts in their middle that are worth the price."""
        if self._spare <= 0:
            return bricks
        now = Descended(bricks, *self._fitter.descend(span, bricks.gates, bricks.cnots, MEASURE))
        failed: set[tuple[int, int]] = set()
        while True:
            better = self._after_one_cut(span, now, middle, failed)
            if better is None:
                return now.bricks
            now = better

    def _after_one_cut(
        self, span: Span, now: Descended, middle: slice, failed: set[tuple[int, int]]
    ) -> Descended | None:
        """Return the bricks after the first cut that stands, and add the others to `failed`."""
        fitter = self._fitter
        tuning = fitter.tuning
        if len(failed) == tuning.pruning_failures or not now.bricks.cnots[middle].any():
            return None
        limits = Limits(tuning.trial_steps, tuning.trial_gain * self._price)
        for cut in self._likely_cuts(now, middle):
            saved = now.bricks.cnots[cut.brick] - cut.cnots
            if (cut.brick, cut.cnots) in failed or saved > self._spare:
                continue
            trial = replace(
                now.bricks, cnots=now.bricks.cnots.copy(), gates=now.bricks.gates.copy()
            )
            trial.gates[:, cut.brick] = cut.gates
            trial.cnots[cut.brick] = cut.cnots
            allowed = min(self._price * saved, self._slack)
            goals = now.losses + allowed
            losses, environments = fitter.descend(span, trial.gates, trial.cnots, limits, goals)
            rise = losses.mean() - now.losses.mean()
            if rise < allowed:
                self._slack -= rise
                self._spare -= saved
                return Descended(trial, losses, environments)
            failed.add((cut.brick, cut.cnots))
            if len(failed) == tuning.pruning_failures:
                break
        return None

    def _likely_cuts(self, now: Descended, middle: slice) -> list[_Cut]:
        """Return the cuts that are worth a trial, by their loss without a refit, least first."""
        fitter = self._fitter
        cnots = now.bricks.cnots
        places, counts = np.nonzero(cnots[middle, None] > np.arange(3))
        which = middle.start + places
        gates, losses = fitter.alone(now.environments[:, which], counts)
        worth = self._price * (cnots[which] - counts)
        prices = np.maximum(losses.mean(axis=0), 0) / worth
        return [
            _Cut(which[k], counts[k], gates[:, k])
            for k in np.argsort(prices).tolist()
            if prices[k] <= fitter.tuning.most_prices
        ]


def minimum_cut(bricks: Bricks, critical: Array, weights: Array) -> Array:
    """Return the lightest set of bricks that meets every longest path, as a mask over `critical`.

    Critical brick k is an edge from node 2k to node 2k + 1, with its weight as the capacity. Edges
    that cannot be cut lead from each brick to those that wait for it.

    Args:
        critical: the rising indices of the bricks that have CNOTs and lie on a longest path.
        weights: one for each of those, none negative.
    """
    # The flow takes only integers, so the weights are scaled up, to a sum that is below `_UNCUT`.
    capacities = 1 + weights * (_UNCUT / 2 / (weights.sum() + 1e-300))
    source = 2 * len(critical)
    sink = source + 1
    ends = bricks.times.tolist()
    depth = bricks.depth
    edges: dict[tuple[int, int], int] = {}
    ending: dict[tuple[int, int], int] = {}  # the node that ends on a wire at a time
    for k, brick in enumerate(critical.tolist()):
        start = ends[brick] - int(bricks.cnots[brick])
        edges[2 * k, 2 * k + 1] = int(capacities[k])
        for wire in bricks.pairs[brick].tolist():
            if start == 0:
                edges[source, 2 * k] = _UNCUT
            elif (wire, start) in ending:
                edges[ending[wire, start], 2 * k] = _UNCUT
            ending[wire, ends[brick]] = 2 * k + 1
        if ends[brick] == depth:
            edges[2 * k + 1, sink] = _UNCUT
    tails, heads = np.array(list(edges), np.int32).T
    entries = np.array(list(edges.values()), np.int32)
    graph = csr_array((entries, (tails, heads)), shape=(sink + 1, sink + 1))
    # The cut is where the source's reach ends, along the capacity that a maximum flow leaves.
    unused = graph - maximum_flow(graph, source, sink).flow
    reached = np.zeros(sink + 1, bool)
    reached[breadth_first_order(unused > 0, source, return_predecessors=False)] = True
    return reached[0:source:2] & ~reached[1:source:2]


def shallower(fitter: Fitter, fit: Fit) -> Bricks:
    """Take a CNOT from every longest path, where they seem to matter least."""
    bricks, _, environments = fitter.descended(fit.bricks, fitter.model(fit.loss), 1)
    path_lengths = bricks.times - bricks.cnots + bricks.tails
    critical = np.flatnonzero((path_lengths == bricks.depth) & (bricks.cnots > 0))
    gates, losses = fitter.alone(environments[:, critical], bricks.cnots[critical] - 1)
    luck = fitter.rng.lognormal(0, fitter.tuning.cut_spread, len(critical))
    weights = np.sqrt(np.abs(losses.mean(axis=0))) * luck  # a refit wins back more of a large loss
    cut = minimum_cut(bricks, critical, weights)
    bricks.gates[:, critical[cut]] = gates[:, cut]
    bricks.cnots[critical[cut]] -= 1
    return bricks.fused()
