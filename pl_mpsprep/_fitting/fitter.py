"""Fit the angles of a whole circuit, or of single bricks, and count the work."""

import math
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Event
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.budget import Cost
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.network import Program, Span, cheapest
from pl_mpsprep._fitting.targets import Model, Targets, pack_bits
from pl_mpsprep._fitting.tuning import DEFAULT, Tuning
from pl_mpsprep._kernels.descent import Limits, carried, descend
from pl_mpsprep._kernels.steps import STEP_LENGTH
from pl_mpsprep._linalg import Array

_WIDEST = 2**13  # packs in one vector, for a bond that fits one pack
_MODEL_BITS = 2  # a wider bond raises that limit by up to so many bits
_MEASURING_SLACK = 16  # the factor on that limit for a single evaluation
_LEAST_STEPS = 1 / 8  # of the usual, which even the largest circuit gets
_LEAST_LOSS = 1e-14  # below which a loss is rounding
_NO_STEPS = np.zeros((0, STEP_LENGTH), np.int64)

# What Python and the kernels take, in about nanoseconds.
_CALL_WORK = 60_000  # for a call of a kernel
_NETWORK_WORK = 20_000  # for each brick of a contraction's program
_ALONE_WORK = 1000  # for an evaluation of a brick alone
_LONGEST_CALL = 6e8  # a kernel does not see Ctrl-C, so a longer descent is made in parts
_SHORTEST_PART = 8.0  # evaluations


class Intractable(Exception):
    """The contraction would cut more wires than are worth the time."""


MEASURE = Limits(1)
"""The limits of a descent that only measures."""

_ALONE = Limits(20, least_gain=1e-7, least_share=1e-2)


@dataclass(frozen=True, eq=False)
class Fit:
    """A circuit, and -ln of its mean fidelity with the targets."""

    bricks: Bricks
    loss: float

    @cached_property
    def cost(self) -> Cost:
        """The loss with the counts of gates."""
        bricks = self.bricks
        return Cost(self.loss, bricks.count, bricks.depth, bricks.idle_layers)

    @property
    def mean_loss(self) -> float:
        """The loss for each CNOT, which sets the scale of prices."""
        return self.loss / (self.bricks.count + 1)


class Descended(NamedTuple):
    """A circuit after a descent, with each target's loss and environments (target, brick, 16)."""

    bricks: Bricks
    losses: Array
    environments: Array


def _loss_of_the_mean(losses: Array) -> float:
    """Return -ln of the mean of some fidelities, from -ln of each."""
    least = losses.min()
    return max(_LEAST_LOSS, float(least - np.log(np.exp(least - losses).mean())))


class Fitter:
    """Runs the kernels on some targets, with one random generator, and counts their work.

    Args:
        whole_work: that of the whole search, a share of which bounds one descent.
        stop: once this is set, the next descent raises CancelledError.
    """

    def __init__(
        self,
        targets: Targets,
        seed: int | Sequence[int],
        whole_work: float = math.inf,
        tuning: Tuning = DEFAULT,
        stop: Event | None = None,
    ) -> None:
        self.targets = targets
        self.tuning = tuning
        self.rng = np.random.default_rng(seed)
        self.work = 0.0
        self.widest = _WIDEST
        self._whole_work = whole_work
        self._stop = stop

    def model(self, loss: float) -> Model:
        """Return the cheapest stand-in for the targets that will do for a circuit of some loss."""
        return self.targets.model(loss)

    def network(self, bricks: Bricks, model: Model, slack: int = 1) -> Program:
        """Return the contraction of a circuit with a model, if that is not too wide."""
        self.work += _NETWORK_WORK * len(bricks) + 10 * _CALL_WORK
        # Without these bits, a circuit that has just gained enough to need a finer model is lost.
        bits = min(_MODEL_BITS, pack_bits(max(model.bonds)))
        network = cheapest(bricks, model, slack * self.widest * 2**bits)
        if network is None:
            raise Intractable
        return network

    def descend(
        self, span: Span, gates: Array, cnots: Array, limits: Limits, goals: Array | None = None
    ) -> tuple[Array, Array]:
        """Fit the gates of a span in place. Return each target's loss and environments.

        A target's descent gives up once its goal, a loss to beat, is out of sight.
        """
        count = len(gates)
        if goals is None:
            goals = np.full(count, np.inf)
        cnots = np.tile(cnots, (count, 1))
        steps = max(1, limits.evaluations)
        step_work = span.work / count
        steps_of_a_call = max(_SHORTEST_PART, _LONGEST_CALL / step_work)
        rows_of_a_call = max(1, int(steps_of_a_call / steps))

        all_losses = []
        all_environments = []
        for first in range(0, count, rows_of_a_call):
            rows = slice(first, first + rows_of_a_call)
            ends = [end[rows] for end in span.ends]
            problem = span.steps, span.numbers[rows], ends, gates[rows], cnots[rows]
            steps_left = steps
            while steps_left > 0:
                if self._stop and self._stop.is_set():
                    raise CancelledError
                part = limits._replace(evaluations=min(steps_left, steps_of_a_call))
                losses, environments, used = descend(*problem, part, goals[rows])
                self.work += _CALL_WORK + step_work * used
                steps_left -= used
                if rows_of_a_call > 1 or used < steps_of_a_call:  # it was not cut short
                    break
            all_losses.append(losses)
            all_environments.append(environments)
        return np.concatenate(all_losses), np.concatenate(all_environments)

    def carried(self, span: Span, gates: Array, cnots: Array) -> list[Array]:
        """Return a span's two end vectors, each moved across it: the left one, then the right."""
        self.work += 2 * _CALL_WORK * len(gates) + span.work
        return carried(span.steps, span.numbers, span.ends, gates.copy(), cnots)

    def descended(self, bricks: Bricks, model: Model, steps: float) -> Descended:
        """Fit every angle at once, in up to `steps` evaluations. A large circuit gets fewer."""
        tuning = self.tuning
        network = self.network(bricks, model, _MEASURING_SLACK if steps == 1 else 1)
        ordered = bricks.taken(network.order).cast(model.dtype)
        affordable = tuning.descent_share * self._whole_work / network.work()
        share = max(_LEAST_STEPS, affordable / tuning.steps)
        limits = Limits(min(steps, share * steps + 1), 1e-15, tuning.least_progress)
        losses, environments = self.descend(network.span(), ordered.gates, ordered.cnots, limits)
        back = np.argsort(network.order)
        return Descended(ordered.taken(back), losses, environments[:, back])

    def polished(self, bricks: Bricks, loss: float, share: float = 1.0) -> Fit:
        """Fit every angle in a share of the usual steps, and measure the true loss.

        The fit starts on the model for a circuit of about `loss`, and goes on to finer ones.
        """
        model = self.model(loss)
        bricks, losses, _ = self.descended(bricks, model, share * self.tuning.steps)
        exact = self.targets.exact(model)
        if model is not exact:
            losses = self.descended(bricks, exact, 1).losses
        found = _loss_of_the_mean(losses)
        if found < loss and self.model(found) is not model:
            return self.polished(bricks, found, share)
        return Fit(bricks, found)

    def alone(self, environments: Array, cnots: Array | int) -> tuple[Array, Array]:
        """Return the bricks of some CNOTs that best suit environments (…, 16), and their losses."""
        shape = environments.shape[:-1]
        dtype = environments.dtype
        counts = np.full(shape, cnots).reshape(-1, 1)
        gates = self._guessed(counts, dtype)
        ends = environments.reshape(-1, 16).copy()
        numbers = np.empty((len(gates), 0), self.targets.numbers_for(dtype))
        goals = np.full(len(gates), np.inf)
        losses, _, used = descend(_NO_STEPS, numbers, (ends, ends), gates, counts, _ALONE, goals)
        self.work += 3 * _CALL_WORK + _ALONE_WORK * used
        return gates.reshape(*shape, 16), losses.reshape(shape)

    def _guessed(self, counts: Array, dtype: np.dtype) -> Array:
        """Return a random brick (brick, 1, 16) for each of a column of numbers of CNOTs."""
        reals = 4 if dtype.kind == "c" else 2  # in the first column of a one-qubit gate
        layers = self.rng.standard_normal((len(counts), 4, 2, reals), np.finfo(dtype).dtype)
        layers = (layers / np.linalg.norm(layers, axis=3, keepdims=True)).view(dtype)
        layers[np.arange(4) > counts] = 1, 0
        # Two CZs can cancel. From that guess, a new brick of two never starts as a defect.
        idle = np.flatnonzero(counts == 2)
        layers[idle, 1] = 1, 0
        layers[idle, 2, :, 0] = layers[idle, 0, :, 0].conj()  # the inverse of the first layer
        layers[idle, 2, :, 1] = -layers[idle, 0, :, 1]
        return layers.reshape(-1, 1, 16)

    def environments_at(self, bricks: Bricks, model: Model, places: Array, idle: Bricks) -> Array:
        """Return the environments of idle bricks, each before the brick at its rising place."""
        environments = self.descended(bricks.inserted(places, idle), model, 1).environments
        return environments[:, places + np.arange(len(places))]

    def with_bricks(
        self, bricks: Bricks, model: Model, places: Array, idle: Bricks, cnots: int
    ) -> Bricks:
        """Insert bricks of some CNOTs, each fitted as if it were the only change."""
        gates, _ = self.alone(self.environments_at(bricks, model, places, idle), cnots)
        new = replace(idle, cnots=idle.cnots + cnots, gates=gates)
        kicked = new.kicked(self.rng, self.tuning.kick)
        return bricks.cast(model.dtype).inserted(places, kicked).fused()
