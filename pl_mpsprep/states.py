"""Named states.

>>> import pl_mpsprep as mp
>>> mp.states.aklt(50)
MPS(sites=50, wires=100, max_bond=2, periodic=True)
"""

import math

import numpy as np

from pl_mpsprep._checks import positive, whole
from pl_mpsprep._linalg import HADAMARD, Array, haar_isometry, polar
from pl_mpsprep._mps.ring import transfer_matrix
from pl_mpsprep._mps.value import MPS

__all__ = ["aklt", "cluster", "ghz", "haar", "haar_uniform", "majumdar_ghosh", "neel", "w"]

_Seed = int | np.random.Generator | None


def _capped(tensor: Array, length: int, left: Array, right: Array) -> MPS:
    sites = [tensor] * whole("length", length)
    sites[0] = np.tensordot(left, sites[0], 1)[None]
    sites[-1] = (sites[-1] @ right)[..., None]
    return MPS(sites)


def _even(length: int) -> int:
    if whole("length", length, 2) % 2:
        raise ValueError(f"length must be even, since this state has period 2; got {length}.")
    return length


def aklt(length: int) -> MPS:
    """Return the spin-1 AKLT ring, with the levels m = +1, 0, -1 on two wires a site."""
    matrices = [[[0, math.sqrt(2)], [0, 0]], [[-1, 0], [0, 1]], [[0, 0], [-math.sqrt(2), 0]]]
    return MPS.uniform(np.array(matrices).swapaxes(0, 1) / math.sqrt(3), whole("length", length, 2))


def ghz(length: int) -> MPS:
    """Return |0…0> + |1…1>."""
    return MPS.uniform(np.eye(2)[:, :, None] * np.eye(2), length)


def neel(length: int) -> MPS:
    """Return |0101…> + |1010…>."""
    return MPS.uniform(np.eye(2)[:, :, None] * np.eye(2)[::-1], _even(length))


def majumdar_ghosh(length: int) -> MPS:
    """Return the sum of the two coverings of a ring by singlets between neighbours."""
    tensor = np.zeros((3, 2, 3))
    tensor[0, 0, 1] = tensor[0, 1, 2] = tensor[1, 1, 0] = 1
    tensor[2, 0, 0] = -1
    return MPS.uniform(tensor, whole("length", _even(length), 4))


def w(length: int) -> MPS:
    """Return the equal sum of the states with a single 1."""
    tensor = np.stack([np.eye(2), np.eye(2, k=1)], axis=1)
    return _capped(tensor, length, *np.eye(2))


def cluster(length: int, *, periodic: bool = False) -> MPS:
    """Return |+…+> with a CZ between each pair of neighbours."""
    tensor = HADAMARD.real[:, :, None] * np.eye(2)
    if periodic:
        return MPS.uniform(tensor, whole("length", length, 3))
    return _capped(tensor, length, np.eye(2)[0], np.ones(2))


def haar(
    length: int,
    bond: int,
    *,
    physical: int = 2,
    periodic: bool = False,
    correlation_length: float | None = None,
    seed: _Seed = None,
) -> MPS:
    """Return a chain of independent Haar-random left-canonical tensors.

    With `correlation_length`, each tensor is tuned as in `haar_uniform`. The chain's own
    correlations follow that figure only roughly, since its tensors differ.
    """
    rng = np.random.default_rng(seed)
    sites = [_draw(bond, physical, correlation_length, rng) for _ in range(whole("length", length))]
    if not periodic:
        sites[0] = sites[0][:1]
        sites[-1] = sites[-1][..., :1]
    return MPS(sites, periodic)


def haar_uniform(
    length: int,
    bond: int,
    *,
    physical: int = 2,
    correlation_length: float | None = None,
    seed: _Seed = None,
) -> MPS:
    """Return the ring of one Haar-random left-canonical tensor.

    With `correlation_length`, tensors are drawn until ξ = -1 / ln|λ₂| is within 2% of it. A ξ that
    200 draws do not reach comes from deforming the nearest draw, which is then no longer Haar.
    """
    rng = np.random.default_rng(seed)
    return MPS.uniform(_draw(bond, physical, correlation_length, rng), length)


def _second_eigenvalue(tensor: Array) -> float:
    return float(np.sort(np.abs(np.linalg.eigvals(transfer_matrix(tensor))))[-2])


def _draw(bond: int, physical: int, length: float | None, rng: np.random.Generator) -> Array:
    shape = (whole("bond", bond, 1 if length is None else 2), whole("physical", physical, 2), bond)
    draws = (haar_isometry(bond * physical, bond, rng).reshape(shape) for _ in range(200))
    if length is None:
        return next(draws)
    low, high = (math.exp(-1 / (positive("correlation_length", length) * f)) for f in (0.98, 1.02))
    tried = []
    for tensor in draws:
        if low <= (value := _second_eigenvalue(tensor)) <= high:
            return tensor
        tried.append((value, tensor))
    value, tensor = min(tried, key=lambda pair: abs(pair[0] - low))
    # Bisect along the way to a tensor with |λ₂| = 1 (the identity) or 0 (a shift register).
    extreme = np.eye(bond)[:, None, :] * np.eye(physical)[0, :, None]
    if value > high:
        extreme = np.eye(bond * physical, bond).reshape(shape)
    near, far = 0.0, 1.0
    for _ in range(60):
        middle = (near + far) / 2
        mix = ((1 - middle) * tensor + middle * extreme).reshape(-1, bond)
        trial = polar(mix).reshape(shape)
        if low <= (reached := _second_eigenvalue(trial)) <= high:
            return trial
        near, far = (middle, far) if (reached < low) == (value < low) else (near, middle)
    raise ValueError(f"correlation_length={length} is out of reach; ask for a less extreme one.")
