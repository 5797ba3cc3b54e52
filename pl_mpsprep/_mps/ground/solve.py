"""Find what a start has to keep, and choose the solver."""

from typing import Any

import numpy as np

from pl_mpsprep._linalg import Array, one_thread, padded
from pl_mpsprep._mps.canonical import right_canonical
from pl_mpsprep._mps.ground import charges
from pl_mpsprep._mps.ground.diagonalisation import MAX_STATES, NOISE, lowest_vector
from pl_mpsprep._mps.ground.paulis import Paulis, conserves
from pl_mpsprep._mps.tensors import narrowed


def product_chain(start: Any) -> list[Array] | None:
    """Return the tensors of a string or another sequence of bits, and None for anything else."""
    if isinstance(start, str):
        start = [{"0": 0, "1": 1}.get(letter, -1) for letter in start]
    elif not (isinstance(start, list | tuple) or hasattr(start, "tolist")) or any(
        isinstance(item, list | tuple) or np.ndim(item) for item in start
    ):
        return None
    if not len(start) or any(bit not in (0, 1) for bit in start):
        raise ValueError(
            'start must be a bit for each wire, as "1100", or a state. For amplitudes use '
            "MPS.from_vector."
        )
    return [np.eye(2)[int(bit)].reshape(1, 2, 1) for bit in start]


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


def ground_chain(
    paulis: Paulis, width: int, start: list[Array] | None, max_bond: int | None
) -> tuple[list[Array], float]:
    """Return the tensors of the ground state, and the fidelity known to be lost to `max_bond`."""
    if start is not None and len(start) != width:
        raise ValueError(
            f"start has {len(start)} wires, but the Hamiltonian has {width}. If it leaves some "
            "alone, list them all in wires."
        )
    with one_thread():
        rights = narrowed(right_canonical(start or product_chain("0" * width) or []))
        bits, weights = charges.likely_bits(rights), charges.number_and_spin(width)
        kept = [
            start is not None
            and (column.min() > 0 or width % 2 == 0)  # spin needs two wires for each orbital
            and conserves(paulis, column)
            and charges.is_definite(rights, column, bits)
            for column in weights.T
        ]
        weights = weights[:, kept]
        basis = charges.basis_with(weights, bits @ weights, MAX_STATES)
        if basis is not None:
            guess = None if start is None else _amplitudes(rights, basis)
            vector = lowest_vector(paulis, width, basis, guess, has_spin=all(kept))
            return charges.chain_of(basis, vector, weights, max_bond, NOISE)
        try:
            from pl_mpsprep._mps.ground.dmrg import lowest_chain
        except ImportError as error:
            raise ImportError(
                f"The ground state on {width} wires needs DMRG, from TeNPy: pip install "
                'physics-tenpy, or pip install ".[dmrg]" in a clone of pl_mpsprep.'
            ) from error
        stays_real = not any(isinstance(value, complex) for value in paulis.values())
        if any(kept) or (stays_real and np.iscomplexobj(rights[0])):
            rights = product_chain(bits) or []
        first = rights if any(kept) else _shaken(rights, 0.02 if start else 1.0)
        return narrowed(lowest_chain(paulis, weights, first, max_bond)), 0.0
