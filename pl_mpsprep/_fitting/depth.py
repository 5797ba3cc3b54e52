"""Lower a circuit's depth by one, at a minimum cut of its longest paths."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._linalg import Array

_SPREAD = 0.5
_UNCUT = 1 << 30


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
    weights = np.abs(losses.mean(axis=0)) ** 0.5 * fitter.rng.lognormal(0, _SPREAD, len(critical))
    cut = minimum_cut(bricks, critical, weights)
    bricks.gates[:, critical[cut]] = gates[:, cut]
    bricks.cnots[critical[cut]] -= 1
    return bricks.fused()
