"""The sequential circuit: a pair at the centre, and a staircase growing from it to each end."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.description import Circuit
from pl_mpsprep._constructions.assembly import Recipe
from pl_mpsprep._constructions.block import schmidt_block
from pl_mpsprep._constructions.protocols import Blueprint, build
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.canonical import check_bond, qubit_sites
from pl_mpsprep._mps.chain import MAX_BLOCK_BOND, Chain, open_chain, unrolled
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.piece_costs import isometry_depth, pair_cost, step_cost
from pl_mpsprep._synthesis.target import Style, copies

_SHORT_RING = 64
_PRICED_EXACTLY = 256
_MAX_UNROLLED_ENTRIES = 1 << 28


class StaircaseCosts:
    """The depth of staircases along a chain, in both directions."""

    def __init__(self, dims: Array, copying: Array, style: Style) -> None:
        self._dims, self._copying, self._style = dims, copying, style
        sides = (dims[1:], dims[:-1], copying[0]), (dims[:-1], dims[1:], copying[1])
        self._running = [self._running_costs(*side) for side in sides]
        self._leftward, self._rightward = (costs[:, 0] for costs in self._running)

    @classmethod
    def along(cls, chain: Chain, style: Style) -> "StaircaseCosts":
        """Price the cell of an open chain."""
        values = [*chain.schmidt_values, chain.schmidt_values[0]]
        copying = np.zeros((2, len(chain.cell)), dtype=bool)
        for k, tensor in enumerate(chain.cell):
            if tensor.size in (4, 8):
                forward = tensor * values[k + 1] / values[k][:, None, None]
                copying[:, k] = [copies(site.swapaxes(0, 1)) for site in (tensor, forward)]
        return cls(np.append(chain.dims, 1), copying, style)

    def _running_costs(self, before: Array, after: Array, copying: Array) -> Array:
        base = int(self._dims.max()) + 1
        kinds, index = np.unique((before * base + after) * 2 + copying, return_inverse=True)
        steps = [
            step_cost(*divmod(kind // 2, base), bool(kind % 2), self._style)
            for kind in kinds.tolist()
        ]
        return np.concatenate([[(0, 0)], np.array(steps)[index].cumsum(axis=0)])

    def reach(self, depth: float) -> tuple[int, int]:
        """Return the furthest bonds from which staircases get to the two ends within a depth."""
        left = np.searchsorted(self._leftward, depth, side="right") - 1
        return int(left), int(np.searchsorted(self._rightward, self._rightward[-1] - depth))

    def depth(self, source: int, end: int) -> float:
        """Return the depth of the staircase from one bond to a trivial one."""
        first, stop = sorted((source, end))
        if stop - first > _PRICED_EXACTLY or first == stop:
            running = self._rightward if source < end else self._leftward
            return float(running[stop] - running[first])
        order = slice(None, None, 1 if source < end else -1)
        ranks = tuple((dim,) for dim in self._dims[first : stop + 1][order].tolist())
        copying = np.flatnonzero(self._copying[int(source < end), first:stop][order])
        return isometry_depth(ranks, self._style, copying=frozenset(copying.tolist()))

    @cached_property
    def centres(self) -> list[tuple[float, int, int]]:
        """The (depth, first bond, centre) for each stretch between trivial bonds."""
        result = []
        for first, stop in pairwise(np.flatnonzero(self._dims == 1).tolist()):
            left = self._leftward[first:stop] - self._leftward[first]
            right = self._rightward[stop] - self._rightward[first:stop]
            middle = first + int(np.maximum(left, right).argmin())
            trials = range(max(first, middle - 1), min(stop, middle + 2))
            result.append(min((self._grown(first, k, stop), first, k) for k in trials))
        return result

    def cnots(self) -> int:
        """Return the CNOTs of the staircases that grow from the centres."""
        _, firsts, middles = np.array(self.centres, int).T
        (_, left), (_, right) = (costs.T for costs in self._running)
        stops = np.append(firsts[1:], len(self._dims) - 1)
        pairs = sum(pair_cost((rank,), self._style).cnots for rank in self._dims[middles].tolist())
        return pairs + int((left[middles] - left[firsts] + right[stops] - right[middles]).sum())

    def _grown(self, first: int, centre: int, stop: int) -> float:
        start = pair_cost((int(self._dims[centre]),), self._style).depth
        return start + max(self.depth(centre, first), self.depth(centre, stop))


def _circuit(chain: Chain, stairs: StaircaseCosts, style: Style) -> Circuit:
    period = len(chain.cell)
    cuts = sorted({cut for _, *both in stairs.centres for cut in both})
    blocks = (schmidt_block(chain, a, b - a) for a, b in pairwise([*cuts, period]))
    recipes = [Recipe(block, corrected=False) for block in blocks] * (chain.wires // period)
    tiled = np.add.outer(np.arange(0, chain.wires, period), cuts).ravel().tolist()
    return build(Blueprint(chain, [*tiled, chain.wires], recipes, connectivity=style.connectivity))


def _unrolled_circuit(tensors: Tensors, ring: Chain | None, entries: int, style: Style) -> Circuit:
    if entries > _MAX_UNROLLED_ENTRIES:
        raise Refusal(
            f"Cutting this ring open takes {entries:.1e} numbers, above the limit of "
            f"{_MAX_UNROLLED_ENTRIES:.1e}. Use a block protocol, at bond {MAX_BLOCK_BOND} or less."
        )
    chain = unrolled(ring) if ring else open_chain(tensors.sites, tensors.noise)
    return _circuit(chain, StaircaseCosts.along(chain, style), style)


def _unrolled_dims(tensors: Tensors, ring: Chain | None) -> Array:
    """Return the generic ranks of a ring cut open, without cutting it."""
    ranks = np.array(ring.ranks if ring else [(len(t),) for t in qubit_sites(tensors.cell)])
    bonds = np.arange(tensors.offsets[-1] + 1)
    carried = (ranks @ ranks[0])[bonds % len(ranks)]
    return np.minimum(carried, 1 << np.minimum(np.minimum(bonds, bonds[::-1]), 30))


def _candidate(
    tensors: Tensors, stairs: StaircaseCosts, circuit: Callable[..., Circuit], repeats: int = 1
) -> Candidate:
    depth, _, centre = max(stairs.centres)
    left = int(np.searchsorted(tensors.offsets, centre))
    blocks = tuple(size for size in (left, tensors.length - left) if size)
    return Candidate("sequential", "seq", blocks, depth, circuit, cnots=repeats * stairs.cnots())


def sequential_by_ranks(
    tensors: Tensors, ring: Chain | None, dims: Array, style: Style
) -> Candidate:
    """Plan the sequential circuit from the ranks alone, and leave its factorisations for later."""
    check_bond(int(dims.max()), int(dims.argmax()))
    stairs = StaircaseCosts(dims, np.zeros((2, len(dims) - 1), dtype=bool), style)
    entries = 0 if tensors.is_open else 2 * int(dims @ dims)
    return _candidate(tensors, stairs, partial(_unrolled_circuit, tensors, ring, entries, style))


def sequential(tensors: Tensors, chain: Chain | None, style: Style) -> Candidate:
    """Plan the sequential circuit. Stretches that share no entanglement grow side by side."""
    is_ring = not tensors.is_open and (
        not chain or (not chain.is_open and np.isfinite(chain.log_norm))
    )
    if is_ring and tensors.offsets[-1] > _SHORT_RING:
        return sequential_by_ranks(tensors, chain, _unrolled_dims(tensors, chain), style)
    chain = chain if chain and chain.is_open else open_chain(tensors.sites, tensors.noise)
    stairs = StaircaseCosts.along(chain, style)
    circuit = partial(_circuit, chain, stairs, style)
    return _candidate(tensors, stairs, circuit, chain.wires // len(chain.cell))


def renamed(candidate: Candidate, protocol: str, isometry: str) -> Candidate:
    """Return the sequential circuit as what it also is: any protocol with only its end blocks."""
    return replace(candidate, protocol=protocol, isometry="seq" if isometry == "auto" else isometry)
