"""How an image follows from a scene that is wider than it.

    d = crop(h * x) + far light + noise

The scene x has a margin on every side, so the light from beyond the edge is among the unknowns,
and none wraps around. A PSF may be as large as the image, and a margin of that size would take
four times the memory. So h is only the PSF's near part. The far wings hold little light, which is
worked out from an estimate of the scene, and taken off the data.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import fft

from solarrestore._imaging.grid import Band
from solarrestore._imaging.operator import Imaging
from solarrestore._kernels.frames import Array

_MARGIN = 112  # pixels; it makes 4096 into 4320, whose transform is fast
_MOST_FAR = 0.1  # of the light; each new estimate then cuts the far light's error about tenfold


class Blur:
    """A PSF with odd sides and its origin in the middle, acting on images of one shape."""

    def __init__(self, psf: Array, shape: tuple[int, ...]) -> None:
        self._psf = psf
        reach = _near_reach(psf)
        margins = [min(n // 2, reach) for n in psf.shape]
        self._near = tuple(
            slice(n // 2 - m, n // 2 + m + 1) for n, m in zip(psf.shape, margins, strict=True)
        )
        # Two more pixels keep the prior from tying opposite edges together.
        rows, columns = (
            fft.next_fast_len(n + 2 * max(m, 2), real=True)
            for n, m in zip(shape, margins, strict=True)
        )
        self.shape = rows, columns
        self._padding = [
            ((wide - n) // 2, (wide - n + 1) // 2)
            for n, wide in zip(shape, self.shape, strict=True)
        ]
        self.inside = tuple(
            slice(before, before + n) for (before, _), n in zip(self._padding, shape, strict=True)
        )
        self.near_psf = psf[self._near]
        self.imaging = imaging_of(self.near_psf, self.shape)

    def forward(self, scene: Array) -> Array:
        """Return the scene under the near part of the PSF, margin included."""
        return filtered(scene, lambda spectrum: self.imaging.forward(spectrum)[0])

    def adjoint(self, image: Array) -> Array:
        """Return the transpose of `forward`."""

        # For one frame that is the blur of the image turned by half a circle, turned back. It
        # takes a third of the time of the operator's own adjoint, which sums over frames.
        def turned_blur(spectrum: Array) -> Array:
            blurred = self.imaging.forward(np.conj(spectrum, out=spectrum))[0]
            return np.conj(blurred, out=blurred)

        return filtered(image, turned_blur)

    def widened(self, image: Array, mode: Any = "constant") -> Array:
        """Return an image with a margin, as `numpy.pad` fills it."""
        return np.pad(image, self._padding, mode)

    def far_light(self, scene: Array) -> Array | float:
        """Return what the far wings add to the image of a scene that has no margin.

        Beyond the edge the scene is taken to stay at the mean level of its border.
        """
        if self.near_psf.shape == self._psf.shape:
            return 0.0
        wings = self._psf.copy()
        wings[self._near] = 0
        share = float(wings.sum(dtype=float))
        level = float(np.concatenate([scene[0], scene[-1], scene[:, 0], scene[:, -1]]).mean())
        # On this field, light that wraps around falls outside the image.
        shape = [
            fft.next_fast_len(max(n + side // 2, side), real=True)
            for n, side in zip(scene.shape, wings.shape, strict=True)
        ]
        spectrum = transfer_function(wings, shape)
        del wings
        spectrum *= fft.rfft2(scene - level, shape)
        light = fft.irfft2(spectrum, shape, overwrite_x=True)
        return light[: scene.shape[0], : scene.shape[1]] + share * level


def filtered(image: Array, change: Callable[[Array], Array]) -> Array:
    """Return an image after a change to its spectrum."""
    halfway = fft.ifft(change(fft.rfft2(image)), axis=0, overwrite_x=True)
    return fft.irfft(halfway, image.shape[1])


def transfer_function(psf: Array, shape: Sequence[int]) -> Array:
    """Return a PSF's OTF on a field that is at least as large."""
    field = np.zeros(shape, np.float32)
    field[np.ix_(*(np.arange(n) - n // 2 for n in psf.shape))] = psf
    return fft.rfft2(field)


def imaging_of(psf: Array, shape: tuple[int, int]) -> Imaging:
    """Return the imaging operator of one frame with this PSF."""
    return Imaging(transfer_function(psf, shape)[None], np.ones(1, np.float32), Band(shape))


def _near_reach(psf: Array) -> int:
    """Return the half side of a square that holds nearly all the light."""
    reach, (row, column) = _MARGIN, (n // 2 for n in psf.shape)
    while reach < max(row, column):
        rows = slice(max(row - reach, 0), row + reach + 1)
        if psf[rows, max(column - reach, 0) : column + reach + 1].sum() >= 1 - _MOST_FAR:
            break
        reach *= 2
    return reach
