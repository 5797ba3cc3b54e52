"""Exact values of an MPS on a state-vector simulator: from its whole vector, or cone by cone."""

from collections.abc import Collection, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
import torch

from pl_mpsprep._circuit.network import Cluster
from pl_mpsprep._linalg import completed, dagger, joined, svd
from pl_mpsprep._mps.dense import contract
from pl_mpsprep._mps.live import padded_site, unit_scale, wire_sites
from pl_mpsprep._mps.tensors import as_numpy, as_torch, zero_norm
from pl_mpsprep._mps.value import MPS, cell_of, frozen
from pl_mpsprep._training.cones import (
    Cone,
    ConeTooWide,
    Window,
    commuting_axes,
    cones_of,
    extended,
    gap,
    run_size,
    spans,
    unit_transfer,
    window_values,
)
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.gates import MatrixCircuit, WireMap
from pl_mpsprep._training.observables import Readout, summands
from pl_mpsprep._training.pullback import Run, grams

_ALWAYS_WHOLE = 14  # wires, up to which looking for cones takes longer than the whole vector
_SET_UP = 1 << 14  # what a gate costs to set up, in amplitudes
_BATCH_AMPLITUDES = 1 << 24
_SKEW = 0.05  # the least singular value of a bond, against the largest, below which it is turned
_LEAD = 16  # the sites that a sweep goes on around a ring, to forget how it started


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


def _aligned(cell: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Turn each skewed bond to its principal axes.

    A transfer map squares the condition number of a gauge, unless that is diagonal. The turns are
    fixed and unitary, so they are safe at any rank.
    """
    sites, turns, carry = [site.to(torch.complex128) for site in cell], {}, np.eye(len(cell[0]))
    numbers = [as_numpy(site) for site in sites]
    for step in range(len(cell) + _LEAD * (len(carry) > 1)):
        site = numbers[step % len(cell)]
        _, values, axes = svd(joined(carry[None], site)[0])
        carry, bond = values[:, None] / (values[0] or 1) * axes, (step + 1) % len(cell)
        is_skewed = len(axes) < len(axes.T) or values[-1] < _SKEW * values[0]
        turns[bond] = completed(dagger(axes)) if is_skewed else None
    for bond, turn in turns.items():
        if turn is not None:
            sites[bond - 1] = sites[bond - 1] @ torch.tensor(turn)
            sites[bond] = torch.tensordot(torch.tensor(dagger(turn)), sites[bond], 1)
    return sites


class _Strand:
    """A state as one live tensor for each wire. Transfer maps are known up to a positive factor."""

    def __init__(self, state: MPS) -> None:
        self._cell = wire_sites(
            _aligned([unit_scale(as_torch(site)) for site in cell_of(state)]), most=2
        )
        self.width, self._bond = state.num_wires, max(map(len, self._cell))
        self._transfers: dict[tuple[int, int], torch.Tensor] = {}
        self._ends: list[list[torch.Tensor]] = []

    def _site(self, wire: int) -> torch.Tensor:
        return self._cell[wire % len(self._cell)]

    def _spans(self, wires: Collection[int]) -> list[tuple[int, int]]:
        return spans([wire for wire in wires if wire < self.width])

    def size(self, wires: Collection[int]) -> int:
        """Return the amplitudes of a run on some wires, or the entries of a gap if more."""
        runs = self._spans(wires)
        bonds = [len(self._site(bond)) for span in runs for bond in span]
        return max(run_size(len(wires), bonds), self._bond**4 * (len(runs) > 1))

    def _transfer(self, start: int, stop: int) -> torch.Tensor:
        """Return the map of some sites, cut at the roundest bond so that parts are shared."""
        shift = start - start % len(self._cell)
        start, stop = start - shift, stop - shift
        if (start, stop) not in self._transfers:
            if stop - start <= 1:
                result = unit_transfer(len(self._site(start)))
                result = extended(result, self._site(start)) if stop > start else result
            else:
                low = (start ^ (stop - 1)).bit_length() - 1
                middle = (stop - 1) >> low << low
                result = torch.tensordot(
                    self._transfer(start, middle), self._transfer(middle, stop), 2
                )
            self._transfers[start, stop] = _rescaled(result)
        return self._transfers[start, stop]

    def _environments(self) -> list[list[torch.Tensor]]:
        """Return what lies left of each bond of an open chain, and what lies right of it."""
        if not self._ends:
            for sites in (self._cell, [site.permute(2, 1, 0) for site in self._cell[::-1]]):
                self._ends.append([torch.ones((1, 1), dtype=torch.complex128)])
                for site in sites:
                    self._ends[-1].append(_rescaled(extended(self._ends[-1][-1], site)))
            self._ends[1].reverse()
        return self._ends

    def window(self, wires: Collection[int]) -> Window:
        """Return what some wires see. Any beyond the state's own are left out."""
        if not (runs := self._spans(wires)):
            return Window([], [])
        segments = [
            Cluster(
                reduce(joined, map(self._site, range(a, b))), [("from", a), ("on", a), ("to", b)]
            )
            for a, b in runs
        ]
        gaps = [
            gap(self._transfer(a, b), ("to", a), ("from", b)) for (_, a), (b, _) in pairwise(runs)
        ]
        first, last = runs[0][0], runs[-1][1]
        if len(self._cell) == self.width and len(self._cell[0]) == 1:
            lefts, rights = self._environments()
            gaps += [gap(lefts[first], ("from", first)), gap(rights[last], ("to", last))]
        else:
            around = torch.tensordot(self._transfer(last, self.width), self._transfer(0, first), 2)
            gaps.append(gap(around, ("to", last), ("from", first)))
        return Window(segments, gaps)


def _rescaled(transfer: torch.Tensor) -> torch.Tensor:
    if not (size := float(transfer.detach().abs().max())):
        raise zero_norm()
    return transfer / size


def _local_values(
    strand: _Strand, cones: Sequence[Cone], count: int, circuit: MatrixCircuit, backend: Backend
) -> torch.Tensor:
    """Return `count` outputs, each the sum of its terms in every cone."""
    windows = [strand.window(cone.wires) for cone in cones]
    parts, places = [torch.zeros(0, dtype=torch.float64)], []
    for values, targets in window_values(cones, windows, circuit, backend):
        if not values.detach()[-1].real > 0:
            raise zero_norm()
        parts.append(values[:-1].real / values[-1].real)
        places += targets
    return (
        parts[0]
        .new_zeros(count)
        .index_add(0, torch.tensor(places, dtype=torch.long), torch.cat(parts))
    )


def _worthwhile_cones(
    strand: _Strand, circuit: MatrixCircuit, readout: Readout, most: int, labels: WireMap
) -> list[Cone] | None:
    """Return the cones, unless the whole vector fits and is the cheaper."""
    fits = readout.width <= most
    try:
        axes = map(commuting_axes, circuit.gates)
        cones = cones_of(summands(readout.items), axes, strand.size, most, labels)
    except ConeTooWide:
        if fits:
            return None
        raise
    work = sum((len(cone.gates) + 10) * (strand.size(cone.wires) + _SET_UP) for cone in cones)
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
        strand = _Strand(state)
        if (cones := _worthwhile_cones(strand, circuit, readout, int(most), labels)) is None:
            break
        rows.append(_local_values(strand, cones, readout.starts[-1], circuit, backend))
    if len(rows) == len(states):
        return torch.stack(rows)
    return vector_values(_vectors(states), circuit, readout, backend)
