"""Power spectra and their averages over rings."""

import numpy as np
from scipy import fft

from solarrestore._kernels.frames import Array
from solarrestore._kernels.tiling import taper_2d

RING_WIDTH = 1.5  # samples of a spectrum; just over their diagonal, so that no ring has gaps
_MOST_RINGS = 96  # for each cycle a pixel; more would only be noisier


def squared(values: Array) -> Array:
    """Return the squared modulus."""
    return values.real**2 + values.imag**2


def cosine_frequencies(shape: tuple[int, ...]) -> Array:
    """Return the size of each frequency of a cosine transform, in cycles a pixel."""
    return np.hypot(*np.ix_(*(np.arange(n, dtype=np.float32) / (2 * n) for n in shape)))


class Rings:
    """Averages over rings of frequency. A ``weight`` of 2 stands for a point and its mirror."""

    def __init__(self, radius: Array, step: float, weight: Array) -> None:
        self._index = np.rint(radius / step).astype(int).ravel()
        self._weight = np.broadcast_to(weight, radius.shape).ravel()
        counts = np.bincount(self._index, self._weight)
        self._kept = counts > 0
        self.counts = counts[self._kept]
        self.radii = self.mean(radius)
        position = np.interp(radius, self.radii, np.arange(len(self.radii)))
        self._below = np.minimum(position.astype(int), max(len(self.radii) - 2, 0))
        self._fraction = (position - self._below).astype(np.float32)

    def mean(self, values: Array) -> Array:
        """Return the mean on each ring."""
        return np.bincount(self._index, values.ravel() * self._weight)[self._kept] / self.counts

    def spread(self, profile: Array) -> Array:
        """Interpolate a positive profile back onto the plane, in the logarithm."""
        logs = np.log(np.clip(profile, 1e-18, 1e18)).astype(np.float32)
        rises = np.diff(logs, append=logs[-1])
        return np.exp(logs.take(self._below) + rises.take(self._below) * self._fraction)


class Plane:
    """The Fourier plane of images of one shape."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.down, self.across = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
        self.radius = np.hypot(self.down, self.across)
        step = max(1 / _MOST_RINGS, RING_WIDTH / min(shape))
        self.rings = Rings(self.radius, step, np.where(self.across, 2, 1))
        window = taper_2d(shape, min(shape) / 4)
        self._window = window / np.sqrt(np.mean(window**2))

    def rms(self, image: Array) -> float:
        """Return an image's root mean square under the window."""
        return float(np.sqrt(np.mean((image * self._window) ** 2)))

    def windowed(self, stack: Array) -> Array:
        """Return images without their level, under a window that keeps white noise's variance."""
        level = np.tensordot(stack, self._window, 2) / self._window.sum()
        windowed = stack - level[:, None, None]
        windowed *= self._window
        return windowed

    def spectra(self, stack: Array) -> Array:
        """Transform windowed images."""
        return fft.rfft2(self.windowed(stack), norm="ortho")
