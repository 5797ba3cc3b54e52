"""A circuit as OpenQASM 3 with loops that retry. It keeps to the subset that Qiskit imports."""

from collections.abc import Sequence

from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Amplified, Routine, Step, children, heralds, leaves
from pl_mpsprep._constructions.reference import LABEL_COPY, PAIR
from pl_mpsprep._interface.exported_gates import check_kinds, is_herald
from pl_mpsprep._interface.qasm import qasm3_program, statement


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
        unitary_steps = [step for step in steps if not is_herald(step)]
        gates = self._compiler.joined(unitary_steps, self._compiler.circuit.width)
        self.phase += gates.phase
        return [statement(gate) for gate in gates.laid_on(self._qubits).gates]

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


def to_qasm3(compiler: Compiler, qubits: tuple[int, ...], *, measured_reference: bool) -> str:
    """Return a circuit as OpenQASM 3, in which each pass through a loop's body is one retry.

    Each split has a loop of its own, and one more loop restarts everything. With
    `measured_reference`, the label of the sectors is spread by measurement, and not by CNOTs.
    Wire k is `qubits[k]`.
    """
    circuit = compiler.circuit
    check_kinds(circuit.steps)
    writer = _Qasm3Writer(compiler, qubits, measured_reference)
    splits: list[str] = []
    for split in circuit.splits:
        reset = " ".join(f"reset q[{qubits[wire]}];" for wire in split.wires)
        splits += writer.until_success([], children(split), reset)
    body = writer.until_success(splits, circuit.attempt, "reset q;")
    body += writer.without_heralds(circuit.finish)
    return qasm3_program(writer.declarations, writer.phase, body)
