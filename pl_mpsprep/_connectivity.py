"""Which wires may share a CNOT."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pl_mpsprep._checks import one_of
from pl_mpsprep._device.graph import Graph
from pl_mpsprep._device.noise import Noise
from pl_mpsprep._device.paths import Demand, Pair, Path
from pl_mpsprep._device.placement import shortcuts
from pl_mpsprep._pickling import stored_as


@stored_as("Connectivity")
@dataclass(frozen=True)
class Connectivity:
    """The pairs of wires that a CNOT may join, in a circuit of any width.

    Each wire may always join the next, so a circuit for a line suits every connectivity. Ask this
    value what else is allowed, and never compare its name.

    On a graph it speaks of positions along a path of qubits. Position k holds wire k, or for gates
    that have an order, wire `order[k]`. Until it has a path, it allows only what a line does.

    Attributes:
        name: as the option `connectivity` gives it, for messages and files.
        is_complete: whether any pair may be joined.
        joins_ends: whether the last wire may join the first.
        graph: a device's qubits and live edges, if the wires are to be placed on one.
        path: the qubit at each position, once that is chosen.
        shortcuts: the other pairs of positions that may be joined.
    """

    name: str
    is_complete: bool
    joins_ends: bool
    graph: Graph | None = None
    path: Path = ()
    shortcuts: tuple[Pair, ...] = ()

    @classmethod
    def all(cls) -> "Connectivity":
        """Return the connectivity in which any two wires are joined."""
        return cls("all", is_complete=True, joins_ends=True)

    @classmethod
    def line(cls) -> "Connectivity":
        """Return the connectivity of neighbours."""
        return cls("line", is_complete=False, joins_ends=False)

    @classmethod
    def ring(cls) -> "Connectivity":
        """Return the connectivity of neighbours, of which the last and the first wire are two."""
        return cls("ring", is_complete=False, joins_ends=True)

    @classmethod
    def on(cls, graph: Graph) -> "Connectivity":
        """Return the connectivity of a device, with no path yet."""
        return cls("graph", is_complete=False, joins_ends=False, graph=graph)

    @classmethod
    def of(cls, given: Any) -> "Connectivity":
        """Return what a user means by the option `connectivity`."""
        if isinstance(given, Connectivity):
            return given
        if not isinstance(given, str):
            return cls.on(Graph.of(given))
        named = {kind.name: kind for kind in (cls.all(), cls.line(), cls.ring())}
        return named[one_of("connectivity", given, named)]

    @property
    def keyword(self) -> "str | Connectivity":
        """What `of` takes for this value: its name, if that says it all."""
        return self.name if self.graph is None else self

    @property
    def allows_reordering(self) -> bool:
        """Whether the wires may lie in any order. On a line or a ring, the user's order holds."""
        return self.is_complete or self.graph is not None

    def along(self, path: Path, noise: Noise | None = None) -> "Connectivity":
        """Return a graph's connectivity along a path, less any shortcuts that are too noisy."""
        if self.graph is None:
            raise TypeError(f"A {self.name} has no qubits to choose from.")
        pairs = shortcuts(self.graph, path, noise)
        last = len(path) - 1
        is_complete = last > 1 and len(pairs) == last * (last - 1) // 2
        joins_ends = (0, last) in pairs
        return replace(
            self, is_complete=is_complete, joins_ends=joins_ends, path=path, shortcuts=pairs
        )

    def joins(self, first: int, second: int, width: int) -> bool:
        """Tell whether a CNOT may join two of `width` wires."""
        distance = abs(first - second)
        if self.is_complete or distance == 1:
            return True
        if self.joins_ends and distance == width - 1:
            return True
        return (min(first, second), max(first, second)) in self.shortcuts


def positions_of(order: Sequence[int], width: int) -> list[int]:
    """Return the position of each wire, given the wire at each position or else no order."""
    if not order:
        return list(range(width))
    return sorted(range(width), key=order.__getitem__)


def demand_of(cnots: Iterable[Sequence[int]], order: Sequence[int], width: int) -> Demand:
    """Return what a path must carry for some CNOTs, whose wires lie along it in some order."""
    positions = positions_of(order, width)
    counts: Counter[Pair] = Counter()
    for wires in cnots:
        first, second = sorted(positions[wire] for wire in wires)
        counts[first, second] += 1
    return Demand(width, tuple(sorted(counts.items())))
