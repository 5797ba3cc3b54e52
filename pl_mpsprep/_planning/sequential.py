"""The sequential circuit: a pair at the centre, and a staircase growing from it to each end.

Bond k lies on the left of wire k. A bond of dimension 1 is trivial. The *islands* between trivial
bonds share no entanglement, so each has a centre of its own, and they all grow side by side.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.description import Circuit
from pl_mpsprep._connectivity import Connectivity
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

_SHORT_RING = 64  # wires: a ring up to this length is cut open at once, and priced as it then is
_PRICED_EXACTLY = 256  # wires: a longer staircase is priced as the sum of its steps
_MAX_UNROLLED_ENTRIES = 2**28  # complex numbers, which take 4 GiB
_MAX_BOND_WIDTH = 30  # wires: far past any bond that is allowed, and 2 to this cannot overflow
_COPYING_SIZES = (4, 8)  # the entries of a wire's tensor between bonds of at most 2, not both 1


class Island(NamedTuple):
    """The wires between the trivial bonds `first` and `stop`, grown from the bond `centre`.

    Islands compare by their depth first.
    """

    depth: float
    first: int
    centre: int
    stop: int


class _Direction(NamedTuple):
    """The steps of staircases that grow one way along a chain.

    Attributes:
        copying: for each wire, whether its step needs only one CNOT.
        depths: for each bond, the depth that the steps of all wires on its left add.
        cnots: likewise, their CNOTs.
    """

    copying: Array
    depths: Array
    cnots: Array


def _direction(before: Array, after: Array, copying: Array, style: Style) -> _Direction:
    """Price each wire's step, from a bond of dimension before[wire] to one of after[wire]."""
    # A long chain has few kinds of step, and each kind is priced once.
    bounds = (before.max() + 1, after.max() + 1, 2)
    codes = np.ravel_multi_index((before, after, copying.astype(int)), bounds)
    distinct_codes, kinds = np.unique(codes, return_inverse=True)
    prices = []
    for code in distinct_codes:
        dim_before, dim_after, is_copying = np.unravel_index(code, bounds)
        prices.append(step_cost(int(dim_before), int(dim_after), bool(is_copying), style))
    by_wire = np.array(prices)[kinds]  # with the axes (wire, depth or CNOTs)
    by_bond = np.concatenate([[(0, 0)], by_wire.cumsum(axis=0)])
    depths, cnots = by_bond.T
    return _Direction(copying, depths, cnots)


class StaircaseCosts:
    """The costs of staircases along an open chain, in both directions.

    Bonds of dimension 1 cut the chain into islands. Each grows both ways from a bond, its centre.

    Args:
        dims: the dimension of each bond, both ends included.
        copies_leftward: for each wire, whether its step to the left needs only one CNOT.
        copies_rightward: likewise, to the right.
    """

    def __init__(
        self, dims: Array, copies_leftward: Array, copies_rightward: Array, style: Style
    ) -> None:
        self._dims = dims
        self._style = style
        self._leftward = _direction(dims[1:], dims[:-1], copies_leftward, style)
        self._rightward = _direction(dims[:-1], dims[1:], copies_rightward, style)

    @classmethod
    def along(cls, chain: Chain, style: Style) -> "StaircaseCosts":
        """Price the cell of an open chain."""
        schmidt_values = [*chain.schmidt_values, chain.schmidt_values[0]]
        copies_leftward = np.zeros(len(chain.cell), dtype=bool)
        copies_rightward = np.zeros(len(chain.cell), dtype=bool)
        for wire, tensor in enumerate(chain.cell):
            if tensor.size not in _COPYING_SIZES:
                continue
            # The tensor A is an isometry from its right bond, and Λ⁻¹ A Λ one from its left.
            rightward = tensor * schmidt_values[wire + 1] / schmidt_values[wire][:, None, None]
            copies_leftward[wire] = copies(tensor.swapaxes(0, 1))
            copies_rightward[wire] = copies(rightward.swapaxes(0, 1))
        return cls(np.append(chain.dims, 1), copies_leftward, copies_rightward, style)

    def reach(self, depth: float) -> tuple[int, int]:
        """Return the furthest bonds from which staircases get to the two ends within a depth.

        The first is for the left end, and the second for the right one.
        """
        to_left_end = np.searchsorted(self._leftward.depths, depth, side="right") - 1
        whole_chain = self._rightward.depths[-1]
        to_right_end = np.searchsorted(self._rightward.depths, whole_chain - depth)
        return int(to_left_end), int(to_right_end)

    def depth(self, source: int, end: int) -> float:
        """Return the depth of the staircase from the bond `source` to the trivial bond `end`."""
        if source == end:
            return 0.0
        first, stop = sorted((source, end))
        grows_rightward = source < end
        direction = self._rightward if grows_rightward else self._leftward
        if stop - first > _PRICED_EXACTLY:
            return float(direction.depths[stop] - direction.depths[first])
        dims = self._dims[first : stop + 1]
        copying = direction.copying[first:stop]
        if not grows_rightward:
            dims = dims[::-1]
            copying = copying[::-1]
        ranks = tuple((dim,) for dim in dims.tolist())
        copying_wires = frozenset(np.flatnonzero(copying).tolist())
        return isometry_depth(ranks, self._style, copying_wires)

    @cached_property
    def islands(self) -> list[Island]:
        """Each island between trivial bonds, with the centre that makes it shallowest."""
        trivial_bonds = np.flatnonzero(self._dims == 1).tolist()
        return [self._shallowest(first, stop) for first, stop in pairwise(trivial_bonds)]

    def _shallowest(self, first: int, stop: int) -> Island:
        """Return the island between two trivial bonds, grown from its best centre.

        The sums of the steps say where the two staircases balance. That bond and its neighbours
        are then priced in full.
        """
        to_the_left = self._leftward.depths[first:stop] - self._leftward.depths[first]
        to_the_right = self._rightward.depths[stop] - self._rightward.depths[first:stop]
        balanced = first + int(np.maximum(to_the_left, to_the_right).argmin())
        trials = []
        for centre in range(max(first, balanced - 1), min(stop, balanced + 2)):
            pair = pair_cost((int(self._dims[centre]),), self._style)
            staircases = max(self.depth(centre, first), self.depth(centre, stop))
            trials.append(Island(pair.depth + staircases, first, centre, stop))
        return min(trials)

    def cnots(self) -> int:
        """Return the chain's CNOTs: of the pair where each island starts, and its staircases."""
        leftward = self._leftward.cnots
        rightward = self._rightward.cnots
        total = 0
        for island in self.islands:
            total += pair_cost((int(self._dims[island.centre]),), self._style).cnots
            total += int(leftward[island.centre] - leftward[island.first])
            total += int(rightward[island.stop] - rightward[island.centre])
        return total


def _circuit(chain: Chain, stairs: StaircaseCosts, style: Style) -> Circuit:
    """Build the sequential circuit of an open chain: each staircase is a block, uncorrected."""
    period = len(chain.cell)
    firsts = {island.first for island in stairs.islands}
    centres = {island.centre for island in stairs.islands}
    cell_cuts = sorted(firsts | centres)
    cell_recipes = [
        Recipe(schmidt_block(chain, start, stop - start), corrected=False)
        for start, stop in pairwise([*cell_cuts, period])
    ]
    cell_starts = range(0, chain.wires, period)
    cuts = [cell_start + cut for cell_start in cell_starts for cut in cell_cuts]
    blueprint = Blueprint(
        "sequential",
        chain,
        cuts=[*cuts, chain.wires],
        recipes=cell_recipes * (chain.wires // period),
        connectivity=style.connectivity,
    )
    return build(blueprint)


def _deferred_circuit(tensors: Tensors, ring: Chain | None, entries: int, style: Style) -> Circuit:
    """Build a sequential circuit that was priced by its ranks alone, from the state's open chain.

    `ring` is the state's chain if it has one, and `entries` the numbers that cutting it open takes.
    """
    if entries > _MAX_UNROLLED_ENTRIES:
        raise Refusal(
            f"Cutting this ring open takes {entries:.1e} numbers, above the limit of "
            f"{_MAX_UNROLLED_ENTRIES:.1e}. Use a block protocol, at bond {MAX_BLOCK_BOND} or less."
        )
    chain = open_chain(tensors.sites, tensors.noise) if ring is None else unrolled(ring)
    return _circuit(chain, StaircaseCosts.along(chain, style), style)


def _unrolled_dims(tensors: Tensors, ring: Chain | None) -> Array:
    """Return the generic dimension of each bond of a ring cut open, without cutting it.

    Each bond then carries the closing bond too, as far as the wires on its shorter side allow.
    """
    if ring is None:
        ranks = np.array([(len(tensor),) for tensor in qubit_sites(tensors.cell)])
    else:
        ranks = np.array(ring.ranks)
    with_closing_bond = ranks @ ranks[0]  # the axes of `ranks` are (bond of the cell, sector)
    bonds = np.arange(tensors.offsets[-1] + 1)
    shorter_side = np.minimum(bonds, bonds[::-1])
    most = 2 ** np.minimum(shorter_side, _MAX_BOND_WIDTH)
    return np.minimum(with_closing_bond[bonds % len(ranks)], most)


def _candidate(
    tensors: Tensors, stairs: StaircaseCosts, circuit: Callable[[], Circuit], repeats: int = 1
) -> Candidate:
    """Return the offer of a sequential circuit, in which the priced cell occurs `repeats` times.

    The blocks that it reports are the sites on either side of the deepest island's centre.
    """
    deepest = max(stairs.islands)
    left_sites = int(np.searchsorted(tensors.offsets, deepest.centre))
    right_sites = tensors.length - left_sites
    blocks = tuple(sites for sites in (left_sites, right_sites) if sites > 0)
    cnots = repeats * stairs.cnots()
    return Candidate("sequential", "seq", blocks, deepest.depth, circuit, cnots=cnots)


def sequential_by_ranks(
    tensors: Tensors, ring: Chain | None, dims: Array, style: Style
) -> Candidate:
    """Plan the sequential circuit from the ranks alone, and leave its factorisations for later.

    `dims` has the dimension of each bond between wires, both ends included. For a ring they are
    those once it is cut open, and `ring` is its chain if it has one.
    """
    check_bond(int(dims.max()), int(dims.argmax()))
    no_copies = np.zeros(len(dims) - 1, dtype=bool)
    stairs = StaircaseCosts(dims, no_copies, no_copies, style)
    entries = 0
    if not tensors.is_open:
        entries = 2 * int(dims @ dims)  # a wire's tensor has about 2χ²
    return _candidate(tensors, stairs, partial(_deferred_circuit, tensors, ring, entries, style))


def _is_long_ring(tensors: Tensors, chain: Chain | None) -> bool:
    """Tell whether a state is a ring that is cut open only if its sequential circuit is built.

    A ring whose terms cancel is cut open at once, since its ranks would mislead.
    """
    if tensors.is_open:
        return False
    if chain is not None and (chain.is_open or not np.isfinite(chain.log_norm)):
        return False
    wires = int(tensors.offsets[-1])
    return wires > _SHORT_RING


def sequential(
    tensors: Tensors, chain: Chain | None, style: Style, *, seeks_cnots: bool = False
) -> Candidate:
    """Plan the sequential circuit of a state, given its chain if that is known.

    Centres are chosen by depth, so those for a line may happen to need fewer CNOTs. A line's
    circuit suits any connectivity, so with `seeks_cnots` its centres are then taken.
    """
    if _is_long_ring(tensors, chain):
        return sequential_by_ranks(tensors, chain, _unrolled_dims(tensors, chain), style)
    if chain is None or not chain.is_open:
        chain = open_chain(tensors.sites, tensors.noise)
    stairs = StaircaseCosts.along(chain, style)
    if seeks_cnots and not style.line:
        on_a_line = StaircaseCosts.along(chain, style._replace(connectivity=Connectivity.line()))
        stairs = min(stairs, on_a_line, key=StaircaseCosts.cnots)
    circuit = partial(_circuit, chain, stairs, style)
    return _candidate(tensors, stairs, circuit, repeats=chain.wires // len(chain.cell))


def renamed(candidate: Candidate, protocol: str, isometry: str) -> Candidate:
    """Return the sequential circuit as what it also is: any protocol with only its end blocks."""
    if isometry == "auto":
        isometry = "seq"
    return replace(candidate, protocol=protocol, isometry=isometry)
