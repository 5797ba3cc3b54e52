"""What prepares a layer's state: as tensors for a state vector, or as gates for other devices."""

import hashlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._interface.plan import Plan, remembered, request_of, state_of
from pl_mpsprep._interface.template import MPSStatePrep, check_trainable
from pl_mpsprep._mps.features import loaded
from pl_mpsprep._mps.tensors import as_numpy, noise_of
from pl_mpsprep._mps.value import MPS, cell_of, frozen, thawed, trains
from pl_mpsprep._planning.options import Options
from pl_mpsprep._training.chains import prepared_chain
from pl_mpsprep._training.gates import MatrixCircuit
from pl_mpsprep._training.reading import read

_CACHED_NUMBERS = 1 << 24
_PRECISIONS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)


def _gates(source: Plan | MPS, **options: Any) -> MatrixCircuit:
    with unrecorded():
        return read([MPSStatePrep(source, range(source.num_wires), **options)])


@lru_cache(maxsize=4)
def _approximate_state(plan: Plan) -> MPS:
    return MPS(prepared_chain(_gates(plan).gates, plan.num_wires))


def _is_for(plan: Plan, state: MPS) -> bool:
    """Tell whether a state is a plan's target, or what a cast has made of it."""
    target, cell = request_of(plan)[0], [as_numpy(tensor) for tensor in cell_of(state)]

    def cast(tensor: Any, dtype: torch.dtype) -> Any:
        return torch.view_as_complex(torch.view_as_real(torch.tensor(tensor)).to(dtype).double())

    return frozen(state).digest == target.digest or any(
        len(cell) == len(target.cell)
        and all(np.array_equal(own, cast(given, dtype)) for own, given in zip(cell, target.cell))
        for dtype in _PRECISIONS
    )


class Preparation:
    """Follows a plan for as long as the layer holds its target, and else plans by the options."""

    def __init__(self, options: Mapping[str, Any], plan: Plan | None, *, keeps: bool) -> None:
        """If it `keeps` its plan, a search is not repeated. That suits a layer's own state."""
        self._settings, self._options = dict(options), Options.parse(options)
        self._given, self._keeps = plan, keeps
        self._found: Plan | None = None

    @property
    def _approximates(self) -> bool:
        return self._options.is_budgeted or self._options.protocol == "approximate"

    @property
    def is_exact(self) -> bool:
        """Whether the state prepared is the very state given."""
        return not (self._approximates or (self._given and self._given.error))

    def check_trainable(self) -> None:
        """Refuse to train tensors that the circuit only approximates."""
        check_trainable(self._options)
        if not self.is_exact:
            raise ValueError(
                "This plan only approximates its tensors, so they get no gradient. Leave out "
                "trainable=True, or give the layer the tensors in place of the plan."
            )

    def _plan_of(self, state: MPS) -> Plan | None:
        """Return the plan to follow. Exact options need none until gates are asked for."""
        if trains(state):
            self.check_trainable()
            return None
        for known in filter(None, (self._given, self._found)):
            if _is_for(known, state):
                return known
        if not self._approximates:
            return None
        plan = remembered(frozen(state), self._options)
        self._found = plan if self._keeps else None
        return plan

    def tensors(self, state: MPS) -> MPS:
        """Return the state that the gates for a state prepare."""
        if (plan := self._plan_of(state)) is None:
            return state
        return (
            _approximate_state(plan) if plan.protocol == "approximate" else thawed(state_of(plan))
        )

    def gates(self, state: MPS, *, certain: bool) -> MatrixCircuit:
        """Return the gates for a state. If `certain`, a plan yet to be made has no herald."""
        if plan := self._plan_of(state):
            return _gates(plan)
        return _gates(state, **(self._settings | ({"min_success": 1} if certain else {})))


class Compressor:
    """Compresses rows of features, and remembers by their content those that need no gradient."""

    def __init__(self, limits: tuple[int | None, float | None]) -> None:
        self.limits, self._known, self._numbers = limits, dict[bytes, torch.Tensor](), 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Compressor, (self.limits,)

    def vectors(self, rows: torch.Tensor, given: Any) -> torch.Tensor:
        """Return each row compressed and normalised, at the precision in which it was `given`."""
        if rows.requires_grad:
            return loaded(rows, *self.limits, given)
        kind = f"{rows.dtype}{noise_of(given)}".encode()
        keys = [hashlib.blake2b(row.tobytes() + kind).digest() for row in as_numpy(rows)]
        known = {key: self._known[key] for key in keys if key in self._known}
        if new := [k for k, key in enumerate(keys) if key not in known]:
            fresh = dict(zip([keys[k] for k in new], loaded(rows[new], *self.limits, given)))
            known |= fresh
            if self._numbers < _CACHED_NUMBERS:
                self._known.update(fresh)
                self._numbers += len(new) * rows.shape[1]
        return torch.stack([known[key] for key in keys])
