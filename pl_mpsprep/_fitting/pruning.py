"""Take CNOTs out of a circuit: those that are not worth a price, or one from every longest path.

The first are found in a window that slides along the contraction. The vectors on both sides of it
are fixed, so a trial refits a few dozen bricks however long the chain is. It stands if it adds less
loss than the price of the CNOTs that it saves. The second are a minimum cut of those paths.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.contraction import AFTER
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._fitting.network import Span
from pl_mpsprep._linalg import Array

_STRIDE = 7  # a window has three strides of bricks, and changes those in the middle
_TRIAL_STEPS = 120
_LEAST_GAIN = 2e-3  # of a step, in units of the price
# A refit wins back most of the loss of a cut, so one is tried if that loss is below this many
# prices. A random factor varies the order from one sweep to the next.
_MOST_PRICES, _SPREAD = 150, 1.2
_FAILURES = 4  # in one window
_CUT_SPREAD = 0.5  # of a random factor on each brick's weight in a minimum cut
_UNCUT = 1 << 30


def _cuts(fitter: Fitter, cnots: Array, environments: Array) -> tuple[Array, Array, Array, Array]:
    """Return each way to give a brick fewer CNOTs: the brick, its CNOTs, its gates and the loss."""
    which, counts = np.nonzero(cnots[:, None] > np.arange(3))
    gates, losses = fitter.alone(environments[:, which], counts)
    return which, counts, gates, np.maximum(losses.mean(axis=0), 0)


def pruned(
    fitter: Fitter, fit: Fit, price: float, *, ceiling: float = math.inf, floor: float = 0
) -> Bricks:
    """Sweep once, and keep the loss below a `ceiling` and the CNOTs at a `floor` or above."""
    model = fitter.model(fit.loss)
    network = fitter.network(fit.bricks, model)
    bricks = fit.bricks.taken(network.order).cast(model.dtype)
    sweep = _Sweep(fitter, price, ceiling - fit.loss, bricks.count - floor)
    marks = sorted({0, *range(fitter.rng.integers(_STRIDE), len(bricks), _STRIDE), len(bricks)})
    strides = [slice(*ends) for ends in pairwise(marks)]

    def across(stride: slice, left: Array, right: Array | None = None) -> list[Array]:
        window = network.span(stride)
        if right is None:
            right = model.unit(window.steps[-1, AFTER])
        window = replace(window, ends=(left, right))
        return fitter.carried(window, bricks.gates[:, stride], bricks.cnots[stride])

    lefts, rights = [network.ends[0]], [network.ends[1]]
    for stride in strides[:-1]:
        lefts.append(across(stride, lefts[-1])[0])
    for stride in strides[::-1]:
        rights.append(across(stride, lefts.pop(), rights[-1])[1])
    left = network.ends[0]
    for k, middle in enumerate(strides):
        if k > 1:
            left = across(strides[k - 2], left)[0]
        last = min(k + 2, len(strides))
        part = slice(marks[max(0, k - 1)], marks[last])
        window = replace(network.span(part), ends=(left, rights[-1 - last]))
        inner = slice(middle.start - part.start, middle.stop - part.start)
        if sweep.spare > 0:
            own = sweep.through(window, bricks.gates[:, part].copy(), bricks.cnots[part], inner)
            bricks.gates[:, part], bricks.cnots[part] = own
    return bricks.taken(np.argsort(network.order)).fused()


class _Sweep:
    """The loss that may still be added, and the CNOTs that may still go."""

    def __init__(self, fitter: Fitter, price: float, slack: float, spare: float) -> None:
        self._fitter, self._price, self._slack, self.spare = fitter, price, slack, spare

    def through(
        self, window: Span, gates: Array, cnots: Array, middle: slice
    ) -> tuple[Array, Array]:
        """Try cuts in the middle of a window, the likeliest first. Return its gates and CNOTs."""
        fitter, price = self._fitter, self._price
        limits = _TRIAL_STEPS, _LEAST_GAIN * price, 0
        losses, environments = fitter.descend(window, gates, cnots, (1, 0, 0))
        failed: set[tuple[int, int]] = set()
        while len(failed) < _FAILURES and cnots[middle].any():
            which, counts, offers, alone = _cuts(fitter, cnots[middle], environments[:, middle])
            which += middle.start
            saved = cnots[which] - counts
            predicted = alone / (price * saved) * fitter.rng.lognormal(0, _SPREAD, len(which))
            for k in np.argsort(predicted).tolist():
                if predicted[k] > _MOST_PRICES or len(failed) == _FAILURES:
                    return gates, cnots
                if (which[k], counts[k]) in failed or saved[k] > self.spare:
                    continue
                trial, fewer = gates.copy(), cnots.copy()
                trial[:, which[k]], fewer[which[k]] = offers[:, k], counts[k]
                allowed = min(price * saved[k], self._slack)
                found = fitter.descend(window, trial, fewer, limits, losses + allowed)
                if (rise := found[0].mean() - losses.mean()) < allowed:
                    gates, cnots, (losses, environments) = trial, fewer, found
                    self._slack, self.spare = self._slack - rise, self.spare - saved[k]
                    break
                failed.add((which[k], counts[k]))
            else:
                break
        return gates, cnots


def minimum_cut(bricks: Bricks, critical: Array, weights: Array) -> Array:
    """Return the lightest set of the critical bricks that meets every longest path, as a mask.

    Brick k is an edge from node 2k to node 2k + 1. The last two nodes are the source and the sink.
    """
    capacities = 1 + weights * (_UNCUT / 2 / (weights.sum() + 1e-300))
    ends, source, sink = bricks.times.tolist(), 2 * len(critical), 2 * len(critical) + 1
    edges, ending, depth = {}, dict[tuple[int, int], int](), bricks.depth
    for k, brick in enumerate(critical.tolist()):
        start = ends[brick] - int(bricks.cnots[brick])
        edges[2 * k, 2 * k + 1] = int(capacities[k])
        for wire in bricks.pairs[brick].tolist():
            if not start or (wire, start) in ending:
                edges[ending.get((wire, start), source), 2 * k] = _UNCUT
            ending[wire, ends[brick]] = 2 * k + 1
        if ends[brick] == depth:
            edges[2 * k + 1, sink] = _UNCUT
    entries = np.array([*edges.values()], np.int32), tuple(np.array([*edges], np.int32).T)
    graph = csr_array(entries, shape=(sink + 1, sink + 1))
    unused = graph - maximum_flow(graph, source, sink).flow
    reached = np.zeros(sink + 1, bool)
    reached[breadth_first_order(unused > 0, source, return_predecessors=False)] = True
    return reached[:source:2] & ~reached[1:source:2]


def shallower(fitter: Fitter, fit: Fit) -> Bricks:
    """Take a CNOT from every longest path, where they seem to matter least."""
    bricks, _, environments = fitter.descended(fit.bricks, fitter.model(fit.loss), 1)
    lengths = bricks.times - bricks.cnots + bricks.tails
    critical = np.flatnonzero((lengths == bricks.depth) & (bricks.cnots > 0))
    gates, losses = fitter.alone(environments[:, critical], bricks.cnots[critical] - 1)
    weights = np.abs(losses.mean(axis=0)) ** 0.5 * fitter.rng.lognormal(
        0, _CUT_SPREAD, len(critical)
    )
    cut = minimum_cut(bricks, critical, weights)
    bricks.gates[:, critical[cut]] = gates[:, cut]
    bricks.cnots[critical[cut]] -= 1
    return bricks.fused()
