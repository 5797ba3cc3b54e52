"""The labels of a state's wires, where it meets other states, a Hamiltonian or a circuit."""

from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from typing import Any

from pl_mpsprep._mps.ground.paulis import site_wires
from pl_mpsprep._types import Labels


def shared_labels(given: Iterable[Labels | None]) -> Labels | None:
    """Return the labels of states that meet site by site if all that have some agree, else None.

    The same labels in two different orders are refused.
    """
    orders = list(dict.fromkeys(labels for labels in given if labels is not None))
    label_sets = {frozenset(labels) for labels in orders}
    if len(label_sets) < len(orders):
        raise ValueError(
            f"The same wires stand in different orders: {' and '.join(map(str, orders))}. Give "
            "the same wires each time, or drop the labels by MPS(state.tensors)."
        )
    return orders[0] if len(orders) == 1 else None


def possible_strings(labels: Labels) -> tuple[Labels, ...]:
    """Return the orders that fermions' strings may follow on some wires: theirs, or by number."""
    numbers: list[Any] = [label for label in labels if isinstance(label, Integral)]
    others = [label for label in labels if not isinstance(label, Integral)]
    return tuple(dict.fromkeys([labels, (*sorted(numbers), *others)]))


def circuit_labels(
    named: Sequence[Hashable], wires: Any, start_labels: Labels | None, start_width: int | None
) -> Labels:
    """Return the wire of each site of a circuit's state.

    Args:
        named: the circuit's own wires.
        wires: the caller's order, if any.
        start_labels: the start's, if there is one and it has some.
        start_width: the wires that the start takes, if there is one.
    """
    if wires is None:
        wires = start_labels
    if wires is None and start_width is not None and set(named) <= set(range(start_width)):
        wires = range(start_width)  # as for any state without labels
    if wires is None and not named:
        raise ValueError("circuit acts on no wire; name some in wires.")
    labels = tuple(site_wires(wires, list(named)))
    known = set(labels)
    missing = [wire for wire in named if wire not in known]
    if missing:
        raise ValueError(f"circuit acts on {missing}, which the start or wires lacks.")
    if start_width not in (None, len(labels)):
        raise ValueError(
            f"start has {start_width} wires, but the circuit has {len(labels)}. If it leaves some "
            "alone, list them all in wires."
        )
    shared_labels([labels, start_labels])  # refuses the same labels in another order
    return labels
