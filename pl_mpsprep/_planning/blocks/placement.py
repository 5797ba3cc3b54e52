"""Where to cut a chain into blocks of at most a given size."""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pl_mpsprep._constructions.block import Block
from pl_mpsprep._linalg import Array, padded
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._planning.blocks.gauge import schmidt_floor
from pl_mpsprep._planning.blocks.isometry_costs import even_sizes

_TABLE_BOND = 5
_TABLE_SIZE = 48
_SAMPLED_BLOCKS = 6


class Placement:
    """Proposes sizes, each with a rough loss Σ ln‖J‖² in a floored Schmidt gauge.

    On a site-dependent chain of small bond, dynamic programming puts the cuts where the chain is
    weakly correlated. Otherwise the blocks are even.
    """

    def __init__(self, chain: Chain, offsets: Array) -> None:
        self._chain, self._offsets, self._length = chain, offsets, len(offsets) - 1
        self._floor = schmidt_floor(chain.wires)
        self.is_floored = min(map(min, chain.schmidt_values)) < self._floor / 10
        self._tabled = len(chain.cell) == chain.wires and chain.dims.max() <= _TABLE_BOND
        self._tabled &= bool(np.diff(offsets).all())
        self._table: list[Array] = []  # the loss of each block, by size and first site
        self._losses: dict[tuple[int, int], float] = {}
        self._running = np.empty(0)

    def propose(self, size: int, left: int, right: int) -> tuple[Array, float] | None:
        """Cover the chain, with end blocks of at most `left` and `right` sites (0 on a ring)."""
        ends = bool(left)
        room = self._length - 2 * ends
        if size > room:
            return None
        if self._tabled and size <= _TABLE_SIZE:
            return self._best(size, left, right)
        count = max(1, -(-(self._length - left - right) // size))
        inner = min(room, count * size)
        first = int(np.clip((self._length - inner) // 2, self._length - inner - right, left))
        sizes = even_sizes(inner, count)
        starts = first + sizes.cumsum() - sizes
        sample = np.unique(np.linspace(0, count - 1, _SAMPLED_BLOCKS).round().astype(int))
        loss = count * float(np.mean([self._loss(starts[k], sizes[k]) for k in sample]))
        return np.r_[first, sizes, self._length - inner - first] if ends else sizes, loss

    def _loss(self, site: int, sites: int) -> float:
        chain = self._chain
        start, stop = self._offsets[[site, site + sites]].tolist()
        key = start % len(chain.cell), stop - start
        if key not in self._losses:
            bonds = chain.bond(start, self._floor), chain.bond(stop, self._floor)
            top = Block(chain, *key, *bonds).spectrum[-1] if key[1] else 1.0
            self._losses[key] = math.log(top)
        return self._losses[key]

    @cached_property
    def _stacks(self) -> tuple[Array, Array, Array]:
        """Each site's transfer matrix and each bond's two diagonal gauges, padded to one size."""
        chain, bond, offsets = self._chain, int(self._chain.dims.max()), self._offsets.tolist()
        sites = np.zeros((self._length, *(bond,) * 4), dtype=complex)
        for site, (start, stop) in enumerate(pairwise(offsets)):
            a, b = chain.dim(start), chain.dim(stop)
            sites[site, :a, :a, :b, :b] = chain.transfer(start, stop - start).reshape(a, a, b, b)
        gauges = [chain.bond(wire, self._floor) for wire in offsets]
        enter = np.array([padded(gauge.enter.diagonal(), (bond,)) for gauge in gauges])
        leave = np.array([padded(gauge.leave.diagonal(), (bond,)) for gauge in gauges])
        return sites.reshape(-1, bond**2, bond**2), enter, leave

    def _extend(self, size: int) -> None:
        sites, enter, leave = self._stacks
        bond = enter.shape[1]
        while len(self._table) < size:
            done = len(self._table)
            self._running = self._running[:-1] @ sites[done:] if done else sites
            scale = enter[: -done - 1, :, None] * leave[done + 1 :, None, :]
            grams = self._running.reshape(-1, *(bond,) * 4).swapaxes(2, 3)
            grams = (grams * scale[..., None, None] * scale[:, None, None]).reshape(
                self._running.shape
            )
            self._table.append(np.log(np.maximum(np.linalg.eigvalsh(grams)[:, -1], 1e-300)))

    def _best(self, size: int, left: int, right: int) -> tuple[Array, float] | None:
        self._extend(size)
        length, least = self._length, max(1, (2 * size + 2) // 3)
        sizes = np.arange(size, least - 1, -1)
        ending = np.full((length + 1, len(sizes)), np.inf)  # by the bond where a block stops
        for column, one in enumerate(sizes):
            ending[one:, column] = self._table[one - 1]
        reached = np.full(size + length + 1, np.inf)  # by bond, shifted by `size`
        reached[size + bool(left) : size + left + 1] = 0
        free = np.isfinite(reached[size:])
        windows = sliding_window_view(reached, len(sizes))
        total, choice = np.full(length + 1, np.inf), np.zeros(length + 1, dtype=int)
        for first in range(1, length + 1, least):
            span = slice(first, min(first + least, length + 1))
            options = windows[span] + ending[span]
            choice[span], total[span] = options.argmin(axis=1), options.min(axis=1)
            reached[size:][span] = np.where(free[span], 0, total[span])
        last = length - right + int(total[length - right : length + 1 - bool(right)].argmin())
        if not np.isfinite(total[last]):
            return None
        cuts = [length, last, last - sizes[choice[last]]]
        while not free[cuts[-1]]:
            cuts.append(cuts[-1] - sizes[choice[cuts[-1]]])
        return np.diff(np.unique([0, *cuts])), float(total[last])
