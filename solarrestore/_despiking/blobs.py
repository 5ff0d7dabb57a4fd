"""Finds hits too wide to be sharp: flat-topped islands that end in a cliff."""

from typing import Any

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel, larger, smaller

LARGEST = 500  # pixels
_RINGS = 3


def blobs(image: Array, real: Array, least_height: float) -> Array:
    """Return the mask of the islands whose wings are too steep for a saturated real source.

    Only ``real`` pixels count toward their size, not their mirror images beyond an edge.
    """
    steps = _steps(image)
    seeds = np.flatnonzero(steps > least_height)
    found = np.zeros(image.shape, bool)
    if len(seeds):
        _mark(found.ravel(), image.ravel(), real.ravel(), image.shape[1], seeds, steps.ravel())
    return found


@kernel
def _steps(image: Array) -> Array:
    """Return the drop beside each flat top, and zero elsewhere."""
    result = np.zeros_like(image)
    for y in range(3, len(image) - 3):
        top, up, row, down, bottom = (
            image[y - 3],
            image[y - 1],
            image[y],
            image[y + 1],
            image[y + 3],
        )
        target = result[y]
        for x in range(len(row) - 6):
            sides = up[x + 3], down[x + 3], row[x + 2], row[x + 4]
            low = smaller(
                smaller(smaller(sides[0], sides[1]), smaller(sides[2], sides[3])), row[x + 3]
            )
            high = larger(
                larger(larger(sides[0], sides[1]), larger(sides[2], sides[3])), row[x + 3]
            )
            drop = low - smaller(smaller(top[x + 3], bottom[x + 3]), smaller(row[x], row[x + 6]))
            target[x + 3] = drop if np.float32(8) * (high - low) < drop else np.float32(0)
    return result


@kernel
def _spread(
    image: Array, width: int, owner: Array, queue: Array, start: int, stop: int, level: float
) -> int:
    """Queue the unvisited neighbours of ``queue[start:stop]`` above a level; return the end."""
    seed, end = queue[0], stop
    for at in queue[start:stop]:
        for step in (-width, -1, 1, width):
            near = at + step
            inside = 0 <= near < len(image) and abs(near % width - at % width) <= 1
            if inside and owner[near] != seed and image[near] > level:
                owner[near], queue[end] = seed, near
                end += 1
    return end


@kernel
def _quartiles(image: Array, members: Array) -> tuple[float, float]:
    values = np.empty(len(members))
    for count, at in enumerate(members):
        slot = count
        while slot and values[slot - 1] > image[at]:
            values[slot] = values[slot - 1]
            slot -= 1
        values[slot] = image[at]
    return values[len(values) // 4], values[2 * len(values) // 3]


@kernel
def _distances(ring: Array, width: int, row: float, column: float) -> Array:
    distances = np.empty(len(ring))
    for index, at in enumerate(ring):
        distances[index] = np.hypot(at // width - row, at % width - column)
    return distances


@kernel
def _nearest(ring: Array, width: int, row: float, column: float) -> Array:
    """Return a ring's part near the middle. A bleeding source has wings there, but not beyond."""
    distances = _distances(ring, width, row, column)
    return ring[distances <= distances.min() + 2]


@kernel
def _wing(radius: float, beyond: float) -> float:
    """Return a clipped Gaussian of FWHM 3, some way beyond the radius at which it is one half."""
    return 0.5 ** (1 + ((radius + beyond) ** 2 - radius**2) / 1.5**2)


@kernel
def _mark(found: Array, image: Array, real: Array, width: int, seeds: Array, steps: Array) -> None:
    owner, tried = np.zeros(len(image), np.int32), np.zeros(len(image), np.bool_)
    queue, ends = np.empty(40 * LARGEST, np.int64), np.zeros(_RINGS + 1, np.int64)
    for seed in seeds:
        if tried[seed]:
            continue
        top, start, stop = float(image[seed]), 0, 1
        queue[0] = owner[seed] = seed
        size, level = 0, top - steps[seed] / 2
        while start < stop <= 4 * LARGEST and size <= LARGEST:
            for at in queue[start:stop]:
                size += real[at]
            start, stop = stop, _spread(image, width, owner, queue, start, stop, level)
        highest = top
        for at in queue[:stop]:
            tried[at] |= image[at] < top + steps[seed]  # a blob may stand on a bright region
            highest = max(highest, image[at])
        if start < stop or size > LARGEST or highest > top + steps[seed]:
            continue
        ends[0], start = stop, 0
        for ring in range(_RINGS):
            ends[ring + 1] = _spread(image, width, owner, queue, start, ends[ring], -np.inf)
            start = ends[ring]
        if ends[3] == ends[2]:
            continue
        middle: Any = np.mean(queue[:stop] // width), np.mean(queue[:stop] % width)
        low, base = _quartiles(image, _nearest(queue[ends[2] : ends[3]], width, *middle))
        first = _quartiles(image, _nearest(queue[ends[0] : ends[1]], width, *middle))[1] - base
        second = _quartiles(image, _nearest(queue[ends[1] : ends[2]], width, *middle))[1] - base
        height = top - base
        radius = _distances(queue[ends[0] : ends[1]], width, *middle).min() - 0.2
        steep = first < 0.6 * height * _wing(radius, 0.45)
        short = second + (base - low) / 3 < 0.4 * height * _wing(radius, 1.3) and first > 0
        if height > 8 * (base - low) and (steep or short):
            for at in queue[: ends[1] if first > 0.002 * height else ends[0]]:
                found[at] = True
