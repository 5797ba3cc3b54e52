"""Contract a circuit of two-qubit gates from its first wire to its last.

Between two visits stands one tensor, with an axis for each stretch of wire that is cut. A visit
absorbs a gate, or reaches the end of a wire. At each end the cut is a minimum one. So it follows
staircases along their slope, whichever way they run, at a factor of 2 for each, and it crosses
brickwork at 4. Gates among the wires of such a cut, which is a sliding window, do not widen it.
"""

import cmath
import heapq
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._circuit.cuts import (
    LastStretches,
    Links,
    gate_before,
    light_cone_cuts,
    minimum_cuts,
)
from pl_mpsprep._circuit.network import Cluster, Network, OverLimit, contracted
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.swaps import reordered
from pl_mpsprep._synthesis.gates import CNOT_MATRIX, Gates, rotation

NARROW_CUT = 10
"""The most stretches that a sweep may cut, for a circuit's state to be sure to fit in tensors."""

_FEW_ENTRIES = 2**14  # a contraction whose tensors are no larger needs no better order
_MAX_STATE_ENTRIES = 2**21  # of a tensor on the way to a prepared state
_MAX_OVERLAP_ENTRIES = 2**25  # of a tensor on the way to an overlap
_WORTHWHILE_SAVING = 4  # the factor by which going back in time must shrink the tensors
_TINY = 1e-300  # keeps the logarithm of a vanishing overlap finite
_AT_ONCE = -1  # as the wire at which a gate is due: before any other gate

_REVERSED_CNOT_MATRIX = np.eye(4)[[0, 3, 2, 1]]  # with the control as the second wire


class Visit(NamedTuple):
    """A gate with its stretches (out, out, in, in), or else the end of a wire with its last one.

    Stretch 2k + j leaves gate k on its wire j. None stands for a wire still in |0>.
    """

    gate: int | None
    stretches: Sequence[int | None]


class _Sweep(NamedTuple):
    """An order of visits, and its cost: the entries of the tensors after all its gates."""

    visits: list[Visit]
    entries: int


def visits(pairs: Sequence[Sequence[int]], width: int) -> list[Visit]:
    """Return a cheap order in which to visit every gate and, from wire 0 on, each wire's end.

    `pairs` has the two wires of each gate, in the order of time.

    Minimum cuts suit any circuit. But where staircases start at the first wire, the narrow cuts
    through their corner are a dead end, and light cones do better.
    """
    last: list[int | None] = [None] * width
    stretches = []
    links: list[list[tuple[int, int]]] = [[] for _ in pairs]
    for gate, (first, second) in enumerate(pairs):
        incoming = (last[first], last[second])
        for stretch in incoming:
            if stretch is not None:
                earlier = gate_before(stretch)
                links[gate].append((stretch, earlier))
                links[earlier].append((stretch, gate))
        last[first] = 2 * gate
        last[second] = 2 * gate + 1
        stretches.append((last[first], last[second], *incoming))
    by_flow = _ordered(stretches, links, last, minimum_cuts(links, last))
    by_cones = _ordered(stretches, links, last, light_cone_cuts(links, last))
    if by_cones.entries < by_flow.entries:
        return by_cones.visits
    return by_flow.visits


def _ordered(
    stretches: Sequence[Sequence[int | None]], links: Links, last: LastStretches, due: list[int]
) -> _Sweep:
    """Return a sweep, given each gate's stretches and the wire at which it is due.

    Gates that cut no more wires go first. Of those that are due, the least widening go next, and
    of equals the next in time, in the direction from which the sweep has met them.

    `links` has each gate's (stretch, other gate), and `last` the stretch that ends each wire.
    """
    # For each gate not yet visited, the number of stretches by which it would widen the cut.
    widening = {gate: len(own) - own.count(None) for gate, own in enumerate(stretches)}
    # A heap of (wire at which it is due, widening, tie-break, gate).
    queue = sorted((due[gate], widening[gate], gate, gate) for gate in widening)
    order = []
    cut = 0
    entries = 0
    for wire, end in enumerate(last):
        is_last_wire = wire == len(last) - 1
        final_gate = None if end is None else gate_before(end)
        while widening and (is_last_wire or final_gate in widening):
            _, queued_widening, _, gate = heapq.heappop(queue)
            if widening.get(gate) != queued_widening:
                continue  # the gate was visited, or queued anew, since this entry was made
            cut += widening.pop(gate)
            entries += 2**cut
            order.append(Visit(gate, stretches[gate]))
            for _, other in links[gate]:
                if other in widening:
                    widening[other] -= 2  # it now closes the shared stretch, instead of opening it
                    urgency = due[other] if widening[other] > 0 else _AT_ONCE
                    tie_break = other if other > gate else -other
                    heapq.heappush(queue, (urgency, widening[other], tie_break, other))
        order.append(Visit(None, [end]))
        if end is not None:
            cut -= 1
    return _Sweep(order, entries)


class _Visited(NamedTuple):
    """The tensor that a sweep takes in at one visit.

    Its labels are stretches. The end of a wire also has "level", for the wire's final value.
    """

    cluster: Cluster
    is_end: bool


class _Fused(NamedTuple):
    """A circuit as two-qubit matrices, and then a one-qubit matrix on each wire."""

    pairs: list[list[int]]  # the wires of each two-qubit matrix, the lower first
    matrices: list[Array]
    ends: list[Array]  # that of wire 0 has the global phase


def _fused(gates: Gates) -> _Fused:
    """Return the gates as two-qubit matrices, followed by one one-qubit matrix for each wire.

    Consecutive CNOTs on the same two wires, with the rotations before each, make one matrix.
    """
    waiting = [np.eye(2, dtype=complex)] * gates.width  # each wire's rotations since its last CNOT
    pairs: list[list[int]] = []
    matrices: list[Array] = []
    latest: dict[int, int] = {}  # the last two-qubit matrix on each wire
    for name, wires, angle in gates.gates:
        if name != "CNOT":
            wire = wires[0]
            waiting[wire] = rotation(name, angle) @ waiting[wire]
            continue
        low, high = sorted(wires)
        joins_latest = low in latest and latest[low] == latest.get(high)
        if not joins_latest:
            latest[low] = latest[high] = len(pairs)
            pairs.append([low, high])
            matrices.append(np.eye(4))
        index = latest[low]
        cnot = CNOT_MATRIX if wires[0] == low else _REVERSED_CNOT_MATRIX
        matrices[index] = cnot @ np.kron(waiting[low], waiting[high]) @ matrices[index]
        waiting[low] = waiting[high] = np.eye(2, dtype=complex)
    waiting[0] = waiting[0] * cmath.exp(1j * gates.phase)
    return _Fused(pairs, matrices, waiting)


def _clusters(gates: Gates) -> Iterator[_Visited]:
    """Yield the tensors of the gates on |0…0>, in the order of a sweep."""
    fused = _fused(gates)
    ends = iter(fused.ends)
    for gate, stretches in visits(fused.pairs, gates.width):
        if gate is None:
            yield _Visited(_labelled(next(ends), ["level", *stretches]), is_end=True)
        else:
            tensor = fused.matrices[gate].reshape(2, 2, 2, 2)
            yield _Visited(_labelled(tensor, stretches), is_end=False)


def _labelled(tensor: Array, labels: Sequence[Hashable]) -> Cluster:
    """Return a tensor as a cluster, with |0> put in at each axis whose label is None."""
    index = tuple(0 if label is None else slice(None) for label in labels)
    return Cluster(tensor[index], [label for label in labels if label is not None])


def _as_vector(gates: Gates) -> list[_Visited]:
    """Return tensors for a sweep: the gates' whole state vector, then the end of each wire."""
    all_zeros = np.eye(2**gates.width, 1)
    vector = gates.apply(all_zeros).reshape((2,) * gates.width)
    clusters = [_Visited(Cluster(vector, range(gates.width)), is_end=False)]
    for wire in range(gates.width):
        clusters.append(_Visited(Cluster(np.eye(2), ["level", wire]), is_end=True))
    return clusters


def _widest_cut(clusters: Sequence[_Visited]) -> int:
    """Return the most stretches that a sweep cuts at once."""
    cut: set[Hashable] = set()
    widest = 0
    for cluster, _ in clusters:
        # A stretch is cut from the first of its two tensors until the second.
        cut.symmetric_difference_update(set(cluster.labels) - {"level"})
        widest = max(widest, len(cut))
    return widest


def is_narrow(gates: Gates) -> bool:
    """Tell whether gates are cheap to contract along the wires 0, 1, …, whatever their order."""
    return _widest_cut(list(_clusters(gates))) <= NARROW_CUT


def _bra(sites: Sequence[Array], wire: int) -> Cluster:
    """Return the conjugate of a wire's site, labelled to meet the end of that wire."""
    return Cluster(sites[wire].conj(), [("bond", wire), "level", ("bond", wire + 1)])


def _along_wires(clusters: Sequence[_Visited], sites: Sequence[Array]) -> complex:
    """Return the log of the overlap of a ring with a circuit, contracted in the sweep's order."""
    front = Cluster(np.eye(len(sites[0])), ["closing", ("bond", 0)])
    log_scale = 0.0
    wire = 0
    for cluster, is_end in clusters:
        front = contracted(front, cluster)
        if is_end:
            front = contracted(front, _bra(sites, wire))
            wire += 1
            norm = np.linalg.norm(front.tensor) + _TINY
            front = Cluster(front.tensor / norm, front.labels)
            log_scale += np.log(norm)
    return log_scale + cmath.log(front.tensor.trace() + _TINY)


def _back_in_time(clusters: Sequence[_Visited], sites: Sequence[Array], limit: int) -> complex:
    """Return the log of the overlap of a ring with a circuit, contracted from the last gate back.

    Raises:
        OverLimit: if a tensor would have more entries than `limit`.
    """
    network = Network(limit)
    network.place(Cluster(np.eye(len(sites[0])), [("bond", len(sites)), ("bond", 0)]))
    ends = [cluster for cluster, is_end in clusters if is_end]
    for wire, end in enumerate(ends):
        network.place(contracted(end, _bra(sites, wire)))
    # A gate's first label is twice its number, and so rises with time.
    gates: dict[Any, Cluster] = {gate.labels[0]: gate for gate, is_end in clusters if not is_end}
    for label in sorted(gates, reverse=True):
        network.absorb(gates[label])
    return cmath.log(complex(network.result()) + _TINY) + network.log_scale


def log_amplitude(gates: Gates, sites: Sequence[Array]) -> complex:
    """Return the complex logarithm of <sites|gates|0…0>, for a ring of one site on each wire.

    The sweep suits shallow circuits. Deep ones, such as exact circuits, are narrow in time instead:
    from the last gate to the first, the tensors grow only to the size of a synthesised piece. On
    few wires, a circuit that is neither is run on a vector.

    OverLimit is raised if all three ways need too large a tensor.
    """
    clusters = list(_clusters(gates))
    closing_bond = len(sites[0])
    largest_bond = max(len(site) for site in sites)
    sweep_entries = closing_bond * largest_bond * 2 ** _widest_cut(clusters)
    vector_entries = closing_bond**2 * 2**gates.width
    entries = min(sweep_entries, vector_entries)

    largest_site = max(site.size for site in sites)
    if entries > max(_FEW_ENTRIES, _WORTHWHILE_SAVING * largest_site):
        limit = min(entries // _WORTHWHILE_SAVING, _MAX_OVERLAP_ENTRIES)
        with suppress(OverLimit):
            return _back_in_time(clusters, sites, limit)
    if entries > _MAX_OVERLAP_ENTRIES:
        raise OverLimit(
            "This circuit is both too deep and too wide to contract, so its fidelity at other "
            "angles cannot be found. MPSAnsatz still runs it; for a plan, use one made with "
            "protocol='sequential' or under a budget."
        )
    if vector_entries < sweep_entries:
        clusters = _as_vector(gates)
    return _along_wires(clusters, sites)


def prepared_state(gates: Gates) -> list[Array]:
    """Return the state that the gates make of |0…0>, as an open chain of the wires 0, 1, ….

    ValueError is raised if a tensor on the way would be too large to hold.
    """
    if gates.order and not is_narrow(gates):
        along_order = prepared_state(gates.along_order())
        return reordered(along_order, np.argsort(gates.order).tolist())
    clusters = list(_clusters(gates))
    # The sweep's tensor has the cut's axes, and a bond that may grow to be as large.
    vector_is_smaller = gates.width < 2 * _widest_cut(clusters)
    if vector_is_smaller and 2**gates.width <= _MAX_STATE_ENTRIES:
        clusters = _as_vector(gates)

    front = Cluster(np.ones(1), ["bond"])
    sites = []
    for cluster, is_end in clusters:
        front = contracted(front, cluster)
        if front.tensor.size > _MAX_STATE_ENTRIES:
            raise ValueError(
                "The state of this plan's circuit has too large a bond to hold as tensors. Put "
                "MPSStatePrep in a QNode, or plan with objective='cnots' or a lower min_fidelity."
            )
        if is_end:
            site, front = _split_off_site(front)
            sites.append(site)
    sites[-1] = sites[-1] * front.tensor
    return sites


def _split_off_site(front: Cluster) -> tuple[Array, Cluster]:
    """Return a left-canonical site for the axes "bond" and "level", and the rest, by a QR.

    The rest has the site's right bond as its "bond", and all the other axes.
    """
    cut = [label for label in front.labels if label not in ("bond", "level")]
    axes = [front.labels.index(label) for label in ["bond", "level", *cut]]
    tensor = front.tensor.transpose(axes)
    left_bond, _, *cut_shape = tensor.shape
    basis, rest = np.linalg.qr(tensor.reshape(2 * left_bond, -1))
    return basis.reshape(left_bond, 2, -1), Cluster(rest.reshape(-1, *cut_shape), ["bond", *cut])
