import pickle
import random

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep._circuit import compiler
from tests import oracle

TENSORS = oracle.random_tensors(8, 2, periodic=True)
RING, VECTOR = mp.MPS(TENSORS, periodic=True), oracle.state(TENSORS)
HERALDED = {"protocol": "all_at_once", "block_size": 4}
CERTAIN = [{"protocol": "sequential"}, {"protocol": "amplified", "block_size": 4}]
OBSERVABLE = qml.Z(0) @ qml.X(3) + qml.Y(5)
EXACT = oracle.expectations(torch.tensor(VECTOR), [OBSERVABLE]).item()


@pytest.fixture(params=[False, True], ids=["classic", "graph"])
def graph(request):
    with qml.decomposition.toggle_graph_ctx(request.param):
        yield


def qnode(device, options, **settings):
    @qml.qnode(
        qml.device(device, wires=8, **({} if "tensor" in device else {"seed": 1})), **settings
    )
    def circuit():
        mp.MPSStatePrep(RING, range(8), **options)
        return qml.expval(OBSERVABLE)

    return circuit


@pytest.mark.parametrize("options", [HERALDED, *CERTAIN], ids=str)
@pytest.mark.parametrize(
    "device", ["default.qubit", "lightning.qubit", "default.mixed", "default.tensor"]
)
def test_simulators_agree_and_never_synthesise(device, options, graph, monkeypatch):
    mp.plan(RING, **options)  # a fresh plan, with no gates yet
    monkeypatch.setattr(compiler, "synthesise", None)
    assert qnode(device, options)() == pytest.approx(EXACT, abs=1e-10)
    if device != "default.tensor":
        assert qnode(device, options, shots=20_000)() == pytest.approx(EXACT, abs=0.04)


@pytest.mark.parametrize("options", [{}, {"protocol": "sequential"}], ids=str)
def test_hundred_wires_on_default_tensor(options):
    tensors = oracle.random_tensors(100, 2, seed=2)

    @qml.qnode(qml.device("default.tensor", wires=100, method="mps"))
    def circuit():
        mp.MPSStatePrep(tensors, range(100), **options)
        return [qml.expval(qml.X(wire)) for wire in (0, 50, 99)]

    for wire, value in zip((0, 50, 99), circuit(), strict=True):
        flipped = [t[:, ::-1] if k == wire else t for k, t in enumerate(tensors)]
        expected = np.exp(
            oracle.log_overlap(tensors, flipped) - oracle.log_overlap(tensors, tensors)
        )
        assert value == pytest.approx(expected.real, abs=1e-6)


@pytest.mark.parametrize("options", [HERALDED, *CERTAIN], ids=str)
def test_operator_is_valid_and_lowers(options, graph):
    op = mp.MPSStatePrep(RING, range(8), **options)
    qml.ops.functions.assert_valid(op, skip_differentiation=True, skip_capture=True)
    restored = pickle.loads(pickle.dumps(op))
    assert restored == op and hash(restored) == hash(op)
    oracle.assert_prepares(RING, **options)


def test_different_states_are_different_operators():
    other = mp.MPS([TENSORS[0] * [1, 1 + 1e-9], *TENSORS[1:]], periodic=True)
    ops = [mp.MPSStatePrep(state, range(8)) for state in (RING, other)]
    assert ops[0] != ops[1] and ops[0].hash != ops[1].hash
    assert mp.MPSStatePrep(mp.plan(RING), range(8)) == ops[0]


def test_stages_read_like_the_paper():
    stages = mp.MPSStatePrep(RING, range(8), **HERALDED).decomposition()
    names = ["FixedPointPair", "Correction", "Herald", "BlockIsometry"]
    assert [stage.name for stage in stages] == ["ZeroState", *np.repeat(names, 2)]
    drawing = qml.drawer.tape_text(qml.tape.QuantumScript(stages))
    assert all(label in drawing for label in ("|0⟩", "Pair", "Correction", "Herald", "Isometry"))
    specs = qml.specs(qnode("default.qubit", HERALDED))()
    assert specs.resources.gate_types == {"MPSStatePrep": 1}


@pytest.mark.parametrize("device_wires", [None, list("hgfedcba")])
def test_site_k_is_on_wire_k(device_wires):
    wires = list("cafbhdge")

    @qml.qnode(qml.device("default.qubit", wires=device_wires))
    def circuit():
        op = mp.MPSStatePrep(RING, range(8), **HERALDED)
        qml.map_wires(op, dict(enumerate(wires)), queue=True, replace=True)
        return qml.state()

    order = [wires.index(wire) for wire in device_wires or wires]
    assert np.allclose(circuit(), VECTOR.reshape([2] * 8).transpose(order).ravel())


@pytest.mark.parametrize("limit", [2, 3, 4])
def test_lowering_by_size_keeps_the_state(limit):
    mps = mp.MPS(oracle.random_tensors(9, [2, 4, 8, 4, 2, 2, 4, 2]))

    @qml.transforms.decompose(stopping_condition=lambda op: len(op.wires) <= limit)
    @qml.qnode(qml.device("default.qubit", wires=9))
    def circuit():
        mp.MPSStatePrep(mps, range(9))
        return qml.state()

    assert np.allclose(circuit(), oracle.state(mps.tensors), atol=1e-8)


@pytest.mark.parametrize("options", CERTAIN, ids=str)
def test_adjoint_undoes_the_state(options, graph):
    undoing = qml.adjoint(mp.MPSStatePrep(RING, range(8), **options))
    assert oracle.simulate(oracle.lowered(undoing), range(8), VECTOR)[0] == pytest.approx(1)
    tape = qml.tape.QuantumScript([qml.StatePrep(VECTOR, range(8)), undoing], [qml.state()])
    assert qml.execute([tape], qml.device("lightning.qubit", wires=8))[0][0] == pytest.approx(1)


@pytest.mark.parametrize("state", [oracle.random_tensors(4, 2), [np.diag([1, 1e-3j]), np.eye(2)]])
@pytest.mark.parametrize("values", [(1,), (1, 0)])
def test_control_keeps_the_phase(state, values, graph):
    controls, width = range(len(values)), len(values) + len(state)
    op = qml.ctrl(mp.MPSStatePrep(state, range(len(values), width)), controls, values)
    expected = np.zeros((2 ** len(values), 2 ** len(state)), complex)
    expected[:, 0] = 1
    expected[len(expected) // 2] = oracle.state(mp.MPS(state).tensors)
    tape = qml.tape.QuantumScript([*map(qml.Hadamard, controls), op], [qml.state()])
    (simulated,) = qml.execute([tape], qml.device("default.qubit", wires=width))
    for result in (simulated, oracle.simulate(oracle.lowered(*tape.operations), range(width))):
        assert np.allclose(result * np.sqrt(len(expected)), expected.ravel(), atol=1e-8)


@pytest.mark.parametrize("wrap", [qml.adjoint, lambda op: qml.ctrl(op, ["a", "b"])])
def test_heralds_cannot_be_inverted_or_controlled(wrap, graph):
    with pytest.raises(ValueError, match="min_success=1"):
        wrap(mp.MPSStatePrep(RING, range(8), **HERALDED))
    with pytest.raises(ValueError, match="min_success=1"):
        wrap(mp.MPSStatePrep)(RING, range(8), **HERALDED)


@pytest.mark.parametrize("wires", [range(7), range(9), [0] * 8])
def test_wrong_wires(wires):
    with pytest.raises(ValueError, match="wires"):
        mp.MPSStatePrep(RING, wires)


def test_no_global_state_changes():
    def snapshot():
        numpy_state = np.random.get_state()[1:3]  # noqa: NPY002
        return pickle.dumps((numpy_state, random.getstate(), torch.get_rng_state().tolist()))

    before, threads = snapshot(), torch.get_num_threads()
    mps = mp.states.haar(7, 3)
    mp.plan(mps, protocol="all_at_once").verify()
    layer = mp.MPSLayer(mps, qml.Z(0), lambda w: qml.RX(w[0], 0), {"w": [0.3]}, trainable=True)
    layer().backward()
    mp.qpd.expval(mp.states.aklt(8), qml.Z(0), samples=20, shots=2)
    assert snapshot() == before
    assert (torch.get_default_dtype(), torch.get_num_threads()) == (torch.float32, threads)
