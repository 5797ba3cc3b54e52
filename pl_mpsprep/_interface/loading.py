"""From samples to what prepares them. Each is compressed and fitted once, by its content."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

from pl_mpsprep._circuit.budget import Cost, loss_of
from pl_mpsprep._interface.plan import Plan, ansatz_of, once, planned, state_of
from pl_mpsprep._interface.template import check_trainable
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.features import loaded
from pl_mpsprep._mps.tensors import NEGLIGIBLE, as_numpy, noise_of
from pl_mpsprep._mps.value import MPS, frozen, thawed
from pl_mpsprep._planning.options import Options


@dataclass(frozen=True)
class Loading:
    """How rows of features are compressed, and fitted under a budget or on the `layout` of like=.

    Each method also takes what the rows were `given` as, which tells their precision.
    """

    max_bond: int | None
    max_error: float | None
    options: Options
    layout: Plan | None = field(default=None, compare=False, repr=False)

    def chain(self, vector: Any) -> MPS:
        """Return the tensors of a compressed vector. Levels that `max_error` emptied stay out."""
        return MPS.from_vector(vector, self.max_bond, NEGLIGIBLE**2 if self.max_error else None)

    def _each(
        self, rows: torch.Tensor, given: Any, make: Callable[[Array], Sequence[Any]]
    ) -> list[Any]:
        """Return what `make` does of the compressed rows, which it gets only if they are new."""

        def made(places: list[int]) -> Sequence[Any]:
            return make(as_numpy(loaded(rows[places], self.max_bond, self.max_error, given)))

        kind = self, rows.dtype, noise_of(given)
        return once([row.tobytes() for row in as_numpy(rows)], kind, made)

    def vectors(self, rows: torch.Tensor, given: Any) -> torch.Tensor:
        """Return each row compressed and normalised, and under a budget as its gates make it."""
        if self.options.is_budgeted:
            return self.prepared(self.fits(rows, given))
        if rows.requires_grad:
            return loaded(rows, self.max_bond, self.max_error, given)
        return torch.from_numpy(
            np.stack(self._each(rows, given, lambda new: [*map(np.array, new)]))
        )

    def fits(self, rows: torch.Tensor, given: Any) -> list[Any]:
        """Return for each row its angles on the layout, or without one its plan."""
        if rows.requires_grad and torch.is_grad_enabled():
            check_trainable(self.options)
        if not self.layout:
            return self._each(rows, given, lambda new: [*map(self._plan, new)])
        if rows.shape[1] != 1 << self.layout.num_wires:
            raise ValueError(
                f"like= is a plan on {self.layout.num_wires} wires, but wires has "
                f"{rows.shape[1].bit_length() - 1}."
            )
        fits = np.stack(self._each(rows, given, partial(self._angles, self.layout)))
        self._check_limits(self.layout, fits[:, -1])
        return list(fits[:, :-1])

    def prepared(self, fits: Sequence[Any]) -> torch.Tensor:
        """Return the vector that each fit prepares."""
        if self.layout:
            return torch.from_numpy(ansatz_of(self.layout).states(np.stack(fits)))
        vectors = [thawed(state_of(plan)).to_vector(padded=True) for plan in fits]
        return torch.from_numpy(np.stack(vectors))

    def _plan(self, vector: Array) -> Plan:
        return planned(frozen(self.chain(vector)), self.options)

    def _angles(self, layout: Plan, vectors: Array) -> list[Array]:
        """Return each vector's angles, followed by their fidelity."""
        from pl_mpsprep._planning.encoding import encoded  # numba is slow to load

        like = ansatz_of(layout).gates(layout.angles)
        return [*map(np.append, *encoded(vectors, like, self.options.effort))]

    def _check_limits(self, layout: Plan, fidelities: Array) -> None:
        if not (limits := self.options.limits):
            return
        counted, worst = layout.resources(), int(fidelities.argmin())
        cost = Cost(loss_of(fidelities[worst]), counted.cnot_count, counted.cnot_depth)
        if not self.options.budget.allows(cost):
            raise ValueError(
                f"On the layout of like=, with {cost.cnots} CNOTs at depth {cost.depth}, sample "
                f"{worst} has fidelity {fidelities[worst]:.6g}. That misses {limits}; loosen it."
            )
