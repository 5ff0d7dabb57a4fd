"""The series aligner."""

import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import astropy.units as u
import numpy as np

from solarrestore._base.checks import given
from solarrestore._base.estimators import BurstEstimator
from solarrestore._base.exposures import uneven_exposures
from solarrestore._containers import Burst, Nesting, Step, Yield
from solarrestore._containers.axes import check_exposures
from solarrestore._containers.samples import Sample, first_channel, named
from solarrestore._containers.series import (
    as_series,
    by_channel,
    image_times,
    is_dict_series,
    stated_angles,
)
from solarrestore._kernels.frames import Array, Frames, FrameView, whole
from solarrestore._kernels.threads import serial_blas
from solarrestore._parameters import check_flag, check_number, check_quantity
from solarrestore._registration import Mending, PaddingSearch
from solarrestore._registration.correlation import Correlator
from solarrestore._registration.field_stop import find_stop
from solarrestore._series import sharpness
from solarrestore._series.motions import Motions, find_motions
from solarrestore._series.result import SeriesResult, Steadying, followers
from solarrestore._warn import warn
from solarrestore.exceptions import QualityWarning, SolarRestoreWarning, SpoiltFrameWarning

# The default window in images, which leaves a tenth of the seeing's steps from one to the next.
# But it is at most a granule's life in seconds, since the Sun itself changes in that time.
_WINDOW, _LONGEST_WINDOW = 15, 600
_MOST_NAMED = 8  # images, in a warning
_SAME_EXPOSURE = 0.01  # a shutter's own scatter stays below this share


class SeriesAligner(BurstEstimator):
    """Steady a time series, and keep the Sun's own flows and waves.

    It takes out the telescope's drift and jitter, the field's rotation, and the distortion that
    the seeing leaves in each image. Part of the Sun is followed as it rotates; a whole disc is held
    by its limb. Each image is resampled once, onto the mean of the images' grids, and all get one
    WCS. Masks and uncertainties move with the pixels.

    A series is a list of images, a `~sunpy.map.MapSequence` or a cube. A list of dicts, as the
    deconvolver makes of `Channels`, is aligned by its first channel.

    Parameters
    ----------
    window : `~astropy.units.Quantity`, str or int, optional
        A duration, such as ``"4 min"``, or a count of images. Distortion that comes and goes
        faster is the seeing's, and slower is the Sun's. Of a motion with just this period half is
        kept, and of one with twice this period 94%. By default it is 15 images, but at most 10
        minutes.
    normalize : bool, default True
        Whether to divide out the sky's transparency. That takes any change of the whole field's
        brightness, such as a flare's light curve. Signed data are left as they are.
    match_resolution : bool, default False
        Whether to give each image its neighbours' power spectrum, so that the sharpness does not
        flicker. This softens the best images.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    See Also
    --------
    FrameAligner : For the frames of one burst, in which the Sun does not change.
    PointingCorrector : Places the series on the sky.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import SeriesAligner, simulate
    >>> sun = simulate.scene(96, random_state=0)
    >>> images = [np.roll(sun, step, axis=1) for step in (0, 3, -1, 2)]
    >>> SeriesAligner().align(images).shifts[:, 1].round(1)
    array([-1.,  2., -2.,  1.])
    """

    _yields = Yield.FRAMES

    def __init__(
        self,
        *,
        window: Any = None,
        normalize: bool = True,
        match_resolution: bool = False,
        n_jobs: int | None = -1,
    ) -> None:
        self.window = window
        self.normalize = normalize
        self.match_resolution = match_resolution
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and the input. There is nothing to learn.

        Parameters
        ----------
        X : series or list of series
            The images.
        y : ignored
            Accepted so that pipelines can pass it on.

        Returns
        -------
        self
        """
        return super().fit(first_channel(X) if is_dict_series(X) else X)

    def transform(self, X: Any) -> Any:
        """Steady each series.

        Parameters
        ----------
        X : series or list of series
            The images.

        Returns
        -------
        series or list of series
            Of the input's kind, with as many images and in the same order.
        """
        return self.align(X).images if is_dict_series(X) else super().transform(X)

    def align(self, series: Any) -> SeriesResult:
        """Steady one series, and keep the motions that were found.

        Parameters
        ----------
        series : series
            The images.

        Returns
        -------
        `SeriesResult`
        """
        (name, first), *others = by_channel(series).items()
        with serial_blas():
            with named(name):
                images = self._unpack(first).only("A series", Nesting.BURST)
                steadying, mending = self._measure(images)
                steady = {name: steadying.series(images, mending, self._workers)}
            steady |= followers(steadying, dict(others), self._workers)
        return SeriesResult(as_series(steady), image_times(images), steadying, self._workers)

    @property
    def _processing(self) -> str:
        return "SPATIAL-ALIGNMENT,DESTRETCHING"

    def _check_parameters(self) -> None:
        check_flag("normalize", self.normalize)
        check_flag("match_resolution", self.match_resolution)
        if isinstance(self.window, numbers.Real):
            check_number("window", self.window, 2)
        else:
            check_quantity("window", self.window, u.s, "5 min")

    def _check_burst(self, burst: Burst) -> None:
        super()._check_burst(burst)
        check_exposures(burst, type(self).__name__)

    def _transform(self, sample: Sample) -> Any:
        steadying, mending = self._measure(sample.burst)
        return steadying.series(sample.burst, mending, self._workers)

    def _clock(self, images: Burst) -> tuple[Array, float]:
        """Return the images' times and the window, both in units of the usual cadence."""
        times, cadence = np.arange(len(images), dtype=float), None
        dates = image_times(images)
        if dates is not None and len(np.unique(dates)) == len(dates):
            seconds = (dates - dates.min()) / np.timedelta64(1, "s")
            cadence = float(np.median(np.diff(np.sort(seconds))))
            times = seconds / cadence
        if self.window is None:
            return times, min(_WINDOW, _LONGEST_WINDOW / cadence) if cadence else _WINDOW
        if isinstance(self.window, numbers.Real):
            return times, float(self.window)
        if cadence is None:
            raise ValueError(
                f"window={self.window!r} is a duration, but the images do not each have a time of "
                "their own. Give a count of images."
            )
        return times, float(check_quantity("window", self.window, u.s, "5 min") or 0) / cadence

    def _measure(self, images: Burst) -> tuple[Steadying, Mending]:
        times, window = self._clock(images)
        order, workers = np.argsort(times), self._workers
        unpadded = PaddingSearch(images)
        mending = Mending(stop=find_stop(unpadded, Correlator(images.shape)))
        frames = _in_order(mending.applied_to(unpadded), order)
        motions = find_motions(frames, times[order], window, stated_angles(images)[order], workers)
        if motions.is_blank and all(np.isnan(images.frame(i)).all() for i in range(len(images))):
            raise ValueError("There is nothing to align: frame 0 is all missing, like the rest.")
        gains, filters = np.ones(len(images)), None
        notes = [f"Took out the distortion that is faster than {window:.3g} images."]
        notes += ["Held the limb."] * motions.holds_limb
        if self.normalize and motions.gains is None:
            notes.append("The data are signed, so they were not normalised.")
        elif self.normalize and motions.gains is not None:
            gains = motions.gains
            notes += given(_exposure_warnings(images))
        if self.match_resolution:
            filters = self._filters(frames, motions)[np.argsort(order)]
        motions = motions.in_order_of(order)
        _warn_of_losses(images, motions)
        parameters = self._recorded_parameters()
        step = Step(type(self).__name__, parameters, tuple(notes), processing=self._processing)
        steadying = Steadying(images.shape, motions, gains[np.argsort(order)], filters, step)
        return steadying, replace(mending, cuts=unpadded.cuts)

    def _filters(self, frames: Frames, motions: Motions) -> Array:
        """Return each image's gain on each ring of frequency."""

        def powers(index: int) -> Array:
            gain = 1 if motions.gains is None else float(motions.gains[index])
            return sharpness.ring_powers(frames.read(index, whole(frames.shape)) / gain)

        found = np.array(list(self._workers.map(powers, range(len(frames)), "Matching")))
        return sharpness.matching_gains(found, motions.tracked)


def _in_order(frames: Frames, order: Array) -> Frames:
    return FrameView(frames.shape, len(order), lambda at, window: frames.read(order[at], window))


def _exposure_warnings(images: Burst) -> Iterator[Warning]:
    if span := uneven_exposures(images, range(len(images)), _SAME_EXPOSURE):
        yield SolarRestoreWarning(
            f"The exposure times range {span}, and the normalisation has evened that out too. Do "
            "not divide the results by them, or else set normalize=False."
        )


def _warn_of_losses(images: Burst, motions: Motions) -> None:
    def listed(indices: Any) -> str:
        names = ", ".join(images.name(int(index)) for index in indices[:_MOST_NAMED])
        return names + f" and {len(indices) - _MOST_NAMED} more" * (len(indices) > _MOST_NAMED)

    lost = np.flatnonzero(~motions.tracked)
    if len(lost) == len(images) and not motions.is_blank:
        warn(
            "No image of the series resembles its neighbours, so none could be aligned. Use a "
            "shorter cadence, or a field with a lasting feature such as a spot.",
            QualityWarning,
        )
    elif 0 < len(lost) < len(images):
        warn(
            f"Not aligned, for lack of anything in common with their neighbours: {listed(lost)}. "
            "They stay in the series; look at them, and leave them out if they are spoilt.",
            SpoiltFrameWarning,
        )
    if motions.breaks:
        warn(
            f"The Sun was lost before {listed(motions.breaks)}, as after a long gap or a move to "
            "another target. The pointing is taken to have stayed, so measure no motion across it.",
            QualityWarning,
        )
