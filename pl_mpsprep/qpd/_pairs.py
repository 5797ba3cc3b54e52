"""What the sampled operations make of the pairs.

Each operation is on one qubit, so a term leaves a product of one small state on each bond. Bond k
holds β of block k - 1 and α of block k. Its state is a matrix with those as rows and columns.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from operator import itemgetter

import numpy as np

from pl_mpsprep._linalg import Array, dagger, kron_all, padded
from pl_mpsprep._pickling import stored_as
from pl_mpsprep.qpd._basis import OPERATIONS, digits
from pl_mpsprep.qpd._scheme import Scheme
from pl_mpsprep.qpd._terms import Term

_VANISHED = 1e-28

_Half = tuple[int, tuple[int, ...], int]  # a block's place, its operations on one side, that side


@stored_as("SampledPairs")
class SampledPairs:
    """The distinct states of the bonds under some terms, each known by a number.

    Attributes:
        defaults: each bond's state when both its blocks take their likeliest operations.
        changes: for each term, the state of each bond that it takes off its default.
    """

    def __init__(self, scheme: Scheme, terms: Sequence[Term]) -> None:
        self.scheme, self._places = scheme, scheme.kinds[1]
        self.count = count = len(self._places)
        self.states: list[Array] = []
        self.operations: list[Array] = []  # of each state: its operations and turns, wire by wire
        self.turns: list[Array] = []
        self._numbers: dict[tuple[_Half, _Half], int] = {}
        self._halves: dict[tuple[int, int, int], _Half] = {}
        keys = np.roll(self._places, 1) * len(self._places) + self._places
        _, firsts, index = np.unique(keys, return_index=True, return_inverse=True)
        self.defaults = np.array([self._number(bond, {}) for bond in firsts.tolist()])[index]
        self.changes = [
            {bond: self._number(bond, ranks) for k in ranks for bond in (k, (k + 1) % count)}
            for ranks in map(dict, terms)
        ]

    def _half(self, block: int, rank: int, side: int) -> _Half:
        if (key := (int(self._places[block]), rank, side)) not in self._halves:
            mixture, left = self.scheme.mixtures[key[0]], self.scheme.block(block).widths[0]
            operations = digits(mixture.table.terms[rank], mixture.width).tolist()
            own = operations[left:] if side else operations[:left]
            self._halves[key] = key[0], tuple(own), side
        return self._halves[key]

    def _number(self, bond: int, ranks: dict[int, int]) -> int:
        before = (bond - 1) % self.count
        key = self._half(before, ranks.get(before, 0), 1), self._half(bond, ranks.get(bond, 0), 0)
        if key not in self._numbers:
            (first, operations, _), (second, others, _) = key
            width, mixtures = len(operations), self.scheme.mixtures
            betas = mixtures[first].turns[mixtures[first].width - width :]
            turns = np.concatenate([betas, mixtures[second].turns[:width]])
            matrices = dagger(turns) @ OPERATIONS[[*operations, *others]] @ turns
            pair = padded(self.scheme.block(bond).left.pair, (1 << width,))
            self._numbers[key] = len(self.states)
            self.states.append(kron_all(matrices[:width]) * pair @ kron_all(matrices[width:]).T)
            self.operations.append(np.array([*operations, *others], int))
            self.turns.append(turns)
        return self._numbers[key]

    @cached_property
    def entries(self) -> Array:
        """`changes` as the three rows (term, bond, state), by rising bond."""
        found = [(row, *item) for row, own in enumerate(self.changes) for item in own.items()]
        return np.array(sorted(found, key=itemgetter(1)), int).reshape(-1, 3).T.copy()

    def at(self, bonds: Sequence[int]) -> Array:
        """Return the state of some bonds under each term, as (term, bond)."""
        result = np.tile(self.defaults[list(bonds)], (len(self.changes), 1))
        for column, bond in enumerate(bonds):
            first, stop = self.entries[1].searchsorted([bond, bond + 1])
            rows, _, numbers = self.entries[:, first:stop]
            result[rows, column] = numbers
        return result

    def stacked(self, numbers: Array) -> Array:
        """Return some states of one bond."""
        distinct, index = np.unique(numbers, return_inverse=True)
        return np.array([self.states[number] for number in distinct])[index]

    def densities(self, numbers: Array, side: int) -> Array:
        """Return the normalised state of the α (side 0) or the β in some states of a bond."""
        norms = np.maximum(self.state_norms[numbers, None, None], _VANISHED)
        states = self.stacked(numbers) / norms**0.5
        states = states if side else states.swapaxes(1, 2)
        return states @ dagger(states)

    @cached_property
    def state_norms(self) -> Array:
        """Each state's squared norm. With sectors the bonds are entangled, and it is left at 1."""
        if self.scheme.partition.chain.label_width:
            return np.ones(len(self.states))
        norms = np.array([np.vdot(state, state).real for state in self.states])
        return norms * (norms > _VANISHED)

    @cached_property
    def norms(self) -> Array:
        """Each term's squared norm."""
        own = self.state_norms
        both = np.stack([own == 0, np.log(np.where(own, own, 1))], axis=1)
        totals = np.tile(both[self.defaults].sum(axis=0), (len(self.changes), 1))
        rows, bonds, numbers = self.entries
        np.add.at(totals, rows, both[numbers] - both[self.defaults[bonds]])
        return np.where(totals[:, 0] > 0.5, 0, np.exp(totals[:, 1]))


@stored_as("Surroundings")
class Surroundings:
    """The pairs that some touched blocks see. All others change only the norm.

    Attributes:
        bonds: the bonds of the touched blocks; with sectors, every bond.
        neighbours: the other blocks that have a half on one of those.
        numbers: their states, as (term, bond).
        outside: for each term, the squared norm of the other pairs, or 0 if any pair vanishes.
    """

    def __init__(self, pairs: SampledPairs, touched: Collection[int]) -> None:
        count, self.touched = pairs.count, sorted(touched)
        near = {(block + side) % count for block in touched for side in (0, 1)}
        self.bonds = sorted(range(count) if pairs.scheme.partition.chain.label_width else near)
        self.neighbours = sorted({(b - side) % count for b in near for side in (0, 1)} - {*touched})
        self.numbers = pairs.at(self.bonds)
        self.inside = pairs.state_norms[self.numbers].prod(axis=1)
        self.outside = pairs.norms / np.where(self.inside, self.inside, 1)

    def distinct(self, numbers: Array) -> tuple[Array, Array]:
        """Return a term for each distinct row of `numbers`, and each term's row, or -1 for none."""
        alive, which = np.flatnonzero(self.outside), np.full(len(numbers), -1)
        rows = np.column_stack([np.zeros(len(alive), int), numbers[alive]])
        _, firsts, index = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        which[alive] = np.argsort(order)[index.ravel()]
        return alive[firsts[order]], which
