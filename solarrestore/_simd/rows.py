"""Copies rows of ordinary frames into `lanes`, and back."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd.calls import by_address
from solarrestore._simd.lanes import INT32, LANES, VECTOR, data_of


@kernel
def _to_lanes(frames: Array, first: int, row: int, lanes: Array, at: int) -> None:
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
            lanes[(at + x) * LANES + lane] = frames[first + min(lane, last), row, x]


@kernel
def _from_lanes(lanes: Array, at: int, frames: Array, first: int, row: int) -> None:
    """Undo `_to_lanes`."""
    height, width = frames.shape[1:]
    last, start = min(len(frames) - first, LANES) - 1, (first * height + row) * width
    for block in range(0, width if width >= LANES else 0, LANES):
        x = min(block, width - LANES)
        target = start + x, height * width, last
        _transpose(lanes, ((at + x) * LANES, LANES, LANES - 1), frames, target)
    for x in range(width if width < LANES else 0):
        for lane in range(last + 1):
            frames[first + lane, row, x] = lanes[(at + x) * LANES + lane]


@intrinsic
def _transpose(_: Any, source: Any, source_rows: Any, target: Any, target_rows: Any) -> Any:
    """Copy a square of eight rows of eight numbers, transposed.

    The rows of each array are given by the flat index of the first, the distance between them,
    and the last that exists.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def places(side: int) -> list[Any]:
            data = data_of(context, builder, signature.args[side], arguments[side])
            start, stride, last = cgutils.unpack_tuple(builder, arguments[side + 1])
            rows = [last.type(row) for row in range(LANES)]
            rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
            numbers = [
                builder.gep(data, [builder.add(start, builder.mul(stride, r))]) for r in rows
            ]
            return [builder.bitcast(number, VECTOR.as_pointer()) for number in numbers]

        vectors = [builder.load(place, align=4) for place in places(0)]
        # Each round exchanges one bit of the row's index with that bit of the lane's.
        for bit in 1, 2, 4:
            low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
            masks = [ir.VectorType(INT32, LANES)([i + step for i in low]) for step in (0, bit)]
            vectors = [
                builder.shuffle_vector(vectors[i & ~bit], vectors[i | bit], masks[bool(i & bit)])
                for i in range(LANES)
            ]
        # Rows that do not exist land on the last one, which is therefore written after them.
        for vector, place in reversed(list(zip(vectors, places(2), strict=True))):
            builder.store(vector, place, align=4)

    rows = types.UniTuple(types.intp, 3)
    return types.void(source, rows, target, rows), generate


_FRAMES, _FLAT, _INDEX = types.float32[:, :, ::1], types.float32[::1], types.intp
to_lanes = by_address(_to_lanes, _FRAMES.copy(readonly=True), _INDEX, _INDEX, _FLAT, _INDEX)
from_lanes = by_address(_from_lanes, _FLAT, _INDEX, _FRAMES, _INDEX, _INDEX)
