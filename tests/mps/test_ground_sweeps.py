"""The least energy under a cap on the bond, and what DMRG leaves behind."""

import sys
import threading

import numpy as np
import pennylane as qml
import pytest
from scipy.optimize import minimize
from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
from tenpy.tools.optimization import get_level

import pl_mpsprep as mp
from tests import oracle
from tests.mps.hamiltonians import force

WIDTH = 6
RING = qml.spin.heisenberg("chain", [WIDTH], boundary_condition=True)
TWISTED = RING + qml.sum(*(0.7 * qml.X(k) @ qml.Y(k + 1) for k in range(WIDTH - 1)))


def least_by_descent(matrix, bond):
    """Return the least energy that BFGS finds over all the entries of a chain's tensors."""
    shapes = [tensor.shape for tensor in oracle.random_tensors(WIDTH, bond)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])

    def energy_and_slopes(parts):
        entries = np.split(parts.view(complex), ends[:-1])
        tensors = [part.reshape(shape) for part, shape in zip(entries, shapes)]
        lefts = [np.ones((1, 1))]
        rights = [np.ones((1, 1))]
        for first, last in zip(tensors, tensors[::-1]):
            lefts.append(np.tensordot(lefts[-1], first, 1).reshape(-1, first.shape[2]))
            rights.append((last @ rights[-1]).reshape(len(last), -1))
        vector = lefts[-1].ravel()
        weight = np.vdot(vector, vector).real
        energy = np.vdot(vector, matrix @ vector).real / weight
        residual = 2 * (matrix @ vector - energy * vector) / weight
        slopes = []
        for left, right in zip(lefts, rights[-2::-1]):
            around = residual.reshape(len(left), 2, -1)
            slopes.append(np.einsum("xa,xsy,by->asb", left.conj(), around, right.conj()).ravel())
        return energy, np.concatenate(slopes).view(float)

    starts = np.random.default_rng(0).normal(size=(2, 2 * ends[-1]))
    return min(minimize(energy_and_slopes, start, jac=True).fun for start in starts)


def energy_of(mps, matrix):
    vector = oracle.state(mps.tensors)
    return np.vdot(vector, matrix @ vector).real


@pytest.mark.parametrize(("hamiltonian", "bond"), [(RING, 1), (TWISTED, 2)])
@pytest.mark.parametrize("route", ["dense", "krylov", "dmrg"])
def test_a_cap_gives_the_least_energy_of_that_bond(monkeypatch, route, hamiltonian, bond):
    force(route, monkeypatch)
    if route == "krylov":
        monkeypatch.setattr("pl_mpsprep._mps.ground.sweeps._DENSE", 0)
    if route != "dmrg":
        monkeypatch.setitem(sys.modules, "pl_mpsprep._mps.ground.dmrg", None)
    matrix = qml.matrix(hamiltonian, range(WIDTH))
    mps = mp.MPS.ground_state(hamiltonian, bond)
    assert mps.max_bond == bond
    assert energy_of(mps, matrix) == pytest.approx(least_by_descent(matrix, bond), abs=5e-3)


def test_sweeps_keep_a_charge_and_beat_the_cut(monkeypatch):
    matrix = qml.matrix(RING, range(WIDTH))
    mps = mp.MPS.ground_state(RING, 3, start="110000")
    monkeypatch.setattr("pl_mpsprep._mps.ground.sweeps._MAX_WORK", 0)
    cut = mp.MPS.ground_state(RING, 3, start="110000")
    outside = np.bitwise_count(np.arange(2**WIDTH)) != 2
    assert not oracle.state(mps.tensors)[outside].any()
    assert energy_of(mps, matrix) < energy_of(cut, matrix) - 0.01


def test_sweeps_do_not_slide_from_a_singlet_to_a_lower_spin():
    spin = qml.qchem.spin2(4, 8)
    hubbard = qml.spin.fermi_hubbard("chain", [4], hopping=1.0, coulomb=4.0)
    mps = mp.MPS.ground_state(hubbard - spin, 8, start="11110000")
    assert energy_of(mps, qml.matrix(spin, range(8))) < 0.5


def test_dmrg_is_silent_where_the_hamiltonian_vanishes(monkeypatch):
    force("dmrg", monkeypatch)
    hopping = qml.spin.heisenberg("chain", [8], coupling=[0.5, 0.5, 0])
    mps = mp.MPS.ground_state(hopping, start="11000000")
    wanted = -2 * np.cos(np.pi * np.array([1, 2]) / 9).sum()
    assert energy_of(mps, qml.matrix(hopping, range(8))) == pytest.approx(wanted)


def test_overlapping_runs_leave_the_checks_of_tenpy_on(monkeypatch):
    force("dmrg", monkeypatch)
    hamiltonian = qml.spin.transverse_ising("chain", [3], h=2.0)
    second = threading.Thread(target=mp.MPS.ground_state, args=(hamiltonian,))
    has_entered = threading.Event()
    may_leave = threading.Event()
    run = TwoSiteDMRGEngine.run

    def first_in_first_out(engine):
        if threading.current_thread() is second:
            has_entered.set()
            may_leave.wait(60)
        elif second.ident is None:
            second.start()
            has_entered.wait(60)
        return run(engine)

    monkeypatch.setattr(TwoSiteDMRGEngine, "run", first_in_first_out)
    before = get_level()
    mp.MPS.ground_state(hamiltonian)
    may_leave.set()
    second.join()
    assert get_level() == before


def test_both_solvers_find_one_energy_under_charges(monkeypatch):
    hubbard = qml.spin.fermi_hubbard("chain", [5], hopping=1.0, coulomb=4.0)
    matrix = hubbard.sparse_matrix(range(10))
    diagonalised = mp.MPS.ground_state(hubbard, 6, start="1111000000")
    force("dmrg", monkeypatch)
    by_dmrg = mp.MPS.ground_state(hubbard, 6, start="1111000000")
    assert energy_of(by_dmrg, matrix) == pytest.approx(energy_of(diagonalised, matrix), abs=1e-3)
