"""Transfer maps of tensors that torch follows.

The map of some sites is their product with their own conjugates, summed over the physical levels.
It has the axes (bra, ket) of the bond on their left, and then (bra, ket) of that on their right.

That of all the sites up to a bond is an *environment*. On an open chain its first two axes have
one level, so taking in another site costs χ³. On a ring they are the closing bond, and it costs χ⁵.
"""

import copy
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import TypeVar

import torch

from pl_mpsprep._mps.alignment import aligned
from pl_mpsprep._mps.canonical import largest_bond
from pl_mpsprep._mps.live import common_dtype, measured, unit_scale, wire_sites
from pl_mpsprep._mps.ring import roundest_bond
from pl_mpsprep._mps.tensors import Tensor, ZeroNorm, as_torch, zero_norm
from pl_mpsprep._pickling import stored_as

# Where the two environments of a bond meet, they give the squared norm. Its gauge is left alone if:
_MOST_CANCELLED = 100  # the diagonal terms of that sum add up to at most so many times the whole
_LEAST_NORM = 1e-100  # and the whole is above this, so that no term which counts has underflowed

_SAFE_NORM = 1e6  # a site's tensor needs no rescaling between this and its inverse

_Answer = TypeVar("_Answer")


def _unit(size: int, dtype: torch.dtype) -> torch.Tensor:
    """Return the transfer map of no sites."""
    return torch.eye(size**2, dtype=dtype).reshape((size,) * 4)


def extended(transfer: torch.Tensor, site: torch.Tensor) -> torch.Tensor:
    """Return a transfer map with one more site on its right."""
    site = site.contiguous()  # or a mirrored one would be copied twice
    with_ket = (transfer @ site.flatten(1)).reshape(*transfer.shape[:-2], -1, site.shape[2])
    return site.flatten(0, 1).mH @ with_ket


@stored_as("Strand")
class Strand:
    """Live tensors, one for each wire, with their transfer maps.

    Given a `width`, they are a whole state and repeat to fill it. Its norm is divided out later,
    so each map is then scaled to a largest entry of 1.
    """

    def __init__(self, cell: Sequence[torch.Tensor], width: int | None = None) -> None:
        self._cell = cell
        self._is_state = bool(width)
        self._width = width if width else len(cell)
        self.bond = largest_bond(cell)
        # The maps of the first 0, 1, 2, … sites, and those of the last ones in the mirror image.
        dtype = cell[0].dtype
        self._ends = ([_unit(len(cell[0]), dtype)], [_unit(cell[-1].shape[2], dtype)])
        self._inner: dict[tuple[int, int], torch.Tensor] = {}  # the other maps, by (start, stop)

    @property
    def width(self) -> int:
        """The number of wires."""
        return self._width

    @property
    def period(self) -> int:
        """The number of wires after which the tensors repeat."""
        return len(self._cell)

    @property
    def closing_bond(self) -> int:
        """The dimension of the first site's left bond, which is 1 in an open chain."""
        return len(self._cell[0])

    def mirrored(self) -> "Strand":
        """Return the same sites read from the other end. The two share their environments."""
        mirror = copy.copy(self)
        mirror._cell = [site.permute(2, 1, 0) for site in reversed(self._cell)]
        mirror._ends = self._ends[::-1]
        mirror._inner = {}
        return mirror

    def site(self, wire: int) -> torch.Tensor:
        """Return the tensor of a wire."""
        return self._cell[wire % len(self._cell)]

    def _scaled(self, transfer: torch.Tensor) -> torch.Tensor:
        """Return a map with a largest entry of 1 if this is a whole state, and else as it is."""
        if not self._is_state:
            return transfer
        largest = float(transfer.detach().abs().max())
        if largest == 0:
            raise zero_norm()
        return transfer / largest

    def transfer(self, start: int, stop: int) -> torch.Tensor:
        """Return the map of the sites from `start` up to `stop`. Every map is kept for reuse."""
        cell_repeats = len(self._cell) < self._width
        touches_no_end = 0 < start <= stop < self._width
        if cell_repeats or touches_no_end:
            return self._by_halves(start, stop)
        if start == 0:
            return self._of_first_sites(stop)
        return self._of_last_sites(stop - start)

    def carried(self, maps: torch.Tensor, start: int, stop: int) -> torch.Tensor:
        """Return maps (…, bra, ket) with the sites from `start` up to `stop` on their right.

        They are all scaled by one factor.
        """
        cell_repeats = len(self._cell) < self._width
        if cell_repeats and stop - start > self.bond:  # then squaring is quicker
            return self._scaled(torch.tensordot(maps, self._by_halves(start, stop), 2))
        for wire in range(start, stop):
            maps = self._scaled(extended(maps, self.site(wire)))
        return maps

    def note(self, count: int, environment: torch.Tensor) -> None:
        """Keep the map of a state's first `count` sites, if it is the next that would be grown."""
        known, _ = self._ends
        if len(known) == count <= len(self._cell):
            known.append(self._scaled(environment))

    def _of_first_sites(self, count: int) -> torch.Tensor:
        """Return the map of the first `count` sites, grown site by site from the longest known."""
        known, _ = self._ends
        while len(known) <= count:
            site = self._cell[len(known) - 1]
            known.append(self._scaled(extended(known[-1], site)))
        return known[count]

    def _of_last_sites(self, count: int) -> torch.Tensor:
        """Return the map of the last `count` sites, grown as the first of the mirror image."""
        _, known = self._ends
        while len(known) <= count:
            mirrored_site = self._cell[-len(known)].permute(2, 1, 0)
            known.append(self._scaled(extended(known[-1], mirrored_site)))
        return known[count].permute(2, 3, 0, 1)

    def _by_halves(self, start: int, stop: int) -> torch.Tensor:
        """Return the map of some sites, cut at the roundest bond so that parts are shared."""
        shift = start - start % len(self._cell)  # whole cells, which change nothing
        start -= shift
        stop -= shift
        if (start, stop) in self._inner:
            return self._inner[start, stop]
        if stop - start <= 1:
            result = _unit(len(self._cell[start]), self._cell[start].dtype)
            if stop > start:
                result = extended(result, self._cell[start])
        else:
            middle = roundest_bond(start, stop)
            left_half = self._by_halves(start, middle)
            right_half = self._by_halves(middle, stop)
            result = torch.tensordot(left_half, right_half, 2)
        self._inner[start, stop] = self._scaled(result)
        return self._inner[start, stop]

    def gram(self) -> torch.Tensor:
        """Return J†J, where J maps the two end bonds (left, right) to the wires."""
        bras_then_kets = self.transfer(0, self._width).swapaxes(1, 2)
        return bras_then_kets.flatten(2).flatten(0, 1)

    def segments(self, wires: Collection[int], first: int) -> list[tuple[int, int]]:
        """Return each run of neighbours among some wires, as the sites (start, stop).

        Site 0 is on the wire `first`. Wires outside this strand are left out.
        """
        sites = sorted(wire - first for wire in wires if 0 <= wire - first < self._width)
        starts: list[int] = []
        stops: list[int] = []
        for site in sites:
            if stops and stops[-1] == site:
                stops[-1] = site + 1
            else:
                starts.append(site)
                stops.append(site + 1)
        return list(zip(starts, stops))

    def bonds(self, wires: Collection[int], first: int = 0) -> list[int]:
        """Return the left and the right bond dimension of each of `segments`, in one list."""
        dimensions = []
        for start, stop in self.segments(wires, first):
            dimensions.append(self.site(start).shape[0])
            dimensions.append(self.site(stop - 1).shape[2])
        return dimensions


def aligned_sites(cell: Sequence[Tensor]) -> list[torch.Tensor]:
    """Return a state's cell with a site for each wire, `aligned` and with its gradient."""
    return wire_sites(aligned([unit_scale(as_torch(site)) for site in cell]), most=2)


def precise_answer(
    ask: Callable[[Strand], _Answer],
    cell: Sequence[Tensor],
    width: int,
    dtype: torch.dtype | None = None,
) -> _Answer:
    """Return what `ask` finds on a state of `width` wires, in a gauge that keeps the digits.

    Without a `dtype`, a real state stays real. Aligning takes several times as long as the
    environments do. So an open chain is first asked as it is, and its environments then show
    whether that answer stands.
    """
    sites = [_safely_scaled(as_torch(site).contiguous()) for site in cell]
    if dtype is None:
        dtype = common_dtype(sites)
    is_open = len(sites[0]) == 1
    by_wire: Sequence[torch.Tensor]
    if is_open:
        by_wire = wire_sites(sites, 2, dtype)
        as_given = Strand(by_wire, width)
        with suppress(ZeroNorm):  # which may be an underflow
            answer = ask(as_given)
            if all(_is_precise(as_given, bond) for bond in range(1, len(by_wire))):
                return answer
    by_wire = wire_sites(aligned(sites), 2, dtype)
    if not is_open:
        by_wire = measured(by_wire, width).cell
    return ask(Strand(by_wire, width))


def _safely_scaled(site: torch.Tensor) -> torch.Tensor:
    """Return a tensor that is far from overflow and underflow, which saves a copy if it was so."""
    if 1 / _SAFE_NORM < torch.linalg.vector_norm(site.detach()).item() < _SAFE_NORM:
        return site
    return unit_scale(site)


def _is_precise(chain: Strand, bond: int) -> bool:
    """Tell whether the two environments of a bond of an open chain keep their digits."""
    left = chain.transfer(0, bond).detach()
    right = chain.transfer(bond, chain.width).detach()
    terms = (left.squeeze(0, 1) * right.squeeze(2, 3)).real
    squared_norm = terms.sum().item()
    return squared_norm > _LEAST_NORM and terms.trace().item() <= _MOST_CANCELLED * squared_norm
