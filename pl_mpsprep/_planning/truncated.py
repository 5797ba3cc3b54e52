"""The exact circuits of compressed states."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, reduce
from itertools import count, pairwise

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.budget import Budget, Cost, loss_of
from pl_mpsprep._linalg import Array, joined, qubits
from pl_mpsprep._mps.canonical import LARGE_BOND, gauged, is_large, qubit_sites, right_canonical
from pl_mpsprep._mps.chain import MAX_BLOCK_BOND
from pl_mpsprep._mps.compression import compressed, compressed_chain, refitted, within
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.exact import exact_candidates
from pl_mpsprep._planning.options import Options

_RANKS = np.arange(1, 1 << 12)
_RANK_COSTS = np.array([rank * (1 << qubits(rank)) / 2 for rank in _RANKS.tolist()]) * (_RANKS > 1)
"""About the CNOTs that a bond of each rank adds to a staircase."""
_BISECTIONS = 9
_QUICK_SWEEPS = 2


class Truncations:
    """The compressions of one state, each made once.

    Small ranks of a large state are cut from its compression to LARGE_BOND. Only their last sweep,
    which measures them, reads it in full.
    """

    def __init__(self, tensors: Tensors, options: Options) -> None:
        self._given, self.options = tensors, options
        self._uniform: dict[int, tuple[list[Array], float]] = {}
        self._priced: dict[Budget, tuple[list[Array], float]] = {}

    @cached_property
    def tensors(self) -> Tensors:
        """The whole state. An open chain is gauged here, once for all who read it."""
        return gauged(self._given) if self._given.is_open else self._given

    @cached_property
    def _rights(self) -> Sequence[Array]:
        cell = self.tensors.cell
        return right_canonical(self.uniform(LARGE_BOND)[0]) if is_large(cell) else cell

    @cached_property
    def wire_rights(self) -> list[Array]:
        """An open chain, right-canonical, with a site for each wire and with no large bond."""
        plain = all(tensor.shape[1] == 2 for tensor in self._rights)
        return list(self._rights) if plain else right_canonical(qubit_sites(self._rights))

    def _measured(self, sites: list[Array], error: float) -> tuple[list[Array], float]:
        """Return a compression of `_rights` as one of the whole state, with its own error."""
        if not is_large(cell := self.tensors.cell):
            return sites, error
        sites = [site[:, : tensor.shape[1]] for site, tensor in zip(sites, cell)]
        return refitted(cell, mirrored(right_canonical(mirrored(sites))), 1.0, 1)

    def uniform(self, rank: int) -> tuple[list[Array], float]:
        """Return the cell with no bond between sites above `rank`, and 1 - fidelity."""
        if rank not in self._uniform:
            self._uniform[rank] = (
                self._measured(*compressed_chain(self._rights, within(0, rank, None)))
                if self.tensors.is_open and rank <= LARGE_BOND // 4
                else compressed(self.tensors, rank, None)
            )
        return self._uniform[rank]

    def rules_out_exact(self, budget: Budget) -> bool:
        """Tell whether a large state's compression is too dear, or else faithful enough."""
        if not (self.tensors.is_open and is_large(self.tensors.cell)):
            return False
        chain, error = self.uniform(LARGE_BOND)
        cost = _cost(chain, error)
        enough = budget.seeks != "loss" and cost.loss <= budget.max_loss
        has_blocks = max(map(len, chain)) <= MAX_BLOCK_BOND  # which may be far shallower
        return not has_blocks and (enough or not budget.affords(_discounted(cost)))

    def priced(self, budget: Budget) -> tuple[list[Array], float]:
        """Return `wire_rights` with the ranks that best suit a budget, and 1 - fidelity."""
        if budget not in self._priced:
            self._priced[budget] = _priced_ranks(self.wire_rights, budget)
        return self._priced[budget]

    def candidates(self, budget: Budget) -> Iterator[Candidate]:
        """Yield uniform truncations until more rank is of no use, and then one of priced ranks."""
        largest, best = max(map(len, self.tensors.cell)), None
        for rank in (r for r in count(1) if r <= 8 or r % (1 << qubits(r) - 2) == 0):
            if rank >= largest:
                break
            cell, error = self.uniform(rank)
            offers = list(self._offers(cell, error))
            yield from offers
            costs = [offer.estimate(self.options.style) for offer in offers]
            hopeless = all(not budget.affords(_discounted(cost)) for cost in costs)
            if budget.noise and costs:
                best = min([*costs, best or costs[0]], key=budget.rank)
                gates = min(cost._replace(loss=0).loss_under(budget.noise) for cost in costs)
                hopeless |= gates > best.loss_under(budget.noise) and budget.allows(best)
            # A rank that fills its wires can cost less than a smaller one.
            enough = budget.seeks != "loss" and loss_of(1 - error) <= budget.max_loss
            if error < 1e-13 or (rank & (rank - 1) == 0 and (enough or (costs and hopeless))):
                break
        if self.tensors.is_open:
            chain, error = self.priced(budget)
            ends = pairwise(self.tensors.offsets.tolist())
            sites = [
                reduce(joined, chain[a:b]) if a < b else np.eye(len(chain[a % len(chain)]))[:, None]
                for a, b in ends
            ]
            yield from self._offers(*self._measured(sites, error))

    def _offers(self, cell: list[Array], error: float) -> Iterator[Candidate]:
        state = Tensors.freeze(cell, self.tensors.length)
        with suppress(Refusal):  # an explicit choice that this state does not suit
            for candidate in exact_candidates(state, self.options) if error < 1 else ():
                yield replace(candidate, error=math.sqrt(error), state=state)


def _discounted(cost: Cost) -> Cost:
    return Cost(cost.loss, cost.cnots / 2, cost.depth / 2)


def _cost(chain: list[Array], error: float) -> Cost:
    cnots = float(sum(_RANK_COSTS[len(tensor) - 1] for tensor in chain))
    return Cost(loss_of(1 - error), cnots, cnots / 4)


def _priced_ranks(rights: list[Array], budget: Budget) -> tuple[list[Array], float]:
    """Give each bond the rank that is worth its CNOTs, at the one price that suits the budget."""

    def at(log_price: float, *sweeps: int) -> tuple[list[Array], float]:
        def rank(bond: int, weights: Array, lost: float) -> int:
            kept = np.log(weights.cumsum() + 1e-300)
            return 1 + int((math.exp(log_price) * _RANK_COSTS[: len(kept)] - kept).argmin())

        return compressed_chain(rights, rank, *sweeps)

    def cost(log_price: float) -> Cost:
        return _cost(*at(log_price, _QUICK_SWEEPS))

    if budget.noise and budget.allows(cost(price := math.log(budget.noise.cnot + 1e-12))):
        return at(price)
    low, high = math.log(min(budget.max_loss, 1e-3) / len(rights)) - 14, 2.0
    by_loss = budget.max_loss < math.inf
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        dearer = (
            cost(middle).loss <= budget.max_loss if by_loss else not budget.affords(cost(middle))
        )
        low, high = (middle, high) if dearer else (low, middle)
    return at(low if by_loss else high)
