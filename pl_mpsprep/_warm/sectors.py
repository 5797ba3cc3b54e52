"""The conserved quantities that a state has a value of, and whether another state has lost them.

Each is held as a condition: the operator less that value, in units of about its least step.
"""

from collections.abc import Hashable, Sequence

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.canonical import qubit_sites, right_canonical
from pl_mpsprep._mps.ground.moments import expectation, moments
from pl_mpsprep._mps.ground.paulis import CONSTANT_WORD, Paulis, commute
from pl_mpsprep._mps.ground.symmetries import SPREAD, Start, inferred
from pl_mpsprep._mps.tensors import Tensors

_WHOLE_STEP = 1.0  # the mean square of a condition that is lost though its mean is kept


def _chain(tensors: Tensors) -> list[Array]:
    """Return a state as a normalised open chain of qubits."""
    return right_canonical(qubit_sites(tensors.sites))


def _parities(paulis: Paulis, chain: list[Array]) -> dict[str, Paulis]:
    """Return a condition for each conserved product of one Pauli over all wires that is sharp."""
    every_wire = 2 ** len(chain) - 1
    words = {"X": (every_wire, 0), "Z": (0, every_wire)}
    conditions: dict[str, Paulis] = {}
    for letter, word in words.items():
        parity: Paulis = {word: 1.0}
        if not commute(paulis, parity):
            continue
        value = expectation(chain, parity)
        if 1 - abs(value) < SPREAD:
            conditions[f"the parity of {letter}"] = {word: 0.5, CONSTANT_WORD: -round(value) / 2}
    return conditions


def lost_quantities(
    paulis: Paulis, wires: Sequence[Hashable], state: Tensors, result: Tensors
) -> list[str]:
    """Return the names of the conserved quantities that the state has, and the result has lost.

    Any fitted circuit spreads them a little. One is lost if its mean has moved by a good part of
    a step, or if it has spread by a whole one. `wires` are the sites' labels, whose order the
    strings of fermions may follow.
    """
    chain = _chain(state)
    sector = inferred(paulis, wires, Start.of(chain, len(chain)), is_fermionic=False)
    conditions = sector.conditions | _parities(paulis, chain)
    result_chain = _chain(result)
    lost = []
    for name, condition in conditions.items():
        mean, square = moments(result_chain, condition)
        if mean**2 > SPREAD or square > _WHOLE_STEP:
            lost.append(name)
    return lost
