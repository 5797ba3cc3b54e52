"""Contract a tensor network one tensor at a time, with its scale kept as a logarithm."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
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
    first_axes = [first.labels.index(label) for label in shared]
    second_axes = [second.labels.index(label) for label in shared]
    labels = [label for label in (*first.labels, *second.labels) if label not in shared]
    tensordot: Any = torch.tensordot if torch.is_tensor(first.tensor) else np.tensordot
    return Cluster(tensordot(first.tensor, second.tensor, (first_axes, second_axes)), labels)


def contract_all(clusters: Sequence[Cluster], labels: Sequence[Hashable]) -> torch.Tensor:
    """Contract a few torch tensors into one, whose axes are the open `labels`.

    It always takes the pair with the smallest result, among those that share a label if any do.
    """

    def cost(pair: tuple[Cluster, Cluster]) -> tuple[bool, float]:
        first, second = pair
        first_labels = set(first.labels)
        are_apart = first_labels.isdisjoint(second.labels)
        result_size = first.tensor.numel() * _growth(second, first_labels)
        return are_apart, result_size

    waiting = list(clusters)
    while len(waiting) > 1:
        pair = min(itertools.combinations(waiting, 2), key=cost)
        waiting = [cluster for cluster in waiting if cluster not in pair]
        waiting.append(contracted(*pair))
    result = waiting[0]
    return result.tensor.permute([result.labels.index(label) for label in labels])


class OverLimit(ValueError):
    """A contraction needs a larger tensor than it may make."""


class Network:
    """Clusters that merge only when a tensor joins them.

    Fed a circuit from its last gate to its first, the clusters follow the blocks, so they stay as
    small as the bonds of the state. None may have more entries than `limit`.
    """

    def __init__(self, limit: float = math.inf) -> None:
        self._limit = limit
        self._exponent = 0  # of the power of 2 that has been taken out of the tensors
        self._owners: dict[Hashable, list[Cluster]] = {}  # the clusters that have each label
        self._clusters: dict[Cluster, None] = {}  # a set that keeps its order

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
        """Add a tensor, and contract it with each cluster that it touches, least growth first."""
        touched = list(dict.fromkeys(self._touching(cluster)))
        while touched:
            labels = set(cluster.labels)
            other = min(touched, key=lambda other: _growth(other, labels))
            touched.remove(other)
            self._remove(other)
            cluster = self._contracted(cluster, other)
        self.place(cluster)

    def result(self, labels: Sequence[Hashable] = ()) -> Array:
        """Contract all clusters, which empties the network, and return the tensor.

        Its axes are the open `labels`. The true value is that tensor times exp(log_scale).
        """
        total = Cluster(np.ones(()), [])
        while self._clusters:
            other = next(self._touching(total), None)
            if other is None:
                other = next(reversed(self._clusters))  # the newest
            self._remove(other)
            total = self._contracted(total, other)
        return total.tensor.transpose([total.labels.index(label) for label in labels])

    def _touching(self, cluster: Cluster) -> Iterator[Cluster]:
        """Yield the network's clusters that share a label with another, once for each label."""
        for label in cluster.labels:
            yield from self._owners.get(label, ())

    def _remove(self, cluster: Cluster) -> None:
        del self._clusters[cluster]
        for label in cluster.labels:
            self._owners[label].remove(cluster)
            if not self._owners[label]:
                del self._owners[label]

    def _contracted(self, first: Cluster, second: Cluster) -> Cluster:
        """Return two clusters contracted, over a power of 2 that keeps the entries near 1.

        That factor is added to `log_scale`. OverLimit is raised if the result would be too large.
        """
        result_size = first.tensor.size * _growth(second, set(first.labels))
        if result_size > self._limit:
            raise OverLimit
        merged = contracted(first, second)
        _, exponent = math.frexp(np.abs(merged.tensor).max())
        self._exponent += exponent
        return Cluster(merged.tensor * 2.0**-exponent, merged.labels)


def _growth(cluster: Cluster, labels: set[Hashable]) -> float:
    """Return the factor by which contracting with this cluster grows a tensor with `labels`."""
    growth: float = 1
    for label, size in zip(cluster.labels, cluster.tensor.shape):
        if label in labels:  # the axis is summed over, so the tensor loses it
            growth *= 1 / size
        else:
            growth *= size
    return growth
