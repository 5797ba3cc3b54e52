"""A circuit's steps as a network of tensors, each multiplied out from the compiled gates.

An amplification is not contracted call by call, which would multiply the bonds: given sound
reflections, it applies exactly K f(K†K), where K is its body with the ancillas in |0> and f is a
polynomial that the phases fix.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import (
    Amplified,
    Damping,
    Fixed,
    Herald,
    Isometry,
    Reflection,
    Routine,
    Step,
    amplification_gain,
    children,
    leaves,
    unhandled,
)
from pl_mpsprep._circuit.network import Cluster, Network
from pl_mpsprep._circuit.reflection_check import measured_phase
from pl_mpsprep._linalg import Array, dagger, spread

_MAX_FUSED_WIDTH = 8  # the most wires of a routine, or of fixed gates, that become one matrix
_ZERO = np.array([1.0, 0.0])  # |0>


class _Gain(NamedTuple):
    """What amplification does to a body K."""

    matrix: Array  # f(K†K), on the body's inputs
    leak: float  # the chance that it still fails, on the input that it suits best


class _PlacedReflection(NamedTuple):
    """A step that is a reflection, with the wires that it tests and that it takes to be clean."""

    step: Step
    tested: Sequence[int]
    clean: Sequence[int]


class Tracer:
    """Turns steps into labelled tensors.

    Attributes:
        clusters: the tensors so far, in the order of time.
        live: the label of each wire's latest axis. A wire that has none is in |0>.
        leaked: the sum of the amplifications' chances of failing.
    """

    def __init__(self, compiler: Compiler) -> None:
        self.clusters: list[Cluster] = []
        self.live: dict[int, Hashable] = {}
        self.leaked = 0.0
        self._compiler = compiler
        self._unused_labels = itertools.count()
        # A repeated part is multiplied out only once.
        self._matrices: dict[Hashable, Array] = {}
        self._gains: dict[Amplified, _Gain] = {}

    def run(self, steps: Iterable[Step]) -> None:
        """Add the tensors of some steps, in the branch in which each herald passes."""
        for step in steps:
            operation = step.operation
            if isinstance(operation, Herald):
                self._project(step.wires)
            elif isinstance(operation, Amplified):
                self._add_amplified(operation, step)
            elif isinstance(operation, Routine) and not _is_fusible(step):
                self.run(children(step))
            elif isinstance(operation, Fixed) and len(step.wires) > _MAX_FUSED_WIDTH:
                self._add_permutation(step)
            elif isinstance(operation, Routine | Isometry | Damping | Reflection | Fixed):
                self._add_fused(step)
            else:
                raise unhandled(operation, "The verifier")

    def make_live(self, wires: Iterable[int]) -> None:
        """Give a label to each of the wires that has none, by adding a tensor |0> for it."""
        for wire in set(wires) - self.live.keys():
            self.clusters.append(Cluster(_ZERO, self._relabel([wire])))

    def gram(self, inputs: Sequence[Hashable] = ()) -> tuple[Array, float]:
        """Return (matrix, log_scale), with K†K = matrix · exp(log_scale) for the steps so far.

        K maps the axes labelled `inputs` to the live wires. With none, K†K is the squared norm.
        """
        network = Network()
        outputs = set(self.live.values())
        for cluster in reversed(self.clusters):
            network.absorb(cluster)
            # The conjugate copy shares only the outputs with the original.
            bra_labels = [label if label in outputs else ("bra", label) for label in cluster.labels]
            network.absorb(Cluster(cluster.tensor.conj(), bra_labels))
        bra_inputs = [("bra", label) for label in inputs]
        gram = network.result([*bra_inputs, *inputs])
        return gram.reshape(2 ** len(inputs), -1), network.log_scale

    def _relabel(self, wires: Iterable[int]) -> list[Hashable]:
        """Record a new axis label for each wire in `self.live`, and return the new labels."""
        labels = {wire: next(self._unused_labels) for wire in wires}
        self.live.update(labels)
        return list(labels.values())

    def _project(self, wires: Iterable[int]) -> None:
        """Project some wires on |0>, after which they are no longer live."""
        for wire in wires:
            if wire in self.live:
                self.clusters.append(Cluster(_ZERO, [self.live.pop(wire)]))

    def _live_positions(self, step: Step) -> tuple[int, ...]:
        """Return the positions, among a step's wires, of those that need not be in |0>."""
        return tuple(k for k, wire in enumerate(step.wires) if wire in self.live)

    def _add_matrix(self, matrix: Array, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        """Add the tensor of a matrix from the wires `inputs` to the wires `outputs`.

        The inputs' labels leave `self.live`, and the outputs get new ones there. So an input that
        is no output counts as |0> from now on.
        """
        input_labels = [self.live.pop(wire) for wire in inputs]
        labels = self._relabel(outputs) + input_labels
        self.clusters.append(Cluster(matrix.reshape((2,) * len(labels)), labels))

    def _add_fused(self, step: Step) -> None:
        """Add all of a step's gates as one matrix, from its live wires to all its wires."""
        inputs = self._live_positions(step)
        key = (step.operation, inputs, step.inverse)
        if key not in self._matrices:
            width = len(step.wires)
            gates = self._compiler.joined([step._replace(wires=range(width))], width)
            self._matrices[key] = gates.apply(spread(np.eye(2 ** len(inputs)), inputs, width))
        self._add_matrix(self._matrices[key], [step.wires[k] for k in inputs], step.wires)

    def _add_permutation(self, step: Step) -> None:
        """Add a move along a line, by running its CNOTs on each basis state of its live wires.

        Most of its many wires end in |0> again, and those get no axis.
        """
        gates = self._compiler.gates(step)
        if len(gates.cnots) < len(gates.gates):
            raise ArithmeticError("A move along a line holds something other than CNOTs.")
        inputs = self._live_positions(step)
        state_count = 2 ** len(inputs)
        bits = np.zeros((len(step.wires), state_count), dtype=int)  # (wire, basis state)
        bits[list(inputs)] = np.indices((2,) * len(inputs)).reshape(-1, state_count)
        for control, target in gates.cnots:
            bits[target] ^= bits[control]
        outputs = np.flatnonzero(bits.any(axis=1)).tolist()
        # An axis for each output wire, and one for the input state, which leads to just one entry.
        matrix = np.zeros((2,) * len(outputs) + (state_count,))
        matrix[*bits[outputs], range(state_count)] = 1
        self._add_matrix(matrix, [step.wires[k] for k in inputs], [step.wires[k] for k in outputs])

    def _add_amplified(self, operation: Amplified, step: Step) -> None:
        """Add an amplification as f(K†K), then its body, then a projection of its ancillas.

        K is the body with its ancillas reading 0, and f is `amplification_gain`. The chance that it
        still fails is added to `self.leaked`.
        """
        body, ancilla_call, _, fresh_call = children(step)[:4]
        ancilla_step, fresh_step = leaves([ancilla_call, fresh_call])
        ancillas = _placed_reflection(ancilla_step)
        fresh = _placed_reflection(fresh_step)

        inputs = [wire for wire in body.wires if wire in self.live]
        in_use = {*body.wires, *self.live}
        work_wires_are_clean = in_use.isdisjoint([*ancillas.clean, *fresh.clean])
        tests_the_fresh_wires = set(fresh.tested) == set(body.wires) - set(inputs)
        if not (work_wires_are_clean and tests_the_fresh_wires):
            raise ArithmeticError("An amplification's reflections cover the wrong wires.")

        if operation not in self._gains:
            gram = self._body_gram(body, inputs, ancillas.tested)
            phases = (self._phase_of(ancillas), self._phase_of(fresh))
            self._gains[operation] = _gain(gram, phases, operation.rounds)
        gain = self._gains[operation]
        self.leaked += gain.leak
        self._add_matrix(gain.matrix, inputs, inputs)
        self.run([body])
        self._project(ancillas.tested)

    def _body_gram(self, body: Step, inputs: Sequence[int], ancillas: Sequence[int]) -> Array:
        """Return K†K on the wires `inputs`, where K is a body whose ancillas then read 0."""
        tracer = Tracer(self._compiler)
        tracer._matrices = self._matrices
        tracer._gains = self._gains
        # The tracer shares our caches. These calls add the body's tensors to it alone.
        input_labels = tracer._relabel(inputs)
        tracer.run([body])
        tracer._project(ancillas)
        gram, log_scale = tracer.gram(input_labels)
        return gram * math.exp(log_scale)

    def _phase_of(self, reflection: _PlacedReflection) -> float:
        """Test a reflection's gates, and return the phase that they really give |0…0>."""
        gates = self._compiler.gates(reflection.step)
        return measured_phase(gates, len(reflection.tested), len(reflection.clean))


def _gain(gram: Array, phases: tuple[float, float], rounds: int) -> _Gain:
    """Return what amplification does to a body whose K†K is `gram`."""
    identity = np.eye(len(gram), dtype=complex)
    matrix = amplification_gain(gram, identity, phases, rounds)
    best_success = np.linalg.norm(dagger(matrix) @ gram @ matrix, 2)
    return _Gain(matrix, leak=max(0.0, float(1 - best_success)))


def _is_fusible(step: Step) -> bool:
    """Tell whether a routine can be one matrix: it is narrow, and holds no herald."""
    if len(step.wires) > _MAX_FUSED_WIDTH:
        return False
    return not any(isinstance(leaf.operation, Herald) for leaf in leaves([step]))


def _placed_reflection(step: Step) -> _PlacedReflection:
    """Return a reflection's step with its tested and its clean wires. Raise for any other step."""
    reflection = step.operation
    if not isinstance(reflection, Reflection):
        raise ArithmeticError("An amplification holds something other than a reflection.")
    tested = step.wires[: reflection.size]
    work_wires = step.wires[reflection.size :]
    return _PlacedReflection(step, tested, clean=work_wires[: reflection.clean])
