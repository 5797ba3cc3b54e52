"""Each block as circuit and operator: J = (the circuit) · (the operator that is sampled)."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Circuit, Step, Unit, leaves, units_alone
from pl_mpsprep._circuit.odds import Odds
from pl_mpsprep._constructions.assembly import Recipe, assemble
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.encoding import polar
from pl_mpsprep._constructions.factor import factored
from pl_mpsprep._gradients import Chainer, carrying, staircase
from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._interface.leaves import operators
from pl_mpsprep._linalg import Array, dagger, joined, square_root
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep._training.chains import prepared_chain
from pl_mpsprep._training.reading import gates_of
from pl_mpsprep._training.windows import extended, unit_transfer
from pl_mpsprep.qpd._bell import Bell


class Live(NamedTuple):
    """Trainable tensors, and the map from them to one block's tensors."""

    cell: Sequence[torch.Tensor]
    tensors: Chainer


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


def embedded(block: Block, matrix: torch.Tensor) -> torch.Tensor:
    """Return an operator on (α, β) as one on the register's wires, zero on the padding."""
    inclusion = _inclusion(block, matrix.dtype)
    return inclusion @ matrix @ inclusion.T


def completed_operator(block: Block, operator: torch.Tensor) -> torch.Tensor:
    """Make an operator the identity on inputs that no pair produces, which keeps it cheap."""
    populated = torch.zeros(len(operator), dtype=torch.bool)
    populated[levels(block)[block.chain.populated(block.start, block.size)]] = True
    return torch.where(populated, operator, torch.eye(len(operator), dtype=operator.dtype))


def fixed_correction(block: Block) -> torch.Tensor:
    """Return the paper's C on the register."""
    return completed_operator(block, embedded(block, torch.tensor(square_root(block.gram))))


def gram_of(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return J†J of a chain."""
    whole = reduce(extended, tensors, unit_transfer(len(tensors[0])))
    return whole.swapaxes(1, 2).flatten(2).flatten(0, 1)


def _scaled(remainder: torch.Tensor, tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Give a staircase's remainder the norm of its chain."""
    return remainder * gram_of([tensor.detach() for tensor in tensors]).trace().real.sqrt()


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

    steps, remainder = staircase(live.cell, chainer, block.register)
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
    sites = prepared_chain(gates_of(gates), left + width + right)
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

        steps, remainder = staircase(live.cell, chainer, bell.register[: block.widths[0]])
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
    gram = gram_of([*tensors[:-1], torch.nn.functional.pad(tensors[-1], (0, missing))])
    operator = completed_operator(block, bell.operator(gram, remainder))
    return Realised(bell.steps(steps), units, bell.register, operator, bell.flags)
