"""The MPSAnsatz template."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_mpsprep._checks import unmasked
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
        warn_if_permuted(wires := checked_wires(wires, plan.num_wires), plan.wires)
        super().__init__(_checked(angles, plan), wires=wires)

    @property
    def resource_params(self) -> dict[str, Any]:
        return {"counts": gate_counts(self.hyperparameters["plan"])}

    def __hash__(self) -> int:
        # Equal plans may have other gates, if another release or machine has synthesised them.
        return hash((super().__hash__(), ansatz_of(self.hyperparameters["plan"])))

    @staticmethod
    def compute_decomposition(angles: Any, wires: Any, plan: Plan) -> list[Operator]:
        """Return the rotations and CNOTs."""
        columns = qml.math.transpose(angles) if qml.math.ndim(angles) == 2 else angles
        return gate_operators(ansatz_of(plan).filled(columns), wires)

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or "MPSAnsatz"


def gate_counts(plan: Plan) -> tuple[int, ...]:
    """Return how often each kind of gate occurs in a layout."""
    names = [name for name, _ in ansatz_of(plan).pattern]
    return tuple(map(names.count, GATES))


def _checked(angles: Any, plan: Plan) -> Any:
    """Return valid angles in their own interface, and still attached to what traces them."""
    if isinstance(angles, list | tuple) and qml.math.get_deep_interface(angles) != "numpy":
        angles = _stacked(angles)
    if qml.math.get_interface(angles) == "numpy":
        return checked_angles(angles, plan, batched=True)
    if (values := values_of(unmasked("angles", angles))) is None:
        values = np.zeros(angles.shape, complex if "complex" in str(angles.dtype) else float)
    checked_angles(values, plan, batched=True)
    return angles if "float" in str(angles.dtype) else angles * 1.0


def _stacked(items: Any) -> Any:
    return qml.math.stack([*map(_stacked, items)]) if isinstance(items, list | tuple) else items


add_rule(
    MPSAnsatz, lambda counts: {gate: n for gate, n in zip(GATES.values(), counts) if n}, exact=True
)
