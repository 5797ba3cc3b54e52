"""Fuse a circuit's gates, and sort them into sweeps that go back and forth along the chain."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import apply_on
from pl_mpsprep._mps.simulation.gates import Gate

_FOLDED_WIRES = 6  # up to which a gate takes its controls, and later gates, into its matrix


class Sweep(NamedTuple):
    """Gates that can be applied in one pass. An odd sweep counts the sites from the far end.

    Attributes:
        local: gates on one site, which come first.
        joint: the others. Each begins at the last site of the one before it, or beyond.
    """

    local: list[Gate]
    joint: list[Gate]


def _followed_by(first: Gate, second: Gate) -> Gate:
    """Return the product of a gate without controls and a later one on some of its sites."""
    matrix, wires, controls = second.within(first.wires)
    return Gate(apply_on(matrix, wires, first.matrix, controls), first.wires)


def fused(gates: Iterable[Gate]) -> list[Gate]:
    """Return the same circuit, with each gate taken into the last on its sites if that has all."""
    result: list[Gate] = []
    latest: dict[int, int] = {}  # for each site, the place in the result of the last gate on it
    for gate in gates:
        support = gate.support
        place = latest.get(support[0])
        is_shared = all(latest.get(site) == place for site in support)
        if place is not None and is_shared and len(result[place].support) <= _FOLDED_WIRES:
            result[place] = _followed_by(result[place], gate)
            continue
        latest.update(dict.fromkeys(support, len(result)))
        if gate.controls and len(support) <= _FOLDED_WIRES:
            identity = Gate(np.eye(2 ** len(support)), support)
            result.append(_followed_by(identity, gate))
        else:
            result.append(gate)
    return result


def sweeps_of(gates: Iterable[Gate], width: int) -> list[Sweep]:
    """Return a circuit on `width` sites as sweeps, with each gate as early as it can be."""
    sweeps: dict[int, Sweep] = defaultdict(lambda: Sweep([], []))
    free_from = [0] * width  # for each site, the first sweep in which a joint gate may take it
    local_from = [0] * width  # the same for a local gate
    for gate in gates:
        span = gate.span
        if len(span) == 1:
            number = local_from[span[0]]
            free_from[span[0]] = number
        else:
            number = max(free_from[site] for site in span)
            for site in span:
                free_from[site] = number + 1
                local_from[site] = number + 1
            last_reached = span[0] if number % 2 else span[-1]
            free_from[last_reached] = number
        as_counted = range(width)[::-1] if number % 2 else range(width)
        kind = sweeps[number].local if len(span) == 1 else sweeps[number].joint
        kind.append(gate.within(as_counted))
    for sweep in sweeps.values():
        sweep.joint.sort(key=lambda gate: gate.span.start)
    return [sweeps[number] for number in range(len(sweeps))]
