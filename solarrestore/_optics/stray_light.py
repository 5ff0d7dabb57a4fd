"""The wide PSF of an instrument's own stray light, and its removal.

If the fraction f of the light is spread by a PSF whose transform is G, every frame's OTF is
multiplied by 1 - f + f G(k).
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled

LEAST_MTF = 0.1  # below this a PSF is a blur, whose undoing needs a noise filter
_FWHM = np.sqrt(8 * np.log(2))


@dataclass(frozen=True, eq=False)
class StrayLight:
    """A ``fraction`` of the light, spread by a ``kernel`` or else a Gaussian ``width`` pixels wide.

    The kernel sums to 1 and has its origin at ``shape // 2``.
    """

    fraction: float
    width: float = 0.0
    kernel: Array | None = None

    def otf(self, shape: tuple[int, int]) -> Array:
        """Return the transfer function, laid out as by ``rfft2``."""
        if self.kernel is None:
            radius = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
            spread = np.exp(-2 * (np.pi * radius * self.width / _FWHM) ** 2)
        else:
            wrapped = np.zeros(shape)
            sides = zip(self.kernel.shape, shape, strict=True)
            np.add.at(
                wrapped, np.ix_(*((np.arange(n) - n // 2) % wide for n, wide in sides)), self.kernel
            )
            spread = fft.rfft2(wrapped)
        return 1 - self.fraction + self.fraction * spread

    def removed_from(self, image: Array) -> Array:
        """Return an image without it.

        It multiplies all frames' OTFs alike and is nowhere near zero, so dividing the restored
        image by it is as good as solving with it, and is not bound to a patch's margin.
        """
        return self._filtered(image, np.divide)

    def added_to(self, image: Array) -> Array:
        """Return an image as the instrument would spread it."""
        return self._filtered(image, np.multiply)

    def _filtered(self, image: Array, operation: np.ufunc) -> Array:
        """Combine an image's spectrum with the OTF. Beyond the edges, the scene is mirrored."""
        rows, columns = image.shape
        mirrored = np.pad(filled(image), ((0, rows), (0, columns)), "symmetric")
        shape = 2 * rows, 2 * columns
        result = fft.irfft2(operation(fft.rfft2(mirrored), self.otf(shape)), shape)
        return np.where(np.isnan(image), np.nan, result[:rows, :columns])
