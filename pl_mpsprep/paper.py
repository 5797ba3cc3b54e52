"""The depth estimates of the paper, kept apart from this library's own cost model.

The paper is Murota, Sauvage, Ballarin, Matos and Rinaldi, "Exact log-depth preparation of highly
entangled matrix product states". It prices every isometry by the lower bound of Iten et al. on its
CNOT count, takes L/q blocks whether or not q divides L, and counts no reflection. No figure here
comes from compiled gates.

Its symbols are these:

    L, q, Q          the sites of the chain, the sites in a block, and the pairs in a split
    C                a block's correction, which passes with a probability of about 1 / ‖C‖²
    D_∞, D_C, D_V    the depths of a pair, of a correction and of a block's isometry
    p, p_cat         the probabilities that all corrections pass, and all those that join splits
    E[G_max]         the mean number of tries until every split has passed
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

_LARGEST_BLOCK = 128  # sites, at which the search for the best q ends
_SPLIT_SIZES_TRIED = 48  # values of Q for each q, evenly spaced in ln Q
_AMPLIFIED_CALLS = 3  # one round of amplification runs its body, the inverse, and the body again
_LARGEST_EXPONENT = 600  # so that a depth times its exponential is still a finite float
_LEAST_EIGENVALUE = 1e-300  # takes the place of zero under a logarithm


@stored_as("Optimum")
class Optimum(NamedTuple):
    """An estimated depth, and the block size q and split size Q that give it."""

    depth: float
    block_size: int
    split_size: int | None = None


def _least_cnots(inputs: int, outputs: int) -> float:
    """Return N_iso, the lower bound on the CNOTs of an isometry from `inputs` to `outputs` qubits.

    The paper writes dimensions where these arguments are qubits.
    """
    parameters = 2 ** (inputs + outputs + 1) - 4**inputs - 1  # real ones, without the global phase
    from_one_qubit_gates = 2 * outputs + inputs
    return max(0, parameters - from_one_qubit_gates) / 4  # each CNOT makes room for four more


def _mean_attempts(minus_log_success: float) -> float:
    """Return 1 / p from -ln p, capped so that it cannot overflow."""
    return math.exp(min(minus_log_success, _LARGEST_EXPONENT))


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
        self._chain = chain
        self._offsets = tensors.offsets
        self._length = tensors.length
        self._uniform = len(tensors.cell) == 1
        self._blocks: dict[tuple[int, int], Block] = {}

        # The wires of the widest bond, and of the widest site.
        site_starts = self._offsets[: len(tensors.cell)].tolist()
        bond_width = max(chain.width(wire) for wire in site_starts)
        site_width = max(qubits(tensor.shape[1]) for tensor in tensors.cell)

        # The depths of the pieces.
        self._pair = _least_cnots(0, 2 * bond_width)  # D_∞
        # D_C, with its ancilla.
        self._correction = _least_cnots(2 * bond_width + 1, 2 * bond_width + 1)
        # A staircase's step that hands on one bond.
        self._site = _least_cnots(bond_width, bond_width + site_width)
        # One that hands on two.
        self._doubled_site = _least_cnots(2 * bond_width, 2 * bond_width + site_width)
        self._tree_level = _least_cnots(2 * bond_width, 4 * bond_width)

        # The values of q. A block needs at least as many wires as its two bonds have.
        smallest_block = max(1, math.ceil(2 * bond_width / site_width))
        largest_block = min(_LARGEST_BLOCK, self._length)
        self._sizes = range(smallest_block, largest_block + 1)

    def _block(self, first: int, stop: int) -> Block:
        """Return the block of the sites from `first` up to `stop`, in the Schmidt gauge."""
        if (first, stop) not in self._blocks:
            first_wire = int(self._offsets[first])
            stop_wire = int(self._offsets[stop])
            block = schmidt_block(self._chain, first_wire, stop_wire - first_wire)
            self._blocks[first, stop] = block
        return self._blocks[first, stop]

    def _log_norm(self, size: int) -> float:
        """Return ln‖C‖², or 0 if that is more, for a block of `size` sites of a uniform ring."""
        squared_norm = self._block(0, size).spectrum[-1]
        return max(0.0, math.log(squared_norm))

    def _log_norms(self, size: int) -> Array:
        """Return ln‖C‖², or 0 if that is more, for each of the L // size near-equal blocks."""
        block_count = max(1, self._length // size)
        cuts = np.linspace(0, self._length, block_count + 1).round().astype(int)
        blocks = [self._block(first, stop) for first, stop in pairwise(cuts.tolist())]
        return np.log([max(1, block.spectrum[-1]) for block in blocks])

    def _need_uniform(self, what: str) -> None:
        """Raise unless the state is a uniform ring. The error says that `what` needs one."""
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
        one_of("isometry", isometry, ("seq", "tree", "seq_aa", "ren_aa"))
        if isometry == "seq":
            return size * self._doubled_site
        if isometry == "tree":
            levels = qubits(size)  # ceil(log2 q)
            return levels * self._tree_level
        if isometry == "seq_aa":
            self._need_uniform(isometry)
            return self._seq_aa_depth(size)
        if isometry == "ren_aa":
            self._need_uniform(isometry)
            return self._ren_aa_depth(size)
        raise NotImplementedError(f"The paper has no depth for the isometry {isometry!r}.")

    def _allowed_log_norm(self, size: int) -> float:
        """Return the most that ln‖C‖² of a block's inner blocks may sum to, if half is to pass.

        They pass with the least eigenvalue of the block's C†C, over the product of their ‖C‖².
        """
        least_eigenvalue = max(self._block(0, size).spectrum[0], _LEAST_EIGENVALUE)
        return math.log(2 * least_eigenvalue)

    def _seq_aa_depth(self, size: int) -> float:
        """Return D_V of "seq_aa" for `size` sites, or infinity if no inner block passes enough.

        One inner block is built as "seq". The other sites are an amplified staircase on one bond.
        """
        allowed = self._allowed_log_norm(size)
        pair_and_corrections = self._pair + 2 * self._correction
        for inner_size in range(self._sizes.start, size + 1):
            if self._log_norm(inner_size) < allowed:
                body = (size - inner_size) * self._site + pair_and_corrections
                return inner_size * self._doubled_site + _AMPLIFIED_CALLS * body
        return math.inf

    def _ren_aa_depth(self, size: int) -> float:
        """Return D_V of "ren_aa" for `size` sites, or infinity if no inner blocks pass enough.

        The block is cut into inner blocks. Their pairs and corrections are amplified, and their
        isometries are built side by side as "seq_aa".
        """
        allowed = self._allowed_log_norm(size)
        pair_and_corrections = self._pair + 2 * self._correction
        for inner_size in range(self._sizes.start, size + 1):
            total_log_norm = self._log_norm(inner_size) * size / inner_size
            if total_log_norm <= allowed:
                inner_depth = self._seq_aa_depth(inner_size)
                if inner_depth < math.inf:
                    return _AMPLIFIED_CALLS * pair_and_corrections + inner_depth
        return math.inf

    def all_at_once(self, block_size: int, isometry: Isometry = "seq") -> float:
        """Return (D_∞ + D_C) / p + D_V.

        Args:
            block_size, isometry: as for `isometry_depth`.

        >>> model = CostModel(mp.states.aklt(1000))
        >>> round(model.all_at_once(5))
        158
        """
        isometry_depth = self.isometry_depth(block_size, isometry)
        size = min(block_size, self._length)
        if self._uniform:
            minus_log_success = self._log_norm(size) * self._length / size
        else:
            minus_log_success = self._log_norms(size).sum()
        attempt_depth = self._pair + self._correction
        return attempt_depth * _mean_attempts(minus_log_success) + isometry_depth

    def split(self, block_size: int, split_size: int, isometry: Isometry = "seq") -> float:
        """Return ((D_∞ + D_C) E[G_max] + D_C) / p_cat + D_V.

        Args:
            block_size, isometry: as for `isometry_depth`.
            split_size: Q, the pairs in a split.

        >>> model = CostModel(mp.states.aklt(1000))
        >>> round(model.split(4, 8))
        283
        """
        isometry_depth = self.isometry_depth(block_size, isometry)
        size = min(block_size, self._length)
        split_size = whole("split_size", split_size)

        # Of a split's Q corrections, the last joins it to the next, and the others are its own.
        split_counts: dict[float, Any]  # by ln of the probability that a split's own all pass
        if self._uniform:
            log_norm = self._log_norm(size)
            split_count = max(1.0, self._length / size / split_size)
            split_counts = {-(split_size - 1) * log_norm: split_count}
            minus_log_joined = split_count * log_norm
        else:
            log_norms = self._log_norms(size)
            by_split = np.split(log_norms, range(split_size, len(log_norms), split_size))
            split_counts = Counter(-logs[:-1].sum() for logs in by_split)
            minus_log_joined = sum(logs[-1] for logs in by_split)

        splits_depth = (self._pair + self._correction) * mean_tries(split_counts)
        attempt_depth = splits_depth + self._correction
        return attempt_depth * _mean_attempts(minus_log_joined) + isometry_depth

    def _best_block_size(self, isometry: Isometry, best_at: Callable[[int], Optimum]) -> Optimum:
        """Return the shallowest `best_at(q)` over all q, and the first of any that tie."""
        best = Optimum(math.inf, self._sizes.start)
        for size in self._sizes:
            # D_V of "seq" grows with q, so once it alone is too deep, no larger q can win.
            if isometry == "seq" and self.isometry_depth(size) > best.depth:
                break
            found = best_at(size)
            if found.depth < best.depth:
                best = found
        return best

    def best_all_at_once(self, isometry: Isometry = "seq") -> Optimum:
        """Return the least `all_at_once` over q.

        Args:
            isometry: as for `isometry_depth`.

        >>> model = CostModel(mp.states.aklt(1000))
        >>> round(model.best_all_at_once().depth)
        158
        """

        def best_at(size: int) -> Optimum:
            return Optimum(self.all_at_once(size, isometry), size)

        return self._best_block_size(isometry, best_at)

    def best_split(self, isometry: Isometry = "seq") -> Optimum:
        """Return the least `split` over q and Q.

        Args:
            isometry: as for `isometry_depth`.

        >>> model = CostModel(mp.states.aklt(1000))
        >>> model.best_split().split_size
        23
        """

        def best_at(size: int) -> Optimum:
            block_count = max(1, self._length // size)
            spaced = np.geomspace(1, block_count, _SPLIT_SIZES_TRIED)
            split_sizes = np.unique(spaced.round()).astype(int).tolist()
            return min(
                Optimum(self.split(size, split_size, isometry), size, split_size)
                for split_size in split_sizes
            )

        return self._best_block_size(isometry, best_at)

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
        least_fidelity = 1 - positive("error", error) ** 2
        for size in self._sizes:
            # Leaving out the corrections C = √(J†J) gives an overlap of λ for each block, where λ
            # is the largest eigenvalue of C as a map from bond to bond.
            block = self._block(0, size)
            transfer = block.across(square_root(block.gram))
            overlap_per_block = np.abs(np.linalg.eigvals(transfer)).max()
            fidelity = overlap_per_block ** (2 * self._length / size)
            if fidelity >= least_fidelity:
                return Optimum(self._pair + self.isometry_depth(size, isometry), size)
        return Optimum(math.inf, self._sizes.stop)
