"""The mutual information of pairs of wires, from one sweep along a chain.

For each wire that it has passed, the sweep carries the joint density matrix of that wire and the
present bond. The chain is right-canonical, so one more site turns that into a pair's.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import entr

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.canonical import largest_bond, right_canonical
from pl_mpsprep._mps.compression import compressed_chain, within

_CARRIED = 32  # wires at most: those that are most correlated with the bond
_UNCORRELATED = 1e-3  # the norm of a wire's correlation with the bond, below which it is let go
_PRODUCTS = 1e9  # of real numbers, about, that a sweep may take
_PAIR_PRODUCTS = 16  # that carry one wire over one site, in units of its bond cubed
_COMPLEX_PRODUCTS = 4  # of real numbers, in one of complex numbers
_LEAST_BOND = 16  # to which a chain is cut, however long it is


def _affordable(rights: Sequence[Array]) -> Sequence[Array]:
    """Return a right-canonical chain, cut to a bond at which the sweep is quick."""
    width = len(rights)
    products = _PAIR_PRODUCTS * width * min(width / 2, _CARRIED)
    if any(map(np.iscomplexobj, rights)):
        products *= _COMPLEX_PRODUCTS
    bond = max(_LEAST_BOND, int(np.cbrt(_PRODUCTS / products)))
    if largest_bond(rights) <= bond:
        return rights
    smaller, _ = compressed_chain(rights, within(0, bond, None), sweeps=0)
    return right_canonical(smaller)


def _entropy(densities: Array) -> Array:
    """Return the von Neumann entropy of each of some density matrices."""
    return entr(np.linalg.eigvalsh(densities).clip(0)).sum(axis=-1)


def _carried_over(densities: Array, site: Array) -> Array:
    """Move densities (…, ket, bra) from a site's left bond to its right, tracing out its wire."""
    left, levels, right = site.shape
    half = densities.reshape(-1, left) @ site.reshape(left, -1).conj()
    moved = site.reshape(-1, right).T @ half.reshape(-1, left * levels, right)
    return moved.reshape(*densities.shape[:-2], right, right)


def mutual_information(rights: Sequence[Array]) -> Array:
    """Return about S(i) + S(j) - S(i, j) for the wires of a normalised, right-canonical chain.

    The diagonal is zero, and so is the entry of a pair whose correlation is among the weakest.
    """
    width = len(rights)
    information = np.zeros((width, width))
    entropies = np.zeros(width)
    bond_density = np.ones((1, 1))
    wires = np.zeros(0, int)  # that are carried
    joint = np.zeros((0, 2, 2, 1, 1))  # (carried wire, its ket, its bra, bond's ket, bond's bra)
    for wire, site in enumerate(_affordable(rights)):
        closed = np.tensordot(site, site.conj(), (2, 2))  # (bond, wire) of the ket, then the bra's
        entropies[wire] = _entropy(np.tensordot(bond_density, closed, ((0, 1), (0, 2))))
        pairs = np.tensordot(joint, closed, ((3, 4), (0, 2))).swapaxes(2, 3).reshape(-1, 4, 4)
        information[wires, wire] = entropies[wires] + entropies[wire] - _entropy(pairs)

        with_bra = np.tensordot(bond_density, site.conj(), 1)
        own = np.tensordot(site, with_bra, (0, 0)).transpose(0, 2, 1, 3)
        joint = np.concatenate([_carried_over(joint, site), own[None]])
        wires = np.append(wires, wire)
        bond_density = own.trace()

        independent = np.multiply.outer(joint.trace(axis1=3, axis2=4), bond_density)
        strengths = np.linalg.norm((joint - independent).reshape(len(wires), -1), axis=1)
        strongest = np.argsort(-strengths)[:_CARRIED]
        kept = strongest[strengths[strongest] > _UNCORRELATED]
        joint = joint[kept]
        wires = wires[kept]
    return (information + information.T).clip(0)
