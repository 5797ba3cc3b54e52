"""Step 2: find every term's value, by running its circuit or by one contraction for them all."""

from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from pl_mpsprep._autograd import change, eager
from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.dense import MAX_DENSE_WIRES
from pl_mpsprep._training.cones import ConeTooWide, cones_of
from pl_mpsprep._training.devices import STATE_VECTOR, Backend
from pl_mpsprep._training.observables import summands
from pl_mpsprep._workers import checked_executor
from pl_mpsprep.qpd._contracted import contracted_values
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._experiment import Experiment
from pl_mpsprep.qpd._sampling import Samples

METHODS = ("auto", "circuits", "contraction")
_WHOLE_WIRES = 16  # above which a state vector is quicker on groups of terms than on all at once
_JOINED_WIRES = 12


class ShotNoise(NamedTuple):
    """An experiment, and the rows of deviations that its run gave."""

    experiment: Experiment
    deviations: torch.Tensor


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

    @property
    def values(self) -> Array:
        """For each circuit, each observable's value without its constant term, not renormalised."""
        circuits = self._samples._whole
        numbers, terms = np.unique(circuits.which, return_index=True)
        terms = terms[numbers >= 0]
        return self._terms.detach().numpy()[terms] / circuits.outside[terms, None]


def _groups(draw: Draw, backend: Backend) -> list[Experiment]:
    """Return an experiment for each group of neighbouring terms."""
    # Cones are joined up to the size of `_JOINED_WIRES`, so a smaller device counts sizes higher.
    scarce = max(0, _JOINED_WIRES - backend.capacity)

    def size(wires: Collection[int]) -> float:
        """Return about the amplitudes of a circuit: a staircase reaches a wire from its left."""
        width = len(wires)
        if draw.corrections:
            scheme = draw.corrections.pairs.scheme
            width, cuts = sum(wire >= draw.state.num_wires for wire in wires), scheme.partition.cuts
            for k in draw.blocks_of(set(wires)):
                last = max(wire for wire in wires if wire < cuts[k + 1])
                width += last - int(cuts[k]) + 1 + sum(scheme.block(k).widths)
        return 2.0 ** min(MAX_DENSE_WIRES - 2, width + scarce)

    terms = summands(draw.observables)
    cones = cones_of(terms, draw.circuit.gates, size, MAX_DENSE_WIRES, draw.labels)
    return [Experiment(draw, cone) for cone in cones]


def _experiments(draw: Draw, width: int, backend: Backend) -> list[Experiment]:
    """Return the whole circuits, of some width, or groups of terms if those are narrower."""
    quick = _WHOLE_WIRES if backend.is_plain and backend.name in STATE_VECTOR else width
    if width > min(quick, backend.capacity):
        try:
            groups = _groups(draw, backend)
        except ConeTooWide:
            groups = None
        if groups is not None and all(len(group.labels) < width for group in groups):
            return groups
    return [Experiment(draw)]


def _shots(draw: Draw, experiment: Experiment, shots: int | None) -> list[int | None]:
    """Return for each circuit the shots of every sample that it stands for."""
    _, shares, draws = draw.chosen
    stands = np.where(draws, draws, np.ceil(shares * draw.samples))
    totals = np.bincount(experiment.which + 1, stands, len(experiment) + 1)[1:]
    return [shots and shots * int(total) for total in totals]


def _by_circuits(draw: Draw, width: int, backend: Backend) -> tuple[torch.Tensor, list[ShotNoise]]:
    experiments = [own for own in _experiments(draw, width, backend) if len(own)]
    backend.check_width(max((len(own.labels) for own in experiments), default=0))
    tables = [own.run(backend, _shots(draw, own, backend.shots)) for own in experiments]
    if backend.shots and tables and not any(table[:, 0, :, -1].any() for table in tables):
        norms = np.concatenate([experiment.norms for experiment in experiments])
        raise RuntimeError(
            f"Every shot failed a projection; their success probability is {norms.mean():.3g} or "
            "less on average. Use more shots or samples."
        )
    total = torch.zeros(len(draw.weights), len(draw.observables), dtype=torch.float64)
    total = sum((own.values(table[:, 0]) for own, table in zip(experiments, tables)), total)
    noise = [ShotNoise(own, table[:, 1:]) for own, table in zip(experiments, tables)]
    return total, noise if backend.shots else []


def _exact_terms(samples: Samples, method: str, backend: Backend) -> Results:
    def values(draw: Draw) -> torch.Tensor:
        if method == "contraction":
            return contracted_values(draw, backend)
        return _by_circuits(draw, len(samples.wires), backend)[0]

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
    device: Any = "lightning.qubit",
    shots: int | None = None,
    executor: Executor | None = None,
    seed: Any = None,
    method: str = "auto",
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

    Example:
        >>> import pennylane as qml
        >>> import pl_mpsprep as mp
        >>> drawn = mp.qpd.sample(mp.states.aklt(8), qml.Z(0), block_size=4, samples=20, seed=0)
        >>> mp.qpd.run(drawn, method="circuits").values[0].round(3)
        array([0.333])
    """
    if not isinstance(samples, Samples):
        raise ValueError(f"samples must come from qpd.sample; got {type(samples).__name__}.")
    draw, width, method = samples._draw, len(samples.wires), one_of("method", method, METHODS)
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
            return Results(samples, *_by_circuits(draw, width, backend))
        # A device that was made narrower than circuits which it could hold is taken at its word.
        is_short = backend.capacity < width <= MAX_DENSE_WIRES
        if method == "contraction" or (method == "auto" and not (reason or is_short)):
            try:
                return _exact_terms(samples, "contraction", backend)
            except ConeTooWide:
                if method == "contraction" or not draw.corrections:
                    raise
        return _exact_terms(samples, "circuits", backend)
