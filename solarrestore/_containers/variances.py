"""The variance that a burst's frames state for their pixels."""

import numpy as np

from solarrestore._containers.burst import Burst
from solarrestore._containers.replacement import deviations, stored_uncertainty
from solarrestore._kernels.frames import Array, Frames, FrameView, Window, opposite, window_shape


def stated_variances(burst: Burst) -> Frames | None:
    """Return them in the square of the burst's unit, and NaN where none is known.

    Those of a frame that was turned back are turned too.
    """
    if all(burst.container(index).uncertainty is None for index in range(len(burst))):
        return None

    def as_stored(index: int, window: Window) -> Array:
        container = burst.container(index)
        if (stored := stored_uncertainty(container)) is None:
            return np.full(window_shape(window), np.nan)
        stated = deviations(container, stored[(index, *window) if burst.is_cube else window])
        return np.where(np.isinf(stated), np.nan, stated * burst.unit_factor(index)) ** 2

    def read(index: int, window: Window) -> Array:
        if index in burst.turned_back:
            return as_stored(index, opposite(window, burst.shape))[::-1, ::-1]
        return as_stored(index, window)

    return FrameView(burst.shape, len(burst), read)
