"""Exact amplitude amplification, which for isometries is oblivious to the input (OAAI).

A body of steps succeeds with the amplitude sin θ. A round reflects about success, undoes the body,
reflects about the start and runs the body again. With sign reflections that adds 2θ to the angle.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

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
"""The most rounds that a circuit may have. Each runs the body twice more."""

LEAST_AMPLITUDE = 1e-9
"""The planner prices smaller amplitudes as this one, which is far past `MAX_ROUNDS` already."""

_ROUNDING = 1e-12  # an amplitude so close to an ideal one counts as that one
_CERTAIN = 2e-14  # an amplitude so close to 1 needs no round
_MAX_SIZE_WITHOUT_WORK = 3  # a reflection on so few wires gains nothing from work wires


def rounds_for(amplitude: float) -> int:
    """Return the fewest rounds that take the success amplitude sin θ to 1."""
    if amplitude > 1 - _CERTAIN:
        return 0
    theta = math.asin(amplitude)
    needed = math.pi / (4 * theta) - 0.5  # from (2 · rounds + 1) θ = π / 2
    return max(1, math.ceil(needed - _ROUNDING))


def ideal_amplitude(rounds: int) -> float:
    """Return the amplitude that plain sign reflections take to 1 in that many rounds."""
    return math.sin(math.pi / (4 * rounds + 2))


def phases(amplitude: float, rounds: int) -> tuple[float, float]:
    """Return the phase of every reflection, and the global phase that then has to be applied.

    Above the ideal amplitude, signs would overshoot. A phase φ with sin(φ / 2) = ideal / amplitude
    ends at exactly 1.
    """
    ratio = ideal_amplitude(rounds) / amplitude
    is_ideal = ratio > 1 - _ROUNDING
    phase = math.pi if is_ideal else 2 * math.asin(ratio)
    identity = np.eye(1)
    gain = amplification_gain(identity * amplitude**2, identity, (phase, phase), rounds)
    return phase, -float(np.angle(gain[0, 0]))


def reflection_of(phase: float, size: int, idle: int, others: int) -> Reflection:
    """Return a reflection on `size` wires, with the work wires that make it shallower.

    Args:
        phase: what it gives to |0…0>.
        size: the number of wires that it tests.
        idle: the number of wires in |0>. They serve as clean work wires.
        others: the number of further wires, in any state. One is borrowed if none is idle.
    """
    if size <= _MAX_SIZE_WITHOUT_WORK:
        return Reflection(phase, size, clean=0, borrowed=0)
    if idle == 0 and others > 0:
        return Reflection(phase, size, clean=0, borrowed=1)
    most_useful = size - 2  # one for each Toffoli of a tree that leaves two wires to test
    return Reflection(phase, size, clean=min(idle, most_useful), borrowed=0)


def _zero_reflection(
    phase: float, tested: Sequence[int], busy: Sequence[int], idle: Sequence[int]
) -> Step:
    """Return the stage that gives a phase to |0…0> of the `tested` wires.

    Its work wires are `idle` ones, which are in |0>, or else borrowed from the `busy` ones.
    """
    others = sorted(set(busy) - set(tested))
    reflection = reflection_of(phase, len(tested), len(idle), len(others))
    # Work wires spread evenly keep the gates local, which tensor-network simulators need.
    clean = [idle[k * len(idle) // reflection.clean] for k in range(reflection.clean)]
    borrowed = others[: reflection.borrowed]
    return routine([Step(reflection, (*tested, *clean, *borrowed))], "ZeroReflection")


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
    if rounds == 0:
        return list(steps)
    body = routine(steps)
    phase, final_phase = phases(amplitude, rounds)
    idle = sorted(set(wires) - set(body.wires))
    fresh = sorted(set(body.wires) - set(inputs))
    about_success = _zero_reflection(phase, ancillas, body.wires, idle)
    about_start = _zero_reflection(phase, fresh, body.wires, idle)

    used, local_steps = localised([body, about_success, about_start])
    local_body, local_success, local_start = local_steps
    amplified = Amplified(local_body, local_success, local_start, rounds)
    return [Step(amplified, used), global_phase(final_phase, used[0])]


class Damped(NamedTuple):
    """An ideal amplitude, and the factor that brings a given one down to it."""

    amplitude: float
    scale: float


def damped(amplitude: float) -> Damped:
    """Return the next smaller amplitude that sign reflections amplify exactly.

    A sign needs no clean work wire, and on two ancillas it is a single CZ.

    It comes with the factor that scales the given amplitude down to it. `Refusal` is raised if it
    needs more than `MAX_ROUNDS` rounds.
    """
    rounds = rounds_for(amplitude)
    if rounds > MAX_ROUNDS:
        raise Refusal(
            f"A block's correction is so ill-conditioned that it needs {rounds} rounds of "
            f"amplification, above the limit of {MAX_ROUNDS}. Use isometry='seq' or 'tree'."
        )
    ideal = ideal_amplitude(rounds)
    return Damped(ideal, scale=ideal / amplitude)
