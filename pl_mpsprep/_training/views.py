"""Exact values of an MPS on a state-vector simulator: cone by cone, or from its whole vector.

A light cone's *view* is what it sees of a chain: a few tensors, and the environments between.

    ── gap ──[ segment ]── gap ──[ segment ]── gap ──
               │ │ │               │ │

A segment is the product of the tensors on a run of the cone's wires. A gap is the transfer map of
the sites between two, or up to an end, with the axes (bra, ket, bra, ket). The device takes the
segments, with their bonds as lanes. The value is linear in each gap, so gradients are exact at
any rank. A state joins its two ends, and a block of QPD leaves them open.
"""

import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._circuit.network import Cluster, contract_all
from pl_mpsprep._linalg import joined
from pl_mpsprep._mps.live import contract, padded_site
from pl_mpsprep._mps.tensors import as_torch, zero_norm
from pl_mpsprep._mps.transfer import Strand, aligned_sites
from pl_mpsprep._reading.gates import MatrixCircuit, WireMap
from pl_mpsprep._reading.observables import summands
from pl_mpsprep._state.mps import MPS, cell_of, frozen
from pl_mpsprep._training.cones import Cone, ConeTooWide, commuting_axes, cones_of, measured_in
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.pullback import Run, grams
from pl_mpsprep._training.readout import Readout

_ALWAYS_WHOLE = 14  # wires, up to which looking for cones takes longer than the whole vector
_SET_UP = 1 << 14  # what a gate costs to set up, in amplitudes
_BATCH_AMPLITUDES = 1 << 24


def bra(label: Hashable) -> Hashable:
    """Return the label of the same bond in the conjugate state."""
    return "bra", label


class View(NamedTuple):
    """Segments labelled (left, wires, right), what their bonds meet, and what stays open."""

    segments: list[Cluster]
    gaps: list[Cluster]
    open: Sequence[Hashable] = ()


def view_of(
    strand: Strand,
    wires: Collection[int],
    first: int = 0,
    ends: Sequence[Hashable] = ("ring", "ring"),
) -> View:
    """Return what some wires see of a strand that starts at `first`. `ends` labels its ends."""
    segments, gaps, done, before = [], [], 0, ends[0]

    def gap(stop: int, after: Hashable) -> Cluster:
        return Cluster(strand.transfer(done, stop), [bra(before), before, bra(after), after])

    for start, stop in strand.runs(wires, first):
        labels = [(side, first + start) for side in ("left", "wires", "right")]
        segments.append(Cluster(reduce(joined, map(strand.site, range(start, stop))), labels))
        gaps.append(gap(start, labels[0]))
        done, before = stop, labels[2]
    return View(segments, [*gaps, gap(strand.width, ends[1])] if segments else [])


def run_size(width: int, bonds: Sequence[int]) -> int:
    """Return the amplitudes of a run: as lanes it takes the bonds, or else all basis states."""
    return min(math.prod(bonds), 1 << width) << width


def _run_of(cone: Cone, circuit: MatrixCircuit) -> tuple[Run, list[int]]:
    """Return a cone's run, on its own wires in order, and where its outputs go.

    The run's last output is the norm.
    """
    position, order = {wire: k for k, wire in enumerate(sorted(cone.wires))}, sorted(cone.gates)
    items, targets = measured_in(cone, position)
    readout = Readout([*items, PauliSentence({PauliWord({}): 1.0})], len(position))
    gates = [circuit.gates[k].moved(position) for k in order]
    return Run(gates, circuit.indices(order), readout), targets


def view_values(
    cones: Sequence[Cone], views: Sequence[View], circuit: MatrixCircuit, backend: Backend
) -> Iterator[tuple[torch.Tensor, list[int]]]:
    """Yield each cone's values as (output, *open), the last its norm, and where the others go."""
    runs = [_run_of(cone, circuit) for cone in cones]
    states, networks = [], []
    for segments, rest, _ in views:
        bonds = {
            label: size
            for part in segments
            for label, size in zip(part.labels[::2], part.tensor.shape[::2])
        }
        wires = {part.labels[1]: part.tensor.shape[1] for part in segments}
        if math.prod(bonds.values()) <= (size := math.prod(wires.values())):
            ket = contract_all(segments, [*wires, *bonds]) if segments else torch.ones(1)
            states.append(ket.reshape(1, size, -1))
            networks.append((bonds, rest))
        else:
            bras = [Cluster(part.tensor.conj(), [*map(bra, part.labels)]) for part in segments]
            states.append(torch.eye(size)[None])
            networks.append((wires, [*segments, *bras, *rest]))
    results = grams([run for run, _ in runs], states, circuit.angles, backend)
    for result, (lanes, rest), view, (_, targets) in zip(results, networks, views, runs):
        tensor = result.reshape(-1, *[*lanes.values()] * 2)
        first = Cluster(tensor, ["output", *map(bra, lanes), *lanes])
        yield contract_all([first, *rest], ["output", *view.open]), targets


def vector_values(
    vectors: torch.Tensor, circuit: MatrixCircuit, readout: Readout, backend: Backend
) -> torch.Tensor:
    """Return the outputs for each row of amplitudes."""
    run = Run(circuit.gates, range(len(circuit.angles)), readout)
    parts = vectors[:, :, None].split(max(1, _BATCH_AMPLITUDES >> readout.width))
    found = grams([run] * len(parts), parts, circuit.angles, backend)
    return torch.cat(list(found))[..., 0, 0].real


def _vectors(states: Sequence[MPS]) -> torch.Tensor:
    """Contract states, all at once if they are of one shape."""
    for state in states:
        frozen(state)  # checks trainable tensors, which may have changed
    cells = [[padded_site(as_torch(site)) for site in cell_of(state)] for state in states]
    cells = [cell * (len(state) // len(cell)) for cell, state in zip(cells, states)]
    alike = len({tuple((site.shape, site.dtype) for site in cell) for cell in cells}) == 1
    groups = [cells] if alike else [[cell] for cell in cells]
    return torch.cat([contract([*map(torch.stack, zip(*group))]) for group in groups])


def _size(strand: Strand, wires: Collection[int]) -> int:
    """Return the amplitudes of a run on some wires, or the entries of a gap if more."""
    bonds = strand.bonds(wires)
    return max(run_size(len(wires), bonds), strand.bond**4 * (len(bonds) > 2))


def _local_values(
    strand: Strand, cones: Sequence[Cone], count: int, circuit: MatrixCircuit, backend: Backend
) -> torch.Tensor:
    """Return `count` outputs, each the sum of its terms in every cone."""
    views = [view_of(strand, cone.wires) for cone in cones]
    parts, places = [torch.zeros(0, dtype=torch.float64)], []
    for values, targets in view_values(cones, views, circuit, backend):
        if not values.detach()[-1].real > 0:
            raise zero_norm()
        parts.append(values[:-1].real / values[-1].real)
        places += targets
    index = torch.tensor(places, dtype=torch.long)
    return parts[0].new_zeros(count).index_add(0, index, torch.cat(parts))


def _worthwhile_cones(
    strand: Strand, circuit: MatrixCircuit, readout: Readout, most: int, labels: WireMap
) -> list[Cone] | None:
    """Return the cones, unless the whole vector fits and is the cheaper."""
    fits, size = readout.width <= most, partial(_size, strand)
    try:
        axes = map(commuting_axes, circuit.gates)
        cones = cones_of(summands(readout.items), axes, size, most, labels)
    except ConeTooWide:
        if fits:
            return None
        raise
    work = sum((len(cone.gates) + 10) * (size(cone.wires) + _SET_UP) for cone in cones)
    return None if fits and work > (len(circuit.gates) + 10) << readout.width else cones


def state_values(
    states: Sequence[MPS],
    circuit: MatrixCircuit,
    readout: Readout,
    labels: WireMap,
    backend: Backend,
) -> torch.Tensor:
    """Return the outputs for each state. Errors name the wires by their `labels`."""
    most, rows = backend.capacity, []
    for state in states if readout.width > min(most, _ALWAYS_WHOLE) else ():
        strand = Strand(aligned_sites(cell_of(state)), state.num_wires)
        if (cones := _worthwhile_cones(strand, circuit, readout, int(most), labels)) is None:
            break
        rows.append(_local_values(strand, cones, readout.starts[-1], circuit, backend))
    if len(rows) == len(states):
        return torch.stack(rows)
    return vector_values(_vectors(states), circuit, readout, backend)
