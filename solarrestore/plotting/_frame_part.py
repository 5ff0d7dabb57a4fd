"""Finds what the frames showed of a part of their result."""

import numpy as np

from solarrestore._containers import Burst
from solarrestore._image_metrics.sharpness import mfgs
from solarrestore._kernels.frames import Array, Window, spread_sample
from solarrestore._kernels.gaps import block_means
from solarrestore._registration.correlation import Correlator
from solarrestore.plotting._common import MOST_RATED, upsampling


def sharpest_in(burst: Burst, part: Window, result_shape: tuple[int, ...]) -> int:
    """Return the frame with the best MFGS in a part of the result. Only that part is read."""
    factor = upsampling(burst.shape, result_shape)
    rows, columns = (
        slice(min(span.start // factor, size), min(-(-span.stop // factor), size))
        for span, size in zip(part, burst.shape, strict=True)
    )

    def sharpness(index: int) -> float:
        pixels = burst.read(index, (rows, columns))
        return -1 if np.isnan(pixels).all() else float(np.nan_to_num(mfgs(pixels), nan=-1))

    return max(spread_sample(len(burst), MOST_RATED), key=sharpness)


def shift_against(frame: Array, result: Array) -> Array:
    """Return by how many of its own pixels a frame's scene lies off the result's."""
    binned = block_means(result, upsampling(frame.shape, result.shape))
    rows, columns = np.minimum(frame.shape, binned.shape)
    correlator = Correlator((rows, columns))
    features = (correlator.features(image[:rows, :columns]) for image in (frame, binned))
    return np.rint(correlator.match(*features)[0]).astype(int)


def on_result_pixels(planes: Array, part: Window, factor: int, shift: Array) -> Array:
    """Return a frame's planes in a part of the result, with NaN where the frame does not reach.

    The frame's pixels are repeated and moved by whole steps, so they look as the camera saw them.
    """
    rows, columns = (
        np.arange(span.start, span.stop) // factor + step
        for span, step in zip(part, shift, strict=True)
    )
    taken = planes.take(rows, axis=1, mode="clip").take(columns, axis=2, mode="clip")
    taken[:, (rows < 0) | (rows >= planes.shape[1])] = np.nan
    taken[:, :, (columns < 0) | (columns >= planes.shape[2])] = np.nan
    return taken
