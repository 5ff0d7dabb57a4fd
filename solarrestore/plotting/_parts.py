"""Chooses the parts of an image that a preview shows at full size."""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, Window
from solarrestore._kernels.gaps import block_means, filled
from solarrestore._registration.dark_border import dark_border
from solarrestore.plotting._limb import Limb

_SIDE = 512  # pixels, to which an image is binned
# Detail is what lies between these two widths, in binned pixels. Finer detail is mostly noise, and
# coarser is limb darkening, or shows on the whole image anyway.
_FINEST, _COARSEST = 1, 6
_SPREAD = 3 * _COARSEST  # how far that filter carries an edge
_FEW_REPLACED = 1e-3  # of the pixels; fewer count for less than the detail, in proportion


class Overview:
    """An image, binned and rid of single hot pixels, with each pixel's height above any limb."""

    def __init__(self, image: Array, limb: Limb | None) -> None:
        self._shape = image.shape
        self._binning = binning = -(-max(image.shape) // _SIDE)
        small = block_means(image, binning)
        self._is_seen = ~np.isnan(small)
        self._pixels = ndimage.median_filter(filled(small), 3)
        self._heights = np.full(small.shape, -np.inf)
        self._is_sky = np.zeros(small.shape, bool)
        if limb is not None:
            self._heights = limb.heights(*((np.arange(n) + 0.5) * binning for n in small.shape))
            self._is_sky = self._is_seen & (self._heights > limb.blur)

    @property
    def sky(self) -> Array:
        """The values beyond the disc's blurred edge."""
        return self._pixels[self._is_sky]

    def richest_part(self, shape: tuple[int, int], replaced: Array | None) -> Window:
        """Return the window with the most detail on the disc, and the most ``replaced`` pixels."""
        fine, coarse = (ndimage.gaussian_filter(self._pixels, w) for w in (_FINEST, _COARSEST))
        detail = np.abs(fine - coarse) * (self._is_seen & self._is_clear_of_edges())
        # The square lets a sunspot win over the granulation.
        interest = (detail / (detail.max() or 1)) ** 2
        interest /= interest.mean() or 1
        if replaced is not None:
            density = block_means(replaced.astype(np.float32), self._binning, least=0)
            interest += density / max(density.mean(), _FEW_REPLACED)
        return self._window(interest, shape)

    def _is_clear_of_edges(self) -> Array:
        """Flag the pixels away from a limb or a dark border, whose edge would outweigh all else."""
        if self._is_sky.any():
            return self._heights < -_SPREAD * self._binning
        border = dark_border(self._pixels)
        # Darkness that fills most of the field is no border, but the background of a bright source.
        if border is None or border.dark.mean() > 0.5:
            return np.ones(self._pixels.shape, bool)
        return ndimage.distance_transform_edt(~border.dark) > _SPREAD

    def part_with_prominences(self, shape: tuple[int, int]) -> Window:
        """Return the window in which the sky most outshines the rest at the same height."""
        rings = (self._heights[self._is_sky] / self._binning).astype(int)
        usual = np.array(ndimage.median(self.sky, rings, np.arange(rings.max() + 1)))
        interest = np.zeros(self._pixels.shape)
        # The square lets one bright prominence win over the noise of a wide sky.
        interest[self._is_sky] = np.maximum(self.sky - usual[rings], 0) ** 2
        return self._window(interest, shape)

    def _window(self, interest: Array, shape: tuple[int, int]) -> Window:
        """Return the window that holds the most interest, with more weight on its middle."""
        widths = np.array(shape) / self._binning / 4
        scores = ndimage.gaussian_filter(interest, widths, mode="constant")
        peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
        corner = (peak + 0.5) * self._binning - np.array(shape) / 2
        row, column = np.clip(corner, 0, np.subtract(self._shape, shape)).astype(int).tolist()
        return slice(row, row + shape[0]), slice(column, column + shape[1])
