import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pennylane as qml
import pytest
import torch
from distributed import Client, LocalCluster

import pl_mpsprep as mp
from tests import oracle
from tests.marks import noisy, slow

OBSERVABLES = [
    qml.Z(0) @ qml.X(3) + 0.5 * qml.Y(2) + 0.3 * qml.I(0),
    qml.X(1) @ qml.X(2) + qml.Z(2),
]
RING = mp.MPS(oracle.random_tensors(10, 2, periodic=True, seed=1), periodic=True)
EXACT = oracle.expectations(oracle.torch_state(RING.tensors), OBSERVABLES)
AKLT = mp.states.aklt(2).tensors[0]


def ansatz(angles):
    qml.RY(angles[0], 2)
    qml.CRX(angles[1], [2, 3])


def estimate(**settings):
    return mp.qpd.expval(RING, OBSERVABLES, **{"block_size": 5, "samples": 100, **settings})


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("isometry", ["seq", "bell"])
@pytest.mark.parametrize(
    ("cell", "length", "blocks"),
    [
        (oracle.random_tensors(7, 2), 7, [2, 3, 2]),
        (oracle.random_tensors(4, 2, periodic=True), 4, [4]),
        (oracle.random_tensors(1, 2, periodic=True), 5, [5]),
        ([AKLT], 3, [3]),
    ],
    ids=["open", "ring", "uniform", "AKLT"],
)
def test_all_terms_give_the_exact_value_and_gradient(cell, length, blocks, isometry, trainable):
    cell = [torch.tensor(tensor, requires_grad=trainable) for tensor in cell]
    mps = mp.MPS.uniform(cell[0], length) if len(cell) == 1 else mp.MPS(cell, len(cell[0]) > 1)
    angles = torch.tensor([0.3, 1.1], dtype=torch.float64, requires_grad=True)
    settings = {"circuit": lambda: ansatz(angles), "block_size": blocks, "isometry": isometry}
    result = mp.qpd.expval(mps, OBSERVABLES, samples=256, **settings)
    expected = oracle.expectations(
        oracle.torch_state(mps.tensors), OBSERVABLES, settings["circuit"]
    )
    assert result.circuits > 30 and not result.stderr.any()
    assert torch.allclose(result.value, expected, rtol=0, atol=1e-9)
    parameters = [angles, *cell[: len(cell) * trainable]]
    for got, wanted in zip(
        *(torch.autograd.grad(v.sum(), parameters) for v in (result.value, expected))
    ):
        assert wanted.abs().max() > 1e-3 and torch.allclose(got, wanted, rtol=0, atol=1e-9)


def test_all_terms_with_a_block_that_nothing_touches():
    tensors = oracle.random_tensors(9, 2)
    live = [torch.tensor(tensor, requires_grad=True) for tensor in tensors]
    result = mp.qpd.expval(live, qml.X(0), block_size=[3, 3, 3], samples=256)
    expected = oracle.expectations(oracle.torch_state(live), [qml.X(0)])[0]
    assert result.value.shape == () and result.value.item() == pytest.approx(
        expected.item(), abs=1e-9
    )
    for got, wanted in zip(*(torch.autograd.grad(v, live) for v in (result.value, expected))):
        assert torch.allclose(got, wanted, rtol=0, atol=1e-9)
    drawn = mp.qpd.sample(tensors, qml.X(0), block_size=[3, 3, 3], samples=256)
    assert set(drawn.wires) <= {0, 1, 2, 3} and len(drawn) <= 16


def test_equal_tensors_keep_separate_gradients():
    tensors = mp.states.cluster(6, periodic=True).tensors
    live = [torch.tensor(tensor + 0j, requires_grad=True) for tensor in tensors]
    value = mp.qpd.expval(mp.MPS(live, True), qml.Z(4), block_size=3, samples=256**2).value
    expected = oracle.expectations(oracle.torch_state(live), [qml.Z(4)])[0]
    got, wanted = (torch.stack(torch.autograd.grad(one, live)) for one in (value, expected))
    assert wanted[4].abs().max() > 0.1 and torch.allclose(got, wanted, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("mps", "isometry", "far"),
    [(RING, "seq", 6), (RING, "bell", 3), (mp.states.aklt(4), "bell", 2)],
)
def test_lowered_circuits_give_what_the_device_gave(mps, isometry, far):
    settings = {"block_size": len(mps) // 2, "isometry": isometry, "samples": 30, "seed": 0}
    drawn = mp.qpd.sample(mps, qml.Z(0) @ qml.Z(far) + qml.X(far), **settings)
    results = mp.qpd.run(drawn)
    wires, measured = list(range(len(drawn.wires))), 0
    first, second = map(drawn.wires.index, (0, far))
    observables = [qml.Z(first) @ qml.Z(second), qml.X(second)]
    for tape, (value,) in zip(drawn.circuits, results.values, strict=True):
        gates = oracle.lowered(*tape.operations)
        vector = torch.tensor(oracle.simulate(gates, wires))
        measured += any(op.name == "MidMeasureMP" for op in gates)
        assert oracle.expectations(vector, observables).sum().item() == pytest.approx(
            value, abs=1e-8
        )
    assert measured and abs(results.values).max() > 0.01
    assert drawn.cnot_depth() == oracle.cnot_depth(gates)[1]
    assert mp.qpd.combine(drawn, results).circuits == len(drawn) <= 30
    with pytest.raises(ValueError, match="these very samples"):
        mp.qpd.combine(mp.qpd.sample(RING, qml.Z(0), samples=5), results)


@pytest.mark.parametrize(
    ("seeds", "settings"), [(200, {"samples": 120}), slow(70, {"samples": 30, "shots": 4})], ids=str
)
def test_interval_covers_the_exact_value(seeds, settings):
    results = [estimate(seed=seed, **settings) for seed in range(seeds)]
    covered = [abs(r.value[0] - EXACT[0]) <= 1.96 * r.stderr[0] for r in results]
    assert 0.9 <= np.mean(covered) <= 0.99


def test_error_falls_as_the_root_of_the_samples():
    few, many = (
        np.mean([estimate(samples=n, seed=seed).stderr[0] ** 2 for seed in range(4)])
        for n in (300, 4800)
    )
    assert math.sqrt(few / many) == pytest.approx(4, rel=0.25)


def test_heavy_terms_at_least_halve_the_variance():
    ours, plain = (estimate(samples=300, heavy=heavy, seed=0) for heavy in (0.005, 1))
    assert ours.stderr[0] ** 2 * ours.circuits < plain.stderr[0] ** 2 * 300 / 2


def test_gradient_is_right_where_coefficients_vanish():
    tensor = torch.tensor(AKLT, requires_grad=True)
    mps, observable = mp.MPS.uniform(tensor, 4), qml.X(1) + qml.Z(0)
    exact = oracle.expectations(oracle.torch_state(mps.tensors), [observable])
    value = mp.qpd.expval(mps, observable, block_size=4, samples=200, seed=0).value
    assert torch.allclose(
        *(torch.autograd.grad(one, tensor)[0] for one in (value, exact)), atol=1e-9
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"device": "default.tensor", "samples": 12},
        {"device": "default.mixed", "samples": 5},
        {"device": "default.qubit"},
        {"isometry": "tree"},
    ],
    ids=str,
)
def test_devices_and_isometries_agree_on_one_seed(settings):
    plain = estimate(seed=3, samples=settings.get("samples", 100))
    assert torch.allclose(estimate(seed=3, **settings).value, plain.value, atol=1e-9)


@pytest.mark.parametrize("isometry", ["seq", slow("bell")])
def test_shots_give_values_and_gradients(isometry):
    angles = torch.tensor([0.3, 1.1], dtype=torch.float64, requires_grad=True)
    mps, circuit = mp.states.aklt(3), lambda: ansatz(angles)
    result = mp.qpd.expval(
        mps,
        OBSERVABLES[1],
        circuit=circuit,
        block_size=3,
        samples=64,
        shots=1500,
        isometry=isometry,
        seed=0,
    )
    expected = oracle.expectations(oracle.torch_state(mps.tensors), OBSERVABLES[1:], circuit)[0]
    assert 0 < result.stderr < 0.02 and abs(result.value - expected) < 4 * result.stderr
    assert torch.allclose(
        *(torch.autograd.grad(v, angles)[0] for v in (result.value, expected)), atol=0.04
    )


@noisy
def test_every_shot_failing_is_an_error():
    failures = 0
    for seed in range(12):
        try:
            result = mp.qpd.expval(
                RING,
                qml.Z(0),
                block_size=[2, 3, 2, 3],
                max_overhead=1e30,
                samples=2,
                shots=1,
                heavy=1,
                seed=seed,
            )
            assert result.value.isfinite()
        except RuntimeError as error:
            failures += "success probability" in str(error)
    assert failures


def test_target_precision():
    result = estimate(samples=None, precision=0.01, seed=0)
    assert 0.003 < result.stderr.max() <= 0.01
    assert ((result.value - EXACT).abs() < 4 * result.stderr).all()
    with pytest.raises(ValueError, match="above the limit.*looser precision"):
        mp.qpd.expval(mp.states.aklt(100), qml.Z(0), precision=1e-9)


def test_overhead_stays_bounded_with_logarithmic_blocks():
    sizes = []
    for length in (100, 10**4, 10**6):
        result = mp.qpd.expval(mp.states.aklt(length), qml.Z(0), samples=200, seed=0)
        assert 1 < result.overhead <= 10 and abs(result.value - 1 / 3) < 4 * result.stderr
        sizes.append(min(result.blocks))
        smaller = mp.qpd.sample(
            mp.states.aklt(length), qml.Z(0), samples=2, block_size=sizes[-1] - 1
        )
        assert smaller.overhead > 10
    assert sizes[1] - sizes[0] == pytest.approx(sizes[2] - sizes[1], abs=1)


def test_aklt_overhead_is_the_known_one():
    assert mp.qpd.sample(mp.states.aklt(40), qml.Z(0), block_size=4).overhead == pytest.approx(
        1.407**20, rel=0.01
    )


def test_hopeless_overhead_names_a_block_size():
    mps = mp.states.haar_uniform(400, 2, correlation_length=3.3, seed=0)
    size = min(mp.qpd.sample(mps, qml.Z(0), samples=2).blocks)
    with pytest.raises(ValueError, match=f"too large to sample. Use block_size={size},"):
        mp.qpd.expval(mps, qml.Z(0), block_size=4, device="no.such.device")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"precision": 0.1}, "not both"),
        ({"samples": 1}, "samples must be"),
        ({"isometry": "seq_aa"}, "Unknown isometry"),
        ({"method": "tensors"}, "Unknown method"),
        ({"method": "contraction", "shots": 5}, "without shots. Use method='circuits'"),
        ({"block_size": 1}, "block_size=2 or more"),
        ({"device": "default.tensor", "shots": 5}, "takes no shots"),
        ({"device": "reference.qubit"}, "pass shots="),
        ({"device": qml.device("default.qubit", wires=2)}, "more wires"),
    ],
)
def test_misuse_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        estimate(**settings)


@contextmanager
def dask_executor(workers):
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **local) as cluster, Client(cluster) as client:
        yield client.get_executor()


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, slow(dask_executor)])
def test_seed_gives_one_answer_for_any_workers(pool):
    def answers(executor):
        return [
            estimate(seed=5, samples=60, shots=shots, executor=executor).value.tolist()
            for shots in (None, 3)
        ]

    with pool(2) as executor:
        assert answers(executor) == answers(None)


def test_failed_worker_raises():
    class Flaky(ThreadPoolExecutor):
        def submit(self, *args):
            return super().submit(math.sqrt, -1)

    with Flaky(1) as executor, pytest.raises(ValueError, match="math domain|nonnegative"):
        estimate(seed=0, executor=executor)


def test_layer_trains_with_fresh_samples():
    def circuit(angles):
        qml.RY(angles[0], 0)

    layer = mp.qpd.QPDLayer(
        mp.states.aklt(12), qml.Z(0), circuit, {"angles": [1.0]}, samples=40, seed=0
    )
    assert layer() != layer() and layer.stderr > 0
    optimiser = torch.optim.SGD(layer.parameters(), lr=2.0)
    for _ in range(12):
        optimiser.zero_grad()
        layer().backward()
        optimiser.step()
    assert layer.weights["angles"].item() == pytest.approx(math.pi, abs=0.1)
