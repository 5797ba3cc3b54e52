"""Ground states, judged by PennyLane's matrices and by exact solutions."""

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
import torch

import pl_mpsprep as mp
from tests import oracle
from tests.mps.hamiltonians import SOLVERS, force


@pytest.fixture(params=SOLVERS)
def solver(request, monkeypatch):
    force(request.param, monkeypatch)


def matrix_of(hamiltonian, wires):
    return qml.matrix(hamiltonian, wire_order=list(wires))


def energy(mps, matrix):
    vector = oracle.state(mps.tensors)
    return np.vdot(vector, matrix @ vector).real


def counts(width):
    """Return the up and the down electrons of each basis state."""
    bits = np.arange(1 << width)[:, None] >> np.arange(width)[::-1] & 1
    return bits[:, ::2].sum(axis=1), bits[:, 1::2].sum(axis=1)


def lowest(matrix, inside):
    return np.linalg.eigvalsh(matrix[inside][:, inside])[0]


def ising(length, field):
    couplings = [-1.0 * qml.Z(k) @ qml.Z(k + 1) for k in range(length - 1)]
    return qml.sum(*couplings, *(-field * qml.X(k) for k in range(length)))


def hubbard(sites):
    return qml.spin.fermi_hubbard("chain", [sites], hopping=1.0, coulomb=4.0)


def test_a_complex_hamiltonian_on_any_labels(solver):
    rng, labels = np.random.default_rng(0), ["b", 7, "a", -1, 0, "z"]
    words = [dict(zip(labels, rng.choice(list("IIXYZ"), 6).tolist())) for _ in range(30)]
    terms = [qml.pauli.PauliWord(word).operation(wire_order=labels) for word in words]
    hamiltonian = qml.Hamiltonian(rng.normal(size=30), terms)
    for wires in (labels, None):
        matrix = matrix_of(hamiltonian, wires or hamiltonian.wires)
        mps = mp.MPS.ground_state(hamiltonian, wires=wires)
        assert energy(mps, matrix) == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-8)


def test_a_real_hamiltonian_gives_the_same_real_tensors_each_time(solver):
    hamiltonian = qml.spin.heisenberg("chain", [7], coupling=[1, 1, 0.5])
    for start in (None, oracle.random_tensors(7, 2)):
        one, other = (mp.MPS.ground_state(hamiltonian, start=start) for _ in range(2))
        assert all(map(np.array_equal, one.tensors, other.tensors))
        assert not any(map(np.iscomplexobj, one.tensors))
        matrix = matrix_of(hamiltonian, range(7))
        assert energy(one, matrix) == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-8)


HERMITIAN = (noise := oracle.gaussian(np.random.default_rng(1), 8, 8)) + noise.conj().T


@pytest.mark.parametrize(
    "hamiltonian",
    [
        qml.Hermitian(HERMITIAN, [2, 0, 1]),
        qml.SparseHamiltonian(scipy.sparse.csr_matrix(HERMITIAN), [1, 2, 0]),
        qml.Hadamard(2) @ qml.Y(0) - 2 * qml.Projector([1, 0], [1, 0]) + qml.X(1),
        qml.Hamiltonian([0.5, 1], [qml.Hermitian(HERMITIAN[:4, :4], [2, 1]), qml.Y(0) @ qml.Z(2)]),
        qml.dot(torch.tensor([0.5, -1.0], requires_grad=True), [qml.X(2) @ qml.Y(1), qml.X(0)]),
        (qml.X(2) + qml.Y(0) @ qml.Z(2) + qml.Z(1)).pauli_rep,
        1e-14 * (qml.X(0) @ qml.X(1) + qml.Z(1) + qml.Y(2)),
        qml.Identity([0, 1, 2]),
    ],
    ids=lambda hamiltonian: type(hamiltonian).__name__,
)
def test_every_kind_of_operator(hamiltonian):
    matrix = qml.math.unwrap([matrix_of(hamiltonian, range(3))])[0]
    with qml.queuing.AnnotatedQueue() as queue:
        mps = mp.MPS.ground_state(hamiltonian)
    assert energy(mps, matrix) / np.linalg.eigvalsh(matrix)[0] == pytest.approx(1)
    assert not queue.queue


def test_a_fermionic_sentence():
    hop = qml.FermiC(0) * qml.FermiA(2) * 1j + qml.FermiC(0) * qml.FermiA(1)
    hop += qml.FermiC(1) * qml.FermiA(2) + qml.FermiC(1) * qml.FermiC(2) * 0.3
    matrix = matrix_of(qml.jordan_wigner(hop + hop.adjoint()), range(3))
    mps = mp.MPS.ground_state(hop + hop.adjoint())
    assert energy(mps, matrix) == pytest.approx(np.linalg.eigvalsh(matrix)[0])


@pytest.mark.parametrize(
    ("start", "sector"),
    [
        ("11110000", (2, 2)),
        (qml.qchem.hf_state(3, 8), (2, 1)),
        ([1, 0, 1, 0, 1, 1, 0, 0], (3, 1)),
        (mp.MPS.from_amplitudes({"01001100": 1, "00011001": 1j}), (1, 2)),
        ("0" * 8, (0, 0)),
    ],
)
def test_a_start_keeps_its_electrons_and_spin(solver, start, sector):
    matrix, (up, down) = matrix_of(hubbard(4), range(8)), counts(8)
    inside = (up == sector[0]) & (down == sector[1])
    mps = mp.MPS.ground_state(hubbard(4), start=start)
    assert energy(mps, matrix) == pytest.approx(lowest(matrix, inside), abs=1e-8)
    for state in (mps, mp.MPS.ground_state(hubbard(4), 3, start=start)):
        assert np.linalg.norm(oracle.state(state.tensors)[~inside]) < 1e-12
    assert state.max_bond <= 3


def test_spin_is_kept_in_any_order_of_the_wires(solver):
    wires, (up, down) = [0, 2, 4, 5, 3, 1], counts(6)
    mps = mp.MPS.ground_state(hubbard(3), wires=wires, start="110000")
    wanted = lowest(matrix_of(hubbard(3), range(6)), (up == 2) & (down == 0))
    assert energy(mps, matrix_of(hubbard(3), wires)) == pytest.approx(wanted, abs=1e-8)


def test_dmrg_moves_electrons_out_of_a_hartree_fock_start(monkeypatch):
    exact = mp.MPS.ground_state(hubbard(7), start=qml.qchem.hf_state(7, 14))
    monkeypatch.setattr("pl_mpsprep._mps.ground.solve.MAX_STATES", 0)
    found = mp.MPS.ground_state(hubbard(7), start=qml.qchem.hf_state(7, 14))
    assert found.fidelity(exact) > 1 - 1e-7


def test_only_what_is_conserved_and_definite_is_kept(solver):
    chain, ones = qml.spin.heisenberg("chain", [6], coupling=[1, 1, 1]), sum(counts(6))
    for hamiltonian, start, inside in [
        (chain, "101000", ones == 2),
        (chain, [np.ones((1, 2, 1))] * 6, ones >= 0),
        (chain, mp.states.ghz(6), ones >= 0),
        (ising(6, 1.2), "100000", ones >= 0),
        (qml.spin.transverse_ising("chain", [6]), "100000", ones >= 0),
    ]:
        matrix, mps = (
            matrix_of(hamiltonian, range(6)),
            mp.MPS.ground_state(hamiltonian, start=start),
        )
        assert energy(mps, matrix) == pytest.approx(lowest(matrix, inside), abs=1e-8)


def test_a_singlet_start_stays_one_below_a_triplet():
    spin = qml.qchem.spin2(4, 8)
    hamiltonian, matrix = hubbard(4) - 0.5 * spin, matrix_of(spin, range(8))
    for start, squared in (("11110000", 0), ("10011001", 6)):
        mps = mp.MPS.ground_state(hamiltonian, start=start)
        assert energy(mps, matrix) == pytest.approx(squared, abs=1e-9)


def test_a_cut_reports_what_it_loses():
    whole, cut = (mp.MPS.ground_state(ising(10, 1.0), bond) for bond in (None, 2))
    overlap = np.vdot(oracle.state(whole.tensors), oracle.state(cut.tensors))
    assert cut.max_bond == 2 and 1e-5 < cut.truncation_error == pytest.approx(1 - abs(overlap) ** 2)


def test_equally_low_states_are_not_superposed():
    mps = mp.MPS.ground_state(-1 * qml.Z(0) @ qml.Z(1) + qml.Z(3), wires=range(11))
    assert oracle.state(mps.tensors)[0b0001 << 7] == pytest.approx(1)


def test_few_particles_on_many_wires_are_exact():
    hopping = qml.spin.heisenberg("chain", [40], coupling=[0.5, 0.5, 0])
    mps = mp.MPS.ground_state(hopping, start="11" + "0" * 38)
    wanted = -2 * np.cos(np.pi * np.array([1, 2]) / 41).sum()
    assert mp.MPSLayer(mps, hopping)().item() == pytest.approx(wanted, abs=1e-10)


def test_a_long_chain_has_the_energy_of_its_free_fermions(capfd):
    wanted = -np.linalg.svd(1.5 * np.eye(30) + np.eye(30, k=1), compute_uv=False).sum()
    for bond, error in ((None, 1e-8), (2, 1e-2)):
        mps = mp.MPS.ground_state(ising(30, 1.5), bond)
        assert mp.MPSLayer(mps, ising(30, 1.5))().item() == pytest.approx(wanted, abs=error)
    assert mps.max_bond == 2 and capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("limit", "advice"), [("_SWEEPS", "closer"), ("_DEFAULT_BOND", "max_bond")]
)
def test_unconverged_dmrg_warns(monkeypatch, limit, advice):
    monkeypatch.setattr(f"pl_mpsprep._mps.ground.dmrg.{limit}", 2)
    force("dmrg", monkeypatch)
    hamiltonian = qml.spin.heisenberg("chain", [10], coupling=[1, 1, 1])
    with pytest.warns(UserWarning, match=f"not converged.*{advice}") as caught:
        mp.MPS.ground_state(hamiltonian, start="1" * 5 + "0" * 5)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("hamiltonian", "options", "message"),
    [
        (np.eye(2), {}, "PennyLane operator"),
        (qml.expval(qml.Z(0)), {}, "PennyLane operator"),
        (1j * qml.X(0) + qml.Z(1), {}, "not Hermitian"),
        (np.nan * qml.X(0), {}, "NaN"),
        (qml.GellMann(0), {}, "qubits"),
        (qml.X("a"), {"wires": [0]}, r"acts on \['a'\]"),
        (qml.X(0), {"wires": [0, 0]}, "twice"),
        (qml.X(0), {"wires": 3}, "must list"),
        (qml.X(0), {"start": "01"}, "2 wires"),
        (qml.X(0), {"start": "2"}, "a bit for each wire"),
        (qml.X(0), {"start": np.array([0.6, 0.8])}, "from_vector"),
        (qml.X(0), {"max_bond": 0}, "max_bond"),
        (qml.X(0), {"conserve": [qml.X(0)]}, "give start"),
        (qml.X(0), {"start": "0", "conserve": [qml.Z(0)]}, r"not conserve conserve\[0\]"),
        (qml.X(0), {"start": "0", "conserve": [qml.I(0), qml.X(0)]}, r"\[1\] has no definite"),
        (qml.Z(0), {"start": mp.MPS.from_vector([99, 1]), "conserve": [qml.Z(0)]}, "no definite"),
        (qml.Z(0), {"start": "0", "conserve": [qml.Z(1)]}, r"conserve\[0\] acts on \[1\]"),
        (qml.Z(0), {"start": "0", "conserve": [qml.S(0)]}, r"conserve\[0\] is not Hermitian"),
        (qml.Z(0), {"start": "0", "conserve": "spin"}, "PennyLane operator"),
    ],
)
def test_bad_input(hamiltonian, options, message):
    with pytest.raises(ValueError, match=message):
        mp.MPS.ground_state(hamiltonian, **options)
