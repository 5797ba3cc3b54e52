"""Hamiltonians on which a guessed sector or a single run of DMRG gives a wrong state."""

import sys

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from pennylane import X, Y, Z
from pyscf import ao2mo, fci, gto, scf
from scipy.sparse.linalg import eigsh

import pl_mpsprep as mp
from pl_mpsprep._mps.ground import paulis
from tests import oracle
from tests.mps.hamiltonians import Fermions, force


def mean(operator, mps):
    """Contract each Pauli word with the tensors."""
    terms, total = [({}, 0), *operator.pauli_rep.items()], []
    for word, _ in terms:
        edge = np.ones((1, 1))
        for wire, tensor in enumerate(mps.tensors):
            letter = qml.matrix(getattr(qml, word.get(wire, "I"))(0)) if wire in word else np.eye(2)
            edge = np.tensordot(tensor.conj(), np.tensordot(edge, letter @ tensor, 1), [(0, 1)] * 2)
        total.append(edge.item())
    return (np.dot([value for _, value in terms], total) / total[0]).real


def found(hamiltonian, **options):
    return mean(hamiltonian, mp.MPS.ground_state(hamiltonian, **options))


def chain(length, xx=0, yy=0, zz=0):
    pairs = [(value, kind) for value, kind in [(xx, X), (yy, Y), (zz, Z)] if value]
    return qml.sum(*(c * kind(k) @ kind(k + 1) for k in range(length - 1) for c, kind in pairs))


def fields(values, kind=Z):
    return qml.dot(list(values), [kind(k) for k in range(len(values))])


def maxcut(graph):
    return qml.qaoa.maxcut(graph)[0]


@pytest.mark.parametrize(
    ("hamiltonian", "start", "energy"),
    [
        (maxcut(nx.cycle_graph(8)), "11110000", -8),
        (maxcut(nx.cycle_graph(4)), "1100", -4),
        (maxcut(nx.complete_bipartite_graph(4, 4)), "10101010", -16),
        (fields([1, 1, -1, -1]), "1010", -4),
        (chain(6, zz=1), "111000", -5),
        (chain(6, 1, -1), "101010", -4 * np.cos(np.pi * np.arange(1, 4) / 7).sum()),
        (chain(17, zz=-1) + fields([0.1] * 17), None, -17.7),
        (chain(80, zz=-1) + fields([0.1] * 80), None, -87),
        (fields(np.linspace(-1, 1, 22)), "1" * 11 + "0" * 11, -242 / 21),
    ],
    ids=[
        "maxcut",
        "square",
        "bipartite",
        "paired-fields",
        "ising",
        "pairing",
        "ferromagnet",
        "long-ferromagnet",
        "free-spins",
    ],
)
def test_spins_are_not_taken_for_fermions_and_need_no_dmrg(monkeypatch, hamiltonian, start, energy):
    monkeypatch.setitem(sys.modules, "pl_mpsprep._mps.ground.dmrg", None)
    assert found(hamiltonian, start=start) == pytest.approx(energy, abs=1e-9)


def test_hubbards_atomic_limit_keeps_its_spin():
    atoms = qml.spin.fermi_hubbard("chain", [4], hopping=0.0, coulomb=4.0)
    mps = mp.MPS.ground_state(atoms, start="11101000")
    assert [mean(atoms, mps), mean(qml.qchem.spinz(8), mps)] == pytest.approx([0, 1])


@pytest.mark.filterwarnings("ignore:DMRG may be in a local minimum")
@pytest.mark.parametrize(("kind", "sign"), [(X, 1), (X, -1), (Y, 1), (Y, -1)])
def test_dmrg_finds_the_direction_of_a_magnet_along_any_axis(monkeypatch, kind, sign):
    force("dmrg", monkeypatch)
    magnet = qml.sum(*(-kind(k) @ kind(k + 1) for k in range(9)), sign * 0.01 * kind(9))
    assert found(magnet) == pytest.approx(-9.01)


def test_bosons_are_kept_by_their_number_once_they_are_on_qubits():
    def hop(to, away):
        return qml.BoseWord({(0, to): "+", (1, away): "-"})

    hopping, number = hop(0, 1) + hop(1, 0), hop(0, 0) + hop(1, 1)
    with pytest.raises(ValueError, match="bosonic.*binary_mapping"):
        mp.MPS.ground_state(hopping)
    hopping, number = (qml.binary_mapping(op, n_states=4, ps=False) for op in (hopping, number))
    assert found(hopping, start="1010", conserve=[number]) == pytest.approx(-2)


def test_maxcut_against_every_cut():
    graph, states = nx.random_regular_graph(3, 18, seed=1), np.arange(1 << 18)
    cuts = sum((states >> j ^ states >> k) & 1 for j, k in graph.edges)
    assert found(maxcut(graph)) == pytest.approx(-cuts.max())


def test_a_number_of_ones_that_raises_a_classical_energy_is_named():
    cost = maxcut(nx.cycle_graph(8))
    with pytest.warns(UserWarning, match="number of ones.*conserve="):
        assert found(cost, start="11000000") == pytest.approx(-4)
    assert found(cost, start="11000000", conserve=fields([1] * 8)) == pytest.approx(-4)
    assert found(cost, start="11000000", conserve=[]) == pytest.approx(-8)


def test_two_spin_chains_are_not_two_spins():
    joined = chain(3, 1, 1) + qml.map_wires(chain(3, 1, 1), {0: 3, 1: 4, 2: 5}) + Z(2) @ Z(3)
    inside = np.bitwise_count(np.arange(64)) == 3
    wanted = np.linalg.eigvalsh(qml.matrix(joined, wire_order=range(6))[inside][:, inside])[0]
    with pytest.warns(UserWarning, match="may have lost.*conserve="):
        assert found(joined, start="111000") == pytest.approx(wanted)
    halves = [fields([1] * 3), fields([1] * 6)]
    assert found(joined, start="111000", conserve=halves) == pytest.approx(-1)


def integrals(atoms, charge=0):
    field = scf.RHF(gto.M(atom=atoms, unit="bohr", charge=charge, verbose=0)).run()
    orbitals = field.mo_coeff
    two = ao2mo.restore(1, ao2mo.full(field.mol, orbitals), len(orbitals))
    return orbitals.T @ field.get_hcore() @ orbitals, two


def test_carbon_stays_a_singlet_in_block_order():
    one, two = integrals("C 0 0 0")
    hamiltonian = Fermions(5, in_blocks=True).hamiltonian(one, two).operation()
    singlet = fci.direct_spin0.kernel(one, two, 5, (3, 3))[0]
    assert found(hamiltonian, start="11100" * 2) == pytest.approx(singlet, abs=1e-7)


def test_hubbard_dimers_keep_their_spin_in_block_order():
    one, two = -np.kron(np.eye(2), [[0, 1], [1, 0]]), np.zeros((4,) * 4)
    two[(range(4),) * 4] = 4
    modes, wanted = Fermions(4, in_blocks=True), fci.direct_spin1.kernel(one, two, 4, (3, 1))[0]
    hamiltonian = modes.hamiltonian(one, two).operation()
    with pytest.warns(UserWarning, match="S_z.*guess.*conserve="):
        assert found(hamiltonian, start="11100001") == pytest.approx(wanted)
    kept = modes.symmetries()[:2]
    assert found(hamiltonian, start="11100001", conserve=kept) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("atoms", "charge", "pairs", "mapping"),
    [
        ("He 0 0 0; H 0 0 1.5", 1, 1, "parity"),
        ("H 0 0 0; H 0 0 1.9; H 0 0 3.8", -1, 2, "bravyi_kitaev"),
    ],
)
def test_an_ion_under_another_mapping(atoms, charge, pairs, mapping):
    one, two = integrals(atoms, charge)
    modes = Fermions(len(one), mapping)
    hamiltonian = modes.hamiltonian(one, two).operation()
    start = qml.qchem.hf_state(2 * pairs, 2 * len(one), basis=mapping)
    with pytest.warns(UserWarning, match="may have lost its charge.*conserve="):
        mp.MPS.ground_state(hamiltonian, start=start)
    wanted = fci.direct_spin1.kernel(one, two, len(one), (pairs, pairs))[0]
    assert found(hamiltonian, start=start, conserve=modes.symmetries()) == pytest.approx(wanted)


@pytest.mark.slow
def test_kitaev_torus():
    torus = qml.spin.kitaev([3, 3], coupling=np.array([0.5, 0.6, 0.7]), boundary_condition=True)
    matrix, guess = torus.sparse_matrix(range(18)).real, np.random.default_rng(0).normal(size=2**18)
    (lowest,), _ = eigsh(matrix, 1, which="SA", v0=guess, tol=1e-9)
    assert found(torus) == pytest.approx(lowest, abs=1e-6)
    assert found(torus, max_bond=128) < -8.688298 + 0.01


def test_xxz_chain_in_domains():
    # A wall between two domains costs 2 √(Δ² - 1), up to terms that fall with their length.
    assert found(chain(20, -1, -1, -3), start="10" * 10) == pytest.approx(-57 + 2 * 8**0.5)


def test_a_particle_finds_the_deeper_well():
    single = 2 * np.eye(70, k=1) + 2 * np.eye(70, k=-1)
    single[1, 1], single[69, 69] = -6, -10
    energy = found(chain(70, 1, 1) + 3 * Z(1) + 5 * Z(69), start="1" + "0" * 69)
    assert energy == pytest.approx(8 + np.linalg.eigvalsh(single)[0])


def test_dmrg_keeps_the_lowest_of_runs_that_disagree_and_says_so(monkeypatch):
    force("dmrg", monkeypatch)
    with pytest.warns(UserWarning, match="local minimum"):
        assert found(fields([1, -1, 2, -1, 3, -1, 4]), start="1000000") == pytest.approx(-1)


@pytest.mark.parametrize("zz", [1, -9])
def test_a_chain_near_the_limit_gets_one_energy_with_and_without_dmrg(monkeypatch, zz):
    hamiltonian, start = chain(8, 1, 1, zz), "10101010"
    exact = mp.MPS.ground_state(hamiltonian, start=start)
    monkeypatch.setattr("pl_mpsprep._mps.ground.solve.MAX_STATES", 8)
    assert found(hamiltonian, start=start) == pytest.approx(mean(hamiltonian, exact), abs=1e-8)
    monkeypatch.setitem(sys.modules, "pl_mpsprep._mps.ground.dmrg", None)
    assert found(hamiltonian, start=start) == pytest.approx(mean(hamiltonian, exact), abs=1e-8)


@pytest.mark.parametrize("solver", ["dense", "dmrg"])
def test_pennylanes_own_operators_are_kept_and_no_others(monkeypatch, solver):
    number, spin_z, total = qml.qchem.particle_number(6), qml.qchem.spinz(6), qml.qchem.spin2(2, 6)
    hamiltonian = qml.spin.fermi_hubbard("chain", [3], hopping=1.0, coulomb=4.0) - total - spin_z
    force(solver, monkeypatch)
    for conserve, values in [
        ([number], (1, 2)),
        ([number, spin_z], (0, 2)),
        ([number, total], (0, 0)),
    ]:
        mps = mp.MPS.ground_state(hamiltonian, start="110000", conserve=conserve)
        measured = [mean(operator, mps) for operator in (number, spin_z, total)]
        assert measured == pytest.approx([2, *values], abs=1e-5)


def test_operators_that_do_not_commute_are_kept_on_a_common_eigenstate():
    singlets = mp.MPS.from_amplitudes({"0101": 1, "0110": -1, "1001": -1, "1010": 1})
    ferromagnet, conserve = chain(4, -1, -1, -1), [fields([1] * 4), fields([1] * 4, X)]
    assert found(ferromagnet, start=singlets, conserve=conserve) == pytest.approx(3 - 2 * 3**0.5)


def test_a_cut_keeps_a_parity_and_warns_of_what_it_cannot_keep():
    odd = np.bitwise_count(np.arange(64)) % 2 == 1
    parity, options = qml.prod(*map(Z, range(6))), {"start": "100000", "max_bond": 3}
    mps = mp.MPS.ground_state(chain(6, 1, 1, 1), conserve=[parity], **options)
    assert np.linalg.norm(oracle.state(mps.tensors)[~odd]) < 1e-12
    hubbard = qml.spin.fermi_hubbard("chain", [4], hopping=1.0, coulomb=4.0)
    kept = [qml.qchem.particle_number(8), qml.qchem.spin2(4, 8)]
    with pytest.warns(UserWarning, match=r"conserve\[1\] only roughly"):
        mp.MPS.ground_state(hubbard, 3, start="11110000", conserve=kept)


def test_a_diagonalisation_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr("pl_mpsprep._mps.ground.diagonalisation._STEPS", 5)
    with pytest.warns(UserWarning, match="diagonalisation has not converged"):
        mp.MPS.ground_state(chain(10, 1, 0, 1))


def test_an_axis_that_is_not_handled_is_named():
    with pytest.raises(NotImplementedError, match="'W'"):
        paulis.along(paulis.IDENTITY, "W")
