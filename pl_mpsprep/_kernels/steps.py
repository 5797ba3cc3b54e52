"""The kernels for one step of a contraction: to apply it to a vector, and to pull one back.

Each axis of a vector is a bit of the pack's index, except those that lie along the pack itself.
A step takes some axes away and puts its new ones on top. It is a row of integers, whose columns are
named below. Positions in a vector are counted in packs, unless they are called entries.

On the way forwards, a step reads the vector that starts at `source` on the `tape`, and writes its
result at `out` on the same. On the way back it reads `pulled`, which has the shape of that result,
and writes to the array `out` a vector with the shape of the source.

In each kernel `base` runs through the positions at which all the axes that the step takes are 0.
"""

import math
from typing import Any

import numpy as np

from pl_mpsprep._kernels.packs import conjugate, leaf, load, pasted, store, total, zeros
from pl_mpsprep._linalg import Array

# The kinds of step.
BRICK = 0  # multiplies whole packs by the entries of a brick's matrix
SITE = 1  # takes the last axis of a wire, and moves the target's bond, along the packs, to the next
REGROUP = 2  # chooses four other axes to lie along the packs

# The columns of a step's row.
KIND = 0
BEFORE = 1  # the packs of the vector before the step
AFTER = 2  # and after it
ROWS = 3  # of the step's matrix; for a site, its right bond
COLUMNS = 4  # of that matrix; for a site, its left bond
MASK = 5  # the bits of the axes that are left alone
SOURCE = 6  # where a site's numbers start
OFFSETS = 7  # at OFFSETS + c, the position of the value c of the axes that are taken
ENTRIES = OFFSETS + 16  # at ENTRIES + k, which entry of its brick is entry k of the matrix
STEP_LENGTH = ENTRIES + 16

_TINY = 1e-30  # added to a squared norm that may be zero


@pasted
def _next_base(base: int, mask: int) -> int:
    """Return the next larger number whose bits are all in the mask, or 0 after the last.

    Subtracting the mask adds 1 with all the other bits set, so that the carry skips those.
    """
    return (base - mask) & mask


@leaf
def _packs_of(bond: int) -> int:
    """Return the packs that a bond takes, which are a power of two."""
    packs = 1
    while 16 * packs < bond:
        packs *= 2
    return packs


@leaf
def _entry(array: Array, index: int) -> Any:
    """Return `array[index]`, without numba's test for a negative index."""
    return array[np.uint64(index)]


@leaf
def _four_packs(vector: Array, start: int, offset_1: int, offset_2: int, offset_3: int) -> Any:
    """Return the pack at `start`, and those at three offsets from it."""
    return (
        load(vector, start),
        load(vector, start + offset_1),
        load(vector, start + offset_2),
        load(vector, start + offset_3),
    )


@leaf
def _weighted_sum(matrix: Array, start: int, stride: int, packs: Any) -> Any:
    """Return Σ_k matrix[start + k · stride] packs[k], over four packs.

    For a flat 4 × 4 matrix, a stride of 1 reads a row, and one of 4 a column.
    """
    half = matrix[start] * packs[0] + matrix[start + stride] * packs[1]
    return half + matrix[start + 2 * stride] * packs[2] + matrix[start + 3 * stride] * packs[3]


@leaf
def _plus_products(sums: Any, factor: Any, packs: Any) -> Any:
    """Return the four packs sums[k] + factor · packs[k]."""
    return (
        sums[0] + factor * packs[0],
        sums[1] + factor * packs[1],
        sums[2] + factor * packs[2],
        sums[3] + factor * packs[3],
    )


@leaf
def apply_brick(step: Array, matrix: Array, tape: Array, source: int, out: int) -> None:
    """Multiply a vector by a brick's matrix, which is flat and has the step's rows and columns."""
    rows = step[ROWS]
    columns = step[COLUMNS]
    mask = step[MASK]
    base_count = step[AFTER] // rows
    base = 0
    if rows == 4 and columns == 4:  # nearly all the work, so it is kept in registers
        offset_1 = step[OFFSETS + 1]
        offset_2 = step[OFFSETS + 2]
        offset_3 = step[OFFSETS + 3]
        for k in range(base_count):
            inputs = _four_packs(tape, source + base, offset_1, offset_2, offset_3)
            for row in range(4):
                store(tape, out + row * base_count + k, _weighted_sum(matrix, 4 * row, 1, inputs))
            base = _next_base(base, mask)
        return

    for column in range(columns):
        column_start = source + step[OFFSETS + column]
        for row in range(rows):
            entry = matrix[row * columns + column]
            row_start = out + row * base_count
            for k in range(base_count):
                result = entry * load(tape, column_start + base)
                if column != 0:
                    result = result + load(tape, row_start + k)
                store(tape, row_start + k, result)
                base = _next_base(base, mask)


@leaf
def pull_brick(
    step: Array, matrix: Array, tape: Array, source: int, pulled: Array, out: Array
) -> None:
    """Multiply `pulled` by the transpose of a brick's matrix, and replace that by its environment.

    The environment's entry (row, column) is `pulled` at that row times the source at that column,
    summed over all the other axes.
    """
    rows = step[ROWS]
    columns = step[COLUMNS]
    mask = step[MASK]
    base_count = step[AFTER] // rows
    base = 0
    zero = zeros(tape)
    if rows == 4 and columns == 4:  # nearly all the work, so it is kept in registers
        offset_1 = step[OFFSETS + 1]
        offset_2 = step[OFFSETS + 2]
        offset_3 = step[OFFSETS + 3]
        for k in range(base_count):
            outputs = _four_packs(pulled, k, base_count, 2 * base_count, 3 * base_count)
            store(out, base, _weighted_sum(matrix, 0, 4, outputs))
            store(out, base + offset_1, _weighted_sum(matrix, 1, 4, outputs))
            store(out, base + offset_2, _weighted_sum(matrix, 2, 4, outputs))
            store(out, base + offset_3, _weighted_sum(matrix, 3, 4, outputs))
            base = _next_base(base, mask)
        for row in range(0, 4, 2):  # the environment, two rows at once
            this_row = (zero, zero, zero, zero)
            next_row = (zero, zero, zero, zero)
            for k in range(row * base_count, row * base_count + base_count):
                inputs = _four_packs(tape, source + base, offset_1, offset_2, offset_3)
                this_row = _plus_products(this_row, load(pulled, k), inputs)
                next_row = _plus_products(next_row, load(pulled, k + base_count), inputs)
                base = _next_base(base, mask)
            for column in range(4):
                matrix[4 * row + column] = total(this_row[column])
                matrix[4 * row + column + 4] = total(next_row[column])
        return

    for column in range(columns):
        offset = step[OFFSETS + column]
        for row in range(rows):
            entry = matrix[row * columns + column]
            environment = zero
            for k in range(row * base_count, row * base_count + base_count):
                environment += load(pulled, k) * load(tape, source + offset + base)
                result = entry * load(pulled, k)
                if row != 0:
                    result = result + load(out, offset + base)
                store(out, offset + base, result)
                base = _next_base(base, mask)
            matrix[row * columns + column] = total(environment)


@leaf
def apply_site(step: Array, numbers: Array, tape: Array, source: int, out: int) -> float:
    """Absorb a site A: result[base, r] = Σ_(l, s) source[base, s, l] A[l, s, r].

    `numbers` holds the packed sites. The result is normalised, lest a long chain underflow, and the
    factor that it got is returned. Two bases are done at once, to keep the processor busy.
    """
    right_packs = _packs_of(step[ROWS])
    mask = step[MASK]
    base = 0
    left_bond = step[COLUMNS]
    wire_stride = 16 * step[OFFSETS + 1]  # in entries, from s = 0 to s = 1
    site_start = step[SOURCE]
    # With no axis left alone there is only one base, which is then done twice, in the same place.
    to_second = right_packs if mask > 0 else 0
    squares = zeros(tape)
    for first_out in range(out, out + step[AFTER], 2 * right_packs):
        second_base = _next_base(base, mask)
        first_entry = 16 * (source + base)
        second_entry = 16 * (source + second_base)
        for pack in range(right_packs):
            # The sums over l, for each of the two bases and each s.
            first_0 = zeros(tape)
            first_1 = zeros(tape)
            second_0 = zeros(tape)
            second_1 = zeros(tape)
            for level in range(left_bond):
                position = site_start + 2 * (left_bond * pack + level)
                site_0 = load(numbers, position)
                site_1 = load(numbers, position + 1)
                first_0 += _entry(tape, first_entry + level) * site_0
                first_1 += _entry(tape, first_entry + wire_stride + level) * site_1
                second_0 += _entry(tape, second_entry + level) * site_0
                second_1 += _entry(tape, second_entry + wire_stride + level) * site_1
            first = first_0 + first_1
            second = second_0 + second_1
            squares += first * conjugate(first) + second * conjugate(second)
            store(tape, first_out + pack, first)
            store(tape, first_out + pack + to_second, second)
        base = _next_base(second_base, mask)

    scale = 1 / math.sqrt(total(squares).real + _TINY)
    for k in range(out, out + step[AFTER]):
        store(tape, k, scale * load(tape, k))
    return scale


@leaf
def pull_site(step: Array, numbers: Array, scale: float, pulled: Array, out: Array) -> None:
    """Pull a vector back through a site A: out[base, s, l] = scale Σ_r A[l, s, r] pulled[base, r].

    `scale` is what `apply_site` returned. As there, two bases are done at once.
    """
    right_packs = _packs_of(step[ROWS])
    mask = step[MASK]
    base = 0
    right_bond = step[ROWS]
    wire_stride = step[OFFSETS + 1]  # from s = 0 to s = 1
    # The same site follows its first copy, now packed along its left bond.
    site_start = step[SOURCE] + 2 * step[COLUMNS] * right_packs
    right_entries = 16 * right_packs
    to_second = right_entries if mask > 0 else 0
    for first_entry in range(0, 16 * step[AFTER], 2 * right_entries):
        second_base = _next_base(base, mask)
        second_entry = first_entry + to_second
        for pack in range(_packs_of(step[COLUMNS])):
            # The sums over r, for each of the two bases and each s.
            first_0 = zeros(out)
            first_1 = zeros(out)
            second_0 = zeros(out)
            second_1 = zeros(out)
            for level in range(right_bond):
                position = site_start + 2 * (right_bond * pack + level)
                site_0 = load(numbers, position)
                site_1 = load(numbers, position + 1)
                first = _entry(pulled, first_entry + level)
                second = _entry(pulled, second_entry + level)
                first_0 += first * site_0
                first_1 += first * site_1
                second_0 += second * site_0
                second_1 += second * site_1
            store(out, base + pack, scale * first_0)
            store(out, base + pack + wire_stride, scale * first_1)
            store(out, second_base + pack, scale * second_0)
            store(out, second_base + pack + wire_stride, scale * second_1)
        base = _next_base(second_base, mask)


@leaf
def regroup(step: Array, before: Array, after: Array, backwards: bool) -> None:
    """Copy the vector `before` to `after` with other axes along the packs, or else the reverse.

    This step's mask and offsets count entries, since it takes packs apart.
    """
    mask = step[MASK]
    base = 0
    for pack in range(step[AFTER]):
        for lane in range(16):
            # Unsigned, which spares numba's test for a negative index.
            old = np.uint64(base + step[OFFSETS + lane])
            new = np.uint64(16 * pack + lane)
            if backwards:
                before[old] = after[new]
            else:
                after[new] = before[old]
        base = _next_base(base, mask)
