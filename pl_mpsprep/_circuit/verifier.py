"""The fidelity of compiled gates with the user's own tensors, by tensor contraction.

Every tensor of the circuit is multiplied out from gates, so no matrix of a piece is trusted.
"""

import math
from collections.abc import Sequence

import numpy as np

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.network import Cluster, Network
from pl_mpsprep._circuit.sweep import is_narrow, log_amplitude
from pl_mpsprep._circuit.tracer import Tracer
from pl_mpsprep._linalg import Array, padded, qubits
from pl_mpsprep._mps.canonical import Gauged, balanced, qubit_sites, right_sweep
from pl_mpsprep._mps.swaps import reordered
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._synthesis.gates import Gates

MAX_VERIFIED_WIRES = 200_000
"""The longest state that a plan verifies. The contraction visits every site, repeated or not."""


def log_projection(gates: Gates, target: Tensors) -> complex:
    """Return the complex logarithm of <target|gates|0…0>, with the target normalised."""
    if gates.order and not is_narrow(gates):
        sites = reordered(qubit_sites(balanced(target.sites)), gates.order)  # this normalises them
        return log_amplitude(gates.along_order(), sites)
    if isinstance(target, Gauged):
        return log_amplitude(gates, qubit_sites(target.cell))
    repeats = target.length // len(target.cell)
    sites = qubit_sites(balanced(target.cell)) * repeats
    return log_amplitude(gates, sites) - _log_norm(sites)


def verify(compiler: Compiler, target: Tensors) -> float:
    """Return the fidelity of the successful branch with the target."""
    circuit = compiler.circuit
    if circuit.fitted_gates is not None:
        # The tracer would make brickwork one tensor on all the wires.
        return math.exp(2 * log_projection(circuit.fitted_gates, target).real)

    tracer = Tracer(compiler)
    tracer.run(circuit.splits + circuit.attempt)
    squared_norm, log_scale = tracer.gram()
    log_passed = math.log(squared_norm.real.item()) + log_scale
    if tracer.leaked:
        # What an amplification leaks before a herald may pass it, and then counts against us.
        log_passed = np.logaddexp(log_passed, math.log(tracer.leaked))
    tracer.run(circuit.finish)

    repeats = target.length // len(target.cell)
    sites = balanced(target.cell) * repeats
    overlap, log_scale = _overlap(tracer, sites, target.offsets.tolist())
    return overlap**2 * math.exp(2 * log_scale - 2 * _log_norm(sites) - log_passed)


def _overlap(
    tracer: Tracer, sites: Sequence[Array], first_wires: Sequence[int]
) -> tuple[float, float]:
    """Return (size, log_scale), with |<sites|traced state>| = size · exp(log_scale).

    The sites are a ring, and site k takes the wires from first_wires[k] on.
    """
    network = Network()
    network.place(Cluster(np.eye(len(sites[0])), [("bond", len(sites)), ("bond", 0)]))
    for site, (tensor, first_wire) in enumerate(zip(sites, first_wires)):
        left, physical, right = tensor.shape
        wires = range(first_wire, first_wire + qubits(physical))
        tracer.make_live(wires)
        bra = padded(tensor, (left, 2 ** len(wires), right)).conj()
        wire_axes = [2] * len(wires)
        wire_labels = [tracer.live[wire] for wire in wires]
        labels = [("bond", site), *wire_labels, ("bond", site + 1)]
        network.place(Cluster(bra.reshape(left, *wire_axes, right), labels))
    for cluster in reversed(tracer.clusters):
        network.absorb(cluster)
    size = abs(complex(network.result()))
    return size, network.log_scale


def _log_norm(sites: Sequence[Array]) -> float:
    """Return the log of the norm of a ring's state."""
    return math.fsum(log_scale for _, log_scale in right_sweep(sites))
