"""Mend defects: places where a circuit's angles are stuck in a poor minimum.

A defect spans a few wires, and a long chain has several. A new start for the whole circuit would
trade them for others. So the bricks of a few wires at a time are shaken and refitted, and each
such trial stands or falls alone.
"""

from dataclasses import replace

import numpy as np

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import MEASURE, Fit, Fitter
from pl_mpsprep._fitting.network import Span
from pl_mpsprep._fitting.spans import swept
from pl_mpsprep._kernels.descent import Limits

_LEAST_GAIN = 1e-5  # of an evaluation, as a share of the whole circuit's loss


def mended(fitter: Fitter, fit: Fit) -> Bricks:
    """Sweep once. The layout stays, and no target's loss rises."""
    tuning = fitter.tuning
    limits = Limits(tuning.mending_steps, _LEAST_GAIN * fit.loss)

    def shaken(span: Span, bricks: Bricks, middle: slice) -> Bricks:
        before, _ = fitter.descend(span, bricks.gates, bricks.cnots, MEASURE)
        kicks = np.zeros(len(bricks))
        kicks[middle] = tuning.mending_kick
        trial = bricks.kicked(fitter.rng, kicks)
        after, _ = fitter.descend(span, trial.gates, trial.cnots, limits, goals=before)
        has_gained = after < before
        return replace(bricks, gates=np.where(has_gained[:, None, None], trial.gates, bricks.gates))

    bricks_per_wire = len(fit.bricks) / fit.bricks.width
    wires = fitter.rng.uniform(*tuning.mended_wires)
    return swept(fitter, fit, max(1, round(wires * bricks_per_wire)), shaken)
