"""Oblivious amplitude amplification for isometries, as an operator."""

import math
from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from pl_mpsprep._checks import between, positive, whole
from pl_mpsprep._constructions.amplification import phases, reflection_of, rounds_for
from pl_mpsprep._operators.internals import OwnOperation, add_rule
from pl_mpsprep._operators.stages import GATES, gate_operators
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.reflection import reflection
from pl_mpsprep._synthesis.tidying import tidied


@stored_as("OAAI")
class OAAI(OwnOperation):
    r"""Make an isometry that a unitary applies only sometimes happen for certain.

    Let U act, for every input :math:`|\psi\rangle` and an isometry V, as

    .. math:: U |0\rangle_{\mathrm{fresh}} |\psi\rangle
              = \sin\theta |0\rangle_{\mathrm{flags}} V|\psi\rangle + \cos\theta |\perp\rangle,

    where the flags are not all 0 in :math:`|\perp\rangle`. This operator gives exactly
    :math:`|0\rangle_{\mathrm{flags}} V|\psi\rangle`, global phase included, with 2r + 1 calls to U
    or its adjoint. It cannot check the premise: a wrong amplitude leaves the flags partly set.

    Args:
        unitary: the operator U. `qml.prod` makes one from a function.
        amplitude: sin θ, the square root of U's success probability.
        fresh_wires: the wires of U that start in 0.
        flag_wires: the wires of U that read 0 on success.
        work_wires: other wires in 0, which are left in 0. One is enough to give the reflections
            logarithmic depth, and more make them shallower.
        rounds: r. The default is the fewest, ceil(π/4θ - 1/2); any more are exact too.

    Raises:
        ValueError: if the wires do not suit the unitary, or the rounds are too few.

    >>> @qml.qnode(qml.device("default.qubit"))
    ... def flag():
    ...     unitary = qml.RY(2 * np.arccos(0.3), "flag") @ qml.Hadamard("data")
    ...     mp.OAAI(unitary, 0.3, fresh_wires=["flag"], flag_wires=["flag"])
    ...     return qml.probs(wires=["flag"])
    >>> flag().round(10).tolist()
    [1.0, 0.0]
    """

    grad_method = None
    resource_keys = {"base_class", "base_params"}

    def __init__(
        self,
        unitary: Operator,
        amplitude: float,
        fresh_wires: Wires,
        flag_wires: Wires,
        work_wires: Wires = (),
        rounds: int | None = None,
    ) -> None:
        if not isinstance(unitary, Operator):
            raise ValueError(
                "unitary must be an operator; wrap a function as qml.prod(function)()."
            )
        amplitude = between("amplitude", positive("amplitude", amplitude), 0, 1)
        fresh = Wires(fresh_wires)
        flags = Wires(flag_wires)
        work = Wires(work_wires)
        for name, wires in (("fresh_wires", fresh), ("flag_wires", flags)):
            if not wires or not unitary.wires.contains_wires(wires):
                raise ValueError(f"{name} must name one or more of the unitary's wires.")
        if set(work) & set(unitary.wires):
            raise ValueError("work_wires must lie outside the unitary's wires.")
        fewest_rounds = rounds_for(amplitude)
        if rounds is None:
            rounds = fewest_rounds
        # These are in the order of the arguments, which `_flatten` and `_with_parameters` rely on.
        self._hyperparameters = {
            "unitary": unitary,
            "amplitude": amplitude,
            "fresh_wires": fresh,
            "flag_wires": flags,
            "work_wires": work,
            "rounds": whole("rounds", rounds, fewest_rounds),
        }
        qml.QueuingManager.remove(unitary)
        super().__init__(*unitary.data, wires=unitary.wires + work)

    @property
    def resource_params(self) -> dict[str, Any]:
        unitary = self.hyperparameters["unitary"]
        return {"base_class": type(unitary), "base_params": unitary.resource_params}

    @staticmethod
    def compute_decomposition(*parameters: Any, wires: Any, **settings: Any) -> list[Operator]:
        """Return the calls to the unitary, with the reflections' gates between them."""
        unitary = settings["unitary"]
        work_wires = settings["work_wires"]
        phase, global_phase = phases(settings["amplitude"], settings["rounds"])

        result = [_call(unitary, parameters)]
        for _ in range(settings["rounds"]):
            result += _reflection_gates(phase, settings["flag_wires"], unitary.wires, work_wires)
            result.append(qml.adjoint(_call(unitary, parameters)))
            result += _reflection_gates(phase, settings["fresh_wires"], unitary.wires, work_wires)
            result.append(_call(unitary, parameters))
        # PennyLane's GlobalPhase(φ) is exp(-iφ).
        result.append(qml.GlobalPhase(-math.remainder(global_phase, math.tau), wires=[wires[0]]))
        return result

    def map_wires(self, wire_map: dict[Any, Any]) -> "OAAI":
        settings = dict(self.hyperparameters)
        for name in ("fresh_wires", "flag_wires", "work_wires"):
            settings[name] = [wire_map.get(wire, wire) for wire in settings[name]]
        with qml.QueuingManager.stop_recording():
            settings["unitary"] = settings["unitary"].map_wires(wire_map)
            return OAAI(**settings)

    def _flatten(self) -> tuple[Any, Any]:
        unitary, *others = self.hyperparameters.values()
        return (unitary,), tuple(others)

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> "OAAI":
        return cls(*data, *metadata)


def _call(unitary: Operator, parameters: Sequence[Any]) -> Operator:
    """Return a copy of the unitary with these parameters, queued once if a queue is recording."""
    with qml.QueuingManager.stop_recording():
        bound = qml.ops.functions.bind_new_parameters(unitary, parameters)
    if qml.QueuingManager.recording():
        return qml.apply(bound)
    return bound


def _reflection_gates(
    phase: float, tested: Wires, unitary_wires: Wires, work_wires: Wires
) -> list[Operator]:
    """Return the gates of exp(i phase |0…0><0…0|) on the `tested` wires.

    To be shallower, they may use work wires, which are in 0, or borrow another of the unitary's.
    """
    borrowable = [wire for wire in unitary_wires if wire not in tested]
    chosen = reflection_of(phase, len(tested), len(work_wires), len(borrowable))
    gates = tidied(reflection(phase, chosen.size, chosen.clean, chosen.borrowed))
    clean = work_wires.labels[: chosen.clean]
    return gate_operators(gates, [*tested, *clean, *borrowable])


def _resources(base_class: type, base_params: dict[str, Any]) -> dict[Any, int]:
    """Name the kinds of operators in the decomposition, for graph decomposition. Each counts 1."""
    forward = qml.resource_rep(base_class, **base_params)
    backward = qml.decomposition.adjoint_resource_rep(base_class, base_params)
    return dict.fromkeys([forward, backward, *GATES.values(), qml.GlobalPhase], 1)


def _with_parameters(operator: OAAI, parameters: Any) -> OAAI:
    """Return the same amplification of the unitary at other parameters."""
    unitary, *others = operator.hyperparameters.values()
    return OAAI(qml.ops.functions.bind_new_parameters(unitary, parameters), *others)


add_rule(OAAI, _resources)
qml.ops.functions.bind_new_parameters.register(OAAI, _with_parameters)
