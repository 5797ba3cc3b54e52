"""The layers by which a circuit grows. Bond k joins wire k to the next, cyclically."""

from collections.abc import Iterable, Sequence

import numpy as np

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.descent import matrices_of
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._fitting.residue import staircases, undone

_IDLE_WEIGHT = 0.1  # of the inputs that a new brick does not get yet, on which it should do nothing
_SITE_WORK = 3e5  # of compressing the residue


def _on_bonds(bonds: Iterable[int], like: Bricks) -> Bricks:
    pairs = [sorted((bond, (bond + 1) % like.width)) for bond in bonds]
    return Bricks.idle(like.width, pairs, like.gates)


def _ahead(fitter: Fitter, fit: Fit, cuts: Sequence[int], root: float, cnots: int) -> Bricks:
    """Put ahead of a circuit the staircases that it most lacks, in runs between some cuts."""
    model = fitter.model(fit.loss)
    bricks, layers = fit.bricks.cast(model.dtype), []
    for target, gates in enumerate(bricks.gates):
        sites = [site[target] for site in model.sites]
        rest, work = undone(bricks.pairs, matrices_of(gates, bricks.cnots), sites)
        layers.append(staircases(rest, cuts, root))
        fitter.work += work + _SITE_WORK * bricks.width
    layer = _on_bonds(layers[0], bricks)
    wanted = np.array([[*own.values()] for own in layers])
    unused = 1 - np.square(np.abs(wanted)).sum(axis=2, keepdims=True)
    environments = (wanted + _IDLE_WEIGHT * unused * np.eye(4)).conj().reshape(layer.gates.shape)
    layer.cnots[:] = cnots
    layer.gates[:] = fitter.alone((environments / 2).astype(model.dtype), cnots)[0]
    bricks = bricks.inserted(0, layer).fused()
    if fitter.targets.closes and (len(cuts) == 2 or {1, bricks.width - 1} <= {*cuts}):
        closing = _on_bonds([bricks.width - 1], bricks)
        return fitter.with_bricks(bricks, model, np.zeros(1, int), closing, min(cnots, 2))
    return bricks


def staircase(fitter: Fitter, fit: Fit, root: float, cnots: int) -> Bricks:
    """Add a layer that runs to both ends from a share of the length: few CNOTs, at any range."""
    return _ahead(fitter, fit, [0, fit.bricks.width], root, cnots)


def pairs_ahead(fitter: Fitter, fit: Fit) -> Bricks:
    """Entangle pairs of wires before all else, with one CNOT each, where no brick does so yet."""
    bricks, width = fit.bricks, fit.bricks.width
    firsts = bricks.pairs[(bricks.times == bricks.cnots) & (bricks.cnots > 0)]
    taken = {low for low, high in firsts.tolist() if high == low + 1}
    cuts = [0] if taken else [*range(1 + fitter.rng.integers(1 + (width > 2)))]
    while cuts[-1] < width:
        cuts.append(min(width, cuts[-1] + (1 if cuts[-1] in taken else 2)))
    return _ahead(fitter, fit, cuts, 0, 1) if len(cuts) <= width else bricks


def brickwork(fitter: Fitter, fit: Fit) -> Bricks:
    """Add bricks side by side, after all the others. That takes little depth at short range."""
    bricks, width = fit.bricks, fit.bricks.width
    times, latest = np.zeros(width, int), -1 - np.arange(width)
    for brick in np.flatnonzero(bricks.cnots):
        times[bricks.pairs[brick]], latest[bricks.pairs[brick]] = bricks.times[brick], brick
    offers = _on_bonds(range(width - (not fitter.targets.closes)), bricks)
    is_free, chosen = np.ones(width, bool), []
    for bond in np.argsort(times[offers.pairs].max(axis=1), kind="stable"):
        pair = offers.pairs[bond]
        if is_free[pair].all() and (latest[pair[0]] != latest[pair[1]] or width == 2):
            is_free[pair] = False
            chosen.append(bond)
    layer, places = offers.taken(np.array(chosen, int)), np.full(len(chosen), len(bricks))
    return fitter.with_bricks(bricks, fitter.model(fit.loss), places, layer, 2)
