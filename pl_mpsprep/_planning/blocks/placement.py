"""Where the cuts of a chain go, for blocks of about a given size.

On a site-dependent chain of small bond, dynamic programming puts the cuts where the chain is weakly
correlated. Otherwise the blocks are even. Sizes are in sites here, and cut k lies before site k.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pl_mpsprep._constructions.block import Block
from pl_mpsprep._linalg import Array, padded
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._planning.blocks.gauge import TINY, schmidt_floor
from pl_mpsprep._planning.blocks.isometry_costs import even_sizes

_TABLE_BOND = 5  # the largest bond at which the loss of every block is worth tabulating
_TABLE_SIZE = 48  # sites: the longest blocks in that table
_SAMPLED_BLOCKS = 6  # of even blocks, so many stand for the loss of all
_FAR_BELOW_FLOOR = 10  # a Schmidt value so many times below the floor dominates the loss


class Cover(NamedTuple):
    """The sizes of blocks that cover a chain, and their Σ ln‖J‖² in a floored Schmidt gauge."""

    sizes: Array
    loss: float


class _Stacks(NamedTuple):
    """A chain's sites and cuts, with every bond padded to one dimension.

    Attributes:
        transfers: each site's transfer matrix, with the axes (site, (α, α'), (β, β')).
        enter, leave: the diagonals of each cut's two gauge matrices, with the axes (cut, level).
    """

    transfers: Array
    enter: Array
    leave: Array


class _LossTable:
    """The loss ln‖J‖² of every block of a chain, worked out for one size after another."""

    def __init__(self, chain: Chain, offsets: Array, floor: float) -> None:
        self._chain = chain
        self._offsets = offsets
        self._floor = floor
        self._rows: list[Array] = []  # for the sizes 1, 2, …
        self._products = np.empty(0)  # the transfer matrix of each block of the last of those sizes

    def losses(self, size: int) -> Array:
        """Return the loss of each block of so many sites, by its first site."""
        while len(self._rows) < size:
            self._add_row()
        return self._rows[size - 1]

    @cached_property
    def _stacks(self) -> _Stacks:
        chain = self._chain
        dim = int(chain.dims.max())
        offsets = self._offsets.tolist()
        transfers = np.zeros((len(offsets) - 1, dim, dim, dim, dim), dtype=complex)
        for site, (start, stop) in enumerate(pairwise(offsets)):
            left = chain.dim(start)
            right = chain.dim(stop)
            transfer = chain.transfer(start, stop - start).reshape(left, left, right, right)
            transfers[site, :left, :left, :right, :right] = transfer
        bonds = [chain.bond(wire, self._floor) for wire in offsets]
        enter = np.array([padded(bond.enter.diagonal(), (dim,)) for bond in bonds])
        leave = np.array([padded(bond.leave.diagonal(), (dim,)) for bond in bonds])
        return _Stacks(transfers.reshape(-1, dim**2, dim**2), enter, leave)

    def _add_row(self) -> None:
        """Append to `_rows` the losses of blocks one site longer, and update `_products`."""
        transfers, enter, leave = self._stacks
        dim = enter.shape[1]
        size = len(self._rows) + 1
        if size == 1:
            self._products = transfers
        else:
            self._products = self._products[:-1] @ transfers[size - 1 :]
        # J†J has the axes (block, α, β, α', β'), and the gauge scales both (α, β) and (α', β').
        scale = enter[:-size, :, None] * leave[size:, None, :]
        grams = self._products.reshape(-1, dim, dim, dim, dim).swapaxes(2, 3)
        grams = grams * scale[:, :, :, None, None] * scale[:, None, None, :, :]
        largest = np.linalg.eigvalsh(grams.reshape(self._products.shape))[:, -1]
        self._rows.append(np.log(np.maximum(largest, TINY)))


class Placement:
    """Proposes the blocks of one chain, whose sites start at the wires `offsets`.

    Attributes:
        has_tiny_values: whether some Schmidt value lies far below the floor of the gauge.
    """

    def __init__(self, chain: Chain, offsets: Array) -> None:
        self._chain = chain
        self._offsets = offsets
        self._length = len(offsets) - 1
        self._floor = schmidt_floor(chain.wires)
        smallest_value = min(min(values) for values in chain.schmidt_values)
        self.has_tiny_values = smallest_value < self._floor / _FAR_BELOW_FLOOR

        is_site_dependent = len(chain.cell) == chain.wires
        has_small_bond = chain.dims.max() <= _TABLE_BOND
        every_site_has_wires = np.diff(offsets).all()
        self._uses_table = is_site_dependent and has_small_bond and every_site_has_wires
        self._table = _LossTable(chain, offsets, self._floor)
        self._losses: dict[tuple[int, int], float] = {}  # of single blocks, outside the table

    def propose(self, size: int, left: int, right: int) -> Cover | None:
        """Return blocks of at most `size` sites that cover the chain, or None if there are none.

        The two end blocks of an open chain have from 1 to `left` and from 1 to `right` sites
        instead. On a ring, which has no such blocks, both numbers are 0.
        """
        room = self._length  # the most sites that the inner blocks can take
        if left > 0:
            room -= 2
        if size > room:
            return None
        if self._uses_table and size <= _TABLE_SIZE:
            return self._cover_of_least_loss(size, left, right)
        return self._even_cover(size, left, right, room)

    def _even_cover(self, size: int, left: int, right: int, room: int) -> Cover:
        """Return a cover by the fewest near-equal inner blocks of at most `size` sites each.

        Together they take at most `room` sites. The two end blocks have at most `left` and `right`
        sites. On a ring, which has no end blocks, both numbers are 0.
        """
        between_longest_ends = self._length - left - right
        block_count = max(1, math.ceil(between_longest_ends / size))
        inner_sites = min(room, block_count * size)
        end_sites = self._length - inner_sites
        # The two end blocks are as equal as their limits allow.
        first_size = int(np.clip(end_sites // 2, end_sites - right, left))
        sizes = even_sizes(inner_sites, block_count)
        starts = first_size + sizes.cumsum() - sizes

        sample = np.unique(np.linspace(0, block_count - 1, _SAMPLED_BLOCKS).round().astype(int))
        sampled_losses = [self._block_loss(int(starts[k]), int(sizes[k])) for k in sample]
        mean_loss = float(np.mean(sampled_losses))
        if left > 0:
            sizes = np.concatenate([[first_size], sizes, [end_sites - first_size]])
        return Cover(sizes, block_count * mean_loss)

    def _block_loss(self, first_site: int, sites: int) -> float:
        """Return ln‖J‖² of one block, in the floored Schmidt gauge."""
        chain = self._chain
        start = int(self._offsets[first_site])
        stop = int(self._offsets[first_site + sites])
        if start == stop:
            return 0.0
        place = start % len(chain.cell)
        wires = stop - start
        if (place, wires) not in self._losses:
            left = chain.bond(start, self._floor)
            right = chain.bond(stop, self._floor)
            block = Block(chain, place, wires, left, right)
            self._losses[place, wires] = math.log(block.spectrum[-1])
        return self._losses[place, wires]

    def _cover_of_least_loss(self, size: int, left: int, right: int) -> Cover | None:
        """Return the cover of least loss whose inner blocks have 2/3 of `size` to `size` sites.

        Return None if there is no such cover. The two end blocks have at most `left` and `right`
        sites. On a ring, which has no end blocks, both numbers are 0.
        """
        length = self._length
        # An end block takes at least one site, unless the chain is a ring.
        first_cuts = range(min(1, left), left + 1)
        last_cuts = range(length - right, length - min(1, right) + 1)
        shortest = math.ceil(2 * size / 3)
        losses, last_sizes = self._least_losses(shortest, size, first_cuts)

        last_cut = last_cuts.start + int(losses[last_cuts.start : last_cuts.stop].argmin())
        if not np.isfinite(losses[last_cut]):
            return None
        # Walk back block by block, to where the inner blocks begin.
        cut = last_cut - int(last_sizes[last_cut])
        cuts = {0, cut, last_cut, length}
        while cut not in first_cuts:
            cut -= int(last_sizes[cut])
            cuts.add(cut)
        return Cover(np.diff(sorted(cuts)), float(losses[last_cut]))

    def _least_losses(self, shortest: int, longest: int, first_cuts: range) -> tuple[Array, Array]:
        """Find the sequence of blocks of least loss up to each cut, by dynamic programming.

        A sequence starts at any of `first_cuts`, and its blocks have from `shortest` to `longest`
        sites. Return, for each cut, its loss, which is infinite if there is no sequence, and the
        size of its last block.
        """
        cut_count = self._length + 1
        sizes = np.arange(longest, shortest - 1, -1)
        block_losses = np.full((cut_count, len(sizes)), np.inf)  # by its last cut, and its size
        for column, size in enumerate(sizes.tolist()):
            block_losses[size:, column] = self._table.losses(size)

        # `loss_before` is the least loss with which a block can start at each cut. `at_starts` is
        # an alias of it, whose entry (cut, column) is that at the cut `cut - sizes[column]`.
        with_margin = np.full(longest + cut_count, np.inf)
        loss_before = with_margin[longest:]
        at_starts = sliding_window_view(with_margin, len(sizes))
        loss_before[first_cuts.start : first_cuts.stop] = 0
        is_first_cut = np.isfinite(loss_before)

        losses = np.full(cut_count, np.inf)
        best_columns = np.zeros(cut_count, dtype=int)
        # No block fits between cuts that are closer than the shortest, so those are done together.
        for first in range(1, cut_count, shortest):
            batch = slice(first, min(first + shortest, cut_count))
            totals = at_starts[batch] + block_losses[batch]
            best_columns[batch] = totals.argmin(axis=1)
            losses[batch] = totals.min(axis=1)
            loss_before[batch] = np.where(is_first_cut[batch], 0, losses[batch])
        return losses, sizes[best_columns]
