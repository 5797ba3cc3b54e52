"""Fermions, judged by the energies and occupations that their own libraries report."""

import pickle

import numpy as np
import pennylane as qml
import pytest
import tenpy

import pl_mpsprep as mp
from tests import oracle


def energy_of(mps, hamiltonian):
    wires = range(mps.num_wires)
    vector = oracle.simulate(
        oracle.lowered(mp.MPSStatePrep(mps, wires, synthesis="analytic")), wires
    )
    return np.vdot(vector, hamiltonian.sparse_matrix(wire_order=wires) @ vector).real, vector


def electrons(vector):
    return abs(vector) ** 2 @ np.bitwise_count(np.arange(len(vector)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("grouped", [False, True])
def test_tenpy_hubbard_ground_state(grouped):
    model = tenpy.FermiHubbardChain({"L": 4, "t": 1.0, "U": 4.0})
    state = tenpy.MPS.from_product_state(
        model.lat.mps_sites(), ["up", "down"] * 2, unit_cell_width=4
    )
    wanted = tenpy.TwoSiteDMRGEngine(state, model, {"trunc_params": {"chi_max": 16}}).run()[0]
    if grouped:
        state.group_sites(2)
    hamiltonian = qml.spin.fermi_hubbard("chain", [4], hopping=1.0, coulomb=4.0)
    assert wanted == pytest.approx(-1.953, abs=1e-3)
    assert energy_of(mp.MPS.from_tenpy(state, up_first=True), hamiltonian)[0] == pytest.approx(
        wanted
    )
    assert energy_of(mp.MPS.from_tenpy(state), hamiltonian)[0] == pytest.approx(4.147, abs=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_pyblock3_keeps_energy_and_occupations():
    pytest.importorskip("pyblock3")
    from pyblock3.algebra.mpe import MPE
    from pyblock3.fcidump import FCIDUMP
    from pyblock3.hamiltonian import Hamiltonian

    rng = np.random.default_rng(0)
    one, factor = (
        np.diag([-3.0, -2, 1, 2]) + 0.3 * (noise := rng.normal(size=(4, 4))) @ noise.T,
        rng.normal(size=(4, 4)),
    )
    two = 0.1 * np.multiply.outer(factor + factor.T, factor + factor.T)
    dump = FCIDUMP(pg="c1", n_sites=4, n_elec=4, twos=0, ipg=0, h1e=one, g2e=two, orb_sym=[0] * 4)
    problem = Hamiltonian(dump, flat=False)  # its wheel asks for an MKL that it does not pin
    mpo, state = problem.build_qc_mpo(), problem.build_mps(30)
    MPE(state, mpo, state).dmrg(bdims=[30], noises=[0], n_sweeps=1, iprint=-1)
    fermionic = qml.qchem.fermionic_observable(np.zeros(1), one, two.transpose(0, 2, 3, 1))
    for bond, flat in ((30, False), (30, True), (2, True)):
        state = state.compress(max_bond_dim=bond)[0]
        wanted = np.dot(state, mpo @ state) / np.dot(state, state)
        mps = mp.MPS.from_pyblock3(state.to_flat() if flat else state)
        energy, vector = energy_of(mps, qml.jordan_wigner(fermionic))
        assert energy == pytest.approx(wanted, abs=1e-8) and electrons(vector) == pytest.approx(4)
    assert min(tensor.to_dense().shape[1] for tensor in state.tensors) < 4


def cisd(width, filled, count):
    rng, reference = np.random.default_rng(0), "1" * filled + "0" * (width - filled)
    amplitudes = {reference: 1.0}
    while len(amplitudes) < count:
        moved = {*rng.choice(filled, 2, False), *filled + rng.choice(width - filled, 2, False)}
        key = "".join(str(int(bit) ^ (k in moved)) for k, bit in enumerate(reference))
        amplitudes[key] = 0.3 * rng.normal() * 0.9 ** len(amplitudes) + 1e-4j
    return amplitudes


def amplitude(mps, key):
    row = np.ones(1)
    for tensor, bit in zip(mps.tensors, key, strict=True):
        row = row @ tensor[:, int(bit)]
    return row[0]


def test_determinants_give_their_state():
    amplitudes, vector = cisd(8, 4, 20), np.zeros(256, complex)
    for key, value in amplitudes.items():
        vector[int(key, 2)] = value
    mps = pickle.loads(pickle.dumps(mp.MPS.from_amplitudes(amplitudes)))
    oracle.assert_prepares(mps, vector / np.linalg.norm(vector))
    assert mp.MPS.from_amplitudes({(1,): -2, (0,): 0}).to_vector().tolist() == [0, -1]


@pytest.mark.parametrize("is_random", [False, True])
def test_a_thousand_determinants_on_a_hundred_wires(is_random):
    amplitudes = cisd(100, 20, 1000)
    if is_random:
        keys = (
            "".join(map(str, row)) for row in np.random.default_rng(0).integers(2, size=(1000, 100))
        )
        amplitudes = dict(zip(keys, amplitudes.values()))
    small = mp.MPS.from_amplitudes(amplitudes).compress(max_bond=8)
    values = np.array(list(amplitudes.values()))
    overlap = np.vdot(values, [amplitude(small, key) for key in amplitudes]) / np.linalg.norm(
        values
    )
    assert small.max_bond == 8 and small.truncation_error < 0.1
    assert overlap == pytest.approx(np.sqrt(1 - small.truncation_error))


@pytest.mark.parametrize(
    ("amplitudes", "message"),
    [
        ({}, "bit strings"),
        ({"01": 1, "1": 1}, "one length; got '1'"),
        ({"02": 1}, "0 and 1"),
        ({3: 1}, "got 3"),
        ({"01": 0}, "zero"),
        ({"01": np.nan}, "NaN"),
        ({"01": 1, (0, 1): 1}, "twice"),
    ],
)
def test_bad_determinants(amplitudes, message):
    with pytest.raises(ValueError, match=message):
        mp.MPS.from_amplitudes(amplitudes)
