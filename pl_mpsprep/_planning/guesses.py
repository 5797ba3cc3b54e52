"""A user's guesses among the options: whether they suit the connectivity, and where on a graph."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from pl_mpsprep._connectivity import Connectivity, demand_of
from pl_mpsprep._device.graph import Graph, edge_of
from pl_mpsprep._device.paths import Demand, Pair, Path, longest_path
from pl_mpsprep._device.placement import carries, first_path, path_for
from pl_mpsprep._planning.options import Options
from pl_mpsprep._search.options import Guess
from pl_mpsprep._types import Labels


def name_of(number: int, guesses: Sequence[object]) -> str:
    """Return what an error calls one of the guesses."""
    return "guess" if len(guesses) == 1 else f"guess[{number}]"


def check_joins(name: str, guess: Guess, connectivity: Connectivity, labels: Labels) -> None:
    """Raise an error if a guess has a CNOT that a line or a ring lacks."""
    if connectivity.graph is not None:  # on which it has yet to be placed
        return
    for control, target in guess.gates.cnots:
        if not connectivity.joins(control, target, len(labels)):
            raise ValueError(
                f"{name} joins the wires {labels[control]!r} and {labels[target]!r}, which "
                f"connectivity={connectivity.name!r} does not. Route it by swaps between "
                "neighbours, or use connectivity='all'."
            )


def _joint_demand(guesses: Sequence[Guess]) -> Demand:
    """Return what one path must carry for all the guesses."""
    width = guesses[0].gates.width
    counts: Counter[Pair] = Counter()
    for guess in guesses:
        demand = demand_of(guess.gates.cnots, guess.gates.order, width)
        counts.update(dict(demand.cnots))
    return Demand(width, tuple(sorted(counts.items())))


def _order_along_cnots(guesses: Sequence[Guess]) -> tuple[int, ...]:
    """Return the wires in an order that follows the guesses' CNOTs wherever it can."""
    wires = range(guesses[0].gates.width)
    edges = {edge_of(*pair) for guess in guesses for pair in guess.gates.cnots}
    order: list[int] = []
    while edges:
        order += longest_path(Graph.of(edges))
        edges = {edge for edge in edges if set(edge).isdisjoint(order)}
    return tuple(dict.fromkeys([*order, *wires]))


def _in_one_order(guesses: Sequence[Guess], order: tuple[int, ...]) -> tuple[Guess, ...]:
    return tuple(replace(guess, gates=replace(guess.gates, order=order)) for guess in guesses)


def _arrangements(guesses: tuple[Guess, ...], *, is_ring: bool) -> Iterator[tuple[Guess, ...]]:
    """Yield the guesses as they are, and then in other orders, since a circuit brings none."""
    yield guesses
    if is_ring:  # whose order is fixed
        return
    for guess in guesses:
        if guess.gates.order:
            yield _in_one_order(guesses, guess.gates.order)
    yield _in_one_order(guesses, _order_along_cnots(guesses))


def _along_a_path(
    options: Options, graph: Graph, guesses: Sequence[Guess], usual: Path
) -> Connectivity | None:
    """Return a graph's connectivity along a path that carries the guesses, if one is found."""
    connectivity = options.connectivity
    demand = _joint_demand(guesses)
    known = [connectivity.path, *(guess.path for guess in guesses), usual]
    path: Path | None = next((own for own in known if carries(graph, own, demand)), None)
    if path is None:
        path = path_for(graph, options.noise, demand)
    if path is None:
        return None
    placed = connectivity.along(path, options.noise)
    if all(placed.joins(*pair, demand.width) for pair, _ in demand.cnots):
        return placed
    return connectivity.along(path)  # a guess needs a shortcut that the noise makes poor


def placed_for_guesses(options: Options, *, is_ring: bool) -> Options:
    """On a graph, return the options with a path that has an edge for each CNOT of each guess.

    That is a guessed plan's own path if it will do, or else the path of a search without a guess.
    """
    graph = options.connectivity.graph
    given = options.search.guess
    if graph is None or not given:
        return options
    usual = first_path(graph, options.noise, given[0].gates.width, is_ring=is_ring)
    for guesses in _arrangements(given, is_ring=is_ring):
        placed = _along_a_path(options, graph, guesses, usual)
        if placed is not None:
            search = replace(options.search, guess=guesses)
            return replace(options, connectivity=placed, search=search)
    raise ValueError(
        "No path of qubits was found for this connectivity that has an edge for each CNOT of "
        "guess. A guess names the state's wires, not the device's qubits, and gates between "
        "neighbouring wires always fit."
    )
