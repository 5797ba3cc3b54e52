"""Drawn circuits on every route. Set PL_MPSPREP_CIRCUITS for a longer run of both tests.

On plain simulators the judge is a contraction of each gate's own matrix, and for gradients its
difference quotient along a drawn direction. On any other device it is a plain QNode there, whose
decomposition of a gate may differ from the matrix: a fractional power may take another branch, and
the inverse of a subclass of RX is an RX.
"""

import os
from contextlib import suppress
from functools import partial, reduce
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane.ops.op_math import controlled

import pl_mpsprep as mp
from pl_mpsprep._reading import circuits as reading
from pl_mpsprep._training import cones, views
from tests import oracle
from tests.plugins import Drifting, Plugin, after, on_readout, real_gates
from tests.training.forms import FORMS

CASES = int(os.environ.get("PL_MPSPREP_CIRCUITS", len(FORMS)))
DEVICE_CASES = int(os.environ.get("PL_MPSPREP_CIRCUITS", 21))
KINDS = ["fixed", "qpd", "plan", "angles", "qpd", "tensors", "inputs"]
OTHERS = ["subclass", "plugin", "mixed readout", "reference.qubit"]
WIDTH, STEP = 5, 2e-6
LABELS = [0, 1, 2, 3, 4, "a", "b", -1, 17]
# The costly routes come less often.
ROUTES = ["whole", "cones", "batch"] * 5 + ["plugin", "contraction"] * 2 + ["shifts", "circuits"]
WRAPPERS = {
    "adjoint": lambda op, spare: qml.adjoint(op),
    "square": lambda op, spare: qml.pow(op, 2),
    "inverse cube": lambda op, spare: qml.pow(qml.adjoint(op), 3),
    "ctrl": lambda op, spare: qml.ops.Controlled(op, spare[:1]) if spare else op,
    "ctrl on 0": lambda op, spare: qml.ops.Controlled(op, spare[:1], [0]) if spare else op,
    "ctrl by all": lambda op, spare: (
        qml.ops.Controlled(op, spare, [1, 0, 0, 1][: len(spare)]) if spare else op
    ),
}


def pick(rng, options):
    return options[rng.integers(len(options))]


def contracted(operators, vector, wires):
    for op in operators:
        axes, count = [wires.index(wire) for wire in op.wires], len(op.wires)
        tensor = matrix_of(op).reshape((2,) * 2 * count)
        vector = np.tensordot(
            tensor, vector.reshape([2] * len(wires)), (range(count, 2 * count), axes)
        )
        vector = np.moveaxis(vector, range(count), axes)
    return vector.ravel()


def matrix_of(op):
    """The operator's own matrix. A wrapped template has none, so it takes that of its base."""
    if op.has_matrix or not isinstance(op, qml.ops.Controlled | qml.ops.Adjoint | qml.ops.Pow):
        return np.asarray(qml.matrix(op, wire_order=op.wires))
    base = qml.QubitUnitary(matrix_of(op.base), op.base.wires)
    if isinstance(op, qml.ops.Controlled):
        return qml.ops.Controlled(base, op.control_wires, op.control_values).matrix()
    return np.linalg.matrix_power(base.matrix(), getattr(op, "z", -1))


def drawn_circuit(rng, first, wires, count):
    steps = []
    for name in [first, *rng.choice(list(FORMS), count - 1)]:
        order = [wires[k] for k in rng.permutation(len(wires))]
        steps.append(
            (str(name), order, rng.choice(list(WRAPPERS), pick(rng, [0, 0, 1, 1, 2])).tolist())
        )

    def circuit(p):
        for row, (name, order, wrappers) in zip(p, steps):
            width, form = FORMS[name]
            op = form(row, order[:width])
            for wrapper in wrappers:
                op = WRAPPERS[wrapper](op, [wire for wire in order if wire not in op.wires])

    return circuit, steps


def drawn_tensors(rng, *, periodic, skewed):
    """Tensors in a drawn gauge and scale, and the same state with neither."""
    bond = 2 if periodic else pick(rng, [2, 2, 3])
    plain = oracle.random_tensors(WIDTH, bond, periodic=periodic, seed=rng.integers(1 << 30))
    plain = [tensor.real for tensor in plain] if rng.random() < 0.25 else plain
    skew, scale = (pick(rng, [1, 1e-2, 1e-5]), pick(rng, [1, 1e-12, 1e9])) if skewed else (1, 1)
    gauges = [np.diag(rng.permutation(np.geomspace(1, skew, len(tensor)))) for tensor in plain]

    def gauged(tensors):
        sides = zip(tensors, gauges, gauges[1:] + gauges[:1])
        return [scale * np.tensordot(np.linalg.inv(a), t, 1) @ b for t, a, b in sides]

    return gauged(plain), gauged([rng.normal(size=tensor.shape) * tensor.std() for tensor in plain])


def drawn_case(number):
    rng, route = np.random.default_rng(number), ROUTES[number % len(ROUTES)]
    wires = pick(rng, [list(range(WIDTH)), rng.permutation(WIDTH).tolist(), None])
    wires = wires or [LABELS[k] for k in rng.permutation(len(LABELS))[:WIDTH]]
    is_costly, is_qpd = route in ("shifts", "circuits"), route in ("contraction", "circuits")
    count = 1 if is_costly else int(rng.integers(1, 4))
    circuit, steps = drawn_circuit(rng, list(FORMS)[number % len(FORMS)], wires, count)
    angles = rng.normal(size=(count, 6)) * pick(rng, [2, 2, 2, 1e-9, 0])
    angles += pick(rng, [0, 0, 0, np.pi, 2 * np.pi])
    a, b, c, *_ = (wires[k] for k in rng.permutation(WIDTH))
    unit, half = pick(rng, [1, 1, 1e-9, 1e6]), oracle.gaussian(rng, 2, 2)
    observables = [
        unit * (qml.Z(a) @ qml.X(b) + 0.5 * qml.Y(c) + 0.2 * qml.I(a)),
        qml.Hermitian(unit * (half + half.conj().T), [b]),
    ]
    name = "default.mixed" if route == "shifts" else pick(rng, ["lightning.qubit", "default.qubit"])
    own = [*rng.permutation(WIDTH).tolist(), "spare"][: WIDTH + (route != "shifts")]
    device = qml.device(name, wires=own) if rng.random() < 0.3 and not is_qpd else name
    periodic = route in ("whole", "cones") and rng.random() < 0.3 or route == "contraction"
    tensors, nudges = drawn_tensors(rng, periodic=periodic, skewed=route != "batch")
    if route == "batch":
        tensors, nudges = (
            [oracle.gaussian(rng, int(rng.integers(1, 4)), 1 << WIDTH)] for _ in "ab"
        )
        nudges = [np.resize(nudges[0], tensors[0].shape)]
    dtype = pick(rng, [torch.float64, torch.float64, torch.float32])
    trains = route == "batch" or (route in ("whole", "cones", "contraction") and rng.random() < 0.5)
    recording, narrow = rng.random() < 0.8, pick(rng, [6, 6, 1])
    return SimpleNamespace(**locals())


def strict_plugin(wires):
    return Plugin(wires[::-1], ("CNOT", "RX", "RY", "RZ"))


def sent_by_a_qnode(op, wires):
    """The gates that the plugin gets for an operator, or that itself if PennyLane finds none."""

    @qml.qnode(device := strict_plugin(wires), shots=1)
    def qnode():
        qml.Identity(wires), qml.apply(op)
        return qml.sample(wires=wires)

    with suppress(Exception):
        qnode()
    return device.tapes[0].operations[1:] if device.tapes else [op]


def expected(case, angles, tensors):
    if case.route == "batch":
        vectors = [row / np.linalg.norm(row) for row in tensors[0]]
    else:
        vectors = [oracle.state(tensors)]
    operators = qml.tape.make_qscript(case.circuit)(angles).operations
    if case.route == "plugin":
        sent = (gate for op in operators for gate in sent_by_a_qnode(op, case.wires))
        operators = [gate for gate in sent if gate.name != "GlobalPhase"]
    finals = [contracted(operators, vector, case.wires) for vector in vectors]
    rows = [[np.vdot(v, contracted([o], v, case.wires)) for o in case.observables] for v in finals]
    return np.real(rows).ravel() / case.unit, finals


def layer_of(case):
    state = None if case.route == "batch" else mp.MPS(case.tensors, case.periodic)
    model = state, case.observables, case.circuit, {"p": case.angles}
    shared = {"wires": case.wires, "dtype": case.dtype, "device": case.device}
    shared["trainable"] = case.trains and state is not None
    if case.route == "contraction":  # all the terms of a ring in one block
        return mp.qpd.QPDLayer(*model, method=case.route, block_size=5, samples=256, **shared)
    if case.route == "circuits":
        return mp.qpd.QPDLayer(*model, method=case.route, block_size=5, **shared)
    if case.route == "plugin":
        shared |= {"device": strict_plugin(case.wires), "shots": 1, "protocol": "sequential"}
        model = state, qml.Z(case.wires[0]), *model[2:]
    return mp.MPSLayer(*model, **shared)


def force(case, patch):
    # Operators on more wires than these are decomposed, or have their controls unfolded.
    patch.setattr("pl_mpsprep._reading.gates._FOLDED_WIRES", case.narrow)
    patch.setattr(reading, "NARROW", case.narrow)
    if case.route == "cones":
        patch.setattr(views, "_ALWAYS_WHOLE", 0)
        patch.setattr(views, "_SET_UP", -(1 << 40))
        patch.setattr(views, "vector_values", None)
        patch.setattr(cones, "_SHARED_SIZE", pick(case.rng, [1, 1 << 12]))


@pytest.mark.parametrize("number", sorted({*range(CASES), 416, 960, 1319, 1424}))
def test_every_route_gives_what_the_matrices_give(number, monkeypatch):
    force(case := drawn_case(number), monkeypatch)
    layer, label = layer_of(case), (case.route, case.steps)
    inputs = [torch.tensor(case.tensors[0], requires_grad=True)] if case.route == "batch" else []
    weights = layer.weights["p"]
    # In single precision, the truth is that of the numbers as they are stored.
    angles = weights.detach().double().numpy().copy()
    tensors = case.tensors if inputs else [t.detach().numpy() for t in layer.mps.tensors]
    wanted, finals = expected(case, angles, tensors)
    with torch.set_grad_enabled(case.recording and case.route != "plugin"):
        values = layer(*inputs).flatten() / case.unit
    assert np.array_equal(weights.detach().numpy(), angles)
    if case.route == "plugin":
        (tape, *_) = layer._device.tapes
        gates = [gate for gate in tape.operations if gate.name != "Identity"]
        layer._device.tapes = [tape.copy(operations=gates)]
        assert layer._device.cnots()
        overlap = np.vdot(finals[0], oracle.simulate(gates, case.wires))
        assert abs(overlap) == pytest.approx(1, abs=1e-9), label
        return
    rounding = 1e-6 if values.dtype == torch.float32 else 0
    assert values.tolist() == pytest.approx(wanted, abs=1e-9 + rounding), label
    if not case.recording:
        return

    mix, turn = case.rng.normal(size=len(wanted)), case.rng.normal(size=angles.shape)
    ends = (
        expected(
            case, angles + h * turn, [t + h * case.trains * n for t, n in zip(tensors, case.nudges)]
        )
        for h in (STEP, -STEP)
    )
    slope = mix @ np.subtract(*(end for end, _ in ends)) / (2 * STEP)
    sources = [weights, *inputs, *layer.tensors.parameters()]
    total = values.double() @ torch.tensor(mix) + 0 * weights.sum()
    found = (g.resolve_conj().numpy() for g in torch.autograd.grad(total, sources))
    found = (g @ [1, 1j] if g.ndim == 4 else g for g in found)
    got = sum(np.vdot(g, nudge).real for g, nudge in zip(found, [turn, *case.nudges]))
    assert got == pytest.approx(slope, abs=2e-7 + 20 * rounding, rel=2e-7 + rounding), label


def overturned(op, **_):
    type(op)(0.1 * op.data[0], op.wires)


def drawn_transform(rng, wires, channels):
    """Return a name, and a function from a device to one with noise or another transform."""
    channel, size = pick(rng, channels), rng.uniform(0.05, 0.3)
    gate = pick(rng, [qml.CNOT, qml.RY, qml.RZ, qml.Hadamard])
    models = {
        "gate": after(qml.noise.op_eq(gate), channel, size),
        "wire": after(qml.noise.wires_in([pick(rng, wires)]), channel, size),
        "readout": on_readout(pick(rng, [qml.expval, qml.probs]), channel, size),
        "overturn": qml.NoiseModel({qml.noise.op_in([qml.RX, qml.RY]): overturned}),
    }
    transforms = {name: partial(qml.add_noise, noise_model=m) for name, m in models.items()}
    for position in ("start", "all", "end"):
        transforms[position] = partial(
            qml.noise.insert, op=channel, op_args=size, position=position
        )
    transforms["merged"] = qml.transforms.merge_rotations
    transforms["split"] = qml.transforms.split_non_commuting
    return pick(rng, list(transforms.items()))


def drawn_device(rng, wires):
    """Return a description, and a function that makes equal devices with equal seeds."""
    name = pick(rng, ["default.mixed"] * 3 + ["default.qubit", "lightning.qubit"] * 2 + OTHERS)
    own = pick(rng, [None, wires[::-1], ["spare", *wires]])
    channels = [qml.RX, qml.PhaseShift]
    if "mixed" in name:
        channels += [qml.AmplitudeDamping, qml.BitFlip, qml.DepolarizingChannel]
    count = rng.integers(2) + (name not in OTHERS)
    transforms = [drawn_transform(rng, wires, channels) for _ in range(count)]

    def made():
        if name in ("subclass", "plugin"):
            device = Drifting(own, seed=1) if name == "subclass" else Plugin(own)
        elif name == "mixed readout":
            device = qml.device("default.mixed", wires=own, seed=1, readout_prob=0.1)
        else:
            device = qml.device(name, wires=own, seed=1)
        return reduce(lambda device, step: step[1](device), transforms, device)

    return [name, own, *(step[0] for step in transforms)], made


def drawn_model(rng, number):
    """Return a layer on a device that is not plain, its inputs, and a QNode that equals it."""
    wires = pick(rng, [[0, 1, 2, 3], [1, 2, 3, 4], [LABELS[k] for k in rng.permutation(9)[:4]]])
    own, kind = wires[: pick(rng, [3, 3, 4])], KINDS[number % len(KINDS)]
    kind = "fixed" if kind == "tensors" and len(own) > 3 else kind
    count = int(rng.integers(1, 3))
    gates, steps = drawn_circuit(rng, pick(rng, list(FORMS)), wires, count)
    a, b, c, d = (wires[k] for k in rng.permutation(4))

    def circuit(p):
        qml.RY(p[0, 0], a), qml.Hadamard(d), qml.CNOT([d, b]), gates(p)

    observables = [qml.Z(a) @ qml.X(b) + 0.5 * qml.Y(c) + 0.2 * qml.I(a), qml.Z(d)]
    observables += [qml.probs([c, a])] * int(kind != "qpd" and rng.random() < 0.3)
    description, device = drawn_device(rng, wires)
    shots = 50 if description[0] == "plugin" or (kind != "qpd" and rng.random() < 0.2) else None
    kind = "fixed" if shots and kind != "plan" else kind
    state = mp.MPS(oracle.random_tensors(len(own), 2, seed=rng.integers(1 << 30)))
    settings = {"device": device(), "shots": shots, "dtype": torch.float64}
    if kind != "inputs" and rng.random() < 0.5:
        field = [qml.X(u) @ qml.Y(v) + rng.normal() * qml.Z(v) for u, v in pairwise(own)]
        state = mp.MPS.ground_state(qml.sum(*field, 0.7 * qml.X(own[0])), wires=own)
        # The gates might name only labels that are also the numbers of sites.
        settings |= {} if {*own} - {*range(len(own))} & {a, b, c, d} else {"wires": own}
    else:
        settings["wires"] = own
    model = observables, circuit, {"p": rng.normal(size=(count, 6))}
    inputs = [torch.tensor(oracle.gaussian(rng, 1 << len(own)))] if kind == "inputs" else []
    if kind == "qpd":
        layer = mp.qpd.QPDLayer(state, *model, block_size=len(own), **settings)
    else:
        start = {"plan": mp.plan, "inputs": lambda _: None}.get(kind, lambda same: same)(state)
        trainable = {"angles": "angles", "tensors": True}.get(kind, False)
        layer = mp.MPSLayer(start, *model, trainable=trainable, **settings)

    # Under shots, a gate that PennyLane cannot shift would get a difference quotient of noise.
    @qml.qnode(device(), shots=shots, gradient_kwargs={"fallback_fn": None} if shots else None)
    def qnode():
        if kind == "angles":
            real_gates(mp.MPSAnsatz(layer.angles, mp.plan(state, min_success=1), own))
        elif kind == "inputs":
            real_gates(mp.MPSEmbedding(inputs[0], own))
        elif kind in ("tensors", "qpd"):
            real_gates(mp.MPSStatePrep(layer.mps, own, protocol="sequential"))
        else:
            real_gates(mp.MPSStatePrep(layer.plan, own))
        circuit(layer.weights["p"].clone())
        return [qml.apply(o) if o in observables[2:] else qml.expval(o) for o in observables]

    return layer, inputs, qnode, (kind, shots, wires, description, steps)


def with_gradients(values, layer):
    mix = torch.linspace(0.5, 2, len(values), dtype=torch.float64)
    slopes = torch.autograd.grad(
        values.double() @ mix, [*layer.parameters()], materialize_grads=True
    )
    return torch.cat([values, *(slope.flatten() for slope in slopes)]).detach()


# PennyLane warns of its own casts, and of gates that it cannot differentiate.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("number", sorted({*range(DEVICE_CASES), 1007, 1231}))
def test_any_other_device_gives_what_a_qnode_gives(number, monkeypatch):
    # PennyLane decomposes a rotation under several controls in one way for numpy and in another
    # for torch, and noise tells the two apart.
    monkeypatch.setattr(controlled, "ctrl_decomp_bisect", controlled.ctrl_decomp_zyz)
    rng = np.random.default_rng(number)
    for _ in range(30):
        layer, inputs, qnode, label = drawn_model(rng, number)
        with suppress(Exception):  # PennyLane cannot run or differentiate every form
            wanted = with_gradients(torch.cat([one.flatten() for one in qnode()]), layer)
            if wanted.isfinite().all():
                break
    else:
        pytest.fail("No drawn QNode ran.")
    got = with_gradients(layer(*inputs), layer)
    assert got.tolist() == pytest.approx(wanted.tolist(), abs=1e-7), label
