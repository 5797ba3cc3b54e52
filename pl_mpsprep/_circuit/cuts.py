"""Two rules for which gates a sweep takes in before it reaches the end of each wire.

A *stretch* is a part of a wire that leaves one gate, and runs to the next gate or to the wire's
end. Stretch 2k + j leaves gate k on its wire j. A gate is *due* at the wire before whose end the
sweep must take it in.
"""

from collections.abc import Sequence

Links = Sequence[Sequence[tuple[int, int]]]
"""For each gate, the (stretch, other gate) of each stretch that joins it to another gate."""

LastStretches = Sequence[int | None]
"""For each wire, the stretch that runs to its end, or None if it has no gate."""


def gate_before(stretch: int) -> int:
    """Return the gate that a stretch leaves."""
    return stretch // 2


def _last_gates(last: LastStretches) -> dict[int, int]:
    """Return the last gate of each wire that has one, in the order of the wires."""
    return {wire: gate_before(stretch) for wire, stretch in enumerate(last) if stretch is not None}


def light_cone_cuts(links: Links, last: LastStretches) -> list[int]:
    """Return for each gate the first wire whose end depends on it."""
    due = [len(last)] * len(links)
    for wire, gate in _last_gates(last).items():
        due[gate] = min(due[gate], wire)
    for gate in reversed(range(len(links))):
        for _, other in links[gate]:
            if other > gate:  # a later gate, so whatever depends on it depends on this one
                due[gate] = min(due[gate], due[other])
    return due


def minimum_cuts(links: Links, last: LastStretches) -> list[int]:
    """Return for each gate the wire before whose end it must go for every cut to be least.

    Each stretch can carry a flow of one. The last gate of each wire in turn sends all that it can
    to the ends of later wires, and what it still reaches then lies on its side of a minimum cut.
    """
    last_gates = _last_gates(last)
    flow = _Flow(links, last_gates)
    for wire, origin in last_gates.items():
        while origin not in flow.due:
            # Each call either adds a flow, or enters this gate and others in `flow.due`.
            flow.send_or_settle(origin, wire)
    last_wire = len(last) - 1
    return [flow.due.get(gate, last_wire) for gate in range(len(links))]


class _Flow:
    """A flow along stretches, from the last gates of earlier wires to the ends of later ones."""

    def __init__(self, links: Links, last_gates: dict[int, int]) -> None:
        self.due: dict[int, int] = {}  # for each gate that is settled
        self._links = links
        self._senders: dict[int, int] = {}  # for each stretch with a flow, the gate that it is from
        # For each gate, in rising order, the wires that end just after it and take no flow yet.
        self._exits: dict[int, list[int]] = {}
        for wire, gate in last_gates.items():
            self._exits.setdefault(gate, []).append(wire)

    def send_or_settle(self, origin: int, wire: int) -> None:
        """Send one more flow from a gate to the end of a wire after `wire`, by a shortest path.

        If there is no such path, every unsettled gate that it can reach becomes due at `wire`.
        """
        reached = [origin]  # grows during the loop, which is a breadth-first search
        came_by: dict[int, tuple[int, int]] = {}  # the gate before on the path, and the stretch
        for gate in reached:
            exits = self._exits.get(gate)
            if exits and exits[-1] > wire:
                exits.pop()
                self._send(origin, gate, came_by)
                return
            for stretch, other in self._links[gate]:
                if other == origin or other in came_by or other in self.due:
                    continue
                is_full = self._senders.get(stretch) == gate
                if not is_full:
                    came_by[other] = (gate, stretch)
                    reached.append(other)
        for gate in reached:
            self.due[gate] = wire

    def _send(self, origin: int, sink: int, came_by: dict[int, tuple[int, int]]) -> None:
        """Add a flow along the path from `origin` to `sink`, which `came_by` holds backwards."""
        gate = sink
        while gate != origin:
            gate, stretch = came_by[gate]
            if stretch in self._senders:  # it cancels a flow the other way
                del self._senders[stretch]
            else:
                self._senders[stretch] = gate
