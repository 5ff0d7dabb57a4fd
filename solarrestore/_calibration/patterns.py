"""Looks in frames for the fine pattern of a master: its pixel gains, dust or offsets.

The measure is the correlation of the two images' fine structure at no shift, over its scatter at
all other shifts. That scatter is what the Sun and the noise give by chance, whatever their spectra.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled, robust_spread

SURE = 7.0
"""The standard deviations from which a match is no chance, though many are tried in a night."""
_SIDE = 384  # pixels: enough for a sure answer, and quick beside the correction itself
_LEAST_SIDE = 24  # fewer pixels give too few shifts to tell the scatter
_OUTLIER = 5  # standard deviations, at which a cosmic ray or a limb is cut off
_LOCAL = 15  # pixels over which the strength of the frames' structure is evened out
_SMOOTHING = 9  # frequencies over which a power spectrum is averaged
_LEAST_POWER = 1e-6  # of the mean: frequencies below it hold only rounding errors
_BLURS = (0.0, 1.0, 2.5)  # pixels: gains are sharp, but dust shows only once the noise is blurred


class Share(NamedTuple):
    """The multiple of a master's pattern that frames hold, and its standard error."""

    value: float
    error: float


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _centre(image: Array) -> Array:
    """Return the middle of an image, which holds the same rows whichever way up that is."""
    top, left = (max(length - _SIDE, 0) // 2 for length in image.shape)
    return image[top : len(image) - top, left : image.shape[1] - left]


def _fine_structure(image: Array) -> Array:
    """Return the middle of an image less its neighbours two apart, which share a mosaic's colour.

    White noise keeps its standard deviation. Missing pixels give zero.
    """
    centre = _centre(image).astype(float)
    whole = filled(centre)
    around = whole[:-4, 2:-2] + whole[4:, 2:-2] + whole[2:-2, :-4] + whole[2:-2, 4:]
    return np.nan_to_num(4 * centre[2:-2, 2:-2] - around) / np.sqrt(4**2 + 4)


def roughness(image: Array) -> float:
    """Return the scatter from pixel to pixel, at the finest scale, where the Sun adds least."""
    steps = np.diff(np.diff(_centre(image).astype(float), 2, axis=0), 2, axis=1)
    steps = steps[~np.isnan(steps)]
    return robust_spread(steps) / 6 if steps.size else 0.0  # they make white noise 6 times larger


def _of_single_pixels(structure: Array) -> Array:
    """Drop outliers, and rows and columns, whose amplifiers tie their gain to their offset."""
    structure = structure - structure.mean(axis=0)
    structure -= structure.mean(axis=1, keepdims=True)
    limit = _OUTLIER * (robust_spread(structure) or structure.std())
    return structure.clip(-limit, limit)


def share_of(master: Array, frame: Array) -> Share | None:
    """Return how much of a master's fine structure a frame has, by least squares.

    It is under 1 for the right master, by the share of that structure which is the master's noise.
    """
    if min(frame.shape) < _LEAST_SIDE:
        return None
    rounding = np.finfo(np.float32).eps * np.nanmax(np.abs(master))
    master, frame = (_of_single_pixels(_fine_structure(image)) for image in (master, frame))
    if master.std() <= rounding:
        return None
    power = np.sum(master**2)
    shares = fft.irfft2(fft.rfft2(frame) * fft.rfft2(master).conj(), frame.shape) / power
    return Share(float(shares[0, 0]), _rms(shares))


def fits_only_upside_down(master: Array, frame: Array) -> bool:
    """Tell whether a frame surely holds a master's fine structure, but with its rows reversed."""
    if min(frame.shape) < _LEAST_SIDE:
        return False
    master, frame = _fine_structure(master), _fine_structure(frame)
    if not (master.std() and frame.std()):
        return False
    local = np.sqrt(ndimage.uniform_filter(frame**2, _LOCAL).clip(0)) + frame.std() / _LOCAL
    seen = _whitened(frame / local)
    upside_down = _match(seen * _whitened(master[::-1]).conj(), frame.shape)
    if upside_down < SURE:
        return False
    # What is the same either way up, such as a column's offset, counts for both.
    return upside_down > 2 * _match(seen * _whitened(master).conj(), frame.shape)


def _whitened(structure: Array) -> Array:
    """Return a spectrum in which no band, stripe or fringe outweighs the others."""
    spectrum = fft.rfft2(structure / structure.std())
    power = ndimage.uniform_filter(np.abs(spectrum) ** 2, _SMOOTHING, mode=("wrap", "reflect"))
    return spectrum / np.sqrt(power.clip(0) + _LEAST_POWER * power.mean())


def _match(cross_spectrum: Array, shape: tuple[int, ...]) -> float:
    """Return the correlation at no shift in standard deviations, at the blur that shows it best."""
    squares = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
    blurred = (cross_spectrum * np.exp(-2 * (np.pi * blur) ** 2 * squares) for blur in _BLURS)
    correlations = (fft.irfft2(spectrum, shape) for spectrum in blurred)
    return max(float(one[0, 0]) / (_rms(one) or 1) for one in correlations)
