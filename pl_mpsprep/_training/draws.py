"""Random draws under activation checkpointing.

`torch.utils.checkpoint` runs a function again during `backward()`, and mixes what the two runs
computed. It rewinds only torch's generator, which shots and samples do not come from. A second run
would draw others, and the gradient would belong to neither.
"""

from typing import Any

import numpy as np
import torch

_NO_BACKWARD_PASS = -1  # torch's id of the running pass, when there is none


def is_repeatable(seed: Any) -> bool:
    """Tell whether a seed gives the same numbers each time that it is used."""
    with_state = np.random.Generator, np.random.BitGenerator, np.random.RandomState
    return seed is not None and not isinstance(seed, with_state)


def refuse_redrawing(what: str) -> None:
    """Raise if torch is running a forward pass again, within a backward pass."""
    is_in_backward = torch._C._current_graph_task_id() != _NO_BACKWARD_PASS
    if is_in_backward and torch.is_grad_enabled():
        raise RuntimeError(
            f"torch.utils.checkpoint runs this call again, and it would draw other {what}, so the "
            "gradient would not be that of its value. Call it outside the checkpointed function."
        )
