"""A circuit as a list of bricks: up to three CZs on two wires, between layers of one-qubit gates.

The layout is shared by one or more targets, and the one-qubit gates have a row for each. A gate is
its first column, as in `columns`. Real gates are rotations about Y. A brick's two *sides* are its
lower wire, 0, and its higher one, 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._fitting.columns import (
    IDENTITY,
    QUARTER_TURN,
    QUARTER_TURN_BACK,
    angles_of_gates,
    gates_of_angles,
    product,
)
from pl_mpsprep._kernels.packs import compiled
from pl_mpsprep._linalg import Array

_MOST_CNOTS = 3  # of one brick, which suffice for any gate on two wires
_LAYERS = _MOST_CNOTS + 1  # of one-qubit gates, for which each brick has room


def _home_pairs(width: int) -> Array:
    """Return a pair for each wire, in whose empty brick the wire's first gate can wait.

    It is that wire and the next, or for the last wire the one before and itself.
    """
    lower_wires = np.minimum(np.arange(width), width - 2)
    return np.array([lower_wires, lower_wires + 1]).T


@dataclass(frozen=True, eq=False)
class Bricks:
    """Bricks in the order of time. Every wire has at least one.

    Attributes:
        width: the number of wires.
        pairs: (brick, 2), each brick's wires, the lower first.
        cnots: (brick,), how many CZs each has.
        gates: (target, brick, 16), its one-qubit gates, whose last axis `layers` unfolds. Layer k
            follows CZ k, counted from 1. The layers past a brick's last are identities.
    """

    width: int
    pairs: Array
    cnots: Array
    gates: Array

    @classmethod
    def idle(cls, width: int, pairs: Any, like: Array) -> "Bricks":
        """Return bricks without CZs and with identity gates, one on each of the `pairs` of wires.

        The values in `like` are not read. Its length is the number of targets, and its dtype that
        of the gates.
        """
        pairs = np.array(pairs, np.int64).reshape(-1, 2)
        gates = np.zeros((len(like), len(pairs), 16), like.dtype)
        gates[..., ::2] = 1  # each column is (1, 0)
        return cls(width, pairs, np.zeros(len(pairs), np.int64), gates)

    @classmethod
    def of(cls, ansatz: Ansatz, angles: Array, dtype: Any) -> "Bricks":
        """Return a layout's circuit at each row of angles (target, angle), up to a phase."""
        width = ansatz.width
        gates = gates_of_angles(ansatz, angles)
        first_gates = gates[:, :width]
        after_controls = gates[:, width::2]
        after_targets = gates[:, width + 1 :: 2]

        # Give each wire's first gate and each CNOT a brick of its own, and then fuse them.
        cnot_wires = np.array(ansatz.cnots, np.int64).reshape(-1, 2)
        homes = _home_pairs(width)
        pairs = np.concatenate([homes, np.sort(cnot_wires)])
        # `like` only tells the number of targets and the dtype.
        unfused = cls.idle(width, pairs, like=np.zeros(len(angles), dtype))
        layers = unfused.layers  # an alias, so writing to it sets the gates of `unfused`

        wires = np.arange(width)
        home_sides = wires - homes[:, 0]
        layers[:, wires, 0, home_sides] = first_gates

        cnot_bricks = np.arange(width, len(pairs))
        control_wires, target_wires = cnot_wires.T
        target_sides = np.where(target_wires > control_wires, 1, 0)
        control_sides = 1 - target_sides
        unfused.cnots[cnot_bricks] = 1
        layers[:, cnot_bricks, 0, target_sides] = QUARTER_TURN_BACK
        layers[:, cnot_bricks, 1, target_sides] = product(after_targets, QUARTER_TURN)
        layers[:, cnot_bricks, 1, control_sides] = after_controls
        return unfused.fused()

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def _is_complex(self) -> bool:
        return self.gates.dtype.kind == "c"

    @property
    def layers(self) -> Array:
        """The gates with the axes (target, brick, layer, side, 2). It shares their memory."""
        return self.gates.reshape(len(self.gates), -1, _LAYERS, 2, 2)

    @property
    def count(self) -> int:
        """The CNOTs."""
        return int(self.cnots.sum())

    @cached_property
    def times(self) -> Array:
        """The depth at which each brick ends."""
        return finishing_times(self.pairs, self.cnots, self.width)

    @property
    def tails(self) -> Array:
        """The depth from the start of each brick to the end of all that waits for it."""
        times_in_reverse = finishing_times(self.pairs[::-1], self.cnots[::-1], self.width)
        return times_in_reverse[::-1]

    @property
    def depth(self) -> int:
        """The CNOT depth."""
        return int(self.times.max(initial=0))

    @property
    def idle_layers(self) -> int:
        """The layers of CNOTs, summed over the wires, in which a wire that has started has none."""
        has_cnots = self.cnots > 0
        brick_starts = self.times - self.cnots
        wire_starts = np.full(self.width, self.depth)
        np.minimum.at(wire_starts, self.pairs[has_cnots], brick_starts[has_cnots, None])
        started_layers = int((self.depth - wire_starts).sum())
        return started_layers - 2 * self.count  # each CNOT keeps two wires busy

    def taken(self, index: Array) -> "Bricks":
        """Return a copy of the bricks whose numbers are in `index`, in that order."""
        gates = self.gates.take(index, axis=1)
        return Bricks(self.width, self.pairs[index], self.cnots[index], gates)

    def inserted(self, positions: Any, others: "Bricks") -> "Bricks":
        """Return the circuit with each of the others just before the brick at its position."""
        both = Bricks(
            self.width,
            np.concatenate([others.pairs, self.pairs]),
            np.concatenate([others.cnots, self.cnots]),
            np.concatenate([others.gates, self.gates], axis=1),
        )
        places = np.append(np.broadcast_to(positions, len(others)), np.arange(len(self)))
        return both.taken(np.argsort(places, kind="stable"))  # the others come first in a tie

    def cast(self, dtype: Any) -> "Bricks":
        """Return a copy in some dtype. If that is a new one, the gates are normalised again."""
        layers = self.layers.astype(dtype)
        if self.gates.dtype != dtype:
            layers /= np.linalg.norm(layers, axis=-1, keepdims=True)
        return replace(self, gates=layers.reshape(self.gates.shape))

    def kicked(self, rng: np.random.Generator, sizes: Any) -> "Bricks":
        """Return the circuit with each gate turned at random, alike for every target.

        `sizes` is about the half-angle of a turn: one number, or one for each brick.
        """
        # The last axis is (real, imaginary).
        normals = rng.normal(size=(len(self), _LAYERS, 2, 2, 2))
        noise = normals @ [1, 1j] if self._is_complex else normals[..., 0]
        is_layer_used = np.arange(_LAYERS) <= self.cnots[:, None]
        layer_sizes = np.where(is_layer_used, np.reshape(sizes, (-1, 1)), 0)
        rotations = noise * layer_sizes[..., None, None] + IDENTITY
        rotations = rotations / np.linalg.norm(rotations, axis=-1, keepdims=True)
        gates = product(self.layers, rotations).reshape(self.gates.shape)
        return replace(self, gates=gates.astype(self.gates.dtype))

    def fused(self) -> "Bricks":
        """Return the same circuit in the fewest bricks. Only an idle wire keeps an empty one."""
        spare_pairs = np.zeros((self.count, 2), int)  # at worst, each CNOT needs a brick
        pairs = np.vstack([_home_pairs(self.width), spare_pairs])
        # `like` only tells the number of targets and the dtype.
        new = Bricks.idle(self.width, pairs, like=np.zeros(len(self.gates), complex))
        latest = np.arange(self.width)  # for each wire, the number of its last brick in `new`
        layers = self.layers.astype(complex)
        # This writes the fused circuit into the three arrays of `new`, and updates `latest`.
        _fuse(self.pairs, self.cnots, layers, new.pairs, new.cnots, new.layers, latest)

        is_kept = new.cnots > 0
        is_kept[latest] = True  # a wire without CZs keeps the empty brick that holds its gate
        gates = new.gates if self._is_complex else new.gates.real
        new = replace(new, gates=gates.astype(self.gates.dtype))
        return new.taken(np.flatnonzero(is_kept))

    @property
    def ansatz(self) -> Ansatz:
        """The layout, with each control on the lower wire."""
        pair_of_each_cnot = self.pairs.repeat(self.cnots, axis=0).tolist()
        cnots = tuple((low, high) for low, high in pair_of_each_cnot)
        return Ansatz(self.width, cnots, is_real=not self._is_complex)

    def angles(self, ansatz: Ansatz) -> Array:
        """Return the angles (target, angle) for a layout with these CNOTs in each wire's order."""
        layers = self.cast(float if ansatz.is_real else complex).layers
        gates_by_wire = [[IDENTITY] for _ in range(self.width)]  # before, between and after its CZs
        for brick, (pair, cnots) in enumerate(zip(self.pairs.tolist(), self.cnots.tolist())):
            for side, wire in enumerate(pair):
                gates = gates_by_wire[wire]
                gates[-1] = product(layers[:, brick, 0, side], gates[-1])
                for layer in range(1, cnots + 1):
                    gates.append(layers[:, brick, layer, side])
        # This empties the lists in `gates_by_wire` of all but their first gates.
        return angles_of_gates(ansatz, gates_by_wire)


@compiled
def _fuse(
    pairs: Array,
    cnots: Array,
    layers: Array,
    new_pairs: Array,
    new_cnots: Array,
    new_layers: Array,
    latest: Array,
) -> None:
    """Write a circuit into new bricks, merging consecutive CZs on the same two wires.

    `pairs`, `cnots` and `layers` are the arrays of the given `Bricks`, and are only read. The
    results are written into `new_pairs`, `new_cnots`, `new_layers` and `latest`.

    The new bricks must start idle, and new brick k is the *home* of wire k: the wire's gates wait
    there until its first CZ. `latest` holds each wire's latest new brick, at first its home.
    """
    width = len(latest)
    opened = width  # the new bricks so far
    for brick in range(len(pairs)):
        low = pairs[brick, 0]
        high = pairs[brick, 1]
        for layer in range(cnots[brick] + 1):
            # The CZ before this layer joins the latest brick of both wires, or opens a new one.
            if layer > 0:
                share_a_brick = latest[low] == latest[high]
                if not share_a_brick or new_cnots[latest[low]] == _MOST_CNOTS:
                    new_pairs[opened, 0] = low
                    new_pairs[opened, 1] = high
                    for side in range(2):
                        wire = pairs[brick, side]
                        if latest[wire] >= width:
                            continue
                        # This is the wire's first CZ, so fetch the gate that waits at its home.
                        home_side = wire - new_pairs[wire, 0]
                        for target in range(len(layers)):
                            for row in range(2):
                                waiting = new_layers[target, wire, 0, home_side, row]
                                new_layers[target, opened, 0, side, row] = waiting
                    latest[low] = opened
                    latest[high] = opened
                    opened += 1
                new_cnots[latest[low]] += 1

            # Each gate of the layer is multiplied into its wire's last gate, as by `product`.
            for side in range(2):
                wire = pairs[brick, side]
                host = latest[wire]
                for target in range(len(layers)):
                    host_side = 0 if wire == new_pairs[host, 0] else 1
                    earlier = new_layers[target, host, new_cnots[host], host_side]
                    later = layers[target, brick, layer, side]
                    a = later[0]
                    b = later[1]
                    c = earlier[0]
                    d = earlier[1]
                    earlier[0] = a * c - b.conjugate() * d
                    earlier[1] = b * c + a.conjugate() * d


def finishing_times(pairs: Array, cnots: Array, width: int) -> Array:
    """Return the CNOT depth at which each brick ends, when all run as early as they can."""
    wire_times = [0] * width
    brick_times = []
    for (first, second), cnot_count in zip(pairs.tolist(), cnots.tolist()):
        end = max(wire_times[first], wire_times[second]) + cnot_count
        brick_times.append(end)
        if cnot_count > 0:  # an empty brick makes neither wire wait for the other
            wire_times[first] = end
            wire_times[second] = end
    return np.array(brick_times, int)
