"""The circuits of sampled terms, cut down to what the observables can see.

Only touched blocks keep their isometries. A pair between two other blocks is entangled with
nothing that is measured, so its operations change only the norm, which is computed classically.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
from pennylane.operation import Operator

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Circuit, Step, Unit, leaves, placed
from pl_mpsprep._circuit.odds import Odds
from pl_mpsprep._constructions.reference import labelled, pair, reference
from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._interface.leaves import Projection, operators
from pl_mpsprep._linalg import Array, kron_all, padded
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep.qpd._basis import OPERATIONS, digits, turned_gates
from pl_mpsprep.qpd._scheme import Scheme
from pl_mpsprep.qpd._terms import Term
from pl_mpsprep.qpd._weights import Weights

_VANISHED = 1e-28
_SPACING = 16  # above the work wires of any block

Key = tuple[int, ...]
"""The operation on each wire of the pairs that are in the circuit."""


def _light_cone(steps: Sequence[Step], wires: set[int]) -> list[Step]:
    """Return the steps that can affect the wires."""
    kept, seen = [], set(wires)
    for step in reversed(steps):
        if seen.intersection(step.wires):
            kept.append(step)
            seen.update(step.wires)
    return kept[::-1]


class Circuits:
    """The parts that every sampled circuit shares, on wires numbered along the chain.

    Attributes:
        labels: for each wire, the state's wire that it is, or ("work", the wire before, k).
    """

    def __init__(self, scheme: Scheme, weights: Weights, observed: Sequence[int]) -> None:
        self._scheme, self._weights = scheme, weights
        layout, chain = scheme.layout, scheme.layout.chain
        self._count = count = len(layout.kinds)
        near = {(block + side) % count for block in scheme.touched for side in (0, 1)}
        self._bonds = sorted(range(count) if chain.label_width else near)
        self._factors: dict[tuple[int, int, int, int], float] = {}

        # Every wire gets a sortable name first, and a number once the unused ones are known.
        halves = [(self._register(bond - 1)[1], self._register(bond)[0]) for bond in self._bonds]
        isometries: list[Step] = []
        flags: list[int] = []
        for block in scheme.touched:
            realised = weights.realised[weights.places[block]]
            used = {wire for step in realised.steps for wire in step.wires}
            isometries += placed(realised.steps, {wire: self._name(block, wire) for wire in used})
            flags += [self._name(block, flag) for flag in realised.flags]
        needed = {wire * _SPACING for wire in observed}.union(flags)
        seen = _light_cone(isometries, needed)
        order = sorted(needed.union(*(a + b for a, b in halves), *(step.wires for step in seen)))
        self.labels: list[Hashable] = [
            ("work", *divmod(name, _SPACING)) if name % _SPACING else name // _SPACING
            for name in order
        ]
        number = {name: k for k, name in enumerate(order)}
        self._halves = [tuple([number[name] for name in half] for half in both) for both in halves]
        self.flags = [number[flag] for flag in flags]

        self._pairs, units = self._reference()
        units += [unit for realised in weights.realised.values() for unit in realised.units]
        self._isometries = placed(seen, number)
        steps = (*self._pairs, *self._isometries)
        self.compiler = Compiler(Circuit(len(order), (), (), steps, tuple(units), Odds()), Style())

    def _name(self, block: int, wire: int) -> int:
        """Return a wire's place along the chain. Work wires come just after their block."""
        first, stop = self._scheme.layout.cuts[[block, block + 1]].tolist()
        own = min(first + wire, stop - 1)
        return own * _SPACING + first + wire - own

    def _register(self, block: int) -> tuple[list[int], list[int]]:
        layout, block = self._scheme.layout, block % self._count
        plain = layout.blocks[layout.kinds[block]]
        register = self._weights.realised.get(self._weights.places[block], plain).register
        names = [self._name(block, wire) for wire in register]
        return names[: plain.widths[0]], names[plain.widths[0] :]

    def _pair_amplitudes(self, bond: int) -> Array:
        layout = self._scheme.layout
        return layout.blocks[layout.kinds[bond]].left.pair

    def _reference(self) -> tuple[list[Step], list[Unit]]:
        """Return the pairs, which are built on evenly spaced wires and then moved into place."""
        chain = self._scheme.layout.chain
        pairs = [pair(self._pair_amplitudes(bond), len(chain.weights)) for bond in self._bonds]
        wires: list[int] = []
        positions = []
        for left, right in self._halves:
            positions.append(len(wires) + len(left))
            wires += [*reversed(left), *right]
        label, unit = labelled(chain.weights, positions[0])
        steps = reference(positions, pairs, chain.label_width, max(1, len(wires)))
        return placed([label, *steps] if unit else steps, wires), [
            unit,
            *(one.unit for one in pairs),
        ]

    @cached_property
    def pairs(self) -> list[Operator]:
        """The gates before the sampled operations."""
        return operators(self.compiler, self._pairs, range(len(self.labels)))

    def isometries(self, *, heralded: bool) -> list[Operator]:
        """Return the gates after the sampled ones, and if `heralded` the flags' projections."""
        result = operators(self.compiler, leaves(self._isometries), range(len(self.labels)))
        return result + [Projection([flag, flag - 1]) for flag in self.flags if heralded]

    def _half(self, block: int, index: int, side: int) -> tuple[Array, Array]:
        """Return the operations and the turns on one side of a block's register."""
        layout = self._scheme.layout
        mixture = self._scheme.mixtures[self._weights.places[block]]
        left = layout.blocks[layout.kinds[block]].widths[0]
        part = slice(left, None) if side else slice(left)
        return digits(index, mixture.width)[part], mixture.turns[part]

    def _around(self, bond: int, ranks: dict[int, int]) -> list[tuple[Array, Array]]:
        blocks = ((bond - 1) % self._count, 1), (bond, 0)
        return [self._half(b, self._weights.index(b, ranks.get(b, 0)), side) for b, side in blocks]

    def _norm(self, bond: int, ranks: dict[int, int]) -> float:
        """Return the squared norm of a pair after the operations on its two halves."""
        before, places = (bond - 1) % self._count, self._weights.places
        key = places[before], ranks.get(before, 0), places[bond], ranks.get(bond, 0)
        if key not in self._factors:
            left, right = (
                kron_all(OPERATIONS[operations] @ turns)
                for operations, turns in self._around(bond, ranks)
            )
            norm = np.linalg.norm(
                left * padded(self._pair_amplitudes(bond), (len(left),)) @ right.T
            )
            self._factors[key] = norm**2 * (norm**2 > _VANISHED)
        return self._factors[key]

    @cached_property
    def _distant(self) -> tuple[Array, int, float]:
        """Each bond's norm at rank 0; of those outside, how many vanish and the rest's product."""
        places = self._weights.places
        keys = np.roll(places, 1) * len(places) + places
        _, firsts, index = np.unique(keys, return_index=True, return_inverse=True)
        norms = np.array([self._norm(bond, {}) for bond in firsts.tolist()])[index]
        outside = np.delete(norms, self._bonds)
        return norms, int((outside == 0).sum()), float(outside[outside > 0].prod())

    def split(self, term: Term) -> tuple[Key, float, float]:
        """Return a term's circuit, the norm left in it, and the norm of the pairs outside it."""
        ranks, (norms, vanished, outside) = dict(term), self._distant
        for bond in {(b + side) % self._count for b in ranks for side in (0, 1)} - set(self._bonds):
            outside *= self._norm(bond, ranks) / (norms[bond] or 1)
            vanished -= not norms[bond]
        halves = (half for bond in self._bonds for half, _ in self._around(bond, ranks))
        inside = 1.0
        if not self._scheme.layout.chain.label_width:
            inside = float(np.prod([self._norm(bond, ranks) for bond in self._bonds]))
        return tuple(np.concatenate(list(halves)).tolist()), inside, 0.0 if vanished else outside

    @cached_property
    def _choices(self) -> list[list[list[Operator]]]:
        """For each wire of a key, the gates of each of the 16 operations."""
        result = []
        for bond, (left, right) in zip(self._bonds, self._halves):
            turns = np.concatenate([turns for _, turns in self._around(bond, {})])
            for turn, wire, partner in zip(turns, left + right, right + left):
                result.append([turned_gates(index, turn, wire, partner) for index in range(16)])
        return result

    def sampled(self, key: Key) -> list[Operator]:
        """Return the gates of the sampled operations."""
        with unrecorded():
            return [gate for choices, index in zip(self._choices, key) for gate in choices[index]]
