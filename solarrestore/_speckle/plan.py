"""Chooses, from the burst itself, the patches, the frequencies and the whitening filter."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Self

import numpy as np
from scipy import fft, ndimage

from solarrestore._imaging.frames import NOISE_FLOOR
from solarrestore._kernels.fourier import Plane, squared
from solarrestore._kernels.frames import Array, Window, grown, window_shape
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.noise import NOISE_ONLY, Spectra
from solarrestore._kernels.threads import Workers
from solarrestore._optics.fluctuation import apparent_d_over_r0
from solarrestore._optics.inference import SeeingPosterior
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.speckle import high_pass
from solarrestore._patches.probes import probe, seeing_by_motion
from solarrestore._patches.settings import BurstSettings
from solarrestore._registration import AlignedFrames
from solarrestore._speckle.spectrum import PatchSpectrum

# A patch is so many lambda/D wide, and so many seeing discs; within these limits, in pixels.
_RESOLUTIONS, _DISCS, _SIZES = 26, 3.6, (48, 256)
_OVERLAPS = 3  # patches along each axis that hold a pixel; two leave a tenth more error
# Sums over frames show detail so far beyond where the mean frame, or one frame's speckles, fade.
_BEYOND_MEAN, _BEYOND_SPECKLES = 1.3, 1.6
_LEAST_REACH, _MOST_REACH = 0.4, 0.95  # of the cut-off, where the transfer function vanishes
_NOISE_START, _NOISE_BAND = 0.35, 0.1  # cycles a pixel; interpolation dims the noise further out
_LOWEST = 0.1  # of the probes' lowest ring, where the rise of the power ends
_FRAMES, _SIDE = 100, 128  # enough to find a correlation to a few hundredths
_BAND = 0.5, 1.5  # of the seeing limit, where the spectral ratio is read
_CHANCE = 0.05  # a correlation below this ends the sum


@dataclass(frozen=True)
class SpecklePlan:
    """How a burst is to be reconstructed.

    ``apparent`` is the open seeing that it resembles, and ``posterior`` what is known of the true
    one so far. ``correlation_time`` is the number of successive frames that count as one.
    """

    settings: BurstSettings
    apparent: Seeing
    posterior: SeeingPosterior
    spectra: Spectra
    spectrum: PatchSpectrum
    shape: tuple[int, int]
    correlation_time: float = 1.0

    @classmethod
    def of(cls, frames: AlignedFrames, settings: BurstSettings, workers: Workers) -> Self:
        """Probe a registered burst, and fill in what the settings leave open."""
        probes = probe(frames, workers)
        cutoff, spectra = settings.cutoff or probes.likely_cutoff, probes.spectra
        optics = cutoff, settings.obscuration
        strength = apparent_d_over_r0(probes.stacks, spectra.noise_variance, *optics, workers)
        size = np.clip(max(_RESOLUTIONS, _DISCS * strength) / cutoff, *_SIZES)
        size = min(settings.patch_size or size, max(frames.shape))
        reach = max(_BEYOND_MEAN * spectra.reach, _BEYOND_SPECKLES * _speckle_reach(spectra))
        reach = min(max(reach, _LEAST_REACH * cutoff), _MOST_REACH * cutoff, 0.5)
        spectrum = PatchSpectrum(fft.next_fast_len(round(size), real=True), reach)
        apparent = Seeing.open(*optics, strength)
        posterior = seeing_by_motion(frames, apparent, settings)
        plan = cls(settings, apparent, posterior, spectra, spectrum, frames.shape)
        unwarped = replace(frames, interpolate=False)
        time = _correlation_time(unwarped, probes.windows[0], plan.seeing_limit)
        return replace(plan, correlation_time=time)

    @property
    def seeing_limit(self) -> float:
        """About r0/lambda in cycles a pixel, beyond which the frames differ widely."""
        return self.apparent.cutoff / max(self.apparent.d_over_r0, 1)

    @property
    def noise_band(self) -> tuple[float, float]:
        """The frequencies at which the noise is read: the nearest that the Sun leaves free."""
        start = min(self.spectrum.reach, _NOISE_START)
        return start, start + _NOISE_BAND

    def starts(self, axis: int) -> Array:
        """Return where the patches begin along an axis. The outer ones overhang the field."""
        size = self.spectrum.size
        step = size / _OVERLAPS
        length = max(self.shape[axis] + 2 * step - size, 0)
        spread = np.linspace(-length / 2, length / 2, ceil(length / step) + 1)
        return np.rint((self.shape[axis] - size) / 2 + spread).astype(int)

    def power(self, frequency: Array) -> Array:
        """Return a frame's power. Below the probes' lowest ring it rises as that of an edge."""
        known, logs = self.spectra.frequency, np.log(self.spectra.power + NOISE_FLOOR)
        smooth = np.interp(frequency, known, ndimage.gaussian_filter1d(logs, 1, mode="nearest"))
        return np.exp(smooth) / np.clip(frequency / known[1], _LOWEST, 1) ** 2

    def whitening(self, frequency: Array) -> Array:
        """Return the filter that the frames pass before they are cut into patches.

        Their power falls a million times, so a patch's window would leak the low frequencies over
        the high ones. The filter also gathers the PSF's wings, which are wider than a patch.
        """
        gain = high_pass(frequency, self.seeing_limit) / np.sqrt(self.power(frequency))
        return gain.astype(np.float32)


def _speckle_reach(spectra: Spectra) -> float:
    """Return where the frames' scatter falls to twice its floor, between two of the probes' rings.

    A whole ring more or less can change the image's error by 5%, which chance should not decide.
    """
    ring = int(np.searchsorted(spectra.frequency, spectra.speckle_reach))
    if not spectra.speckle_reach or ring + 1 >= len(spectra.frequency):
        return spectra.speckle_reach
    floor, around = np.interp(NOISE_ONLY, spectra.frequency, spectra.scatter), [ring + 1, ring]
    return float(np.interp(2 * floor, spectra.scatter[around], spectra.frequency[around]))


def _correlation_time(frames: AlignedFrames, window: Window, seeing_limit: float) -> float:
    """Return the number of successive frames that count as one, from their power in a window.

    The wind takes a while to renew the speckles, so a fast camera sees the same ones again.
    """
    window = grown(window, -max(min(window_shape(window)) - _SIDE, 0) // 2)
    plane, count = Plane(window_shape(window)), min(len(frames), _FRAMES)
    band = (plane.radius > _BAND[0] * seeing_limit) & (plane.radius < _BAND[1] * seeing_limit)
    images = (filled(frames.read(index, window))[None] for index in range(count))
    power = np.array([squared(plane.spectra(image)[0, band]) for image in images], float)
    change = power / (power.mean(axis=0) + 1e-30) - 1
    products = change @ change.T
    norms = np.diag(products)
    # Differences are not biased by the mean of a short burst, as products with it would be.
    squares = norms + norms[:, None] - 2 * products
    by_lag = np.array([np.diag(squares, lag).mean() for lag in range(1, count // 2 + 1)])
    correlation = 1 - by_lag / (by_lag[len(by_lag) // 2 :].mean() + 1e-30)
    lasting = np.logical_and.accumulate((correlation > _CHANCE) & (by_lag > 0))
    return float(1 + 2 * correlation[lasting].sum())
