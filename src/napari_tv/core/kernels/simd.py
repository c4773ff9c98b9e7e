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
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils, serialize
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.runtime import rtsys
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 32 if "+avx512f" in _FEATURES else 16
"""Two registers of float32 on x86. With more, a kernel's values no longer fit the registers."""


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
    """``LANES`` floating-point numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, LANES))


def _suffix(vector: Any) -> str:
    return f"v{LANES}{vector.element.intrinsic_name}"


def _call(builder: Any, name: str, returns: Any, *args: Any, fastmath: Any = ()) -> Any:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, args, fastmath=fastmath)


def _shuffle(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, LANES), list(lanes)))


def _splat(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return _shuffle(builder, builder.insert_element(blank, scalar, _I32(0)), blank, [0] * LANES)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    if isinstance(kind, Vector):
        return value
    return _splat(builder, context.cast(builder, value, kind, dtype))


def _below(builder: Any, count: Any) -> Any:
    """The mask of the lanes before ``count``, which is small."""
    lanes = ir.Constant(ir.VectorType(_I32, LANES), list(range(LANES)))
    return builder.icmp_signed("<", lanes, _splat(builder, builder.trunc(count, _I32)))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> tuple[Any, Any]:
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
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
        return _masked_load(builder, pointer, mask, _splat(builder, args[4]))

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
def full(_: Any, like: Any, value: Any) -> Any:
    """A vector of ``value``, in the precision of the array or vector ``like``."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _splat(builder, args[1])

    return Vector(like.dtype)(like, like.dtype), generate


@intrinsic
def shift_in(_: Any, value: Any, first: Any) -> Any:
    """``value`` moved up a lane, with ``first`` in the lane that this frees."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], _splat(builder, args[1]), [LANES, *range(LANES - 1)])

    return value(value, value.dtype), generate


@intrinsic
def flagged(_: Any, value: Any, flags: Any, index: Any, count: Any, bit: Any) -> Any:
    """``value`` where bit number ``bit`` of the uint16 ``flags[index]`` is set, else zero."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        bits = _load(context, builder, flags, *args[1:4])
        wanted = builder.and_(bits, _splat(builder, builder.shl(args[4].type(1), args[4])))
        mask = builder.icmp_unsigned("!=", wanted, ir.Constant(bits.type, None))
        return builder.select(mask, args[0], ir.Constant(args[0].type, None))

    return value(value, flags, types.intp, types.intp, types.uint16), generate


@intrinsic
def where_above(_: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """``then`` where ``value > limit``, else ``otherwise``. All but ``value`` may be scalars."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (
            _as_vector(context, builder, arg, kind, value.dtype)
            for arg, kind in zip(args, signature.args, strict=True)
        )
        return builder.select(builder.fcmp_ordered(">", a, b, flags=_FAST), c, d)

    return value(value, limit, then, otherwise), generate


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
        vector, factor = args[0].type, _as_vector(context, builder, args[2], b, value.dtype)
        return _call(builder, f"llvm.fmuladd.{_suffix(vector)}", vector, args[1], factor, args[0])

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


def _overload_arithmetic(operators: tuple[Any, ...], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        vector = a if isinstance(a, Vector) else b

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            left = _as_vector(context, builder, args[0], a, vector.dtype)
            right = _as_vector(context, builder, args[1], b, vector.dtype)
            return getattr(builder, instruction)(left, right, flags=_FAST)

        return vector(a, b), generate

    def select(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if isinstance(a, Vector) or isinstance(b, Vector) else None

    for function in operators:
        overload(function, jit_options={"forceinline": True})(select)


_overload_arithmetic((operator.add, operator.iadd), "fadd")
_overload_arithmetic((operator.sub, operator.isub), "fsub")
_overload_arithmetic((operator.mul, operator.imul), "fmul")
_overload_arithmetic((operator.truediv,), "fdiv")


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


@inline
def maximum(a: Any, b: Any) -> Any:
    return where_above(a, b, a, b)


@inline
def minimum(a: Any, b: Any) -> Any:
    return where_above(a, b, b, a)


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def scratch(like: Any, size: int) -> Any:
    """Zeros that start on a cache line, with room for whole vectors up to ``size``."""
    buffer = np.zeros(size + 2 * LANES, like.dtype)
    return buffer[np.intp(-(buffer.ctypes.data // buffer.itemsize) % LANES) :]
