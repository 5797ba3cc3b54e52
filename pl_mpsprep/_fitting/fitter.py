"""Fit the angles of a whole circuit, or of single bricks, and count the work."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pl_mpsprep._circuit.budget import Cost
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.descent import carried, descend, descend_alone
from pl_mpsprep._fitting.network import Program, Span, cheapest
from pl_mpsprep._fitting.targets import Model, Targets
from pl_mpsprep._linalg import Array

_WIDEST = 1 << 13  # packs in one vector
STEPS = 1000
"""The most evaluations of one descent."""

_LEAST_SHARE = 5e-5  # of the loss, which an evaluation must gain
_DESCENT_SHARE = 0.12  # of the allowance, for one descent of a large circuit
_GUESSES, _ALONE_STEPS = 3, 20
# Work is in about nanoseconds. These are what Python spends on a call, and on a brick of a network.
_CALL_WORK, _NETWORK_WORK = 40_000, 20_000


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
        self.rng, self.work = np.random.default_rng(seed), 0.0

    def network(self, bricks: Bricks, model: Model, most: int = _WIDEST) -> Program:
        """Return the contraction of a circuit with a model."""
        self.work += _NETWORK_WORK * len(bricks) + 10 * _CALL_WORK
        if network := cheapest(bricks, model, most):
            return network
        raise Intractable

    def descend(
        self, window: Span, gates: Array, cnots: Array, limits: Any, goals: Array | None = None
    ) -> tuple[Array, Array]:
        """Fit the gates of a window in place. Return their losses and environments."""
        goals = np.full(len(gates), np.inf) if goals is None else goals
        losses, environments, used = descend(
            window.steps, window.numbers, window.ends, gates, cnots, (*map(float, limits),), goals
        )
        self.work += _CALL_WORK + window.work * (used / len(gates) + 1)
        return losses, environments

    def carried(
        self, network: Program, bricks: Bricks, part: slice, vectors: Array, *, backwards: bool
    ) -> Array:
        """Return end vectors moved across some bricks, which are in the network's order."""
        window, gates = network.window(part), bricks.gates[:, part].copy()
        vectors = carried(
            window.steps, window.numbers, vectors, gates, bricks.cnots[part], backwards
        )
        self.work += 2 * _CALL_WORK + window.work
        return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30)

    def descended(self, bricks: Bricks, model: Model, steps: float) -> tuple[Bricks, Array, Array]:
        """Fit every angle at once. Return a new circuit, its losses and its environments."""
        network = self.network(bricks, model, _WIDEST * (16 if steps == 1 else 1))
        ordered, back = bricks.taken(network.order).cast(model.dtype), np.argsort(network.order)
        affordable = max(STEPS / 8, _DESCENT_SHARE * self._allowance / network.work())
        limits = min(steps, steps / STEPS * affordable + 1), 1e-15, _LEAST_SHARE
        losses, environments = self.descend(network.window(), ordered.gates, ordered.cnots, limits)
        return ordered.taken(back), losses, environments[:, back]

    def polished(self, bricks: Bricks, loss: float, share: float = 1.0) -> Fit:
        """Fit every angle, starting on the model for about some loss, and measure the true loss."""
        model = self.model(loss)
        bricks, losses, _ = self.descended(bricks, model, share * STEPS)
        if model is not (judge := self.targets.judge(model)):
            losses = self.descended(bricks, judge, 1)[1]
        found = max(1e-14, float(losses.min() - np.log(np.exp(losses.min() - losses).mean())))
        is_too_coarse = found < loss and self.model(found) is not model
        return self.polished(bricks, found, share) if is_too_coarse else Fit(bricks, found)

    def alone(self, environments: Array, cnots: Array | int) -> tuple[Array, Array]:
        """Return the bricks of some CNOTs that best suit environments (…, 16), and their losses."""
        shape, dtype = environments.shape[:-1], environments.dtype
        counts, reals = np.broadcast_to(cnots, shape).flatten(), np.finfo(dtype).dtype
        size = len(counts), _GUESSES, 16 * dtype.itemsize // reals.itemsize
        guesses = self.rng.standard_normal(size, reals).view(dtype)
        # Two CZs can cancel. With that as one guess, a new brick of two never starts as a defect.
        first = guesses[:, 0].reshape(-1, 4, 2, 2)
        undoing = np.stack([first[:, 0, :, 0].conj(), -first[:, 0, :, 1]], axis=-1)
        first[counts == 2, 1], first[counts == 2, 2] = (1, 0), undoing[counts == 2]
        flat = np.ascontiguousarray(environments).reshape(-1, 16)
        numbers = np.empty(0, self.targets.numbers_for(dtype))
        gates, losses, used = descend_alone(flat, counts, guesses, numbers, float(_ALONE_STEPS))
        self.work += 3 * _CALL_WORK + 1000 * used
        return gates.reshape(*shape, 16), losses.reshape(shape)
