"""The state after Trotter steps, beside quimb's `CircuitMPS`."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import pennylane as qml
import quimb as qu
import quimb.tensor as qtn
from scipy.linalg import expm

import pl_mpsprep as mp
from benchmarks.harness import table

_Result = TypeVar("_Result")
_Gates = list[tuple[np.ndarray, tuple[int, ...]]]

_BOND = 64
_STEP = 0.1
_SIZES = ((50, 36), (100, 36), (50, 72), (50, 108))  # sites and steps
_CUTOFFS = {"by default": 1e-10, "as ours": 1e-26}  # of the weight that quimb may drop at any cut


def trotter_gates(sites: int, steps: int) -> _Gates:
    """Return flips to the Néel state, and first-order Trotter steps of Σ S·S as one gate a bond."""
    flip = np.array(qu.pauli("X"))
    gate = expm(-1j * _STEP * np.array(qu.ham_heis(2)))
    firsts = [*range(0, sites - 1, 2), *range(1, sites - 1, 2)]
    gates: _Gates = [(flip, (site,)) for site in range(1, sites, 2)]
    return gates + [(gate, (site, site + 1)) for site in firsts * steps]


def _cpu_timed(work: Callable[[], _Result]) -> tuple[float, _Result]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def _by_quimb(sites: int, gates: _Gates, cutoff: float) -> qtn.MatrixProductState:
    circuit = qtn.CircuitMPS(sites, max_bond=_BOND, cutoff=cutoff)
    for matrix, wires in gates:
        circuit.apply_gate_raw(matrix, wires)
    return circuit.psi


def compared(sites: int, steps: int) -> list[object]:
    """Return a row of the table. Each side gets its own form of the same gates."""
    gates = trotter_gates(sites, steps)
    operators = [qml.QubitUnitary(matrix, wires) for matrix, wires in gates]
    seconds, state = _cpu_timed(partial(mp.MPS.from_circuit, operators, max_bond=_BOND))
    row: list[object] = [sites, steps, seconds]
    for cutoff in _CUTOFFS.values():
        seconds, peer = _cpu_timed(partial(_by_quimb, sites, gates, cutoff))
        row.append(seconds)
    return [*row, state.truncation_error, 1 - state.fidelity(peer)]


def evolution() -> str:
    """Time a quench of the Heisenberg chain at a capped bond, in CPU seconds."""
    compared(4, 2)  # quimb compiles its kernels
    peers = [f"quimb, cutoff {name}, s" for name in _CUTOFFS]
    header = [
        "sites",
        "steps",
        "`from_circuit`, s",
        *peers,
        "`truncation_error`",
        "1 - F of the two",
    ]
    return table(header, [compared(*size) for size in _SIZES])
