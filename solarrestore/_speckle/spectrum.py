"""The part of a patch's spectrum that is reconstructed, as one flat run of frequencies.

With the window w, and pixels p counted from the middle of a patch of n pixels a side,

    I(u) = 2 / n sum_p w(p) image(p) exp(-2 pi i u . p / n).

Patches are so small, and so few u are wanted, that products with a matrix of waves are faster than
a fast transform. The window is symmetric, so an image's even part needs only the cosines and its
odd part only the sines, which halves that work.
"""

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
    each one's negative, or -1 if that is not held. ``pixels`` holds the p along an axis.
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

        self.pixels = np.arange(size) - (size - 1) / 2
        first = self.pixels <= 0
        angles = 2 * np.pi / size * np.outer(self.pixels[first], np.arange(extent + 1))
        # A pixel in the very middle is its own mirror image, so folding counts it twice.
        weights = self.window[first] * np.where(self.pixels[first], 1, 0.5) * np.sqrt(2 / size)
        self._waves = (np.array([np.cos(angles), np.sin(angles)]) * weights[:, None]).astype("f4")
        rows, columns = self.lags[:, self.order]
        turns = (rows + columns) * self.pixels[0] / size
        self._to_corner = (np.exp(2j * np.pi * turns) * size / 2).astype(np.complex64)
        # The half plane takes the values on `order`, then the mirrored ones, and last a zero.
        self._on_axis = np.flatnonzero(columns == 0)
        self._sources = np.full((size, size // 2 + 1), len(rows) + len(self._on_axis))
        self._sources[rows, columns] = np.arange(len(rows))
        self._sources[-rows[self._on_axis], 0] = len(rows) + np.arange(len(self._on_axis))

    def of_strip(self, images: Array, left: int, tops: Array) -> Array:
        """Transform a column of patches, keeping white noise's variance. The ``tops`` must rise.

        ``images`` is (row, image, column), and the result is (patch, image, frequency).
        """
        spectra = np.empty((len(tops), images.shape[1], len(self.radius)), np.complex64)
        _transform(images, left, tops, self.size, self._waves, spectra)
        return spectra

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


@kernel
def _transform(images: Array, left: int, tops: Array, size: int, waves: Array, out: Array) -> None:
    (rows, count, _), cycles = images.shape, waves.shape[2]
    halfway, done = np.empty((2, rows * count, cycles), np.float32), 0
    parts = np.empty((2, cycles, 2 * count * cycles), np.float32)
    for patch, top in enumerate(tops):
        # Patches overlap, so most of their rows have been transformed already.
        end = top + size
        folded = _folded_across(images[done:end], left, size)
        for parity in range(2):
            np.dot(folded[parity], waves[parity], halfway[parity][done * count : end * count])
        done = end
        folded = _folded_down(halfway.reshape(2, rows, -1), top, size)
        for parity in range(2):
            np.dot(waves[parity].T, folded[parity], parts[parity])
        _join(parts.reshape(2, cycles, 2, -1), out[patch].reshape(count, 2 * cycles - 1, -1))


@kernel
def _folded_across(images: Array, left: int, size: int) -> Array:
    """Return the even and the odd part of the ``size`` pixels from ``left`` on, in every row."""
    lines = images.reshape(-1, images.shape[2])
    parts = np.empty((2, len(lines), (size + 1) // 2), np.float32)
    for y in range(len(lines)):
        for x in range(parts.shape[2]):
            here, opposite = lines[y, np.uint64(left + x)], lines[y, np.uint64(left + size - 1 - x)]
            parts[0, y, x], parts[1, y, x] = here + opposite, here - opposite
    return parts


@kernel
def _folded_down(halfway: Array, top: int, size: int) -> Array:
    """Return the even and the odd part of ``size`` rows, with both planes side by side."""
    length = halfway.shape[2]
    parts = np.empty((2, (size + 1) // 2, 2, length), np.float32)
    for y in range(parts.shape[1]):
        for plane in range(2):
            here, opposite = halfway[plane, top + y], halfway[plane, top + size - 1 - y]
            even, odd = parts[0, y, plane], parts[1, y, plane]
            for x in range(length):
                even[x], odd[x] = here[x] + opposite[x], here[x] - opposite[x]
    return parts.reshape(2, parts.shape[1], -1)


@kernel
def _join(parts: Array, spectra: Array) -> None:
    """Fill spectra of the shape (image, row, column) from the sums under the waves.

    ``parts`` is (cosine or sine down, row, cosine or sine across, image and column), for rows and
    columns from zero upward.
    """
    cycles, length, border = parts.shape[1], parts.shape[3], OFFSET_RADIUS
    waves = np.empty((2, length), np.complex64)
    for row in range(cycles):
        for k in range(length):
            cosines, sines = parts[0, row, 0, k], parts[1, row, 1, k]
            across, down = parts[0, row, 1, k], parts[1, row, 0, k]
            waves[0, k] = complex(cosines - sines, -across - down)
            waves[1, k] = complex(cosines + sines, down - across)
        for image in range(len(spectra)):
            first = image * cycles
            for side in range(2):
                line = np.uint64(cycles - 1 + (-row if side else row))
                for k in range(border):
                    opposite = waves[1 - side, np.uint64(first + border - k)]
                    spectra[image, line, k] = opposite.conjugate()
                for k in range(cycles):
                    spectra[image, line, np.uint64(border + k)] = waves[side, np.uint64(first + k)]
