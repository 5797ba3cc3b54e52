"""Insert bricks where they gain most, between wires that the contraction cuts together.

Such a brick does not widen the contraction, so a fit's cost stays linear in the CNOTs. An idle
brick is offered at each such place. One pass reads all their environments E, and the best gate
there raises the overlap by the factor |E|, the sum of its singular values.
"""

from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.sweep import visits
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._linalg import Array

_CNOTS = 2  # of an inserted brick: the fewest with which it can start by doing nothing


class _Stretch(NamedTuple):
    """A wire after a brick: the steps of the sweep between which it is cut, and its depth."""

    first_step: int
    last_step: int
    time: int


class _Offers(NamedTuple):
    """For each idle brick on offer: its place in time, its two wires, and the depth it adds."""

    places: Array
    pairs: Array
    added_depths: Array


def _along_the_sweep(bricks: Bricks) -> tuple[Bricks, Array]:
    """Return the circuit in an order of time that follows its sweep, forwards or backwards.

    With it come the first and the last step of the sweep that cut each brick's two outputs, with
    the axes (brick, output, first or last).
    """
    step_of: dict[int, int] = {}
    waits: dict[int, int] = {}  # the bricks that must go before each, and have not yet
    followers: list[list[int]] = [[] for _ in range(len(bricks))]
    cutting_steps: list[list[int]] = [[] for _ in range(2 * len(bricks))]
    for step, (brick, stretches) in enumerate(visits(bricks.pairs.tolist(), bricks.width)):
        for stretch in stretches:
            if stretch is not None:
                cutting_steps[stretch].append(step)
        if brick is None:
            continue
        earlier = [stretch // 2 for stretch in stretches[2:] if stretch is not None]
        step_of[brick] = step
        waits[brick] = len(earlier)
        for other in earlier:
            followers[other].append(brick)

    ready = [brick for brick, count in waits.items() if count == 0]
    order: list[int] = []
    step = 0
    while ready:
        nearest = min(ready, key=lambda brick: abs(step_of[brick] - step))
        ready.remove(nearest)
        order.append(nearest)
        step = step_of[nearest]
        for other in followers[nearest]:
            waits[other] -= 1
            if waits[other] == 0:
                ready.append(other)
    return bricks.taken(np.array(order)), np.reshape(cutting_steps, (-1, 2, 2))[order]


def _offers(fitter: Fitter, bricks: Bricks, cutting_steps: Array) -> _Offers:
    """Return the places just after each brick, between one of its wires and another that is cut."""
    connectivity = fitter.targets.connectivity
    reach = fitter.tuning.insertion_reach
    pairs = bricks.pairs.tolist()
    times = bricks.times.tolist()
    depth = bricks.depth
    # For each wire, the depth from each of its coming bricks to the end, the next brick's last.
    tails = [[0] for _ in range(bricks.width)]
    for pair, tail in zip(pairs[::-1], bricks.tails.tolist()[::-1]):
        for wire in pair:
            tails[wire].append(tail)

    latest: dict[int, _Stretch] = {}
    rows = []
    for brick, (pair, steps) in enumerate(zip(pairs, cutting_steps.tolist())):
        for wire, (first_step, last_step) in zip(pair, steps):
            latest[wire] = _Stretch(first_step, last_step, times[brick])
            tails[wire].pop()
        for wire in pair:
            own = latest[wire]
            for other in range(wire - reach, wire + reach + 1):
                if other in pair or other not in latest:
                    continue
                near = latest[other]
                if max(own.first_step, near.first_step) >= min(own.last_step, near.last_step):
                    continue  # the sweep never cuts both at once
                if connectivity.joins(wire, other, bricks.width):
                    start = max(own.time, near.time)
                    path = start + _CNOTS + max(tails[wire][-1], tails[other][-1])
                    rows.append((brick + 1, *sorted((wire, other)), max(0, path - depth)))
    table = np.array(rows, int).reshape(-1, 4)
    # Weighing an offer takes as long as fitting a brick, so only a random sample is kept.
    sample = fitter.rng.permutation(len(table))[: fitter.tuning.insertion_offers * len(bricks)]
    table = table[np.sort(sample)]
    return _Offers(table[:, 0], table[:, 1:3], table[:, 3])


def inserted(fitter: Fitter, fit: Fit, share: float, depth_weight: float) -> Bricks:
    """Add a share to the CNOTs. Each layer that a brick adds costs `depth_weight` more bricks."""
    tuning = fitter.tuning
    model = fitter.model(fit.loss)
    bricks, cutting_steps = _along_the_sweep(fit.bricks)
    places, pairs, added_depths = _offers(fitter, bricks, cutting_steps)
    if len(places) == 0:
        return bricks
    idle = Bricks.idle(bricks.width, pairs, bricks.gates)
    environments = fitter.environments_at(bricks, model, places, idle)
    singular_values = np.linalg.svd(environments.reshape(-1, len(idle), 4, 4), compute_uv=False)
    gains = np.log(singular_values.sum(axis=2) + 1e-30).mean(axis=0)
    luck = fitter.rng.lognormal(0, tuning.insertion_spread, len(idle))
    scores = gains * luck / (1 + depth_weight * added_depths)

    is_free = np.ones(len(bricks) + 1, bool)
    chosen: list[int] = []
    for offer in np.argsort(-scores).tolist():
        if _CNOTS * len(chosen) > share * bricks.count:
            break
        place = places[offer]
        if is_free[place]:
            is_free[max(0, place - tuning.insertion_gap) : place + tuning.insertion_gap + 1] = False
            chosen.append(offer)
    best = np.sort(chosen)
    return fitter.with_bricks(bricks, model, places[best], idle.taken(best), _CNOTS)
