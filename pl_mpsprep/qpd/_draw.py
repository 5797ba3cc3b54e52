"""What `sample` hands to `run` and `combine`. Wires are numbered along the chain first."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._operators.internals import private_copy
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.gates import MatrixCircuit
from pl_mpsprep._state.mps import MPS
from pl_mpsprep.qpd._blocks import Blocks
from pl_mpsprep.qpd._pairs import SampledPairs
from pl_mpsprep.qpd._slopes import Slopes
from pl_mpsprep.qpd._terms import Chosen
from pl_mpsprep.qpd._window import Window, whole_window, window_of


@stored_as("Corrections")
class Corrections(NamedTuple):
    """The blocks and the sampled pairs, with their slopes if the tensors train."""

    blocks: Blocks
    pairs: SampledPairs
    slopes: Slopes | None


@stored_as("Draw")
@dataclass(frozen=True, eq=False)
class Draw:
    """The chosen terms of one estimate. Without `corrections` there is only one.

    Attributes:
        operators, measurements: the user's own, on the user's labels.
        circuit, observables: the same as matrices and Pauli words, on numbered wires. The constant
            terms are apart, in `constants`.
        wires: the labels of the state's wires.
        labels: by number, the user's label of each wire that a gate or an observable touches.
        samples: how many were asked for.
        differentiable: whether torch was recording when they were drawn.
        chosen: the terms, with the probability that each stands for.
        weights: each term's coefficient Π γ, divided by its probability and by ‖ψ‖².
        open_chain: without corrections, the state's chain if each circuit is to prepare only the
            window of it that is observed.
    """

    state: MPS
    operators: Sequence[Operator]
    measurements: Sequence[MeasurementProcess]
    circuit: MatrixCircuit
    observables: Sequence[PauliSentence]
    constants: Sequence[float]
    wires: Sequence[Hashable]
    labels: dict[int, Hashable]
    samples: int
    differentiable: bool
    chosen: Chosen
    weights: Array
    corrections: Corrections | None = None
    open_chain: Chain | None = None

    @property
    def slopes(self) -> Slopes | None:
        """The slopes of the corrections, if there are some and the tensors train."""
        return self.corrections.slopes if self.corrections else None

    def label(self, wire: Hashable) -> Hashable:
        """Return the user's label of a wire. Work wires keep their names."""
        if not isinstance(wire, int):
            return wire
        if wire < len(self.wires):
            return self.wires[wire]
        return self.labels[wire]

    def observed_wires(self, wires: Iterable[int]) -> list[int]:
        """Return those of some wires that are the state's. If none is, wire 0 stands in."""
        observed = [wire for wire in wires if wire < self.state.num_wires]
        if not observed:
            return [0]
        return observed

    def window(self, observed: Collection[int]) -> Window:
        """Return what a circuit without corrections prepares, for some of the state's wires."""
        if self.open_chain:
            return window_of(self.open_chain, observed)
        return whole_window(self.state)

    def samples_of_terms(self) -> Array:
        """Return how many samples each term stands for, and so gets the shots of."""
        # A heavy term was not drawn. It gets the samples that would have fallen on it, rounded up.
        expected_samples = np.ceil(self.chosen.shares * self.samples)
        return np.where(self.chosen.draws > 0, self.chosen.draws, expected_samples)

    def zero_values(self) -> torch.Tensor:
        """Return zeros with the axes (term, observable)."""
        return torch.zeros(len(self.weights), len(self.observables), dtype=torch.float64)

    def with_fixed_tensors(self) -> "Draw":
        """Return the same terms, without the corrections' gradients for the tensors."""
        if not (self.corrections and self.slopes):
            return self
        pairs = self.corrections.pairs
        fixed_blocks = Blocks(pairs.scheme, cell=None)
        return replace(self, corrections=Corrections(fixed_blocks, pairs, slopes=None))

    def with_fixed_circuit(self) -> "Draw":
        """Return the same terms, without gradients for the user's gates."""
        operators = private_copy(self.operators, torch.Tensor.detach)
        return replace(self, operators=operators, circuit=self.circuit.fixed())
