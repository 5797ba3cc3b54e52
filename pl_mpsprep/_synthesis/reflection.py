"""The reflection exp(iφ|0…0><0…0|), in logarithmic depth given one spare wire.

A tree of relative-phase Toffolis gathers the AND of all bits, a phase acts on it, and the tree is
undone. Bits already gathered are known to be 1 wherever the phase matters, so they serve as
scratch for later ones: the conditionally clean ancillae of Khattar and Gidney.
"""

import heapq
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import HADAMARD, PAULIS
from pl_mpsprep._synthesis.gates import Draft, Gates, rotation

_X = PAULIS[1]
_EIGHTH_TURN = rotation("RY", math.pi / 4)
_MAX_DIRECT = 5  # the most bits that get their phase by multiplexed rotations, at 2^bits - 2 CNOTs
_MAX_ROOTS = 3  # the most wires into which the AND of all bits is gathered


class _Timed(NamedTuple):
    """A wire, and the round of Toffolis after which it is ready. The earliest sorts first."""

    ready: int
    wire: int


@lru_cache(maxsize=512)
def reflection(phase: float, size: int, clean: int = 0, borrowed: int = 0) -> Gates:
    """Return gates that multiply |0…0> of the first `size` wires by exp(i phase).

    The next `clean` wires start and end in |0>. The `borrowed` ones after them may hold anything,
    and help only when the phase is π. With no help the depth is O(size log size).
    """
    draft = Draft(size + clean + borrowed)
    bits = list(range(size))
    clean_wires = list(range(size, size + clean))
    borrowed_wires = list(range(size + clean, draft.width))
    _flip(draft, bits)
    _phase_on_ones(draft, phase, bits, clean_wires, borrowed_wires)
    _flip(draft, bits)
    return draft.finish()


def _flip(draft: Draft, wires: Sequence[int]) -> None:
    """Append to `draft` an X on each of the wires."""
    for wire in wires:
        draft.single(wire, _X)


def _toffoli(draft: Draft, early: int, late: int, target: int) -> None:
    """Append a Toffoli up to signs, in three CNOTs. It is its own inverse.

    Of its two controls, `late` is needed only for the middle CNOT.
    """
    draft.single(target, _EIGHTH_TURN)
    draft.cnot(early, target)
    draft.single(target, _EIGHTH_TURN)
    draft.cnot(late, target)
    draft.single(target, _EIGHTH_TURN.T)
    draft.cnot(early, target)
    draft.single(target, _EIGHTH_TURN.T)


def _phase_on_ones(
    draft: Draft, phase: float, bits: list[int], clean: list[int], borrowed: list[int]
) -> None:
    """Append gates that multiply |1…1> of the wires `bits` by exp(i phase).

    They may use the `clean` wires, which are in |0>, and the `borrowed` ones, which may hold
    anything. Both kinds are left as they were.
    """
    is_sign = abs(phase) == math.pi
    if len(bits) == 2 and is_sign:
        draft.cz(*bits)
    elif len(bits) > _MAX_ROOTS and clean:
        _phase_by_gathering(draft, phase, bits, clean)
    elif len(bits) <= _MAX_DIRECT:
        _phase_by_rotations(draft, phase, bits)
    elif is_sign and borrowed:
        _sign_by_borrowing(draft, phase, bits, borrowed[0])
    else:
        _phase_by_halving(draft, phase, bits)


def _phase_by_gathering(draft: Draft, phase: float, bits: list[int], clean: list[int]) -> None:
    """Append a phase on |1…1>: gather the AND into a few wires, act on those, and undo that."""
    gathering = Draft(draft.width)
    # This fills `gathering` with the Toffolis.
    roots = _gather(gathering, bits, clean)
    draft.extend(gathering)
    _phase_on_ones(draft, phase, roots, clean=[], borrowed=[])
    draft.extend(gathering.inverse())


def _phase_by_rotations(draft: Draft, phase: float, bits: list[int]) -> None:
    """Append a phase on |1…1> of a few bits, with no other wire.

    It is an RZ of the last bit where all the others are 1, and half the phase on those others.
    """
    for last in reversed(range(1, len(bits))):
        angles = np.zeros(2**last)
        angles[-1] = phase
        draft.multiplexed("RZ", angles, bits[:last], bits[last])
        phase = phase / 2
    draft.single(bits[0], np.diag([1, np.exp(1j * phase)]))


def _sign_by_borrowing(draft: Draft, phase: float, bits: list[int], borrowed: int) -> None:
    """Append a sign on |1…1>, whose `phase` is ±π, with one wire that may hold anything.

    That wire stands in for the first two bits, twice. The two signs cancel unless the Toffoli flips
    it between them. In that case those bits are 1, so once flipped they are clean.
    """
    first, second, *others = bits
    for _ in range(2):
        _toffoli(draft, first, second, borrowed)
        _flip(draft, [first, second])
        _phase_on_ones(draft, phase, [*others, borrowed], clean=[first, second], borrowed=[])
        _flip(draft, [first, second])


def _phase_by_halving(draft: Draft, phase: float, bits: list[int]) -> None:
    """Append a phase on |1…1> of many bits, with no other wire.

    It is an RZ of the last bit where all the others are 1, and half the phase on those others. The
    RZ is four quarters of alternating sign. After each, one half of the others flips the last bit
    if it is all 1, borrowing the other half. So the quarters add up only if both halves flip it.
    """
    *controls, target = bits
    acting = controls[::2]
    resting = controls[1::2]
    for sign in (1, -1, 1, -1):
        draft.single(target, HADAMARD @ rotation("RZ", sign * phase / 4))
        _phase_on_ones(draft, math.pi, [*acting, target], clean=[], borrowed=resting)
        draft.single(target, HADAMARD)
        acting, resting = resting, acting
    _phase_on_ones(draft, phase / 2, controls, clean=[], borrowed=[])


def _gather(draft: Draft, bits: list[int], clean: list[int]) -> list[int]:
    """Append Toffolis, and return at most three *roots*: wires that are all 1 iff all bits are.

    The bits go in batches. Each is as large as the scratch allows, leaves one root, and frees its
    other wires, which about doubles the scratch. A wire freed by one batch is reliable only while
    the roots up to that batch stay apart from what is written to it.
    """
    scratch = [_Timed(0, wire) for wire in clean]
    roots: list[int] = []
    reserves: list[int] = []  # a wire freed by each batch but the first, to merge later roots into
    start = 0
    while start < len(bits):
        is_first = not roots
        is_only_batch = is_first and len(bits) <= len(scratch) + 2
        root_count = 2 if is_only_batch else 1
        batch = bits[start : start + len(scratch) + root_count]
        start += len(batch)
        # This appends to `draft`, and removes from `scratch` the wires that it writes to.
        new_roots, freed = _gather_batch(draft, batch, scratch, root_count)
        if freed and not is_first:
            reserves.append(freed.pop().wire)
        roots += new_roots
        scratch = sorted(scratch + freed)
    while len(roots) > _MAX_ROOTS:
        late = roots.pop()
        early = roots.pop()
        # This is the reserve of the last batch whose root still stands apart.
        target = reserves[len(roots) - 2]
        _toffoli(draft, early, late, target)
        roots.append(target)
    return roots


def _gather_batch(
    draft: Draft, batch: list[int], scratch: list[_Timed], root_count: int
) -> tuple[list[int], list[_Timed]]:
    """Append Toffolis that merge wires in twos, the earliest first, until `root_count` are left.

    Each Toffoli takes its target out of the heap `scratch`. Return the wires that are left, and the
    freed ones: the controls, flipped so that they are in |0> wherever the whole batch was 1.
    """
    unmerged = [_Timed(0, bit) for bit in sorted(batch)]  # a heap
    freed = []
    while len(unmerged) > root_count:
        early = heapq.heappop(unmerged)
        late = heapq.heappop(unmerged)
        target = heapq.heappop(scratch)
        _toffoli(draft, early.wire, late.wire, target.wire)
        _flip(draft, [early.wire, late.wire])
        done = max(late.ready, target.ready) + 1
        heapq.heappush(unmerged, _Timed(done, target.wire))
        freed += [_Timed(done, early.wire), _Timed(done, late.wire)]
    return [root.wire for root in unmerged], freed
