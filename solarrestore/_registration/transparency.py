"""The smooth pattern of transparency that thin cloud lays over each frame.

    log transparency_j(y, x) = sum over a, b of amplitude_jab cos(pi a u(y)) cos(pi b u(x))

The coordinate u runs from 0 to 1 across the field and a margin around it. A few hundred amplitudes
describe a frame of any size. `clouds` measures them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array, Window

MARGIN = 0.2
"""The share of the field by which the cosines reach beyond it, and so can slope at its edge."""
_DEEPEST = 0.7  # in the logarithm: a cloud that takes half the light is no longer thin
_CLIPPED = 0.99  # of a frame's ceiling, since taking off the camera's pattern moves clipped pixels


def cosines(places: Array, length: int, count: int) -> Array:
    """Return the first cosines at some pixels along a side of the field, as (place, cosine)."""
    across = ((places + 0.5) / length + MARGIN) / (1 + 2 * MARGIN)
    return np.cos(np.pi * np.outer(across.clip(0, 1), np.arange(count)))


def block_centers(shape: tuple[int, ...], counts: tuple[int, ...]) -> list[Array]:
    """Return the rows and the columns at the centres of square blocks that just cover a field."""
    block = np.ceil(np.divide(shape, counts).max())
    return [(np.arange(count) + 0.5) * block - 0.5 for count in counts]


@dataclass(frozen=True)
class Transparency:
    """The ``amplitudes`` of each frame, over the field of the survey's thumbnails.

    That field has the frames' ``shape``, and its first pixel lies at ``origins[j]`` in frame j.
    """

    amplitudes: Array
    origins: Array
    shape: tuple[int, int]

    def subset(self, positions: Array) -> Self:
        """Return the transparency of some of the frames."""
        return replace(self, amplitudes=self.amplitudes[positions], origins=self.origins[positions])

    def squared(self) -> Self:
        """Return the factor that the cloud puts on a variance."""
        return replace(self, amplitudes=2 * self.amplitudes)

    def cleared_thumbnail(self, thumbnail: Array, position: int) -> Array:
        """Return a frame's aligned thumbnail without the cloud."""
        return thumbnail / self._at(position, *block_centers(self.shape, thumbnail.shape))

    def clear(self, pixels: Array, position: int, window: Window, ceiling: float) -> None:
        """Divide the cloud out of a frame's window, in place.

        Saturated pixels stay at the ``ceiling``, by which the restorers know them.
        """
        top, left = self.origins[position]
        pattern = self._at(position, np.r_[window[0]] - top, np.r_[window[1]] - left)
        np.divide(pixels, pattern, out=pixels, where=pixels < _CLIPPED * ceiling)

    def _at(self, position: int, rows: Array, columns: Array) -> Array:
        amplitudes = self.amplitudes[position]
        down, across = map(cosines, (rows, columns), self.shape, amplitudes.shape)
        logarithm = (down @ amplitudes @ across.T).astype(np.float32)
        return np.exp(logarithm.clip(-_DEEPEST, _DEEPEST))
