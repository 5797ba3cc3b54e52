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
        depth: an estimate of the expected CNOT depth.
        cnots: an estimate of the CNOTs, or None if the circuit has to be built for one.
        error: the trace distance from the target.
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
        cnots = circuit_cnots(self.circuit, style) if self.cnots is None else self.cnots
        return Cost(loss_of(self.fidelity), cnots, self.depth)


def _circuit(gates: Gates) -> Circuit:
    wires = range(gates.width)
    stage = Step(Routine((Step(Fixed(gates), wires),), FITTED), wires)
    return Circuit(gates.width, (), (), (stage,), (), Odds())


def angled(gates: Gates, tensors: Tensors) -> Candidate:
    """Return the gates with their fidelity, and the phase that makes their overlap positive."""
    log = log_projection(gates, tensors)
    phased = replace(gates, phase=math.remainder(gates.phase - log.imag, math.tau))
    return Candidate(
        "fitted",
        "none",
        (tensors.length,),
        max(advance([0] * gates.width, gates.cnots)),
        partial(_circuit, phased),
        error=math.sqrt(max(0.0, -math.expm1(2 * log.real))),
        cnots=len(gates.cnots),
    )
