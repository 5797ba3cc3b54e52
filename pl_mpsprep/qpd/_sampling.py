"""Step 1: choose the circuits and their weights. Nothing runs here."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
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
from pl_mpsprep._mps.tensors import as_torch
from pl_mpsprep._mps.value import MPS, as_mps, cell_of, frozen, ring_of, trains
from pl_mpsprep._planning.blocks.partition import requested_sizes
from pl_mpsprep._planning.options import checked_block_size
from pl_mpsprep._training.observables import checked_measurements, measured
from pl_mpsprep._training.preparation import state_wires
from pl_mpsprep._training.reading import own_copies, read, recorded
from pl_mpsprep.qpd._blocks import Blocks, Slopes
from pl_mpsprep.qpd._draw import Corrections, Draw
from pl_mpsprep.qpd._experiment import Experiment
from pl_mpsprep.qpd._pairs import SampledPairs
from pl_mpsprep.qpd._scheme import DEFAULT_MAX_OVERHEAD, Scheme, SchemeKey, scheme_for
from pl_mpsprep.qpd._terms import Chosen, Product

DEFAULT_SAMPLES = 1000
MAX_SAMPLES = 10**7
_HOPELESS = 1e6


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
    mps: Any,
    observable: Any,
    *,
    circuit: Callable[[], Any] | None = None,
    samples: int = DEFAULT_SAMPLES,
    block_size: int | Sequence[int] | None = None,
    isometry: str = "seq",
    max_overhead: float | None = None,
    heavy: float = 0.005,
    wires: Sequence[Hashable] | None = None,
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

    Example:
        >>> import pennylane as qml
        >>> import pl_mpsprep as mp
        >>> drawn = mp.qpd.sample(mp.states.aklt(8), qml.Z(0), block_size=4, samples=20, seed=0)
        >>> drawn.blocks, round(drawn.overhead, 2)
        ((4, 4), 3.92)
    """
    state, measurements = as_mps(mps), checked_measurements(observable, probs=False)
    observables: list[PauliSentence] = [*map(measured, measurements)]
    samples, heavy = whole("samples", samples, 2), between("heavy", heavy, 0, 1)
    one_of("isometry", isometry, ("seq", "tree", "bell"))
    if isometry == "tree" and trains(state):
        raise ValueError("isometry='tree' has no gradient for the tensors; use 'seq' or 'bell'.")
    operators, width = own_copies(recorded(circuit)), state.num_wires
    gates, named = read(operators), [wire for item in observables for wire in item.wires]
    given = None if wires is None else checked_wires(wires, width).labels
    own = state_wires(state.wires, given, width, gates.wires, named)
    position = _positions([*named, *gates.wires], own)
    observed = tuple(sorted(k for k in position.values() if k < width)) or (0,)

    tensors = frozen(state)
    if trains(state) and len(cell_of(state)) > len(tensors.cell):
        # Tensors that happen to be equal still have separate gradients.
        tensors = replace(tensors, cell=tensors.sites)
    limit = (
        DEFAULT_MAX_OVERHEAD if max_overhead is None else between("max_overhead", max_overhead, 1)
    )
    key = SchemeKey(
        tensors.digest, observed, isometry, checked_block_size(block_size), limit, tensors
    )
    size, scheme = scheme_for(key)
    chosen, weights, corrections = Chosen([()], np.ones(1), np.zeros(1, int)), np.ones(1), None
    if scheme:
        with one_thread():
            chosen = _chosen(key, scheme, samples, heavy, max_overhead, seed)
            weights, corrections = (
                scheme.weights(chosen.terms),
                _corrections(scheme, chosen, state),
            )
    else:  # the run will read the tensors, and must find them as they are now
        state = ring_of([as_torch(tensor).clone() for tensor in cell_of(state)], len(state))

    constants = [observable.pop(PauliWord({}), 0.0) for observable in observables]
    draw = Draw(
        state,
        operators,
        measurements,
        gates.moved(position),
        [observable.map_wires(position) for observable in observables],
        constants,
        own,
        {k: label for label, k in position.items()},
        chosen,
        weights,
        corrections,
        samples,
        torch.is_grad_enabled(),
    )
    experiment = Experiment(draw.with_fixed_tensors())
    names = map(draw.label, experiment.labels)
    blocks = tuple(
        (scheme.partition.sizes if scheme else requested_sizes(size, len(state))).tolist()
    )
    overhead, single = scheme.overhead if scheme else 1.0, isinstance(observable, Operator)
    return Samples(blocks, overhead, tuple(names), draw, experiment, single)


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


def _chosen(
    key: SchemeKey,
    scheme: Scheme,
    samples: int,
    heavy: float,
    max_overhead: float | None,
    seed: Any,
) -> Chosen:
    terms = Product([mixture.table.probabilities for mixture in scheme.mixtures], scheme.kinds[1])
    if not terms.takes_all(min(samples, MAX_SAMPLES), heavy):
        if scheme.overhead > (max_overhead or _HOPELESS):
            size, _ = scheme_for(replace(key, block_size=None))
            raise ValueError(
                f"These blocks have a sampling overhead of {scheme.overhead:.3g}, too large to "
                f"sample. Use block_size={size}, which brings it under {key.limit:g}, or raise "
                "max_overhead."
            )
        if samples > MAX_SAMPLES:
            raise ValueError(
                f"This takes {samples:.3g} samples, above the limit of {MAX_SAMPLES:,}. Use a "
                "larger block_size, fewer samples or a looser precision."
            )
    return terms.choose(samples, heavy, np.random.default_rng(seed))


def _corrections(scheme: Scheme, chosen: Chosen, state: MPS) -> Corrections:
    blocks = Blocks(scheme, cell_of(state) if trains(state) else None)
    pairs = SampledPairs(scheme, chosen.terms)
    return Corrections(blocks, pairs, Slopes(blocks, pairs) if trains(state) else None)
