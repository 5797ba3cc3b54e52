"""A herald is a unitary to simulators and a measurement once lowered. Every route must agree."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle

TENSORS = oracle.random_tensors(8, 2, periodic=True)
PLAN = mp.plan(mp.MPS(TENSORS, periodic=True), protocol="all_at_once", block_size=4)
OBSERVABLE = qml.Z(0) @ qml.X(3) + qml.Y(5)
EXACT = oracle.expectations(oracle.torch_state(TENSORS), [OBSERVABLE]).item()
SECTORS = oracle.direct_sum(*(oracle.random_tensors(1, 1, seed=k)[0] * (1 + k) for k in range(2)))


def qnode(device="default.qubit", measure=lambda: qml.expval(OBSERVABLE), shots=None, **settings):
    @qml.qnode(qml.device(device, wires=8, **settings), shots=shots)
    def circuit():
        mp.MPSStatePrep(PLAN, range(8))
        return measure()

    return circuit


@pytest.mark.parametrize(
    "options",
    [
        {"protocol": "all_at_once"},
        {"protocol": "split", "split_size": 2},
        {"protocol": "split", "split_size": 1},
        {"protocol": "split", "split_size": 4},
        {"protocol": "split", "split_size": 2, "amplify_splits": True},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "mps",
    [
        mp.MPS(oracle.random_tensors(12, 2)),
        mp.MPS(oracle.random_tensors(12, 2, periodic=True), periodic=True),
        mp.MPS.uniform(SECTORS, 12),
    ],
    ids=["open", "ring", "sectors"],
)
def test_simulators_get_only_unitaries(mps, options):
    template = mp.MPSStatePrep(mps, range(12), block_size=3, **options)
    gates = [gate for stage in template.decomposition() for gate in _leaves(stage)]
    for matrix in (gate.matrix() for gate in gates):
        assert np.allclose(matrix.conj().T @ matrix, np.eye(len(matrix)))
    tape = qml.tape.QuantumScript(gates, [qml.state()])
    (vector,) = qml.execute([tape], qml.device("lightning.qubit", wires=12))
    assert np.allclose(vector, oracle.state(mps.tensors), atol=1e-9)


def _leaves(stage):
    return [stage] if stage.has_matrix else stage.decomposition()


@pytest.mark.parametrize("keep", ["Herald", "Correction", "FixedPointPair"])
def test_any_kind_of_stage_may_stay_unlowered(keep):
    circuit = qml.transforms.decompose(qnode(), gate_set={*oracle.GATES, keep})
    circuit = circuit.update(device=qml.device("default.qubit"))
    assert circuit() == pytest.approx(EXACT)


@pytest.mark.parametrize("wrap", [lambda f: qml.prod(f), qml.compile], ids=["prod", "compile"])
def test_gradient_of_a_gate_before_a_wrapped_herald(wrap):
    def prepare():
        mp.MPSStatePrep(PLAN, range(8))
        qml.X(0)

    @qml.qnode(qml.device("lightning.qubit", wires=9))
    def circuit(angle):
        qml.RY(angle, 8)
        wrap(prepare)()
        return qml.expval(qml.Z(8))

    angle = torch.tensor(0.7, requires_grad=True)
    circuit(angle).backward()
    assert angle.grad.item() == pytest.approx(-np.sin(0.7), abs=1e-6)


@pytest.mark.slow  # for quimb's search of a contraction order
@pytest.mark.filterwarnings("ignore::UserWarning:cotengra")  # about its optional packages
def test_light_cones_of_default_tensor():
    expected = oracle.expectations(oracle.torch_state(TENSORS), [qml.Z(0)]).item()
    circuit = qnode("default.tensor", lambda: qml.expval(qml.Z(0)), method="tn")
    assert circuit() == pytest.approx(expected)


def test_qpd_refuses_a_device_that_takes_projections_for_unitary():
    with pytest.raises(ValueError, match="method='mps'"):
        device = qml.device("default.tensor", method="tn")
        mp.qpd.expval(mp.states.aklt(8), qml.Z(0), samples=4, device=device)


def test_folding_is_simulated_but_not_lowered():
    folded = qml.noise.fold_global(qml.compile(qnode()), 3)
    assert folded() == pytest.approx(EXACT)
    with pytest.raises(ValueError, match="min_success=1"):
        mp.lower(folded)()


def test_transforms_that_read_matrices():
    assert qml.transforms.unitary_to_rot(qml.compile(qnode()))() == pytest.approx(EXACT)


def test_noise_after_is_exact_and_noise_before_keeps_the_norm():
    circuit = qnode("default.mixed", lambda: qml.expval(qml.Y(5)))
    noisy = qml.noise.insert(circuit, qml.PhaseFlip, 0.1, position="end")
    assert noisy() == pytest.approx(0.8 * circuit())
    noisy = qml.noise.insert(qnode("default.mixed", qml.probs), qml.BitFlip, 0.1, position="start")
    assert noisy().sum() == pytest.approx(1)
    with qml.queuing.AnnotatedQueue(), pytest.raises(ValueError, match="lower first"):
        qml.BitFlip(0.1, 0)
        mp.MPSStatePrep(PLAN, range(8))


def test_lowered_heralds_are_real_measurements():
    circuit = mp.lower(qnode(shots=3000, seed=1).update(mcm_method="tree-traversal"))
    assert circuit() == pytest.approx(EXACT, abs=0.15)


@pytest.mark.parametrize("measure", [qml.counts, qml.probs])
def test_lowered_batch(measure):
    @mp.lower
    @qml.qnode(qml.device("default.qubit", seed=0), shots=20)
    def circuit(angles):
        mp.MPSStatePrep(PLAN, range(8))
        qml.RY(angles, 0)
        return measure(wires=[0])

    assert len(circuit(np.array([0.1, 0.2, 0.3]))) == 3


@pytest.mark.parametrize("method", [None, "tree-traversal"])
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("measure", [lambda: qml.expval(qml.Z(0)), qml.sample, qml.counts])
def test_every_shot_failing_gives_the_probability(device, measure, method):
    plan = mp.plan(mp.states.w(15), protocol="all_at_once", block_size=3)

    @qml.set_shots(1)
    @mp.lower
    @qml.qnode(qml.device(device, wires=15, seed=0), mcm_method=method)
    def circuit():
        qml.prod(mp.MPSStatePrep(plan, range(15)), qml.I(0))
        return measure()

    with pytest.raises(RuntimeError, match=f"probability is {plan.success_probability:.3g}"):
        circuit()
