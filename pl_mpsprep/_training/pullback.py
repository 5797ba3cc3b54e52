"""The slopes of a circuit's angles, by a sweep back through its gates.

Let ψ be the state before a gate, and λ the gradient for that state. The angle of a word P there
has the slope Im tr(PT) / 2, where the *transition* T is |ψ><λ| traced down to the gate's wires.

A *tier* is a slice of the circuit in time. It has *groups* side by side, each of which is some
gates on a few wires. The device undoes one tier after another on ψ and λ. Within a tier, one pass
over the amplitudes gives T for a group, and small matrices carry that through all its gates.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, apply_on, dagger, pauli_coefficients, wires_first
from pl_mpsprep._reading.gates import MatrixGate

_GROUP_WIRES = 4  # the most wires that several gates of one group may have, so that T stays small


class _Group(NamedTuple):
    """Some gates, by their rising positions in the circuit, and all the wires that they act on."""

    wires: frozenset[int]
    positions: list[int]


class _Tier(NamedTuple):
    """The group on each wire, and the positions of the fixed gates that follow the groups."""

    groups: dict[int, _Group]
    fixed: list[int]


def _merged(groups: Sequence[_Group]) -> _Group:
    """Return one group of all these groups' gates."""
    wires: set[int] = set()
    positions: set[int] = set()
    for group in groups:
        wires.update(group.wires)
        positions.update(group.positions)
    return _Group(frozenset(wires), sorted(positions))


def _tiers(gates: Sequence[MatrixGate]) -> list[_Tier]:
    """Return a circuit's tiers from last to first. Each gate is in the latest that can take it.

    A gate joins the groups that it meets on its wires. If that would make too wide a group, it goes
    to the tier before. A gate that meets none starts a group only if it trains.
    """
    tiers: list[_Tier] = []
    reached: dict[int, int] = {}  # for each wire, the tier of the earliest gate placed so far
    for position in reversed(range(len(gates))):
        gate = gates[position]
        alone = _Group(frozenset(gate.support), [position])
        number = max(reached.get(wire, 0) for wire in alone.wires)
        met = []
        if tiers:
            group_on = tiers[number].groups
            met = [group_on[wire] for wire in alone.wires if wire in group_on]
        group = _merged([alone, *met])
        if met and len(group.wires) > _GROUP_WIRES:
            number += 1
            group = alone
            met = []

        if number == len(tiers):
            tiers.append(_Tier({}, []))
        reached.update(dict.fromkeys(alone.wires, number))
        if met or gate.trains:
            tiers[number].groups.update(dict.fromkeys(group.wires, group))
        else:
            tiers[number].fixed.append(position)
    return tiers


def _packed_groups(tier: _Tier) -> list[_Group]:
    """Return a tier's groups by their first wires, with small neighbours merged to share a pass."""
    packed: list[_Group] = []
    for wire, group in sorted(tier.groups.items()):
        if wire != min(group.wires):  # a group is listed under each of its wires
            continue
        if packed and len(packed[-1].wires) + len(group.wires) <= _GROUP_WIRES:
            packed[-1] = _merged([packed[-1], group])
        else:
            packed.append(group)
    return packed


def _transition(gate: MatrixGate, states: Array, pulled: Array) -> Array:
    """Return |ψ><λ| where a gate's controls hold, traced down to its wires and summed over lanes.

    The `states` ψ and the gradients λ that are `pulled` back to them are (amplitude, lane).
    """
    size = len(gate.matrix)
    kets = wires_first(states, gate.wires, gate.controls).reshape(size, -1)
    bras = wires_first(pulled, gate.wires, gate.controls).reshape(size, -1)
    return kets @ dagger(bras)


def _group_slopes(gates: Sequence[MatrixGate], states: Array, pulled: Array) -> Iterator[Array]:
    """Yield the slopes of the angles of each gate of a group that trains.

    `states` and `pulled` are ψ and λ before the group's first gate, as (amplitude, lane).
    """
    if len(gates) > 1:
        # Only T on the group's wires matters. As T = T 1†, the small pair (T, 1) stands for ψ, λ.
        wires = sorted({wire for gate in gates for wire in gate.support})
        identity = np.eye(2 ** len(wires))
        states = _transition(MatrixGate(identity, tuple(wires)), states, pulled)
        pulled = identity
        position = {wire: k for k, wire in enumerate(wires)}
        gates = [gate.moved(position) for gate in gates]
    for number, gate in enumerate(gates):
        if gate.trains:
            # tr(PT) for every Pauli word P
            traces = pauli_coefficients(_transition(gate, states, pulled)) * len(gate.matrix)
            yield traces[gate.words].imag / 2
        is_last = number == len(gates) - 1
        if not is_last:
            states = apply_on(gate.matrix, gate.wires, states, gate.controls)
            pulled = apply_on(gate.matrix, gate.wires, pulled, gate.controls)


def pulled_back(
    gates: Sequence[MatrixGate],
    evolve: Callable[[Array, Sequence[MatrixGate]], Array],
    starts: Array,
    ends: Array,
    pulled: Array,
) -> tuple[Array, Array]:
    """Return the gradient for the states before a circuit, and the slopes of all its angles.

    Args:
        gates: the circuit.
        evolve: returns states after some gates.
        starts, ends: the states before and after the circuit, as (amplitude, lane).
        pulled: the gradient for `ends`, of the same shape.
    """
    states = ends
    slopes: dict[int, Array] = {}  # by the position of their gate
    tiers = _tiers(gates)
    for tier in tiers:
        groups = _packed_groups(tier)
        positions = list(tier.fixed)
        for group in groups:
            positions += group.positions
        undoing = [gates[position].inverse() for position in sorted(positions, reverse=True)]

        if tier is tiers[-1]:  # the first in time, before which the states are known
            pulled = evolve(pulled, undoing)
            states = starts
        else:  # ψ and λ go through the device together, as lanes
            states, pulled = np.hsplit(evolve(np.hstack([states, pulled]), undoing), 2)

        for group in groups:
            group_gates = [gates[position] for position in group.positions]
            trained = [position for position in group.positions if gates[position].trains]
            slopes.update(zip(trained, _group_slopes(group_gates, states, pulled)))
    in_order = [slopes[position] for position in sorted(slopes)]
    return pulled, np.concatenate([np.zeros(0), *in_order])
