"""Combines darks and flats into master frames, and finds the detector's bad pixels in those.

A master is each pixel's mean over the frames, without the values that lie more than 4 robust
standard deviations from their median. A pixel is hot if the master dark stands above the median of
its neighbours by 10 times the dark's roughness. It is dead if the master flat is under half of that
median, or under 2% of the mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from solarrestore._kernels.frames import Array, Frames, Window, whole
from solarrestore._kernels.gaps import filled, mean_image, median_image, robust_spread
from solarrestore._kernels.threads import Workers

_STRIP_VALUES = 1 << 23  # of all frames together, in hand at once on one thread
_OUTLIER = 4  # standard deviations from the median, beyond which a value is a cosmic ray
_HOT = 10  # times the dark's usual roughness; a pixel so hot also flickers, so no dark mends it
_DEAD, _UNLIT = 0.5, 0.02  # of the neighbours' response, and of the mean one
_ROUNDING = 0.5  # counts: the least spread that whole numbers can show
_LEAST_BITS, _SAMPLED_ROWS = 8, 64


def combined(frames: Frames, workers: Workers) -> Array:
    """Return each pixel's mean without its outliers, from a strip of all frames at a time."""
    height, width = frames.shape
    step = max(_STRIP_VALUES // (len(frames) * width), 1)

    def strip(top: int) -> Array:
        window = slice(top, min(top + step, height)), slice(0, width)
        stack = np.array([frames.read(index, window) for index in range(len(frames))])
        if len(stack) > 2 and not np.isnan(stack).all():
            departure = np.abs(stack - median_image(stack))
            # A few frames tell a pixel's own spread poorly, so it is never below the usual one.
            spread = 1.4826 * median_image(departure)
            least = max(float(np.nanmean(spread)), _ROUNDING * is_whole(stack))
            stack[departure > _OUTLIER * np.maximum(spread, least)] = np.nan
        return mean_image(stack)

    return np.concatenate(list(workers.map(strip, range(0, height, step), "Combining")))


def levelled(read: Callable[[int, Window], Array], shape: tuple[int, int], count: int) -> Array:
    """Return each flat's mean, by which it is scaled before they are combined."""
    frames = (read(index, whole(shape)) for index in range(count))
    return np.array([np.nan if np.isnan(x).all() else np.nanmean(x, dtype=float) for x in frames])


def is_whole(values: Array) -> bool:
    """Tell whether all values that are not missing are whole numbers."""
    return not (np.nan_to_num(values) % 1).any()


def _neighbours(image: Array) -> Array:
    """Return the median of the pixels two apart, which in a Bayer mosaic have the same colour."""
    padded, (rows, columns) = np.pad(filled(image), 2, "reflect"), image.shape
    around = [padded[y : y + rows, x : x + columns] for y in (0, 2, 4) for x in (0, 2, 4)]
    return np.concatenate(
        [
            median_image(np.array([part[top : top + 256] for part in around]))
            for top in range(0, rows, 256)
        ]
    )


def hot_pixels(dark: Array) -> Array:
    """Return where a master dark stands far above its neighbours."""
    excess = np.nan_to_num(dark - (usual := _neighbours(dark)))
    steps = np.concatenate([np.diff(usual, axis=axis).ravel() for axis in (0, 1)])
    roughness = max(
        robust_spread(excess), 2 * float(np.abs(steps).mean()), _ROUNDING * is_whole(dark)
    )
    return excess > _HOT * roughness


def dead_pixels(flat: Array) -> Array:
    """Return where a master flat, of mean one, shows that a pixel hardly answers to light."""
    return ~(flat > np.maximum(_DEAD * _neighbours(flat), _UNLIT))


class Clipping(NamedTuple):
    """Raw values are saturated from ``level`` up, if their bits and ``padding`` are all ones.

    A padding of -1 has every bit set, so that the level alone counts.
    """

    level: float
    padding: int = -1


def converter_clipping(frames: list[Array]) -> Clipping:
    """Return the clipping of the converter that some frames come from, if they are raw.

    Its top is a number of all ones that holds them, shifted up as far as they all are.
    """
    sample = np.concatenate([frame[:: 1 + len(frame) // _SAMPLED_ROWS] for frame in frames])
    top = max(float(np.fmax.reduce(frame, None, initial=0)) for frame in frames)
    if not is_whole(sample) or not 0 < top < 2**30:
        return Clipping(np.inf)
    bits = int(np.bitwise_or.reduce(np.fmax(sample, 0).astype(np.int32), None)) | int(top)
    padding = (bits & -bits) - 1
    ones = 2 ** max(bits.bit_length(), padding.bit_length() + _LEAST_BITS) - 1
    return Clipping(ones - padding, padding)
