"""The public `plan` and `frontier`, from a user's state and keywords to plans."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

from pl_mpsprep._interface.guesses import with_guesses_read
from pl_mpsprep._interface.likeness import warn_if_laid_by_site
from pl_mpsprep._interface.plan import Plan, planned, remembered
from pl_mpsprep._planning.choice import efficient
from pl_mpsprep._planning.options import Options
from pl_mpsprep._state.mps import MPS, as_mps, frozen
from pl_mpsprep._types import PlanOptions, State, Workers
from pl_mpsprep._workers import checked_executor


def plan(mps: State, *, executor: Workers | None = None, **options: Unpack[PlanOptions]) -> Plan:
    """Choose how to prepare a state. Without a budget it is exact, and no gate is made yet.

    Args:
        mps: an `MPS`, a list of tensors, or a state of quimb, TeNPy, pyblock3, Qiskit or Aer.
        executor: searches and synthesises in parallel. The gates are the same without it.
        **options: any of the following; the first value is the default.

            - min_fidelity: None; or the cheapest circuit found that is at least this faithful.
            - objective: what "cheapest" means, "depth" or "cnots".
            - max_cnots, max_depth: None; or the most faithful circuit found within these. With
              min_fidelity, all must hold.
            - connectivity: "all"; "line" or "ring", for CNOTs on neighbouring wires only; or a
              device's graph, on which `Plan.qubits` places the wires. That is a list of edges, a
              graph of networkx or rustworkx, or Qiskit's `CouplingMap`.
            - noise: None; or a `Noise`, for the circuit of highest expected fidelity. One with a
              rate for each edge brings its own graph.
            - effort: 1, a factor on the work of the search for a budget, or of a refit.
            - seed: 0, of that search or refit. The same seed gives the same circuit.
            - guess: None; or a circuit of the kinds that `MPS.from_circuit` takes, a plan, or a
              list of several. Each is refitted, and grown or pruned to the budget. The result is
              never worse than a guess that is within the budget. A circuit starts from all zeros,
              and names the state's `wires`, or 0, 1, … if that has no labels.
            - like: None; or a plan without heralds, whose CNOTs are kept and angles refitted.
            - protocol: "auto" (the cheapest), "sequential", "all_at_once", "split",
              "amplified" or "approximate".
            - isometry: "auto", "seq", "tree", "seq_aa" or "ren_aa".
            - block_size: None (optimised), the sites in a block, or a list of sizes.
            - min_success: 0.1, the floor on the success probability; 1 rules out measurements.
              The default does not bind a protocol and blocks that are both given.
            - synthesis: "auto", "fitted" or "analytic".
            - error: the trace distance that "approximate" may leave.
            - split_size, amplify_splits: for "split", the pairs in a split (None: optimised),
              and whether splits are amplified instead of retried (False).

    Returns:
        The plan, for `MPSStatePrep`, a layer or an export.

    Raises:
        ValueError: if an option is unknown, or a choice or a budget cannot be met. An explicit
            choice is never swapped for another. Also if a guess has no budget, breaks the
            connectivity, or is too wide to fit.

    >>> chosen = mp.plan(mp.MPS.from_vector([3, 0, 0, 4]), max_cnots=0)
    >>> chosen.resources().cnot_count, round(chosen.fidelity, 2)
    (0, 0.64)
    """
    state = as_mps(mps)
    warn_if_laid_by_site(options, state)
    checked = Options.parse(with_guesses_read(options, state))
    made = remembered(frozen(state), checked, executor, anew=True)
    return made._labelled(state.wires)


def frontier(
    mps: State, *, executor: Workers | None = None, **options: Unpack[PlanOptions]
) -> list[Plan]:
    """Return plans by rising cost, each more faithful than all before it.

    The cost is the `objective`. With no limit on gates, the last plan is exact.

    Args:
        mps, executor: as for `mp.plan`.
        **options: those of `mp.plan`. A limit keeps only the plans within it.

    Raises:
        ValueError: if no plan is within the limits, and for `like` or the protocol "approximate".

    >>> plans = mp.frontier(mp.MPS.from_vector([3, 0, 0, 4]), objective="cnots", effort=0.01)
    >>> [(one.resources().cnot_count, round(one.fidelity, 2)) for one in plans]
    [(0, 0.64), (1, 1.0)]
    """
    state = as_mps(mps)
    checked = Options.parse(with_guesses_read(options, state))
    if checked.protocol == "approximate":
        raise ValueError("protocol='approximate' has one circuit for each error; use plan.")
    if checked.like:
        raise ValueError("like= fixes the CNOTs, so there is no range of costs; use plan.")
    tensors = frozen(state)
    return [
        Plan(tensors, prepared)._labelled(state.wires)
        for prepared in efficient(tensors, checked, checked_executor(executor))
    ]


def revised(state: MPS, keywords: Mapping[str, Any], executor: Workers | None = None) -> Plan:
    """Return what `plan` makes of the guesses among its keywords, without any circuit of its own.

    `Refusal` is raised if none comes within the budget.
    """
    options = Options.parse(with_guesses_read(keywords, state))
    options = replace(options, search=replace(options.search, only_guesses=True))
    return planned(frozen(state), options, executor)._labelled(state.wires)
