"""The product of a small matrix with frames in `lanes`, on which all the transforms rest."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd.calls import by_address
from solarrestore._simd.lanes import LANES, call_llvm, data_of, in_every_lane, picked, vector_at

# These are the features that numba compiles for, which the user may have cut down.
_, _, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
# The sums that, with their operands, fit the registers: 16 of one vector, or 32 of two vectors.
_TILE_ROWS, _TILE_COLUMNS = (12, 4) if "+avx512f" in _FEATURES.split(",") else (6, 2)


@kernel
def _product(matrix: Array, source: Array, out: Array, count: int) -> None:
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
    """Compute a few rows and columns of a product, with code unrolled for each shape."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip(signature.args[:3], arguments, strict=False)
        factors, terms, sums = (data_of(context, builder, *array) for array in arrays)
        depth, width, count, top, left, rows, columns = cgutils.unpack_tuple(builder, arguments[3])

        def index(row: Any, stride: Any, first: Any) -> Any:
            return builder.add(builder.mul(row, stride), first)

        def after(address: Any, steps: int) -> Any:
            return builder.gep(address, [depth.type(steps)])

        targets = [
            vector_at(builder, sums, index(builder.add(left, left.type(n)), width, top))
            for n in range(_TILE_COLUMNS)
        ]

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
                line = vector_at(builder, terms, index(loop.index, count, left))
                numbers = builder.gep(factors, [index(loop.index, width, top)])
                vectors = {
                    n: builder.load(builder.bitcast(after(line, n), kind.as_pointer()), align=4)
                    for n, kind in kinds.items()
                }
                for m in range(n_rows):
                    number = builder.load(after(numbers, m))
                    for n, kind in kinds.items():
                        factor = in_every_lane(builder, number, kind.count)
                        operands = factor, vectors[n], builder.load(held[m, n])
                        builder.store(call_llvm(builder, "fmuladd", *operands), held[m, n])
            for n, m in np.ndindex(n_columns, n_rows):
                lanes = range(n % 2 * LANES, (n % 2 + 1) * LANES)
                vector = picked(builder, builder.load(held[m, n - n % 2]), lanes)
                builder.store(vector, after(targets[n], m), align=4)

        done = builder.append_basic_block()
        cases = builder.switch(index(rows, rows.type(_TILE_COLUMNS), columns), done)
        for m, n in np.ndindex(_TILE_ROWS, _TILE_COLUMNS):
            builder.position_at_end(block := builder.append_basic_block())
            cases.add_case(rows.type((m + 1) * _TILE_COLUMNS + n + 1), block)
            unrolled(m + 1, n + 1)
            builder.branch(done)
        builder.position_at_end(done)

    return types.void(matrix, source, out, sizes), generate


_MATRIX, _FLAT = types.float32[:, ::1], types.float32[::1]
product = by_address(_product, _MATRIX, _FLAT, _FLAT, types.intp)
