"""New angles for a given layout, by basin hopping: descend, kick, and keep the better."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import cycle, islice
from typing import Any

import numpy as np

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import STEPS, Fitter, Intractable
from pl_mpsprep._fitting.targets import Model, Targets, is_fine
from pl_mpsprep._linalg import Array

_NUDGE = 1e-4  # off the saddle that a symmetry can make of the given angles
_NEAR, _FAR, _MOST_HOPS = 0.075, 0.5, 30
_LOST, _RESCUE_HOPS = 1.0, 9  # a sample far from the start can have no slope to follow
_REFIT_WORK = 8e8


def _hops(
    fitter: Fitter, bricks: Bricks, model: Model, steps: float
) -> Iterator[tuple[Bricks, Array]]:
    """Yield the best gates so far for each target, with their losses, after each descent."""
    best, least, _ = fitter.descended(bricks.kicked(fitter.rng, _NUDGE), model, steps)
    for is_near in cycle((True, False)):
        yield best, least
        # Descents from nearly the same start already part ways. Far kicks leave a poor start.
        origin, size = (bricks, _NEAR) if is_near else (best, _FAR * fitter.rng.uniform(0.3, 1))
        kicked = origin.kicked(fitter.rng, size)
        trial, losses, _ = fitter.descended(kicked, model, steps)
        gates = np.where((losses < least)[:, None, None], trial.gates, best.gates)
        best, least = replace(best, gates=gates), np.minimum(losses, least)


@contextmanager
def _refusing_the_intractable() -> Iterator[None]:
    try:
        yield
    except Intractable:
        raise ValueError(
            "This layout is too deep and wide to refit. Use a plan that was made under a budget, "
            "such as max_cnots or min_fidelity."
        ) from None


def _on_one_wire(vectors: Array, ansatz: Ansatz) -> Array:
    low, high = vectors.reshape(-1, 2).T
    if ansatz.is_real:
        return 2 * np.arctan2(high, low)[:, None]
    return np.array([2 * np.arctan2(abs(high), abs(low)), np.angle(high) - np.angle(low)]).T


def refit_chain(chain: Sequence[Array], ansatz: Ansatz, angles: Array, effort: float) -> Array:
    """Return the best angles found for one right-canonical chain, starting from given ones."""
    if ansatz.width == 1:
        return _on_one_wire(chain[0], ansatz)[0]
    targets = Targets([chain], real_gates=ansatz.is_real)
    fitter = Fitter(targets, 0, 4 * effort * _REFIT_WORK)
    with _refusing_the_intractable():
        bricks = Bricks.of(ansatz, angles[None], targets.dtype).kicked(fitter.rng, _NUDGE)
        fit = fitter.polished(bricks, 1.0)
        stop = effort * min(_REFIT_WORK, _MOST_HOPS * fitter.work)
        hops = _hops(fitter, fit.bricks, fitter.model(fit.loss), STEPS)
        bricks, losses = fit.bricks, np.array([fit.loss])
        while fitter.work < stop and losses[0] > 1e-10:
            bricks, losses = next(hops)
        return fitter.polished(bricks, fit.loss, 0.1).bricks.angles(ansatz)[0]


def refit_stack(sites: Sequence[Array], ansatz: Ansatz, angles: Array, effort: float) -> Array:
    """Return a row of angles for each of a stack of chains. No row depends on the others."""
    if ansatz.width == 1:
        return _on_one_wire(sites[0], ansatz)
    single, double = (np.float32, np.float64) if ansatz.is_real else (np.complex64, np.complex128)
    targets, start = Targets([[site[0] for site in sites]]), Bricks.of(ansatz, angles[None], double)
    gates, losses = start.gates.repeat(len(sites[0]), axis=0), np.zeros(len(sites[0]))

    def improve(rows: Array, dtype: Any, hops: int) -> None:
        if rows.any():
            own = replace(start, gates=gates[rows]).cast(dtype)
            model = Model([site[rows] for site in sites], dtype)
            descents = _hops(Fitter(targets, 0), own, model, STEPS * min(2 * effort, 1))
            best, losses[rows] = next(islice(descents, hops - 1, None))
            gates[rows] = best.cast(double).gates

    with _refusing_the_intractable():
        improve(losses == 0, single, math.ceil(2 * effort))
        improve(losses > _LOST, single, _RESCUE_HOPS)
        improve(is_fine(losses, ansatz.width), double, 1)
    return replace(start, gates=gates).angles(ansatz)
