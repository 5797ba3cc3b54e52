import copy
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep._circuit import sweep
from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._interface.plan import identity_of, joined_gates, state_of
from pl_mpsprep._operators.stages import gate_operators
from pl_mpsprep._planning.candidate import angled
from pl_mpsprep._state.mps import frozen
from pl_mpsprep._synthesis.gates import Gate, Gates
from tests import oracle, states

RING = mp.MPS(oracle.random_tensors(8, 2, periodic=True), periodic=True)
SMALL = mp.MPS(oracle.random_tensors(3, 2))
OBSERVABLE = qml.X(0) @ qml.Z(2) + 0.5 * qml.Y(1)
CASES = {
    "exact": (mp.MPS(oracle.random_tensors(6, 4)), {"min_success": 1}),
    "qutrits": (mp.MPS(oracle.random_tensors(3, 2, physical=3)), {"connectivity": "line"}),
    "truncated": (states.heisenberg(6), {"protocol": "sequential", "min_fidelity": 0.8}),
    "amplified": (RING, {"protocol": "amplified", "block_size": 4}),
    "molecule": (states.molecule(), {"min_success": 1}),
    "one wire": (mp.MPS.from_vector([0.6, 0.8j]), {}),
    "no CNOT": (mp.MPS(oracle.random_tensors(3, 1)), {}),
    "no gate": (mp.MPS.from_vector([1, 0, 0, 0]), {}),
    "loaded": (RING, None),
}


@cache
def planned(name):
    mps, options = CASES[name]
    if options is None:
        return mps, mp.Plan.load(Path(__file__).parent / "format_1_fitted.plan")
    return mps, mp.plan(mps, **options)


def run(angles, plan):
    wires = range(plan.num_wires)
    gates = oracle.lowered(mp.MPSAnsatz(angles, plan, wires))
    return oracle.simulate(gates, wires), [op.wires for op in gates if op.name == "CNOT"]


@pytest.mark.parametrize("names", [("RY",), ("RX", "RY", "RZ")])
@pytest.mark.parametrize("is_real", [None, False])
def test_any_gates_fit_the_pattern(names, is_real):
    rng, listed = np.random.default_rng(0), []
    for name in rng.choice(["CNOT", *names], 80).tolist():
        wires = tuple(rng.permutation(4)[: 1 + (name == "CNOT")].tolist())
        listed.append(Gate(name, wires, rng.choice([np.pi, -np.pi / 2, rng.normal()])))
    ansatz, angles = Ansatz.of(gates := Gates(4, tuple(listed)), is_real)
    assert ansatz.is_real == (names == ("RY",) and is_real is None)
    assert angles.shape == (ansatz.size,) and list(ansatz.cnots) == gates.cnots
    both = (gate_operators(one, range(4)) for one in (gates, ansatz.gates(angles)))
    assert abs(np.vdot(*(oracle.simulate(one, range(4)) for one in both))) == pytest.approx(1)
    assert Ansatz.of(ansatz.gates(0 * angles))[0] == ansatz


@pytest.mark.parametrize("name", CASES)
def test_angles_give_the_plan_and_other_angles_another(name):
    mps, plan = planned(name)
    target, (vector, cnots) = oracle.state(mps.tensors), run(plan.angles, plan)
    own = oracle.lowered(mp.MPSStatePrep(plan, range(plan.num_wires)))
    assert cnots == [op.wires for op in own if op.name == "CNOT"]
    assert abs(np.vdot(target, vector)) ** 2 == pytest.approx(plan.fidelity, abs=1e-9)
    angles = plan.angles + 0.05 * np.random.default_rng(0).normal(size=len(plan.angles))
    gates, moved = oracle.assert_within(mps, plan.with_angles(angles))
    assert np.array_equal(moved.angles, angles) and moved.fidelity != plan.fidelity
    vector = oracle.simulate(gates, range(plan.num_wires))
    assert abs(np.vdot(vector, run(angles, plan)[0])) == pytest.approx(1)
    assert np.allclose(oracle.state(state_of(moved).sites), vector)


def test_a_deep_circuit_between_distant_wires_at_a_large_bond():
    rng, mps = np.random.default_rng(0), mp.MPS(oracle.random_tensors(12, 32))
    cnots = tuple(tuple(rng.permutation(12)[:2].tolist()) for _ in range(150))
    ansatz = Ansatz(12, cnots, False)
    candidate = angled(gates := ansatz.gates(rng.normal(size=ansatz.size)), frozen(mps))
    vector = oracle.simulate(gate_operators(gates, range(12)), range(12))
    assert candidate.fidelity == pytest.approx(abs(np.vdot(oracle.state(mps.tensors), vector)) ** 2)


def test_a_deep_circuit_on_many_wires():
    mps = mp.MPS(oracle.random_tensors(30, 4))
    plan = mp.plan(mps, protocol="sequential")
    moved = plan.with_angles(plan.angles + 0.01)
    gates = oracle.lowered(mp.MPSStatePrep(moved, range(30)))
    overlap, _ = oracle.ChainSimulator(gates, 30).compare(mps.tensors)
    assert 0.1 < moved.fidelity < 1 and overlap == pytest.approx(moved.fidelity**0.5)


def test_the_orders_of_contraction_agree_and_too_wide_is_refused(monkeypatch):
    _, plan = planned("loaded")
    clusters = list(sweep._clusters(joined_gates(plan)))
    along = sweep._along_wires(clusters, RING.tensors)
    assert np.exp(sweep._back_in_time(clusters, RING.tensors, 1 << 20) - along) == pytest.approx(1)
    dense = sweep._along_wires(sweep._as_vector(joined_gates(plan)), RING.tensors)
    assert np.exp(dense - along) == pytest.approx(1)
    monkeypatch.setattr(sweep, "_MAX_OVERLAP_ENTRIES", 4)
    with pytest.raises(ValueError, match="too deep and too wide"):
        plan.with_angles(plan.angles)


def test_plans_that_differ_only_in_angles_stay_apart(tmp_path):
    plan = mp.plan(mp.MPS.from_vector([0, 0, 0, 1]))
    size = len(plan.angles)
    first, second = (plan.with_angles(np.eye(size)[0] * angle) for angle in (0, 1))
    assert first.fidelity == second.fidelity == 0 and len({plan, first, second}) == 3
    assert identity_of(first) != identity_of(second)
    assert mp.plan(mp.MPS.from_vector([0, 0, 0, 1])).fidelity == 1
    for one in (first, second):
        one.save(tmp_path / "a.plan")
        for again in (mp.Plan.load(tmp_path / "a.plan"), pickle.loads(pickle.dumps(one))):
            assert again == one and np.array_equal(again.angles, one.angles)
        assert "fitted" in str(one) and one.verify() == 0


def test_a_pickle_holds_the_very_gates_once_their_angles_are_out(monkeypatch):
    plan = mp.plan(SMALL)
    angles = plan.angles
    monkeypatch.setattr("pl_mpsprep._cache._kept", {})
    monkeypatch.setattr("pl_mpsprep._interface.plan.choose", None)
    assert np.array_equal(pickle.loads(pickle.dumps(plan)).angles, angles)


def test_angles_are_copied_and_read_only():
    plan = mp.plan(SMALL)
    for given in (plan.angles.copy(), torch.tensor(plan.angles, requires_grad=True)):
        made = plan.with_angles(given)
        (given.detach() if torch.is_tensor(given) else given)[:] = 0
        assert np.array_equal(made.angles, plan.angles)
    assert plan.with_angles(plan.angles.tolist()) == made
    with pytest.raises(ValueError, match="read-only"):
        plan.angles[0] = 1


def circuit(plan, device="default.qubit", **keywords):
    @qml.qnode(qml.device(device, wires=3), **keywords)
    def value(angles):
        mp.MPSAnsatz(angles, plan, range(3))
        return qml.expval(OBSERVABLE)

    return value


@cache
def slopes():
    """Two rows of angles, the second with zeros, and their values and gradients."""
    plan, matrix = mp.plan(SMALL), qml.matrix(OBSERVABLE, wire_order=range(3))
    size = len(plan.angles)
    rows = np.array([plan.angles + 0.1, plan.angles * (np.arange(size) % 3 == 0)])

    def value(angles):
        vector = run(angles, plan)[0]
        return np.vdot(vector, matrix @ vector).real

    shifts = np.eye(size) * np.pi / 2
    gradients = [[(value(row + s) - value(row - s)) / 2 for s in shifts] for row in rows]
    return plan, rows, np.array([*map(value, rows)]), np.array(gradients)


def gradient(interface, function, angles):
    if interface == "torch":
        function(tensor := torch.tensor(angles, requires_grad=True)).sum().backward()
        return tensor.grad
    if interface == "autograd":
        return qml.grad(lambda x: qml.math.sum(function(x)))(qml.numpy.array(angles))
    jax = pytest.importorskip("jax")
    with jax.experimental.enable_x64():
        slope = jax.grad(lambda x: function(x).sum())
        return (jax.jit(slope) if interface == "jit" else slope)(jax.numpy.array(angles))


@pytest.mark.parametrize("interface", ["torch", "autograd", "jax", "jit"])
@pytest.mark.parametrize(
    ("device", "method"),
    [
        ("default.qubit", "backprop"),
        ("default.qubit", "adjoint"),
        ("default.qubit", "parameter-shift"),
        ("lightning.qubit", "adjoint"),
        ("lightning.qubit", "parameter-shift"),
    ],
)
@pytest.mark.parametrize("rows", [1, slice(None)], ids=["one", "batch"])
def test_it_trains(interface, device, method, rows, double_precision):
    plan, angles, values, expected = slopes()
    value = circuit(plan, device, diff_method=method)
    assert np.allclose(value(angles[rows]), values[rows])
    if method == "parameter-shift" and rows != 1:  # PennyLane shifts no broadcast parameter
        value = qml.transforms.broadcast_expand(value)
    assert np.allclose(gradient(interface, value, angles[rows]), expected[rows], atol=1e-8)


def test_it_is_an_ordinary_template():
    plan, rows, values, expected = slopes()
    qml.ops.functions.assert_valid(
        op := mp.MPSAnsatz(rows[0], plan, list("abc")), skip_capture=True
    )
    assert qml.equal(copy.deepcopy(op), op)
    value = circuit(plan)
    assert np.allclose(mp.lower(value)(rows), values)
    assert np.allclose(gradient("torch", lambda x: value(list(x)), rows[0]), expected[0])
    assert np.allclose(torch.func.grad(value)(torch.tensor(rows[0])), expected[0])
    assert "MPSAnsatz" in qml.draw(value)(rows[0])
    counts = qml.specs(value, level="device")(rows[0])["resources"].gate_types
    assert counts["CNOT"] == plan.resources().cnot_count

    @qml.qnode(qml.device("default.qubit"))
    def kernel(first, second):
        mp.MPSAnsatz(first, plan, list("abc"))
        qml.adjoint(mp.MPSAnsatz)(second, plan, list("abc"))
        return qml.probs()

    overlaps = [abs(np.vdot(run(rows[0], plan)[0], run(row, plan)[0])) ** 2 for row in rows]
    for version in (kernel, mp.lower(kernel)):
        assert np.allclose(version(rows[0], rows)[:, 0], overlaps)


def test_bad_angles_and_heralds_are_refused():
    plan = mp.plan(SMALL)
    good = plan.angles
    for angles, message in [
        (good[1:], "shape"),
        (0.5, "shape"),
        (good[None, None], "shape"),
        (good[None][:0], "shape"),
        (good * np.nan, "NaN"),
        (torch.tensor(good + np.inf, requires_grad=True), "infinity"),
        (qml.numpy.array(good * np.nan), "NaN"),
        (good + 1j, "real"),
        (None, "numbers"),
    ]:
        for use in (plan.with_angles, lambda angles: mp.MPSAnsatz(angles, plan, range(3))):
            with pytest.raises(ValueError, match=f"angles.*{message}"):
                use(angles)
    with pytest.raises(ValueError, match="shape"):
        plan.with_angles([good])
    with pytest.raises(ValueError, match="wires has 2"):
        mp.MPSAnsatz(good, plan, range(2))
    with pytest.raises(ValueError, match="a Plan"):
        mp.MPSAnsatz(good, SMALL, range(3))
    heralded = mp.plan(RING, protocol="all_at_once", block_size=4)
    for use in (heralded.with_angles, lambda angles: mp.MPSAnsatz(angles, heralded, range(8))):
        with pytest.raises(ValueError, match="min_success=1"):
            use(good)
