"""What an isometry's gates have to do, and what they may leave to the next piece."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._linalg import Array, completed, dagger, wires_first
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.gates import Draft

_WEAK = 0.2  # the least singular value of a bond's levels, against the largest
_UNITAL_TOLERANCE = 1e-12  # on the entries of a channel's image of the identity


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
    """Output wires that may come out rotated by any unitary, and how many levels they use."""

    wires: tuple[int, ...]
    rank: int


@stored_as("Shape")
class Shape(NamedTuple):
    """All that the generic cost of an isometry depends on.

    Attributes:
        width: the number of its wires.
        inputs: the wires that carry its input. The others are fresh: they start in |0>.
        rank: the dimension of the inputs that can come.
        free: the registers on each of which the gates may leave a frame.
        free_phases: whether the output may instead be multiplied by any diagonal unitary.
        copies: whether it is a one-to-two-qubit isometry that needs a single CNOT.
        line: whether CNOTs may join only wires whose numbers differ by one.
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
        return self.width == 2 and self.inputs == (0,) and self.rank == 2

    @property
    def parameters(self) -> int:
        """The real parameters that the gates must match: the isometry's, less its frames'."""
        total = _isometry_parameters(self.width, self.rank)
        if self.free_phases:
            relative_phases = self.rank - 1
            return total - relative_phases
        in_frames = sum(_isometry_parameters(len(wires), rank) for wires, rank in self.free)
        return total - in_frames


def _isometry_parameters(width: int, rank: int) -> int:
    """Return the real parameters of `rank` orthonormal columns, the global phase aside."""
    real_entries = 2 * 2**width * rank
    constraints = rank * rank
    return real_entries - constraints - 1


@dataclass(frozen=True)
class Target:
    """Gates U are wanted with U @ source = frames @ image.

    Both `source` and `image` have orthonormal columns, and the shape (2^width, rank).
    """

    shape: Shape
    source: Array
    image: Array

    def unitary(self) -> Array:
        """Return one unitary that takes the source to the image."""
        return completed(self.image) @ dagger(completed(self.source))


class Solution(NamedTuple):
    """Gates that meet a target up to a global phase, and the frame on each of its registers."""

    draft: Draft
    frames: list[Array]


def identity_frames(shape: Shape) -> list[Array]:
    """Return an identity matrix for each of a shape's registers."""
    return [np.eye(2 ** len(wires), dtype=complex) for wires in shape.registers]


def is_weak(shape: Shape, image: Array) -> bool:
    """Tell whether an isometry leaves its first free register in nearly a subspace.

    `image` is its matrix, with a row for each basis state of all its wires.
    """
    if not shape.free:
        return False
    wires, rank = shape.free[0]
    by_level = wires_first(image, wires).reshape(2 ** len(wires), -1)
    singular_values = np.linalg.svd(by_level, compute_uv=False)[:rank]
    return bool(singular_values[-1] < _WEAK * singular_values[0])


def copies(tensor: Array) -> bool:
    """Tell whether a 1 → 2 isometry, first axis the output on the input's wire, needs one CNOT.

    One is enough if the channel from the input to its own wire takes the identity to the identity,
    as in GHZ and cluster states.
    """
    rows = tensor.reshape(2, -1)
    image_of_identity = rows @ rows.conj().T
    return bool(np.abs(image_of_identity - np.eye(2)).max() < _UNITAL_TOLERANCE)
