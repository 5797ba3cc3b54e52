"""Mean fields, CAS objects and FCIDUMP files: each is right, warned of, or refused by name."""

import pickle
import re

import numpy as np
import pytest
from pyscf import ao2mo, dft, fci, gto, mcscf, qmmm, scf
from pyscf.mcscf import avas
from pyscf.solvent import pcm  # noqa: F401  (older versions add the method PCM only then)
from pyscf.tools import fcidump

from pl_mpsprep import qchem
from pl_mpsprep.qchem import _sources
from tests.test_qchem import mean

LIH = "Li 0 0 0; H 0 0 1.6"
WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
CH2 = "C 0 0 0; H 0 0.99 0.43; H 0 -0.99 0.43"
OH = "O 0 0 0; H 0 0 0.97"


def atoms(text, **options):
    return gto.M(atom=text, verbose=0, **options)


def rhf(text, **options):
    return scf.RHF(atoms(text, **options)).run(conv_tol=1e-11)


def energy(source, orbitals="natural", electrons=None, size=None):
    found = qchem.ground_state(source, orbitals, active_electrons=electrons, active_orbitals=size)
    return mean(*found[:2])


def near(value):
    return pytest.approx(value, abs=1e-8)


def hubbard():
    mol, two = gto.M(verbose=0).set(nelectron=4, incore_anyway=True), np.zeros((4,) * 4)
    two[(range(4),) * 4] = 4
    field = scf.RHF(mol).set(_eri=ao2mo.restore(8, two, 4), init_guess="1e")
    field.get_hcore = lambda *_: -np.eye(4, k=1) - np.eye(4, k=-1)
    field.get_ovlp = lambda *_: np.eye(4)
    return field


def kohn_sham(kind, mol):
    field = kind(mol, xc="pbe0")
    field.grids.level = 0
    return field


@pytest.fixture(scope="module")
def water():
    return rhf(WATER, symmetry=True)


FIELDS = {
    "UHF": lambda: scf.UHF(atoms("O 0 0 0; O 0 0 1.21", spin=2)),
    "RKS": lambda: kohn_sham(dft.RKS, atoms(WATER)),
    "ROKS": lambda: kohn_sham(dft.ROKS, atoms(CH2, spin=2)),
    "density fitting": lambda: scf.RHF(atoms(LIH)).density_fit(),
    "fitted Hessian": lambda: scf.RHF(atoms(LIH)).newton().density_fit(),
    "direct": lambda: scf.RHF(atoms(LIH)).set(max_memory=0),
    "x2c": lambda: scf.RHF(atoms(WATER)).x2c(),
    "point charge": lambda: qmmm.mm_charge(scf.RHF(atoms(LIH)), [(0, 0, 4.0)], [0.5]),
    "ECP": lambda: scf.RHF(atoms("Na 0 0 0; H 0 0 2", basis="lanl2dz", ecp={"Na": "lanl2dz"})),
    "model": hubbard,
}


@pytest.mark.parametrize("name", FIELDS)
def test_mean_fields_give_their_casci_without_a_warning(name):
    field = FIELDS[name]().run()
    exact = field.undo_df() if hasattr(field, "undo_df") else field
    assert energy(field, electrons=2, size=3) == near(mcscf.CASCI(exact, 3, 2).kernel()[0])


@pytest.mark.parametrize("solvent", ["PCM", "ddCOSMO"])
def test_a_solvent_warns_with_its_energy(solvent):
    field = getattr(scf.RHF(atoms(LIH)), solvent)().run()
    with pytest.warns(UserWarning, match=f"{field.e_tot:.8f}.*solvent"):
        found = energy(field, electrons=2, size=1)
    assert found == near(scf.RHF(field.mol).energy_tot(field.make_rdm1()))
    with pytest.warns(UserWarning, match="solvent"):
        energy(mcscf.CASCI(field, 2, 2))


def test_a_solvent_shows_through_a_functional():
    with pytest.warns(UserWarning, match="solvent"):
        energy(kohn_sham(dft.RKS, atoms(LIH)).PCM().run(), electrons=2, size=2)


def test_moved_atoms_are_refused_until_the_next_run():
    field = rhf(LIH)
    cas = mcscf.CASCI(field, 2, 2).run()
    field.mol.set_geom_("Li 0 0 0; H 0 0 2.4")
    for source in (field, cas):
        with pytest.raises(ValueError, match="not orthonormal.*atoms"):
            energy(source)
    assert energy(field.reset().run()) == near(fci.FCI(rhf("Li 0 0 0; H 0 0 2.4")).kernel()[0])


def test_a_charge_that_was_changed_after_the_run_warns():
    field = rhf(LIH)
    field.mol.set(charge=2).build()
    with pytest.warns(UserWarning, match="run with 4 electrons.*now has 2"):
        energy(field, electrons=2, size=2)


def test_what_has_not_converged_warns(water):
    field = scf.RHF(atoms(WATER)).run(max_cycle=1, init_guess="1e")
    with pytest.warns(UserWarning, match="Hartree-Fock has not converged"):
        energy(field, electrons=4, size=4)
    with pytest.warns(UserWarning, match="Hartree-Fock has not converged"):
        energy(mcscf.CASCI(field, 4, 4))
    with pytest.warns(UserWarning, match="CASSCF has not converged"):
        energy(mcscf.CASSCF(water, 4, 4).run(max_cycle_macro=1))
    assert energy(field.run(max_cycle=50), electrons=4, size=4) == pytest.approx(
        -74.970503, abs=2e-6
    )


@pytest.mark.parametrize(
    ("hopping", "message"), [(np.eye(4, k=1), "symmetries"), (np.ones((2, 4, 4)), "both spins")]
)
def test_a_model_that_is_no_molecules_is_refused(hopping, message):
    field = hubbard().run()
    field.get_hcore = lambda *_: hopping
    with pytest.raises(ValueError, match=message):
        energy(field)


def test_the_active_orbitals_of_casscf_are_used_as_given():
    field = rhf("H 0 0 0; H 0 0 0.9", basis="cc-pvdz")
    best = mcscf.CASSCF(field, 2, 2).run()
    assert energy(field, best.mo_coeff[:, :2], 2, 2) == near(best.e_tot)
    field = rhf(LIH)
    best = mcscf.CASSCF(field, 2, 2).run()
    with pytest.warns(UserWarning, match="core is rebuilt"):
        assert best.e_tot < energy(field, best.mo_coeff[:, 1:3], 2, 2) < best.e_tot + 1e-4


@pytest.mark.parametrize("columns", [[1, 5], [5, 0]])
def test_orbitals_picked_by_column_and_their_observables(columns):
    field = rhf(LIH)
    cas, given = mcscf.CASCI(field, 2, 2), field.mo_coeff[:, columns]
    cas.run(cas.sort_mo(columns, base=0))
    heights = field.mol.intor("int1e_r")[2]
    for source, options in ((field, {"active_electrons": 2, "active_orbitals": 2}), (cas, {})):
        hamiltonian, mps, orbitals = qchem.ground_state(source, given, **options)
        assert mean(hamiltonian, mps) == near(cas.e_tot) and np.allclose(orbitals, given)
        height = mean(qchem.observable(source, orbitals, heights), mps)
        assert height == near(np.vdot(cas.make_rdm1(), heights))
    with pytest.raises(ValueError, match="leave out 4 .* active_electrons 2"):
        energy(field, field.mo_coeff[:, [2, 5]], 2, 2)
    with pytest.raises(ValueError, match="for this molecule"):
        qchem.observable(rhf("Li 0 0 0; H 0 0 2"), given, heights)


def by_avas(field):
    size, electrons, orbitals = avas.avas(field, ["O 2pz", "H 1s"])
    return mcscf.CASCI(field, size, electrons).set(mo_coeff=orbitals)


def by_solver_spin(spin):
    cas = mcscf.CASCI(rhf(LIH), 3, 2)
    cas.fcisolver.spin = spin
    return cas


def over_two_spins(text):
    field = rhf(text)
    solvers = [fci.direct_spin1.FCI(field.mol).set(spin=2), fci.direct_spin0.FCI(field.mol)]
    return mcscf.state_average_mix(mcscf.CASSCF(field, 2, 2), solvers, [0.5, 0.5])


CAS = {
    "a mix with the singlet lowest": lambda _: over_two_spins(LIH),
    "a mix with the triplet lowest": lambda _: over_two_spins(CH2),
    "the solver's spin": lambda _: by_solver_spin(2),
    "the solver's spin down": lambda _: by_solver_spin(-2),
    "CASSCF": lambda water: mcscf.CASSCF(water, 4, 4),
    "a fitted Hessian": lambda _: mcscf.approx_hessian(mcscf.CASSCF(rhf(LIH), 2, 2)),
    "a fitted CASSCF": lambda _: mcscf.DFCASSCF(rhf(LIH), 2, 2),
    "AVAS": lambda _: by_avas(rhf(WATER)),
    "density fitting": lambda water: mcscf.DFCASCI(water, 4, 4),
    "state average": lambda _: mcscf.CASSCF(rhf(LIH), 2, 2).state_average_([0.5, 0.5]),
    "a triplet below": lambda _: mcscf.CASCI(rhf(CH2), 4, 4),
    "fix_spin": lambda _: mcscf.CASCI(rhf(CH2), 4, 4).fix_spin_(ss=0),
    "more down than up": lambda _: mcscf.CASCI(rhf(WATER), 4, (1, 3)),
    "from UHF": lambda _: mcscf.CASCI(scf.UHF(atoms(OH, spin=1)).run(), 4, 5),
}


@pytest.mark.parametrize("name", CAS)
def test_cas_objects_give_their_own_energy(name, water):
    cas = CAS[name](water).run()
    assert energy(cas) == near(np.min(getattr(cas, "e_states", cas.e_tot)))


def test_a_ci_vector_of_slightly_mixed_spin_keeps_its_main_one():
    triplet = mcscf.CASCI(rhf(CH2), 4, 4).run()
    triplet.ci = triplet.ci + np.random.default_rng(0).normal(0, 0.01, triplet.ci.shape)
    assert energy(triplet) == near(triplet.e_tot)


def test_a_casci_need_not_have_run_and_is_left_so():
    cas = by_avas(rhf(WATER))
    found = energy(cas, "turned")
    assert cas.ci is None and cas.fcisolver.ci is None and found == near(cas.kernel()[0])


def test_a_cas_object_in_an_excited_state_warns(water):
    lowest, other = mcscf.CASCI(water, 4, 4).run(), mcscf.CASCI(water, 4, 4).fix_spin_(ss=0)
    other.fcisolver.wfnsym = "B1"
    with pytest.warns(UserWarning, match="another symmetry.*from_ci"):
        hamiltonian, mps, _ = qchem.ground_state(other.run(), "canonical")
    assert mean(hamiltonian, mps) == near(lowest.e_tot)
    assert mean(hamiltonian, qchem.from_ci(other.ci, 4, 4)) == near(other.e_tot)


def test_orbitals_carry_over_between_casscf_objects():
    here, there = (mcscf.CASSCF(rhf(f"Li 0 0 0; H 0 0 {z}"), 2, 2).run() for z in (2.4, 2.5))
    _, before, orbitals = qchem.ground_state(here, "lowdin")
    hamiltonian, after, _ = qchem.ground_state(there, orbitals)
    assert mean(hamiltonian, after) == near(there.e_tot) and after.fidelity(before) > 0.99


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (WATER, {"charge": 1, "spin": 1}),
        (WATER, {"charge": 1, "spin": -1}),
        ("O 0 0 0; O 0 0 1.33; H 0 0.94 -0.24", {"spin": 1}),  # which mixes the shells
    ],
)
def test_the_open_shell_of_uhf_is_active_though_its_level_is_low(text, options):
    mol = atoms(text, **options)
    wanted = scf.ROHF(atoms(text, **{**options, "spin": 1})).run().e_tot
    assert energy(scf.UHF(mol).run(), "canonical", 1, 1) == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize("spin", [2, -2])
def test_a_core_that_holds_part_of_the_open_shell_warns(spin):
    field = scf.UHF(atoms(CH2, spin=spin)).run()
    restricted = scf.ROHF(atoms(CH2, spin=2)).run()
    with pytest.warns(UserWarning, match=r"core holds 0\.0\d+ of its unpaired.*ROHF"):
        assert energy(field, "canonical", 2, 2) > restricted.e_tot + 0.03
    wanted = mcscf.CASCI(restricted, 5, 6).kernel()[0]
    assert energy(field, "canonical", 6, 5) == pytest.approx(wanted, abs=0.005)


def test_the_spin_is_that_of_the_occupations():
    mol = atoms("N 0 0 0; H 0 0 1.04")
    triplet = mcscf.CASCI(scf.RHF(mol).run(), 6, (5, 3)).kernel()[0]
    smeared = scf.addons.smearing_(scf.UHF(mol), sigma=0.005).run()
    with pytest.warns(UserWarning, match="asked for the spin 2S = 0.*state has 2S = 2"):
        assert energy(smeared, "canonical") == near(triplet)
    # A restricted field that shares a pair between two orbitals is still a singlet.
    shared = scf.addons.smearing_(scf.RHF(mol), sigma=0.005).run()
    assert _sources.counts(shared) == (6, 4, 4)


def test_selected_ci_keeps_its_spin_and_its_vector_is_read():
    field = rhf("O 0 0 0; O 0 0 1.21", spin=2)
    cas = mcscf.CASCI(field, 6, (4, 4))
    cas.fcisolver = fci.SCI(field.mol).set(select_cutoff=5e-3, ci_coeff_cutoff=5e-3)
    assert cas.run().ci.shape != (15, 15)
    hamiltonian, mps, _ = qchem.ground_state(cas, "canonical")
    assert mean(hamiltonian, mps) == near(mcscf.CASCI(field, 6, (5, 3)).kernel()[0])
    for electrons in (None, 8, (4, 4)):
        assert mean(hamiltonian, qchem.from_ci(cas.ci, 6, electrons)) == near(cas.e_tot)
    with pytest.raises(ValueError, match=r"has \(4, 4\) electrons"):
        qchem.from_ci(cas.ci, 6, (5, 3))
    for damaged in (cas.ci[1:], pickle.loads(pickle.dumps(cas.ci))):
        with pytest.raises(ValueError, match="selected-CI"):
            qchem.from_ci(damaged, 6, 8)


def test_a_cisd_vector_is_told_its_route():
    field = rhf(LIH)
    solver = field.CISD().run(conv_tol=1e-11)
    with pytest.raises(ValueError, match="to_fcivec"):
        qchem.from_ci(solver.ci, 6, 4)
    state = qchem.from_ci(solver.to_fcivec(solver.ci), 6, 4)
    assert mean(qchem.ground_state(field, "canonical")[0], state) == near(solver.e_tot)


def test_an_unknown_solver_is_refused_before_it_runs(water):
    class Tensors:
        nroots = 1

    with pytest.raises(ValueError, match="solver Tensors"):
        energy(mcscf.CASCI(water, 2, 2).set(fcisolver=Tensors()))


def test_two_electron_observables_need_no_symmetry_between_the_pairs():
    field = rhf(LIH)
    cas = mcscf.CASCI(field, 3, 2).run()
    _, mps, orbitals = qchem.ground_state(cas, "natural")
    two = np.multiply.outer(field.mol.intor("int1e_r")[2], field.get_hcore())
    _, pair_density = mcscf.addons.make_rdm12(cas)
    wanted = np.vdot(two, pair_density) / 2
    assert mean(qchem.observable(cas, orbitals, two), mps) == pytest.approx(wanted, abs=1e-5)


@pytest.fixture(scope="module")
def dump(water, tmp_path_factory):
    """The text of an active space's file, and its energy."""
    cas, path = mcscf.CASCI(water, 4, 4).run(), tmp_path_factory.mktemp("dump") / "FCIDUMP"
    fcidump.from_mcscf(cas, str(path))
    return path.read_text(), cas.e_tot


def with_header(header):
    return lambda text: header + text.split("&END")[1]


def in_fortran(text):
    return re.sub(r"\S*\.\S+", lambda x: f"{float(x[0]):.15E}".replace("E", "D"), text)


def constant_first(text):
    *rest, last = text.splitlines()
    return "\n".join([*rest[:4], last, *rest[4:]])


FORMS = {
    "as written": str,
    "slash": lambda text: text.replace("&END", "/"),
    "D exponents in lower case": lambda text: in_fortran(text).lower(),
    "no letter in an exponent": lambda text: text.replace("&END", "&END\n 0.1-100 4 3 2 1"),
    "one line": with_header("$FCI NORB = 4 NELEC = 4 ORBSYM = 4*1 ISYM=0 $END"),
    "many lines": with_header("&FCI\nNORB=\n4,\nNELEC=4,\nUHF=.FALSE.,\nORBSYM=1,1,\n1,1,\n&END"),
    "quotes and an index": with_header("&FCI TITLE='HF/STO' NORB=4 NELEC=4 ORBSYM(1)=4*1 ISYM=0 /"),
    "orbital energies": lambda text: text + "".join(f"-0.5 {k} 0 0 0\n" for k in (1, 2, 3, 4)),
    "Windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "blank lines and comments": lambda text: "# a/b\n" + text.replace("\n", " ! note\n\n"),
    "constant first": constant_first,
}


@pytest.mark.parametrize("name", FORMS)
def test_fcidump_in_each_form(name, dump, tmp_path):
    (path := tmp_path / "FCIDUMP").write_bytes(FORMS[name](dump[0]).encode())
    assert energy(path) == near(dump[1])


def test_fcidump_in_utf16_by_a_string_path(dump, tmp_path):
    (path := tmp_path / "FCIDUMP").write_text(dump[0], "utf-16")
    assert energy(str(path), "lowdin") == near(dump[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_header("&FCI NORB=4,NELEC=4,UHF=.TRUE. /"), "unrestricted"),
        (with_header("&FCI NORB=4,NELEC=4,IUHF=1 /"), "unrestricted"),
        (lambda text: text + "0.0 0 0 0 0\n", "unrestricted"),
        (with_header("&FCI NORB=2,NELEC=4 /"), "line .* above NORB=2"),
        (with_header("&FCI NORB=4,NELEC=4,TREL=T /"), "spinors"),
        (with_header("&FCI NORB=4,NELEC=4,ORBSYM=1,5,-5,1 /"), "complex"),
        (with_header("&FCI NORB=4,NELEC=4,MS2=1 /"), "MS2=1"),
        (with_header("&FCI NORB=4 /"), "NELEC"),
        (with_header("&FCI NORB=100000,NELEC=4 /"), "limit of 64"),
        (lambda _: "&FCI NORB=40,NELEC=4 /\nnever read", "12 orbitals"),
        (with_header(""), "header"),
        (lambda text: text.replace("&END\n", "&END"), "same line"),
        (lambda text: re.sub(r".* [1-4] +0 +0\n", "", text), "no one-electron"),
        (lambda text: text[: text.index("&END") + 5], "cut off"),
        (lambda text: "\n".join(text.splitlines()[:-2]), "cut off"),
        (lambda text: "\n".join(constant_first(text).splitlines()[:-1]), "cut off"),
        (lambda text: text[:-5], r"line \d+.*cut off"),
        (lambda text: text + "(0.1,0.2) 1 1 1 1", "not a real number"),
        (lambda text: text + "NaN 1 1 1 1", "not a real number"),
        (lambda text: text + "0.1 0 1 1 0", "count from 1"),
        (lambda text: text + "0.9 1 1 2 2", "two values"),
    ],
)
def test_bad_fcidump(change, message, dump, tmp_path):
    (path := tmp_path / "FCIDUMP").write_text(change(dump[0]))
    with pytest.raises(ValueError, match=message):
        energy(path)


def test_an_open_shell_file_and_its_isym(tmp_path):
    field, path = rhf(OH, spin=1, symmetry="C2v"), tmp_path / "FCIDUMP"
    wanted = fci.FCI(field).kernel()[0]
    fcidump.from_scf(field, path)
    assert energy(path) == near(wanted)
    fcidump.from_scf(field, path, molpro_orbsym=True)
    with pytest.warns(UserWarning, match="ISYM=1.*irrep [23]") as caught:
        assert energy(path) == near(wanted)
    path.write_text(path.read_text().replace("ISYM=1", f"ISYM={str(caught[0].message)[-2]}"))
    assert energy(path) == near(wanted)


@pytest.mark.parametrize(("text", "spin"), [(WATER, 0), (CH2, 2)])
def test_an_active_space_of_a_file_that_is_listed_by_symmetry(text, spin, tmp_path):
    field, path = rhf(text, spin=spin, symmetry=True), tmp_path / "FCIDUMP"
    cas, heights = mcscf.CASCI(field, 4, 4).run(), field.mol.intor("int1e_r")[2]
    listed = np.asarray(field.mo_coeff)[:, np.argsort(field.get_orbsym(), kind="stable")]
    fcidump.from_mo(field.mol, path, listed)
    hamiltonian, mps, orbitals = qchem.ground_state(
        path, "natural", active_electrons=4, active_orbitals=4
    )
    assert mean(hamiltonian, mps) == near(cas.e_tot)
    height = mean(qchem.observable(path, orbitals, listed.T @ heights @ listed), mps)
    assert height == pytest.approx(np.vdot(cas.make_rdm1(), heights), abs=1e-5)
    fcidump.from_mo(field.mol, path, scf.hf.eig(field.get_hcore(), field.get_ovlp())[1])
    with pytest.raises(ValueError, match="Cannot order.*Name the active orbitals"):
        energy(path, electrons=4, size=4)
