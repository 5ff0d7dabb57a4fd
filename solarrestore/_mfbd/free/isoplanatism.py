"""The size of the isoplanatic patch, measured on the probes."""

import numpy as np
from scipy import fft

from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import block_sums, lagged_sum
from solarrestore._kernels.smoothing import box_mean
from solarrestore._kernels.threads import Workers
from solarrestore._kernels.tiling import taper_2d
from solarrestore._patches.probes import LARGEST_PATCH, Probes

_PATCH_SIZES = (LARGEST_PATCH, 192, 128, 96)
_LEAST_BLUR_RADII = 16  # in a patch: its PSFs need many more pixels than they have unknowns
_CELL, _LAGS = 32, range(1, 5)  # the lags reach half the largest patch
_COHERENT_SHARE, _LEAST_BAND = 0.7, 0.04  # the band in which each frame resembles the mean
_BAND_MARGIN, _BAND_SKEW = 1.2, 1.5  # its weight peaks high up, where aberrations show most
_WIDEST_PSF = 48  # pixels, which sets how far a uniform blur's OTF is smoothed
_MOST_DECORRELATION = 0.3  # of the aberrations, from a patch's centre to its edge


def isoplanatic_size(probes: Probes, blur_radius: float, workers: Workers) -> int:
    """Return the largest patch over which a frame's blur stays much the same.

    Each frame's defocus and astigmatism, relative to the mean frame, are measured in cells.
    Noise is independent between cells, so their covariance falls only as the blur changes.
    The blur that is uniform over the probe is taken out first, since it too would seem to
    change wherever the scene does. A patch is never too small to hold the blur many times.
    """
    sizes = [size for size in _PATCH_SIZES if size >= _LEAST_BLUR_RADII * blur_radius] or [
        LARGEST_PATCH
    ]
    stacks, spectra = probes.stacks, probes.spectra
    shape = stacks[0].shape[1:]
    if max(shape) < _LAGS[-1] * _CELL or len(sizes) == 1:
        return sizes[0]
    down, across = fft.fftshift(fft.fftfreq(shape[0]))[:, None], fft.rfftfreq(shape[1])
    radius, angle = np.hypot(down, across), 2 * np.arctan2(down, across)
    coherent = np.logical_and.accumulate(spectra.snr > len(stacks[0]) * _COHERENT_SHARE)
    top = max(spectra.frequency[max(coherent.sum() - 1, 0)], _LEAST_BAND)
    band = np.sin(np.pi * np.minimum(radius / (_BAND_MARGIN * top), 1) ** _BAND_SKEW)
    band /= np.sqrt(np.interp(radius, spectra.frequency, spectra.power) + 1e-10)
    harmonics = np.array([np.ones_like(angle), np.cos(angle), np.sin(angle)], np.float32)
    edge = taper_2d(shape, _CELL / 2)
    width = [max(3, int(n * min(top / 4, 1 / _WIDEST_PSF))) | 1 for n in shape]

    def spectrum(image: Array) -> Array:
        return fft.fftshift(fft.rfft2(image * edge), axes=-2) * band.astype(np.float32)

    def images(spectra: Array) -> Array:
        return fft.irfft2(fft.ifftshift(spectra, axes=-2), shape)

    def lagged_sums(stack: Array) -> Array:
        mean = stack.mean(axis=0)
        common, departures = spectrum(mean - mean.mean()), spectrum(stack - mean)
        cross = np.array([box_mean(departure * common.conj(), *width) for departure in departures])
        power = box_mean(squared(common), *width)
        uniform = cross * common / (power + 1e-6 * power.max() + 1e-20)
        terms = images(common * harmonics)
        information = block_sums(terms**2, _CELL)
        weight = 1 / (information + np.median(information) + 1e-10)
        cells = [information * weight]
        for part in map(images, (departures, departures - uniform)):
            cells.append(np.array([block_sums(part * t, _CELL) for t in terms]) * weight[:, None])
        return np.array([[lagged_sum(values, lag) for lag in _LAGS] for values in cells])

    weight, *covariances = np.sum(list(workers.map(lagged_sums, stacks)), axis=0)
    total, local = covariances / np.maximum(weight, 1e-10)
    for size in sizes:
        if local[0] - np.interp(size / 2 / _CELL, _LAGS, local) <= _MOST_DECORRELATION * abs(
            total[0]
        ):
            return size
    return sizes[-1]
