"""Finds the hits that are too wide to be sharp.

Both searches start from a high pixel, and take as its island the connected pixels above half its
height. They then look at rings of pixels around the island, which show its wings and the
background.

`find_blobs` needs one frame. A blob has a flat top that ends in a cliff. A saturated real source
has a flat top too, but it has wings. If a Gaussian is clipped so that it falls to half the top's
height at the radius R, then half a pixel farther out it still has about

    0.5 ** (1 + R / (FWHM / 2)**2)

of that height. An island whose first ring holds much less is a hit.

`wide_hits` works on a frame less the scene that its neighbours in time show. An island of that
difference is a hit if no other frame shows it and it lacks a real source's wings (`sharpness`). Its
halo is taken with it.
"""

import numpy as np
from scipy import ndimage

from solarrestore._despiking.masks import places
from solarrestore._despiking.sharpness import PointSource, missing_wings
from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel, larger, smaller

_LARGEST = 500  # pixels in an island
_LEAST_HEIGHT = 20  # sigmas that a wide hit must reach
# A cliff is so many times higher than the unevenness of its top, and of its foot.
_FLATNESS = 8
_WING_SHARE = 0.6  # a hit's first ring holds less than this of a real wing
_SPILL = 0.002  # of the height; a first ring above this holds charge too

# A hit's halo holds less than this share of its height, and other frames show less in its place.
_FAINT = 0.1
# So many sigmas of one frame are about three sigmas of the difference of two medians.
_SIGNIFICANT = 5.0
_RINGS = 10  # the widest halo, in pixels


def find_blobs(image: Array, real: Array, noise: Array, threshold: float, fwhm: float) -> Array:
    """Return the mask of the islands whose wings are too steep for a saturated real source.

    Only ``real`` pixels count toward their size, not their mirror images beyond an edge.
    """
    cliffs, marked = _cliffs(image).ravel(), np.zeros(image.shape, bool)
    seeds = places(cliffs > threshold * _LEAST_HEIGHT * float(np.median(noise[::4, ::4])))
    if len(seeds):
        _mark_blobs(
            marked.ravel(), image.ravel(), real.ravel(), image.shape[1], seeds, cliffs, fwhm
        )
    return marked


@kernel
def _cliffs(image: Array) -> Array:
    """Return the drop within three pixels of each flat top, and zero elsewhere."""
    result = np.zeros_like(image)
    for y in range(3, len(image) - 3):
        up, row, down = image[y - 1, 3:], image[y], image[y + 1, 3:]
        top, bottom, target = image[y - 3, 3:], image[y + 3, 3:], result[y, 3:]
        for x in range(len(row) - 6):
            left, middle, right = row[x + 2], row[x + 3], row[x + 4]
            low = smaller(smaller(smaller(up[x], down[x]), smaller(left, right)), middle)
            high = larger(larger(larger(up[x], down[x]), larger(left, right)), middle)
            drop = low - smaller(smaller(top[x], bottom[x]), smaller(row[x], row[x + 6]))
            target[x] = drop if np.float32(_FLATNESS) * (high - low) < drop else np.float32(0)
    return result


@kernel
def _flood(
    image: Array, width: int, owner: Array, queue: Array, start: int, stop: int, level: float
) -> int:
    """Queue the unvisited neighbours of ``queue[start:stop]`` above a level; return the end."""
    seed, end = queue[0], stop
    for at in queue[start:stop]:
        column = at % width
        # At an edge, the missing neighbour is the pixel itself.
        left, right = at - int(column > 0), at + int(column < width - 1)
        for near in (at - width, left, right, at + width):
            if (
                near != at
                and 0 <= near < len(image)
                and owner[near] != seed
                and image[near] > level
            ):
                owner[near], queue[end] = seed, near
                end += 1
    return end


@kernel
def _measure_ring(image: Array, width: int, ring: Array, blob: Array) -> tuple[float, float, float]:
    """Return a ring's least radius, and a low and a high value of the part at that radius.

    Only that part counts, because a source that bleeds along a column has wings near its middle
    alone.
    """
    radii = np.hypot(ring // width - np.mean(blob // width), ring % width - np.mean(blob % width))
    values = np.sort(image[ring[radii <= radii.min() + 2]])
    return radii.min(), values[len(values) // 4], values[2 * len(values) // 3]


@kernel
def _clipped_wing(radius: float, fwhm: float) -> float:
    """Return the share of its height that a clipped Gaussian has in a ring of some least radius."""
    # The ring's upper values lie a quarter pixel beyond that, and half height as far within.
    return 0.5 ** (1 + radius / (fwhm / 2) ** 2)


@kernel
def _mark_blobs(
    marked: Array, image: Array, real: Array, width: int, seeds: Array, cliffs: Array, fwhm: float
) -> None:
    owner, tried = np.zeros(len(image), np.int32), np.zeros(len(image), np.bool_)
    queue = np.empty(40 * _LARGEST, np.int64)  # room for the mirror images and the rings
    for seed in seeds:
        if tried[seed]:
            continue
        top, cliff, start, stop, size = float(image[seed]), cliffs[seed], 0, 1, 0
        queue[0] = owner[seed] = seed
        while start < stop <= 4 * _LARGEST and size <= _LARGEST:
            for index in range(start, stop):
                size += real[queue[index]]
            start, stop = stop, _flood(image, width, owner, queue, start, stop, top - cliff / 2)
        blob, highest = queue[:stop], top
        for at in blob:
            # Much higher pixels are left to be tried, since a blob may stand on a bright region.
            tried[at] |= image[at] < top + cliff
            highest = max(highest, image[at])
        if start < stop or size > _LARGEST or highest > top + cliff:
            continue
        # Three rings around it: the first shows the wing, and the third the background.
        first = _flood(image, width, owner, queue, 0, stop, -np.inf)
        second = _flood(image, width, owner, queue, stop, first, -np.inf)
        third = _flood(image, width, owner, queue, first, second, -np.inf)
        if third == second:
            continue
        radius, _, rim = _measure_ring(image, width, queue[stop:first], blob)
        _, low, base = _measure_ring(image, width, queue[second:third], blob)
        height, unevenness = top - base, base - low
        is_steep = rim - base < _WING_SHARE * height * _clipped_wing(radius, fwhm)
        if is_steep and height > _FLATNESS * unevenness:
            for at in queue[: first if rim - base > _SPILL * height else stop]:
                marked[at] = True


def wide_hits(
    image: Array,
    change: Array,
    seen: Array,
    known: Array,
    sigma: Array,
    point_source: PointSource,
    threshold: float,
) -> Array:
    """Return the islands of ``change`` that lack a source's wings and that no other frame shows.

    ``seen`` is how far those frames stand above their background, and infinite where a feature
    is to be spared. Hits that are ``known`` from the frame alone count only if they have a halo.
    """
    heights = change - ndimage.uniform_filter(change, 4 * _RINGS)
    seeds = np.flatnonzero(heights > threshold * _LEAST_HEIGHT * sigma)
    seeds = seeds[np.argsort(-change.take(seeds), kind="stable")]
    marked = np.zeros(image.shape, bool)
    flat = (array.ravel() for array in (marked, image, change, heights, seen, known, sigma))
    _mark_transients(image.shape[1], seeds, point_source.wing_ratio, *flat)
    return marked


@kernel
def _mark_transients(
    width: int,
    seeds: Array,
    ratio: float,
    marked: Array,
    image: Array,
    change: Array,
    heights: Array,
    seen: Array,
    known: Array,
    sigma: Array,
) -> None:
    owner, tried = np.full(len(change), -1, np.int32), np.zeros(len(change), np.bool_)
    queue = np.empty(10 * _RINGS * _LARGEST, np.int64)
    ends, levels = np.zeros(_RINGS + 1, np.int64), np.zeros(_RINGS + 1)
    for seed in seeds:
        if tried[seed]:
            continue
        top, start, stop, noise = np.float64(change[seed]), 0, 1, _SIGNIFICANT * sigma[seed]
        queue[0] = owner[seed] = seed
        is_summit = True
        while start < stop <= _LARGEST and is_summit:
            start, stop = (
                stop,
                _flood(change, width, owner, queue, start, stop, top - heights[seed] / 2),
            )
            for at in queue[start:stop]:
                is_summit &= not tried[at]
        brightest, elsewhere, clipped, is_known = -np.inf, 0.0, 0, True
        for at in queue[:stop]:
            clipped = 1 if image[at] > brightest else clipped + (image[at] == brightest)
            brightest, elsewhere = max(brightest, image[at]), max(elsewhere, seen[at])
            tried[at], is_known = True, is_known and known[at]
        if not is_summit or start < stop or stop < 3:
            continue
        # Rings are added while the charge still falls. The last one is the background.
        ends[0], start, ring = stop, 0, 0
        while ring < _RINGS:
            end = _flood(change, width, owner, queue, start, ends[ring], -np.inf)
            if end == ends[ring]:
                break
            start, ring = ends[ring], ring + 1
            values, count = np.sort(change[queue[start:end]]), end - start
            ends[ring], levels[ring] = end, values[count // 2]
            # Where the Sun has changed, the ring scatters more. Hits on it only raise its top.
            spread = (levels[ring] - values[count // 6]) * (ring > 2)
            noise = _SIGNIFICANT * max(sigma[seed], spread)
            if ring > 2 and levels[ring - 1] - levels[ring] < noise / np.sqrt(count):
                break
        base = levels[ring]
        faint = _FAINT * (top - base)
        if ring < 3 + is_known or levels[2] - base > faint or elsewhere > faint:
            continue
        # A saturated flare has as flat a top as any hit, but its wings fall faster than a halo.
        has_halo = ring > 4 and 3 * (levels[4] - base) > max(levels[3] - base, noise)
        if clipped > 2 and not (is_known or has_halo):
            continue
        lack = 0.0
        for at in queue[:stop]:
            for step, power in ((1, 1), (width, 1), (width - 1, 2), (width + 1, 2)):
                if step <= at < len(change) - step and 0 < at % width < width - 1:
                    before, after = change[at - step] - base, change[at + step] - base
                    lack = max(lack, missing_wings(before, change[at] - base, after, ratio**power))
        if lack > noise:
            for at in queue[: ends[ring - 1]]:
                marked[at] = True
