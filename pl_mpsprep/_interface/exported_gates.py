"""The gates that every export writes: their names, and one pass that measures each herald."""

from collections.abc import Sequence
from itertools import groupby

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
    leaves,
)
from pl_mpsprep._synthesis.gates import Gate, Gates

HERALD = "Herald"  # the name of a measurement among the gates of `one_pass`
HERALD_REGISTER = "heralds"

_EXPORTED_NAMES = {"CNOT": "cx", "RX": "rx", "RY": "ry", "RZ": "rz"}


def exported_name(gate: Gate) -> str:
    """Return what both OpenQASM and Qiskit call a gate."""
    if gate.name not in _EXPORTED_NAMES:
        raise NotImplementedError(f"The gate {gate.name} cannot be exported.")
    return _EXPORTED_NAMES[gate.name]


def check_kinds(steps: Sequence[Step]) -> None:
    """Raise for any innermost step that is known neither as gates nor as a herald."""
    for step in steps:
        operation = step.operation
        if isinstance(operation, Routine | Amplified):
            check_kinds(operation.steps)
        elif not isinstance(operation, Isometry | Damping | Reflection | Fixed | Herald):
            kind = type(operation).__name__
            raise NotImplementedError(f"A step of the kind {kind} cannot be exported.")


def is_herald(step: Step) -> bool:
    """Tell whether a step is a herald's measurement."""
    return isinstance(step.operation, Herald)


def one_pass(compiler: Compiler) -> Gates:
    """Return all of a circuit's gates once, with a measurement in the place of each herald.

    Only the writers of exports know such measurements. A herald that passes leaves its wire in |0>,
    so none needs a reset.
    """
    circuit = compiler.circuit
    check_kinds(circuit.steps)
    gates: list[Gate] = []
    phase = 0.0
    for are_heralds, steps in groupby(leaves(circuit.steps, stop_at_names=True), is_herald):
        if are_heralds:
            gates += [Gate(HERALD, tuple(step.wires)) for step in steps]
        else:
            run = compiler.joined(list(steps), circuit.width)
            gates += run.gates
            phase += run.phase
    return Gates(circuit.width, tuple(gates), phase)


def herald_count(gates: Gates) -> int:
    """Return how many measurements the gates of `one_pass` hold."""
    return sum(gate.name == HERALD for gate in gates.gates)
