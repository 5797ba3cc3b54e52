"""How far a chain is from the function that it interpolates, on a grid too large to sum over.

The error is Σ |wanted - chain|² over the grid, where both are normalised.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep.data._grid import Grid, Survey

Target = Callable[[Array], Array]
"""From points to the function's value at each."""

DRAWS = 2048
"""The points in each group of a random sample."""

_MIDDLE_GROUPS = 4  # the groups of draws that are spread over all the depths
_WORST_DRAWS = 8  # that are handed back, as seeds for the next round
_WORST_JUMPS = 16  # likewise
_JUMP_STRIDE = 32  # one in so many points of the sample starts a search for a jump


class Estimate(NamedTuple):
    """An estimate of the error, and where the chain is worst."""

    error: float
    worst_points: Array


class _Products(NamedTuple):
    """The product of a chain's matrices along each row of some bits."""

    vectors: Array  # (rows, last bond); for a whole chain, one column with the amplitudes
    mean_squares: Array  # (rows, sites + 1): the product's mean square after 0, 1, 2, … sites


def _products(chain: list[Array], bits: Array) -> _Products:
    """Multiply out the first sites of a chain, one for each column of `bits`."""
    vectors = np.ones((len(bits), 1))
    mean_squares = [np.ones(len(bits))]
    for tensor, site_bits in zip(chain, bits.T):
        vectors = np.where(site_bits[:, None], vectors @ tensor[:, 1], vectors @ tensor[:, 0])
        mean_squares.append((np.abs(vectors) ** 2).mean(axis=1))
    return _Products(vectors, np.transpose(mean_squares))


def amplitudes_on(survey: Survey, chain: list[Array]) -> Array:
    """Return a chain's amplitude at each point of a survey, from its prefixes and its suffixes."""
    from_left = _products(chain, survey.prefixes).vectors
    from_right = _products(mirrored(chain), survey.suffixes[:, ::-1]).vectors
    return (from_left @ from_right.T).ravel()


def sampled_error(
    grid: Grid, chain: list[Array], target: Target, norm: float, hints: Array, rng: Generator
) -> Estimate:
    """Estimate Σ |target / norm - chain|² by importance sampling, and by a search for jumps.

    The chain is left-canonical. The sample has draws of every depth, as in `_drawn_bits`, and two
    groups that count as drawn from the target: `hints`, and neighbours of the state's own draws.
    """
    even = np.zeros(DRAWS, int)
    middle = np.arange(_MIDDLE_GROUPS * DRAWS) % grid.width
    full = np.full(DRAWS, grid.width)
    depths = np.concatenate([even, middle, full])
    drawn = _drawn_bits(chain, depths, rng) @ grid.weights
    neighbours = grid.near(drawn[-DRAWS:], rng)
    points = np.vstack([drawn, hints, neighbours])

    wanted = target(points) / norm
    products = _products(chain, grid.bits_of(points))
    # Each point's miss is divided by the number of times that the sample is expected to hold it.
    endings = 2.0 ** np.arange(grid.width + 1)[::-1]  # the ways to go on from each depth
    expected_from_chain = products.mean_squares @ (np.bincount(depths) / endings)
    expected_from_target = (len(hints) + DRAWS) * abs(wanted) ** 2
    misses = np.abs(wanted - products.vectors[:, 0]) ** 2
    weighted_misses = misses / (expected_from_chain + expected_from_target)
    worst = _worst(points, weighted_misses, _WORST_DRAWS)

    # Draws rarely meet a jump that is off by a few bins, so those are sought. Each counts once.
    jumps = _jumps_near(np.vstack([points[::_JUMP_STRIDE], worst, worst]), grid, target, rng)
    got_at_jumps = _products(chain, grid.bits_of(jumps)).vectors[:, 0]
    jump_misses = np.abs(target(jumps) / norm - got_at_jumps) ** 2
    worst_jumps = _worst(jumps, jump_misses, _WORST_JUMPS)
    error = max(weighted_misses.sum(), jump_misses.sum())
    return Estimate(error, np.vstack([worst, worst_jumps]))


def _worst(points: Array, misses: Array, count: int) -> Array:
    """Return the `count` points with the largest misses, the worst first."""
    return points[np.argsort(-misses, kind="stable")[:count]]


def _drawn_bits(chain: list[Array], depths: Array, rng: Generator) -> Array:
    """Draw a row of bits for each depth, (draws, wires), from a left-canonical chain.

    The first `depth` bits follow the left state of a random level of the bond there, and the later
    ones are even. So depth 0 draws evenly, the full depth from the state, and those between crowd
    at jumps and kinks.
    """
    count = len(depths)
    bits = rng.integers(2, size=(count, len(chain)))
    bond_vectors = np.ones((count, 1))  # on the site's right bond, given the bits drawn beyond it
    for site in reversed(range(len(chain))):
        tensor = chain[site]
        right_bond = tensor.shape[2]
        is_unstarted = depths <= site + 1
        levels = rng.integers(right_bond, size=is_unstarted.sum())
        bond_vectors[is_unstarted] = np.eye(right_bond)[levels]

        branches = np.stack([bond_vectors @ tensor[:, bit].T for bit in (0, 1)])
        odds = (np.abs(branches) ** 2).sum(axis=2)  # (bit, draws)
        is_one = rng.random(count) * odds.sum(axis=0) < odds[1]
        follows_chain = depths > site
        bits[follows_chain, site] = is_one[follows_chain]
        bond_vectors = np.where(is_one[:, None], branches[1], branches[0])
    return bits


def _jumps_near(points: Array, grid: Grid, target: Target, rng: Generator) -> Array:
    """Bisect towards a steep change near each point, and return the bins on both its sides."""
    ends = np.stack([points, grid.near(points, rng)])  # (2, intervals, variables)
    end_values = np.stack([target(ends[0]), target(ends[1])])
    intervals = np.arange(len(points))
    for _ in range(grid.bits.max()):
        middles = ends.sum(axis=0) // 2
        middle_values = target(middles)
        # The middle replaces the end that is nearer to it in value, which keeps the steeper half.
        nearer_end = np.abs(end_values - middle_values).argmin(axis=0)
        ends[nearer_end, intervals] = middles
        end_values[nearer_end, intervals] = middle_values
    return np.unique(np.concatenate(ends), axis=0)
