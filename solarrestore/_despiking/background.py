"""The smooth background beneath the hits, and the noise about it.

Both are refined by turns, from an eroded image and a noise that comes from low ranks:

    level += local mean of (image - level), over the pixels less than 2 sigma above it
    sigma = sqrt(pi / 2) * local mean of min(|image - level|, 6 sigma)

Once hits are found they are left out of both means, and all other pixels count toward sigma,
however high. The level and the noise are smooth, so they are kept on cells of 2 x 2 pixels at a
quarter of the cost.
"""

import numpy as np

from solarrestore._despiking.inpainting import inpaint
from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel, larger, smaller
from solarrestore._kernels.morphology import Run, sorted_four
from solarrestore._kernels.smoothing import box_mean

_SIGMA_PER_DEVIATION = (np.pi / 2) ** 0.5  # a Gaussian's, per mean absolute deviation
_CLIP = 2.0  # sigmas; higher pixels may hold a hit's fringe
_CAP = 6.0  # sigmas: the most that a spared star or a missed hit adds to the noise
# The old estimate weighs as much as so many pixels in each cell, so that it holds inside a hit.
_PRIOR = 0.08
_WIDE = 7  # pairs of cells: the side of the wider field
# Missed hits raise the noise by this factor at most. A real edge or flare kernel raises it more.
_MOST_RAISED = 3.0
_DARK = 7.0  # sigmas under the background, at which a pixel is dead or under dust
_TREND_REACH = 8  # pixels over which a dead line drags the trend down


class Background:
    """A sigma-clipped background and its noise, refined by turns from an eroded image.

    ``excess`` is the image less the background, and ``sigma`` its local scatter. On cells,
    ``noise`` is that same scatter and ``close_noise`` that about the nearest neighbours.
    """

    def __init__(self, image: Array, eroded: Array, noise: Array, floor: Array) -> None:
        self._image, self._floor = image, floor
        self._level = cell_means(eroded)
        self.noise = self.close_noise = noise
        self.excess, self.sigma = excess_over(image, self._level), upsampled(noise)

    def clip(self, known: Array) -> None:
        """Refine from the low pixels alone, while the hits are not yet told from the scene."""
        used = _low(known, self.excess, self.sigma)
        self._refit(used, used)

    def refit(self, unhit: Array, residual: Array) -> None:
        """Refine from all that is no hit, so that bright texture now counts as noise."""
        self.close_noise = self._scatter(residual, unhit, self.close_noise)
        self._refit(_low(unhit, self.excess, self.sigma), unhit)

    def forget(self, at: Array) -> None:
        """Interpolate the level across some flat indices, whose pixels have misled it."""
        rows, columns = np.divmod(at, self._image.shape[1])
        cells = np.zeros(self._level.shape, bool)
        cells[rows // 2, columns // 2] = True
        inpaint(self._level, np.flatnonzero(cells), 0.0, 4 * _WIDE)

    def _refit(self, for_level: Array, for_noise: Array) -> None:
        level = smoothed(self._level)
        total, count = excess_sums(self._image, level, for_level)
        self._level = level + smoothed(total) / (smoothed(count) + _PRIOR)
        self.excess = excess_over(self._image, self._level)
        noise = self._scatter(self.excess, for_noise, self.noise)
        self.noise = _lowered(noise, _wide_mean(noise), self._floor)
        self.sigma = upsampled(self.noise)

    def _scatter(self, residual: Array, used: Array, before: Array) -> Array:
        """Return the local sigma of the used pixels; ``before`` where there are none."""
        return _local_sigma(*deviation_sums(residual, self.sigma, _CAP, used), before, self._floor)


@kernel
def _low(allowed: Array, excess: Array, sigma: Array) -> Array:
    low, marks = np.empty_like(allowed), allowed.view(np.uint8)
    for y in range(len(low)):
        for x in range(low.shape[1]):
            low[y, x] = (marks[y, x] != 0) & (excess[y, x] < np.float32(_CLIP) * sigma[y, x])
    return low


@kernel
def _local_sigma(total: Array, count: Array, before: Array, floor: Array) -> Array:
    """Return the sigma from the deviations in 5 x 5 cells.

    It takes one pass, as two box filters would take three times as long.
    """
    sigma, prior = np.empty_like(total), np.float32(25 * _PRIOR)
    length = total.shape[1] + 4
    sums, counts = np.empty(length, np.float32), np.empty(length, np.float32)
    for y in range(len(sigma)):
        _five_rows(total, y, sums)
        _five_rows(count, y, counts)
        for x in range(sigma.shape[1]):
            pooled = sums[x] + sums[x + 1] + sums[x + 2] + sums[x + 3] + sums[x + 4]
            number = counts[x] + counts[x + 1] + counts[x + 2] + counts[x + 3] + counts[x + 4]
            weighed = np.float32(_SIGMA_PER_DEVIATION) * pooled + prior * before[y, x]
            sigma[y, x] = larger(weighed / (number + prior), floor[y, x])
    return sigma


@kernel
def _five_rows(field: Array, y: int, line: Array) -> None:
    """Sum five rows into a line with two more cells at either end, mirroring all edges."""
    last = len(field) - 1
    top, up = max(y - 2, 1 - y), max(y - 1, 0)
    down, bottom = min(y + 1, last), min(y + 2, 2 * last - 1 - y)
    for x in range(field.shape[1]):
        line[x + 2] = field[top, x] + field[up, x] + field[y, x] + field[down, x] + field[bottom, x]
    line[0], line[1], line[-2], line[-1] = line[3], line[2], line[-3], line[-4]


@kernel
def _lowered(noise: Array, wide: Array, floor: Array) -> Array:
    """Return the noise, lowered toward the wider field's by the fourth root of their ratio.

    Missed hits raise the noise around them, and would otherwise go on hiding in it.
    """
    result, least = np.empty_like(noise), np.float32(1 / _MOST_RAISED)
    for y in range(len(noise)):
        for x in range(noise.shape[1]):
            share = smaller(larger(wide[y, x] / noise[y, x], least), np.float32(1))
            result[y, x] = larger(noise[y, x] * np.sqrt(np.sqrt(share)), floor[y, x])
    return result


def trend_and_noise(image: Array, floor: Array) -> tuple[Array, Array]:
    """Return a very smooth lower envelope, and a noise level on cells.

    Both come from low ranks, which hits do not reach: the least and the fourth least of 16
    Gaussian values lie 1.00 sigma apart. A slope would pass for noise, so it is taken off first.
    """
    trend = upsampled(upsampled(smoothed(low_ranks(image)[1])))
    least, fourth = low_ranks(image - trend)
    return trend, np.maximum(upsampled(smoothed(fourth - least)), floor)


def dark_pixels(image: Array, trend: Array, noise: Array) -> Array:
    """Return the dead pixels and dust shadows, which would drag the background down."""
    return _dark_pixels(image, trend, _DARK * _wide_mean(noise))


@kernel
def _dark_pixels(image: Array, trend: Array, depths: Array) -> Array:
    (height, width), n, half = image.shape, _TREND_REACH, np.float32(0.5)
    dark, line = np.zeros(image.shape, np.bool_), np.empty(width, np.float32)
    around, depth = np.empty(width, np.float32), np.empty(width, np.float32)
    for y in range(2, height - 2):
        upsample_row(depths, y, line, depth)
        reach = n if n <= y < height - n else 0
        over, level, under = trend[y - reach], trend[y], trend[y + reach]
        for x in range(width):
            around[x] = larger(level[x], half * (over[x] + under[x]))
        for x in range(width - 2 * n):
            around[x + n] = larger(around[x + n], half * (level[x] + level[x + 2 * n]))
        up, row, down, target = image[y - 2], image[y], image[y + 2], dark[y]
        for x in range(width - 4):
            # Dead pixels and dust are narrow, so the pixels two away are bright on both sides.
            sides = larger(smaller(row[x], row[x + 4]), smaller(up[x + 2], down[x + 2]))
            target[x + 2] = smaller(around[x + 2], sides) - row[x + 2] > depth[x + 2]
    return dark


def _wide_mean(noise: Array) -> Array:
    """Return the geometric mean over the wider field. It is smooth, so every other cell will do."""
    coarse = noise[::2, ::2] + noise[1::2, 1::2]
    least = coarse.min()
    return upsampled(least / 2 * np.exp(box_mean(np.log(coarse / least), _WIDE)))


@kernel
def cell_means(image: Array) -> Array:
    """Return the mean of each cell's pixels."""
    means = np.empty((len(image) // 2, image.shape[1] // 2), np.float32)
    for y in range(len(means)):
        up, down, target = image[2 * y], image[2 * y + 1], means[y]
        for x in range(len(target)):
            total = (up[2 * x] + up[2 * x + 1]) + (down[2 * x] + down[2 * x + 1])
            target[x] = np.float32(0.25) * total
    return means


@kernel
def _add_row(values: Array, used: Array, sums: Array, counts: Array) -> None:
    for x in range(len(sums)):
        left, right = np.float32(used[2 * x]), np.float32(used[2 * x + 1])
        sums[x] += left * values[2 * x] + right * values[2 * x + 1]
        counts[x] += left + right


@kernel
def excess_sums(image: Array, level: Array, used: Array) -> tuple[Array, Array]:
    """Return each cell's sum of the used pixels' excess over a level on cells, and their number."""
    total, count, marks = np.zeros_like(level), np.zeros_like(level), used.view(np.uint8)
    line, values = np.empty(image.shape[1], np.float32), np.empty(image.shape[1], np.float32)
    for y in range(len(image)):
        upsample_row(level, y, line, values)
        for x in range(len(values)):
            values[x] = image[y, x] - values[x]
        _add_row(values, marks[y], total[y // 2], count[y // 2])
    return total, count


@kernel
def deviation_sums(values: Array, sigma: Array, cap: float, used: Array) -> tuple[Array, Array]:
    """Return each cell's sum of the used pixels' absolute values, and their number.

    Each value counts for ``cap`` sigmas at most.
    """
    total = np.zeros((len(values) // 2, values.shape[1] // 2), np.float32)
    count, marks = np.zeros_like(total), used.view(np.uint8)
    capped = np.empty(values.shape[1], np.float32)
    for y in range(len(values)):
        for x in range(len(capped)):
            capped[x] = smaller(abs(values[y, x]), np.float32(cap) * sigma[y, x])
        _add_row(capped, marks[y], total[y // 2], count[y // 2])
    return total, count


@kernel
def smoothed(field: Array) -> Array:
    """Smooth with the weights 1, 2, 1 along both axes."""
    height, width = field.shape
    result, line = np.empty_like(field), np.empty(width + 2, np.float32)
    for y in range(height):
        up, down = field[max(y - 1, 0)], field[min(y + 1, height - 1)]
        row, target = field[y], result[y]
        for x in range(width):
            line[x + 1] = up[x] + down[x] + (row[x] + row[x])
        line[0], line[-1] = line[1], line[-2]
        for x in range(width):
            target[x] = np.float32(1 / 16) * (line[x] + line[x + 2] + (line[x + 1] + line[x + 1]))
    return result


@kernel
def upsample_row(field: Array, y: int, line: Array, target: Array) -> None:
    """Write one row of `upsampled` to ``target``, which spares a pass over a whole image.

    ``line`` is room to work in, at least two numbers longer than a row of the field.
    """
    (height, width), quarter = field.shape, np.float32(0.25)
    near, far = y // 2, min(max(y // 2 + 2 * (y % 2) - 1, 0), height - 1)
    for x in range(width):
        line[x + 1] = field[near, x] + quarter * (field[far, x] - field[near, x])
    line[0], line[width + 1] = line[1], line[width]
    for x in range(width):
        middle = line[x + 1]
        target[2 * x] = middle + quarter * (line[x] - middle)
        target[2 * x + 1] = middle + quarter * (line[x + 2] - middle)


@kernel
def upsampled(field: Array) -> Array:
    """Interpolate linearly to twice the size."""
    height, width = field.shape
    result, line = np.empty((2 * height, 2 * width), np.float32), np.empty(width + 2, np.float32)
    for y in range(2 * height):
        upsample_row(field, y, line, result[y])
    return result


@kernel
def excess_over(image: Array, level: Array) -> Array:
    """Return an image less a level on cells."""
    result, line = np.empty_like(image), np.empty(image.shape[1], np.float32)
    for y in range(len(image)):
        target = result[y]
        upsample_row(level, y, line, target)
        for x in range(len(target)):
            target[x] = image[y, x] - target[x]
    return result


@kernel
def low_ranks(image: Array) -> tuple[Array, Array]:
    """Return the least and the fourth least value in each block of 4 x 4 pixels."""
    shape = image.shape[0] // 4, image.shape[1] // 4
    least, fourth = np.empty(shape, np.float32), np.empty(shape, np.float32)
    runs = np.empty((4, image.shape[1]), np.float32)
    for y in range(shape[0]):
        rows = image[4 * y : 4 * y + 4]
        for x in range(image.shape[1]):
            runs[0, x], runs[1, x], runs[2, x], runs[3, x] = sorted_four(
                rows[0, x], rows[1, x], rows[2, x], rows[3, x]
            )
        for x in range(shape[1]):
            left = _lowest_four(_run(runs, 4 * x), _run(runs, 4 * x + 1))
            right = _lowest_four(_run(runs, 4 * x + 2), _run(runs, 4 * x + 3))
            least[y, x], _, _, fourth[y, x] = _lowest_four(left, right)
    return least, fourth


@kernel
def _run(runs: Array, x: int) -> Run:
    return runs[0, x], runs[1, x], runs[2, x], runs[3, x]


@kernel
def _lowest_four(a: Run, b: Run) -> Run:
    """Return the lower half of two sorted runs of four, in order."""
    return sorted_four(
        smaller(a[0], b[3]), smaller(a[1], b[2]), smaller(a[2], b[1]), smaller(a[3], b[0])
    )
