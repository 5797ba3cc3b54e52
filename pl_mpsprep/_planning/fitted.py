"""Circuits fitted to the whole state: where their searches start, and what comes of them."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._circuit.budget import Budget, Cost, loss_of
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.sweep import is_narrow
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter, Intractable
from pl_mpsprep._fitting.refit import refit_chain
from pl_mpsprep._fitting.targets import Targets
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.canonical import right_canonical
from pl_mpsprep._mps.compression import compressed_chain, within
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.candidate import Candidate, angled
from pl_mpsprep._planning.guesses import name_of
from pl_mpsprep._planning.ordering import Order, better_order
from pl_mpsprep._planning.problem import TIGHTEST_AIM, Problem, chain_like
from pl_mpsprep._planning.sequential import sequential
from pl_mpsprep._planning.truncated import Truncations
from pl_mpsprep._search.attempt import EXTRA_WIDTH
from pl_mpsprep._search.race import Start, search, search_from
from pl_mpsprep._synthesis.gates import Gates, advance
from pl_mpsprep._synthesis.target import Style

MAX_WIRES = 10_000
_START_BOND = 8  # the largest of a truncation that the search starts from
_START_SWEEPS = 2  # that fit such a truncation
_LEAST_LOSS = 1e-6  # that is expected of it, for the rounding of single precision
_PRUNED = 0.6  # the least share of a truncation's gates that pruning leaves
_SPACING = 1.08  # between the costs of two circuits of a frontier
_UNFITTED_WIDTH = 64  # the factor on the widest contraction, for a guess beside one that fits
_MOST_CUT = 0.1  # of a state's weight, that swaps may cut off
_CUT_SHARE = 0.5  # the same as a share of the loss that is allowed


def _truncation(chain: list[Array], error: float, style: Style) -> Start:
    """Return the sequential circuit of a compression as a start, which is synthesised on demand."""
    if max(map(len, chain)) > _START_BOND:
        rule = within(0, _START_BOND, None)
        chain, more = compressed_chain(right_canonical(chain), rule, _START_SWEEPS)
        error += more
    candidate = sequential(Tensors.freeze(chain, len(chain)), None, style)

    def bricks() -> Bricks:
        return _bricks_of(Compiler(candidate.circuit, style).all_gates())

    estimate = candidate.estimate(style)
    loss = min(loss_of(1 - error), len(chain)) + _LEAST_LOSS
    return Start(
        "truncation", bricks, Cost(loss, _PRUNED * estimate.cnots, _PRUNED * estimate.depth)
    )


def _spaced(fits: Iterable[Fit], budget: Budget) -> list[Fit]:
    """Return circuits by falling fidelity, each clearly cheaper than the one before."""
    spaced = []
    last_price = math.inf
    for fit in sorted(fits, key=lambda fit: fit.loss):
        price = budget.price(fit.cost)[0]
        if price * _SPACING < last_price:
            last_price = price
            spaced.append(fit)
    return spaced


def shortlist(found: Sequence[Fit], budget: Budget, *, whole: bool = False) -> list[Fit]:
    """Return the circuits within a budget, best first, or the `whole` range of those passed.

    If none is within it, return the nearest misses: the most faithful that it affords, and the
    cheapest that is faithful enough.
    """
    allowed = [fit for fit in found if budget.allows(fit.cost)]
    allowed.sort(key=lambda fit: budget.rank(fit.cost))
    affordable = _spaced((fit for fit in found if budget.affords(fit.cost)), budget)
    if whole:
        return [*allowed[:1], *affordable]
    if allowed:
        return allowed
    faithful = _spaced((fit for fit in found if fit.loss <= budget.max_loss), budget)
    return [*affordable[:1], *faithful[-1:]]


def _measured_by_its_limit(budget: Budget) -> Budget:
    """Where the least loss is sought, return the budget whose objective is the limited count."""
    if not budget.seeks_loss:
        return budget
    return replace(budget, objective="depth" if budget.max_depth < math.inf else "cnots")


def _in_its_best_order(
    truncations: Truncations, budget: Budget, executor: Executor | None
) -> Problem:
    """Return a state in the order in which its circuit is searched for."""
    along = cache(partial(Problem.along, truncations))
    if not truncations.tensors.is_open:
        return along(())

    def targets_along(order: Order) -> Targets:
        problem = along(order)
        if problem.is_cut and problem.error > min(_MOST_CUT, _CUT_SHARE * budget.max_loss):
            raise Refusal("The swaps into this order cut off too much.")
        return problem.targets

    sought = _measured_by_its_limit(budget)
    how = truncations.options.search
    return along(better_order(along(()).targets, targets_along, sought, how, executor))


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
    tensors = truncations.tensors
    options = truncations.options
    is_unbeatable = bar is not None and bar.cnots == 0 and not budget.seeks_loss
    if is_unbeatable or not 2 <= tensors.offsets[-1] <= MAX_WIRES:
        return

    def searched(problem: Problem) -> list[Fit]:
        starts = []
        if tensors.is_open:
            starts.append(_truncation(*problem.truncations.priced(budget), options.style))
        sought = _measured_by_its_limit(problem.aim(budget))
        return search(problem.targets, sought, options.search, executor, starts, bar, whole=whole)

    problem = _in_its_best_order(truncations, budget, executor)
    found = searched(problem)
    yield from _measured(found, problem, truncations, budget, whole=whole)
    best = shortlist(found, problem.aim(budget))[:1]
    if not all(map(problem.does_justice_to, best)):
        given = Problem.of(truncations)
        yield from _measured(searched(given), given, truncations, budget, whole=whole)


def _measured(
    found: Iterable[Fit], problem: Problem, truncations: Truncations, budget: Budget, *, whole: bool
) -> Iterator[Candidate]:
    """Yield a shortlist with its true fidelities: all if `whole`, or until one meets the budget."""
    measurable = list(filter(problem.can_measure, found))
    for fit in shortlist(measurable, problem.aim(budget), whole=whole):
        candidate = angled(problem.gates_of(fit), truncations.tensors)
        yield candidate
        if not whole and budget.allows(candidate.estimate(truncations.options.style)):
            return


def _bricks_of(gates: Gates) -> Bricks:
    """Return the circuit of some gates along their order, up to a phase."""
    ansatz, angles = Ansatz.of(gates.along_order(), is_real=False)
    return Bricks.of(ansatz, angles[None], np.complex128)


class Guesses:
    """The guesses of some options: as they are, and as starts along each one's order of the wires.

    Making this raises `Refusal` if all are too wide to fit, or one is so by far.
    """

    def __init__(self, truncations: Truncations) -> None:
        self._truncations = truncations
        self._along = cache(partial(Problem.along, truncations))
        self._as_given: list[Candidate] = []
        self._starts: dict[Order, list[Fit]] = {}
        guesses = truncations.options.search.guess
        # Wide guesses are dear, so they race only if no other can.
        fitting = [guess for guess in guesses if self._fits(guess.gates, 1)]
        if not fitting:
            fitting = [guess for guess in guesses if self._fits(guess.gates, EXTRA_WIDTH)]
        for number, guess in enumerate(guesses):
            too_wide = f"{name_of(number, guesses)} is too wide to fit"
            if guess in fitting:
                self._add(guess.gates)
            elif fitting and self._fits(guess.gates, _UNFITTED_WIDTH):
                warnings.warn(f"{too_wide}, so it counts only as it is.", stacklevel=2)
                if self._is_affordable(guess.gates):
                    self._as_given.append(angled(guess.gates, truncations.tensors))
            else:
                raise Refusal(
                    f"{too_wide}: too many of its gates cross one cut of the chain. Give a "
                    "shallower circuit, such as fewer and longer Trotter steps, or order the "
                    "state's sites so that its gates join near ones."
                )

    def _fits(self, gates: Gates, slack: int) -> bool:
        """Tell whether a circuit's contraction is within some factor of the usual widest."""
        if not 2 <= gates.width <= MAX_WIRES:
            return True  # it is not searched from
        try:
            problem = self._along(gates.order)
            if problem.is_cut and not is_narrow(gates):
                return False  # its fidelity would take swaps that are too dear
            fitter = Fitter(problem.targets, seed=0)
            fitter.network(_bricks_of(gates), fitter.model(math.inf), slack)
        except (Intractable, Refusal):
            return False
        return True

    def _is_affordable(self, gates: Gates) -> bool:
        depth = max(advance([0] * gates.width, gates.cnots))
        return self._truncations.options.budget.affords(Cost(0, len(gates.cnots), depth))

    def _add(self, gates: Gates) -> None:
        if not 2 <= gates.width <= MAX_WIRES:
            self._as_given.append(angled(gates, self._truncations.tensors))
            return
        bricks = _bricks_of(gates)
        candidate = angled(gates, self._truncations.tensors)
        loss = min(loss_of(candidate.fidelity), gates.width)
        self._as_given.append(candidate)
        self._starts.setdefault(gates.order, []).append(Fit(bricks, max(loss, TIGHTEST_AIM)))

    def candidates(
        self, budgets: Iterable[Budget], executor: Executor | None, *, whole: bool
    ) -> Iterator[Candidate]:
        """Yield the guesses themselves, and what a search makes of them for each budget."""
        yield from self._as_given
        how = self._truncations.options.search
        for budget, (order, starts) in product(budgets, self._starts.items()):
            problem = self._along(order)
            aim = problem.aim(budget)
            sought = _measured_by_its_limit(aim)
            found = search_from(starts, problem.targets, sought, how, executor, whole=whole)
            yield from _measured(found, problem, self._truncations, budget, whole=whole)


def refitted_candidate(truncations: Truncations, like: Gates) -> Candidate:
    """Return the CNOTs of some gates, with their angles fitted to another state."""
    chain = chain_like(truncations, like)
    # A real layout stays real only for a real state.
    is_real = None if all(map(np.isrealobj, chain)) else False
    ansatz, angles = Ansatz.of(like.along_order(), is_real)
    how = truncations.options.search
    angles = refit_chain(chain, ansatz, angles, how.effort, how.seed)
    return angled(ansatz.gates(angles).laid_on(like.order), truncations.tensors)
