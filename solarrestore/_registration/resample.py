"""Resamples an image at displaced positions.

The value at (y, x) is the sum of image[i, j] t(i - y) t(j - x) over the 8 x 8 nearest pixels, where
t is a sinc under a Kaiser window. Unlike a short spline, that leaves fine detail and noise whole.
"""

from functools import cache
from typing import Any

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.jit import kernel
from solarrestore._simd import accelerated, array_library

REACH = 4
_PHASES, _KAISER = 512, 1.375  # positions between two pixels; the window's beta for each of reach
_TILE = 64  # pixels a side of the parts of a result that are passed over if no gap is near


@cache
def taps(dtype: np.dtype[Any], binning: int = 1) -> Array:
    """Tabulate t, with a row for each position between two pixels.

    With ``binning``, it is the mean over so many pixels around the position.
    """
    offsets = np.arange(1 - REACH, REACH + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    offsets = offsets + (np.arange(binning) - (binning - 1) / 2)[:, None, None]
    reach = REACH - (binning - 1) / 2
    window = np.i0(_KAISER * reach * np.sqrt(np.maximum(1 - (offsets / reach) ** 2, 0)))
    table = np.sum(np.sinc(offsets) * window * (np.abs(offsets) <= reach), axis=0)
    return (table / table.sum(axis=1, keepdims=True)).astype(dtype)


def resample(image: Array, corner: Array, displacement: Array, binning: int = 1) -> Array:
    """Interpolate an image on a displaced grid that stays `REACH` pixels inside its edges.

    The grid starts at a (row, column), and each of its pixels is the mean of ``binning`` squared of
    the image's. A result is NaN where any of the nearest pixels is.
    """
    source, moves = filled(image), np.ascontiguousarray(displacement, np.float32)
    grid = int(corner[0]), int(corner[1]), binning
    result = interpolate(source, grid, moves, taps(image.dtype, binning))
    if source is not image:
        bounds = np.rint([moves.min(axis=(1, 2)), moves.max(axis=(1, 2))]).astype(int)
        _mark_missing(np.isnan(image), grid, moves, bounds, result)
    return result


@accelerated("resample")
def interpolate(image: Array, grid: tuple[int, int, int], moves: Array, taps: Array) -> Array:
    """Do the sum for an image without gaps. ``grid`` is the top, the left and the binning."""
    xp, (top, left, binning) = array_library(image), grid

    def along(axis: int, regular: Array) -> tuple[Array, Array]:
        """Return the first pixel under the taps, and the taps, for each point."""
        position = moves[axis, ...] + (binning - 1) / 2
        whole = xp.floor(position)
        phase = xp.astype((position - whole) * _PHASES + 0.5, xp.int64)
        first = regular + xp.astype(whole, xp.int64) + 1 - REACH
        return xp.reshape(first, (-1,)), xp.take(xp.asarray(taps), xp.reshape(phase, (-1,)), axis=0)

    rows, down = along(0, top + binning * xp.arange(moves.shape[1])[:, None])
    columns, across = along(1, left + binning * xp.arange(moves.shape[2]))
    pixels, corners = xp.reshape(image, (-1,)), rows * image.shape[1] + columns
    values = sum(
        xp.take(pixels, corners + i * image.shape[1] + j) * down[:, i] * across[:, j]
        for i, j in np.ndindex(2 * REACH, 2 * REACH)
    )
    return xp.reshape(values, moves.shape[1:])


@kernel
def _mark_missing(
    missing: Array, grid: tuple[int, int, int], moves: Array, bounds: Array, out: Array
) -> None:
    """``bounds`` holds the least and the greatest move along each axis, in whole pixels."""
    top, left, binning = grid
    for i in range(0, out.shape[0], _TILE):
        for j in range(0, out.shape[1], _TILE):
            i_end, j_end = min(i + _TILE, out.shape[0]), min(j + _TILE, out.shape[1])
            rows = top + binning * i + bounds[0, 0], top + binning * i_end + bounds[1, 0]
            columns = left + binning * j + bounds[0, 1], left + binning * j_end + bounds[1, 1]
            if _has_any(missing, rows, columns):
                _mark_tile(missing, grid, moves, (i, i_end, j, j_end), out)


@kernel
def _has_any(flags: Array, rows: tuple[int, int], columns: tuple[int, int]) -> bool:
    found = False
    for y in range(max(rows[0], 0), min(rows[1], flags.shape[0])):
        for x in range(max(columns[0], 0), min(columns[1], flags.shape[1])):
            found |= flags[np.uint64(y), np.uint64(x)]
    return found


@kernel
def _mark_tile(
    missing: Array, grid: tuple[int, int, int], moves: Array, tile: tuple[int, ...], out: Array
) -> None:
    top, left, binning = grid
    for i in range(tile[0], tile[1]):
        for j in range(tile[2], tile[3]):
            first = np.uint64(top + binning * i + np.int32(np.rint(moves[0, i, j])))
            start = np.uint64(left + binning * j + np.int32(np.rint(moves[1, i, j])))
            last, end = first + np.uint64(binning - 1), start + np.uint64(binning - 1)
            is_missing = missing[first, start] | missing[first, end]
            if is_missing | missing[last, start] | missing[last, end]:
                out[i, j] = np.nan
