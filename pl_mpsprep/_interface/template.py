"""The MPSStatePrep template."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import pennylane as qml
from pennylane.operation import Operator
from pennylane.queuing import QueuingManager

from pl_mpsprep._autograd import eager
from pl_mpsprep._cache import fingerprint
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Circuit, Odds, units_alone
from pl_mpsprep._gradients import state_staircase
from pl_mpsprep._interface.plan import Plan, compiler_of, identity_of, remembered, request_of
from pl_mpsprep._mps.tensors import Tensors, as_torch
from pl_mpsprep._operators.internals import Template, add_rule, with_parameters
from pl_mpsprep._operators.stages import MaybeHeralded, StageOperator, stages
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.options import Options
from pl_mpsprep._state.mps import as_mps, cell_of, frozen, trains
from pl_mpsprep._types import Labels, PlanOptions, State, Wires, Workers


@stored_as("Request")
@dataclass(frozen=True)
class Request:
    """What is to be prepared: a plan for fixed tensors, or else the operator's own parameters."""

    length: int
    options: Options
    plan: Plan | None
    digest: str


@stored_as("MPSStatePrep")
class MPSStatePrep(Template, MaybeHeralded):
    r"""Prepare a matrix product state on its own wires, from :math:`|0\dots0\rangle`.

    Unless a budget is given, the state is exactly the normalised contraction of the tensors,
    global phase included:

    .. math:: |\psi\rangle \propto \sum_{s} \mathrm{tr}[T_0^{s_0} \cdots T_{L-1}^{s_{L-1}}]
              \, |s_0 \dots s_{L-1}\rangle .

    A site of dimension d takes ceil(log2 d) wires, level k as binary k, the first wire the most
    significant. If the plan has heralds, the operator is the branch in which they all pass.
    Torch tensors that require gradients get a staircase without measurements, which any
    differentiation method can train.

    Args:
        mps: an `MPS`, a list of tensors, another library's state, or a `Plan`.
        wires: the wires, in the order of the sites. For a ground state, give its own `wires`: the
            same labels in another order permute the state, with a warning.
        executor: synthesises distinct blocks in parallel.
        **options: the options of `mp.plan`.

    Raises:
        ValueError: if the wires do not suit the state, or the options cannot be met.

    >>> @qml.qnode(qml.device("lightning.qubit", wires=6))
    ... def correlation():
    ...     mp.MPSStatePrep(mp.states.ghz(6), wires=range(6))
    ...     return qml.expval(qml.Z(0) @ qml.Z(5))
    >>> round(float(correlation()), 10)
    1.0
    """

    resource_keys = {"template"}

    @eager
    def __init__(
        self,
        mps: State | Plan,
        wires: Wires,
        *,
        executor: Workers | None = None,
        **options: Unpack[PlanOptions],
    ) -> None:
        parameters: Sequence[Any] = ()
        if isinstance(mps, Plan):
            (tensors, checked), plan = plan_alone(mps, options or executor), mps
            labels = mps.wires
        else:
            checked, state = Options.parse(options), as_mps(mps)
            tensors, plan, labels = frozen(state), None, state.wires
            parameters = _trainable_tensors(state, checked) if trains(state) else ()
        wires = checked_wires(wires, int(tensors.offsets[-1]))
        warn_if_permuted(wires, labels)
        if not (parameters or plan):
            plan = remembered(tensors, checked, executor)
        identity = identity_of(plan) if plan else tensors.digest
        plan = plan._labelled(labels) if plan else None
        self._set_up(parameters, wires, Request(tensors.length, checked, plan, identity))

    def _set_up(self, parameters: Sequence[Any], wires: Any, request: Request) -> None:
        self._hyperparameters = {"request": request}
        plan = request.plan
        self._heralded = bool(plan and plan.success_probability < 1)
        super().__init__(*parameters, wires=wires)

    @property
    def plan(self) -> Plan:
        """The plan that is followed; for trainable tensors, the sequential one of their values."""
        request = self.hyperparameters["request"]
        if request.plan:
            return request.plan
        options = Options("sequential", connectivity=request.options.connectivity)
        return remembered(Tensors.freeze(self.data, request.length), options)

    @property
    def resource_params(self) -> dict[str, bool]:
        return {"template": True}

    @staticmethod
    @eager
    def compute_decomposition(*tensors: Any, wires: Any, request: Request) -> list[Operator]:
        """Return the stages of the circuit."""
        if request.plan:
            return stages(compiler_of(request.plan), request.digest, wires)
        digest = Tensors.freeze(tensors, request.length).digest
        steps = tuple(state_staircase([as_torch(tensor) for tensor in tensors], request.length))
        circuit = Circuit(len(wires), (), (), steps, units_alone(steps), Odds())
        return stages(
            Compiler(circuit, request.options.style), fingerprint((digest, request.options)), wires
        )

    def queue(self, context: Any = QueuingManager) -> "MPSStatePrep":
        """Queue the operator, and if it is heralded, ahead of any trainable gate.

        Once lowered, a herald is a measurement, and the adjoint method gets the gradient of any
        gate before one wrong. Gates on other wires commute with the preparation, so they can go
        after it.
        """
        queue = context.active_context() if context is QueuingManager else context
        earlier = list(queue.queue) if self._heralded and queue is not None else []
        first = next((k for k, op in enumerate(earlier) if _has_trainable_data(op)), len(earlier))
        noise = [op for op in earlier if isinstance(op, qml.operation.Channel)]
        if any(set(op.wires) & set(self.wires) for op in earlier[first:] + noise):
            raise ValueError(
                "A trainable gate or noise acts on the wires of a heralded MPSStatePrep before it. "
                "Those wires must start in |0>: move it after the preparation. To put noise on the "
                "real gates, apply pl_mpsprep.lower first, or pass min_success=1."
            )
        context.append(self)
        for op in earlier[first:]:
            metadata = queue.get_info(op)
            queue.remove(op)
            queue.append(op, **metadata)
        return self


def checked_wires(wires: Any, count: int | None = None) -> qml.wires.Wires:
    """Return the wires if they are distinct, and as many as the state takes if that is given."""
    try:
        checked = qml.wires.Wires(wires)
    except qml.exceptions.WireError as error:
        raise ValueError(f"wires must be distinct labels, one for each wire: {error}") from None
    if not checked:
        raise ValueError("wires is empty; name one or more.")
    if count not in (None, len(checked)):
        raise ValueError(
            f"wires has {len(checked)} entries, but the state takes exactly {count}: "
            "ceil(log2 d) for each site of dimension d, and no work wires."
        )
    return checked


def warn_if_permuted(wires: qml.wires.Wires, labels: Labels | None) -> None:
    """Warn if a state goes on its own wires in another order, which is seldom meant."""
    if labels and wires.labels != labels and set(wires) == set(labels):
        warnings.warn(
            f"The state was found on the wires {labels}, in this order, so wires={wires.labels} "
            "permutes it. Give wires=state.wires. If you mean to permute it, drop its labels by "
            "MPS(state.tensors).",
            stacklevel=3,
        )


def _has_trainable_data(operator: Any) -> bool:
    return any(qml.math.requires_grad(value) for value in getattr(operator, "data", ()))


def plan_alone(plan: Plan, others: object) -> tuple[Tensors, Options]:
    """Return a plan's target and options, unless other options come with it."""
    if others:
        raise ValueError("A Plan has its options already; give them to plan() instead.")
    return request_of(plan)


def check_trainable(options: Options) -> None:
    """Refuse a budget for tensors that train."""
    if options.is_budgeted:
        raise ValueError(
            "A circuit within a budget jumps as its tensors change, so they get no gradient. "
            "Detach them; or train the circuit, by MPSLayer's trainable='angles'; or leave out "
            "min_fidelity, max_cnots, max_depth, noise and like, and train a smaller bond."
        )


def _trainable_tensors(state: Any, options: Options) -> Sequence[Any]:
    check_trainable(options)
    if not options.allows_sequential:
        raise ValueError(
            "Trainable tensors are exact only in the sequential circuit, so protocol, isometry and "
            "block_size must stay at their defaults. Use MPSLayer or qpd.expval to train other "
            "circuits, or detach the tensors."
        )
    return cell_of(state)


add_rule(MPSStatePrep, {qml.resource_rep(StageOperator, stage=True): 1, qml.GlobalPhase: 1})
qml.ops.functions.bind_new_parameters.register(MPSStatePrep, with_parameters)
