"""Each block as circuit and operator: J = (the circuit) · (the operator that is sampled)."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Circuit, Step, Unit, leaves, units_alone
from pl_mpsprep._constructions.assembly import Recipe, assemble
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.factor import factored
from pl_mpsprep._gradients import Chainer, carrying, live_staircase
from pl_mpsprep._linalg import Array, dagger, joined, polar, square_root
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._mps.transfer import Strand
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._operators.stages import operators
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.circuits import prepared_chain
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep.qpd._bell import Bell
from pl_mpsprep.qpd._live_tree import live_tree

ISOMETRIES = ("auto", "seq", "tree", "bell")

# The Bell isometry inverts its staircase's remainder, whose condition number must be below this.
_MAX_REMAINDER_CONDITION = 1e6


@stored_as("Live")
class Live(NamedTuple):
    """Trainable tensors, and the map from them to one block's tensors."""

    cell: Sequence[torch.Tensor]
    tensors: Chainer


@stored_as("Realised")
class Realised(NamedTuple):
    """A block's circuit, on wires from 0.

    Attributes:
        units: what its steps need synthesised.
        register: the wires of its inputs, α and then β.
        operator: what has to act on the register before the steps, to make J.
        flags: the work wires that must read 0.
    """

    steps: list[Step]
    units: Sequence[Unit]
    register: Sequence[int]
    operator: torch.Tensor
    flags: Sequence[int] = ()


# A block's register.


def register_levels(block: Block) -> Array:
    """Return for each (α, β), flattened, the basis state of the register's wires that holds it."""
    _, beta_width = block.widths
    alphas = np.arange(len(block.left.pair))
    betas = np.arange(len(block.right.pair))
    return np.add.outer(alphas * 2**beta_width, betas).ravel()


def _inclusion(block: Block, dtype: torch.dtype) -> torch.Tensor:
    """Return the isometry from the levels (α, β) to the register's wires."""
    return torch.eye(2 ** sum(block.widths), dtype=dtype)[:, register_levels(block)]


def _completed_operator(block: Block, operator: torch.Tensor) -> torch.Tensor:
    """Make an operator the identity on inputs that no pair produces, which keeps it cheap."""
    populated_levels = register_levels(block)[block.chain.populated(block.start, block.size)]
    is_populated = torch.zeros(len(operator), dtype=torch.bool)
    is_populated[populated_levels] = True
    return torch.where(is_populated, operator, torch.eye(len(operator), dtype=operator.dtype))


def fixed_correction(block: Block) -> torch.Tensor:
    """Return the paper's C = sqrt(J†J) on the register's wires."""
    root = torch.tensor(square_root(block.gram))
    inclusion = _inclusion(block, root.dtype)
    return _completed_operator(block, inclusion @ root @ inclusion.T)


# Its circuit.


def realise(block: Block, isometry: str, live: Live | None) -> Realised:
    """Build a block that later gates or observables touch. With `live`, torch follows it."""
    if isometry == "bell":
        if 0 in block.widths:  # at an open end there is nothing to measure
            return realise(block, "seq", live)
        return _with_bell(block, live)
    if isometry == "seq":
        if live:
            return _with_live_staircase(block, live)
        return _with_fixed_isometry(block, "seq")
    if isometry == "tree":
        if live:
            steps, operator = live_tree(block, live.tensors(live.cell))
            return Realised(steps, units_alone(steps), block.register, operator)
        if block.is_staircase:
            return _with_fixed_isometry(block, "seq")
        return _with_fixed_isometry(block, "tree")
    raise NotImplementedError(f"QPD cannot build the isometry {isometry!r}.")


def _with_fixed_isometry(block: Block, isometry: str) -> Realised:
    """Return the planner's own circuit for V, where J = V C."""
    has_correction = False  # it is sampled, and not block-encoded
    built = assemble(Recipe(block, has_correction, isometry))
    steps = list(leaves([built.isometry]))
    return Realised(steps, built.units, block.register, fixed_correction(block))


def _with_live_staircase(block: Block, live: Live) -> Realised:
    """Return a staircase from the whole register, with rotations that carry its derivative."""

    def chainer(cell: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        first, *others = carrying(live.tensors(cell))
        return [torch.tensordot(_inclusion(block, first.dtype), first, 1), *others]

    steps, remainder = live_staircase(live.cell, chainer, block.register)
    operator = _completed_operator(block, _scaled(remainder, live.tensors(live.cell)))
    return Realised(steps, units_alone(steps), block.register, operator)


def _scaled(remainder: torch.Tensor, tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return a live staircase's remainder times the Frobenius norm of its chain of `tensors`.

    That norm counts as a constant, so no gradient goes through it.
    """
    gram = Strand([tensor.detach() for tensor in tensors]).gram()
    return remainder * gram.trace().real.sqrt()


class _Staircase(NamedTuple):
    """The steps that grow a block from α alone, their units, and the matrix N that is left on α."""

    steps: list[Step]
    units: Sequence[Unit]
    remainder: torch.Tensor


def _with_bell(block: Block, live: Live | None) -> Realised:
    """Return a block's circuit as a staircase from α, with an amplified Bell measurement.

    The staircase leaves its last bond on work wires, which are projected with β on a Bell state.
    ValueError is raised if the block does not depend on every level of its left bond.
    """
    bell = Bell(block)
    alpha_width, beta_width = block.widths
    if live:
        unfilled = live.tensors(live.cell)
    else:
        unfilled = [torch.tensor(tensor) for tensor in block.tensors()]
    filling = bell.filling(unfilled)
    tensors = _filled(unfilled, filling)

    if live:

        def chainer(cell: Sequence[torch.Tensor]) -> list[torch.Tensor]:
            return bell.open_ended(_filled(live.tensors(cell), filling))

        steps, remainder = live_staircase(live.cell, chainer, bell.register[:alpha_width])
        staircase = _Staircase(steps, units_alone(steps), _scaled(remainder, tensors))
    else:
        staircase = _fixed_staircase(bell.open_ended(tensors))
    is_regular = torch.linalg.cond(staircase.remainder.detach()) < _MAX_REMAINDER_CONDITION
    if not is_regular:
        raise ValueError(
            "isometry='bell' needs each block to depend on every level of its left bond. Use a "
            "larger block_size, or isometry='seq'."
        )

    missing_levels = 2**beta_width - tensors[-1].shape[2]
    padded_last = torch.nn.functional.pad(tensors[-1], (0, missing_levels))
    gram = Strand([*tensors[:-1], padded_last]).gram()
    operator = _completed_operator(block, bell.operator(gram, staircase.remainder))
    amplified = bell.steps(staircase.steps)
    return Realised(amplified, staircase.units, bell.register, operator, bell.flags)


def _filled(tensors: Sequence[torch.Tensor], filling: torch.Tensor) -> list[torch.Tensor]:
    """Return a block's tensors, with the rows of `Bell.filling` in the first."""
    first, *others = tensors
    missing_rows = len(filling) - len(first)
    padding = (0, 0, 0, 0, 0, missing_rows)  # before and after each axis, from the last axis
    return [torch.nn.functional.pad(first, padding) + filling, *others]


def _fixed_staircase(tensors: Sequence[torch.Tensor]) -> _Staircase:
    """Return the staircase of a chain whose last bond is 1, with a positive remainder."""
    chain = [as_numpy(tensor) for tensor in tensors]
    ranks = (*((len(tensor),) for tensor in chain), (1,))  # of each bond, in its one sector
    factors = factored(chain, ranks, range(len(chain)))
    absorbed = polar(factors.remainder)
    steps = factors.steps(absorbed)
    remainder = torch.tensor(dagger(absorbed) @ factors.remainder)
    return _Staircase(steps, [tuple(steps)], remainder)


# What that circuit does.


def circuit_tensors(block: Block, isometry: str) -> list[Array]:
    """Return what a block's circuit does to every level of its register, as a chain from α to β.

    A sampled operation can reach levels that no pair fills, where J says nothing.
    """
    alpha_width, beta_width = block.widths
    sites = _choi_state(block, realise(block, isometry, live=None))
    block_stop = alpha_width + block.size
    work_stop = len(sites) - beta_width
    alpha_copy = sites[:alpha_width]
    tensors = sites[alpha_width:block_stop]
    work_sites = [site[:, :1] for site in sites[block_stop:work_stop]]  # which must read 0
    beta_copy = sites[work_stop:]

    # The two copies become the chain's end bonds, by matrices (α, bond) and (bond, β).
    opening = reduce(joined, alpha_copy, np.ones((1, 1, 1)))[0]
    identity = np.eye(tensors[-1].shape[2])[:, None]
    closing = reduce(joined, work_sites + beta_copy, identity)[..., 0]
    bell_norm = 2 ** ((alpha_width + beta_width) / 2)  # each Bell pair brought 1 / sqrt(2)
    tensors[0] = np.tensordot(opening * bell_norm, tensors[0], 1)
    tensors[-1] = tensors[-1] @ closing
    return tensors


def _choi_state(block: Block, realised: Realised) -> list[Array]:
    """Return the MPS that a block's circuit makes if each input is half of a Bell pair.

    Its wires are the other halves for α, the circuit's own wires, and the other halves for β.
    """
    step_wires = [wire for step in realised.steps for wire in step.wires]
    width = 1 + max(block.size - 1, *realised.register, *step_wires)
    compiler = Compiler(Circuit.without_heralds(width, realised.steps, realised.units), Style())
    alpha_width, beta_width = block.widths
    own_wires = range(alpha_width, alpha_width + width)
    total_width = own_wires.stop + beta_width
    copies = [*range(alpha_width), *range(own_wires.stop, total_width)]
    gates = []
    with unrecorded():
        for copy, wire in zip(copies, realised.register):
            gates += [qml.Hadamard(copy), qml.CNOT([copy, own_wires[wire]])]
        gates += operators(compiler, realised.steps, own_wires)
    return list(prepared_chain(gates, total_width))
