"""A staircase whose derivatives are those of trainable tensors.

PennyLane differentiates a matrix gate only by backprop. So each fixed unitary follows Pauli
rotations whose angles are zero and depend, to first order, on the tensors.

Write the chain as J = R · B…B with B right-canonical. A change of the tensors moves J by
δR · B…B + R Σ_k B…δB_k…B, with δB_k orthogonal to B_k. Each δB_k is a contraction of the live
tensors with fixed ones, so no factorisation is ever differentiated and degenerate Schmidt values
do no harm. Vanishing ones do: the change may then need a level that the bond does not have.
A state of few wires can then take `vector_staircase`, which has rotations for every amplitude.

A *live* tensor is one that torch follows. Every tensor has the axes (left, physical, right).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag

from pl_mpsprep._autograd import change
from pl_mpsprep._circuit.branch import site_unitaries
from pl_mpsprep._circuit.description import Isometry, Step, Tangent
from pl_mpsprep._linalg import (
    TO_PAULIS,
    Array,
    completed,
    dagger,
    padded,
    pauli_coefficients,
    pauli_word,
    polar,
    qubits,
    spread,
)
from pl_mpsprep._mps.canonical import canonical, right_sweep
from pl_mpsprep._mps.live import cut_open, unit_scale, wire_sites
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._mps.tensors import ZeroNorm, as_numpy
from pl_mpsprep._synthesis.target import Shape

MAX_TANGENT_WIDTH = 6
"""The most wires of a piece that gets rotations, of which it needs up to 4^wires."""

_LEAST_SCHMIDT_VALUE = 1e-8  # the projection divides by them
_MAX_MISSED = 1e-9  # the share of a change's norm that may lie beyond the rotations' reach
_NEGLIGIBLE_COEFFICIENT = 1e-12  # of a Pauli word in a random generator, whose entries are near 1

Chainer = Callable[[Sequence[torch.Tensor]], list[torch.Tensor]]
"""Makes a chain's tensors from a cell, each affine in it. The first bond is the chain's input."""


class InexactGradient(ValueError):
    """A circuit cannot give a gradient exactly."""


def inexact(reason: str) -> InexactGradient:
    """Return the error for a gradient that a circuit cannot give exactly."""
    return InexactGradient(
        f"The gradient with respect to the tensors would be inexact in a circuit: {reason}. "
        "MPSLayer on lightning.qubit or default.qubit is exact at every point; or else detach the "
        "tensors, or start them from a generic point of full rank."
    )


def carrying(tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Return the chain with its last bond β carried back to its first, α, which becomes (α, β)."""
    identity = torch.eye(tensors[-1].shape[2], dtype=torch.complex128)
    result = []
    for tensor in tensors:
        beside_identity = torch.einsum("asb,xy->axsby", tensor, identity)
        result.append(beside_identity.flatten(3).flatten(0, 1))
    # At the far end, the carried bond is joined to the chain's own.
    result[-1] = result[-1] @ identity.reshape(-1, 1)
    return result


class LiveStaircase(NamedTuple):
    """J ∝ V · remainder, with inputs as columns, where V is what the steps do.

    At the present tensors V is J's polar factor.
    """

    steps: list[Step]
    remainder: torch.Tensor


class _Projection(NamedTuple):
    """A chain's parts along a base point, and off it. Both are linear in the chain's state."""

    along: torch.Tensor  # (input, bond): its overlap with B…B, which is R + δR
    off_sites: list[torch.Tensor]  # δB_k for each site, in the shape of B_k


class _BasePoint:
    """The fixed tensors against which the live ones are contracted.

    The chain's input counts as one more site in front, so site k of the chain has the place k + 1
    in each list.

    Attributes:
        scales: a factor for each place. Together they make up the chain's norm.
        rights: the normalised chain in right-canonical form: R as (1, input, bond), then each B.
    """

    def __init__(self, chain: Sequence[Array]) -> None:
        input_site = np.eye(len(chain[0]), dtype=complex)[None]
        sites = [input_site, *chain]
        log_scales = [log_scale for _, log_scale in right_sweep(sites)]
        self.scales = [math.exp(log_scale) for log_scale in reversed(log_scales)]

        backwards = canonical(mirrored(sites))
        if min(values.min() for values in backwards.schmidt_values) < _LEAST_SCHMIDT_VALUE:
            raise inexact(f"a Schmidt value is below {_LEAST_SCHMIDT_VALUE}")
        self.rights = mirrored(backwards.tensors)

        # The `rights` before a place are the left-canonical `_lefts` before it, times a matrix.
        self._lefts = []  # each with the axes (left and physical, right)
        self._inverses = []  # of those matrices
        carry = np.ones((1, 1))
        for tensor in self.rights:
            self._inverses.append(np.linalg.inv(carry))
            merged = np.tensordot(carry, tensor, 1)
            basis, carry = np.linalg.qr(merged.reshape(-1, tensor.shape[2]))
            self._lefts.append(basis)

    def project(self, chain: Sequence[torch.Tensor]) -> _Projection:
        """Return a chain's part along B…B, and each site's part off B_k."""
        chain = [tensor / scale for tensor, scale in zip(chain, self.scales[1:])]
        rights = [torch.tensor(tensor).flatten(1) for tensor in self.rights]

        # From the last site back: each tensor, with all later ones contracted against their B.
        closed_on_right = []
        right_overlap = torch.ones((1, 1), dtype=torch.complex128)
        for tensor, right in zip(reversed(chain), reversed(rights)):
            closed = (tensor @ right_overlap).flatten(1)
            closed_on_right.append(closed)
            right_overlap = closed @ right.mH
        closed_on_right.reverse()

        # From the first site on: contract the earlier ones too, and take out what lies along B_k.
        left_overlap = torch.tensor(self._lefts[0]).mH
        off_sites = []
        for place, (tensor, closed) in enumerate(zip(chain, closed_on_right), start=1):
            inverse = torch.tensor(self._inverses[place] / self.scales[0])
            site = inverse @ left_overlap @ closed
            along_site = site @ rights[place].mH @ rights[place]
            off_sites.append((site - along_site).reshape(self.rights[place].shape))
            grown = (left_overlap @ tensor.flatten(1)).reshape(-1, tensor.shape[2])
            left_overlap = torch.tensor(self._lefts[place]).mH @ grown
        return _Projection(right_overlap / self.scales[0], off_sites)

    def reaches_every_change(self, chain: Sequence[Array]) -> bool:
        """Tell whether no change of the chain's tensors can raise the rank of a bond.

        That is so if each bond's rank is its dimension, or that of all the levels on one side.
        """
        levels_on_left = len(chain[0])
        levels_on_right = math.prod(tensor.shape[1] for tensor in chain)
        for tensor, fixed in zip(chain, self.rights[1:]):
            dimension, physical, _ = tensor.shape
            rank = len(fixed)
            if rank not in (dimension, levels_on_left, levels_on_right):
                return False
            levels_on_left *= physical
            levels_on_right //= physical
        return True


def _derivative_chain(
    chain: Sequence[Array], changes: Sequence[Array], weights: Array
) -> list[Array]:
    """Return P · δJ + Q · J as one chain, of twice the bond.

    J is the chain, δJ is its derivative when each tensor moves by its change, and `weights` is the
    two matrices side by side, [P Q].
    """
    result = []
    for tensor, delta in zip(chain, changes):
        # A product of the blocks [[tensor, delta], [0, tensor]] has δJ in its upper right corner.
        upper = np.concatenate([tensor, delta], axis=2)
        lower = np.concatenate([0 * tensor, tensor], axis=2)
        result.append(np.concatenate([upper, lower]))
    result[0] = np.tensordot(weights, result[0], 1)
    result[-1] = result[-1][..., 1:]
    return result


def _sum_of_chains(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
    """Return the sum of two chains that have the same input and the same sites."""
    result = []
    for one, other in zip(first, second):
        by_level = [block_diag(one[:, level], other[:, level]) for level in range(one.shape[1])]
        result.append(np.stack(by_level, axis=1))
    inputs = len(first[0])
    result[0] = result[0][:inputs] + result[0][inputs:]
    result[-1] = result[-1].sum(axis=2, keepdims=True)
    return result


def _log_norm(chain: Sequence[Array]) -> float:
    """Return the log of a chain's Frobenius norm, or -inf if it cancels to rounding."""
    input_site = np.eye(len(chain[0]))[None]
    try:
        return sum(log_scale for _, log_scale in right_sweep([input_site, *chain]))
    except ZeroNorm:
        return -math.inf


def _random_derivative(cell: Sequence[torch.Tensor], chainer: Chainer) -> list[Array]:
    """Return, as a chain, the derivative of a cell's chain along a seeded random change of it."""
    rng = np.random.default_rng(0)
    cell = [tensor.detach() for tensor in cell]
    moved_cell = []
    for tensor in cell:
        size = float(tensor.abs().max())
        moved_cell.append(tensor + size * torch.tensor(rng.normal(size=tensor.shape)))
    chain = [as_numpy(tensor) for tensor in chainer(cell)]
    moved_chain = [as_numpy(tensor) for tensor in chainer(moved_cell)]
    # Each tensor is affine in the cell, so a finite difference is its exact derivative.
    changes = [moved - tensor for tensor, moved in zip(chain, moved_chain)]
    inputs = len(chain[0])
    return _derivative_chain(chain, changes, np.eye(inputs, 2 * inputs))


def _check_reach(base: _BasePoint, cell: Sequence[torch.Tensor], chainer: Chainer) -> None:
    """Refuse tensors at which a random change of them falls outside what the rotations reach."""
    wanted = _random_derivative(cell, chainer)
    projection = base.project([torch.tensor(tensor) for tensor in wanted])
    # The circuit's derivative is R Σ_k B…δB_k…B + δR · B…B.
    fixed_r = base.rights[0][0]
    weights = np.hstack([fixed_r, as_numpy(projection.along)]) * base.scales[0]
    changes = [as_numpy(part) for part in projection.off_sites]
    minus_reached = _derivative_chain(base.rights[1:], changes, -weights)
    wanted = [tensor / scale for tensor, scale in zip(wanted, base.scales[1:])]
    missed = _sum_of_chains(wanted, minus_reached)
    if _log_norm(missed) > math.log(_MAX_MISSED) + _log_norm(wanted):
        raise inexact("a bond's rank is below its dimension, and a small change would raise it")


def _unitary_step(matrix: Array, wires: tuple[int, ...]) -> Step:
    """Return a step whose gates must match a unitary on every input."""
    width = len(wires)
    return Step(Isometry(matrix, Shape(width, tuple(range(width)), 2**width)), wires)


def _with_tangent(image: torch.Tensor, source: Array, wires: tuple[int, ...]) -> list[Step]:
    """Return rotations and a unitary that take the columns `source` to the live `image`.

    Both have the shape (2^wires, rank). The image may move only out of the space that it spans, so
    a square one needs no rotations.
    """
    width = len(wires)
    rank = source.shape[1]
    source_basis = completed(source)
    image_basis = completed(as_numpy(image))
    unitary = _unitary_step(image_basis @ dagger(source_basis), wires)
    if rank == len(source):
        return [unitary]
    if width > MAX_TANGENT_WIDTH:
        raise inexact(f"its rotations are limited to pieces on {MAX_TANGENT_WIDTH} wires")

    # The generator is G - G†, with G = U† δV source†, and each Pauli's angle is 4 Re tr(iGP) / 2^n.
    off_source = source_basis[:, rank:]
    off_image = image_basis[:, rank:]
    pull_back = torch.tensor((4j * off_source) @ dagger(off_image))  # 4i U†, off the image
    four_i_g = pull_back @ image @ torch.tensor(dagger(source))
    is_needed = _occurring_words(source, off_source)
    angles = pauli_coefficients(four_i_g, torch.tensor(TO_PAULIS)).real[is_needed]
    words = tuple(pauli_word(index, width) for index in np.flatnonzero(is_needed).tolist())
    return [Step(Tangent(words, change(angles)), wires), unitary]


def _occurring_words(source: Array, off_source: Array) -> Array:
    """Return a mask of the Pauli words in a generic map from one set of columns to the other."""
    shape = (off_source.shape[1], source.shape[1], 2)
    probe = np.random.default_rng(0).normal(size=shape) @ [1, 1j]
    coefficients = pauli_coefficients(off_source @ probe @ dagger(source))
    return np.abs(coefficients.real) > _NEGLIGIBLE_COEFFICIENT


def _next_register(held: Sequence[int], first_free: int, count: int) -> tuple[int, ...]:
    """Return `count` wires for the next bond, from `first_free` on.

    It takes those that hold the present bond, `held`, before any others.
    """
    choices = [wire for wire in held if wire >= first_free]
    choices += [wire for wire in range(first_free, first_free + count) if wire not in choices]
    return tuple(sorted(choices[:count]))


def _embedding(physical: int, bond: int, outputs: Sequence[int], width: int) -> Array:
    """Return the matrix that puts a site's levels and its right bond's on some of `width` wires.

    `outputs` has the site's wires and then the bond's. The columns run over (physical, bond).
    """
    with_unused_levels = spread(np.eye(physical * 2 ** qubits(bond)), outputs, width)
    by_level = with_unused_levels.reshape(2**width, physical, -1)
    return by_level[:, :, :bond].reshape(2**width, -1)


def live_staircase(
    cell: Sequence[torch.Tensor], chainer: Chainer, inputs: tuple[int, ...]
) -> LiveStaircase:
    """Return the staircase of the chain that `chainer` makes of `cell`, on the wires 0, 1, ….

    `inputs` are the wires that hold the chain's first bond at the start.
    """
    chain = chainer(cell)
    fixed_chain = [as_numpy(tensor) for tensor in chain]
    base = _BasePoint(fixed_chain)
    if not base.reaches_every_change(fixed_chain):
        _check_reach(base, cell, chainer)
    along, off_sites = base.project(chain)
    input_levels, first_rank = along.shape
    # R's polar factor, from the levels of the input wires to the first bond, joins the first step.
    polar_factor = padded(polar(as_numpy(along).T), (first_rank, 2 ** len(inputs)))

    steps: list[Step] = []
    held = inputs  # the wires that hold the bond on the left of the next site
    first_free = 0  # the first wire that no site has taken yet
    for site, (fixed, off_site) in enumerate(zip(base.rights[1:], off_sites)):
        left_rank, physical, right_rank = fixed.shape
        emitted = range(first_free, first_free + qubits(physical))
        first_free = emitted.stop
        register = _next_register(held, first_free, qubits(right_rank))
        wires = tuple(sorted({*held, *emitted, *register}))

        outputs = [wires.index(wire) for wire in (*emitted, *register)]
        embedding = torch.tensor(_embedding(physical, right_rank, outputs, len(wires)))
        live_site = torch.tensor(fixed) + off_site - off_site.detach()  # B, with the slope of δB
        image = embedding @ live_site.flatten(1).T

        bond_states = dagger(polar_factor) if site == 0 else np.eye(left_rank)
        source = spread(bond_states, [wires.index(wire) for wire in held], len(wires))
        steps += _with_tangent(image, source, wires)
        held = register
    remainder = torch.tensor(dagger(polar_factor)[:input_levels]) @ along.T
    return LiveStaircase(steps, remainder)


def state_staircase(cell: Sequence[torch.Tensor], length: int) -> list[Step]:
    """Return steps that prepare the normalised state of trainable tensors, phase included.

    The state has `length` sites, along which the cell repeats.
    """

    def chainer(tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        repeats = length // len(tensors)
        chain = wire_sites(list(tensors) * repeats)
        closing_bond = len(chain[0])
        return chain if closing_bond == 1 else cut_open(chain)

    steps, remainder = live_staircase([unit_scale(tensor) for tensor in cell], chainer, ())
    # The remainder is the number 1, and the change of its imaginary part is that of the global
    # phase. RZ(-2φ) gives |0> the phase φ.
    global_phase = Tangent(("Z",), change(-2 * remainder[0].imag))
    return [Step(global_phase, (0,)), *steps]


def vector_staircase(vector: torch.Tensor, sites: Sequence[Array]) -> list[Step]:
    """Return steps that prepare a live, normalised vector, whose chain of qubits is now `sites`.

    Rotations move |0…0> by δ = U† δψ, and then the fixed staircase U makes ψ of it. That is exact
    at any rank, for two rotations an amplitude.
    """
    width = len(sites)
    unitaries = []
    for (matrix,), wires in site_unitaries([canonical(sites).tensors]):
        unitaries.append((matrix.astype(complex), tuple(wires)))
    delta = vector
    for matrix, wires in reversed(unitaries):
        delta = torch.tensor(dagger(matrix)) @ delta.reshape(2 ** wires[0], len(matrix), -1)
    delta = delta.flatten()

    # A word of X and I takes |0…0> to a basis state, so its rotation by θ adds -iθ/2 of that state.
    # With Y for one X, it adds θ/2. The norm is fixed, so |0…0> itself can only gain a phase, by Z.
    flips = [f"{k:0{width}b}".replace("0", "I").replace("1", "X") for k in range(1, 2**width)]
    imaginary_words = ["Z".ljust(width, "I"), *flips]
    real_words = [word.replace("X", "Y", 1) for word in flips]
    angles = torch.cat([-2 * delta.imag, 2 * delta.real[1:]])
    tangent = Tangent((*imaginary_words, *real_words), change(angles))
    steps = [_unitary_step(matrix, wires) for matrix, wires in unitaries]
    return [Step(tangent, tuple(range(width))), *steps]
