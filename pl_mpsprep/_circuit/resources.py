"""Count the CNOTs of compiled gates, and their depth, without listing repeated parts again.

A wire's *time* is the number of layers of CNOTs that have passed when it is next free.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import (
    Amplified,
    Damping,
    Fixed,
    Herald,
    Isometry,
    Reflection,
    Routine,
    Step,
    children,
    heralds,
    leaves,
    unhandled,
)
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.gates import advance


@stored_as("Resources")
@dataclass(frozen=True)
class Resources:
    """The cost of compiled gates.

    Attributes:
        cnot_count: the CNOTs of one pass.
        cnot_depth: their layers, with any pair of wires allowed.
        expected_depth: the mean depth when failed heralds are retried.
        wires: the wires used, which are the state's own.
        heralds: the measurements of one pass.
    """

    cnot_count: int
    cnot_depth: int
    expected_depth: float
    wires: int
    heralds: int


class _Timing(NamedTuple):
    """The time of each of a step's wires after it, and its CNOTs."""

    times: list[int]
    cnots: int


class _Clock:
    """Times steps. A part that meets the same relative times again costs only a look-up."""

    def __init__(self, compiler: Compiler) -> None:
        self._compiler = compiler
        self._known: dict[tuple[Step, tuple[int, ...]], _Timing] = {}

    def run(self, steps: Iterable[Step], times: list[int]) -> int:
        """Move each wire's time past the steps, in place, and return their CNOTs."""
        cnots = 0
        for operation, wires, inverse in steps:
            earliest = min(times[wire] for wire in wires)
            arrivals = tuple(times[wire] - earliest for wire in wires)
            local = Step(operation, range(len(wires)), inverse)
            timing = self._known.get((local, arrivals))
            if timing is None:
                timing = self._timing(local, arrivals)
                self._known[local, arrivals] = timing
            for wire, time in zip(wires, timing.times):
                times[wire] = earliest + time
            cnots += timing.cnots
        return cnots

    def _timing(self, step: Step, arrivals: tuple[int, ...]) -> _Timing:
        """Time one step on the wires 0, 1, …, which are free from the times `arrivals`."""
        times = list(arrivals)
        if isinstance(step.operation, Herald):
            return _Timing(times, 0)
        if isinstance(step.operation, Routine | Amplified):
            # This advances `times` in place.
            cnot_count = self.run(children(step), times)
            return _Timing(times, cnot_count)
        if isinstance(step.operation, Isometry | Damping | Reflection | Fixed):
            # Reversing the CNOTs is cheaper than inverting all the gates.
            cnots = self._compiler.synthesised(step._replace(inverse=False)).cnots
            if step.inverse:
                cnots = cnots[::-1]
            return _Timing(advance(times, cnots), len(cnots))
        raise unhandled(step.operation, "The count of resources")


def count(compiler: Compiler) -> Resources:
    """Return the resources of a circuit, with each CNOT as early as it can go."""
    circuit = compiler.circuit
    clock = _Clock(compiler)
    times = [0] * circuit.width
    # Each `clock.run` returns a number of CNOTs, and also advances the given times in place.
    cnots = clock.run(circuit.splits, times)
    split_depth = max(times)
    cnots += clock.run(circuit.attempt, times)

    # A retry repeats what comes before the last herald. The rest of the depth is paid once.
    measured = heralds(circuit.splits + circuit.attempt)
    if not measured:
        split_depth = 0
        attempt_depth = 0
        last_herald_time = 0
    elif circuit.splits:
        # On hardware the concatenation waits for every split, so its depth counts on its own.
        attempt_times = [0] * circuit.width
        clock.run(circuit.attempt, attempt_times)
        attempt_depth = max(attempt_times)
        last_herald_time = max(times)
    else:
        last_herald_time = max(times[wire] for wire in measured)
        attempt_depth = last_herald_time

    cnots += clock.run(circuit.finish, times)
    depth = max(times)
    expected = circuit.odds.expected_depth(split_depth, attempt_depth, depth - last_herald_time)
    return Resources(cnots, depth, float(expected), circuit.width, len(measured))


def idle_layers(compiler: Compiler) -> int:
    """Return the layers, summed over the wires, in which a wire that has started has no CNOT."""
    circuit = compiler.circuit
    times = [0] * circuit.width
    starts: dict[int, int] = {}  # the time just before each wire's first CNOT
    cnots = 0
    for step in leaves(circuit.steps):
        if isinstance(step.operation, Herald):
            continue
        for control, target in compiler.synthesised(step).cnots:
            cnot = (step.wires[control], step.wires[target])
            advance(times, [cnot])  # in place
            cnots += 1
            for wire in cnot:
                starts.setdefault(wire, times[wire] - 1)
    depth = max(times)
    layers_since_starts = sum(depth - start for start in starts.values())
    busy_layers = 2 * cnots
    return layers_since_starts - busy_layers
