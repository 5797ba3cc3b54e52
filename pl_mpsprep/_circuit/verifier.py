"""The fidelity of compiled gates with the user's own tensors, by tensor contraction.

Every tensor of the circuit is multiplied out from gates. An amplification is not contracted call
by call, which would multiply the bonds: given sound reflections, it applies exactly K f(K†K),
where K is its body with the ancillas in |0> and f is a polynomial that the phases fix.
"""

import cmath
import itertools
import math
import random
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import (
    Amplified,
    Fixed,
    Herald,
    Reflection,
    Routine,
    Step,
    amplification_gain,
    children,
    leaves,
)
from pl_mpsprep._circuit.network import Cluster, Network
from pl_mpsprep._circuit.sweep import log_amplitude
from pl_mpsprep._linalg import PAULIS, Array, apply_on, dagger, padded, qubits, spread
from pl_mpsprep._mps.canonical import Gauged, balanced, qubit_sites, right_sweep
from pl_mpsprep._mps.evolution import reordered
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._synthesis.gates import Gates, rotation

_PROBES = 6
_CNOT = np.eye(4)[[0, 1, 3, 2]]
MAX_VERIFIED_WIRES = 200_000
_FUSED_WIDTH = 8
_ZERO = np.array([1.0, 0.0])


def measured_phase(gates: Gates, size: int, clean: int) -> float:
    """Return the phase that a reflection's gates give |0…0>, having seen them spare other states.

    The other states are a seeded sample of the hardest kind, with only one or two bits set.
    """
    rng = random.Random(0)
    singles = rng.sample(range(size), min(size, _PROBES))
    states = {0, *(1 << bit for bit in singles), *(1 << bit | 1 << singles[0] for bit in singles)}
    borrowed = [0] if gates.width == size + clean else [0, 1 << (size + clean)]
    phase = cmath.phase(_diagonal_entry(gates, 0))
    for state, extra in itertools.product(states, borrowed):
        expected = 1 if state else cmath.exp(1j * phase)
        if abs(_diagonal_entry(gates, state | extra) - expected) > 1e-9:
            raise ArithmeticError(f"A reflection's gates fail on the basis state {state:b}.")
    return phase


def _factored(vector: Array, position: int) -> tuple[Array, Array] | None:
    """Return the state of one qubit and that of the others, unless they are entangled."""
    rows = vector.reshape(1 << position, 2, -1).swapaxes(0, 1).reshape(2, -1)
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    return (left[:, 0], values[0] * right[0]) if values[1:].sum() < 1e-12 else None


def _diagonal_entry(gates: Gates, state: int) -> complex:
    """Return <state|gates|state>, with wire k as bit k.

    The state is kept as a product but for a few entangled wires, which is all that a reflection
    makes.
    """
    bits = [state >> wire & 1 for wire in range(gates.width)]
    alone = dict(enumerate(np.eye(2, dtype=complex)[bits]))
    entangled, joint = list[int](), np.ones(1, dtype=complex)
    for name, wires, angle in gates.gates:
        matrix = _CNOT if name == "CNOT" else rotation(name, angle)
        if name == "CNOT" and wires[0] in alone and np.abs(alone[wires[0]]).min() < 1e-12:
            # A control in a basis state makes the gate an X or nothing.
            matrix, wires = PAULIS[int(abs(alone[wires[0]][1]) > 0.5)], wires[1:]
        if len(wires) == 1 and wires[0] in alone:
            alone[wires[0]] = matrix @ alone[wires[0]]
            continue
        for wire in alone.keys() & wires:
            entangled.append(wire)
            joint = np.kron(joint, alone.pop(wire))
        joint = apply_on(matrix, [*map(entangled.index, wires)], joint)
        if len(wires) == 1:
            continue
        for wire in wires:
            if parts := _factored(joint, entangled.index(wire)):
                entangled.remove(wire)
                alone[wire], joint = parts
    entry = joint.reshape((2,) * len(entangled))[tuple(bits[wire] for wire in entangled)]
    factors = (vector[bits[wire]] for wire, vector in alone.items())
    return entry * math.prod(factors) * cmath.exp(1j * gates.phase)


class _Tracer:
    """Turns steps into labelled tensors. A wire that holds no label is in |0>."""

    def __init__(self, compiler: Compiler, known: dict[Hashable, Array]) -> None:
        self._compiler, self._known = compiler, known
        self._fresh_labels = itertools.count()
        self.live: dict[int, Hashable] = {}
        self.clusters: list[Cluster] = []
        self.leaked = 0.0

    def open(self, wires: Iterable[int]) -> list[Hashable]:
        labels = {wire: next(self._fresh_labels) for wire in wires}
        self.live.update(labels)
        return list(labels.values())

    def project(self, wires: Iterable[int]) -> None:
        self.clusters += [Cluster(_ZERO, [self.live.pop(w)]) for w in wires if w in self.live]

    def run(self, steps: Iterable[Step]) -> None:
        for step in steps:
            operation, wires = step.operation, step.wires
            inputs = tuple(k for k, wire in enumerate(wires) if wire in self.live)
            key = (operation, inputs, step.inverse)
            local = step._replace(wires=range(len(wires)))
            if isinstance(operation, Herald):
                self.project(wires)
            elif isinstance(operation, Amplified):
                self._amplified(operation, step)
            elif isinstance(operation, Routine) and not _fusible(local):
                self.run(children(step))
            elif isinstance(operation, Fixed) and len(wires) > _FUSED_WIDTH:
                self._permuted(self._compiler.gates(step), inputs, wires)
            else:
                if key not in self._known:
                    start = spread(np.eye(1 << len(inputs)), inputs, len(wires))
                    self._known[key] = self._compiler.joined([local], len(wires)).apply(start)
                self._apply(self._known[key], [wires[k] for k in inputs], wires)

    def _apply(self, matrix: Array, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        before = [self.live.pop(wire) for wire in inputs]
        labels = self.open(outputs) + before
        self.clusters.append(Cluster(matrix.reshape((2,) * len(labels)), labels))

    def _permuted(self, gates: Gates, inputs: Sequence[int], wires: Sequence[int]) -> None:
        """Run a move along a line on each basis state. Most of its many wires end in |0> again."""
        if len(gates.cnots) < len(gates.gates):
            raise ArithmeticError("A move along a line holds something other than CNOTs.")
        bits = np.zeros((len(wires), 1 << len(inputs)), dtype=int)
        bits[list(inputs)] = np.indices((2,) * len(inputs)).reshape(-1, bits.shape[1])
        for control, target in gates.cnots:
            bits[target] ^= bits[control]
        outputs = np.flatnonzero(bits.any(axis=1)).tolist()
        matrix = np.zeros((2,) * len(outputs) + bits.shape[1:])
        matrix[*bits[outputs], range(bits.shape[1])] = 1
        self._apply(matrix, [wires[k] for k in inputs], [wires[k] for k in outputs])

    def _amplified(self, operation: Amplified, step: Step) -> None:
        body, outward, _, inward = children(step)[:4]
        ancillas, fresh = leaves([outward, inward])
        (marked, clean), (started, more_clean) = _registers(ancillas), _registers(fresh)
        inputs = [wire for wire in body.wires if wire in self.live]
        busy = (set(body.wires) | self.live.keys()) & {*clean, *more_clean}
        if busy or set(started) != set(body.wires) - set(inputs):
            raise ArithmeticError("An amplification's reflections cover the wrong wires.")
        if operation not in self._known:
            inner = _Tracer(self._compiler, self._known)
            labels = inner.open(inputs)
            inner.run([body])
            inner.project(marked)
            gram, log_scale = inner.gram(labels)
            gram = gram * math.exp(log_scale)
            outer, turn = (
                measured_phase(self._compiler.gates(group), len(wires), len(zeros))
                for group, wires, zeros in ((ancillas, marked, clean), (fresh, started, more_clean))
            )
            gain = amplification_gain(gram, np.eye(len(gram)) + 0j, (outer, turn), operation.rounds)
            self._known[operation] = gain
            self._known[operation, "leak"] = 1 - np.linalg.norm(dagger(gain) @ gram @ gain, 2)
        self.leaked += max(0.0, float(self._known[operation, "leak"]))
        self._apply(self._known[operation], inputs, inputs)
        self.run([body])
        self.project(marked)

    def gram(self, inputs: Sequence[Hashable] = ()) -> tuple[Array, float]:
        """Return K†K for the steps so far, over the exponential of the second value."""
        network, outputs = Network(), set(self.live.values())
        for cluster in reversed(self.clusters):
            network.absorb(cluster)
            labels = [k if k in outputs else ("bra", k) for k in cluster.labels]
            network.absorb(Cluster(cluster.tensor.conj(), labels))
        gram = network.result([*(("bra", label) for label in inputs), *inputs])
        return gram.reshape(1 << len(inputs), -1), network.log_scale


def _fusible(step: Step) -> bool:
    inner = (leaf.operation for leaf in leaves([step]))
    return len(step.wires) <= _FUSED_WIDTH and not any(isinstance(part, Herald) for part in inner)


def _registers(step: Step) -> tuple[Sequence[int], Sequence[int]]:
    """Return the wires that a reflection tests, and those that it takes to be clean."""
    reflection, wires, _ = step
    if not isinstance(reflection, Reflection):
        raise ArithmeticError("An amplification holds something other than a reflection.")
    return wires[: reflection.size], wires[reflection.size : reflection.size + reflection.clean]


def log_projection(gates: Gates, target: Tensors) -> complex:
    """Return the complex logarithm of the overlap of the normalised target with fitted gates."""
    if gates.order:
        sites = reordered(qubit_sites(balanced(target.sites)), gates.order)
        return log_amplitude(gates.along_order(), sites)
    if isinstance(target, Gauged):
        return log_amplitude(gates, qubit_sites(target.cell))
    cell = qubit_sites(balanced(target.cell))
    sites = cell * (target.length // len(target.cell))
    return log_amplitude(gates, sites) - math.fsum(scale for _, scale in right_sweep(sites))


def verify(compiler: Compiler, target: Tensors) -> float:
    """Return the fidelity of the successful branch with the target."""
    circuit = compiler.circuit
    if circuit.fitted_gates:  # the tracer would make brickwork one tensor on all the wires
        return math.exp(2 * log_projection(circuit.fitted_gates, target).real)
    tracer = _Tracer(compiler, {})
    tracer.run(circuit.splits + circuit.attempt)
    norm, log_scale = tracer.gram()
    log_success = math.log(norm.real.item()) + log_scale
    # What an amplification leaks before a herald may pass it, and then counts against us.
    log_norm = np.logaddexp(log_success, math.log(tracer.leaked)) if tracer.leaked else log_success
    tracer.run(circuit.finish)

    sites = balanced(target.cell) * (target.length // len(target.cell))
    network = Network()
    network.place(Cluster(np.eye(len(sites[0])), [("bond", len(sites)), ("bond", 0)]))
    for site, (tensor, first) in enumerate(zip(sites, target.offsets.tolist())):
        left, physical, right = tensor.shape
        wires = range(first, first + qubits(physical))
        for wire in set(wires) - tracer.live.keys():
            tracer.clusters.append(Cluster(_ZERO, tracer.open([wire])))
        bra = padded(tensor, (left, 1 << len(wires), right)).conj()
        labels = [("bond", site), *(tracer.live[wire] for wire in wires), ("bond", site + 1)]
        network.place(Cluster(bra.reshape(left, *(2,) * len(wires), right), labels))
    for cluster in reversed(tracer.clusters):
        network.absorb(cluster)
    overlap = abs(complex(network.result()))
    log_target = 2 * math.fsum(scale for _, scale in right_sweep(sites))
    return overlap**2 * math.exp(2 * network.log_scale - log_target - log_norm)
