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

_LEAST_LOG = -700  # of a probability whose reciprocal is safely a float
_ALMOST_CERTAIN = 1 - 1e-16  # the largest float below 1, so that failing has a logarithm
_TAIL_LOG = 30  # a sum over tries stops where the chance of needing more is exp(-30)
_TAIL_TERMS = 4096  # the most numbers that this sum adds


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
"""An innermost operation: one that holds no steps."""


def unhandled(operation: object, where: str) -> NotImplementedError:
    """Return the error for a kind of step that some part of the library has no rule for."""
    return NotImplementedError(
        f"{where} has no rule for a step of kind {type(operation).__name__}."
    )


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
    """The body U, then `rounds` times: reflect the ancillas, U†, reflect the fresh wires, U.

    `ancillas` and `fresh` are those two reflections. The fresh wires are those that start in |0>.
    """

    body: Step
    ancillas: Step
    fresh: Step
    rounds: int

    @property
    def steps(self) -> tuple[Step, ...]:
        """The calls, in order."""
        undo = self.body._replace(inverse=True)
        one_round = (self.ancillas, undo, self.fresh, self.body)
        return (self.body,) + one_round * self.rounds


def amplification_gain(gram: Any, identity: Any, phases: tuple[float, float], rounds: int) -> Any:
    """Return f(K†K), where a body that succeeds as K is amplified to K f(K†K).

    Args:
        gram: K†K, in numpy or torch.
        identity: the identity matrix of the same size and library.
        phases: those of the reflections on the ancillas and on the fresh wires.
        rounds: the rounds of amplification.
    """
    ancilla_phase, fresh_phase = phases
    ancilla_factor = cmath.exp(1j * ancilla_phase)
    fresh_factor = cmath.exp(1j * fresh_phase)
    # The state is ΠU good|ψ> + (1 - Π)U bad|ψ>, where Π projects the ancillas on |0>.
    good = identity
    bad = identity
    for _ in range(rounds):
        good = good * ancilla_factor
        # After U†, this much has its fresh wires in |0>, and so gains the second phase.
        reflected = gram @ (good - bad) + bad
        kick = (fresh_factor - 1) * reflected
        good = good + kick
        bad = bad + kick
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
        split_restarts = sum(_reciprocal(log) - 1 for log in self.log_splits)  # in each attempt
        return self.attempts * (1 + split_restarts) - 1

    def expected_depth(self, splits: float, attempt: float, rest: float) -> float:
        """Return the mean depth, given the depths of the splits, the attempt and what follows."""
        each_attempt = splits * mean_tries(Counter(self.log_splits)) + attempt
        if each_attempt == 0:  # even infinitely many attempts then cost nothing
            return rest
        return each_attempt * self.attempts + rest


def _reciprocal(log: float) -> float:
    """Return 1 / p from ln p, or infinity if that would overflow."""
    if log > _LEAST_LOG:
        return math.exp(-log)
    return math.inf


def mean_tries(log_splits: dict[float, int]) -> float:
    """Return the mean number of tries until every split has passed, when all retry side by side.

    `log_splits` maps the log of a success probability to the number of splits that have it.
    """
    uncertain = {log: count for log, count in log_splits.items() if log < 0}
    if not uncertain:
        return 1.0
    logs = np.array(list(uncertain))
    counts = np.array(list(uncertain.values()))
    if logs.min() < _LEAST_LOG:
        return math.inf
    # A split still fails after t tries with the chance exp(-rate · t).
    rates = -np.log1p(-np.minimum(np.exp(logs), _ALMOST_CERTAIN))
    # E[max] = Σ_t P(max > t). A slow tail is smooth, so it is summed in strides at their midpoints.
    horizon = (_TAIL_LOG + math.log(counts.sum())) / rates.min()
    stride = float(math.ceil(horizon / _TAIL_TERMS))
    tries = np.arange(1, horizon + 1, stride) + (stride - 1) / 2
    log_each_passed = np.log(-np.expm1(-np.outer(rates, tries)))
    log_all_passed = counts @ log_each_passed
    some_still_fail = -np.expm1(log_all_passed)
    return float(1 + stride * some_still_fail.sum())


@stored_as("Circuit")
@dataclass(frozen=True, eq=False)
class Circuit:
    """Three phases. In PennyLane they run once, as the branch in which every herald reads 0.

    On hardware each of `splits` is repeated until its own heralds pass. Then `attempt` runs, and a
    failed herald there restarts everything. `finish` has no herald.

    `units` lists every piece once, for the compiler. `branch` is for simulators.
    """

    width: int
    splits: tuple[Step, ...]
    attempt: tuple[Step, ...]
    finish: tuple[Step, ...]
    units: tuple[Unit, ...]
    odds: Odds
    branch: Branch = Branch()

    @classmethod
    def without_heralds(cls, width: int, steps: Sequence[Step], units: Sequence[Unit]) -> "Circuit":
        """Return the circuit that runs some steps once, and cannot fail."""
        return cls(width, (), (), finish=tuple(steps), units=tuple(units), odds=Odds())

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
    """Return a list of one step that holds a CNOT for each (control, target) in `pairs`.

    With a `name`, the step is a stage that users see. Without any pairs, the list is empty.
    """
    if not pairs:
        return []
    wires = sorted({wire for pair in pairs for wire in pair})
    position = {wire: k for k, wire in enumerate(wires)}
    gates = tuple(Gate("CNOT", (position[control], position[target])) for control, target in pairs)
    step = Step(Fixed(Gates(len(wires), gates)), tuple(wires))
    if name:
        return [routine([step], name)]
    return [step]


def global_phase(phase: float, wire: int) -> Step:
    """Return the step that multiplies the state by exp(i phase)."""
    return Step(Fixed(Gates(1, (), phase)), (wire,))


def localised(steps: Sequence[Step]) -> tuple[tuple[int, ...], tuple[Step, ...]]:
    """Return the wires that the steps touch, and the steps on those wires' positions."""
    wires = tuple(sorted({wire for step in steps for wire in step.wires}))
    position = {wire: k for k, wire in enumerate(wires)}
    return wires, tuple(placed(steps, position))


def routine(steps: Sequence[Step], name: str = "") -> Step:
    """Bundle steps into one, on just the wires that they touch."""
    wires, inner = localised(steps)
    return Step(Routine(inner, name), wires)


def placed(steps: Iterable[Step], wires: Sequence[int] | Mapping[int, int]) -> list[Step]:
    """Move steps, so that their wire k lands on wires[k]."""
    return [
        Step(operation, tuple(wires[k] for k in own_wires), inverse)
        for operation, own_wires, inverse in steps
    ]


def with_neighbours(wires: Sequence[int], count: int, limit: int) -> list[int]:
    """Return `wires`, followed by neighbouring wires until there are `count` in all.

    The added wires lie in range(limit), so the result is shorter if `limit` is below `count`.
    """
    result = list(wires)
    while len(result) < min(count, limit):
        neighbours = (wire + side for wire in result for side in (1, -1))
        available = (wire for wire in neighbours if 0 <= wire < limit and wire not in result)
        result.append(next(available))
    return result


def children(step: Step) -> list[Step]:
    """Return the steps inside a routine or an amplification, on the parent's wires.

    For an inverted step they come inverted, in reverse order. An innermost step gives an empty
    list.
    """
    if not isinstance(step.operation, Routine | Amplified):
        return []
    inner = placed(step.operation.steps, step.wires)
    if step.inverse:
        return [child._replace(inverse=not child.inverse) for child in reversed(inner)]
    return inner


def leaves(steps: Iterable[Step], *, stop_at_names: bool = False) -> Iterator[Step]:
    """Yield the innermost steps in order. With `stop_at_names`, a named routine stays whole."""
    for step in steps:
        operation = step.operation
        stays_whole = stop_at_names and isinstance(operation, Routine) and operation.name != ""
        if stays_whole or not isinstance(operation, Routine | Amplified):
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
