"""The states that the search is measured on. Each is made once, and then kept in build/states."""

import warnings
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path

import numpy as np
import pennylane as qml
import quimb as qu
import quimb.tensor as qtn
from sklearn.datasets import load_sample_image

import pl_mpsprep as mp
from demos import models
from demos.data_loading import digits

FOLDER = Path(__file__).parent.parent / "build" / "states"
_TROTTER_STEP = 0.1
_QUENCH_BOND = 64


def _kept(make: Callable[..., mp.MPS]) -> Callable[..., mp.MPS]:
    """Have a function of numbers and names read its open chain from a file, once it has one."""

    @cache
    @wraps(make)
    def kept(*arguments: object) -> mp.MPS:
        path = FOLDER / f"{'_'.join(map(str, [make.__name__, *arguments]))}.npz"
        if not path.exists():
            FOLDER.mkdir(parents=True, exist_ok=True)
            np.savez(path, *make(*arguments).tensors)
        with np.load(path) as stored:
            return mp.MPS([stored[f"arr_{site}"] for site in range(len(stored))])

    return kept


def _dmrg(chain: models.Chain, bond: int) -> mp.MPS:
    return mp.MPS.from_quimb(models.ground_state(chain, bond)[1])


def _solved(hamiltonian: qml.operation.Operator, bond: int, **sector: object) -> mp.MPS:
    with warnings.catch_warnings(action="ignore"):  # that the bond limits the energy
        return mp.MPS.ground_state(hamiltonian, max_bond=bond, **sector)


def _exchange(couplings: dict[tuple[int, int], float]) -> qml.operation.Operator:
    """Return Σ J S·S over some pairs of spins."""
    words = [pauli(a) @ pauli(b) for a, b in couplings for pauli in (qml.X, qml.Y, qml.Z)]
    return qml.dot(np.repeat([*couplings.values()], 3) / 4, words)


@_kept
def hubbard() -> mp.MPS:
    """Return the half-filled Hubbard chain of 12 sites at U = 4, with wires up, down, up, …"""
    hamiltonian = qml.spin.fermi_hubbard("chain", [12], hopping=1, coulomb=4)
    conserve = [qml.qchem.particle_number(24), qml.qchem.spinz(24)]
    return _solved(hamiltonian, 48, start=[1, 0, 0, 1] * 6, conserve=conserve)


@_kept
def heisenberg(length: int, bond: int) -> mp.MPS:
    """Return the antiferromagnetic chain."""
    return _dmrg(models.heisenberg(length), bond)


@_kept
def heisenberg_ring(length: int) -> mp.MPS:
    """Return the antiferromagnetic ring, as an open chain of tensors."""
    return _solved(_exchange({(k, (k + 1) % length): 1.0 for k in range(length)}), 64)


@_kept
def heisenberg_lattice(rows: int, columns: int) -> mp.MPS:
    """Return the antiferromagnet on a square lattice, numbered row by row."""
    sites = range(rows * columns)
    along_rows = [(k, k + 1) for k in sites if (k + 1) % columns]
    along_columns = [(k, k + columns) for k in sites[:-columns]]
    return _solved(_exchange(dict.fromkeys(along_rows + along_columns, 1.0)), 128)


@_kept
def alternating(length: int, bond: int) -> mp.MPS:
    """Return the Heisenberg chain whose couplings are 1 and 0.5 in turn."""
    couplings = {(k, k + 1): 0.5 if k % 2 else 1.0 for k in range(length - 1)}
    magnetisation = qml.sum(*map(qml.Z, range(length)))
    return _solved(_exchange(couplings), bond, start="01" * (length // 2), conserve=[magnetisation])


@_kept
def xxz(length: int, bond: int) -> mp.MPS:
    """Return the XXZ chain at Δ = 0.5."""
    return _dmrg(models.Chain({"X": 0.25, "Y": 0.25, "Z": 0.125}, "Z", np.zeros(length)), bond)


@_kept
def ising(length: int, field: float, bond: int) -> mp.MPS:
    """Return the Ising chain in a transverse field."""
    return _dmrg(models.ising(length, field), bond)


@_kept
def disordered(length: int, bond: int) -> mp.MPS:
    """Return the paper's Heisenberg chain in random fields."""
    return _dmrg(models.disordered_heisenberg(length, 0), bond)


@_kept
def spin_one(length: int, bond: int) -> mp.MPS:
    """Return the Heisenberg chain of spins 1."""
    start = qtn.MPS_rand_state(length, bond, phys_dim=3, seed=0)
    solver = qtn.DMRG2(qtn.MPO_ham_heis(length, S=1), bond_dims=bond, cutoffs=0.0, p0=start)
    solver.opts["local_eig_ham_dense"] = True
    solver.solve(tol=1e-8, max_sweeps=8)
    return mp.MPS.from_quimb(solver.state)


@_kept
def quench(length: int, time: float) -> mp.MPS:
    """Return the Néel state after the Heisenberg chain has acted on it for some time."""
    cut = {"max_bond": _QUENCH_BOND, "cutoff": 1e-12}
    coupling = qtn.LocalHam1D(length, qu.ham_heis(2))
    evolution = qtn.TEBD(qtn.MPS_neel_state(length), coupling, split_opts=cut, progbar=False)
    evolution.update_to(time, dt=_TROTTER_STEP, order=2)
    return mp.MPS.from_quimb(evolution.pt)


@_kept
def hydrogen(atoms: int, spacing: float, orbitals: str) -> mp.MPS:
    """Return a chain of hydrogen atoms in STO-3G, with their spacing in Å."""
    places = np.outer(spacing * np.arange(atoms), [0, 0, 1.0])
    molecule = qml.qchem.Molecule(["H"] * atoms, places, unit="angstrom")
    return mp.qchem.ground_state(molecule, orbitals)[1]


@_kept
def photograph() -> mp.MPS:
    """Return scikit-learn's flower at 64 × 64 pixels."""
    return mp.data.from_image(load_sample_image("flower.jpg").mean(axis=2)[85:341:4, 192:448:4])


@_kept
def digit() -> mp.MPS:
    """Return one MNIST digit, FRQI-encoded."""
    return mp.data.from_image(digits(1)[0][0], encoding="frqi")


@cache
def digit_vectors(count: int) -> np.ndarray:
    """Return MNIST digits, FRQI-encoded, as rows of amplitudes."""
    path = FOLDER / f"digits_{count}.npy"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(path, mp.data.flatten_image(digits(count)[0], encoding="frqi"))
    return np.load(path)
