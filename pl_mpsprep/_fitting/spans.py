"""Revise a circuit a few bricks at a time, at a cost that does not grow with its length.

The bricks are taken in the order of contraction, and cut into strides. The vectors on both sides of
three strides stand for all the other bricks, so a trial within those refits only them.

    left vector ──[ stride ][ middle stride ][ stride ]── right vector
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._fitting.network import Span
from pl_mpsprep._kernels.steps import AFTER
from pl_mpsprep._linalg import Array

Revise = Callable[[Span, Bricks, slice], Bricks]
"""Takes a span, a copy of its bricks and their middle stride. Returns their successors."""


def swept(fitter: Fitter, fit: Fit, stride: int, revise: Revise) -> Bricks:
    """Return the circuit after each stride of some bricks has had its turn in the middle."""
    model = fitter.model(fit.loss)
    network = fitter.network(fit.bricks, model)
    bricks = fit.bricks.taken(network.order).cast(model.dtype)
    first_mark = fitter.rng.integers(stride)  # so that sweeps differ in where their strides meet
    marks = sorted({0, *range(first_mark, len(bricks), stride), len(bricks)})
    strides = [slice(start, stop) for start, stop in pairwise(marks)]

    def across(part: slice, left: Array, right: Array | None = None) -> list[Array]:
        """Return the left vector moved to the right of some bricks, and the right to their left."""
        span = network.span(part)
        if right is None:
            right = model.unit(span.steps[-1, AFTER])
        span = replace(span, ends=(left, right))
        return fitter.carried(span, bricks.gates[:, part], bricks.cnots[part])

    # The kernels scale the right vector by the left one's norms, so they need that first.
    lefts = [network.ends[0]]
    for part in strides[:-1]:
        lefts.append(across(part, lefts[-1])[0])
    rights = [network.ends[1]]
    for part in reversed(strides):
        rights.append(across(part, lefts.pop(), rights[-1])[1])
    rights.reverse()  # now there is one at each mark

    left = network.ends[0]
    for number, middle in enumerate(strides):
        if number >= 2:
            left = across(strides[number - 2], left)[0]
        last_mark = min(number + 2, len(strides))
        part = slice(marks[max(0, number - 1)], marks[last_mark])
        span = replace(network.span(part), ends=(left, rights[last_mark]))
        inner = slice(middle.start - part.start, middle.stop - part.start)
        revised = revise(span, bricks.taken(np.arange(part.start, part.stop)), inner)
        bricks.gates[:, part] = revised.gates
        bricks.cnots[part] = revised.cnots
    return bricks.taken(np.argsort(network.order))
