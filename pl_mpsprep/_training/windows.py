"""Exact values of an MPS on a state-vector simulator: cone by cone, or from its whole vector.

A light cone's *window* is what it sees of a chain: a few tensors, and the environments between.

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
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._circuit.network import Cluster, contract_all
from pl_mpsprep._linalg import completed, dagger, joined, svd
from pl_mpsprep._mps.live import contract, padded_site, unit_scale, wire_sites
from pl_mpsprep._mps.tensors import as_numpy, as_torch, zero_norm
from pl_mpsprep._mps.value import MPS, cell_of, frozen
from pl_mpsprep._training.cones import Cone, ConeTooWide, commuting_axes, cones_of, measured_in
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.gates import MatrixCircuit, WireMap
from pl_mpsprep._training.observables import Readout, summands
from pl_mpsprep._training.pullback import Run, grams

_ALWAYS_WHOLE = 14  # wires, up to which looking for cones takes longer than the whole vector
_SET_UP = 1 << 14  # what a gate costs to set up, in amplitudes
_BATCH_AMPLITUDES = 1 << 24
_SKEW = 0.05  # the least singular value of a bond, against the largest, below which it is turned
_LEAD = 16  # the sites that a sweep goes on around a ring, to forget how it started


def bra(label: Hashable) -> Hashable:
    """Return the label of the same bond in the conjugate state."""
    return "bra", label


class Window(NamedTuple):
    """Segments labelled (left, wires, right), what their bonds meet, and what stays open."""

    segments: list[Cluster]
    gaps: list[Cluster]
    open: Sequence[Hashable] = ()


def _unit(size: int) -> torch.Tensor:
    """Return the transfer map of no sites."""
    return torch.eye(size**2, dtype=torch.complex128).reshape((size,) * 4)


def _extended(transfer: torch.Tensor, site: torch.Tensor) -> torch.Tensor:
    """Move the last two axes, a bond's bra and ket, across one site."""
    half = (transfer @ site.flatten(1)).reshape(*transfer.shape[:-2], -1, site.shape[2])
    return site.flatten(0, 1).mH @ half


class Strand:
    """Live tensors, one for each wire, with their transfer maps.

    Given a `width`, they are a whole state and repeat to fill it. Its norm is divided out later,
    so each map is then scaled to a largest entry of 1.
    """

    def __init__(self, cell: Sequence[torch.Tensor], width: int | None = None) -> None:
        self._cell, self._width, self._is_state = cell, width or len(cell), bool(width)
        self.bond = max(map(len, cell))
        self._ends = [_unit(len(cell[0]))], [_unit(cell[-1].shape[2])]
        self._inner: dict[tuple[int, int], torch.Tensor] = {}

    def _site(self, wire: int) -> torch.Tensor:
        return self._cell[wire % len(self._cell)]

    def _scaled(self, transfer: torch.Tensor) -> torch.Tensor:
        if not self._is_state:
            return transfer
        if not (size := float(transfer.detach().abs().max())):
            raise zero_norm()
        return transfer / size

    def _transfer(self, start: int, stop: int) -> torch.Tensor:
        """Return the map of some sites. Those from an end grow site by site, and all are kept."""
        if len(self._cell) < self._width or 0 < start <= stop < self._width:
            return self._by_halves(start, stop)
        known = self._ends[bool(start)]
        while len(known) <= stop - start:
            site = self._cell[-len(known)].permute(2, 1, 0) if start else self._cell[len(known) - 1]
            known.append(self._scaled(_extended(known[-1], site)))
        return known[stop - start].permute(2, 3, 0, 1) if start else known[stop]

    def _by_halves(self, start: int, stop: int) -> torch.Tensor:
        """Return the map of some sites, cut at the roundest bond so that parts are shared."""
        shift = start - start % len(self._cell)
        start, stop = start - shift, stop - shift
        if (start, stop) not in self._inner:
            if stop - start <= 1:
                result = reduce(_extended, self._cell[start:stop], _unit(len(self._cell[start])))
            else:
                low = (start ^ (stop - 1)).bit_length() - 1
                middle = (stop - 1) >> low << low
                halves = self._by_halves(start, middle), self._by_halves(middle, stop)
                result = torch.tensordot(*halves, 2)
            self._inner[start, stop] = self._scaled(result)
        return self._inner[start, stop]

    def gram(self) -> torch.Tensor:
        """Return J†J, where J maps the two end bonds to the wires."""
        return self._transfer(0, self._width).swapaxes(1, 2).flatten(2).flatten(0, 1)

    def _runs(self, wires: Collection[int], first: int) -> list[tuple[int, int]]:
        """Return each run of neighbours among its own wires, as the sites (start, stop)."""
        sites = sorted(wire - first for wire in wires if 0 <= wire - first < self._width)
        runs = (list(run) for _, run in groupby(enumerate(sites), lambda k: k[1] - k[0]))
        return [(run[0][1], run[-1][1] + 1) for run in runs]

    def bonds(self, wires: Collection[int], first: int = 0) -> list[int]:
        """Return the dimensions on both sides of each segment of `window`."""
        runs = self._runs(wires, first)
        return [size for a, b in runs for size in (len(self._site(a)), self._site(b - 1).shape[2])]

    def window(
        self, wires: Collection[int], first: int = 0, ends: Sequence[Hashable] = ("ring", "ring")
    ) -> Window:
        """Return what some wires see. Its own start at `first`, and `ends` labels its end bonds."""
        segments, gaps, done, before = [], [], 0, ends[0]

        def gap(stop: int, after: Hashable) -> Cluster:
            return Cluster(self._transfer(done, stop), [bra(before), before, bra(after), after])

        for start, stop in self._runs(wires, first):
            labels = [(side, first + start) for side in ("left", "wires", "right")]
            segments.append(Cluster(reduce(joined, map(self._site, range(start, stop))), labels))
            gaps.append(gap(start, labels[0]))
            done, before = stop, labels[2]
        return Window(segments, [*gaps, gap(self._width, ends[1])] if segments else [])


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


def window_values(
    cones: Sequence[Cone], windows: Sequence[Window], circuit: MatrixCircuit, backend: Backend
) -> Iterator[tuple[torch.Tensor, list[int]]]:
    """Yield each cone's values as (output, *open), the last its norm, and where the others go."""
    runs = [_run_of(cone, circuit) for cone in cones]
    states, networks = [], []
    for segments, rest, _ in windows:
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
    for result, (lanes, rest), window, (_, targets) in zip(results, networks, windows, runs):
        tensor = result.reshape(-1, *[*lanes.values()] * 2)
        first = Cluster(tensor, ["output", *map(bra, lanes), *lanes])
        yield contract_all([first, *rest], ["output", *window.open]), targets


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


def _aligned(state: MPS) -> list[torch.Tensor]:
    """Return a state's cell with a site for each wire, and each skewed bond on its principal axes.

    A transfer map squares the condition number of a gauge, unless that is diagonal. The turns are
    fixed and unitary, so they are safe at any rank.
    """
    sites = [unit_scale(as_torch(site)).to(torch.complex128) for site in cell_of(state)]
    numbers, turns, carry = [*map(as_numpy, sites)], {}, np.eye(len(sites[0]))
    for step in range(len(sites) + _LEAD * (len(carry) > 1)):
        site = numbers[step % len(sites)]
        _, values, axes = svd(joined(carry[None], site)[0])
        carry, bond = values[:, None] / (values[0] or 1) * axes, (step + 1) % len(sites)
        is_skewed = len(axes) < len(axes.T) or values[-1] < _SKEW * values[0]
        turns[bond] = completed(dagger(axes)) if is_skewed else None
    for bond, turn in turns.items():
        if turn is not None:
            sites[bond - 1] = sites[bond - 1] @ torch.tensor(turn)
            sites[bond] = torch.tensordot(torch.tensor(dagger(turn)), sites[bond], 1)
    return wire_sites(sites, most=2)


def _size(strand: Strand, wires: Collection[int]) -> int:
    """Return the amplitudes of a run on some wires, or the entries of a gap if more."""
    bonds = strand.bonds(wires)
    return max(run_size(len(wires), bonds), strand.bond**4 * (len(bonds) > 2))


def _local_values(
    strand: Strand, cones: Sequence[Cone], count: int, circuit: MatrixCircuit, backend: Backend
) -> torch.Tensor:
    """Return `count` outputs, each the sum of its terms in every cone."""
    windows = [strand.window(cone.wires) for cone in cones]
    parts, places = [torch.zeros(0, dtype=torch.float64)], []
    for values, targets in window_values(cones, windows, circuit, backend):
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
        strand = Strand(_aligned(state), state.num_wires)
        if (cones := _worthwhile_cones(strand, circuit, readout, int(most), labels)) is None:
            break
        rows.append(_local_values(strand, cones, readout.starts[-1], circuit, backend))
    if len(rows) == len(states):
        return torch.stack(rows)
    return vector_values(_vectors(states), circuit, readout, backend)
