"""The compiled `~solarrestore._registration.resample.interpolate`."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd.lanes import LANES, in_every_lane, sum_of_lanes


def interpolate(image: Array, grid: tuple[int, int, int], moves: Array, taps: Array) -> Array:
    """Return an image's values at displaced positions."""
    if taps.shape[1] != LANES:
        raise ValueError(f"a row of taps must fill one vector of {LANES}")
    out = np.empty(moves.shape[1:], image.dtype)
    places = np.empty((3, moves.shape[2]), np.int64)
    _interpolate(np.ascontiguousarray(image), grid, moves, taps, places, out)
    return out


@kernel
def _interpolate(
    image: Array, grid: tuple[int, int, int], moves: Array, taps: Array, places: Array, out: Array
) -> None:
    """``places`` is room for one row's first pixels, and for their two rows of taps."""
    top, left, binning = grid
    width, before = image.shape[1], LANES // 2 - 1
    middle, phases = np.float32((binning - 1) / 2), np.float32(len(taps) - 1)
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            y, x = moves[0, i, j] + middle, moves[1, i, j] + middle
            down, across = np.floor(y), np.floor(x)
            row, column = top + binning * i + np.int32(down), left + binning * j + np.int32(across)
            places[0, j] = (row - before) * width + column - before
            places[1, j] = np.int32((y - down) * phases + np.float32(0.5))
            places[2, j] = np.int32((x - across) * phases + np.float32(0.5))
        for j in range(out.shape[1]):
            out[i, j] = _weighted_square(
                image, places[0, j], width, taps, places[1, j], places[2, j]
            )


@intrinsic
def _weighted_square(
    _: Any, image: Any, first: Any, width: Any, taps: Any, down: Any, across: Any
) -> Any:
    """Sum the pixels of a square from its first, times two rows of taps.

    numba would not use vector instructions on so short a row, and they are four times as fast.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        image, taps = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (0, 3)
        )
        _, first, width, _, down, across = arguments
        row = ir.VectorType(context.get_value_type(signature.return_type), LANES)

        def load(start: Any, index: Any) -> Any:
            at = builder.bitcast(builder.gep(start, [index]), row.as_pointer())
            return builder.load(at, align=1)

        down, across = (builder.mul(i, i.type(LANES)) for i in (down, across))
        terms = []
        for line in range(LANES):
            pixels = load(image, builder.add(first, builder.mul(width, width.type(line))))
            weight = builder.load(builder.gep(taps, [builder.add(down, down.type(line))]))
            terms.append(builder.fmul(pixels, in_every_lane(builder, weight)))
        while len(terms) > 1:
            terms = list(map(builder.fadd, terms[::2], terms[1::2]))
        return sum_of_lanes(builder, builder.fmul(terms[0], load(taps, across)))

    types = image, first, width, taps, down, across
    return image.dtype(*types), generate
