"""The blocks, gauge and mixtures of an estimate, and its sampling overhead.

Blocks go by their numbers along the chain. Those with equal tensors are of one *kind*. A block's
*role* is its kind and whether it is touched, and all blocks of one role share a mixture.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.blocks.partition import Partition
from pl_mpsprep.qpd._isometries import circuit_tensors, fixed_correction, realise
from pl_mpsprep.qpd._mixture import Mixture
from pl_mpsprep.qpd._terms import Term

# The most coefficients in all the distinct mixtures together, which are held in memory.
_MAX_TERMS = 2**26
# An eigenvalue of J†J up to this counts as 0.
_EMPTY_LEVEL = 1e-12
# From about this exponent on, `math.exp` overflows.
_MAX_EXPONENT = 700


def blocks_of(partition: Partition, wires: Collection[int]) -> tuple[int, ...]:
    """Return the blocks that some wires touch, in order. Wires beyond the chain touch none."""
    return tuple(wires_by_block(partition, wires))


def wires_by_block(partition: Partition, wires: Collection[int]) -> dict[int, tuple[int, ...]]:
    """Return for each block that some wires touch those wires in order, counted from its first."""
    on_chain = sorted(wire for wire in wires if wire < partition.chain.wires)
    blocks = partition.cuts.searchsorted(on_chain, side="right") - 1
    found: dict[int, list[int]] = {}
    for wire, block in zip(on_chain, blocks.tolist()):
        found.setdefault(block, []).append(wire - int(partition.cuts[block]))
    return {block: tuple(own_wires) for block, own_wires in found.items()}


@stored_as("Role")
class Role(NamedTuple):
    """A kind of block, and whether the user's gates or observables touch it."""

    kind: int
    is_touched: bool


@stored_as("Roles")
class Roles(NamedTuple):
    """The distinct roles in a scheme, and for each block the number of its own among those."""

    distinct: list[Role]
    of_block: Array


@stored_as("Scheme")
@dataclass(frozen=True, eq=False)
class Scheme:
    """A partition in which the blocks at `touched` keep their isometries."""

    partition: Partition
    touched: tuple[int, ...]
    isometry: str

    def block(self, number: int) -> Block:
        """Return a block by its number along the chain."""
        return self.partition.blocks[self.partition.kinds[number]]

    def mixture(self, number: int) -> Mixture:
        """Return the mixture of a block, by the block's number along the chain."""
        return self.mixtures[self.roles.of_block[number]]

    @property
    def has_sectors(self) -> bool:
        """Whether the state has several sectors, whose label entangles all its pairs."""
        return self.partition.chain.label_width > 0

    @cached_property
    def roles(self) -> Roles:
        """The roles of the blocks."""
        kinds = self.partition.kinds
        # One integer stands for each role, so that numpy can find the distinct ones.
        codes = 2 * kinds
        codes[list(self.touched)] += 1
        distinct_codes, of_block = np.unique(codes, return_inverse=True)
        distinct = [Role(code // 2, code % 2 == 1) for code in distinct_codes.tolist()]
        return Roles(distinct, of_block)

    @cached_property
    def mixtures(self) -> list[Mixture]:
        """The mixture of each distinct role.

        Only the Bell isometry changes a block's correction. Without it, two roles of one kind
        share their mixture.

        `Refusal` is raised if they would have more than `_MAX_TERMS` coefficients in all.
        """
        uses_bell = self.isometry == "bell"
        keys = [(role.kind, role.is_touched and uses_bell) for role in self.roles.distinct]
        blocks = self.partition.blocks
        term_count = sum(16 ** sum(blocks[kind].widths) for kind, _ in set(keys))
        if term_count > _MAX_TERMS:
            raise Refusal(
                f"The distinct corrections have more than the limit of {_MAX_TERMS:,} terms in "
                "all. Use a larger block_size, compress the state, or use MPSStatePrep."
            )
        made = {}
        for kind, has_bell in dict.fromkeys(keys):
            if has_bell:
                correction = realise(blocks[kind], "bell", live=None).operator
            else:
                correction = fixed_correction(blocks[kind])
            made[kind, has_bell] = Mixture(as_numpy(correction))
        return [made[key] for key in keys]

    def is_full(self, kind: int) -> bool:
        """Tell whether the pairs fill every level of the register of a kind of block."""
        block = self.partition.blocks[kind]
        register_levels = 2 ** sum(block.widths)
        return len(block.gram) == register_levels and block.spectrum[0] > _EMPTY_LEVEL

    @cached_property
    def completions(self) -> dict[int, list[Array]]:
        """By kind, what a touched block's circuit does to every level of its register.

        Each is a chain of tensors from α to β. Only kinds whose pairs leave some levels empty are
        listed, since J says nothing of those levels.
        """
        return {
            role.kind: circuit_tensors(self.partition.blocks[role.kind], self.isometry)
            for role in self.roles.distinct
            if role.is_touched and not self.is_full(role.kind)
        }

    @cached_property
    def overhead(self) -> float:
        """(Π‖γ‖₁ / ‖ψ‖²)²: the factor on the variance under plain sampling."""
        log_norms = np.log([mixture.norm for mixture in self.mixtures])[self.roles.of_block]
        log_overhead = 2 * (log_norms.sum() - self.partition.chain.log_norm)
        if log_overhead < _MAX_EXPONENT:
            return math.exp(log_overhead)
        return math.inf

    @property
    def observed_share(self) -> float:
        """The share of the choices other than 0 that are expected to fall on touched blocks."""
        by_role = np.array([mixture.table.probabilities[1:].sum() for mixture in self.mixtures])
        by_block = by_role[self.roles.of_block]
        total = by_block.sum()
        if total == 0:
            return 0.0
        return float(by_block[list(self.touched)].sum() / total)

    def weights(self, terms: Sequence[Term]) -> Array:
        """Return Π γ / (p ‖ψ‖²) for each term, where p is its probability.

        That is the root of the overhead, with the sign of the term's product of coefficients.
        """
        role_of = self.roles.of_block
        signs_by_role = [mixture.table.signs for mixture in self.mixtures]
        likeliest_sign = np.array([signs[0] for signs in signs_by_role])[role_of].prod()
        relative_signs = []
        for term in terms:
            sign = 1
            for block, choice in term:
                signs = signs_by_role[role_of[block]]
                if signs[choice] != signs[0]:
                    sign = -sign
            relative_signs.append(sign)
        return likeliest_sign * self.overhead**0.5 * np.array(relative_signs)
