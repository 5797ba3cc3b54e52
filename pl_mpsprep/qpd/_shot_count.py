"""About how many shots a precision takes, worked out without a device.

With M samples of k shots, an estimate's variance is (A + B / k) / M. A comes from the spread of the
terms' values, and B from the shots. A shot of a circuit that passes its projections with the
probability p, and whose value is r, has the variance

    p Σc² + r² (1 - p) / p

if the Pauli words, of coefficients c, vary fully and independently. The second part is there
because a failed shot counts as 0, and for a long Hamiltonian it can be the larger.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch

from pl_mpsprep._linalg import Array
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._training.cones import ConeTooWide
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.scores import count_bases
from pl_mpsprep.qpd._contraction import contracted_values, contraction_obstacle
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._ranges import bound, spread
from pl_mpsprep.qpd._statistics import WeightedSum
from pl_mpsprep.qpd._weighting import Weighting

# If the spread of the terms takes more than this share of the variance, more samples are advised.
_MAX_SAMPLING_SHARE = 0.5


@stored_as("ShotCount")
class ShotCount(NamedTuple):
    """The shots of all circuits in all bases, and the `samples` and `shots` that spend them."""

    total: int
    samples: int
    shots: int


def shot_count(draw: Draw, weighting: Weighting, precision: float) -> ShotCount:
    """Return the shots for a precision, given a draw and the weighting of its whole circuits."""
    with torch.no_grad():
        term_values = _term_values(draw, weighting)
        estimate = WeightedSum(draw, torch.tensor(term_values), shot_errors=())
    samples_of_circuits = weighting.per_circuit(draw.samples_of_terms())
    factors = estimate.circuit_weights(weighting).total ** 2 / samples_of_circuits
    # Both are for each observable, at the draw's samples and one shot for each.
    from_shots = factors @ _shot_variances(draw, weighting, term_values)
    from_sampling = estimate.variance()

    growth = max(1.0, from_sampling.max() / (_MAX_SAMPLING_SHARE * precision**2))
    left_for_shots = growth * precision**2 - from_sampling
    shots = max(1, math.ceil((from_shots / left_for_shots).max()))
    total = count_bases(draw.observables) * shots * growth * samples_of_circuits.sum()
    return ShotCount(math.ceil(total), math.ceil(growth * draw.samples), shots)


def _shot_variances(draw: Draw, weighting: Weighting, term_values: Array) -> Array:
    """Return the variance of one shot, as (circuit, observable)."""
    passing = np.minimum(weighting.norms, 1)[:, None]
    spreads = np.array([spread(observable) for observable in draw.observables])
    values = weighting.circuit_values(term_values)
    return passing * spreads**2 + values**2 * (1 - passing) / passing


def _term_values(draw: Draw, weighting: Weighting) -> Array:
    """Return values as (term, observable): by the contraction where that can be, or else a guess.

    The guess puts them at the end of each observable's range, and moves every other one from there
    by twice the spread of its eigenvalues.
    """
    if not draw.corrections:  # one term and no projection, so its value adds no variance
        return draw.zero_values().numpy()
    backend = Backend("lightning.qubit", None)
    if not contraction_obstacle(draw, backend):
        with suppress(ConeTooWide):
            return contracted_values(draw, backend).numpy()
    bounds = np.array([bound(observable) for observable in draw.observables])
    spreads = np.array([spread(observable) for observable in draw.observables])
    is_moved = np.arange(len(weighting.which)) % 2
    normalised = bounds - 2 * np.outer(is_moved, spreads)
    return draw.corrections.pairs.norms[:, None] * normalised
