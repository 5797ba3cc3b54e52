"""The layers by which a circuit grows. Bond k joins wire k to the next, cyclically.

The layer that a circuit most lacks is read from its *residue*: what is left when it is undone on
the target. That state is |0...0> and some excitations. Its compression to bond 2 keeps the heaviest
of them across each bond, however far they reach, which a layer of near-identities finds only by
luck. The idea is that of S.-J. Ran, "Encoding of matrix product states into quantum circuits of
one- and two-qubit gates".

A staircase's gates are isometries, held as 4 × 4 matrices whose unused columns are zero.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._kernels.descent import matrices_of
from pl_mpsprep._linalg import Array, dagger, joined, padded
from pl_mpsprep._mps.canonical import canonical
from pl_mpsprep._mps.compression import compressed_chain
from pl_mpsprep._mps.evolution import SWAP, after_gates
from pl_mpsprep._mps.ring import mirrored

_BOND = 32  # the rank that is kept while a circuit is undone
_FAINT = 1e-4  # the least Schmidt value that is kept then, against the largest
_ROUNDING = 1e-12  # the weight on a product state's bonds, in single precision, is below this
_SWEEPS = 4  # that fit the residue's compression
_IDLE_WEIGHT = 0.1  # of the inputs that a new brick does not get yet, on which it should do nothing
_SITE_WORK = 3e5  # of compressing the residue, in about nanoseconds
_FIRST_WIRE_IN = [0, 2]  # the inputs |00> and |10> of a gate, which gets its bond on its first wire
_NOTHING_IN = [0]


def undone(pairs: Array, matrices: Array, sites: Sequence[Array]) -> tuple[list[Array], float]:
    """Return an open chain after the inverse of two-qubit gates, right-canonical, and the work."""
    inverses = zip(dagger(matrices)[::-1], pairs[::-1].tolist())
    return after_gates(sites, inverses, _BOND, _FAINT)


def _isometry(inputs: list[int], site: Array) -> Array:
    """Return the gate whose columns `inputs` are the rows of a site (input, 2, 2)."""
    isometry = np.zeros((4, 4), site.dtype)
    isometry[:, inputs] = padded(site, (len(inputs), 2, 2)).reshape(-1, 4).T
    return isometry


def _handovers(rights: Sequence[Array]) -> list[Array]:
    """Return the gates that hand a bond along right-canonical sites, and at last make two sites."""
    if len(rights) < 2:
        return []
    last_two = joined(rights[-2], rights[-1]).reshape(-1, 2, 2)
    return [_isometry(_FIRST_WIRE_IN, site) for site in (*rights[:-2], last_two)]


def _from_a_root(lefts: Sequence[Array], values: Sequence[Array], centre: int) -> dict[int, Array]:
    """Return the gate on each bond of a chain of bond 2, in the order of time.

    The first makes the Schmidt pair of the bond `centre`, and the others carry its two halves
    outwards. `values[k]` are the Schmidt values on the left of site k.
    """
    after = []  # right-canonical: B = Λ⁻¹ A Λ
    for site in range(centre + 1, len(lefts)):
        after.append(lefts[site] * values[site + 1] / values[site][:, None, None])
    before = mirrored(lefts[: centre + 1])
    pair = np.diag(values[centre + 1])
    # A side of one site needs no gate of its own.
    if len(before) == 1:
        pair = before[0][:, :, 0].T @ pair
    if len(after) == 1:
        pair = pair @ after[0][:, :, 0]
    gates = {centre: _isometry(_NOTHING_IN, pair[None])}
    for distance, gate in enumerate(_handovers(after), 1):
        gates[centre + distance] = gate
    for distance, gate in enumerate(_handovers(before), 1):
        gates[centre - distance] = SWAP @ gate @ SWAP
    return gates


def _lacking_bonds(residues: Sequence[Sequence[Array]], least_share: float, floor: float) -> Array:
    """Tell for each bond whether the residues' entanglement there is worth any CNOT.

    The faintest bonds are not, so far as they add up to less than a share of the heaviest. Such are
    those between the finest bits of a smooth function, which may be most of its wires.
    No bond is, if all add up to less than `floor`.
    """
    weights = np.zeros(len(residues[0]) - 1)
    for residue in residues:
        _, values, _ = canonical(residue)
        weights += [np.square(schmidt[1:]).sum() for schmidt in values[1:]]
    if weights.sum() < floor:
        return np.zeros(len(weights), bool)
    rising = np.argsort(weights)
    is_lacking = np.empty(len(weights), bool)
    is_lacking[rising] = np.cumsum(weights[rising]) >= least_share * weights.max()
    return is_lacking


def _centre(is_lacking: Array, root: float) -> int:
    """Return the bond at a share `root` of the way from the first that lacks gates to the last."""
    bonds = np.flatnonzero(is_lacking)
    if not len(bonds):
        return 0
    return int(bonds[0] + root * (bonds[-1] - bonds[0]))


def _staircases(
    rights: Sequence[Array], cuts: Sequence[int], root: float, is_lacking: Array
) -> dict[int, Array]:
    """Return gates that prepare a chain to bond 2, in runs between `cuts`, by their bonds.

    Each run grows both ways from a `root` share of its length. The cuts rise from 0 to the width.
    A lone wire is left to the bricks beside it. Only the gates of lacking bonds entangle.
    """
    ends = set(cuts)

    def rank(next_site: int, *_: object) -> int:
        return 2 if next_site not in ends and is_lacking[next_site - 1] else 1

    chain, _ = compressed_chain(rights, rank, _SWEEPS)
    lefts, values, _ = canonical(chain)
    values = [*values, np.ones(1)]
    gates = {}
    for first, stop in pairwise(cuts):
        if stop - first > 1:
            centre = _centre(is_lacking[first : stop - 1], root)
            run = _from_a_root(lefts[first:stop], values[first : stop + 1], centre)
            gates.update({first + bond: gate for bond, gate in run.items()})
    return gates


def on_bonds(bonds: Iterable[int], like: Bricks) -> Bricks:
    """Return an idle brick on each of some bonds, for the wires and targets of other bricks."""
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
    """Put ahead of a circuit the staircases that it most lacks, in runs between some cuts.

    If the targets close a ring, one more brick joins the last wire to the first. It needs a single
    run, or both those wires left alone.

    Args:
        cuts: the first wire of each run, rising from 0, and then the width.
        root: where a run's first gate lies, from 0 at its left end to 1 at its right.
        cnots: of each new brick that entangles. The one that closes a ring has at most two.
        closes_last: put that brick after all the others, and not before them.
    """
    model = fitter.model(fit.loss)
    bricks = fit.bricks.cast(model.dtype)
    residues = []  # of each target
    for target, gates in enumerate(bricks.gates):
        sites = [site[target] for site in model.sites]
        residue, work = undone(bricks.pairs, matrices_of(gates, bricks.cnots), sites)
        residues.append(residue)
        fitter.work += work + _SITE_WORK * bricks.width
    # Undoing CNOTs drops faint Schmidt values, so then a residue may lack more than it shows.
    floor = 0 if bricks.count else _ROUNDING * len(residues)
    is_lacking = _lacking_bonds(residues, fitter.tuning.least_lack, floor)
    staircases = [_staircases(residue, cuts, root, is_lacking) for residue in residues]

    # The brick nearest to a gate is the one that best suits its conjugate as an environment.
    layer = on_bonds(staircases[0], bricks)
    wanted = np.array([list(own.values()) for own in staircases])
    is_unused = 1 - np.square(np.abs(wanted)).sum(axis=2, keepdims=True)
    environments = (wanted + _IDLE_WEIGHT * is_unused * np.eye(4)).conj() / 2
    environments = environments.reshape(layer.gates.shape).astype(model.dtype)
    layer.cnots[:] = cnots * is_lacking[list(staircases[0])]
    layer.gates[:], _ = fitter.alone(environments, layer.cnots)
    bricks = bricks.inserted(0, layer).fused()

    is_one_run = len(cuts) == 2
    has_lone_ends = {1, bricks.width - 1} <= set(cuts)
    if not (fitter.targets.closes and (is_one_run or has_lone_ends)):
        return bricks
    place = len(bricks) if closes_last else 0
    closing = on_bonds([bricks.width - 1], bricks)
    return fitter.with_bricks(bricks, model, np.array([place]), closing, min(cnots, 2))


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
    cuts = sorted({0, *range(shift % span, width, span), width})
    return _ahead(fitter, fit, cuts, root=0.5, cnots=2)


def pairs_ahead(fitter: Fitter, fit: Fit, parity: int = 0) -> Bricks:
    """Entangle pairs of wires before all else, with one CNOT each, where no brick does so yet.

    If none does anywhere, the first pair starts on the wire `parity`.
    """
    bricks = fit.bricks
    is_first = (bricks.times == bricks.cnots) & (bricks.cnots > 0)
    taken = {low for low, high in bricks.pairs[is_first].tolist() if high == low + 1}
    cuts = [0]
    if parity and not taken and bricks.width > 2:
        cuts.append(1)
    while cuts[-1] < bricks.width:
        run = 1 if cuts[-1] in taken else 2
        cuts.append(min(bricks.width, cuts[-1] + run))
    if len(cuts) > bricks.width:  # every wire is alone
        return bricks
    return _ahead(fitter, fit, cuts, root=0, cnots=1)


def brickwork(fitter: Fitter, fit: Fit) -> Bricks:
    """Add bricks side by side, after all the others. That takes little depth at short range."""
    bricks = fit.bricks
    width = bricks.width
    times = np.zeros(width, int)  # at which each wire is free
    latest = -1 - np.arange(width)  # each wire's last brick, or a number of its own
    for brick in np.flatnonzero(bricks.cnots):
        times[bricks.pairs[brick]] = bricks.times[brick]
        latest[bricks.pairs[brick]] = brick
    bonds = np.arange(width - 1)
    if fitter.targets.closes:
        # The ties go round the ring, or with an odd length one bond would never get a brick.
        bonds = np.roll(np.arange(width), bricks.depth // 2)
    offers = on_bonds(bonds, bricks)

    is_free = np.ones(width, bool)
    chosen = []
    for offer in np.argsort(times[offers.pairs].max(axis=1), kind="stable"):
        low, high = offers.pairs[offer]
        repeats_a_brick = latest[low] == latest[high] and width > 2
        if is_free[low] and is_free[high] and not repeats_a_brick:
            is_free[[low, high]] = False
            chosen.append(offer)
    layer = offers.taken(np.array(chosen, int))
    places = np.full(len(chosen), len(bricks))
    return fitter.with_bricks(bricks, fitter.model(fit.loss), places, layer, cnots=2)
