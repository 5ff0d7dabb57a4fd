"""The frame selector."""

from collections.abc import Callable
from typing import Any

import numpy as np

from solarrestore._base import BurstTransformer
from solarrestore._containers import Burst
from solarrestore._parameters import check_keep, frames_to_keep
from solarrestore._selection.ranking import check_metric, frame_scores


class FrameSelector(BurstTransformer):
    """Keep the best frames of a burst, unaltered and in their order.

    Spoilt frames (blank, pure noise, cut off or dimmed by cloud) are left out first, with a
    warning that names them.

    Parameters
    ----------
    metric : {"mfgs", "rms_contrast", "gradient_sharpness"} or callable, default "mfgs"
        What ranks the frames. A callable gets one frame as a float array, NaN where missing,
        and returns a number that is greater for a better frame.
    keep : int or float, default 0.5
        An int is a count of frames, and a float a fraction of the burst. If there are not
        that many usable frames, all are kept.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    Examples
    --------
    >>> from solarrestore import FrameSelector, simulate
    >>> frames = simulate.burst(simulate.scene(96, random_state=0), 10, random_state=0)
    >>> FrameSelector(keep=3).fit_transform(frames).shape
    (3, 96, 96)
    """

    _least_frames = 1
    _least_side = 3

    def __init__(
        self,
        metric: str | Callable[[Any], float] = "mfgs",
        *,
        keep: float = 0.5,
        n_jobs: int | None = -1,
    ) -> None:
        self.metric = metric
        self.keep = keep
        self.n_jobs = n_jobs

    def _check_parameters(self) -> None:
        check_metric("metric", self.metric)
        check_keep(self.keep)

    def _transform(self, burst: Burst) -> Any:
        usable = self._survey(burst).usable
        scores = frame_scores(burst, usable, self.metric, self._workers)
        best = np.argsort(-scores, kind="stable")[: frames_to_keep(self.keep, len(burst))]
        kept = usable[np.sort(best)]
        return burst.selection(kept, self._step(burst, kept))
