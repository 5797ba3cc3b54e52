"""The gates of sampled terms, cut down to what some wires can see.

Only touched blocks keep their isometries. A pair between two other blocks is entangled with
nothing that is measured, so its operations change only the norm, which is computed classically.
"""

from collections.abc import Collection, Sequence
from functools import cached_property

from pennylane.operation import Operator

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Circuit, Odds, Step, Unit, leaves, placed
from pl_mpsprep._constructions.reference import labelled, pair, reference
from pl_mpsprep._interface.operators import Projection, operators
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep._training.cones import Past
from pl_mpsprep.qpd._basis import turned_gates
from pl_mpsprep.qpd._draw import Corrections
from pl_mpsprep.qpd._isometries import Realised, realise
from pl_mpsprep.qpd._pairs import Surroundings

_SPACING = 16  # above the work wires of any block


class Circuits:
    """The parts that every sampled circuit shares, on wires numbered from 0 along the chain.

    If they are `live`, the isometries have rotations that carry the tensors' derivatives.

    Attributes:
        labels: for each wire, the state's wire that it is, or ("work", the wire before, k).
        realised: the circuit of each touched block.
    """

    def __init__(
        self, corrections: Corrections, around: Surroundings, observed: Collection[int], live: bool
    ) -> None:
        self._pairs, self._bonds = corrections.pairs, around.bonds
        self._scheme = scheme = corrections.pairs.scheme
        kinds = {block: scheme.partition.kinds[block] for block in around.touched}
        made = {
            kind: realise(
                scheme.partition.blocks[kind],
                scheme.isometry,
                corrections.blocks.lives[kind] if live else None,
            )
            for kind in set(kinds.values())
        }
        self.realised: dict[int, Realised] = {block: made[kind] for block, kind in kinds.items()}

        # Every wire gets a sortable name first, and a number once the unused ones are known.
        halves = [(self._register(bond - 1)[1], self._register(bond)[0]) for bond in self._bonds]
        isometries: list[Step] = []
        flags: list[int] = []
        for block, realised in self.realised.items():
            used = {wire for step in realised.steps for wire in step.wires}
            isometries += placed(realised.steps, {wire: self._name(block, wire) for wire in used})
            flags += [self._name(block, flag) for flag in realised.flags]
        needed = {wire * _SPACING for wire in observed}.union(flags)
        _, kept = Past(dict.fromkeys(step.wires) for step in isometries).behind(
            dict.fromkeys(needed)
        )
        seen = [isometries[k] for k in sorted(kept)]
        order = sorted(needed.union(*(a + b for a, b in halves), *(step.wires for step in seen)))
        self.labels = [
            ("work", *divmod(name, _SPACING)) if name % _SPACING else name // _SPACING
            for name in order
        ]
        self._numbers = number = {name: k for k, name in enumerate(order)}
        self._halves = [tuple([number[name] for name in half] for half in both) for both in halves]
        self.flags = [number[flag] for flag in flags]

        self._reference, units = self._pair_steps()
        units += [unit for realised in made.values() for unit in realised.units]
        self._isometries = placed(seen, number)
        steps = (*self._reference, *self._isometries)
        self.compiler = Compiler(Circuit(len(order), (), (), steps, tuple(units), Odds()), Style())
        self._sampled: dict[tuple[int, int], list[Operator]] = {}

    def _name(self, block: int, wire: int) -> int:
        """Return a wire's place along the chain. Work wires come just after their block."""
        first, stop = self._scheme.partition.cuts[[block, block + 1]].tolist()
        own = min(first + wire, stop - 1)
        return own * _SPACING + first + wire - own

    def _register(self, block: int) -> tuple[list[int], list[int]]:
        block %= self._pairs.count
        plain = self._scheme.block(block)
        names = [self._name(block, wire) for wire in self.realised.get(block, plain).register]
        return names[: plain.widths[0]], names[plain.widths[0] :]

    def register(self, block: int) -> list[int]:
        """Return the wires of a block's α and β, or of those of them that are in the circuit."""
        halves = zip((block, (block + 1) % self._pairs.count), self._register(block))
        return [
            self._numbers[name] for bond, half in halves if bond in self._bonds for name in half
        ]

    def _pair_steps(self) -> tuple[list[Step], list[Unit]]:
        """Return the pairs, which are built on evenly spaced wires and then moved into place."""
        chain = self._scheme.partition.chain
        pairs = [
            pair(self._scheme.block(bond).left.pair, len(chain.weights)) for bond in self._bonds
        ]
        wires: list[int] = []
        positions = []
        for left, right in self._halves:
            positions.append(len(wires) + len(left))
            wires += [*reversed(left), *right]
        label, unit = labelled(chain.weights, positions[0])
        steps = reference(positions, pairs, chain.label_width, max(1, len(wires)))
        return placed([label, *steps] if unit else steps, wires), [
            unit,
            *(made.unit for made in pairs),
        ]

    @cached_property
    def _opening(self) -> list[Operator]:
        return operators(self.compiler, self._reference, range(len(self.labels)))

    def head(self, numbers: Sequence[int]) -> list[Operator]:
        """Return the pairs, and the sampled operations that take the bonds to some states."""
        gates = list(self._opening)
        for key, (left, right) in zip(enumerate(numbers), self._halves):
            if key not in self._sampled:
                own = (
                    self._pairs.operations[key[1]],
                    self._pairs.turns[key[1]],
                    left + right,
                    right + left,
                )
                self._sampled[key] = [
                    gate for column in zip(*own) for gate in turned_gates(*column)
                ]
            gates += self._sampled[key]
        return gates

    def isometries(self, *, heralded: bool) -> list[Operator]:
        """Return the gates after the sampled ones, and if `heralded` the flags' projections."""
        result = operators(self.compiler, leaves(self._isometries), range(len(self.labels)))
        return result + [Projection([flag, flag - 1]) for flag in self.flags if heralded]
