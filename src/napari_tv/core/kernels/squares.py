"""The separable transform X ↦ left · X · right of a small square block, wholly in registers.

A register holds one or more whole rows of the block. The product with ``left`` combines the rows,
each of which is loaded into every part of a register. The product with ``right`` combines the
columns: column j ^ s is brought to the place of column j for each s, by a shuffle of the lanes.
``tables`` lays the two matrices out to match.

``side`` is a tuple with one entry for each row, so that the compiler knows the size from the type.
A block is given by a flat array, the index of its first entry, and the pitch of its rows.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from napari_tv.core.arrays import Array, aligned
from napari_tv.core.kernels.simd import LANES, emit_add_product, emit_shuffle, emit_splat

_REGISTER = LANES // 2
"""The float32 values in one register."""


def tables(left: Array, right: Array) -> Array:
    """The two square matrices as ``transform`` takes them: the factors of each of its products."""
    side = len(left)
    row, column = np.divmod(np.arange(side * side).reshape(-1, 1, _REGISTER), side)
    terms = np.arange(side)[:, None]
    factors = np.concatenate([left[row, terms], right[column[:1] ^ terms, column[:1]]], axis=None)
    out = aligned(factors.shape, np.float32)
    out[:] = factors
    return out


class _Memory:
    """Builds the instructions that read and write vectors in a flat float32 array."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any, start: Any) -> None:
        data = context.make_array(kind)(context, builder, array).data
        self._builder, self._first = builder, builder.gep(data, [start])

    def _pointer(self, offset: Any, lanes: int) -> Any:
        offset = ir.IntType(64)(offset) if isinstance(offset, int) else offset
        vector = ir.VectorType(ir.FloatType(), lanes)
        return self._builder.bitcast(self._builder.gep(self._first, [offset]), vector.as_pointer())

    def load(self, offset: Any, lanes: int) -> Any:
        vector = ir.VectorType(ir.FloatType(), lanes)
        return self._builder.load(self._pointer(offset, lanes), align=1, typ=vector)

    def store(self, offset: Any, value: Any) -> None:
        self._builder.store(value, self._pointer(offset, value.type.count), align=1)


def _transformed(builder: Any, rows: list[Any], factors: _Memory) -> list[Any]:
    """The registers of the transform of the block with these rows."""
    side, lanes = len(rows), range(_REGISTER)
    registers = side * side // _REGISTER

    def combined(vectors: Iterable[Any], table: int) -> Any:
        value = None
        for k, vector in enumerate(vectors):
            factor = factors.load((table * side + k) * _REGISTER, _REGISTER)
            if value is None:
                value = builder.fmul(vector, factor)
            else:
                value = emit_add_product(builder, value, vector, factor)
        return value

    repeated = [emit_shuffle(builder, row, row, [lane % side for lane in lanes]) for row in rows]
    return [
        combined(
            (emit_shuffle(builder, half, half, [lane ^ s for lane in lanes]) for s in range(side)),
            table=registers,
        )
        for half in [combined(repeated, table=k) for k in range(registers)]
    ]


@intrinsic
def transform(
    _: Any, out: Any, at: Any, source: Any, start: Any, pitch: Any, factors: Any, side: Any
) -> Any:
    """The contiguous block ``out[at]`` ← the transform of the block ``source[start]``."""
    n = side.count

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        result = _Memory(context, builder, out, *args[:2])
        block = _Memory(context, builder, source, *args[2:4])
        rows = [block.load(builder.mul(args[4], args[4].type(k)), n) for k in range(n)]
        table = _Memory(context, builder, factors, args[5], args[1].type(0))
        for k, register in enumerate(_transformed(builder, rows, table)):
            result.store(k * _REGISTER, register)
        return context.get_dummy_value()

    return types.none(out, types.intp, source, types.intp, types.intp, factors, side), generate


@intrinsic
def add_transform(
    _: Any,
    out: Any,
    at: Any,
    pitch: Any,
    source: Any,
    start: Any,
    factors: Any,
    weight: Any,
    side: Any,
) -> Any:
    """The block ``out[at]`` += weight · the transform of the contiguous block ``source[start]``."""
    n = side.count

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        target = _Memory(context, builder, out, *args[:2])
        block = _Memory(context, builder, source, *args[3:5])
        table = _Memory(context, builder, factors, args[5], args[1].type(0))
        registers = _transformed(builder, [block.load(k * n, n) for k in range(n)], table)
        scale = emit_splat(builder, args[6], n)
        for k in range(n):
            index, first = divmod(k * n, _REGISTER)
            row = emit_shuffle(builder, registers[index], registers[index], range(first, first + n))
            offset = builder.mul(args[2], args[2].type(k))
            target.store(offset, emit_add_product(builder, target.load(offset, n), row, scale))
        return context.get_dummy_value()

    signature = types.none(
        out, types.intp, types.intp, source, types.intp, factors, types.float32, side
    )
    return signature, generate
