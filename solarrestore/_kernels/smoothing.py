"""The one box filter."""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel

_WIDE = 32  # pixels, from which scipy's running sums are faster, though they leave a rounding error


def box_mean(
    image: Array, rows: int, columns: int | None = None, *, real: type = np.float32
) -> Array:
    """Average a real or complex image over a box, mirrored at the edges, in some precision."""
    dtype = np.result_type(real, np.complex64) if image.dtype.kind == "c" else np.dtype(real)
    if dtype == np.float32 and min(rows, columns or rows) > _WIDE:
        return ndimage.uniform_filter(image, (rows, columns or rows), dtype)
    flat: Array = np.ascontiguousarray(image, dtype).view(real)
    return _box_mean(flat, rows, columns or rows, 1 + (dtype.kind == "c")).view(dtype)


@kernel
def _mirrored(index: int, length: int) -> int:
    index %= 2 * length
    return min(index, 2 * length - 1 - index)


@kernel
def _box_mean(image: Array, rows: int, columns: int, parts: int) -> Array:
    """Each pixel takes ``parts`` neighbouring numbers of a row."""
    height, width = image.shape
    mean = np.zeros_like(image)
    line = np.empty(width + (columns - 1) * parts, image.dtype)
    start, share = columns // 2 * parts, image.dtype.type(1 / (rows * columns))
    middle = line[start : start + width]
    for y in range(height):
        middle[:] = 0
        for step in range(rows):
            source = image[_mirrored(y + step - rows // 2, height)]
            for x in range(width):
                middle[x] += share * source[x]
        for x in range((columns - 1) * parts):
            at = x if x < start else x + width
            line[at] = middle[_mirrored((at - start) // parts, width // parts) * parts + x % parts]
        target = mean[y]
        for step in range(columns):
            shifted = line[step * parts :]
            for x in range(width):
                target[x] += shifted[x]
    return mean
