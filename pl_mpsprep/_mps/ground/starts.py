"""The states from which DMRG sets out. Each is a list of tensors (left, physical, right)."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, padded
from pl_mpsprep._mps.ground.basis_states import lowest_bits
from pl_mpsprep._mps.ground.charges import weighted_bits
from pl_mpsprep._mps.ground.paulis import Paulis, along, largest
from pl_mpsprep._mps.ground.symmetries import Start

# The standard deviation of the noise on a tensor's entries, at a left bond of 1:
_SLIGHT_NOISE = 0.02  # which breaks a state's symmetries, but leaves it much as it was
_FULL_NOISE = 1.0  # which makes it a random state

_EIGENVECTORS: dict[str, Array] = {  # as rows, that of +1 first
    "Z": np.eye(2),
    "X": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "Y": np.array([[1, 1j], [1, -1j]]) / 2**0.5,
}


class _Classical(NamedTuple):
    """A product state along one axis, with the energy of the words along that axis."""

    energy: float
    chain: list[Array]


def product_state(bits: Iterable[Any], axis: str = "Z") -> list[Array]:
    """Return the chain whose Pauli `axis` is +1 on each site with the bit 0, and -1 on the rest."""
    return [np.array(_EIGENVECTORS[axis][int(bit)]).reshape(1, 2, 1) for bit in bits]


def dmrg_starts(
    paulis: Paulis,
    start: Start,
    conditions: Sequence[Paulis],
    *,
    is_charged: bool,
    is_penalised: bool,
) -> Iterator[list[Array]]:
    """Yield the caller's start, the classical ground states, and then random states without end.

    Args:
        paulis: the Hamiltonian, without any penalty.
        start: the caller's, which may be empty.
        conditions: diagonal ones, which the basis states among the starts must meet.
        is_charged: DMRG conserves charges. Its starts must then be basis states, without noise.
        is_penalised: DMRG runs with a penalty for leaving the start's sector, so the caller's
            start is not shaken out of it.
    """
    rng = np.random.default_rng(0)
    is_real = not any(isinstance(value, complex) for value in paulis.values())

    def shaken(chain: list[Array], noise: float) -> list[Array]:
        if is_charged:
            return chain
        return _with_noise(chain, noise, rng)

    basis_state = product_state(start.bits)
    if is_charged or not start.chain:
        first = basis_state
    elif is_real and np.iscomplexobj(start.chain[0]) and not is_penalised:
        first = basis_state  # which keeps a real problem real
    else:
        first = start.chain
    if is_penalised:
        yield first
    elif start.chain:
        yield shaken(first, _SLIGHT_NOISE)
    else:
        yield shaken(first, _FULL_NOISE)

    if conditions:
        axes = "Z"
    elif is_real:
        axes = "ZX"
    else:
        axes = "ZXY"
    for classical in _classical_states(paulis, axes, conditions, start.bits):
        yield shaken(classical.chain, _SLIGHT_NOISE)

    # The ground state of random fields is a random basis state that meets the conditions.
    noise = _SLIGHT_NOISE if conditions else _FULL_NOISE
    while True:
        random_fields = weighted_bits(rng.normal(size=len(start.bits)))
        bits = lowest_bits(random_fields, conditions, start.bits).bits
        yield shaken(product_state(bits), noise)


def _classical_states(
    paulis: Paulis, axes: str, conditions: Sequence[Paulis], near: Array
) -> list[_Classical]:
    """Return the ground state of the words along each axis, from the lowest up.

    A magnet may order along any axis, and from a random start DMRG takes either direction. X and Y
    count only if they couple sites. `conditions` and `near` are as for `lowest_bits`.
    """
    found = []
    for axis in axes:
        words = along(paulis, axis)
        couples_sites = any(signs.bit_count() > 1 for _, signs in words)
        if axis == "Z" or couples_sites:
            minimum = lowest_bits(words, conditions, near)
            energy = minimum.energy * largest(words)
            found.append(_Classical(energy, product_state(minimum.bits, axis)))
    return sorted(found, key=lambda classical: classical.energy)


def _with_noise(chain: list[Array], noise: float, rng: np.random.Generator) -> list[Array]:
    """Return a chain with bonds of at least 2, and Gaussian noise on every entry.

    Without noise, DMRG would keep a symmetry of the start that the ground state may lack.
    """
    inner_bonds = [max(2, len(tensor)) for tensor in chain[1:]]
    bonds = [1, *inner_bonds, 1]
    noisy = []
    for tensor, left, right in zip(chain, bonds, bonds[1:]):
        shape = (left, 2, right)
        noisy.append(padded(tensor, shape) + rng.normal(0, noise / left**0.5, shape))
    return noisy
