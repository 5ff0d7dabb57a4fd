"""Prepares a piece of an image for the search, in the steps that no design's element changes.

Missing pixels, dead pixels and blobs would mislead the background, so they are bridged with a
smooth surface.

Areas of exactly equal pixels would mislead the noise, since their scatter is zero. Where they come
from few counts, clipping or compression, `noise_floor` takes the noise from the steps between their
values. Where they are lost telemetry or a filled border, `missing_blocks` sets them apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from solarrestore._despiking.background import dark_pixels, low_ranks, trend_and_noise
from solarrestore._despiking.blobs import find_blobs
from solarrestore._despiking.inpainting import bridged
from solarrestore._despiking.masks import places, widened
from solarrestore._despiking.sharpness import PointSource
from solarrestore._kernels.frames import Array, Window, clipped, whole
from solarrestore._kernels.jit import kernel

# The least noise, as a share of the level: the rounding error of a few dozen operations.
_ROUNDING = 32 * float(np.finfo(np.float32).eps)
# Steps among equal pixels are hits, not quantisation, if they are under this share or this count.
_RARE_SHARE, _RARE_COUNT = 0.004, 48
# The typical step is the upper of these quantiles. In case that has reached the hits, it is at most
# so many times the lower.
_STEP_QUANTILES, _STEP_RATIO = (0.35, 0.65), 2.5
_SIGMA_PER_STEP = 0.5**0.5  # a step is the difference of two pixels
_SAMPLE = 500  # blocks of 4 x 4 pixels whose steps are measured
_SOLID, _LIVE = 3, 7  # pixels: the least sides of a missing block, and of the data beside it
# Clipped noise also holds the lowest value, but in scattered pixels. Beside missing blocks, such
# pixels may be this share of the blocks' area at most.
_MOST_STRAY = 0.05


@dataclass(frozen=True)
class Tile:
    """A float32 image without gaps, of sides divisible by 4.

    ``unknown`` pixels were missing, or are dark pixels or ``blobs``, and hold an interpolation;
    ``taken`` is what that took off them. ``bands`` counts the separate windows that are stacked
    in it, and ``field`` is where the whole image would lie.
    """

    image: Array
    unknown: Array
    blobs: Array
    taken: Array
    floor: Array
    trend: Array
    noise: Array
    bands: int = 1
    field: Window | None = None

    def without(self, scene: Array) -> "Tile":
        """Return the tile with a known part of its scene taken off."""
        rest, taken = self.image - scene, self.taken
        if self.unknown.any():
            before, rest = rest, bridged(rest, self.unknown & ~self.blobs, self.blobs)
            taken = (taken + before - rest) * (taken != 0)
        trend, noise = trend_and_noise(rest, self.floor)
        return replace(self, image=rest, taken=taken, trend=trend, noise=noise)


def prepared(
    image: Array,
    missing: Array,
    field: Window | None,
    point_source: PointSource,
    threshold: float,
    spared: Array | None = None,
    wide: Array | None = None,
) -> Tile:
    """Return a tile whose gaps and blobs are bridged. ``image`` holds a guess in the gaps.

    Other frames may have shown some pixels to be real, and others to be ``wide`` hits.
    """
    floor = noise_floor(image)
    trend, noise = trend_and_noise(image, floor)
    real = np.zeros(image.shape, bool)
    inside = clipped(field or whole(image.shape), image.shape)
    real[inside] = ~missing[inside]
    blobs = find_blobs(image, real, noise, threshold, point_source.resolved_width)
    if wide is not None:
        blobs |= wide
    if spared is not None:
        blobs &= ~spared
    guessed = (missing | dark_pixels(image, trend, noise)) & ~blobs
    unknown, taken = guessed | blobs, np.zeros_like(image)
    if unknown.any():
        before, image = image, bridged(image, guessed, blobs)
        at = places(unknown & ~missing)
        taken.put(at, before.take(at) - image.take(at))
        trend, noise = trend_and_noise(image, floor)
    return Tile(image, unknown, blobs & ~missing, taken, floor, trend, noise, field=field)


def noise_floor(image: Array) -> Array:
    """Return the least noise that each cell of a tile may be taken to have.

    With few counts, clipping or lossy compression, the low ranks of a block are all equal. If
    steps are common in such blocks, they are the noise.
    """
    magnitudes = np.abs(image[::8, ::4]).ravel()
    typical = float(np.partition(magnitudes, len(magnitudes) // 2)[len(magnitudes) // 2])
    floor = _ROUNDING * (typical or float(np.abs(image).max()) or 1.0)

    least, fourth = low_ranks(image)
    tied = least == fourth
    floors = np.full(tied.shape, floor, np.float32)
    steps, count = _steps(image, tied, floor)
    if count > max(_RARE_SHARE * image.size, _RARE_COUNT):
        lower, upper = _quantiles(steps)
        step = min(upper, _STEP_RATIO * lower)
        # On a blank or saturated area every step is a hit, so the rest of the tile caps them.
        if tied.mean() < 0.5 and len(elsewhere := _steps(image, ~tied, floor)[0]):
            step = min(step, 2 * _quantiles(elsewhere)[0])
        floors[widened(tied, 2)] = _SIGMA_PER_STEP * step
    return floors.repeat(2, axis=1).repeat(2, axis=0)


def _quantiles(steps: Array) -> Array:
    """Return the lower and the upper quantile of the steps.

    Sorting is several times as fast as `numpy.quantile` where so many values are equal.
    """
    ranks = np.multiply(_STEP_QUANTILES, len(steps) - 1)
    return np.interp(ranks, np.arange(len(steps)), np.sort(steps))


@kernel
def _steps(image: Array, blocks: Array, least: float) -> tuple[Array, int]:
    """Return a sample of the steps between neighbours in some blocks, and the number of all."""
    chosen = places(blocks)
    every, count = 1 + len(chosen) // _SAMPLE, 0
    steps = np.empty(24 * _SAMPLE + 1, np.float32)  # a block has 12 steps along either axis
    for block in chosen[::every]:
        row, column = divmod(block, blocks.shape[1])
        square = image[4 * row :, 4 * column :]
        for a in range(4):
            for b in range(3):
                for step in (square[a, b + 1] - square[a, b], square[b + 1, a] - square[b, a]):
                    steps[count] = abs(step)
                    count += int(abs(step) > np.float32(least))
    return steps[:count], every * count


def missing_blocks(image: Array) -> Array | None:
    """Return the blocks of lost telemetry and the fill borders, with any hits in them.

    They hold the tile's lowest value, as solid areas beside solid areas of data.
    """
    lowest = image == np.fmin.reduce(image, None)
    if np.count_nonzero(lowest) < _SOLID**2:
        return None
    solid = _opened(lowest, _SOLID)
    if np.count_nonzero(lowest & ~solid) > _MOST_STRAY * np.count_nonzero(solid):
        return None
    if not (live := _opened(~lowest, _LIVE)).any():
        return None
    beside = live.copy()  # by a side, not a corner
    for target, source in (beside, live), (beside.T, live.T):
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return solid | (~beside & widened(solid, _LIVE // 2 + 1))


def holds_strays(blocks: Array, height: float) -> bool:
    """Tell whether missing blocks hold any pixel that rises by a height, away from their edges.

    ``blocks`` is NaN outside them.
    """
    raised = blocks > np.fmin.reduce(blocks, None) + height
    return bool(raised.any() and (raised & ~widened(np.isnan(blocks), _LIVE // 2)).any())


def _opened(mask: Array, side: int) -> Array:
    return widened(~widened(~mask, side // 2), side // 2)
