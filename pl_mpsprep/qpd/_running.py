"""Step 2: find every term's value, by running its circuit or by one contraction for them all.

The circuits are in `_experiment`. They differ only in their pairs, so for the contraction a
state-vector simulator runs each light cone once, as it does for `MPSLayer`, but with the α and β of
each block left open. That gives the observable as a matrix on the registers, and a term's value is
its expectation in that term's pairs.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

from pl_mpsprep._autograd import change, eager
from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.observables import summands
from pl_mpsprep._training.cones import ConeTooWide, commuting_axes, cones_of
from pl_mpsprep._training.devices import STATE_VECTOR, Backend
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.views import View, bra, run_size, state_values, view_of, view_values
from pl_mpsprep._types import Device, Method, Workers
from pl_mpsprep._workers import checked_executor
from pl_mpsprep.qpd._draw import Corrections, Draw
from pl_mpsprep.qpd._experiment import ShotErrors, circuit_values
from pl_mpsprep.qpd._pairs import Surroundings
from pl_mpsprep.qpd._sampling import Samples
from pl_mpsprep.qpd._scheme import blocks_of

METHODS = ("auto", "circuits", "contraction")
_MAX_REGISTER_WIRES, _MAX_PAIR_WIRES = 10, 16
_CHUNK_ENTRIES = 1 << 22


@stored_as("Results")
@dataclass(frozen=True, eq=False)
class Results:
    """What the circuits of one `Samples` gave, in their order.

    Attributes:
        method: "circuits" or "contraction", whichever was used.
    """

    _samples: Samples = field(repr=False)
    _terms: torch.Tensor = field(repr=False)
    _noise: Sequence[ShotErrors] = field(repr=False)
    method: str = "circuits"

    @property
    def values(self) -> Array:
        """For each circuit, each observable's value without its constant term, not renormalised."""
        circuits = self._samples._whole
        numbers, terms = np.unique(circuits.which, return_index=True)
        terms = terms[numbers >= 0]
        return self._terms.detach().numpy()[terms] / circuits.outside[terms, None]


def _size(corrections: Corrections, wires: Collection[int]) -> float:
    """Return the amplitudes of a cone's run, or as many if its matrix is the greater work."""
    scheme, bonds, registers, pairs = corrections.pairs.scheme, [], 0, dict[int, int]()
    for block in blocks_of(scheme.partition, wires):
        strand = corrections.blocks.strand(scheme.partition.kinds[block])
        bonds += strand.bonds(wires, int(scheme.partition.cuts[block]))
        left, right = scheme.block(block).widths
        registers += left + right
        pairs |= {block: 2 * left, (block + 1) % corrections.pairs.count: 2 * right}
    if registers > _MAX_REGISTER_WIRES or sum(pairs.values()) > _MAX_PAIR_WIRES:
        return math.inf
    return max(run_size(len(wires), bonds), 4**registers / 4)


def _view(corrections: Corrections, wires: Collection[int]) -> View:
    """Return what some wires see of their blocks, with each α and β left open."""
    partition, segments, gaps, registers = corrections.pairs.scheme.partition, [], [], []
    for block in blocks_of(partition, wires):
        strand = corrections.blocks.strand(partition.kinds[block])
        ends = [("α", block), ("β", block)]
        own = view_of(strand, wires, int(partition.cuts[block]), ends)
        segments += own.segments
        gaps += own.gaps
        registers += ends
    return View(segments, gaps, [*map(bra, registers), *registers])


def _inputs(corrections: Corrections, around: Surroundings, rows: Array) -> torch.Tensor:
    """Return C₀⁻¹ times some terms' pairs, as (term, the touched registers, the other halves)."""
    blocks, pairs, slopes = corrections
    states, halves = np.ones((len(rows), 1), complex), []
    for bond, numbers in zip(around.bonds, around.numbers[rows].T):
        own = pairs.stacked(numbers)
        states = (states[:, :, None] * own.reshape(len(rows), 1, -1)).reshape(len(rows), -1)
        halves += [((bond - 1) % pairs.count, 1, len(own[0])), (bond, 0, len(own[0]))]
    order = [*around.touched, *around.neighbours]
    axes = sorted(range(len(halves)), key=lambda k: (order.index(halves[k][0]), halves[k][1]))
    states = states.reshape(-1, *(half[2] for half in halves)).transpose(0, *(k + 1 for k in axes))
    result, done = torch.from_numpy(np.ascontiguousarray(states)), 1
    for block in order:
        size = math.prod(half[2] for half in halves if half[0] == block)
        result = result.reshape(len(rows), done, size, -1)
        if block in around.touched:
            result = torch.tensor(blocks.inverse(pairs.scheme.kinds[1][block])) @ result
        elif slopes:
            result = result + slopes.inserted(block, around.bonds, rows)[:, None] @ result
        done *= result.shape[2]
    others = math.prod(half[2] for half in halves if half[0] in around.neighbours)
    return result.reshape(len(rows), -1, others)


def _in_pairs(
    corrections: Corrections, touched: Collection[int], matrices: torch.Tensor
) -> torch.Tensor:
    """Return the value of each term for some matrices on the touched registers."""
    _, pairs, slopes = corrections
    around = Surroundings(pairs, touched)
    outer = [(block + side) % pairs.count for block in around.neighbours for side in (0, 1)]
    firsts, which = around.distinct(np.hstack([around.numbers, pairs.at(outer if slopes else [])]))
    size = math.isqrt(matrices[0].numel())
    matrices, parts = matrices.reshape(-1, size, size), []
    step = max(1, _CHUNK_ENTRIES // (16 * size * len(matrices)))
    for first in range(0, len(firsts), step):
        states = _inputs(corrections, around, firsts[first : first + step]).transpose(0, 1)
        images = (matrices @ states.flatten(1)).reshape(-1, *states.shape)
        parts.append((states.conj() * images).real.sum(dim=(1, 3)).T)
    values = torch.cat([*parts, torch.zeros(1, len(matrices), dtype=torch.float64)])[which]
    if slopes:
        values = values + values.detach() * slopes.far_drift(around)[:, None]
    return values * torch.tensor(around.outside)[:, None]


def _contracted_values(draw: Draw, backend: Backend) -> torch.Tensor:
    """Return each term's value of each observable, not renormalised, or raise `ConeTooWide`."""
    if not (corrections := draw.corrections):
        width = max(draw.state.num_wires, max(draw.labels, default=0) + 1)
        readout = Readout(draw.observables, width)
        return state_values([draw.state], draw.circuit, readout, draw.labels, backend)
    size, most = partial(_size, corrections), int(backend.capacity)
    axes = map(commuting_axes, draw.circuit.gates)
    cones = cones_of(summands(draw.observables), axes, size, most, draw.labels)
    views = [_view(corrections, cone.wires) for cone in cones]
    total = torch.zeros(len(draw.weights), len(draw.observables), dtype=torch.float64)
    shared: dict[tuple[int, ...], dict[int, torch.Tensor]] = {}  # by blocks, and then by output
    results = view_values(cones, views, draw.circuit, backend)
    for cone, (matrices, targets) in zip(cones, results):
        sums = shared.setdefault(blocks_of(corrections.pairs.scheme.partition, cone.wires), {})
        for target, matrix in zip(targets, matrices):
            sums[target] = sums.get(target, 0) + matrix
    for touched, sums in shared.items():
        values = _in_pairs(corrections, touched, torch.stack([*sums.values()]))
        total = total.index_add(1, torch.tensor([*sums]), values)
    return total


def _exact_terms(samples: Samples, method: str, backend: Backend) -> Results:
    def values(draw: Draw) -> torch.Tensor:
        if method == "contraction":
            return _contracted_values(draw, backend)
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
