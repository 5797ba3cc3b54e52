"""The state after Trotter steps, beside quimb's `CircuitMPS`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pennylane as qml
import quimb as qu
import quimb.tensor as qtn
from scipy.linalg import expm

import pl_mpsprep as mp
from benchmarks.harness import cpu_timed, table

_Gates = list[tuple[np.ndarray, tuple[int, ...]]]

_BOND = 64
_STEP = 0.1
_SITES = 50
_STEPS = 36
_ROUNDS = 2
_SAME_STATE = 1e-5  # the infidelity within which the two results must agree
_OTHER_SIZES = ((25, 36), (100, 36), (25, 72), (25, 108))  # sites and steps


def trotter_gates(sites: int, steps: int) -> _Gates:
    """Return flips to the Néel state, and first-order Trotter steps of Σ S·S as one gate a bond."""
    flip = np.array(qu.pauli("X"))
    gate = expm(-1j * _STEP * np.array(qu.ham_heis(2)))
    firsts = [*range(0, sites - 1, 2), *range(1, sites - 1, 2)]
    gates: _Gates = [(flip, (site,)) for site in range(1, sites, 2)]
    return gates + [(gate, (site, site + 1)) for site in firsts * steps]


def _by_quimb(sites: int, gates: _Gates) -> qtn.MatrixProductState:
    circuit = qtn.CircuitMPS(sites, max_bond=_BOND)
    for matrix, wires in gates:
        circuit.apply_gate_raw(matrix, wires)
    return circuit.psi


def _by_us(gates: _Gates) -> Callable[[], mp.MPS]:
    operators = [qml.QubitUnitary(matrix, wires) for matrix, wires in gates]
    return partial(mp.MPS.from_circuit, operators, max_bond=_BOND)


def evolution() -> str:
    """Time a quench at a capped bond. The two take turns, and each gets its least CPU time."""
    _by_quimb(4, trotter_gates(4, 2))  # which compiles its kernels
    gates = trotter_gates(_SITES, _STEPS)
    ours = []
    theirs = []
    for _ in range(_ROUNDS):
        seconds, state = cpu_timed(_by_us(gates))
        ours.append(seconds)
        seconds, peer = cpu_timed(partial(_by_quimb, _SITES, gates))
        theirs.append(seconds)
    if 1 - state.fidelity(peer) > _SAME_STATE:
        raise RuntimeError("The two states disagree.")
    rows: list[list[object]] = [
        ["quimb's `CircuitMPS`", _SITES, _STEPS, min(theirs), ""],
        ["`MPS.from_circuit`", _SITES, _STEPS, min(ours), state.truncation_error],
    ]
    for sites, steps in _OTHER_SIZES:
        seconds, state = cpu_timed(_by_us(trotter_gates(sites, steps)))
        rows.append(["`MPS.from_circuit`", sites, steps, seconds, state.truncation_error])
    return table(["method", "sites", "steps", "CPU time, s", "`truncation_error`"], rows)
