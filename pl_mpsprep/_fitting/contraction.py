"""The kernels that run a `Program`'s steps on a vector of packs, forwards and backwards.

    v_k = M_k v_(k-1),   overlap = end · v_n,   w_n = end,   w_(k-1) = M_kᵀ w_k

`forward` writes each v_k after the last on one tape. `backward` carries w_k, and reads off each
brick's environment d overlap / d M_k = w_k v_(k-1)ᵀ, summed over the axes that it leaves alone.

Each axis of a vector is a bit of the pack's index, except those that lie along the pack itself.
A step takes some axes away and puts its new ones on top. It is a row of integers:

    KIND, BEFORE, AFTER    one of the three below, and the packs of the vector on either side
    ROWS, COLUMNS          the shape of the step's matrix
    MASK                   the bits of the axes that are left alone
    SOURCE                 where a site's numbers start
    OFFSETS + c            the index of column c, on the axes that are taken
    ENTRIES + k            which entry of its brick is entry k of the matrix

A BRICK multiplies whole packs. A SITE takes the last axis of a wire, and moves the target's bond,
which lies along the packs, to the next. A REGROUP chooses four other axes to lie along them.
"""

import math
from typing import Any

import numpy as np

from pl_mpsprep._fitting.packs import aligned, conjugate, leaf, load, store, total, zeros
from pl_mpsprep._linalg import Array

BRICK, SITE, REGROUP = range(3)
KIND, BEFORE, AFTER, ROWS, COLUMNS, MASK, SOURCE, OFFSETS = range(8)
ENTRIES = OFFSETS + 16


@leaf
def _blocks_of(bond: int) -> int:
    """Return the packs that a bond takes, which are a power of two."""
    blocks = 1
    while 16 * blocks < bond:
        blocks *= 2
    return blocks


@leaf
def _at(array: Array, index: int) -> Any:
    return array[np.uint64(index)]  # which spares numba's test for a negative index


@leaf
def _four(vector: Array, at: int, a: int, b: int, c: int) -> Any:
    return load(vector, at), load(vector, at + a), load(vector, at + b), load(vector, at + c)


@leaf
def _mixed(matrix: Array, at: int, stride: int, x: Any) -> Any:
    half = matrix[at] * x[0] + matrix[at + stride] * x[1]
    return half + matrix[at + 2 * stride] * x[2] + matrix[at + 3 * stride] * x[3]


@leaf
def _added(sums: Any, y: Any, x: Any) -> Any:
    return sums[0] + y * x[0], sums[1] + y * x[1], sums[2] + y * x[2], sums[3] + y * x[3]


@leaf
def _apply_brick(step: Array, matrix: Array, tape: Array, source: int, out: int) -> None:
    rows, columns, mask = step[ROWS], step[COLUMNS], step[MASK]
    rest, base = step[AFTER] // rows, 0
    if rows == columns == 4:  # nearly all the work, so it is kept in registers
        a, b, c = step[OFFSETS + 1], step[OFFSETS + 2], step[OFFSETS + 3]
        for k in range(rest):
            x = _four(tape, source + base, a, b, c)
            for row in range(4):
                store(tape, out + row * rest + k, _mixed(matrix, 4 * row, 1, x))
            base = (base - mask) & mask  # the next number whose bits are all in the mask
        return
    for column in range(columns):
        at = source + step[OFFSETS + column]
        for row in range(rows):
            entry, to = matrix[row * columns + column], out + row * rest
            for k in range(rest):
                term = entry * load(tape, at + base)
                store(tape, to + k, term + load(tape, to + k) if column else term)
                base = (base - mask) & mask


@leaf
def _pull_brick(
    step: Array, matrix: Array, tape: Array, source: int, pulled: Array, out: Array
) -> None:
    """Pull a vector back through a brick, and replace the matrix by its environment."""
    rows, columns, mask = step[ROWS], step[COLUMNS], step[MASK]
    rest, base, zero = step[AFTER] // rows, 0, zeros(tape)
    if rows == columns == 4:
        a, b, c = step[OFFSETS + 1], step[OFFSETS + 2], step[OFFSETS + 3]
        for k in range(rest):
            y = _four(pulled, k, rest, 2 * rest, 3 * rest)
            store(out, base, _mixed(matrix, 0, 4, y))
            store(out, base + a, _mixed(matrix, 1, 4, y))
            store(out, base + b, _mixed(matrix, 2, 4, y))
            store(out, base + c, _mixed(matrix, 3, 4, y))
            base = (base - mask) & mask
        for row in range(0, 4, 2):
            upper = lower = (zero, zero, zero, zero)
            for k in range(row * rest, row * rest + rest):
                x = _four(tape, source + base, a, b, c)
                upper = _added(upper, load(pulled, k), x)
                lower = _added(lower, load(pulled, k + rest), x)
                base = (base - mask) & mask
            for column in range(4):
                matrix[4 * row + column] = total(upper[column])
                matrix[4 * row + column + 4] = total(lower[column])
        return
    for column in range(columns):
        at = step[OFFSETS + column]
        for row in range(rows):
            entry, overlap = matrix[row * columns + column], zero
            for k in range(row * rest, row * rest + rest):
                overlap += load(pulled, k) * load(tape, source + at + base)
                term = entry * load(pulled, k)
                store(out, at + base, term + load(out, at + base) if row else term)
                base = (base - mask) & mask
            matrix[row * columns + column] = total(overlap)


@leaf
def _apply_site(step: Array, numbers: Array, tape: Array, source: int, out: int) -> float:
    """Absorb a site and normalise the result, lest a long chain underflow. Return the factor."""
    blocks, mask, base = _blocks_of(step[ROWS]), step[MASK], 0
    left, leg, start = step[COLUMNS], 16 * step[OFFSETS + 1], step[SOURCE]
    squares = zero = zeros(tape)
    for k in range(out, out + step[AFTER], 2 * blocks):  # two at once, to keep the processor busy
        other = (base - mask) & mask
        first, second = 16 * (source + base), 16 * (source + other)
        for block in range(blocks):
            a = b = c = d = zero
            for level in range(left):
                at = start + 2 * (left * block + level)
                low, high = load(numbers, at), load(numbers, at + 1)
                a, b = a + _at(tape, first + level) * low, b + _at(tape, first + leg + level) * high
                c, d = (
                    c + _at(tape, second + level) * low,
                    d + _at(tape, second + leg + level) * high,
                )
            a, c = a + b, c + d
            squares += a * conjugate(a) + c * conjugate(c)
            store(tape, k + block, a)
            store(tape, k + block + blocks * (mask > 0), c)
        base = (other - mask) & mask
    scale = 1 / math.sqrt(total(squares).real + 1e-30)
    for k in range(out, out + step[AFTER]):
        store(tape, k, scale * load(tape, k))
    return scale


@leaf
def _pull_site(step: Array, numbers: Array, scale: float, pulled: Array, out: Array) -> None:
    blocks, mask, base = _blocks_of(step[ROWS]), step[MASK], 0
    right, leg = step[ROWS], step[OFFSETS + 1]
    start = step[SOURCE] + 2 * step[COLUMNS] * blocks  # the same site, packed along its left bond
    for first in range(0, 16 * step[AFTER], 32 * blocks):
        other, second = (base - mask) & mask, first + 16 * blocks * (mask > 0)
        for block in range(_blocks_of(step[COLUMNS])):
            a = b = c = d = zeros(out)
            for level in range(right):
                at = start + 2 * (right * block + level)
                low, high = load(numbers, at), load(numbers, at + 1)
                x, y = _at(pulled, first + level), _at(pulled, second + level)
                a, b, c, d = a + x * low, b + x * high, c + y * low, d + y * high
            store(out, base + block, scale * a)
            store(out, base + block + leg, scale * b)
            store(out, other + block, scale * c)
            store(out, other + block + leg, scale * d)
        base = (other - mask) & mask


@leaf
def _regroup(step: Array, before: Array, after: Array, backwards: bool) -> None:
    mask, base = step[MASK], 0
    for k in range(step[AFTER]):
        for lane in range(16):
            old, new = np.uint64(base + step[OFFSETS + lane]), np.uint64(16 * k + lane)
            if backwards:
                before[old] = after[new]
            else:
                after[new] = before[old]
        base = (base - mask) & mask


def workspace(steps: Array, dtype: Any) -> tuple[Array, Array, Array, Array, Array]:
    """Return the tape, two vectors for the way back, a scale for each step, and a matrix."""
    sizes = np.append(steps[:1, BEFORE], steps[:, AFTER])
    length, longest = 16 * int(sizes.sum()), 16 * int(sizes.max(initial=0))
    room = aligned((16 + 2 * longest + length,), dtype)
    matrix, vectors, tape = room[:16], room[16 : 16 + 2 * longest], room[16 + 2 * longest :]
    return tape, vectors[:longest], vectors[longest:], np.ones(len(steps)), matrix


@leaf
def forward(steps: Array, numbers: Array, gates: Array, start: Array, room: Any) -> None:
    """Run the steps on a vector. The tape ends with the result, times the room's scales."""
    tape, _, _, scales, matrix = room
    source, brick = np.int64(0), 0
    for k in range(steps[0, BEFORE]):
        store(tape, k, load(start, k))
    for index in range(len(steps)):
        step = steps[index]
        out = source + step[BEFORE]
        if step[KIND] == BRICK:
            for k in range(step[ROWS] * step[COLUMNS]):
                matrix[k] = gates[brick, step[ENTRIES + k]]
            _apply_brick(step, matrix, tape, source, out)
            brick += 1
        elif step[KIND] == SITE:
            scales[index] = _apply_site(step, numbers, tape, source, out)
        else:
            _regroup(step, tape[16 * source :], tape[16 * out :], np.bool_(False))
        source = out


@leaf
def backward(steps: Array, numbers: Array, gates: Array, end: Array, room: Any, out: Array) -> None:
    """Pull a vector back after `forward`, into the room's entry 1 + len(steps) % 2.

    `out` gets each brick's environment: the derivative of end · (the last vector) by its entries.
    """
    tape, pulled, spare, scales, matrix = room
    source, brick = len(tape) // 16 - steps[-1, AFTER], len(gates)
    for k in range(steps[-1, AFTER]):
        store(pulled, k, load(end, k))
    for index in range(len(steps) - 1, -1, -1):
        step = steps[index]
        source -= step[BEFORE]
        if step[KIND] == BRICK:
            brick -= 1
            for k in range(step[ROWS] * step[COLUMNS]):
                matrix[k] = gates[brick, step[ENTRIES + k]]
            _pull_brick(step, matrix, tape, source, pulled, spare)
            store(out, brick, zeros(out))
            for k in range(step[ROWS] * step[COLUMNS]):
                out[brick, step[ENTRIES + k]] = matrix[k]
        elif step[KIND] == SITE:
            _pull_site(step, numbers, scales[index], pulled, spare)
        else:
            _regroup(step, spare, pulled, np.bool_(True))
        pulled, spare = spare, pulled


@leaf
def normalised_loss(gates: Array, scales: Array, out: Array) -> float:
    """Return -ln |overlap|², and divide the environments in `out` by the overlap."""
    overlap = total(load(out, 0) * load(gates, 0)) + 1e-18
    for brick in range(len(out)):
        store(out, brick, (1 / overlap) * load(out, brick))
    log, scale = 0.0, 1 / abs(overlap)
    for factor in scales:
        scale *= factor
        if not 1e-100 < scale < 1e100:
            log, scale = log + math.log(scale), 1.0
    return 2 * (log + math.log(scale))
