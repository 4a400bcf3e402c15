"""Eight float32 lanes as one numba value, unchecked pointers, and the decorator for compiled loops.

LLVM does not vectorise short loops over rows that may overlap, so the hot loops say so explicitly. Lanes add, subtract,
multiply and divide, with each other or with a number. On processors with narrower vectors LLVM splits them itself.
A loop that is bound by arithmetic, not memory, takes `WIDE` lanes: twice as many where the registers hold them.
The rows of a single volume are so short that its loops take `NARROW` ones.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model
from numpy.typing import NDArray

from specvols_cli.engine.kernels.cache import LoopCache

_FEATURES = config.CPU_FEATURES  # type: ignore[attr-defined]  # those that numba compiles for, and keys its cache by
LANES = 8
NARROW = 4
WIDE = 16 if "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES) else LANES
intrinsic: Callable[[Callable], Any] = numba.extending.intrinsic
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(_INT, LANES)
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.vector = ir.VectorType(ir.FloatType(), count)
        super().__init__(f"Lanes{count}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


_lanes = _Lanes(LANES)
_wide = _Lanes(WIDE)
_narrow = _Lanes(NARROW)


def compiled(signature: str) -> Callable[[Callable], Any]:
    """Compile for one signature, cached beside the source, else in the user's cache folder, else not at all."""

    def decorate(function: Callable) -> Any:
        loop = numba.njit(**_OPTIONS)(function)
        with suppress(RuntimeError, OSError):  # there is no folder for a cache
            loop._cache = LoopCache(loop, signature)
        loop.compile(signature)
        loop.disable_compile()
        return loop

    return decorate


def inlined(function: Callable) -> Any:
    """Compile as a part of the loops that call it."""
    never_called_from_python: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **never_called_from_python, **_OPTIONS)(function)


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def aligned_zeros(rows: int, width: int) -> NDArray:
    """float32 zeros that start on a cache line, with slack after the end for a last, partly used vector."""
    raw = np.zeros(rows * width + 16 + WIDE, np.float32)
    start = (64 - np.int64(raw.ctypes.data) % 64) % 64 // 4
    return raw[start : start + rows * width].reshape(rows, width)


zeros_in_loop = inlined(aligned_zeros)


def _splat(builder: Any, value: Any, vector: Any = _VECTOR) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(vector(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, vector.count)(None))


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), operands)


def _define(operation: Callable, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = (_splat(builder, value, signature.return_type.vector) for value in args)
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    kinds = (_narrow, _lanes, _wide)
    results = {pair: kind for kind in kinds for pair in ((kind, kind), (kind, types.float32), (types.float32, kind))}

    @templates.infer_global(operation)
    class Typing(templates.AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            return results[tuple(args)](*args) if tuple(args) in results else None

    for pair in results:
        lower_builtin(operation, *pair)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _elementwise(name: str) -> Any:
    def apply(_: Any, vector: Any) -> Any:
        return _lanes(_lanes), lambda context, builder, signature, args: _call(builder, name, *args)

    return intrinsic(apply)


floor = _elementwise("floor")
square_root = _elementwise("sqrt")


@intrinsic
def every_lane(_: Any, value: Any) -> Any:
    return _lanes(types.float32), lambda context, builder, signature, args: _splat(builder, args[0])


@intrinsic
def where_positive(_: Any, test: Any, chosen: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], _VECTOR(None)), args[1], args[2])

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def totals(_: Any, first: Any, second: Any) -> Any:
    """The sum over each one's lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def picked(vectors: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(*vectors, ir.VectorType(_INT, len(lanes))(lanes))

        mixed = builder.fadd(picked(args, [0, 8, 1, 9, 4, 12, 5, 13]), picked(args, [2, 10, 3, 11, 6, 14, 7, 15]))
        for half in (4, 2):
            mixed = builder.fadd(*(picked((mixed, mixed), list(range(start, start + half))) for start in (0, half)))
        sums = [builder.extract_element(mixed, _INT(lane)) for lane in (0, 1)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float32, 2)(_lanes, _lanes), generate


@intrinsic
def store_outer_sum(_: Any, array: Any, index: Any, first: Any, second: Any) -> Any:
    """Store two numbers: the lower half of some narrow lanes plus the upper half of others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pair = ir.VectorType(_INT, 2)
        lower = builder.shuffle_vector(args[2], args[2], pair([0, 1]))
        upper = builder.shuffle_vector(args[3], args[3], pair([2, 3]))
        total = builder.fadd(lower, upper)
        builder.store(total, _address(context, builder, signature, args, total.type), align=4)

    return types.void(array, types.intp, _narrow, _narrow), generate


@intrinsic
def row(_: Any, array: Any, index: Any) -> Any:
    """A pointer to array[index], whose numbers must be consecutive; a complex one counts as two.

    It costs no bounds or reference counts, and so does not keep the array alive: take it of arguments only.
    """
    number = getattr(array.dtype, "underlying_float", array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields = context.make_array(signature.args[0])(context, builder, args[0])
        offset = builder.mul(builder.extract_value(fields.strides, 0), args[1])
        start = builder.gep(builder.bitcast(fields.data, cgutils.voidptr_t), [offset])
        return builder.bitcast(start, context.get_value_type(signature.return_type))

    return types.CPointer(number)(array, types.intp), generate


def on_stack(count: int, number: Any) -> Any:
    """A function that gives a compiled loop a pointer to room for so many numbers."""

    def allocate(_: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            room = cgutils.alloca_once(builder, context.get_value_type(number), count)
            room.align = 4 * LANES
            return room

        return types.CPointer(number)(), generate

    return intrinsic(allocate)


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    source = signature.args[0]
    data = context.make_array(source)(context, builder, args[0]).data if isinstance(source, types.Array) else args[0]
    return builder.bitcast(builder.gep(data, [args[1]]), kind.as_pointer())


def _loader(kind: _Lanes) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        """Values from a pointer, or a flat index of a contiguous float32 array, unchecked."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, kind.vector), align=4)

        return kind(array, types.intp), generate

    return intrinsic(load)


load = _loader(_lanes)
load_wide = _loader(_wide)
load_narrow = _loader(_narrow)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The converse of any `load`. For an int32 array, eight values are truncated."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = builder.fptosi(args[2], _INTEGERS) if array.dtype == types.int32 else args[2]
        builder.store(values, _address(context, builder, signature, args, values.type), align=4)

    return types.void(array, types.intp, value), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring a value into the cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        reading, into_all_levels, as_data = _INT(0), _INT(3), _INT(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, reading, into_all_levels, as_data])

    return types.void(array, types.intp), generate


@intrinsic
def following(_: Any, index: Any, step: Any) -> Any:
    """index + step, hidden from the optimiser, whose set-up for unrolling costs more than a short loop does."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = builder.add(*args)
        return builder.asm(ir.FunctionType(total.type, [total.type]), "", "=r,0", [total], False)

    return types.intp(types.intp, types.intp), generate
