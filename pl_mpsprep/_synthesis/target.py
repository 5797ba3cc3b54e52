"""What an isometry's gates have to do, and what they may leave to the next piece."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._linalg import Array, completed, dagger, wires_first
from pl_mpsprep._pickling import stored_as

_WEAK = 0.2  # the least singular value of a bond's levels, against the largest


@stored_as("Style")
class Style(NamedTuple):
    """How gates are made: the options `synthesis` and `connectivity`."""

    synthesis: str = "auto"
    connectivity: Connectivity = Connectivity.all()

    @property
    def line(self) -> bool:
        """Whether pieces are laid along a line, with CNOTs between neighbours only."""
        return not self.connectivity.is_complete


@stored_as("Register")
class Register(NamedTuple):
    """Output wires that may come out rotated by any unitary, and the levels they use."""

    wires: tuple[int, ...]
    rank: int


@stored_as("Shape")
class Shape(NamedTuple):
    """All that the generic cost of an isometry depends on.

    Wires outside `inputs` start in |0>. With `free_phases` the output may be multiplied by any
    diagonal unitary. `copies` marks a one-to-two-qubit isometry that needs a single CNOT. On a
    `line`, CNOTs may join only wires whose numbers differ by one.
    """

    width: int
    inputs: tuple[int, ...]
    rank: int
    free: tuple[Register, ...] = ()
    free_phases: bool = False
    copies: bool = False
    line: bool = False

    @property
    def registers(self) -> tuple[tuple[int, ...], ...]:
        """The wires of each frame: the unitaries that the gates leave on the output."""
        if self.free_phases:
            return (tuple(range(self.width)),)
        return tuple(register.wires for register in self.free)

    @property
    def may_copy(self) -> bool:
        """Whether this is a staircase step between bonds of at most 2."""
        return (self.width, self.inputs, self.rank) == (2, (0,), 2)

    @property
    def parameters(self) -> int:
        """The real parameters that the gates must match, the global phase aside."""
        total = _stiefel_dimension(self.width, self.rank) - 1
        if self.free_phases:
            return total - (self.rank - 1)
        return total - sum(_stiefel_dimension(len(wires), rank) - 1 for wires, rank in self.free)


def _stiefel_dimension(width: int, rank: int) -> int:
    return 2 * (1 << width) * rank - rank * rank


@dataclass(frozen=True)
class Target:
    """Gates U are wanted with U @ source = frames @ image, on orthonormal columns."""

    shape: Shape
    source: Array
    image: Array

    def unitary(self) -> Array:
        """Return one unitary that takes the source to the image."""
        return completed(self.image) @ dagger(completed(self.source))


def is_weak(shape: Shape, image: Array) -> bool:
    """Tell whether an isometry leaves its first free register in nearly a subspace."""
    if not shape.free:
        return False
    wires, rank = shape.free[0]
    levels = wires_first(image, wires).reshape(1 << len(wires), -1)
    values = np.linalg.svd(levels, compute_uv=False)[:rank]
    return bool(values[-1] < _WEAK * values[0])


def copies(tensor: Array) -> bool:
    """Tell whether a 1 → 2 isometry, first axis the output on the input's wire, needs one CNOT.

    It does when the channel from the input to its own wire is unital, as in GHZ and cluster states.
    """
    rows = tensor.reshape(2, -1)
    return bool(np.abs(rows @ rows.conj().T - np.eye(2)).max() < 1e-12)
