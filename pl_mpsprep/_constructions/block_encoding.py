"""A matrix that is no isometry, as steps that apply it when an ancilla reads 0.

Only the gates that the herald needs come before it. With the matrix as U S W†, those are W† and a
multiplexed RY, which damps each level by its singular value. U joins the next isometry.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pl_mpsprep._circuit.description import Damping, Isometry, Step
from pl_mpsprep._linalg import Array, dagger, orthonormalised, padded, svd
from pl_mpsprep._synthesis.target import Shape

_EMPTY = 1e-13  # a column whose norm is below this fraction of the largest is rounding error
_ORTHOGONAL = 1e-10  # the largest cosine between two columns that count as orthogonal


def rotation_shape(width: int, rank: int, *, inner: bool = True) -> Shape:
    """Return the shape of a W† on `width` wires that keeps `rank` levels.

    An `inner` one is inside a block's isometry, where the piece after the damping undoes its
    phases. A block's own correction is exact instead, so that each stage that users see can be
    lowered on its own.
    """
    return Shape(width, tuple(range(width)), rank, free_phases=inner)


@dataclass(frozen=True)
class BlockEncoding:
    """matrix = norm · rest · diag(amplitudes) · rotation, which is U S W†.

    The largest amplitude is 1. The rotation is None if it is not needed.
    """

    rotation: Array | None
    amplitudes: Array
    rest: Array
    norm: float

    def steps(
        self, register: Sequence[int], ancilla: int, scale: float = 1.0, *, inner: bool = True
    ) -> list[Step]:
        """Return steps that apply scale · diag(amplitudes) · rotation if the ancilla reads 0.

        They act on the wires `register`. For `inner`, see `rotation_shape`.
        """
        amplitudes = np.minimum(1, scale * self.amplitudes)
        damping = Step(Damping(amplitudes), (*register, ancilla))
        if self.rotation is None:
            return [damping]
        rank = int(self.rotation.any(axis=1).sum())  # its other rows are padding
        shape = rotation_shape(len(register), rank, inner=inner)
        return [Step(Isometry(self.rotation, shape), tuple(register)), damping]


def has_orthogonal_columns(gram: Array) -> bool:
    """Tell whether M†M shows the columns of M to be orthogonal, but for those that are empty."""
    norms = np.sqrt(np.abs(gram.diagonal()))
    kept = norms > _EMPTY * norms.max()
    cosines = gram[np.ix_(kept, kept)] / np.outer(norms[kept], norms[kept])
    return bool(np.abs(cosines - np.eye(len(cosines))).max() < _ORTHOGONAL)


def block_encoding(matrix: Array, *, after_frames: bool = False) -> BlockEncoding:
    """Return U S W† of a matrix whose columns are the basis states of a register.

    Orthogonal columns need no W†, unless it comes `after_frames` of earlier pieces and has to undo
    them.
    """
    if not after_frames and has_orthogonal_columns(dagger(matrix) @ matrix):
        return _without_rotation(matrix)
    rows, size = matrix.shape
    left, values, right = svd(matrix)
    norm = values[0]
    return BlockEncoding(
        rotation=padded(right, (size, size)),
        amplitudes=padded(values / norm, (size,)),
        rest=padded(left, (rows, size)),
        norm=norm,
    )


def _without_rotation(matrix: Array) -> BlockEncoding:
    """Return the encoding of a matrix of orthogonal columns, whose norms are its S."""
    norms = np.linalg.norm(matrix, axis=0)
    largest = norms.max()
    kept = norms > _EMPTY * largest
    amplitudes = np.where(kept, norms, 0) / largest
    rest = np.zeros(matrix.shape, dtype=complex)
    rest[:, kept] = orthonormalised(matrix[:, kept])
    return BlockEncoding(rotation=None, amplitudes=amplitudes, rest=rest, norm=float(largest))
