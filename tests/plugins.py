"""A device that stands for a hardware plugin. It is strict, and it keeps what it is sent."""

import pennylane as qml
from pennylane.devices.preprocess import decompose, validate_device_wires

from tests import oracle


class Plugin(qml.devices.Device):
    """Takes shots only, and no measurement mid-way. Like Qiskit's, it would accept a matrix."""

    name = "strict.plugin"

    def __init__(self, wires=None, accepted=("CNOT", "RX", "RY", "RZ", "QubitUnitary")):
        super().__init__(wires=wires)
        self.tapes, self._accepted = [], {*accepted, "Identity", "GlobalPhase"}
        self._simulator = qml.device("default.qubit", seed=0)

    def preprocess_transforms(self, execution_config=None):
        program = qml.CompilePipeline()
        program.add_transform(validate_device_wires, self.wires, name=self.name)
        program.add_transform(decompose, lambda op: op.name in self._accepted, name=self.name)
        return program

    def execute(self, circuits, execution_config=None):
        assert all(tape.shots for tape in circuits)
        self.tapes += circuits
        return self._simulator.execute(circuits)

    def cnots(self):
        """The CNOTs of each tape so far, all of which must be lowered."""
        assert {op.name for tape in self.tapes for op in tape.operations} <= oracle.GATES
        return [oracle.cnot_depth(tape.operations)[0] for tape in self.tapes]
