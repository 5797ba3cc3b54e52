"""The state that a shallow circuit makes of |0…0>, as an open chain with a site for each wire."""

from collections.abc import Iterable, Iterator

import numpy as np

from pl_mpsprep._linalg import Array, svd
from pl_mpsprep._training.gates import MatrixGate

_ROUNDING = 1e-13


def _split(matrix: Array) -> tuple[Array, Array]:
    """Return an isometry and the rest, at the matrix's true rank."""
    left, values, right = svd(matrix)
    rank = max(1, np.count_nonzero(values > _ROUNDING * values[0]))
    return left[:, :rank], values[:rank, None] * right[:rank]


def _factors(gate: MatrixGate) -> Iterator[tuple[int, Array]]:
    """Yield a gate as a chain of (left, output, input, right), from its first wire to its last."""
    wires, count = gate.support, len(gate.support)
    axes = [axis for k in np.argsort(wires) for axis in (k, count + k)]
    rest = gate.whole_matrix().reshape((2,) * 2 * count).transpose(axes).reshape(1, -1)
    for wire in range(min(wires), max(wires)):
        if wire in wires:
            factor, following = _split(rest.reshape(4 * len(rest), -1))
            yield wire, factor.reshape(len(rest), 2, 2, -1)
            rest = following
        else:
            yield wire, np.einsum("ab,st->astb", np.eye(len(rest)), np.eye(2))
    yield max(wires), rest.reshape(-1, 2, 2, 1)


def _shift(sites: list[Array], centre: int, stop: int) -> None:
    """Move the orthogonality centre, in place."""
    for k in range(centre, stop):
        basis, rest = _split(sites[k].reshape(-1, sites[k].shape[2]))
        sites[k : k + 2] = basis.reshape(len(sites[k]), 2, -1), np.tensordot(rest, sites[k + 1], 1)
    for k in range(centre, stop, -1):
        basis, rest = _split(sites[k].reshape(len(sites[k]), -1).T)
        sites[k - 1 : k + 1] = sites[k - 1] @ rest.T, basis.T.reshape(-1, 2, sites[k].shape[2])


def prepared_chain(gates: Iterable[MatrixGate], width: int) -> list[Array]:
    """Return the tensors of the state, with its norm."""
    sites, centre = [np.eye(2, 1, dtype=complex)[None]] * width, 0
    for gate in gates:
        first, last = min(gate.support), max(gate.support)
        _shift(sites, centre, first)
        for wire, factor in _factors(gate):
            site = np.einsum("xstz,atb->axsbz", factor, sites[wire])
            sites[wire] = site.reshape(len(site) * len(factor), 2, -1)
        _shift(sites, first, last)
        _shift(sites, last, centre := first)
    return sites
