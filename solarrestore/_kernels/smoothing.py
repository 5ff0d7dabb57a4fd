"""Box filters, several times faster than scipy's."""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel


def box_mean(image: Array, rows: int, columns: int | None = None) -> Array:
    """Average a real or complex image over a box, in single precision, mirrored at the edges."""
    is_complex = image.dtype.kind == "c"
    flat = np.ascontiguousarray(image, np.complex64 if is_complex else np.float32).view(np.float32)
    mean = _box_mean(flat, rows, columns or rows, 1 + is_complex)
    return mean.view(np.complex64) if is_complex else mean


@kernel
def _mirrored(index: int, length: int) -> int:
    index %= 2 * length
    return min(index, 2 * length - 1 - index)


@kernel
def _box_mean(image: Array, rows: int, columns: int, parts: int) -> Array:
    """Each pixel takes ``parts`` neighbouring numbers of a row."""
    height, width = image.shape
    mean = np.zeros_like(image)
    line = np.empty(width + (columns - 1) * parts, np.float32)
    start, share = columns // 2 * parts, np.float32(1 / (rows * columns))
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


@kernel
def wide_box_mean(image: Array, size: int) -> Array:
    """Do what `box_mean` does by running sums, which is faster for large, odd sizes."""
    (height, width), reach = image.shape, size // 2
    mean, line = np.empty_like(image), np.zeros(width + size)
    middle, share = line[reach : reach + width], 1 / size**2
    for y in range(-reach - 1, reach):
        middle += image[_mirrored(y, height)]
    for y in range(height):
        new, old = image[_mirrored(y + reach, height)], image[_mirrored(y - reach - 1, height)]
        for x in range(width):
            middle[x] += np.float64(new[x]) - old[x]
        for x in range(reach):
            line[x] = middle[_mirrored(x - reach, width)]
            line[reach + width + x] = middle[_mirrored(width + x, width)]
        total, target, ahead = line[:size].sum(), mean[y], line[size:]
        for x in range(width):
            target[x] = total * share
            total += ahead[x] - line[x]
    return mean
