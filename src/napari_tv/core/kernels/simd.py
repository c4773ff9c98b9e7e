"""A short-vector type for numba kernels.

Rows of an image are short and rarely a multiple of the register width, so loops left to the
auto-vectoriser spend much of their time in alias checks and scalar tails. Kernels here say
``load``, compute with ordinary operators, and ``store``; LLVM maps the vectors to whatever
registers the processor has. Arrays are flat, and nothing is bounds-checked: a load or store
touches exactly the lanes that it is told to.
"""

import hashlib
import operator
import pickle
import platform
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils, serialize
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.runtime import rtsys
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 32 if "+avx512f" in _FEATURES else 16
"""Two registers of float32 on x86. With more, a kernel's values no longer fit the registers."""
SHORT = 16
"""The lanes of a short vector, for rows that would fill only half of ``LANES``."""


class _CheckedFiles:
    """numba's cache files, with a checksum. A power cut can leave one empty or partly zero, and
    damaged machine code would crash the process. A damaged entry counts as absent, so its kernel
    is compiled and saved again."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def flush(self) -> None:
        self._files.flush()

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # Unpickling damaged bytes can raise anything.
            checksum, payload = self._files.load(key)
            if hashlib.sha256(payload).digest() == checksum:
                saved_key, data = pickle.loads(payload)
                return data if saved_key == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        payload = serialize.dumps((key, data))
        entry = hashlib.sha256(payload).digest(), payload
        try:
            self._files.save(key, entry)
        except Exception:  # Saving reads the index first, and that may be the damaged file.
            self._files.flush()
            self._files.save(key, entry)


class _QuickCache(FunctionCache):
    """Before it loads machine code, numba imports its whole compiler, which takes half a second.
    These kernels need only its memory runtime."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(AttributeError, OSError):  # If a later numba differs, go the usual way.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk or a quota costs only the time to compile again.
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial kernel that releases the GIL. Never ``parallel=True``: see ``threads``."""
    compiled = njit(nogil=True, fastmath=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # Neither the package nor the user's cache folder is writable.
        compiled.enable_caching()
        compiled._cache = _QuickCache(function)
    return compiled


inline: Callable[..., Any] = njit(
    fastmath=True,
    error_model="numpy",
    forceinline=True,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    _nrt=False,
)
"""Compile a helper of kernels. It counts no references, so it cannot allocate."""

# Everything but reassociation: two paths through a kernel must round alike, or a result would
# depend on where the threads' strips meet.
_FAST = ("nnan", "ninf", "nsz", "arcp", "contract", "afn")
_I32 = ir.IntType(32)
_X86 = platform.machine().lower() in ("x86_64", "amd64")


class Vector(types.Type):
    """So many floating-point numbers."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _call(builder: Any, name: str, returns: Any, *args: Any, fastmath: Any = ()) -> Any:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, args, fastmath=fastmath)


def emit_shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    """For intrinsics: the vector of these lanes of ``a`` followed by ``b``."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), list(lanes)))


def emit_splat(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    """For intrinsics: a vector with the scalar in each lane."""
    blank = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    return emit_shuffle(builder, builder.insert_element(blank, scalar, _I32(0)), blank, [0] * lanes)


def emit_add_product(builder: Any, value: Any, a: Any, b: Any) -> Any:
    """For intrinsics: ``value + a * b``."""
    return _call(builder, f"llvm.fmuladd.{_suffix(value.type)}", value.type, a, b, value)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, like: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    return emit_splat(builder, context.cast(builder, value, kind, like.dtype), like.lanes)


def _below(builder: Any, count: Any) -> Any:
    """The mask of the lanes before ``count``, which is small."""
    lanes = ir.Constant(ir.VectorType(_I32, LANES), list(range(LANES)))
    return builder.icmp_signed("<", lanes, emit_splat(builder, builder.trunc(count, _I32)))


def _address(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int = LANES
) -> tuple[Any, Any]:
    vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer()), vector


def _masked_load(builder: Any, pointer: Any, mask: Any, fill: Any) -> Any:
    name = f"llvm.masked.load.{_suffix(fill.type)}.p0"
    return _call(builder, name, fill.type, pointer, _I32(1), mask, fill)


def _load(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: Any) -> Any:
    pointer, vector = _address(context, builder, kind, array, index)
    slot = cgutils.alloca_once(builder, vector)
    whole = builder.icmp_signed(">=", count, count.type(LANES))
    with builder.if_else(whole, likely=True) as (full, partial):
        with full:
            builder.store(builder.load(pointer, align=1, typ=vector), slot)
        with partial:
            zero = ir.Constant(vector, None)
            builder.store(_masked_load(builder, pointer, _below(builder, count), zero), slot)
    return builder.load(slot)


@intrinsic
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Up to ``count`` entries from ``array[index]`` on. Lanes beyond them are zero."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _load(context, builder, array, *args)

    return Vector(array.dtype)(array, types.intp, types.intp), generate


@intrinsic
def load_between(_: Any, array: Any, index: Any, first: Any, stop: Any, fill: Any) -> Any:
    """Lanes ``first`` to ``stop`` of the vector at ``array[index]``, and ``fill`` in the rest."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer, _ = _address(context, builder, array, args[0], args[1])
        mask = builder.and_(builder.not_(_below(builder, args[2])), _below(builder, args[3]))
        return _masked_load(builder, pointer, mask, emit_splat(builder, args[4]))

    return Vector(array.dtype)(array, types.intp, types.intp, types.intp, array.dtype), generate


@intrinsic
def store(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Write up to ``count`` lanes from ``array[index]`` on."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer, vector = _address(context, builder, array, args[0], args[1])
        whole = builder.icmp_signed(">=", args[2], args[2].type(LANES))
        with builder.if_else(whole, likely=True) as (full, partial):
            with full:
                builder.store(args[3], pointer, align=1)
            with partial:
                name = f"llvm.masked.store.{_suffix(vector)}.p0"
                mask = _below(builder, args[2])
                _call(builder, name, ir.VoidType(), args[3], pointer, _I32(1), mask)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, Vector(array.dtype)), generate


@intrinsic
def load_short(_: Any, array: Any, index: Any) -> Any:
    """``SHORT`` entries from ``array[index]`` on."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer, vector = _address(context, builder, array, args[0], args[1], SHORT)
        return builder.load(pointer, align=1, typ=vector)

    return Vector(array.dtype, SHORT)(array, types.intp), generate


@intrinsic
def store_all(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write all the lanes of a vector of any length, from ``array[index]`` on."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer, _ = _address(context, builder, array, args[0], args[1], value.lanes)
        builder.store(args[2], pointer, align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


@intrinsic
def full(_: Any, like: Any, value: Any) -> Any:
    """A vector of ``value``, of the type of the vector ``like`` or in the precision of that
    array."""
    vector = like if isinstance(like, Vector) else Vector(like.dtype)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return emit_splat(builder, args[1], vector.lanes)

    return vector(like, like.dtype), generate


@intrinsic
def shift_in(_: Any, value: Any, first: Any) -> Any:
    """``value`` moved up a lane, with ``first`` in the lane that this frees."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return emit_shuffle(
            builder, args[0], emit_splat(builder, args[1]), [LANES, *range(LANES - 1)]
        )

    return value(value, value.dtype), generate


@intrinsic
def flagged(_: Any, value: Any, flags: Any, index: Any, count: Any, bit: Any) -> Any:
    """``value`` where bit number ``bit`` of the uint16 ``flags[index]`` is set, else zero."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        bits = _load(context, builder, flags, *args[1:4])
        wanted = builder.and_(bits, emit_splat(builder, builder.shl(args[4].type(1), args[4])))
        mask = builder.icmp_unsigned("!=", wanted, ir.Constant(bits.type, None))
        return builder.select(mask, args[0], ir.Constant(args[0].type, None))

    return value(value, flags, types.intp, types.intp, types.uint16), generate


@intrinsic
def where_above(_: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """``then`` where ``value > limit``, else ``otherwise``. All but ``value`` may be scalars."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (
            _as_vector(context, builder, arg, kind, value)
            for arg, kind in zip(args, signature.args, strict=True)
        )
        return builder.select(builder.fcmp_ordered(">", a, b, flags=_FAST), c, d)

    return value(value, limit, then, otherwise), generate


@intrinsic
def lanes_above(_: Any, value: Any, limit: Any) -> Any:
    """An integer whose bit k is set if lane k of ``value`` exceeds the scalar ``limit``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        limits = _as_vector(context, builder, args[1], limit, value)
        is_above = builder.fcmp_ordered(">", args[0], limits, flags=_FAST)
        return builder.zext(builder.bitcast(is_above, ir.IntType(value.lanes)), ir.IntType(64))

    return types.int64(value, limit), generate


@intrinsic
def widen(_: Any, value: Any, count: Any) -> Any:
    """Up to ``count`` lanes in float64, the rest zero: the terms of an accurate sum."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        most = args[1].type(LANES)
        used = builder.select(builder.icmp_signed("<", args[1], most), args[1], most)
        kept = builder.select(_below(builder, used), args[0], ir.Constant(args[0].type, None))
        if value.dtype == types.float64:
            return kept
        return builder.fpext(kept, ir.VectorType(ir.DoubleType(), LANES))

    return Vector(types.float64)(value, types.intp), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        lane = args[0].type.element
        name = f"llvm.vector.reduce.fadd.{_suffix(args[0].type)}"
        return _call(builder, name, lane, lane(0), args[0], fastmath=("fast",))

    return value.dtype(value), generate


@intrinsic
def add_product(_: Any, value: Any, a: Any, b: Any) -> Any:
    """``value + a * b``, fused wherever the processor can. Left to itself, the compiler fuses on
    some paths through a kernel and not on others."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        factor = _as_vector(context, builder, args[2], b, value)
        return emit_add_product(builder, args[0], args[1], factor)

    return value(value, value, b), generate


def _unary(name: str) -> Any:
    @intrinsic
    def apply(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            vector = args[0].type
            return _call(builder, f"llvm.{name}.{_suffix(vector)}", vector, *args, fastmath=_FAST)

        return value(value), generate

    return apply


sqrt = _unary("sqrt")
absolute = _unary("fabs")


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    """For two vectors, or a vector and a number. ``numba.extending.overload`` would run the whole
    compiler once for each operator and pair of types."""

    def result_type(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = (
            _as_vector(context, builder, arg, kind, signature.return_type)
            for arg, kind in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(left, right, flags=_FAST)

    for function in operators:
        type_callable(function)(lambda context: result_type)
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *pair)(generate)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)


@intrinsic
def swap_float_mode(_: Any, mode: Any) -> Any:
    """Set the x86 control word and return the old one; ``FLUSH`` makes denormals zero.

    Values decay through the denormal range wherever an image is exactly flat, and some x86
    processors take a hundred cycles over each. Other processors need nothing.
    """

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if not _X86:
            return args[0]
        slot = cgutils.alloca_once(builder, _I32)
        _call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), slot)
        before = builder.load(slot)
        builder.store(args[0], slot)
        _call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), slot)
        return before

    return types.uint32(types.uint32), generate


FLUSH = 0x9FC0


def _extremum(is_maximum: bool) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            pair = args[0], _as_vector(context, builder, args[1], b, a)
            is_above = builder.fcmp_ordered(">", *pair, flags=_FAST)
            return builder.select(is_above, *(pair if is_maximum else pair[::-1]))

        return a(a, b), generate

    return apply


maximum = _extremum(is_maximum=True)
minimum = _extremum(is_maximum=False)


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def scratch(like: Any, size: int) -> Any:
    """Zeros that start on a cache line, with room for whole vectors up to ``size``."""
    buffer = np.zeros(size + 2 * LANES, like.dtype)
    return buffer[np.intp(-(buffer.ctypes.data // buffer.itemsize) % LANES) :]
