"""Named states."""

import math

import numpy as np

from pl_mpsprep._checks import positive, whole
from pl_mpsprep._linalg import HADAMARD, Array, haar_isometry, polar
from pl_mpsprep._mps.ring import transfer_matrix
from pl_mpsprep._state.mps import MPS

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
    """Return the spin-1 AKLT ring, with the levels m = +1, 0, -1 on two wires a site.

    Args:
        length: the sites.

    Raises:
        ValueError: below 2 sites.

    >>> mp.states.aklt(50)
    MPS(sites=50, wires=100, max_bond=2, periodic=True)
    """
    matrices = [[[0, math.sqrt(2)], [0, 0]], [[-1, 0], [0, 1]], [[0, 0], [-math.sqrt(2), 0]]]
    return MPS.uniform(np.array(matrices).swapaxes(0, 1) / math.sqrt(3), whole("length", length, 2))


def ghz(length: int) -> MPS:
    """Return |0…0> + |1…1>.

    Args:
        length: the sites.

    Raises:
        ValueError: if `length` is no positive integer.

    >>> mp.states.ghz(3).to_vector().nonzero()[0].tolist()
    [0, 7]
    """
    return MPS.uniform(np.eye(2)[:, :, None] * np.eye(2), length)


def neel(length: int) -> MPS:
    """Return |0101…> + |1010…>.

    Args:
        length: the sites.

    Raises:
        ValueError: if `length` is odd.

    >>> mp.states.neel(4).to_vector().nonzero()[0].tolist()
    [5, 10]
    """
    return MPS.uniform(np.eye(2)[:, :, None] * np.eye(2)[::-1], _even(length))


def majumdar_ghosh(length: int) -> MPS:
    """Return the sum of the two coverings of a ring by singlets between neighbours.

    Args:
        length: the sites.

    Raises:
        ValueError: if `length` is odd or below 4.

    >>> mp.states.majumdar_ghosh(6)
    MPS(sites=6, wires=6, max_bond=3, periodic=True)
    """
    tensor = np.zeros((3, 2, 3))
    tensor[0, 0, 1] = tensor[0, 1, 2] = tensor[1, 1, 0] = 1
    tensor[2, 0, 0] = -1
    return MPS.uniform(tensor, whole("length", _even(length), 4))


def w(length: int) -> MPS:
    """Return the equal sum of the states with a single 1.

    Args:
        length: the sites.

    Raises:
        ValueError: if `length` is no positive integer.

    >>> mp.states.w(3).to_vector().nonzero()[0].tolist()
    [1, 2, 4]
    """
    tensor = np.stack([np.eye(2), np.eye(2, k=1)], axis=1)
    return _capped(tensor, length, *np.eye(2))


def cluster(length: int, *, periodic: bool = False) -> MPS:
    """Return |+…+> with a CZ between each pair of neighbours.

    Args:
        length: the sites.
        periodic: whether a CZ joins the ends too.

    Raises:
        ValueError: for a ring of fewer than 3 sites.

    >>> mp.states.cluster(2).to_vector().round(3).tolist()
    [0.5, 0.5, 0.5, -0.5]
    """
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

    Args:
        length, bond, physical, seed: as for `haar_uniform`.
        periodic: whether the state is a ring.
        correlation_length: each tensor's, as for `haar_uniform`. The chain's own follows it only
            roughly, since its tensors differ.

    Raises:
        ValueError: if `correlation_length` is out of reach.

    >>> mp.states.haar(10, 4, seed=0)
    MPS(sites=10, wires=10, max_bond=4, periodic=False)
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

    Args:
        length: the sites.
        bond, physical: the dimensions of a bond and of a site.
        correlation_length: tensors are drawn until ξ = -1 / ln|λ₂| is within 2% of this. A ξ that
            200 draws miss comes from deforming the nearest, which is then no longer Haar.
        seed: an integer or a NumPy generator.

    Raises:
        ValueError: if `correlation_length` is out of reach.

    >>> mp.states.haar_uniform(10, 4, correlation_length=2, seed=0)
    MPS(sites=10, wires=10, max_bond=4, periodic=True)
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
