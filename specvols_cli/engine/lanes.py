"""Eight float32 lanes as one numba value, and the decorator for compiled loops.

LLVM does not vectorise short loops over rows that may overlap, so the hot loops say so explicitly.
On processors with narrower vectors it splits these operations itself.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model
from numpy.typing import NDArray

LANES = 8
intrinsic: Callable[[Callable], Any] = numba.extending.intrinsic
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes()


def compiled(signature: str) -> Callable[[Callable], Any]:
    """Compile for one signature, cached beside the source, else in the user's cache folder, else not at all."""

    def decorate(function: Callable) -> Any:
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):
            return numba.njit(signature, **_OPTIONS)(function)

    return decorate


def inlined(function: Callable) -> Any:
    """Compile as a part of the loops that call it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def aligned_zeros(rows: int, width: int) -> NDArray:
    """float32 zeros that start on a cache line, with slack after the end for a last, partly used vector."""
    raw = np.zeros(rows * width + 16 + LANES, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + rows * width].reshape(rows, width)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Eight values from a flat index of a contiguous float32 array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(array, types.intp, _lanes), generate


def _fused(builder: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32"), operands)


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def scaled(_: Any, factor: Any, vector: Any) -> Any:
    """factor * vector"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(_splat(builder, args[0]), args[1])

    return _lanes(types.float32, _lanes), generate


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, vector: Any) -> Any:
    """total + factor * vector"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fused(builder, _splat(builder, args[1]), args[2], args[0])

    return _lanes(_lanes, types.float32, _lanes), generate


@intrinsic
def less_product(_: Any, total: Any, first: Any, second: Any) -> Any:
    """total - first * second, lane by lane"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fused(builder, builder.fneg(args[1]), args[2], args[0])

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def product(_: Any, first: Any, second: Any) -> Any:
    return _lanes(_lanes, _lanes), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def next_vector(_: Any, index: Any) -> Any:
    """index + LANES, hidden from the optimiser, whose set-up for unrolling costs more than a short loop does."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        following = builder.add(args[0], args[0].type(LANES))
        return builder.asm(ir.FunctionType(following.type, [following.type]), "", "=r,0", [following], False)

    return types.intp(types.intp), generate
