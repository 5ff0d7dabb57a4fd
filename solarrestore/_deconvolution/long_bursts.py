"""Decides how many frames of a long burst each patch takes, and which are worth registering.

A solve costs in proportion to its frames times the area that shows detail. More frames nearly
always give a truer image, so a patch takes as many as that cost allows:

    n = effort * 8e7 / area in pixels,   at least 100 and at most 1000.

A burst of up to n frames is used whole. Of a longer one, the 1.5 n frames that most regions would
choose are registered, and each patch takes its own best n of those. A few frames from all through
the burst join them, to show the seeing without the bias of that choice.
"""

import numpy as np
from scipy import ndimage

from solarrestore._kernels.frames import Array, Frames, clipped, spread_sample
from solarrestore._kernels.threads import Workers
from solarrestore._mfbd.settings import Shortlist
from solarrestore._mfbd.trials import TRIED_FRAMES
from solarrestore._patches.selection import REGION, choose_together, has_detail, local_quality
from solarrestore._registration import AlignedFrames, Survey, rough_registration
from solarrestore._warn import warn

_PIXELS = 8e7  # of all frames together, which take about two CPU minutes
_LEAST_FRAMES = 100  # so that an observatory's usual burst is used whole, however large
_MOST_FRAMES = 1000  # with more, the smallest patch would overfill the memory
_SPARE = 1.5  # registering the extra frames then adds a tenth to the cost


def shortlist(
    frames: Frames, surveyed: Survey, effort: float, has_channels: bool, workers: Workers
) -> Shortlist | None:
    """Return the frames that are to be registered, or None if all are.

    A channel may have only a few of the exposures, so with channels all patches take the same
    frames, and as many as the memory holds.
    """
    usable = surveyed.usable
    least = _MOST_FRAMES if has_channels else round(_LEAST_FRAMES * max(effort, 1))
    if len(usable) <= least:
        return None
    mended = surveyed.mending.applied_to(frames)
    rough = AlignedFrames(mended, rough_registration(mended, surveyed), interpolate=False)
    detailed = has_detail(rough, workers)
    count = int(np.clip(effort * _PIXELS / (detailed.sum() * REGION**2), least, _MOST_FRAMES))
    if len(usable) <= count:
        return None
    typical = np.array(spread_sample(len(usable), TRIED_FRAMES))
    wanted = count - len(typical) if has_channels else round(_SPARE * count)
    kept = np.union1d(_best(rough, wanted, detailed, workers), typical)
    if has_channels:
        warn(
            f"Only the best {len(kept)} of {len(usable)} frames are used, to bound the memory. "
            "Choose them with FrameSelector, or split the burst."
        )
    return Shortlist(usable[kept], np.searchsorted(kept, typical), None if has_channels else count)


def _best(frames: AlignedFrames, count: int, detailed: Array, workers: Workers) -> Array:
    """Return the positions of the best frames. The sky around a disc need not be rated."""
    (regions,) = ndimage.find_objects(1 * detailed)
    rows, columns = (slice(REGION * part.start, REGION * part.stop) for part in regions)
    quality = local_quality(frames, workers, clipped((rows, columns), frames.shape))
    return choose_together(quality, count, detailed[regions])
