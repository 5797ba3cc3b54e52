"""The part of an open chain from its first observed wire to its last, as a state of its own.

All that lies left of the window acts on it only through one bond, and so does all on its right. So
a few wires on each side, which hold that bond's levels, give the window its true reduced state.
"""

from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._state.mps import MPS


class Window(NamedTuple):
    """A state, and the wires of the chain that it takes. Its outer ones stand in for the rest."""

    state: MPS
    wires: range


def whole_window(state: MPS) -> Window:
    """Return any state as its own window."""
    return Window(state, range(state.num_wires))


def window_of(chain: Chain, observed: Collection[int]) -> Window:
    """Return a state that agrees with an open chain on the `observed` wires."""
    first = min(observed)
    stop = max(observed) + 1
    # The chain's tensors are left-canonical, so the Schmidt values go on the right.
    left_bond = np.eye(chain.dim(first))[None]
    right_bond = np.diag(chain.bond(stop).pair)[:, :, None]
    state = MPS([left_bond, *chain.tensors(first, stop - first), right_bond])
    return Window(state, range(first - chain.width(first), stop + chain.width(stop)))


def spanned_width(chain: Chain, observed: Collection[int]) -> int:
    """Return how many of a window's wires it takes to prepare the `observed` ones.

    Those between two of them count only if they join the two by entanglement.
    """
    width = len(observed) + chain.width(min(observed)) + chain.width(max(observed) + 1)
    for left, right in pairwise(sorted(observed)):
        if all(chain.dim(bond) > 1 for bond in range(left + 1, right + 1)):
            width += right - left - 1
    return width
