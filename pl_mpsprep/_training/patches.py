"""A light cone's matrix elements, joined to the environments of a state.

A *patch* reaches from a cone's first wire on the state to its last. Between both environments it
gives values. Given only some on its left, it gives those on its right, and is a factor of words.

A gate on distant wires leaves gaps inside a patch. At a small bond each is a transfer map, of χ⁴
entries. At a large one the environment is carried across, with the wires before the gap left open.
"""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from functools import partial

import torch

from pl_mpsprep._circuit.network import Cluster, contract_all
from pl_mpsprep._mps.transfer import Strand
from pl_mpsprep._mps.words import Factor

_CARRIED_COPIES = 16  # about how many arrays of its size an environment takes to cross a gap
_CLOSING = "ring"  # the label of the bond that joins the two ends of a state


def bra(label: Hashable) -> Hashable:
    """Return the label of the same axis in the conjugate state."""
    return "bra", label


def gap(transfer: torch.Tensor, left: Hashable, right: Hashable) -> Cluster:
    """Return a transfer map with labels, given those of the ket's bonds on its two sides."""
    return Cluster(transfer, [bra(left), left, bra(right), right])


def gap_size(strand: Strand, wires: Collection[int]) -> int:
    """Return the numbers that it takes to cross the gaps between some wires, by the better way."""
    spans = strand.segments(wires, 0)
    if len(spans) < 2:
        return 0
    map_entries = strand.bond**4
    widths = [stop - start for start, stop in spans]
    lanes_are_bonds = math.prod(strand.bonds(wires)) <= 2 ** sum(widths)
    if lanes_are_bonds:  # so the matrix elements have no wires to leave open
        return map_entries
    carried_entries = 4 ** sum(widths[:-1]) * (strand.closing_bond * strand.bond) ** 2
    return min(map_entries, _CARRIED_COPIES * carried_entries)


class Patch:
    """What a cone measures on a state.

    Args:
        strand: the state.
        wires: those of the cone.
        segments: its tensors (left bond, wires, right bond), from left to right.
        elements: its matrix elements, with the axis "output" first. The last is the identity's.
        rest: the segments and their conjugates, unless the elements have taken them in.
    """

    def __init__(
        self,
        strand: Strand,
        wires: Collection[int],
        segments: Sequence[Cluster],
        elements: Cluster,
        rest: Sequence[Cluster],
    ) -> None:
        self._strand = strand
        self._spans = strand.segments(wires, 0)
        self._lefts = [segment.labels[0] for segment in segments]
        self._rights = [segment.labels[2] for segment in segments]
        self._elements = elements
        self._rest = rest
        self._carries = gap_size(strand, wires) < strand.bond**4

    def values(self) -> torch.Tensor:
        """Return the value of each output, up to a common positive factor."""
        if not self._spans:  # the cone has only wires beside the state
            return self._elements.tensor
        start, _ = self._spans[0]
        _, stop = self._spans[-1]
        network = self._network(self._strand.transfer(0, start)[None])
        right = gap(self._strand.transfer(stop, self._strand.width), self._rights[-1], _CLOSING)
        return contract_all([self._elements, *network, right], ["source", "output"])[0]

    def factor(self, output: int) -> Factor:
        """Return one output as a factor of words."""
        _, stop = self._spans[-1]
        return Factor(stop, partial(self._applied, output))

    def _applied(self, output: int, maps: torch.Tensor) -> torch.Tensor:
        """Return environments (source, …) taken across, under one output and under the identity."""
        elements = Cluster(self._elements.tensor[[output, -1]], self._elements.labels)
        right = self._rights[-1]
        labels = ["output", "source", bra(_CLOSING), _CLOSING, bra(right), right]
        return contract_all([elements, *self._network(maps)], labels)

    def _network(self, maps: torch.Tensor) -> list[Cluster]:
        """Return the tensors that the elements meet, given environments (source, …) on the left."""
        first = self._lefts[0]
        network = [Cluster(maps, ["source", bra(_CLOSING), _CLOSING, bra(first), first])]
        for segment, left in enumerate(self._lefts):
            if segment > 0:
                network = self._with_gap(network, segment)
            network += [one for one in self._rest if one.labels[0] in (left, bra(left))]
        return network

    def _with_gap(self, network: list[Cluster], segment: int) -> list[Cluster]:
        """Return a network that ends with one segment, extended across the gap to the next."""
        _, start = self._spans[segment - 1]
        stop, _ = self._spans[segment]
        before = self._rights[segment - 1]
        after = self._lefts[segment]
        if not self._carries:
            return [*network, gap(self._strand.transfer(start, stop), before, after)]
        bond = (bra(before), before)
        counts = Counter(label for cluster in network for label in cluster.labels)
        left_open = [label for label, count in counts.items() if count == 1 and label not in bond]
        carried = self._strand.carried(contract_all(network, [*left_open, *bond]), start, stop)
        return [Cluster(carried, [*left_open, bra(after), after])]
