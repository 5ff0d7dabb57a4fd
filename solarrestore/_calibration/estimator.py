"""The dark and flat corrector."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from solarrestore._base.estimators import ImageEstimator
from solarrestore._calibration import checks, masters, sources
from solarrestore._calibration.correction import Correction
from solarrestore._calibration.drift import LEAST_DRIFT, LEAST_FRAMES, flat_from_drift
from solarrestore._calibration.masters import Clipping
from solarrestore._containers import Burst, Samples, Step, Yield, is_lazy, stand_in, unpack
from solarrestore._containers.samples import Name, for_each_channel
from solarrestore._kernels.frames import Array, FrameView, spread_sample
from solarrestore._kernels.threads import serial_blas
from solarrestore._warn import warn
from solarrestore.exceptions import CalibrationWarning

_SAMPLED_FRAMES = 3  # enough to see how many bits a camera uses
_MASTERS = "dark", "flat", "flat_dark"


class DarkFlatCorrector(ImageEstimator):
    """Correct raw frames for the camera, as ``(frame - dark) / flat``.

    Hot, dead and saturated pixels become missing. Frames that are left in their files are
    corrected only as they are read, so a restorer can follow in a pipeline at any size. For
    `Channels`, ``dark``, ``flat`` and ``flat_dark`` are dicts with an entry for each name.

    Parameters
    ----------
    dark : image, burst, path, list of paths, float or `~astropy.units.Quantity`, optional
        Exposures without light, as long as the frames'; they hold the bias too. A burst is
        averaged without its outliers. A number is a level that all pixels share.
    flat : image, burst, path, list of paths or "self", optional
        Exposures of even light. Their dark is taken off, and each is scaled to a mean of one.
        "self" finds the flat from each burst, if the Sun drifts across the detector; if it does
        not, a warning says so, and no flat is applied.
    flat_dark : image, burst, path, list of paths, float or `~astropy.units.Quantity`, optional
        The dark for ``flat``; by default ``dark``. Pass 0 for a flat that has none left in it.
    saturation : float or `~astropy.units.Quantity`, optional
        The raw value from which a pixel is saturated. By default it is the card ``SATURATE``, or
        the top of the converter, such as 4095, in frames of whole numbers.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    Attributes
    ----------
    dark_, flat_ : `~numpy.ndarray` or None
        The masters that `fit` combined, NaN at hot and dead pixels. Unfitted, after ``set_params``
        and for `Channels`, they are combined for each call.

    See Also
    --------
    SoftMorphFilter : Removes cosmic rays, which no dark holds.

    Examples
    --------
    >>> import numpy as np
    >>> from solarrestore import DarkFlatCorrector, simulate
    >>> sun = simulate.scene(64, random_state=0)
    >>> gain = np.random.default_rng(0).normal(1, 0.05, sun.shape)
    >>> corrector = DarkFlatCorrector(dark=100, flat=100 + 2000 * gain)
    >>> np.allclose(corrector.fit_transform(100 + sun * gain), sun * gain.mean())
    True
    """

    def __init__(
        self,
        *,
        dark: Any = None,
        flat: Any = None,
        flat_dark: Any = None,
        saturation: Any = None,
        n_jobs: int | None = -1,
    ) -> None:
        self.dark = dark
        self.flat = flat
        self.flat_dark = flat_dark
        self.saturation = saturation
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags

    def __setattr__(self, name: str, value: Any) -> None:
        # It works unfitted, so a new parameter must not be mixed with the masters of the old ones.
        if name in (*_MASTERS, "saturation"):
            self._forget()
        super().__setattr__(name, value)

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Combine the darks and the flats.

        Parameters
        ----------
        X : image, burst or list of bursts, optional
            Raw frames, which are only checked.
        y : ignored
            Accepted so that pipelines can pass it on.

        Returns
        -------
        self
        """
        self._check_setup()
        self._forget()
        for_each_channel(X, self._fit_channel)
        return self

    def _fit_channel(self, name: Name, X: Any) -> Any:
        if name is not None:  # a channel's masters are combined when it is corrected
            self._for_channel(name)
            return X
        bursts = [] if X is None else self._unpack(stand_in(X)).bursts
        if not self._is_by_channel:
            known = self._combined()
            for burst in bursts:
                known.check_match(burst)
            self.masters_, self.dark_, self.flat_ = known, known.offset.image, known.flat
        return X

    def transform(self, X: Any) -> Any:
        """Correct each frame.

        Parameters
        ----------
        X : image, burst or list of bursts
            Raw frames.

        Returns
        -------
        image, burst or list of bursts
            Of the same kind as ``X``, in floats. Any uncertainty is divided by the flat.
        """
        self._check_setup()
        # The states of a scan share their darks and flats, which are combined only once.
        correctors: dict[tuple[int, ...], DarkFlatCorrector] = {}

        def correct(name: Name, frames: Any) -> Any:
            if name is None:
                return self._corrected_frames(frames)
            parameters = self._for_channel(name)
            if parameters["dark"] is None and parameters["flat"] is None:
                return frames
            if (key := tuple(map(id, parameters.values()))) not in correctors:
                correctors[key] = type(self)(**self.get_params(deep=False) | parameters).fit()
            return correctors[key]._corrected_frames(frames)

        return for_each_channel(X, correct)

    def _corrected_frames(self, X: Any) -> Any:
        samples = self._unpack(stand_in(X))
        known = self.masters_ if hasattr(self, "masters_") else self._combined()
        for burst in samples.bursts:
            known.check_match(burst)
        if is_lazy(X):
            fitted = copy(self)
            fitted.masters_ = known  # so that no task combines them anew
            # Only the whole burst shows its drift, or the top of its converter.
            by_frame = self.saturation is not None and not self._flat_is_self
            return fitted._deferred("transform", X, Yield.FRAMES, by_frame=by_frame)
        with serial_blas():
            return samples.as_given([self._corrected(burst, known) for burst in samples.bursts])

    @property
    def _flat_is_self(self) -> bool:
        return isinstance(self.flat, str) and self.flat == "self"

    @property
    def _is_by_channel(self) -> bool:
        return any(isinstance(getattr(self, name), Mapping) for name in _MASTERS)

    def _forget(self) -> None:
        for name in "masters_", "dark_", "flat_":
            self.__dict__.pop(name, None)

    def _for_channel(self, channel: str) -> dict[str, Any]:
        return {name: sources.for_channel(name, getattr(self, name), channel) for name in _MASTERS}

    def _check_parameters(self) -> None:
        if self.dark is None and self.flat is None:
            raise ValueError("DarkFlatCorrector has nothing to correct with. Pass dark or flat.")
        if self.flat_dark is not None and (self.flat is None or self._flat_is_self):
            raise ValueError("flat_dark has no use without flats. Leave it out.")
        if sources.is_level(self.flat):
            raise TypeError(f"flat must be images, their files or 'self', not {self.flat!r}.")
        for name in "dark", "flat_dark":
            if sources.is_level(getattr(self, name)):
                sources.check_level(name, getattr(self, name))
        if self.saturation is not None:
            sources.check_level("saturation", self.saturation)

    def _unpack(self, X: Any) -> Samples:
        self._check_setup()
        if self._is_by_channel:
            raise TypeError("Darks and flats in dicts are for Channels. Pass this camera's alone.")
        samples = unpack(X)
        for burst in samples.bursts:
            sources.check_size(burst, "frames")
        return samples

    def _combined(self) -> "_Masters":
        dark = self._dark("dark")
        flats = None if self._flat_is_self else sources.opened("flat", self.flat)
        flat_dark = dark if self.flat_dark is None else self._dark("flat_dark")
        flat = None if flats is None else self._master_flat(flats, flat_dark)
        if dark.image is not None:
            dark.image[masters.hot_pixels(dark.image)] = np.nan
        return _Masters(dark, flats, flat, None if flat_dark is dark else flat_dark.description)

    def _dark(self, name: str) -> "_Dark":
        value = getattr(self, name)
        if (frames := sources.opened(name, value)) is None:
            return _Dark(name, level=0.0 if value is None else value)
        if np.isnan(image := masters.combined(frames, self._workers)).all():
            raise ValueError(f"All pixels of the {name} are missing. Check its files and masks.")
        return _Dark(name, frames, image)

    def _master_flat(self, flats: Burst, dark: "_Dark") -> Array:
        if self.flat_dark is None and checks.mark_of(flats.container(0).cards, "dark"):
            dark = _Dark(dark.name)
        if dark.frames is not None:
            checks.check_match(dark.frames, dark.name, flats, "the flat")
        offsets = dark.under(flats, "the flat", "Pass a flat_dark that is as long.")
        light = Correction(flats, offsets, 1.0, self._clipping(flats))
        levels = masters.levelled(light, flats.shape, len(flats))
        if not (levels > 0).all():
            raise ValueError(
                f"The flat's {flats.name(int(np.argmin(levels > 0)))} is saturated, or no brighter "
                f"than its {dark.name}. Check the files; if its dark is off already, pass "
                "flat_dark=0."
            )
        scaled = FrameView(flats.shape, len(flats), lambda i, at: light(i, at) / float(levels[i]))
        flat = masters.combined(scaled, self._workers)
        flat[masters.dead_pixels(flat)] = np.nan
        return flat / float(np.nanmean(flat, dtype=float))

    def _clipping(self, burst: Burst) -> Clipping:
        if self.saturation is not None:
            return Clipping(sources.level_for("saturation", self.saturation, burst))
        if stated := _stated_saturation(burst):
            return Clipping(stated)
        chosen = spread_sample(len(burst), _SAMPLED_FRAMES)
        return masters.converter_clipping([burst.frame(index) for index in chosen])

    def _corrected(self, burst: Burst, known: "_Masters") -> Any:
        if self.dark is not None:
            checks.check_raw(burst, "dark")
        if self.flat is not None:
            checks.check_raw(burst, "flat")
        dark = known.offset.under(burst, "the frames", "Take darks as long.")
        flat, clipping = known.flat, self._clipping(burst)
        checks.check_clipping(burst, clipping.level)
        if self._flat_is_self:
            light = FrameView(burst.shape, len(burst), Correction(burst, dark, 1.0, clipping))
            if (flat := flat_from_drift(light, self._workers)) is None:
                warn(
                    f"No flat is applied: flat='self' needs {LEAST_FRAMES} or more frames of a Sun "
                    f"that moves by {LEAST_DRIFT:g} pixels rms. Take flats, or let it drift.",
                    CalibrationWarning,
                )
        gain: Any = 1.0 if flat is None else 1 / flat
        correction = Correction(burst, dark, gain, clipping, self._workers.count)
        step = self._step(burst, known, flat is not None, clipping.level)
        return burst.rescaled(correction, gain, step)

    def _step(self, burst: Burst, known: "_Masters", has_flat: bool, saturation: float) -> Step:
        flat = "self" if self._flat_is_self and has_flat else sources.described(known.flats)
        settings = {"dark": known.offset.description, "flat": flat}
        settings |= {} if known.flat_dark is None else {"flat_dark": known.flat_dark}
        cards: dict[str, tuple[Any, str]] = {}
        if self.dark is not None:
            cards["SR_DARK"] = True, "the dark was subtracted"
        if has_flat:
            cards["SR_FLAT"] = True, "divided by the flat field"
        if _stated_saturation(burst):  # a raw value, which no longer describes these pixels
            cards["SATURATE"] = None, ""
        return Step(type(self).__name__, settings | {"saturation": saturation}, cards=cards)


@dataclass(frozen=True, eq=False)
class _Dark:
    """The frames that a parameter gave and their master, or else a level."""

    name: str
    frames: Burst | None = None
    image: Array | None = None
    level: Any = 0.0

    @property
    def description(self) -> Any:
        """What a header's history says of it."""
        level = self.level if hasattr(self.level, "unit") else float(self.level)
        return sources.described(self.frames) or level

    def under(self, burst: Burst, of: str, remedy: str) -> Any:
        """Return what to take off a burst, in its unit. Warn if they were not exposed alike."""
        if self.frames is None or self.image is None:
            return sources.level_for(self.name, self.level, burst)
        checks.check_exposure(self.frames, self.name, burst, of, remedy)
        return self.image * self.frames.conversion_to(burst)


@dataclass(frozen=True, eq=False)
class _Masters:
    """The dark, the flats and their master, and a description of any dark of their own."""

    offset: _Dark
    flats: Burst | None
    flat: Array | None
    flat_dark: Any

    def check_match(self, burst: Burst) -> None:
        """Raise an error unless they lie on a burst's pixels."""
        for name, frames in ("dark", self.offset.frames), ("flat", self.flats):
            if frames is not None:
                checks.check_match(frames, name, burst, "the frames")


def _stated_saturation(burst: Burst) -> float | None:
    stated = burst.container(0).cards.number("SATURATE") or 0
    return stated if stated > 1 else None  # else it is a flag
