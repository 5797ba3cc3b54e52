import numpy as np
import pennylane as qml
from scipy.stats import unitary_group

from pl_mpsprep._mps.evolution import after_gates
from tests import oracle

PLACES = [(4,), (6, 0), (2, 5, 1), (3, 4), (0, 6, 3, 4)]
GATES = [(unitary_group.rvs(1 << len(on), random_state=k), on) for k, on in enumerate(PLACES)]


def test_gates_on_any_wires_in_any_order():
    tensors = oracle.random_tensors(7, 3)
    circuit = qml.tape.QuantumScript([qml.QubitUnitary(*gate) for gate in GATES])
    wanted = qml.matrix(circuit, wire_order=range(7)) @ oracle.state(tensors)
    assert np.allclose(oracle.state(after_gates(tensors, GATES)[0]), wanted, rtol=0, atol=1e-12)


def test_bonds_keep_their_true_rank_or_the_cap():
    zeros, undoing = [np.eye(2, 1)[None]] * 7, [(u.conj().T, on) for u, on in GATES[::-1]]
    assert max(map(len, after_gates(zeros, GATES + undoing)[0])) == 1
    assert max(map(len, after_gates(zeros, GATES, most=3)[0])) == 3
