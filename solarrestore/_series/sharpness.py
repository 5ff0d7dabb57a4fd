"""Evens out the flicker of sharpness along a series.

Each image is filtered by

    log gain(k) = (trend of L(k) - b S(k) - L(k)) / 2

where L is the log of its power on the ring of frequency k. So it gets its neighbours' spectrum. The
whole series' would not do, since the Sun's own changes. But a few poor images in a row also bend
the trend. What the seeing does to L has one shape S, which the changes from image to image show,
and b is how much of that the trend has picked up.

A sharp image is softened, and a soft one sharpened together with its noise.
"""

import numpy as np
from scipy import fft, ndimage

from solarrestore._kernels.fourier import cosine_frequencies
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled
from solarrestore._series.trend import trend

_RINGS = np.linspace(0, np.sqrt(0.5), 48)  # cycles a pixel
_PERIOD = 20  # images, of the trend; the Sun's own spectrum changes in about as many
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
    if used.sum() > 2:
        slow = trend(powers[used], np.flatnonzero(used), _PERIOD)
        logs[used] = (slow - _seeing_in(slow, powers[used] - slow) - powers[used]) / 2
    logs = ndimage.gaussian_filter1d(logs, 1, axis=1) * -np.expm1(-((_RINGS * _COARSE) ** 2))
    return np.minimum(np.exp(logs), _MOST_GAIN)


def _seeing_in(slow: Array, fast: Array) -> Array:
    """Return b S. The Sun's contrast may change too, which moves all the rings alike."""
    is_fine = _RINGS * _COARSE > 1
    shape = np.linalg.svd(fast[:, is_fine], full_matrices=False)[0][:, 0] @ fast
    terms = np.c_[shape, np.ones_like(shape)][is_fine]
    strength = np.linalg.lstsq(terms, (slow - slow.mean(axis=0))[:, is_fine].T)[0][0]
    # The night's own course stays, so that its best hour is not softened to match its worst.
    return np.outer(strength - ndimage.gaussian_filter1d(strength, _PERIOD), shape)


def filtered(image: Array, gains: Array) -> Array:
    """Return an image with some gains on the rings, and with its gaps."""
    gain = np.interp(cosine_frequencies(image.shape), _RINGS, gains).astype(image.dtype)
    return np.where(np.isnan(image), np.nan, fft.idctn(fft.dctn(filled(image)) * gain))


def noise_gain(gains: Array) -> float:
    """Return the factor that some gains put on the standard deviation of white noise."""
    return float(np.sqrt(np.mean(np.interp(cosine_frequencies((64, 64)), _RINGS, gains) ** 2)))
