"""The exact value of every term on a state-vector simulator, from one run for each light cone.

The terms' circuits differ only in their pairs. So the device runs a cone once, as it does for
`MPSLayer`, but with the α and β of each block left open. That gives the observable as a matrix on
the registers, and a term's value is its expectation in that term's pairs.
"""

import math
from collections.abc import Collection, Hashable, Iterator
from functools import partial, reduce

import numpy as np
import torch

from pl_mpsprep._circuit.network import Cluster
from pl_mpsprep._linalg import Array, joined
from pl_mpsprep._training.cones import (
    Window,
    bra,
    commuting_axes,
    cones_of,
    gap,
    run_size,
    spans,
    window_values,
)
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.exact import state_values
from pl_mpsprep._training.observables import Readout, summands
from pl_mpsprep.qpd._draw import Corrections, Draw
from pl_mpsprep.qpd._pairs import Surroundings

_MAX_REGISTER_WIRES, _MAX_PAIR_WIRES = 10, 16
_CHUNK_ENTRIES = 1 << 22


def _parts(
    draw: Draw, corrections: Corrections, wires: Collection[int]
) -> Iterator[tuple[int, list]]:
    """Yield each block that some wires touch, and their runs counted from its first wire."""
    cuts = corrections.pairs.scheme.partition.cuts
    for block in draw.blocks_of(set(wires)):
        first, stop = cuts[[block, block + 1]].tolist()
        yield block, spans([wire - first for wire in wires if first <= wire < stop])


def _size(draw: Draw, corrections: Corrections, wires: Collection[int]) -> float:
    """Return the amplitudes of a cone's run, or as many if its matrix is the greater work."""
    scheme, bonds, registers, pairs = corrections.pairs.scheme, [], 0, dict[int, int]()
    for block, runs in _parts(draw, corrections, wires):
        sites = corrections.blocks.sites(scheme.partition.kinds[block])
        bonds += [size for a, b in runs for size in (len(sites[a]), sites[b - 1].shape[2])]
        left, right = scheme.block(block).widths
        registers += left + right
        pairs |= {block: 2 * left, (block + 1) % corrections.pairs.count: 2 * right}
    if registers > _MAX_REGISTER_WIRES or sum(pairs.values()) > _MAX_PAIR_WIRES:
        return math.inf
    return max(run_size(len(wires), bonds), 4**registers / 4)


def _window(draw: Draw, corrections: Corrections, wires: Collection[int]) -> Window:
    blocks, partition = corrections.blocks, corrections.pairs.scheme.partition
    segments, gaps, registers = [], [], list[Hashable]()
    for block, runs in _parts(draw, corrections, wires):
        kind = partition.kinds[block]
        sites, ends = blocks.sites(kind), [("α", block), ("β", block)]
        labels = [
            [(side, block, k) for side, k in (("from", a), ("on", a), ("to", b))] for a, b in runs
        ]
        segments += [Cluster(reduce(joined, sites[a:b]), own) for (a, b), own in zip(runs, labels)]
        edges = [
            (0, ends[0]),
            *(e for run, own in zip(runs, labels) for e in zip(run, own[::2])),
            (len(sites), ends[1]),
        ]
        for (a, left), (b, right) in zip(edges[::2], edges[1::2]):
            gaps.append(gap(blocks.transfer(kind, a, b), left, right))
        registers += ends
    return Window(segments, gaps, [*map(bra, registers), *registers])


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


def _in_pairs(corrections: Corrections, touched: list[int], matrices: torch.Tensor) -> torch.Tensor:
    """Return the value of each term for some matrices on the touched registers."""
    _, pairs, slopes = corrections
    around = Surroundings(pairs, touched)
    outer = [(block + side) % pairs.count for block in around.neighbours for side in (0, 1)]
    firsts, which = around.distinct(np.hstack([around.numbers, pairs.at(outer if slopes else [])]))
    size = math.isqrt(matrices[0].numel())
    matrices, parts = matrices.reshape(-1, size, size), []
    for rows in np.array_split(
        firsts, 1 + len(firsts) * 16 * size * len(matrices) // _CHUNK_ENTRIES
    ):
        if len(rows):
            states = _inputs(corrections, around, rows).transpose(0, 1)
            images = (matrices @ states.flatten(1)).reshape(-1, *states.shape)
            parts.append((states.conj() * images).real.sum(dim=(1, 3)).T)
    values = torch.cat([*parts, torch.zeros(1, len(matrices), dtype=torch.float64)])[which]
    if slopes:
        values = values + values.detach() * slopes.far_drift(around)[:, None]
    return values * torch.tensor(around.outside)[:, None]


def contracted_values(draw: Draw, backend: Backend) -> torch.Tensor:
    """Return each term's value of each observable, not renormalised, or raise `ConeTooWide`."""
    if not (corrections := draw.corrections):
        readout = Readout(
            draw.observables, max(draw.state.num_wires, max(draw.labels, default=0) + 1)
        )
        return state_values([draw.state], draw.circuit, readout, draw.labels, backend)
    size, most = partial(_size, draw, corrections), int(backend.capacity)
    axes = map(commuting_axes, draw.circuit.gates)
    cones = cones_of(summands(draw.observables), axes, size, most, draw.labels)
    windows = [_window(draw, corrections, cone.wires) for cone in cones]
    total = torch.zeros(len(draw.weights), len(draw.observables), dtype=torch.float64)
    shared: dict[tuple[int, ...], list[tuple[torch.Tensor, list[int]]]] = {}
    for cone, result in zip(cones, window_values(cones, windows, draw.circuit, backend)):
        shared.setdefault(tuple(draw.blocks_of(cone.wires)), []).append(result)
    for touched, results in shared.items():
        outputs, index = np.unique(
            [k for _, targets in results for k in targets], return_inverse=True
        )
        stacked = torch.cat([matrices[:-1] for matrices, _ in results])
        summed = stacked.new_zeros(len(outputs), *stacked.shape[1:]).index_add(
            0, torch.tensor(index), stacked
        )
        total = total.index_add(
            1, torch.tensor(outputs), _in_pairs(corrections, list(touched), summed)
        )
    return total
