"""Find what a start has to keep, and choose the solver."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pl_mpsprep._linalg import Array, one_thread, padded
from pl_mpsprep._mps.canonical import qubit_sites, right_canonical
from pl_mpsprep._mps.ground import charges
from pl_mpsprep._mps.ground.diagonalisation import MAX_STATES, NOISE, lowest_vector
from pl_mpsprep._mps.ground.paulis import Paulis
from pl_mpsprep._mps.tensors import Tensors, narrowed


def _product(bits: Iterable[Any]) -> list[Array]:
    return [np.eye(2)[int(bit)].reshape(1, 2, 1) for bit in bits]


def bits_as_tensors(start: Any) -> Any:
    """Return the tensors of a string or another sequence of bits, and anything else as it is."""
    if isinstance(start, str):
        start = [{"0": 0, "1": 1}.get(letter, -1) for letter in start]
    elif not (isinstance(start, list | tuple) or getattr(start, "ndim", 0) == 1) or any(
        isinstance(item, list | tuple) or np.ndim(item) for item in start
    ):
        return start
    if not len(start) or any(bit not in (0, 1) for bit in start):
        raise ValueError(
            'start must be a bit for each wire, as "1100", or a state. For amplitudes use '
            "MPS.from_vector."
        )
    return _product(start)


def _amplitudes(chain: list[Array], basis: Array) -> Array:
    rows = np.ones((len(basis), 1))
    for site, tensor in enumerate(chain):
        is_set = basis[:, None] >> len(chain) - 1 - site & 1
        rows = np.where(is_set, rows @ tensor[:, 1], rows @ tensor[:, 0])
    return rows[:, 0] / np.linalg.norm(rows)


def _shaken(chain: list[Array], size: float) -> list[Array]:
    """Return a chain with seeded noise, lest it keep a symmetry that the ground state lacks."""
    rng, bonds = np.random.default_rng(0), [1, *(max(2, len(t)) for t in chain[1:]), 1]
    return [
        padded(tensor, (left, 2, right)) + rng.normal(0, size / left**0.5, (left, 2, right))
        for tensor, left, right in zip(chain, bonds, bonds[1:])
    ]


def _by_dmrg(
    paulis: Paulis, weights: Array, start: list[Array], max_bond: int | None
) -> list[Array]:
    try:
        from pl_mpsprep._mps.ground.dmrg import lowest_chain
    except ImportError as error:
        raise ImportError(
            f"The ground state on {len(start)} wires needs DMRG, from TeNPy: pip install "
            'physics-tenpy, or pip install ".[dmrg]" in a clone of pl_mpsprep.'
        ) from error
    return narrowed(lowest_chain(paulis, weights, start, max_bond))


def ground_chain(
    paulis: Paulis, width: int, start: Tensors | None, max_bond: int | None
) -> tuple[list[Array], float]:
    """Return the tensors of the ground state, and the fidelity known to be lost to `max_bond`."""
    if start and start.offsets[-1] != width:
        raise ValueError(
            f"start has {start.offsets[-1]} wires, but the Hamiltonian has {width}. If it leaves "
            "some alone, list them all in wires."
        )
    with one_thread():
        rights = narrowed(
            right_canonical(qubit_sites(start.sites) if start else _product([0] * width))
        )
        bits = charges.likely_bits(rights)
        weights = charges.conserved(paulis, width) if start else np.zeros((width, 0), int)
        weights = weights[:, [charges.is_definite(rights, column, bits) for column in weights.T]]
        if (basis := charges.basis_with(weights, bits @ weights, MAX_STATES)) is not None:
            guess = _amplitudes(rights, basis) if start else None
            has_spin = np.array_equal(weights, charges.number_and_spin(width))
            vector = lowest_vector(paulis, width, basis, guess, has_spin=has_spin)
            return charges.chain_of(basis, vector, weights, max_bond, NOISE)
        # A basis state has the blocks that TeNPy wants under a charge, and keeps a real problem so.
        is_real = not any(isinstance(value, complex) for value in paulis.values())
        if weights.size or (is_real and np.iscomplexobj(rights[0])):
            rights = _product(bits)
        first = rights if weights.size else _shaken(rights, 0.02 if start else 1.0)
        return _by_dmrg(paulis, weights, first, max_bond), 0.0
