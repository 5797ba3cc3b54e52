"""The state that a circuit makes of |0…0>, as an open chain with a site for each wire.

`prepared_chain` applies fixed gates one by one, and keeps each bond at its true rank.

`angled_chain` factorises nothing, so that torch can follow the angles of a layout. Its tensor
network is cut into a chain, with the least bonds that its shape allows.

    wire 0   s ── c ── e        s  a wire's start, |0> with its first rotations
                  │             c  a CNOT's control, and t its target, with the rotations after them
    wire 1   s ── t ── e        e  a wire's end

Every edge has dimension 2. The bond after wire k is a minimum cut between the ends up to k and the
others, so it follows a staircase along its slope and crosses brickwork between control and target.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import torch

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._circuit.network import Cluster, contracted
from pl_mpsprep._circuit.sweep import minimum_cuts
from pl_mpsprep._linalg import PAULIS, Array, svd
from pl_mpsprep._mps.value import MPS
from pl_mpsprep._training.gates import MatrixGate

_ROUNDING = 1e-13
_MAX_BOND = 256
_MAX_KEPT = 1 << 26  # the entries that one site may keep for the backward pass
Edge = tuple[int, int]
"""Two nodes, the lower first. Starts come first, then each control and target, then the ends."""


def _split(matrix: Array) -> tuple[Array, Array]:
    """Return an isometry and the rest, at the matrix's true rank."""
    left, values, right = svd(matrix)
    rank = max(1, np.count_nonzero(values > _ROUNDING * values[0]))
    return left[:, :rank], values[:rank, None] * right[:rank]


def _factors(gate: MatrixGate) -> Iterator[tuple[int, Array]]:
    """Yield a gate as a chain of (left, output, input, right), from its first wire to its last."""
    wires, count = gate.support, len(gate.support)
    axes = [axis for k in np.argsort(wires) for axis in (k, count + k)]
    rest = gate.whole_matrix().reshape((2,) * 2 * count).transpose(axes).reshape(1, -1)
    for wire in range(min(wires), max(wires)):
        if wire in wires:
            factor, following = _split(rest.reshape(4 * len(rest), -1))
            yield wire, factor.reshape(len(rest), 2, 2, -1)
            rest = following
        else:
            yield wire, np.einsum("ab,st->astb", np.eye(len(rest)), np.eye(2))
    yield max(wires), rest.reshape(-1, 2, 2, 1)


def _shift(sites: list[Array], centre: int, stop: int) -> None:
    """Move the orthogonality centre, in place."""
    for k in range(centre, stop):
        basis, rest = _split(sites[k].reshape(-1, sites[k].shape[2]))
        sites[k : k + 2] = basis.reshape(len(sites[k]), 2, -1), np.tensordot(rest, sites[k + 1], 1)
    for k in range(centre, stop, -1):
        basis, rest = _split(sites[k].reshape(len(sites[k]), -1).T)
        sites[k - 1 : k + 1] = sites[k - 1] @ rest.T, basis.T.reshape(-1, 2, sites[k].shape[2])


def prepared_chain(gates: Iterable[MatrixGate], width: int) -> list[Array]:
    """Return the tensors of the state, with its norm."""
    sites, centre = [np.eye(2, 1, dtype=complex)[None]] * width, 0
    for gate in gates:
        first, last = min(gate.support), max(gate.support)
        _shift(sites, centre, first)
        for wire, factor in _factors(gate):
            site = np.einsum("xstz,atb->axsbz", factor, sites[wire])
            sites[wire] = site.reshape(len(site) * len(factor), 2, -1)
        _shift(sites, first, last)
        _shift(sites, last, centre := first)
    return sites


def too_deep() -> ValueError:
    """Return the error for a layout that is neither a chain nor narrow."""
    return ValueError(
        f"This plan's circuit is too deep for its width: its angles make a bond above {_MAX_BOND}, "
        "or too large a site. Plan with a lower max_cnots, max_depth or min_fidelity, or with "
        "protocol='sequential' and a small bond."
    )


class _Region(NamedTuple):
    """The nodes of one site in the order of time, and the edges of the bond after it."""

    nodes: list[int]
    bond: list[Edge]


def _edges_of(ansatz: Ansatz) -> list[list[Edge]]:
    """Return each node's edges: from the past, to the other half of its CNOT, and to the future."""
    edges: list[list[Edge]] = [[] for _ in range(2 * (ansatz.width + len(ansatz.cnots)))]
    latest, node = list(range(ansatz.width)), ansatz.width

    def link(earlier: int, later: int) -> None:
        edges[earlier].append((earlier, later))
        edges[later].append((earlier, later))

    for control, target in ansatz.cnots:
        link(latest[control], node)
        link(latest[target], node + 1)
        link(node, node + 1)
        latest[control], latest[target], node = node, node + 1, node + 2
    for wire, last in enumerate(latest):
        link(last, node + wire)
    return edges


def _regions(edges: list[list[Edge]], width: int) -> Iterator[_Region]:
    """Yield the site of each wire. To the sweep, every node is a gate."""
    count, done, bond = len(edges), set[int](), list[Edge]()
    links = [[(a * count + b, a + b - node) for a, b in own] for node, own in enumerate(edges)]
    sites: list[list[int]] = [[] for _ in range(width)]
    for node, wire in enumerate(minimum_cuts(links, range(2 * (count - width), 2 * count, 2))):
        sites[wire].append(node)
    for nodes in sites:
        done.update(nodes)
        touched = [*bond, *(edge for node in nodes for edge in edges[node])]
        bond = [edge for edge in touched if not done.issuperset(edge)]
        yield _Region(nodes, bond)


class _Site(NamedTuple):
    """Tensors by their place in `_tensors`, with their labels, and the labels of the two bonds."""

    parts: list[tuple[int, Sequence[Hashable]]]
    left: Sequence[Hashable]
    right: Sequence[Hashable]


@lru_cache(maxsize=8)
def _sites(ansatz: Ansatz) -> list[_Site] | None:
    """Return how to contract each site. In the order of time, no step is larger than the site."""
    edges, width, sites, left = _edges_of(ansatz), ansatz.width, [], list[Edge]()
    ends = len(edges) - width
    for nodes, right in _regions(edges, width):
        parts: list[tuple[int, Sequence[Hashable]]] = []
        for node in nodes[:-1]:
            past, link, future = edges[node] if node >= width else (None, None, None)
            if parts and link == (parts[-1][0], node):  # both halves of a CNOT, as one step
                before, _, after = parts.pop()[1]
                parts.append((ends + (node - width) // 2, [before, after, past, future]))
            else:
                parts.append((node, edges[node]))
        passing = [edge for edge in left if edge in right]
        parts += [(-1, ["level", *edges[nodes[-1]]]), *((-1, [("in", e), e]) for e in passing)]
        if 1 << len(right) > _MAX_BOND or len(parts) << len(left + right) + 1 > _MAX_KEPT:
            return None
        sites.append(_Site(parts, [("in", e) if e in passing else e for e in left], left := right))
    return sites


def _rotations(angles: torch.Tensor, axes: torch.Tensor) -> torch.Tensor:
    halves = angles[:, None, None] / 2
    return halves.cos() * torch.eye(2) - 1j * halves.sin() * torch.tensor(PAULIS)[axes]


def _tensors(ansatz: Ansatz, angles: torch.Tensor) -> list[torch.Tensor]:
    """Return the starts, the halves (past, link, future), the whole CNOTs, and the identity."""
    axes = torch.tensor(["IXYZ".index(name[1]) for name, _ in ansatz.pattern if name != "CNOT"])
    turns = _rotations(angles, axes)
    turns = turns.real if ansatz.is_real else turns[1::2] @ turns[::2]
    starts, after = turns[: ansatz.width, :, 0], turns[ansatz.width :].mT
    identity = torch.eye(2, dtype=turns.dtype)
    controls = identity[:, :, None] * after[::2, :, None]
    targets = torch.stack([after[1::2], after[1::2].flip(1)], 2)
    halves = torch.stack([controls, targets], 1).flatten(0, 1)
    return [*starts, *halves, *torch.einsum("gakb,gckd->gabcd", controls, targets), identity]


def angled_chain(ansatz: Ansatz, angles: torch.Tensor) -> MPS | None:
    """Return the state with a site for each wire, or None if its bond is too large."""
    if (sites := _sites(ansatz)) is None:
        return None
    tensors, chain = _tensors(ansatz, angles), []
    for parts, left, right in sites:
        site = reduce(contracted, (Cluster(tensors[k], labels) for k, labels in parts))
        order = [list(site.labels).index(label) for label in (*left, "level", *right)]
        chain.append(site.tensor.permute(order).reshape(1 << len(left), 2, -1))
    return MPS(chain)
