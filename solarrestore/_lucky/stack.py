"""Averages the frames that each region has chosen.

The choice is interpolated between the regions to give smooth weights w:

    image = sum_j w_j frame_j / sum_j w_j
"""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, whole
from solarrestore._kernels.gaps import filled, ratio
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import interpolated
from solarrestore._patches.selection import REGION
from solarrestore._registration import AlignedFrames, coverage

_BLUR_RADIUS = 8
_POOLING = 1.5  # pixels over which a variance is smoothed, which is less than a speckle
_LEAST_FREEDOM = 0.01  # degrees of freedom for each frame; with fewer, a scatter says nothing


def weights_of(is_chosen: Array, frames: AlignedFrames) -> Array:
    """Return a frame's weight in each pixel, given the regions that chose it. None is quite 0."""
    return interpolated(is_chosen[None], REGION, whole(frames.shape))[0] + np.float32(1e-6)


def stack(frames: AlignedFrames, chosen: Array, workers: Workers) -> tuple[Array, Array]:
    """Blend the chosen frames; return the image and its standard error, in their unit.

    Where the chosen frames miss a pixel, the other frames stand in.
    """
    field = whole(frames.shape)

    def weighted(index: int) -> tuple[Array, ...]:
        frame = frames.read(index, field)
        weight = weights_of(chosen[index], frames) * ~np.isnan(frame)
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
