"""The one place that chooses: it asks each family for candidates, and ranks them by the budget.

An *offer* is a candidate whose gates are synthesised only if the choice comes to depend on them.
`choose` returns the best offer, and `efficient` the whole frontier of cost against fidelity.
"""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.budget import Budget, Cost, loss_of
from pl_mpsprep._circuit.compiler import Compiler, TooWide
from pl_mpsprep._circuit.description import Herald, leaves
from pl_mpsprep._circuit.resources import Resources, count, idle_layers
from pl_mpsprep._circuit.sweep import prepared_state
from pl_mpsprep._circuit.wiring import order_of
from pl_mpsprep._linalg import one_thread
from pl_mpsprep._mps.canonical import canonical, is_large
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.candidate import Candidate
from pl_mpsprep._planning.exact import exact_candidates
from pl_mpsprep._planning.guesses import placed_for_guesses
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.placing import excess_loss, moved, placed
from pl_mpsprep._planning.truncated import Truncations
from pl_mpsprep._synthesis.gates import Gates

_LEAST_LOSS = 1e-9  # below which nothing is gained by leaving the exact circuit
_SAME_LOSS = 1e-12  # two losses that are closer than this differ only by rounding
_OPTIMISM = 0.75  # the share of its estimate that a circuit may compile to, and be worth compiling
_SLACK = 4  # CNOTs or layers that it may save besides, which matters for a small circuit
_FRONTIER_FIDELITIES = (0.9, 0.99, 0.999)  # at each of which a frontier has the families search
_FRONTIER_COMPILED = 40  # CNOTs for each wire, above which a frontier trusts its estimates
_SAFE_RATIO = 2  # between two estimated prices, above which the true ones have the same order


class Offer:
    """A candidate with its gates, which are synthesised when first needed.

    On a graph, its `options` have the path that it lies on.
    """

    def __init__(self, candidate: Candidate, options: Options, executor: Executor | None) -> None:
        self.candidate = candidate
        self.options = options.without_guess()
        self._executor = executor

    @cached_property
    def compiler(self) -> Compiler:
        """The gates."""
        return Compiler(self.candidate.circuit, self.options.style, self._executor)

    @cached_property
    def resources(self) -> Resources:
        """The counts of the gates."""
        return count(self.compiler)

    @property
    def is_compiled(self) -> bool:
        """Whether the gates exist already. Asking does not make them."""
        cached = vars(self)  # a cached property is here once it has been computed
        if "resources" in cached:
            return True
        return "compiler" in cached and "pieces" in vars(self.compiler)

    @cached_property
    def state(self) -> Tensors | None:
        """What the circuit prepares, or None if that is the target or close to it by `error=`."""
        if self.candidate.protocol != "fitted":
            return self.candidate.state
        sites = prepared_state(self.compiler.all_gates())
        return Tensors.freeze(canonical(sites).tensors, len(sites))

    @cached_property
    def estimate(self) -> Cost:
        """The cost, without synthesis."""
        return self.candidate.estimate(self.options.style)

    @cached_property
    def cost(self) -> Cost:
        """The cost of the gates. Idle layers are counted only if the noise has a rate for them."""
        counted = self.resources
        noise = self.options.noise
        idle = 0
        if noise and noise.idle:
            idle = idle_layers(self.compiler)
        loss = loss_of(self.candidate.fidelity)
        excess = excess_loss(self.options, self.cnots(), self.order)
        return Cost(loss, counted.cnot_count, counted.expected_depth, idle, counted.heralds, excess)

    @property
    def order(self) -> tuple[int, ...]:
        """The wire at each position along a path, or nothing if that is 0, 1, …."""
        if self.candidate.protocol != "fitted":  # so its circuit need not be built
            return ()
        return order_of(self.candidate.circuit)

    def cnots(self) -> Iterator[tuple[int, int]]:
        """Yield the wires of each CNOT of one pass. This makes the gates."""
        for step in leaves(self.compiler.circuit.steps):
            if not isinstance(step.operation, Herald):
                for control, target in self.compiler.synthesised(step).cnots:
                    yield step.wires[control], step.wires[target]

    def on_its_best_path(self) -> "Offer":
        """Return the same gates where they lose the least, if they exist and the edges differ."""
        if self.options.edge_rates is None or not self.is_compiled:
            return self
        options = moved(self.options, self.cnots(), self.order)
        twin = Offer(self.candidate, options, self._executor)
        twin.compiler = self.compiler
        twin.resources = self.resources
        return twin

    @property
    def lower_bound(self) -> Cost:
        """A cost below which the gates will hardly come. It needs no synthesis."""
        estimate = self.estimate
        cnots = _OPTIMISM * estimate.cnots - _SLACK
        depth = _OPTIMISM * estimate.depth - _SLACK
        return Cost(estimate.loss, cnots, depth)


def _limits_gates(budget: Budget) -> bool:
    """Tell whether the CNOTs or the depth are limited."""
    return min(budget.max_cnots, budget.max_depth) < math.inf


def _for_most_fidelity(budget: Budget) -> Budget:
    """Return the budget that seeks the least loss, without noise, within the limits on gates."""
    return replace(budget, max_loss=math.inf, noise=None)


def _best(offers: Iterable[Offer], budget: Budget) -> Offer | None:
    """Return the best offer within the budget, if any. Only those that might be it are compiled."""
    best = None
    for offer in sorted(offers, key=lambda offer: budget.rank(offer.lower_bound)):
        if best is not None and budget.rank(offer.lower_bound) >= budget.rank(best.cost):
            break
        if not budget.allows(offer.lower_bound):
            continue
        with suppress(TooWide):
            if not budget.allows(offer.cost):
                continue
            if best is None or budget.rank(offer.cost) < budget.rank(best.cost):
                best = offer
    return best


def _distance(cost: Cost, budget: Budget) -> tuple[float, float]:
    """Return a key by which the cost least past the limits on gates, then on loss, comes first."""
    excess = max(0.0, cost.cnots - budget.max_cnots) + max(0.0, cost.depth - budget.max_depth)
    return excess, cost.loss


def _unmet(offers: list[Offer], options: Options) -> Refusal:
    """Return the error for limits that no offer meets. It describes the nearest misses."""
    budget = options.budget
    most_faithful = "The best"
    if _limits_gates(budget):
        most_faithful = "Within the limits on gates, the best"
    looser_budgets = {most_faithful: _for_most_fidelity(budget)}
    if budget.max_loss < math.inf:
        any_gates = Budget(budget.max_loss, objective=budget.objective)
        looser_budgets["The cheapest that reaches min_fidelity"] = any_gates
    misses = ""
    for subject, looser in looser_budgets.items():
        offer = _best(offers, looser)
        if offer is not None:
            misses += (
                f"{subject} has fidelity {offer.candidate.fidelity:.6g} with "
                f"{offer.cost.cnots:,} CNOTs at depth {offer.cost.depth:,.4g}. "
            )
    if offers and not misses:  # none keeps even a part of the limits, or can be synthesised
        nearest = min(offers, key=lambda offer: _distance(offer.estimate, budget))
        misses = (
            f"The nearest has fidelity {nearest.candidate.fidelity:.6g} with about "
            f"{nearest.estimate.cnots:,.0f} CNOTs at depth {nearest.estimate.depth:,.4g}. "
        )
    limits = ", ".join(f"{name}={value}" for name, value in options.limits.items())
    return Refusal(f"No circuit was found that meets {limits}. {misses}Loosen a limit.")


def _is_settled_by(exact_offers: list[Offer], budget: Budget) -> bool:
    """Tell whether a budget seeks only fidelity, and affords an exact circuit, which none beats."""
    if not budget.seeks_loss or budget.noise:
        return False
    return _best(exact_offers, budget) is not None


def _best_estimate(offers: list[Offer], budget: Budget) -> Cost | None:
    """Return the best of the offers' estimated costs that the budget allows, if any."""
    allowed = [offer.estimate for offer in offers if budget.allows(offer.estimate)]
    return min(allowed, key=budget.rank, default=None)


def _makes_up_for_refusal(offers: list[Offer], options: Options) -> bool:
    """Tell whether these offers are worth returning, though the exact circuits were refused.

    With no limit on gates to blame, that refusal is why no offer is faithful enough.
    """
    if options.limits.keys() != {"min_fidelity"}:
        return bool(offers)
    max_loss = options.budget.max_loss
    return any(loss_of(offer.candidate.fidelity) <= max_loss for offer in offers)


def _offers(
    tensors: Tensors,
    options: Options,
    executor: Executor | None,
    budgets: list[Budget],
    *,
    whole: bool = False,
) -> list[Offer]:
    """Return the exact circuits, and the truncated and fitted ones for each of the budgets.

    A frontier asks for the `whole` range. Otherwise offers that cannot be the best may be left out.
    """

    def prepared(candidates: Iterable[Candidate]) -> list[Offer]:
        return [Offer(candidate, options, executor) for candidate in candidates]

    lossy_budgets = [budget for budget in budgets if budget.max_loss > _LEAST_LOSS]
    truncations = Truncations(tensors, options)
    guesses = None
    if options.search.guess:
        from pl_mpsprep._planning.fitted import Guesses  # numba is slow to load

        guesses = Guesses(truncations)  # first, since that may refuse them
        if options.search.only_guesses:
            return prepared(guesses.candidates(lossy_budgets, executor, whole=whole))
    offers = []
    refusal = None
    try:
        if whole or not lossy_budgets or not truncations.rules_out_exact(options.budget):
            offers = prepared(exact_candidates(tensors, options))
    except Refusal as error:  # a compressed state may yet be within the limit that this names
        refusal = error

    open_budgets = [budget for budget in lossy_budgets if not _is_settled_by(offers, budget)]
    for budget in open_budgets:
        offers += prepared(truncations.candidates(budget))
        if options.allows_fitted:
            from pl_mpsprep._planning.fitted import fitted_candidates  # numba is slow to load

            bar = _best_estimate(offers, budget)
            offers += prepared(fitted_candidates(truncations, budget, bar, executor, whole=whole))

    # Any limit on gates can be met, by a circuit without CNOTs.
    needs_product = bool(open_budgets) and _limits_gates(options.budget)
    if needs_product and all(offer.estimate.cnots > 0 for offer in offers):
        offers += prepared(truncations.product_candidates())

    if guesses is not None:  # last, so that all the other offers are those of no guess
        offers += prepared(guesses.candidates(open_budgets, executor, whole=whole))

    if refusal is not None and not _makes_up_for_refusal(offers, options):
        raise refusal
    return offers


def _refitted(tensors: Tensors, options: Options, like: Gates) -> Offer:
    """Return the CNOTs of `like` with angles for this state. Refuse if that breaks a limit."""
    from pl_mpsprep._planning.fitted import refitted_candidate  # numba is slow to load

    width = tensors.offsets[-1]
    if like.width != width:
        raise ValueError(f"like= is a plan on {like.width} wires, but this state has {width}.")
    candidate = refitted_candidate(Truncations(tensors, options), like)
    offer = Offer(candidate, options, None)
    if not options.budget.allows(offer.cost) and options.limits:
        raise _unmet([offer], options)
    return offer


def _best_by_estimate(offers: list[Offer], budget: Budget) -> Offer:
    """Return the offer that seems the best without synthesis, whatever the limits."""
    if budget.objective == "depth":  # which needs no circuit to be built
        return min(offers, key=lambda offer: offer.candidate.depth)
    return min(offers, key=lambda offer: budget.rank(offer.estimate))


def _best_within_budget(tensors: Tensors, options: Options, executor: Executor | None) -> Offer:
    """Return the best circuit for options that may trade fidelity for gates, or refuse."""
    budget = options.budget
    offers = _offers(tensors, options, executor, [budget])
    best = _best(offers, budget)
    if best is not None:
        return best

    if _limits_gates(budget):
        # A search for the most fidelity within the limits may succeed, or say how near it is.
        if budget.max_loss < math.inf:
            offers += _offers(tensors, options, executor, [_for_most_fidelity(budget)])
        best = _best(offers, budget)
        if best is None:
            raise _unmet(offers, options)
        return best

    # What is left has pieces too wide to synthesise, which simulators still run.
    allowed = [offer for offer in offers if budget.allows(offer.estimate)]
    if not allowed:
        raise _unmet(offers, options)
    return _best_by_estimate(allowed, budget)


def _placed(tensors: Tensors, options: Options) -> Options:
    """Return the options with a path for the state and its guesses, if they have a graph."""
    is_ring = not tensors.is_open
    options = placed_for_guesses(options, is_ring=is_ring)
    return placed(options, int(tensors.offsets[-1]), is_ring=is_ring)


def choose(tensors: Tensors, options: Options, executor: Executor | None) -> Offer:
    """Return the best circuit that honours the options."""
    options.check_guess_is_budgeted()
    options = _placed(tensors, options)
    gains_from_threads = is_large(tensors.cell) and not options.is_budgeted
    with one_thread(unless=gains_from_threads):
        if options.like:
            return _refitted(tensors, options, options.like)
        if options.is_budgeted:
            return _best_within_budget(tensors, options, executor).on_its_best_path()
        exact_offers = _offers(tensors, options, executor, [options.budget])
        return _best_by_estimate(exact_offers, options.budget)


def _objective(cost: Cost, budget: Budget) -> float:
    """Return a cost's depth or its CNOTs, whichever is the budget's objective."""
    objective, _ = budget.price(cost)
    return objective


def _undominated(costs: dict[Offer, Cost], budget: Budget) -> list[Offer]:
    """Return by rising objective the offers that are more faithful than any that cost no more."""

    def cheapest_then_most_faithful(offer: Offer) -> tuple[float, float]:
        return _objective(costs[offer], budget), costs[offer].loss

    ranked = sorted(costs, key=cheapest_then_most_faithful)
    kept = []
    last_loss = math.inf
    last_objective = None
    for offer in ranked:
        loss = costs[offer].loss
        objective = _objective(costs[offer], budget)
        if loss < last_loss - _SAME_LOSS and objective != last_objective:
            kept.append(offer)
            last_loss = loss
            last_objective = objective
    return kept or ranked[:1]  # if every fidelity rounds to zero, the cheapest


def _frontier_budgets(limits: Budget) -> list[Budget]:
    """Return the budgets at which the families search for a frontier, the least faithful first."""
    losses = {min(loss_of(fidelity), limits.max_loss) for fidelity in _FRONTIER_FIDELITIES}
    budgets = [replace(limits, max_loss=loss) for loss in sorted(losses, reverse=True)]
    budgets.insert(0, replace(_for_most_fidelity(limits), max_cnots=0))  # the best product state
    if _limits_gates(limits):
        budgets.append(_for_most_fidelity(limits))
    return budgets


def _frontier_costs(offers: list[Offer], limits: Budget, width: int) -> dict[Offer, Cost]:
    """Return the offers within the limits that may lie on the frontier, each with its cost.

    That is the cost of its gates, unless the circuit is large and no limit on gates needs a count.
    """
    estimates = {offer: offer.estimate for offer in offers if limits.allows(offer.lower_bound)}
    costs = {}
    last_objective = math.inf  # of the offer that was kept last, which is dearer
    for offer in reversed(_undominated(estimates, limits)):
        cost = offer.estimate
        if _limits_gates(limits) or cost.cnots <= _FRONTIER_COMPILED * width:
            cost = offer.cost
        elif _objective(cost, limits) > last_objective / _SAFE_RATIO:
            continue  # the two estimates are too near to be ordered safely
        if limits.allows(cost):
            costs[offer] = cost
            last_objective = _objective(cost, limits)
    return costs


def efficient(tensors: Tensors, options: Options, executor: Executor | None) -> list[Offer]:
    """Return circuits within the limits by rising cost, each more faithful than the one before."""
    options = _placed(tensors, options)
    limits = replace(options.budget, noise=None)
    if not options.is_budgeted:  # then a plan must be exact, but a frontier need not
        limits = replace(limits, max_loss=math.inf)
    with one_thread():
        offers = _offers(tensors, options, executor, _frontier_budgets(limits), whole=True)
        costs = _frontier_costs(offers, limits, tensors.offsets[-1])
        if not costs:
            raise _unmet(offers, options)
        return [offer.on_its_best_path() for offer in _undominated(costs, limits)]
