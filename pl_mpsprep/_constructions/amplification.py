"""Exact amplitude amplification, which for isometries is oblivious to the input (OAAI)."""

import math
from collections.abc import Sequence

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.description import (
    Amplified,
    Reflection,
    Step,
    amplification_gain,
    global_phase,
    localised,
    routine,
)

MAX_ROUNDS = 500
_ROUNDING = 1e-12
_CERTAIN = 2e-14


def rounds_for(amplitude: float) -> int:
    """Return the fewest rounds that take the success amplitude sin θ to 1."""
    if amplitude > 1 - _CERTAIN:
        return 0
    return max(1, math.ceil(math.pi / (4 * math.asin(amplitude)) - 0.5 - _ROUNDING))


def ideal_amplitude(rounds: int) -> float:
    """Return the amplitude that plain sign reflections take to 1 in that many rounds."""
    return math.sin(math.pi / (4 * rounds + 2))


def phases(amplitude: float, rounds: int) -> tuple[float, float]:
    """Return the phase of every reflection, and the global phase that then has to be applied."""
    ratio = ideal_amplitude(rounds) / amplitude
    phase = math.pi if ratio > 1 - _ROUNDING else 2 * math.asin(ratio)
    gain = amplification_gain(np.eye(1) * amplitude**2, np.eye(1), (phase, phase), rounds)
    return phase, -float(np.angle(gain[0, 0]))


def reflection_of(phase: float, size: int, idle: int, others: int) -> Reflection:
    """Return a reflection that takes what helps it from the idle wires, or else from the others."""
    clean = min(idle, size - 2) if size > 3 else 0
    return Reflection(phase, size, clean, int(size > 3 and not clean and others > 0))


def amplify(
    steps: Sequence[Step],
    amplitude: float,
    inputs: Sequence[int],
    ancillas: Sequence[int],
    wires: Sequence[int],
    least_rounds: int = 0,
) -> list[Step]:
    """Return steps that leave the ancillas in |0> for certain, and apply what success would.

    Args:
        steps: they succeed with the same amplitude on every input.
        amplitude: that amplitude.
        inputs: the wires that do not start in |0>.
        ancillas: the wires that read 0 on success.
        wires: every wire that may be used. Those that the steps do not touch are in |0>.
        least_rounds: 1 clears even the rounding error that a near-certain success leaves.
    """
    rounds = max(least_rounds, rounds_for(amplitude))
    if not rounds:
        return list(steps)
    body = routine(steps)
    phase, correction = phases(amplitude, rounds)
    idle = sorted(set(wires) - set(body.wires))

    def reflect(tested: Sequence[int]) -> Step:
        others = sorted(set(body.wires) - set(tested))
        leaf = reflection_of(phase, len(tested), len(idle), len(others))
        # Work wires spread evenly keep the gates local, which tensor-network simulators need.
        clean = [idle[k * len(idle) // leaf.clean] for k in range(leaf.clean)]
        return routine([Step(leaf, (*tested, *clean, *others[: leaf.borrowed]))], "ZeroReflection")

    calls = [body, reflect(ancillas), reflect(sorted(set(body.wires) - set(inputs)))]
    used, (first, second, third) = localised(calls)
    return [Step(Amplified(first, second, third, rounds), used), global_phase(correction, used[0])]


def damped(amplitude: float) -> tuple[float, float]:
    """Return a smaller amplitude that sign reflections amplify exactly, and the factor down to it.

    A sign needs no clean work wire, and on two ancillas it is a single CZ.
    """
    rounds = rounds_for(amplitude)
    if rounds > MAX_ROUNDS:
        raise Refusal(
            f"A block's correction is so ill-conditioned that it needs {rounds} rounds of "
            f"amplification, above the limit of {MAX_ROUNDS}. Use isometry='seq' or 'tree'."
        )
    return ideal_amplitude(rounds), ideal_amplitude(rounds) / amplitude
