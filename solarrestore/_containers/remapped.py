"""A WCS for frames that were selected or moved in a way that no FITS WCS can describe.

It has a module of its own because it needs `astropy.wcs`, which is slow to load.
"""

from typing import Any

import numpy as np
from astropy.wcs.wcsapi import BaseWCSWrapper

from solarrestore._kernels.frames import Array


class RemappedWCS(BaseWCSWrapper):
    """Any low-level WCS, with only some ``frames`` kept, or its image axes moved.

    ``offsets`` has one row for each frame, or one row for all. An image may have ``upsample``
    pixels along each of the WCS's, in which the offsets count.
    """

    def __init__(
        self, wcs: Any, offsets: Array, frames: Array | None = None, upsample: int = 1
    ) -> None:
        super().__init__(wcs)
        self._offsets, self._frames, self._upsample = offsets, frames, upsample

    def _offset(self, frame: Any = 0) -> list[Array]:
        return [np.interp(frame, np.arange(len(axis)), axis) for axis in self._offsets.T]

    def source_of(self, index: int) -> tuple[Any, int, Array]:
        """Return the wrapped WCS, and a frame's index and offset in that."""
        source = index if self._frames is None else int(self._frames[index])
        return self._wcs, source, np.array(self._offset(index))

    def pixel_to_world_values(self, *pixels: Any) -> Any:
        """Convert pixel coordinates to world coordinates."""
        x, y, *frame = (np.asarray(axis, float) for axis in pixels)
        down, across = self._offset(*frame)
        if self._frames is not None:
            frame = [_through(frame[0], np.arange(len(self._frames)), self._frames)]
        x, y = x / self._upsample + across, y / self._upsample + down
        return self._wcs.pixel_to_world_values(x, y, *frame)

    def world_to_pixel_values(self, *world: Any) -> Any:
        """Convert world coordinates to pixel coordinates."""
        x, y, *frame = self._wcs.world_to_pixel_values(*world)
        if self._frames is not None:
            frame = [_through(frame[0], self._frames, np.arange(len(self._frames)))]
        down, across = self._offset(*frame)
        return ((x - across) * self._upsample, (y - down) * self._upsample, *frame)

    @property
    def pixel_shape(self) -> Any:
        """The lengths of the pixel axes, if known."""
        if (shape := self._wcs.pixel_shape) is None:
            return None
        frames = shape[2:] if self._frames is None else [len(self._frames)]
        return (*(length and length * self._upsample for length in shape[:2]), *frames)

    @property
    def pixel_bounds(self) -> None:
        """No bounds: those of the wrapped WCS no longer apply."""


def _through(values: Array, old: Array, new: Array) -> Array:
    """Interpolate a table, going on at one frame a frame beyond its ends."""
    return np.interp(values, old, new) + values - np.clip(values, old[0], old[-1])
