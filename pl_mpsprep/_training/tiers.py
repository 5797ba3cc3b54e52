"""The slopes of a whole tier of one-qubit rotations, side by side on their wires, at once.

Let ψ be the state before the tier, and λ the gradient for it. A rotation exp(-iθP/2) there has the
slope Im tr(PT) / 2, where T is |ψ><λ| traced down to its wire. So a few passes over the amplitudes
serve every rotation of a tier, where the adjoint method takes several for each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator

from pl_mpsprep._linalg import PAULIS, Array, dagger, qubits

_AXES = dict(zip(("RX", "RY", "RZ"), PAULIS[1:]))
_LEAST_ROTATIONS = 8  # in the mean tier, to pay for its own run on the device
_GROUP = 4  # the wires that share a pass


class Tier(NamedTuple):
    """The positions of some one-qubit gates, and of the fixed gates that follow them."""

    turns: list[int]
    fixed: list[int]


def tiers_of(operators: Sequence[Operator], trainable: Sequence[int]) -> list[Tier] | None:
    """Return a circuit's tiers from last to first, if it has few and trains only in those."""
    if not trainable or any(operators[k].name not in _AXES for k in trainable):
        return None
    tiers, reached, trains = list[Tier](), dict[int, int](), set(trainable)
    for position in reversed(range(len(operators))):
        wires = operators[position].wires
        # Counted from the end, even stages are fixed, and odd ones hold only one-qubit gates.
        stage = max(reached.get(wire, 0) for wire in wires)
        stage += (position in trains) if stage % 2 == 0 else len(wires) > 1
        reached.update(dict.fromkeys(wires, stage))
        if stage // 2 == len(tiers):
            tiers.append(Tier([], []))
        tiers[stage // 2][1 - stage % 2].append(position)
    if len(trainable) < _LEAST_ROTATIONS * sum(bool(tier.turns) for tier in tiers):
        return None
    return [Tier(turns[::-1], fixed[::-1]) for turns, fixed in tiers]


def _transitions(states: Array, pulled: Array) -> list[Array]:
    """Return T for each wire, summed over the lanes of states (amplitude, lane)."""
    result, width, bras = [], qubits(len(states)), pulled.conj()
    for first in range(0, width, _GROUP):
        size = 1 << min(_GROUP, width - first)
        kets, rows = (part.reshape(1 << first, size, -1) for part in (states, bras))
        joint = np.tensordot(kets, rows, axes=([0, 2], [0, 2]))
        for wire in range(qubits(size)):
            shape = 1 << wire, 2, size >> wire + 1
            result.append(np.einsum("aibajb->ij", joint.reshape(shape * 2)))
    return result


def tier_slopes(
    operators: Sequence[Operator], tier: Tier, states: Array, pulled: Array
) -> dict[int, float]:
    """Return the slope at each rotation's position, from ψ and λ before a tier."""
    result, transitions = {}, _transitions(states, pulled) if tier.turns else []
    for position in tier.turns:
        gate = operators[position]
        wire, matrix = gate.wires[0], gate.matrix()
        if gate.name in _AXES:
            result[position] = np.vdot(_AXES[gate.name], transitions[wire]).imag / 2
        transitions[wire] = matrix @ transitions[wire] @ dagger(matrix)
    return result
