"""Gates as OpenQASM 2 or 3, without control flow."""

from collections.abc import Sequence

import numpy as np

from pl_mpsprep._interface.exported_gates import (
    HERALD,
    HERALD_REGISTER,
    exported_name,
    herald_count,
)
from pl_mpsprep._synthesis.gates import Gate, Gates

_MEASUREMENTS = {2: "measure {qubit} -> {bit};", 3: "{bit} = measure {qubit};"}  # by version


def statement(gate: Gate) -> str:
    """Return a gate as one line of OpenQASM, of either version."""
    name = exported_name(gate)
    operands = ", ".join(f"q[{wire}]" for wire in gate.wires)
    if gate.name == "CNOT":
        return f"{name} {operands};"
    # OpenQASM 2 has no number without a decimal point, such as Python's 1e-05.
    angle = np.format_float_positional(gate.angle, trim="0")
    return f"{name}({angle}) {operands};"


def _statements(gates: Sequence[Gate], version: int) -> list[str]:
    """Return a line of OpenQASM for each gate. Herald k is measured into bit k of its register."""
    lines = []
    measured = 0
    for gate in gates:
        if gate.name == HERALD:
            bit = f"{HERALD_REGISTER}[{measured}]"
            lines.append(_MEASUREMENTS[version].format(qubit=f"q[{gate.wires[0]}]", bit=bit))
            measured += 1
        else:
            lines.append(statement(gate))
    return lines


def to_qasm2(gates: Gates) -> str:
    """Return the gates as OpenQASM 2, up to a global phase, which that cannot express."""
    used = {wire for gate in gates.gates for wire in gate.wires}
    lines = ["OPENQASM 2.0;", 'include "qelib1.inc";', f"qreg q[{gates.width}];"]
    if herald_count(gates):
        lines.append(f"creg {HERALD_REGISTER}[{herald_count(gates)}];")
    # Cirq leaves out a qubit that has no gate, so each of those gets the identity.
    lines += [f"id q[{wire}];" for wire in range(gates.width) if wire not in used]
    lines += _statements(gates.gates, version=2)
    return "\n".join(lines) + "\n"


def qasm3_program(declarations: list[str], phase: float, body: list[str]) -> str:
    """Return the text of a program of OpenQASM 3, whose body starts from |0…0>."""
    preamble = ["OPENQASM 3.0;", 'include "stdgates.inc";', *declarations]
    preamble.append("reset q;")  # OpenQASM 3 leaves the state of a declared qubit undefined
    preamble.append(f"gphase({phase!r});")
    return "\n".join(preamble + body) + "\n"


def to_straight_qasm3(gates: Gates) -> str:
    """Return the gates of `one_pass` as OpenQASM 3, without control flow."""
    declarations = [f"qubit[{gates.width}] q;"]
    if herald_count(gates):
        declarations.append(f"bit[{herald_count(gates)}] {HERALD_REGISTER};")
    return qasm3_program(declarations, gates.phase, _statements(gates.gates, version=3))
