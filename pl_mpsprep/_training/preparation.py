"""What prepares a layer's state, as tensors or as gates, and the wires that it goes on."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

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
from pl_mpsprep._training.chains import angled_chain
from pl_mpsprep._training.module import stored_state
from pl_mpsprep._types import Labels

_PRECISIONS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)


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


def source_template(source: Source, **options: Any) -> Operator:
    """Return what prepares a source on the wires 0, 1, …. The options apply to a bare state."""
    wires = range(source.num_wires)
    with unrecorded():
        if isinstance(source, Angled):
            return MPSAnsatz(source.angles, source.plan._labelled(None), wires)
        options = options if isinstance(source, MPS) else {}
        return MPSStatePrep(source._labelled(None), wires, **options)


@lru_cache(maxsize=4)
def _approximate_state(plan: Plan) -> MPS:
    return MPS(prepared_chain([source_template(plan)], plan.num_wires))


def source_state(source: Source) -> MPS | None:
    """Return the state that a source prepares, or None if its angles make too large a bond."""
    if isinstance(source, Angled):
        checked_angles(source.angles, source.plan)
        return angled_chain(ansatz_of(source.plan), source.angles)
    if isinstance(source, MPS):
        return source
    is_approximate = source.protocol == "approximate"
    return _approximate_state(source) if is_approximate else thawed(state_of(source))


def site_labels(source: Source | None, wires: Labels) -> Labels:
    """Return the label of each site of `source_state`, given those of the source's wires."""
    if isinstance(source, Angled) and ansatz_of(source.plan).order:
        return tuple(wires[wire] for wire in ansatz_of(source.plan).order)
    return wires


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
    """
    if given is not None:
        if labels and given != labels and set(given) == set(labels):
            raise ValueError(
                f"The state was found on the wires {labels}, in this order, so wires={given} would "
                "permute it. Leave wires out. If you mean to permute it, drop its labels by "
                "MPS(state.tensors)."
            )
        return given
    if labels is None:
        return range(width)
    acted, numbers = {wire for one in operators for wire in one.wires}, set(range(width))
    named = acted.union(*(one.wires for one in measurements))
    strays = sorted((numbers & named).difference(labels))
    if not strays or (named - numbers).intersection(labels):
        return labels
    # With labels 1 to 4, wire 0 may be an ancilla, unless it is measured with no gate on it.
    if named.intersection(labels) and set(strays).issubset(acted):
        warnings.warn(
            f"The state has the wires {labels}, and the circuit also acts on {strays}. "
            f"Its wires are taken for the site numbers 0 to {width - 1}. Say so by "
            f"wires=range({width}), or give wires=state.wires if those others start in |0>.",
            stacklevel=2,
        )
    return range(width)


def _is_target(state: MPS, plan: Plan) -> bool:
    """Tell whether a state is a plan's target, or what a cast has made of it."""
    target, cell = request_of(plan)[0], [as_numpy(tensor) for tensor in cell_of(state)]

    def cast(tensor: Any, dtype: torch.dtype) -> Any:
        parts = torch.view_as_real(torch.tensor(standard(tensor)))
        return torch.view_as_complex(parts.to(dtype).double())

    return frozen(state).digest == target.digest or any(
        len(cell) == len(target.cell)
        and all(np.array_equal(own, cast(given, dtype)) for own, given in zip(cell, target.cell))
        for dtype in _PRECISIONS
    )


def check_stored_angles(
    plan: Plan, cnots: torch.Tensor, state: dict[str, Any], prefix: str
) -> None:
    """Refuse to load the angles of other CNOTs. The plan's target stands for its own angles."""
    own, target = cnots.cpu(), request_of(plan)[0]
    if names := [name for name in state if name.startswith(prefix + "tensors.")]:
        held = None
        with suppress(ValueError):  # as when a ring's tensors meet an open chain
            held = stored_state(map(state.pop, names), target.length, not target.is_open)
        if not (held and _is_target(held, plan)):
            raise ValueError(
                "This state_dict has no angles, and the tensors of another state than this layer's "
                "plan. Load it into a layer with trainable=False, and train that layer's plan."
            )
        state.update({prefix + "angles": torch.tensor(plan.angles), prefix + "layout": own})
    layout, angles = state.get(prefix + "layout", own), state.get(prefix + "angles", plan.angles)
    if not torch.equal(layout.cpu(), own) or len(angles) != len(plan.angles):
        raise ValueError(
            f"This state_dict has {len(angles)} angles for a layout of {len(layout)} CNOTs, which "
            f"is not this layer's ({len(plan.angles)} and {len(own)}). Make the layer from the "
            "same plan, which layer.plan.save keeps."
        )


@stored_as("Preparation")
class Preparation:
    """Follows a plan for as long as the layer holds its target, and else plans by the options."""

    def __init__(self, settings: Mapping[str, Any], plan: Plan | None) -> None:
        self.settings, self.options, self.given = dict(settings), Options.parse(settings), plan
        self._found: Plan | None = None

    @property
    def _approximates(self) -> bool:
        """Whether the options allow another state than the one given."""
        return self.options.is_budgeted or self.options.protocol == "approximate"

    def check_trainable(self) -> None:
        """Refuse to train tensors that the circuit only approximates."""
        check_trainable(self.options)
        if self._approximates or (self.given and self.given.error):
            raise ValueError(
                "This plan only approximates its tensors, so they get no gradient. Train the "
                "circuit by trainable='angles', or give the layer the tensors in place of the plan."
            )

    def of_sample(self, state: MPS) -> MPS | Plan:
        """Return the source for a state. Exact options need no plan until gates are asked for."""
        if trains(state):
            self.check_trainable()
        return remembered(frozen(state), self.options) if self._approximates else state

    def of_own(self, state: MPS) -> MPS | Plan:
        """Return the source for a layer's own state. A search's plan stays with the layer."""
        for known in () if trains(state) else filter(None, (self.given, self._found)):
            if _is_target(state, known):
                return known
        source = self.of_sample(state)
        self._found = source if isinstance(source, Plan) else None
        return source
