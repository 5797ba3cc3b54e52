"""Named states."""

import math

import numpy as np

from pl_mpsprep._checks import positive, whole
from pl_mpsprep._linalg import HADAMARD, Array, haar_isometry, polar
from pl_mpsprep._mps.ring import transfer_matrix
from pl_mpsprep._state.mps import MPS

__all__ = ["aklt", "cluster", "ghz", "haar", "haar_uniform", "majumdar_ghosh", "neel", "w"]

_Seed = int | np.random.Generator | None

_MOST_DRAWS = 200  # of a tensor, in search of a correlation length
_LENGTH_TOLERANCE = 0.02  # the share by which a correlation length may miss
_BISECTIONS = 60  # which exhaust double precision


def _capped(tensor: Array, length: int, left: Array, right: Array) -> MPS:
    """Return the open chain that repeats a tensor between the boundary vectors of its two ends."""
    sites = [tensor] * whole("length", length)
    sites[0] = np.tensordot(left, sites[0], 1)[None]
    sites[-1] = (sites[-1] @ right)[..., None]
    return MPS(sites)


def _even(length: int) -> int:
    """Return `length`, or raise ValueError unless it is a positive, even integer."""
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
    tensor = np.array(matrices).swapaxes(0, 1) / math.sqrt(3)
    return MPS.uniform(tensor, whole("length", length, 2))


def ghz(length: int) -> MPS:
    """Return |0…0> + |1…1>.

    Args:
        length: the sites.

    Raises:
        ValueError: if `length` is no positive integer.

    >>> mp.states.ghz(3).to_vector().nonzero()[0].tolist()
    [0, 7]
    """
    tensor = np.zeros((2, 2, 2))
    for bit in (0, 1):
        tensor[bit, bit, bit] = 1  # the bond hands the bit on
    return MPS.uniform(tensor, length)


def neel(length: int) -> MPS:
    """Return |0101…> + |1010…>.

    Args:
        length: the sites.

    Raises:
        ValueError: if `length` is odd.

    >>> mp.states.neel(4).to_vector().nonzero()[0].tolist()
    [5, 10]
    """
    tensor = np.zeros((2, 2, 2))
    for bit in (0, 1):
        tensor[bit, bit, 1 - bit] = 1  # the bond hands the opposite bit on
    return MPS.uniform(tensor, _even(length))


def majumdar_ghosh(length: int) -> MPS:
    """Return the sum of the two coverings of a ring by singlets between neighbours.

    Args:
        length: the sites.

    Raises:
        ValueError: if `length` is odd or below 4.

    >>> mp.states.majumdar_ghosh(6)
    MPS(sites=6, wires=6, max_bond=3, periodic=True)
    """
    # A bond's level 0 lies between two singlets. Levels 1 and 2 lie inside one, after a 0 or a 1.
    tensor = np.zeros((3, 2, 3))
    tensor[0, 0, 1] = 1
    tensor[0, 1, 2] = 1
    tensor[1, 1, 0] = 1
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
    # The bond counts the ones so far, from none at the left end to one at the right.
    tensor = np.stack([np.eye(2), np.eye(2, k=1)], axis=1)
    return _capped(tensor, length, left=np.array([1.0, 0.0]), right=np.array([0.0, 1.0]))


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
    # The bond hands each bit on, and the sign is -1 where that and the next bit are both 1.
    tensor = HADAMARD.real[:, :, None] * np.eye(2)
    if periodic:
        return MPS.uniform(tensor, whole("length", length, 3))
    return _capped(tensor, length, left=np.array([1.0, 0.0]), right=np.ones(2))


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
    """Return |λ₂|, the second largest modulus among the eigenvalues of the transfer matrix."""
    moduli = np.abs(np.linalg.eigvals(transfer_matrix(tensor)))
    return float(np.sort(moduli)[-2])


def _draw(
    bond: int, physical: int, correlation_length: float | None, rng: np.random.Generator
) -> Array:
    """Draw a left-canonical tensor, of about the correlation length if one is given."""
    least_bond = 1 if correlation_length is None else 2
    bond = whole("bond", bond, least_bond)
    physical = whole("physical", physical, 2)

    def haar_tensor() -> Array:
        return haar_isometry(bond * physical, bond, rng).reshape(bond, physical, bond)

    if correlation_length is None:
        return haar_tensor()
    wanted = positive("correlation_length", correlation_length)
    # The range of |λ₂| = exp(-1 / ξ) that will do.
    low = math.exp(-1 / (wanted * (1 - _LENGTH_TOLERANCE)))
    high = math.exp(-1 / (wanted * (1 + _LENGTH_TOLERANCE)))
    tensors = []
    misses = []
    for _ in range(_MOST_DRAWS):
        tensor = haar_tensor()
        eigenvalue = _second_eigenvalue(tensor)
        if low <= eigenvalue <= high:
            return tensor
        tensors.append(tensor)
        misses.append(abs(eigenvalue - low))
    nearest = tensors[np.argmin(misses)]
    deformed = _deformed(nearest, low, high)
    if deformed is None:
        raise ValueError(
            f"correlation_length={correlation_length} is out of reach; ask for a less extreme one."
        )
    return deformed


def _deformed(tensor: Array, low: float, high: float) -> Array | None:
    """Deform a left-canonical tensor until its |λ₂| is from `low` to `high`, or return None.

    This bisects the way from the tensor to an extreme one on the other side of that range.
    """
    bond, physical, _ = tensor.shape
    start = _second_eigenvalue(tensor)
    if start > high:  # a shift register has |λ₂| = 0
        extreme = np.eye(bond * physical, bond).reshape(tensor.shape)
    else:  # the identity on the bond has |λ₂| = 1
        extreme = np.zeros(tensor.shape)
        extreme[:, 0, :] = np.eye(bond)
    near = 0.0
    far = 1.0
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        mix = (1 - middle) * tensor + middle * extreme
        trial = polar(mix.reshape(-1, bond)).reshape(tensor.shape)
        reached = _second_eigenvalue(trial)
        if low <= reached <= high:
            return trial
        is_on_starting_side = (reached < low) == (start < low)
        if is_on_starting_side:
            near = middle
        else:
            far = middle
    return None
