"""Contract a tensor network one tensor at a time, with its scale kept as a logarithm."""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from pl_mpsprep._linalg import Array


@dataclass(eq=False)
class Cluster:
    """A numpy or torch tensor with a label on each axis. Axes with one label are summed over."""

    tensor: Any
    labels: Sequence[Hashable]


def contracted(first: Cluster, second: Cluster) -> Cluster:
    """Return two tensors as one, summed over the labels that they share."""
    shared = [label for label in first.labels if label in second.labels]
    axes = [first.labels.index(k) for k in shared], [second.labels.index(k) for k in shared]
    labels = [k for k in (*first.labels, *second.labels) if k not in shared]
    dot: Any = torch.tensordot if torch.is_tensor(first.tensor) else np.tensordot
    return Cluster(dot(first.tensor, second.tensor, axes), labels)


def contract_all(clusters: Sequence[Cluster], labels: Sequence[Hashable]) -> torch.Tensor:
    """Contract a few torch tensors to the open labels, always the pair of smallest result."""

    def cost(pair: tuple[Cluster, Cluster]) -> tuple[bool, float]:
        first, second = pair
        shared = set(first.labels)
        return shared.isdisjoint(second.labels), first.tensor.numel() * _growth(second, shared)

    waiting = list(clusters)
    while len(waiting) > 1:
        pair = min(itertools.combinations(waiting, 2), key=cost)
        waiting = [*(other for other in waiting if other not in pair), contracted(*pair)]
    return waiting[0].tensor.permute([list(waiting[0].labels).index(label) for label in labels])


class OverLimit(ValueError):
    """A contraction needs a larger tensor than it may make."""


class Network:
    """Clusters that merge only when a tensor joins them.

    Fed a circuit from its last gate to its first, the clusters follow the blocks, so they stay as
    small as the bonds of the state. None may have more entries than `limit`.
    """

    def __init__(self, limit: float = math.inf) -> None:
        self._limit, self._exponent = limit, 0
        self._owners: dict[Hashable, list[Cluster]] = {}
        self._clusters: dict[Cluster, None] = {}

    @property
    def log_scale(self) -> float:
        """The log of the factor taken out of the tensors so far."""
        return self._exponent * math.log(2)

    def place(self, cluster: Cluster) -> None:
        """Add a tensor without contracting it yet."""
        self._clusters[cluster] = None
        for label in cluster.labels:
            self._owners.setdefault(label, []).append(cluster)

    def absorb(self, cluster: Cluster) -> None:
        """Add a tensor, and contract it with every cluster that it touches."""
        touched = list(dict.fromkeys(c for k in cluster.labels for c in self._owners.get(k, ())))
        while touched:
            labels = set(cluster.labels)
            other = min(touched, key=lambda other: _growth(other, labels))
            touched.remove(other)
            self._remove(other)
            cluster = self._contracted(cluster, other)
        self.place(cluster)

    def result(self, labels: Sequence[Hashable] = ()) -> Array:
        """Contract all that is left; return it with the open `labels`, over exp(log_scale)."""
        total = Cluster(np.ones(()), [])
        while self._clusters:
            joined = (owner for label in total.labels for owner in self._owners.get(label, ()))
            other = next(joined, None) or next(reversed(self._clusters))
            self._remove(other)
            total = self._contracted(total, other)
        return total.tensor.transpose([total.labels.index(label) for label in labels])

    def _remove(self, cluster: Cluster) -> None:
        del self._clusters[cluster]
        for label in cluster.labels:
            self._owners[label].remove(cluster)
            if not self._owners[label]:
                del self._owners[label]

    def _contracted(self, first: Cluster, second: Cluster) -> Cluster:
        if first.tensor.size * _growth(second, set(first.labels)) > self._limit:
            raise OverLimit
        merged = contracted(first, second)
        exponent = math.frexp(np.abs(merged.tensor).max())[1]
        self._exponent += exponent
        return Cluster(merged.tensor * 2.0**-exponent, merged.labels)


def _growth(cluster: Cluster, labels: set[Hashable]) -> float:
    """Return the factor by which contracting with this cluster grows a tensor with `labels`."""
    sizes = zip(cluster.labels, cluster.tensor.shape)
    return math.prod(1 / size if label in labels else size for label, size in sizes)
