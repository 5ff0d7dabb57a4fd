"""The frame aligner."""

from functools import partial
from typing import Any

from solarrestore._alignment.change import sun_changes
from solarrestore._base.estimators import BurstEstimator
from solarrestore._containers.samples import Sample
from solarrestore._kernels.frames import Array, Frames, whole
from solarrestore._parameters import check_flag
from solarrestore._registration import AlignedFrames, Registration, linear_parts, register, warp
from solarrestore._warn import warn
from solarrestore.exceptions import QualityWarning


class FrameAligner(BurstEstimator):
    """Move the frames of a burst onto their mean geometry, to a fraction of a pixel.

    Intensities are interpolated and not otherwise changed. Masks move with their frames, and
    pixels that a frame did not cover are missing, as are padded borders and a field stop. Bad
    frames are left out, and those after a meridian flip are turned back, with a warning.
    The restorers align for themselves, and do better on frames that were never interpolated.

    Parameters
    ----------
    destretch : bool, default True
        Whether to undo local distortion as well as each frame's shift. Its strength and scale
        come from the burst, and a burst that shows none is only shifted.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    See Also
    --------
    SeriesAligner : For a time series, in which the Sun changes.
    FrameSelector : Keeps the best frames.
    LuckyStacker : Aligns the best frames and averages them.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import FrameAligner, simulate
    >>> frames = simulate.burst(simulate.scene(96, random_state=0), 6, random_state=0)
    >>> aligned = FrameAligner().fit_transform(frames)
    >>> inner = np.s_[:, 16:-16, 16:-16]
    >>> bool(aligned[inner].std(axis=0).mean() < frames[inner].std(axis=0).mean())
    True
    """

    def __init__(self, *, destretch: bool = True, n_jobs: int | None = -1) -> None:
        self.destretch = destretch
        self.n_jobs = n_jobs

    @property
    def _processing(self) -> str:
        return "SPATIAL-ALIGNMENT" + ",DESTRETCHING" * bool(self.destretch)

    def _check_parameters(self) -> None:
        check_flag("destretch", self.destretch)

    def _transform(self, sample: Sample) -> Any:
        burst = sample.burst
        surveyed = self._survey(burst)
        frames = surveyed.mending.applied_to(burst)
        registration = register(frames, surveyed, self._workers, self.destretch)
        if sun_changes(AlignedFrames(frames, registration), burst.frame_times()):
            warn(
                "The Sun changes during these frames, and moving them onto their mean erases its "
                "flows. For a time series, use SeriesAligner.",
                QualityWarning,
            )
        used, resampled = registration.indices, partial(_resampled, frames, registration)
        data = burst.new_data(resampled, used, self._workers, "Resampling")
        step = self._step(burst, used, *surveyed.mending.notes)
        return burst.realigned(data, used, registration.shifts, linear_parts(registration), step)


def _resampled(frames: Frames, registration: Registration, position: int) -> Array:
    field, index = whole(frames.shape), int(registration.indices[position])
    return warp(frames, index, field, registration.displacement(position, field))
