"""The states of one call of a layer, in the form that its device takes."""

from collections.abc import Iterable
from typing import TypeAlias

import torch

from pl_mpsprep._interface.embedding import Loading
from pl_mpsprep._interface.likeness import warn_if_laid_by_site
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.features import check_norms
from pl_mpsprep._mps.tensors import as_torch
from pl_mpsprep._training.module import Batch
from pl_mpsprep._training.preparation import Angled, Preparation, Source, source_state
from pl_mpsprep._types import Labels

States: TypeAlias = list[Source] | torch.Tensor
"""What prepares each state of a call, or all of them as vectors (sample, amplitude)."""


def for_device(sources: Iterable[Source], takes_amplitudes: bool) -> list[Source]:
    """Return sources as their states if the device takes amplitudes, and else as they are."""
    if not takes_amplitudes:
        return list(sources)
    result: list[Source] = []
    for source in sources:
        state = source_state(source)
        if state is None:  # angles that are too deep for a chain stay a circuit
            result.append(source)
        else:
            result.append(state)
    return result


def loaded_states(
    batch: Batch,
    preparation: Preparation,
    limits: tuple[int | None, float | None],
    takes_amplitudes: bool,
) -> States:
    """Return a layer's inputs as its states.

    Input vectors are compressed within the `limits`, (max_bond, max_error), and under a budget
    they are fitted. They stay vectors if the device takes amplitudes.
    """
    if batch.states:
        for state in batch.states:
            warn_if_laid_by_site(preparation.settings, state)
        return for_device(map(preparation.of_sample, batch.states), takes_amplitudes)
    if batch.rows is None:
        raise ValueError("This layer has no MPS of its own, so it needs inputs to load.")
    check_norms("inputs", batch.rows)
    max_bond, max_error = limits
    options = preparation.options
    layout = preparation.layout
    loading = Loading(max_bond, max_error, options, layout)

    if options.is_budgeted and not takes_amplitudes:
        fits = loading.fits(batch.rows, batch.given)
        if layout is None:  # each fit is a plan of its own
            return list(fits)
        return [Angled(layout, as_torch(angles)) for angles in fits]

    vectors = loading.vectors(batch.rows, batch.given)
    # The protocol "approximate" prepares another state than the vector, so it needs its plans.
    if takes_amplitudes and options.protocol != "approximate":
        return vectors
    sources = (preparation.of_sample(loading.mps_of(vector)) for vector in vectors)
    return for_device(sources, takes_amplitudes)


def common_width(states: States, wires: Labels | None) -> int:
    """Return the number of wires that every state takes, which must be that of any `wires`."""
    if isinstance(states, torch.Tensor):
        widths = [qubits(states.shape[1])]
    else:
        widths = [state.num_wires for state in states]
    expected = widths[0] if wires is None else len(wires)
    for width in widths:
        if width != expected:
            raise ValueError(
                f"A state takes {width} wires where {expected} are expected; check wires."
            )
    return expected
