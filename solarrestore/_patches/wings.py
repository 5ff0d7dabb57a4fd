"""The far wings of the seeing's PSF, which hardly vary between frames.

They make a narrow peak in every OTF at zero frequency, which falls between the nodes. So `cusp`
adds what interpolation misses of theory's mean OTF <H>.

They also reach beyond any margin, so a patch alone would leave a large umbra too bright. The light
that they have moved is the mean frame under the filter

    exp(-(k / width)**2) (1 / <H>(k) - 1).

That is worked out on the whole field, and each patch is given the part that its own view missed.
"""

import numpy as np
from scipy import fft

from solarrestore._imaging.frames import PatchFrames
from solarrestore._imaging.grid import LOBES, Grid
from solarrestore._kernels.frames import Array, Window
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.threads import Workers
from solarrestore._optics.seeing import Seeing, share_of_wings
from solarrestore._registration import AlignedFrames

_MEAN_FRAMES = 32  # enough for the large scales, which vary least
_LEAST_OTF = 0.1  # which limits how strongly the wings are undone
_TAIL = 4.5  # steps between nodes, beyond which the Gaussian is about 1e-4 of its peak


def cusp(seeing: Seeing, grid: Grid) -> Array:
    """Return the wings' peak in the mean OTF, which interpolation from the nodes misses."""
    smooth = grid.from_nodes(seeing.mean_otf(grid.nodes.radius)).real
    inner = np.exp(-((grid.radius / (LOBES * grid.nodes.step)) ** 2))
    return ((seeing.mean_otf(grid.radius) - smooth) * inner).astype(np.float32)


class Wings:
    """The large-scale light that the mean PSF has moved, over a whole field."""

    def __init__(self, frames: AlignedFrames, seeing: Seeing, grid: Grid, workers: Workers) -> None:
        def gain(frequency: Array) -> Array:
            lowest = share_of_wings(frequency, grid.nodes.step)
            inverse = 1 / np.maximum(seeing.mean_otf(frequency), _LEAST_OTF)
            return (lowest * (inverse - 1)).astype(np.float32)

        modes = fft.dctn(filled(frames.rough_mean(_MEAN_FRAMES, workers)), norm="ortho")
        self._lengths = modes.shape
        # Only the lowest frequencies move, so a few coefficients stand for the whole field.
        down, across = (np.arange(n) / (2 * n) for n in modes.shape)
        down, across = (axis[axis < _TAIL * grid.nodes.step] for axis in (down, across))
        self._moved = modes[: len(down), : len(across)] * gain(np.hypot(down[:, None], across))
        self._local_gain = gain(grid.radius)

    def __call__(self, window: Window, frames: PatchFrames) -> Array:
        """Return what a patch's image lacks for having seen only its own surroundings."""
        seen = frames.grid.image(frames.spectra.mean(axis=0) * self._local_gain)
        down, across = map(_cosines, window, self._lengths, self._moved.shape)
        return down @ self._moved @ across.T - seen[frames.inner]


def _cosines(part: slice, length: int, count: int) -> Array:
    """Return the first modes of the orthonormal cosine transform, on a run of pixels."""
    angles = np.outer(np.arange(part.start, part.stop) + 0.5, np.pi * np.arange(count) / length)
    return np.cos(angles) * np.sqrt(np.where(np.arange(count), 2, 1) / length)
