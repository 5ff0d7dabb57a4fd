"""The lucky stacker."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solarrestore._base.checks import given
from solarrestore._base.estimators import Restorer
from solarrestore._base.upsampling import check_upsample, filters_of, needless_upsampling
from solarrestore._containers.samples import Sample
from solarrestore._kernels.frames import Array
from solarrestore._lucky.drizzle import drizzle
from solarrestore._lucky.stack import stack
from solarrestore._parameters import check_flag, check_keep, frames_to_keep
from solarrestore._patches.selection import best_count, choice_note, choose, local_quality
from solarrestore._registration import AlignedFrames, linear_parts, refine, rough_registration


@dataclass(frozen=True, eq=False)
class StackingResult:
    """What `LuckyStacker.restore` found.

    Attributes
    ----------
    image : image
        The stack, of the same kind as the frames.
    frames_used : `~numpy.ndarray` of int
        The indices of the frames that were among the best in any region.
    shifts : `~numpy.ndarray`, shape (frames used, 2)
        The (row, column) by which the scene in each lies from its place in ``image``, in the
        frames' pixels.
    n_stacked : int
        How many frames were averaged in each region.
    uncertainty : `~numpy.ndarray`
        The standard error of each pixel's mean, from the scatter of its frames, in the image's
        unit. Maps and NDData carry it too. It leaves out the blur that the frames share, which is
        far larger. Where only one frame counts, the scatter is that of the nearest pixels.

    Examples
    --------
    >>> from solarrestore import LuckyStacker, simulate
    >>> frames = simulate.burst(simulate.scene(64, random_state=0), 8, random_state=0)
    >>> LuckyStacker(keep=0.5).restore(frames).n_stacked
    4
    """

    image: Any
    frames_used: Array
    shifts: Array
    n_stacked: int
    uncertainty: Array | None = None


class LuckyStacker(Restorer[StackingResult]):
    """Average the sharpest frames of each region of a burst, as in lucky imaging.

    It is the quick look: it needs no optics and undoes no blur, so the contrast stays as low
    as in the best frames. It holds only a few frames in memory, however long the burst.

    Parameters
    ----------
    keep : int, float or None, default None
        How many frames to average in each region: an int is a count, and a float a fraction
        of the burst. By default, the number at which sharpness and noise balance.
    destretch : bool, default True
        Whether to undo local distortion as well as each frame's shift.
    upsample : int, default 1
        Gives the image so many pixels along each of the frames', up to 4, by drizzling. That gains
        if the pixels are too coarse for the telescope. The values stay per pixel of the frames.
    channel_axis : int, optional
        The axis of the colours, if the frames have several. `transform` then restores red, green
        and blue each on its own, and aligns them.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    See Also
    --------
    MultiFrameBlindDeconvolver : Undoes the blur too.
    FrameSelector : Keeps the best whole frames.

    Examples
    --------
    >>> from solarrestore import LuckyStacker, metrics, simulate
    >>> sun = simulate.scene(128, random_state=0)
    >>> frames = simulate.burst(sun, 20, random_state=0)
    >>> stacked = LuckyStacker().fit_transform(frames)
    >>> metrics.rmse(sun, stacked) < metrics.rmse(sun, frames.mean(axis=0))
    True
    """

    def __init__(
        self,
        *,
        keep: float | None = None,
        destretch: bool = True,
        upsample: int = 1,
        channel_axis: int | None = None,
        n_jobs: int | None = -1,
    ) -> None:
        self.keep = keep
        self.destretch = destretch
        self.upsample = upsample
        self.channel_axis = channel_axis
        self.n_jobs = n_jobs

    @property
    def _processing(self) -> str:
        return "SPATIAL-ALIGNMENT" + ",DESTRETCHING" * bool(self.destretch) + ",SUMMING"

    def _check_parameters(self) -> None:
        if self.keep is not None:
            check_keep(self.keep)
        check_flag("destretch", self.destretch)
        check_upsample(self.upsample)

    def _restore(self, sample: Sample) -> StackingResult:
        burst = sample.burst
        workers, surveyed = self._workers, self._survey(burst)
        clean, notes = self._without_patterns(burst, surveyed)
        registration = rough_registration(clean, surveyed)
        rough = AlignedFrames(clean, registration, interpolate=False)
        quality = local_quality(rough, workers)
        asked = self.keep and frames_to_keep(self.keep, len(burst))
        count = int(asked or best_count(rough, quality, workers))
        chosen = choose(quality, count)
        used = np.flatnonzero(chosen.any(axis=(1, 2)))
        registration = refine(clean, registration.subset(used), workers, self.destretch, quick=True)
        own, upsample = filters_of(burst, clean, registration.indices), int(self.upsample)
        frames = AlignedFrames(clean, registration, own=own)
        pixels, errors = stack(frames, chosen[used], workers)
        if upsample > 1 or own:
            pixels, errors, finest = drizzle(
                frames, chosen[used], (pixels, errors), upsample, workers
            )
            notes += given(needless_upsampling(upsample, registration, finest))
        count = min(count, len(used))
        cards = {"SR_STACK": (count, "frames averaged in each region")}
        indices = registration.indices
        if count < len(indices):
            notes = [choice_note(count, len(burst)), *notes]
        step = self._step(burst, indices, *notes, cards=cards)
        shifts, warps = registration.shifts, linear_parts(registration)
        image = burst.image(
            pixels, indices, shifts, step, uncertainty=errors, warps=warps, upsample=upsample
        )
        errors = np.where(np.isnan(pixels), np.nan, errors / burst.unit_factor(int(indices[0])))
        return StackingResult(image, indices, shifts, count, errors.astype(np.float32))
