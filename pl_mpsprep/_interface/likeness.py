"""The option `like`, where the plan has the state's labels in another order.

Its CNOTs may then keep their labels or their sites. The former suits a similar state whose sites
were reordered, and the latter the same chain under other names. So the nearer of the two is taken.
By label, the result's angles are no row of the given plan, so a warning tells of that choice. A
layer stores its layout by site, and warns if the labels would have won.
"""

import warnings
from collections.abc import Mapping
from typing import Any

from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit.network import OverLimit
from pl_mpsprep._interface.plan import Plan, plan_of, request_of
from pl_mpsprep._planning.options import Options
from pl_mpsprep._state.mps import MPS, frozen
from pl_mpsprep._synthesis.gates import Gates
from pl_mpsprep._types import Labels

_CLEARLY_NEARER = 1.001  # the factor on the fidelity that sites must gain, so that labels win ties


def by_label(gates: Gates, own: Labels, others: Labels) -> Gates:
    """Return gates on wires with their `own` labels, moved to where `others` has the same ones."""
    place = {label: wire for wire, label in enumerate(others)}
    own_order = gates.order or range(gates.width)
    order = tuple(place[own[wire]] for wire in own_order)
    return gates.along_order().laid_on(order)


def _layout_by_label(keywords: Mapping[str, Any], state: MPS) -> Plan | None:
    """Return the plan of `like` moved to a state's labels, or None if it is to go by site."""
    like = keywords.get("like")
    if not isinstance(like, Plan) or like.wires is None or state.wires is None:
        return None
    if like.wires == state.wires or set(like.wires) != set(state.wires):
        return None
    asked = Options.parse(keywords).connectivity
    gates = by_label(like._patterned, like.wires, state.wires)
    are_joined = (asked.joins(control, target, gates.width) for control, target in gates.cnots)
    if not (asked.allows_reordering or all(are_joined)):
        return None
    _, own_options = request_of(like)
    options = own_options if like.qubits else Options()  # a path stays, but a line need not
    try:
        moved = plan_of(gates, frozen(state), options)
        unmoved = plan_of(like._patterned, frozen(state), options)
    except (Refusal, OverLimit):
        return None
    if unmoved.fidelity > _CLEARLY_NEARER * moved.fidelity:
        return None
    return moved._labelled(state.wires)


def with_layout_moved(keywords: Mapping[str, Any], state: MPS) -> dict[str, Any]:
    """Return the keywords of `plan`, with any `like` such that it meets a state site by site."""
    moved = _layout_by_label(keywords, state)
    if moved is None:
        return dict(keywords)
    warnings.warn(
        "like= has the state's wires in another order, and is laid by label. So the new plan's "
        "angles do not suit the plan of like=. For angles that do, find the state with "
        "wires=like.wires, or go by site with MPS(state.tensors).",
        stacklevel=3,
    )
    return {**keywords, "like": moved}


def warn_if_laid_by_site(keywords: Mapping[str, Any], state: MPS) -> None:
    """Warn, for a layer, if `plan` would lay `like` on a state by label."""
    if _layout_by_label(keywords, state) is not None:
        warnings.warn(
            "like= has the state's wires in another order, and a layer lays it site by site. "
            "To lay it by label, make the layer from mp.plan(state, like=…), or find the state "
            "with wires=like.wires.",
            stacklevel=3,
        )
