"""The frame selector."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from solarrestore._base.estimators import BurstEstimator
from solarrestore._containers import Burst
from solarrestore._containers.layouts import as_burst
from solarrestore._containers.samples import Sample
from solarrestore._image_metrics.haze import hdmha
from solarrestore._image_metrics.ranking import METRICS, check_metric, frame_scores
from solarrestore._kernels.frames import Array
from solarrestore._parameters import check_keep, check_number, frames_to_keep


class FrameSelector(BurstEstimator):
    """Keep the best frames of a burst, unaltered and in their order.

    Bad frames (blank, pure noise, cut off or dimmed by cloud) are left out first, with a
    warning that names them.

    Parameters
    ----------
    metric : str or callable, default "mfgs"
        What ranks the frames: "mfgs", "rms_contrast", "gradient_sharpness", "helmli_scherer", or
        "hdmha" for colour images. A callable gets one frame as a float array, NaN where missing
        and with any colours last, and returns a number that is greater for a better frame.
    keep : int, float or None, default None
        An int is a count of frames, and a float a fraction of the burst. If there are not
        that many usable frames, all are kept. By default half, or all that pass ``threshold``.
    threshold : float, optional
        The least score that a frame needs; for "hdmha", the most that it may have. If no frame
        passes, that is an error.
    metric_params : dict, optional
        Passed to the metric, such as ``{"operator": "sobel"}`` or ``{"data_range": 4095}``.
    channel_axis : int, optional
        The axis of the channels, if the images are in colour; with "hdmha", by default the last.
        Colour images may show different scenes, so none is taken for a bad frame.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    See Also
    --------
    solarrestore.metrics.mfgs : The default metric.
    LuckyStacker : Selects the frames of each region, and averages them.

    Examples
    --------
    >>> from solarrestore import FrameSelector, simulate
    >>> frames = simulate.burst(simulate.scene(96, random_state=0), 10, random_state=0)
    >>> FrameSelector(keep=3).fit_transform(frames).shape
    (3, 96, 96)
    """

    _least_frames = 1
    _least_side = 3

    _turns_back = False
    _takes_channels = True

    def __init__(
        self,
        metric: str | Callable[[Any], float] = "mfgs",
        *,
        keep: float | None = None,
        threshold: float | None = None,
        metric_params: Mapping[str, Any] | None = None,
        channel_axis: int | None = None,
        n_jobs: int | None = -1,
    ) -> None:
        self.metric = metric
        self.keep = keep
        self.threshold = threshold
        self.metric_params = metric_params
        self.channel_axis = channel_axis
        self.n_jobs = n_jobs

    @property
    def _metric(self) -> Any:
        return check_metric("metric", self.metric, METRICS)

    @property
    def _channel_axis(self) -> int | None:
        return -1 if self.channel_axis is None and self._metric is hdmha else self.channel_axis

    @property
    def _lazy_options(self) -> dict[str, Any]:
        return {"dtype": np.dtype, "channel_axis": self._channel_axis}

    @property
    def _processing(self) -> str:
        return "FRAME-SELECTION"

    def _check_parameters(self) -> None:
        _ = self._metric
        if self.keep is not None:
            check_keep(self.keep)
        if self.threshold is not None:
            check_number("threshold", self.threshold, -np.inf, above_low=True)
        if not isinstance(self.metric_params, Mapping | None):
            raise TypeError(f"metric_params must be a dict, not {self.metric_params!r}.")

    def _check_burst(self, burst: Burst) -> None:
        if self._channel_axis is None:  # colour images may differ in shape, as they are only rated
            super()._check_burst(burst)

    def _transform(self, sample: Sample) -> Any:
        kept = self._kept(sample.burst)
        return sample.during(kept, self._step(sample.burst, kept))

    def _kept(self, burst: Burst) -> Array:
        usable = np.arange(len(burst))
        if self._channel_axis is None:
            surveyed = self._survey(burst)
            # The edge of a padded border would pass for the sharpest detail.
            usable, burst = surveyed.usable, as_burst(surveyed.mending.masked(burst))
        values = frame_scores(
            burst, usable, self._metric, self._workers, **self.metric_params or {}
        )
        sign = -1 if self._metric is hdmha else 1
        best = np.argsort(-sign * values, kind="stable")
        keep = 0.5 if self.keep is None else self.keep
        if self.threshold is not None:
            if sign * values[best[0]] < sign * self.threshold:
                raise ValueError(
                    f"No frame passes threshold={self.threshold}: the best scores "
                    f"{values[best[0]]:.4g}. Ease the threshold, or leave this burst out."
                )
            best, keep = best[sign * values[best] >= sign * self.threshold], self.keep or 1.0
        return usable[np.sort(best[: frames_to_keep(keep, len(burst))])]
