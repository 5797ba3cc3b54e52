"""The MPSAnsatz template."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_mpsprep._checks import unmasked, warn_of_tensor_wires
from pl_mpsprep._interface.plan import Plan, ansatz_of, checked_angles
from pl_mpsprep._interface.template import checked_wires, warn_if_permuted
from pl_mpsprep._operators.internals import OwnOperation, add_rule, values_of
from pl_mpsprep._operators.stages import GATES, gate_operators
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._types import Wires


@stored_as("MPSAnsatz")
class MPSAnsatz(OwnOperation):
    r"""Run the CNOTs of a plan with other angles, which may be batched and trained.

    At `plan.angles` it makes the plan's state of :math:`|0\dots0\rangle`, up to a global phase. It
    is plain rotations and CNOTs whatever the values, so every interface differentiates it. To
    train a whole batch by parameter shift, which PennyLane does for no operator, wrap the QNode in
    `qml.transforms.broadcast_expand`.

    Args:
        angles: of shape (P,) or (batch, P), where P is `len(plan.angles)`.
        plan: a `Plan` without heralds, which gives the layout.
        wires: the wires, in the order of the sites. The plan's own `wires` in another order permute
            the state, with a warning.

    Raises:
        ValueError: if the plan has heralds, or the angles or the wires do not suit it.

    >>> plan = mp.plan(mp.states.ghz(4))
    >>> @qml.qnode(qml.device("default.qubit"))
    ... def parity(angles):
    ...     mp.MPSAnsatz(angles, plan, wires=range(4))
    ...     return qml.expval(qml.X(0) @ qml.X(1) @ qml.X(2) @ qml.X(3))
    >>> abs(parity([plan.angles, 0 * plan.angles])).round(10)
    array([1., 0.])
    """

    grad_method = None
    is_rigid = True
    num_params = 1
    ndim_params = (1,)
    resource_keys = {"counts"}

    def __init__(self, angles: Any, plan: Plan, wires: Wires) -> None:
        if not isinstance(plan, Plan):
            raise ValueError(
                f"MPSAnsatz takes (angles, plan, wires), with a Plan from pl_mpsprep.plan; got "
                f"{type(plan).__name__} for the plan."
            )
        self._hyperparameters = {"plan": plan}
        wires = checked_wires(wires, plan.num_wires)
        warn_of_tensor_wires(wires)
        warn_if_permuted(wires, plan.wires, plan)
        super().__init__(_checked_in_own_interface(angles, plan), wires=wires)

    @property
    def resource_params(self) -> dict[str, Any]:
        return {"counts": gate_counts(self.hyperparameters["plan"])}

    def __hash__(self) -> int:
        # Equal plans may have other gates, if another release or machine has synthesised them.
        return hash((super().__hash__(), ansatz_of(self.hyperparameters["plan"])))

    @staticmethod
    def compute_decomposition(angles: Any, wires: Any, plan: Plan) -> list[Operator]:
        """Return the rotations and CNOTs."""
        if qml.math.ndim(angles) == 2:
            angles = qml.math.transpose(angles)  # (angle, batch), so each rotation takes one row
        return gate_operators(ansatz_of(plan).filled(angles), wires)

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        if base_label:
            return base_label
        return "MPSAnsatz"


def gate_counts(plan: Plan) -> tuple[int, ...]:
    """Return how often each kind of gate occurs in a plan's layout, in the order of `GATES`."""
    names = [name for name, _ in ansatz_of(plan).pattern]
    return tuple(names.count(name) for name in GATES)


def _checked_in_own_interface(angles: Any, plan: Plan) -> Any:
    """Return angles that suit the plan as floats, still attached to whatever traces them."""
    if isinstance(angles, list | tuple) and qml.math.get_deep_interface(angles) != "numpy":
        angles = _stacked(angles)
    if qml.math.get_interface(angles) == "numpy":
        return checked_angles(angles, plan, batched=True)

    values = values_of(unmasked("angles", angles))
    if values is None:  # a tracer hides them, so only their shape and type can be checked
        is_complex = "complex" in str(angles.dtype)
        values = np.zeros(angles.shape, complex if is_complex else float)
    checked_angles(values, plan, batched=True)
    if "float" in str(angles.dtype):
        return angles
    return angles * 1.0  # which makes floats of integers in any interface


def _stacked(items: Any) -> Any:
    """Return nested lists of tensors as one tensor of their own interface."""
    if not isinstance(items, list | tuple):
        return items
    return qml.math.stack([_stacked(item) for item in items])


def _resources(counts: tuple[int, ...]) -> dict[type[Operator], int]:
    """Return `gate_counts` by class of gate, for graph decomposition."""
    return {gate: count for gate, count in zip(GATES.values(), counts) if count > 0}


add_rule(MPSAnsatz, _resources, exact=True)
