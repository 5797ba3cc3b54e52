"""The pictures show the gates that run."""

import sys
from collections import Counter

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import pl_mpsprep as mp
from tests import oracle

CHAIN, RING = mp.states.haar(6, 2, seed=0), mp.states.aklt(12)
CASES = {
    "sequential": (CHAIN, {}),
    "fitted": (CHAIN, {"max_cnots": 6, "effort": 0.02}),
    "heralded": (RING, {"protocol": "all_at_once", "block_size": 3}),
    "split": (RING, {"protocol": "split", "block_size": 3, "split_size": 2}),
    "amplified": (mp.states.aklt(6), {"protocol": "amplified", "block_size": 3}),
    "no CNOT": (mp.MPS.from_vector([1, 2]), {}),
}


def drawn(draw, what):
    axes = Figure().subplots()
    assert draw(what, axes) is axes
    axes.figure.draw_without_rendering()
    return axes


@pytest.mark.parametrize("case", CASES)
def test_layout_has_each_cnot_and_herald_at_its_time(case):
    state, options = CASES[case]
    plan = mp.plan(state, **options)
    times, cnots, heralds = Counter(), [], []
    for gate in oracle.lowered(mp.MPSStatePrep(plan, range(plan.num_wires))):
        if gate.name == "CNOT":
            control, target = gate.wires
            times[control] = times[target] = max(times[control], times[target]) + 1
            cnots.append((times[control], control, target))
        elif "Measure" in gate.name:
            heralds.append([times[gate.wires[0]] + 0.5, gate.wires[0]])

    axes = drawn(mp.plot.layout, plan)
    groups = [one for one in axes.collections if isinstance(one, LineCollection)]
    lines = [(x, a, b) for group in groups for (x, a), (_, b) in group.get_segments()]
    assert sorted((round(x), a, b) for x, a, b in lines) == sorted(cnots)
    spans = sorted((x, min(a, b), max(a, b)) for x, a, b in lines)
    assert not any(one[0] == two[0] and one[2] >= two[1] for one, two in zip(spans, spans[1:]))
    assert sorted(xy for line in axes.lines for xy in line.get_xydata().tolist()) == sorted(heralds)
    assert len(heralds) == plan.resources().heralds


def test_layout_shades_blocks_by_their_wires_and_names_labels():
    axes = drawn(mp.plot.layout, mp.plan(RING, protocol="all_at_once", block_size=3))
    assert [(band.get_y(), band.get_height()) for band in axes.patches] == [(5.5, 6), (17.5, 6)]
    axes = drawn(mp.plot.layout, mp.plan(CHAIN._labelled("uvwxyz")))
    assert [label.get_text() for label in axes.get_yticklabels()] == list("uvwxyz")


@pytest.mark.parametrize("objective, cost", [("cnots", "cnot_count"), ("depth", "expected_depth")])
def test_frontier_has_each_plan(objective, cost):
    *rough, exact = mp.frontier(
        mp.states.haar(6, 4, seed=0), objective=objective, protocol="sequential"
    )
    line, curve = drawn(mp.plot.frontier, iter([exact, *rough[::-1]])).lines
    points = [(getattr(plan.resources(), cost), 1 - plan.verify()) for plan in rough]
    assert len(points) > 1 and np.allclose(curve.get_xydata(), points)
    assert line.get_xdata()[0] == getattr(exact.resources(), cost)


def test_an_exact_plan_without_gates_is_called_an_estimate():
    axes = drawn(mp.plot.frontier, mp.plan(mp.states.haar(12, 8, seed=3)))
    assert axes.get_legend_handles_labels()[1] == ["exact (estimate)"]


def test_errors(monkeypatch):
    for draw, wrong in [(mp.plot.layout, CHAIN), (mp.plot.frontier, []), (mp.plot.frontier, CHAIN)]:
        with pytest.raises(ValueError, match="draws plans"):
            draw(wrong)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        mp.plot.layout(mp.plan(CHAIN))


def test_a_placement_shows_each_wire_on_its_qubit_and_the_edges_in_use():
    rates = {(0, 1): 0.01, (1, 2): 0.01, (2, 3): 1, (2, 4): 0.01, (4, 5): 0.2, (7, 8): 0.1}
    mps = mp.states.w(4)._labelled(tuple("abcd"))
    plan = mp.plan(mps, noise=mp.Noise(cnot=rates), min_fidelity=1)
    positions = {qubit: (qubit, qubit % 2) for qubit in range(9)}
    axes = drawn(lambda what, ax: mp.plot.placement(what, ax, positions=positions), plan)
    labelled = {text.get_text(): text.get_position()[0] for text in axes.texts}
    assert labelled == dict(zip("abcd", plan.qubits))
    dotted = [tuple(line.get_xdata()) for line in axes.lines if line.get_linestyle() == ":"]
    thick = {tuple(line.get_xdata()) for line in axes.lines if line.get_linewidth() > 1.5}
    assert dotted == [(2, 3)] and thick == {(0, 1), (1, 2), (2, 4)}
    assert len(drawn(mp.plot.placement, plan).texts) == 4
    with pytest.raises(ValueError, match="lacks 1"):
        mp.plot.placement(plan, positions={0: (0, 0)})
    with pytest.raises(ValueError, match="no placement"):
        mp.plot.placement(mp.plan(CHAIN))
