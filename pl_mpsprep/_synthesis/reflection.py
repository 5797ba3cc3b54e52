"""The reflection exp(iφ|0…0><0…0|), in logarithmic depth given one spare wire.

A tree of relative-phase Toffolis gathers the AND of all bits, a phase acts on it, and the tree is
undone. Bits already gathered are known to be 1 wherever the phase matters, so they serve as
scratch for later ones: the conditionally clean ancillae of Khattar and Gidney.
"""

import heapq
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pl_mpsprep._linalg import HADAMARD, PAULIS
from pl_mpsprep._synthesis.gates import Draft, Gates, rotation

_X = PAULIS[1]
_EIGHTH = rotation("RY", math.pi / 4)
_MAX_DIRECT = 5

_Timed = tuple[int, int]  # (the round in which a wire is ready, the wire)


@lru_cache(maxsize=512)
def reflection(phase: float, size: int, clean: int = 0, borrowed: int = 0) -> Gates:
    """Return gates that multiply |0…0> of the first `size` wires by exp(i phase).

    The next `clean` wires start and end in |0>. The `borrowed` ones after them may hold anything,
    and help only when the phase is π. With no help the depth is O(size log size).
    """
    draft = Draft(size + clean + borrowed)
    wires = list(range(draft.width))
    _flip(draft, wires[:size])
    _phase_on_ones(draft, phase, wires[:size], wires[size : size + clean], wires[size + clean :])
    _flip(draft, wires[:size])
    return draft.finish()


def _flip(draft: Draft, wires: Sequence[int]) -> None:
    for wire in wires:
        draft.single(wire, _X)


def _toffoli(draft: Draft, early: int, late: int, target: int) -> None:
    """Append a Toffoli up to signs, in three CNOTs. It is its own inverse."""
    draft.single(target, _EIGHTH)
    for control, turn in ((early, _EIGHTH), (late, _EIGHTH.T), (early, _EIGHTH.T)):
        draft.cnot(control, target)
        draft.single(target, turn)


def _phase_on_ones(
    draft: Draft, phase: float, bits: list[int], clean: list[int], borrowed: list[int]
) -> None:
    is_sign = abs(phase) == math.pi
    if len(bits) == 2 and is_sign:
        draft.cz(*bits)
    elif len(bits) > 3 and clean:
        gather = Draft(draft.width)
        roots = _gather(gather, bits, clean)
        draft.extend(gather)
        _phase_on_ones(draft, phase, roots, [], [])
        draft.extend(gather.inverse())
    elif len(bits) <= _MAX_DIRECT:
        for last in reversed(range(1, len(bits))):
            angles = np.zeros(1 << last)
            angles[-1], phase = phase, phase / 2
            draft.multiplexed("RZ", angles, bits[:last], bits[last])
        draft.single(bits[0], np.diag([1, np.exp(1j * phase)]))
    elif is_sign and borrowed:
        # The two signs cancel unless the Toffoli flips the borrowed wire between them.
        for _ in range(2):
            _toffoli(draft, bits[0], bits[1], borrowed[0])
            _flip(draft, bits[:2])
            _phase_on_ones(draft, phase, [*bits[2:], borrowed[0]], bits[:2], [])
            _flip(draft, bits[:2])
    else:
        # A controlled RZ on the last bit, from two halves that borrow each other, halves the phase.
        *controls, target = bits
        halves = controls[::2], controls[1::2]
        for step in range(4):
            draft.single(target, HADAMARD @ rotation("RZ", (-1) ** step * phase / 4))
            _phase_on_ones(draft, math.pi, [*halves[step % 2], target], [], halves[1 - step % 2])
            draft.single(target, HADAMARD)
        _phase_on_ones(draft, phase / 2, controls, [], [])


def _gather(draft: Draft, bits: list[int], clean: list[int]) -> list[int]:
    """Compute at most three wires that are all 1 exactly when all the bits are.

    Each batch is as large as the scratch allows, and about doubles it. A wire freed by one batch
    is reliable only while the roots up to that batch stay apart from what is written to it.
    """
    scratch: list[_Timed] = [(0, wire) for wire in clean]
    roots: list[int] = []
    reserves: list[int] = []
    start = 0
    while start < len(bits):
        keep = 2 if not roots and len(bits) <= len(scratch) + 2 else 1
        live: list[_Timed] = [(0, bit) for bit in sorted(bits[start : start + len(scratch) + keep])]
        start += len(live)
        freed: list[_Timed] = []
        while len(live) > keep:
            (_, early), (ready, late) = heapq.heappop(live), heapq.heappop(live)
            usable, target = heapq.heappop(scratch)
            _toffoli(draft, early, late, target)
            _flip(draft, (early, late))
            done = max(ready, usable) + 1
            heapq.heappush(live, (done, target))
            freed += [(done, early), (done, late)]
        if roots and freed:
            reserves.append(freed.pop()[1])
        roots += [wire for _, wire in live]
        scratch = sorted(scratch + freed)
    while len(roots) > 3:
        late, early = roots.pop(), roots.pop()
        roots.append(reserves[len(roots) - 2])
        _toffoli(draft, early, late, roots[-1])
    return roots
