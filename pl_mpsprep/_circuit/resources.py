"""Count the CNOTs of compiled gates, and their depth, without listing repeated parts again."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Herald, Routine, Step, children, heralds, leaves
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


def count(compiler: Compiler) -> Resources:
    """Return the resources of a circuit, with each CNOT as early as it can go."""

    @cache  # so a part that meets the same pattern of arrival times again costs only a look-up
    def passed(step: Step, arrivals: tuple[int, ...]) -> tuple[list[int], int]:
        times = list(arrivals)
        if (inner := children(step)) or isinstance(step.operation, Routine | Herald):
            return times, run(inner, times)
        cnots = compiler.gates(step._replace(inverse=False)).cnots
        return advance(times, reversed(cnots) if step.inverse else cnots), len(cnots)

    def run(steps: Iterable[Step], times: list[int]) -> int:
        """Move each wire's time past the steps, and return their CNOTs."""
        total = 0
        for operation, wires, inverse in steps:
            base = min(times[wire] for wire in wires)
            arrivals = tuple(times[wire] - base for wire in wires)
            ends, cnots = passed(Step(operation, range(len(wires)), inverse), arrivals)
            for wire, time in zip(wires, ends):
                times[wire] = base + time
            total += cnots
        return total

    circuit = compiler.circuit
    times = [0] * circuit.width
    cnots = run(circuit.splits, times)
    split_depth = max(times)
    cnots += run(circuit.attempt, times)
    measured = heralds(circuit.splits + circuit.attempt)
    last_herald = attempt_depth = max((times[wire] for wire in measured), default=0)
    if circuit.splits and measured:
        # On hardware the concatenation waits for every split, so its depth counts on its own.
        alone = [0] * circuit.width
        run(circuit.attempt, alone)
        attempt_depth, last_herald = max(alone), max(times)
    elif not measured:
        split_depth = 0
    cnots += run(circuit.finish, times)
    expected = circuit.odds.expected_depth(split_depth, attempt_depth, max(times) - last_herald)
    return Resources(cnots, max(times), float(expected), circuit.width, len(measured))


def idle_layers(compiler: Compiler) -> int:
    """Return the layers, summed over the wires, in which a wire that has started has no CNOT."""
    circuit = compiler.circuit
    times, starts, cnots = [0] * circuit.width, dict[int, int](), 0
    for step in leaves(circuit.steps):
        for local in () if isinstance(step.operation, Herald) else compiler.gates(step).cnots:
            pair, cnots = [step.wires[k] for k in local], cnots + 1
            advance(times, [pair])
            for wire in pair:
                starts.setdefault(wire, times[wire] - 1)
    return len(starts) * max(times) - sum(starts.values()) - 2 * cnots
