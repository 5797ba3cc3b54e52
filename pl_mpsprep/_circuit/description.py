"""A circuit as a tree of small operations, in which a repeated part is stored once.

Each operation acts on its own wires 0, 1, …, and a step places it on wires of its parent. A
circuit's `Odds` say how often its heralds pass, and what their retries cost.
"""

import cmath
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Union

import numpy as np
import torch

from pl_mpsprep._linalg import Array
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._synthesis.target import Shape

_TAIL_TERMS = 4096


@stored_as("Isometry")
@dataclass(frozen=True, eq=False)
class Isometry:
    """A matrix from the input wires of `shape` to all its wires, zero where no input can come."""

    matrix: Array
    shape: Shape


@stored_as("Damping")
@dataclass(frozen=True, eq=False)
class Damping:
    """Scales |k> by amplitudes[k], in the branch where its last wire, an ancilla, stays |0>."""

    amplitudes: Array


@stored_as("Reflection")
@dataclass(frozen=True)
class Reflection:
    """exp(i phase |0…0><0…0|) on `size` wires, followed by clean and then borrowed work wires."""

    phase: float
    size: int
    clean: int
    borrowed: int


@stored_as("Fixed")
@dataclass(frozen=True, eq=False)
class Fixed:
    """Gates that need no synthesis."""

    gates: Gates


@stored_as("Tangent")
@dataclass(frozen=True, eq=False)
class Tangent:
    """Pauli rotations whose angles are zero, and whose derivatives are those of the next piece."""

    words: tuple[str, ...]
    angles: torch.Tensor


@stored_as("Herald")
@dataclass(frozen=True)
class Herald:
    """A measurement of one wire that must read 0."""


CNOT = Fixed(Gates(2, (Gate("CNOT", (0, 1)),)))

FITTED = "FittedCircuit"
"""The one stage of a circuit that was fitted to the whole state, and is all fixed gates."""

Leaf = Isometry | Damping | Reflection | Fixed | Tangent | Herald


@stored_as("Step")
class Step(NamedTuple):
    """An operation, or its inverse, with its wire k on wires[k]."""

    operation: Union[Leaf, "Routine", "Amplified"]
    wires: Sequence[int]
    inverse: bool = False


@stored_as("Routine")
@dataclass(frozen=True, eq=False)
class Routine:
    """A sequence of steps. One with a name is a stage that users see."""

    steps: tuple[Step, ...]
    name: str = ""


@stored_as("Amplified")
@dataclass(frozen=True, eq=False)
class Amplified:
    """The body U, then `rounds` times: reflect the ancillas, U†, reflect the fresh wires, U."""

    body: Step
    ancillas: Step
    fresh: Step
    rounds: int

    @property
    def steps(self) -> tuple[Step, ...]:
        """The calls, in order."""
        undo = self.body._replace(inverse=True)
        return (self.body, *(self.ancillas, undo, self.fresh, self.body) * self.rounds)


def amplification_gain(gram: Any, identity: Any, phases: tuple[float, float], rounds: int) -> Any:
    """Return f(K†K), where a body that succeeds as K is amplified to K f(K†K).

    The phases are those on the ancillas and on the fresh wires. The matrices may be numpy or torch.
    """
    outer, inner = (cmath.exp(1j * phase) for phase in phases)
    # The state is ΠU good|ψ> + (1 - Π)U bad|ψ>.
    good = bad = identity
    for _ in range(rounds):
        good = good * outer
        kick = (inner - 1) * (gram @ (good - bad) + bad)
        good, bad = good + kick, bad + kick
    return good


Unit = tuple[Step, ...]
"""Isometries and dampings that are synthesised together, since each undoes an earlier's frame."""


@stored_as("Branch")
class Branch(NamedTuple):
    """The state of some wires as a ring: without the heralded corrections, and once they pass."""

    wires: Sequence[int] = ()
    before: Sequence[Array] = ()
    after: Sequence[Array] = ()


@stored_as("Odds")
@dataclass(frozen=True)
class Odds:
    """Logs of success probabilities: of all heralds in one pass, and of each split on its own."""

    log_success: float = 0.0
    log_splits: tuple[float, ...] = ()

    @property
    def attempts(self) -> float:
        """The mean number of times that the whole circuit is started."""
        return _reciprocal(self.log_success - sum(self.log_splits))

    @property
    def retries(self) -> float:
        """The mean number of restarts, of the whole circuit and of single splits."""
        return self.attempts * (1 + sum(_reciprocal(log) - 1 for log in self.log_splits)) - 1

    def expected_depth(self, splits: float, attempt: float, rest: float) -> float:
        """Return the mean depth, given the depth of each phase."""
        retried = splits * mean_tries(Counter(self.log_splits)) + attempt
        return retried * self.attempts + rest if retried else rest


def _reciprocal(log: float) -> float:
    return math.exp(-log) if log > -700 else math.inf


def mean_tries(log_splits: dict[float, int]) -> float:
    """Return the mean number of tries until every split has passed, from {log p: splits}."""
    logs = np.array([log for log in log_splits if log < 0])
    if not len(logs):
        return 1.0
    if logs.min() < -700:
        return math.inf
    counts = np.array([count for log, count in log_splits.items() if log < 0])
    rates = -np.log1p(-np.minimum(np.exp(logs), 1 - 1e-16))
    # E[max] = Σ_t P(max > t). A slow tail is smooth, so it is summed in strides at their midpoints.
    horizon = (30 + math.log(counts.sum())) / rates.min()
    stride = float(math.ceil(horizon / _TAIL_TERMS))
    times = np.arange(1, horizon + 1, stride) + (stride - 1) / 2
    passed = counts @ np.log(-np.expm1(-np.outer(rates, times)))
    return float(1 - stride * np.expm1(passed).sum())


@stored_as("Circuit")
@dataclass(frozen=True, eq=False)
class Circuit:
    """Three phases. In PennyLane they run once, as the branch in which every herald reads 0.

    On hardware each of `splits` is repeated until its own heralds pass. Then `attempt` runs, and a
    failed herald there restarts everything. `finish` has no herald.
    """

    width: int
    splits: tuple[Step, ...]
    attempt: tuple[Step, ...]
    finish: tuple[Step, ...]
    units: tuple[Unit, ...]
    odds: Odds
    branch: Branch = Branch()

    @property
    def steps(self) -> tuple[Step, ...]:
        """The successful branch."""
        return (*self.splits, *self.attempt, *self.finish)

    @property
    def fitted_gates(self) -> Gates | None:
        """The gates of a circuit that was fitted to the whole state, or None for any other."""
        match self.finish:
            case [Step(Routine([Step(Fixed(gates))], name))] if name == FITTED:
                return gates
        return None


def cnots(pairs: Sequence[tuple[int, int]], name: str = "") -> list[Step]:
    """Return some CNOTs as one step, or as none if there are none."""
    wires = sorted({wire for pair in pairs for wire in pair})
    position = {wire: k for k, wire in enumerate(wires)}
    gates = tuple(Gate("CNOT", (position[a], position[b])) for a, b in pairs)
    step = Step(Fixed(Gates(len(wires), gates)), tuple(wires))
    return [routine([step], name) if name else step] if pairs else []


def global_phase(phase: float, wire: int) -> Step:
    """Return the step that multiplies the state by exp(i phase)."""
    return Step(Fixed(Gates(1, (), phase)), (wire,))


def localised(steps: Sequence[Step]) -> tuple[tuple[int, ...], tuple[Step, ...]]:
    """Return the wires that the steps touch, and the steps on those wires' positions."""
    wires = tuple(sorted({wire for step in steps for wire in step.wires}))
    return wires, tuple(placed(steps, {wire: k for k, wire in enumerate(wires)}))


def routine(steps: Sequence[Step], name: str = "") -> Step:
    """Bundle steps into one, on just the wires that they touch."""
    wires, inner = localised(steps)
    return Step(Routine(inner, name), wires)


def placed(steps: Iterable[Step], wires: Sequence[int] | Mapping[int, int]) -> list[Step]:
    """Move steps, so that their wire k lands on wires[k]."""
    return [Step(op, tuple(wires[k] for k in local), inverse) for op, local, inverse in steps]


def with_neighbours(wires: Sequence[int], count: int, limit: int) -> list[int]:
    """Return the wires, and after them the nearest others below `limit`, to make up `count`."""
    result = list(wires)
    while len(result) < min(count, limit):
        near = (wire + side for wire in result for side in (1, -1))
        result.append(next(wire for wire in near if 0 <= wire < limit and wire not in result))
    return result


def children(step: Step) -> list[Step]:
    """Return the steps inside a routine or an amplification, on the parent's wires."""
    if not isinstance(step.operation, Routine | Amplified):
        return []
    inner = placed(step.operation.steps, step.wires)
    return (
        [part._replace(inverse=not part.inverse) for part in inner[::-1]] if step.inverse else inner
    )


def leaves(steps: Iterable[Step], *, stop_at_names: bool = False) -> Iterator[Step]:
    """Yield the innermost steps in order, or the outermost named ones."""
    for step in steps:
        operation = step.operation
        named = stop_at_names and isinstance(operation, Routine) and operation.name
        if named or not isinstance(operation, Routine | Amplified):
            yield step
        else:
            yield from leaves(children(step), stop_at_names=stop_at_names)


def heralds(steps: Iterable[Step]) -> list[int]:
    """Return the wires that the steps measure. Heralds never stand inside a named stage."""
    outer = leaves(steps, stop_at_names=True)
    return [step.wires[0] for step in outer if isinstance(step.operation, Herald)]


def units_alone(steps: Iterable[Step]) -> tuple[Unit, ...]:
    """Return a unit for each isometry among steps that leave no frames."""
    return tuple((step,) for step in steps if isinstance(step.operation, Isometry))
