"""Chooses the sharpest frames of each region, and averages them.

A frame's quality q in a region is the variance of its fine detail there. Each region takes its n
best frames, and the choice is interpolated between the regions to give smooth weights w:

    image = sum_j w_j frame_j / sum_j w_j

More frames lower the noise but add blur. Unless n is given, it maximises

    3 * (mean q of the n best frames) - noise variance / n

and is at least 2 and the square root of the number of frames.
"""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, whole
from solarrestore._kernels.gaps import block_means, block_sums, filled, ratio
from solarrestore._kernels.memory import gathered
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import interpolation_weights
from solarrestore._patches.probes import probe
from solarrestore._registration import AlignedFrames, coverage

REGION = 32
"""Pixels between the points at which frames are chosen. Each choice looks about twice as far."""
_BLUR_RADIUS = 8
_POOLING = 1.5  # pixels over which a variance is smoothed, which is less than a speckle
_LEAST_FREEDOM = 0.01  # degrees of freedom for each frame; with fewer, a scatter says nothing
_WORTH = 3
"""Raising a transfer function H cuts the squared error by 1/H - 1 times the power gained, and
H is about a quarter at the frequencies where frames differ."""


def local_quality(frames: AlignedFrames, workers: Workers) -> Array:
    """Return each frame's variance of fine detail in each region, NaN where it saw little."""

    def measure(index: int) -> Array:
        small = block_means(frames.read(index, whole(frames.shape)), 2, least=0.25)
        image = filled(small)
        detail = box_mean(image, 2) - box_mean(image, 11)
        seen = ~np.isnan(small)
        power, count, area = (
            ndimage.gaussian_filter(block_sums(values, REGION // 2), 0.8)
            for values in (detail**2 * seen, seen.astype(np.float32), np.ones_like(detail))
        )
        return ratio(power, count * (count > area / 4))

    return gathered(workers.map(measure, range(len(frames)), "Rating"), len(frames))


def best_count(frames: AlignedFrames, quality: Array, workers: Workers) -> int:
    """Return how many frames to average, so that the detail gained outweighs the noise.

    Some blur differs from frame to frame at random and averages out, hence the lower limit.
    """
    noise = probe(frames, workers, size=128, n_regions=1, n_frames=4).spectra.noise_variance
    ranked, regions = np.zeros(len(frames)), 0
    for row in quality.swapaxes(0, 1):  # a row of regions at a time, to spare memory
        complete = row[:, ~np.isnan(row).any(axis=0)]
        ranked -= np.sort(-complete, axis=0).sum(axis=1)
        regions += complete.shape[1]
    ranked /= max(regions, 1)
    counts = np.arange(1, len(frames) + 1)
    gain = _WORTH * np.cumsum(ranked) / counts - noise / counts
    least = int(np.sqrt(len(frames)) + 0.5)
    return max(int(np.argmax(gain)) + 1, least, 2)


def choose(quality: Array, count: int) -> Array:
    """Return, for each frame and region, whether the frame is among the region's best."""
    chosen = np.zeros(quality.shape, bool)
    for row, target in zip(quality.swapaxes(0, 1), chosen.swapaxes(0, 1), strict=True):
        best = np.argsort(-np.nan_to_num(row, nan=-1.0), axis=0, kind="stable")[:count]
        np.put_along_axis(target, best, True, axis=0)
    return chosen


def stack(frames: AlignedFrames, chosen: Array, workers: Workers) -> tuple[Array, Array]:
    """Blend the chosen frames; return the image and its standard error, in their unit.

    Where the chosen frames miss a pixel, the other frames stand in.
    """
    field = whole(frames.shape)
    down, across = (
        interpolation_weights(part, REGION, nodes)[1]
        for part, nodes in zip(field, chosen.shape[1:], strict=True)
    )

    def weighted(index: int) -> tuple[Array, ...]:
        frame = frames.read(index, field)
        weight = (down @ chosen[index].astype(np.float32) @ across.T + 1e-6) * ~np.isnan(frame)
        frame = np.nan_to_num(frame, copy=False)
        return (part := frame * weight), weight, part * frame.astype(float), weight * weight

    total, weights, squares, overlap = sums = np.zeros((4, *frames.shape))
    for parts in workers.map(weighted, range(len(frames)), "Stacking"):
        for running_sum, part in zip(sums, parts, strict=True):
            running_sum += part
    image, share = ratio(total, weights), ratio(overlap, weights**2)
    error = _standard_error(ratio(squares, weights) - image**2, share)
    if not weights.all():
        image = np.where(coverage(frames, _BLUR_RADIUS), filled(image), np.nan)
    return frames.registration.restored_units(image), error * frames.registration.gains.mean()


def _standard_error(scatter: Array, share: Array) -> Array:
    """Return the standard error of a mean of ``1 / share`` frames whose variance is ``scatter``.

    It is all NaN if no pixel has more than one frame.
    """
    # A few frames tell a variance poorly, so it is pooled with the neighbours'.
    pooled, freedom = (
        ndimage.gaussian_filter(np.nan_to_num(part).astype(np.float32), _POOLING)
        for part in (np.maximum(scatter, 0), 1 - share)
    )
    variance = ratio(pooled, freedom * (freedom > _LEAST_FREEDOM))
    if np.isnan(variance).all():
        return variance
    return np.sqrt(filled(variance) * np.nan_to_num(share, nan=1))
