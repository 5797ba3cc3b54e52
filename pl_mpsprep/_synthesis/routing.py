"""CNOTs between distant wires of a line, made of CNOTs between neighbours."""

from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from pl_mpsprep._synthesis.gates import Draft

Cnots = list[tuple[int, int]]


def path(start: int, stop: int) -> range:
    """Return the wires from one to another, both included."""
    return range(start, stop + 1) if start <= stop else range(start, stop - 1, -1)


def bridged(wires: Sequence[int]) -> Cnots:
    """Return a CNOT from the first wire to the last, which takes four for each wire between."""
    links = list(pairwise(wires))
    inner = links[1:]
    return [*links, *reversed(links[:-1]), *inner, *reversed(inner[:-1])]


def moved(wires: Sequence[int]) -> Cnots:
    """Move a qubit from the first wire to the last, through wires in |0>.

    Each wire takes two CNOTs, but the clearing trails the copying, so the depth grows by only one.
    """
    links = list(pairwise(wires))
    return [*links, *((ahead, behind) for behind, ahead in links)]


def copied(wires: Sequence[int], occupied: Collection[int]) -> Cnots:
    """Return a CNOT from the first wire onto the last, which like all not `occupied` is in |0>."""
    landing = 1 + max(k for k, wire in enumerate(wires[:-1]) if not k or wire in occupied)
    return [*bridged(wires[: landing + 1]), *moved(wires[landing:])]


def routed(draft: Draft) -> Draft:
    """Return the same circuit with CNOTs between neighbours only."""
    result = Draft(draft.width)
    result.phase = draft.phase
    for wire, item in draft.items:
        result.items += (
            [(wire, item)] if isinstance(item, np.ndarray) else bridged(path(wire, item))
        )
    return result
