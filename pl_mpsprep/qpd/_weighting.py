"""Weighting: from what an experiment's circuits gave to the value of each term.

A run gives *readings*, with the axes (circuit, row, column, output).

    row       0 holds the values. With shots, the others hold deviations, whose squares add up to
              each value's variance.
    column    0 is the circuit itself. Each other is the difference of a couple of its probes.
    output    each observable, and last the share of the shots that passed every projection.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from pl_mpsprep._linalg import Array
from pl_mpsprep._pickling import stored_as
from pl_mpsprep.qpd._pairs import NO_CIRCUIT


@stored_as("Weighting")
@dataclass(frozen=True, eq=False)
class Weighting:
    """How the terms' values follow from those of some circuits, which terms may share.

    Attributes:
        which: each term's circuit, or `NO_CIRCUIT` if its value is 0.
        outside: the factor on each term's value from the pairs that are not in its circuit.
        norms: the squared norm of each circuit's own pairs.
        coefficients: (term, column), the weight of each column of readings in a term's value.
    """

    which: Array
    outside: Array
    norms: Array
    coefficients: torch.Tensor

    @classmethod
    def without_probes(cls, which: Array, outside: Array, norms: Array) -> "Weighting":
        """Return the weighting for readings with only the column of the circuits themselves."""
        return cls(which, outside, norms, torch.ones(len(which), 1, dtype=torch.float64))

    @classmethod
    def of_one_term(cls) -> "Weighting":
        """Return the weighting for a state without corrections: one term, and one circuit."""
        return cls.without_probes(which=np.zeros(1, int), outside=np.ones(1), norms=np.ones(1))

    def with_probes(self, coefficients: torch.Tensor) -> "Weighting":
        """Return the weighting for readings that have the columns of some `Probes` too."""
        return replace(self, coefficients=coefficients)

    @property
    def circuit_count(self) -> int:
        """The number of distinct circuits."""
        return len(self.norms)

    def per_circuit(self, amounts: Array) -> Array:
        """Given an amount for each term, return for each circuit the sum over its terms."""
        slots = self.which - NO_CIRCUIT  # so slot 0 gathers the terms that have no circuit
        return np.bincount(slots, amounts, self.circuit_count + 1)[1:]

    def term_values(self, row: torch.Tensor) -> torch.Tensor:
        """Return values as (term, observable), from a row of readings: (circuit, column, output).

        They are linear in the row, so a row of deviations gives the terms' deviations.
        """
        # As an index, NO_CIRCUIT picks the zeros at the end.
        with_zeros = torch.cat([row, torch.zeros_like(row[:1])])
        by_term = with_zeros[self.which, :, :-1]
        weights = self.coefficients * torch.tensor(self.outside)[:, None]
        return (by_term * weights[:, :, None]).sum(dim=1)

    def circuit_values(self, term_values: Array) -> Array:
        """Undo `term_values`: return each circuit's own values, as (circuit, observable)."""
        circuits, first_terms = np.unique(self.which, return_index=True)
        first_terms = first_terms[circuits != NO_CIRCUIT]
        return term_values[first_terms] / self.outside[first_terms, None]


@stored_as("ShotErrors")
class ShotErrors(NamedTuple):
    """Rows of deviations, as (circuit, row, column, output), with their weighting."""

    weighting: Weighting
    deviations: torch.Tensor


class Readings(NamedTuple):
    """What the circuits of one experiment gave, as (circuit, row, column, output)."""

    weighting: Weighting
    numbers: torch.Tensor

    def term_values(self) -> torch.Tensor:
        """Return this experiment's part of each value, as (term, observable)."""
        return self.weighting.term_values(self.numbers[:, 0])

    def shot_errors(self) -> ShotErrors:
        """Return the rows of deviations."""
        return ShotErrors(self.weighting, self.numbers[:, 1:])

    def has_passing_shots(self) -> bool:
        """Tell whether any shot of any circuit or probe passed all its projections."""
        passed_shares = self.numbers[:, 0, :, -1]
        return bool(passed_shares.any())
