"""The kernels that run a `Program`'s steps on a vector of packs, forwards and backwards.

    v_k = M_k v_(k-1),   overlap = end · v_n,   w_n = end,   w_(k-1) = M_kᵀ w_k

`forward` writes each v_k after the last on one tape. `backward` carries w_k, and reads off each
brick's environment d overlap / d M_k = w_k v_(k-1)ᵀ, summed over the axes that it leaves alone.
The file `steps` has the layout of a step, and the kernels for each kind.

All of this is for one target. `numbers` holds its packed sites, and `matrices` has the axes
(brick, 16), with the bricks in the order of their steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._kernels.packs import aligned, leaf, load, store, total, zeros
from pl_mpsprep._kernels.steps import (
    AFTER,
    BEFORE,
    BRICK,
    COLUMNS,
    ENTRIES,
    KIND,
    REGROUP,
    ROWS,
    SITE,
    apply_brick,
    apply_site,
    pull_brick,
    pull_site,
    regroup,
)
from pl_mpsprep._linalg import Array

_TINY = 1e-18  # added to an overlap that may be zero
# A running product is moved into a sum of logarithms once it leaves this range, lest it overflow.
_SMALLEST_PRODUCT = 1e-100
_LARGEST_PRODUCT = 1e100


class Workspace(NamedTuple):
    """The memory for a contraction, since the kernels allocate none.

    Attributes:
        tape: the vector before the first step and after each, end to end.
        pulled: a vector on the way back, at first w_n.
        spare: another. The two swap their roles at every step.
        scales: for each step, the factor by which its result was normalised.
        matrix: 16 entries, for the matrix of one brick's step.
    """

    tape: Array
    pulled: Array
    spare: Array
    scales: Array
    matrix: Array

    @classmethod
    def for_steps(cls, steps: Array, dtype: Any) -> "Workspace":
        """Return a workspace for some steps, of which there may be none."""
        packs = np.append(steps[:1, BEFORE], steps[:, AFTER])  # of each vector
        tape_length = 16 * int(packs.sum())
        longest = 16 * int(packs.max(initial=0))
        memory = aligned((16 + 2 * longest + tape_length,), dtype)
        vectors = memory[16:]
        return cls(
            matrix=memory[:16],
            pulled=vectors[:longest],
            spare=vectors[longest : 2 * longest],
            tape=vectors[2 * longest :],
            scales=np.ones(len(steps)),
        )

    def pulled_to_start(self) -> Array:
        """Return the array that begins with w_0, once `backward` has run."""
        step_count = len(self.scales)
        return self.pulled if step_count % 2 == 0 else self.spare


@leaf
def forward(
    steps: Array, numbers: Array, matrices: Array, start: Array, workspace: Workspace
) -> None:
    """Run the steps on the vector `start`. The tape ends with the result, times all the scales."""
    tape = workspace.tape
    matrix = workspace.matrix
    # numba would compile each callee once more for a literal, hence np.int64 and np.bool_.
    source = np.int64(0)
    brick = 0
    for k in range(steps[0, BEFORE]):
        store(tape, k, load(start, k))
    for index in range(len(steps)):
        step = steps[index]
        out = source + step[BEFORE]
        if step[KIND] == BRICK:
            for k in range(step[ROWS] * step[COLUMNS]):
                matrix[k] = matrices[brick, step[ENTRIES + k]]
            apply_brick(step, matrix, tape, source, out)
            brick += 1
        elif step[KIND] == SITE:
            workspace.scales[index] = apply_site(step, numbers, tape, source, out)
        elif step[KIND] == REGROUP:
            regroup(step, tape[16 * source :], tape[16 * out :], backwards=np.bool_(False))
        else:
            raise NotImplementedError("`forward` has no kernel for this kind of step.")
        source = out


@leaf
def backward(
    steps: Array,
    numbers: Array,
    matrices: Array,
    end: Array,
    workspace: Workspace,
    environments: Array,
) -> None:
    """Pull the vector `end` back through the steps, after `forward` has filled the tape.

    `environments` (brick, 16) gets the derivatives of end · (the tape's last vector) by the entries
    of each brick's matrix.
    """
    tape = workspace.tape
    pulled = workspace.pulled
    spare = workspace.spare
    matrix = workspace.matrix
    source = len(tape) // 16 - steps[-1, AFTER]
    brick = len(matrices)
    for k in range(steps[-1, AFTER]):
        store(pulled, k, load(end, k))
    for index in range(len(steps) - 1, -1, -1):
        step = steps[index]
        source -= step[BEFORE]
        if step[KIND] == BRICK:
            brick -= 1
            for k in range(step[ROWS] * step[COLUMNS]):
                matrix[k] = matrices[brick, step[ENTRIES + k]]
            pull_brick(step, matrix, tape, source, pulled, spare)
            # `matrix` is now the environment. The entries for an input |1> of a wire that is still
            # in |0> are no part of it, and are zero.
            store(environments, brick, zeros(environments))
            for k in range(step[ROWS] * step[COLUMNS]):
                environments[brick, step[ENTRIES + k]] = matrix[k]
        elif step[KIND] == SITE:
            pull_site(step, numbers, workspace.scales[index], pulled, spare)
        elif step[KIND] == REGROUP:
            regroup(step, spare, pulled, backwards=np.bool_(True))
        else:
            raise NotImplementedError("`backward` has no kernel for this kind of step.")
        pulled, spare = spare, pulled


@leaf
def normalised_loss(matrices: Array, scales: Array, environments: Array) -> float:
    """Return -ln |overlap|², and divide the environments by the overlap.

    As they come from `backward`, they carry the product of the scales, which this takes out again.
    """
    # The overlap is linear in each brick, so any one with its environment gives it.
    scaled_overlap = total(load(environments, 0) * load(matrices, 0)) + _TINY
    for brick in range(len(environments)):
        store(environments, brick, (1 / scaled_overlap) * load(environments, brick))
    # 1 / |overlap| is exp(log) times the product.
    log = 0.0
    product = 1 / abs(scaled_overlap)
    for scale in scales:
        product *= scale
        if not _SMALLEST_PRODUCT < product < _LARGEST_PRODUCT:
            log = log + math.log(product)
            product = 1.0
    return 2 * (log + math.log(product))
