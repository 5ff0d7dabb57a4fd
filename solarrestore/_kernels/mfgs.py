"""The gradients of an image and of its 3 x 3 median, which repeats the edge pixels."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel, larger, smaller


def _smoothed(middle: int) -> list[list[tuple[int, ...]]]:
    across: list[tuple[int, ...]] = [
        (weight, y, 1, y, -1) for y, weight in ((-1, 1), (0, middle), (1, 1))
    ]
    return [across, [(weight, x1, y1, x2, y2) for weight, y1, x1, y2, x2 in across]]


OPERATORS = {
    "difference": np.array([[(1, 0, 1, 0, 0)], [(1, 1, 0, 0, 0)]]),
    "roberts": np.array([[(1, 0, 1, 1, 0)], [(1, 1, 1, 0, 0)]]),
    "prewitt": np.array(_smoothed(1)),
    "sobel": np.array(_smoothed(2)),
}
"""Two directions each, as sums of a weight times the difference between two (row, column)."""
CONTEXT = 2
"""The rows above and below on which a row's gradients depend."""


@kernel
def _middle(a: float, b: float, c: float) -> float:
    return larger(smaller(a, b), smaller(larger(a, b), c))


@kernel
def _sorted(row: Array, left: int, x: int, right: int) -> tuple[float, float, float]:
    low, high, third = smaller(row[left], row[x]), larger(row[left], row[x]), row[right]
    return smaller(low, third), larger(low, smaller(high, third)), larger(high, third)


@kernel
def _of_nine(a: tuple[float, ...], b: tuple[float, ...], c: tuple[float, ...]) -> float:
    """Return the median of three sorted triples."""
    low, high = larger(larger(a[0], b[0]), c[0]), smaller(smaller(a[2], b[2]), c[2])
    return _middle(low, _middle(a[1], b[1], c[1]), high)


@kernel
def _two_medians(image: Array, y: int, first: Array, second: Array) -> None:
    """Write the medians of row ``y`` and of the next, which share most of their sorting."""
    last, end = len(image) - 1, image.shape[1] - 1
    above, upper = image[max(y - 1, 0)], image[y]
    lower, below = image[min(y + 1, last)], image[min(y + 2, last)]
    for x in range(end - 1):
        b, c = _sorted(upper, x, x + 1, x + 2), _sorted(lower, x, x + 1, x + 2)
        a, d = _sorted(above, x, x + 1, x + 2), _sorted(below, x, x + 1, x + 2)
        first[x + 1], second[x + 1] = _of_nine(b, c, a), _of_nine(b, c, d)
    for x in (0, end):
        at = max(x - 1, 0), x, min(x + 1, end)
        b, c = _sorted(upper, *at), _sorted(lower, *at)
        first[x] = _of_nine(b, c, _sorted(above, *at))
        second[x] = _of_nine(b, c, _sorted(below, *at))


def _apart(a: Any, b: Any) -> Any:
    """Return the absolute difference; the overload below is what kernels call."""
    return abs(a - b)


@overload(_apart)
def _compiled_apart(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if isinstance(a, types.Integer):  # must neither wrap around nor be widened to 64 bits
        return lambda a, b: np.uint16(larger(a, b) - smaller(a, b))
    return lambda a, b: abs(a - b)


@kernel
def _add_steps(a: Array, b: Array, c: Array, sums: Array) -> None:
    """Add the steps along two rows and to their successors.

    Each column has its own sum, since one for all would keep floats from being vectorised.
    """
    for x in range(len(a) - 1):
        along = _apart(a[x], a[x + 1]) + _apart(b[x], b[x + 1])
        sums[x] += along + (_apart(a[x], b[x]) + _apart(b[x], c[x]))
    sums[-1] += _apart(a[-1], b[-1]) + _apart(b[-1], c[-1])


@kernel
def _difference_sums(image: Array, start: int, stop: int, sums: Array) -> None:
    medians, last = np.empty((3, image.shape[1]), image.dtype), len(image) - 1
    _two_medians(image, start, medians[start % 3], medians[(start + 1) % 3])
    for y in range(start, stop, 2):
        lower, below = min(y + 1, last), min(y + 2, last)
        if y < last:
            _two_medians(image, lower, medians[lower % 3], medians[(y + 2) % 3])
        own = sums[1] if y == last else sums[0]  # a last row without a partner counts twice
        _add_steps(image[y], image[lower], image[below], own[0])
        _add_steps(medians[y % 3], medians[lower % 3], medians[below % 3], own[1])


def difference_sums(strip: Array, rows: slice) -> Array:
    """Return both sums under the difference operator, over up to 10000 of a strip's rows.

    This is the fast way, for floats and for integers of up to 16 bits. The rows are an even
    number, or end the image. A missing pixel makes the first sum NaN or infinite.
    """
    around = strip[: rows.start], strip[rows.stop :]  # these reach only the medians
    if strip.dtype.kind == "f" and not all(np.isfinite(part).all() for part in around):
        return np.full(2, np.nan)
    sums = np.zeros((2, 2, strip.shape[1]), strip.dtype if strip.dtype.kind == "f" else np.uint32)
    _difference_sums(strip, rows.start, rows.stop, sums)
    paired, single = sums.sum(axis=2, dtype=float)
    return paired + single / 2


@kernel
def _median(image: Array) -> Array:
    """Return the median, which is NaN where any of its nine pixels is."""
    height, width = image.shape
    median, poison = np.empty((height + 1, width), image.dtype), np.zeros(width + 2, image.dtype)
    for y in range(0, height, 2):
        _two_medians(image, y, median[y], median[y + 1])
    for y in range(height):
        above, row, below = image[max(y - 1, 0)], image[y], image[min(y + 1, height - 1)]
        out = median[y]
        for x in range(width):
            poison[x + 1] = (above[x] - above[x]) + (row[x] - row[x]) + (below[x] - below[x])
        for x in range(width):
            out[x] += poison[x] + poison[x + 1] + poison[x + 2]
    return median[:height]


@kernel
def _derivative(image: Array, y: int, left: int, taps: Array, out: Array) -> None:
    out[:] = 0
    for tap in taps:
        weight = np.float32(tap[0])
        plus, minus = image[y + tap[1], left + tap[2] :], image[y + tap[3], left + tap[4] :]
        for x in range(len(out)):
            out[x] += weight * (plus[x] - minus[x])


@kernel
def gradients(image: Array, operator: Array) -> Array:
    """Return the absolute gradients of an image and of its median, and their count, by pixel.

    A derivative counts only where it lies within the image and the median has it.
    """
    median, found = _median(image), np.zeros((3, *image.shape), image.dtype)
    for taps in operator:
        top, left = max(-taps[:, 1::2].min(), 0), max(-taps[:, 2::2].min(), 0)
        width = max(image.shape[1] - left - taps[:, 2::2].max(), 0)
        raw, filtered = np.empty(width, image.dtype), np.empty(width, image.dtype)
        for y in range(top, len(image) - taps[:, 1::2].max()):
            _derivative(image, y, left, taps, raw)
            _derivative(median, y, left, taps, filtered)
            raws, filtereds, counts = found[0, y, left:], found[1, y, left:], found[2, y, left:]
            for x in range(width):
                a, b = abs(raw[x]), abs(filtered[x])
                there = b == b
                raws[x] += a if there else 0
                filtereds[x] += b if there else 0
                counts[x] += there
    return found


def similarity(raw: Array, filtered: Array) -> Array:
    """Return MFGS from the two sums; 0 where there is no gradient."""
    share = filtered / np.where(raw > 0, raw, np.inf)
    return 2 * share / (1 + share**2)
