"""The blocks, gauge and mixtures of an estimate, and its sampling overhead."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached
from scipy.spatial.transform import Rotation

from pl_mpsprep._constructions.block import Block
from pl_mpsprep._linalg import (
    PAULIS,
    Array,
    dagger,
    kron_all,
    one_thread,
    pauli_coefficients,
    qubits,
)
from pl_mpsprep._mps.chain import chain_of
from pl_mpsprep._mps.tensors import Tensors, as_numpy
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.blocks.gauge import Gauges, optimised, schmidt_floor
from pl_mpsprep._planning.blocks.partition import (
    Partition,
    Partitions,
    beyond_blocks,
    blocks_apply,
    requested_sizes,
)
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep.qpd._basis import check_width, decompose
from pl_mpsprep.qpd._isometries import circuit_tensors, fixed_correction, realise
from pl_mpsprep.qpd._terms import Term

DEFAULT_MAX_OVERHEAD = 10.0
_MAX_TERMS = 1 << 26
CHEAP_QUBITS = 4
_ROUNDING = 2e-14


@stored_as("Table")
class Table(NamedTuple):
    """Terms by their index, their probabilities in falling order, and their coefficients' signs."""

    terms: Array
    probabilities: Array
    signs: Array


def _principal_turns(correction: Array) -> Array:
    """Return for each qubit the rotation that puts the correction's main axes on X, Y and Z."""
    width = qubits(len(correction))
    tensor = pauli_coefficients(correction).real.reshape((4,) * width)
    turns = []
    for qubit in range(width):
        # Words on this qubit alone are the cheapest, so they have no say in its axes.
        rows = np.moveaxis(tensor, qubit, 0).reshape(4, -1)[1:, int(width > 1) :]
        axes = np.linalg.eigh(rows @ rows.T)[1]
        *vector, scalar = Rotation.from_matrix(axes.T * np.sign(np.linalg.det(axes))).as_quat()
        turns.append(scalar * PAULIS[0] - 1j * np.tensordot(vector, PAULIS[1:], 1))
    return np.array(turns).reshape(width, 2, 2)


@stored_as("Mixture")
class Mixture:
    """The decomposition of turn · correction · turn†, with `turn` a rotation of each qubit.

    Rotations cost no CNOT, so they are a free part of the gauge.
    """

    def __init__(self, correction: Array) -> None:
        self.correction, self.width = correction, qubits(len(correction))
        options = [_principal_turns(correction)]
        if self.width <= CHEAP_QUBITS:
            options.insert(0, np.tile(np.eye(2), (self.width, 1, 1)))
        norms = [float(np.abs(self._gamma(turns, correction)).sum()) for turns in options]
        best = int(norms[-1] < norms[0] * (1 - 1e-9))
        self.turns, self.norm = options[best], norms[best]

    @staticmethod
    def _gamma(turns: Array, correction: Array) -> Array:
        turn = kron_all(turns)
        return decompose(turn @ correction @ dagger(turn)).reshape(-1)

    @cached_property
    def table(self) -> Table:
        """The terms whose coefficients are not zero."""
        gamma = self._gamma(self.turns, self.correction)
        sizes = np.abs(gamma) * (np.abs(gamma) >= _ROUNDING * np.abs(gamma).max())
        terms = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        signs = np.sign(gamma[terms]).astype(np.int8)
        return Table(terms.astype(np.int32), sizes[terms] / sizes.sum(), signs)


def blocks_of(partition: Partition, wires: Collection[int]) -> tuple[int, ...]:
    """Return the blocks that some wires touch. Any beyond the chain touch none."""
    own = [wire for wire in wires if wire < partition.chain.wires]
    return tuple(np.unique(partition.cuts.searchsorted(own, side="right") - 1).tolist())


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

    @cached_property
    def kinds(self) -> tuple[list[tuple[int, bool]], Array]:
        """The distinct (kind of block, whether it is touched), and each block's place there."""
        marked = np.isin(np.arange(len(self.partition.kinds)), self.touched)
        keys, places = np.unique(2 * self.partition.kinds + marked, return_inverse=True)
        return [(key // 2, bool(key % 2)) for key in keys.tolist()], places

    @cached_property
    def mixtures(self) -> list[Mixture]:
        """The mixture of each entry of `kinds`."""
        made: dict[tuple[int, bool], Mixture] = {}
        keys = [(kind, touched and self.isometry == "bell") for kind, touched in self.kinds[0]]
        if sum(16 ** sum(self.partition.blocks[kind].widths) for kind, _ in set(keys)) > _MAX_TERMS:
            raise ValueError(
                f"The distinct corrections have more than the limit of {_MAX_TERMS:,} terms in "
                "all. Use a larger block_size, compress the state, or use MPSStatePrep."
            )
        for kind, bell in dict.fromkeys(keys):
            block = self.partition.blocks[kind]
            operator = realise(block, "bell", None).operator if bell else fixed_correction(block)
            made[kind, bell] = Mixture(as_numpy(operator))
        return [made[key] for key in keys]

    def is_full(self, kind: int) -> bool:
        """Tell whether the pairs fill every level of the register of a kind of block."""
        block = self.partition.blocks[kind]
        return len(block.gram) == 1 << sum(block.widths) and block.spectrum[0] > 1e-12

    @cached_property
    def completions(self) -> dict[int, list[Array]]:
        """The tensors of the circuit of each kind of touched block that is not full."""
        kinds = (kind for kind, touched in self.kinds[0] if touched and not self.is_full(kind))
        return {kind: circuit_tensors(self.partition.blocks[kind], self.isometry) for kind in kinds}

    @cached_property
    def overhead(self) -> float:
        """(Π‖γ‖₁ / ‖ψ‖²)²: the factor on the variance under plain sampling."""
        logs = np.log([mixture.norm for mixture in self.mixtures])[self.kinds[1]]
        log = 2 * (logs.sum() - self.partition.chain.log_norm)
        return math.exp(log) if log < 700 else math.inf

    @property
    def observed_share(self) -> float:
        """The share of the chance of a rare operation that lies in the touched blocks."""
        rare = np.array([mixture.table.probabilities[1:].sum() for mixture in self.mixtures])
        chances = rare[self.kinds[1]]
        return float(chances[list(self.touched)].sum() / (chances.sum() or 1))

    def weights(self, terms: Sequence[Term]) -> Array:
        """Return Π γ / (p ‖ψ‖²) for each term, which is the root of the overhead with a sign."""
        places, signs = self.kinds[1], [mixture.table.signs for mixture in self.mixtures]
        first = np.array([own[0] for own in signs])[places].prod()
        flips = [
            np.prod([signs[places[k]][rank] * signs[places[k]][0] for k, rank in t]) for t in terms
        ]
        return first * self.overhead**0.5 * np.array(flips)


class _Schemes:
    """Makes one state's schemes for some touched wires. None stands for no correction at all."""

    def __init__(self, tensors: Tensors, wires: tuple[int, ...], isometry: str) -> None:
        chain = chain_of(tensors)
        if not (chain and blocks_apply(chain)):
            raise beyond_blocks(chain, "MPSStatePrep")
        self._partitions = Partitions(chain, tensors.offsets, Style())
        self._wires, self._isometry = wires, isometry
        self._width = 2 * max(map(chain.width, range(len(chain.cell))))
        check_width(self._width)

    def given(self, block_size: int | tuple[int, ...]) -> Scheme | None:
        """Return the scheme of least overhead on the requested blocks."""
        partitions = self._partitions
        partition = partitions.partition(requested_sizes(block_size, partitions.length))
        cramped = partitions.cramped(partition, "seq", correct=False)
        if cramped and len(partition.sizes) > 1:
            raise partitions.too_small(cramped, "seq", ancillas=0)
        if cramped or all(block.is_staircase for block in partition.blocks):
            return None
        touched = blocks_of(partition, self._wires)
        schemes = [Scheme(gauge, touched, self._isometry) for gauge in self._gauges(partition)]
        return min(schemes, key=lambda scheme: round(math.log(scheme.overhead), 9))

    def _gauges(self, partition: Partition) -> Iterator[Partition]:
        yield partition
        chain, corrected = partition.chain, [not block.is_flat for block in partition.blocks]
        # A Bell state matches only the Schmidt gauge, and wide corrections are slow to compare.
        movable = self._isometry != "bell" and self._width <= CHEAP_QUBITS and not chain.label_width
        if movable and any(corrected):
            yield optimised(partition, corrected)
            if min(map(min, chain.schmidt_values)) < (floor := schmidt_floor(chain.wires)):
                yield Gauges(partition, corrected, floor).start

    def smallest(self, limit: float) -> tuple[int, Scheme | None]:
        """Return the smallest block size whose overhead is within a limit, by bisection."""
        length = self._partitions.length
        low = min(length, self._partitions.costs.least_sites("seq", ancillas=0)) - 1
        high, best = length + 1, None
        while high - low > 1:
            size = min(length, low + 1 + low // 2) if high > length else (low + high) // 2
            scheme = self.given(size)
            if scheme is None or scheme.overhead <= limit:
                high, best = size, scheme
            else:
                low = size
        return min(high, length), best


@cached(LRUCache(2), key=lambda tensors, *others: (tensors.digest, *others), lock=Lock())
def scheme_for(
    tensors: Tensors,
    wires: tuple[int, ...],
    isometry: str,
    limit: float,
    block_size: int | tuple[int, ...] | None,
) -> tuple[int | tuple[int, ...], Scheme | None]:
    """Return the block size and the scheme, remembered for the next call of a training loop."""
    with one_thread():
        schemes = _Schemes(tensors, wires, isometry)
        if block_size is None:
            return schemes.smallest(limit)
        return block_size, schemes.given(block_size)
