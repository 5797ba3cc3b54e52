"""Whole brickwork, found from its last layer back by disentangling the state.

Each gate is the one that leaves the state purest across its own bond. Once all layers are undone,
what is left is near a product state, which the first one-qubit gates prepare. Layers that start
together in this way reach circuits that growth, a layer at a time, does not.

Let ψ_s be the matrix between a pair's two outer bonds, for its levels s. The purity after a gate is
a polynomial in the gate, whose coefficients tr(ψ_s ψ_t† ψ_u ψ_v†) are found once. Each step takes
the unitary nearest to its gradient, as in arXiv:1711.01288.
"""

from collections.abc import Sequence

import numpy as np

from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._linalg import Array, dagger, joined
from pl_mpsprep._mps.canonical import canonical
from pl_mpsprep._mps.evolution import after_gates

_BOND = 24  # that is kept while the layers are undone
_FAINT = 1e-4  # the least Schmidt value that is kept, against the largest
_KICKS = np.array([0.05, 1.0, 2.0])  # the distances from the identity at which a gate's tries start
_STEPS = 25  # of each try
_BRICK_TRIES = 3  # to match a brick to its gate, since one call of `alone` takes too few steps
_ON_ZEROS = np.array([3, 0.01, 0.01, 0.01])  # weights of a gate's columns, if it gets only |00>
_GATE_WORK = 2e6  # of finding one gate, in about nanoseconds


def _purity_coefficients(pair: Array) -> Array:
    """Return tr(ψ_s ψ_t† ψ_u ψ_v†) as a matrix (st, uv), from a pair's tensor (left, 4, right)."""
    levels = pair.swapaxes(0, 1)
    products = levels[:, None] @ dagger(levels)[None]
    return products.reshape(16, -1) @ products.swapaxes(2, 3).reshape(16, -1).T


def _disentanglers(pairs: Sequence[Array], rng: np.random.Generator) -> Array:
    """Return for each normalised pair (left, 4, right) the gate that leaves it purest."""
    coefficients = np.array([_purity_coefficients(pair) for pair in pairs])[:, None]
    tries = len(pairs), len(_KICKS)
    noise = rng.normal(size=(*tries, 4, 4, 2)) @ [1, 1j]
    gates = np.linalg.qr(np.eye(4) + _KICKS[:, None, None] * noise).Q
    for _ in range(_STEPS):
        # a and c are levels of the pair's first wire, and b of its second, which is traced out.
        outputs = gates.reshape(*tries, 2, 2, 4)
        traced = np.einsum("...abs,...cbt->...acst", outputs, outputs.conj())
        met = (traced.reshape(*tries, 4, 16) @ coefficients).reshape(*tries, 2, 2, 4, 4)
        slopes = np.einsum("...acuv,...cbu->...abv", met, outputs).reshape(*tries, 4, 4)
        left, values, right = np.linalg.svd(slopes)
        gates = left @ right
    purities = values.sum(axis=2)
    return gates[np.arange(len(pairs)), purities.argmax(axis=1)]


def _centred(sites: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """Return a chain's left-canonical tensors, and the Schmidt values on the right of each."""
    lefts, values, _ = canonical(sites)
    return lefts, [*values[1:], np.ones(1)]


def _nearest_product(sites: Sequence[Array]) -> list[Array]:
    """Return for each wire a gate that takes |0> to that wire's likeliest state."""
    gates = []
    for left, values in zip(*_centred(sites)):
        site = left * values
        density = np.einsum("lsr,ltr->st", site, site.conj())
        gates.append(np.linalg.eigh(density).eigenvectors[:, ::-1])
    return gates


def whole_brickwork(fitter: Fitter, fit: Fit, counts: Sequence[int], parity: int) -> Bricks:
    """Return new brickwork for one target, whose layers have bricks of `counts` CNOTs in turn.

    Its last layer starts on the wire `parity`. Of `fit` only the loss is read, to choose a model.
    """
    model = fitter.model(fit.loss)
    sites = [site[0].astype(complex) for site in model.sites]
    backwards: list[tuple[int, Array, int]] = []  # each gate's first wire, its matrix, its CNOTs
    for number, count in enumerate(reversed(counts)):
        wires = range((number + parity) % 2, len(sites) - 1, 2)
        lefts, values = _centred(sites)
        pairs = [joined(lefts[wire], lefts[wire + 1]) * values[wire + 1] for wire in wires]
        gates = _disentanglers(pairs, fitter.rng)
        placed = [(gate, (wire, wire + 1)) for gate, wire in zip(gates, wires)]
        sites, work = after_gates(sites, placed, _BOND, _FAINT)
        fitter.work += work + _GATE_WORK * len(gates)
        backwards += [(wire, dagger(gate), count) for gate, wire in zip(gates, wires)]

    # Each wire's first brick also prepares its part of the product state.
    waiting = dict(enumerate(_nearest_product(sites)))
    wanted = []
    for wire, gate, _ in reversed(backwards):
        weights = _ON_ZEROS if {wire, wire + 1} <= waiting.keys() else np.ones(4)
        before = np.kron(waiting.pop(wire, np.eye(2)), waiting.pop(wire + 1, np.eye(2)))
        wanted.append(gate @ before * weights)
    pairs_of_wires = [(wire, wire + 1) for wire, _, _ in reversed(backwards)]
    bricks = Bricks.idle(len(sites), pairs_of_wires, np.zeros(1, model.dtype))
    bricks.cnots[:] = [count for _, _, count in reversed(backwards)]
    environments = (np.conj(wanted).reshape(-1, 16) / 4).astype(model.dtype)
    tries, losses = fitter.alone(np.array([environments] * _BRICK_TRIES), bricks.cnots)
    bricks.gates[0] = tries[losses.argmin(axis=0), np.arange(len(bricks))]
    return bricks.fused()
