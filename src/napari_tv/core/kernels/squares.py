"""The separable transform X ↦ left · X · right of a small square block, wholly in registers.

A register holds one or more whole rows of the block. Each product is a sum of outer products. For
X · right, every entry of X is spread over its row and multiplies a row of ``right``. For the
product with ``left``, every row is spread over the register and multiplies a column of ``left``.
``tables`` lays the two matrices out to match.

A block has 4 or 8 rows. Kernels give its ``side`` as a tuple with one entry for each row, so that
the compiler knows the size from the type. A block is given by a flat float32 array and the index of
its first entry. Its rows are ``pitch`` entries apart, unless it is contiguous.
"""

from collections.abc import Iterable
from functools import cache, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from napari_tv.core.arrays import Array, aligned
from napari_tv.core.kernels.simd import LANES, Vector, emit_add_product, emit_shuffle, emit_splat

_REGISTER = LANES // 2
"""The float32 values in one register. ``LANES`` is two registers."""


def tables(left: Array, right: Array) -> Array:
    """The two square matrices as ``transform`` takes them, in one flat array: the spread columns of
    ``left`` for each register of the result, and then the repeated rows of ``right``."""
    side = len(left)
    row, column = np.divmod(np.arange(side * side).reshape(-1, 1, _REGISTER), side)
    terms = np.arange(side)[:, None]
    factors = np.concatenate([left[row, terms], right[terms, column[:1]]], axis=None)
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


def _transformed(builder: Any, block: _Memory, pitch: Any, side: int, table: _Memory) -> list[Any]:
    """The registers of the transform of the block."""
    lanes, rows_each = range(_REGISTER), _REGISTER // side
    registers = side // rows_each

    def at(row: int, column: int = 0) -> Any:
        return builder.add(builder.mul(pitch, pitch.type(row)), pitch.type(column))

    def shuffled(vector: Any, order: list[int]) -> Any:
        return emit_shuffle(builder, vector, vector, order)

    @cache
    def loaded(register: int) -> Any:
        rows = [block.load(at(register * rows_each + k), side) for k in range(rows_each)]
        while len(rows) > 1:
            both = range(2 * rows[0].type.count)
            rows = [
                emit_shuffle(builder, rows[k], rows[k + 1], both) for k in range(0, len(rows), 2)
            ]
        return rows[0]

    def column_spread(register: int, column: int) -> Any:
        if rows_each == 1:  # A load can spread one entry at no cost.
            return shuffled(block.load(at(register, column), 1), [0] * _REGISTER)
        return shuffled(loaded(register), [lane - lane % side + column for lane in lanes])

    def summed(products: Iterable[tuple[Any, Any]]) -> Any:
        first, *others = products
        return reduce(lambda s, p: emit_add_product(builder, s, *p), others, builder.fmul(*first))

    def factors(index: int) -> list[Any]:
        return [table.load((index * side + k) * _REGISTER, _REGISTER) for k in range(side)]

    rows_of_right = factors(registers)
    times_right = [
        summed((column_spread(register, k), rows_of_right[k]) for k in range(side))
        for register in range(registers)
    ]
    rows_spread = [
        shuffled(
            times_right[k // rows_each], [k % rows_each * side + lane % side for lane in lanes]
        )
        for k in range(side)
    ]
    return [summed(zip(rows_spread, factors(k), strict=True)) for k in range(registers)]


@intrinsic
def load_block(_: Any, array: Any, start: Any, side: Any) -> Any:
    """The contiguous block ``array[start]``, as one vector."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _Memory(context, builder, array, *args[:2]).load(0, side.count**2)

    return Vector(array.dtype, side.count**2)(array, types.intp, side), generate


@intrinsic
def transform(
    _: Any, out: Any, at: Any, source: Any, start: Any, pitch: Any, factors: Any, side: Any
) -> Any:
    """The contiguous block ``out[at]`` ← the transform of the block ``source[start]``."""
    n = side.count

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        result = _Memory(context, builder, out, *args[:2])
        block = _Memory(context, builder, source, *args[2:4])
        table = _Memory(context, builder, factors, args[5], args[1].type(0))
        for k, register in enumerate(_transformed(builder, block, args[4], n, table)):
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
        registers = _transformed(builder, block, args[2].type(n), n, table)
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
