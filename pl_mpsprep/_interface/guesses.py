"""The option `guess`: a user's circuits and plans, as gates on the wires of one state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pennylane.operation import Operator

from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._interface.plan import Plan, joined_gates
from pl_mpsprep._mps.unreadable import comes_from
from pl_mpsprep._planning.guesses import check_joins, name_of
from pl_mpsprep._planning.options import Options
from pl_mpsprep._reading.narrow import narrow_gates
from pl_mpsprep._search.options import Guess
from pl_mpsprep._state.mps import MPS, frozen
from pl_mpsprep._synthesis.fusion import fused
from pl_mpsprep._types import Labels


def with_guesses_read(keywords: Mapping[str, Any], state: MPS) -> dict[str, Any]:
    """Return the keywords of `plan`, with any `guess` as `Options.parse` takes it.

    The result holds no object of the user's, and suits the state without its labels too. Reading
    it again changes nothing.
    """
    listed = _listed(keywords.get("guess"))
    others = {name: value for name, value in keywords.items() if name != "guess"}
    if not listed:
        return others
    connectivity = Options.parse(others).connectivity
    guesses = []
    for number, given in enumerate(listed):
        name = name_of(number, listed)
        guess = _read(name, given, state)
        guess = _in_an_allowed_order(guess, connectivity, state)
        check_joins(name, guess, connectivity, _labels_of(state))
        guesses.append(guess)
    return {**others, "guess": tuple(guesses)}


def _listed(given: Any) -> list[Any]:
    """Return each guess. A list with operators in it is one circuit."""
    if given is None:
        return []
    if not isinstance(given, list | tuple):
        return [given]
    is_operator = [isinstance(item, Operator) for item in given]
    if not any(is_operator):
        return list(given)
    if not all(is_operator):
        raise ValueError(
            "guess mixes operators with other things. For a plan and then some gates, list "
            "MPSStatePrep(plan, wires) and those gates. Several guesses each need their own list."
        )
    return [given]


def _labels_of(state: MPS) -> Labels:
    return state.wires or tuple(range(state.num_wires))


def _read(name: str, given: Any, state: MPS) -> Guess:
    """Return one guess, with wire k for the state's wire k."""
    if isinstance(given, Guess):
        return given
    if isinstance(given, Plan):
        return _of_plan(name, given, state)
    return _of_circuit(name, given, state)


def _check_width(name: str, width: int, state: MPS) -> None:
    if width != state.num_wires:
        raise ValueError(f"{name} has {width} wires, but the state has {state.num_wires}.")


def _of_plan(name: str, given: Plan, state: MPS) -> Guess:
    """Return a plan's gates. They meet the state by label if both have some, and else by site."""
    _check_width(name, given.num_wires, state)
    gates = joined_gates(given, f"it cannot be the {name}")
    if given.wires is None or state.wires is None or given.wires == state.wires:
        return Guess(gates, given._path)
    if set(given.wires) != set(state.wires):
        raise ValueError(
            f"{name} is a plan on the wires {given.wires}, but the state has {state.wires}. To "
            "match them site by site, drop the state's labels by MPS(state.tensors)."
        )
    place = {label: wire for wire, label in enumerate(state.wires)}
    own_order = gates.order or range(gates.width)
    order = tuple(place[given.wires[wire]] for wire in own_order)
    return Guess(gates.along_order().laid_on(order), given._path)


def _of_circuit(name: str, circuit: Any, state: MPS) -> Guess:
    """Return a circuit's gates. Qiskit's qubits are numbered as `Plan.to_qiskit` numbers them."""
    labels = _labels_of(state)
    numbers = tuple(range(len(labels)))
    if comes_from(circuit, "qiskit", "QuantumCircuit"):
        _check_width(name, circuit.num_qubits, state)
        if set(labels) != set(numbers):
            labels = numbers
    try:
        gates = narrow_gates(circuit)
    except ValueError as error:
        raise ValueError(f"{name} is no plan, and cannot be read as gates: {error}") from error
    place = dict(zip(labels, numbers))
    strays = dict.fromkeys(wire for gate in gates for wire in gate.support if wire not in place)
    if strays:
        raise ValueError(
            f"{name} acts on the wires {list(strays)}, which the state lacks: its own are {labels}."
        )
    moved = [gate.moved(place) for gate in gates]
    return Guess(fused([(gate.whole_matrix(), gate.support) for gate in moved], len(labels)))


def _in_an_allowed_order(guess: Guess, connectivity: Connectivity, state: MPS) -> Guess:
    """Return a guess without its own order of the wires, unless a search may follow that."""
    order = guess.gates.order
    is_given_order = list(order) == sorted(order)
    if not is_given_order and connectivity.allows_reordering and frozen(state).is_open:
        return guess
    return replace(guess, gates=replace(guess.gates, order=()))
