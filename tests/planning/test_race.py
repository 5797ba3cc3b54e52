"""The search's seeds and workers, its starts and its mending, and the check of its wiring."""

import logging
import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import pl_mpsprep as mp
from benchmarks import scoreboard
from benchmarks.states import quench
from pl_mpsprep import _crew
from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._search import race
from pl_mpsprep._search.families import FAMILIES, STAIRCASES
from tests import oracle

CHAIN = mp.MPS(oracle.random_tensors(8, 3))
ROWS = np.cos(np.outer(np.linspace(1, 2, 12), np.arange(32) ** 1.2))
SEARCHES = {
    "plan": lambda **options: mp.plan(CHAIN, max_cnots=14, **options),
    "frontier": lambda **options: mp.frontier(CHAIN, max_cnots=14, effort=0.3, **options)[-1],
    "shared_plan": lambda **options: mp.data.shared_plan(ROWS, max_cnots=8, effort=0.2, **options),
}


def angles_of(name, **options):
    return SEARCHES[name](**options).angles.tolist()


@pytest.mark.parametrize("name", SEARCHES)
def test_a_seed_fixes_the_circuit_and_another_changes_it(name, brief_search):
    first = angles_of(name, seed=3)
    assert angles_of(name, seed=3) == first
    assert angles_of(name, seed=4) != first


@pytest.mark.parametrize("seed", [-1, 0.5, "1", True, None])
def test_a_seed_is_a_whole_number(seed):
    with pytest.raises(ValueError, match="seed"):
        mp.plan(CHAIN, max_cnots=14, seed=seed)


def test_the_circuit_is_the_same_on_any_number_of_cores(brief_search, monkeypatch):
    with ThreadPoolExecutor(2) as executor:
        expected = angles_of("plan", executor=executor)
    for count in (1, 5):
        monkeypatch.setattr(_crew, "cores", lambda count=count: count)
        assert angles_of("plan") == expected


@pytest.mark.parametrize("name", _crew._THREAD_LIMITS)
def test_a_limit_on_threads_is_honoured(name, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    for other in _crew._THREAD_LIMITS:
        monkeypatch.delenv(other, raising=False)
    assert _crew.cores() == 8
    monkeypatch.setenv(name, "3,2")
    assert _crew.cores() == 3


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_search_leaves_no_thread_and_a_forked_child_searches_too(brief_search, monkeypatch):
    monkeypatch.setattr(_crew, "cores", lambda: 2)
    expected = angles_of("plan")
    assert not [one for one in threading.enumerate() if one.name.startswith("pl_mpsprep")]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(angles_of, ["plan"]).get(timeout=120) == expected


def test_deep_brickwork_reaches_a_quench_that_growth_misses(monkeypatch):
    """It is about three times as good, with every seed that was tried."""
    mps = quench(12, 3.0)

    def infidelity(*left_out):
        monkeypatch.setattr(race, "DEFAULT", replace(race.DEFAULT, work=1e9, left_out=left_out))
        return 1 - oracle.assert_within(mps, max_depth=16, connectivity="line")[1].fidelity

    assert infidelity() < infidelity("deep brickwork")


def test_a_frontier_starts_at_the_best_product_state(brief_search):
    first = mp.frontier(mp.states.w(6), objective="cnots")[0]
    assert first.resources().cnot_count == 0
    assert first.fidelity == pytest.approx((5 / 6) ** 5, abs=1e-3)


def test_free_connectivity_needs_no_more_cnots_than_a_line():
    rng = np.random.default_rng(0)
    shapes = [(1, 3, 2), (2, 3, 2), (2, 3, 1)]
    mps = mp.MPS([rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes])
    free = oracle.assert_within(mps, objective="cnots")[0]
    on_a_line = oracle.assert_within(mps, objective="cnots", connectivity="line")[0]
    assert oracle.cnot_depth(free)[0] <= oracle.cnot_depth(on_a_line)[0]


@pytest.mark.parametrize("module", ["fitted", "encoding"])
def test_a_search_that_breaks_the_connectivity_returns_no_plan(module, brief_search, monkeypatch):
    def careless(targets, *arguments, **options):
        targets.connectivity = Connectivity.all()
        targets._is_ring = True
        return race.search(targets, *arguments, **options)

    monkeypatch.setattr(f"pl_mpsprep._planning.{module}.search", careless)
    ring = mp.states.cluster(6, periodic=True)
    with pytest.raises(ArithmeticError, match="which a line does not join"):
        if module == "fitted":
            mp.plan(ring, max_cnots=6, connectivity="line")
        else:
            noise = np.random.default_rng(0).normal(0, 0.01, (4, 64))
            mp.data.shared_plan(ring.to_vector() + noise, max_cnots=6, connectivity="line")


def test_a_synthesis_that_breaks_the_connectivity_returns_no_gates(monkeypatch):
    plan = mp.plan(mp.MPS(oracle.random_tensors(6, 4)), connectivity="line", synthesis="analytic")
    monkeypatch.setattr("pl_mpsprep._synthesis.target.Style.line", False)
    with pytest.raises(ArithmeticError, match="which a line does not join"):
        plan.resources()


def test_a_first_layer_is_taken_however_great_its_loss():
    """With the least work, four seeds in ten leave a defect. So this has the usual work."""
    plan = mp.plan(mp.states.cluster(160), max_depth=2)
    assert plan.verify() == pytest.approx(1, abs=1e-4)


def turns_of(caplog, state, **options):
    with caplog.at_level(logging.DEBUG, race.__name__):
        mp.plan(state, **options)
    return [record.args for record in caplog.records if record.name == race.__name__]


def test_a_layer_spends_no_cnot_on_wires_that_are_not_entangled(brief_search, caplog):
    rng = np.random.default_rng(0)
    lone = [rng.normal(size=(1, 2, 1)) + 1j * rng.normal(size=(1, 2, 1)) for _ in range(20)]
    core = oracle.random_tensors(6, 3)
    tensors = [*lone[:3], *core, np.array([[[0], [1.0]]]), *lone[3:]]
    turns = turns_of(caplog, mp.MPS(tensors), max_cnots=12, connectivity="line")
    _, cnots, _, loss, *_ = next(turn for turn in turns if turn[0] == "staircases of 2, lap 0")
    assert cnots == 2 * 5
    assert 1 - np.exp(-loss) < 1.05 * mp.MPS(core).compress(max_bond=2).truncation_error


@pytest.mark.parametrize("limit", [{"max_cnots": 6}, {"max_depth": 3}])
@pytest.mark.parametrize("kind", ["basis", "real", "complex"])
def test_rows_without_entanglement_share_a_layout_without_cnots(brief_search, kind, limit):
    factors = oracle.gaussian(np.random.default_rng(0), 4, 5, 2)
    products = np.einsum("ra,rb,rc,rd->rabcd", *factors.real if kind == "real" else factors)
    rows = np.eye(16)[[0, 5, 15]] if kind == "basis" else products.reshape(5, 16)
    plan = mp.data.shared_plan(rows, **limit)
    assert plan.resources().cnot_count == 0
    angles, _ = mp.data.encode(rows, plan)
    for row, own in zip(rows, angles):
        state = oracle.simulate(oracle.lowered(mp.MPSAnsatz(own, plan, range(4))), range(4))
        assert abs(np.vdot(row, state)) == pytest.approx(np.linalg.norm(row))


def test_the_loss_that_is_left_to_spare_goes_on_depth(monkeypatch):
    """The race is made to end on a circuit that was never cut back."""
    monkeypatch.setattr(race, "DEFAULT", replace(race.DEFAULT, work=2e9, last_share=0))
    depths = []

    def run(self, racers):
        (truncation,) = (racer for racer in racers if racer.name == "truncation")
        task = truncation.next_turn().tasks[0]._replace(cutting=0)
        self._best = None
        self._run_side_by_side([task])
        depths.append(self._best.depth)

    monkeypatch.setattr(race._Race, "run", run)
    mps = mp.MPS(oracle.random_tensors(8, 4))
    _, plan = oracle.assert_within(mps, min_fidelity=0.97, objective="depth")
    assert plan.protocol == "fitted" and plan.resources().cnot_depth < depths[0] - 1


def test_a_beam_is_refined_as_soon_as_it_passes_the_depth(caplog, monkeypatch):
    others = "truncation", *(family.name for family in FAMILIES if family is not STAIRCASES)
    monkeypatch.setattr(race, "DEFAULT", replace(race.DEFAULT, work=1e9, left_out=others))
    turns = turns_of(caplog, mp.MPS(oracle.random_tensors(12, 4)), max_depth=15)
    assert {"refined early", "refined"} <= {name.split(", ")[-1] for name, *_ in turns}


def test_two_wires_take_few_turns(caplog):
    assert 0 < len(turns_of(caplog, mp.MPS.from_vector([3, 1, -1, 4]), min_fidelity=0.999)) < 60


def test_a_step_into_the_budget_promises_no_more_such_gains(caplog):
    options = {"min_fidelity": 0.95, "objective": "cnots", "max_cnots": 30, "effort": 0.1}
    with suppress(ValueError):  # the limit is tight on purpose
        turns_of(caplog, mp.MPS(oracle.random_tensors(10, 4)), **options)
    forecasts = [record.args[-1] for record in caplog.records if record.name == race.__name__]
    assert max(forecasts) > 90 and min(filter(np.isfinite, forecasts)) > 0


def test_a_search_goes_on_while_the_interpreter_shuts_down(brief_search, monkeypatch):
    expected = angles_of("plan")
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)
    assert angles_of("plan") == expected


# The most that each case may cost, over the cost in 0.4. Another processor is as another seed.
QUICK = {
    "Heisenberg 20, least depth": 1.25,
    "Heisenberg ring 12, 60 CNOTs": 1.15,
    "H₆, fewest CNOTs": 1.25,
    "photograph, fewest CNOTs": 1.1,
    "alternating 100, least depth": 0.8,
    "quench 50 to 3.6, depth 21": 0.7,
}


def shortfalls(seed):
    runs = scoreboard.measured(QUICK, [seed])
    before = scoreboard.recorded()
    ratios = {name: scoreboard.mean_ratio({name: runs[name]}, before)[0] for name in QUICK}
    ratios["mean"] = scoreboard.mean_ratio(runs, before)[0]
    limits = QUICK | {"mean": 0.88}
    return {name: ratio for name, ratio in ratios.items() if ratio > limits[name]}


@pytest.mark.slow
def test_quality_on_a_part_of_the_scoreboard():
    """About one seed in six falls short by luck. A worse search does so with all three."""
    pytest.importorskip("pyscf")
    assert shortfalls(0) == {} or shortfalls(1) == {} or shortfalls(2) == {}
