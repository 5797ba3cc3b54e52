"""The MPSStatePrep template."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile
from typing import Any, Unpack

import pennylane as qml
from pennylane.operation import Operator
from pennylane.queuing import QueuingManager

from pl_mpsprep._autograd import eager
from pl_mpsprep._cache import fingerprint
from pl_mpsprep._checks import warn_of_tensor_wires
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Circuit, Step, units_alone
from pl_mpsprep._gradients import state_staircase
from pl_mpsprep._interface.guesses import with_guesses_read
from pl_mpsprep._interface.likeness import warn_if_laid_by_site
from pl_mpsprep._interface.plan import (
    Plan,
    compiler_of,
    identity_of,
    is_layout_by_label,
    qubits_in_order,
    remembered,
    request_of,
)
from pl_mpsprep._mps.tensors import Tensors, as_torch
from pl_mpsprep._operators.heralds import MaybeHeralded
from pl_mpsprep._operators.internals import Template, add_rule, with_parameters
from pl_mpsprep._operators.stages import StageOperator, stages
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.options import Options
from pl_mpsprep._state.mps import MPS, as_mps, cell_of, frozen, trains
from pl_mpsprep._types import Labels, PlanOptions, State, Wires, Workers


@stored_as("Request")
@dataclass(frozen=True)
class Request:
    """What an `MPSStatePrep` is to prepare.

    Attributes:
        length: the number of sites.
        plan: the circuit; or None if the tensors train, and are the operator's own parameters.
        digest: a text that stands for the plan, or without one for the tensors as they were given.
    """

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
        plan: Plan | None = None
        parameters: Sequence[Any] = ()
        if isinstance(mps, Plan):
            plan = mps
            has_settings = bool(options or executor)
            tensors, checked = plan_alone(plan, has_settings)
            labels = plan.wires
        else:
            state = as_mps(mps)
            warn_if_laid_by_site(options, state)
            checked = Options.parse(with_guesses_read(options, state))
            checked.check_guess_is_budgeted()
            tensors = frozen(state)
            labels = state.wires
            if trains(state):
                parameters = _trainable_tensors(state, checked)
        wires = checked_wires(wires, int(tensors.offsets[-1]))
        warn_of_tensor_wires(wires)
        warn_if_permuted(wires, labels, plan)

        if parameters:
            request = Request(tensors.length, checked, plan=None, digest=tensors.digest)
        else:
            if plan is None:
                plan = remembered(tensors, checked, executor)
            digest = identity_of(plan)  # before labelling, so the cached plan keeps this work
            request = Request(
                tensors.length, checked.without_guess(), plan._labelled(labels), digest
            )
        self._set_up(parameters, wires, request)

    def _set_up(self, parameters: Sequence[Any], wires: Any, request: Request) -> None:
        """Finish the construction. The `parameters` are the tensors if they train, or else none."""
        self._hyperparameters = {"request": request}
        self._heralded = request.plan is not None and request.plan.success_probability < 1
        super().__init__(*parameters, wires=wires)

    @property
    def plan(self) -> Plan:
        """The plan that is followed; for trainable tensors, the sequential one of their values."""
        request = self.hyperparameters["request"]
        if request.plan is not None:
            return request.plan
        options = Options("sequential", connectivity=request.options.connectivity)
        return remembered(Tensors.freeze(self.data, request.length), options)

    @property
    def resource_params(self) -> dict[str, bool]:
        return {"template": True}

    @staticmethod
    @eager
    def compute_decomposition(*tensors: Any, wires: Any, request: Request) -> list[Operator]:
        """Return the stages of the plan, or of the staircase of trainable tensors."""
        if request.plan is not None:
            return stages(compiler_of(request.plan), request.digest, wires)
        # PennyLane may have put other values in place of those that the request's digest is of.
        digest = Tensors.freeze(tensors, request.length).digest
        identity = fingerprint((digest, request.options))
        steps = state_staircase([as_torch(tensor) for tensor in tensors], request.length)
        return staircase_stages(steps, request.options, identity, wires)

    def queue(self, context: Any = QueuingManager) -> "MPSStatePrep":
        """Queue the operator, and if it is heralded, ahead of any trainable gate.

        Once lowered, a herald is a measurement, and the adjoint method gets the gradient of any
        gate before one wrong. Gates on other wires commute with the preparation, so they can go
        after it.

        That reorders the queue in place: all from its first trainable gate on moves behind this
        operator. ValueError is raised if any of those, or any earlier noise, acts on its wires.
        """
        queue = context
        if context is QueuingManager:
            queue = context.active_context()
        if not self._heralded or queue is None:
            context.append(self)
            return self

        earlier = list(queue.queue)
        postponed = list(dropwhile(_has_fixed_data, earlier))  # from the first that trains
        noise = [operator for operator in earlier if isinstance(operator, qml.operation.Channel)]
        if any(set(operator.wires) & set(self.wires) for operator in postponed + noise):
            raise ValueError(
                "A trainable gate or noise acts on the wires of a heralded MPSStatePrep before it. "
                "Those wires must start in |0>: move it after the preparation. To put noise on the "
                "real gates, apply pl_mpsprep.lower first, or pass min_success=1."
            )
        context.append(self)
        for operator in postponed:
            metadata = queue.get_info(operator)
            queue.remove(operator)
            queue.append(operator, **metadata)
        return self


def staircase_stages(
    steps: Sequence[Step], options: Options, identity: str, wires: Any
) -> list[Operator]:
    """Return the stages of a staircase that trains. `identity` is a text that stands for it."""
    units = units_alone(steps)
    circuit = Circuit.without_heralds(len(wires), steps, units)
    return stages(Compiler(circuit, options.style), identity, wires)


def checked_wires(wires: Any, count: int | None = None) -> qml.wires.Wires:
    """Return the labels as `Wires`. Raise if they repeat, or are not `count` in number.

    Without a `count`, any number above 0 will do.
    """
    try:
        checked = qml.wires.Wires(wires)
    except qml.exceptions.WireError as error:
        raise ValueError(f"wires must be distinct labels, one for each wire: {error}") from None
    if not checked:
        raise ValueError("wires is empty; name one or more.")
    if count is not None and len(checked) != count:
        raise ValueError(
            f"wires has {len(checked)} entries, but the state takes exactly {count}: "
            "ceil(log2 d) for each site of dimension d, and no work wires."
        )
    return checked


def warn_if_permuted(wires: qml.wires.Wires, labels: Labels | None, plan: Plan | None) -> None:
    """Warn if a state goes on its own wires in another order, unless its plan places it so."""
    if plan is not None and wires.labels == qubits_in_order(plan):
        return
    if plan is not None and wires.labels != labels and is_layout_by_label(wires.labels, plan):
        warnings.warn(
            "plan.qubits goes by the state's labels, which are out of order, and a template's "
            "wires go by its sites. Give wires=[plan.qubits[label] for label in plan.wires].",
            stacklevel=3,
        )
    elif labels and wires.labels != labels and set(wires) == set(labels):
        warnings.warn(
            f"The state was found on the wires {labels}, in this order, so wires={wires.labels} "
            "permutes it. Give wires=state.wires. If you mean to permute it, drop its labels by "
            "MPS(state.tensors).",
            stacklevel=3,
        )


def _has_fixed_data(operator: Any) -> bool:
    """Tell whether no parameter of a queued operator or measurement requires gradients."""
    return not any(qml.math.requires_grad(value) for value in getattr(operator, "data", ()))


def plan_alone(plan: Plan, others: object) -> tuple[Tensors, Options]:
    """Return a plan's target and options, unless other settings were given beside it.

    `others` is those settings, or a flag for them. If it is truthy, ValueError is raised.
    """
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


def _trainable_tensors(state: MPS, options: Options) -> Sequence[Any]:
    """Return a state's own tensors, with their gradients. Raise if the options forbid training."""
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
