"""The part of a patch's spectrum that is reconstructed, as one flat run of frequencies."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from solarrestore._kernels.fourier import Rings
from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._kernels.tiling import taper

# The bispectrum's second frequency v reaches so many samples. Three leave a few percent more
# error, and six gain nothing: a patch is so large that v then passes the seeing limit.
OFFSET_RADIUS = 4


class PatchSpectrum:
    """Half of the spectrum of square patches, up to ``reach`` cycles a pixel and a border beyond.

    In the flat run, adding a frequency is adding a constant to the index, so the loops over it
    vectorise. ``offsets`` are those constants for half of the v, and ``center`` is frequency zero.
    ``order`` lists the frequencies within reach by their size, and ``mirrors`` gives the index of
    each one's negative, or -1 if that is not held.
    """

    def __init__(self, size: int, reach: float) -> None:
        self.size, self.reach, border = size, reach, OFFSET_RADIUS
        extent = min(int(reach * size), (size - 1) // 2) + border
        rows, columns = np.mgrid[-extent : extent + 1, -border : extent + 1].reshape(2, -1)
        width = extent + border + 1
        self.lags, self.center = np.array([rows, columns]), extent * width + border
        distance, index = np.hypot(rows, columns), np.arange(rows.size)
        self.radius = distance / size
        self.offsets = index[(distance <= border) & (index > self.center)] - self.center
        self.mirrors = np.where(columns <= border, self.center - rows * width - columns, -1)
        half = (columns > 0) | ((columns == 0) & (rows > 0))
        within = np.flatnonzero(half & (distance <= extent - border))
        self.order = within[np.argsort(distance[within], kind="stable")]
        self.rings = Rings(self.radius[self.order], 1 / size, np.ones(1))
        # The root of a Hann window is applied before and after, which leaks least for its width.
        self.window = np.sqrt(taper(size, size / 2))

        # Patches are so small, and so few of their frequencies are wanted, that a product with
        # the windowed waves is faster than a fast transform.
        angles = 2 * np.pi / size * np.outer(np.arange(size), np.arange(extent + 1))
        waves = np.exp(-1j * angles) * self.window[:, None] * np.sqrt(2 / size)
        self._waves = waves.astype(np.complex64).view(np.float32)

    def of_strip(self, images: Array, tops: Array) -> Iterator[Array]:
        """Transform patches of images that are one patch wide, keeping white noise's variance.

        ``images`` is (row, image, column), and each patch's result is (image, frequency).
        """
        rows, count, _ = images.shape
        halfway = (images.reshape(-1, self.size) @ self._waves).reshape(rows, -1)
        for top in tops:
            parts = (self._waves.T @ halfway[top : top + self.size]).view(np.complex64)
            yield _joined(parts.reshape(len(parts) // 2, 2, count, -1))

    def images(self, spectra: Array) -> Array:
        """Return the windowed images that have some values on the frequencies of ``order``."""
        rows, columns = self.lags[:, self.order]
        full = np.zeros((len(spectra), self.size, self.size // 2 + 1), np.complex64)
        full[:, rows, columns] = spectra
        full[:, -rows[columns == 0], 0] = spectra[:, columns == 0].conj()
        return fft.irfft2(full, (self.size, self.size)) * np.float32(self.size / 2)


@kernel
def _joined(parts: Array) -> Array:
    """Return flat runs of frequencies from the sums under the waves' real and imaginary parts.

    ``parts`` is (row, real or imaginary, image, column), for rows and columns from zero upward.
    """
    extent, count, border = len(parts) - 1, parts.shape[2], OFFSET_RADIUS
    spectra = np.empty((count, 2 * extent + 1, border + extent + 1), np.complex64)
    for image in range(count):
        for row in range(extent + 1):
            even, odd = parts[row, 0, image], parts[row, 1, image]
            above, below = spectra[image, extent + row], spectra[image, extent - row]
            for k in range(extent + 1):
                above[border + k] = complex(even[k].real - odd[k].imag, even[k].imag + odd[k].real)
            for k in range(extent + 1):
                below[border + k] = complex(even[k].real + odd[k].imag, even[k].imag - odd[k].real)
            for k in range(1, border + 1):
                above[border - k] = below[border + k].conjugate()
                below[border - k] = above[border + k].conjugate()
    return spectra.reshape(count, -1)
