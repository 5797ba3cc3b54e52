"""A circuit for other tools, with wire k as qubit k unless `exported_qubits` moves it.

A circuit goes out either as one pass, in which each herald is a plain measurement, or with loops
that retry. OpenQASM 3 keeps to the subset that Qiskit imports. Qiskit is optional, and imported on
first use.
"""

from collections.abc import Sequence
from importlib import import_module
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._checks import one_of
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
    children,
    heralds,
    leaves,
)
from pl_mpsprep._constructions.reference import LABEL_COPY, PAIR
from pl_mpsprep._interface.serialising import plain_label
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._types import Labels

_EXPORTED_NAMES = {"CNOT": "cx", "RX": "rx", "RY": "ry", "RZ": "rz"}
_HERALD = "Herald"  # the name of a measurement among the gates of `one_pass`
_HERALD_REGISTER = "heralds"
_MEASUREMENTS = {2: "measure {qubit} -> {bit};", 3: "{bit} = measure {qubit};"}  # by version


class ExportedQubits(NamedTuple):
    """The qubit of each wire, and the qubits' labels if their numbers do not tell those."""

    qubits: tuple[int, ...]
    labels: Labels | None


def exported_qubits(labels: Labels | None, width: int) -> ExportedQubits:
    """Put each wire on its label if those are the integers from 0, and else wire k on qubit k."""
    if labels is None or set(labels) != set(range(width)):
        return ExportedQubits(tuple(range(width)), labels)
    # A label may only equal its number, as one of NumPy's does.
    numbers: dict[Any, int] = {number: number for number in range(width)}
    return ExportedQubits(tuple(numbers[label] for label in labels), None)


def _exported_name(gate: Gate) -> str:
    """Return what both OpenQASM and Qiskit call a gate."""
    if gate.name not in _EXPORTED_NAMES:
        raise NotImplementedError(f"The gate {gate.name} cannot be exported.")
    return _EXPORTED_NAMES[gate.name]


def _statement(gate: Gate) -> str:
    """Return a gate as one line of OpenQASM, of either version."""
    name = _exported_name(gate)
    operands = ", ".join(f"q[{wire}]" for wire in gate.wires)
    if gate.name == "CNOT":
        return f"{name} {operands};"
    # OpenQASM 2 has no number without a decimal point, such as Python's 1e-05.
    angle = np.format_float_positional(gate.angle, trim="0")
    return f"{name}({angle}) {operands};"


def _check_kinds(steps: Sequence[Step]) -> None:
    """Raise for any innermost step that is known neither as gates nor as a herald."""
    for step in steps:
        operation = step.operation
        if isinstance(operation, Routine | Amplified):
            _check_kinds(operation.steps)
        elif not isinstance(operation, Isometry | Damping | Reflection | Fixed | Herald):
            kind = type(operation).__name__
            raise NotImplementedError(f"A step of the kind {kind} cannot be exported.")


def _is_herald(step: Step) -> bool:
    return isinstance(step.operation, Herald)


def one_pass(compiler: Compiler) -> Gates:
    """Return all of a circuit's gates once, with a measurement in the place of each herald.

    Only this module's writers know such measurements. A herald that passes leaves its wire in |0>,
    so none needs a reset.
    """
    circuit = compiler.circuit
    _check_kinds(circuit.steps)
    gates: list[Gate] = []
    phase = 0.0
    for are_heralds, steps in groupby(leaves(circuit.steps, stop_at_names=True), _is_herald):
        if are_heralds:
            gates += [Gate(_HERALD, tuple(step.wires)) for step in steps]
        else:
            run = compiler.joined(list(steps), circuit.width)
            gates += run.gates
            phase += run.phase
    return Gates(circuit.width, tuple(gates), phase)


def _herald_count(gates: Gates) -> int:
    return sum(gate.name == _HERALD for gate in gates.gates)


def _statements(gates: Sequence[Gate], version: int) -> list[str]:
    """Return a line of OpenQASM for each gate. Herald k is measured into bit k of its register."""
    lines = []
    measured = 0
    for gate in gates:
        if gate.name == _HERALD:
            bit = f"{_HERALD_REGISTER}[{measured}]"
            lines.append(_MEASUREMENTS[version].format(qubit=f"q[{gate.wires[0]}]", bit=bit))
            measured += 1
        else:
            lines.append(_statement(gate))
    return lines


def _is_stage(step: Step, name: str) -> bool:
    """Tell whether a step is a routine of this name."""
    return isinstance(step.operation, Routine) and step.operation.name == name


def _amplifies_a_label_copy(step: Step) -> bool:
    """Tell whether a step is an amplification, inside which the sectors' label is spread."""
    if not isinstance(step.operation, Amplified):
        return False
    return any(_is_stage(inner, LABEL_COPY) for inner in leaves([step], stop_at_names=True))


class _Qasm3Writer:
    """Turns steps into lines of OpenQASM 3, and collects what belongs in the preamble.

    The *label* is the number of a state's sector, which every bond between blocks must hold. The
    circuit spreads it by a tree of CNOTs. With `measured_reference`, measurements do so instead.

    Attributes:
        declarations: of the qubits, and of every variable that the lines so far use.
        phase: the global phase of the gates so far.
    """

    def __init__(
        self, compiler: Compiler, qubits: tuple[int, ...], measured_reference: bool
    ) -> None:
        self._compiler = compiler
        self._qubits = qubits
        self._measured_reference = measured_reference
        self.declarations = [f"qubit[{compiler.circuit.width}] q;"]
        self.phase = 0.0

    def _on_qubits(self, wires: Sequence[int]) -> list[int]:
        """Return the qubit of each wire."""
        return [self._qubits[wire] for wire in wires]

    def _declare(self, stem: str, keyword: str, initialiser: str = "") -> str:
        """Declare a new variable, such as `bit[1] failed3;`, and return its name."""
        name = f"{stem}{len(self.declarations)}"
        self.declarations.append(f"{keyword} {name}{initialiser};")
        return name

    def without_heralds(self, steps: Sequence[Step]) -> list[str]:
        """Return the lines that run the steps once, and leave their heralds unmeasured.

        This adds to `phase` and `declarations`. With `measured_reference`, ValueError is raised if
        the label is spread inside an amplification, or on a line or a ring.
        """
        if not self._measured_reference:
            return self._gates(steps)
        if any(_amplifies_a_label_copy(step) for step in steps):
            raise ValueError(
                "reference='measured' cannot run inside an amplification, which has to undo "
                "it. Use reference='tree', or protocol='all_at_once'."
            )
        copies = [step for step in steps if _is_stage(step, LABEL_COPY)]
        if not copies:
            return self._gates(steps)
        if self._compiler.style.line:
            raise ValueError(
                "reference='measured' takes parities of distant wires, so it cannot be laid on "
                "a line, a ring or a graph. Use reference='tree'."
            )
        # Measurements replace all the copies. They go before any pair, while its wires are empty.
        others = [step for step in steps if not _is_stage(step, LABEL_COPY)]
        first_pair = next(k for k, step in enumerate(others) if _is_stage(step, PAIR))
        lines = self._gates(others[:first_pair])
        lines += self._spread_label(copies)
        lines += self._gates(others[first_pair:])
        return lines

    def _gates(self, steps: Sequence[Step]) -> list[str]:
        """Return a line for each gate of the steps but heralds, and add their phase to `phase`."""
        unitary_steps = [step for step in steps if not _is_herald(step)]
        gates = self._compiler.joined(unitary_steps, self._compiler.circuit.width)
        self.phase += gates.phase
        return [_statement(gate) for gate in gates.laid_on(self._qubits).gates]

    def _spread_label(self, copies: list[Step]) -> list[str]:
        """Return lines of constant depth that do what a tree of the label's `copies` does."""
        # A copy's wires are the label's at one bond, and then as many at another.
        label_width = len(copies[0].wires) // 2
        origins = {copy.wires[0] for copy in copies}
        targets = {copy.wires[label_width] for copy in copies}
        bonds = sorted(origins | targets)  # each as the first wire to its right
        lines = []
        for bit in range(label_width):
            wires = [bond + bit for bond in bonds]
            ancillas = [bond - 1 - bit for bond in bonds[1:]]  # their mirror images in the bonds
            lines += self._spread_bit(self._on_qubits(wires), self._on_qubits(ancillas))
        return lines

    def _spread_bit(self, qubits: list[int], ancillas: list[int]) -> list[str]:
        """Return lines that copy the bit on qubits[0] to the other qubits, in two layers of CNOTs.

        The others start in |+>. The parity of qubits[k] and qubits[k + 1] is measured on the empty
        qubit ancillas[k], and an odd one flips every qubit after qubits[k]. The variables that the
        lines use are added to `declarations`.
        """
        listed = ", ".join(str(qubit) for qubit in qubits)
        label = self._declare("label", "let", " = q[{" + listed + "}]")
        parity = self._declare("parity", f"bit[{len(ancillas)}]")
        last = len(qubits) - 1  # OpenQASM's ranges include their end
        lines = [f"h q[{qubit}];" for qubit in qubits[1:]]
        lines += [f"cx q[{qubit}], q[{ancilla}];" for qubit, ancilla in zip(qubits[:-1], ancillas)]
        lines += [f"cx q[{qubit}], q[{ancilla}];" for qubit, ancilla in zip(qubits[1:], ancillas)]
        for k, ancilla in enumerate(ancillas):
            lines.append(f"{parity}[{k}] = measure q[{ancilla}];")
            lines.append(f"reset q[{ancilla}];")
            lines.append(f"if ({parity}[{k}]) {{ x {label}[{k + 1}:{last}]; }}")
        return lines

    def until_success(self, before: list[str], steps: Sequence[Step], reset: str) -> list[str]:
        """Return lines that run `before` and the steps, again and again until their heralds pass.

        Args:
            before: lines that each attempt starts with.
            steps: the rest of an attempt, with its heralds. If it has none, there is no loop.
            reset: the line that empties the wires after a failure.
        """
        attempt = before + self.without_heralds(steps)
        herald_wires = heralds(steps)
        if not herald_wires:
            return attempt
        failed = self._declare("failed", "bit[1]") + "[0]"
        attempt += self._measure_heralds(self._on_qubits(herald_wires), failed)
        retry = [f"  {line}" for line in [reset, *attempt]]
        return [*attempt, f"while ({failed}) {{", *retry, "}"]

    def _measure_heralds(self, qubits: list[int], failed: str) -> list[str]:
        """Return lines that measure the qubits, and set the bit `failed` to whether any reads 1."""
        first = f"q[{qubits[0]}]"
        lines = []
        if len(qubits) > 1:
            # Qiskit reads no Boolean expression, so the first herald's qubit gathers the others.
            bits = self._declare("herald", f"bit[{len(qubits)}]")
            for k, qubit in enumerate(qubits):
                lines.append(f"{bits}[{k}] = measure q[{qubit}];")
            for k in range(1, len(qubits)):
                lines.append(f"if ({bits}[{k}]) {{ reset {first}; x {first}; }}")
        lines.append(f"{failed} = measure {first};")
        return lines


def to_qasm2(gates: Gates) -> str:
    """Return the gates as OpenQASM 2, up to a global phase, which that cannot express."""
    used = {wire for gate in gates.gates for wire in gate.wires}
    lines = ["OPENQASM 2.0;", 'include "qelib1.inc";', f"qreg q[{gates.width}];"]
    if _herald_count(gates):
        lines.append(f"creg {_HERALD_REGISTER}[{_herald_count(gates)}];")
    # Cirq leaves out a qubit that has no gate, so each of those gets the identity.
    lines += [f"id q[{wire}];" for wire in range(gates.width) if wire not in used]
    lines += _statements(gates.gates, version=2)
    return "\n".join(lines) + "\n"


def _qasm3_program(declarations: list[str], phase: float, body: list[str]) -> str:
    """Return the text of a program of OpenQASM 3, whose body starts from |0…0>."""
    preamble = ["OPENQASM 3.0;", 'include "stdgates.inc";', *declarations]
    preamble.append("reset q;")  # OpenQASM 3 leaves the state of a declared qubit undefined
    preamble.append(f"gphase({phase!r});")
    return "\n".join(preamble + body) + "\n"


def to_straight_qasm3(gates: Gates) -> str:
    """Return the gates of `one_pass` as OpenQASM 3, without control flow."""
    declarations = [f"qubit[{gates.width}] q;"]
    if _herald_count(gates):
        declarations.append(f"bit[{_herald_count(gates)}] {_HERALD_REGISTER};")
    return _qasm3_program(declarations, gates.phase, _statements(gates.gates, version=3))


def to_qasm3(compiler: Compiler, qubits: tuple[int, ...] = (), *, measured_reference: bool) -> str:
    """Return a circuit as OpenQASM 3, in which each pass through a loop's body is one retry.

    Each split has a loop of its own, and one more loop restarts everything. With
    `measured_reference`, the label of the sectors is spread by measurement, and not by CNOTs.
    Wire k is `qubits[k]`, by default qubit k.
    """
    circuit = compiler.circuit
    if not qubits:
        qubits = tuple(range(circuit.width))
    _check_kinds(circuit.steps)
    writer = _Qasm3Writer(compiler, qubits, measured_reference)
    splits: list[str] = []
    for split in circuit.splits:
        reset = " ".join(f"reset q[{qubits[wire]}];" for wire in split.wires)
        splits += writer.until_success([], children(split), reset)
    body = writer.until_success(splits, circuit.attempt, "reset q;")
    body += writer.without_heralds(circuit.finish)
    return _qasm3_program(writer.declarations, writer.phase, body)


def qasm_of(
    compiler: Compiler, labels: Labels | None, *, reference: str, version: int, herald_mode: str
) -> str:
    """Return the text of `Plan.to_qasm`, for a circuit whose wires have these labels."""
    is_measured = one_of("reference", reference, ("tree", "measured")) == "measured"
    postselects = _postselects(herald_mode)
    if version not in (2, 3):
        raise ValueError(f"version must be 2 or 3; got {version!r}.")
    if is_measured and version == 2:
        raise ValueError("reference='measured' measures, so it needs version=3.")
    if is_measured and postselects:
        raise ValueError(
            "reference='measured' has gates that depend on measurements, and heralds='postselect' "
            "allows no control flow. Use reference='tree'."
        )
    if version == 2 and not postselects and heralds(compiler.circuit.steps):
        raise ValueError(
            "This plan has heralds, and version 2 has no loops to retry them. Pass "
            "heralds='postselect', or plan with min_success=1 for a circuit without them."
        )
    qubits, listed_labels = exported_qubits(labels, compiler.circuit.width)
    if version == 2:
        program = to_qasm2(one_pass(compiler).laid_on(qubits))
    elif postselects:
        program = to_straight_qasm3(one_pass(compiler).laid_on(qubits))
    else:
        program = to_qasm3(compiler, qubits, measured_reference=is_measured)
    return program + _qasm_legend(listed_labels)


def _postselects(herald_mode: str) -> bool:
    """Tell whether a user's argument `heralds` asks for one pass. Raise for an unknown value."""
    return one_of("heralds", herald_mode, ("loop", "postselect")) == "postselect"


def _qasm_legend(labels: Labels | None) -> str:
    """Return a comment line for each qubit that gives its label, in ASCII; or no text."""
    if labels is None:
        return ""
    return "".join(f"// q[{k}] is {label!a}\n" for k, label in enumerate(labels))


def _imported(module: str, package: str) -> Any:
    """Return an optional module, or raise an error that names the package to install."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"to_qiskit needs {package} here: pip install {package}") from error


def qiskit_circuit(gates: Gates, *, parameters: bool) -> Any:
    """Return gates as a `QuantumCircuit`. With `parameters`, a ParameterVector holds its angles."""
    qiskit = _imported("qiskit", "qiskit")
    circuit = qiskit.QuantumCircuit(gates.width, global_phase=gates.phase)
    if _herald_count(gates):
        circuit.add_register(qiskit.ClassicalRegister(_herald_count(gates), _HERALD_REGISTER))
    unused_bits = iter(circuit.clbits)
    angles = [gate.angle for gate in gates.gates if gate.name not in ("CNOT", _HERALD)]
    if parameters:
        angles = qiskit.circuit.ParameterVector("angles", len(angles))
    unused_angles = iter(angles)
    for gate in gates.gates:
        if gate.name == _HERALD:
            circuit.measure(gate.wires[0], next(unused_bits))
        elif gate.name == "CNOT":
            circuit.cx(*gate.wires)
        else:
            rotate = getattr(circuit, _exported_name(gate))
            rotate(next(unused_angles), gate.wires[0])
    return circuit


def _qiskit_program(qasm: str) -> Any:
    """Return an OpenQASM 3 program as a `QuantumCircuit`, with its loops."""
    qiskit = _imported("qiskit", "qiskit")
    _imported("qiskit_qasm3_import", "qiskit-qasm3-import")
    return qiskit.qasm3.loads(qasm)


def qiskit_of(
    compiler: Compiler, labels: Labels | None, *, herald_mode: str, open_gates: Gates | None
) -> Any:
    """Return the circuit of `Plan.to_qiskit`, for a circuit whose wires have these labels.

    Any `open_gates` are exported in place of the compiler's, with a parameter for each angle.
    """
    postselects = _postselects(herald_mode)
    qubits, listed_labels = exported_qubits(labels, compiler.circuit.width)
    if open_gates is not None:
        circuit = qiskit_circuit(open_gates.laid_on(qubits), parameters=True)
    elif heralds(compiler.circuit.steps) and not postselects:
        circuit = _qiskit_program(to_qasm3(compiler, qubits, measured_reference=False))
    else:
        circuit = qiskit_circuit(one_pass(compiler).laid_on(qubits), parameters=False)
    if listed_labels:
        circuit.metadata["wires"] = plain_label(listed_labels)
    return circuit
