"""Step 2: find every term's value, by running its circuit or by one contraction for them all."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from pl_mpsprep._autograd import change, eager
from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.dense import MAX_DENSE_WIRES
from pl_mpsprep._training.cones import ConeTooWide
from pl_mpsprep._training.devices import STATE_VECTOR, Backend
from pl_mpsprep._types import Device, Method, Workers
from pl_mpsprep._workers import checked_executor
from pl_mpsprep.qpd._contracted import contracted_values
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._experiment import ShotNoise, circuit_values
from pl_mpsprep.qpd._sampling import Samples

METHODS = ("auto", "circuits", "contraction")


@dataclass(frozen=True, eq=False)
class Results:
    """What the circuits of one `Samples` gave, in their order.

    Attributes:
        method: "circuits" or "contraction", whichever was used.
    """

    _samples: Samples = field(repr=False)
    _terms: torch.Tensor = field(repr=False)
    _noise: Sequence[ShotNoise] = field(repr=False)
    method: str = "circuits"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_measured" in state:  # 273d54d did not record its method
            state.update(_noise=state.pop("_measured"), method=None)
        vars(self).update(state)

    @property
    def values(self) -> Array:
        """For each circuit, each observable's value without its constant term, not renormalised."""
        circuits = self._samples._whole
        numbers, terms = np.unique(circuits.which, return_index=True)
        terms = terms[numbers >= 0]
        return self._terms.detach().numpy()[terms] / circuits.outside[terms, None]


def _exact_terms(samples: Samples, method: str, backend: Backend) -> Results:
    def values(draw: Draw) -> torch.Tensor:
        if method == "contraction":
            return contracted_values(draw, backend)
        return circuit_values(draw, len(samples.wires), backend)[0]

    draw = samples._draw
    if not (draw.corrections and draw.slopes and draw.corrections.pairs.scheme.completions):
        return Results(samples, values(draw), (), method)
    # Blocks that train are completed otherwise than those of `Samples.circuits`, on the levels that
    # no pair fills. Either is unbiased, so they give only their gradient.
    live = values(draw.with_fixed_circuit())
    return Results(samples, values(draw.with_fixed_tensors()) + change(live), (), method)


def _no_contraction(draw: Draw, backend: Backend) -> str:
    """Return why there can be no contraction, or nothing."""
    if not backend.gives_amplitudes:
        return f"it needs {' or '.join(STATE_VECTOR)} with no transform, without shots"
    if draw.corrections and draw.corrections.pairs.scheme.partition.chain.label_width:
        return "the state has several sectors, which entangle all its pairs"
    return ""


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
    draw, width = samples._draw, len(samples.wires)
    shots = None if shots is None else whole("shots", shots)
    seeds = None if seed is None else np.random.default_rng(seed)
    backend = Backend(device, shots, checked_executor(executor), seeds)
    backend.check_noise(draw.circuit.gates)
    if getattr(device, "method", None) == "tn":
        raise ValueError(
            "default.tensor's method='tn' takes every gate for unitary, and QPD's projections are "
            "not. Use method='mps'."
        )
    if (reason := _no_contraction(draw, backend)) and method == "contraction":
        raise ValueError(f"method='contraction' cannot run here: {reason}. Use method='circuits'.")
    with torch.set_grad_enabled(draw.differentiable):
        if shots:
            return Results(samples, *circuit_values(draw, width, backend))
        # A device that was made narrower than circuits which it could hold is taken at its word.
        is_short = backend.capacity < width <= MAX_DENSE_WIRES
        if method == "contraction" or (method == "auto" and not (reason or is_short)):
            try:
                return _exact_terms(samples, "contraction", backend)
            except ConeTooWide:
                if method == "contraction" or not draw.corrections:
                    raise
        return _exact_terms(samples, "circuits", backend)
