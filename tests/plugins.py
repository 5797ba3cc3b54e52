"""Devices that are no plain simulators, and noise models for them."""

import pennylane as qml
from pennylane.devices.preprocess import decompose, validate_device_wires

import pl_mpsprep as mp
from tests import oracle


class Plugin(qml.devices.Device):
    """Stands for hardware, and keeps what it is sent.

    It takes shots only, and no measurement mid-way. Like Qiskit's, it would accept a matrix.
    """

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


class Drifting(qml.devices.DefaultQubit):
    """A subclass that keeps the name default.qubit, and turns each wire before it measures."""

    def preprocess_transforms(self, execution_config=None):
        program = super().preprocess_transforms(execution_config)
        return qml.noise.insert(program, qml.RX, 0.3, position="end")


def after(condition, channel, strength):
    """A noise model that puts a channel on each wire of the gates that meet a condition."""

    def noise(op, **_):
        for wire in op.wires:
            channel(strength, wire)

    return qml.NoiseModel({condition: noise})


def on_readout(kind, channel, strength):
    """A noise model that puts a channel on each wire of the measurements of one kind."""
    noise = qml.noise.partial_wires(channel, strength)
    return qml.NoiseModel({}, meas_map={qml.noise.meas_eq(kind): noise})


def real_gates(template):
    """Queue the gates that a template lowers to, in place of it."""
    qml.QueuingManager.remove(template)
    with qml.QueuingManager.stop_recording():
        (tape,), _ = mp.lower(qml.tape.QuantumScript([template]))
    for gate in tape.operations:
        qml.apply(gate)
