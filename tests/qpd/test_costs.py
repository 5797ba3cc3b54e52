"""What an estimate says of its shots beforehand, and of its error afterwards."""

import numpy as np
import pennylane as qml
import pytest

import pl_mpsprep as mp
from demos.models import ising
from pl_mpsprep.qpd import _expval
from tests import oracle, states

RING = mp.MPS(oracle.random_tensors(12, 2, periodic=True, seed=1), periodic=True)
HOPELESS = {"block_size": 3, "max_overhead": 1e30, "samples": 10, "heavy": 1, "seed": 0}


def entangle():
    qml.Hadamard(0), qml.CNOT([0, 1])


@pytest.mark.parametrize(
    ("make", "observable", "settings", "precision"),
    [
        (lambda: mp.states.aklt(100), qml.Z(0), {}, 0.01),
        (lambda: mp.states.aklt(100), [qml.Z(0), 3 * qml.X(1)], {"circuit": entangle}, 0.1),
        (lambda: states.ising(10).compress(2), ising(10, 1.5).observable(), {}, 0.1),
        (lambda: states.ising(10).compress(2), ising(10, 1.5).observable(), {"block_size": 3}, 1),
        (lambda: mp.states.ghz(8), qml.X(0) + qml.Z(7), {"block_size": 4}, 0.05),
    ],
    ids=["word", "list", "sequential", "projections", "sectors"],
)
def test_the_advised_shots_reach_about_the_precision(make, observable, settings, precision):
    drawn = mp.qpd.sample(make(), observable, samples=100, seed=0, **settings)
    count = drawn.shots_for(precision)
    with qml.Tracker(device := qml.device("lightning.qubit")) as tracker:
        spent = {"samples": count.samples, "shots": count.shots, "device": device}
        found = mp.qpd.expval(make(), observable, seed=1, **spent, **settings)
    assert 0.5 * precision < found.stderr.max() < 1.2 * precision
    assert tracker.totals["shots"] == pytest.approx(count.total, rel=0.25)


def test_more_samples_are_advised_once_shots_alone_cannot_do():
    drawn = mp.qpd.sample(mp.states.aklt(100), qml.Z(0), samples=200, seed=0)
    loose, tight = drawn.shots_for(0.1), drawn.shots_for(0.001)
    assert loose.samples == 200 and tight.samples > 10_000


def test_shots_are_counted_for_a_circuit_that_no_simulator_holds():
    def ladder():
        for wire in range(59):
            qml.IsingXY(0.3, [wire, wire + 1])

    state = mp.states.haar_uniform(60, 2, seed=0)
    plain, deep = (
        mp.qpd.sample(state, qml.Z(59), circuit=circuit, block_size=15, seed=0).shots_for(0.01)
        for circuit in (None, ladder)
    )
    assert plain.total <= deep.total < 10 * plain.total


@pytest.mark.parametrize("precision", [0, -1, float("nan"), "0.1"])
def test_a_precision_must_be_positive(precision):
    with pytest.raises(ValueError, match="precision"):
        mp.qpd.sample(RING, qml.Z(0), samples=2).shots_for(precision)


def test_an_error_beyond_the_range_warns_at_the_caller_and_names_the_cure():
    drawn = mp.qpd.sample(RING, qml.Z(0) + 100, **HOPELESS)
    with pytest.warns(UserWarning, match="range of ±1,.*larger block_size") as caught:
        mp.qpd.combine(drawn, mp.qpd.run(drawn))
        mp.qpd.expval(RING, [0 * qml.X(1), qml.Z(0)], **HOPELESS)
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_a_long_hamiltonian_is_judged_by_its_coefficients():
    with pytest.warns(UserWarning, match="range of ±29,"):
        mp.qpd.expval(RING, ising(12, 1.5).observable(), **HOPELESS)


def test_a_few_wires_are_judged_by_their_eigenvalues():
    with pytest.warns(UserWarning, match="range of ±1.41,"):
        mp.qpd.expval(RING, qml.X(0) + qml.Z(0), **HOPELESS)


def test_the_pilot_of_a_precision_does_not_warn(monkeypatch):
    monkeypatch.setattr(_expval, "_PILOT_SAMPLES", 10)
    settings = {"block_size": 4, "heavy": 1, "seed": 0}
    with pytest.warns(UserWarning, match="says nothing"):
        mp.qpd.expval(RING, qml.Z(0), samples=10, **settings)
    assert mp.qpd.expval(RING, qml.Z(0), precision=0.9, **settings).stderr <= 0.9


def test_constants_and_single_shots_do_not_warn():
    assert mp.qpd.expval(RING, 2 * qml.I(0), **HOPELESS).value == 2
    plus = [np.ones((1, 2, 1))]
    assert mp.qpd.expval(plus, qml.Z(0), samples=2, shots=1, seed=0).stderr <= 1
