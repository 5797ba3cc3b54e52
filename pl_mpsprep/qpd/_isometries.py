"""Each block as circuit and operator: J = (the circuit) · (the operator that is sampled).

`Bell` is the paper's O(qχ³) isometry: a staircase, a Bell measurement and amplification.

The staircase grows the whole block from α and leaves its last bond on work wires. Projecting that
bond and β on a Bell state applies K₀ = J N⁻¹ / sqrt(2^b), where N is what the staircase could not
absorb. K₀ is only nearly proportional to an isometry, so amplification gives K = K₀ f(K₀†K₀), and
the operator K⁺J = f⁻¹ N sqrt(2^b), which is close to C, has to be applied before it.
"""

import cmath
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import (
    CNOT,
    Circuit,
    Fixed,
    Odds,
    Step,
    Unit,
    amplification_gain,
    leaves,
    units_alone,
)
from pl_mpsprep._constructions.amplification import amplify, phases, rounds_for
from pl_mpsprep._constructions.assembly import Recipe, assemble
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.factor import factored
from pl_mpsprep._gradients import Chainer, carrying, live_staircase
from pl_mpsprep._linalg import Array, completed, dagger, joined, padded, polar, square_root
from pl_mpsprep._mps.live import wire_sites
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._mps.transfer import Strand
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._operators.stages import operators
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.circuits import prepared_chain
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._synthesis.target import Style

_TO_Z = Fixed(Gates(1, (Gate("RY", (0,), -math.pi / 2),)))


@stored_as("Live")
class Live(NamedTuple):
    """Trainable tensors, and the map from them to one block's tensors."""

    cell: Sequence[torch.Tensor]
    tensors: Chainer


@stored_as("Realised")
class Realised(NamedTuple):
    """A block's circuit on wires from 0, where its inputs sit, and the wires that must read 0."""

    steps: list[Step]
    units: Sequence[Unit]
    register: Sequence[int]
    operator: torch.Tensor
    flags: Sequence[int] = ()


def levels(block: Block) -> Array:
    """Return the state of the register for each (α, β)."""
    rows = np.arange(len(block.left.pair)) << block.widths[1]
    return np.add.outer(rows, np.arange(len(block.right.pair))).ravel()


def _inclusion(block: Block, dtype: torch.dtype) -> torch.Tensor:
    return torch.eye(1 << sum(block.widths), dtype=dtype)[:, levels(block)]


def completed_operator(block: Block, operator: torch.Tensor) -> torch.Tensor:
    """Make an operator the identity on inputs that no pair produces, which keeps it cheap."""
    populated = torch.zeros(len(operator), dtype=torch.bool)
    populated[levels(block)[block.chain.populated(block.start, block.size)]] = True
    return torch.where(populated, operator, torch.eye(len(operator), dtype=operator.dtype))


def fixed_correction(block: Block) -> torch.Tensor:
    """Return the paper's C on the register."""
    root = torch.tensor(square_root(block.gram))
    inclusion = _inclusion(block, root.dtype)
    return completed_operator(block, inclusion @ root @ inclusion.T)


def _scaled(remainder: torch.Tensor, tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Give a staircase's remainder the norm of its chain."""
    return remainder * Strand([tensor.detach() for tensor in tensors]).gram().trace().real.sqrt()


def realise(block: Block, isometry: str, live: Live | None) -> Realised:
    """Build a block that later gates or observables touch."""
    if isometry == "bell" and all(block.widths):
        return _with_bell(block, live)
    if live is None:
        kind = "tree" if isometry == "tree" and not block.is_staircase else "seq"
        built = assemble(Recipe(block, False, kind))
        steps = list(leaves([built.isometry]))
        return Realised(steps, built.units, block.register, fixed_correction(block))

    def chainer(cell: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        first, *others = carrying(live.tensors(cell))
        return [torch.tensordot(_inclusion(block, first.dtype), first, 1), *others]

    steps, remainder = live_staircase(live.cell, chainer, block.register)
    operator = completed_operator(block, _scaled(remainder, live.tensors(live.cell)))
    return Realised(steps, units_alone(steps), block.register, operator)


def circuit_tensors(block: Block, isometry: str) -> list[Array]:
    """Return what a block's circuit does to every level of its register, as a chain from α to β.

    A sampled operation can reach levels that no pair fills, where J says nothing.
    """
    steps, units, register, *_ = realise(block, isometry, None)
    width = 1 + max(block.size - 1, *register, *(wire for step in steps for wire in step.wires))
    compiler = Compiler(Circuit(width, (), (), tuple(steps), tuple(units), Odds()), Style())
    # Each wire of the register starts in a Bell pair with one beyond an end of the block.
    left, right = block.widths
    gates = []
    with unrecorded():
        for outer, inner in zip(
            [*range(left), *range(left + width, left + width + right)], register
        ):
            gates += [qml.Hadamard(outer), qml.CNOT([outer, left + inner])]
        gates += operators(compiler, steps, range(left, left + width))
    sites = prepared_chain(gates, left + width + right)
    first, last = left, left + block.size
    opening = reduce(joined, sites[:first], np.ones((1, 1, 1)))[0]
    # The work wires must read 0.
    ends = [site[:, :1] for site in sites[last : left + width]] + sites[left + width :]
    closing = reduce(joined, ends, np.eye(sites[last - 1].shape[2])[:, None])[..., 0]
    own = [
        np.tensordot(opening * 2 ** ((left + right) / 2), sites[first], 1),
        *sites[first + 1 : last],
    ]
    return [*own[:-1], own[-1] @ closing]


@stored_as("Bell")
class Bell:
    """The circuit around one block. Its work wires follow the block's own."""

    def __init__(self, block: Block) -> None:
        self._block, (self._left, right) = block, block.widths
        self._levels = 1 << right
        self._amplitude = 1 / math.sqrt(max(block.ranks[-1]) * self._levels)
        self._rounds = rounds_for(self._amplitude)
        self._phase, self._correction = phases(self._amplitude, self._rounds)
        self.flags = range(block.size, block.size + 2 * right)
        self.register = (*range(self._left), *self.flags[right:])
        self.width = self.flags.stop + (self._phase != math.pi)

    def filling(self, tensors: Sequence[torch.Tensor]) -> torch.Tensor:
        """Return rows of J's first tensor for the unused states of α's wires, and 0 for the rest.

        The amplification acts on all of them, so even unused ones need a definite image.
        """
        block, (first, *others) = self._block, tensors
        used = padded(block.left.pair, (1 << self._left,)) > 0
        result = torch.zeros((len(used), *first.shape[1:]), dtype=torch.complex128)
        if used.all():
            return result
        # Rows orthogonal to the used ones, in the metric of the sites after the first.
        metric = torch.eye(tensors[-1].shape[2], dtype=torch.complex128)
        for tensor in reversed(others):
            metric = torch.einsum("asb,bc,dsc->ad", tensor.detach(), metric, tensor.detach().conj())
        values, vectors = np.linalg.eigh(metric.numpy())
        root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-12 * values[-1]]
        taken = (as_numpy(first)[block.left.pair > 0] @ root).reshape(used.sum(), -1)
        if taken.shape[1] < len(used):
            raise ValueError(
                f"isometry='bell' cannot fill the bond before wire {block.start}, whose dimension "
                "does not fill its wires and falls right after it. Use isometry='seq'."
            )
        rows = completed(np.linalg.qr(taken.T)[0]).T[len(taken) : len(used)]
        rows = rows.reshape(len(rows), first.shape[1], -1) @ np.linalg.pinv(root)
        result[torch.tensor(~used)] = torch.tensor(rows * np.linalg.norm(taken[0]))
        return result

    def open_ended(self, tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """Return the chain of the staircase: the block, then its last bond as more wires."""
        end = torch.eye(tensors[-1].shape[2], self._levels)[:, :, None]
        return [*tensors, *wire_sites([end], most=2)]

    def steps(self, staircase: Sequence[Step]) -> list[Step]:
        """Return the amplified circuit. It has succeeded when every flag reads 0."""
        half = len(self.flags) // 2
        body = list(staircase)
        for bond, beta in zip(self.flags[:half], self.flags[half:]):
            body += [Step(CNOT, (bond, beta)), Step(_TO_Z, (bond,))]
        return amplify(body, self._amplitude, self.register, self.flags, range(self.width))

    def operator(self, gram: torch.Tensor, remainder: torch.Tensor) -> torch.Tensor:
        """Return K⁺J on the register, from J†J there and the staircase's remainder N."""
        scale = torch.kron(remainder.contiguous(), torch.eye(self._levels)) * self._levels**0.5
        inverse = torch.linalg.inv(scale)
        identity = torch.eye(len(gram), dtype=gram.dtype)
        gain = amplification_gain(
            inverse.mH @ gram @ inverse, identity, (self._phase,) * 2, self._rounds
        )
        return torch.linalg.solve(gain * cmath.exp(1j * self._correction), scale)


def _with_bell(block: Block, live: Live | None) -> Realised:
    bell = Bell(block)
    given = (
        live.tensors(live.cell) if live else [torch.tensor(tensor) for tensor in block.tensors()]
    )
    filling = bell.filling(given)

    def filled(tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        rows = (0, 0, 0, 0, 0, len(filling) - len(tensors[0]))
        return [torch.nn.functional.pad(tensors[0], rows) + filling, *tensors[1:]]

    tensors = filled(given)
    units: Sequence[Unit]
    if live:

        def chainer(cell: Sequence[torch.Tensor]) -> list[torch.Tensor]:
            return bell.open_ended(filled(live.tensors(cell)))

        steps, remainder = live_staircase(live.cell, chainer, bell.register[: block.widths[0]])
        units, remainder = units_alone(steps), _scaled(remainder, tensors)
    else:
        chain = [as_numpy(tensor) for tensor in bell.open_ended(tensors)]
        factors = factored(chain, (*((len(tensor),) for tensor in chain), (1,)), range(len(chain)))
        first = polar(factors.remainder)
        steps, remainder = factors.steps(first), torch.tensor(dagger(first) @ factors.remainder)
        units = [tuple(steps)]
    if not torch.linalg.cond(remainder.detach()) < 1e6:
        raise ValueError(
            "isometry='bell' needs each block to depend on every level of its left bond. Use a "
            "larger block_size, or isometry='seq'."
        )
    missing = (1 << block.widths[1]) - tensors[-1].shape[2]
    gram = Strand([*tensors[:-1], torch.nn.functional.pad(tensors[-1], (0, missing))]).gram()
    operator = completed_operator(block, bell.operator(gram, remainder))
    return Realised(bell.steps(steps), units, bell.register, operator, bell.flags)
