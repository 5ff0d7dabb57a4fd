"""Arithmetic on eight frames at once, one in each lane of a vector register.

An array "in lanes" is contiguous float32 with a last axis of `LANES`, and kernels index it by
vectors, as if it were flat. Our matrices are so small that BLAS spends half its time on packing
them, and this layout needs none. A lane never depends on another, so neither does its rounding.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel

LANES = 8
# The sums that, with their operands, fit the registers: 16 of one vector, or 32 of two vectors.
_IS_WIDE = binding.get_host_cpu_features().get("avx512f", False)
_TILE_ROWS, _TILE_COLUMNS = (12, 4) if _IS_WIDE else (6, 2)
_VECTOR, _INT32 = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_OPERATIONS = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul"}


def in_whole_groups(values: Array) -> Array:
    """Return contiguous float32 values whose last axis is filled up with zeros to whole vectors."""
    count = values.shape[-1]
    if not count % LANES:
        return np.ascontiguousarray(values, np.float32)
    padded = np.zeros((*values.shape[:-1], count + -count % LANES), np.float32)
    padded[..., :count] = values
    return padded


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    if kind.dtype != types.float32 or kind.layout != "C":
        raise TypeError(f"lanes need a contiguous float32 array, not {kind}")
    return context.make_array(kind)(context, builder, array).data


def _vector_at(builder: Any, data: Any, index: Any, kind: Any = _VECTOR) -> Any:
    number = builder.gep(data, [builder.mul(index, index.type(LANES))])
    return builder.bitcast(number, kind.as_pointer())


def _picked(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(lanes))(list(lanes)))


def in_every_lane(builder: Any, number: Any, count: int = LANES) -> Any:
    """Emit the code for a vector that holds one number in all lanes."""
    empty = ir.VectorType(number.type, LANES)(ir.Undefined)
    return _picked(builder, builder.insert_element(empty, number, _INT32(0)), [0] * count)


def sum_of_lanes(builder: Any, vector: Any) -> Any:
    """Emit the code that adds up a vector's lanes."""
    for apart in 4, 2, 1:
        vector = builder.fadd(vector, _picked(builder, vector, [i ^ apart for i in range(LANES)]))
    return builder.extract_element(vector, _INT32(0))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    return in_every_lane(builder, context.cast(builder, value, kind, types.float32))


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature, name = ir.FunctionType(kind, [kind] * len(vectors)), f"llvm.{name}.v{kind.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return one vector of an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = _data(context, builder, array, arguments[0])
        return builder.load(_vector_at(builder, data, arguments[1]), align=4)

    return _LANES(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Replace one vector of an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        at = _vector_at(builder, _data(context, builder, array, arguments[0]), arguments[1])
        builder.store(_as_vector(context, builder, value, arguments[2]), at, align=4)

    return types.void(array, types.intp, value), generate


@intrinsic
def rint(_: Any, value: Any) -> Any:
    """Round each lane to a whole number."""
    return _LANES(_LANES), lambda context, builder, _, arguments: _call(builder, "rint", *arguments)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum over the lanes."""
    return types.float32(_LANES), lambda _, builder, __, arguments: sum_of_lanes(
        builder, *arguments
    )


def _define(operation: Any, instruction: str) -> None:
    """Let an operator combine lanes with lanes, or with a number."""

    @intrinsic
    def combine(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(signature.args, arguments, strict=True)
            return getattr(builder, instruction)(*(_as_vector(context, builder, *p) for p in pairs))

        return _LANES(left, right), generate

    @overload(operation, strict=False)
    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: combine(left, right)) if _LANES in (left, right) else None


for _operation, _instruction in _OPERATIONS.items():
    _define(_operation, _instruction)


@kernel
def product(matrix: Array, source: Array, out: Array, count: int) -> None:
    """Set ``out[n, m]`` to the sum of ``matrix[k, m] * source[k, n]``, for ``count`` values of n.

    That transforms the first axis and makes it the last, so two products transform an image.
    """
    depth, width = matrix.shape
    tiles = -(-width // _TILE_ROWS)
    rows, wider = divmod(width, tiles)  # as even as can be, since a thin tile waits on its sums
    for column in range(0, count, _TILE_COLUMNS):
        top, columns = 0, min(_TILE_COLUMNS, count - column)
        for tile in range(tiles):
            height = rows + (tile < wider)
            _tile(matrix, source, out, (depth, width, count, top, column, height, columns))
            top += height


@intrinsic
def _tile(_: Any, matrix: Any, source: Any, out: Any, sizes: Any) -> Any:
    """Compute a few rows and columns of a `product`, with code unrolled for each shape."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip(signature.args[:3], arguments, strict=False)
        factors, terms, sums = (_data(context, builder, *array) for array in arrays)
        depth, width, count, top, left, rows, columns = cgutils.unpack_tuple(builder, arguments[3])

        def index(row: Any, stride: Any, first: Any, step: int) -> Any:
            return builder.add(builder.add(builder.mul(row, stride), first), first.type(step))

        def unrolled(n_rows: int, n_columns: int) -> None:
            # Neighbouring columns share a register where that is wide enough for two.
            kinds = {
                n: ir.VectorType(ir.FloatType(), LANES * min(2, n_columns - n))
                for n in range(0, n_columns, 2)
            }
            held = {
                (m, n): cgutils.alloca_once_value(builder, kind(None))
                for m in range(n_rows)
                for n, kind in kinds.items()
            }
            with cgutils.for_range(builder, depth) as loop:
                places = {n: index(loop.index, count, left, n) for n in kinds}
                vectors = {
                    n: builder.load(_vector_at(builder, terms, at, kinds[n]), align=4)
                    for n, at in places.items()
                }
                for (m, n), value in held.items():
                    number = builder.load(builder.gep(factors, [index(loop.index, width, top, m)]))
                    factor = in_every_lane(builder, number, kinds[n].count)
                    operands = factor, vectors[n], builder.load(value)
                    builder.store(_call(builder, "fmuladd", *operands), value)
            for n, m in np.ndindex(n_columns, n_rows):
                lanes = range(n % 2 * LANES, (n % 2 + 1) * LANES)
                vector = _picked(builder, builder.load(held[m, n - n % 2]), lanes)
                at = index(builder.add(left, left.type(n)), width, top, m)
                builder.store(vector, _vector_at(builder, sums, at), align=4)

        done = builder.append_basic_block()
        cases = builder.switch(index(rows, rows.type(_TILE_COLUMNS), columns, 0), done)
        for m, n in np.ndindex(_TILE_ROWS, _TILE_COLUMNS):
            builder.position_at_end(block := builder.append_basic_block())
            cases.add_case(rows.type((m + 1) * _TILE_COLUMNS + n + 1), block)
            unrolled(m + 1, n + 1)
            builder.branch(done)
        builder.position_at_end(done)

    return types.void(matrix, source, out, sizes), generate


@kernel
def to_lanes(frames: Array, first: int, row: int, lanes: Array, at: int) -> None:
    """Copy one row of eight frames, from the ``first`` on, to the vectors from ``at`` on.

    Where the frames run out, the spare lanes repeat the last one.
    """
    height, width = frames.shape[1:]
    last, start = min(len(frames) - first, LANES) - 1, (first * height + row) * width
    for block in range(0, width if width >= LANES else 0, LANES):
        x = min(block, width - LANES)
        source = start + x, height * width, last
        _transpose(frames, source, lanes, ((at + x) * LANES, LANES, LANES - 1))
    for x in range(width if width < LANES else 0):
        for lane in range(LANES):
            lanes.flat[(at + x) * LANES + lane] = frames[first + min(lane, last), row, x]


@kernel
def from_lanes(lanes: Array, at: int, frames: Array, first: int, row: int) -> None:
    """Undo `to_lanes`."""
    height, width = frames.shape[1:]
    last, start = min(len(frames) - first, LANES) - 1, (first * height + row) * width
    for block in range(0, width if width >= LANES else 0, LANES):
        x = min(block, width - LANES)
        target = start + x, height * width, last
        _transpose(lanes, ((at + x) * LANES, LANES, LANES - 1), frames, target)
    for x in range(width if width < LANES else 0):
        for lane in range(last + 1):
            frames[first + lane, row, x] = lanes.flat[(at + x) * LANES + lane]


@intrinsic
def _transpose(_: Any, source: Any, source_rows: Any, target: Any, target_rows: Any) -> Any:
    """Copy a square of eight rows of eight numbers, transposed.

    The rows of each array are given by the flat index of the first, the distance between them,
    and the last that exists.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def places(side: int) -> list[Any]:
            data = _data(context, builder, signature.args[side], arguments[side])
            start, stride, last = cgutils.unpack_tuple(builder, arguments[side + 1])
            rows = [last.type(row) for row in range(LANES)]
            rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
            numbers = [
                builder.gep(data, [builder.add(start, builder.mul(stride, r))]) for r in rows
            ]
            return [builder.bitcast(number, _VECTOR.as_pointer()) for number in numbers]

        vectors = [builder.load(place, align=4) for place in places(0)]
        # Each round exchanges one bit of the row's index with that bit of the lane's.
        for bit in 1, 2, 4:
            low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
            masks = [ir.VectorType(_INT32, LANES)([i + step for i in low]) for step in (0, bit)]
            vectors = [
                builder.shuffle_vector(vectors[i & ~bit], vectors[i | bit], masks[bool(i & bit)])
                for i in range(LANES)
            ]
        # Rows that do not exist land on the last one, which is therefore written after them.
        for vector, place in reversed(list(zip(vectors, places(2), strict=True))):
            builder.store(vector, place, align=4)

    rows = types.UniTuple(types.intp, 3)
    return types.void(source, rows, target, rows), generate
