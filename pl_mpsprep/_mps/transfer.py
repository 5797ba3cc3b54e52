"""Transfer maps of tensors that torch follows.

The map of some sites is their product with their own conjugates, summed over the physical levels.
It has the axes (bra, ket) of the bond on their left, and then (bra, ket) of that on their right.
"""

from collections.abc import Collection, Sequence
from functools import reduce
from itertools import groupby

import numpy as np
import torch

from pl_mpsprep._linalg import completed, dagger, joined, svd
from pl_mpsprep._mps.live import unit_scale, wire_sites
from pl_mpsprep._mps.tensors import Tensor, as_numpy, as_torch, zero_norm
from pl_mpsprep._pickling import stored_as

_SKEW = 0.05  # the least singular value of a bond, against the largest, below which it is turned
_LEAD = 16  # the sites that a sweep goes on around a ring, to forget how it started


def _unit(size: int) -> torch.Tensor:
    """Return the transfer map of no sites."""
    return torch.eye(size**2, dtype=torch.complex128).reshape((size,) * 4)


def _extended(transfer: torch.Tensor, site: torch.Tensor) -> torch.Tensor:
    """Move the last two axes, a bond's bra and ket, across one site."""
    half = (transfer @ site.flatten(1)).reshape(*transfer.shape[:-2], -1, site.shape[2])
    return site.flatten(0, 1).mH @ half


@stored_as("Strand")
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

    @property
    def width(self) -> int:
        """The number of wires."""
        return self._width

    def site(self, wire: int) -> torch.Tensor:
        """Return the tensor of a wire."""
        return self._cell[wire % len(self._cell)]

    def _scaled(self, transfer: torch.Tensor) -> torch.Tensor:
        if not self._is_state:
            return transfer
        if not (size := float(transfer.detach().abs().max())):
            raise zero_norm()
        return transfer / size

    def transfer(self, start: int, stop: int) -> torch.Tensor:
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
        return self.transfer(0, self._width).swapaxes(1, 2).flatten(2).flatten(0, 1)

    def runs(self, wires: Collection[int], first: int) -> list[tuple[int, int]]:
        """Return each run of neighbours among its own wires, as the sites (start, stop)."""
        sites = sorted(wire - first for wire in wires if 0 <= wire - first < self._width)
        runs = (list(run) for _, run in groupby(enumerate(sites), lambda k: k[1] - k[0]))
        return [(run[0][1], run[-1][1] + 1) for run in runs]

    def bonds(self, wires: Collection[int], first: int = 0) -> list[int]:
        """Return the dimensions on both sides of each of `runs`."""
        runs = self.runs(wires, first)
        return [size for a, b in runs for size in (len(self.site(a)), self.site(b - 1).shape[2])]


def aligned_sites(cell: Sequence[Tensor]) -> list[torch.Tensor]:
    """Return a state's cell with a site for each wire, and each skewed bond on its principal axes.

    A transfer map squares the condition number of a gauge, unless that is diagonal. The turns are
    fixed and unitary, so they are safe at any rank.
    """
    sites = [unit_scale(as_torch(site)).to(torch.complex128) for site in cell]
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
