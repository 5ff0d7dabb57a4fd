"""Tells a time series from a burst, whose frames all show one Sun."""

import numpy as np

from solarrestore._kernels.frames import Array, spread_sample, whole
from solarrestore._registration import AlignedFrames
from solarrestore._registration.correlation import Correlator

_LONGEST_BURST = 120  # seconds, in which granules move by a tenth of their width
_PAIRS = 3  # at each end of the burst; more would hardly steady the mean
_NEAR = 8  # frames an eighth of the burst apart seldom share their seeing
# The Sun has changed if the first and last frames correlate less than this share as well as near
# ones do. Seeing alone does not lower their correlation so far.
_FADED = 0.8


def sun_changes(frames: AlignedFrames, times: Array | None) -> bool:
    """Tell whether frames span a long time, or those far apart are less alike than near ones."""
    if times is not None and np.ptp(times) > np.timedelta64(_LONGEST_BURST, "s"):
        return True
    count = min(_PAIRS, len(frames) // 4)
    if not count:
        return False
    correlator, lag = Correlator(frames.shape), max(len(frames) // _NEAR, 1)
    early = spread_sample(max(lag, count), count)
    late = [len(frames) - 1 - index for index in early]

    def features(indices: list[int]) -> list[Array]:
        return [correlator.features(frames.read(index, whole(frames.shape))) for index in indices]

    def likeness(first: list[Array], second: list[Array]) -> float:
        return float(
            np.mean([correlator.match(*pair)[1] for pair in zip(first, second, strict=True)])
        )

    starts, ends = features(early), features(late)
    inner = [index + lag for index in early] + [index - lag for index in late]
    near = likeness(starts + ends, features(inner))
    return bool(near > correlator.chance and likeness(starts, ends) < _FADED * near)
