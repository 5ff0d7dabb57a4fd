"""Evens out the flicker of sharpness along a series.

Each image is filtered by

    gain(k) = sqrt(trend of P(k) / P(k))

where P is its power on the ring of frequency k, over its squared level, and the trend is taken in
the logarithm. So it gets its neighbours' spectrum. The whole series' would not do, since the Sun's
own changes. A sharp image is softened, and a soft one sharpened together with its noise.
"""

import numpy as np
from scipy import fft, ndimage

from solarrestore._kernels.fourier import cosine_frequencies
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled
from solarrestore._series.trend import trend

_RINGS = np.linspace(0, np.sqrt(0.5), 48)  # cycles a pixel
_PERIOD = 30  # images, of the trend; it leaves a quarter of the flicker
# Scales beyond so many pixels hold the Sun's waves and little of the seeing, and are left alone.
_COARSE = 40
_MOST_GAIN = 3  # an image that lacks more than this has only noise there


def ring_powers(image: Array) -> Array:
    """Return an image's log power on each ring, or NaN if it is blank."""
    scene = filled(image).astype(float)
    if not np.ptp(scene):
        return np.full(len(_RINGS), np.nan)
    rings = np.rint(cosine_frequencies(scene.shape) / _RINGS[1]).astype(int).ravel()
    power = np.bincount(rings, fft.dctn(scene - scene.mean()).ravel() ** 2, len(_RINGS))
    return np.log(power + np.finfo(np.float32).eps ** 2 * power.sum())


def matching_gains(powers: Array, used: Array) -> Array:
    """Return each image's gain on each ring. Only the ``used`` images count, or are changed."""
    used, logs = used & ~np.isnan(powers[:, 0]), np.zeros_like(powers)
    if used.any():
        logs[used] = (trend(powers[used], np.flatnonzero(used), _PERIOD) - powers[used]) / 2
    logs = ndimage.gaussian_filter1d(logs, 1, axis=1) * -np.expm1(-((_RINGS * _COARSE) ** 2))
    return np.minimum(np.exp(logs), _MOST_GAIN)


def filtered(image: Array, gains: Array) -> Array:
    """Return an image with some gains on the rings, and with its gaps."""
    gain = np.interp(cosine_frequencies(image.shape), _RINGS, gains).astype(image.dtype)
    return np.where(np.isnan(image), np.nan, fft.idctn(fft.dctn(filled(image)) * gain))


def noise_gain(gains: Array) -> float:
    """Return the factor that some gains put on the standard deviation of white noise."""
    return float(np.sqrt(np.mean(np.interp(cosine_frequencies((64, 64)), _RINGS, gains) ** 2)))
