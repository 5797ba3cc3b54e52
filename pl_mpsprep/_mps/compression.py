"""Cut the bonds of a state back, and then fit what is left to the original."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize

from pl_mpsprep._linalg import Array, dagger, svd
from pl_mpsprep._mps.canonical import balanced, gauged, is_large, swept
from pl_mpsprep._mps.live import log_overlap
from pl_mpsprep._mps.ring import mirrored, reduced, schmidt_gauge
from pl_mpsprep._mps.tensors import NEGLIGIBLE, Tensors, as_torch

_SWEEPS = 12
_WORTHWHILE = 1e-3  # the share of the error that a sweep has to remove for another to follow
_RING_STEPS = 60

Rule = Callable[[int, Array, float], int]
"""Chooses a bond's rank from its number, its squared Schmidt values and the weight lost so far."""


def _truncated(rights: Sequence[Any], rule: Rule, noise: float) -> tuple[list[Array], float]:
    """Return left-canonical tensors from right-canonical ones, and the weight that is lost."""
    result, lost, carry = [], 0.0, np.ones((1, 1))
    for site in swept(rights, range(len(rights))):
        tensor = rights[site]
        matrix = (carry @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
        basis, values, rest = svd(matrix)
        weights = values**2 / (values @ values)
        rank = max(1, min(rule(site + 1, weights * (1 - lost), lost), (values > noise).sum()))
        lost += (1 - lost) * weights[rank:].sum()
        result.append(basis[:, :rank].reshape(len(carry), -1, rank))
        carry = values[:rank, None] / np.linalg.norm(values[:rank]) * rest[:rank]
    result[-1] = result[-1] * carry
    return result, lost


def _swept_back(target: Sequence[Any], lefts: list[Array]) -> tuple[list[Array], float]:
    """Replace each site by the best one, from last to first. Return those, and the fidelity."""
    halves, overlap = [], np.ones((1, 1))
    for tensor, own in zip(target, lefts):
        halves.append((overlap @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2]))
        overlap = dagger(own.reshape(-1, own.shape[2])) @ halves[-1]
        overlap /= np.linalg.norm(overlap)
    result, behind, log = [], np.ones((1, 1)), 0.0
    for site in swept(lefts, range(len(lefts))[::-1]):
        tensor = target[site]
        basis, triangle = np.linalg.qr((halves.pop() @ behind).reshape(len(lefts[site]), -1).T)
        basis = basis if site else basis * triangle / abs(triangle)  # for a positive overlap
        result.append(basis.T.reshape(-1, tensor.shape[1], behind.shape[1]))
        behind = (tensor.reshape(-1, len(behind)) @ behind).reshape(len(tensor), -1) @ basis.conj()
        log += math.log(size := np.linalg.norm(behind))
        behind /= size
    return result[::-1], math.exp(2 * log)


def refitted(
    target: Sequence[Any], lefts: list[Array], error: float, sweeps: int
) -> tuple[list[Array], float]:
    """Improve left-canonical tensors of some error, by sweeps for as long as those are worth it."""
    tensors, targets, done = lefts, (target, mirrored(target)), 0
    while done < sweeps and error > 1e-13:
        tensors, fidelity = _swept_back(targets[done % 2], tensors)
        tensors, done = mirrored(tensors), done + 1
        gain, error = error - (1 - fidelity), max(0.0, 1 - fidelity)
        if gain < _WORTHWHILE * min(error, fidelity):
            break
    return mirrored(tensors) if done % 2 else tensors, error


def compressed_chain(
    rights: Sequence[Any], rule: Rule, sweeps: int = _SWEEPS, noise: float = NEGLIGIBLE
) -> tuple[list[Array], float]:
    """Compress a normalised, right-canonical chain. Return the tensors and 1 - fidelity."""
    tensors, error = _truncated(rights, rule, noise)
    if is_large(rights):  # then all the sweeps take about as long as the truncation
        sweeps = min(sweeps, max(map(len, rights)) // max(map(len, tensors)) - 1)
    return refitted(rights, tensors, error, sweeps)


def within(bonds: int, max_bond: int | None, max_error: float | None) -> Rule:
    """Return the rule that gives each bond an even share of the error that is left."""

    def rank(bond: int, weights: Array, lost: float) -> int:
        allowed = ((max_error or 0.0) - lost) / max(1, bonds - bond + 1)
        needed = int((weights[::-1].cumsum() > allowed).sum())
        return min(needed, max_bond or needed)

    return rank


def _fitted_ring(target: list[Array], bond: int, length: int) -> tuple[list[Array], float]:
    """Keep the heaviest levels of a ring in the Schmidt gauge, and then climb the fidelity."""
    shapes = [tensor[:bond, :, :bond].shape for tensor in target]
    start = np.concatenate([tensor[:bond, :, :bond].ravel() for tensor in target])
    noise = np.random.default_rng(0).normal(size=len(start)) + 0j
    given = [as_torch(tensor) for tensor in target]
    norm = log_overlap(given, given, length)

    def cell(numbers: torch.Tensor) -> list[torch.Tensor]:
        parts = torch.view_as_complex(numbers.reshape(-1, 2)).split([*map(math.prod, shapes)])
        return [part.reshape(shape) for part, shape in zip(parts, shapes)]

    tried: list[tuple[float, Array]] = []

    @torch.enable_grad()
    def loss(vector: Array) -> tuple[float, Array]:
        own = cell(numbers := torch.tensor(vector, requires_grad=True))
        value = norm + log_overlap(own, own, length) - 2 * log_overlap(given, own, length)
        tried.append((value.real.item(), vector.copy()))
        return tried[-1][0], torch.autograd.grad(value.real, numbers)[0].numpy()

    # A symmetric state can be a saddle once it is cut, or vanish. Or every state of this bond is
    # orthogonal to it, and the descent runs into tensors of norm zero, which are not the user's.
    limits = {"maxiter": _RING_STEPS, "ftol": 1e-12, "gtol": 1e-10}
    for size in (1e-3 / length**0.5, 1):
        with torch.inference_mode(False), suppress(ValueError):
            first = (start + size * noise).view(float)
            minimize(loss, first, jac=True, method="L-BFGS-B", options=limits)
        if tried:
            break
    least, best = min(tried, key=lambda pair: pair[0])
    own = cell(torch.tensor(best))
    # The sites share the factor that normalises the ring and makes the overlap positive.
    log = log_overlap(own, own, length).real / 2 + 1j * log_overlap(given, own, length).imag
    tensors = [(tensor * (-log / length).exp()).numpy() for tensor in own]
    return tensors, max(0.0, -math.expm1(-least))


def _compressed_ring(
    tensors: Tensors, max_bond: int | None, max_error: float | None
) -> tuple[list[Array], float]:
    cell = reduced(balanced(tensors.cell), tensors.noise)
    full, sites = max(map(len, cell)), schmidt_gauge(cell).tensors

    @cache
    def at(bond: int) -> tuple[list[Array], float]:
        return (cell, 0.0) if bond == full else _fitted_ring(sites, bond, tensors.length)

    low, high = 0, min(full, max_bond or full)
    while max_error and high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if at(middle)[1] <= max_error else (middle, high)
    return at(high)


def compressed(
    tensors: Tensors, max_bond: int | None, max_error: float | None
) -> tuple[list[Array], float]:
    """Return the cell of a smaller state, and 1 - fidelity. The cap wins over the error."""
    if not tensors.is_open:
        return _compressed_ring(tensors, max_bond, max_error)
    rights = gauged(tensors).cell
    return compressed_chain(
        rights, within(len(rights) - 1, max_bond, max_error), noise=tensors.noise
    )
