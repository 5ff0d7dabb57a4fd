"""Sums of gradients, on which the sharpness metrics rest. NaN marks missing pixels."""

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel


@kernel
def _middle(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@kernel
def _median_row(above: Array, row: Array, below: Array, columns: Array, out: Array) -> None:
    """Write one row of the 3 x 3 median, which is NaN if any of its nine pixels is."""
    low, mid, high, poison = columns[0], columns[1], columns[2], columns[3]
    for x in range(len(row)):
        a, b, c = above[x], row[x], below[x]
        low[x + 1], mid[x + 1], high[x + 1] = min(a, b, c), _middle(a, b, c), max(a, b, c)
        poison[x + 1] = np.isnan(a) | np.isnan(b) | np.isnan(c)
    for line in range(4):
        columns[line, 0], columns[line, -1] = columns[line, 1], columns[line, -2]
    for x in range(len(row)):
        median = _middle(
            max(low[x], low[x + 1], low[x + 2]),
            _middle(mid[x], mid[x + 1], mid[x + 2]),
            min(high[x], high[x + 1], high[x + 2]),
        )
        out[x] = np.nan if poison[x] + poison[x + 1] + poison[x + 2] > 0 else median


@kernel
def _paired_steps(
    raw: Array, raw_next: Array, median: Array, median_next: Array, sums: Array
) -> None:
    """Add the steps of the raw and the filtered image, wherever the filtered one has them."""
    raw_sum = median_sum = count = 0.0
    for x in range(len(raw_next)):
        step = abs(median_next[x] - median[x])
        there = not np.isnan(step)
        raw_sum += abs(raw_next[x] - raw[x]) if there else 0
        median_sum += step if there else 0
        count += there
    sums[0] += raw_sum
    sums[1] += median_sum
    sums[2] += count


@kernel
def raw_and_median_gradients(image: Array) -> Array:
    """Return the summed absolute differences of an image and of its 3 x 3 median, and their count.

    The median repeats the edge pixels.
    """
    rows, width = image.shape
    columns, medians = np.empty((4, width + 2), image.dtype), np.empty((2, width), image.dtype)
    sums = np.zeros(3)
    for y in range(rows):
        row, median = image[y], medians[y % 2]
        _median_row(image[max(y - 1, 0)], row, image[min(y + 1, rows - 1)], columns, median)
        _paired_steps(row, row[1:], median, median[1:], sums)
        if y:
            _paired_steps(image[y - 1], row, medians[1 - y % 2], median, sums)
    return sums


def mean_gradient(image: Array) -> float:
    """Return the mean absolute difference along the rows plus that along the columns."""
    total = 0.0
    for axis in (0, 1):
        steps = np.abs(np.diff(image, axis=axis))
        there = ~np.isnan(steps)
        total += (
            float(steps.sum(where=there, dtype=np.float64)) / there.sum() if there.any() else np.nan
        )
    return total
