"""Fit the angles of a whole circuit, or of single bricks, and count the work."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pl_mpsprep._circuit.budget import Cost
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.descent import carried, descend
from pl_mpsprep._fitting.network import Program, Span, cheapest
from pl_mpsprep._fitting.targets import Model, Targets, pack_bits
from pl_mpsprep._linalg import Array

_WIDEST = 1 << 13  # packs in one vector, for a bond that fits one pack
_MODEL_BITS = 2  # a wider bond raises that limit by up to so many bits
STEPS = 1000
"""The most evaluations of one descent."""

_LEAST_SHARE = 5e-5  # of the loss, which an evaluation must gain
_DESCENT_SHARE = 0.12  # of the allowance, for one descent of a large circuit
_GUESSES, _ALONE_STEPS = 3, 20
_KICK = 0.002  # on a symmetric state, a new brick that does nothing is often a saddle
_NO_STEPS = np.zeros((0, 32), np.int64)
# Work is in about nanoseconds. These are what Python spends on a call, and on a brick of a network.
_CALL_WORK, _NETWORK_WORK = 60_000, 20_000
_LONGEST_CALL = 6e8  # a kernel does not see Ctrl-C, so a longer descent is made in parts


class Intractable(Exception):
    """The contraction would cut more wires than are worth the time."""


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


class Fitter:
    """Runs the kernels on some targets, with one random generator, and counts their work."""

    def __init__(self, targets: Targets, seed: int, allowance: float = math.inf) -> None:
        self.targets, self.model, self._allowance = targets, targets.model, allowance
        self.rng, self.work, self.widest = np.random.default_rng(seed), 0.0, _WIDEST

    def network(self, bricks: Bricks, model: Model, slack: int = 1) -> Program:
        """Return the contraction of a circuit with a model."""
        self.work += _NETWORK_WORK * len(bricks) + 10 * _CALL_WORK
        # Or a circuit that has just gained enough to need a finer model would be lost.
        bits = min(_MODEL_BITS, pack_bits(max(model.bonds)))
        if network := cheapest(bricks, model, slack * self.widest << bits):
            return network
        raise Intractable

    def descend(
        self, window: Span, gates: Array, cnots: Array, limits: Any, goals: Array | None = None
    ) -> tuple[Array, Array]:
        """Fit the gates of a window in place. Return their losses and environments."""
        goals = np.full(len(gates), np.inf) if goals is None else goals
        most, gains, cnots = max(1, limits[0]), limits[1:], np.tile(cnots, (len(gates), 1))
        each = window.work / len(gates)
        quota, parts = max(8.0, _LONGEST_CALL / each), []
        for first in range(0, len(gates), size := max(1, int(quota / most))):
            rows, left = slice(first, first + size), most
            arrays = window.numbers[rows], [end[rows] for end in window.ends], gates[rows]
            while left > 0:
                limits = min(left, quota), *gains
                *found, used = descend(window.steps, *arrays, cnots[rows], limits, goals[rows])
                self.work += _CALL_WORK + each * used
                left = left - used if size == 1 and used >= quota else 0
            parts.append(found)
        losses, environments = map(np.concatenate, zip(*parts))
        return losses, environments

    def carried(self, window: Span, gates: Array, cnots: Array) -> list[Array]:
        """Return a window's two end vectors, each moved across it."""
        self.work += 2 * _CALL_WORK * len(gates) + window.work
        return carried(window.steps, window.numbers, window.ends, gates.copy(), cnots)

    def descended(self, bricks: Bricks, model: Model, steps: float) -> tuple[Bricks, Array, Array]:
        """Fit every angle at once. Return a new circuit, its losses and its environments."""
        network = self.network(bricks, model, 16 if steps == 1 else 1)
        ordered, back = bricks.taken(network.order).cast(model.dtype), np.argsort(network.order)
        affordable = max(STEPS / 8, _DESCENT_SHARE * self._allowance / network.work())
        limits = min(steps, steps / STEPS * affordable + 1), 1e-15, _LEAST_SHARE
        losses, environments = self.descend(network.span(), ordered.gates, ordered.cnots, limits)
        return ordered.taken(back), losses, environments[:, back]

    def polished(self, bricks: Bricks, loss: float, share: float = 1.0) -> Fit:
        """Fit every angle, starting on the model for about some loss, and measure the true loss."""
        model = self.model(loss)
        bricks, losses, _ = self.descended(bricks, model, share * STEPS)
        if model is not (exact := self.targets.exact(model)):
            losses = self.descended(bricks, exact, 1)[1]
        found = max(1e-14, float(losses.min() - np.log(np.exp(losses.min() - losses).mean())))
        is_too_coarse = found < loss and self.model(found) is not model
        return self.polished(bricks, found, share) if is_too_coarse else Fit(bricks, found)

    def alone(self, environments: Array, cnots: Array | int) -> tuple[Array, Array]:
        """Return the bricks of some CNOTs that best suit environments (…, 16), and their losses."""
        shape, dtype = environments.shape[:-1], environments.dtype
        counts = np.broadcast_to(cnots, shape).repeat(_GUESSES).reshape(-1, 1)
        size = len(counts), 4, 2, 4 if dtype.kind == "c" else 2
        layers = self.rng.standard_normal(size, np.finfo(dtype).dtype)
        layers = (layers / np.sqrt(np.square(layers).sum(axis=3, keepdims=True))).view(dtype)
        layers[np.arange(4) > counts] = 1, 0
        # Two CZs can cancel. With that as one guess, a new brick of two never starts as a defect.
        idle = _GUESSES * np.flatnonzero(counts[::_GUESSES] == 2)
        layers[idle, 1], layers[idle, 2] = (1, 0), layers[idle, 0] * [1, -1]
        layers[idle, 2, :, 0] = layers[idle, 0, :, 0].conj()
        gates, ends = layers.reshape(-1, 1, 16), environments.reshape(-1, 16).repeat(_GUESSES, 0)
        numbers = np.empty((len(gates), 0), self.targets.numbers_for(dtype))
        limits, goals = (_ALONE_STEPS, 1e-7, 1e-2), np.full(len(gates), np.inf)
        losses, _, used = descend(_NO_STEPS, numbers, (ends, ends), gates, counts, limits, goals)
        self.work += 3 * _CALL_WORK + 1000 * used
        best = np.arange(0, len(gates), _GUESSES) + losses.reshape(-1, _GUESSES).argmin(axis=1)
        return gates[best].reshape(*shape, 16), losses[best].reshape(shape)

    def environments_at(self, bricks: Bricks, model: Model, places: Array, idle: Bricks) -> Array:
        """Return the environments of idle bricks, each before the brick at its rising place."""
        environments = self.descended(bricks.inserted(places, idle), model, 1)[2]
        return environments[:, places + np.arange(len(places))]

    def with_bricks(
        self, bricks: Bricks, model: Model, places: Array, idle: Bricks, cnots: int
    ) -> Bricks:
        """Insert bricks of some CNOTs, each fitted as if it were the only change."""
        gates = self.alone(self.environments_at(bricks, model, places, idle), cnots)[0]
        new = replace(idle, cnots=idle.cnots + cnots, gates=gates).kicked(self.rng, _KICK)
        return bricks.cast(model.dtype).inserted(places, new).fused()
