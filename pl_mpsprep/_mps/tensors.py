"""Turn what users pass into checked tensors, and freeze those for the numerics."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse

from pl_mpsprep._autograd import detached
from pl_mpsprep._checks import Refusal
from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._pickling import stored_as

Tensor = Array | torch.Tensor

NEGLIGIBLE = 1e-12
"""Schmidt values below this, in a normalised state, are dropped."""

LARGE_BOND = 128
"""Above this a sweep takes seconds, and a copy of the state counts."""

# Single precision allows for a calculation. Halves are so coarse that they allow for little more
# than one rounding, which moves a unit vector by at most 2^-11 or 2^-8.
_NOISES = {"float32": 5e-7, "complex64": 5e-7, "float16": 7e-4, "bfloat16": 6e-3}


def zero_norm() -> Refusal:
    """Return the error for tensors that contract to nothing, as a compressed ring may."""
    return Refusal(
        "The tensors contract to a state of norm zero, which cannot be normalised. Check for "
        "bonds whose two sides share no level, or a ring whose length does not fit its period."
    )


def is_trainable(value: object) -> bool:
    """Tell whether torch tracks gradients for a value."""
    return isinstance(value, torch.Tensor) and value.requires_grad


def as_numpy(value: Tensor) -> Array:
    """Return the numbers of a tensor, detached from any graph."""
    if isinstance(value, torch.Tensor):
        return detached(as_torch(value))
    return value


def as_torch(value: Tensor) -> torch.Tensor:
    """Return a double-precision CPU tensor, still attached to its graph."""
    tensor = value if isinstance(value, torch.Tensor) else torch.from_numpy(np.array(value))
    return tensor.to("cpu", torch.complex128 if tensor.is_complex() else torch.float64)


def unwrapped(value: Any) -> Any:
    """Return the array in a data frame or in Qiskit's Statevector, and anything else as it is."""
    if hasattr(value, "columns") and hasattr(value, "to_numpy"):
        return value.to_numpy()
    if _is_statevector(value):
        return value.reverse_qargs().data  # Qiskit's qubit 0 is the least significant
    if isinstance(value, list | tuple) and value and _is_statevector(value[0]):
        return [unwrapped(item) for item in value]
    return value


def _is_statevector(value: Any) -> bool:
    return hasattr(value, "reverse_qargs") and "Statevector" in type(value).__name__


def numbers(name: str, value: Any) -> Tensor:
    """Return a trainable torch tensor as it is, and a double-precision copy of anything else."""
    if issparse(value):
        value = value.toarray()
    if isinstance(value, torch.Tensor):
        value = value if value.layout == torch.strided else value.to_dense()
        result: Tensor = value if value.requires_grad else as_torch(value).clone()
    elif type(value).__name__ == "ArrayBox" or "Tracer" in type(value).__name__:
        raise ValueError(
            f"{name} is traced by autograd or JAX. To train it, use a torch tensor; under jax.jit, "
            "fit angles beforehand by data.encode and load them by MPSAnsatz."
        )
    else:
        try:
            array = np.array(unwrapped(value))
            if array.dtype == object:  # as from a frame with columns of several types
                array = np.array(array.tolist())
            if array.dtype.kind not in "biufc" and array.dtype.name not in _NOISES:
                raise ValueError(f"its entries have the type {array.dtype}")
        except (ValueError, TypeError, RuntimeError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
        result = array.astype(complex if array.dtype.kind == "c" else float)
        result.flags.writeable = False
    if not np.isfinite(as_numpy(result)).all():
        raise ValueError(f"{name} holds NaN or infinity; replace those entries by finite numbers.")
    return result


def _precision(value: Any) -> str:
    return str(getattr(unwrapped(value), "dtype", "")).removeprefix("torch.")


def noise_of(value: Any) -> float:
    """Return the Schmidt value below which an input's own rounding cannot be told from its rank."""
    return _NOISES.get(_precision(value), NEGLIGIBLE)


def as_precise(value: Tensor, given: Any) -> Tensor:
    """Return numbers in single or half precision again if they were `given` in it."""
    if (kind := _precision(given)) not in _NOISES:
        return value
    if isinstance(value, torch.Tensor):
        return value.to(torch.complex64 if value.is_complex() else getattr(torch, kind))
    return value.astype(np.complex64 if np.iscomplexobj(value) else kind)


def site_shapes(tensors: Sequence[Tensor], periodic: bool) -> list[tuple[int, int, int]]:
    """Return each site's (left, physical, right), having checked that the bonds match."""
    last = len(tensors) - 1
    shapes = []
    for site, tensor in enumerate(tensors):
        shape = tuple(tensor.shape)
        if not periodic and last == 0 and 0 < len(shape) < 3 and max(shape) == np.prod(shape):
            shape = (1, max(shape), 1)
        elif not periodic and len(shape) == 2 and site in (0, last):
            shape = (1, *shape) if site == 0 else (*shape, 1)
        if len(shape) != 3 or 0 in shape:
            raise ValueError(
                f"The tensor of site {site} has shape {tuple(tensor.shape)}; it needs three "
                "non-empty axes (left, physical, right), or two at an end of an open chain. "
                "For a dense state use MPS.from_vector."
            )
        shapes.append((shape[0], shape[1], shape[2]))
    if not periodic and (shapes[0][0], shapes[-1][2]) != (1, 1):
        raise ValueError(
            f"An open chain ends in bonds of dimension 1, but site 0 has a left bond of "
            f"{shapes[0][0]} and site {last} a right bond of {shapes[-1][2]}. Order the axes as "
            "(left, physical, right) or name them by axes=, or use periodic=True for a ring."
        )
    for site, (_, _, right) in enumerate(shapes):
        following = (site + 1) % len(shapes)
        if right != shapes[following][0]:
            raise ValueError(
                f"The right bond of site {site} has dimension {right}, but the left bond of site "
                f"{following} has {shapes[following][0]}. Order the axes as (left, physical, "
                "right), or name them by axes=, and make the bonds match."
            )
    if all(physical == 1 for _, physical, _ in shapes):
        raise ValueError(
            "Every site has physical dimension 1; the physical axis is the middle one."
        )
    return shapes


def in_standard_order(tensor: Tensor, axes: str, missing: str) -> Tensor:
    """Return a tensor with its axes as (left, physical, right), less the one that it may lack."""
    given = axes if tensor.ndim == 3 else axes.replace(missing, "")
    if len(given) != tensor.ndim or given in ("lpr", "pr", "lp"):
        return tensor
    order = [given.index(axis) for axis in "lpr" if axis in given]
    return tensor.permute(order) if isinstance(tensor, torch.Tensor) else tensor.transpose(order)


def narrowed(tensors: Sequence[Array]) -> list[Array]:
    """Return real tensors if they all are, since those factorise four times as fast."""
    if any(np.iscomplexobj(tensor) and tensor.imag.any() for tensor in tensors):
        return list(tensors)
    return [np.ascontiguousarray(tensor.real) for tensor in tensors]


def rescaled(array: Array) -> Array:
    """Return an array with entries of order 1, scaled exactly by a power of two."""
    kind = complex if np.iscomplexobj(array) else float
    parts = np.ascontiguousarray(array, kind).view(float)
    return np.ldexp(parts, -np.frexp(np.abs(parts).max())[1]).view(kind)


def standard(array: Array) -> Array:
    """Return the complex, rescaled tensor that stands for this one in digests and in layers."""
    return rescaled(array).astype(complex, copy=False)


def _is_shared(array: Array) -> bool:
    """Tell whether a tensor is too large to copy, cannot change, and is far from overflowing."""
    return len(array) > LARGE_BOND and not array.flags.writeable and 1e-9 < abs(array).max() < 1e9


@stored_as("Tensors")
@dataclass(frozen=True, eq=False)
class Tensors:
    """The numbers of an MPS at one moment. `cell` holds every site, or one repeated tensor.

    The tensors are `standard`, but for an open chain's large ones: those are the MPS's own arrays,
    and may be real. Schmidt values below `noise` are the rounding errors of the input.
    """

    cell: tuple[Array, ...]
    length: int
    noise: float = NEGLIGIBLE

    def __post_init__(self) -> None:
        # Along a chain, what half precision would drop adds up to a loss that no plan reports.
        object.__setattr__(self, "noise", min(self.noise, _NOISES["float32"]))

    @classmethod
    def freeze(cls, cell: Sequence[Tensor], length: int, noise: float = NEGLIGIBLE) -> "Tensors":
        """Fix the numbers of rank-3 tensors, and notice when they are all the same."""
        arrays = []
        for site, tensor in enumerate(cell):
            # An array has been checked and is read-only, but a torch tensor may have changed.
            array = (
                tensor
                if isinstance(tensor, np.ndarray)
                else as_numpy(numbers(f"The tensor of site {site}", tensor))
            )
            if not array.any():
                raise ValueError(
                    f"The tensor of site {site} is all zeros, so the state has norm zero; "
                    "give it a non-zero entry."
                )
            arrays.append(array if len(cell[0]) == 1 and _is_shared(array) else standard(array))
        uniform = all(np.array_equal(array, arrays[0]) for array in arrays)
        return cls(tuple(arrays[:1] if uniform else arrays), length, noise)

    @property
    def is_open(self) -> bool:
        """Whether this is an open chain, and neither a ring nor a repeated product of one cell."""
        return len(self.cell[0]) == 1 and len(self.cell) == self.length

    @property
    def sites(self) -> tuple[Array, ...]:
        """The tensor of every site."""
        return self.cell * (self.length // len(self.cell))

    @cached_property
    def offsets(self) -> Array:
        """The first wire of each site, then the number of wires."""
        widths = [qubits(tensor.shape[1]) for tensor in self.cell]
        return np.concatenate([[0], np.tile(widths, self.length // len(widths)).cumsum()])

    @cached_property
    def digest(self) -> str:
        """A fingerprint of the content, for caches and equality."""
        hasher = hashlib.blake2b(str(self.length).encode(), digest_size=16)
        hasher.update(b"" if self.noise == NEGLIGIBLE else str(self.noise).encode())
        for tensor in self.cell:
            hasher.update(str(tensor.shape).encode())
            hasher.update(standard(tensor).data)
        return hasher.hexdigest()
