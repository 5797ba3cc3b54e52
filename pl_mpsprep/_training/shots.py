"""Measure sums of Pauli words by shots, on any device."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript

from pl_mpsprep._interface.leaves import Projection, StandIn
from pl_mpsprep._linalg import Array
from pl_mpsprep._training.devices import SIMULATORS, capacity, device_name, opened, placement
from pl_mpsprep._training.gates import MatrixGate
from pl_mpsprep._training.tapes import device_operators

REPLICAS = 48
"""The draws of noise from which the error of a gradient is estimated."""

_MAX_SPARED_WIRES = {"default.mixed": 11}
_INTO_Z = {"X": (qml.RY, -np.pi / 2), "Y": (qml.RX, np.pi / 2)}


class Tally(NamedTuple):
    """The values as a first row over `REPLICAS` draws of their noise, and their variances."""

    rows: Array
    variances: Array
    passed: int


def _commuting_groups(observables: Sequence[PauliSentence]) -> list[tuple[dict, list[PauliWord]]]:
    """Return groups of words that one basis measures, each with that basis."""
    groups: list[tuple[dict, list[PauliWord]]] = []
    for word in dict.fromkeys(word for sentence in observables for word in sentence):
        fits = (g for g in groups if all(g[0].get(wire, p) == p for wire, p in word.items()))
        if (group := next(fits, None)) is None:
            groups.append(group := ({}, []))
        group[0].update(word)
        group[1].append(word)
    return groups or [({}, [])]


class Sampler:
    """One circuit on one device.

    A projection is copied to a spare wire and read at the end, which every device can do and which
    saves simulating each shot on its own. Only where wires are short is it measured in place.
    """

    def __init__(
        self,
        gates: Sequence[MatrixGate],
        labels: Sequence[Hashable],
        device: Any,
        shots: int,
        seed: int,
        discards: bool,
    ) -> None:
        self._shots, self._discards, self._rng = shots, discards, np.random.default_rng(seed)
        name, self._width = device_name(device), len(labels)
        self._lowered = name not in SIMULATORS
        self._needed = len(labels) + sum(map(self._measures, gates))
        room = min(capacity(device), np.inf if self._lowered else _MAX_SPARED_WIRES.get(name, 22))
        width = self._needed if self._needed <= room else len(labels)
        self._device = opened(device, width, seed)
        self._wires = placement(self._device, labels, width)

    def _measures(self, gate: MatrixGate) -> bool:
        is_herald = isinstance(gate.source, StandIn) and gate.source.probability is not None
        return isinstance(gate.source, Projection) or (is_herald and self._lowered)

    def operators(self, gate: MatrixGate) -> list[Operator]:
        """Return a gate as this device takes it."""
        if self._measures(gate):
            return qml.measure([self._wires[gate.wires[0]]]).measurements
        return device_operators([gate], self._wires, lowered=self._lowered)

    def _bits(self, operators: Sequence[Operator], read: list[Hashable]) -> Array:
        """Return for each shot the bits of some wires, and then those of the projections."""
        spare, gates, in_place = list(self._wires[self._width :]), [], []
        for operator in operators:
            if isinstance(operator, qml.ops.MidMeasure) and spare:
                read = [*read, spare.pop()]
                operator = qml.CNOT([operator.wires[0], read[-1]])
            elif isinstance(operator, qml.ops.MidMeasure):
                in_place.append(qml.sample(qml.ops.MeasurementValue([operator])))
            gates.append(operator)
        tape = QuantumScript(gates, [qml.sample(wires=read), *in_place], self._shots)
        try:
            (result,) = qml.execute([tape], self._device, diff_method=None)
        except Exception as error:  # each plugin has its own way to refuse
            if not in_place:
                raise
            raise ValueError(
                f"{self._device.name} failed on a circuit that measures mid-way. With "
                f"{self._needed} wires it would measure only at the end"
                + ("; or plan with min_success=1." if self._discards else ".")
            ) from error
        parts = result if in_place else [result]
        return np.hstack([np.reshape(part, (self._shots, -1)) for part in parts]).astype(int)

    def measured(self, observables: Sequence[PauliSentence], operators: list[Operator]) -> Tally:
        """Sample a circuit."""
        rows, variances = np.zeros((1 + REPLICAS, len(observables))), np.zeros(len(observables))
        passed = 0
        for basis, words in _commuting_groups(observables):
            read = sorted(basis) or [0]
            turns = ((_INTO_Z[p], self._wires[wire]) for wire, p in basis.items() if p != "Z")
            last = [rotation(angle, [wire]) for (rotation, angle), wire in turns]
            bits = self._bits(operators + last, [self._wires[wire] for wire in read])
            kept = ~bits[:, len(read) :].any(axis=1)
            scores = np.zeros((self._shots, len(observables)))
            for word in words:
                parity = (1 - 2 * bits[:, [read.index(wire) for wire in word]]).prod(axis=1)
                scores += np.outer(parity * kept, [own.get(word, 0.0) for own in observables])
            if not len(scores := scores[kept] if self._discards else scores):
                raise RuntimeError(
                    f"Every one of {self._shots} shots failed a herald. Use more shots, or a "
                    "higher min_success."
                )
            count, mean = len(scores), scores.mean(axis=0)
            # One shot has no spread, and its square bounds the variance from above.
            spread = (scores - mean) / (count * (count - 1)) ** 0.5 if count > 1 else scores
            # Observables that are read from the same shots are correlated.
            root = np.asarray(np.linalg.qr(spread, mode="r"))
            rows += np.vstack([mean, self._rng.choice([-1, 1], (REPLICAS, len(root))) @ root])
            variances, passed = variances + (root**2).sum(axis=0), passed + int(kept.sum())
        return Tally(rows, variances, passed)
