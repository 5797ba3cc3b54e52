"""Contract a circuit of two-qubit gates from its first wire to its last.

Between two steps stands one tensor, with an axis for each stretch of wire that is cut. A step
absorbs a gate, or reaches the end of a wire. At each end the cut is a minimum one. So it follows
staircases along their slope, whichever way they run, at a factor of 2 for each, and it crosses
brickwork at 4. Gates among the wires of such a cut, which is a sliding window, do not widen it.
"""

import cmath
import heapq
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._circuit.network import Cluster, Network, OverLimit, contracted
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.evolution import reordered
from pl_mpsprep._synthesis.gates import Gates, rotation

_FEW_ENTRIES, _MAX_ENTRIES, _MAX_OVERLAP_ENTRIES = 1 << 14, 1 << 21, 1 << 25
_CNOT = np.eye(4)[[0, 1, 3, 2]]
_REVERSED_CNOT = np.eye(4)[[0, 3, 2, 1]]

_Links = Sequence[Sequence[tuple[int, int]]]
"""For each gate, its stretches that lead to other gates, with those gates."""


class Visit(NamedTuple):
    """A gate with its stretches (out, out, in, in), or else the end of a wire with its last one.

    Stretch 2k + j leaves gate k on its wire j. None stands for a wire still in |0>.
    """

    gate: int | None
    stretches: Sequence[int | None]


def _by_cones(links: _Links, last: Sequence[int | None]) -> list[int]:
    """Return for each gate the first wire whose end depends on it."""
    due = [len(last)] * len(links)
    for wire, end in enumerate(last):
        if end is not None:
            due[end // 2] = min(due[end // 2], wire)
    for gate in reversed(range(len(links))):
        for _, other in links[gate]:
            if other > gate:
                due[gate] = min(due[gate], due[other])
    return due


def minimum_cuts(links: _Links, last: Sequence[int | None]) -> list[int]:
    """Return for each gate the wire before whose end it must go for every cut to be least.

    A unit may flow along each stretch. The last gate of each wire in turn sends all that it can to
    the ends of later wires, and what it still reaches then lies on its side of a minimum cut.
    """
    due, sender = [-1] * len(links), dict[int, int]()
    exits: dict[int, list[int]] = {}
    for wire, end in enumerate(last):
        if end is not None:
            exits.setdefault(end // 2, []).append(wire)
    for wire, source in ((wire, end // 2) for wire, end in enumerate(last) if end is not None):
        while due[source] < 0:
            reached, before = [source], {source: (source, -1)}
            for gate in reached:
                if exits.get(gate) and exits[gate][-1] > wire:
                    exits[gate].pop()
                    break
                for leg, other in links[gate]:
                    if other not in before and due[other] < 0 and sender.get(leg) != gate:
                        before[other] = gate, leg
                        reached.append(other)
            else:
                for gate in reached:
                    due[gate] = wire
                break
            while gate != source:
                gate, leg = before[gate]
                if sender.pop(leg, None) is None:  # or it cancels a flow the other way
                    sender[leg] = gate
    return [wire % len(last) for wire in due]


def _in_order(
    legs: Sequence[Sequence[int | None]], links: _Links, last: Sequence[int | None], due: list[int]
) -> tuple[int, list[Visit]]:
    """Return the entries of all the tensors of a sweep, and its visits.

    Gates that cut no more wires go first. Of those that are due, the least widening go next, and
    of equals the next in time, in the direction from which the sweep has met them.
    """
    growth = {gate: 4 - own.count(None) for gate, own in enumerate(legs)}
    waiting = sorted((due[gate], grows, gate, gate) for gate, grows in growth.items())
    order, cut, entries = [], 0, 0
    for wire, end in enumerate(last):
        while (end is not None and end // 2 in growth) or (growth and wire == len(last) - 1):
            _, grows, _, gate = heapq.heappop(waiting)
            if growth.get(gate) != grows:
                continue
            cut += growth.pop(gate)
            entries += 1 << cut
            order.append(Visit(gate, legs[gate]))
            for _, other in links[gate]:
                if other in growth:
                    growth[other] = grows = growth[other] - 2
                    turn = other if other > gate else -other
                    heapq.heappush(waiting, (due[other] if grows > 0 else -1, grows, turn, other))
        order.append(Visit(None, [end]))
        cut -= end is not None
    return entries, order


def visits(pairs: Sequence[Sequence[int]], width: int) -> list[Visit]:
    """Return every gate and the end of every wire, those in order.

    Minimum cuts suit any circuit. But where staircases start at the first wire, the narrow cuts
    through their corner are a dead end, and light cones do better.
    """
    last: list[int | None] = [None] * width
    legs, links = [], [list[tuple[int, int]]() for _ in pairs]
    for gate, (first, second) in enumerate(pairs):
        legs.append((2 * gate, 2 * gate + 1, last[first], last[second]))
        for leg in (last[first], last[second]):
            if leg is not None:
                links[gate].append((leg, leg // 2))
                links[leg // 2].append((leg, gate))
        last[first], last[second] = 2 * gate, 2 * gate + 1
    sweeps = (_in_order(legs, links, last, rule(links, last)) for rule in (minimum_cuts, _by_cones))
    return min(sweeps, key=itemgetter(0))[1]


def _clusters(gates: Gates) -> Iterator[tuple[Cluster, bool]]:
    """Yield the tensors of the gates in the order of a sweep, and whether each ends a wire."""
    waiting = [np.eye(2, dtype=complex)] * gates.width
    pairs: list[list[int]] = []
    matrices: list[Array] = []
    latest: dict[int, int] = {}
    for name, wires, angle in gates.gates:
        if name != "CNOT":
            waiting[wires[0]] = rotation(name, angle) @ waiting[wires[0]]
            continue
        low, high = pair = sorted(wires)
        if low not in latest or latest[low] != latest.get(high):
            latest[low] = latest[high] = len(pairs)
            pairs.append(pair)
            matrices.append(np.eye(4))
        cnot = _CNOT if wires[0] == low else _REVERSED_CNOT
        matrices[latest[low]] = cnot @ np.kron(waiting[low], waiting[high]) @ matrices[latest[low]]
        waiting[low] = waiting[high] = np.eye(2, dtype=complex)
    waiting[0] = waiting[0] * cmath.exp(1j * gates.phase)
    ends = iter(waiting)
    for gate, stretches in visits(pairs, gates.width):
        labels = ["level", *stretches] if gate is None else stretches
        tensor = next(ends) if gate is None else matrices[gate].reshape(2, 2, 2, 2)
        fresh = tuple(0 if label is None else slice(None) for label in labels)
        yield Cluster(tensor[fresh], [label for label in labels if label is not None]), gate is None


def _as_vector(gates: Gates) -> list[tuple[Cluster, bool]]:
    """Return what `_clusters` does, with all the gates multiplied out into one tensor."""
    vector = gates.apply(np.eye(1 << gates.width, 1)).reshape((2,) * gates.width)
    ends = ((Cluster(np.eye(2), ["level", wire]), True) for wire in range(gates.width))
    return [(Cluster(vector, range(gates.width)), False), *ends]


def _widest_cut(clusters: Sequence[tuple[Cluster, bool]]) -> int:
    """Return the most stretches that a sweep cuts at once."""
    cut: set[Hashable] = set()
    widest = 0
    for cluster, _ in clusters:
        cut ^= {*cluster.labels} - {"level"}
        widest = max(widest, len(cut))
    return widest


def _bra(sites: Sequence[Array], wire: int) -> Cluster:
    return Cluster(sites[wire].conj(), [("bond", wire), "level", ("bond", wire + 1)])


def _along_wires(clusters: Sequence[tuple[Cluster, bool]], sites: Sequence[Array]) -> complex:
    front, log, wire = Cluster(np.eye(len(sites[0])), ["closing", ("bond", 0)]), 0.0, 0
    for cluster, is_end in clusters:
        front = contracted(front, cluster)
        if is_end:
            front, wire = contracted(front, _bra(sites, wire)), wire + 1
            size = np.linalg.norm(front.tensor) + 1e-300
            front, log = Cluster(front.tensor / size, front.labels), log + np.log(size)
    return log + cmath.log(front.tensor.trace() + 1e-300)


def _back_in_time(
    clusters: Sequence[tuple[Cluster, bool]], sites: Sequence[Array], limit: int
) -> complex:
    network = Network(limit)
    network.place(Cluster(np.eye(len(sites[0])), [("bond", len(sites)), ("bond", 0)]))
    for wire, end in enumerate(cluster for cluster, is_end in clusters if is_end):
        network.place(contracted(end, _bra(sites, wire)))
    # A gate's first label is twice its number.
    gates: dict[Any, Cluster] = {gate.labels[0]: gate for gate, is_end in clusters if not is_end}
    for label in sorted(gates, reverse=True):
        network.absorb(gates[label])
    return cmath.log(complex(network.result()) + 1e-300) + network.log_scale


def log_amplitude(gates: Gates, sites: Sequence[Array]) -> complex:
    """Return the complex logarithm of <sites|gates|0…0>, for a ring of one site on each wire.

    The sweep suits shallow circuits. Deep ones, such as exact circuits, are narrow in time instead:
    from the last gate to the first, the tensors grow only to the size of a synthesised piece. On
    few wires, a circuit that is neither is run on a vector.
    """
    clusters = list(_clusters(gates))
    swept = len(sites[0]) * max(map(len, sites)) << _widest_cut(clusters)
    entries = min(swept, len(sites[0]) ** 2 << gates.width)
    if entries > max(_FEW_ENTRIES, 4 * max(site.size for site in sites)):
        with suppress(OverLimit):
            return _back_in_time(clusters, sites, min(entries // 4, _MAX_OVERLAP_ENTRIES))
    if entries > _MAX_OVERLAP_ENTRIES:
        raise OverLimit(
            "This circuit is both too deep and too wide to contract, so its fidelity at other "
            "angles cannot be found. MPSAnsatz still runs it; for a plan, use one made with "
            "protocol='sequential' or under a budget."
        )
    return _along_wires(clusters if entries == swept else _as_vector(gates), sites)


def prepared_state(gates: Gates) -> list[Array]:
    """Return the state that the gates make of |0…0>, as an open chain of the wires 0, 1, …."""
    if gates.order:
        return reordered(prepared_state(gates.along_order()), np.argsort(gates.order).tolist())
    front, sites, clusters = Cluster(np.ones(1), ["bond"]), [], list(_clusters(gates))
    if gates.width < min(2 * _widest_cut(clusters), _MAX_ENTRIES.bit_length()):
        clusters = _as_vector(gates)
    for cluster, is_end in clusters:
        front = contracted(front, cluster)
        if front.tensor.size > _MAX_ENTRIES:
            raise ValueError(
                "The state of this plan's circuit has too large a bond to hold as tensors. Put "
                "MPSStatePrep in a QNode, or plan with objective='cnots' or a lower min_fidelity."
            )
        if is_end:
            others = [label for label in front.labels if label not in ("bond", "level")]
            tensor = front.tensor.transpose(
                [*map(list(front.labels).index, ["bond", "level", *others])]
            )
            basis, rest = np.linalg.qr(tensor.reshape(2 * len(tensor), -1))
            sites.append(basis.reshape(len(tensor), 2, -1))
            front = Cluster(rest.reshape(-1, *tensor.shape[2:]), ["bond", *others])
    return [*sites[:-1], sites[-1] * front.tensor]
