"""The exact circuits of compressed states.

A state is compressed in two ways: *uniformly*, with one cap on the rank of every bond, and by
*priced ranks*, where each bond keeps the Schmidt values that are worth their CNOTs.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.budget import Budget, Cost, loss_of
from pl_mpsprep._linalg import Array, joined, qubits
from pl_mpsprep._mps.canonical import (
    LARGE_BOND,
    gauged,
    is_large,
    largest_bond,
    qubit_sites,
    right_canonical,
)
from pl_mpsprep._mps.chain import MAX_BLOCK_BOND
from pl_mpsprep._mps.compression import RankRule, compressed, compressed_chain, swept_closer, within
from pl_mpsprep._mps.live import fidelity, fixed_wire_cell
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.exact import exact_candidates
from pl_mpsprep._planning.options import Options

_RANK_COSTS = np.array([0.0] + [rank * 2 ** qubits(rank) / 2 for rank in range(2, 2**12)])
"""At index rank - 1, about the CNOTs that a bond of that rank adds to a staircase."""
_CNOTS_PER_LAYER = 4  # of a staircase, roughly
_DISCOUNT = 2  # a circuit is given up only if it would be too dear at this much below its estimate
_SMALL_RANK = LARGE_BOND // 4  # up to which a compression to LARGE_BOND serves for the whole state
_EVERY_RANK = 8  # up to which each uniform rank is tried
_EXACT_ERROR = 1e-13  # 1 - fidelity, below which a compression has lost nothing but rounding
_CUT_OPEN_RANK = 5  # to which a ring is compressed before it is cut open, which squares that
_MAX_CUT_OPEN = 10_000  # wires of a uniform ring; a longer one's product state stays uniform

# The search for a price, which is a loss for each CNOT.
_BISECTIONS = 9  # of the range of its logarithm
_QUICK_SWEEPS = 2  # for a compression that only tests a price
_HIGHEST_LOG_PRICE = 2.0  # at which every bond falls to rank 1
_SMALL_LOSS = 1e-3  # sets the lowest price, unless the budget's own loss is smaller
_LOG_PRICE_MARGIN = 14  # by which the lowest price lies below that loss's share for one site
_LEAST_RATE = 1e-12  # added to the error rate of a CNOT, so that zero has a logarithm
_LEAST_WEIGHT = 1e-300  # added to a sum of Schmidt weights, for the same reason


class Compression(NamedTuple):
    """The tensors of a compressed state, and 1 - its fidelity with the original."""

    cell: list[Array]
    error: float


class Truncations:
    """The compressions of one state, each made once.

    Small ranks of a large state are cut from its compression to LARGE_BOND. Only their last sweep,
    which measures them, reads it in full.
    """

    def __init__(self, tensors: Tensors, options: Options) -> None:
        self._given = tensors
        self.options = options
        self._uniform: dict[int, Compression] = {}
        self._priced: dict[Budget, Compression] = {}

    @cached_property
    def tensors(self) -> Tensors:
        """The whole state. An open chain is gauged here, once for all who read it."""
        if self._given.is_open:
            return gauged(self._given)
        return self._given

    @cached_property
    def _rights(self) -> Sequence[Array]:
        """An open chain, right-canonical, and compressed to LARGE_BOND if it is larger."""
        if is_large(self.tensors.cell):
            return right_canonical(self.uniform(LARGE_BOND).cell)
        return self.tensors.cell

    @cached_property
    def wire_rights(self) -> list[Array]:
        """An open chain, right-canonical, with a site for each wire and with no large bond."""
        has_only_qubits = all(tensor.shape[1] == 2 for tensor in self._rights)
        if has_only_qubits:
            return list(self._rights)
        return right_canonical(qubit_sites(self._rights))

    def _measured(self, sites: list[Array], error: float) -> Compression:
        """Turn a compression of `_rights`, with its error, into one of the whole state.

        The two differ only for a large state. Then one sweep refits the sites, and measures them.
        """
        whole = self.tensors.cell
        if not is_large(whole):
            return Compression(sites, error)
        # A site that was joined from wires has 2^k levels, of which the state may use fewer.
        sites = [site[:, : tensor.shape[1]] for site, tensor in zip(sites, whole)]
        lefts = mirrored(right_canonical(mirrored(sites)))
        unknown_error = 1.0
        return Compression(*swept_closer(whole, lefts, unknown_error, sweeps=1))

    def uniform(self, rank: int) -> Compression:
        """Return the state with no bond between sites above `rank`."""
        if rank not in self._uniform:
            if self.tensors.is_open and rank <= _SMALL_RANK:
                sites, error = compressed_chain(self._rights, within(0, rank, None))
                self._uniform[rank] = self._measured(sites, error)
            else:
                self._uniform[rank] = Compression(*compressed(self.tensors, rank, None))
        return self._uniform[rank]

    def rules_out_exact(self, budget: Budget) -> bool:
        """Tell whether the exact circuits of a large chain cannot win, and so need no planning.

        That is so if even its compression to LARGE_BOND is too dear, or else faithful enough.
        """
        if not (self.tensors.is_open and is_large(self.tensors.cell)):
            return False
        chain, error = self.uniform(LARGE_BOND)
        if largest_bond(chain) <= MAX_BLOCK_BOND:
            return False  # blocks may be far shallower than the staircase that is priced here
        cost = _staircase_cost(chain, error)
        return _is_faithful_enough(cost.loss, budget) or _is_far_too_dear(cost, budget)

    def priced(self, budget: Budget) -> Compression:
        """Return `wire_rights`, compressed to the ranks that best suit a budget."""
        if budget not in self._priced:
            self._priced[budget] = _with_priced_ranks(self.wire_rights, budget)
        return self._priced[budget]

    def candidates(self, budget: Budget) -> Iterator[Candidate]:
        """Yield uniform truncations until more rank is of no use, and then one of priced ranks."""
        yield from self._uniform_candidates(budget)
        if self.tensors.is_open:
            chain, error = self.priced(budget)
            sites = _joined_into_sites(chain, self.tensors.offsets.tolist())
            yield from self._candidates_of(self._measured(sites, error))

    def product_candidates(self) -> Iterator[Candidate]:
        """Yield the circuits of a product of the wires, which meets any limit on gates.

        They are offered even if their fidelity rounds to zero, as it does on a long chain.
        """
        with suppress(Refusal):  # a ring that cannot be compressed
            yield from self._exact_candidates(self._product_state())

    def _product_state(self) -> Compression:
        """Return the state with every bond cut to rank 1, those within a site too."""
        tensors = self.tensors
        offsets = tensors.offsets
        to_rank_one = within(0, 1, None)
        if tensors.is_open:
            chain, error = compressed_chain(self.wire_rights, to_rank_one)
            return self._measured(_joined_into_sites(chain, offsets.tolist()), error)
        wires = int(offsets[-1])
        if len(tensors.cell) == 1 and wires > _MAX_CUT_OPEN:
            sites = self.uniform(1).cell
        else:
            cell = self.uniform(_CUT_OPEN_RANK).cell
            sites = cell * (tensors.length // len(cell))
        chain, _ = compressed_chain(right_canonical(qubit_sites(sites)), to_rank_one)
        product = _joined_into_sites(chain, offsets[: len(sites) + 1].tolist())
        product_cell = fixed_wire_cell(Tensors.freeze(product, tensors.length))
        kept = float(fidelity(fixed_wire_cell(tensors), product_cell, wires))
        return Compression(product, 1 - kept)

    def _uniform_candidates(self, budget: Budget) -> Iterator[Candidate]:
        """Yield the circuits of rising uniform ranks, until more rank is of no use."""
        all_costs: list[Cost] = []  # the latest rank's come first, and so win a tie
        for rank in _ranks_below(largest_bond(self.tensors.cell)):
            try:
                compression = self.uniform(rank)
            except Refusal:  # a ring that cannot be compressed to this rank
                continue
            candidates = list(self._candidates_of(compression))
            yield from candidates

            costs = [candidate.estimate(self.options.style) for candidate in candidates]
            all_costs = costs + all_costs
            is_hopeless = False
            if costs:
                is_hopeless = _cannot_win(costs, min(all_costs, key=budget.rank), budget)
            if compression.error < _EXACT_ERROR:
                return
            # A rank that fills its wires can cost less than a smaller one, so go on to the next.
            fills_its_wires = rank == 2 ** qubits(rank)
            is_enough = _is_faithful_enough(loss_of(1 - compression.error), budget)
            if fills_its_wires and (is_enough or is_hopeless):
                return

    def _candidates_of(self, compression: Compression) -> Iterator[Candidate]:
        """Yield the circuits of a compression, unless its fidelity rounds to zero."""
        if compression.error < 1:
            yield from self._exact_candidates(compression)

    def _exact_candidates(self, compression: Compression) -> Iterator[Candidate]:
        """Yield the exact circuits of a compression, as approximations of the whole state."""
        state = Tensors.freeze(compression.cell, self.tensors.length)
        with suppress(Refusal):  # an explicit choice that this state does not suit
            for candidate in exact_candidates(state, self.options):
                yield replace(candidate, error=math.sqrt(compression.error), state=state)


def _ranks_below(limit: int) -> Iterator[int]:
    """Yield the uniform ranks to try: 1 to 8, and then two for each doubling, as 12, 16, 24, 32."""
    for rank in range(1, limit):
        quarter = 2 ** qubits(rank) // 4  # of the levels that the rank's wires hold
        if rank <= _EVERY_RANK or rank % quarter == 0:
            yield rank


def _joined_into_sites(chain: list[Array], offsets: list[int]) -> list[Array]:
    """Join a tensor for each wire into one for each site. Site k starts at wire `offsets[k]`."""
    sites = []
    for first, stop in pairwise(offsets):
        if first < stop:
            sites.append(reduce(joined, chain[first:stop]))
        else:  # a site of one level has no wire, and only hands its bond on
            bond = len(chain[first % len(chain)])
            sites.append(np.eye(bond)[:, None])
    return sites


def _is_faithful_enough(loss: float, budget: Budget) -> bool:
    """Tell whether a loss is within the budget, and a smaller one would be worth nothing more."""
    return not budget.seeks_loss and loss <= budget.max_loss


def _is_far_too_dear(estimate: Cost, budget: Budget) -> bool:
    """Tell whether a circuit would break a limit on gates even at well below its estimate."""
    discounted = Cost(estimate.loss, estimate.cnots / _DISCOUNT, estimate.depth / _DISCOUNT)
    return not budget.affords(discounted)


def _cannot_win(costs: list[Cost], best: Cost, budget: Budget) -> bool:
    """Tell whether the circuits of one rank have so many gates that no larger rank can win.

    Either all are far too dear, or the noise of their gates alone loses more than the `best` cost
    so far does in all.
    """
    if all(_is_far_too_dear(cost, budget) for cost in costs):
        return True
    if not budget.noise:
        return False
    least_noise = min(cost._replace(loss=0).loss_under(budget.noise) for cost in costs)
    return least_noise > best.loss_under(budget.noise) and budget.allows(best)


def _staircase_cost(chain: list[Array], error: float) -> Cost:
    """Return a rough cost of the sequential circuit of a compression, from its ranks alone."""
    cnots = float(sum(_RANK_COSTS[len(tensor) - 1] for tensor in chain))
    return Cost(loss_of(1 - error), cnots, cnots / _CNOTS_PER_LAYER)


def _rule_at(log_price: float) -> RankRule:
    """Return the rule that gives a bond the rank of least price · CNOTs - ln(the weight kept)."""

    def rank(bond: int, weights: Array, lost: float) -> int:
        log_kept = np.log(weights.cumsum() + _LEAST_WEIGHT)
        penalties = math.exp(log_price) * _RANK_COSTS[: len(log_kept)] - log_kept
        return 1 + int(penalties.argmin())

    return rank


def _suitable_log_price(rights: list[Array], budget: Budget) -> float:
    """Return ln of the loss that one CNOT is worth, such that the compression suits the budget.

    Under noise that is a CNOT's own error rate, if the limits allow. Otherwise it is the highest
    price that keeps within a limit on the loss, or else the lowest whose gates are affordable.
    """

    def cost_at(log_price: float) -> Cost:
        chain, error = compressed_chain(rights, _rule_at(log_price), _QUICK_SWEEPS)
        return _staircase_cost(chain, error)

    if budget.noise:
        log_rate = math.log(budget.noise.cnot + _LEAST_RATE)
        if budget.allows(cost_at(log_rate)):
            return log_rate

    limits_loss = budget.max_loss < math.inf
    loss_per_site = min(budget.max_loss, _SMALL_LOSS) / len(rights)
    low = math.log(loss_per_site) - _LOG_PRICE_MARGIN
    high = _HIGHEST_LOG_PRICE
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        cost = cost_at(middle)
        # A higher price buys fewer gates, and loses more.
        may_rise = limits_loss and cost.loss <= budget.max_loss
        must_rise = not limits_loss and not budget.affords(cost)
        if may_rise or must_rise:
            low = middle
        else:
            high = middle
    return low if limits_loss else high


def _with_priced_ranks(rights: list[Array], budget: Budget) -> Compression:
    """Give each bond the rank that is worth its CNOTs, at the one price that suits the budget."""
    rule = _rule_at(_suitable_log_price(rights, budget))
    return Compression(*compressed_chain(rights, rule))
