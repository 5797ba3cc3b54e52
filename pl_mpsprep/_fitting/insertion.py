"""Insert bricks where they gain most, between wires that the contraction cuts together.

Such a brick does not widen the contraction, so a fit's cost stays linear in the CNOTs. An idle
brick is offered at each such place. One pass reads all their environments E, and the best gate
there raises the overlap by the factor |E|, the sum of its singular values.
"""

import numpy as np

from pl_mpsprep._circuit.sweep import visits
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._linalg import Array

_REACH = 15  # wires, which is more than a window holds
_OFFERS = 4  # for each brick, at most
_SPREAD = 0.3  # of a random factor on each gain
_APART = 2  # bricks between two new ones, which would otherwise both mend the same fault


def _in_windows(bricks: Bricks) -> tuple[Bricks, Array]:
    """Return the circuit in an order of time that follows its sweep, forwards or backwards.

    With it come the first and last step of the sweep that cut each brick's two outputs.
    """
    sweep = visits(bricks.pairs.tolist(), bricks.width)
    steps, waits, after = {}, {}, [list[int]() for _ in range(len(bricks))]
    spans: list[list[int]] = [[] for _ in range(2 * len(bricks))]
    for step, (brick, stretches) in enumerate(sweep):
        for stretch in stretches:
            if stretch is not None:
                spans[stretch].append(step)
        if brick is not None:
            earlier = [stretch // 2 for stretch in stretches[2:] if stretch is not None]
            steps[brick], waits[brick] = step, len(earlier)
            for other in earlier:
                after[other].append(brick)
    ready, order, step = [brick for brick in waits if not waits[brick]], [], 0
    while ready:
        order.append(brick := min(ready, key=lambda brick: abs(steps[brick] - step)))
        ready.remove(brick)
        step = steps[brick]
        for other in after[brick]:
            waits[other] -= 1
            ready += [other] * (not waits[other])
    return bricks.taken(np.array(order)), np.reshape(spans, (-1, 2, 2))[order]


def _offers(bricks: Bricks, spans: Array, reach: int) -> Array:
    """Return rows of a place in time, two wires, and the depth that a brick there would add."""
    times, tails, depth = bricks.times.tolist(), bricks.tails.tolist(), bricks.depth
    pairs, waiting = bricks.pairs.tolist(), [[0] for _ in range(bricks.width)]
    for pair, tail in zip(pairs[::-1], tails[::-1]):
        for wire in pair:
            waiting[wire].append(tail)
    live, rows = dict[int, tuple[int, int, int]](), []
    for brick, (pair, own) in enumerate(zip(pairs, spans.tolist())):
        for wire, (first, last) in zip(pair, own):
            live[wire] = first, last, times[brick]
            waiting[wire].pop()
        for wire, (first, last) in zip(pair, own):
            for other in range(wire - reach, wire + reach + 1):
                start, stop, time = live.get(other, (0, 0, 0))
                if other not in pair and max(first, start) < min(last, stop):
                    path = max(times[brick], time) + 2 + max(waiting[wire][-1], waiting[other][-1])
                    rows.append((brick + 1, *sorted((wire, other)), max(0, path - depth)))
    return np.array(rows, int).reshape(-1, 4)


def inserted(fitter: Fitter, fit: Fit, share: float, depth_weight: float) -> Bricks:
    """Add a share to the CNOTs. Each layer that a brick adds costs `depth_weight` more bricks."""
    model, rng = fitter.model(fit.loss), fitter.rng
    bricks, spans = _in_windows(fit.bricks)
    offers = _offers(bricks, spans, _REACH if fitter.targets.connectivity.is_complete else 1)
    if not len(offers):
        return bricks
    offers = offers[np.sort(rng.permutation(len(offers))[: _OFFERS * len(bricks)])]
    places, idle = offers[:, 0], Bricks.idle(bricks.width, offers[:, 1:3], bricks.gates)
    environments = fitter.environments_at(bricks, model, places, idle)
    sizes = np.linalg.svd(environments.reshape(-1, len(idle), 4, 4), compute_uv=False).sum(axis=2)
    gains = np.log(sizes + 1e-30).mean(axis=0) / (1 + depth_weight * offers[:, 3])
    is_free, chosen = np.ones(len(bricks) + 1, bool), list[int]()
    for offer in np.argsort(-gains * rng.lognormal(0, _SPREAD, len(idle))).tolist():
        if is_free[place := places[offer]] and 2 * len(chosen) <= share * bricks.count:
            is_free[max(0, place - _APART) : place + _APART + 1] = False
            chosen.append(offer)
    best = np.sort(chosen)
    return fitter.with_bricks(bricks, model, places[best], idle.taken(best), 2)
