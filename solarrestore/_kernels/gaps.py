"""Arithmetic on images in which NaN marks missing pixels."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._kernels.smoothing import box_mean

_SEARCHED = 20  # looks for each pixel: measured as 0.7 to 1.1 of a distance transform's time
_SORTED_AT_ONCE = 512  # pixels, of which a dozen images fit the fastest cache


def filled(image: Array) -> Array:
    """Fill each gap with the mirror image of its surroundings, so that no step forms."""
    missing = np.isnan(image)
    if not missing.any():
        return image
    if missing.all():
        return np.zeros_like(image)
    rows, columns = (np.flatnonzero(~missing.all(axis=axis)) for axis in (1, 0))
    inside = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    around = (rows[0], len(image) - 1 - rows[-1]), (columns[0], image.shape[1] - 1 - columns[-1])
    core = image[inside]
    if missing[inside].any():
        core = _mirrored_into_holes(core, np.ascontiguousarray(missing[inside]))
    return np.pad(core, around, "symmetric") if core.shape != image.shape else core


def places_of(flags: Array) -> tuple[Array, Array]:
    """Return the flags' rows and columns. If they are few, `numpy.nonzero` takes far longer."""
    return np.divmod(np.flatnonzero(flags), flags.shape[1])


def _mirrored_into_holes(image: Array, missing: Array) -> Array:
    places = places_of(missing)
    nearest = np.full((2, len(places[0])), -1)
    _find_nearest(missing, *places, nearest)
    if (nearest < 0).any():
        everywhere = ndimage.distance_transform_edt(missing, None, False, return_indices=True)
        nearest = everywhere[:, *places]
    across = np.clip(2 * nearest - places, 0, np.array(image.shape)[:, None] - 1)
    mirrored, result = image[tuple(across)], image.copy()
    result[places] = np.where(np.isnan(mirrored), image[tuple(nearest)], mirrored)
    return result


@kernel
def _find_nearest(missing: Array, rows: Array, columns: Array, nearest: Array) -> None:
    """Note the nearest pixels that are there, or -1 if searching costs more than a whole pass."""
    budget = _SEARCHED * missing.size
    for i in range(len(rows)):
        best, reach = (missing.size * missing.size, 0, 0), 1
        while reach * reach <= best[0]:
            for down in range(-reach, reach + 1):
                for across in range(-reach, reach + 1, 1 if abs(down) == reach else 2 * reach):
                    y, x = rows[i] + down, columns[i] + across
                    # Ties fall as in SciPy's transform.
                    rank = down * down + across * across, across, down
                    is_inside = 0 <= y < len(missing) and 0 <= x < missing.shape[1]
                    if is_inside and not missing[y, x] and rank < best:
                        best, nearest[0, i], nearest[1, i] = rank, y, x
            budget -= 8 * reach
            if budget < 0:
                nearest[0, i] = -1
                return
            reach += 1


def faded(missing: Array) -> Array:
    """Return a weight that falls smoothly to zero toward the large gaps."""
    if not missing.any():
        return np.ones(missing.shape, np.float32)
    clear = box_mean((~missing).astype(np.float32), 9)
    return box_mean(np.clip(4 * clear - 3, 0, 1), 7)


def sum_and_count(images: Iterable[Array]) -> tuple[Array, Array]:
    """Return each pixel's sum over the images, and how many of them hold it."""
    total = count = np.zeros((), np.float32)
    for image in images:
        if not total.ndim:
            total = np.zeros(image.shape, np.result_type(image, np.float32))
            count = np.zeros(image.shape, np.float32)
        flat = np.ascontiguousarray(image, total.dtype).reshape(total.size)
        _add_seen(flat, total.ravel(), count.ravel())
    return total, count


@kernel
def _add_seen(values: Array, total: Array, count: Array) -> None:
    for i in range(len(values)):
        is_seen = not np.isnan(values[i])
        total[i] += values[i] if is_seen else total.dtype.type(0)
        count[i] += np.float32(is_seen)


def ratio(top: Array, bottom: Array) -> Array:
    """Divide, with NaN and no warning where the divisor is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def mean_image(images: Iterable[Array]) -> Array:
    """Return the mean of the images, NaN only where all are."""
    return ratio(*sum_and_count(images))


def median_image(stack: Array) -> Array:
    """Return the median along the first axis, NaN only where all are."""
    ordered = np.array(stack, np.result_type(stack, np.float32), order="C")
    _sort_pixels(ordered.reshape(len(stack), ordered[0].size))
    median = (ordered[(len(stack) - 1) // 2] + ordered[len(stack) // 2]) / 2
    gaps = np.isnan(ordered[-1])
    partial = ordered[:, gaps]
    count = (~np.isnan(partial)).sum(axis=0, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2])
    median[gaps] = np.take_along_axis(partial, middle, axis=0).mean(axis=0)
    return median


@kernel
def _sort_pixels(images: Array) -> None:
    """Sort each pixel's values along the first axis, with NaN last.

    This is Batcher's odd-even merge sort. It merges sorted runs of 1, 2, 4 and more values, each
    time by comparing places that lie less and less far apart. All pixels take the same steps, so
    the loop over them vectorises.
    """
    count, pixels = images.shape
    for start in range(0, pixels, _SORTED_AT_ONCE):
        end, run = start + _SORTED_AT_ONCE, 1
        while run < count:
            apart = run
            while apart:
                for first in range(count - apart):
                    is_lower = (first - apart % run) % (2 * apart) < apart
                    if is_lower and first // (2 * run) == (first + apart) // (2 * run):
                        _put_in_order(images[first, start:end], images[first + apart, start:end])
                apart //= 2
            run *= 2


@kernel
def _put_in_order(lower: Array, upper: Array) -> None:
    for x in range(len(lower)):
        a, b = lower[x], upper[x]
        is_reversed = (b < a) | (a != a)
        lower[x], upper[x] = b if is_reversed else a, a if is_reversed else b


def block_sums(image: Array, size: int) -> Array:
    """Sum the last two axes over squares; those at the far edges may be cut short."""
    *lead, rows, columns = image.shape
    images = np.ascontiguousarray(image, np.result_type(image, np.float32)).reshape(
        -1, rows, columns
    )
    sums = np.array([_block_sums(one, size, False)[0] for one in images])
    return sums.reshape(*lead, *sums.shape[1:])


def block_means(image: Array, size: int, least: float = 0.5) -> Array:
    """Average over squares; NaN where less than the share ``least`` of one is there."""
    if size == 1:
        return image
    sums, count = _block_sums(
        np.ascontiguousarray(image, np.result_type(image, np.float32)), size, True
    )
    count[count < max(least * size**2, 1)] = np.nan
    return np.divide(sums, count, out=sums)


def _block_sums(image: Array, size: int, skip_missing: bool) -> tuple[Array, Array]:
    """Return each square's sum, and the number of its terms."""
    shape = -(-image.shape[0] // size), -(-image.shape[1] // size)
    sums, counts = np.zeros(shape, image.dtype), np.zeros(shape, image.dtype)
    line, terms = np.empty((2, shape[1] * size), image.dtype)
    _add_blocks(image, size, skip_missing, line, terms, sums, counts)
    return sums, counts


@kernel
def _add_blocks(
    image: Array,
    size: int,
    skip_missing: bool,
    line: Array,
    terms: Array,
    sums: Array,
    counts: Array,
) -> None:
    """Sum each band of rows into ``line`` and ``terms``, and then those across each square."""
    rows, columns = image.shape
    zero, one = image.dtype.type(0), image.dtype.type(1)
    for block in range(len(sums)):
        line.fill(zero)
        terms.fill(zero)
        for y in range(block * size, min(block * size + size, rows)):
            for x in range(columns):
                value = image[y, x]
                counts_in = (value == value) | (not skip_missing)
                line[x] += value if counts_in else zero
                terms[x] += one if counts_in else zero
        if size == 2:  # the commonest size, whose loop vectorises only if the step is a constant
            for x in range(sums.shape[1]):
                sums[block, x] = line[2 * x] + line[2 * x + 1]
                counts[block, x] = terms[2 * x] + terms[2 * x + 1]
            continue
        for step in range(size):
            for x in range(sums.shape[1]):
                sums[block, x] += line[np.uint64(x * size + step)]
                counts[block, x] += terms[np.uint64(x * size + step)]


def robust_spread(values: Array) -> float:
    """Return the standard deviation of the bulk of the values, from their median deviation."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def lagged_sum(values: Array, lag: int) -> float:
    """Sum the products of all values that lie ``lag`` apart along either of the last two axes."""
    down = values[..., lag:, :] * values[..., :-lag, :]
    across = values[..., lag:] * values[..., :-lag]
    return float(down.sum(dtype=np.float64) + across.sum(dtype=np.float64))
