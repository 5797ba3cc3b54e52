"""The public `warm_start`."""

import math
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Unpack

from pl_mpsprep._autograd import eager
from pl_mpsprep._checks import Refusal, positive
from pl_mpsprep._interface.guesses import with_guesses_read
from pl_mpsprep._interface.likeness import warn_if_laid_by_site
from pl_mpsprep._interface.plan import Plan, state_of
from pl_mpsprep._interface.planning import plan
from pl_mpsprep._linalg import one_thread
from pl_mpsprep._mps.ground.paulis import Paulis, read
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._planning.options import Options
from pl_mpsprep._reading.fermions import on_qubits
from pl_mpsprep._state.mps import MPS, as_mps, frozen, string_orders, thawed
from pl_mpsprep._types import PlanOptions, State, Workers
from pl_mpsprep._warm.energy import Energy
from pl_mpsprep._warm.layouts import Layouts, Trial
from pl_mpsprep._warm.sectors import lost_quantities
from pl_mpsprep._workers import checked_executor

_DEFAULTS = {"objective": "cnots", "min_success": 1}

# A refit has left the state if it keeps less than a share of its fidelity:
_KEPT_BELOW = 0.9  # this one, if it ends below the state's energy
_KEPT_AT_ALL = 0.25  # and else this one; its loss must have doubled too, as a long chain's is large


def _checked_options(keywords: Mapping[str, Any], max_energy_error: float | None) -> Options:
    """Return the options of `plan`, or raise an error for those that a warm start cannot take."""
    options = Options.parse(keywords)
    if options.min_success != 1:
        raise ValueError(
            "A warm start has angles to train, so it takes no heralds. Leave min_success out."
        )
    if max_energy_error is None:
        return options
    if positive("max_energy_error", max_energy_error) == math.inf:
        raise ValueError("max_energy_error must be finite; leave it out for no aim.")
    if options.protocol == "approximate":
        raise ValueError(
            "protocol='approximate' is bounded by error= alone. Leave out the protocol to use "
            "max_energy_error."
        )
    return options


def _wires_of(state: MPS, needed: Iterable[Hashable]) -> Sequence[Hashable]:
    """Return the wires of a state, or raise an error if it lacks some of the Hamiltonian's."""
    wires = state.wires or range(state.num_wires)
    known = set(wires)
    strays = [wire for wire in needed if wire not in known]
    if strays:
        raise ValueError(
            f"The Hamiltonian acts on the wires {strays}, which the state lacks: its own are "
            f"{wires}. Put the Hamiltonian on those, as by qml.map_wires."
        )
    return wires


def _unmet(nearest: Trial, options: Options, max_energy_error: float | None) -> Refusal:
    """Return the error for aims that no circuit meets."""
    limits = options.limits
    if max_energy_error is not None:
        limits = {"max_energy_error": max_energy_error, **limits}
    listed = ", ".join(f"{name}={value}" for name, value in limits.items())
    return Refusal(
        f"No circuit was found that meets {listed}. The nearest is {nearest.error:.3g} above the "
        f"state's energy, and has fidelity {nearest.plan.fidelity:.6g} with "
        f"{nearest.cost.cnots:,} CNOTs at depth {nearest.cost.depth:,}. Loosen a limit, or raise "
        "the effort."
    )


def _doubt(best: Trial, paulis: Paulis, wires: Sequence[Hashable], state: MPS) -> str | None:
    """Return a warning if a result has left the state's sector, or the state for another."""
    with one_thread():
        lost = lost_quantities(paulis, wires, frozen(state), state_of(best.plan))
    fidelity = f"Its fidelity with the state is {best.plan.fidelity:.3g}."
    if lost:
        cure = "Allow more gates, or ask for a min_fidelity."
        if best.error < 0:
            cure = "Add a penalty for that to the Hamiltonian, or ask for a min_fidelity."
        return (
            f"The warm start has slid out of the state's sector: it has lost {' and '.join(lost)}. "
            f"{fidelity} {cure}"
        )
    before = best.planned.fidelity
    advice = "For an excited state use mp.plan, which goes by the fidelity alone."
    if best.error < 0 and best.plan.fidelity < _KEPT_BELOW * before:
        return (
            f"The warm start has slid {-best.error:.3g} below the state's energy, and away from "
            f"it. {fidelity} {advice}"
        )
    if best.plan.fidelity < min(_KEPT_AT_ALL * before, before**2):
        return (
            f"The warm start has slid away from the state. {fidelity} Before the refit to the "
            f"energy that was {before:.3g}; a min_fidelity keeps it. {advice}"
        )
    return None


@eager
def warm_start(
    hamiltonian: Any,
    state: State | None = None,
    *,
    max_energy_error: float | None = None,
    executor: Workers | None = None,
    **plan_options: Unpack[PlanOptions],
) -> Plan:
    """Return a short circuit of low energy, from which VQE can start.

    Several layouts are fitted to the state, refitted to the energy, and ranked by the energy of
    their final gates. That takes the time of up to six searches of `plan`. With neither an aim
    nor a limit, the plan is exact.

    A warning says if the result has lost a conserved number, spin or parity that the state had,
    or has slid away from the state.

    Args:
        hamiltonian: any operator that `MPS.ground_state` takes. It names the state's `wires`, or
            0, 1, … if that has no labels.
        state: what the layouts are fitted to; by default `MPS.ground_state(hamiltonian)`.
        max_energy_error: None; or the cheapest circuit found whose energy is at most this far
            above the state's. Any limits hold too.
        executor: searches in parallel, as for `mp.plan`.
        **plan_options: those of `mp.plan`, but that the `objective` is "cnots" by default, and
            that there are no heralds. With `max_cnots`, `max_depth`, `noise` or `like` and no aim,
            the result is the circuit of the lowest energy found. `min_fidelity` binds the refitted
            circuit, and `effort` scales the refits too. A `guess` is also refitted to the energy as
            it is, so the result is never worse than one that is within the limits and the aim.

    Returns:
        The plan, with the state's labels. Its `fidelity` is that with the state.

    Raises:
        ValueError: if no circuit meets the aim, with the nearest miss; if an option is faulty; or
            if the Hamiltonian is not Hermitian, or acts on a wire that the state lacks.

    >>> hamiltonian = qml.X(0) @ qml.X(1) + qml.Z(0) + qml.Z(1)
    >>> start = mp.warm_start(hamiltonian, max_energy_error=0.01, effort=0.01)
    >>> start.resources().cnot_count, round(mp.MPSLayer(start, hamiltonian)().item(), 3)
    (1, -2.236)
    """
    keywords: dict[str, Any] = {**_DEFAULTS, **plan_options}
    options = _checked_options({**keywords, "guess": None}, max_energy_error)
    checked_executor(executor)
    if state is None:
        state = MPS.ground_state(hamiltonian)
    with unrecorded():
        _, own_wires = read("hamiltonian", hamiltonian, None)
        given = as_mps(state)
        wires = _wires_of(given, own_wires)
        operator = on_qubits("hamiltonian", hamiltonian, string_orders(given) or [wires])
        paulis, wires = read("hamiltonian", operator, wires)
    keywords = with_guesses_read(keywords, given)
    has_no_budget = max_energy_error is None and not options.is_budgeted
    if has_no_budget or options.min_fidelity == 1:
        return plan(given, executor=executor, **keywords)

    warn_if_laid_by_site(keywords, given)
    target = thawed(frozen(given))  # without its labels, and with no gradient
    layouts = Layouts(Energy(paulis, target), target, keywords, max_energy_error, executor)
    best = layouts.best()
    if not layouts.meets_the_aims(best):
        raise _unmet(best, options, max_energy_error)
    doubt = _doubt(best, paulis, wires, target)
    if doubt is not None:
        warnings.warn(doubt, stacklevel=3)  # the caller, past the wrapper of `eager`
    return best.plan._labelled(given.wires)
