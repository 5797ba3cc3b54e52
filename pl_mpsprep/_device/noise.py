"""A device's error rates: as a user gives them, and as Qiskit reports them."""

import statistics
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pl_mpsprep._checks import between
from pl_mpsprep._device.graph import Edge, checked_edge, edge_of, in_order
from pl_mpsprep._pickling import stored_as

DEAD = 1.0
"""The rate of an edge that must not be used."""

_LIKE_A_CNOT = ("cx", "cz", "ecr")  # Qiskit's gates that are one CNOT, but for one-qubit gates
_PAULI_ERROR_PER_INFIDELITY = 5 / 4  # (d + 1) / d, on the d = 4 levels of two qubits


@stored_as("EdgeRates")
class EdgeRates(Mapping[Edge, float]):
    """A read-only mapping from each edge, in either direction, to the error rate of its CNOTs.

    It is no dataclass, since `dataclasses.asdict` of a `Noise` would then take it apart.
    """

    def __init__(self, entries: tuple[tuple[Edge, float], ...]) -> None:
        self._rates = dict(entries)

    @classmethod
    def of(cls, given: Mapping[Any, Any]) -> "EdgeRates":
        """Return a user's rates, or raise an error that names the faulty edge."""
        rates: dict[Edge, float] = {}
        for pair, value in given.items():
            edge = checked_edge("cnot", pair)
            rate = between(f"The rate of the edge {edge}", value, 0, 1)
            if rates.setdefault(edge, rate) != rate:
                raise ValueError(
                    f"cnot gives the edge {edge} two rates, {rates[edge]} and {rate}. An edge has "
                    "no direction, so give it one."
                )
        if not rates:
            raise ValueError("cnot has no edges; give a rate for each, or one number for all.")
        return cls(in_order("cnot", rates.items()))

    @property
    def entries(self) -> tuple[tuple[Edge, float], ...]:
        """Each edge with its rate, as a plan's file holds them."""
        return tuple(self._rates.items())

    def __getitem__(self, edge: Edge) -> float:
        if edge in self._rates:
            return self._rates[edge]
        if not isinstance(edge, tuple):
            raise KeyError(edge)
        return self._rates[edge[::-1]]

    def __iter__(self) -> Iterator[Edge]:
        return iter(self._rates)

    def __len__(self) -> int:
        return len(self._rates)

    def __eq__(self, other: object) -> bool:
        return self._rates == other

    def __hash__(self) -> int:
        return hash(self.entries)

    def __repr__(self) -> str:
        return repr(self._rates)


def _checked_rate(name: str, value: object) -> float:
    """Return a rate that holds for a whole device."""
    rate = between(name, value, 0, 1)
    if rate == 1:
        raise ValueError(f"{name} is an error rate, so it must be below 1.")
    return rate


@stored_as("Noise")
@dataclass(frozen=True)
class Noise:
    """A device's error rates, from which `plan` estimates the fidelity that a circuit will reach.

    Each is the chance of a Pauli error, which is taken to spoil the state.

    Args:
        cnot: that of a CNOT; or a mapping from each edge of the device to its own. Plans are then
            placed on those edges, less the dead ones, whose rate is 1.
        idle: that of a wire that has started, in each layer in which it has no CNOT.
        measure: that of each herald.

    Raises:
        ValueError: if a rate is no probability, or an edge has two.

    >>> mp.Noise(cnot=0.01)
    Noise(cnot=0.01, idle=0.0, measure=0.0)
    >>> noise = mp.Noise(cnot={(0, 1): 0.02, (1, 2): 0.004})
    >>> sorted(mp.plan(mp.states.ghz(2), noise=noise, min_fidelity=1).qubits)
    [1, 2]
    """

    cnot: float | Mapping[Edge, float]
    idle: float = 0.0
    measure: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.cnot, Mapping):
            object.__setattr__(self, "cnot", EdgeRates.of(self.cnot))
        else:
            object.__setattr__(self, "cnot", _checked_rate("cnot", self.cnot))
        for name in ("idle", "measure"):
            object.__setattr__(self, name, _checked_rate(name, getattr(self, name)))

    @classmethod
    def from_qiskit(cls, backend: Any) -> "Noise":
        """Return the rates that a backend of Qiskit reports, with one for each edge.

        Qiskit's error of a CX, CZ or ECR is an average infidelity, and the chance of a Pauli error
        is 5/4 of that. An edge is dead if it has no figure, or if one of its qubits has a gate
        with the error 1. `measure` is the median error of readout, and `idle` is 0.

        Args:
            backend: a backend, or its `Target`.

        Raises:
            ValueError: if it is neither, or reports no error for any CX, CZ or ECR.

        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> backend = GenericBackendV2(3, coupling_map=[[0, 1], [2, 1]], seed=0)
        >>> list(mp.Noise.from_qiskit(backend).cnot)
        [(0, 1), (1, 2)]
        """
        target = getattr(backend, "target", backend)
        if not hasattr(target, "operation_names_for_qargs"):
            raise ValueError(
                f"from_qiskit takes a backend of Qiskit or a Target; got {type(backend).__name__}."
            )
        readout = [error for error in _errors(target, "measure").values() if error < DEAD]
        return cls(cnot=_edge_rates(target), measure=statistics.median(readout or [0.0]))


def mean_rate(noise: Noise, edges: Iterable[Edge]) -> float:
    """Return the mean rate of a CNOT on some edges."""
    if not isinstance(noise.cnot, Mapping):
        return noise.cnot
    return statistics.fmean([noise.cnot[edge] for edge in edges] or [0.0])


def _errors(target: Any, gate: str) -> dict[tuple[int, ...], float]:
    """Return the errors that a `Target` reports for a gate, by its qubits."""
    if gate not in target:
        return {}
    errors = {}
    for qubits, properties in target[gate].items():
        if qubits is not None and properties is not None and properties.error is not None:
            errors[qubits] = properties.error
    return errors


def _dead_qubits(target: Any) -> set[int]:
    """Return the qubits of a `Target` on which a one-qubit gate or the readout always fails."""
    dead: set[int] = set()
    for gate in target:
        for qubits, error in _errors(target, gate).items():
            if len(qubits) == 1 and error >= DEAD:
                dead.update(qubits)
    return dead


def _edge_rates(target: Any) -> dict[Edge, float]:
    """Return for each edge of a `Target` the rate of its best gate, in the worse direction."""
    rates: dict[Edge, float] = {}
    for gate in _LIKE_A_CNOT:
        worst: dict[Edge, float] = {}
        for qubits, error in _errors(target, gate).items():
            edge = edge_of(*qubits)
            worst[edge] = max(error, worst.get(edge, error))
        for edge, error in worst.items():
            rates[edge] = min(_PAULI_ERROR_PER_INFIDELITY * error, rates.get(edge, DEAD))
    if not rates:
        raise ValueError(
            f"This backend reports no error for any of the gates {', '.join(_LIKE_A_CNOT)}. Give "
            "its coupling map as connectivity=, or your own rates as Noise(cnot=…)."
        )
    dead_qubits = _dead_qubits(target)
    for qubits in target.qargs:
        if qubits is not None and len(qubits) == 2:
            edge = edge_of(*qubits)
            if edge not in rates or dead_qubits.intersection(edge):
                rates[edge] = DEAD
    return rates
