"""New angles for a given layout, by basin hopping: descend, kick, and keep the better."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import cycle, islice
from typing import Any

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fitter, Intractable
from pl_mpsprep._fitting.targets import Model, Targets, is_fine
from pl_mpsprep._fitting.tuning import DEFAULT
from pl_mpsprep._linalg import Array

_NUDGE = 1e-4  # a kick off the saddle that a symmetry can make of the given angles
_NEAR_KICK = 0.075  # from the given angles
_FAR_KICKS = 0.15, 0.5  # the least and the most, from the best angles so far
_EXACT = 1e-10  # the loss below which no hop can gain

_CHAIN_WORK = 8e8  # for the hops of one state at an effort of 1, in about nanoseconds
_MOST_HOPS = 30  # about so many, if that is less
_DESCENT_WORK = 4  # times that work, of which one descent may take its usual share
_LAST_POLISH = 0.1  # the share of a descent's steps, on the finest model

_DESCENTS = 2  # of each sample, at an effort of 1
_POOR = 2.5  # times a typical sample's loss, above which a sample has probably met a poor minimum
_POOR_DESCENTS = 5
_LOST = 1.0  # the loss of a sample so far from the start that it has no slope to follow
_LOST_DESCENTS = 9


def _hops(
    fitter: Fitter, bricks: Bricks, model: Model, steps: float
) -> Iterator[tuple[Bricks, Array]]:
    """Yield the best gates so far for each target, with their losses, after each descent.

    A descent takes up to `steps` evaluations, from a random kick to the given or the best gates.
    """
    best, least, _ = fitter.descended(bricks.kicked(fitter.rng, _NUDGE), model, steps)
    for is_near in cycle((True, False)):
        yield best, least
        if is_near:  # descents from nearly the same start already part ways
            kicked = bricks.kicked(fitter.rng, _NEAR_KICK)
        else:
            kicked = best.kicked(fitter.rng, fitter.rng.uniform(*_FAR_KICKS))
        trial, losses, _ = fitter.descended(kicked, model, steps)
        has_gained = losses < least
        best = replace(best, gates=np.where(has_gained[:, None, None], trial.gates, best.gates))
        least = np.minimum(losses, least)


@contextmanager
def _refusing_the_intractable() -> Iterator[None]:
    try:
        yield
    except Intractable:
        raise Refusal(
            "This layout is too deep and wide to refit. Use a plan that was made under a budget, "
            "such as max_cnots or min_fidelity."
        ) from None


def _on_one_wire(vectors: Array, ansatz: Ansatz) -> Array:
    """Return a row of angles for each state of one qubit: RY, and unless it is real, RZ."""
    zero, one = vectors.reshape(-1, 2).T
    if ansatz.is_real:
        return 2 * np.arctan2(one, zero)[:, None]
    polar = 2 * np.arctan2(abs(one), abs(zero))
    azimuth = np.angle(one) - np.angle(zero)
    return np.stack([polar, azimuth], axis=1)


def refit_chain(
    chain: Sequence[Array], ansatz: Ansatz, angles: Array, effort: float, seed: int
) -> Array:
    """Return the best angles found for one right-canonical chain, starting from given ones."""
    if ansatz.width == 1:
        return _on_one_wire(chain[0], ansatz)[0]
    targets = Targets([chain], real_gates=ansatz.is_real)
    fitter = Fitter(targets, seed, _DESCENT_WORK * effort * _CHAIN_WORK)
    with _refusing_the_intractable():
        given = Bricks.of(ansatz, angles[None], targets.dtype)
        fit = fitter.polished(given.kicked(fitter.rng, _NUDGE), loss=1.0)
        end = effort * min(_CHAIN_WORK, _MOST_HOPS * fitter.work)
        hops = _hops(fitter, fit.bricks, fitter.model(fit.loss), DEFAULT.steps)
        bricks = fit.bricks
        loss = fit.loss
        while fitter.work < end and loss > _EXACT:
            bricks, (loss,) = next(hops)
        return fitter.polished(bricks, fit.loss, _LAST_POLISH).bricks.angles(ansatz)[0]


def refit_stack(
    sites: Sequence[Array],
    ansatz: Ansatz,
    angles: Array,
    effort: float,
    typical_loss: float = math.inf,
) -> Array:
    """Return a row of angles for each of a stack of chains. No row depends on the others.

    Args:
        sites: each with the axes (row, left, 2, right).
        angles: where every row starts.
        typical_loss: that of a typical sample on this layout. A row far above it gets more starts.
    """
    if ansatz.width == 1:
        return _on_one_wire(sites[0], ansatz)
    single = np.float32 if ansatz.is_real else np.complex64
    double = np.float64 if ansatz.is_real else np.complex128
    count = len(sites[0])
    targets = Targets([[site[0] for site in sites]])
    start = Bricks.of(ansatz, angles[None], double)
    gates = start.gates.repeat(count, axis=0)
    losses = np.zeros(count)
    steps = DEFAULT.steps * min(_DESCENTS * effort, 1)

    def improve(is_chosen: Array, dtype: Any, descents: int) -> None:
        if not is_chosen.any():
            return
        own = replace(start, gates=gates[is_chosen]).cast(dtype)
        model = Model([site[is_chosen] for site in sites], dtype)
        hops = _hops(Fitter(targets, 0), own, model, steps)
        best, losses[is_chosen] = next(islice(hops, descents - 1, None))
        gates[is_chosen] = best.cast(double).gates

    with _refusing_the_intractable():
        improve(np.ones(count, bool), single, math.ceil(_DESCENTS * effort))
        is_poor = (losses > _POOR * typical_loss) & ~is_fine(losses, ansatz.width)
        improve(is_poor, single, _POOR_DESCENTS)
        improve(losses > _LOST, single, _LOST_DESCENTS)
        improve(is_fine(losses, ansatz.width), double, 1)
    return replace(start, gates=gates).angles(ansatz)
