"""The cases of the scoreboard: a state, what is asked of it, and how the answer is scored."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pl_mpsprep as mp
from benchmarks import states
from pl_mpsprep._fitting.tuning import DEFAULT, Tuning
from pl_mpsprep._interface.plan import planned
from pl_mpsprep._planning.options import Options
from pl_mpsprep._search.options import SearchOptions
from pl_mpsprep._state.mps import frozen
from pl_mpsprep.data._circuits import searched_plan

_SEEN = 200  # digits that a layout is searched on
_UNSEEN = 48


class Run(NamedTuple):
    """What one search gave, and its elapsed seconds."""

    infidelity: float
    cnots: int
    depth: int
    cost: float
    seconds: float

    def __str__(self) -> str:
        return f"{self.cnots} / {self.depth} at {self.infidelity:.3g} in {self.seconds:.1f} s"


class Case(NamedTuple):
    """A state, or the rows of a data set, and the options that are asked of it."""

    make: Callable[[], Any]
    options: dict[str, Any]

    def run(self, seed: int, tuning: Tuning = DEFAULT) -> Run:
        """Search once. A data set is scored on rows that its layout has not seen."""
        target = self.make()
        search = SearchOptions(seed=seed, tuning=tuning)
        options = replace(Options.parse(self.options), search=search)
        begun = time.perf_counter()
        if isinstance(target, mp.MPS):
            plan = planned(frozen(target), options)
            seconds = time.perf_counter() - begun
            fidelity = plan.fidelity
        else:
            plan = searched_plan(target[:_SEEN], options, None)
            seconds = time.perf_counter() - begun
            fidelity = float(mp.data.encode(target[_SEEN:], plan)[1].mean())
        counted = plan.resources()
        cost = self._cost(plan, fidelity)
        return Run(1 - fidelity, counted.cnot_count, counted.cnot_depth, cost, seconds)

    def _cost(self, plan: mp.Plan, fidelity: float) -> float:
        """Return a figure that grows about in proportion to the gates that a circuit wastes."""
        if "noise" in self.options:
            return -math.log(plan.expected_fidelity)
        if "min_fidelity" not in self.options:
            return (1 - fidelity) ** (1 / 3)
        if self.options["objective"] == "cnots":
            return plan.resources().cnot_count
        return plan.resources().cnot_depth


def _fewest(fidelity: float, **others: Any) -> dict[str, Any]:
    return {"min_fidelity": fidelity, "objective": "cnots", **others}


def _shallowest(fidelity: float, **others: Any) -> dict[str, Any]:
    return {"min_fidelity": fidelity, "objective": "depth", **others}


_heisenberg = partial(states.heisenberg, 20, 16)
_ising = partial(states.ising, 60, 1.1, 8)
_ring = partial(mp.states.haar, 16, 2, periodic=True, seed=0)

CASES = {
    "Hubbard 24, fewest CNOTs": Case(states.hubbard, _fewest(0.99)),
    "Hubbard 24, least depth": Case(states.hubbard, _shallowest(0.99)),
    "Hubbard 24, 200 CNOTs": Case(states.hubbard, {"max_cnots": 200}),
    "Heisenberg 20, fewest CNOTs": Case(_heisenberg, _fewest(0.99)),
    "Heisenberg 20, least depth": Case(_heisenberg, _shallowest(0.99)),
    "Heisenberg 20, noise": Case(_heisenberg, {"noise": mp.Noise(0.001)}),
    "Heisenberg 38, depth 18": Case(partial(states.heisenberg, 38, 16), {"max_depth": 18}),
    "ladder 2 × 7, 78 CNOTs": Case(partial(states.heisenberg_lattice, 2, 7), {"max_cnots": 78}),
    "XXZ 32, fewest CNOTs": Case(partial(states.xxz, 32, 16), _fewest(0.99)),
    "spin 1, 20, fewest CNOTs": Case(partial(states.spin_one, 20, 5), _fewest(0.99)),
    "Ising 60, fewest CNOTs": Case(_ising, _fewest(0.99)),
    "Ising 60, least depth": Case(_ising, _shallowest(0.99)),
    "Ising 60, noise with idling": Case(_ising, {"noise": mp.Noise(0.001, idle=0.0001)}),
    "Ising 150, least depth": Case(partial(states.ising, 150, 1.3, 4), _shallowest(0.997)),
    "alternating 100, least depth": Case(partial(states.alternating, 100, 20), _shallowest(0.996)),
    "disordered 50, depth 24": Case(partial(states.disordered, 50, 4), {"max_depth": 24}),
    "H₆, fewest CNOTs": Case(partial(states.hydrogen, 6, 1.5, "lowdin"), _fewest(0.998)),
    "H₄, 20 CNOTs": Case(partial(states.hydrogen, 4, 2.0, "canonical"), {"max_cnots": 20}),
    "photograph, fewest CNOTs": Case(states.photograph, _fewest(0.95)),
    "photograph, least depth": Case(states.photograph, _shallowest(0.95)),
    "digit, 60 CNOTs on a line": Case(states.digit, {"max_cnots": 60, "connectivity": "line"}),
    "MNIST, 40 CNOTs on a line": Case(
        partial(states.digit_vectors, _SEEN + _UNSEEN), {"max_cnots": 40, "connectivity": "line"}
    ),
    "Haar ring 16, least depth": Case(_ring, _shallowest(0.99, connectivity="ring")),
    "Heisenberg ring 12, 60 CNOTs": Case(
        partial(states.heisenberg_ring, 12), {"max_cnots": 60, "connectivity": "ring"}
    ),
    "quench 50 to 2.4, depth 21": Case(partial(states.quench, 50, 2.4), {"max_depth": 21}),
    "quench 50 to 3.6, depth 21": Case(partial(states.quench, 50, 3.6), {"max_depth": 21}),
    "quench 20 to 1.5, fewest CNOTs": Case(partial(states.quench, 20, 1.5), _fewest(0.99)),
}
