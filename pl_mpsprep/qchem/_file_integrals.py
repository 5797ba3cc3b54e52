"""Make the lines of an FCIDUMP file into integrals, if they are whole and those of real orbitals.

Real orbitals have (pq|rs) = (qp|rs) = (rs|pq), so an integral has up to eight equals, and a file
may state only one. Complex orbitals, such as plane waves, can have real integrals too, but then
(qp|rs) differs from (pq|rs), and is often left out for being zero. A file does not say which it
means by a missing line, so that is told from the lines that it has.

The errors are clauses, for `_fcidump.naming`.
"""

from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep.qchem._fcidump import UNRESTRICTED, Entries, Header
from pl_mpsprep.qchem._integrals import Integrals

_ROUNDING = 1e-6  # by which two lines may differ on one integral
_MOST = 0.75  # the share of lines with a stated conjugate, above which none is left out on purpose

_LACKS_SYMMETRY = (
    "so its integrals lack the symmetry of real orbitals. It must be whole, restricted, Hermitian "
    "and in the chemists' order, and its orbitals not complex, as plane waves are"
)


class Contents(NamedTuple):
    """What the lines of a file say."""

    integrals: Integrals
    levels: Array  # the orbitals' energies, or zeros
    doubts: list[str]  # clauses about the file


def contents(header: Header, entries: Entries) -> Contents:
    """Return a file's integrals, and refuse one that is cut off or lacks their symmetries."""
    p, q, r, s = entries.indices.T
    is_constant = p == 0
    if is_constant.sum() > 1:  # Molpro ends the block of each spin with such a line
        raise ValueError(f"by its several lines with the indices 0 0 0 0, {UNRESTRICTED}")

    # One table, under the file's own indices, holds every kind of line and its eight equals.
    equals = [(*left, *right) for left in ((p, q), (q, p)) for right in ((r, s), (s, r))]
    equals += [(*place[2:], *place[:2]) for place in equals]
    table = np.zeros((header.orbitals + 1,) * 4)
    for place in equals:
        table[place] = entries.values
    is_stated = np.zeros(table.shape, bool)
    is_stated[p, q, r, s] = True
    found = Integrals(table[0, 0, 0, 0], table[1:, 1:, 0, 0], table[1:, 1:, 1:, 1:])

    _check_whole(found, is_stated, ends_with_constant=bool(is_constant[-1:].any()))
    is_overwritten = np.zeros(len(p), bool)
    for place in equals:
        is_overwritten |= np.abs(table[place] - entries.values) > _ROUNDING
    if is_overwritten.any():
        raise ValueError(
            f"it has two values for the integral {entries.indices[is_overwritten][0]} and its "
            f"equals, {_LACKS_SYMMETRY}"
        )
    sizeable = entries.indices[np.abs(entries.values) > _ROUNDING]
    _check_partners(sizeable, is_stated, header.is_general)
    _check_exchange(found.two, is_stated[1:, 1:, 1:, 1:])

    doubts = []
    if not is_constant.any():
        doubts.append("has no line 0 0 0 0, so its constant is taken as 0; it may be cut off")
    elif not is_constant[-1] and not _diagonals(is_stated).all():
        doubts.append(
            "lacks some diagonal integrals and does not end with the constant; it may be cut off"
        )
    if _seems_in_physicists_order(found.two):
        doubts.append(
            "has every exchange integral above the Coulomb one, as in the physicists' order; it "
            "is read in the chemists' order, (pq|rs)"
        )
    return Contents(found, table[1:, 0, 0, 0], doubts)


def _diagonals(is_stated: Array) -> Array:
    """Tell for each orbital whether h_pp is stated, and in a second row whether (pp|pp) is."""
    p = np.arange(1, len(is_stated))
    return np.array([is_stated[p, p, 0, 0], is_stated[p, p, p, p]])


def _between_two(matrix: Array) -> Array:
    """Return the entries of a matrix that are off its diagonal."""
    return matrix[~np.eye(len(matrix), dtype=bool)]


def _check_whole(found: Integrals, is_stated: Array, ends_with_constant: bool) -> None:
    """Refuse a file that can be told to be cut off."""
    if found.two.any() and not found.one.any():
        raise ValueError("it seems cut off, as it has no one-electron integrals")
    if ends_with_constant:  # which most programs write last
        return
    has_level = is_stated[1:, 0, 0, 0]
    # A lattice's sites have no exchange, and may lack diagonal integrals. Other orbitals have
    # them, and a cut takes those of the last orbital, or of the first if the lines run backwards.
    is_lattice = not _between_two(np.einsum("pqqp->pq", found.two)).any()
    has_both_ends = _diagonals(is_stated)[:, [0, -1]].all()
    is_in_one = is_stated[1:, 1:, 0, 0].any(axis=0) | is_stated[1:, 1:, 0, 0].any(axis=1)
    if not found.two.any():
        lacking = "two-electron integrals"
    elif not (is_in_one.all() if is_lattice else has_both_ends):
        lacking = "some orbitals' integrals"
    elif has_level.any() and not has_level.all() and not is_stated[0, 0, 0, 0]:
        lacking = "some orbitals' energies"
    else:
        return
    raise ValueError(
        f"it seems cut off, as it lacks {lacking} and does not end with the constant. If it is "
        "whole, end it with that line, such as `0.0 0 0 0 0`"
    )


def _has_one_order(first: Array, second: Array) -> bool:
    """Tell whether one index is never above the other, or never below it."""
    return bool((first <= second).all() or (first >= second).all())


def _check_partners(indices: Array, is_stated: Array, is_general: bool) -> None:
    """Refuse a file that spells out equal integrals, and yet leaves out the partner of a line.

    A program that writes (qp|sr) beside (pq|rs) makes no use of symmetry, so what it omits is zero.
    One that keeps each pair of indices in one order does use it, whatever else it repeats.
    """
    p, q, r, s = indices.T
    is_either = is_stated | is_stated.transpose(2, 3, 0, 1)  # as (pq|rs), or as (rs|pq)
    has_conjugate = is_either[q, p, s, r]
    has_partners = has_conjugate & is_either[q, p, r, s]
    is_one_electron = (q > 0) & (r == 0)
    is_two_electron = r > 0
    is_own_conjugate = ((p == q) & (r == s)) | ((p == s) & (q == r))

    kinds = [is_one_electron]
    two_electron = indices[is_two_electron].T
    if not (_has_one_order(*two_electron[:2]) and _has_one_order(*two_electron[2:])):
        kinds.append(is_two_electron)

    is_lone = np.zeros(len(indices), bool)
    for is_of_kind in kinds:
        witnesses = has_conjugate[is_of_kind & ~is_own_conjugate]
        if witnesses.sum() > _MOST * len(witnesses):
            is_lone |= is_of_kind & ~has_partners
    if is_general:
        is_lone |= is_two_electron & ~(has_partners & is_stated[r, s, p, q])
    if is_lone.any():
        reason = "has IGENERAL" if is_general else "spells out equal integrals"
        raise ValueError(
            f"it {reason}, but has {indices[is_lone][0]} without all its equals, {_LACKS_SYMMETRY}"
        )


def _check_exchange(two: Array, is_stated: Array) -> None:
    """Refuse a file whose exchange integrals are listed as those of complex orbitals would be.

    Those have every (pq|qp), but no (pq|pq) between orbitals of different momenta.
    """
    is_sizeable = np.abs(np.einsum("pqqp->pq", two)) > _ROUNDING
    has_exchange = np.einsum("pqqp->pq", is_stated)
    has_both_exchanges = has_exchange & has_exchange.T
    has_exchange = is_sizeable & (has_exchange | has_exchange.T)
    has_pair_hop = np.einsum("pqpq->pq", is_stated)
    has_pair_hop = is_sizeable & (has_pair_hop | has_pair_hop.T)
    is_lone = has_exchange & ~has_pair_hop

    # Each of these shows that the missing lines are left out as the equals of real orbitals.
    omits_exchange = (has_pair_hop & ~has_exchange).any()
    has_same_momentum = np.abs(np.einsum("pqrr->pqr", two)).max(axis=2) > _ROUNDING
    # Two complex orbitals alone are mostly conjugates, of one density.
    are_two_unlike = len(two) == 2 and abs(two[0, 0, 0, 0] - two[1, 1, 1, 1]) > _ROUNDING
    is_real = omits_exchange or (is_lone & has_same_momentum).any() or are_two_unlike
    if is_real:  # Even so, a file that spells out (qp|pq) beside (pq|qp) would not omit (pq|pq).
        is_lone &= has_both_exchanges
    if is_lone.any():
        p, q = np.argwhere(is_lone)[0] + 1
        raise ValueError(
            f"it has the integral {p} {q} {q} {p} but not {p} {q} {p} {q}, as complex orbitals "
            "such as plane waves do, which lack the symmetry of real ones. If its orbitals are "
            "real, write each (pq|rs) with p >= q and r >= s"
        )


def _seems_in_physicists_order(two: Array) -> bool:
    """Tell whether the Coulomb and the exchange integrals seem to have changed places."""
    coulomb = _between_two(np.einsum("ppqq->pq", two))
    exchange = _between_two(np.einsum("pqqp->pq", two))
    return len(two) > 1 and bool(np.all(exchange > np.abs(coulomb) + _ROUNDING))
