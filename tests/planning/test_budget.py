from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep._planning import fitted
from tests import oracle, states

pytestmark = pytest.mark.usefixtures("brief_search")
CHAIN = mp.MPS([t * [1, 0.5, 0.2][: t.shape[2]] for t in oracle.random_tensors(7, 3)])
STATES = {
    "chain": CHAIN,
    "ring": mp.MPS(oracle.random_tensors(6, 2, periodic=True), periodic=True),
    "qudits": mp.MPS(oracle.random_tensors(4, 3, physical=[3, 1, 4, 3])),
    "Heisenberg": states.heisenberg(8),
    "molecule": states.molecule(),
    "picture": states.picture(),
}
BUDGETS = [
    {"min_fidelity": 0.95},
    {"min_fidelity": 0.95, "objective": "cnots"},
    {"max_cnots": 6},
    {"max_depth": 4},
]


def truncations(mps, **options):
    """Yield the fidelity and the resources of each plain truncation."""
    for bond in range(1, mps.max_bond + 1):
        small = mp.MPS.from_vector(mps.to_vector(padded=True), bond)
        yield 1 - small.truncation_error, mp.plan(small, protocol="sequential").resources()


@pytest.mark.parametrize("options", BUDGETS, ids=str)
@pytest.mark.parametrize("name", STATES)
def test_gates_meet_the_budget_and_beat_every_truncation(name, options):
    mps = STATES[name]
    gates, plan = oracle.assert_within(mps, **options)
    count, depth, _ = oracle.cnot_depth(gates)
    for fidelity, resources in truncations(mps):
        if fidelity >= options.get("min_fidelity", 2):
            by_count = options.get("objective") == "cnots"
            assert count <= resources.cnot_count if by_count else depth <= resources.cnot_depth
            break
        within = resources.cnot_count <= options.get("max_cnots", -1)
        if within or resources.cnot_depth <= options.get("max_depth", -1):
            assert plan.fidelity >= fidelity - 1e-9
        elif "min_fidelity" not in options:
            break


def test_real_state_takes_far_less_than_its_truncation():
    mps = states.heisenberg(12)
    plain = next(resources for fidelity, resources in truncations(mps) if fidelity >= 0.99)
    gates, _ = oracle.assert_within(mps, min_fidelity=0.99, objective="cnots")
    assert oracle.cnot_depth(gates)[0] <= 0.7 * plain.cnot_count


def test_long_chain_needs_no_dense_vector():
    tensors = [t * [1, 0.15][: t.shape[2]] for t in oracle.random_tensors(48, 2)]
    gates, plan = oracle.gates_of(mp.MPS(tensors), min_fidelity=0.9, connectivity="line")
    overlap, _ = oracle.ChainSimulator(gates, 48).compare(tensors)
    assert overlap == pytest.approx(plan.fidelity**0.5, abs=1e-7) and plan.fidelity >= 0.9
    assert oracle.cnot_depth(gates)[1] <= 8 and plan.verify() == pytest.approx(plan.fidelity)


def test_blocks_of_a_compressed_state_are_candidates():
    cell = oracle.random_tensors(1, 3, periodic=True)[0] * [1, 1, 0.02]
    options = {"protocol": "all_at_once", "block_size": 5}
    gates, plan = oracle.assert_within(mp.MPS.uniform(cell, 10), min_fidelity=0.9, **options)
    assert plan.protocol == "all_at_once" and plan.fidelity < 1 and plan.resources().heralds == 2
    long = mp.plan(mp.MPS.uniform(cell * [1, 1, 0.01], 20_000), min_fidelity=0.9)
    assert long.resources().expected_depth < 100 and 0.9 <= long.fidelity < 1


def test_objective_applies_to_exact_plans():
    mps = mp.states.haar(60, 2, seed=0)
    shallow, lean = (mp.plan(mps, objective=name) for name in ("depth", "cnots"))
    assert shallow.fidelity == lean.fidelity == 1
    assert lean.resources().cnot_count < shallow.resources().cnot_count / 2
    assert shallow.resources().cnot_depth < lean.resources().cnot_depth
    assert mp.plan(CHAIN, min_fidelity=1).fidelity == mp.plan(CHAIN, max_cnots=99).fidelity == 1


def test_all_limits_hold_or_the_error_gives_the_best_found():
    oracle.assert_within(CHAIN, min_fidelity=0.9, max_cnots=12, max_depth=7)
    oracle.assert_within(CHAIN, max_cnots=0)
    with pytest.raises(ValueError, match=r"max_cnots=2.*best has fidelity 0\.\d+ with 2 CNOTs"):
        mp.plan(CHAIN, min_fidelity=0.999, max_cnots=2)


@pytest.mark.parametrize("objective", ["depth", "cnots"])
def test_frontier_rises_in_cost_and_in_fidelity(objective):
    plans = mp.frontier(CHAIN, objective=objective)
    counts = [oracle.cnot_depth(oracle.assert_within(CHAIN, plan)[0]) for plan in plans]
    costs = [count[objective == "depth"] for count in counts]
    assert len(plans) > 4 and costs[0] == 0 and plans[-1].fidelity == pytest.approx(1)
    assert (np.diff(costs) > 0).all() and (np.diff([plan.fidelity for plan in plans]) > 0).all()
    assert len({mp.MPSStatePrep(plan, range(7)).hash for plan in plans}) == len(plans)


def test_frontier_keeps_to_its_limits():
    plans = mp.frontier(CHAIN, objective="cnots", min_fidelity=0.8, max_cnots=10)
    assert plans and all(p.fidelity >= 0.8 and p.resources().cnot_count <= 10 for p in plans)


def test_search_is_seeded_for_any_workers():
    with ThreadPoolExecutor(2) as executor:
        shared = mp.plan(CHAIN, min_fidelity=0.97, executor=executor)
    assert shared.to_qasm() == mp.plan(CHAIN, min_fidelity=0.97).to_qasm()


def test_every_device_and_layer_has_the_circuits_own_state_from_one_search(monkeypatch):
    observable = qml.X(0) @ qml.Z(3) + qml.Y(6)
    gates, plan = oracle.gates_of(CHAIN, max_cnots=5)
    monkeypatch.setattr(fitted, "search", None)
    vector = torch.tensor(oracle.simulate(gates, range(7)))
    expected = oracle.expectations(vector, [observable]).item()
    assert (
        abs(expected - oracle.expectations(oracle.torch_state(CHAIN.tensors), [observable])) > 1e-3
    )
    for device in ("default.qubit", "lightning.qubit", "default.mixed", "default.tensor"):

        @qml.qnode(qml.device(device, wires=7))
        def circuit():
            mp.MPSStatePrep(CHAIN, range(7), max_cnots=5)
            return qml.expval(observable)

        layers = [
            mp.MPSLayer(CHAIN, observable, device=device, max_cnots=5),
            mp.MPSLayer(plan, observable, device=device),
        ]
        assert [circuit(), *(layer().item() for layer in layers)] == pytest.approx([expected] * 3)


def test_trainable_tensors_are_refused():
    tensors = [torch.tensor(tensor, requires_grad=True) for tensor in CHAIN.tensors]
    for call in (
        lambda: mp.MPSStatePrep(tensors, range(7), min_fidelity=0.9),
        lambda: mp.MPSLayer(CHAIN, qml.Z(0), trainable=True, max_depth=3),
        lambda: mp.MPSLayer(None, qml.Z(0), max_cnots=1)(torch.ones(4, requires_grad=True)),
    ):
        with pytest.raises(ValueError, match="no gradient.*Detach"):
            call()


def test_printout_shows_cnots_and_fidelity():
    plan = mp.plan(CHAIN, max_cnots=5)
    assert f"{plan.fidelity:.6g}" in str(plan) and "CNOTs                5\n" in str(plan)
    exact = mp.plan(mp.states.haar(60, 2, seed=0))
    estimate = int(str(exact).split("CNOTs")[1].split()[0])
    assert estimate == pytest.approx(exact.resources().cnot_count, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_fidelity": 1.2}, "min_fidelity must be"),
        ({"max_cnots": -1}, "max_cnots must be"),
        ({"max_depth": 2.5}, "max_depth must be"),
        ({"objective": "cnot"}, "Did you mean 'cnots'"),
        ({"protocol": "approximate", "error": 0.1, "max_depth": 9}, "error= alone"),
    ],
)
def test_bad_budgets(options, message):
    with pytest.raises(ValueError, match=message):
        mp.plan(CHAIN, **options)
