"""Recognises a mosaic of colour filters in pixels, and interpolates it."""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore.io._color import WEIGHTS

# Colour filters differ by over this share of the light, which no sensor's odd and even rows do.
_FILTER_CONTRAST, _SIGMAS = 0.05, 10


def green_diagonal(pixels: Array) -> int | None:
    """Return the column of the first row's green filter, if raw pixels clearly are a mosaic."""
    values = np.nan_to_num(pixels.astype(float), posinf=0, neginf=0)
    rows, columns = (n // 2 * 2 - 2 for n in values.shape)
    smooth = ndimage.correlate(values, np.outer([1, 2, 1], [1, 2, 1]) / 16)
    cells = (values - smooth)[1 : rows + 1, 1 : columns + 1].reshape(rows // 2, 2, columns // 2, 2)
    levels, error = cells.mean(axis=(0, 2)), cells.std(axis=(0, 2)).max() / np.sqrt(cells.size / 4)
    apart = np.abs(levels[0] - levels[1, ::-1])  # along each diagonal
    is_clear = apart.max() > max(_FILTER_CONTRAST * np.abs(values).mean(), _SIGMAS * error)
    return int(apart.argmin()) if is_clear and apart.min() < apart.max() / 4 else None


def demosaiced(padded: Array, pattern: str, color: str) -> Array:
    """Interpolate bilinearly, in a mosaic that has one more pixel on every side.

    ``pattern`` names the filters on the first 2 x 2 pixels of the result. Of other filters than
    red, green and blue, the luminance is the mean.
    """
    if color == "rgb":
        return np.stack([demosaiced(padded, pattern, c) for c in ("red", "green", "blue")], axis=-1)
    weights = np.zeros((2, 2, 3, 3), np.float32)
    filters, tent = (
        np.tile(np.reshape(list(pattern), (2, 2)), (3, 3)),
        np.outer([1, 2, 1], [1, 2, 1]),
    )
    for y, x in np.ndindex(2, 2):
        around = filters[y + 1 : y + 4, x + 1 : x + 4]
        if "R" not in pattern:
            weights[y, x] = tent / 16
            continue
        for filter_color, share in zip("RGB", WEIGHTS[color], strict=True):
            used = tent == 4 if around[1, 1] == filter_color else around == filter_color
            weights[y, x] += share * used / used.sum()
    return _filtered(padded.astype(np.float32), weights)


@kernel
def _filtered(padded: Array, weights: Array) -> Array:
    height, width = padded.shape[0] - 2, padded.shape[1] - 2
    result, taps = np.zeros((height, width), np.float32), np.empty((2, 9, width), np.float32)
    for x in range(width):
        taps[0, :, x], taps[1, :, x] = weights[0, x % 2].ravel(), weights[1, x % 2].ravel()
    for y in range(height):
        for tap in range(9):
            row, weight, target = padded[y + tap // 3, tap % 3 :], taps[y % 2, tap], result[y]
            for x in range(width):
                target[x] += weight[x] * row[x]
    return result
