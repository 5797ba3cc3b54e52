"""A user's guesses among the options: whether they suit the connectivity, and where on a graph."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from pl_mpsprep._connectivity import Connectivity, demand_of
from pl_mpsprep._device.paths import Demand, Pair, Path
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


def placed_for_guesses(options: Options, *, is_ring: bool) -> Options:
    """On a graph, return the options with a path that has an edge for each CNOT of each guess.

    That is a guessed plan's own path if it will do, or else the path of a search without a guess.
    """
    connectivity = options.connectivity
    graph = connectivity.graph
    guesses = options.search.guess
    if graph is None or not guesses:
        return options
    demand = _joint_demand(guesses)
    usual = first_path(graph, options.noise, demand.width, is_ring=is_ring)
    known = [connectivity.path, *(guess.path for guess in guesses), usual]
    path: Path | None = next((own for own in known if carries(graph, own, demand)), None)
    if path is None:
        path = path_for(graph, options.noise, demand)
    if path is None:
        raise ValueError(
            "No path of qubits was found for this connectivity that has an edge for each CNOT of "
            "guess. A guess names the state's wires, not the device's qubits, and gates between "
            "neighbouring wires always fit."
        )
    placed = connectivity.along(path, options.noise)
    if not all(placed.joins(*pair, demand.width) for pair, _ in demand.cnots):
        placed = connectivity.along(path)  # a guess needs a shortcut that the noise makes poor
    return replace(options, connectivity=placed)
