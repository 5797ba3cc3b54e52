"""The one place that chooses: it asks each family for candidates, and ranks them by the budget."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.budget import Budget, Cost, loss_of
from pl_mpsprep._circuit.compiler import Compiler, TooWide
from pl_mpsprep._circuit.resources import Resources, count, idle_layers
from pl_mpsprep._circuit.sweep import prepared_state
from pl_mpsprep._linalg import one_thread
from pl_mpsprep._mps.canonical import canonical, is_large
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.exact import exact_candidates
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.truncated import Truncations
from pl_mpsprep._synthesis.gates import Gates

_LEAST_LOSS = 1e-9  # below which nothing is gained by leaving the exact circuit
_OPTIMISM = 0.75  # the share of its estimate that a circuit may compile to, and be worth compiling
_FRONTIER_FIDELITIES = (0.9, 0.99, 0.999)
_FRONTIER_COMPILED = 40  # CNOTs for each wire, above which a frontier trusts its estimates


class Prepared:
    """A candidate with its gates, which are synthesised when first needed."""

    def __init__(self, candidate: Candidate, options: Options, executor: Executor | None) -> None:
        self.candidate, self._options, self._executor = candidate, options, executor

    @cached_property
    def compiler(self) -> Compiler:
        """The gates."""
        return Compiler(self.candidate.circuit, self._options.style, self._executor)

    @cached_property
    def resources(self) -> Resources:
        """The counts of the gates."""
        return count(self.compiler)

    @property
    def is_compiled(self) -> bool:
        """Whether the gates exist already."""
        return (
            "compiler" in vars(self)
            and "pieces" in vars(self.compiler)
            or "resources" in vars(self)
        )

    @cached_property
    def state(self) -> Tensors | None:
        """What the circuit prepares, unless that is the target or close to it by `error=`."""
        if self.candidate.protocol != "fitted":
            return self.candidate.state
        sites = prepared_state(self.compiler.all_gates())
        return Tensors.freeze(canonical(sites).tensors, len(sites))

    @cached_property
    def estimate(self) -> Cost:
        """The cost, without synthesis."""
        return self.candidate.estimate(self._options.style)

    @cached_property
    def cost(self) -> Cost:
        """The cost of the gates."""
        counted, noise = self.resources, self._options.noise
        idle = idle_layers(self.compiler) if noise and noise.idle else 0
        gates = counted.cnot_count, counted.expected_depth, idle, counted.heralds
        return Cost(loss_of(self.candidate.fidelity), *gates)

    @property
    def lower_bound(self) -> Cost:
        """A cost below which the gates will hardly come."""
        loss, cnots, depth, *_ = self.estimate
        return Cost(loss, _OPTIMISM * cnots - 4, _OPTIMISM * depth - 4)


def _best(offers: Iterable[Prepared], budget: Budget) -> Prepared | None:
    """Return the best offer within the budget. Only those that might be it are compiled."""
    best = None
    for offer in sorted(offers, key=lambda offer: budget.rank(offer.lower_bound)):
        if best and budget.rank(offer.lower_bound) >= budget.rank(best.cost):
            break
        with suppress(TooWide):
            if budget.allows(offer.lower_bound) and budget.allows(offer.cost):
                best = min(best or offer, offer, key=lambda offer: budget.rank(offer.cost))
    return best


def _unmet(offers: list[Prepared], options: Options) -> Refusal:
    """Return the error that gives the nearest misses."""
    budget = options.budget
    relaxed = {
        "Within the limits on gates, the best": replace(budget, max_loss=math.inf, noise=None),
        "The cheapest that reaches min_fidelity": Budget(
            budget.max_loss, objective=budget.objective
        ),
    }
    found = {
        text: _best(offers, looser)
        for text, looser in list(relaxed.items())[: 1 + (budget.max_loss < math.inf)]
    }
    lines = (
        f"{text} has fidelity {offer.candidate.fidelity:.6g} with {offer.cost.cnots:,} CNOTs at "
        f"depth {offer.cost.depth:,.4g}. "
        for text, offer in found.items()
        if offer
    )
    limits = ", ".join(f"{name}={value}" for name, value in options.limits.items())
    return Refusal(f"No circuit was found that meets {limits}. {''.join(lines)}Loosen a limit.")


def _offers(
    tensors: Tensors,
    options: Options,
    executor: Executor | None,
    budgets: list[Budget],
    *,
    whole: bool = False,
) -> list[Prepared]:
    """Return the exact circuits, and what the other families find for each of the budgets.

    A frontier asks for the `whole` range. Otherwise offers that cannot be the best may be left out.
    """

    def prepared(candidates: Iterable[Candidate]) -> list[Prepared]:
        return [Prepared(candidate, options, executor) for candidate in candidates]

    offers, refusal = [], None
    budgets = [budget for budget in budgets if budget.max_loss > _LEAST_LOSS]
    truncations = Truncations(tensors, options)
    try:
        if whole or not (budgets and truncations.rules_out_exact(options.budget)):
            offers = prepared(exact_candidates(tensors, options))
    except Refusal as error:  # a compressed state may yet be within the limit that this names
        refusal = error
    # No circuit is more faithful than an exact one.
    budgets = [b for b in budgets if b.seeks != "loss" or b.noise or not _best(offers, b)]
    for budget in budgets:
        offers += prepared(truncations.candidates(budget))
        if options.allows_fitted:
            from pl_mpsprep._planning.fitted import fitted_candidates  # numba is slow to load

            allowed = (offer.estimate for offer in offers if budget.allows(offer.estimate))
            bar = min(allowed, key=budget.rank, default=None)
            offers += prepared(fitted_candidates(truncations, budget, bar, executor, whole=whole))
    # With no limit on gates to blame, the refusal is why no offer is faithful enough.
    needed = options.budget.max_loss if options.limits.keys() == {"min_fidelity"} else math.inf
    if refusal and not any(loss_of(offer.candidate.fidelity) <= needed for offer in offers):
        raise refusal
    return offers


def _refitted(tensors: Tensors, options: Options, like: Gates) -> Prepared:
    """Return given CNOTs with new angles, if they are within the limits."""
    from pl_mpsprep._planning.fitted import refitted_candidate

    if like.width != tensors.offsets[-1]:
        raise ValueError(
            f"like= is a plan on {like.width} wires, but this state has {tensors.offsets[-1]}."
        )
    offer = Prepared(refitted_candidate(Truncations(tensors, options), like), options, None)
    if not options.budget.allows(offer.cost) and options.limits:
        raise _unmet([offer], options)
    return offer


def choose(tensors: Tensors, options: Options, executor: Executor | None) -> Prepared:
    """Return the best circuit that honours the options."""
    budget = options.budget
    with one_thread(unless=is_large(tensors.cell) and not options.is_budgeted):
        if options.like:
            return _refitted(tensors, options, options.like)
        offers = _offers(tensors, options, executor, [budget])
        if options.is_budgeted and (best := _best(offers, budget)):
            return best
        if min(budget.max_cnots, budget.max_depth) < math.inf:
            # A search for the most fidelity within the limits may succeed, or say how near it is.
            if budget.max_loss < math.inf:
                offers += _offers(
                    tensors, options, executor, [replace(budget, max_loss=math.inf, noise=None)]
                )
            if best := _best(offers, budget):
                return best
            raise _unmet(offers, options)
        # What is left is exact, or has pieces too wide to synthesise, which simulators still run.
        if options.is_budgeted and not (
            offers := [offer for offer in offers if budget.allows(offer.estimate)]
        ):
            raise _unmet(offers, options)
        if budget.objective == "depth":  # which needs no circuit to be built
            return min(offers, key=lambda offer: offer.candidate.depth)
        return min(offers, key=lambda offer: budget.rank(offer.estimate))


def _undominated(costs: dict[Prepared, Cost], budget: Budget) -> Iterator[Prepared]:
    least, price = math.inf, None
    for offer in sorted(
        costs, key=lambda offer: (budget.price(costs[offer])[0], costs[offer].loss)
    ):
        if costs[offer].loss < least - 1e-12 and budget.price(costs[offer])[0] != price:
            least, price = costs[offer].loss, budget.price(costs[offer])[0]
            yield offer


def efficient(tensors: Tensors, options: Options, executor: Executor | None) -> list[Prepared]:
    """Return circuits within the limits by rising cost, each more faithful than the one before."""
    limits = replace(options.budget, noise=None)
    limits = limits if options.is_budgeted else replace(limits, max_loss=math.inf)
    losses = {min(loss_of(fidelity), limits.max_loss) for fidelity in _FRONTIER_FIDELITIES}
    budgets = [replace(limits, max_loss=loss) for loss in sorted(losses, reverse=True)]
    is_limited = min(limits.max_cnots, limits.max_depth) < math.inf
    budgets += [replace(limits, max_loss=math.inf)] * is_limited  # the most that the gates allow
    with one_thread():
        offers = _offers(tensors, options, executor, budgets, whole=True)
        estimates = {offer: offer.estimate for offer in offers if limits.allows(offer.lower_bound)}
        few = min(limits.max_cnots + limits.max_depth, _FRONTIER_COMPILED * tensors.offsets[-1])
        costs: dict[Prepared, Cost] = {}
        for offer in reversed(list(_undominated(estimates, limits))):
            cost = offer.estimate
            if is_limited or cost.cnots <= few:
                cost = offer.cost
            elif costs and limits.price(cost)[0] > limits.price([*costs.values()][-1])[0] / 2:
                continue  # the two estimates are too near to be ordered safely
            if limits.allows(cost):
                costs[offer] = cost
        if not costs:
            raise _unmet(offers, options)
        return list(_undominated(costs, limits))
