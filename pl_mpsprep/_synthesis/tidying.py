"""Gates without the rotations that do nothing, and with quarter turns made exact."""

import math
from collections.abc import Iterable
from dataclasses import replace

from pl_mpsprep._synthesis.gates import Gate, Gates

UNNOTICED = 1e-9
"""The change of an amplitude below which gates count as the same. Numerical synthesis leaves
errors of up to a tenth of this."""

QUARTER_TURN = math.pi / 2
ROTATIONS = ("RX", "RY", "RZ")


def quarter_turns(angle: float) -> int | None:
    """Return how many quarter turns an angle is, or None if that is no whole number."""
    count = round(angle / QUARTER_TURN)
    if abs(angle - count * QUARTER_TURN) < 2 * UNNOTICED:  # amplitudes go by half the angle
        return count
    return None


def tidied(gates: Gates, fresh: Iterable[int] = ()) -> Gates:
    """Return the same CNOTs with fewer rotations, which act alike if the `fresh` wires are in |0>.

    Neighbouring rotations about one axis are merged. Whole turns go into the global phase, and so
    does an RZ on a wire that is still in |0>. Other multiples of π/2 become -π/2, π/2 or π.
    """
    kept: list[Gate | None] = []  # None where a rotation was merged into a later one
    places: list[list[int]] = [[] for _ in range(gates.width)]  # of each wire's gates in `kept`
    in_zero = set(fresh)
    phase = gates.phase
    for gate in gates.gates:
        name, wires, angle = gate
        wire = wires[0]
        if name == "RZ" and wire in in_zero:
            phase -= angle / 2
            continue
        if name in ROTATIONS:
            previous = kept[places[wire][-1]] if places[wire] else None
            if previous is not None and previous.name == name:
                angle += previous.angle
                kept[places[wire].pop()] = None
            angle, whole_turns = _without_whole_turns(angle)
            phase += math.pi * (whole_turns % 2)  # a whole turn is the factor -1
            if angle == 0:
                continue
            gate = Gate(name, wires, angle)
        if name != "CNOT" or wire not in in_zero:  # a control in |0> changes nothing
            in_zero.difference_update(wires)
        for touched in wires:
            places[touched].append(len(kept))
        kept.append(gate)
    remaining = tuple(gate for gate in kept if gate is not None)
    return replace(gates, gates=remaining, phase=_tidied_phase(phase))


def _without_whole_turns(angle: float) -> tuple[float, int]:
    """Return a multiple of π/2 as one from -π/2 to π, and the whole turns that this takes off.

    Any other angle stays as it is.
    """
    count = quarter_turns(angle)
    if count is None:
        return angle, 0
    whole_turns = (count + 1) // 4
    return (count - 4 * whole_turns) * QUARTER_TURN, whole_turns


def _tidied_phase(phase: float) -> float:
    """Return a global phase between -π and π, which is exactly 0 if it does nothing."""
    phase = math.remainder(phase, math.tau)
    if abs(phase) < UNNOTICED:
        return 0.0
    return float(phase)
