"""The state of a layout as an MPS of its angles. Nothing is factorised, so torch follows it all."""

from collections.abc import Hashable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import torch

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._circuit.network import Cluster, contracted
from pl_mpsprep._linalg import PAULIS
from pl_mpsprep._mps.value import MPS
from pl_mpsprep._training.cuts import Edge, edges_of, regions

_MAX_BOND = 256
_MAX_KEPT = 1 << 26  # the entries that one site may keep for the backward pass


def too_deep() -> ValueError:
    """Return the error for a layout that is neither a chain nor narrow."""
    return ValueError(
        f"This plan's circuit is too deep for its width: its angles make a bond above {_MAX_BOND}, "
        "or too large a site. Plan with a lower max_cnots, max_depth or min_fidelity, or with "
        "protocol='sequential' and a small bond."
    )


class _Site(NamedTuple):
    """Tensors by their place in `_tensors`, with their labels, and the labels of the two bonds."""

    parts: list[tuple[int, Sequence[Hashable]]]
    left: Sequence[Hashable]
    right: Sequence[Hashable]


@lru_cache(maxsize=8)
def _sites(ansatz: Ansatz) -> list[_Site] | None:
    """Return how to contract each site. In the order of time, no step is larger than the site."""
    edges, width, sites, left = edges_of(ansatz), ansatz.width, [], list[Edge]()
    ends = len(edges) - width
    for nodes, right in regions(edges, width):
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
