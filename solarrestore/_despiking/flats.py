"""Where neighbouring pixels are exactly equal, their spread says nothing of the noise."""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.smoothing import box_mean

_RARE_SHARE, _RARE_COUNT = 0.003, 8
_ROUNDING = 4e-6


def noise_floor(image: Array) -> float:
    """Return the least spread that a tile may be taken to have.

    With few counts, clipping or lossy compression, a pixel often leaves the value that both
    its neighbours share. If that is common, it is noise, however flat the rest is.
    """
    sample = image[:: 1 + len(image) // 150]
    left, middle = sample[:, :-2], sample[:, 1:-1]
    leaves = (left == sample[:, 2:]) & (left != middle)
    magnitudes = np.abs(sample[::2, ::4]).ravel()
    typical = float(np.partition(magnitudes, len(magnitudes) // 2)[len(magnitudes) // 2])
    rounding = _ROUNDING * (typical or float(np.abs(image).max()) or 1.0)
    if np.count_nonzero(leaves) <= max(_RARE_SHARE * leaves.size, _RARE_COUNT):
        return rounding
    steps = np.sort(np.abs(middle[leaves] - left[leaves]))
    return max(0.7 * float(steps[2 * len(steps) // 5]), rounding)


def dead_zone(image: Array) -> Array | None:
    """Return the blocks of lost telemetry and the fill borders, with any specks in them.

    They hold the tile's lowest value, as solid areas beside solid areas of data.
    """
    lowest = image == np.nanmin(image)
    if np.count_nonzero(lowest) < 16:
        return None
    solid = _opened(lowest, 3)
    live = _opened(~lowest, 7)
    stray = np.count_nonzero(lowest & ~solid) + np.count_nonzero(~lowest & ~live & ~solid) / 10
    if not live.any() or not solid.any() or stray > 0.05 * np.count_nonzero(solid):
        return None
    return solid | (~ndimage.binary_dilation(live) & (box_mean(solid, 9) > 0))


def _opened(mask: Array, side: int) -> Array:
    return box_mean(box_mean(mask, side) > 1 - 0.5 / side**2, side) > 0
