"""The part of a patch's spectrum that is reconstructed, as one flat run of frequencies.

With the window w, and pixels p counted from the middle of a patch of n pixels a side,

    I(u) = 2 / n sum_p w(p) image(p) exp(-2 pi i u . p / n).

Patches are so small, and so few u are wanted, that products with a matrix of waves are faster than
a fast transform.
"""

import numpy as np
from scipy import fft

from solarrestore._kernels.fourier import Rings
from solarrestore._kernels.frames import Array
from solarrestore._kernels.tiling import taper
from solarrestore._simd import accelerated, array_library

# The bispectrum's second frequency v reaches so many samples. Three leave a few percent more
# error, and six gain nothing: a patch is so large that v then passes the seeing limit.
OFFSET_RADIUS = 4


class PatchSpectrum:
    """Half of the spectrum of square patches up to ``reach`` cycles a pixel, and a border.

    The border lies in the other half, and holds the neighbours of the frequencies near the axis.

    In the flat run, adding a frequency is adding a constant to the index, so the loops over it
    vectorise. ``offsets`` are those constants for half of the v, and ``center`` is frequency zero.
    ``has_neighbor`` tells for each v and u whether u + v is held. If not, that sum misleads.
    ``order`` lists the frequencies within reach by their size, and ``mirrors`` gives the index of
    each one's negative, or -1 if that is not held. ``pixels`` holds the p along an axis.
    """

    def __init__(self, size: int, reach: float) -> None:
        self.size, self.reach, border = size, reach, OFFSET_RADIUS
        farthest = min(int(reach * size), (size - 1) // 2)
        extent = max(farthest, border)
        rows, columns = np.mgrid[-extent : extent + 1, -border : extent + 1].reshape(2, -1)
        width = extent + border + 1
        self.lags, self.center = np.array([rows, columns]), extent * width + border
        distance, index = np.hypot(rows, columns), np.arange(rows.size)
        self.radius = distance / size
        self.offsets = index[(distance <= border) & (index > self.center)] - self.center
        down, across = self.lags[:, None] + self.lags[:, self.center + self.offsets, None]
        self.has_neighbor = (down <= extent) & (across >= -border) & (across <= extent)
        self.mirrors = np.where(columns <= border, self.center - rows * width - columns, -1)
        half = (columns > 0) | ((columns == 0) & (rows > 0))
        within = np.flatnonzero(half & (distance <= farthest))
        self.order = within[np.argsort(distance[within], kind="stable")]
        self.rings = Rings(self.radius[self.order], 1 / size, np.ones(1))
        # The root of a Hann window is applied before and after, which leaks least for its width.
        self.window = np.sqrt(taper(size, size / 2))

        self.pixels = np.arange(size) - (size - 1) / 2
        angles = 2 * np.pi / size * np.outer(self.pixels, np.arange(extent + 1))
        waves = np.exp(-1j * angles) * self.window[:, None] * np.sqrt(2 / size)
        self._waves = waves.astype(np.complex64)
        rows, columns = self.lags[:, self.order]
        turns = (rows + columns) * self.pixels[0] / size
        self._to_corner = (np.exp(2j * np.pi * turns) * size / 2).astype(np.complex64)
        # The half plane takes the values on `order`, then the mirrored ones, and last a zero.
        self._on_axis = np.flatnonzero(columns == 0)
        self._sources = np.full((size, size // 2 + 1), len(rows) + len(self._on_axis))
        self._sources[rows, columns] = np.arange(len(rows))
        self._sources[-rows[self._on_axis], 0] = len(rows) + np.arange(len(self._on_axis))

    def of_strip(self, images: Array, top: int, lefts: Array) -> Array:
        """Transform a row of patches of some images into (patch, image, frequency).

        White noise keeps its variance.
        """
        return strip_spectra(images, top, lefts, self._waves, OFFSET_RADIUS)

    def ring_means(self, values: Array) -> Array:
        """Return the mean on each ring of values whose last axis follows ``order``."""
        counts = self.rings.counts.astype(int)
        return np.add.reduceat(values, np.cumsum(counts) - counts, axis=-1, dtype=float) / counts

    def images(self, spectra: Array) -> Array:
        """Return the windowed images that have some values on the frequencies of ``order``."""
        values = spectra.astype(np.complex64) * self._to_corner
        parts = values, values[..., self._on_axis].conj(), np.zeros_like(values[..., :1])
        half_planes = np.concatenate(parts, axis=-1).take(self._sources, axis=-1)
        return fft.irfft2(half_planes, (self.size, self.size))


@accelerated("patch_spectra")
def strip_spectra(images: Array, top: int, lefts: Array, waves: Array, border: int) -> Array:
    """Return I(u) for the patches that begin at ``top`` and the ``lefts``, as (patch, image, u).

    ``waves`` holds one axis's factor by (pixel, frequency from zero upward). Mirroring the pixels
    must conjugate it. The u take all negative rows too, but only a ``border`` of negative columns.
    """
    xp, size = array_library(images), waves.shape[0]
    negative = xp.conj(xp.flip(waves[:, 1:], axis=1))
    down = xp.concat([negative, waves], axis=1)
    across = down[:, negative.shape[1] - border :]
    strip = down.T @ xp.astype(images[:, top : top + size, :], waves.dtype)
    starts = [int(lefts[patch]) for patch in range(lefts.shape[0])]
    spectra = xp.stack([strip[..., left : left + size] @ across for left in starts])
    return xp.reshape(spectra, (len(starts), images.shape[0], -1))
