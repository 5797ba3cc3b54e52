"""The search on varied states, and what each of its heuristics is worth."""

import math
import time
import warnings
from contextlib import ExitStack
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
import pennylane as qml
import quimb.tensor as qtn
from sklearn.datasets import load_sample_image

import pl_mpsprep as mp
from benchmarks.harness import table
from demos.data_loading import digits
from demos.models import Chain, disordered_heisenberg, ground_state, heisenberg, ising
from pl_mpsprep._fitting.families import families

_EFFORT = 0.3  # for the table of heuristics, which takes a search for each of them and each state


def _without_family(cnots: int, *, span: bool = False) -> dict[str, Any]:
    def others(*arguments: Any) -> list[Any]:
        return [one for one in families(*arguments) if (one.cnots, bool(one.span)) != (cnots, span)]

    return {"_fitting.search.families": others}


def _unchanged(_: Any, fit: Any, *__: Any, **___: Any) -> Any:
    return fit.bricks


_WITHOUT: dict[str, dict[str, Any]] = {
    "nothing, but with another seed": {"_fitting.search._SEED": 1},
    "beams of several circuits": {"_fitting.families._SUCCESSORS": 1},
    "insertion": {"_fitting.families.inserted": _unchanged},
    "insertion between distant wires": {"_fitting.insertion._REACH": 1},
    "staircases of three CNOTs a brick": _without_family(3),
    "staircases of two": _without_family(2),
    "staircases of one": _without_family(1),
    "brickwork": _without_family(0),
    "short staircases": _without_family(0, span=True),
    "the start from a truncation": {"_planning.fitted._PRUNED": 1e9},
    "a kick for new bricks": {"_fitting.fitter._KICK": 0},
    "moves that ruin": {"_fitting.search.ruined": _unchanged},
    "a polish after each sweep": {"_fitting.attempt._REPOLISH": 0},
    "random order of cuts": {"_fitting.pruning._SPREAD": 0, "_fitting.pruning._CUT_SPREAD": 0},
    "several guesses for a brick": {"_fitting.fitter._GUESSES": 1},
    "single precision": {"_fitting.targets._SINGLE_LOSS": math.inf},
}


@cache
def hubbard() -> mp.MPS:
    """Return the half-filled Hubbard chain of 12 sites at U = 4, with wires up, down, up, …"""
    hamiltonian = qml.spin.fermi_hubbard("chain", [12], hopping=1, coulomb=4)
    conserve = [qml.qchem.particle_number(24), qml.qchem.spinz(24)]
    with warnings.catch_warnings(action="ignore"):  # that the bond limits the energy
        start = [1, 0, 0, 1] * 6
        return mp.MPS.ground_state(hamiltonian, max_bond=48, start=start, conserve=conserve)


def _spin_one(length: int, bond: int) -> mp.MPS:
    start = qtn.MPS_rand_state(length, bond, phys_dim=3, seed=0)
    solver = qtn.DMRG2(qtn.MPO_ham_heis(length, S=1), bond_dims=bond, cutoffs=0.0, p0=start)
    solver.opts["local_eig_ham_dense"] = True
    solver.solve(tol=1e-8, max_sweeps=8)
    return mp.MPS.from_quimb(solver.state)


def _chain(chain: Chain, bond: int) -> mp.MPS:
    return mp.MPS.from_quimb(ground_state(chain, bond)[1])


def _molecule(symbols: list[str], spacing: float, orbitals: str) -> mp.MPS:
    places = np.outer(spacing * np.arange(len(symbols)), [0, 0, 1.0])
    return mp.qchem.ground_state(qml.qchem.Molecule(symbols, places, unit="angstrom"), orbitals)[1]


@cache
def _cases() -> dict[str, tuple[mp.MPS, float, str]]:
    """Return each state with its fidelity and objective."""
    xxz = Chain({"X": 0.25, "Y": 0.25, "Z": 0.125}, "Z", np.zeros(24))
    photograph = load_sample_image("flower.jpg").mean(axis=2)[85:341:4, 192:448:4]
    x = np.linspace(-4, 4, 4096)
    return {
        "Hubbard, 24 wires": (hubbard(), 0.99, "cnots"),
        "spin-1 chain, χ = 5, 20 sites": (_spin_one(20, 5), 0.99, "cnots"),
        "Heisenberg, 20 sites": (_chain(heisenberg(20), 16), 0.99, "depth"),
        "XXZ, 24 sites": (_chain(xxz, 16), 0.99, "cnots"),
        "Ising at field 1.1, 40 sites": (_chain(ising(40, 1.1), 8), 0.99, "cnots"),
        "Ising at field 1.5, 100 sites": (_chain(ising(100, 1.5), 4), 0.99, "depth"),
        "Ising at field 1.3, 150 sites": (_chain(ising(150, 1.3), 4), 0.997, "depth"),
        "disordered, 50 sites": (_chain(disordered_heisenberg(50, 0), 4), 0.99, "cnots"),
        "H₆ at 1.5 Å": (_molecule(["H"] * 6, 1.5, "lowdin"), 0.99, "cnots"),
        "H₄ at 2 Å, canonical": (_molecule(["H"] * 4, 2, "canonical"), 0.999, "cnots"),
        "photograph, 12 qubits": (mp.data.from_image(photograph), 0.95, "cnots"),
        "digit, FRQI": (mp.data.from_image(digits(1)[0][0], encoding="frqi"), 0.98, "depth"),
        "chirp, 12 qubits": (mp.MPS.from_vector(np.exp((2j - 0.2) * x**2)), 0.999, "cnots"),
        "Haar, χ = 3, 12 sites": (mp.states.haar(12, 3, seed=0), 0.99, "cnots"),
        "Haar ring, χ = 2, 10 sites": (mp.states.haar(10, 2, periodic=True, seed=0), 0.99, "cnots"),
    }


def _searched(name: str, **options: Any) -> tuple[int, int, float]:
    """Return the CNOTs, the depth and the CPU seconds."""
    mps, fidelity, objective = _cases()[name]
    start = time.process_time()
    counted = mp.plan(mps, min_fidelity=fidelity, objective=objective, **options).resources()
    return counted.cnot_count, counted.cnot_depth, time.process_time() - start


def efforts() -> str:
    """Search for each state at two efforts."""
    rows = []
    for name, (_, fidelity, objective) in _cases().items():
        _searched(name, effort=0.01)  # compiles the kernels
        runs = [_searched(name, effort=effort) for effort in (0.3, 1)]
        cells = [f"{cnots} / {depth} in {seconds:.1f} s" for cnots, depth, seconds in runs]
        rows.append([name, str(fidelity), objective, *cells])
    return table(["state", "fidelity", "objective", "`effort=0.3`", "`effort=1`"], rows)


def _costs(changes: dict[str, Any]) -> np.ndarray:
    with ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(patch(f"pl_mpsprep.{name}", value))
        runs = [_searched(name, effort=_EFFORT) for name in _cases()]
    return np.array([run[case[2] == "depth"] for run, case in zip(runs, _cases().values())])


def heuristics() -> str:
    """Switch each heuristic off in turn, and compare the costs with those of the whole search."""
    usual, rows = _costs({}), []
    for name, changes in _WITHOUT.items():
        ratios = _costs(changes) / usual
        figures = np.exp(np.log(ratios).mean()), ratios.max(), ratios.min()
        rows.append([name, *(f"{figure:.2f}" for figure in figures)])
    return table(["without", "geometric mean", "worst state", "best state"], rows)
