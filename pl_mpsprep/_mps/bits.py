"""A state in the computational basis: the amplitudes of rows of bits, and samples of such rows.

A row picks one matrix from each wire's tensor, and its amplitude is the trace of their product.
Many rows go along the chain together, at χ² for each row and wire, or χ³ on a ring.

A product is rescaled at each wire. In a sum of unlike states that is not enough: one of them may
fall out of the range of double precision, and yet be the larger by the end of the row. Where a
level gets so faint, the rows go again with a scale for each level, which is several times slower.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from pl_mpsprep._checks import unmasked
from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.canonical import (
    balanced,
    is_large,
    largest_bond,
    qubit_sites,
    right_canonical,
)
from pl_mpsprep._mps.tensors import Tensors, as_numpy, narrowed, numbers
from pl_mpsprep._mps.transfer import Strand, extended

_CHUNK_ENTRIES = 2**17  # in the products of the rows that go together, which then stay in the cache
_LEAST_CHUNK = 256  # rows; with fewer, reading a large tensor takes longer than its product
_LEAST_SCALE = 1e-300  # that a product is divided by, since a smaller one has no finite inverse
_FAINT = 1e-200  # the share of a product's largest entry below which another may soon underflow
_MOST_LOG_FACTOR = 700  # whose exponential is finite; only a term of zero meets a larger one


class _Amplitudes(NamedTuple):
    """Amplitudes as mantissas · exp(log_scales). Only the mantissas have a gradient."""

    mantissas: torch.Tensor
    log_scales: torch.Tensor


def bit_rows(bits: Any, width: int) -> torch.Tensor:
    """Return a user's rows of 0 and 1, or texts of them, as booleans (…, wire).

    Raises:
        ValueError: for another width, or another value.
    """
    array = as_numpy(numbers("bits", _spelled_out(unmasked("bits", bits))))
    if array.shape == (0,):  # an empty list of rows
        array = array.reshape(0, width)
    if array.shape[-1:] != (width,):
        raise ValueError(
            f"bits must have a column for each of the state's {width} wires; got the shape "
            f"{array.shape}."
        )
    strays = array[(array != 0) & (array != 1)]
    if strays.size:
        raise ValueError(f"bits must hold only 0 and 1; got {strays[0]:g}.")
    return torch.from_numpy(array == 1)


def _spelled_out(bits: Any) -> Any:
    """Return a text such as "0110", or a batch of texts, as numbers, and anything else as it is."""
    if isinstance(bits, np.ndarray) and bits.dtype.kind == "U":
        bits = bits.tolist()
    if isinstance(bits, str):
        if set(bits) not in ({"0"}, {"1"}, {"0", "1"}):
            raise ValueError(f"bits must hold only 0 and 1; got {bits!r}.")
        return [int(bit) for bit in bits]
    if isinstance(bits, list | tuple) and bits and isinstance(bits[0], str | list | tuple):
        return [_spelled_out(row) for row in bits]
    return bits


def _normalised_sites(strand: Strand) -> list[torch.Tensor]:
    """Return every wire's tensor, scaled so that the state has norm 1 and no environment grows."""
    sites = []
    environment = strand.transfer(0, 0)
    for wire in range(strand.width):
        environment = extended(environment, strand.site(wire))
        growth = environment.detach().abs().max()
        environment = environment / growth
        strand.note(wire + 1, environment)
        sites.append(strand.site(wire) / growth.sqrt())
    squared_norm = environment.flatten(2).flatten(0, 1).trace().real
    sites[-1] = sites[-1] / squared_norm.sqrt()
    return sites


def _chunk_amplitudes(sites: Sequence[torch.Tensor], rows: torch.Tensor) -> _Amplitudes:
    """Return the amplitudes of rows (row, wire). Each product is kept at a largest entry of 1."""
    closing_bond = len(sites[0])
    products = torch.eye(closing_bond, dtype=sites[0].dtype).expand(len(rows), -1, -1)
    log_scales = torch.zeros(len(rows), dtype=torch.float64)
    has_faint_level = torch.zeros(len(rows), dtype=torch.bool)
    for site, bits in zip(sites, rows.T):
        at_zero, at_one = (products @ site.flatten(1)).chunk(2, dim=2)
        products = torch.where(bits[:, None, None], at_one, at_zero)
        sizes = products.detach().abs().flatten(1)
        largest = sizes.amax(dim=1)
        least = torch.where(sizes > 0, sizes, torch.inf).amin(dim=1)
        has_faint_level |= least < _FAINT * largest
        scales = torch.where(largest > _LEAST_SCALE, largest, 1)
        products = products / scales[:, None, None]
        log_scales += scales.log()
    if has_faint_level.any():
        return _amplitudes_by_levels(sites, rows)
    return _Amplitudes(products.diagonal(dim1=1, dim2=2).sum(dim=1), log_scales)


def _amplitudes_by_levels(sites: Sequence[torch.Tensor], rows: torch.Tensor) -> _Amplitudes:
    """Return the amplitudes of rows (row, wire), with a scale for each entry of each product."""
    closing_bond = len(sites[0])
    identity = torch.eye(closing_bond, dtype=sites[0].dtype).expand(len(rows), -1, -1)
    products = _Amplitudes(identity, torch.zeros(identity.shape, dtype=torch.float64))
    for site, bits in zip(sites, rows.T):
        matrices = site.transpose(0, 1)[bits.long()]
        products = _product_by_levels(products, matrices)
    diagonals = _Amplitudes(*(part.diagonal(dim1=1, dim2=2)[:, None] for part in products))
    traces = _product_by_levels(diagonals, torch.ones(1, closing_bond, 1))
    return _Amplitudes(traces.mantissas.flatten(), traces.log_scales.flatten())


def _product_by_levels(left: _Amplitudes, right: torch.Tensor) -> _Amplitudes:
    """Return the products of matrices (row, a, b) and (row, b, c), each entry at its own scale.

    That is the scale of its largest term. An entry whose terms are all zero still carries a slope,
    so it gets the largest scale beside it, or else the largest that there was.
    """
    mantissas, log_scales = (part[..., None] for part in left)
    terms = mantissas * right[:, None]  # (row, a, b, c)
    new_scales = (log_scales + terms.detach().abs().log()).amax(dim=2)
    for stand_in in (new_scales.amax(dim=2, keepdim=True), log_scales.amax(dim=2)):
        new_scales = torch.where(new_scales.isfinite(), new_scales, stand_in)
    factors = (log_scales - new_scales[:, :, None]).clamp(max=_MOST_LOG_FACTOR).exp()
    return _Amplitudes((terms * factors).sum(dim=2), new_scales)


def _chunk_size(entries: int) -> int:
    """Return how many rows go together if each holds so many entries."""
    return max(_LEAST_CHUNK, _CHUNK_ENTRIES // entries)


def _scaled_amplitudes(strand: Strand, rows: torch.Tensor) -> _Amplitudes:
    """Return the normalised amplitudes of rows (…, wire), with their batch axes."""
    sites = _normalised_sites(strand)
    size = _chunk_size(strand.closing_bond * strand.bond)
    chunks = [_chunk_amplitudes(sites, part) for part in rows.reshape(-1, strand.width).split(size)]
    mantissas = torch.cat([chunk.mantissas for chunk in chunks])
    log_scales = torch.cat([chunk.log_scales for chunk in chunks])
    return _Amplitudes(mantissas.reshape(rows.shape[:-1]), log_scales.reshape(rows.shape[:-1]))


def amplitudes_of(strand: Strand, rows: torch.Tensor) -> torch.Tensor:
    """Return the amplitudes of rows (…, wire) in the normalised state."""
    mantissas, log_scales = _scaled_amplitudes(strand, rows)
    return mantissas * log_scales.exp()


def log_probs_of(strand: Strand, rows: torch.Tensor) -> torch.Tensor:
    """Return ln |amplitude|² of rows (…, wire) in the normalised state.

    A row of amplitude zero has -inf and no slope, so it does not spoil the gradient of the others.
    """
    mantissas, log_scales = _scaled_amplitudes(strand, rows)
    is_zero = mantissas == 0
    moduli = torch.where(is_zero, 1, mantissas).abs()
    return torch.where(is_zero, -torch.inf, 2 * (moduli.log() + log_scales))


def samples_of(tensors: Tensors, shots: int, rng: np.random.Generator) -> Array:
    """Return rows (shot, wire) that are drawn from a state's exact probabilities.

    In a right-canonical chain the sites still to come keep every norm. So the odds of the next bit,
    given those drawn so far, are the squared norms of the two products that end with it.
    """
    repeats = tensors.length // len(tensors.cell)
    with one_thread(unless=is_large(tensors.cell)):
        sites = right_canonical(qubit_sites(balanced(narrowed(tensors.cell))) * repeats)
    size = _chunk_size(largest_bond(sites))
    rows = np.empty((shots, len(sites)), np.int64)
    for start in range(0, shots, size):
        chunk = rows[start : start + size]
        chunk[:] = _drawn(sites, rng.random(chunk.shape))
    return rows


def _drawn(sites: Sequence[Array], uniform: Array) -> Array:
    """Return bits (shot, wire) of a right-canonical chain, from as many numbers in [0, 1)."""
    shots = np.arange(len(uniform))
    bits = np.empty(uniform.shape, np.int64)
    products = np.ones((len(shots), 1))
    for wire, site in enumerate(sites):
        both = (products @ site.reshape(len(site), -1)).reshape(len(shots), 2, -1)
        weights = np.vecdot(both, both).real
        bit = (uniform[:, wire] * weights.sum(axis=1) >= weights[:, 0]).astype(np.int64)
        products = both[shots, bit] / np.sqrt(weights[shots, bit])[:, None]
        bits[:, wire] = bit
    return bits
