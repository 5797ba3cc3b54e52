"""The layers by which a circuit grows. Bond k joins wire k to the next, cyclically.

The layer that a circuit most lacks is read from its residue: what is left when it is undone on the
target. That state is |0...0> and some excitations. Its compression to bond 2 keeps the heaviest of
them across each bond, however far they reach, which a layer of near-identities finds only by luck.
The idea is that of S.-J. Ran, "Encoding of matrix product states into quantum circuits of one- and
two-qubit gates".
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.descent import matrices_of
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._linalg import Array, dagger, joined, padded
from pl_mpsprep._mps.canonical import canonical
from pl_mpsprep._mps.compression import compressed_chain
from pl_mpsprep._mps.evolution import SWAP, after_gates
from pl_mpsprep._mps.ring import mirrored

_BOND, _FAINT = 32, 1e-4  # the rank and the least Schmidt value that are kept while undoing
_IDLE_WEIGHT = 0.1  # of the inputs that a new brick does not get yet, on which it should do nothing
_SITE_WORK = 3e5  # of compressing the residue


def undone(pairs: Array, matrices: Array, sites: Sequence[Array]) -> tuple[list[Array], float]:
    """Return an open chain after the inverse of two-qubit gates, right-canonical, and the work."""
    return after_gates(sites, zip(dagger(matrices)[::-1], pairs[::-1].tolist()), _BOND, _FAINT)


def _handovers(rights: Sequence[Array]) -> list[Array]:
    """Return the isometries that hand a bond from each wire to the next. It enters on the first."""
    sites = [*rights[:-2], joined(*rights[-2:]).reshape(-1, 2, 2)] if len(rights) > 1 else []
    return [_onto([0, 2], site) for site in sites]


def _onto(inputs: list[int], site: Array) -> Array:
    isometry = np.zeros((4, 4), site.dtype)
    isometry[:, inputs] = padded(site, (len(inputs), 2, 2)).reshape(-1, 4).T
    return isometry


def _from_a_root(lefts: Sequence[Array], values: Sequence[Array], root: float) -> dict[int, Array]:
    """Return the isometry on each bond of a chain of bond 2, in the order of time."""
    centre = int(root * (len(lefts) - 2))
    after = [
        lefts[k] * values[k + 1] / values[k][:, None, None] for k in range(centre + 1, len(lefts))
    ]
    before, pair = mirrored(lefts[: centre + 1]), np.diag(values[centre + 1])
    if len(before) == 1:
        pair = before[0][:, :, 0].T @ pair
    if len(after) == 1:
        pair = pair @ after[0][:, :, 0]
    return {
        centre: _onto([0], pair[None]),
        **{centre + 1 + k: gate for k, gate in enumerate(_handovers(after))},
        **{centre - 1 - k: SWAP @ gate @ SWAP for k, gate in enumerate(_handovers(before))},
    }


def _staircases(rights: Sequence[Array], cuts: Sequence[int], root: float) -> dict[int, Array]:
    """Return isometries that prepare a chain to bond 2, in runs between `cuts`, by their bonds.

    Each run grows both ways from a `root` share of its length. Bond k joins wire k to the next.
    The cuts rise from 0 to the width. A lone wire is left to the bricks beside it.
    """
    ends = set(cuts)
    chain = compressed_chain(rights, lambda bond, *_: 1 if bond in ends else 2, 4)[0]
    lefts, values, _ = canonical(chain)
    values = [*values, np.ones(1)]
    runs = [(a, b) for a, b in pairwise(cuts) if b - a > 1]
    return {
        first + bond: gate
        for first, stop in runs
        for bond, gate in _from_a_root(lefts[first:stop], values[first : stop + 1], root).items()
    }


def _on_bonds(bonds: Iterable[int], like: Bricks) -> Bricks:
    pairs = [sorted((bond, (bond + 1) % like.width)) for bond in bonds]
    return Bricks.idle(like.width, pairs, like.gates)


def _ahead(
    fitter: Fitter,
    fit: Fit,
    cuts: Sequence[int],
    root: float,
    cnots: int,
    *,
    closes_last: bool = False,
) -> Bricks:
    """Put ahead of a circuit the staircases that it most lacks, in runs between some cuts."""
    model = fitter.model(fit.loss)
    bricks, layers = fit.bricks.cast(model.dtype), []
    for target, gates in enumerate(bricks.gates):
        sites = [site[target] for site in model.sites]
        rest, work = undone(bricks.pairs, matrices_of(gates, bricks.cnots), sites)
        layers.append(_staircases(rest, cuts, root))
        fitter.work += work + _SITE_WORK * bricks.width
    layer = _on_bonds(layers[0], bricks)
    wanted = np.array([[*own.values()] for own in layers])
    unused = 1 - np.square(np.abs(wanted)).sum(axis=2, keepdims=True)
    environments = (wanted + _IDLE_WEIGHT * unused * np.eye(4)).conj().reshape(layer.gates.shape)
    layer.cnots[:] = cnots
    layer.gates[:] = fitter.alone((environments / 2).astype(model.dtype), cnots)[0]
    bricks = bricks.inserted(0, layer).fused()
    if fitter.targets.closes and (len(cuts) == 2 or {1, bricks.width - 1} <= {*cuts}):
        place = np.full(1, len(bricks) if closes_last else 0)
        closing = _on_bonds([bricks.width - 1], bricks)
        return fitter.with_bricks(bricks, model, place, closing, min(cnots, 2))
    return bricks


def staircase(
    fitter: Fitter, fit: Fit, root: float, cnots: int, *, closes_last: bool = False
) -> Bricks:
    """Add a layer that runs to both ends from a share of the length: few CNOTs, at any range.

    On a ring, a brick also joins the two ends: before all others, or after them if `closes_last`.
    """
    return _ahead(fitter, fit, [0, fit.bricks.width], root, cnots, closes_last=closes_last)


def short_staircases(fitter: Fitter, fit: Fit, span: int, shift: int) -> Bricks:
    """Add staircases side by side, each on `span` wires: that much range, for that much depth."""
    width = fit.bricks.width
    return _ahead(fitter, fit, sorted({0, *range(shift % span, width, span), width}), 0.5, 2)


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
    bonds = np.arange(width - (not fitter.targets.closes))
    # On a ring the ties go round, or with an odd length one bond would never get a brick.
    offers = _on_bonds(np.roll(bonds, bricks.depth // 2 * fitter.targets.closes), bricks)
    is_free, chosen = np.ones(width, bool), []
    for bond in np.argsort(times[offers.pairs].max(axis=1), kind="stable"):
        pair = offers.pairs[bond]
        if is_free[pair].all() and (latest[pair[0]] != latest[pair[1]] or width == 2):
            is_free[pair] = False
            chosen.append(bond)
    layer, places = offers.taken(np.array(chosen, int)), np.full(len(chosen), len(bricks))
    return fitter.with_bricks(bricks, fitter.model(fit.loss), places, layer, 2)
