"""A circuit as a list of bricks: up to three CZs on two wires, between layers of one-qubit gates.

The layout is shared by one or more targets, and the one-qubit gates have a row for each. A gate is
its first column, as in `geometry`. Real gates are rotations about Y.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._fitting.packs import compiled
from pl_mpsprep._linalg import Array

_QUARTER = np.array([1, 1]) / np.sqrt(2)  # RY(π/2), which turns a CZ into a CNOT
_BACK = _QUARTER * [1, -1]


def _times(left: Array, right: Array) -> Array:
    """Return the products of one-qubit gates, which are columns along the last axis."""
    (a, b), (c, d) = np.moveaxis(left, -1, 0), np.moveaxis(right, -1, 0)
    return np.stack([a * c - b.conj() * d, b * c + a.conj() * d], axis=-1)


def _rotations(angles: Array, axis: str) -> Array:
    cos, sin = np.cos(angles / 2), np.sin(angles / 2)
    columns = {"Y": (cos, sin), "X": (cos, -1j * sin), "Z": (cos - 1j * sin, 0 * sin)}
    return np.stack(columns[axis], axis=-1)


@dataclass(frozen=True, eq=False)
class Bricks:
    """Bricks in the order of time. Each has two wires, the lower first, and every wire has a brick.

    `gates` has the axes (target, brick, 16). The layers past a brick's last are identities.
    """

    width: int
    pairs: Array
    cnots: Array
    gates: Array

    @classmethod
    def idle(cls, width: int, pairs: Any, like: Array) -> "Bricks":
        """Return bricks that do nothing, with as many targets as other gates, and their dtype."""
        pairs = np.array(pairs, np.int64).reshape(-1, 2)
        gates = np.zeros((len(like), len(pairs), 16), like.dtype)
        gates[..., ::2] = 1
        return cls(width, pairs, np.zeros(len(pairs), np.int64), gates)

    @classmethod
    def of(cls, ansatz: Ansatz, angles: Array, dtype: Any) -> "Bricks":
        """Return the circuit of each row of angles, up to a phase."""
        width, cnots = ansatz.width, np.array(ansatz.cnots, np.int64).reshape(-1, 2)
        turns = _rotations(angles if ansatz.is_real else angles[:, ::2], "Y")
        if not ansatz.is_real:
            second = _rotations(angles[:, 1::2], "Z")
            second[:, width + 1 :: 2] = _rotations(angles[:, 2 * width + 3 :: 4], "X")
            turns = _times(second, turns)
        wires = np.arange(width)
        firsts = np.minimum(wires, width - 2)
        pairs = np.concatenate([np.array([firsts, firsts + 1]).T, np.sort(cnots)])
        loose = cls.idle(width, pairs, np.zeros(len(angles), dtype))
        gates, each = loose.layers, np.arange(width, len(pairs))
        on_target = (cnots[:, 1] > cnots[:, 0]).astype(int)
        loose.cnots[width:] = 1
        gates[:, wires, 0, wires - firsts] = turns[:, :width]
        gates[:, each, 0, on_target] = _BACK
        gates[:, each, 1, on_target] = _times(turns[:, width + 1 :: 2], _QUARTER)
        gates[:, each, 1, 1 - on_target] = turns[:, width::2]
        return loose.fused()

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def layers(self) -> Array:
        """A view of the gates with the axes (target, brick, layer, wire, row)."""
        return self.gates.reshape(len(self.gates), -1, 4, 2, 2)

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
        return finishing_times(self.pairs[::-1], self.cnots[::-1], self.width)[::-1]

    @property
    def depth(self) -> int:
        """The CNOT depth."""
        return int(self.times.max(initial=0))

    @property
    def idle_layers(self) -> int:
        """The layers, summed over the wires, in which a wire that has started has no CNOT."""
        busy, starts = self.cnots > 0, np.full(self.width, self.depth)
        np.minimum.at(starts, self.pairs[busy], (self.times - self.cnots)[busy, None])
        return int((self.depth - starts).sum()) - 2 * self.count

    def taken(self, index: Array) -> "Bricks":
        """Return a copy of some of the bricks, in a given order."""
        return Bricks(self.width, self.pairs[index], self.cnots[index], self.gates.take(index, 1))

    def inserted(self, positions: Any, others: "Bricks") -> "Bricks":
        """Return the circuit with each of the others just before the brick at its position."""
        keys = np.append(np.broadcast_to(positions, len(others)), np.arange(len(self)))
        both = zip((others.pairs, others.cnots), (self.pairs, self.cnots))
        gates = np.concatenate([others.gates, self.gates], axis=1)
        joined = Bricks(self.width, *map(np.concatenate, both), gates)  # type: ignore[call-arg]
        return joined.taken(np.argsort(keys, kind="stable"))

    def cast(self, dtype: Any) -> "Bricks":
        """Return the same circuit in other numbers."""
        layers = self.layers.astype(dtype)
        if self.gates.dtype != dtype:
            layers /= np.linalg.norm(layers, axis=-1, keepdims=True)
        return replace(self, gates=layers.reshape(self.gates.shape))

    def kicked(self, rng: np.random.Generator, sizes: Any) -> "Bricks":
        """Turn the gates at random, alike for every target, by one size or one for each brick."""
        noise = rng.normal(size=(*self.layers.shape[1:], 2))
        turns = noise @ [1, 1j] if self.gates.dtype.kind == "c" else noise[..., 0]
        scales = (np.arange(4) <= self.cnots[:, None]) * np.reshape(sizes, (-1, 1))
        turns = turns * scales[..., None, None] + [1, 0]
        gates = _times(self.layers, turns / np.linalg.norm(turns, axis=-1, keepdims=True))
        return replace(self, gates=gates.reshape(self.gates.shape).astype(self.gates.dtype))

    def fused(self) -> "Bricks":
        """Return the same circuit in the fewest bricks. Only an idle wire keeps an empty one."""
        firsts = np.minimum(np.arange(self.width), self.width - 2)
        pairs = np.vstack([np.array([firsts, firsts + 1]).T, np.zeros((self.count, 2), int)])
        new = Bricks.idle(self.width, pairs, np.zeros(len(self.gates), complex))
        latest, layers = np.arange(self.width), self.layers.astype(complex)
        _fuse(self.pairs, self.cnots, layers, new.pairs, new.cnots, new.layers, latest)
        used = new.cnots > 0
        used[latest] = True
        gates = new.gates if self.gates.dtype.kind == "c" else new.gates.real
        return replace(new, gates=gates.astype(self.gates.dtype)).taken(np.flatnonzero(used))

    @property
    def ansatz(self) -> Ansatz:
        """The layout, with each control on the lower wire."""
        cnots = tuple(map(tuple, self.pairs.repeat(self.cnots, axis=0).tolist()))
        return Ansatz(self.width, cnots, self.gates.dtype.kind == "f")

    def angles(self, ansatz: Ansatz) -> Array:
        """Return the rows of angles for a layout that has the same CNOTs in each wire's order."""
        layers = self.cast(float if ansatz.is_real else complex).layers
        stretches = [[np.array([1.0, 0])] for _ in range(self.width)]
        for brick, (pair, count) in enumerate(zip(self.pairs.tolist(), self.cnots.tolist())):
            for side, wire in enumerate(pair):
                first, *others = layers[:, brick, : count + 1, side].swapaxes(0, 1)
                stretches[wire][-1:] = _times(first, stretches[wire][-1]), *others
        backwards: list[Array] = []

        def settled(gate: Array, is_target: bool) -> Array:
            """Note a gate's angles, but for a first rotation about Z, which is returned."""
            a, b = (_times(_BACK, gate) if is_target else gate).T
            if ansatz.is_real:
                backwards.append(2 * np.arctan2(b, a))
                return np.array([1.0, 0])
            backwards.extend((np.angle(b) - np.angle(a), 2 * np.arctan2(abs(b), abs(a))))
            return _rotations(-np.angle(b) - np.angle(a), "Z")

        for control, target in reversed(ansatz.cnots):
            for wire in (target, control):
                own = stretches[wire]
                left = settled(own.pop(), wire == target)
                own[-1] = _times(_times(_QUARTER, left) if wire == target else left, own[-1])
        for (first,) in reversed(stretches):
            settled(first, False)
        return np.stack(backwards[::-1], axis=1)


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
    """Fill new bricks, of which the first are one for each wire, and note each wire's latest."""
    count = width = len(latest)
    for brick in range(len(pairs)):
        low, high = pairs[brick, 0], pairs[brick, 1]
        for layer in range(cnots[brick] + 1):
            if layer and (latest[low] != latest[high] or new_cnots[latest[low]] == 3):
                new_pairs[count, 0], new_pairs[count, 1] = low, high
                for side in range(2):
                    wire = pairs[brick, side]
                    for target in range(len(layers) if latest[wire] < width else 0):
                        for row in range(2):
                            waiting = new_layers[target, wire, 0, wire - new_pairs[wire, 0], row]
                            new_layers[target, count, 0, side, row] = waiting
                latest[low] = latest[high] = count
                count += 1
            if layer:
                new_cnots[latest[low]] += 1
            for side in range(2):
                wire = pairs[brick, side]
                own = latest[wire]
                for target in range(len(layers)):
                    gate = new_layers[target, own, new_cnots[own], int(wire != new_pairs[own, 0])]
                    turn = layers[target, brick, layer, side]
                    a, b, c, d = turn[0], turn[1], gate[0], gate[1]
                    gate[0], gate[1] = a * c - b.conjugate() * d, b * c + a.conjugate() * d


def finishing_times(pairs: Array, cnots: Array, width: int) -> Array:
    """Return the CNOT depth at which each brick ends, when all run as early as they can."""
    times, result = [0] * width, []
    for (first, second), count in zip(pairs.tolist(), cnots.tolist()):
        result.append(max(times[first], times[second]) + count)
        if count:
            times[first] = times[second] = result[-1]
    return np.array(result, int)
