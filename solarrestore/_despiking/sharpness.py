"""Tells what is too narrow to have come through a telescope."""

from collections.abc import Iterator

import numpy as np

from solarrestore._kernels.frames import Array, Window
from solarrestore._kernels.jit import kernel, larger, smaller

_SKEW = 4.0  # the lesser drop must be at least a quarter of the mean drop


def _drop(distance: float) -> float:
    """Return how far a Gaussian of FWHM 3 has fallen at a distance, as a share of its peak."""
    return float(1 - 0.5 ** ((distance / 1.5) ** 2))


# The most that such a source bends across one pixel, across a pair, and along a diagonal.
_BENDS = np.array([_drop(1), (_drop(1.5) - _drop(0.5)) / (1 - _drop(0.5)), _drop(2**0.5)])


def surplus_bend(image: Array, background: Array, sharpness: float, field: Window | None) -> Array:
    """Return by how much each pixel bends more sharply than a real source of its height can.

    ``sharpness`` runs from 0, a source three pixels wide at half maximum, to 1, a lone pixel.
    Beyond ``field`` the image is a mirror image.
    """
    image = image.copy()
    # In the mirror, whatever climbs toward the edge would be a sharp ridge. Let it climb on.
    for lines, edge, inward in _edges(image, field):
        last, first, second = (lines[edge + n * inward] for n in range(3))
        rising = np.minimum(first + 4 * (first - second), 2 * last - first)
        lines[[edge - inward, edge - 2 * inward]] = np.maximum(first, rising)
    bend = _surplus_bend(image, background, (_BENDS + sharpness * (1 - _BENDS)).astype(np.float32))
    for lines, edge, inward in _edges(bend, field):
        steps = inward * np.arange(1, 5)
        lines[edge - steps] = lines[edge + steps]
    return bend


def _edges(image: Array, field: Window | None) -> Iterator[tuple[Array, int, int]]:
    """Yield the image as rows or as columns, a line that ends the field, and the way inward."""
    for lines, part in zip((image, image.T), field or (), strict=False):
        for edge, inward in (part.start, 1), (part.stop - 1, -1):
            if 4 <= edge < len(lines) - 4:
                yield lines, edge, inward


@kernel
def _bend(value: float, before: float, after: float) -> float:
    """Return the drop to two neighbours. Both must be lower, which spares every kind of step."""
    mean = value - np.float32(0.5) * (before + after)
    return smaller(mean, np.float32(_SKEW) * (value - larger(before, after)))


@kernel
def _pair_bend(value: float, partner: float, before: float, after: float) -> float:
    return _bend(smaller(value, np.float32(0.5) * (value + partner)), before, after)


@kernel
def _surplus_bend(image: Array, background: Array, limits: Array) -> Array:
    result = np.zeros_like(image)
    single, pair, diagonal = limits
    width = image.shape[1] - 8
    heights = np.empty(width, np.float32)
    for y in range(4, len(image) - 4):
        # Feet on opposite sides cancel a slope; the lowest pair is clear of any ridge.
        level, top, bottom = background[y], background[y - 4], background[y + 4]
        high, low, own = background[y - 3], background[y + 3], image[y]
        for x in range(width):
            feet = smaller(
                smaller(level[x] + level[x + 8], top[x + 4] + bottom[x + 4]),
                smaller(high[x + 1] + low[x + 7], high[x + 7] + low[x + 1]),
            )
            # Beside a dark speck the background sags, and plain pixels must not pass for high.
            base = smaller(np.float32(0.5) * feet, level[x + 4])
            heights[x] = larger(own[x + 4] - base, np.float32(0))
        top, up, row, down, bottom = (
            image[y - 2],
            image[y - 1],
            image[y],
            image[y + 1],
            image[y + 2],
        )
        target = result[y]
        for x in range(width):
            value, left, right, above, below = (
                row[x + 4],
                row[x + 3],
                row[x + 5],
                up[x + 4],
                down[x + 4],
            )
            one = larger(_bend(value, left, right), _bend(value, above, below))
            two = larger(
                larger(
                    _pair_bend(value, left, row[x + 2], right),
                    _pair_bend(value, right, left, row[x + 6]),
                ),
                larger(
                    _pair_bend(value, above, top[x + 4], below),
                    _pair_bend(value, below, above, bottom[x + 4]),
                ),
            )
            slant = larger(
                _bend(value, up[x + 3], down[x + 5]), _bend(value, up[x + 5], down[x + 3])
            )
            height = heights[x]
            target[x + 4] = larger(
                larger(one - single * height, two - pair * height), slant - diagonal * height
            )
    return result
