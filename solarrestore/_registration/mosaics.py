"""Finds the pixels of one colour's own filter in frames that were interpolated from a mosaic.

Bilinear interpolation leaves those pixels as they are, and gives each other one the mean of two or
four neighbours. So the pixels themselves tell where the filters lay, however the frames were cut.
"""

import numpy as np

from solarrestore._kernels.frames import Array, Frames, FrameView, Window, opposite
from solarrestore._registration.aligned import OwnPixels

# An interpolated pixel departs from its neighbours' mean by rounding alone, or a little more after
# a flat. Over this share of what the measured pixels do, the frames were altered since.
_MOST_DEPARTURE = 0.1


def own_filters(frame: Array) -> Array | None:
    """Return which of the first 2 x 2 pixels were measured, if the others were interpolated."""
    rows, columns = (2 * ((n - 2) // 2) for n in frame.shape)
    down = np.diff(frame, 2, axis=0)[:rows, 1 : columns + 1]
    across = np.diff(frame, 2, axis=1)[1 : rows + 1, :columns]

    def departures(differences: Array) -> Array:
        cells = np.abs(np.nan_to_num(differences)).reshape(rows // 2, 2, columns // 2, 2)
        return cells.sum(axis=(0, 2), dtype=float)[::-1, ::-1]  # they begin at the pixel (1, 1)

    def measured(sums: Array) -> Array:
        return sums > _MOST_DEPARTURE * sums.max()

    # Red and blue fill every second row and column, and green the squares of a chequerboard.
    in_rows, in_columns = departures(down).sum(axis=1), departures(across).sum(axis=0)
    if (single := np.outer(measured(in_rows), measured(in_columns))).sum() == 1:
        return single
    green = measured(departures(down + across))
    return green if green.sum() == 2 and green[0, 0] == green[1, 1] else None


def of_one_colour(frames: Frames, filters: Array, is_turned: Array) -> OwnPixels:
    """Return the pixels under some filters. A frame that ``is_turned`` lies upside down."""

    def read(index: int, window: Window) -> Array:
        on_detector = opposite(window, frames.shape) if is_turned[index] else window
        rows, columns = (np.r_[part] % 2 for part in on_detector)
        is_own = filters[rows][:, columns]
        is_own = is_own[::-1, ::-1] if is_turned[index] else is_own
        return np.where(is_own, frames.read(index, window), np.nan)

    return OwnPixels(FrameView(frames.shape, len(frames), read), share=float(filters.mean()))
