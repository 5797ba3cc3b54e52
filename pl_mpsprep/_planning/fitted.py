"""Circuits fitted to the whole state: where their searches start, and what comes of them."""

import cmath
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pl_mpsprep._circuit.budget import Budget, Cost
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import FITTED, Circuit, Fixed, Routine, Step
from pl_mpsprep._circuit.odds import Odds
from pl_mpsprep._circuit.verifier import log_overlap
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.canonical import canonical, qubit_sites, right_canonical, right_sweep
from pl_mpsprep._mps.compression import compressed_chain, within
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.sequential import sequential
from pl_mpsprep._planning.truncated import Truncations, priced_ranks
from pl_mpsprep._synthesis.gates import Gates
from pl_mpsprep._synthesis.target import Style

if TYPE_CHECKING:
    from pl_mpsprep._fitting.lineage import Problem

MAX_WIRES = 10_000
_MODEL_BOND, _RING_BOND = 24, 4
_START_BONDS, _RUNS, _SHORT = (4, 8), (12, 32), 40
_MODEL_SHARE = 0.03  # of the allowed loss, which the state that is fitted may differ by


def _gates(chain: list[Array], style: Style) -> Gates:
    """Return the sequential circuit of a chain of qubits."""
    circuit = sequential(Tensors.freeze(chain, len(chain)), None, style).circuit
    return Compiler(circuit, style).joined(circuit.steps, circuit.width)


def _capped(ranks: Array, bond: int, *_: object) -> int:
    return ranks[bond]


def _skeleton(rights: list[Array], longest: int, style: Style) -> Gates:
    """Return staircases of bond 2 in runs of at most `longest` wires, cut at the least loss."""
    losses = [-2 * math.log(values[0]) for values in canonical(rights).schmidt_values] + [0.0]
    totals, before = np.zeros(len(losses)), [0]
    for stop in range(1, len(losses)):
        first = max(0, stop - longest)
        before.append(first + int(totals[first:stop].argmin()))
        totals[stop] = totals[before[-1]] + losses[stop] + 1e-9
    cuts = [len(rights)]
    while cuts[-1]:
        cuts.append(before[cuts[-1]])
    ranks = np.full(len(losses), 2)
    ranks[cuts] = 1
    return _gates(compressed_chain(rights, partial(_capped, ranks))[0], style)


def _normalised(cell: list[Array], width: int) -> list[Array]:
    """Return a ring's sites, one for each wire, scaled to a norm of 1."""
    sites = cell * (width // len(cell))
    scale = math.exp(-math.fsum(log for _, log in right_sweep(sites)) / width)
    return [site * scale for site in sites]


def _problem(
    truncations: Truncations, budget: Budget, bar: Cost | None, effort: float
) -> "Problem":
    from pl_mpsprep._fitting.lineage import Problem, Start

    options, tensors = truncations.options, truncations.tensors
    allowed = min(budget.max_loss, bar.loss if bar and budget.seeks == "loss" else math.inf, 0.3)
    if tensors.is_open:
        rights = truncations.wire_rights
        rule = within(len(rights) - 1, _MODEL_BOND, _MODEL_SHARE * allowed)
        model, error = compressed_chain(rights, rule)
        judge = rights if error > 1e-12 else model
    else:
        judge, model = (
            qubit_sites(truncations.uniform(bond)[0]) for bond in (2 * _RING_BOND, _RING_BOND)
        )
        judge, model = (_normalised(cell, int(tensors.offsets[-1])) for cell in (judge, model))
        rights = right_canonical(model)
    style, width = options.style, len(rights)

    def starts() -> Iterator[Start]:
        aim = replace(budget, max_loss=0.9 * budget.max_loss, max_cnots=1.3 * budget.max_cnots)
        chain = right_canonical(model) if tensors.is_open else rights
        ranks = [*map(len, priced_ranks(chain, aim)[0]), 1]
        shallow = budget.seeks == "depth" or budget.max_depth < width
        only_shallow = shallow and width > _SHORT and budget.max_cnots == math.inf
        for cap in () if only_shallow else {min(cap, max(ranks)) for cap in _START_BONDS}:
            above = compressed_chain(chain, partial(_capped, np.minimum(ranks, cap)))[0]
            yield Start(_gates(above, style), 3)
        # Staircases take the fewest CNOTs and brickwork the least depth. Runs lie between.
        runs = [2, *(run for run in _RUNS if 2 * run <= width)] if shallow else []
        runs += [2] * (not shallow and (budget.seeks == "loss" or width < _SHORT / 2))
        for run in dict.fromkeys(
            runs if only_shallow and budget.max_depth < width / 2 else [*runs, width]
        ):
            skeleton = _skeleton(rights, run, style)
            kinds = (2, 3) if run == 2 else (1, 1, 3) if run == width else (1,)
            yield from (Start(skeleton, cnots) for cnots in kinds)
            if run == width and tensors.is_open:
                yield Start(skeleton, 3, "complete")

    closes = not tensors.is_open and options.connectivity != "line" and width > 2
    reach = 3 if options.connectivity == "all" else 1
    return Problem(model, judge, list(starts()), budget, bar, reach, closes, effort)


def _circuit(gates: Gates) -> Circuit:
    wires = range(gates.width)
    stage = Step(Routine((Step(Fixed(gates), wires),), FITTED), wires)
    return Circuit(gates.width, (), (), (stage,), (), Odds())


def fitted_candidates(
    truncations: Truncations,
    budget: Budget,
    bar: Cost | None,
    executor: Executor | None,
    effort: float,
    *,
    whole: bool,
) -> Iterator[Candidate]:
    """Yield the best circuit that a search finds, or the `whole` range of those that it passes.

    `bar` is the best cost within the budget so far. Fidelities are those of the final gates.
    """
    tensors = truncations.tensors
    if not 2 <= tensors.offsets[-1] <= MAX_WIRES or (
        bar and not bar.cnots and budget.seeks != "loss"
    ):
        return
    from pl_mpsprep._fitting.search import search

    found = search(_problem(truncations, budget, bar, effort), executor, whole=whole)
    for bricks in found:
        gates = bricks.gates()
        log = log_overlap(gates, tensors)
        fidelity = min(1.0, abs(cmath.exp(2 * log)))
        build = partial(
            _circuit, replace(gates, phase=math.remainder(gates.phase - log.imag, math.tau))
        )
        error = math.sqrt(1 - fidelity)
        yield Candidate(
            "fitted",
            "none",
            (tensors.length,),
            bricks.depth,
            build,
            error=error,
            cnots=bricks.count,
        )
        if not whole and budget.allows(Cost(-2 * log.real, bricks.count, bricks.depth)):
            return
