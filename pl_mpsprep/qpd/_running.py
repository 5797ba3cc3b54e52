"""Step 2: find every term's value, by running its circuit or by one contraction for them all."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from pl_mpsprep._autograd import change, eager
from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._training.cones import ConeTooWide
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._types import Device, Method, Workers
from pl_mpsprep._workers import checked_executor
from pl_mpsprep.qpd._contraction import contracted_values, contraction_obstacle
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._executing import execute
from pl_mpsprep.qpd._sampling import Samples
from pl_mpsprep.qpd._weighting import ShotErrors

METHODS = ("auto", "circuits", "contraction")


@stored_as("Results")
@dataclass(frozen=True, eq=False)
class Results:
    """What the circuits of one `Samples` gave, in their order.

    Attributes:
        method: "circuits" or "contraction", whichever was used.
    """

    _samples: Samples = field(repr=False)
    _terms: torch.Tensor = field(repr=False)  # the values, as (term, observable)
    _noise: Sequence[ShotErrors] = field(repr=False)
    method: str = "circuits"

    @property
    def values(self) -> Array:
        """For each circuit, each observable's value without its constant term, not renormalised."""
        return self._samples._whole.weighting.circuit_values(self._terms.detach().numpy())


@eager
def run(
    samples: Samples,
    *,
    device: Device = "lightning.qubit",
    shots: int | None = None,
    executor: Workers | None = None,
    seed: Any = None,
    method: Method = "auto",
) -> Results:
    """Find the value of each circuit.

    Args:
        samples: what `sample` returned.
        device, shots, executor, method: as for `expval`.
        seed: fixes the shots.

    Returns:
        The values, for `combine`.

    Raises:
        ValueError: if the device cannot take the seed, the method or the circuits.
        RuntimeError: if every shot fails a projection.

    >>> drawn = mp.qpd.sample(mp.states.aklt(8), qml.Z(0), block_size=4, samples=20, seed=0)
    >>> mp.qpd.run(drawn, method="circuits").values[0].round(3)
    array([0.333])
    """
    if not isinstance(samples, Samples):
        raise ValueError(f"samples must come from qpd.sample; got {type(samples).__name__}.")
    one_of("method", method, METHODS)
    draw = samples._draw
    if shots is not None:
        shots = whole("shots", shots)
    seeds = None if seed is None else np.random.default_rng(seed)
    backend = Backend(device, shots, checked_executor(executor), seeds)
    _check_backend(draw, method, backend)
    with torch.set_grad_enabled(draw.differentiable):
        if shots:
            executed = execute(draw, len(samples.wires), backend)
            return Results(samples, executed.term_values, executed.shot_errors)
        if method == "auto":
            return _quickest_exact_results(samples, backend)
        return _exact_results(samples, method, backend)


def _check_backend(draw: Draw, method: str, backend: Backend) -> None:
    """Refuse a device that cannot take the user's gates, QPD's projections or the method."""
    backend.check_noise(draw.circuit.gates)
    if getattr(backend.device, "method", None) == "tn":
        raise ValueError(
            "default.tensor's method='tn' takes every gate for unitary, and QPD's projections are "
            "not. Use method='mps'."
        )
    obstacle = contraction_obstacle(draw, backend)
    if method == "contraction" and obstacle:
        raise ValueError(
            f"method='contraction' cannot run here: {obstacle}. Use method='circuits'."
        )


def _quickest_exact_results(samples: Samples, backend: Backend) -> Results:
    """Return the results without shots: by contraction where that can be, and else by circuits.

    A light cone that is too wide to contract goes to circuits only if the draw has corrections.
    Otherwise `ConeTooWide` is raised.
    """
    draw = samples._draw
    # A device that was made narrower than circuits which it could hold is taken at its word.
    is_narrowed = backend.capacity < len(samples.wires) <= MAX_DENSE_WIRES
    if not is_narrowed and not contraction_obstacle(draw, backend):
        try:
            return _exact_results(samples, "contraction", backend)
        except ConeTooWide:
            if not draw.corrections:  # no register is to blame, so the cone itself is too wide
                raise
    return _exact_results(samples, "circuits", backend)


def _exact_results(samples: Samples, method: str, backend: Backend) -> Results:
    """Return the results without shots, by the method "circuits" or "contraction"."""

    def term_values(draw: Draw) -> torch.Tensor:
        if method == "contraction":
            return contracted_values(draw, backend)
        if method == "circuits":
            return execute(draw, len(samples.wires), backend).term_values
        raise NotImplementedError(f"QPD cannot run the method {method!r}.")

    draw = samples._draw
    corrections = draw.corrections
    if corrections and corrections.slopes and corrections.pairs.scheme.completions:
        # On the levels that no pair fills, blocks that train act otherwise than those of
        # `Samples.circuits`. Either is unbiased, so those that train give only their gradient.
        by_trainable_blocks = term_values(draw.with_fixed_circuit())
        values = term_values(draw.with_fixed_tensors()) + change(by_trainable_blocks)
    else:
        values = term_values(draw)
    return Results(samples, values, (), method)
