"""The ways in which a circuit grows. Bond k joins wire k to the next, or the last to the first."""

from collections.abc import Iterable, Sequence

import numpy as np

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.descent import matrices_of
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._fitting.residue import staircases, undone
from pl_mpsprep._linalg import Array

_IDLE_WEIGHT = 0.1  # of the inputs that a new brick does not get yet, on which it should do nothing
_KICK = 0.005  # on a symmetric state, a new brick that does nothing is often a saddle
_SITE_WORK = 3e5  # of compressing the residue
_ENRICHED = 0.7  # the share of the bricks that gain a CNOT at once


def _on_bonds(bonds: Iterable[int], like: Bricks) -> Bricks:
    pairs = [sorted((bond, (bond + 1) % like.width)) for bond in bonds]
    return Bricks.idle(like.width, pairs, like.gates)


def _filled(fitter: Fitter, fit: Fit, cnots: Array) -> Bricks:
    """Give bricks other numbers of CNOTs, each fitted as if the others stayed as they are."""
    bricks, _, environments = fitter.descended(fit.bricks, fitter.model(fit.loss), 1)
    which = np.flatnonzero(cnots != bricks.cnots)
    bricks.gates[:, which] = fitter.alone(environments[:, which], cnots[which])[0]
    sizes, bricks.cnots[:] = _KICK * (cnots != bricks.cnots), cnots
    return bricks.kicked(fitter.rng, sizes).fused()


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
    return bricks.inserted(0, layer).fused()


def staircase(fitter: Fitter, fit: Fit, root: float, cnots: int) -> Bricks:
    """Add a layer that runs to both ends from a share of the length: few CNOTs, at any range."""
    bricks = _ahead(fitter, fit, [0, fit.bricks.width], root, cnots if fit.bricks.count else min(cnots, 2))
    if not fitter.targets.closes:
        return bricks
    bricks = bricks.inserted(len(bricks), _on_bonds([bricks.width - 1], bricks))
    return _filled(fitter, Fit(bricks, fit.loss), np.append(bricks.cnots[:-1], 2))


def brickwork(fitter: Fitter, fit: Fit) -> Bricks:
    """Add bricks side by side, after all the others. That takes little depth at short range."""
    bricks, width = fit.bricks, fit.bricks.width
    if not bricks.count:
        parities = ({0, *range(first, width, 2), width} for first in range(1 + (width > 2)))
        pairs = [_ahead(fitter, fit, sorted(cuts), 0, 1) for cuts in parities]
        return min(pairs, key=lambda one: fitter.polished(one, fit.loss, 0).loss)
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
    longer = bricks.inserted(len(bricks), offers.taken(np.array(chosen, int)))
    return _filled(fitter, Fit(longer, fit.loss), np.append(bricks.cnots, [2] * len(chosen)))


def enriched(fitter: Fitter, fit: Fit) -> Bricks:
    """Give most bricks one more CNOT. Unlike a layer, that leaves the contraction as it is."""
    cnots = fit.bricks.cnots
    return _filled(
        fitter, fit, cnots + (cnots % 3 > 0) * (fitter.rng.random(len(cnots)) < _ENRICHED)
    )
