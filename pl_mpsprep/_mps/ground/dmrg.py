"""Hand a sum of Pauli words to TeNPy's DMRG. Only this module needs the extra."""

import itertools
import math
import warnings
from collections import defaultdict
from typing import Any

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
from pl_mpsprep._mps.ground.paulis import Paulis, largest, sites_in
from pl_mpsprep._mps.importers import tenpy_tensors
from pl_mpsprep._workers import progress

_DEFAULT_BOND = 64
_SMALLEST = 1e-6  # Schmidt value that is kept
_WORST_CUT = 1e-6  # the weight that the default bond may cut off without a warning
_SWEEPS = 40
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


class _Engine(TwoSiteDMRGEngine):
    def is_converged(self) -> bool:
        """Allow for a capped bond, under which sweeps cycle by a part of what one cut costs."""
        change, cost = (self.sweep_stats[name][-1] for name in ("Delta_E", "max_E_trunc"))
        return abs(change) < max(_SETTLED * self.psi.L, cost / 4)


def _model(paulis: Paulis, weights: Array) -> MPOModel:
    """Return the Hamiltonian without its constant, scaled to a largest coefficient of 1."""
    width, count = weights.shape
    spelling, info = _CHARGED if count else _PLAIN, ChargeInfo([1] * count)
    operators = {
        name: np.array(_OPERATORS[name]) for ways in spelling.values() for name, *_ in ways
    }
    kinds = {
        row: Site(LegCharge.from_qflat(info, np.outer([0, 1], row).astype(int)), **operators)
        for row in set(map(tuple, weights.tolist()))
    }
    sites, scale = [kinds[tuple(row)] for row in weights.tolist()], largest(paulis)
    terms: dict[Any, complex] = defaultdict(float)
    for (flips, signs), value in paulis.items():
        places = sites_in(flips | signs, width)
        letters = [(flips >> width - 1 - k & 1, signs >> width - 1 - k & 1) for k in places]
        for choice in itertools.product(*map(spelling.__getitem__, letters)) if places else ():
            names, factors, steps = zip(*choice)
            if not (steps @ weights[places]).any():  # the others cancel in the sum
                terms[tuple(zip(names, places))] += math.prod(factors) * value / scale
    kept = {term: value for term, value in terms.items() if abs(value) > 1e-13} or {(("Id", 0),): 1}
    listed = TermList(list(map(list, kept)), list(kept.values()))
    graph = MPOGraph.from_term_list(listed, sites, "finite", unit_cell_width=1)
    return MPOModel(TrivialLattice(sites), graph.build_MPO())


def lowest_chain(
    paulis: Paulis, weights: Array, start: list[Array], max_bond: int | None
) -> list[Array]:
    """Return the tensors at which DMRG ends, from a start that has definite charges."""
    model, bond = _model(paulis, weights), max_bond or _DEFAULT_BOND
    flat = [tensor.swapaxes(0, 1) for tensor in start]
    state = TenpyMPS.from_Bflat(model.lat.mps_sites(), flat, unit_cell_width=1)
    words = [sites_in(flips | signs, len(start)) for flips, signs in paulis]
    options = {
        "trunc_params": {"svd_min": _SMALLEST},
        # The first sweeps move weight along the chain, which small bonds do more cheaply.
        "chi_list": {0: min(bond, 8), 1: min(bond, 16), 3: bond},
        "chi_list_reactivates_mixer": False,
        # The mixer finds couplings beyond neighbours, which two sites at a time cannot see.
        "mixer": any(sites[-1] - sites[0] > 1 for sites in words if sites),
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
    # TeNPy warns of options that it never read, and a short run may not come to these.
    engine.options.touch("norm_tol")
    engine.options["mixer_params"].touch(*_MIXER)
    engine.lanczos_params.touch("N_max")
    # The model and the state have been checked, and checking each product would slow the sweeps.
    with progress("DMRG", None, "sweep") as bar, temporary_level("skip_arg_checks"):
        engine.checkpoint.connect(lambda _: bar.update())
        engine.run()
    change, cut = (engine.sweep_stats[name][-1] for name in ("Delta_E", "max_trunc_err"))
    if not engine.is_converged():
        warnings.warn(
            f"DMRG has not converged: the last of {_SWEEPS} sweeps changed the energy by "
            f"{change * largest(paulis):.1e}. Give a closer start, or order the wires so that "
            "coupled ones are near each other.",
            stacklevel=6,
        )
    elif max_bond is None and cut > _WORST_CUT:
        warnings.warn(
            f"DMRG has not converged in the bond dimension: the default of {bond} cuts off a "
            f"weight of {cut:.1e}. Give max_bond, to raise it or to accept that.",
            stacklevel=6,
        )
    return tenpy_tensors(state, None, up_first=False)
