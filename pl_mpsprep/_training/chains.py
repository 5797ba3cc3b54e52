"""The state of a layout's angles, as an open chain with a site for each wire.

Nothing is factorised, so that torch can follow the angles. The circuit's tensor network is cut into
a chain, with the least bonds that its shape allows.

    wire 0   s ── c ── e        s  a wire's start, |0> with its first rotations
                  │             c  a CNOT's control, and t its target, with the rotations after them
    wire 1   s ── t ── e        e  a wire's end

These *vertices* are numbered: first the starts, then the control and the target of each CNOT, and
then the ends, in the layout's order of contraction. Every edge has dimension 2. The *link* of a
CNOT is the edge between its two halves, which carries the control's bit.

Each end is a site. The bond after site k is a minimum cut between the ends up to k and the others,
so it follows a staircase along its slope and crosses brickwork between control and target.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import torch

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._circuit.cuts import minimum_cuts
from pl_mpsprep._circuit.network import Cluster, contracted
from pl_mpsprep._linalg import PAULIS
from pl_mpsprep._state.mps import MPS

_MAX_BOND = 256  # above which a layout counts as too deep for a chain
_MAX_KEPT = 2**26  # the entries that one site may keep for the backward pass
_IDENTITY = -1  # the place of the 2 × 2 identity in `_tensors`
_LEVEL = "level"  # the label of a site's physical axis
_ROTATION_AXES = {"RX": 1, "RY": 2, "RZ": 3}  # as indices of `PAULIS`

Edge = tuple[int, int]
"""The numbers of two vertices, the lower first."""


def too_deep() -> ValueError:
    """Return the error for a layout that is neither a chain nor narrow."""
    return ValueError(
        f"This plan's circuit is too deep for its width: its angles make a bond above {_MAX_BOND}, "
        "or too large a site. Plan with a lower max_cnots, max_depth or min_fidelity, or with "
        "protocol='sequential' and a small bond."
    )


class _Factor(NamedTuple):
    """One tensor, by its place in `_tensors`, with a label for each of its axes."""

    place: int
    labels: Sequence[Hashable]


class _Site(NamedTuple):
    """The factors whose contraction is one site, and the labels that make up its two bonds."""

    factors: list[_Factor]
    left: Sequence[Hashable]
    right: Sequence[Hashable]


def _first_end(ansatz: Ansatz) -> int:
    """Return the number of the first vertex that is a wire's end."""
    return ansatz.width + 2 * len(ansatz.cnots)


def _edges_of(ansatz: Ansatz) -> list[list[Edge]]:
    """Return each vertex's edges. A half of a CNOT has three: (past, link, future)."""
    first_end = _first_end(ansatz)
    edges: list[list[Edge]] = [[] for _ in range(first_end + ansatz.width)]

    def join(earlier: int, later: int) -> None:
        edges[earlier].append((earlier, later))
        edges[later].append((earlier, later))

    latest = list(range(ansatz.width))  # the last vertex so far on each wire
    for number, (control, target) in enumerate(ansatz.cnots):
        control_vertex = ansatz.width + 2 * number
        target_vertex = control_vertex + 1
        join(latest[control], control_vertex)
        join(latest[target], target_vertex)
        join(control_vertex, target_vertex)
        latest[control] = control_vertex
        latest[target] = target_vertex

    order: Sequence[int] = range(ansatz.width)
    if ansatz.order:
        order = ansatz.order
    for site, wire in enumerate(order):
        join(latest[wire], first_end + site)
    return edges


def _site_of_each_vertex(edges: Sequence[Sequence[Edge]], first_end: int) -> list[int]:
    """Return the site that each vertex belongs to, such that every bond cuts the fewest edges."""
    count = len(edges)
    # `minimum_cuts` takes each vertex for a gate, and each edge as (its number, the other vertex).
    neighbours = []
    for vertex, own_edges in enumerate(edges):
        reached = []
        for earlier, later in own_edges:
            other = later if vertex == earlier else earlier
            reached.append((earlier * count + later, other))
        neighbours.append(reached)
    # It is told where each wire ends by a leg, and gate g has the legs 2g and 2g + 1.
    last_legs = [2 * end for end in range(first_end, count)]
    return minimum_cuts(neighbours, last_legs)


def _gate_factors(
    vertices: Sequence[int], edges: Sequence[Sequence[Edge]], ansatz: Ansatz
) -> list[_Factor]:
    """Return the factors of some starts and halves of CNOTs, which come in rising order.

    A CNOT with both halves among them becomes one factor, which saves a contraction.
    """
    present = set(vertices)
    factors: list[_Factor] = []
    for vertex in vertices:
        cnot, half = divmod(vertex - ansatz.width, 2)
        is_target = vertex >= ansatz.width and half == 1
        if is_target and vertex - 1 in present:
            factors.pop()  # the control's half
            control_past, _, control_future = edges[vertex - 1]
            target_past, _, target_future = edges[vertex]
            labels = [control_past, control_future, target_past, target_future]
            factors.append(_Factor(_first_end(ansatz) + cnot, labels))
        else:
            factors.append(_Factor(vertex, edges[vertex]))
    return factors


@lru_cache(maxsize=8)
def _sites(ansatz: Ansatz) -> list[_Site] | None:
    """Return how to contract each site, or None if a bond or a site would be too large.

    A site's factors come in the order of time, so that no partial product is larger than the site.
    """
    edges = _edges_of(ansatz)
    site_of = _site_of_each_vertex(edges, _first_end(ansatz))
    members: list[list[int]] = [[] for _ in range(ansatz.width)]
    for vertex, site in enumerate(site_of):
        members[site].append(vertex)

    sites = []
    left: list[Edge] = []
    for site, vertices in enumerate(members):
        *gate_vertices, end = vertices
        factors = _gate_factors(gate_vertices, edges, ansatz)
        factors.append(_Factor(_IDENTITY, [_LEVEL, *edges[end]]))

        # The right bond is made of the edges that go on to a later site.
        touched = list(left)
        for vertex in vertices:
            touched += edges[vertex]
        right = [(a, b) for a, b in touched if max(site_of[a], site_of[b]) > site]

        left_labels: list[Hashable] = []
        for edge in left:
            if edge in right:  # it only passes this site, so its two ends need two labels
                factors.append(_Factor(_IDENTITY, [("in", edge), edge]))
                left_labels.append(("in", edge))
            else:
                left_labels.append(edge)

        right_bond = 2 ** len(right)
        site_entries = 2 ** len(left) * 2 * right_bond
        if right_bond > _MAX_BOND or len(factors) * site_entries > _MAX_KEPT:
            return None
        sites.append(_Site(factors, left_labels, right))
        left = right
    return sites


def _one_qubit_gates(ansatz: Ansatz, angles: torch.Tensor) -> torch.Tensor:
    """Return the gate that follows each start and each half of a CNOT, as (vertex, out, in)."""
    axes = torch.tensor([_ROTATION_AXES[name] for name, _ in ansatz.pattern if name != "CNOT"])
    paulis = torch.tensor(PAULIS)[axes]
    half_angles = angles[:, None, None] / 2
    rotations = half_angles.cos() * torch.eye(2) - 1j * half_angles.sin() * paulis
    if ansatz.is_real:
        return rotations.real
    # A complex layout has two rotations in a row at each vertex.
    return rotations[1::2] @ rotations[::2]


def _tensors(ansatz: Ansatz, angles: torch.Tensor) -> list[torch.Tensor]:
    """Return all the tensors that a `_Factor` may name, in this order and with these axes.

    the starts              (future,), each at the number of its vertex
    the halves of CNOTs     (past, link, future), likewise
    the whole CNOTs         (control's past, control's future, target's past, target's future)
    the identity
    """
    gates = _one_qubit_gates(ansatz, angles)
    starts = gates[: ansatz.width, :, 0]  # each gate's image of |0>
    after_cnots = gates[ansatz.width :].mT  # (half, in, out)
    after_controls = after_cnots[::2]
    after_targets = after_cnots[1::2]
    identity = torch.eye(2, dtype=gates.dtype)
    # A control copies its bit to the link. A target is flipped where the link is 1.
    controls = identity[:, :, None] * after_controls[:, :, None]
    targets = torch.stack([after_targets, after_targets.flip(1)], dim=2)
    halves = torch.stack([controls, targets], dim=1).flatten(0, 1)
    whole_cnots = torch.einsum("gakb,gckd->gabcd", controls, targets)
    return [*starts, *halves, *whole_cnots, identity]


def angled_chain(ansatz: Ansatz, angles: torch.Tensor) -> MPS | None:
    """Return the state with its sites in the layout's `order`, or None if its bond is too large."""
    sites = _sites(ansatz)
    if sites is None:
        return None
    tensors = _tensors(ansatz, angles)
    chain = []
    for site in sites:
        clusters = (Cluster(tensors[factor.place], factor.labels) for factor in site.factors)
        product = reduce(contracted, clusters)
        axes = [product.labels.index(label) for label in (*site.left, _LEVEL, *site.right)]
        left_bond = 2 ** len(site.left)
        chain.append(product.tensor.permute(axes).reshape(left_bond, 2, -1))
    return MPS(chain)
