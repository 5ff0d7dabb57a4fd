"""What the estimators have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import deepcopy
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from solarrestore._base.color import joined
from solarrestore._base.scoring import held_out_error, mean_over_samples, to_be_judged
from solarrestore._containers import (
    Burst,
    Nesting,
    Samples,
    Step,
    Yield,
    defer,
    is_lazy,
    stand_in,
)
from solarrestore._containers.axes import check_exposures
from solarrestore._containers.color import ColorBurst
from solarrestore._containers.samples import ChannelSamples, Sample, named, unpack_samples
from solarrestore._image_metrics.reference import rmse
from solarrestore._kernels.frames import Frames
from solarrestore._kernels.threads import Workers, serial_blas
from solarrestore._parameters import check_jobs
from solarrestore._registration import Camera, Survey, measure_camera, repeats, survey
from solarrestore._warn import naming_burst, warn
from solarrestore.exceptions import CalibrationWarning, SpoiltFrameWarning

Result = TypeVar("Result", bound=Any)


def turn_back(burst: Burst, surveyed: Survey) -> None:
    """Tell a burst, and the user, of any frames that its survey's mending turns back."""
    burst.turned_back = surveyed.mending.turned
    if burst.turned_back:
        warn(
            f"{_turned(burst, surveyed)} They were turned back. Split the burst there if the Sun "
            "changed meanwhile."
        )


def _turned(burst: Burst, surveyed: Survey) -> str:
    turned = surveyed.mending.turned
    return (
        f"{len(turned)} frame(s) from {burst.name(min(turned))} on are turned by half a circle, as "
        "after a meridian flip."
    )


def warn_of_pattern(camera: Camera) -> None:
    """Say so if a camera's frames need darks and flats."""
    if camera.needs_calibration:
        warn(
            f"The frames hold a pattern that is fixed on the detector, of {camera.fixed:.3g} "
            f"rms beside noise of {camera.noise:.3g}. Its fine part was filtered out. Darks "
            "and flats would give a truer image: see DarkFlatCorrector, or --dark and --flat.",
            CalibrationWarning,
        )


class ImageEstimator(TransformerMixin, BaseEstimator, ABC):
    """An estimator of images, which works unfitted."""

    n_jobs: int | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @abstractmethod
    def _check_parameters(self) -> None:
        """Raise an error if a parameter is bad."""

    @abstractmethod
    def _unpack(self, X: Any) -> Samples:
        """Check the parameters and the input, and take the input apart."""

    def _deferred(self, method: str, X: Any, kind: Yield, dtype: Any = None, **options: Any) -> Any:
        """Return a method's result for dask arrays, lazily. Without ``dtype``, it is of floats."""
        self._unpack(stand_in(X))
        floats = partial(np.result_type, np.float32)
        return defer(getattr(deepcopy(self), method), X, kind, dtype or floats, **options)

    def _rmse(self, X: Any, y: Any) -> float:
        axis = getattr(self, "channel_axis", None)
        results = to_be_judged(self, X)
        return mean_over_samples(partial(rmse, channel_axis=axis), results, X, y, axis)

    def _recorded_parameters(self) -> dict[str, Any]:
        """Return the parameters that a header records: all that can change a result."""
        return {key: value for key, value in self.get_params().items() if key != "n_jobs"}

    def _check_setup(self) -> None:
        self._check_parameters()
        _ = self._workers

    @property
    def _workers(self) -> Workers:
        return Workers(check_jobs(self.n_jobs), progress=True)


class BurstEstimator(ImageEstimator):
    """An estimator that turns each burst into another, or into an image."""

    _least_frames, _least_side, _yields = 2, 16, Yield.SOME_FRAMES
    _turns_back = True  # whether frames after a meridian flip are turned upright again
    _for_one_image = ""  # what the error adds for a user who has no burst
    _takes_channels = False  # if it does not, unpacking `Channels` raises an error that explains

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and the input. There is nothing to learn.

        Parameters
        ----------
        X : burst or list of bursts
            The frames.
        y : ignored
            Accepted so that pipelines can pass it on.

        Returns
        -------
        self
        """
        self._unpack(stand_in(X))
        return self

    def transform(self, X: Any) -> Any:
        """Process each burst.

        Parameters
        ----------
        X : burst or list of bursts
            A burst is a list of images, a `~sunpy.map.MapSequence` or any 3-D container.

        Returns
        -------
        image or burst, or a list of them
            For each burst, a restorer gives an image and the others a burst, of the input's kind.
        """
        if is_lazy(X):
            return self._deferred("transform", X, self._yields, **self._lazy_options)
        samples, results = self._unpack(X), []
        for index, sample in enumerate(samples.each):
            with serial_blas(), naming_burst(index, len(samples.each)):
                results.append(self._for_sample(sample)._transform(sample))
        return (samples.as_images if self._yields is Yield.IMAGE else samples.as_bursts)(results)

    @property
    def _processing(self) -> str:
        """SOLARNET's name for what it does, or several with commas between them."""
        return ""

    @property
    def _channel_axis(self) -> int | None:
        return getattr(self, "channel_axis", None)

    @property
    def _lazy_options(self) -> dict[str, Any]:
        return {"channel_axis": self._channel_axis, "upsample": getattr(self, "upsample", 1)}

    def _for_sample(self, sample: Sample) -> Self:
        """Return the estimator for a sample, whose channels may overrule some of its settings."""
        return self

    @abstractmethod
    def _transform(self, sample: Sample) -> Any:
        """Return the new burst or channels, or their images."""

    def _unpack(self, X: Any) -> ChannelSamples:
        self._check_setup()
        samples = unpack_samples(X, self._channel_axis, self._takes_channels)
        if samples.nesting is Nesting.IMAGE:
            raise ValueError(
                f"{type(self).__name__} needs a burst, but got one image. Pass a list of frames, a "
                "MapSequence or a 3-D array with the frames along its first axis."
                + self._for_one_image
            )
        for sample in samples.each:
            estimator = self._for_sample(sample)
            with named(sample.first.name):
                estimator._check_burst(sample.burst)
        return samples

    def _check_burst(self, burst: Burst) -> None:
        name = type(self).__name__
        if len(burst) < self._least_frames:
            raise ValueError(
                f"{name} needs at least {self._least_frames} frames, but got {len(burst)}. "
                "Pass a longer burst, or keep more frames."
                + self._for_one_image
                * (len(burst) == 1)
            )
        if min(burst.shape) < self._least_side:
            raise ValueError(
                f"{name} needs frames of at least {self._least_side} pixels a side, but these "
                f"are {burst.shape}. Pass a larger field, with the frames along the first axis."
            )

    def _survey(self, burst: Burst, workers: Workers | None = None) -> Survey:
        """Look at every frame, and warn of those that are left out or turned."""
        surveyed = survey(burst, workers or self._workers)
        self._leave_out(burst, surveyed.bad_frames)
        if self._turns_back:
            turn_back(burst, surveyed)
        elif surveyed.mending.turned:
            warn(f"{_turned(burst, surveyed)} They are left so; the restorers turn them back.")
        return surveyed

    def _leave_out(self, burst: Burst, bad: dict[int, str]) -> None:
        if (left := len(burst) - len(bad)) < self._least_frames:
            raise ValueError(
                f"{type(self).__name__} has too few usable frames ({left} of {len(burst)}): "
                f"{burst.listed(bad)}. Check the frames and their masks."
            )
        if bad:
            warn(f"Left out of the burst: {burst.listed(bad)}.", SpoiltFrameWarning)

    def _step(
        self,
        burst: Burst,
        used: Any,
        *notes: str,
        cards: Mapping[str, tuple[Any, str]] | None = None,
    ) -> Step:
        """Return the header's record of this estimator's work on some of a burst's frames."""
        frames = f"Used {len(used)} of {len(burst)} frames"
        frames += "." if len(used) == len(burst) else f": {' '.join(map(str, used))}."
        parameters, notes = self._recorded_parameters(), (frames, *notes)
        return Step(type(self).__name__, parameters, notes, cards or {}, self._processing)


class Restorer(BurstEstimator, Generic[Result]):
    """Turns each burst into one image."""

    _yields = Yield.IMAGE
    _for_one_image = " To sharpen one image whose PSF is known, use KnownPSFDeconvolver."

    def restore(self, burst: Any) -> Result:
        """Restore one burst, and keep what was found on the way.

        Parameters
        ----------
        burst : burst
            A list of images, a `~sunpy.map.MapSequence` or any 3-D container. The deconvolver also
            takes `Channels`.

        Returns
        -------
        `DeconvolutionResult`, `SpeckleResult`, `StackingResult` or `CausalARResult`
            The method's own kind of result, with the image as ``image``.
        """
        samples = self._unpack(burst)
        if samples.nesting is Nesting.BURSTS:
            raise ValueError(
                "restore takes one burst, but got a list of them. Loop, or use transform."
            )
        if self._channel_axis is not None:
            raise ValueError("restore takes one colour. Pass it alone, or use transform.")
        (sample,) = samples.each
        with serial_blas():
            return self._for_sample(sample)._restore(sample)

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the restoration's RMS error, or without a truth ``held_out_frames``.

        `~solarrestore.metrics.get_scorer` describes both. In a pipeline, pass ``scoring=``
        instead: this method would see only the frames that the earlier steps kept.

        Parameters
        ----------
        X : burst or list of bursts
            The frames.
        y : image or list of images, optional
            The truth for each burst.

        Returns
        -------
        float
        """
        return -(held_out_error(self, X) if y is None else self._rmse(X, y))

    def _check_burst(self, burst: Burst) -> None:
        super()._check_burst(burst)
        check_exposures(burst, type(self).__name__)

    def _transform(self, sample: Sample) -> Any:
        if not isinstance(burst := sample.burst, ColorBurst):
            return self._image(sample)
        images = [self._for_color(c)._image(Sample.of(burst.of_color(c))) for c in range(3)]
        return joined(images, burst.axis)

    def _survey(self, burst: Burst, workers: Workers | None = None) -> Survey:
        """Also count a repeated frame once: its copies would pass for a burst without noise."""
        surveyed = super()._survey(burst, workers)
        copies = repeats(burst, surveyed)
        if copies and len(surveyed.usable) - len(copies) >= self._least_frames:
            surveyed.bad_frames.update(dict.fromkeys(copies, "repeats an earlier one"))
            index, first = min(copies.items())
            warn(
                f"Left out of the burst: {len(copies)} frame(s) that repeat an earlier one, as "
                f"{burst.name(index)} does {burst.name(first)}. Check that the camera keeps up.",
                SpoiltFrameWarning,
            )
        return surveyed

    def _without_patterns(
        self, burst: Burst, surveyed: Survey, cutoff: float | None = None
    ) -> tuple[Frames, list[str]]:
        """Return the frames mended and without their camera's faults, and notes on all that."""
        camera = measure_camera(burst, surveyed, self._workers, cutoff, burst.is_interpolated)
        warn_of_pattern(camera)
        sizes = {"a fixed pattern": camera.fixed, "changing stripes": camera.changing}
        notes = [f"Filtered out {what} of {size:.3g} rms." for what, size in sizes.items() if size]
        return camera.removed_from(burst), [*surveyed.mending.notes, *notes]

    def _for_color(self, color: int) -> Self:
        """Return the estimator that restores red, green or blue."""
        return self

    def _image(self, sample: Sample) -> Any:
        return self._restore(sample).image

    @abstractmethod
    def _restore(self, sample: Sample) -> Result:
        """Return the result, with the restored image."""
