"""What the search promises beyond a right circuit: steadiness, effort, and refits."""

import pickle
from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest

import pl_mpsprep as mp
from pl_mpsprep._search import race
from tests import oracle, states
from tests.marks import slow

pytestmark = pytest.mark.usefixtures("brief_search")
CHAIN = mp.MPS([t * [1, 0.5, 0.2][: t.shape[2]] for t in oracle.random_tensors(7, 3)])
NAMED = {
    "aklt": mp.states.aklt(4),
    "cluster": mp.states.cluster(7),
    "cluster ring": mp.states.cluster(6, periodic=True),
    "ghz": mp.states.ghz(7),
    "haar": mp.states.haar(6, 3, seed=0),
    "haar_uniform": mp.states.haar_uniform(6, 2, seed=0),
    "majumdar_ghosh": mp.states.majumdar_ghosh(8),
    "neel": mp.states.neel(6),
    "w": mp.states.w(7),
    "two wires": mp.MPS.from_vector([1, 2j, 0.5, -1]),
    "Bell": mp.MPS.from_vector([1.0, 0, 0, 1]),
    "one wire": mp.MPS.from_vector([1, 2j]),
}
BUDGETS = [
    {"min_fidelity": 0.9},
    {"max_cnots": 4, "connectivity": "line"},
    slow({"max_depth": 3, "connectivity": "ring"}),
    slow({"min_fidelity": 0.999, "objective": "cnots"}),
    slow({"min_fidelity": 0.9, "protocol": "sequential"}),
    slow({"noise": mp.Noise(cnot=0.02, idle=0.002)}),
]


def long_ising(field):
    bonds = qml.sum(*(qml.Z(k) @ qml.Z(k + 1) for k in range(69)))
    return mp.MPS.ground_state(-field * qml.sum(*map(qml.X, range(70))) - bonds, max_bond=8)


def cnots_of(gates):
    return [tuple(op.wires) for op in gates if op.name == "CNOT"]


@pytest.mark.parametrize("options", BUDGETS, ids=str)
@pytest.mark.parametrize("name", NAMED)
def test_every_named_state_under_every_kind_of_budget(name, options):
    oracle.assert_within(NAMED[name], effort=0.2, **options)


@pytest.mark.parametrize("periodic", [False, True])
def test_cluster_state_is_exact_at_depth_two(periodic):
    _, plan = oracle.assert_within(mp.states.cluster(10, periodic=periodic), max_depth=2)
    assert plan.fidelity > 1 - 1e-9


def test_neither_objective_loses_at_its_own_measure():
    runs = (
        oracle.assert_within(states.heisenberg(10), min_fidelity=0.99, objective=name, effort=2)[0]
        for name in ("cnots", "depth")
    )
    lean, shallow = map(oracle.cnot_depth, runs)
    assert lean[0] <= 1.05 * shallow[0] and shallow[1] <= 1.05 * lean[1]


def test_larger_budgets_are_more_faithful():
    plans = [mp.plan(states.heisenberg(8), max_cnots=count) for count in (8, 16, 24, 36)]
    assert (np.diff([plan.fidelity for plan in plans]) > 0).all()


def test_a_frontier_is_pruned_between_its_aims(monkeypatch):
    def cheapest(fidelities):
        plans = mp.frontier(states.heisenberg(10), objective="cnots", max_cnots=200)
        counts = [(plan.resources().cnot_count, plan.fidelity) for plan in plans]
        return sum(min(count for count, own in counts if own >= aim) for aim in fidelities)

    between = 0.6, 0.8, 0.95, 0.98, 0.995, 0.998
    pruned = cheapest(between)
    monkeypatch.setattr(race, "DEFAULT", replace(race.DEFAULT, looser_aims=()))
    assert pruned < cheapest(between)


@pytest.mark.parametrize("options", [{"min_fidelity": 0.9995}, {"max_depth": 28}], ids=str)
def test_short_staircases_reach_further_than_brickwork(options):
    mps = long_ising(1.5)
    gates, plan = oracle.gates_of(mps, connectivity="line", effort=6, **options)
    overlap, _ = oracle.ChainSimulator(gates, 70).compare(mps.tensors)
    assert overlap == pytest.approx(plan.fidelity**0.5, abs=1e-7) and plan.fidelity >= 0.9995
    oracle.assert_connected(gates, range(70), "line")
    assert oracle.cnot_depth(gates)[1] <= 28  # a staircase over the whole chain has at least 35


@pytest.mark.slow
def test_short_staircases_leave_work_for_whole_ones_that_fit():
    assert mp.plan(long_ising(1.05), max_depth=90, effort=12).fidelity > 0.9995


def test_a_brief_search_still_fits():
    mps = states.heisenberg(14)
    _, plan = oracle.assert_within(mps, min_fidelity=0.995, objective="cnots")
    plain = mp.plan(mps, min_fidelity=0.995, protocol="sequential")
    assert plan.protocol == "fitted"
    assert plan.resources().cnot_count < 0.7 * plain.resources().cnot_count


@pytest.mark.parametrize("effort", [0, -1, float("nan"), float("inf"), "1"])
def test_bad_effort(effort):
    with pytest.raises(ValueError, match="effort"):
        mp.plan(CHAIN, max_cnots=3, effort=effort)


def test_like_keeps_the_cnots_and_follows_a_neighbour(tmp_path):
    other = mp.MPS([tensor + 0.1 * np.roll(tensor, 1) for tensor in CHAIN.tensors])
    gates, layout = oracle.assert_within(CHAIN, max_cnots=10)
    new_gates, plan = oracle.assert_within(other, like=layout, effort=0.2)
    stale = abs(np.vdot(oracle.state(other.tensors), oracle.simulate(gates, range(7)))) ** 2
    assert cnots_of(new_gates) == cnots_of(gates) and 1 - plan.fidelity < (1 - stale) / 3
    plan.save(tmp_path / "a.plan")
    assert mp.Plan.load(tmp_path / "a.plan") == plan == pickle.loads(pickle.dumps(plan))
    template = mp.MPSStatePrep(other, range(7), like=layout, effort=0.2)
    assert template.plan == plan and qml.equal(template, mp.MPSStatePrep(plan, range(7)))


@pytest.mark.parametrize("width", [1, 2, 5])
def test_exact_layout_refits_exactly_and_a_real_one_turns_complex(width):
    rng = np.random.default_rng(0)
    layout = mp.plan(mp.MPS.from_vector(oracle.gaussian(rng, 2**width), 2))
    other = mp.MPS.from_vector(oracle.gaussian(rng, 2**width), 2)
    assert oracle.assert_within(other, like=layout)[1].fidelity > 1 - 1e-7
    real = mp.data.shared_plan(rng.normal(size=(1, 2**width)), max_cnots=width, effort=0.1)
    turned = oracle.assert_within(other, like=real, effort=0.1)[1]
    assert len(turned.angles) == 2 * len(real.angles)


def test_bad_likes():
    layout = mp.plan(CHAIN, max_cnots=3)
    heralded = mp.plan(mp.states.aklt(6), protocol="all_at_once", block_size=3)
    for mps, options, message in [
        (mp.states.ghz(5), {"like": layout}, "7 wires, but this state has 5"),
        (CHAIN, {"like": layout.angles}, "like must be a Plan"),
        (mp.states.aklt(6), {"like": heralded}, "min_success=1"),
        (CHAIN, {"like": layout, "protocol": "sequential"}, "takes no protocol"),
        (CHAIN, {"like": layout, "min_fidelity": 0.9999}, "No circuit was found"),
        (
            mp.states.ghz(64),
            {"like": mp.plan(mp.states.ghz(64)), "connectivity": "line"},
            "distant",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            mp.plan(mps, **options)
    with pytest.raises(ValueError, match="use plan"):
        mp.frontier(CHAIN, like=layout)
