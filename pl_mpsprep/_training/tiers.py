"""The slopes of a circuit's angles on a state vector, a tier of gates side by side at a time.

Let ψ be the state before a gate, and λ the gradient for it. The angle of a word P there has the
slope Im tr(PT) / 2, where T is |ψ><λ| traced down to the gate's wires. So the device undoes one
tier after another on ψ and λ. Within a tier, one pass over the amplitudes gives T for a group of a
few wires, and small matrices carry that through all the gates of the group.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, dagger, pauli_coefficients
from pl_mpsprep._training.gates import MatrixGate

_GROUP_WIRES = 4


class _Group(NamedTuple):
    wires: frozenset[int]
    positions: list[int]


class _Tier(NamedTuple):
    """The group on each wire, and the positions of the fixed gates that follow the groups."""

    groups: dict[int, _Group]
    fixed: list[int]


def _joined(groups: Sequence[_Group]) -> _Group:
    wires = frozenset[int]().union(*(group.wires for group in groups))
    return _Group(wires, sorted({k for group in groups for k in group.positions}))


def _tiers(gates: Sequence[MatrixGate]) -> list[_Tier]:
    """Return a circuit's tiers from last to first. Each gate is in the latest that can take it."""
    tiers, reached = list[_Tier](), dict[int, int]()
    for position in reversed(range(len(gates))):
        own = _Group(frozenset(gates[position].support), [position])
        number = max(reached.get(wire, 0) for wire in own.wires)
        known = tiers[number].groups if tiers else {}
        group = _joined([own, *(met := [known[wire] for wire in own.wires if wire in known])])
        if met and len(group.wires) > _GROUP_WIRES:
            number, group, met = number + 1, own, []
        if number == len(tiers):
            tiers.append(_Tier({}, []))
        reached.update(dict.fromkeys(own.wires, number))
        if met or len(gates[position].words):
            tiers[number].groups.update(dict.fromkeys(group.wires, group))
        else:
            tiers[number].fixed.append(position)
    return tiers


def _packed(tier: _Tier) -> list[_Group]:
    """Return a tier's groups, with small neighbours sharing a pass."""
    result: list[_Group] = []
    for wire, group in sorted(tier.groups.items()):
        if wire == min(group.wires):
            fits = result and len(result[-1].wires) + len(group.wires) <= _GROUP_WIRES
            result.append(_joined([result.pop(), group]) if fits else group)
    return result


def _transition(gate: MatrixGate, states: Array, pulled: Array) -> Array:
    kets, bras = (gate.rows(part).reshape(len(gate.matrix), -1) for part in (states, pulled))
    return kets @ dagger(bras)


def _group_slopes(gates: Sequence[MatrixGate], states: Array, pulled: Array) -> Iterator[Array]:
    """Yield the slopes of each gate of a group, from ψ and λ before the first."""
    if len(gates) > 1:
        wires = sorted({wire for gate in gates for wire in gate.support})
        identity = np.eye(1 << len(wires))
        states, pulled = _transition(MatrixGate(identity, tuple(wires)), states, pulled), identity
        gates = [gate.moved({wire: k for k, wire in enumerate(wires)}) for gate in gates]
    for number, gate in enumerate(gates, 1):
        if len(gate.words):
            traces = pauli_coefficients(_transition(gate, states, pulled)) * len(gate.matrix)
            yield traces[gate.words].imag / 2
        if number < len(gates):
            states, pulled = gate.applied(states), gate.applied(pulled)


def pulled_back(
    gates: Sequence[MatrixGate],
    evolved: Callable[[Array, Sequence[MatrixGate]], Array],
    starts: Array,
    ends: Array,
    pulled: Array,
) -> tuple[Array, Array]:
    """Return the gradients for the first states and for the angles, from that for the last states.

    States are (amplitude, lane), and `evolved` runs gates on them.
    """
    states, slopes, tiers = ends, dict[int, Array](), _tiers(gates)
    for tier in tiers:
        groups = _packed(tier)
        positions = sorted([*tier.fixed, *(k for group in groups for k in group.positions)])
        undoing = [gates[k].inverse() for k in reversed(positions)]
        if tier is tiers[-1]:
            states, pulled = starts, evolved(pulled, undoing)
        else:
            states, pulled = np.hsplit(evolved(np.hstack([states, pulled]), undoing), 2)
        for _, own in groups:
            found = _group_slopes([gates[k] for k in own], states, pulled)
            slopes.update(zip([k for k in own if len(gates[k].words)], found))
    return pulled, np.concatenate([np.zeros(0), *(slopes[k] for k in sorted(slopes))])
