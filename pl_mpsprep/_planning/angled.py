"""The candidate of gates that are given, by a search or as the angles of a layout."""

import math
from dataclasses import replace
from functools import partial

from pl_mpsprep._circuit.description import FITTED, Circuit, Fixed, Routine, Step
from pl_mpsprep._circuit.odds import Odds
from pl_mpsprep._circuit.verifier import log_projection
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._synthesis.gates import Gates, advance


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
