"""The distribution of the terms, and the weight of each, known before any circuit runs."""

from collections.abc import Sequence

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep.qpd._scheme import Scheme
from pl_mpsprep.qpd._terms import Product, Term


def distribution(scheme: Scheme) -> Product:
    """Return the probabilities p ∝ |γ| of the terms."""
    return Product([mixture.table.probabilities for mixture in scheme.mixtures], scheme.kinds[1])


def weights_of(scheme: Scheme, terms: Sequence[Term]) -> Array:
    """Return Π γ / (p ‖ψ‖²) for each term, which is the root of the overhead with a sign."""
    places = scheme.kinds[1]
    signs = [mixture.table.signs for mixture in scheme.mixtures]
    first = np.array([own[0] for own in signs])[places].prod()
    flips = [
        np.prod([signs[places[k]][rank] * signs[places[k]][0] for k, rank in t]) for t in terms
    ]
    return first * scheme.overhead**0.5 * np.array(flips)
