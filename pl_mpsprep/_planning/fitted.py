"""Circuits fitted to the whole state: where their searches start, and what comes of them."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._circuit.budget import Budget, Cost, loss_of
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit
from pl_mpsprep._fitting.refit import refit_chain
from pl_mpsprep._fitting.search import Truncation, search
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.canonical import LARGE_BOND, is_large, qubit_sites, right_canonical
from pl_mpsprep._mps.compression import compressed_chain, within
from pl_mpsprep._mps.evolution import reordered
from pl_mpsprep._mps.tensors import Tensors, narrowed
from pl_mpsprep._planning.candidate import Candidate, angled
from pl_mpsprep._planning.sequential import sequential
from pl_mpsprep._planning.truncated import Truncations
from pl_mpsprep._synthesis.gates import Gates
from pl_mpsprep._synthesis.target import Style

MAX_WIRES = 10_000
_RING_BOND, _START_BOND = 5, 8
_PRUNED = 0.6  # the least share of a truncation's gates that pruning leaves
_SPACING = 1.08  # between the costs of two circuits of a frontier


def chain_for(truncations: Truncations) -> tuple[list[Array], float]:
    """Return the state as a right-canonical open chain of qubits, and 1 - its fidelity."""
    tensors = truncations.tensors
    if tensors.is_open:
        error = truncations.uniform(LARGE_BOND)[1] if is_large(tensors.cell) else 0.0
        return truncations.wire_rights, error
    cell, error = truncations.uniform(_RING_BOND)
    cell = qubit_sites(narrowed(cell))
    return right_canonical(cell * (int(tensors.offsets[-1]) // len(cell))), error


def _truncation(chain: list[Array], error: float, budget: Budget, style: Style) -> Truncation:
    """Return the sequential circuit of a compression, which is synthesised on demand."""
    more = 0.0
    if max(map(len, chain)) > _START_BOND:
        chain, more = compressed_chain(right_canonical(chain), within(0, _START_BOND, None), 2)
    candidate = sequential(Tensors.freeze(chain, len(chain)), None, style)

    def bricks() -> Bricks:
        circuit = candidate.circuit
        gates = Compiler(circuit, style).joined(circuit.steps, circuit.width)
        ansatz, angles = Ansatz.of(gates, is_real=False)
        return Bricks.of(ansatz, angles[None], np.complex128)

    _, cnots, depth, *_ = candidate.estimate(style)
    loss = loss_of(1 - error - more) + 1e-6
    share = _PRUNED * max(1, loss / budget.max_loss) ** (1 / 3)
    return Truncation(bricks, Cost(loss, share * cnots, share * depth))


def shortlist(found: Sequence[Fit], budget: Budget, *, whole: bool = False) -> list[Fit]:
    """Return the circuits within a budget, best first, or the `whole` range of those passed.

    If none is within it, return the nearest misses.
    """

    def spaced(fits: list[Fit]) -> Iterator[Fit]:
        price = math.inf
        for fit in sorted(fits, key=lambda fit: fit.loss):
            if budget.price(fit.cost)[0] * _SPACING < price:
                price = budget.price(fit.cost)[0]
                yield fit

    allowed = sorted(
        (fit for fit in found if budget.allows(fit.cost)), key=lambda fit: budget.rank(fit.cost)
    )
    affordable = [*spaced([fit for fit in found if budget.affords(fit.cost)])]
    faithful = [*spaced([fit for fit in found if fit.loss <= budget.max_loss])]
    return [*allowed[:1], *affordable] if whole else allowed or [*affordable[:1], *faithful[-1:]]


def fitted_candidates(
    truncations: Truncations,
    budget: Budget,
    bar: Cost | None,
    executor: Executor | None,
    *,
    whole: bool,
) -> Iterator[Candidate]:
    """Yield the best circuit that a search finds, or the `whole` range of those that it passes.

    `bar` is the best cost within the budget so far. Fidelities are those of the final gates.
    """
    tensors, options = truncations.tensors, truncations.options
    width = int(tensors.offsets[-1])
    if not 2 <= width <= MAX_WIRES or (bar and not bar.cnots and budget.seeks != "loss"):
        return
    chain, error = chain_for(truncations)
    targets = Targets([chain], connectivity=options.connectivity, is_ring=not tensors.is_open)
    truncation = None
    if tensors.is_open:
        truncation = _truncation(*truncations.priced(budget), budget, options.style)
    # The search's own losses are rounded in single precision.
    aim = replace(budget, max_loss=max(budget.max_loss * (1 - 5e-4) - error, 1e-12))
    # Where the least loss is sought, circuits are measured by the count that is limited.
    limited = "depth" if aim.max_depth < math.inf else "cnots"
    sought = replace(aim, objective=limited) if aim.seeks == "loss" else aim
    found = search(targets, sought, options.search.effort, executor, truncation, bar, whole=whole)
    for fit in shortlist(found, aim, whole=whole):
        ansatz = fit.bricks.ansatz
        candidate = angled(ansatz.gates(fit.bricks.angles(ansatz)[0]), tensors)
        yield candidate
        if not whole and budget.allows(candidate.estimate(options.style)):
            return


def refitted_candidate(truncations: Truncations, like: Gates) -> Candidate:
    """Return the CNOTs of some gates, with their angles fitted to another state."""
    tensors, chain = truncations.tensors, chain_for(truncations)[0]
    if like.order:
        chain = reordered(chain, like.order)
    is_real = None if all(map(np.isrealobj, chain)) else False
    ansatz, angles = Ansatz.of(like.along_order(), is_real)
    angles = refit_chain(chain, ansatz, angles, truncations.options.search.effort)
    return angled(ansatz.gates(angles).laid_on(like.order), tensors)
