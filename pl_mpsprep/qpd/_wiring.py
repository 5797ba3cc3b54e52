"""Which wires the circuits of sampled terms have, and where the pairs and isometries sit on them.

Only touched blocks keep their isometries. A pair between two other blocks is entangled with
nothing that is measured, so its operations change only the norm, which is computed classically.

Every wire first gets a *key*, an integer that sorts it along the chain. Once the unused wires are
known, the others are numbered from 0 in the order of their keys.
"""

from collections.abc import Collection, Hashable

from pl_mpsprep._circuit.description import Step, Unit, placed
from pl_mpsprep._constructions.reference import labelled, pair, reference
from pl_mpsprep._linalg import qubits
from pl_mpsprep._training.cones import in_past
from pl_mpsprep.qpd._draw import Corrections
from pl_mpsprep.qpd._isometries import Realised, realise
from pl_mpsprep.qpd._pairs import Surroundings

# The state's wire k has the key k * _KEY_SPACING, which leaves room for any block's work wires.
_KEY_SPACING = 16


class Wiring:
    """The steps that the circuits of all terms share, cut down to what some wires can see.

    If the tensors train, the isometries have rotations that carry their derivatives.

    Args:
        corrections: the blocks and their pairs.
        around: the pairs of the blocks that hold the observed wires.
        observed: the wires of the state that later gates or observables touch.

    Attributes:
        realised: the circuit of each touched block, by the block's number.
        labels: for each wire, the state's wire that it is, or ("work", the wire before, k).
        halves: for each of `around.bonds`, the wires of the β on its left and the α on its right.
        flags: the work wires that must read 0.
        reference: the steps that make the pairs.
        isometries: the steps of the touched blocks that can affect the observed wires or the flags.
        units: all that those steps need synthesised.
    """

    def __init__(
        self, corrections: Corrections, around: Surroundings, observed: Collection[int]
    ) -> None:
        self.pairs = corrections.pairs
        self.around = around
        self._scheme = corrections.pairs.scheme

        kinds = self._scheme.partition.kinds
        realised_kinds: dict[int, Realised] = {}
        for kind in {kinds[block] for block in around.touched}:
            block = self._scheme.partition.blocks[kind]
            live = corrections.blocks.lives[kind]
            realised_kinds[kind] = realise(block, self._scheme.isometry, live)
        self.realised = {block: realised_kinds[kinds[block]] for block in around.touched}

        flag_keys = self._flag_keys()
        measured_keys = {wire * _KEY_SPACING for wire in observed}.union(flag_keys)
        kept_steps = in_past(self._isometries_on_keys(), measured_keys)
        half_keys = [self._half_keys(bond) for bond in around.bonds]
        used_keys = set(measured_keys)
        for beta, alpha in half_keys:
            used_keys.update(beta, alpha)
        for step in kept_steps:
            used_keys.update(step.wires)

        keys = sorted(used_keys)
        self._wire_of_key = {key: wire for wire, key in enumerate(keys)}
        self.labels = [_label(key) for key in keys]
        self.halves = [(self._wires(beta), self._wires(alpha)) for beta, alpha in half_keys]
        self.flags = self._wires(flag_keys)
        self.isometries = placed(kept_steps, self._wire_of_key)
        self.reference, self.units = self._reference()
        for realised in realised_kinds.values():
            self.units += realised.units

    def register_wires(self, block: int) -> list[int]:
        """Return the wires of a block's α and β, or of those of them that are in the circuits."""
        left_bond, right_bond = self.pairs.bonds_of(block)
        alpha, beta = self._register_keys(block)
        keys = []
        if left_bond in self.around.bonds:
            keys += alpha
        if right_bond in self.around.bonds:
            keys += beta
        return self._wires(keys)

    def _wires(self, keys: list[int]) -> list[int]:
        return [self._wire_of_key[key] for key in keys]

    def _key(self, block: int, wire: int) -> int:
        """Return the key of a wire that is counted from the start of a block.

        A wire past the block's end is a work wire, and sorts just after the block's last one.
        """
        first, stop = self._scheme.partition.cuts[[block, block + 1]].tolist()
        state_wire = min(first + wire, stop - 1)
        past_the_end = first + wire - state_wire
        return state_wire * _KEY_SPACING + past_the_end

    def _register_keys(self, block: int) -> tuple[list[int], list[int]]:
        """Return the keys of the wires of a block's α, and those of its β."""
        if block in self.realised:
            register = self.realised[block].register
        else:
            register = self._scheme.block(block).register
        keys = [self._key(block, wire) for wire in register]
        alpha_width, _ = self._scheme.block(block).widths
        return keys[:alpha_width], keys[alpha_width:]

    def _half_keys(self, bond: int) -> tuple[list[int], list[int]]:
        """Return the keys of the β on the left of a bond, and those of the α on its right."""
        right_block, left_block = self.pairs.blocks_on(bond)
        _, beta = self._register_keys(left_block)
        alpha, _ = self._register_keys(right_block)
        return beta, alpha

    def _flag_keys(self) -> list[int]:
        keys = []
        for block, realised in self.realised.items():
            keys += [self._key(block, flag) for flag in realised.flags]
        return keys

    def _isometries_on_keys(self) -> list[Step]:
        """Return all the steps of the touched blocks, with keys for their wires."""
        steps = []
        for block, realised in self.realised.items():
            used = {wire for step in realised.steps for wire in step.wires}
            steps += placed(realised.steps, {wire: self._key(block, wire) for wire in used})
        return steps

    def _reference(self) -> tuple[list[Step], list[Unit]]:
        """Return the steps that make the pairs, and the units that they need synthesised.

        The pairs are built side by side, each β mirroring its α, and then moved into place.
        """
        sector_weights = self._scheme.partition.chain.weights
        sectors = len(sector_weights)
        pairs = [pair(self._scheme.block(bond).left.pair, sectors) for bond in self.around.bonds]
        wires: list[int] = []
        middles = []  # where each pair's α starts among those wires
        for beta, alpha in self.halves:
            middles.append(len(wires) + len(beta))
            wires += [*reversed(beta), *alpha]
        label_step, label_unit = labelled(sector_weights, middles[0])
        steps = reference(middles, pairs, qubits(sectors), max(1, len(wires)))
        if label_unit:  # with one sector, the label's step is only a global phase
            steps = [label_step, *steps]
        units = [label_unit, *(made.unit for made in pairs)]
        return placed(steps, wires), units


def _label(key: int) -> Hashable:
    """Return the state's wire that has a key, or ("work", the wire before, k) for a work wire."""
    state_wire, past_the_end = divmod(key, _KEY_SPACING)
    if past_the_end:
        return "work", state_wire, past_the_end
    return state_wire
