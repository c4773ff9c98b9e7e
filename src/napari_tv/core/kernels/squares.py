"""Operations on small square blocks of a flat array, unrolled with one vector a row.

``side`` is a tuple with one entry for each row, so that the compiler knows the size from the type.
A block is given by its array, the index of its first entry and the pitch of its rows.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_I32 = ir.IntType(32)


class _Block:
    """Builds the instructions that read and write one block."""

    def __init__(self, context: Any, builder: Any, kind: Any, place: Any, side: int) -> None:
        array, self._start, self._pitch = place
        self._builder, self._lane = builder, context.get_data_type(kind.dtype)
        self._data = context.make_array(kind)(context, builder, array).data
        self._vector = ir.VectorType(self._lane, side)

    def _address(self, row: int, column: int = 0) -> Any:
        builder, index = self._builder, self._start.type
        offset = builder.add(builder.mul(self._pitch, index(row)), index(column))
        return builder.gep(self._data, [builder.add(self._start, offset)])

    def _row_address(self, row: int) -> Any:
        return self._builder.bitcast(self._address(row), self._vector.as_pointer())

    def row(self, row: int) -> Any:
        return self._builder.load(self._row_address(row), align=1, typ=self._vector)

    def set_row(self, row: int, value: Any) -> None:
        self._builder.store(value, self._row_address(row), align=1)

    def entry(self, row: int, column: int) -> Any:
        return self._builder.load(self._address(row, column), typ=self._lane)


def _splat(builder: Any, scalar: Any, side: int) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, side), ir.Undefined)
    first = builder.insert_element(blank, scalar, _I32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_I32, side), [0] * side))


def _add_product(builder: Any, value: Any, a: Any, b: Any) -> Any:
    vector = value.type
    name = f"llvm.fmuladd.v{vector.count}{vector.element.intrinsic_name}"
    signature = ir.FunctionType(vector, [vector] * 3)
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, name), [a, b, value]
    )


@intrinsic
def transform(
    _: Any, out: Any, at: Any, source: Any, start: Any, pitch: Any, left: Any, right: Any, side: Any
) -> Any:
    """The contiguous block ``out[at]`` ← left · block · right, for two contiguous matrices."""
    n = side.count

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        zero, width = args[1].type(0), args[1].type(n)
        result = _Block(context, builder, out, (args[0], args[1], width), n)
        block = _Block(context, builder, source, args[2:5], n)
        before = _Block(context, builder, left, (args[5], zero, width), n)
        after = _Block(context, builder, right, (args[6], zero, width), n)

        def product(matrix: _Block, i: int, rows: list[Any]) -> Any:
            value = builder.fmul(_splat(builder, matrix.entry(i, 0), n), rows[0])
            for k in range(1, n):
                value = _add_product(
                    builder, value, _splat(builder, matrix.entry(i, k), n), rows[k]
                )
            return value

        rows = [after.row(k) for k in range(n)]
        rows = [product(block, i, rows) for i in range(n)]
        for i in range(n):
            result.set_row(i, product(before, i, rows))
        return context.get_dummy_value()

    return types.none(out, types.intp, source, types.intp, types.intp, left, right, side), generate


@intrinsic
def add_scaled(_: Any, out: Any, at: Any, pitch: Any, source: Any, factor: Any, side: Any) -> Any:
    """Add ``factor`` times the contiguous block ``source`` to a block of ``out``."""
    n = side.count

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        target = _Block(context, builder, out, args[:3], n)
        block = _Block(context, builder, source, (args[3], args[1].type(0), args[1].type(n)), n)
        scale = _splat(builder, args[4], n)
        for i in range(n):
            target.set_row(i, _add_product(builder, target.row(i), block.row(i), scale))
        return context.get_dummy_value()

    return types.none(out, types.intp, types.intp, source, out.dtype, side), generate
