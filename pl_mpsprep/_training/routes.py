"""The routes from a layer's states, through a user's circuit, to values (state, output)."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from pl_mpsprep._reading.circuits import matrix_circuit, own_copies
from pl_mpsprep._reading.gates import MatrixCircuit
from pl_mpsprep._reading.observables import with_wires_named
from pl_mpsprep._state.mps import MPS
from pl_mpsprep._training.chains import too_deep
from pl_mpsprep._training.cones import ConeTooWide
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.execution import Head, device_values, matrix_values
from pl_mpsprep._training.preparation import Source, source_template
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.views import state_values, vector_values
from pl_mpsprep._types import Labels


class Numbered(NamedTuple):
    """A user's circuit and observables, moved to the wires 0, 1, ….

    Attributes:
        labels: the user's name for each of those wires.
        state_width: how many of them, from the first, hold the state. The others start in |0>.
    """

    circuit: MatrixCircuit
    readout: Readout
    labels: Labels
    state_width: int


def values_by_gates(
    sources: Sequence[Source],
    settings: Mapping[str, Any],
    operators: Sequence[Operator],
    measurements: Sequence[MeasurementProcess],
    wires: Labels,
    backend: Backend,
) -> torch.Tensor:
    """Return (state, output) on any device, from each source's real gates and the user's own.

    Args:
        sources: what prepares each state.
        settings: the options by which a bare state is planned.
        operators, measurements: the user's own, on the user's labels.
        wires: the labels that the state goes on.
        backend: where to run.
    """
    explicit = with_wires_named(measurements, wires)
    named = [wire for step in (*operators, *explicit) for wire in step.wires]
    labels = list(dict.fromkeys([*wires, *named]))
    backend.check_width(len(labels))

    heads = [Head((), backend.shots)]
    rows = []
    for source in sources:
        preparation = [source_template(source, **settings)]
        table = device_values(
            heads, preparation, own_copies(operators), explicit, labels, backend, discards=True
        )
        rows.append(_only_values(table))
    return torch.stack(rows)


def values_by_matrices(
    states: Any, settings: Mapping[str, Any], numbered: Numbered, backend: Backend
) -> torch.Tensor:
    """Return (state, output) on a plain simulator, by the quickest route that it allows.

    `states` are vectors (sample, amplitude), or a list of sources. A bare state whose gates are
    needed is planned by the `settings`.
    """
    circuit, readout, labels, _ = numbered
    backend.check_noise(circuit.gates)
    if isinstance(states, torch.Tensor):
        backend.check_width(len(labels))
        return vector_values(states, circuit, readout, backend)
    if backend.gives_amplitudes and isinstance(states[0], MPS):
        return state_values(states, circuit, readout, labels, backend)

    whole_circuits = (
        matrix_circuit([source_template(source, **settings)]) + circuit for source in states
    )
    if backend.gives_amplitudes:  # the sources are angles that are too deep for a chain
        return _values_from_zeros(whole_circuits, numbered, backend)

    backend.check_width(len(labels))
    heads = [Head((), backend.shots)]
    rows = []
    for whole in whole_circuits:
        table = matrix_values(heads, whole, readout.items, len(labels), backend, discards=True)
        rows.append(_only_values(table))
    return torch.stack(rows)


def _values_from_zeros(
    whole_circuits: Iterable[MatrixCircuit], numbered: Numbered, backend: Backend
) -> torch.Tensor:
    """Return (circuit, output) from amplitudes, for circuits that include their preparation.

    ValueError is raised if a light cone is too wide for a state vector.
    """
    zero_site = np.eye(2, 1)[None]  # |0>, between bonds of 1
    zeros = MPS([zero_site] * numbered.state_width)
    rows = []
    try:
        for whole in whole_circuits:
            rows.append(state_values([zeros], whole, numbered.readout, numbered.labels, backend))
    except ConeTooWide:
        raise too_deep() from None
    return torch.cat(rows)


def _only_values(table: torch.Tensor) -> torch.Tensor:
    """Return the outputs in a table (1 head, row, output), without the share that passed."""
    return table[0, 0, :-1]
