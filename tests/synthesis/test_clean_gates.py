"""Gates that come out hold no idle rotation, and are Clifford where their pieces can be."""

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit import qasm2
from qiskit.quantum_info import Operator, StabilizerState, Statevector, random_clifford

import pl_mpsprep as mp
from pl_mpsprep._operators.internals import _NAMED_TURNS
from pl_mpsprep._operators.stages import gate_operators
from pl_mpsprep._synthesis.clifford import clifford
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._synthesis.tidying import tidied
from tests import oracle, states

ROTATIONS = ("RX", "RY", "RZ")
BELL_PAIRS = np.kron(np.kron([1, 0, 0, 1], [0, 1, -1, 0]), [0, 1, 1j, 0])
STABILISER_STATES = {
    "zeros": (mp.MPS.from_amplitudes({"000": 1}), {}),
    "bits": (mp.MPS.from_amplitudes({"10110100": 0.6 + 0.8j}), {}),
    "Bell pairs": (mp.MPS.from_vector(BELL_PAIRS), {}),
    "a Bell pair in any gauge": (
        mp.MPS([np.array([[[1, 2j], [0, 1]]]), np.array([[[1], [-2j]], [[0], [1]]])]),
        {},
    ),
    "nested Bell pairs": (
        mp.MPS.from_amplitudes(dict.fromkeys(["0000", "0110", "1001", "1111"], 1)),
        {},
    ),
    "GHZ": (mp.states.ghz(5), {}),
    "GHZ in blocks": (mp.states.ghz(9), {"protocol": "all_at_once", "block_size": 3}),
    "GHZ by formulas": (mp.states.ghz(6), {"synthesis": "analytic"}),
    "Néel": (mp.states.neel(4), {}),
    "cluster": (mp.states.cluster(5), {}),
    "cluster in blocks": (mp.states.cluster(10), {}),
    "cluster ring": (mp.states.cluster(7, periodic=True), {}),
    "cluster ring in trees": (  # too many turns for the search's first attempt
        mp.states.cluster(8, periodic=True),
        {"protocol": "all_at_once", "block_size": 4, "isometry": "tree"},
    ),
    "cluster ring on a line": (mp.states.cluster(5, periodic=True), {"connectivity": "line"}),
}


def t_gates(prepare):
    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        prepare()
        return qml.expval(qml.Z(0))

    return qml.estimator.estimate(circuit)().gate_counts.get("T", 0)


def angles_of(gates):
    return np.array([gate.data[0] for gate in gates if gate.name in ROTATIONS])


def other_than_quarter_turns(gates):
    return np.count_nonzero(abs(np.sin(2 * angles_of(gates))) > 1e-15)


def assert_none_is_idle(angles):
    assert all(abs(np.sin(angle / 2)) > 1e-9 for angle in angles)


@pytest.mark.parametrize("name", STABILISER_STATES)
def test_stabiliser_states_are_clifford(name):
    mps, options = STABILISER_STATES[name]
    gates, plan = oracle.assert_prepares(mps, **options)
    assert other_than_quarter_turns(gates) == 0
    assert_none_is_idle(angles_of(gates))
    assert t_gates(lambda: mp.MPSStatePrep(plan, range(mps.num_wires))) == 0
    assert plan.verify() == pytest.approx(1, abs=1e-12)

    exported = StabilizerState(qasm2.loads(plan.to_qasm(version=2)))
    vector = Statevector(exported.clifford.to_circuit()).reverse_qargs().data
    assert abs(np.vdot(vector, oracle.state(mps.tensors))) == pytest.approx(1)


@pytest.mark.parametrize("name", STABILISER_STATES)
def test_cnots_are_those_of_the_layout(name):
    mps, options = STABILISER_STATES[name]
    gates, plan = oracle.gates_of(mps, **options)
    layout = oracle.lowered(mp.MPSAnsatz(plan.angles, plan, range(mps.num_wires)))
    cnots = [[gate.wires for gate in some if gate.name == "CNOT"] for some in (gates, layout)]
    assert cnots[0] == cnots[1]


def test_ghz_is_one_rotation_and_keeps_its_complex_layout():
    plan = mp.plan(mp.states.ghz(5))
    assert dict(plan.to_qiskit().count_ops()) == {"cx": 4, "ry": 1}
    assert len(plan.angles) == 2 * 5 + 4 * 4


@pytest.mark.parametrize("state", [mp.states.ghz(20), mp.states.cluster(100)], ids=repr)
def test_long_chains_cost_no_t_gate(state):
    gates, plan = oracle.gates_of(state)
    overlap, _ = oracle.ChainSimulator(gates, state.num_wires).compare(state.tensors)
    assert overlap == pytest.approx(1)
    assert t_gates(lambda: mp.MPSStatePrep(plan, range(state.num_wires))) == 0


def test_clifford_pieces_follow_a_generic_one():
    """The first wires are in a random state, and the others copy the last of those."""
    head = oracle.gaussian(np.random.default_rng(0), 4, 2)
    amplitudes = {f"{k:02b}" + 6 * str(bit): head[k, bit] for k in range(4) for bit in (0, 1)}
    gates, _ = oracle.assert_prepares(mp.MPS.from_amplitudes(amplitudes), protocol="sequential")
    assert other_than_quarter_turns(gates) > 0
    assert other_than_quarter_turns([gate for gate in gates if min(gate.wires) > 4]) == 0


@pytest.mark.parametrize("amplitude", [1e-3, 1e-7])
def test_a_state_near_a_stabiliser_state_is_not_taken_for_it(amplitude):
    for amplitudes in ({"000": 1, "111": 1, "011": amplitude}, {"0": 1, "1": amplitude}):
        mps = mp.MPS.from_amplitudes(amplitudes)
        gates, _ = oracle.gates_of(mps)
        vector = oracle.simulate(gates, range(mps.num_wires))
        assert np.allclose(vector, oracle.state(mps.tensors), rtol=0, atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("connectivity", ["all", "line"])
def test_any_stabiliser_state_in_any_gauge_stays_exact(seed, connectivity):
    vector = Statevector(random_clifford(5, seed=seed).to_circuit()).data
    tensors = [np.array(tensor, complex) for tensor in mp.MPS.from_vector(vector).tensors]
    for bond in range(seed % 2 * 4):
        rank = tensors[bond].shape[2]
        gauge = oracle.gaussian(np.random.default_rng(seed), rank, rank)
        tensors[bond] = tensors[bond] @ gauge
        tensors[bond + 1] = np.tensordot(np.linalg.inv(gauge), tensors[bond + 1], 1)
    gates, _ = oracle.assert_prepares(mp.MPS(tensors), connectivity=connectivity)
    assert_none_is_idle(angles_of(gates))


@pytest.mark.parametrize(
    ("mps", "options"),
    [
        (mp.states.w(6), {"synthesis": "analytic"}),
        (states.molecule(), {"min_success": 1}),
        (mp.states.aklt(4), {"protocol": "all_at_once", "block_size": 2}),
        (mp.states.aklt(4), {"protocol": "amplified", "block_size": 2}),
    ],
    ids=["W", "molecule", "heralded", "amplified"],
)
def test_no_rotation_is_idle(mps, options):
    gates, plan = oracle.assert_prepares(mps, **options)
    assert_none_is_idle(angles_of(gates))
    exported = plan.to_qiskit(heralds="postselect").data
    assert_none_is_idle([one.params[0] for one in exported if one.params])


def test_fixed_zeros_go_and_open_ones_stay():
    plan = mp.plan(oracle.random_tensors(3, 2))
    row = np.zeros(len(plan.angles))
    row[:2] = 2 * np.pi, 0.4  # a whole turn, and an RZ on |0>
    idle = plan.with_angles(row)
    assert len(angles_of(oracle.lowered(mp.MPSStatePrep(idle, range(3))))) == 0
    assert set(idle.to_qiskit().count_ops()) == {"cx"}
    assert np.array_equal(idle.angles, row)
    assert idle.to_qiskit(parameters=True).num_parameters == len(row)
    assert len(angles_of(oracle.lowered(mp.MPSAnsatz(row, plan, range(3))))) == len(row)


def test_rotations_that_train_are_charged_for():
    site = torch.tensor([[[1.0], [0.0]]], dtype=torch.float64, requires_grad=True)
    assert t_gates(lambda: mp.MPSStatePrep([site], [0])) > 0
    assert t_gates(lambda: mp.MPSStatePrep([site.detach()], [0])) == 0


@pytest.mark.parametrize("seed", range(20))
def test_tidying_keeps_the_matrix_and_is_done_in_one_pass(seed):
    rng = np.random.default_rng(seed)
    listed = []
    for name in rng.choice([*ROTATIONS, *ROTATIONS, "CNOT"], 30):
        wires = tuple(rng.permutation(2)[: 2 if name == "CNOT" else 1].tolist())
        angle = rng.choice([0.3, -0.3, *(np.pi / 2 * np.arange(-8, 9))]) + 1e-12 * rng.normal()
        listed.append(Gate(str(name), wires, float(angle)))
    gates = Gates(2, tuple(listed), 0.2)
    tidy = tidied(gates, fresh=[1])
    for start in np.eye(4)[[0, 2]]:
        before, after = (
            oracle.simulate(gate_operators(one, [0, 1]), [0, 1], start) for one in (gates, tidy)
        )
        assert np.allclose(before, after, rtol=0, atol=1e-9)
    assert tidy.cnots == gates.cnots
    assert tidied(tidy, fresh=[1]).gates == tidy.gates


@pytest.mark.parametrize("seed", range(4))
def test_any_clifford_isometry_fits_a_generic_pattern(seed):
    source = np.eye(8)[:, ::2]
    image = Operator(random_clifford(3, seed=seed)).data @ source
    cnots = [(1, 2), (0, 1), (0, 2)] * 3
    gates, frame = clifford(cnots, source, image, any_frame=False)
    assert gates.cnots == cnots
    columns = [oracle.simulate(gate_operators(gates, range(3)), range(3), one) for one in source.T]
    assert np.allclose(np.transpose(columns) @ frame, image)


def test_too_few_cnots_and_other_matrices_are_declined():
    swap = qml.SWAP.compute_matrix()
    assert clifford([(0, 1)] * 2, np.eye(4), swap, any_frame=False) is None
    assert clifford([(0, 1)] * 3, np.eye(4), swap, any_frame=False) is not None
    assert clifford([(0, 1)] * 3, np.eye(4), np.diag([1, 1, 1, 1j]), any_frame=False) is None


@pytest.mark.parametrize("name", ROTATIONS)
def test_the_estimator_gets_the_same_gates_by_name(name):
    for count, kinds in enumerate(_NAMED_TURNS[name]):
        matrix = np.eye(2)
        for kind in kinds:
            matrix = kind.compute_matrix() @ matrix
        rotation = getattr(qml, name).compute_matrix(count * np.pi / 2)
        assert abs(np.vdot(matrix, rotation)) == pytest.approx(2)
