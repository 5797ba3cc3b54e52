"""Molecules, judged by PySCF's energies and by PennyLane's own operators."""

import numpy as np
import pennylane as qml
import pytest
from pyscf import fci, gto, mcscf, scf

import pl_mpsprep as mp
from pl_mpsprep import qchem
from pl_mpsprep.qchem import _orbitals, _sources
from tests import oracle

scf.hf.MUTE_CHKFILE = True  # or each mean field leaves a temporary file open

H4 = ["H"] * 4, [(0, 0, 0), (0, 0.1, 1.3), (0.2, 0, 2.9), (0, 0, 4.1)]
CH2 = ["C", "H", "H"], [(0, 0, 0), (0, 0.99, 0.43), (0, -0.99, 0.43)]


def line(symbols, spacing):
    return symbols, np.outer(np.arange(len(symbols)), [0, 0, spacing])


def mean_field(atoms, charge=0, mult=1, kind=scf.RHF):
    mol = gto.M(atom=list(zip(*atoms)), charge=charge, spin=mult - 1, verbose=0)
    return kind(mol).run(conv_tol=1e-12)


def molecule(atoms, **options):
    return qml.qchem.Molecule(atoms[0], np.array(atoms[1], float), unit="angstrom", **options)


def mean(operator, mps):
    vector = oracle.state(mps.tensors)
    matrix = operator.pauli_rep.to_mat(range(mps.num_wires), format="csr", buffer_size=1 << 22)
    return np.vdot(vector, matrix @ vector).real


def assert_spin(mps, electrons, mult):
    width = mps.num_wires
    assert mean(qml.qchem.particle_number(width), mps) == pytest.approx(electrons)
    assert mean(qml.qchem.spinz(width), mps) == pytest.approx((mult - 1) / 2)
    assert mean(qml.qchem.spin2(electrons, width), mps) == pytest.approx(
        (mult**2 - 1) / 4, abs=1e-9
    )


@pytest.fixture(scope="module")
def h4():
    field = mean_field(H4)
    return field, *fci.FCI(field).kernel()


@pytest.mark.parametrize("name", ["canonical", "natural", "lowdin", "turned"])
def test_hamiltonian_state_and_orbitals_share_one_basis(h4, name):
    field, wanted, _ = h4
    hamiltonian, mps, orbitals = qchem.ground_state(field, name)
    assert mean(hamiltonian, mps) == pytest.approx(wanted, abs=1e-10)
    assert list(hamiltonian.wires) == list(range(8)) and not np.iscomplexobj(mps.tensors[0])
    assert_spin(mps, 4, 1)
    theirs = qchem.from_ci(fci.FCI(field.mol, orbitals).kernel()[1], 4, 4)
    assert abs(np.vdot(oracle.state(theirs.tensors), oracle.state(mps.tensors))) == pytest.approx(1)
    assert np.array_equal(orbitals, qchem.ground_state(field, name)[2])


@pytest.mark.parametrize("active", [{}, {"active_electrons": 2, "active_orbitals": 2}])
def test_canonical_orbitals_give_pennylanes_hamiltonian(active):
    given = molecule(H4)
    hamiltonian = qchem.ground_state(given, "canonical", **active)[0]
    assert given.mo_coefficients is None
    theirs, width = qml.qchem.molecular_hamiltonian(given, **active)
    assert np.allclose(*(qml.matrix(h, range(width)) for h in (hamiltonian, theirs)), atol=1e-9)


def test_flat_coordinates_and_a_larger_basis():
    given = qml.qchem.Molecule(["H", "H"], np.array([0, 0, 0, 0, 0, 1.4]), basis_name="6-31g")
    mol = gto.M(atom="H 0 0 0; H 0 0 1.4", unit="bohr", basis="6-31g", verbose=0)
    wanted = fci.FCI(scf.RHF(mol).run()).kernel()[0]
    assert mean(*qchem.ground_state(given, "turned")[:2]) == pytest.approx(wanted, abs=1e-6)


def test_trainable_parameters_are_read_as_numbers():
    places = qml.numpy.array([[0, 0, 0], [0, 0, 1.4]], requires_grad=True)
    weights = qml.numpy.array([[0.15432897, 0.53532814, 0.44463454]] * 2, requires_grad=True)
    given = qml.qchem.Molecule(["H", "H"], places, coeff=weights)
    hamiltonian, mps, _ = qchem.ground_state(given, "natural")
    assert mean(hamiltonian, mps) == pytest.approx(-1.137276, abs=1e-6) and places.requires_grad


@pytest.mark.parametrize(
    ("atoms", "charge", "mult", "active"),
    [
        (H4, 1, 2, (4, 3)),
        (H4, -1, 2, (3, 3)),
        (H4, 0, 3, (4, 4)),
        (H4, 0, 5, (4, 4)),
        (H4, 2, 1, (3, 2)),
        (line(["H"], 0), 0, 2, (1, 1)),
        (line(["H"] * 2, 1), 1, 2, (2, 1)),
        (CH2, 0, 3, (4, 4)),
    ],
)
def test_charges_spins_and_active_spaces(atoms, charge, mult, active):
    field = mean_field(atoms, charge, mult)
    wanted = mcscf.CASCI(field, *active).fix_spin_(shift=1, ss=(mult**2 - 1) / 4).kernel()[0]
    for given in (field, molecule(atoms, charge=charge, mult=mult)):
        hamiltonian, mps, orbitals = qchem.ground_state(
            given, "turned", active_orbitals=active[0], active_electrons=active[1]
        )
        assert mean(hamiltonian, mps) == pytest.approx(wanted, abs=1e-5)
        assert orbitals.shape == (field.mol.nao, active[0])
        assert_spin(mps, active[1], mult)


def test_an_active_space_of_unconverged_orbitals_warns():
    with pytest.warns(UserWarning, match="Hartree-Fock has not converged"):
        qchem.ground_state(molecule(line(["H"] * 6, 3.0)), "canonical", active_orbitals=4)


def test_a_singlet_is_found_above_its_triplet():
    field = mean_field(CH2)
    hamiltonian, mps, _ = qchem.ground_state(
        field, "natural", active_electrons=4, active_orbitals=4
    )
    solver = mcscf.CASCI(field, 4, 4)
    solver.fcisolver.nroots = 2
    triplet, singlet = solver.kernel()[0]
    assert triplet + 0.01 < mean(hamiltonian, mps) == pytest.approx(singlet, abs=1e-9)
    assert_spin(mps, 4, 1)


def test_a_space_that_needs_lanczos_from_an_unrestricted_field():
    atoms = line(["H"] * 7, 1.8)
    hamiltonian, mps, _ = qchem.ground_state(mean_field(atoms, mult=2, kind=scf.UHF), "lowdin")
    wanted = fci.FCI(mean_field(atoms, mult=2)).kernel()[0]
    assert mean(hamiltonian, mps) == pytest.approx(wanted, abs=1e-7)


def test_the_order_of_the_atoms_does_not_matter():
    symbols, places = line(["H"] * 6, 2.0)
    shuffle = [3, 0, 5, 1, 4, 2]
    orbitals = qchem.ground_state(mean_field((symbols, places[shuffle])), "lowdin")[2]
    along = [shuffle[atom] for atom in np.abs(orbitals).argmax(axis=0)]
    assert along in ([0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0])


def test_turning_unentangles_two_far_molecules():
    field = mean_field((["H"] * 4, [(0, 0, 0), (0, 0, 0.8), (0, 30, 0), (0, 30, 0.8)]))
    for name, is_product in (("canonical", False), ("turned", True)):
        halves = oracle.state(qchem.ground_state(field, name)[1].tensors).reshape(16, 16)
        assert (np.linalg.norm(halves, 2) > 1 - 1e-5) == is_product


def test_auto_beats_canonical_orbitals_at_equal_cnots(brief_search):
    field, errors = mean_field(line(["H"] * 4, 2.5)), []
    for name in ("auto", "canonical"):
        hamiltonian, mps, _ = qchem.ground_state(field, name)
        gates = oracle.lowered(mp.MPSStatePrep(mp.plan(mps, max_cnots=16), range(8)))
        vector = oracle.simulate(gates, range(8))
        energy = np.vdot(vector, hamiltonian.sparse_matrix(range(8)) @ vector).real
        errors.append(energy - mean(hamiltonian, mps))
    assert 0 < errors[0] < errors[1] / 3


@pytest.mark.parametrize("active", [{}, {"active_electrons": 2, "active_orbitals": 5}])
def test_orbitals_carry_over_to_the_next_geometry(active):
    here, there = (mean_field(line(["Li", "H"], spacing)) for spacing in (2.4, 2.6))
    _, before, orbitals = qchem.ground_state(here, "turned", **active)
    assert np.allclose(
        qchem.ground_state(here, own := here.mo_coeff[:, -orbitals.shape[1] :], **active)[2], own
    )
    hamiltonian, after, moved = qchem.ground_state(there, orbitals, **active)
    wanted = mcscf.CASCI(there, own.shape[1], active.get("active_electrons", 4)).kernel()[0]
    assert mean(hamiltonian, after) == pytest.approx(wanted, abs=1e-9)
    assert after.fidelity(before) > 0.98 and np.abs(moved - orbitals).max() < 0.2
    assert after.compress(2).truncation_error < 2 * before.compress(2).truncation_error


@pytest.mark.parametrize("active", [(6, 4), (3, 2)])
def test_observables_in_the_chosen_basis(active):
    field = mean_field(line(["Li", "H"], 2.0))
    hamiltonian, mps, orbitals = qchem.ground_state(
        field, "turned", active_orbitals=active[0], active_electrons=active[1]
    )
    heights, density = field.mol.intor("int1e_r")[2], mcscf.CASCI(field, *active).run().make_rdm1()
    value = mean(qchem.observable(field, orbitals, heights), mps)
    assert value == pytest.approx(np.vdot(density, heights), abs=1e-5)
    two = field.mol.intor("int2e")
    parts = [mean(qchem.observable(field, orbitals, x), mps) for x in (field.get_hcore(), two)]
    assert sum(parts) + field.energy_nuc() == pytest.approx(mean(hamiltonian, mps), abs=1e-10)
    for wrong, message in (
        (two.swapaxes(1, 2), "symmetries"),
        (two[0], "axes"),
        (two[0, 0] * 1j, "Hermitian"),
    ):
        with pytest.raises(ValueError, match=message):
            qchem.observable(field, orbitals, wrong)


@pytest.mark.parametrize(("charge", "mult"), [(0, 1), (1, 2), (0, 3)])
def test_ci_coefficients_in_every_form(charge, mult):
    field = mean_field(H4, charge, mult)
    (wanted, ci), electrons = fci.FCI(field).kernel(), field.mol.nelec
    assert charge or mult > 1 or wanted == pytest.approx(-2.083346, abs=1e-6)
    one = field.mo_coeff.T @ field.get_hcore() @ field.mo_coeff
    two = field.mol.ao2mo(field.mo_coeff, compact=False).reshape((4,) * 4).transpose(0, 2, 3, 1)
    hamiltonian = qml.jordan_wigner(
        qml.qchem.fermionic_observable(np.array([field.energy_nuc()]), one, two)
    )
    printed = {(a, b): value for value, a, b in fci.addons.large_ci(ci, 4, electrons, tol=0)}
    masks = {tuple(int(part, 2) for part in key): value for key, value in printed.items()}
    plain = {tuple(f"{part:04b}"[::-1] for part in key): value for key, value in masks.items()}
    for arguments in ((ci, 4, electrons), (printed, 4), (masks, 4), (plain,)):
        assert mean(hamiltonian, qchem.from_ci(*arguments)) == pytest.approx(wanted, abs=1e-9)
    for keyed in (printed, masks, plain):
        with pytest.raises(ValueError, match="qchem.from_ci"):
            mp.MPS.from_amplitudes(keyed)


def test_a_ci_matrix_is_told_its_route(h4):
    ci = h4[2]
    for call, given in (
        (mp.plan, ci),
        (mp.MPS.from_vector, ci),
        (mp.MPS.from_vector, np.array(ci)),
    ):
        with pytest.raises(ValueError, match="qchem.from_ci"):
            call(given)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((6, 6)),), "needs n_orbitals"),
        ((np.ones((6, 6)), 4, 3), r"shape \(6, 4\)"),
        (({(3, 3): 1},), "needs n_orbitals"),
        (({(3, 4): 1}, 2), "large enough"),
        (({("10", "100"): 1},), "one length"),
        (({("12", "10"): 1},), "a 0 or a 1"),
        (({"1100": 1},), "pairs"),
        (({("10", "10"): 1, (1, 1): 1}, 2), "twice"),
    ],
)
def test_bad_ci(arguments, message):
    with pytest.raises(ValueError, match=message):
        qchem.from_ci(*arguments)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (molecule(line(["H"] * 12, 1)), {}, "65,536 determinants.*active_orbitals"),
        (molecule(line(["Li", "H"], 1), basis_name="cc-pvdz"), {}, "12 orbitals"),
        (molecule(line(["H"] * 32, 1)), {"active_electrons": 2, "active_orbitals": 2}, "PySCF"),
        (molecule(H4, charge=1), {}, "mult=1"),
        (molecule(H4), {"orbitals": "loewdin"}, "Did you mean 'lowdin'"),
        (molecule(H4), {"orbitals": np.eye(3)}, "shape"),
        (molecule(H4), {"orbitals": np.ones((4, 4))}, "do not span"),
        (molecule(H4), {"active_electrons": 3}, "whole pairs"),
        (molecule(H4), {"active_orbitals": 1}, "at least 2"),
        (molecule(H4), {"active_orbitals": 5}, "has 4"),
        ("H2O", {}, "Molecule"),
    ],
)
def test_bad_molecules(given, options, message):
    with pytest.raises(ValueError, match=message):
        qchem.ground_state(given, **options)


def test_bad_mean_fields(h4):
    mol = h4[0].mol
    for given, message in (
        (mol, r"RHF\(mol\)"),
        (scf.RHF(mol), "run"),
        (h4[0].to_ghf(), "UHF"),
        (mcscf.CASSCF(h4[0], 2, 2), "run"),
        (mcscf.UCASCI(h4[0].to_uhf(), 2, 2), "unrestricted"),
    ):
        with pytest.raises(ValueError, match=message):
            qchem.ground_state(given)
    with pytest.raises(ValueError, match="active_electrons"):
        qchem.ground_state(mcscf.CASCI(h4[0], 3, 2), active_orbitals=2)


def test_a_listed_set_of_orbitals_that_is_not_handled_is_named(monkeypatch):
    monkeypatch.setattr(_orbitals, "SETS", (*_orbitals.SETS, "boys"))
    hydrogen = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
    with pytest.raises(NotImplementedError, match="boys"):
        qchem.ground_state(hydrogen, "boys")


def test_a_source_without_a_reader_is_named():
    with pytest.raises(NotImplementedError, match="dict"):
        _sources.record_of({}, is_all_active=True)
