"""New angles for a given layout, by basin hopping: descend, kick, and keep the better."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._fitting.bricks import Bricks, product
from pl_mpsprep._fitting.fitter import Fitter, Intractable
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._linalg import Array

_KICK, _HOPS = 0.3, 30


def kicked(fitter: Fitter, bricks: Bricks, size: float) -> Bricks:
    """Turn every gate at random, and alike for every target."""
    noise = fitter.rng.normal(0, size, (*bricks.layers.shape[1:], 2))
    turns = noise @ [1, 1j] if bricks.gates.dtype.kind == "c" else noise[..., 0]
    turns = turns * (np.arange(4) <= bricks.cnots[:, None])[..., None, None] + [1, 0]
    turns /= np.linalg.norm(turns, axis=-1, keepdims=True)
    gates = product(bricks.layers, turns).reshape(bricks.gates.shape)
    return replace(bricks, gates=gates.astype(bricks.gates.dtype))


def refitted_angles(chain: Sequence[Array], ansatz: Ansatz, angles: Array, work: float) -> Array:
    """Return the best angles found for a right-canonical chain, from given ones, in some work."""
    if ansatz.width == 1:
        low, high = chain[0].ravel()
        if ansatz.is_real:
            return np.array([2 * np.arctan2(high, low)])
        return np.array([2 * np.arctan2(abs(high), abs(low)), np.angle(high) - np.angle(low)])
    targets = Targets([chain], real_gates=ansatz.is_real)
    fitter = Fitter(targets, 0, 4 * work)
    try:
        # The slightest kick, since a symmetry can make the given angles a saddle.
        bricks = kicked(fitter, Bricks.of(ansatz, angles[None], targets.dtype), 1e-4)
        best = fitter.polished(bricks, 1.0)
    except Intractable:
        raise too_entangling() from None
    stop = min(work, _HOPS * fitter.work)
    while fitter.work < stop and best.loss > 1e-10:
        fit = fitter.polished(kicked(fitter, best.bricks, _KICK * fitter.rng.random()), best.loss)
        best = min(best, fit, key=lambda fit: fit.loss)
    return best.bricks.angles(ansatz)[0]


def too_entangling() -> ValueError:
    """Return the error for a layout that cannot be contracted."""
    return ValueError(
        "This layout is too deep and wide to refit. Use a plan that was made under a budget, such "
        "as max_cnots or min_fidelity."
    )
