"""Hand a sum of Pauli words to TeNPy's DMRG. Only this module needs the extra.

Energies here are without the Hamiltonian's constant, and in units of its largest coefficient.
"""

import itertools
import math
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from tenpy.algorithms.dmrg import TwoSiteDMRGEngine, full_diag_effH
from tenpy.linalg.charges import ChargeInfo, LegCharge
from tenpy.linalg.sparse import ShiftNpcLinearOperator
from tenpy.models.lattice import TrivialLattice
from tenpy.models.model import MPOModel
from tenpy.networks.mpo import MPOGraph
from tenpy.networks.mps import MPS as TenpyMPS
from tenpy.networks.site import Site
from tenpy.networks.terms import TermList
from tenpy.tools.optimization import get_level, set_level

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.charges import Charges
from pl_mpsprep._mps.ground.paulis import ROUNDING, Paulis, is_chain, largest, sites_in
from pl_mpsprep._mps.importers import tenpy_tensors
from pl_mpsprep._mps.tensors import narrowed
from pl_mpsprep._workers import progress

_DEFAULT_BOND = 64  # without a max_bond
_SMALLEST = 1e-6  # Schmidt value that is kept
_WORST_CUT = 1e-6  # the weight that the default bond may cut off without a warning
_SWEEPS = 40  # in a run, at most
_RUNS = 5  # at most
_AGREEING = 3  # runs that reach the lowest state, after which no more are made if none has missed
_SETTLED = 1e-8  # a converged sweep's change in energy, for each site
_SAME_ENERGY = 100 * _SETTLED  # the gap, for each site, within which two runs are equally low
_SAME_STATE = 0.5  # the fidelity above which two runs have found one state
# The shares of one cut's cost in energy by which a capped bond lets results vary:
_CYCLE_SHARE = 1 / 4  # from sweep to sweep
_SCATTER_SHARE = 1 / 2  # from run to run, for each site
_DENSE = 65  # entries of a pair of sites, below which its Hamiltonian is diagonalised in full
_MIXER = {"amplitude": 1e-3, "decay": 2.0, "disable_after": _SWEEPS - 5}

_OPERATORS = {
    "Z": [[1.0, 0], [0, -1]],
    "X": [[0, 1.0], [1, 0]],
    "XZ": [[0, -1.0], [1, 0]],
    "Raise": [[0, 0], [1.0, 0]],
    "Lower": [[0, 1.0], [0, 0]],
}


class _Summand(NamedTuple):
    """A multiple of one of `_OPERATORS`."""

    name: str
    coefficient: int
    change: int  # of the site's bit, where that counts towards a charge


_Spelling = dict[tuple[bool, bool], list[_Summand]]
"""A site's letter X^flip Z^sign as a sum, for each pair (flip, sign)."""

_UNCHARGED: _Spelling = {
    (False, True): [_Summand("Z", 1, 0)],
    (True, False): [_Summand("X", 1, 0)],
    (True, True): [_Summand("XZ", 1, 0)],
}
# Under a charge, TeNPy wants each operator to change it by a definite amount.
_CHARGED: _Spelling = {
    (False, True): [_Summand("Z", 1, 0)],
    (True, False): [_Summand("Raise", 1, 1), _Summand("Lower", 1, -1)],
    (True, True): [_Summand("Raise", 1, 1), _Summand("Lower", -1, -1)],
}

_Term = tuple[tuple[str, int], ...]
"""A product of operators, each as its name and its site."""


class Outcome(NamedTuple):
    """The lowest state of several runs."""

    tensors: list[Array]
    doubts: list[str]  # warnings for the user
    cut: float  # the largest weight that a bond cuts off
    cost: float  # about the energy that all the cuts cost
    is_unanimous: bool  # every run has reached this state, or its energy


class _Unchecked:
    """Turns TeNPy's checks of arguments off.

    It has one switch for the process, so the first run to come sets it, and the last sets it back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = 0  # in all threads

    def __enter__(self) -> None:
        with self._lock:
            if self._runs == 0:
                self._level = get_level()
                set_level("skip_arg_checks")
            self._runs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._runs -= 1
            if self._runs == 0:
                set_level(self._level)


_UNCHECKED = _Unchecked()


class _Engine(TwoSiteDMRGEngine):
    """One run of DMRG, which stops early if it only repeats an earlier one."""

    best: "_Engine | None" = None  # the lowest of the earlier runs
    has_joined = False  # this run has stopped because it agrees with `best`

    def last(self, name: str) -> float:
        """Return one of TeNPy's statistics of the last sweep, such as "E" for the energy."""
        return self.sweep_stats[name][-1]

    def diag(self, theta_guess: Any) -> tuple[float, Any, int, float]:
        """Return TeNPy's (energy, lowest pair of sites, Lanczos steps, 1 - overlap with the guess).

        Where the Hamiltonian vanishes, as on two empty sites, TeNPy would warn. H + 1 never does.
        """
        if self.eff_H.N >= _DENSE or self.eff_H.matvec(theta_guess).norm() > 0:
            return super().diag(theta_guess)
        shifted, theta = full_diag_effH(ShiftNpcLinearOperator(self.eff_H, 1.0), theta_guess)
        if shifted < 1:
            return shifted - 1, theta, 0, 1.0
        return 0.0, theta_guess, 0, 0.0

    def is_converged(self) -> bool:
        """Tell whether the last sweep changed the energy by no more than a capped bond explains."""
        allowed = max(_SETTLED * self.psi.L, _CYCLE_SHARE * self.last("max_E_trunc"))
        return abs(self.last("Delta_E")) < allowed

    def agrees(self, other: "_Engine") -> bool:
        """Tell whether another run is mostly this state, or as low but for what the cuts cost."""
        allowed = self.psi.L * max(_SAME_ENERGY, _SCATTER_SHARE * self.last("max_E_trunc"))
        if abs(other.last("E") - self.last("E")) < allowed:
            return True
        return abs(self.psi.overlap(other.psi)) ** 2 > _SAME_STATE

    def stopping_criterion(self, iteration_start_time: float) -> bool:
        """Stop when TeNPy would, or as soon as this run agrees with the best and is no lower."""
        if self.best is not None and self.sweeps > 0:
            is_no_lower = self.last("E") > self.best.last("E") - _SETTLED
            if is_no_lower:
                self.has_joined = self.best.agrees(self)
        return self.has_joined or super().stopping_criterion(iteration_start_time)


def _spelling(weights: Array, is_parity: Array) -> _Spelling:
    """Return how to write the letters of a site, given its weight in each charge."""
    counts_towards_a_number = weights[~is_parity].any()
    return _CHARGED if counts_towards_a_number else _UNCHARGED


def _tenpy_site(weights: Array, is_parity: Array) -> Site:
    """Return a qubit whose level 1 has these charges, with the operators of its spelling."""
    operators = {}
    for summands in _spelling(weights, is_parity).values():
        for summand in summands:
            operators[summand.name] = np.array(_OPERATORS[summand.name])
    moduli = np.where(is_parity, 2, 1)  # TeNPy's 1 stands for no modulus.
    level_charges = np.outer([0, 1], weights).astype(int)
    leg = LegCharge.from_qflat(ChargeInfo(moduli), level_charges)
    return Site(leg, **operators)


def _terms(paulis: Paulis, charges: Charges) -> dict[_Term, complex]:
    """Return the scaled Hamiltonian as products of `_OPERATORS` that each keep the charges."""
    width = len(charges.weights)
    scale = largest(paulis)
    spellings = [_spelling(weights, charges.is_parity) for weights in charges.weights]
    number_weights = charges.weights[:, ~charges.is_parity]
    terms: dict[_Term, complex] = defaultdict(float)
    for (flips, signs), value in paulis.items():
        x_sites = set(sites_in(flips, width))
        z_sites = set(sites_in(signs, width))
        sites = sorted(x_sites | z_sites)
        if not sites:
            continue  # the constant
        letters = [spellings[site][site in x_sites, site in z_sites] for site in sites]
        for summands in itertools.product(*letters):
            bit_changes = [summand.change for summand in summands]
            charge_changes = bit_changes @ number_weights[sites]
            if charge_changes.any():
                continue  # Such products cancel in the sum, since it conserves the charges.
            term = tuple((summand.name, site) for summand, site in zip(summands, sites))
            coefficient = math.prod(summand.coefficient for summand in summands)
            terms[term] += coefficient * value / scale
    return {term: value for term, value in terms.items() if abs(value) > ROUNDING}


def _tenpy_model(paulis: Paulis, charges: Charges) -> MPOModel:
    """Return the Hamiltonian without its constant, scaled to a largest coefficient of 1."""
    sites = []
    site_by_weights = {}
    for weights in charges.weights:
        key = tuple(weights.tolist())
        if key not in site_by_weights:
            site_by_weights[key] = _tenpy_site(weights, charges.is_parity)
        sites.append(site_by_weights[key])
    terms = _terms(paulis, charges)
    if not terms:  # An MPO needs at least one.
        terms = {(("Id", 0),): 1}
    term_list = TermList([list(term) for term in terms], list(terms.values()))
    graph = MPOGraph.from_term_list(term_list, sites, "finite", unit_cell_width=1)
    return MPOModel(TrivialLattice(sites), graph.build_MPO())


def _run(
    hamiltonian: MPOModel, start: list[Array], bond: int, mixes: bool, best: _Engine | None
) -> _Engine:
    """Run DMRG once, and return the engine, which holds the state and the statistics.

    Args:
        hamiltonian: as from `_tenpy_model`.
        start: tensors (left, physical, right).
        bond: the cap on the bond.
        mixes: whether to use TeNPy's mixer.
        best: the lowest earlier run, if any. This one stops when it agrees with that.
    """
    physical_first = [tensor.swapaxes(0, 1) for tensor in start]
    state = TenpyMPS.from_Bflat(hamiltonian.lat.mps_sites(), physical_first, unit_cell_width=1)
    options = {
        "trunc_params": {"svd_min": _SMALLEST},
        # The first sweeps move weight along the chain, which small bonds do more cheaply.
        "chi_list": {0: min(bond, 8), 1: min(bond, 16), 3: bond},
        "chi_list_reactivates_mixer": False,
        "mixer": mixes,
        "mixer_params": dict(_MIXER),
        "lanczos_params": {"N_max": 8},
        "max_N_for_ED": _DENSE,
        "min_sweeps": 3,
        "max_sweeps": _SWEEPS - 1,
        "norm_tol": None,  # any gauge will do
        "max_trunc_err": 1.0,
        "max_N_sites_per_ring": len(start),  # the lattice is one cell
        "combine": True,
    }
    engine = _Engine(state, hamiltonian, options)
    engine.best = best
    # TeNPy warns of options that it never read, and a short run may not come to these.
    engine.options.touch("norm_tol")
    engine.options["mixer_params"].touch(*_MIXER)
    engine.lanczos_params.touch("N_max")
    # The model and the state have been checked, and checking each product would slow the sweeps.
    with progress("DMRG", None, "sweep") as bar, _UNCHECKED:
        engine.checkpoint.connect(lambda _: bar.update())
        engine.run()
    return engine


def lowest_chain(
    paulis: Paulis, charges: Charges, starts: Iterator[list[Array]], max_bond: int | None
) -> Outcome:
    """Run DMRG from starts of the same charges, until enough runs agree on the lowest state."""
    hamiltonian = _tenpy_model(paulis, charges)
    bond = _DEFAULT_BOND if max_bond is None else max_bond
    # The mixer finds couplings beyond neighbours, which two sites at a time cannot see.
    mixes = not is_chain(paulis)
    best = _run(hamiltonian, next(starts), bond, mixes, None)
    hits = 1  # the runs that agree with the best
    misses: list[float] = []  # the energy of each other run
    for start in itertools.islice(starts, _RUNS - 1):
        run = _run(hamiltonian, start, bond, mixes, best)
        if run.has_joined:
            hits += 1
        elif run.last("E") < best.last("E"):
            if run.agrees(best):
                hits += 1
            else:  # All the earlier hits turn out to be misses.
                misses += [best.last("E")] * hits
                hits = 1
            best = run
        elif best.agrees(run):
            hits += 1
        else:
            misses.append(run.last("E"))
        if hits >= _AGREEING and not misses:
            break
    doubts = _doubts(best, hits, misses, max_bond, largest(paulis))
    tensors = narrowed(tenpy_tensors(best.psi, None, up_first=False))
    cost = len(tensors) * best.last("max_E_trunc")
    return Outcome(tensors, doubts, best.last("max_trunc_err"), cost, is_unanimous=not misses)


def _doubts(
    best: _Engine, hits: int, misses: Sequence[float], max_bond: int | None, scale: float
) -> list[str]:
    """Return the gravest warning about the best run, or none.

    `hits` runs agree with it, and the others ended at the energies `misses`. Times `scale`, an
    energy is in the user's units.
    """
    if not best.is_converged():
        return [
            f"DMRG has not converged: the last of {_SWEEPS} sweeps changed the energy by "
            f"{best.last('Delta_E') * scale:.1e}. Give a closer start, or order the wires so that "
            "coupled ones are near each other."
        ]
    cut = best.last("max_trunc_err")
    if max_bond is None and cut > _WORST_CUT:
        return [
            f"DMRG has not converged in the bond dimension: the default of {_DEFAULT_BOND} cuts "
            f"off a weight of {cut:.1e}. Give max_bond, to raise it or to accept that."
        ]
    if len(misses) > 1:
        return [
            f"DMRG may be in a local minimum: {len(misses)} of {hits + len(misses)} runs ended up "
            f"to {(max(misses) - best.last('E')) * scale:.1e} above the lowest, which is returned. "
            "Try other starts or a larger max_bond, or name the symmetries in conserve=."
        ]
    return []
