"""Choose between one experiment for all the observables, and one for each group of Pauli words."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial

from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._reading.observables import summands
from pl_mpsprep._training.cones import Axes, ConeTooWide, commuting_axes, cones_of
from pl_mpsprep._training.devices import STATE_VECTOR, Backend
from pl_mpsprep.qpd._building import ConeExperiment, Experiment, WholeExperiment
from pl_mpsprep.qpd._depths import Build
from pl_mpsprep.qpd._draw import Draw
from pl_mpsprep.qpd._scheme import wires_by_block
from pl_mpsprep.qpd._widths import blocks_width
from pl_mpsprep.qpd._window import spanned_width

# Above these wires, a state vector is quicker on groups of Pauli words than on all at once.
_WHOLE_WIRES = 16
# `cones_of` joins cones freely up to the amplitudes of these wires.
_JOINED_WIRES = 12
# It refuses a cone above the amplitudes of these, which a device that holds no vector need not.
_MOST_COUNTED_WIRES = MAX_DENSE_WIRES - 2


def experiments_for(draw: Draw, whole_width: int, backend: Backend) -> Sequence[Experiment]:
    """Return the experiments to run. Each term's value is the sum of theirs.

    Groups are used if the whole circuits, of `whole_width` wires, are slow or do not fit, and if
    every group's are narrower.
    """
    is_state_vector = backend.is_plain and backend.name in STATE_VECTOR
    is_slow = is_state_vector and whole_width > _WHOLE_WIRES
    if is_slow or whole_width > backend.capacity:
        try:
            groups = _groups(draw, backend)
        except ConeTooWide:
            pass  # the whole circuits are all that is left to try
        else:
            if all(group.width < whole_width for group in groups):
                return groups
    return [WholeExperiment(draw)]


def _groups(draw: Draw, backend: Backend) -> list[ConeExperiment]:
    """Return an experiment for each group of neighbouring Pauli words."""
    size = partial(_counted_amplitudes, draw, backend.capacity)
    axes = _gate_axes(draw, backend)
    cones = cones_of(summands(draw.observables), axes, size, MAX_DENSE_WIRES, draw.labels)
    return [ConeExperiment(draw, cone) for cone in cones]


def _gate_axes(draw: Draw, backend: Backend) -> Iterator[Axes]:
    """Yield for each of the user's gates its wires, each with a Pauli that it leaves alone."""
    for gate in draw.circuit.gates:
        if backend.is_plain:
            yield commuting_axes(gate)
        else:  # a gate that commutes with a Pauli word may still bring noise that does not
            yield dict.fromkeys(gate.support)


def _counted_amplitudes(draw: Draw, capacity: float, wires: Collection[int]) -> float:
    """Return the amplitudes of a cone's circuits, as the size by which `cones_of` judges it.

    `cones_of` joins cones freely up to `_JOINED_WIRES`. If the device's `capacity` is less, the
    difference is added to the width, so that joined cones still fit. The width is capped at
    `_MOST_COUNTED_WIRES`, so that no cone is refused.
    """
    missing_wires = max(0, _JOINED_WIRES - capacity)
    return 2.0 ** min(_MOST_COUNTED_WIRES, _estimated_width(draw, wires) + missing_wires)


def _estimated_width(draw: Draw, wires: Collection[int]) -> int:
    """Return about how many wires the circuits have that prepare some wires of the draw."""
    beyond_chain = [wire for wire in wires if wire >= draw.state.num_wires]
    if draw.open_chain:
        return spanned_width(draw.open_chain, draw.observed_wires(wires)) + len(beyond_chain)
    if not draw.corrections:
        return len(wires)
    scheme = draw.corrections.pairs.scheme
    width = len(beyond_chain)
    if scheme.isometry == "tree":
        build = Build("tree", trains=draw.slopes is not None)
        return width + blocks_width(scheme.partition, build, wires)
    for block, own_wires in wires_by_block(scheme.partition, wires).items():
        # A staircase reaches a wire from the left end of its block.
        width += max(own_wires) + 1 + sum(scheme.block(block).widths)
    return width
