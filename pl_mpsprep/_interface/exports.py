"""A circuit for other tools, with wire k as qubit k.

OpenQASM 3 keeps to the subset that Qiskit imports. Qiskit is optional, and imported on first use.
"""

from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import (
    Amplified,
    Herald,
    Routine,
    Step,
    children,
    heralds,
    leaves,
)
from pl_mpsprep._constructions.reference import LABEL_COPY, PAIR
from pl_mpsprep._synthesis.gates import Gate, Gates

_NAMES = {"CNOT": "cx", "RX": "rx", "RY": "ry", "RZ": "rz"}


def _statement(gate: Gate) -> str:
    # OpenQASM 2 has no number without a decimal point, such as Python's 1e-05.
    angle = "" if gate.name == "CNOT" else f"({np.format_float_positional(gate.angle, trim='0')})"
    return f"{_NAMES[gate.name]}{angle} {', '.join(f'q[{wire}]' for wire in gate.wires)};"


def _indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"  {line}" for line in lines)


def _is(step: Step, name: str) -> bool:
    return isinstance(step.operation, Routine) and step.operation.name == name


class _Listing:
    def __init__(self, compiler: Compiler, measured_reference: bool) -> None:
        self._compiler, self._measured_reference = compiler, measured_reference
        self.declarations = [f"qubit[{compiler.circuit.width}] q;"]
        self.phase = 0.0

    def declare(self, name: str, kind: str, value: str = "") -> str:
        name = f"{name}{len(self.declarations)}"
        self.declarations.append(f"{kind} {name}{value};")
        return name

    def gates(self, steps: Sequence[Step]) -> list[str]:
        """Return the unitary part of the steps."""
        if self._measured_reference:
            if any(self._amplifies_labels(step) for step in steps):
                raise ValueError(
                    "reference='measured' cannot run inside an amplification, which has to undo "
                    "it. Use reference='tree', or protocol='all_at_once'."
                )
            copies = [step for step in steps if _is(step, LABEL_COPY)]
            if copies and self._compiler.style.line:
                raise ValueError(
                    "reference='measured' takes parities of distant wires, so it cannot be laid on "
                    "a line or a ring. Use reference='tree'."
                )
            if copies:
                others = [step for step in steps if not _is(step, LABEL_COPY)]
                first = next(k for k, step in enumerate(others) if _is(step, PAIR))
                spread = self._fan_out(copies)
                return [*self.gates(others[:first]), *spread, *self.gates(others[first:])]
        unitary = [step for step in steps if not isinstance(step.operation, Herald)]
        gates = self._compiler.joined(unitary, self._compiler.circuit.width)
        self.phase += gates.phase
        return [*map(_statement, gates.gates)]

    @staticmethod
    def _amplifies_labels(step: Step) -> bool:
        inner = leaves([step], stop_at_names=True)
        return isinstance(step.operation, Amplified) and any(
            _is(part, LABEL_COPY) for part in inner
        )

    def _fan_out(self, copies: list[Step]) -> list[str]:
        """Spread each bit of the label in two layers of CNOTs.

        The other bonds start in |+>. The parity of each two neighbours is measured on a wire of
        the pair that is still empty, and an odd one flips every bond after it.
        """
        width = len(copies[0].wires) // 2
        bonds = sorted({step.wires[half] for step in copies for half in (0, width)})
        lines = []
        for bit in range(width):
            wires = [bond + bit for bond in bonds]
            probes = [bond - 1 - bit for bond in bonds[1:]]
            label = self.declare("label", "let", f" = q[{{{', '.join(map(str, wires))}}}]")
            parity = self.declare("parity", f"bit[{len(probes)}]")
            lines += [f"h q[{wire}];" for wire in wires[1:]]
            for sources in (wires[:-1], wires[1:]):
                lines += [f"cx q[{wire}], q[{probe}];" for wire, probe in zip(sources, probes)]
            for k, probe in enumerate(probes):
                lines += [f"{parity}[{k}] = measure q[{probe}];", f"reset q[{probe}];"]
                lines.append(f"if ({parity}[{k}]) {{ x {label}[{k + 1}:{len(probes)}]; }}")
        return lines

    def until_success(self, before: list[str], steps: Sequence[Step], reset: str) -> list[str]:
        """Return `before` and the steps, repeated from fresh wires until their heralds pass."""
        body, measured = before + self.gates(steps), heralds(steps)
        if not measured:
            return body
        failed = self.declare("failed", "bit[1]") + "[0]"
        first = f"q[{measured[0]}]"
        if len(measured) > 1:
            # Qiskit reads no Boolean expression, so the first herald's wire gathers the others.
            bits = self.declare("herald", f"bit[{len(measured)}]")
            for k, wire in enumerate(measured):
                body.append(f"{bits}[{k}] = measure q[{wire}];")
            body += [
                f"if ({bits}[{k}]) {{ reset {first}; x {first}; }}" for k in range(1, len(measured))
            ]
        body.append(f"{failed} = measure {first};")
        return [*body, f"while ({failed}) {{", *_indented([reset, *body]), "}"]


def to_qasm2(gates: Gates) -> str:
    """Return the gates up to a global phase, which OpenQASM 2 cannot express."""
    used = {wire for gate in gates.gates for wire in gate.wires}
    # Cirq leaves out a qubit that has no gate.
    idle = [Gate("RY", (wire,)) for wire in range(gates.width) if wire not in used]
    head = ["OPENQASM 2.0;", 'include "qelib1.inc";', f"qreg q[{gates.width}];"]
    return "\n".join([*head, *map(_statement, (*idle, *gates.gates)), ""])


def to_qasm3(compiler: Compiler, *, measured_reference: bool) -> str:
    """Return the program. Each pass through a loop's body is one retry."""
    circuit, writer = compiler.circuit, _Listing(compiler, measured_reference)
    splits: list[str] = []
    for split in circuit.splits:
        reset = " ".join(f"reset q[{wire}];" for wire in split.wires)
        splits += writer.until_success([], children(split), reset)
    lines = writer.until_success(splits, circuit.attempt, "reset q;") + writer.gates(circuit.finish)
    head = ["OPENQASM 3.0;", 'include "stdgates.inc";', *writer.declarations]
    # OpenQASM 3 leaves the state of a declared qubit undefined.
    return "\n".join([*head, "reset q;", f"gphase({writer.phase!r});", *lines, ""])


def _imported(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"to_qiskit needs {package} here: pip install {package}") from error


def qiskit_circuit(gates: Gates, *, parameters: bool) -> Any:
    """Return the gates, or their rotations with one vector of `parameters` for the angles."""
    qiskit = _imported("qiskit", "qiskit")
    circuit = qiskit.QuantumCircuit(gates.width, global_phase=gates.phase)
    angles = [gate.angle for gate in gates.gates if gate.name != "CNOT"]
    values = iter(qiskit.circuit.ParameterVector("angles", len(angles)) if parameters else angles)
    for name, wires, _ in gates.gates:
        if name == "CNOT":
            circuit.cx(*wires)
        else:
            getattr(circuit, name.lower())(next(values), wires[0])
    return circuit


def qiskit_program(qasm: str) -> Any:
    """Return an OpenQASM 3 program, with its loops."""
    qiskit = _imported("qiskit", "qiskit")
    _imported("qiskit_qasm3_import", "qiskit-qasm3-import")
    return qiskit.qasm3.loads(qasm)
