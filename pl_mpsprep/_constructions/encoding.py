"""Block-encode a matrix with only the gates that its herald needs.

With M = U S W†, only W† and a multiplexed RY come before the herald. U joins the next isometry.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pl_mpsprep._circuit.description import Damping, Isometry, Step
from pl_mpsprep._linalg import Array, dagger, orthonormalised, padded, svd
from pl_mpsprep._synthesis.target import Shape

SINGULAR = 3e-7
"""An inverse leaves out singular values below this fraction of the largest. They hold a part of
the state whose weight is the square of this."""

_EMPTY = 1e-13


def rotation_shape(width: int, rank: int, *, inner: bool = True) -> Shape:
    """Return the shape of W†.

    Inside a block's isometry, the piece after the damping undoes its phases. A block's own
    correction is exact instead, so that each stage that users see can be lowered on its own.
    """
    return Shape(width, tuple(range(width)), rank, free_phases=inner)


@dataclass(frozen=True)
class Encoding:
    """matrix = norm · rest · diag(amplitudes) · rotation, with no rotation if none is needed."""

    rotation: Array | None
    amplitudes: Array
    rest: Array
    norm: float

    def steps(
        self, register: Sequence[int], ancilla: int, scale: float = 1.0, *, inner: bool = True
    ) -> list[Step]:
        """Return steps that apply scale · diag(amplitudes) · rotation if the ancilla reads 0."""
        steps = [Step(Damping(np.minimum(1, scale * self.amplitudes)), (*register, ancilla))]
        if self.rotation is not None:
            shape = rotation_shape(len(register), int(self.rotation.any(axis=1).sum()), inner=inner)
            steps.insert(0, Step(Isometry(self.rotation, shape), tuple(register)))
        return steps


def is_diagonal(gram: Array) -> bool:
    """Tell whether M†M shows the columns of M to be orthogonal, but for those that are empty."""
    norms = np.sqrt(np.abs(gram.diagonal()))
    kept = norms > _EMPTY * norms.max()
    cosines = gram[np.ix_(kept, kept)] / np.outer(norms[kept], norms[kept])
    return bool(np.abs(cosines - np.eye(len(cosines))).max() < 1e-10)


def block_encoding(matrix: Array, *, after_frames: bool = False) -> Encoding:
    """Split a matrix whose columns are the basis states of a register.

    Orthogonal columns need no W†, unless it has to undo the frames of earlier pieces.
    """
    rows, size = matrix.shape
    norms = np.linalg.norm(matrix, axis=0)
    if not after_frames and is_diagonal(dagger(matrix) @ matrix):
        kept = norms > _EMPTY * norms.max()
        rest = np.zeros((rows, size), dtype=complex)
        rest[:, kept] = orthonormalised(matrix[:, kept])
        return Encoding(None, norms * kept / norms.max(), rest, float(norms.max()))
    left, values, right = svd(matrix)
    amplitudes = padded(values / values[0], (size,))
    return Encoding(padded(right, (size, size)), amplitudes, padded(left, (rows, size)), values[0])


def polar(matrix: Array) -> Array:
    """Return the partial isometry U W† of a matrix U S W†."""
    left, _, right = svd(matrix)
    return left @ right
