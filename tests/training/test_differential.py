"""Drawn circuits on every route, against a plain contraction of each gate's own matrix.

Gradients are compared along a drawn direction with a difference quotient of that contraction. Set
PL_MPSPREP_CIRCUITS for a longer run.
"""

import os
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep._training import cones, exact, reading, tapes
from tests import oracle
from tests.plugins import Plugin
from tests.training.forms import FORMS

CASES = int(os.environ.get("PL_MPSPREP_CIRCUITS", len(FORMS)))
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


def expected(case, angles, tensors):
    if case.route == "batch":
        vectors = [row / np.linalg.norm(row) for row in tensors[0]]
    else:
        vectors = [oracle.state(tensors)]
    operators = qml.tape.make_qscript(case.circuit)(angles).operations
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
        shared |= {"device": Plugin(case.wires[::-1]), "shots": 1, "protocol": "sequential"}
        model = state, qml.Z(case.wires[0]), *model[2:]
    return mp.MPSLayer(*model, **shared)


def force(case, patch):
    # Operators on more wires than these are decomposed, or have their controls unfolded.
    patch.setattr(tapes, "_FOLDED_WIRES", case.narrow)
    patch.setattr(reading, "_NARROW", case.narrow)
    if case.route == "cones":
        patch.setattr(exact, "_ALWAYS_WHOLE", 0)
        patch.setattr(exact, "_SET_UP", -(1 << 40))
        patch.setattr(exact, "vector_values", None)
        patch.setattr(cones, "_SHARED_SIZE", pick(case.rng, [1, 1 << 12]))


@pytest.mark.parametrize("number", range(CASES))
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
        gates = layer._device.tapes[0].operations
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
