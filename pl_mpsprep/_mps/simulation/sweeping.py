"""Apply sweeps of gates to a chain, cut its bonds, and bound the error.

The chain is left-canonical before its *centre*, and right-canonical after it. A sweep takes the
centre from left to right, and the chain is mirrored for the next.

A cut projects the sites on the left of its bond, which no later gate of its sweep touches. So a
sweep's cuts commute with its later gates and are nested, and the weight w that they lose is exactly
1 - fidelity with the uncut sweep. That is the angle arcsin √w between two states. Angles obey the
triangle inequality, so their sum over the sweeps bounds the angle to the true state. The sum of the
weights would be no bound: small steps in time lose the same part again and again, in phase.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from pl_mpsprep._linalg import Array, apply_on, dagger, joined, svd
from pl_mpsprep._mps.canonical import (
    MAX_BOND,
    carried_into,
    largest_bond,
    move_centre,
    right_canonical,
)
from pl_mpsprep._mps.compression import RankRule, compressed_chain, within
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._mps.simulation.gates import Gate, mpo_of
from pl_mpsprep._mps.simulation.schedule import Sweep, fused, sweeps_of
from pl_mpsprep._workers import tracked

_DEFAULT_BOND = 256  # the limit without a max_bond, on a chain that could outgrow MAX_BOND
_FAINT = 1e-13  # a smaller Schmidt value is rounding
_SLIGHT = 1e-10  # the weight that any cut may drop once the cap has made the state inexact
_RESOLVED = 1e-13  # the least weight that a Gram matrix tells from its rounding
_SMALL_BLOCK = 2**14  # entries, up to which a gate's sites are joined without a look at its MPO
_MAX_ENTRIES = 2**26  # of one tensor, or 1 GiB


class _Chain:
    """A normalised chain with a centre, under gates. No bond may grow beyond `limit`."""

    def __init__(self, rights: Sequence[Array], limit: int) -> None:
        self.sites = list(rights)
        self.centre = 0
        self.limit = limit
        self.lost = 0.0  # the weight that this sweep has cut off
        self.cuts = 0  # that this sweep has made
        self.is_coarse = False  # whether its cuts may drop more than `_RESOLVED`

    def mirror(self) -> None:
        """Count the sites from the other end."""
        self.sites = mirrored(self.sites)
        self.centre = len(self.sites) - 1 - self.centre

    def swept(self, sweep: Sweep, rule: RankRule, *, is_coarse: bool) -> float:
        """Apply a sweep, with ranks by a rule that numbers its cuts. Return the weight lost."""
        self.lost = 0.0
        self.cuts = 0
        self.is_coarse = is_coarse
        for matrix, (site,), _ in sweep.local:
            self.sites[site] = matrix @ self.sites[site]
        for gate in sweep.joint:
            self._apply(gate, rule)
        return self.lost

    def _apply(self, gate: Gate, rule: RankRule) -> None:
        """Apply a gate to its sites joined into one, or as an MPO if that takes less memory."""
        span = gate.span
        self._move_centre(min(max(self.centre, span[0]), span[-1]))
        sites = self.sites[span.start : span.stop]
        entries = len(sites[0]) * 2 ** len(span) * sites[-1].shape[2]
        if entries > _SMALL_BLOCK and len(span) > len(gate.wires):
            mpo = mpo_of(gate)
            by_mpo = max(site.size * tensor.size // 4 for site, tensor in zip(sites, mpo))
            if by_mpo < entries:
                _check_entries(by_mpo, gate)
                self._apply_mpo(mpo, span, rule)
                return
        _check_entries(entries, gate)
        self._apply_joined(gate, rule)

    def _apply_joined(self, gate: Gate, rule: RankRule) -> None:
        """Join a gate's sites, apply it, and split them again. The centre is among them."""
        span = gate.span
        block = reduce(joined, self.sites[span.start : span.stop])
        left, levels, right = block.shape
        matrix, wires, controls = gate.within(span)
        columns = apply_on(matrix, wires, block.swapaxes(0, 1).reshape(levels, -1), controls)
        rest = columns.reshape(levels, left, right).swapaxes(0, 1)
        for site in span[:-1]:
            rest = self._split(site, rest.reshape(2 * len(rest), -1), rule)
        self.sites[span[-1]] = rest.reshape(-1, 2, right)
        self.centre = span[-1]

    def _apply_mpo(self, mpo: list[Array], span: range, rule: RankRule) -> None:
        """Multiply some sites by an MPO, restore the gauge, and cut. The centre is among them."""
        self.centre = span[-1]
        for site, tensor in zip(reversed(span), reversed(mpo)):
            product = np.einsum("apqb,lqr->alpbr", tensor, self.sites[site])
            self.sites[site] = product.reshape(len(tensor) * len(self.sites[site]), 2, -1)
        self._move_centre(span[0])
        carry = np.eye(len(self.sites[span[0]]))
        for site in span[:-1]:
            carry = self._split(site, carried_into(carry, self.sites[site]), rule)
        self.sites[span[-1]] = np.tensordot(carry, self.sites[span[-1]], 1)
        self.centre = span[-1]

    def _split(self, site: int, matrix: Array, rule: RankRule) -> Array:
        """Make a site of the rows (left, physical) of the centre. Return the rest, after a cut."""
        basis, squares = _left_levels(matrix, is_coarse=self.is_coarse)
        weights = (1 - self.lost) * squares / squares.sum()
        self.cuts += 1
        rank = max(1, rule(self.cuts, weights, self.lost))
        if rank > self.limit:
            raise ValueError(
                f"The circuit makes a bond of {rank}, above the limit of {self.limit}. Give "
                f"max_bond, of up to {MAX_BOND}, to raise the limit or to cut the bonds back; "
                "truncation_error then bounds the loss. A larger max_error also needs less."
            )
        self.lost += weights[rank:].sum()
        self.sites[site] = basis[:, :rank].reshape(-1, 2, rank)
        rest = dagger(basis[:, :rank]) @ matrix
        return rest / np.linalg.norm(rest)

    def _move_centre(self, target: int) -> None:
        """Change the gauge, so that the centre is at a site."""
        move_centre(self.sites, self.centre, target)
        self.centre = target


def _left_levels(matrix: Array, *, is_coarse: bool) -> tuple[Array, Array]:
    """Return the left singular vectors, and the squares of the values that are not rounding.

    The Gram matrix gives them sooner, but only to half the digits.
    """
    if is_coarse:
        squares, basis = np.linalg.eigh(matrix @ dagger(matrix))
        falling = squares[::-1][: min(matrix.shape)]
        return basis[:, ::-1], falling[falling > 0]
    basis, values, _ = svd(matrix)
    return basis, values[values > _FAINT * values[0]] ** 2


def _check_entries(entries: int, gate: Gate) -> None:
    """Refuse a gate that would make too large a tensor."""
    if entries > _MAX_ENTRIES:
        raise ValueError(
            f"A gate on {len(gate.support)} wires, which reaches over {len(gate.span)} sites, "
            "would not fit in memory at this bond. Give a smaller max_bond, build the gate from "
            "smaller ones, or put its wires side by side in wires."
        )


def _bond_limit(start: Sequence[Array], max_bond: int | None) -> int:
    """Return the bond above which a circuit is refused, before it takes hours to fill memory."""
    largest_possible = 2 ** (len(start) // 2)
    if max_bond is not None or largest_possible <= MAX_BOND:
        return MAX_BOND
    return max(_DEFAULT_BOND, largest_bond(start))


def _angle(weight: float) -> float:
    """Return the angle between two states whose fidelity is 1 - weight."""
    return math.asin(math.sqrt(min(weight, 1.0)))


def simulated(
    start: Sequence[Array], gates: Iterable[Gate], max_bond: int | None, max_error: float | None
) -> tuple[list[Array], float]:
    """Return what gates make of a normalised, right-canonical chain of qubits, with its phase.

    With it comes an upper bound on 1 - fidelity with the true state. Each sweep may take an even
    share of the angle that `max_error` has left, and `max_bond` wins over that. Without a
    `max_error` the state is exact until the cap first cuts it.

    Raises:
        ValueError: if a bond or a gate outgrows its limit.
    """
    sweeps = sweeps_of(fused(gates), len(start))
    chain = _Chain(start, _bond_limit(start, max_bond))
    allowed_angle = _angle(max_error or 0.0)
    angle = 0.0
    for number, sweep in enumerate(tracked(sweeps, "Applying gates", "sweep")):
        share = max(0.0, allowed_angle - angle) / (len(sweeps) - number)
        cuts = sum(len(gate.span) - 1 for gate in sweep.joint)
        allowed_weight = math.sin(share) ** 2
        if max_error is None and angle > 0:  # or the faintest values would fill every bond
            allowed_weight = cuts * _SLIGHT
        rule = within(cuts, max_bond, allowed_weight)
        angle += _angle(chain.swept(sweep, rule, is_coarse=allowed_weight > cuts * _RESOLVED))
        chain.mirror()
    if len(sweeps) % 2:
        chain.mirror()
    sites = chain.sites
    if max_bond is not None and largest_bond(sites) > max_bond:  # the start's, which no gate cut
        sites, lost = compressed_chain(right_canonical(sites), within(1, max_bond, None))
        angle += _angle(lost)
    return sites, math.sin(min(angle, math.pi / 2)) ** 2
