"""Exact values of an MPS on a state-vector simulator: from its whole vector, or cone by cone."""

from collections.abc import Sequence

import torch

from pl_mpsprep._mps.dense import contract
from pl_mpsprep._mps.live import padded_site
from pl_mpsprep._mps.tensors import as_torch
from pl_mpsprep._mps.value import MPS, cell_of, frozen
from pl_mpsprep._training.cones import Cone, ConeTooWide, cones_of
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.gates import MatrixCircuit, WireMap
from pl_mpsprep._training.observables import summands
from pl_mpsprep._training.pullback import Run, grams
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.windows import Strand, local_values

_ALWAYS_WHOLE = 14  # wires, up to which looking for cones takes longer than the whole vector
_SET_UP = 1 << 14  # what a gate costs to set up, in amplitudes
_BATCH_AMPLITUDES = 1 << 24


def vector_values(
    vectors: torch.Tensor, circuit: MatrixCircuit, readout: Readout, backend: Backend
) -> torch.Tensor:
    """Return the outputs for each row of amplitudes."""
    run = Run(circuit.gates, range(len(circuit.angles)), readout)
    parts = vectors[:, :, None].split(max(1, _BATCH_AMPLITUDES >> readout.width))
    found = grams([run] * len(parts), parts, circuit.angles, backend)
    return torch.cat(list(found))[..., 0, 0].real


def _vectors(states: Sequence[MPS]) -> torch.Tensor:
    """Contract states, all at once if they are of one shape."""
    for state in states:
        frozen(state)  # checks trainable tensors, which may have changed
    cells = [[padded_site(as_torch(site)) for site in cell_of(state)] for state in states]
    cells = [cell * (len(state) // len(cell)) for cell, state in zip(cells, states)]
    alike = len({tuple((site.shape, site.dtype) for site in cell) for cell in cells}) == 1
    groups = [cells] if alike else [[cell] for cell in cells]
    return torch.cat([contract([*map(torch.stack, zip(*group))]) for group in groups])


def _worthwhile_cones(
    strand: Strand, circuit: MatrixCircuit, readout: Readout, most: int, labels: WireMap
) -> list[Cone] | None:
    """Return the cones, unless the whole vector fits and is the cheaper."""
    fits = readout.width <= most
    try:
        cones = cones_of(summands(readout.items), circuit.gates, strand.size, most, labels)
    except ConeTooWide:
        if fits:
            return None
        raise
    work = sum((len(cone.gates) + 10) * (strand.size(cone.wires) + _SET_UP) for cone in cones)
    return None if fits and work > (len(circuit.gates) + 10) << readout.width else cones


def state_values(
    states: Sequence[MPS],
    circuit: MatrixCircuit,
    readout: Readout,
    labels: WireMap,
    backend: Backend,
) -> torch.Tensor:
    """Return the outputs for each state. Errors name the wires by their `labels`."""
    most, rows = backend.capacity, []
    for state in states if readout.width > min(most, _ALWAYS_WHOLE) else ():
        strand = Strand(state)
        if (cones := _worthwhile_cones(strand, circuit, readout, int(most), labels)) is None:
            break
        rows.append(local_values(strand, cones, readout.starts[-1], circuit, backend))
    if len(rows) == len(states):
        return torch.stack(rows)
    return vector_values(_vectors(states), circuit, readout, backend)
