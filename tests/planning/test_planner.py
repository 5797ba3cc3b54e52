import itertools
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import pl_mpsprep as mp
from demos.models import disordered_heisenberg, ground_state, ising
from pl_mpsprep._circuit import compiler
from pl_mpsprep._synthesis import isometry as synthesis
from pl_mpsprep.paper import CostModel
from tests import oracle, states
from tests.marks import slow

PROTOCOLS = ["all_at_once", "split", "amplified"]
ISOMETRIES = ["seq", "tree", "seq_aa", "ren_aa"]


def haar_ring(length, bond):
    return mp.states.haar_uniform(length, bond, correlation_length=3.3, seed=0)


@pytest.mark.parametrize(("bond", "limit"), [(2, 105), (4, 470), slow(8, 1250)])
def test_depth_of_a_hundred_sites(bond, limit):
    gates, plan = oracle.gates_of(mp.states.haar(100, bond, seed=0))
    assert oracle.cnot_depth(gates)[1] <= plan.resources().expected_depth <= limit
    assert plan.verify() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(("bond", "share"), [(2, 0.5), slow(4, 0.5), slow(8, 0.6)])
def test_compiled_depth_beats_the_papers_estimate(bond, share):
    mps = haar_ring(10_000, bond)
    model, plan = CostModel(mps), mp.plan(mps)
    paper = min(model.best_all_at_once(), model.best_split(), model.best_all_at_once("seq_aa"))
    assert plan.resources().expected_depth <= share * paper.depth
    assert plan.estimate() == pytest.approx(plan.resources().expected_depth, rel=0.1)


def test_site_dependent_thousand_sites():
    plan = mp.plan(mp.states.haar(1000, 2, seed=0))
    assert plan.resources().expected_depth <= 200
    assert len(set(plan.blocks[1:-1])) > 1
    assert min(plan.blocks[0], plan.blocks[-1]) >= max(plan.blocks[1:-1])


@pytest.mark.parametrize(
    ("protocol", "isometry"),
    [*zip(PROTOCOLS * 2, ["seq", "tree", "seq_aa", "ren_aa", "seq", "tree"], strict=True)],
)
@pytest.mark.parametrize("mps", [slow(haar_ring(150, 2)), mp.states.haar(60, 2, seed=1)], ids=repr)
def test_resources_are_a_count_of_lowered_gates(mps, protocol, isometry):
    gates, plan = oracle.gates_of(mps, protocol=protocol, isometry=isometry)
    count, depth, herald = oracle.cnot_depth(gates)
    resources = plan.resources()
    assert (resources.cnot_count, resources.cnot_depth) == (count, depth)
    assert resources.heralds == sum(op.name == "MidMeasureMP" for op in gates)
    if protocol != "split":
        expected = herald / plan.success_probability + depth - herald
        assert resources.expected_depth == pytest.approx(expected)
    assert plan.estimate() == pytest.approx(resources.expected_depth, rel=0.1)


@pytest.mark.parametrize("min_success", [slow(0.1), 0.9, slow(1)])
@pytest.mark.parametrize(
    "mps", [haar_ring(3000, 2), haar_ring(500, 4), mp.states.haar(120, 2, seed=2)], ids=repr
)
def test_auto_is_as_shallow_as_any_explicit_choice(mps, min_success):
    auto = mp.plan(mps, min_success=min_success)
    assert auto.success_probability >= min_success
    explicit = [mp.plan(mps, protocol="sequential")]
    for protocol, isometry, size in itertools.product(PROTOCOLS, ISOMETRIES, [None, 12, 20]):
        options = {"protocol": protocol, "isometry": isometry, "block_size": size}
        try:
            explicit.append(mp.plan(mps, min_success=min_success, **options))
        except ValueError as error:
            assert "min_success" in str(error) or "Use" in str(error)
    assert len(explicit) > 8
    assert auto.estimate() <= 1.05 * min(plan.estimate() for plan in explicit)


@pytest.mark.parametrize("hamiltonian", [ising(64, 1.5), slow(disordered_heisenberg(64, seed=0))])
def test_gauge_cuts_the_loss_on_dmrg_states(hamiltonian):
    mps = mp.MPS.from_quimb(ground_state(hamiltonian, 4)[1])
    plan = mp.plan(mps, protocol="all_at_once", isometry="seq", block_size=8)
    assert -3 * np.log(plan.success_probability) <= oracle.schmidt_loss(mps.tensors, plan.blocks)


def test_planning_synthesises_nothing_and_repeats_count_once(monkeypatch):
    calls, synthesise = [], compiler.synthesise
    monkeypatch.setattr(compiler, "synthesise", lambda *args: calls.append(1) or synthesise(*args))
    plan = mp.plan(haar_ring(10**6, 2))
    assert plan.estimate() < 100 and "1,000,000 sites" in str(plan) and not calls
    assert plan.resources().cnot_count > 10**6
    assert 0 < len(calls) < 100
    with pytest.raises(ValueError, match="limited to 200,000 wires"):
        plan.verify()


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, slow(lambda n: ProcessPoolExecutor(n, get_context("spawn")))]
)
def test_executor_gives_the_same_gates(pool):
    mps = mp.states.haar(40, 2, seed=3)
    alone = mp.plan(mps, protocol="all_at_once").to_qasm()
    with pool(2) as executor:
        assert mp.plan(mps, protocol="all_at_once", executor=executor).to_qasm() == alone
    with pytest.raises(RuntimeError, match="after shutdown"):
        mp.plan(mps, executor=executor).resources()


def test_large_bond_is_sequential_and_blocks_are_refused():
    mps = mp.MPS(oracle.random_tensors(13, 64))
    plan = mp.plan(mps, synthesis="analytic")
    assert plan.protocol == "sequential"
    assert plan.verify() == pytest.approx(1, abs=1e-10)
    with pytest.raises(ValueError, match="bond dimension of 16.*sequential"):
        mp.plan(mps, protocol="all_at_once")
    with pytest.raises(ValueError, match="10 wires for one piece.*isometry='seq'"):
        mp.plan(haar_ring(96, 8), isometry="tree", block_size=24)


def test_long_ring_of_large_bond_is_planned_or_refused_at_once():
    plan = mp.plan(mp.states.haar_uniform(10**5, 20, seed=0))
    assert plan.protocol == "sequential"
    with pytest.raises(ValueError, match="Cutting this ring open.*block protocol"):
        plan.resources()
    with pytest.raises(ValueError, match="limit of 2048"):
        mp.plan(mp.states.haar_uniform(100, 64, seed=0))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_irregular_bonds_get_blocks(protocol):
    bonds = np.random.default_rng(3).integers(1, 4, 79).tolist()
    plan = mp.plan(oracle.random_tensors(80, bonds), protocol=protocol, synthesis="analytic")
    assert len(plan.blocks) > 2 and plan.verify() == pytest.approx(1, abs=1e-10)


def test_long_range_state_says_what_to_use():
    with pytest.raises(ValueError, match="too long a range.*sequential"):
        mp.plan(mp.states.w(200), protocol="all_at_once", min_success=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocl": "split"}, "Unknown option 'protocl'.*Did you mean 'protocol'"),
        ({"protocol": "fast"}, "Unknown protocol"),
        ({"isometry": "bell"}, "Unknown isometry"),
        ({"synthesis": None}, "Unknown synthesis"),
        ({"block_size": 0}, "block_size must be an integer"),
        ({"block_size": [5, 5]}, "add up to 10.*12 sites"),
        ({"min_success": 1.5}, "min_success must be"),
        ({"error": 0.1}, "only with protocol='approximate'"),
        ({"split_size": 2}, "only with protocol='split'"),
        ({"protocol": "approximate"}, "needs error="),
        ({"protocol": "sequential", "isometry": "tree"}, "has no blocks"),
        ({"protocol": "all_at_once", "block_size": 4, "min_success": 1}, "below min_success=1"),
        ({"executor": 2}, "executor must be"),
    ],
)
def test_options_are_honoured_or_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mp.plan(haar_ring(12, 2), **options)


def test_weakly_entangled_blocks_fit_at_the_first_try(monkeypatch):
    fits, fit = [], synthesis.solve_pattern
    monkeypatch.setattr(
        synthesis, "solve_pattern", lambda *args: fits.append(fit(*args)) or fits[-1]
    )
    options = {"protocol": "all_at_once", "isometry": "seq", "block_size": [2, 8, 2]}
    _, plan = oracle.assert_prepares(states.ising(12).compress(4), **options)
    assert fits.count(None) <= 1
    generic = mp.plan(mp.states.haar(12, 4, seed=0), **options)
    assert plan.resources().cnot_count <= generic.resources().cnot_count + 2
