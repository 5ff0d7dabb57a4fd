"""The gradients of an image and of its 3 x 3 median, which repeats the edge pixels."""

from typing import Any

import numpy as np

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
_ROWS_A_SUM = 128  # the low bytes of so many rows' steps still fit in 16 bits


def similarity(raw: Any, filtered: Any) -> Array:
    """Return MFGS from the summed gradients of an image and of its median; 0 if it has none."""
    share = filtered / np.where(raw > 0, raw, np.inf)
    return 2 * share / (1 + share**2)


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


@kernel
def _apart(a: Any, b: Any) -> Any:
    """Return the absolute difference, which for integers neither wraps around nor grows wider."""
    if isinstance(a, (np.float32, np.float64)):
        return abs(a - b)
    if isinstance(a, np.uint8):
        return np.uint8(larger(a, b) - smaller(a, b))
    return np.uint16(larger(a, b) - smaller(a, b))


@kernel
def _add_steps(a: Array, b: Array, c: Array, sums: Array, high: Array) -> None:
    """Add the steps along two rows and to their successors, but for the last column's.

    Each column has its own sum, which lets floats be vectorised. Sums of integers wrap around at 16
    bits, which doubles their speed; the sums of their ``high`` bytes tell how often.
    """
    for x in range(len(a) - 1):
        p, q, r, s, t = a[x], a[x + 1], b[x], b[x + 1], c[x]
        steps = _apart(p, q), _apart(r, s), _apart(p, r), _apart(r, t)
        sums[x] += (steps[0] + steps[1]) + (steps[2] + steps[3])
        if not isinstance(p, (np.float32, np.float64, np.uint8)):  # bytes never wrap around
            high[x] += (steps[0] >> 8) + (steps[1] >> 8) + (steps[2] >> 8) + (steps[3] >> 8)


@kernel
def _emptied(sums: Array, high: Array) -> float:
    """Return what `_add_steps` has summed, and start afresh."""
    total = 0
    for x in range(len(sums)):
        if isinstance(sums[x], (np.float32, np.float64)):
            total += sums[x]
        else:
            total += 256 * np.int64(high[x]) + np.uint16(
                np.int64(sums[x]) - 256 * np.int64(high[x])
            )
        sums[x] = high[x] = 0
    return float(total)


@kernel
def _two_rows(a: Array, b: Array, c: Array, columns: Array, is_lone: bool, is_full: bool) -> float:
    """Return the part of the steps so far that is not left in the columns' sums."""
    if is_lone:  # the last row, which has no partner, is counted twice
        before = _emptied(columns[0], columns[1])
        _add_steps(a, a, a, columns[0], columns[1])
        return before + _emptied(columns[0], columns[1]) / 2
    _add_steps(a, b, c, columns[0], columns[1])
    edge = float(_apart(a[-1], b[-1])) + float(_apart(b[-1], c[-1]))
    return edge + _emptied(columns[0], columns[1]) if is_full else edge


@kernel
def _difference_sums(strip: Array, start: int, stop: int, columns: Array) -> tuple[float, float]:
    last, medians = len(strip) - 1, np.empty((3, strip.shape[1]), strip.dtype)
    _two_medians(strip, start, medians[start % 3], medians[(start + 1) % 3])
    raw = filtered = 0.0
    for y in range(start, stop, 2):
        lower, below = min(y + 1, last), min(y + 2, last)
        if y < last:
            _two_medians(strip, lower, medians[lower % 3], medians[(y + 2) % 3])
        state = y == last, y + 2 >= stop or (y - start + 2) % _ROWS_A_SUM == 0
        raw += _two_rows(strip[y], strip[lower], strip[below], columns[0], *state)
        three = medians[y % 3], medians[lower % 3], medians[below % 3]
        filtered += _two_rows(*three, columns[1], *state)
    for row in strip[max(start - 1, 0)], strip[min(stop + 1, last)]:  # these reach only the medians
        if isinstance(row[0], (np.float32, np.float64)) and not np.isfinite(row).all():
            raw = np.nan
    return raw, filtered


def difference_sums(strip: Array, rows: slice) -> tuple[float, float]:
    """Return both sums under the difference operator, over some rows of a strip.

    This is the fast way, for floats and for integers of up to 16 bits. The rows are an even
    number, or end the image. A missing pixel makes the first sum NaN or infinite.
    """
    columns = np.zeros((2, 2, strip.shape[1]), strip.dtype if strip.dtype.kind == "f" else "u2")
    return _difference_sums(strip, rows.start, rows.stop, columns)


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
    median, terms = _median(image), np.zeros((3, *image.shape), image.dtype)
    for taps in operator:
        top, left = max(-taps[:, 1::2].min(), 0), max(-taps[:, 2::2].min(), 0)
        width = max(image.shape[1] - left - taps[:, 2::2].max(), 0)
        raw, filtered = np.empty(width, image.dtype), np.empty(width, image.dtype)
        for y in range(top, len(image) - taps[:, 1::2].max()):
            _derivative(image, y, left, taps, raw)
            _derivative(median, y, left, taps, filtered)
            raws, filtereds, counts = terms[0, y, left:], terms[1, y, left:], terms[2, y, left:]
            for x in range(width):
                a, b = abs(raw[x]), abs(filtered[x])
                there = b == b
                raws[x] += a if there else 0
                filtereds[x] += b if there else 0
                counts[x] += there
    return terms
