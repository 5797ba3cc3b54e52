"""Put wires in a row so that those which share much information stand close together.

The *length* of an order is the sum over pairs of their information times their distance. That is
also the sum over cuts of the information that crosses them. Making it least is NP-hard, so a few
starts are each improved by moving single wires.
"""

import numpy as np
import scipy.linalg
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import laplacian
from scipy.spatial.distance import squareform

from pl_mpsprep._linalg import Array

_NO_INFORMATION = 1e-9  # for each wire: below this it is rounding
_LEAST_GAIN = 0.1  # of a move, as a share of the length for each wire
_PASSES = 10  # at most, of moves to the right and then to the left
_TIE_POWER = 1.25  # of the distances, by which two pairs at 2 beat one at 1 and one at 3


def _length(information: Array, order: Array, power: float = 1) -> float:
    """Return the length of an order, with the distances raised to a power."""
    places = np.argsort(order)
    distances = np.abs(np.subtract.outer(places, places))
    return float((information * distances**power).sum() / 2)


def _spectral(information: Array) -> Array:
    """Return the order of the Fiedler vector, which finds the long axis of a lattice."""
    _, vector = scipy.linalg.eigh(laplacian(information), subset_by_index=(1, 1))
    return np.argsort(vector[:, 0], kind="stable")


def _clustered(information: Array) -> Array:
    """Return the leaves of a tree of clusters, which finds chains and keeps separate ones apart."""
    distances = squareform(information.max() - information, checks=False)
    return hierarchy.leaves_list(hierarchy.linkage(distances, "single", optimal_ordering=True))


def _pulls(information: Array, order: Array) -> Array:
    """Return for each place what its wire shares with those on its right, less on its left."""
    upper = np.triu(information[np.ix_(order, order)])
    return upper.sum(axis=1) - upper.sum(axis=0)


def _moved_right(information: Array, order: Array, least_gain: float) -> Array:
    """Move each wire in turn to the best place on its right, if that gains enough."""
    pulls = _pulls(information, order)
    for place in reversed(range(len(order) - 1)):
        wire = order[place]
        shared = information[wire, order[place + 1 :]]
        # Each wire that it passes goes one step to the left, and from then on pulls it back.
        own_pulls = pulls[place] - 2 * shared.cumsum()
        gains = np.cumsum(own_pulls - pulls[place + 1 :])
        if gains.max() > least_gain:
            order = np.insert(np.delete(order, place), place + 1 + gains.argmax(), wire)
            pulls = _pulls(information, order)
    return order


def _improved(information: Array, order: Array) -> Array:
    """Move single wires for as long as the order gets shorter."""
    for _ in range(_PASSES):
        least_gain = _LEAST_GAIN * _length(information, order) / len(order)
        before = order
        for _ in ("to the right", "to the left"):
            order = _moved_right(information, order, least_gain)[::-1]
        if np.array_equal(order, before):
            break
    return order


def _combed(information: Array, order: Array) -> Array:
    """Swap neighbours that the length cannot tell apart, so that they lie as those before them.

    A ladder is as long with any of its rungs turned round, but each turn costs a circuit dearly.
    No single move removes one, since that would only shift it. So the wires on the left count by
    their raised distances, while those on the right, which may yet turn, count by the plain ones.
    """
    order = order.copy()
    steps = np.diff(np.arange(1, len(order)) ** _TIE_POWER)  # from each distance to the next
    for place in range(1, len(order) - 1):
        first, second = order[place : place + 2]
        preference = information[second] - information[first]
        gain = preference[order[place - 1 :: -1]] @ steps[:place]
        loss = preference[order[place + 2 :]].sum()
        if gain > loss + _NO_INFORMATION:
            order[place : place + 2] = second, first
    return order


def arranged(information: Array) -> tuple[tuple[int, ...], float]:
    """Return a short order of the wires, and its length as a share of that of 0, 1, ….

    Of the order and its mirror image, it is the one that moves the wires less.
    """
    given = np.arange(len(information))
    if information.sum() < _NO_INFORMATION * len(given):
        return tuple(given.tolist()), 1.0
    starts = given, _spectral(information), _clustered(information)
    orders = [_improved(information, start) for start in starts]
    orders += [_combed(information, order) for order in orders]
    best = min(orders, key=lambda order: _length(information, order, _TIE_POWER))
    best = max(best, best[::-1], key=given.dot)
    return tuple(best.tolist()), _length(information, best) / _length(information, given)
