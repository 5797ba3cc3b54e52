"""A search that grows or prunes one fitted plan, and starts no circuit of its own."""

from dataclasses import replace

import numpy as np

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._circuit.budget import Cost, loss_of
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._fitting.tuning import Tuning
from pl_mpsprep._interface.plan import Plan, joined_gates, plan_of, request_of
from pl_mpsprep._linalg import one_thread
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.problem import chain_like
from pl_mpsprep._planning.truncated import Truncations
from pl_mpsprep._search.families import FAMILIES
from pl_mpsprep._search.race import Start, search
from pl_mpsprep._types import Workers
from pl_mpsprep._workers import checked_executor

_NO_FAMILIES = Tuning(left_out=tuple(family.name for family in FAMILIES))


def revised(given: Plan, options: Options, executor: Workers | None) -> Plan | None:
    """Return the most faithful revision of a plan within some limits, or None if there is none."""
    tensors, own_options = request_of(given)
    options = replace(options, connectivity=own_options.connectivity)  # with its path on a graph
    budget = options.budget
    gates = joined_gates(given)
    ansatz, angles = Ansatz.of(gates.along_order(), is_real=False)
    resources = given.resources()
    cnots = min(resources.cnot_count, budget.max_cnots)
    depth = min(resources.cnot_depth, budget.max_depth)
    start = Start(
        "given",
        lambda: Bricks.of(ansatz, angles[None], np.complex128),
        Cost(loss_of(given.fidelity), cnots, depth),
    )
    with one_thread():
        chain = chain_like(Truncations(tensors, options), gates)
        targets = Targets([chain], connectivity=options.connectivity, is_ring=not tensors.is_open)
        how = replace(options.search, tuning=_NO_FAMILIES)
        found = search(targets, budget, how, checked_executor(executor), [start])
    allowed = [fit for fit in found if budget.allows(fit.cost)]
    if not allowed:
        return None
    bricks = min(allowed, key=lambda fit: budget.rank(fit.cost)).bricks
    (angles,) = bricks.angles(bricks.ansatz)
    return plan_of(bricks.ansatz.gates(angles).laid_on(gates.order), tensors, options)
