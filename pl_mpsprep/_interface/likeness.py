"""The option `like`, where the plan has the state's labels in another order.

It goes by site, so that the new angles are a row of the given plan. That suits the same chain under
other names, but not a similar state whose sites were reordered. Only the user knows which it is.
"""

import warnings
from collections.abc import Mapping
from typing import Any

from pl_mpsprep._interface.plan import Plan
from pl_mpsprep._state.mps import MPS


def warn_if_laid_by_site(keywords: Mapping[str, Any], state: MPS) -> None:
    """Warn if the CNOTs of `like` will join other labels of a state than they do in their plan."""
    like = keywords.get("like")
    if not isinstance(like, Plan) or like.wires is None or state.wires is None:
        return
    if like.wires != state.wires and set(like.wires) == set(state.wires):
        warnings.warn(
            "like= has the state's wires in another order, and is laid site by site. To go by "
            "label, find the state with wires=like.wires, or give the plan as guess= with a "
            "budget. To go by site without this warning, give MPS(state.tensors).",
            stacklevel=3,
        )
