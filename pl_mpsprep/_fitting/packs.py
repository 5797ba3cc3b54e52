"""Sixteen real or complex numbers as one numba value, which lives in vector registers.

    in memory      pack k of a contiguous array is its entries 16 k to 16 k + 15, its lanes
    in registers   one vector of the 16 real parts, and one of the imaginary parts if there are any
    as a matrix    lane 4 i + j is the entry (i, j), and `@` is the product of two such matrices

A pack serves as 16 levels of a bond, as a 4 × 4 matrix, or as the angles of a brick. The kernels'
loops are too short for the compiler to vectorise them alone. LLVM maps these operations to whatever
registers the machine has, so one kernel serves every processor, precision and kind of number.
"""

import hashlib
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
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

LANES = np.arange(16)
ROW, COLUMN = np.divmod(LANES, 4)

CALLEES = "packs.py", "geometry.py", "contraction.py"
"""The files whose code ends up in the kernels of other files."""

_FAST = ("contract", "reassoc", "nsz")
_SETTINGS = {"error_model": "numpy", "fastmath": set(_FAST), "no_cfunc_wrapper": True}
_Parts = list[Any]  # the vector of real parts, and that of imaginary parts if there is one


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a kernel on first use, and cache it on disk if any folder can be written.

    numba checks only the kernel's own file, so the name carries a digest of the callees. A kernel
    returns no array: wrapping one runs Python code, which turns a Ctrl-C into a SystemError.
    """
    sources = b"".join((resources.files(__package__) / name).read_bytes() for name in CALLEES)
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:12]
    return jitted(function, nogil=True, _nrt=False, **_SETTINGS)


leaf = numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_SETTINGS)
"""Compile a part of kernels. It allocates nothing, so it counts no references.

It is always inlined. Otherwise each kernel brings its own optimised copy, the one that is loaded
first serves them all, and so an earlier search changes the rounding of a later one.
"""


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an empty array that starts on a cache line."""
    size = math.prod(shape)
    room = np.empty(size + 16, dtype)
    skip = -room.__array_interface__["data"][0] % 64 // room.itemsize
    return room[skip : skip + size].reshape(shape)


class Pack(types.Type):
    """The type of 16 numbers of one dtype."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.real = dtype, getattr(dtype, "underlying_float", dtype)
        self.parts = 1 + (dtype != self.real)
        super().__init__(f"Pack({dtype})")


@register_model(Pack)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        vector = ir.VectorType(manager.lookup(pack.real).get_value_type(), 16)
        super().__init__(manager, pack, ir.ArrayType(vector, pack.parts))


def _shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), np.ravel(order).tolist())
    return builder.shuffle_vector(first, second, indices)


def _parts(context: Any, builder: Any, value: Any, kind: Any, result: Pack) -> _Parts:
    """Return the parts of a pack, or those of a number in every lane."""
    if isinstance(kind, Pack):
        return cgutils.unpack_tuple(builder, value, kind.parts)
    is_complex = isinstance(kind, types.Complex)
    value = context.cast(builder, value, kind, result.dtype if is_complex else result.real)
    numbers = cgutils.unpack_tuple(builder, value, 2) if is_complex else [value]
    empty = ir.Constant(ir.VectorType(numbers[0].type, 16), None)
    firsts = (builder.insert_element(empty, number, ir.IntType(32)(0)) for number in numbers)
    return [_shuffled(builder, first, empty, 0 * LANES) for first in firsts]


def _sum(builder: Any, left: _Parts, right: _Parts) -> _Parts:
    both = [builder.fadd(a, b, flags=_FAST) for a, b in zip(left, right)]
    return both + left[len(both) :] + right[len(both) :]


def _product(builder: Any, left: _Parts, right: _Parts) -> _Parts:
    terms = [builder.fmul(a, b, flags=_FAST) for a in left for b in right]
    if len(terms) < 4:
        return terms
    return [builder.fsub(terms[0], terms[3], flags=_FAST), builder.fadd(*terms[1:3], flags=_FAST)]


def _matrix_product(builder: Any, left: _Parts, right: _Parts) -> _Parts:
    def term(k: int) -> _Parts:
        column = [_shuffled(builder, part, part, 4 * ROW + k) for part in left]
        row = [_shuffled(builder, part, part, 4 * k + COLUMN) for part in right]
        return _product(builder, column, row)

    return reduce(partial(_sum, builder), map(term, range(4)))


def _define(symbol: Any, operation: Callable[[Any, _Parts, _Parts], _Parts]) -> None:
    """Give an operator its meaning on two packs, and on a number and a pack."""

    @type_callable(symbol)
    def typing(_: Any) -> Callable[[Any, Any], Pack | None]:
        def typer(left: Any, right: Any) -> Pack | None:
            if not isinstance(right, Pack):
                return None
            if isinstance(left, types.Complex):
                return Pack(types.complex64 if right.real == types.float32 else types.complex128)
            return left if isinstance(left, Pack) and left.parts > right.parts else right

        return typer

    @lower_builtin(symbol, Pack, Pack)
    @lower_builtin(symbol, types.Number, Pack)
    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sides = zip(values, signature.args)
        left, right = (_parts(context, builder, *side, signature.return_type) for side in sides)
        return cgutils.pack_array(builder, operation(builder, left, right))


_define(operator.add, _sum)
_define(operator.iadd, _sum)
_define(operator.mul, _product)
_define(operator.matmul, _matrix_product)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pack, data = Pack(signature.args[0].dtype), context.make_array(signature.args[0])
    vector = ir.VectorType(context.get_value_type(pack.real), 16 * pack.parts)
    start = builder.bitcast(data(context, builder, values[0]).data, vector.as_pointer())
    return builder.gep(start, [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the pack of a contiguous array that starts at its entry 16 · index."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = builder.load(_address(context, builder, signature, values), align=4)
        count = signature.return_type.parts
        parts = [_shuffled(builder, whole, whole, count * LANES + k) for k in range(count)]
        return cgutils.pack_array(builder, parts)

    return (Pack(array.dtype)(array, index), code) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    """Write a pack where `load` reads it."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[2], pack.parts)
        order = np.add.outer(LANES, 16 * np.arange(pack.parts)).ravel()
        whole = _shuffled(builder, parts[0], parts[-1], order)
        builder.store(whole, _address(context, builder, signature, values), align=4)

    fits = array.layout == "C" and pack == Pack(array.dtype)
    return (types.void(array, index, pack), code) if fits else None


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Return zeros of an array's dtype."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return Pack(array.dtype)(array), code


@intrinsic
def total(_: Any, pack: Any) -> Any:
    """Return the sum of the 16 numbers."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0], pack.parts)
        for half in (8, 4, 2, 1):
            low, high = (
                [_shuffled(builder, part, part, LANES[k : k + half]) for part in parts]
                for k in (0, half)
            )
            parts = _sum(builder, low, high)
        sums = [builder.extract_element(part, ir.IntType(32)(0)) for part in parts]
        return cgutils.make_anonymous_struct(builder, sums) if pack.parts == 2 else sums[0]

    return pack.dtype(pack), code


@intrinsic
def inverse_root(_: Any, pack: Any) -> Any:
    """Return 1 / √ of the real parts."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = builder.extract_value(values[0], 0)
        kind, name = ir.FunctionType(real.type, [real.type]), f"llvm.sqrt.v16f{pack.real.bitwidth}"
        root = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [real])
        return cgutils.pack_array(builder, [builder.fdiv(real.type([1.0] * 16), root)])

    return Pack(pack.real)(pack), code


def rearranging(order: Any = LANES, *, negated: Any = False, conjugated: Any = False) -> Any:
    """Return the function that takes each lane from another, and negates or conjugates some."""
    negated = np.broadcast_to(negated, 16)

    @intrinsic
    def rearranged(_: Any, pack: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = cgutils.unpack_tuple(builder, values[0], pack.parts)
            moved = [
                _shuffled(builder, part, builder.fneg(part), order + 16 * flips)
                for part, flips in zip(parts, (negated, negated ^ conjugated))
            ]
            return cgutils.pack_array(builder, moved)

        return pack(pack), code

    return rearranged


conjugate = rearranging(conjugated=True)
transpose = rearranging(4 * COLUMN + ROW)
adjoint = rearranging(4 * COLUMN + ROW, conjugated=True)
