"""Sixteen real or complex numbers as one numba value, which lives in vector registers.

    in memory      pack k of a contiguous array is its entries 16 k to 16 k + 15, its lanes
    in registers   its *parts*: a vector of the 16 real parts, and one of the imaginary parts if any
    as a matrix    lane 4 i + j is the entry (i, j), and `@` is the product of two such matrices

A pack serves as 16 levels of a bond, as a 4 × 4 matrix, or as the angles of a brick. The kernels'
loops are too short for the compiler to vectorise them alone. LLVM maps these operations to whatever
registers the machine has, so one kernel serves every processor, precision and kind of number.

All of this file runs while a kernel compiles, but for `aligned`. An `intrinsic` is given the numba
types of its arguments. It returns its signature and a function `code`, whose `builder` emits LLVM
instructions on the `values` of those arguments.

The compiler may reorder sums and fuse products. So a kernel's rounding, and with it the circuit
that a search finds, can change with the mere order of its statements.
"""

import hashlib
import math
import operator
from collections.abc import Callable
from importlib import resources
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pl_mpsprep._cache import jitted
from pl_mpsprep._linalg import Array

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "Fitted circuits need numba's compiler, which NUMBA_DISABLE_JIT has switched off. Unset "
        "that variable, or plan with protocol='sequential', which fits nothing."
    )

LANE_BITS = 4  # of an entry's index, which choose its lane
LANES = np.arange(16)
ROW = LANES // 4  # of each lane, in a pack as a matrix
COLUMN = LANES % 4

CALLEES = ("packs.py", "geometry.py", "steps.py", "contraction.py", "lbfgs.py", "descent.py")
"""The files whose code or named tuples end up in a compiled kernel."""

_DIGEST_LENGTH = 12  # hexadecimal digits
_CACHE_LINE = 64  # bytes
_LEAST_ALIGNMENT = 4  # bytes, which is all that `load` and `store` assume of an address
_FAST = ("contract", "reassoc", "nsz")  # fuse products, reorder sums, and ignore the sign of zero
_SETTINGS = {"error_model": "numpy", "fastmath": set(_FAST), "no_cfunc_wrapper": True}
_FIRST_LANE = ir.IntType(32)(0)
_Parts = list[Any]  # the vector of real parts, and that of imaginary parts if there is one


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a kernel on first use, and cache it on disk if any folder can be written.

    numba checks only the kernel's own file, so the name carries a digest of the callees. A kernel
    returns no array: wrapping one runs Python code, which turns a Ctrl-C into a SystemError.
    """
    folder = resources.files(__package__)
    sources = b"".join((folder / name).read_bytes() for name in CALLEES)
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:_DIGEST_LENGTH]
    return jitted(function, nogil=True, _nrt=False, **_SETTINGS)


leaf = numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_SETTINGS)
"""Compile a part of kernels. It allocates nothing, so it counts no references.

It is always inlined. Otherwise each kernel brings its own optimised copy, the one that is loaded
first serves them all, and so an earlier search changes the rounding of a later one.
"""

pasted = numba.njit(inline="always")
"""Name an expression of an innermost loop. numba pastes it into each caller before LLVM sees it.

So it compiles just as if it were written there, whereas a `leaf` changes how the loop is optimised.
"""


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an empty array that starts on a cache line."""
    size = math.prod(shape)
    buffer = np.empty(size + 16, dtype)  # 16 numbers fill at least one line
    address, _ = buffer.__array_interface__["data"]
    bytes_to_next_line = -address % _CACHE_LINE
    first = bytes_to_next_line // buffer.itemsize
    return buffer[first : first + size].reshape(shape)


class Pack(types.Type):
    """The numba type of 16 numbers.

    Attributes:
        dtype: the numba type of one number.
        real: that of its real part.
        parts: the vectors that hold the pack, 1 if it is real and 2 if it is complex.
    """

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        if isinstance(dtype, types.Complex):
            self.real = dtype.underlying_float
            self.parts = 2
        else:
            self.real = dtype
            self.parts = 1
        super().__init__(f"Pack({dtype})")


@register_model(Pack)
class _PackInRegisters(models.PrimitiveModel):
    """Tells numba what a pack is to LLVM: an array of its parts, each a vector of 16 reals."""

    def __init__(self, manager: Any, pack: Pack) -> None:
        real = manager.lookup(pack.real).get_value_type()
        part = ir.VectorType(real, 16)
        super().__init__(manager, pack, ir.ArrayType(part, pack.parts))


def _shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    """Return the vector whose entry k is entry `order[k]` of two vectors laid end to end."""
    index_type = ir.VectorType(ir.IntType(32), len(order))
    indices = ir.Constant(index_type, np.ravel(order).tolist())
    return builder.shuffle_vector(first, second, indices)


def _picked(builder: Any, parts: _Parts, order: Any) -> _Parts:
    """Return the parts whose lane k is lane `order[k]` of the given ones."""
    return [_shuffled(builder, part, part, order) for part in parts]


def _parts(context: Any, builder: Any, value: Any, kind: Any, result: Pack) -> _Parts:
    """Return the parts of an operand, whose numba type is `kind`.

    A single number is cast to the precision of the `result`, and repeated in every lane.
    """
    if isinstance(kind, Pack):
        return cgutils.unpack_tuple(builder, value, kind.parts)
    if isinstance(kind, types.Complex):
        number = context.cast(builder, value, kind, result.dtype)
        scalars = cgutils.unpack_tuple(builder, number, 2)
    else:
        scalars = [context.cast(builder, value, kind, result.real)]
    empty = ir.Constant(ir.VectorType(scalars[0].type, 16), None)
    parts = []
    for scalar in scalars:
        in_first_lane = builder.insert_element(empty, scalar, _FIRST_LANE)
        parts.append(_shuffled(builder, in_first_lane, empty, np.zeros_like(LANES)))
    return parts


def _sum(builder: Any, left: _Parts, right: _Parts) -> _Parts:
    """Return the sum, lane by lane. An imaginary part that only one side has is passed on."""
    sums = [builder.fadd(a, b, flags=_FAST) for a, b in zip(left, right)]
    return sums + left[len(sums) :] + right[len(sums) :]


def _product(builder: Any, left: _Parts, right: _Parts) -> _Parts:
    """Return the product, lane by lane."""
    terms = [builder.fmul(a, b, flags=_FAST) for a in left for b in right]
    if len(left) == 1 or len(right) == 1:  # a real factor scales each part of the other
        return terms
    real_real, real_imaginary, imaginary_real, imaginary_imaginary = terms
    real = builder.fsub(real_real, imaginary_imaginary, flags=_FAST)
    imaginary = builder.fadd(real_imaginary, imaginary_real, flags=_FAST)
    return [real, imaginary]


def _matrix_product(builder: Any, left: _Parts, right: _Parts) -> _Parts:
    """Return the product of 4 × 4 matrices, as the sum over k of left[:, k] right[k, :]."""
    result: _Parts = []  # no parts, which `_sum` takes for zero
    for k in range(4):
        column = _picked(builder, left, 4 * ROW + k)
        row = _picked(builder, right, 4 * k + COLUMN)
        result = _sum(builder, result, _product(builder, column, row))
    return result


def _result_type(left: Any, right: Any) -> Pack | None:
    """Return the type of an operation on a pack or a number, and a pack. Others give None.

    It has the precision of the pack, and is complex if either operand is.
    """
    if not isinstance(right, Pack):
        return None
    if isinstance(left, types.Complex):
        return Pack(types.complex64 if right.real == types.float32 else types.complex128)
    if isinstance(left, Pack) and left.parts > right.parts:
        return left
    return right


def _define(symbol: Any, operation: Callable[[Any, _Parts, _Parts], _Parts]) -> None:
    """Give an operator its meaning on two packs, and on a number (on the left) and a pack."""

    @type_callable(symbol)
    def typing(_: Any) -> Callable[[Any, Any], Pack | None]:
        return _result_type

    @lower_builtin(symbol, Pack, Pack)
    @lower_builtin(symbol, types.Number, Pack)
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left_value, right_value = values
        left_type, right_type = signature.args
        left = _parts(context, builder, left_value, left_type, signature.return_type)
        right = _parts(context, builder, right_value, right_type, signature.return_type)
        return cgutils.pack_array(builder, operation(builder, left, right))


_define(operator.add, _sum)
_define(operator.iadd, _sum)
_define(operator.mul, _product)
_define(operator.matmul, _matrix_product)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return a pointer to a pack, as one vector of reals, for a call f(array, index, …)."""
    array_type, index_type = signature.args[:2]
    array, index = values[:2]
    pack = Pack(array_type.dtype)
    in_memory = ir.VectorType(context.get_value_type(pack.real), 16 * pack.parts)
    data = context.make_array(array_type)(context, builder, array).data
    first_pack = builder.bitcast(data, in_memory.as_pointer())
    return builder.gep(first_pack, [context.cast(builder, index, index_type, types.intp)])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the pack of a contiguous array that starts at its entry 16 · index."""
    if array.layout != "C":
        return None  # numba then reports that the types do not fit
    pack = Pack(array.dtype)

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        reals = builder.load(address, align=_LEAST_ALIGNMENT)
        # In memory, real and imaginary parts alternate.
        parts = []
        for part in range(pack.parts):
            parts.append(_shuffled(builder, reals, reals, pack.parts * LANES + part))
        return cgutils.pack_array(builder, parts)

    return pack(array, index), code


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    """Write a pack where `load` reads it."""
    if array.layout != "C" or pack != Pack(array.dtype):
        return None  # numba then reports that the types do not fit

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, _, value = values
        parts = cgutils.unpack_tuple(builder, value, pack.parts)
        alternating = [16 * part + lane for lane in range(16) for part in range(pack.parts)]
        reals = _shuffled(builder, parts[0], parts[-1], alternating)
        address = _address(context, builder, signature, values)
        builder.store(reals, address, align=_LEAST_ALIGNMENT)

    return types.void(array, index, pack), code


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Return a pack of zeros, of an array's dtype."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return Pack(array.dtype)(array), code


@intrinsic
def total(_: Any, pack: Any) -> Any:
    """Return the sum of the 16 numbers."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0], pack.parts)
        for half in (8, 4, 2, 1):
            lower_half = _picked(builder, parts, LANES[:half])
            upper_half = _picked(builder, parts, LANES[half : 2 * half])
            parts = _sum(builder, lower_half, upper_half)
        sums = [builder.extract_element(part, _FIRST_LANE) for part in parts]
        if pack.parts == 1:
            return sums[0]
        return cgutils.make_anonymous_struct(builder, sums)  # which is numba's complex number

    return pack.dtype(pack), code


@intrinsic
def inverse_root(_: Any, pack: Any) -> Any:
    """Return the real pack of 1 / √x, for the real part x of each lane."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = builder.extract_value(values[0], 0)
        sqrt_type = ir.FunctionType(real.type, [real.type])
        sqrt_name = f"llvm.sqrt.v16f{pack.real.bitwidth}"
        sqrt = cgutils.get_or_insert_function(builder.module, sqrt_type, sqrt_name)
        ones = real.type([1.0] * 16)
        inverse = builder.fdiv(ones, builder.call(sqrt, [real]))
        return cgutils.pack_array(builder, [inverse])

    return Pack(pack.real)(pack), code


def rearranging(order: Any = LANES, *, negated: Any = False, conjugated: Any = False) -> Any:
    """Return the function of a pack whose result has in lane k the pack's lane `order[k]`.

    `negated` and `conjugated` say, for each lane of the result or for all, what else happens to it.
    """
    negates_real = np.broadcast_to(negated, 16)
    negates_imaginary = np.logical_xor(negates_real, conjugated)

    @intrinsic
    def rearranged(_: Any, pack: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = cgutils.unpack_tuple(builder, values[0], pack.parts)
            moved = []
            for part, negates in zip(parts, (negates_real, negates_imaginary)):
                # Entries 16 to 31 are those of the negated part.
                signed_order = np.where(negates, order + 16, order)
                moved.append(_shuffled(builder, part, builder.fneg(part), signed_order))
            return cgutils.pack_array(builder, moved)

        return pack(pack), code

    return rearranged


conjugate = rearranging(conjugated=True)
transpose = rearranging(4 * COLUMN + ROW)
adjoint = rearranging(4 * COLUMN + ROW, conjugated=True)
