"""Each test shows the behaviour of PennyLane that one workaround rests on, and the workaround."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
import torch

from pl_mpsprep._operators.internals import (
    NamedUnitary,
    OwnOperation,
    Wrappable,
    private_copy,
    unrecorded,
    without_state,
)


def test_threads_share_one_queue():
    def make(context):
        with context():
            qml.X(0)

    with ThreadPoolExecutor(1) as pool, qml.queuing.AnnotatedQueue() as queue:
        pool.submit(make, unrecorded).result()
        assert not queue.queue
        pool.submit(qml.X, 0).result()
        assert len(queue.queue) == 1


def test_a_used_lightning_device_cannot_be_copied():
    device = qml.device("lightning.qubit", wires=1)
    tape = qml.tape.QuantumScript([qml.X(0)], [qml.expval(qml.Z(0))])
    qml.execute([tape], device)
    with pytest.raises(TypeError, match="pickle"):
        copy.deepcopy(device)
    assert qml.execute([tape], copy.deepcopy(without_state(device))) == (-1,)


@pytest.mark.parametrize("wrap", [qml.adjoint, lambda op: qml.ctrl(op, 1), lambda op: op**2])
def test_wrappers_read_the_wires(wrap):
    seen = []

    class Watchful(Wrappable):
        def wrapped_by(self, wrapper):
            seen.append(wrapper)

    wrapper = wrap(Watchful(wires=0))
    assert len(seen) == 1 and seen[0] is wrapper


@pytest.mark.parametrize("device", ["default.mixed", "default.tensor"])
def test_devices_accept_operators_by_name(device):
    class Disagreeing(NamedUnitary):
        def decomposition(self):
            return []

    def value(name):
        flip = Disagreeing(np.eye(2)[::-1], [0])
        flip.name = name or flip.name
        tape = qml.tape.QuantumScript([flip], [qml.expval(qml.Z(0))])
        return qml.execute([tape], qml.device(device, wires=2))[0]

    assert (value(None), value("Other")) == pytest.approx((-1, 1))


def test_data_leaves_out_numbers_that_a_private_copy_finds():
    weight = torch.tensor(0.5)
    gate = qml.evolve(weight * qml.X(0), 0.3)
    assert gate.data == (0.3,)
    twin = private_copy(gate, lambda tensor: tensor.numpy().copy())
    weight += 1
    assert np.allclose(twin.matrix(), qml.RX(0.3, 0).matrix())


def test_the_estimator_prices_a_matrix_by_its_size():
    class Flip(NamedUnitary):
        def decomposition(self):
            return [qml.CNOT(self.wires)]

    matrix = qml.CNOT.compute_matrix()
    counted = (qml.estimator.estimate(kind(matrix, [0, 1])) for kind in (qml.QubitUnitary, Flip))
    assert [one.gate_counts["CNOT"] for one in counted] == [3, 1]


def test_the_estimator_reads_no_angle():
    assert qml.estimator.estimate(qml.RY(np.pi / 2, 0)).gate_counts["T"] > 0


def test_pennylane_hashes_the_text_of_the_numbers():
    class Own(OwnOperation):
        pass

    rows = np.ones((2, 2000))
    rows[1, 1000] = 2
    assert [len({hash(kind(row, wires=0)) for row in rows}) for kind in (qml.RX, Own)] == [1, 2]


def test_quantum_fisher_opens_no_template_by_itself():
    def fisher(base, trains):
        class Turns(base):
            @staticmethod
            def compute_decomposition(angles, wires):
                return [qml.RY(angles[0], 0), qml.RY(angles[1], 1)]

        @qml.qnode(qml.device("default.qubit"))
        def node(p):
            Turns(p if trains else np.ones(2), wires=[0, 1])
            if not trains:
                qml.RY(p[0], 0), qml.RY(p[1], 1)
            return qml.expval(qml.Z(0))

        return qml.gradients.quantum_fisher(node)(qml.numpy.array([0.3, 0.4]))

    for trains, error in ((False, qml.exceptions.MatrixUndefinedError), (True, ValueError)):
        assert np.allclose(fisher(OwnOperation, trains), np.eye(2))
        with pytest.raises(error):
            fisher(qml.operation.Operation, trains)
