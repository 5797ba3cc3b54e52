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
from pl_mpsprep._linalg import Array, padded, qubits
from pl_mpsprep._mps.unreadable import has_another_way_in, not_a_state, refuse_circuit, type_name
from pl_mpsprep._pickling import stored_as

Tensor = Array | torch.Tensor

NEGLIGIBLE = 1e-12
"""Schmidt values below this, in a normalised state, are dropped."""

LARGE_BOND = 128
"""Above this a sweep takes seconds, and a copy of the state counts."""

# For each coarse type, the Schmidt value that its rounding may cause. Single precision allows for
# a calculation. Halves are so coarse that they allow for little more than one rounding, which moves
# a unit vector by at most 2^-11 or 2^-8.
_NOISES = {"float32": 5e-7, "complex64": 5e-7, "float16": 7e-4, "bfloat16": 6e-3}

_NUMERIC_KINDS = "biufc"  # numpy's codes for bool, signed, unsigned, float and complex

# A tensor whose largest entry lies between these needs no rescaling against overflow.
_LEAST_SAFE_ENTRY = 1e-9
_MOST_SAFE_ENTRY = 1e9


class ZeroNorm(Refusal):
    """Some tensors contract to nothing."""


def zero_norm() -> ZeroNorm:
    """Return the error for tensors that contract to nothing, as a compressed ring may."""
    return ZeroNorm(
        "The tensors contract to a state of norm zero, which cannot be normalised. Check for "
        "bonds whose two sides share no level, or a ring whose length does not fit its period."
    )


def is_trainable(value: object) -> bool:
    """Tell whether torch tracks gradients for a value."""
    return isinstance(value, torch.Tensor) and value.requires_grad


def is_tracer(value: object) -> bool:
    """Tell whether a value is JAX's or autograd's stand-in for an array, with no numbers."""
    name = type(value).__name__
    return "Tracer" in name or name == "ArrayBox"


def as_numpy(value: Tensor) -> Array:
    """Return the numbers of a tensor, detached from any graph."""
    if isinstance(value, torch.Tensor):
        return detached(as_torch(value))
    return value


def as_torch(value: Tensor) -> torch.Tensor:
    """Return a double-precision CPU tensor, still attached to its graph."""
    if not isinstance(value, torch.Tensor):
        value = torch.from_numpy(np.array(value))
    dtype = torch.complex128 if value.is_complex() else torch.float64
    return value.to("cpu", dtype)


def unwrapped(value: Any) -> Any:
    """Return the array in a data frame or in Qiskit's Statevector, and anything else as it is."""
    if hasattr(value, "columns") and hasattr(value, "to_numpy"):
        return value.to_numpy()
    if _is_statevector(value):
        return _wire_amplitudes(value)
    if isinstance(value, list | tuple) and value and _is_statevector(value[0]):
        return [unwrapped(item) for item in value]
    return value


def _is_statevector(value: Any) -> bool:
    return hasattr(value, "reverse_qargs") and "Statevector" in type(value).__name__


def _wire_amplitudes(statevector: Any) -> Array:
    """Return a Statevector's amplitudes with subsystem 0 first, and each on wires of its own."""
    amplitudes = statevector.reverse_qargs().data  # Qiskit's subsystem 0 is the least significant
    levels = statevector.dims()
    if len(levels) == 1:
        return amplitudes
    filled_wires = [2 ** qubits(dimension) for dimension in levels]
    return padded(amplitudes.reshape(levels), filled_wires).ravel()


def numbers(name: str, value: Any) -> Tensor:
    """Return a trainable torch tensor as it is, and a double-precision copy of anything else.

    The result is dense and finite. A torch tensor stays one, and the rest become read-only arrays.
    Errors call the value by `name`.
    """
    if issparse(value):
        value = value.toarray()
    result: Tensor
    if isinstance(value, torch.Tensor):
        if value.layout != torch.strided:
            value = value.to_dense()
        result = value if value.requires_grad else as_torch(value).clone()
    elif is_tracer(value):
        raise ValueError(
            f"{name} is traced by autograd or JAX. To train it, use a torch tensor; under jax.jit, "
            "fit angles beforehand by data.encode and load them by MPSAnsatz."
        )
    else:
        result = _read_only_copy(name, value)
    if not np.isfinite(as_numpy(result)).all():
        raise ValueError(f"{name} holds NaN or infinity; replace those entries by finite numbers.")
    return result


def _read_only_copy(name: str, value: Any) -> Array:
    """Return anything that numpy can read as numbers as a read-only, double-precision array."""
    refuse_circuit(name, value)
    try:
        array = np.array(unwrapped(value))
        if array.dtype == object:  # as from a frame with columns of several types
            array = np.array(array.tolist())
        # Numpy gives bfloat16 no numeric kind, so that is known by its name.
        if array.dtype.kind not in _NUMERIC_KINDS and array.dtype.name not in _NOISES:
            raise ValueError(f"its entries have the type {array.dtype}")
    except (ValueError, TypeError, RuntimeError) as error:
        expectation = f"{name} must be a rectangular array of numbers"
        if has_another_way_in(value) and not isinstance(value, str):
            raise not_a_state(expectation, value) from None
        raise ValueError(f"{expectation}: {error}; got {type_name(value)}.") from None
    result = array.astype(complex if array.dtype.kind == "c" else float)
    result.flags.writeable = False
    return result


def dtype_name(value: Any) -> str:
    """Return the name of the type of an array's numbers, as "float32", or "" if it has none."""
    dtype = getattr(unwrapped(value), "dtype", "")
    if isinstance(dtype, np.dtype):
        return dtype.name  # which is the same in either byte order
    return str(dtype).removeprefix("torch.")


def noise_of(value: Any) -> float:
    """Return the Schmidt value below which an input's own rounding cannot be told from its rank."""
    return _NOISES.get(dtype_name(value), NEGLIGIBLE)


def as_precise(value: Tensor, given: Any) -> Tensor:
    """Return numbers in single or half precision again if they were `given` in it.

    Complex numbers have no half precision, and get single.
    """
    name = dtype_name(given)
    if name not in _NOISES:
        return value
    if isinstance(value, torch.Tensor):
        return value.to(torch.complex64 if value.is_complex() else getattr(torch, name))
    return value.astype(np.complex64 if np.iscomplexobj(value) else name)


def narrowed(tensors: Sequence[Array]) -> list[Array]:
    """Give the tensors a real type if all are real, as those factorise four times as fast."""
    if any(np.iscomplexobj(tensor) and tensor.imag.any() for tensor in tensors):
        return list(tensors)
    return [np.ascontiguousarray(tensor.real) for tensor in tensors]


def rescaled(array: Array) -> Array:
    """Return an array with entries of order 1, scaled exactly by a power of two."""
    dtype = complex if np.iscomplexobj(array) else float
    parts = np.ascontiguousarray(array, dtype).view(float)  # real and imaginary, side by side
    _, exponent = np.frexp(np.abs(parts).max())
    return np.ldexp(parts, -exponent).view(dtype)


def standard(array: Array) -> Array:
    """Return the complex, rescaled tensor that stands for this one in digests and in layers."""
    return rescaled(array).astype(complex, copy=False)


def _can_be_shared(array: Array) -> bool:
    """Tell whether a tensor is too large to copy, cannot change, and is far from overflowing."""
    if len(array) <= LARGE_BOND or array.flags.writeable:
        return False
    return _LEAST_SAFE_ENTRY < abs(array).max() < _MOST_SAFE_ENTRY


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
        """Return the numbers that tensors (left, physical, right) hold now, for `length` sites.

        If all the tensors are equal, only one is kept.
        """
        arrays = []
        for site, tensor in enumerate(cell):
            # An array has been checked and is read-only, but a torch tensor may have changed.
            if isinstance(tensor, np.ndarray):
                array = tensor
            else:
                array = as_numpy(numbers(f"The tensor of site {site}", tensor))
            if not array.any():
                raise ValueError(
                    f"The tensor of site {site} is all zeros, so the state has norm zero; "
                    "give it a non-zero entry."
                )
            has_open_ends = len(cell[0]) == 1
            if has_open_ends and _can_be_shared(array):
                arrays.append(array)
            else:
                arrays.append(standard(array))
        if all(np.array_equal(array, arrays[0]) for array in arrays):
            arrays = arrays[:1]
        return cls(tuple(arrays), length, noise)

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
        cell_widths = [qubits(tensor.shape[1]) for tensor in self.cell]
        widths = np.tile(cell_widths, self.length // len(self.cell))
        return np.concatenate([[0], widths.cumsum()])

    @cached_property
    def digest(self) -> str:
        """A fingerprint of the content, for caches and equality."""
        hasher = hashlib.blake2b(str(self.length).encode(), digest_size=16)
        if self.noise != NEGLIGIBLE:
            hasher.update(str(self.noise).encode())
        for tensor in self.cell:
            hasher.update(str(tensor.shape).encode())
            hasher.update(standard(tensor).data)
        return hasher.hexdigest()
