"""What prepares a layer's state, as tensors or as gates, and the wires that it goes on."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import torch
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from pl_mpsprep._checks import as_named
from pl_mpsprep._interface.ansatz import MPSAnsatz
from pl_mpsprep._interface.plan import (
    Plan,
    ansatz_of,
    checked_angles,
    remembered,
    request_of,
    state_of,
)
from pl_mpsprep._interface.template import MPSStatePrep, check_trainable
from pl_mpsprep._mps.tensors import as_numpy, standard
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.options import Options
from pl_mpsprep._reading.circuits import prepared_chain
from pl_mpsprep._state.mps import MPS, cell_of, frozen, thawed, trains
from pl_mpsprep._training.casts import cast_cell, stored_state, stored_tensor
from pl_mpsprep._training.chains import angled_chain, too_deep
from pl_mpsprep._training.records import Record, options_record, plan_record
from pl_mpsprep._types import Labels

_PRECISIONS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
"""Those to which a user may have cast a layer."""


class Angled(NamedTuple):
    """The layout of a plan, at other angles."""

    plan: Plan
    angles: torch.Tensor

    @property
    def num_wires(self) -> int:
        """The wires of the layout."""
        return self.plan.num_wires


Source: TypeAlias = MPS | Plan | Angled
"""A state to prepare exactly, or a circuit to follow."""


def _unknown_source(source: object) -> NotImplementedError:
    return NotImplementedError(f"A source of the kind {type(source).__name__} is not handled.")


def source_template(source: Source, **options: Any) -> Operator:
    """Return what prepares a source on the wires 0, 1, …. The options apply to a bare state."""
    with unrecorded():
        if isinstance(source, Angled):
            return MPSAnsatz(source.angles, source.plan._labelled(None), range(source.num_wires))
        if isinstance(source, MPS):
            return MPSStatePrep(source._labelled(None), range(source.num_wires), **options)
        if isinstance(source, Plan):
            return MPSStatePrep(source._labelled(None), range(source.num_wires))
    raise _unknown_source(source)


@lru_cache(maxsize=4)
def _approximate_state(plan: Plan) -> MPS:
    """Return the state of a plan of the protocol "approximate", by applying its operators."""
    return MPS(prepared_chain([source_template(plan)], plan.num_wires))


def source_state(source: Source) -> MPS | None:
    """Return the state that a source prepares, or None if its angles make too large a bond."""
    if isinstance(source, Angled):
        checked_angles(source.angles, source.plan)
        return angled_chain(ansatz_of(source.plan), source.angles)
    if isinstance(source, MPS):
        return source
    if isinstance(source, Plan):
        if source.protocol == "approximate":
            return _approximate_state(source)
        return thawed(state_of(source))
    raise _unknown_source(source)


def site_labels(source: Source | None, wires: Labels) -> Labels:
    """Return the label of each site of `source_state`, given those of the source's wires."""
    if isinstance(source, Angled):
        order = ansatz_of(source.plan).order
        if order:
            return tuple(wires[wire] for wire in order)
    return wires


def angled_state(source: Angled, labels: Labels | None) -> MPS:
    """Return the state that some angles make, for users: with its sites in the wires' order.

    If only the layout's own order keeps its bond small enough, warn and label the sites.
    """
    checked_angles(source.angles, source.plan)
    ansatz = ansatz_of(source.plan)
    by_wire = angled_chain(replace(ansatz, order=()), source.angles)
    if by_wire is not None:
        return by_wire._labelled(labels)
    state = source_state(source)
    if state is None:
        raise too_deep()
    warnings.warn(
        "In the order of the wires, this circuit's state has too large a bond. So its sites are in "
        "the order that the planner chose, which its .wires gives. Vectors, columns of bits and "
        "fidelities go by the sites. To keep the wires' order, plan with connectivity='line'.",
        stacklevel=3,
    )
    return state._labelled(site_labels(source, labels or tuple(range(state.num_wires))))


def state_wires(
    labels: Labels | None,
    given: Labels | None,
    width: int,
    operators: Sequence[Operator] = (),
    measurements: Sequence[MeasurementProcess] = (),
) -> Sequence[Hashable]:
    """Return the wires of a state: those `given`, or its labels, or the numbers of its sites.

    The numbers are meant if the operators and measurements name a number that is no label, and no
    label that is not also a number.

    ValueError is raised if `given` is the state's own labels in another order.

    Args:
        labels: the state's own wires, if it has any.
        given: what the user passed as `wires`, if anything.
        width: the number of the state's wires.
        operators, measurements: the user's circuit, which shows how the user names the wires.
    """
    acted_on = {wire for operator in operators for wire in operator.wires}
    measured = {wire for measurement in measurements for wire in measurement.wires}
    named = acted_on | measured
    if given is not None:
        given = as_named(given, named)
        if labels and given != labels and set(given) == set(labels):
            raise ValueError(
                f"The state was found on the wires {labels}, in this order, so wires={given} would "
                "permute it. Leave wires out. If you mean to permute it, drop its labels by "
                "MPS(state.tensors)."
            )
        return given
    if labels is None:
        return as_named(range(width), named)

    labels = as_named(labels, named)
    numbers = set(range(width))
    named_labels = named.intersection(labels)
    strays = sorted((numbers & named).difference(labels))  # site numbers that are no labels
    if not strays or not named_labels <= numbers:
        return labels
    # With labels 1 to 4, wire 0 may be an ancilla, unless it is measured with no gate on it.
    if named_labels and acted_on.issuperset(strays):
        warnings.warn(
            f"The state has the wires {labels}, and the circuit also acts on {strays}. "
            f"Its wires are taken for the site numbers 0 to {width - 1}. Say so by "
            f"wires=range({width}), or give wires=state.wires if those others start in |0>.",
            stacklevel=2,
        )
    return range(width)


@lru_cache(maxsize=2 * len(_PRECISIONS))
def _held_target(plan: Plan, dtype: torch.dtype) -> list[torch.Tensor]:
    """Return a plan's target as the tensors that a layer stores in `dtype`.

    The list is empty if that precision cannot hold the state.
    """
    target, _ = request_of(plan)
    cell = [stored_tensor(standard(tensor)) for tensor in target.cell]
    try:
        regauged = cast_cell(cell, target.length, not target.is_open, dtype)
    except ValueError:
        return []
    return [tensor.to(dtype) for tensor in regauged or cell]


def _is_target(state: MPS, plan: Plan) -> bool:
    """Tell whether a state is a plan's target, exactly or cast to one of torch's precisions."""
    target, _ = request_of(plan)
    if frozen(state).digest == target.digest:
        return True
    cell = [stored_tensor(as_numpy(tensor).astype(complex)) for tensor in cell_of(state)]
    if [tensor.shape[:3] for tensor in cell] != [tensor.shape for tensor in target.cell]:
        return False
    for dtype in _PRECISIONS:
        # Earlier releases rounded the tensors as they were, whatever their gauge.
        rounded = [stored_tensor(standard(tensor)).to(dtype) for tensor in target.cell]
        if _are_equal(cell, rounded):
            return True
    return any(_are_equal(cell, _held_target(plan, dtype)) for dtype in _PRECISIONS[1:])


def _are_equal(cell: Sequence[torch.Tensor], other: Sequence[torch.Tensor]) -> bool:
    """Tell whether tensors in double precision have the very numbers of others."""
    return len(cell) == len(other) and all(torch.equal(a, b.double()) for a, b in zip(cell, other))


def _are_stored_target(tensors: Sequence[torch.Tensor], plan: Plan) -> bool:
    """Tell whether the tensors of a state_dict are those of a plan's target."""
    target, _ = request_of(plan)
    state = None
    with suppress(ValueError):  # they make no such state, as when a ring's meet an open chain
        state = stored_state(tensors, target.length, periodic=not target.is_open)
    return state is not None and _is_target(state, plan)


def check_stored_angles(
    plan: Plan, cnots: torch.Tensor, state: dict[str, Any], prefix: str
) -> None:
    """Refuse a state_dict whose angles belong to other CNOTs than a layer's.

    If it holds the tensors of the plan's target, the plan's own angles are put in their place.

    Args:
        plan: the layer's plan.
        cnots: the layer's layout, as (CNOT, control or target).
        state: the state_dict, which may be changed.
        prefix: what the layer's keys start with.
    """
    cnots = cnots.cpu()
    tensor_keys = [key for key in state if key.startswith(prefix + "tensors.")]
    if tensor_keys:
        tensors = [state.pop(key) for key in tensor_keys]
        if not _are_stored_target(tensors, plan):
            raise ValueError(
                "This state_dict has no angles, and the tensors of another state than this layer's "
                "plan. Load it into a layer with trainable=False, and train that layer's plan."
            )
        state[prefix + "angles"] = torch.tensor(plan.angles)
        state[prefix + "layout"] = cnots
    # A missing key is left for torch to report.
    layout = state.get(prefix + "layout", cnots)
    angles = state.get(prefix + "angles", plan.angles)
    if not torch.equal(layout.cpu(), cnots) or len(angles) != len(plan.angles):
        raise ValueError(
            f"This state_dict has {len(angles)} angles for a layout of {len(layout)} CNOTs, which "
            f"is not this layer's ({len(plan.angles)} and {len(cnots)}). Make the layer from the "
            "same plan, which layer.plan.save keeps."
        )


@stored_as("Preparation")
class Preparation:
    """Follows a plan for as long as the layer holds its target, and else plans by the options.

    Attributes:
        settings: the options of `mp.plan`, as the user's keywords.
        options: the same, parsed.
        given: the plan that the layer was made from, if any.
    """

    def __init__(self, settings: Mapping[str, Any], plan: Plan | None) -> None:
        self.settings = dict(settings)
        self.options = Options.parse(settings)
        self.given = plan
        self._found: Plan | None = None  # the last plan that was made for the layer's own state

    @property
    def layout(self) -> Plan | None:
        """The plan of `like=`, on whose CNOTs inputs are fitted, if there is one."""
        return self.settings.get("like")

    @property
    def _approximates(self) -> bool:
        """Whether the options allow another state than the one given."""
        return self.options.is_budgeted or self.options.protocol == "approximate"

    def record(self, cell: Sequence[torch.Tensor]) -> Record:
        """Return what makes the prepared state differ from that of stored tensors, or of inputs."""
        plan = self.given
        if plan and (plan.error or self._approximates) and _are_stored_target(cell, plan):
            return plan_record(plan)
        if self._approximates:
            return options_record(self.options)
        return {}

    def check_trainable(self) -> None:
        """Refuse to train tensors that the circuit only approximates."""
        check_trainable(self.options)
        if self._approximates or (self.given and self.given.error):
            raise ValueError(
                "This plan only approximates its tensors, so they get no gradient. Train the "
                "circuit by trainable='angles', or give the layer the tensors in place of the plan."
            )

    def of_sample(self, state: MPS) -> MPS | Plan:
        """Return the state itself, or its plan if the options only approximate it.

        An exact plan is not made until gates are asked for. ValueError is raised for tensors that
        train but would only be approximated.
        """
        if trains(state):
            self.check_trainable()
        if self._approximates:
            return remembered(frozen(state), self.options)
        return state

    def of_own(self, state: MPS) -> MPS | Plan:
        """Return the source for a layer's own state: a known plan that has it as its target.

        Otherwise, and always for tensors that train, it is what `of_sample` returns. A new plan is
        kept in `_found`, so that its search is not repeated.
        """
        if not trains(state):
            for known in (self.given, self._found):
                if known is not None and _is_target(state, known):
                    return known
        source = self.of_sample(state)
        self._found = source if isinstance(source, Plan) else None
        return source
