"""What the sampled operations make of the pairs.

Each operation is on one qubit, so a term leaves a product of one small state on each bond. Bond k
holds β of block k - 1 and α of block k. Its state is a matrix with those as rows and columns.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, dagger, kron_all, padded
from pl_mpsprep._pickling import stored_as
from pl_mpsprep.qpd._basis import OPERATIONS, operations_of
from pl_mpsprep.qpd._scheme import Scheme
from pl_mpsprep.qpd._terms import Term

# The two sides of a block's register: its half of the pair on its left, and of that on its right.
ALPHA = 0
BETA = 1

NO_CIRCUIT = -1
"""Stands for the circuit of a term that needs none, because one of its pairs vanishes."""

# A state whose squared norm is no more than this is a rounding error, and counts as 0.
_VANISHED = 1e-28


class _Half(NamedTuple):
    """What acts on one half of a pair: its block's role, and the operation on each of its wires."""

    role: int
    operations: tuple[int, ...]


class _StateCatalogue:
    """Numbers the distinct states of a scheme's bonds, in the order in which they are asked for.

    Attributes:
        states, operations, turns: as in `SampledPairs`.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._role_of = scheme.roles.of_block
        self._halves: dict[tuple[int, int, int], _Half] = {}
        self._numbers: dict[tuple[_Half, _Half], int] = {}
        self.states: list[Array] = []
        self.operations: list[Array] = []
        self.turns: list[Array] = []

    def number(self, bond: int, choices: dict[int, int]) -> int:
        """Return the number of a bond's state, and append that state to the lists if it is new.

        `choices` has the choice of each block whose choice is not 0.
        """
        left_block = (bond - 1) % len(self._role_of)
        beta = self._half(left_block, choices.get(left_block, 0), BETA)
        alpha = self._half(bond, choices.get(bond, 0), ALPHA)
        if (beta, alpha) not in self._numbers:
            self._numbers[beta, alpha] = len(self.states)
            self._add_state(bond, beta, alpha)
        return self._numbers[beta, alpha]

    def _half(self, block: int, choice: int, side: int) -> _Half:
        """Return what one choice of a block's mixture does to its α or its β."""
        role = int(self._role_of[block])
        key = role, choice, side
        if key not in self._halves:
            mixture = self._scheme.mixtures[role]
            operations = operations_of(mixture.table.terms[choice], mixture.width)
            alpha_width, _ = self._scheme.block(block).widths
            if side == ALPHA:
                self._halves[key] = _Half(role, tuple(operations[:alpha_width]))
            else:
                self._halves[key] = _Half(role, tuple(operations[alpha_width:]))
        return self._halves[key]

    def _add_state(self, bond: int, beta: _Half, alpha: _Half) -> None:
        """Append the state that some operations on its two halves make of a bond's pair."""
        width = len(beta.operations)
        left_mixture = self._scheme.mixtures[beta.role]
        right_mixture = self._scheme.mixtures[alpha.role]
        beta_turns = left_mixture.turns[left_mixture.width - width :]
        alpha_turns = right_mixture.turns[:width]
        turns = np.concatenate([beta_turns, alpha_turns])
        operations = np.array([*beta.operations, *alpha.operations], int)
        matrices = dagger(turns) @ OPERATIONS[operations] @ turns
        on_beta = kron_all(matrices[:width])
        on_alpha = kron_all(matrices[width:])
        amplitudes = padded(self._scheme.block(bond).left.pair, (2**width,))
        # As a matrix, the pair is diag(amplitudes).
        self.states.append((on_beta * amplitudes) @ on_alpha.T)
        self.operations.append(operations)
        self.turns.append(turns)


@stored_as("SampledPairs")
class SampledPairs:
    """The distinct states of the bonds under some terms, each known by a number.

    Attributes:
        count: the number of blocks, which is also that of the bonds.
        states: by number, each state as a matrix (β, α). They are not normalised.
        operations, turns: by number, what makes each state of a pair: on each wire of β and then
            of α, an index into `OPERATIONS`, and the rotation that turns it.
        defaults: each bond's state when both its blocks take their likeliest operations.
        changes: for each term, by bond, the state of each bond that it takes off its default.
    """

    def __init__(self, scheme: Scheme, terms: Sequence[Term]) -> None:
        self.scheme = scheme
        self.count = len(scheme.roles.of_block)
        # The next two lines fill the catalogue's lists with each state that they meet.
        catalogue = _StateCatalogue(scheme)
        self.defaults = self._default_states(catalogue)
        self.changes = [self._changed_states(catalogue, term) for term in terms]
        self.states = catalogue.states
        self.operations = catalogue.operations
        self.turns = catalogue.turns

    def _default_states(self, catalogue: _StateCatalogue) -> Array:
        """Return the number of each bond's state when every block takes choice 0.

        New states are added to `catalogue`. Bonds between the same two roles share their state, so
        only the first of those is looked up.
        """
        right_roles = self.scheme.roles.of_block
        left_roles = np.roll(right_roles, 1)
        codes = left_roles * self.count + right_roles
        _, first_bonds, index = np.unique(codes, return_index=True, return_inverse=True)
        return np.array([catalogue.number(bond, {}) for bond in first_bonds.tolist()])[index]

    def _changed_states(self, catalogue: _StateCatalogue, term: Term) -> dict[int, int]:
        """Return {bond: number of its state} for both bonds of each block that a term lists.

        New states are added to `catalogue`.
        """
        choices = dict(term)
        bonds = [bond for block in choices for bond in self.bonds_of(block)]
        return {bond: catalogue.number(bond, choices) for bond in bonds}

    def bonds_of(self, block: int) -> tuple[int, int]:
        """Return the bonds of a block's α and of its β: that on its left, and that on its right."""
        return block, (block + 1) % self.count

    def blocks_on(self, bond: int) -> tuple[int, int]:
        """Return the blocks whose α and whose β are on a bond: on its right, and on its left."""
        return bond, (bond - 1) % self.count

    @cached_property
    def entries(self) -> Array:
        """Each state that a term changes, as the three rows (term, bond, state), by rising bond."""
        found = []
        for term, changes in enumerate(self.changes):
            found += [(term, bond, state) for bond, state in changes.items()]
        terms, bonds, states = np.array(found, int).reshape(-1, 3).T
        order = np.argsort(bonds, kind="stable")
        return np.stack([terms[order], bonds[order], states[order]])

    def at(self, bonds: Sequence[int]) -> Array:
        """Return the number of the state of some bonds under each term, as (term, bond)."""
        result = np.tile(self.defaults[list(bonds)], (len(self.changes), 1))
        changed_terms, changed_bonds, changed_states = self.entries
        for column, bond in enumerate(bonds):
            first, stop = changed_bonds.searchsorted([bond, bond + 1])
            result[changed_terms[first:stop], column] = changed_states[first:stop]
        return result

    def stacked(self, numbers: Array) -> Array:
        """Return the states of some numbers, all of one bond's size, as (state, β, α)."""
        distinct, index = np.unique(numbers, return_inverse=True)
        return np.array([self.states[number] for number in distinct])[index]

    def densities(self, numbers: Array, side: int) -> Array:
        """Return the normalised density matrix of the `ALPHA` or the `BETA` in some states."""
        squared_norms = np.maximum(self.state_norms[numbers, None, None], _VANISHED)
        states = self.stacked(numbers) / squared_norms**0.5
        if side == ALPHA:
            states = states.swapaxes(1, 2)
        return states @ dagger(states)

    @cached_property
    def state_norms(self) -> Array:
        """Each state's squared norm. With sectors the bonds are entangled, and it is left at 1."""
        if self.scheme.has_sectors:
            return np.ones(len(self.states))
        norms = np.array([np.vdot(state, state).real for state in self.states])
        norms[norms <= _VANISHED] = 0
        return norms

    @cached_property
    def norms(self) -> Array:
        """Each term's squared norm, which is the product of those of its bonds' states."""
        vanishes = self.state_norms == 0
        logs = np.log(np.where(vanishes, 1, self.state_norms))
        # A product is kept as two sums: the count of its zeros, and the logarithm of the rest.
        # So each term can start from the defaults, and swap only the factors that it changes.
        zeros_and_logs = np.stack([vanishes, logs], axis=1)
        sums = np.tile(zeros_and_logs[self.defaults].sum(axis=0), (len(self.changes), 1))
        terms, bonds, states = self.entries
        np.add.at(sums, terms, zeros_and_logs[states] - zeros_and_logs[self.defaults[bonds]])
        zero_counts, log_norms = sums.T
        return np.where(zero_counts > 0, 0, np.exp(log_norms))


class Distinct(NamedTuple):
    """Terms, sorted into classes that are numbered by their first terms.

    Attributes:
        first_terms: the first term of each class.
        which: each term's class, or `NO_CIRCUIT`.
    """

    first_terms: Array
    which: Array


@stored_as("Surroundings")
class Surroundings:
    """The pairs that some touched blocks see. All others change only the norm.

    Attributes:
        touched: those blocks, in order.
        neighbours: the other blocks that share a bond with one of them.
        bonds: the bonds of the touched blocks; with sectors, every bond.
        numbers: the states of those bonds, as (term, bond).
        inside: for each term, the squared norm of the pairs on those bonds.
        outside: for each term, the squared norm of the other pairs, or 0 if any pair vanishes.
    """

    def __init__(self, pairs: SampledPairs, touched: Collection[int]) -> None:
        self.touched = sorted(touched)
        near_bonds = {bond for block in touched for bond in pairs.bonds_of(block)}
        near_blocks = {block for bond in near_bonds for block in pairs.blocks_on(bond)}
        self.neighbours = sorted(near_blocks.difference(touched))
        if pairs.scheme.has_sectors:
            self.bonds = list(range(pairs.count))
        else:
            self.bonds = sorted(near_bonds)
        self.numbers = pairs.at(self.bonds)
        self.inside = pairs.state_norms[self.numbers].prod(axis=1)
        self.outside = pairs.norms / np.where(self.inside != 0, self.inside, 1)

    @property
    def blocks(self) -> list[int]:
        """The touched blocks, and then their neighbours."""
        return [*self.touched, *self.neighbours]

    def distinct(self, numbers: Array) -> Distinct:
        """Sort the terms that do not vanish by their rows of `numbers`, which is (term, bond)."""
        alive = np.flatnonzero(self.outside)
        # A column of zeros lets numpy compare the rows even if there are no bonds.
        rows = np.column_stack([np.zeros(len(alive), int), numbers[alive]])
        _, firsts, classes = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        # numpy has numbered the classes by their rows, and not by their first terms.
        order = np.argsort(firsts)
        renumbered = np.argsort(order)
        which = np.full(len(numbers), NO_CIRCUIT)
        which[alive] = renumbered[classes.ravel()]
        return Distinct(alive[firsts[order]], which)
