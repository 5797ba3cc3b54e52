"""Step 1: choose the circuits and their weights. Nothing runs here."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import between, one_of, whole
from pl_mpsprep._interface.template import checked_wires
from pl_mpsprep._linalg import one_thread
from pl_mpsprep._mps.tensors import Tensors, as_torch
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.blocks.partition import requested_sizes
from pl_mpsprep._planning.options import checked_block_size
from pl_mpsprep._reading.circuits import matrix_circuit, own_copies, recorded
from pl_mpsprep._reading.observables import checked_measurements, measured
from pl_mpsprep._state.mps import MPS, as_mps, cell_of, frozen, ring_of, trains
from pl_mpsprep._training.preparation import state_wires
from pl_mpsprep._types import Observables, QPDIsometry, State, Wires
from pl_mpsprep.qpd._blocks import Blocks, Slopes
from pl_mpsprep.qpd._draw import Corrections, Draw
from pl_mpsprep.qpd._experiment import Experiment
from pl_mpsprep.qpd._pairs import SampledPairs
from pl_mpsprep.qpd._scheme import DEFAULT_MAX_OVERHEAD, Scheme, scheme_for
from pl_mpsprep.qpd._terms import Chosen, Product

DEFAULT_SAMPLES = 1000
MAX_SAMPLES = 10**7
_HOPELESS = 1e6


@stored_as("Samples")
@dataclass(frozen=True, eq=False)
class Samples:
    """The distinct circuits of an estimate, and what `combine` needs to weight them.

    Attributes:
        blocks: the sites in each block.
        overhead: (Π‖γ‖₁ / ‖ψ‖²)², the factor by which plain sampling raises the variance.
        wires: the label of each wire of the circuits, which number their wires from 0. Wires
            that cannot affect the result are left out.
    """

    blocks: tuple[int, ...] = field(repr=False)
    overhead: float
    wires: tuple[Hashable, ...] = field(repr=False)
    _draw: Draw = field(repr=False)
    _whole: Experiment = field(repr=False)
    _single: bool = field(repr=False)

    @property
    def circuits(self) -> list[qml.tape.QuantumScript]:
        """The circuits. A projection keeps its loss of norm, and lowers to a measurement."""
        with torch.set_grad_enabled(self._draw.differentiable):
            return self._whole.tapes()

    def cnot_depth(self) -> int:
        """Return the CNOT depth of the preparation in these circuits, from compiled gates."""
        return self._whole.cnot_depth()

    def __len__(self) -> int:
        return len(self._whole)


@eager
def sample(
    mps: State,
    observable: Observables,
    *,
    circuit: Callable[[], Any] | None = None,
    samples: int = DEFAULT_SAMPLES,
    block_size: int | Sequence[int] | None = None,
    isometry: QPDIsometry = "seq",
    max_overhead: float | None = None,
    heavy: float = 0.005,
    wires: Wires | None = None,
    seed: Any = None,
) -> Samples:
    """Choose the circuits of an estimate.

    Args:
        mps, observable, circuit, samples, block_size, isometry, max_overhead, heavy, wires: as for
            `expval`.
        seed: fixes the terms.

    Returns:
        The distinct circuits, for `run` and `combine`.

    Raises:
        ValueError: if the bond or the overhead is too large, or if `wires` would permute the
            state's own.

    >>> drawn = mp.qpd.sample(mp.states.aklt(8), qml.Z(0), block_size=4, samples=20, seed=0)
    >>> drawn.blocks, round(drawn.overhead, 2)
    ((4, 4), 3.92)
    """
    # Check.
    draw = _checked(as_mps(mps), observable, circuit, wires, whole("samples", samples, 2))
    state, heavy = draw.state, between("heavy", heavy, 0, 1)
    if one_of("isometry", isometry, ("seq", "tree", "bell")) == "tree" and trains(state):
        raise ValueError("isometry='tree' has no gradient for the tensors; use 'seq' or 'bell'.")
    limit = (
        DEFAULT_MAX_OVERHEAD if max_overhead is None else between("max_overhead", max_overhead, 1)
    )
    # Cut the chain into blocks.
    observed = tuple(sorted(k for k in draw.labels if k < state.num_wires)) or (0,)
    schemes = partial(scheme_for, _frozen(state), observed, isometry, limit)
    size, scheme = schemes(checked_block_size(block_size))
    # Draw the terms of their corrections.
    if scheme:
        with one_thread():
            terms = Product([one.table.probabilities for one in scheme.mixtures], scheme.kinds[1])
            if not terms.takes_all(min(draw.samples, MAX_SAMPLES), heavy):
                if scheme.overhead > (max_overhead or _HOPELESS):
                    raise _too_noisy(scheme.overhead, schemes(None)[0], limit)
                _check_count(draw.samples)
            chosen = terms.choose(draw.samples, heavy, np.random.default_rng(seed))
            draw = _with_terms(draw, scheme, chosen)
        sizes, overhead = scheme.partition.sizes, scheme.overhead
    else:  # the run will read the tensors, and must find them as they are now
        cell = [as_torch(tensor).clone() for tensor in cell_of(state)]
        draw = replace(draw, state=ring_of(cell, len(state)))
        sizes, overhead = requested_sizes(size, len(state)), 1.0
    experiment, single = Experiment(draw.with_fixed_tensors()), isinstance(observable, Operator)
    names = tuple(map(draw.label, experiment.labels))
    return Samples(tuple(sizes.tolist()), overhead, names, draw, experiment, single)


def _checked(
    state: MPS,
    observable: Any,
    circuit: Callable[[], Any] | None,
    wires: Wires | None,
    samples: int,
) -> Draw:
    """Return what a user asks for, on numbered wires, with the one term of no correction."""
    measurements = checked_measurements(observable, probs=False)
    observables: list[PauliSentence] = [*map(measured, measurements)]
    constants = [one.pop(PauliWord({}), 0.0) for one in observables]
    gates = matrix_circuit(operators := own_copies(recorded(circuit)))
    given = None if wires is None else checked_wires(wires, state.num_wires).labels
    own = state_wires(state.wires, given, state.num_wires, operators, measurements)
    position = _positions([*(wire for one in observables for wire in one.wires), *gates.wires], own)
    return Draw(
        state,
        operators,
        measurements,
        gates.moved(position),
        [one.map_wires(position) for one in observables],
        constants,
        own,
        {k: label for label, k in position.items()},
        samples,
        torch.is_grad_enabled(),
        Chosen([()], np.ones(1), np.zeros(1, int)),
        np.ones(1),
    )


def _positions(touched: Sequence[Hashable], own: Sequence[Hashable]) -> dict[Hashable, int]:
    """Number the touched wires along the chain, and any others after it.

    Only those are looked up, since a chain may have a million.
    """
    position: dict[Hashable, int] = {}
    others = len(own)
    for label in dict.fromkeys(touched):
        if (not isinstance(own, range) or isinstance(label, int | np.integer)) and label in own:
            position[label] = own.index(label)
        else:
            position[label], others = others, others + 1
    return position


def _frozen(state: MPS) -> Tensors:
    """Return the present numbers. Trainable tensors that happen to be equal stay apart."""
    tensors = frozen(state)
    is_merged = len(cell_of(state)) > len(tensors.cell)
    return replace(tensors, cell=tensors.sites) if is_merged and trains(state) else tensors


def _too_noisy(overhead: float, size: object, limit: float) -> ValueError:
    return ValueError(
        f"These blocks have a sampling overhead of {overhead:.3g}, too large to sample. Use "
        f"block_size={size}, which brings it under {limit:g}, or raise max_overhead."
    )


def _check_count(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise ValueError(
            f"This takes {samples:.3g} samples, above the limit of {MAX_SAMPLES:,}. Use a larger "
            "block_size, fewer samples or a looser precision."
        )


def _with_terms(draw: Draw, scheme: Scheme, chosen: Chosen) -> Draw:
    cell = cell_of(draw.state) if trains(draw.state) else None
    blocks, pairs = Blocks(scheme, cell), SampledPairs(scheme, chosen.terms)
    corrections = Corrections(blocks, pairs, Slopes(blocks, pairs) if cell else None)
    return replace(
        draw, chosen=chosen, weights=scheme.weights(chosen.terms), corrections=corrections
    )
