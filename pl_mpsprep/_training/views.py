"""Exact values of an MPS on a state-vector simulator: cone by cone, or from its whole vector.

A light cone's *view* is what it sees of a chain: a few tensors, and the environments between.

    ── gap ──[ segment ]── gap ──[ segment ]── gap ──
               │ │ │               │ │

A *segment* is the product of the tensors on some neighbouring wires of the cone. A *gap* is the
transfer map of the sites between two, or up to an end, with the axes (bra, ket, bra, ket). The
device takes the segments, with their bonds as lanes. The value is linear in each gap, so gradients
are exact at any rank. A state joins its two ends, and a block of QPD leaves them open.

On a state the gaps are left to `patches`, and a word whose letters see separate cones, or no gate
at all, is taken apart by `factors`.
"""

import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._circuit.network import Cluster, contract_all
from pl_mpsprep._linalg import joined
from pl_mpsprep._mps.live import contract, padded_site
from pl_mpsprep._mps.tensors import as_torch, zero_norm
from pl_mpsprep._mps.transfer import Strand
from pl_mpsprep._mps.words import Word, expectations
from pl_mpsprep._reading.gates import MatrixCircuit, WireMap
from pl_mpsprep._state.mps import MPS, cell_of, frozen, strand_of
from pl_mpsprep._training.cones import Cone, ConeTooWide, commuting_axes, measured_in
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.factors import Parted, factor_name, taken_apart
from pl_mpsprep._training.patches import Patch, bra, gap, gap_size
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.runs import Run, grams

_ALWAYS_WHOLE = 14  # wires, up to which looking for cones takes longer than the whole vector
_SET_UP = 2**14  # what a gate costs to set up, in amplitudes
_RUN_OVERHEAD = 10  # what a run costs besides its gates, counted as so many more gates
_WORK_PER_CUBE = 0.25  # what a word costs at a site, for each of χ³, if others share a part of it
_BATCH_AMPLITUDES = 2**24  # the most that the whole vectors of one run may have together


class View(NamedTuple):
    """What a light cone sees of a state, as a tensor network.

    Attributes:
        segments: tensors with the axes (left bond, wires, right bond).
        gaps: the tensors that the segments' bonds meet, in the ket and in the bra.
        open: the labels that are not summed over.
    """

    segments: list[Cluster]
    gaps: list[Cluster]
    open: Sequence[Hashable] = ()


class _Lanes(NamedTuple):
    """What the device gets for one view, and how its matrix elements become values.

    Attributes:
        states: (1, amplitude, lane).
        axes: the size of each label. The lanes are all the combinations of these axes.
        rest: the tensors with which the matrix elements between lanes are contracted.
    """

    states: torch.Tensor
    axes: dict[Hashable, int]
    rest: list[Cluster]


class _Result(NamedTuple):
    """A cone's matrix elements, the tensors that they meet, and the outputs that they add to."""

    elements: Cluster
    rest: list[Cluster]
    targets: list[int]


def view_of(
    strand: Strand,
    wires: Collection[int],
    first: int = 0,
    ends: Sequence[Hashable] = ("ring", "ring"),
) -> View:
    """Return what some wires see of a strand, which is nothing if none of them is its own.

    Args:
        strand: the tensors.
        wires: those of a light cone.
        first: the wire of the strand's first site.
        ends: the labels of its left and its right bond. One label for both joins them.
    """
    left_end, right_end = ends
    segments = _segments(strand, wires, first)
    gaps = []
    gap_start = 0
    gap_left = left_end
    for (start, stop), segment in zip(strand.segments(wires, first), segments):
        left, _, right = segment.labels
        gaps.append(gap(strand.transfer(gap_start, start), gap_left, left))
        gap_start = stop
        gap_left = right
    if segments:
        gaps.append(gap(strand.transfer(gap_start, strand.width), gap_left, right_end))
    return View(segments, gaps)


def _segments(strand: Strand, wires: Collection[int], first: int = 0) -> list[Cluster]:
    """Return the segments that some wires see of a strand, whose first site is on wire `first`."""
    segments = []
    for start, stop in strand.segments(wires, first):
        sites = [strand.site(site) for site in range(start, stop)]
        labels = [(axis, first + start) for axis in ("left", "wires", "right")]
        segments.append(Cluster(reduce(joined, sites), labels))
    return segments


def run_size(width: int, bonds: Sequence[int]) -> int:
    """Return the amplitudes of a run on `width` wires, whose segments have these bonds.

    Its lanes are the levels of the bonds, or all basis states of the wires if those are fewer.
    """
    basis_states = 2**width
    lanes = min(math.prod(bonds), basis_states)
    return lanes * basis_states


def _run_of(cone: Cone, circuit: MatrixCircuit) -> tuple[Run, list[int]]:
    """Return a cone's run, on its own wires in order, and the outputs to which its values add.

    The run measures one more value than those, the squared norm, which comes last.
    """
    position = {wire: k for k, wire in enumerate(sorted(cone.wires))}
    items, targets = measured_in(cone, position)
    identity = PauliSentence({PauliWord({}): 1.0})
    readout = Readout([*items, identity], len(position))
    gate_positions = sorted(cone.gates)
    gates = [circuit.gates[k].moved(position) for k in gate_positions]
    return Run(gates, circuit.indices(gate_positions), readout), targets


def _lanes_of(view: View) -> _Lanes:
    """Return the states that a device is to evolve for a view, by whichever way takes fewer.

    They are the product of the view's segments, one for each level of the segments' bonds; or else
    all the basis states of the cone's wires.
    """
    bonds: dict[Hashable, int] = {}
    wires: dict[Hashable, int] = {}
    for segment in view.segments:
        left, physical, right = segment.labels
        left_size, physical_size, right_size = segment.tensor.shape
        bonds[left] = left_size
        bonds[right] = right_size
        wires[physical] = physical_size
    basis_states = math.prod(wires.values())

    if math.prod(bonds.values()) <= basis_states:
        # The segments themselves, with a lane for each level of their bonds.
        ket = torch.ones(1)
        if view.segments:
            ket = contract_all(view.segments, [*wires, *bonds])
        return _Lanes(ket.reshape(1, basis_states, -1), bonds, view.gaps)

    # A lane for each basis state gives the matrix U†OU, which then meets the segments.
    bras = []
    for segment in view.segments:
        bras.append(Cluster(segment.tensor.conj(), [bra(label) for label in segment.labels]))
    return _Lanes(torch.eye(basis_states)[None], wires, [*view.segments, *bras, *view.gaps])


def view_values(
    cones: Sequence[Cone], views: Sequence[View], circuit: MatrixCircuit, backend: Backend
) -> Iterator[tuple[torch.Tensor, list[int]]]:
    """Yield for each cone and its view the values (value, *open), and the outputs they add to.

    They are not normalised. The last value is the squared norm, which belongs to no output.
    """
    for view, result in zip(views, _run_all(cones, views, circuit, backend)):
        yield contract_all([result.elements, *result.rest], ["output", *view.open]), result.targets


def _run_all(
    cones: Sequence[Cone], views: Sequence[View], circuit: MatrixCircuit, backend: Backend
) -> Iterator[_Result]:
    """Run all the cones on the device, and yield what each gives on its view."""
    runs = []
    all_targets = []
    for cone in cones:
        run, targets = _run_of(cone, circuit)
        runs.append(run)
        all_targets.append(targets)
    all_lanes = [_lanes_of(view) for view in views]
    all_elements = grams(runs, [lanes.states for lanes in all_lanes], circuit.angles, backend)

    for elements, lanes, targets in zip(all_elements, all_lanes, all_targets):
        sizes = list(lanes.axes.values())
        ket_labels = list(lanes.axes)
        bra_labels = [bra(label) for label in ket_labels]
        tensor = elements.reshape(-1, *sizes, *sizes)
        yield _Result(Cluster(tensor, ["output", *bra_labels, *ket_labels]), lanes.rest, targets)


def vector_values(
    vectors: torch.Tensor, circuit: MatrixCircuit, readout: Readout, backend: Backend
) -> torch.Tensor:
    """Return (sample, output) after a circuit, from normalised vectors (sample, amplitude)."""
    run = Run(circuit.gates, range(len(circuit.angles)), readout)
    samples_per_run = max(1, _BATCH_AMPLITUDES // 2**readout.width)
    with_one_lane = vectors[:, :, None]
    parts = with_one_lane.split(samples_per_run)
    elements = grams([run] * len(parts), parts, circuit.angles, backend)
    return torch.cat(list(elements))[..., 0, 0].real


def _vectors(states: Sequence[MPS]) -> torch.Tensor:
    """Return (state, amplitude). The states are contracted all at once if they are of one shape."""
    for state in states:
        frozen(state)  # checks trainable tensors, which may have changed
    chains = []
    shapes = set()
    for state in states:
        cell = [padded_site(as_torch(site)) for site in cell_of(state)]
        chain = cell * (len(state) // len(cell))
        chains.append(chain)
        shapes.add(tuple((site.shape, site.dtype) for site in chain))
    if len(shapes) == 1:
        return _contracted_together(chains)
    return torch.cat([_contracted_together([chain]) for chain in chains])


def _contracted_together(chains: Sequence[Sequence[torch.Tensor]]) -> torch.Tensor:
    """Return (chain, amplitude), for chains whose tensors have the same shapes."""
    length = len(chains[0])
    stacked_sites = [torch.stack([chain[site] for chain in chains]) for site in range(length)]
    return contract(stacked_sites)


def _size(strand: Strand, wires: Collection[int]) -> int:
    """Return the most numbers that a light cone needs at once: for its run, or for its gaps."""
    return max(run_size(len(wires), strand.bonds(wires)), gap_size(strand, wires))


def _cone_values(
    strand: Strand, parted: Parted, count: int, circuit: MatrixCircuit, backend: Backend
) -> torch.Tensor:
    """Return the `count` outputs of one state after a circuit, from a run for each light cone.

    The cone of whole summands gives its part of some outputs, and last the state's squared norm.
    Each part is divided by that norm, and the parts of one output are added up. If the norm is zero
    or NaN, that is refused.
    """
    cones = [*parted.whole, *parted.factors]
    views = [View(_segments(strand, cone.wires), gaps=[]) for cone in cones]
    patches = []
    for cone, view, result in zip(cones, views, _run_all(cones, views, circuit, backend)):
        patch = Patch(strand, cone.wires, view.segments, result.elements, result.rest)
        patches.append((patch, result.targets))

    factors = {}
    for patch, numbers in patches[len(parted.whole) :]:
        for row, number in enumerate(numbers):
            factors[factor_name(number)] = patch.factor(row)

    contributions = [expectations(strand, list(parted.sentences.values()), factors)]
    all_targets = list(parted.sentences)
    for patch, targets in patches[: len(parted.whole)]:
        values = patch.values().real
        squared_norm = values[-1]
        if not squared_norm.detach() > 0:  # which NaN fails too
            raise zero_norm()
        contributions.append(values[:-1] / squared_norm)
        all_targets += targets
    totals = contributions[0].new_zeros(count)
    return totals.index_add(
        0, torch.tensor(all_targets, dtype=torch.long), torch.cat(contributions)
    )


def _worthwhile_cones(
    strand: Strand, circuit: MatrixCircuit, readout: Readout, most: int, labels: WireMap
) -> Parted | None:
    """Return the light cones, or None if the whole vector fits in `most` wires and is cheaper.

    Work is counted as amplitudes times gates. An error names the wires by their `labels`.

    If neither a cone nor the whole vector fits, `ConeTooWide` is raised.
    """
    vector_fits = readout.width <= most
    size = partial(_size, strand)
    axes = (commuting_axes(gate) for gate in circuit.gates)
    try:
        parted = taken_apart(readout.items, axes, strand, size, most, labels)
    except ConeTooWide:
        if vector_fits:
            return None
        raise
    if not vector_fits:
        return parted
    words = {word for sentence in parted.sentences.values() for word in sentence if word}
    cone_work = _SET_UP + sum(_word_work(strand, word) for word in words)
    for cone in (*parted.whole, *parted.factors):
        cone_work += (len(cone.gates) + _RUN_OVERHEAD) * (size(cone.wires) + _SET_UP)
    vector_work = (len(circuit.gates) + len(words) + _RUN_OVERHEAD) * 2**readout.width
    if cone_work > vector_work:
        return None
    return parted


def _word_work(strand: Strand, word: Word) -> float:
    """Return about the work of carrying a word along its span, in amplitudes times gates."""
    span = range(word[0][0], word[-1][0] + 1)
    cubes = sum(len(strand.site(wire)) ** 3 for wire in span)
    return _WORK_PER_CUBE * strand.closing_bond**2 * cubes


def state_values(
    states: Sequence[MPS],
    circuit: MatrixCircuit,
    readout: Readout,
    labels: WireMap,
    backend: Backend,
) -> torch.Tensor:
    """Return (state, output) after a circuit. Errors name the wires by their `labels`.

    Light cones serve only if they are worthwhile for every state. Otherwise whole vectors do.
    """
    most = backend.capacity
    if readout.width <= min(most, _ALWAYS_WHOLE):
        return vector_values(_vectors(states), circuit, readout, backend)
    rows = []
    for state in states:
        strand = strand_of(state, torch.complex128)
        parted = _worthwhile_cones(strand, circuit, readout, int(most), labels)
        if parted is None:
            return vector_values(_vectors(states), circuit, readout, backend)
        rows.append(_cone_values(strand, parted, readout.starts[-1], circuit, backend))
    return torch.stack(rows)
