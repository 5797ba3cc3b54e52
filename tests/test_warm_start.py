"""`warm_start`, by its gates run on a vector against the Hamiltonian's matrix."""

import itertools
import pickle
import re
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit.quantum_info import SparsePauliOp

import pl_mpsprep as mp
from pl_mpsprep._checks import Refusal
from pl_mpsprep._warm import energy, layouts, searches
from tests import oracle

pytestmark = pytest.mark.usefixtures("brief_search")


def twisted(wires, field=0.7):
    """A complex chain with no symmetry."""
    rng = np.random.default_rng(1)
    terms = []
    for a, b in zip(wires, wires[1:]):
        terms += [qml.X(a) @ qml.Y(b), rng.normal() * qml.Z(a) @ qml.Z(b)]
    for wire in wires:
        terms += [field * qml.X(wire), 0.3 * rng.normal() * qml.Z(wire)]
    return qml.sum(*terms)


def hopping(length, potential=0.0):
    """A chain that conserves the number of ones, which a positive potential favours."""
    hops = [pauli(k) @ pauli(k + 1) for k in range(length - 1) for pauli in (qml.X, qml.Y)]
    return qml.sum(*hops, *(potential * qml.Z(k) for k in range(length)))


def run(plan):
    """Return the gates of a plan and their state."""
    wires = plan.wires or range(plan.num_wires)
    gates = oracle.lowered(mp.MPSStatePrep(plan, wires))
    return gates, oracle.simulate(gates, wires)


def energy_of(plan, hamiltonian):
    matrix = qml.matrix(hamiltonian, plan.wires or range(plan.num_wires))
    _, vector = run(plan)
    return np.vdot(vector, matrix @ vector).real


def error_of(plan, hamiltonian):
    return energy_of(plan, hamiltonian) - np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]


def cnots(plan):
    return oracle.cnot_depth(run(plan)[0])[0]


CHAIN = twisted(range(5))
GROUND = mp.MPS.ground_state(CHAIN)
PAIR = qml.X(0) @ qml.X(1) + qml.Z(0) + qml.Z(1)


@pytest.fixture
def trials(monkeypatch):
    """The refitted plan of every layout that is tried."""
    seen = []
    refitted = layouts.Layouts._refitted

    def recording(self, planned):
        trial = refitted(self, planned)
        seen.append(trial.plan)
        return trial

    monkeypatch.setattr(layouts.Layouts, "_refitted", recording)
    return seen


@pytest.mark.parametrize("objective, index", [("cnots", 0), ("depth", 1)])
def test_an_aim_gives_the_cheapest_layout_within_it(trials, objective, index):
    start = mp.warm_start(CHAIN, max_energy_error=0.05, objective=objective, effort=0.3)
    prices = {one: oracle.cnot_depth(run(one)[0])[index] for one in trials}
    within = [prices[one] for one in trials if error_of(one, CHAIN) <= 0.05]
    assert 0 < error_of(start, CHAIN) <= 0.05 and len(within) < len(trials)
    assert prices[start] == min(within) and cnots(start) < mp.plan(GROUND).resources().cnot_count


def test_a_limit_gives_the_lowest_energy_and_beats_the_plain_plan(trials):
    options = {"max_cnots": 4, "connectivity": "line", "objective": "cnots", "effort": 0.3}
    start = mp.warm_start(CHAIN, **options)
    gates, vector = run(start)
    oracle.assert_connected(gates, range(5), "line")
    assert cnots(start) <= 4
    assert error_of(start, CHAIN) == pytest.approx(min(error_of(one, CHAIN) for one in trials))
    assert error_of(start, CHAIN) < error_of(mp.plan(GROUND, **options), CHAIN) - 1e-6
    overlap = np.vdot(oracle.state(GROUND.tensors), vector)
    assert start.fidelity == pytest.approx(abs(overlap) ** 2)
    assert mp.warm_start(CHAIN, **options) == start == pickle.loads(pickle.dumps(start))


def test_an_unmet_aim_names_the_nearest_miss(trials):
    with pytest.raises(ValueError, match="meets max_energy_error=0.001, max_cnots=2") as refusal:
        mp.warm_start(CHAIN, max_energy_error=1e-3, max_cnots=2, effort=0.1)
    miss = float(re.search(r"nearest is (\S+) above", str(refusal.value))[1])
    assert miss == pytest.approx(min(error_of(one, CHAIN) for one in trials), rel=0.01)


def test_layouts_are_judged_by_their_gates_and_not_by_the_refit(monkeypatch):
    monkeypatch.setattr(energy.Energy, "refitted_angles", lambda _, plan, count: 0 * plan.angles)
    with pytest.raises(ValueError, match="The nearest is 4.24 above"):
        mp.warm_start(PAIR, max_energy_error=0.1, effort=0.01)


def test_a_floor_on_the_fidelity_binds_the_refit():
    options = {"max_cnots": 2, "objective": "cnots", "effort": 0.1}
    plain = mp.plan(GROUND, **options)
    free = mp.warm_start(CHAIN, like=plain, effort=0.1)
    floor = (free.fidelity + plain.fidelity) / 2
    held = mp.warm_start(CHAIN, like=plain, min_fidelity=floor, effort=0.1)
    assert free.fidelity < floor <= held.fidelity
    assert error_of(free, CHAIN) < error_of(held, CHAIN) < error_of(plain, CHAIN)
    layout = [gate.wires for gate in run(plain)[0] if gate.name == "CNOT"]
    assert [gate.wires for gate in run(held)[0] if gate.name == "CNOT"] == layout


@pytest.mark.parametrize("floor, count", [(0.9, 0), (0.99, 1)])
def test_a_floor_alone_gives_the_cheapest_circuit(floor, count):
    start = mp.warm_start(PAIR, min_fidelity=floor, effort=0.01)
    assert cnots(start) == count and start.fidelity >= floor


def test_noise_does_not_trade_the_floor_away():
    start = mp.warm_start(PAIR, noise=mp.Noise(cnot=0.2), min_fidelity=0.99, effort=0.01)
    assert cnots(start) == 1 and error_of(start, PAIR) < 1e-6


def test_the_exact_circuit_meets_an_aim_that_every_search_misses(monkeypatch):
    def product_state(self, effort, misses):
        return self._try(effort, max_cnots=0)

    monkeypatch.setattr(layouts.Layouts, "_try_by_fidelity", product_state)
    monkeypatch.setattr(layouts.Layouts, "_gates_to_try", lambda *_: 0)
    assert abs(error_of(mp.warm_start(PAIR, max_energy_error=1e-3, effort=0.01), PAIR)) < 1e-10


@pytest.mark.parametrize("options", [{}, {"min_fidelity": 1}, {"max_energy_error": 1e-11}])
def test_no_budget_or_a_tiny_one_is_exact(options):
    hamiltonian = twisted(range(3))
    assert abs(error_of(mp.warm_start(hamiltonian, effort=0.1, **options), hamiltonian)) < 1e-10


def test_errors_count_from_the_given_state_which_may_be_a_ring_that_trains():
    tensors = oracle.random_tensors(3, 2, periodic=True)
    live = [torch.tensor(tensor, requires_grad=True) for tensor in tensors]
    vector = oracle.state(tensors)
    parent = qml.Hermitian(-np.outer(vector, vector.conj()), range(3)) + 100 * qml.I(0)
    with torch.inference_mode(), qml.queuing.AnnotatedQueue() as queue:
        start = mp.warm_start(
            parent, mp.MPS(live, periodic=True), max_energy_error=0.01, effort=0.1
        )
    assert abs(np.vdot(vector, run(start)[1])) ** 2 >= 0.99 and not queue
    assert all(np.array_equal(one.detach(), given) for one, given in zip(live, tensors))


def test_labels_are_kept_in_the_order_of_the_state():
    hamiltonian = twisted(["b", 0, "a"])
    state = mp.MPS.ground_state(hamiltonian, wires=["a", "b", 0])
    start = mp.warm_start(hamiltonian, state, max_cnots=3, effort=0.1)
    assert start.wires == ("a", "b", 0) and error_of(start, hamiltonian) < 1e-4


def test_the_layout_that_is_revised_is_the_lowest_in_energy_and_not_the_most_faithful(monkeypatch):
    """A small turn against a strong field costs more than a large one against a weak field."""
    hamiltonian = -10 * qml.Z(0) - qml.Z(1)
    turned = [np.kron([1, 0.2], [1, 0]), np.kron([1, 0.19], [1, 0]), np.kron([1, 0], [1, 0.4])]
    layout = mp.plan(mp.MPS.from_vector([1, 2, 3, 4]), max_cnots=0, effort=0.01)
    offered = [mp.plan(mp.MPS.from_vector(one), like=layout, effort=0.01) for one in turned]
    turns = itertools.cycle(offered)
    revised = []
    monkeypatch.setattr(searches.Searches, "fresh", lambda *_: next(turns))
    monkeypatch.setattr(searches.Searches, "revision", lambda _, one, __: revised.append(one) or [])
    monkeypatch.setattr(energy, "minimize", lambda _, angles, **__: SimpleNamespace(x=angles))
    mp.warm_start(hamiltonian, mp.MPS.from_amplitudes({"00": 1}), max_cnots=0)
    assert revised == [offered[2]]


@pytest.fixture
def poor_searches(monkeypatch):
    """Every search without a guess gives a product state."""
    fresh = searches.Searches.fresh
    monkeypatch.setattr(
        searches.Searches, "fresh", lambda own, *_, **__: fresh(own, 1, max_cnots=0)
    )


def test_a_revision_grows_a_poor_layout_to_the_limit(poor_searches, trials):
    start = mp.warm_start(CHAIN, max_cnots=6, effort=0.3)
    assert cnots(start) <= 6 and error_of(start, CHAIN) < error_of(trials[0], CHAIN) / 2


def entangler():
    """A circuit on the labels of `LABELLED`, which can reach its ground state."""
    qml.RY(2.5, "a")
    qml.CNOT(["a", "c"])
    qml.X("b")


LABELLED = qml.map_wires(PAIR, {0: "c", 1: "a"}) + qml.Z("b")


@pytest.mark.parametrize("options", [{"max_cnots": 1}, {"max_energy_error": 1e-3}])
@pytest.mark.parametrize("route", ["guesses", "from_guesses"])
def test_a_guess_counts_as_it_is_and_by_its_search(monkeypatch, poor_searches, options, route):
    for other in {"guesses", "from_guesses", "revision"} - {route}:
        monkeypatch.setattr(searches.Searches, other, lambda *_, **__: [])
    state = mp.MPS.ground_state(LABELLED, wires=["c", "b", "a"])
    start = mp.warm_start(LABELLED, state, guess=entangler, effort=0.1, **options)
    assert start.wires == ("c", "b", "a") and cnots(start) == 1
    assert error_of(start, LABELLED) < 1e-3


def test_a_warm_start_as_the_guess_is_never_lost_and_one_past_the_limit_is_pruned():
    options = {"connectivity": [(k, k + 1) for k in range(6)], "effort": 0.1}
    first = mp.warm_start(CHAIN, GROUND, max_cnots=5, **options)
    again = mp.warm_start(CHAIN, GROUND, max_cnots=5, guess=first, seed=20, **options)
    assert error_of(again, CHAIN) <= error_of(first, CHAIN) + 1e-9
    assert pickle.loads(pickle.dumps(again)) == again
    shorter = mp.warm_start(CHAIN, GROUND, max_cnots=2, guess=[first, again], **options)
    assert cnots(shorter) <= 2 < cnots(first)


def test_a_guess_does_not_spoil_a_tight_aim():
    start = mp.warm_start(PAIR, max_energy_error=1e-10, guess=[qml.X(0)], effort=0.01)
    assert error_of(start, PAIR) < 1e-10


@pytest.mark.parametrize("successes, guess", [(1, None), (0, [qml.RY(2, 0), qml.CNOT([0, 1])])])
def test_a_search_that_misses_the_floor_does_not_end_the_others(monkeypatch, successes, guess):
    fresh = searches.Searches.fresh
    calls = itertools.count()

    def unlucky(own, effort, **limits):
        if next(calls) >= successes:
            raise Refusal("No circuit was found.")
        return fresh(own, effort, **limits)

    monkeypatch.setattr(searches.Searches, "fresh", unlucky)
    options = {"noise": mp.Noise(cnot=0.01), "max_cnots": 1, "min_fidelity": 0.99, "effort": 0.01}
    assert error_of(mp.warm_start(PAIR, guess=guess, **options), PAIR) < 1e-3
    with pytest.raises(ValueError, match="No circuit was found"):
        mp.warm_start(PAIR, **options)


def test_other_kinds_of_hamiltonian():
    foreign = mp.warm_start(SparsePauliOp(["IZ", "ZI"], [1, -1]), max_energy_error=0.1)
    assert abs(run(foreign)[1][0b10]) == pytest.approx(1)
    hop = qml.FermiC(0) * qml.FermiA(2) + qml.FermiC(2) * qml.FermiA(0)
    fermions = hop - 3 * qml.FermiC(1) * qml.FermiA(1)
    start = mp.warm_start(fermions, max_cnots=6, effort=0.1)
    assert energy_of(start, qml.jordan_wigner(fermions)) == pytest.approx(-4)
    bits = mp.MPS.from_amplitudes({"01": 1})
    assert cnots(mp.warm_start(2 * qml.I(0), bits, max_energy_error=0.1)) == 0


@pytest.mark.parametrize(
    "hamiltonian, bits, options, message",
    [
        (qml.spin.transverse_ising("chain", [3], h=0.1), None, {"max_cnots": 0}, "parity of X"),
        (hopping(3, potential=3), "100", {"max_cnots": 1}, "lost the number of ones.*penalty"),
    ],
)
def test_a_lost_sector_is_a_warning(hamiltonian, bits, options, message):
    state = mp.MPS.ground_state(hamiltonian, start=bits)
    with pytest.warns(UserWarning, match=message) as caught:
        mp.warm_start(hamiltonian, state, **options)
    assert caught[0].filename == __file__


def test_the_spin_of_fermions_is_found_by_their_labels():
    hubbard = qml.spin.fermi_hubbard("chain", [2], hopping=1.0, coulomb=20.0)
    state = mp.MPS.ground_state(hubbard, wires=[0, 1, 3, 2], start="1010")
    with pytest.warns(UserWarning, match="lost .*the total spin"):
        mp.warm_start(hubbard, state, max_cnots=0, min_fidelity=0.45)


def test_a_penalty_keeps_the_sector():
    hamiltonian = hopping(3, potential=3)
    state = mp.MPS.ground_state(hamiltonian, start="100")
    surplus = qml.qchem.particle_number(3) - qml.I(0)
    start = mp.warm_start(hamiltonian + 20 * surplus @ surplus, state, max_cnots=3, effort=0.3)
    assert energy_of(start, surplus @ surplus) < 1e-6


@pytest.mark.parametrize(
    "level, limit, message", [(3, 2, "below the state's energy"), (1, 0, "away from the state")]
)
def test_sliding_down_from_an_excited_state_is_a_warning(level, limit, message):
    _, vectors = np.linalg.eigh(qml.matrix(CHAIN, range(5)))
    with pytest.warns(UserWarning, match=f"{message}.*mp.plan"):
        mp.warm_start(CHAIN, mp.MPS.from_vector(vectors[:, level]), max_cnots=limit, effort=0.1)


@pytest.mark.slow
def test_a_chain_too_long_for_a_vector(monkeypatch):
    length, field = 40, 1.5
    hamiltonian = qml.spin.transverse_ising("chain", [length], coupling=1.0, h=field)
    state = mp.MPS.ground_state(hamiltonian, max_bond=4)
    one_body = field * np.eye(length) + np.eye(length, k=1)  # the chain is one of free fermions
    exact = -np.linalg.svd(one_body, compute_uv=False).sum()
    options = {"max_cnots": length, "objective": "cnots", "effort": 0.1}
    plain = mp.plan(state, **options)
    start = mp.warm_start(hamiltonian, state, **options)
    energies = [mp.MPSLayer(one, hamiltonian)().item() for one in (start, plain)]
    assert exact < energies[0] < energies[1] and start.resources().cnot_count <= length

    monkeypatch.setattr(energy, "source_state", lambda source: None)  # too deep for a chain
    unrefitted = mp.warm_start(hamiltonian, state, **options)
    assert energies[0] < mp.MPSLayer(unrefitted, hamiltonian)().item() <= energies[1] + 1e-9


@pytest.mark.slow
def test_a_long_chain_gets_little_more_than_its_aim_needs():
    """Two CNOTs on each bond are 20 times within the aim, and one just misses it."""
    hamiltonian = qml.spin.transverse_ising("chain", [32], coupling=1.0, h=1.5)
    state = mp.MPS.ground_state(hamiltonian, max_bond=4)
    options = {"max_energy_error": 0.1, "connectivity": "line", "effort": 0.2}
    start = mp.warm_start(hamiltonian, state, **options)
    assert mp.MPSLayer(start, hamiltonian)().item() <= state.expval(hamiltonian) + 0.1
    assert start.resources().cnot_count <= 50


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ([PAIR], {"max_energy_error": 0}, "max_energy_error must be a number above 0"),
        ([PAIR], {"max_energy_error": np.nan}, "max_energy_error must be a number above 0"),
        ([PAIR], {"max_energy_error": np.inf}, "must be finite"),
        ([PAIR], {"max_cnot": 3}, "Did you mean 'max_cnots'"),
        ([PAIR], {"min_success": 0.5}, "takes no heralds"),
        ([PAIR], {"guess": [qml.X(0)]}, "an exact plan has no search"),
        ([PAIR], {"guess": [qml.X(2)], "max_energy_error": 9}, r"guess acts on the wires \[2\]"),
        ([PAIR], {"executor": 2}, "executor must be"),
        ([PAIR], {"max_energy_error": 1, "protocol": "approximate", "error": 0.1}, "error= alone"),
        ([1j * PAIR, mp.states.ghz(2)], {}, "not Hermitian"),
        ([CHAIN, mp.states.ghz(3)], {}, r"wires \[3, 4\], which the state lacks"),
        ([twisted("ab"), mp.states.ghz(2)], {}, r"\['a', 'b'\], which the state lacks"),
        ([mp.states.ghz(2), PAIR], {}, "hamiltonian"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        mp.warm_start(*arguments, **options)
