"""What a family of circuits offers, and the offer of gates that are given."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from pl_mpsprep._circuit.budget import Cost, loss_of
from pl_mpsprep._circuit.description import FITTED, Circuit, Fixed, Odds, Routine, Step
from pl_mpsprep._circuit.verifier import log_projection
from pl_mpsprep._linalg import one_thread
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.piece_costs import circuit_cnots
from pl_mpsprep._synthesis.gates import Gates, advance
from pl_mpsprep._synthesis.target import Style


@dataclass(frozen=True, eq=False)
class Candidate:
    """A circuit, which is built only on demand, and what can be said of it without synthesis.

    Attributes:
        protocol: as `Plan` reports it, like `isometry`, `splits` and `amplify_splits`.
        blocks: the number of sites in each block.
        depth: an estimate of the expected CNOT depth.
        build: makes the circuit.
        odds: how likely its heralds are to succeed.
        error: the trace distance from the target.
        cnots: an estimate of the CNOTs, or None if the circuit has to be built for one.
        state: what the circuit prepares, if that is a compression of the target.
    """

    protocol: str
    isometry: str
    blocks: tuple[int, ...]
    depth: float
    build: Callable[[], Circuit]
    odds: Odds = field(default_factory=Odds)
    splits: tuple[int, ...] = ()
    amplify_splits: bool = False
    error: float = 0.0
    cnots: int | None = None
    state: Tensors | None = None

    @property
    def fidelity(self) -> float:
        """The fidelity with the target."""
        return 1 - self.error**2

    @cached_property
    def circuit(self) -> Circuit:
        """The circuit."""
        with one_thread():
            return self.build()

    def estimate(self, style: Style) -> Cost:
        """Return the cost, without synthesis."""
        cnots = self.cnots
        if cnots is None:
            cnots = circuit_cnots(self.circuit, style)
        return Cost(loss_of(self.fidelity), cnots, self.depth)


def _circuit(gates: Gates) -> Circuit:
    """Return the circuit whose one stage is these gates, with no ancilla and no herald."""
    wires = range(gates.width)
    all_gates = Step(Fixed(gates), wires)
    stage = Step(Routine((all_gates,), FITTED), wires)
    return Circuit.without_heralds(gates.width, [stage], units=())


def angled(gates: Gates, tensors: Tensors) -> Candidate:
    """Return the candidate of given gates, with their fidelity to the state of the tensors.

    Their global phase is changed, so that their overlap with that state is positive.
    """
    log_overlap = log_projection(gates, tensors)
    phase = math.remainder(gates.phase - log_overlap.imag, math.tau)
    infidelity = max(0.0, -math.expm1(2 * log_overlap.real))  # 1 - |overlap|²
    depth_of_each_wire = advance([0] * gates.width, gates.cnots)
    return Candidate(
        protocol="fitted",
        isometry="none",
        blocks=(tensors.length,),
        depth=max(depth_of_each_wire),
        build=partial(_circuit, replace(gates, phase=phase)),
        error=math.sqrt(infidelity),
        cnots=len(gates.cnots),
    )
