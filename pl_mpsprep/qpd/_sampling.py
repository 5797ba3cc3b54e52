"""Step 1: choose the circuits and their weights. Nothing runs here."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import between, one_of, positive, whole
from pl_mpsprep._gradients import InexactGradient
from pl_mpsprep._interface.template import checked_wires
from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._mps.tensors import Tensors, as_torch
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.blocks.partition import requested_sizes
from pl_mpsprep._planning.options import checked_block_size
from pl_mpsprep._reading.circuits import matrix_circuit, own_copies, recorded
from pl_mpsprep._reading.observables import checked_measurements, measured, summands
from pl_mpsprep._state.mps import MPS, as_mps, cell_of, frozen, ring_of, trains
from pl_mpsprep._training.cones import Past, commuting_axes
from pl_mpsprep._training.preparation import state_wires
from pl_mpsprep._types import Observables, QPDIsometry, State, Wires
from pl_mpsprep.qpd._blocks import Blocks
from pl_mpsprep.qpd._building import WholeExperiment
from pl_mpsprep.qpd._choosing import Question, choice_for, smallest_size
from pl_mpsprep.qpd._draw import Corrections, Draw
from pl_mpsprep.qpd._isometries import ISOMETRIES
from pl_mpsprep.qpd._pairs import SampledPairs
from pl_mpsprep.qpd._scheme import Scheme
from pl_mpsprep.qpd._shot_count import ShotCount, shot_count
from pl_mpsprep.qpd._slopes import Slopes
from pl_mpsprep.qpd._terms import Chosen, Product

DEFAULT_SAMPLES = 1000
# Each sample is drawn in Python and kept, so more than these would take too long.
MAX_SAMPLES = 10**7
# Without a max_overhead, blocks that we choose stay under this overhead,
DEFAULT_MAX_OVERHEAD = 10.0
# and those that the user gives are refused above this one.
_HOPELESS_OVERHEAD = 1e6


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
    _whole: WholeExperiment = field(repr=False)
    _single: bool = field(repr=False)  # whether the user gave one observable, and not a list

    @property
    def isometry(self) -> str:
        """How the blocks are built: "seq", "tree" or "bell". Without corrections it is "seq"."""
        corrections = self._draw.corrections
        return corrections.pairs.scheme.isometry if corrections else "seq"

    @property
    def circuits(self) -> list[qml.tape.QuantumScript]:
        """The circuits. A projection keeps its loss of norm, and lowers to a measurement."""
        with torch.set_grad_enabled(self._draw.differentiable):
            return self._whole.tapes()

    def cnot_depth(self) -> int:
        """Return the CNOT depth of the preparation that a device gets, from compiled gates.

        Trainable tensors take deeper gates than fixed ones. Their rotations by zero do not count.
        """
        # If no circuit can carry the gradient, only those of fixed tensors can run.
        with torch.set_grad_enabled(self._draw.differentiable), suppress(InexactGradient):
            if trains(self._draw.state):
                return WholeExperiment(self._draw).preparation.cnot_depth()
        with torch.no_grad():
            return self._whole.preparation.cnot_depth()

    def shots_for(self, precision: float) -> ShotCount:
        """Estimate the shots that bring every value's standard error down to `precision`.

        No device is used. Each Pauli word is taken to vary fully, and independently of the others.

        Args:
            precision: the standard error to reach.

        Returns:
            A named tuple. Its `total` counts the shots of all circuits in all bases, and its
            `samples` and `shots` are the arguments of `expval` that spend them.

        Raises:
            ValueError: if `precision` is not positive.

        >>> drawn = mp.qpd.sample(mp.states.cluster(8), qml.Z(0), samples=100)
        >>> drawn.shots_for(0.03)
        ShotCount(total=1200, samples=100, shots=12)
        """
        draw = self._draw.with_fixed_tensors()
        return shot_count(draw, self._whole.weighting, positive("precision", precision))

    def __len__(self) -> int:
        return self._whole.weighting.circuit_count


@eager
def sample(
    mps: State,
    observable: Observables,
    *,
    circuit: Callable[[], Any] | None = None,
    samples: int = DEFAULT_SAMPLES,
    block_size: int | Sequence[int] | None = None,
    isometry: QPDIsometry = "auto",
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
    state = as_mps(mps)
    draw = _uncorrected_draw(state, observable, circuit, wires, whole("samples", samples, 2))
    heavy = between("heavy", heavy, 0, 1)
    one_of("isometry", isometry, ISOMETRIES)
    if max_overhead is None:
        wanted_overhead = DEFAULT_MAX_OVERHEAD
        refused_overhead = _HOPELESS_OVERHEAD
    else:
        wanted_overhead = between("max_overhead", max_overhead, 1)
        refused_overhead = wanted_overhead

    # Cut the chain into blocks.
    observed = tuple(sorted(draw.observed_wires(draw.labels)))
    tensors = _present_tensors(state)
    cones = _cones(draw) if isometry == "auto" else frozenset()
    question = Question(observed, cones, isometry, wanted_overhead, trains(state))
    size, scheme, open_chain = choice_for(tensors, question, checked_block_size(block_size))
    single = isinstance(observable, Operator)
    if scheme is None:
        # The run will read the tensors, and must find them as they are now.
        cell = [as_torch(tensor).clone() for tensor in cell_of(state)]
        draw = replace(draw, state=ring_of(cell, len(state)), open_chain=open_chain)
        return _samples(draw, requested_sizes(size, len(state)), overhead=1.0, single=single)

    # Draw the terms of their corrections.
    with one_thread():
        tables = [mixture.table.probabilities for mixture in scheme.mixtures]
        distribution = Product(tables, scheme.roles.of_block)
        if not distribution.takes_all(min(draw.samples, MAX_SAMPLES), heavy):
            if scheme.overhead > refused_overhead:
                better_size = smallest_size(tensors, question)
                raise _too_noisy(scheme.overhead, better_size, wanted_overhead)
            _check_count(draw.samples)
        chosen = distribution.choose(draw.samples, heavy, np.random.default_rng(seed))
        draw = _with_terms(draw, scheme, chosen)
    return _samples(draw, scheme.partition.sizes, overhead=scheme.overhead, single=single)


def _cones(draw: Draw) -> frozenset[frozenset[int]]:
    """Return the state's wires in each word's light cone. One beyond any vector is cut short."""
    past = Past(map(commuting_axes, draw.circuit.gates))
    cones = set()
    for summand in summands(draw.observables):
        wires, _ = past.behind(summand.letters, MAX_DENSE_WIRES)
        cones.add(frozenset(draw.observed_wires(wires)))
    return frozenset(cones)


def _samples(draw: Draw, block_sizes: Array, *, overhead: float, single: bool) -> Samples:
    """Return a draw with the circuits that users see, which are whole and have fixed tensors."""
    experiment = WholeExperiment(draw.with_fixed_tensors())
    labels = tuple(draw.label(wire) for wire in experiment.labels)
    return Samples(tuple(block_sizes.tolist()), overhead, labels, draw, experiment, single)


def _uncorrected_draw(
    state: MPS,
    observable: Any,
    circuit: Callable[[], Any] | None,
    wires: Wires | None,
    samples: int,
) -> Draw:
    """Check what a user asks for, and return it on numbered wires, as one term of weight 1."""
    measurements = checked_measurements(observable, probs=False)
    observables: list[PauliSentence] = [measured(measurement) for measurement in measurements]
    # This also removes each constant from its observable.
    constants = [sentence.pop(PauliWord({}), 0.0) for sentence in observables]
    operators = own_copies(recorded(circuit))
    gates = matrix_circuit(operators)
    given_labels = None
    if wires is not None:
        given_labels = checked_wires(wires, state.num_wires).labels
    state_labels = state_wires(state.wires, given_labels, state.num_wires, operators, measurements)
    measured_labels = [label for sentence in observables for label in sentence.wires]
    position = _positions([*measured_labels, *gates.wires], state_labels)
    return Draw(
        state=state,
        operators=operators,
        measurements=measurements,
        circuit=gates.moved(position),
        observables=[sentence.map_wires(position) for sentence in observables],
        constants=constants,
        wires=state_labels,
        labels={wire: label for label, wire in position.items()},
        samples=samples,
        differentiable=torch.is_grad_enabled(),
        chosen=Chosen(terms=[()], shares=np.ones(1), draws=np.zeros(1, int)),
        weights=np.ones(1),
    )


def _positions(
    touched: Sequence[Hashable], state_labels: Sequence[Hashable]
) -> dict[Hashable, int]:
    """Number the touched labels: the state's by their place along the chain, and others after it.

    Only those are looked up, since a chain may have a million.
    """
    position: dict[Hashable, int] = {}
    next_free = len(state_labels)
    for label in dict.fromkeys(touched):
        if _is_among(label, state_labels):
            position[label] = state_labels.index(label)
        else:
            position[label] = next_free
            next_free += 1
    return position


def _is_among(label: Hashable, labels: Sequence[Hashable]) -> bool:
    """Return `label in labels`, but do not search a range entry by entry for what is no integer."""
    if isinstance(labels, range) and not isinstance(label, int | np.integer):
        return False
    return label in labels


def _present_tensors(state: MPS) -> Tensors:
    """Return the present numbers. Trainable tensors that happen to be equal stay apart."""
    tensors = frozen(state)
    is_merged = len(cell_of(state)) > len(tensors.cell)
    if is_merged and trains(state):
        return replace(tensors, cell=tensors.sites)
    return tensors


def _too_noisy(overhead: float, size: object, limit: float) -> ValueError:
    return ValueError(
        f"These blocks have a sampling overhead of {overhead:.3g}, too large to sample. Use "
        f"block_size={size}, which brings it under {limit:g}, or raise max_overhead."
    )


def _check_count(samples: int) -> None:
    """Raise ValueError if there are more samples than `MAX_SAMPLES`."""
    if samples > MAX_SAMPLES:
        raise ValueError(
            f"This takes {samples:.3g} samples, above the limit of {MAX_SAMPLES:,}. Use a larger "
            "block_size, fewer samples or a looser precision."
        )


def _with_terms(draw: Draw, scheme: Scheme, chosen: Chosen) -> Draw:
    """Return a draw with the chosen terms of a scheme's corrections in place of its one term."""
    trainable_cell = cell_of(draw.state) if trains(draw.state) else None
    blocks = Blocks(scheme, trainable_cell)
    pairs = SampledPairs(scheme, chosen.terms)
    slopes = Slopes(blocks, pairs) if trainable_cell else None
    return replace(
        draw,
        chosen=chosen,
        weights=scheme.weights(chosen.terms),
        corrections=Corrections(blocks, pairs, slopes),
    )
