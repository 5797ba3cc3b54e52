"""The value of every term from one contraction, without running their circuits.

The circuits differ only in their pairs. So a state-vector simulator runs each light cone once, as
it does for `MPSLayer`, but with the α and β of each block left open. That gives the observable as a
matrix on the registers, and a term's value is its expectation in that term's pairs.
"""

import math
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from pl_mpsprep._linalg import Array
from pl_mpsprep._reading.observables import summands
from pl_mpsprep._training.cones import commuting_axes, cones_of
from pl_mpsprep._training.devices import STATE_VECTOR, Backend
from pl_mpsprep._training.patches import bra
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.views import View, run_size, state_values, view_of, view_values
from pl_mpsprep.qpd._draw import Corrections, Draw
from pl_mpsprep.qpd._pairs import ALPHA, BETA, SampledPairs, Surroundings
from pl_mpsprep.qpd._scheme import blocks_of

# The most wires in the registers of a cone's blocks. Its matrix has 4 to this power entries.
_MAX_REGISTER_WIRES = 10
# The most wires in the pairs of those blocks, whose joint state is written out for each term.
_MAX_PAIR_WIRES = 16
# About how many numbers are held at once for a chunk of terms.
_CHUNK_ENTRIES = 2**22
# The levels that a chunk's size allows for the halves of the neighbours.
_NEIGHBOUR_LEVELS = 16
# The entries of a cone's matrix that count as much work as one amplitude of its run.
_ENTRIES_PER_AMPLITUDE = 4


def contraction_obstacle(draw: Draw, backend: Backend) -> str | None:
    """Return the reason why the terms' values cannot be contracted, or None if they can."""
    if not backend.gives_amplitudes:
        return f"it needs {' or '.join(STATE_VECTOR)} with no transform, without shots"
    if draw.corrections and draw.corrections.pairs.scheme.has_sectors:
        return "the state has several sectors, which entangle all its pairs"
    return None


def contracted_values(draw: Draw, backend: Backend) -> torch.Tensor:
    """Return values as (term, observable), not renormalised, or raise `ConeTooWide`."""
    if not draw.corrections:
        width = max(draw.state.num_wires, max(draw.labels, default=0) + 1)
        readout = Readout(draw.observables, width)
        return state_values([draw.state], draw.circuit, readout, draw.labels, backend)
    total = draw.zero_values()
    for touched, by_observable in _register_matrices(draw, draw.corrections, backend).items():
        matrices = torch.stack(list(by_observable.values()))
        values = _expectations(draw.corrections, touched, matrices)
        total = total.index_add(1, torch.tensor(list(by_observable)), values)
    return total


def _register_matrices(
    draw: Draw, corrections: Corrections, backend: Backend
) -> dict[tuple[int, ...], dict[int, torch.Tensor]]:
    """Run the light cones, and return the observables as matrices on the registers of blocks.

    The result is keyed by the blocks that a cone touches, and then by the observable's number.
    Cones that touch the same blocks are summed.
    """
    size = partial(_cone_size, corrections)
    axes = map(commuting_axes, draw.circuit.gates)
    cones = cones_of(summands(draw.observables), axes, size, int(backend.capacity), draw.labels)
    views = [_open_view(corrections, cone.wires) for cone in cones]
    results = view_values(cones, views, draw.circuit, backend)
    by_blocks: dict[tuple[int, ...], dict[int, torch.Tensor]] = {}
    for cone, (matrices, outputs) in zip(cones, results):
        touched = blocks_of(corrections.pairs.scheme.partition, cone.wires)
        sums = by_blocks.setdefault(touched, {})
        for output, matrix in zip(outputs, matrices):
            sums[output] = sums.get(output, 0) + matrix
    return by_blocks


def _cone_size(corrections: Corrections, wires: Collection[int]) -> float:
    """Return the work for a cone on some wires, in amplitudes: its run's, or its matrix's if more.

    It is infinite if the registers or the pairs of the cone's blocks are too wide.
    """
    scheme = corrections.pairs.scheme
    dimensions = []  # of the bonds beside each segment of the cone's wires
    register_width = 0
    pair_widths = {}  # by bond, since two blocks may share one
    for block in blocks_of(scheme.partition, wires):
        strand = corrections.blocks.strand(scheme.partition.kinds[block])
        dimensions += strand.bonds(wires, int(scheme.partition.cuts[block]))
        for bond, half_width in zip(corrections.pairs.bonds_of(block), scheme.block(block).widths):
            register_width += half_width
            pair_widths[bond] = 2 * half_width
    if register_width > _MAX_REGISTER_WIRES or sum(pair_widths.values()) > _MAX_PAIR_WIRES:
        return math.inf
    matrix_entries = 4**register_width
    return max(run_size(len(wires), dimensions), matrix_entries / _ENTRIES_PER_AMPLITUDE)


def _open_view(corrections: Corrections, wires: Collection[int]) -> View:
    """Return what some wires see of their blocks, with each α and β left open: bras, then kets."""
    partition = corrections.pairs.scheme.partition
    segments = []
    gaps = []
    kets = []
    for block in blocks_of(partition, wires):
        strand = corrections.blocks.strand(partition.kinds[block])
        ends = [("α", block), ("β", block)]
        view = view_of(strand, wires, int(partition.cuts[block]), ends)
        segments += view.segments
        gaps += view.gaps
        kets += ends
    bras = [bra(label) for label in kets]
    return View(segments, gaps, [*bras, *kets])


def _expectations(
    corrections: Corrections, touched: Collection[int], matrices: torch.Tensor
) -> torch.Tensor:
    """Return the expectation of some matrices in the pairs of each term, as (term, matrix).

    After their first axis, `matrices` have the bras and then the kets of the `touched` registers.
    """
    pairs = corrections.pairs
    slopes = corrections.slopes
    around = Surroundings(pairs, touched)
    # Terms that agree on the pairs that matter are contracted once.
    bond_states = around.numbers
    if slopes:  # a neighbour's K depends on the pair on its far side too
        neighbours_bonds = [bond for block in around.neighbours for bond in pairs.bonds_of(block)]
        bond_states = np.hstack([bond_states, pairs.at(neighbours_bonds)])
    first_terms, which = around.distinct(bond_states)

    levels = math.isqrt(matrices[0].numel())
    matrices = matrices.reshape(-1, levels, levels)
    chunk_size = max(1, _CHUNK_ENTRIES // (_NEIGHBOUR_LEVELS * levels * len(matrices)))
    chunks = []
    for start in range(0, len(first_terms), chunk_size):
        terms = first_terms[start : start + chunk_size]
        states = _inputs(corrections, around, terms).transpose(0, 1)  # (level, term, other halves)
        images = (matrices @ states.flatten(1)).reshape(-1, *states.shape)
        chunks.append((states.conj() * images).real.sum(dim=(1, 3)).T)
    # As an index, NO_CIRCUIT picks the zeros at the end.
    zeros = torch.zeros(1, len(matrices), dtype=torch.float64)
    values = torch.cat([*chunks, zeros])[which]
    if slopes:
        values = values + values.detach() * slopes.far_drift(around)[:, None]
    return values * torch.tensor(around.outside)[:, None]


class _Axis(NamedTuple):
    """One half of a pair, as an axis of the joint state of several: a block's α or its β."""

    block: int
    side: int
    levels: int


def _inputs(corrections: Corrections, around: Surroundings, terms: Array) -> torch.Tensor:
    """Return C₀⁻¹ times some terms' pairs, as (term, the touched registers, the other halves).

    If the tensors train, each neighbour's halves are also multiplied by its 1 + K.
    """
    slopes = corrections.slopes
    states, axes = _joint_states(corrections.pairs, around, terms)
    levels_before = 1
    for block in around.blocks:
        levels = math.prod(axis.levels for axis in axes if axis.block == block)
        states = states.reshape(len(terms), levels_before, levels, -1)
        if block in around.touched:
            role = corrections.pairs.scheme.roles.of_block[block]
            states = torch.tensor(corrections.blocks.inverse(role)) @ states
        elif slopes:
            generator = slopes.neighbour_generator(block, around.bonds, terms)
            states = states + generator[:, None] @ states
        levels_before *= states.shape[2]  # C₀⁻¹ may have dropped levels that no pair has
    other_levels = math.prod(axis.levels for axis in axes if axis.block in around.neighbours)
    return states.reshape(len(terms), -1, other_levels)


def _joint_states(
    pairs: SampledPairs, around: Surroundings, terms: Array
) -> tuple[torch.Tensor, list[_Axis]]:
    """Return for some terms the product of their pairs on `around.bonds`, and its axes.

    After the term's axis come the α and then the β of each of `around.blocks`, where it has them.
    """
    states = np.ones((len(terms), 1), complex)
    axes = []
    for bond, numbers in zip(around.bonds, around.numbers[terms].T):
        bond_states = pairs.stacked(numbers)
        product = states[:, :, None] * bond_states.reshape(len(terms), 1, -1)
        states = product.reshape(len(terms), -1)
        right_block, left_block = pairs.blocks_on(bond)
        levels = bond_states.shape[1]
        axes += [_Axis(left_block, BETA, levels), _Axis(right_block, ALPHA, levels)]
    sorted_axes = sorted(axes, key=lambda axis: (around.blocks.index(axis.block), axis.side))
    permutation = [1 + axes.index(axis) for axis in sorted_axes]
    states = states.reshape(-1, *(axis.levels for axis in axes)).transpose(0, *permutation)
    return torch.from_numpy(np.ascontiguousarray(states)), sorted_axes
