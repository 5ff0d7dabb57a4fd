"""The dark and flat corrector."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from solarrestore._base.estimators import ImageEstimator
from solarrestore._calibration import checks, marks, masters, orientation, sources
from solarrestore._calibration.correction import Correction
from solarrestore._calibration.dark import Dark
from solarrestore._calibration.drift import LEAST_DRIFT, LEAST_FRAMES, flat_from_drift
from solarrestore._calibration.masters import Clipping
from solarrestore._calibration.scales import Sampled
from solarrestore._containers import Burst, Samples, Step, Yield, is_lazy, stand_in, unpack
from solarrestore._containers.samples import Name, for_each_channel
from solarrestore._kernels.frames import Array, Frames, FrameView, spread_sample
from solarrestore._kernels.threads import serial_blas
from solarrestore._warn import warn
from solarrestore.exceptions import CalibrationWarning

_SAMPLED_FRAMES = 3  # enough to see how many bits a camera uses
_NORMALISED = 2.0  # a flat with a lower mean was scaled to 1, and so has had its bias taken off
_MASTERS = "dark", "flat", "flat_dark"


class DarkFlatCorrector(ImageEstimator):
    """Correct raw frames for the camera, as ``(frame - dark) / flat``.

    Hot, dead and saturated pixels become missing. Frames that are left in their files are
    corrected only as they are read, so a restorer can follow in a pipeline at any size. For
    `Channels`, ``dark``, ``flat`` and ``flat_dark`` are dicts with an entry for each name.

    A master is turned upside down where the files say that it is stored so. A warning says if it
    fits only the other way up, is on another scale, or lacks a bias that the frames hold.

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
            known = self._combined(any(map(sources.is_mosaic, bursts)))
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
        known = self._masters_for(any(map(sources.is_mosaic, samples.bursts)))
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

    def _masters_for(self, as_mosaic: bool) -> "_Masters":
        """Return the fitted masters, unless their files must be read anew to suit the frames."""
        known: _Masters | None = getattr(self, "masters_", None)
        if known is None or (known.as_mosaic != as_mosaic and known.has_colors):
            return self._combined(as_mosaic)
        return known

    def _combined(self, as_mosaic: bool) -> "_Masters":
        dark = self._dark("dark", as_mosaic)
        flats = None if self._flat_is_self else sources.opened("flat", self.flat, as_mosaic)
        flat_dark = dark if self.flat_dark is None else self._dark("flat_dark", as_mosaic)
        flat = None if flats is None else self._master_flat(flats, flat_dark)
        if dark.image is not None:
            dark.image[masters.hot_pixels(dark.image)] = np.nan
        description = None if flat_dark is dark else flat_dark.description
        return _Masters(dark, flats, flat, description, as_mosaic)

    def _dark(self, name: str, as_mosaic: bool) -> Dark:
        value = getattr(self, name)
        if (frames := sources.opened(name, value, as_mosaic)) is None:
            return Dark(name, level=0.0 if value is None else value)
        image = masters.combined(orientation.stored_alike(frames, frames), self._workers)
        if np.isnan(image).all():
            raise ValueError(f"All pixels of the {name} are missing. Check its files and masks.")
        marks.check_master(marks.marks_of(frames), name)
        return Dark(name, frames, image, source=Sampled(frames.frame(0), len(frames) == 1))

    def _master_flat(self, flats: Burst, dark: Dark) -> Array:
        done = marks.marks_of(flats)
        marks.check_master(done, "flat")
        if self.flat_dark is None and "dark" in done[0]:
            dark = Dark(dark.name)
        if dark.frames is not None:
            checks.check_match(dark.frames, dark.name, flats, "the flat")
        dark.check_exposure(flats, "the flat", "Pass a flat_dark that is as long.")
        light = self._light_of_flats(flats, dark)
        levels = masters.levelled(light.read, flats.shape, len(flats))
        if not (levels > 0).all():
            raise ValueError(
                f"The flat's {flats.name(int(np.argmin(levels > 0)))} is saturated, or no brighter "
                f"than its {dark.name}. Check the files, and that both are on one scale; if its "
                "dark is off already, pass flat_dark=0."
            )
        remedy = "Pass a flat_dark that was treated like the flat, or flat_dark=0 if none is left."
        dark.check_against(flats, done, flats.frame(0), "the flat", remedy)
        scaled = FrameView(
            flats.shape, len(flats), lambda index, at: light.read(index, at) / float(levels[index])
        )
        flat = masters.combined(scaled, self._workers)
        flat[masters.dead_pixels(flat)] = np.nan
        return flat / float(np.nanmean(flat, dtype=float))

    def _light_of_flats(self, flats: Burst, dark: Dark) -> Frames:
        """Return the flats without their dark, all the same way up."""
        offsets, clipping = dark.under(flats), self._clipping(flats)
        is_reversed = orientation.unlike_the_first(flats)
        corrections = {False: Correction(flats, offsets, 1.0, clipping)}
        if any(is_reversed):
            reversed_offsets = np.broadcast_to(offsets, flats.shape)[::-1]
            corrections[True] = Correction(flats, reversed_offsets, 1.0, clipping)
        light = FrameView(flats.shape, len(flats), lambda i, at: corrections[is_reversed[i]](i, at))
        return orientation.stored_alike(light, flats)

    def _clipping(self, burst: Burst) -> Clipping:
        if self.saturation is not None:
            return Clipping(sources.level_for("saturation", self.saturation, burst))
        if stated := _stated_saturation(burst):
            return Clipping(stated)
        chosen = spread_sample(len(burst), _SAMPLED_FRAMES)
        return masters.converter_clipping([burst.frame(index) for index in chosen])

    def _corrected(self, burst: Burst, known: "_Masters") -> Any:
        clipping = self._clipping(burst)
        self._check_frames(burst, known, clipping)
        dark, flat = known.offset.under(burst), known.flat_for(burst)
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

    def _check_frames(self, burst: Burst, known: "_Masters", clipping: Clipping) -> None:
        """Raise an error or warn, if the headers or the pixels show that a master does not suit."""
        done = marks.marks_of(burst)
        for kind in "dark", "flat":
            if getattr(self, kind) is not None:
                marks.check_raw(burst, done, kind)
        known.offset.check_exposure(burst, "the frames", "Take darks as long.")
        checks.check_clipping(burst, clipping.level)
        frame = _brightest_frame(burst)
        remedy = "Pass both raw, or take the bias from both and keep the cards that say so."
        known.offset.check_against(burst, done, frame, "the frames", remedy)
        if known.flats is None or (flat := known.flat_for(burst)) is None:
            return
        light = frame - known.offset.under(burst)
        orientation.check_way_up(flat, known.flats, "flat", light, burst, "the frames")
        if self.dark is None:
            self._check_without_dark(known.flats, done)

    def _check_without_dark(self, flats: Burst, done: list[marks.Marks]) -> None:
        """Warn if another program took the bias from only one of the flat and the frames."""
        of_flat = marks.marks_in(flats.container(0).cards)
        from_flat, from_frames = marks.offsets_taken(of_flat), marks.offsets_taken(done[0])
        is_raw = not of_flat and self.flat_dark is None
        if from_flat and not all(done):
            marks.check_bias(from_flat, "flat", done, "the frames", "Pass a dark, or dark=0.")
        elif from_frames and is_raw and np.nanmean(flats.frame(0)) > _NORMALISED:
            remedy = "Pass a flat_dark, or flat_dark=0 if the flat has none left."
            marks.check_bias(from_frames, "frames", [of_flat], "the flat", remedy)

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
        notes = tuple(
            f"The {name} is stored the other way up, and was turned."
            for name, frames in known.bursts.items()
            if orientation.needs_turning(frames, burst)
        )
        done = ["DARK-SUBTRACTION"] * (self.dark is not None) + ["FLATFIELDING"] * has_flat
        settings["saturation"] = saturation
        return Step(type(self).__name__, settings, notes, cards, ",".join(done))


@dataclass(frozen=True, eq=False)
class _Masters:
    """The dark, the flats and their master, and a description of any dark of their own."""

    offset: Dark
    flats: Burst | None
    flat: Array | None
    flat_dark: Any
    as_mosaic: bool

    @property
    def bursts(self) -> dict[str, Burst]:
        """The frames of the dark and of the flat, where those were given."""
        given = {"dark": self.offset.frames, "flat": self.flats}
        return {name: frames for name, frames in given.items() if frames is not None}

    @property
    def has_colors(self) -> bool:
        """Whether a colour camera took them."""
        return any(sources.is_mosaic(x) or x.is_interpolated for x in self.bursts.values())

    def flat_for(self, burst: Burst) -> Array | None:
        """Return the master flat, the same way up as a burst."""
        if self.flats is None or self.flat is None:
            return None
        return orientation.turned_to_match(self.flat, self.flats, burst)

    def check_match(self, burst: Burst) -> None:
        """Raise an error unless they lie on a burst's pixels."""
        for name, frames in self.bursts.items():
            checks.check_match(frames, name, burst, "the frames")
            orientation.check_one_order(burst, frames, name)


def _brightest_frame(burst: Burst) -> Array:
    """Return one of a few frames, and not one that is black or under cloud."""
    frames = (burst.frame(index) for index in spread_sample(len(burst), _SAMPLED_FRAMES))
    return max(frames, key=lambda frame: float(np.nansum(frame, dtype=float)))


def _stated_saturation(burst: Burst) -> float | None:
    stated = burst.container(0).cards.number("SATURATE") or 0
    return stated if stated > 1 else None  # else it is a flag
