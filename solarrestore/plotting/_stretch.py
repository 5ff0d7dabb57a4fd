"""Turns an image's values into the colours of a screen."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array

MISSING = 40, 60, 110
"""The colour of missing pixels: a blue that no grey image holds, and that the Sun never has."""
_CLIPPED = 0.1  # percent of the pixels at either end, so that a few wild ones set no level


@dataclass(frozen=True)
class Stretch:
    """The values that are drawn ``black`` and ``white``, and whether a square root lies between."""

    black: float
    white: float
    is_root: bool

    @classmethod
    def suited_to(cls, values: Array, lit: Array) -> Self:
        """Span some values, by a square root if most of the ``lit`` ones would be nearly black."""
        values, lit = values[np.isfinite(values)], lit[np.isfinite(lit)]
        if not values.size:
            return cls(0, 1, is_root=False)
        # The very lowest value is often a fill, around the field or for lost telemetry.
        others = values[values > values.min()]
        values = others if others.size and np.ptp(others) else values
        black, white = np.percentile(values, [_CLIPPED, 100 - _CLIPPED]).tolist()
        # The root takes a quarter to the middle grey.
        is_dim = lit.size > 0 and np.median(lit) - black < (white - black) / 4
        return cls(black, white, is_root=bool(is_dim))

    def colors(self, planes: Array) -> Array:
        """Return bytes of red, green and blue along a last axis, from one plane or three."""
        levels = np.clip((planes - self.black) / (self.white - self.black or 1), 0, 1)
        levels = np.sqrt(levels) if self.is_root else levels
        colors = np.empty((*planes.shape[1:], 3), np.uint8)
        colors[:] = np.moveaxis(np.rint(255 * np.nan_to_num(levels)), 0, -1)
        colors[np.isnan(planes).any(axis=0)] = MISSING
        return colors
