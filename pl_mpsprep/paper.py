"""The depth estimates of the paper, kept apart from this library's own cost model.

The paper is Murota, Sauvage, Ballarin, Matos and Rinaldi, "Exact log-depth preparation of highly
entangled matrix product states". It prices every isometry by the lower bound of Iten et al. on its
CNOT count, takes L/q blocks whether or not q divides L, and counts no reflection. No figure here
comes from compiled gates.
"""

import math
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._checks import one_of, positive, whole
from pl_mpsprep._circuit.description import mean_tries
from pl_mpsprep._constructions.block import Block, schmidt_block
from pl_mpsprep._linalg import Array, qubits, square_root
from pl_mpsprep._mps.chain import MAX_BLOCK_BOND, chain_of
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._state.mps import as_mps, frozen
from pl_mpsprep._types import Isometry, State

__all__ = ["CostModel", "Optimum"]

_LARGEST_BLOCK = 128


@stored_as("Optimum")
class Optimum(NamedTuple):
    """An estimated depth, and the block size q and split size Q that give it."""

    depth: float
    block_size: int
    split_size: int | None = None


def _least_cnots(inputs: int, outputs: int) -> float:
    """Return the bound N_iso. Its arguments are qubits, where the paper writes dimensions."""
    return max(0, 2 ** (inputs + outputs + 1) - 4**inputs - 2 * outputs - inputs - 1) / 4


@stored_as("CostModel")
class CostModel:
    """The paper's formulas for one normal state.

    The norms of the corrections are taken in the Schmidt gauge. For a uniform ring they are the
    paper's; for other chains they replace its approximate fixed points.

    Args:
        mps: the state.

    Raises:
        ValueError: if it has several sectors, or a bond above 16.

    >>> from pl_mpsprep.paper import CostModel
    >>> CostModel(mp.states.aklt(1000)).best_all_at_once().block_size
    5
    """

    def __init__(self, mps: State) -> None:
        tensors = frozen(as_mps(mps))
        chain = chain_of(tensors)
        if not chain or chain.label_width or chain.dims.max() > MAX_BLOCK_BOND:
            raise ValueError(
                f"The paper's formulas need a normal state of bond {MAX_BLOCK_BOND} or less; "
                "use plan(mps).estimate() for others."
            )
        self._chain, self._offsets, self._length = chain, tensors.offsets, tensors.length
        self._uniform = len(tensors.cell) == 1
        self._blocks: dict[tuple[int, int], Block] = {}
        bond = max(map(chain.width, self._offsets[: len(tensors.cell)].tolist()))
        site = max(qubits(tensor.shape[1]) for tensor in tensors.cell)
        self._pair, self._correction = (
            _least_cnots(0, 2 * bond),
            _least_cnots(2 * bond + 1, 2 * bond + 1),
        )
        self._site = _least_cnots(bond, bond + site)
        self._doubled_site = _least_cnots(2 * bond, 2 * bond + site)
        self._tree_level = _least_cnots(2 * bond, 4 * bond)
        self._sizes = range(max(1, -(-2 * bond // site)), min(_LARGEST_BLOCK, self._length) + 1)

    def _block(self, first: int, stop: int) -> Block:
        if (first, stop) not in self._blocks:
            start, end = self._offsets[[first, stop]].tolist()
            self._blocks[first, stop] = schmidt_block(self._chain, start, end - start)
        return self._blocks[first, stop]

    def _loss(self, size: int) -> float:
        """Return ln‖C‖² for a block of a uniform ring."""
        return max(0.0, math.log(self._block(0, size).spectrum[-1]))

    def _losses(self, size: int) -> Array:
        edges = np.linspace(0, self._length, max(1, self._length // size) + 1).round().astype(int)
        return np.log([max(1, self._block(a, b).spectrum[-1]) for a, b in pairwise(edges.tolist())])

    def _need_uniform(self, what: str) -> None:
        if not self._uniform:
            raise ValueError(f"The paper estimates {what} only for MPS.uniform; use plan(mps).")

    def isometry_depth(self, block_size: int, isometry: Isometry = "seq") -> float:
        """Return D_V. Amplification takes the smallest inner blocks that pass half the time.

        Args:
            block_size: q, the sites in a block.
            isometry: as for `mp.plan`.

        Raises:
            ValueError: if it is amplified, and the state is no uniform ring.

        >>> model = CostModel(mp.states.aklt(1000))
        >>> model.isometry_depth(5), model.isometry_depth(8, "tree")
        (126.25, 75.75)
        """
        size = min(whole("block_size", block_size), self._length)
        if one_of("isometry", isometry, ("seq", "tree", "seq_aa", "ren_aa")) == "seq":
            return size * self._doubled_site
        if isometry == "tree":
            return qubits(size) * self._tree_level
        self._need_uniform(isometry)
        slack = math.log(2 * max(self._block(0, size).spectrum[0], 1e-300))
        body = self._pair + 2 * self._correction
        for inner in range(self._sizes.start, size + 1):
            if isometry == "seq_aa" and self._loss(inner) < slack:
                return inner * self._doubled_site + 3 * ((size - inner) * self._site + body)
            if isometry == "ren_aa" and self._loss(inner) * size / inner <= slack:
                nested = self.isometry_depth(inner, "seq_aa")
                if nested < math.inf:
                    return 3 * body + nested
        return math.inf

    def all_at_once(self, block_size: int, isometry: Isometry = "seq") -> float:
        """Return (D_∞ + D_C) / p + D_V.

        Args:
            block_size, isometry: as for `isometry_depth`.

        >>> model = CostModel(mp.states.aklt(1000))
        >>> round(model.all_at_once(5))
        158
        """
        rest, size = self.isometry_depth(block_size, isometry), min(block_size, self._length)
        loss = self._loss(size) * self._length / size if self._uniform else self._losses(size).sum()
        return (self._pair + self._correction) * math.exp(min(loss, 600)) + rest

    def split(self, block_size: int, split_size: int, isometry: Isometry = "seq") -> float:
        """Return ((D_∞ + D_C) E[G_max] + D_C) / p_cat + D_V.

        Args:
            block_size, isometry: as for `isometry_depth`.
            split_size: Q, the pairs in a split.

        >>> model = CostModel(mp.states.aklt(1000))
        >>> round(model.split(4, 8))
        283
        """
        rest, size = self.isometry_depth(block_size, isometry), min(block_size, self._length)
        span = whole("split_size", split_size)
        splits: dict[float, Any]
        if self._uniform:
            count = max(1.0, self._length / size / span)
            splits, joins = {-(span - 1) * self._loss(size): count}, count * self._loss(size)
        else:
            losses = self._losses(size)
            runs = np.split(losses, range(span, len(losses), span))
            splits, joins = Counter(-run[:-1].sum() for run in runs), sum(run[-1] for run in runs)
        retried = (self._pair + self._correction) * mean_tries(splits) + self._correction
        return retried * math.exp(min(joins, 600)) + rest

    def _least(self, isometry: Isometry, depth: Callable[[int], Optimum]) -> Optimum:
        best = Optimum(math.inf, self._sizes.start)
        for size in self._sizes:
            if isometry == "seq" and self.isometry_depth(size) > best.depth:
                break
            best = min(best, depth(size), key=lambda optimum: optimum.depth)
        return best

    def best_all_at_once(self, isometry: Isometry = "seq") -> Optimum:
        """Return the least `all_at_once` over q.

        Args:
            isometry: as for `isometry_depth`.

        >>> model = CostModel(mp.states.aklt(1000))
        >>> round(model.best_all_at_once().depth)
        158
        """
        return self._least(isometry, lambda size: Optimum(self.all_at_once(size, isometry), size))

    def best_split(self, isometry: Isometry = "seq") -> Optimum:
        """Return the least `split` over q and Q.

        Args:
            isometry: as for `isometry_depth`.

        >>> model = CostModel(mp.states.aklt(1000))
        >>> model.best_split().split_size
        23
        """

        def over_splits(size: int) -> Optimum:
            spans = np.unique(np.geomspace(1, max(1, self._length // size), 48).round()).astype(int)
            return min(Optimum(self.split(size, k, isometry), size, k) for k in spans.tolist())

        return self._least(isometry, over_splits)

    def approximate(self, error: float, isometry: Isometry = "seq") -> Optimum:
        """Return D_∞ + D_V of Malz et al., at the smallest q within a trace distance.

        Args:
            error: the trace distance.
            isometry: as for `isometry_depth`.

        Raises:
            ValueError: if the state is no uniform ring.

        >>> model = CostModel(mp.states.aklt(1000))
        >>> model.approximate(0.01)
        Optimum(depth=177.25, block_size=7, split_size=None)
        """
        self._need_uniform("the approximate protocol")
        allowed = 1 - positive("error", error) ** 2
        for size in self._sizes:
            block = self._block(0, size)
            transfer = block.across(square_root(block.gram))
            if np.abs(np.linalg.eigvals(transfer)).max() ** (2 * self._length / size) >= allowed:
                return Optimum(self._pair + self.isometry_depth(size, isometry), size)
        return Optimum(math.inf, self._sizes.stop)
