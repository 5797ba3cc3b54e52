"""One Hamiltonian in many FCIDUMP files: each gives PySCF's energy, or names the cause."""

import gzip

import numpy as np
import pytest
from pyscf import ao2mo, dft, fci, lo, mcscf, scf
from scipy.stats import ortho_group

from tests.test_qchem_sources import LIH, energy, kohn_sham, near, rhf


def conjugates(p, q, r, s):
    """The equals of a real integral between complex orbitals."""
    return {(p, q, r, s), (r, s, p, q), (q, p, s, r), (s, r, q, p)}


def equals(p, q, r, s):
    return conjugates(p, q, r, s) | conjugates(q, p, r, s)


LISTINGS = {  # Each tells whether an integral gets a line.
    "all": lambda *_: True,
    "falling": lambda *at: at == max(equals(*at)),
    "rising": lambda *at: at == min(equals(*at)),
    "both pairs": lambda p, q, r, s: p >= q and r >= s,
    "one order of the pairs": lambda p, q, r, s: (p, q) >= (r, s),
    "fourfold": lambda *at: at == max(conjugates(*at)),
    "crossed": lambda p, q, r, s: p >= q and r <= s and (p, q) >= (s, r),
    "any one": lambda *at: at == min(equals(*at), key=hash),
    "both crossed pairs": lambda p, q, r, s: p >= q and r <= s,
    "both pairs, crossed the other way": lambda p, q, r, s: p <= q and r >= s,
}
NUMBERS = {
    "plain": "{:.16g}".format,
    "Fortran": lambda value: f"{value:.15E}".replace("E", "D"),
    "imaginary column": "{:.15e} 0.0".format,
    "complex": "({:.15e}, -1e-17)".format,
}


def lines_of(one, two, listing="falling", number="plain"):
    """Return a line for each integral that is not zero, the two-electron ones first."""
    spelled = NUMBERS[number]
    lines = []
    for p, q, r, s in np.argwhere(abs(two) > 1e-12).tolist():
        if LISTINGS[listing](p, q, r, s):
            lines.append(f"{spelled(two[p, q, r, s])} {p + 1} {q + 1} {r + 1} {s + 1}")
    for p, q in np.argwhere(abs(one) > 1e-12):
        if p >= q or listing == "all":
            lines.append(f"{spelled(one[p, q])} {p + 1} {q + 1} 0 0")
    return lines


def written(path, size, electrons, lines, keys=""):
    text = "\n".join([f"&FCI NORB={size}, NELEC={electrons}, {keys} /", *lines, ""]).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)
    return path


def integrals(field, orbitals):
    orbitals = np.asarray(orbitals)
    two = ao2mo.restore(1, ao2mo.full(field.mol, orbitals), orbitals.shape[1])
    return orbitals.T @ field.get_hcore() @ orbitals, two


def file_of(path, field, orbitals):
    lines = [*lines_of(*integrals(field, orbitals)), f"{field.energy_nuc()} 0 0 0 0"]
    return written(path, orbitals.shape[1], field.mol.nelectron, lines, f"MS2={field.mol.spin}")


@pytest.fixture(scope="module")
def h4():
    return rhf("H 0 0 0; H 0 0 0.9; H 0 0 1.9; H 0 0 2.8")


@pytest.mark.parametrize("listing", LISTINGS)
def test_every_dialect_order_and_basis_gives_one_energy(h4, listing, tmp_path):
    rng = np.random.default_rng(list(LISTINGS).index(listing))
    wanted = fci.FCI(h4).kernel()[0]
    lowdin = lo.orth_ao(h4.mol, "lowdin")
    bases = [h4.mo_coeff, lowdin, lowdin @ ortho_group.rvs(4, random_state=rng), h4.mo_coeff]
    for basis, number in zip(bases, rng.permutation(list(NUMBERS))):
        orbitals = basis[:, rng.permutation(4)] * rng.choice([-1, 1], 4)
        lines = lines_of(*integrals(h4, orbitals), listing, number)
        lines = rng.permutation([*lines, f"{NUMBERS[number](h4.energy_nuc())} 0 0 0 0"])
        keys = rng.choice(["IGENERAL=1" if listing == "all" else "IGENERAL=0", "MS2=0, UHF=F"])
        path = written(tmp_path / rng.choice(["FCIDUMP", "FCIDUMP.gz"]), 4, 4, lines, keys)
        assert energy(path, "canonical") == near(wanted)


def ring_in_momenta(size):
    p, q, r, s = np.indices((size,) * 4)
    levels = -2 * np.cos(2 * np.pi * np.arange(size) / size)
    return np.diag(levels), 4 / size * ((p - q + r - s) % size == 0)


@pytest.mark.parametrize(
    "listing", ["all", "one order of the pairs", "fourfold", "both crossed pairs"]
)
@pytest.mark.parametrize("size", [3, 4, 5, 6])
def test_plane_waves_are_not_symmetrised(size, listing, tmp_path):
    lines = [*lines_of(*ring_in_momenta(size), listing), "0 0 0 0 0"]
    with pytest.raises(ValueError, match="symmetry of real"):
        energy(written(tmp_path / "FCIDUMP", size, 2, lines))


def test_what_contradicts_the_assumed_symmetry_is_named(h4, tmp_path):
    one, two = integrals(h4, h4.mo_coeff)
    one_way = one.copy()
    one_way[0, 1:] = one_way[1:, 0] = one_way[1, 2:] = one_way[2:, 1] = one_way[2, 3] = 0.1
    for lines, keys, message in (
        (lines_of(one, two), "IGENERAL=1", "IGENERAL"),
        (lines_of(one, two.swapaxes(1, 2), "all"), "", "chemists' order"),
        (lines_of(one_way, two, "all"), "", r"\[3 4 0 0\] without"),
        (["0.5 2 1 3 1", "0.5 1 2 1 3", "0 1 2 3 1", "0 2 1 1 3", "1 1 1 0 0"], "", "two values"),
        (["0.5 0.1 1 1 1 1"], "", "complex"),
    ):
        with pytest.raises(ValueError, match=message):
            energy(written(tmp_path / "FCIDUMP", 4, 4, [*lines, "0 0 0 0 0"], keys))


def test_two_orbitals_as_people_type_them(tmp_path):
    field = rhf("H 0 0 0; H 0 0 0.74")
    one, two = integrals(field, field.mo_coeff)
    constant = f"{field.energy_nuc()} 0 0 0 0"
    path = written(tmp_path / "FCIDUMP", 2, 2, [*lines_of(one, two, "crossed"), constant])
    assert energy(path) == near(fci.FCI(field).kernel()[0])
    written(path, 2, 2, [*lines_of(one, two.swapaxes(1, 2)), constant])
    with pytest.warns(UserWarning, match="physicists' order"):
        energy(path)


def test_exchange_that_is_spelled_out_gains_no_hopping_of_pairs(tmp_path):
    two = np.zeros((2,) * 4)
    two[0, 0, 0, 0] = 4
    two[1, 1, 1, 1] = 3
    two[0, 1, 1, 0] = two[1, 0, 0, 1] = 0.5
    lines = [*lines_of(np.eye(2) - 1, two, "all"), "0 0 0 0 0"]
    with pytest.raises(ValueError, match="1 2 2 1 but not 1 2 1 2"):
        energy(written(tmp_path / "FCIDUMP", 2, 2, lines))


def test_without_a_constant_a_whole_file_warns_and_a_cut_one_is_refused(h4, tmp_path):
    path = tmp_path / "FCIDUMP"
    hopping = -np.eye(4, k=1) - np.eye(4, k=-1)
    on_site = np.zeros((4,) * 4)
    on_site[(range(4),) * 4] = 4
    for one, two in (integrals(h4, h4.mo_coeff), (hopping, on_site)):
        lines = lines_of(one, two)
        with pytest.warns(UserWarning, match="constant is taken as 0"):
            found = energy(written(path, 4, 4, lines), "canonical")
        assert found == near(fci.direct_spin1.kernel(one, two, 4, 4)[0])
        cuts = [lines[:count] for count in range(len(lines))]
        for cut in [*cuts, [*lines, "-0.5 1 0 0 0"]]:
            with pytest.raises(ValueError, match="cut off"):
                energy(written(path, 4, 4, cut))


def test_a_gzip_file_that_is_damaged_or_unpacks_too_far(h4, tmp_path):
    path = file_of(tmp_path / "FCIDUMP.gz", h4, h4.mo_coeff)
    whole = path.read_bytes()
    for data, message in (
        (whole[:-20], "cut off"),
        (whole[:-8] + bytes(8), "damaged"),
        (gzip.decompress(whole), "not gzip"),
        (whole + gzip.compress(b" " * 2**23), "unpacked size"),
        (whole + gzip.compress((b" " * 2**10 + b"\n") * 2**13), "unpacked size"),
    ):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            energy(path)
    (tmp_path / "packed").write_bytes(whole)
    with pytest.raises(ValueError, match="ends in .gz"):
        energy(tmp_path / "packed")


@pytest.mark.parametrize("kind", ["Kohn-Sham", "CASSCF", "local"])
def test_an_active_space_does_not_depend_on_the_order_of_the_file(kind, tmp_path):
    field = rhf(LIH, basis="6-31g" if kind == "CASSCF" else "sto-3g")
    if kind == "Kohn-Sham":
        orbitals = kohn_sham(dft.RKS, field.mol).run().mo_coeff
    elif kind == "CASSCF":
        orbitals = mcscf.CASSCF(field, 2, 2).run().mo_coeff
    else:
        orbitals = lo.orth_ao(field.mol, "lowdin")[:, [0, 5, 1, 2, 3, 4]]
    wanted = mcscf.CASCI(field, 2, 2).kernel(orbitals)[0]
    rng = np.random.default_rng(0)
    size = field.mol.nao
    for order in (np.arange(size)[::-1], rng.permutation(size)):
        path = file_of(tmp_path / "FCIDUMP", field, orbitals[:, order])
        named = np.eye(size)[order][:, [1, 2]]
        core = rf"columns \[{order.argmin()}\]"
        if kind == "local":
            with pytest.raises(ValueError, match="local orbitals. Name the active"):
                energy(path, "canonical", 2, 2)
            with pytest.warns(UserWarning, match=f"core is the {core}"):
                assert energy(path, named, 2, 2) == near(wanted)
        else:
            with pytest.warns(UserWarning, match=f"{core} are frozen"):
                assert energy(path, "canonical", 2, 2) == near(wanted)
            assert energy(path, named, 2, 2) == near(wanted)


def test_a_degenerate_level_is_split_only_where_that_does_not_matter(tmp_path):
    field = rhf(LIH)
    path = file_of(tmp_path / "FCIDUMP", field, field.mo_coeff[:, ::-1])
    assert energy(path, "canonical", 2, 3) == near(mcscf.CASCI(field, 3, 2).kernel()[0])
    # One of two π orbitals with one of two π*: they may or may not lie in one plane.
    field = rhf("N 0 0 0; N 0 0 1.3", symmetry=True)
    with pytest.raises(ValueError, match="degenerate.*Name the active"):
        energy(file_of(path, field, field.mo_coeff), "canonical", 2, 2)


def test_isym_is_checked_in_an_active_space(tmp_path):
    field = scf.ROHF(rhf("O 0 0 0; O 0 0 1.21", spin=2, symmetry="D2h").mol).run()
    molpro = np.array([1, 4, 6, 7, 8, 5, 3, 2])[field.get_orbsym()]
    lines = [*lines_of(*integrals(field, field.mo_coeff)), f"{field.energy_nuc()} 0 0 0 0"]
    keys = f"MS2=2, ORBSYM={','.join(map(str, molpro))}, ISYM="
    path = written(tmp_path / "FCIDUMP", 10, 16, lines, keys + "4")  # B1g
    assert energy(path, "canonical", 2, 3) == near(mcscf.CASCI(field, 3, 2).kernel()[0])
    with pytest.warns(UserWarning, match="ISYM=2.*irrep 4"):
        energy(written(path, 10, 16, lines, keys + "2"), "canonical", 2, 3)
