"""The order of the wires along which a circuit is searched for.

Another order than the given one must pass three tests, each dearer than the one before:

1. It shortens the distances between wires that share information.
2. With their sites swapped into it, the states are less entangled across the cuts.
3. A short search along it does better than one along the given order.

A good given order is thus confirmed by one sweep, and its search is not touched.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.budget import Budget
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._fitting.tuning import DEFAULT
from pl_mpsprep._mps.arrangement import arranged
from pl_mpsprep._mps.canonical import canonical
from pl_mpsprep._mps.information import mutual_information
from pl_mpsprep._search.aims import Aim
from pl_mpsprep._search.options import SearchOptions
from pl_mpsprep._search.race import search

Order = tuple[int, ...]
"""The wire at each position of a chain. The given order is empty."""

_MAX_WIRES = 1000  # the arrangement holds a number for each pair
_CLEARLY_LESS = 0.9  # of the given order's distances and entanglement; a trial tells no finer gain
_TRIAL_SHARE = 0.025  # of a search's work, for each of the two orders


def _entanglement(targets: Targets) -> float:
    """Return the sum over cuts of the Rényi entropy of order ½, which minds small values too."""
    cuts = [values for chain in targets.chains for values in canonical(chain).schmidt_values]
    return sum(2 * math.log(values.sum()) for values in cuts)


def _trial(
    targets: Targets, budget: Budget, how: SearchOptions, executor: Executor | None
) -> float:
    """Return the merit that a short search promises. Lower is better."""
    tuning = how.tuning or DEFAULT
    effort = _TRIAL_SHARE * how.effort
    # At a low effort, a search would otherwise go on until it has reached min_fidelity.
    tuning = replace(tuning, longest_overtime=min(1, effort) * tuning.longest_overtime)
    found = search(targets, budget, replace(how, effort=effort, tuning=tuning), executor)
    aim = Aim.of(budget, tuning)
    costs = [fit.cost for fit in found if fit.cost.cnots]  # no forecast starts from no gates
    if not costs:
        return math.inf
    return aim.prospect(min(costs, key=aim.merit))


def better_order(
    given: Targets,
    along: Callable[[Order], Targets],
    budget: Budget,
    how: SearchOptions,
    executor: Executor | None,
) -> Order:
    """Return the order in which to search for the circuit of some open chains.

    Args:
        along: gives the targets in another order, or refuses if that is too dear.
    """
    affords_cnots = min(budget.max_cnots, budget.max_depth) > 0
    if not (given.connectivity.allows_reordering and affords_cnots and given.width <= _MAX_WIRES):
        return ()
    information = np.mean([mutual_information(chain) for chain in given.chains], axis=0)
    order, share = arranged(information)
    if share > _CLEARLY_LESS:
        return ()
    try:
        moved = along(order)
    except Refusal:
        return ()
    if _entanglement(moved) > _CLEARLY_LESS * _entanglement(given):
        return ()
    if _trial(moved, budget, how, executor) < _trial(given, budget, how, executor):
        return order
    return ()
