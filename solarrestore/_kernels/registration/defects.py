"""Hot pixels and dust: what stays on the detector while the Sun moves."""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, moved, read_beyond, spread_sample, whole
from solarrestore._kernels.gaps import block_means, filled, mean_image, median_image
from solarrestore._kernels.registration.aligned import NormalisedFrames

_SAMPLE = 15
_STRIP = 256


def find_defects(frames: NormalisedFrames) -> Array | None:
    """Return the detector's spoilt pixels, or None if it has none."""
    sample = spread_sample(len(frames), _SAMPLE)
    field = whole(frames.shape)
    defects = _spikes(filled(mean_image(frames.read(index, field) for index in sample)))
    shifts = np.rint(frames.registration.shifts[sample]).astype(int)
    if len(sample) >= 5 and len(np.unique(shifts, axis=0)) >= 4:
        defects |= _specks(frames, sample, shifts)
    return defects if defects.any() else None


def _local_level(magnitude: Array, block: int) -> Array:
    """Return the typical magnitude around each pixel, unmoved by isolated large ones."""
    level = ndimage.median_filter(block_means(magnitude, block, least=0), 5, mode="mirror")
    level = ndimage.maximum_filter(level, 3)
    return level.repeat(block, 0).repeat(block, 1)[: len(magnitude), : magnitude.shape[1]]


def _spikes(image: Array) -> Array:
    """Flag lone pixels far sharper than any optics could make them."""
    padded = np.pad(image, 2, "reflect")
    excess = []
    for near, far in (
        (padded[1:-3, 2:-2] + padded[3:-1, 2:-2], padded[:-4, 2:-2] + padded[4:, 2:-2]),
        (padded[2:-2, 1:-3] + padded[2:-2, 3:-1], padded[2:-2, :-4] + padded[2:-2, 4:]),
    ):
        step = image - near / 2
        # At a real peak the neighbours stand above their own neighbours too.
        excess.append(np.abs(step) * (np.abs(near - far) / 2 < 0.5 * np.abs(step)))
    roughness = np.abs(ndimage.laplace(image)) / 4
    return np.minimum(*excess) > 10 * _local_level(roughness, 4) + 1e-3


def _specks(frames: NormalisedFrames, sample: list[int], shifts: Array) -> Array:
    """Flag places where every frame departs in the same way from what the others saw there."""
    rows, columns = frames.shape
    strips = [
        (slice(top, min(top + _STRIP, rows)), slice(0, columns)) for top in range(0, rows, _STRIP)
    ]
    pairs = list(zip(sample, shifts.tolist(), strict=True))
    sun = np.concatenate(
        [
            median_image(np.array([read_beyond(frames, i, moved(s, *shift)) for i, shift in pairs]))
            for s in strips
        ]
    )
    reach = int(np.abs(shifts).max())
    sun = np.pad(sun, reach, constant_values=np.nan)
    bias, scatter = np.zeros((2, rows, columns), np.float32)
    for strip in strips:
        departures = np.array(
            [frames.read(i, strip) - sun[moved(strip, reach - y, reach - x)] for i, (y, x) in pairs]
        )
        middle = median_image(departures)
        bias[strip] = np.nan_to_num(middle)
        scatter[strip] = np.nan_to_num(median_image(np.abs(departures - middle)))
    limit = np.maximum(_local_level(scatter, 4), 1e-3)
    cores = np.abs(bias) > 6 * limit
    if not cores.any():
        return cores
    specks = ndimage.binary_propagation(cores, mask=np.abs(bias) > 2 * limit)
    return ndimage.binary_dilation(ndimage.binary_fill_holes(specks))
