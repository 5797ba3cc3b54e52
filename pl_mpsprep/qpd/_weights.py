"""The factors of the estimator that are known before any circuit runs."""

from collections.abc import Sequence

import numpy as np
import torch

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import Tensor
from pl_mpsprep.qpd._basis import coefficients
from pl_mpsprep.qpd._isometries import Realised, live_correction, realise
from pl_mpsprep.qpd._live import LiveChain, absorb_ends, live_gram, norm
from pl_mpsprep.qpd._scheme import Scheme
from pl_mpsprep.qpd._terms import Product, Term

_GRADIENT_COVER = 0.5


class Weights:
    """The blocks of a scheme, built for fixed tensors or for a trainable `cell`."""

    def __init__(self, scheme: Scheme, cell: Sequence[Tensor] | None) -> None:
        self._scheme, layout = scheme, scheme.layout
        kinds, self.places = scheme.kinds
        chain = LiveChain(cell, layout.chain) if cell else None
        lives = [chain.block(block) if chain else None for block in layout.blocks]
        grams = [live_gram(block, live) for block, live in zip(layout.blocks, lives) if live]
        self.realised: dict[int, Realised] = {
            place: realise(layout.blocks[kind], scheme.isometry, lives[kind])
            for place, (kind, touched) in enumerate(kinds)
            if touched
        }
        self._operators: dict[int, torch.Tensor] = {}
        self._log_norm = torch.tensor(layout.chain.log_norm, dtype=torch.float64)
        if chain:
            self._log_norm = norm(layout, grams).log()
            operators = [
                self.realised[place].operator
                if touched
                else live_correction(layout.blocks[kind], grams[kind])
                for place, (kind, touched) in enumerate(kinds)
            ]
            site_dependent = len(kinds) == len(self.places)
            ends = absorb_ends(layout, operators) if site_dependent and layout.chain.is_open else ()
            self._operators = {k: operator for k, operator in enumerate(operators) if k not in ends}
        cover = _GRADIENT_COVER / len(self.places)
        self._tables = [
            mixture.table(cover if place in self._operators else 0.0)
            for place, mixture in enumerate(scheme.mixtures)
        ]
        self.product = Product([probabilities for _, probabilities, _ in self._tables], self.places)

    def index(self, block: int, rank: int) -> int:
        """Return the product of operations that a block's rank stands for."""
        return int(self._tables[self.places[block]][0][rank])

    def zeros(self, term: Term) -> int:
        """Count a term's zero coefficients. With two, neither it nor its derivative is anything."""
        return sum(not self._tables[self.places[block]][2][rank] for block, rank in term)

    def _quotients(self, place: int, ranks: Array) -> torch.Tensor:
        """Return γ / p for some ranks of one mixture."""
        indices, probabilities, gamma = (column[ranks] for column in self._tables[place])
        if place not in self._operators:
            return torch.tensor(gamma / probabilities)
        turn = torch.tensor(self._scheme.mixtures[place].turn)
        live = coefficients(turn @ self._operators[place] @ turn.mH, indices)
        return live / torch.tensor(probabilities)

    def of(self, terms: Sequence[Term]) -> torch.Tensor:
        """Return Π γ / (p ‖ψ‖²) for each term, with the probabilities p held constant."""
        used: list[dict[int, int]] = [{0: 0} for _ in self._tables]
        for term in terms:
            for block, rank in term:
                ranks = used[self.places[block]]
                ranks.setdefault(rank, len(ranks))
        quotients = [
            self._quotients(place, np.array(list(ranks))) for place, ranks in enumerate(used)
        ]
        firsts = torch.stack([values[0] for values in quotients])
        counts = torch.tensor(np.bincount(self.places))
        common = (firsts.sign() ** counts).prod() * (
            (firsts.abs().log() * counts).sum() - self._log_norm
        ).exp()

        offsets = np.cumsum([0, *map(len, used)])
        entries = np.zeros((len(terms), max(map(len, terms), default=0)), dtype=int)
        for row, term in zip(entries, terms):
            places = [(self.places[block], rank) for block, rank in term]
            row[: len(term)] = [offsets[place] + used[place][rank] for place, rank in places]
        return common * torch.cat([values / values[0] for values in quotients])[entries].prod(dim=1)
