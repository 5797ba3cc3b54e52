"""Hand a sum of Pauli words to TeNPy's DMRG. Only this module needs the extra."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
from tenpy.linalg.charges import ChargeInfo, LegCharge
from tenpy.models.lattice import TrivialLattice
from tenpy.models.model import MPOModel
from tenpy.networks.mpo import MPOGraph
from tenpy.networks.mps import MPS as TenpyMPS
from tenpy.networks.site import Site
from tenpy.networks.terms import TermList
from tenpy.tools.optimization import temporary_level

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.paulis import Paulis, is_chain, largest, sites_in
from pl_mpsprep._mps.importers import tenpy_tensors
from pl_mpsprep._mps.tensors import narrowed
from pl_mpsprep._workers import progress

_DEFAULT_BOND = 64
_SMALLEST = 1e-6  # Schmidt value that is kept
_WORST_CUT = 1e-6  # the weight that the default bond may cut off without a warning
_SWEEPS = 40
_RUNS, _AGREEING = 5, 3  # the most runs, and how many must reach the lowest state
_SETTLED = 1e-8  # a sweep's change in energy for each site, in units of the largest coefficient
_MIXER = {"amplitude": 1e-3, "decay": 2.0, "disable_after": _SWEEPS - 5}

_OPERATORS = {
    "Z": [[1.0, 0], [0, -1]],
    "X": [[0, 1.0], [1, 0]],
    "XZ": [[0, -1.0], [1, 0]],
    "Raise": [[0, 0], [1.0, 0]],
    "Lower": [[0, 1.0], [0, 0]],
}
# Under a charge each factor must change it by a definite step. By (flip, sign): name, factor, step.
_PLAIN = {(0, 1): [("Z", 1, 0)], (1, 0): [("X", 1, 0)], (1, 1): [("XZ", 1, 0)]}
_CHARGED = _PLAIN | {(1, k): [("Raise", 1, 1), ("Lower", (-1) ** k, -1)] for k in (0, 1)}


class Outcome(NamedTuple):
    """The lowest state of several runs."""

    tensors: list[Array]
    doubts: list[str]
    cut: float  # the largest weight that a bond cuts off
    is_unanimous: bool


class _Engine(TwoSiteDMRGEngine):
    best: "_Engine | None" = None  # the lowest of the earlier runs
    has_joined = False

    def last(self, name: str) -> float:
        """Return a figure of the last sweep."""
        return self.sweep_stats[name][-1]

    def is_converged(self) -> bool:
        """Allow for a capped bond, under which sweeps cycle by a part of what one cut costs."""
        return abs(self.last("Delta_E")) < max(_SETTLED * self.psi.L, self.last("max_E_trunc") / 4)

    def agrees(self, other: "_Engine") -> bool:
        """Tell whether another run is mostly this state, or as low but for what the cuts cost."""
        allowed = self.psi.L * max(100 * _SETTLED, self.last("max_E_trunc") / 2)
        is_level = abs(other.last("E") - self.last("E")) < allowed
        return is_level or abs(self.psi.overlap(other.psi)) ** 2 > 0.5

    def stopping_criterion(self, iteration_start_time: float) -> bool:
        """Stop early on the way down to the best state so far."""
        if self.best and self.sweeps and self.last("E") > self.best.last("E") - _SETTLED:
            self.has_joined = self.best.agrees(self)
        return self.has_joined or super().stopping_criterion(iteration_start_time)


def _site(weights: tuple[int, ...], is_parity: Array) -> tuple[Site, dict]:
    """Return a site of some charges, and how to spell its letters."""
    spelling = _CHARGED if np.any(weights * ~is_parity) else _PLAIN
    operators = {
        name: np.array(_OPERATORS[name]) for ways in spelling.values() for name, *_ in ways
    }
    leg = LegCharge.from_qflat(ChargeInfo(1 + is_parity), np.outer([0, 1], weights).astype(int))
    return Site(leg, **operators), spelling


def _model(paulis: Paulis, weights: Array, is_parity: Array) -> MPOModel:
    """Return the Hamiltonian without its constant, scaled to a largest coefficient of 1."""
    rows, width, scale = list(map(tuple, weights.tolist())), len(weights), largest(paulis)
    kinds = {row: _site(row, is_parity) for row in set(rows)}
    sites, spellings = zip(*(kinds[row] for row in rows))
    terms: dict[Any, complex] = defaultdict(float)
    for (flips, signs), value in paulis.items():
        places = sites_in(flips | signs, width)
        ways = [
            spellings[k][flips >> width - 1 - k & 1, signs >> width - 1 - k & 1] for k in places
        ]
        for choice in itertools.product(*ways) if places else ():
            names, factors, steps = zip(*choice)
            if not (steps @ weights[places])[~is_parity].any():  # the others cancel in the sum
                terms[tuple(zip(names, places))] += math.prod(factors) * value / scale
    kept = {term: value for term, value in terms.items() if abs(value) > 1e-13} or {(("Id", 0),): 1}
    listed = TermList(list(map(list, kept)), list(kept.values()))
    graph = MPOGraph.from_term_list(listed, sites, "finite", unit_cell_width=1)
    return MPOModel(TrivialLattice(sites), graph.build_MPO())


def _run(
    model: MPOModel, start: list[Array], bond: int, mixes: bool, best: _Engine | None
) -> _Engine:
    flat = [tensor.swapaxes(0, 1) for tensor in start]
    state = TenpyMPS.from_Bflat(model.lat.mps_sites(), flat, unit_cell_width=1)
    options = {
        "trunc_params": {"svd_min": _SMALLEST},
        # The first sweeps move weight along the chain, which small bonds do more cheaply.
        "chi_list": {0: min(bond, 8), 1: min(bond, 16), 3: bond},
        "chi_list_reactivates_mixer": False,
        "mixer": mixes,
        "mixer_params": dict(_MIXER),
        "lanczos_params": {"N_max": 8},
        "max_N_for_ED": 65,
        "min_sweeps": 3,
        "max_sweeps": _SWEEPS - 1,
        "norm_tol": None,  # any gauge will do
        "max_trunc_err": 1.0,
        "max_N_sites_per_ring": len(start),  # the lattice is one cell
        "combine": True,
    }
    engine = _Engine(state, model, options)
    engine.best = best
    # TeNPy warns of options that it never read, and a short run may not come to these.
    engine.options.touch("norm_tol")
    engine.options["mixer_params"].touch(*_MIXER)
    engine.lanczos_params.touch("N_max")
    # The model and the state have been checked, and checking each product would slow the sweeps.
    with progress("DMRG", None, "sweep") as bar, temporary_level("skip_arg_checks"):
        engine.checkpoint.connect(lambda _: bar.update())
        engine.run()
    return engine


def lowest_chain(
    paulis: Paulis,
    charges: tuple[Array, Array],
    starts: Iterator[list[Array]],
    max_bond: int | None,
) -> Outcome:
    """Run DMRG from starts of the same charges, until enough runs agree on the lowest state."""
    model, bond, scale = _model(paulis, *charges), max_bond or _DEFAULT_BOND, largest(paulis)
    # The mixer finds couplings beyond neighbours, which two sites at a time cannot see.
    mixes = not is_chain(paulis)
    best = _run(model, next(starts), bond, mixes, None)
    misses: list[float] = []
    hits = 1
    for start in itertools.islice(starts, _RUNS - 1):
        run = _run(model, start, bond, mixes, best)
        is_lower = not run.has_joined and run.last("E") < best.last("E")
        best, other = (run, best) if is_lower else (best, run)
        if run.has_joined or best.agrees(other):
            hits += 1
        elif is_lower:
            hits, misses = 1, misses + [other.last("E")] * hits
        else:
            misses.append(other.last("E"))
        if hits >= _AGREEING and not misses:
            break
    doubts, cut = [], best.last("max_trunc_err")
    if not best.is_converged():
        doubts.append(
            f"DMRG has not converged: the last of {_SWEEPS} sweeps changed the energy by "
            f"{best.last('Delta_E') * scale:.1e}. Give a closer start, or order the wires so that "
            "coupled ones are near each other."
        )
    elif max_bond is None and cut > _WORST_CUT:
        doubts.append(
            f"DMRG has not converged in the bond dimension: the default of {bond} cuts off a "
            f"weight of {cut:.1e}. Give max_bond, to raise it or to accept that."
        )
    elif len(misses) > 1:
        doubts.append(
            f"DMRG may be in a local minimum: {len(misses)} of {hits + len(misses)} runs ended up "
            f"to {(max(misses) - best.last('E')) * scale:.1e} above the lowest, which is returned. "
            "Try other starts or a larger max_bond, or name the symmetries in conserve=."
        )
    tensors = narrowed(tenpy_tensors(best.psi, None, up_first=False))
    return Outcome(tensors, doubts, cut, not misses)
