"""What a light cone sees of a chain: a few tensors, and the environments between them.

    ── gap ──[ segment ]── gap ──[ segment ]── gap ──
               │ │ │               │ │

A segment is the product of the tensors on a run of the cone's wires, and a gap is the transfer map
of the sites between two. The device takes the segments, with their bonds as lanes. The value is
linear in each gap, so gradients are exact whatever the ranks.
"""

import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import reduce
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import torch

from pl_mpsprep._circuit.network import Cluster, contract_all
from pl_mpsprep._linalg import completed, dagger, joined, svd
from pl_mpsprep._mps.live import unit_scale, wire_sites
from pl_mpsprep._mps.tensors import as_numpy, as_torch, zero_norm
from pl_mpsprep._mps.value import MPS, cell_of
from pl_mpsprep._training.cones import Cone, run_of
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.gates import MatrixCircuit
from pl_mpsprep._training.pullback import grams

_Span = tuple[int, int]
_SKEW = 0.05  # the least singular value of a bond, against the largest, below which it is turned
_LEAD = 16  # the sites that a sweep goes on around a ring, to forget how it started


def bra(label: Hashable) -> Hashable:
    """Return the label of the same bond in the conjugate state."""
    return "bra", label


def spans(wires: Collection[int]) -> list[_Span]:
    """Return the runs of neighbouring wires, each as (first, stop)."""
    runs = (list(run) for _, run in groupby(enumerate(sorted(wires)), lambda k: k[1] - k[0]))
    return [(run[0][1], run[-1][1] + 1) for run in runs]


def extended(transfer: torch.Tensor, site: torch.Tensor) -> torch.Tensor:
    """Move the last two axes, a bond's bra and ket, across one site."""
    half = (transfer @ site.flatten(1)).reshape(*transfer.shape[:-2], -1, site.shape[2])
    return site.flatten(0, 1).mH @ half


def unit_transfer(size: int) -> torch.Tensor:
    """Return the transfer map of no sites, with the axes (bra, ket, bra, ket)."""
    return torch.eye(size**2, dtype=torch.complex128).reshape((size,) * 4)


def gap(transfer: torch.Tensor, *bonds: Hashable) -> Cluster:
    """Label a transfer map, or an environment, by the bond on each of its sides."""
    return Cluster(transfer, [label for bond in bonds for label in (bra(bond), bond)])


class Window(NamedTuple):
    """Segments labelled (left, wires, right), what their bonds meet, and what stays open."""

    segments: list[Cluster]
    rest: list[Cluster]
    open: Sequence[Hashable] = ()


def run_size(width: int, bonds: Sequence[int]) -> int:
    """Return the amplitudes of a run: as lanes it takes the bonds, or else all basis states."""
    return min(math.prod(bonds), 1 << width) << width


def window_values(
    cones: Sequence[Cone], windows: Sequence[Window], circuit: MatrixCircuit, backend: Backend
) -> Iterator[tuple[torch.Tensor, list[int]]]:
    """Yield each cone's values as (output, *open), the last its norm, and where the others go."""
    runs = [run_of(cone, circuit) for cone in cones]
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


class Strand:
    """A state as one live tensor for each wire. Transfer maps are known up to a positive factor."""

    def __init__(self, state: MPS) -> None:
        self._cell = wire_sites(
            _aligned([unit_scale(as_torch(site)) for site in cell_of(state)]), most=2
        )
        self.width, self._bond = state.num_wires, max(map(len, self._cell))
        self._transfers: dict[_Span, torch.Tensor] = {}
        self._ends: list[list[torch.Tensor]] = []

    def _site(self, wire: int) -> torch.Tensor:
        return self._cell[wire % len(self._cell)]

    def _spans(self, wires: Collection[int]) -> list[_Span]:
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


def local_values(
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
    return (
        parts[0]
        .new_zeros(count)
        .index_add(0, torch.tensor(places, dtype=torch.long), torch.cat(parts))
    )
