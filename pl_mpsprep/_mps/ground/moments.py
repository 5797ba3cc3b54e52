"""The mean and the mean square of a sum of Pauli words on a chain, through its MPO."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.charges import as_integers, factorised
from pl_mpsprep._mps.ground.paulis import Paulis

# X^flip Z^sign, at the index 2 · flip + sign: I, Z, X and XZ.
_LETTERS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1], [1, 0]]])
_IDENTITY_SITE = np.eye(2).reshape(1, 2, 2, 1)
_MPO_NOISE = 1e-12  # the least singular value on a bond of the MPO, as a share of the largest
# The environment takes in the other four factors one at a time, in their order.
_ONE_BY_ONE = ["einsum_path", (0, 1), (0, 3), (0, 2), (0, 1)]


class Moments(NamedTuple):
    """⟨O⟩ and ⟨O²⟩."""

    mean: float
    square: float


def moments(chain: Sequence[Array], paulis: Paulis) -> Moments:
    """Return the mean and the mean square of a Hermitian sum on a normalised chain of qubits."""
    coefficients = np.array(list(paulis.values()))
    norm = float(np.linalg.norm(coefficients))
    mpo = mpo_sites(paulis, coefficients / norm, len(chain))
    once = np.ones((1, 1, 1, 1))
    twice = np.ones((1, 1, 1, 1))
    for tensor, site in zip(chain, mpo):
        once = _transferred(once, tensor, site, _IDENTITY_SITE)
        twice = _transferred(twice, tensor, site, site)
    return Moments(norm * once.item().real, norm**2 * twice.item().real)


def expectation(chain: Sequence[Array], paulis: Paulis) -> float:
    """Return the mean alone, which takes far less than the square if the sum has many words."""
    coefficients = np.array(list(paulis.values()))
    norm = float(np.linalg.norm(coefficients))
    environment = np.ones((1, 1, 1, 1))
    for tensor, site in zip(chain, mpo_sites(paulis, coefficients / norm, len(chain))):
        environment = _transferred(environment, tensor, site, _IDENTITY_SITE)
    return norm * environment.item().real


def mpo_sites(paulis: Paulis, coefficients: Array, width: int) -> Iterator[Array]:
    """Yield the tensors (left, out, in, right) of a sum's words with normalised coefficients.

    With a flip bit and a sign bit for each site, the coefficients are a state of 2 · width qubits.
    Its chain is the MPO, once each two tensors are joined and their four levels read as letters.
    """
    words = [2 * _spread(flips) + _spread(signs) for flips, signs in paulis]
    basis = as_integers(words, 2 * width)
    no_charges = np.zeros((2 * width, 0), int)
    halves = factorised(basis, coefficients, no_charges, None, _MPO_NOISE).tensors
    for flip_tensor, sign_tensor in zip(halves[::2], halves[1::2]):
        by_letter = np.tensordot(flip_tensor, sign_tensor, 1).reshape(len(flip_tensor), 4, -1)
        yield np.einsum("lkr,kpq->lpqr", by_letter, _LETTERS)


def _spread(mask: int) -> int:
    """Move bit k to bit 2k, by reading the binary digits in base 4."""
    return int(f"{mask:b}", 4)


def _transferred(environment: Array, tensor: Array, first: Array, second: Array) -> Array:
    """Carry the left environment of ⟨ψ|second · first|ψ⟩ over one site.

    Its axes are the bonds of the bra, the second MPO, the first MPO and the ket.
    """
    factors = (environment, tensor, first, second, tensor.conj())
    return np.einsum("abcd,dpe,cqpf,brqg,arh->hgfe", *factors, optimize=_ONE_BY_ONE)
