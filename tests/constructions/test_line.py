"""CNOTs between neighbours only. The oracle's checks include that, given a connectivity."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle, states
from tests.marks import slow


def sectors(*sizes):
    parts = [oracle.random_tensors(1, n, periodic=True, seed=k)[0] for k, n in enumerate(sizes)]
    radii = [
        abs(np.linalg.eigvals(sum(np.kron(a, a.conj()) for a in p.swapaxes(0, 1)))) for p in parts
    ]
    return oracle.scrambled(oracle.direct_sum(*(p / r.max() ** 0.5 for p, r in zip(parts, radii))))


STATES = {
    "chain": mp.MPS(oracle.random_tensors(12, 2)),
    "uneven": mp.MPS(oracle.random_tensors(12, [2, 4, 3, 2, 1, 2, 2, 3, 4, 2, 2])),
    "ring": mp.MPS(oracle.random_tensors(12, 2, periodic=True), periodic=True),
    "uneven ring": mp.MPS(
        oracle.random_tensors(12, [2] * 5 + [1] + [2] * 5 + [3], periodic=True), True
    ),
    "AKLT": mp.states.aklt(6),
    "GHZ": mp.states.ghz(12),
    "three sectors": mp.MPS.uniform(sectors(1, 1, 1), 12),
    "sectors with bonds": mp.MPS.uniform(sectors(2, 1), 12),
    "Ising": states.ising(12).compress(2),
}


@pytest.mark.parametrize(
    ("name", "protocol", "connectivity"),
    [
        *((name, "sequential", shape) for name in STATES for shape in ("line", "ring")),
        *((name, "all_at_once", "line") for name in ("uneven", "uneven ring", "GHZ", "Ising")),
        *((name, "all_at_once", "ring") for name in ("ring", "three sectors")),
        *((name, "split", "line") for name in ("chain", "sectors with bonds")),
        *((name, "split", "ring") for name in ("AKLT", "GHZ", "uneven ring")),
        *(slow(name, "split", "line") for name in ("uneven", "ring", "AKLT", "three sectors")),
    ],
)
def test_exact_protocols(name, protocol, connectivity):
    mps, options = STATES[name], {"protocol": protocol, "connectivity": connectivity}
    if protocol != "sequential":
        options["block_size"] = [2, 6, 4] if name in ("chain", "Ising") else len(mps) // 2
        options |= {"block_size": [2, 7, 3]} if name == "uneven" else {}
    if protocol == "split":
        options["split_size"] = 1
    _, plan = oracle.assert_prepares(mps, **options)
    assert plan.verify() == pytest.approx(1, abs=1e-10)
    tape = qml.tape.QuantumScript([mp.MPSStatePrep(plan, range(12))], [qml.state()])
    (vector,) = qml.execute([tape], qml.device("lightning.qubit", wires=12))
    assert np.allclose(vector, oracle.state(mps.tensors), atol=1e-9)


@pytest.mark.parametrize(
    "mps", [mp.states.haar_uniform(80, 2, seed=0), mp.states.ghz(80)], ids=repr
)
def test_moves_across_many_wires_are_verified(mps):
    plan = mp.plan(mps, protocol="all_at_once", connectivity="line", block_size=40)
    assert plan.verify() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("synthesis", ["auto", "analytic"])
@pytest.mark.parametrize(
    "mps",
    [
        mp.MPS(oracle.random_tensors(9, 8)),
        states.heisenberg(8),
        states.molecule(),
        states.picture(),
    ],
)
def test_large_bonds_and_real_states(mps, synthesis):
    oracle.assert_prepares(mps, connectivity="line", synthesis=synthesis)


@pytest.mark.parametrize("connectivity", ["line", "ring"])
@pytest.mark.parametrize("options", [{"min_fidelity": 0.9}, {"max_cnots": 9}], ids=str)
def test_budgets(options, connectivity, brief_search):
    for mps in (states.molecule(), mp.MPS(oracle.random_tensors(6, 2, periodic=True), True)):
        oracle.assert_within(mps, connectivity=connectivity, **options)


@pytest.mark.parametrize(("bond", "cnots", "depth"), [(4, 900, 400), (8, 3600, 1200)])
def test_a_hundred_sites(bond, cnots, depth):
    plan = mp.plan(mp.states.haar(100, bond, seed=0), connectivity="line")
    assert plan.resources().cnot_count <= cnots and plan.resources().expected_depth <= depth
    assert plan.verify() == pytest.approx(1, abs=1e-10)


def test_depth_stays_logarithmic():
    plan = mp.plan(mp.states.haar(300, 2, seed=0), connectivity="line")
    assert plan.resources().expected_depth <= 115
    assert plan.estimate() == pytest.approx(plan.resources().expected_depth, rel=0.1)
    short, long = (
        mp.plan(
            mp.states.haar_uniform(length, 2, correlation_length=3.3, seed=0), connectivity="ring"
        ).resources()
        for length in (1000, 10_000)
    )
    assert long.expected_depth < 1.5 * short.expected_depth <= 1.5 * 130


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("periodic", [False, True])
def test_trainable_tensors(periodic):
    arrays = oracle.random_tensors(4, 2 if periodic else 3, periodic=periodic)
    tensors, wires = [torch.tensor(t, requires_grad=True) for t in arrays], list("cadb")
    observable = qml.Z("c") @ qml.X("b") + qml.Y("d")

    @mp.lower
    @qml.qnode(qml.device("lightning.qubit", wires=wires))
    def circuit():
        mp.MPSStatePrep(mp.MPS(tensors, periodic), wires, connectivity="line")
        return qml.expval(observable)

    oracle.assert_connected(qml.workflow.construct_tape(circuit)().operations, wires, "line")
    values = (
        circuit(),
        oracle.expectations(oracle.torch_state(tensors), [observable], wires=wires)[0],
    )
    assert all(map(torch.allclose, *(torch.autograd.grad(one, tensors) for one in values)))


@pytest.mark.parametrize(
    "options",
    [
        {"isometry": "tree"},
        {"protocol": "amplified"},
        {"protocol": "split", "amplify_splits": True},
    ],
    ids=str,
)
def test_what_cannot_be_laid_on_a_line_is_refused(options):
    with pytest.raises(ValueError, match="cannot be laid on a line"):
        mp.plan(STATES["ring"], connectivity="line", **options)


def test_measured_reference_is_refused():
    plan = mp.plan(STATES["GHZ"], protocol="all_at_once", block_size=4, connectivity="ring")
    with pytest.raises(ValueError, match="cannot be laid on a line"):
        plan.to_qasm(reference="measured")
