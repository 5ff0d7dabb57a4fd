"""The pointing corrector."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import astropy.units as u
import numpy as np

from solarrestore._base.checks import is_blank
from solarrestore._base.estimators import ImageEstimator
from solarrestore._containers import Burst, Nesting, Samples, Step, stand_in, unpack, wrap
from solarrestore._containers.axes import check_exposures
from solarrestore._containers.classes import is_a
from solarrestore._containers.layouts import ListBurst
from solarrestore._containers.samples import named
from solarrestore._containers.scan_cubes import is_scan, is_scan_series, with_sky_of
from solarrestore._containers.series import as_series, by_channel
from solarrestore._kernels.frames import Array, whole
from solarrestore._kernels.threads import serial_blas
from solarrestore._pointing.detail import Reference
from solarrestore._pointing.geometry import Pose, Viewpoint, seen_from
from solarrestore._pointing.headers import (
    Header,
    are_same,
    headers_of,
    pose_of,
    sky_to_pixels,
    viewpoint,
)
from solarrestore._pointing.matching import Match, find_match
from solarrestore._pointing.result import PointingResult, result_of
from solarrestore._warn import naming_burst, quietly, warn
from solarrestore.exceptions import QualityWarning
from solarrestore.io import read

# A header may be off by so many arcseconds, which is more than a telescope's pointing model is, or
# by this share of a wide field.
_REACH, _REACH_OF_FIELD = 60.0, 0.25
_GRANULE_LIFE = 600  # seconds
_PROCESSING = "SPATIAL-COORDINATE-CORRECTION"  # SOLARNET's name for this step
_UNLIKE = (
    "The channel does not hold its images as the first one does. Give all channels as many images, "
    "in the same kind of container."
)


class PointingCorrector(ImageEstimator):
    """Find an image's position, angle, parity and exact scale against an image from space.

    Only the coordinates change: the pixels, the mask and the uncertainty stay bit for bit. The
    reference is seen as the image's observer would have seen it at the image's time, after the
    Sun's rotation. If the image is not found there, it stays as it is, with a
    `~solarrestore.exceptions.QualityWarning`.

    The header's position may be off by 60 arcseconds and its scale by 6%. Its angle and parity are
    not used. If it has only a scale, or ``SR_POINT = 'unknown'``, all of the reference is searched.

    Images of a series that share one WCS get one correction, which is measured on the image nearest
    in time to the reference, unless that is blank or `SeriesAligner` could not track it. A dict of
    channels, or a list of them, is corrected by its first.

    Parameters
    ----------
    reference : `~sunpy.map.GenericMap` or path
        An image that shows the same features within minutes of the same time, such as HMI's
        continuum for the photosphere. It may be a cut-out.
    n_jobs : int or None, default -1
        The number of threads; -1 is all cores. It changes no result.

    See Also
    --------
    SeriesAligner : Gives a series one WCS.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import sunpy.map
    >>> from astropy.coordinates import SkyCoord
    >>> from solarrestore import PointingCorrector, simulate
    >>> place = SkyCoord(
    ...     200, 100, unit="arcsec", frame="helioprojective", obstime="2024-05-10", observer="earth"
    ... )
    >>> def on_sky(data):
    ...     scale = [0.2, 0.2] * u.arcsec / u.pix
    ...     return sunpy.map.Map(data, sunpy.map.make_fitswcs_header(data, place, scale=scale))
    >>> sun = simulate.scene(160, random_state=0)
    >>> image = on_sky(np.rot90(sun[28:92, 58:122]))
    >>> result = PointingCorrector(reference=on_sky(sun)).match(image)
    >>> result.matched, result.offset.round(1), result.angle.round()
    (True, <Quantity [ 2., -4.] arcsec>, <Quantity 90. deg>)
    """

    def __init__(self, *, reference: Any = None, n_jobs: int | None = -1) -> None:
        self.reference = reference
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and the input. There is nothing to learn.

        Parameters
        ----------
        X : image, series or list of series
            The images.
        y : ignored
            Accepted so that pipelines can pass it on.

        Returns
        -------
        self
        """
        name, first = next(iter(_channels(X).items()))
        with named(name):
            self._unpack(first)
        return self

    def transform(self, X: Any) -> Any:
        """Correct the coordinates of each image.

        Parameters
        ----------
        X : image, series or list of series
            A Map, NDData, CCDData or NDCube, a list of them, a `~sunpy.map.MapSequence` or a cube.

        Returns
        -------
        image, series or list of series
            Of the input's kind.
        """
        return self._corrected(X, is_single=False)[0]

    def match(self, image: Any) -> PointingResult:
        """Correct the coordinates of one image, and keep what was found.

        Parameters
        ----------
        image : image or series
            One image, or a series whose images share one WCS.

        Returns
        -------
        `PointingResult`
        """
        corrected, (correction,) = self._corrected(image, is_single=True)
        return result_of(corrected, correction.match, correction.header.pose)

    def _check_parameters(self) -> None:
        is_path = isinstance(self.reference, str | os.PathLike)
        if not (is_path or is_a(self.reference, "sunpy.map", "GenericMap")):
            raise (ValueError if self.reference is None else TypeError)(
                f"reference must be a sunpy Map or the path of one, but is "
                f"{type(self.reference).__name__}. Pass an image from space of about the same "
                "time, such as HMI's continuum."
            )

    def _unpack(self, X: Any) -> Samples:
        self._check_setup()
        samples = unpack(stand_in(X))
        for series in samples.bursts:
            headers_of(series, None)
            if series.is_cube:
                check_exposures(series, type(self).__name__)
        return samples

    def _corrected(self, X: Any, is_single: bool) -> tuple[Any, list["_Correction"]]:
        """Return the input with new coordinates, and the corrections that were measured."""
        samples: dict[Any, Samples] = {}
        channels = _channels(X)
        for name, images in channels.items():
            if not (samples and (is_scan(images) or is_scan_series(images))):
                with named(name):
                    samples[name] = self._unpack(images)
                    if len({len(each.bursts) for each in samples.values()}) > 1:
                        raise ValueError(_UNLIKE)
        reference = _ReferenceMap(self.reference)
        first, *others = samples
        results: dict[Any, list[Any]] = {name: [] for name in samples}
        measured: list[_Correction] = []
        for index, series in enumerate(samples[first].bursts):
            with serial_blas(), naming_burst(index, len(samples[first].bursts)):
                with named(first):
                    headers = headers_of(series, reference.date)
                    groups = _sharing_coordinates(headers)
                    if is_single and (len(groups) > 1 or samples[first].nesting is Nesting.BURSTS):
                        raise ValueError(
                            "match takes one image, or a series that shares one WCS, but these "
                            "have several. Loop over them, or use transform."
                        )
                    corrections: dict[int, _Correction] = {}
                    for group in groups:
                        measured.append(self._measure(series, headers, group, reference))
                        corrections |= dict.fromkeys(group, measured[-1])
                    results[first].append(_applied(series, headers, corrections))
                for name in others:
                    with named(name):
                        follower = samples[name].bursts[index]
                        results[name].append(_following(follower, headers, corrections))
        made = {name: samples[name].as_given(results[name]) for name in samples}
        is_moved = any(correction.match.is_sure for correction in measured)
        made = {
            name: made[name] if name in made else _scans_following(scans, made[first], is_moved)
            for name, scans in channels.items()
        }
        return made if isinstance(X, dict) else as_series(made), measured

    def _measure(
        self, series: Burst, headers: list[Header], group: list[int], reference: "_ReferenceMap"
    ) -> "_Correction":
        """Return the correction of some images that share one WCS."""
        index, header, time = _best_moment(series, headers, group, reference.date)
        name = "The image" if len(series) == 1 else f"The series' {series.name(index)}"
        # A cube states its observer for one time. Stonyhurst coordinates change little after that.
        observer = header.observer.frame.replicate(obstime=time)
        view = viewpoint(observer, time)
        reach = max(_REACH, _REACH_OF_FIELD * header.pose.scale * max(header.shape))
        reach = reach if header.is_pointed else np.inf
        pixels, seen = series.frame(index), reference.seen_from(view)
        match = find_match(pixels, header.pose, reach, seen, self._workers)
        seconds = abs(view.seconds_until(reference.viewpoint))
        _warn_of_doubts(name, match, header, seconds, reach)
        return _Correction(header, match, time, reference.name)


class _ReferenceMap:
    """The reference, read and checked."""

    def __init__(self, given: Any) -> None:
        self._map = read(given) if isinstance(given, str | os.PathLike) else given
        is_map = is_a(self._map, "sunpy.map", "GenericMap")
        header = Header(wrap(self._map), None) if is_map else None
        if header is None or not (header.is_pointed and header.scale and header.is_dated):
            raise ValueError(
                "The reference must be one image with helioprojective coordinates and a date, but "
                "lacks some of that. Pass a Map with its mission's header, such as HMI's continuum."
            )
        self._container, self.date = header.container, header.date
        self._wcs = header.container.wcs
        self.viewpoint = viewpoint(header.observer, self.date)
        with quietly():
            self._radius = float(self._map.rsun_meters.to_value(u.m))
            self.name = f"{self._map.instrument or 'a Map'} of {self.date.utc.isot}"

    @cached_property
    def _pixels(self) -> Array:
        return self._container.pixels(whole(self._container.data.shape))

    def seen_from(self, view: Viewpoint) -> Reference:
        """Return it as another observer would have seen it, at another time."""

        def locate(points: Array) -> Array:
            return sky_to_pixels(self._wcs, seen_from(points, view, self.viewpoint, self._radius))

        scale = pose_of(self._wcs, self._container.data.shape).scale
        scale *= self.viewpoint.distance / view.distance
        return Reference(self._pixels, locate, scale, view.limb(self._radius))


@dataclass(frozen=True)
class _Correction:
    """The ``match`` of an image with some ``header``, taken at ``time``, to a named reference."""

    header: Header
    match: Match
    time: Any
    reference: str

    def applied_to(self, other: Header) -> Any:
        """Return an image of the same series with the same correction, or unchanged without one."""
        if (fit := self.match.fit) is None or not self.match.is_sure:
            return other.unchanged()
        if other.scale is None and other.shape == self.header.shape:
            pose = fit.pose
        else:
            pose = other.pose.corrected(self.header.pose, fit.pose)
        return other.placed(pose, self._step(fit.pose, fit.corner_error(other.shape)))

    def _step(self, pose: Pose, error: float) -> Step:
        west, north = pose.center - self.header.pose.center
        note = (
            f"The centre moved by {west:.3f}, {north:.3f} arcsec. The angle is "
            f"{np.rad2deg(pose.angle):.3f} deg{', mirrored' * pose.mirrored}, and a pixel is "
            f"{pose.scale:.6g} arcsec."
        )
        cards = {
            "SR_PSIG": (round(self.match.significance, 1), "significance of the pointing's match"),
            "SR_PERR": (float(f"{error:.2g}"), "[arcsec] its error in a corner of the field"),
            "SR_PDATE": (self.time.utc.isot, "time at which the pointing was measured"),
        }
        parameters = {"reference": self.reference}
        return Step("PointingCorrector", parameters, (note,), cards, _PROCESSING)


def _channels(X: Any) -> dict[Any, Any]:
    """Return each channel's images, of one dict or a list of them."""
    if isinstance(X, dict) and not X:
        raise ValueError("The dict of channels is empty. Give it at least one image.")
    return X if isinstance(X, dict) else by_channel(X)


def _sharing_coordinates(headers: list[Header]) -> list[list[int]]:
    """Return the indices of the images that have each WCS."""
    groups: list[list[int]] = []
    for index, header in enumerate(headers):
        pose = header.pose
        for group in groups:
            first = headers[group[0]]
            is_alike = first.shape == header.shape and first.is_pointed == header.is_pointed
            if is_alike and are_same(first.pose, pose, header.shape):
                group.append(index)
                break
        else:
            groups.append([index])
    return groups


def _moments(
    series: Burst, headers: list[Header], group: list[int]
) -> Iterator[tuple[int, Header, Any]]:
    """Yield the index, the header and the time of each image in a group."""
    from astropy.time import Time  # slow to load

    if series.is_cube and (times := series.frame_times()) is not None:
        yield from ((index, headers[0], time) for index, time in enumerate(Time(times)))
    else:
        yield from ((index, headers[index], headers[index].date) for index in group)


def _best_moment(
    series: Burst, headers: list[Header], group: list[int], date: Any
) -> tuple[int, Header, Any]:
    """Return the one of `_moments` that is nearest to a date, among the images that can serve."""

    def rank(moment: tuple[int, Header, Any]) -> tuple[bool, bool, float]:
        _, header, time = moment
        # Where the aligner only guessed an image's place, its correction would not suit the others.
        is_guessed = header.container.cards.number("SR_TRACK") == 0
        return is_guessed, not header.is_dated, abs((time - date).sec)

    ranked = sorted(_moments(series, headers, group), key=rank)
    return next((one for one in ranked if not is_blank(series.frame(one[0]))), ranked[0])


def _following(series: Burst, first: list[Header], corrections: dict[int, _Correction]) -> Any:
    """Return a further channel with the first one's corrections, and its dates if it has none."""
    if len(headers := headers_of(series, None)) != len(first):
        raise ValueError(_UNLIKE)
    pairs = zip(headers, first, strict=True)
    dated = [Header(own.container, leader.date) for own, leader in pairs]
    return _applied(series, dated, corrections)


def _scans_following(scans: Any, images: Any, is_moved: bool) -> Any:
    """Return a scan, or a list of them, with the coordinates of the first channel's images."""
    if not is_scan(scans):
        return [_scans_following(*pair, is_moved) for pair in zip(scans, images, strict=True)]
    note = "Took the first channel's corrected coordinates."
    step = Step("PointingCorrector", {}, (note,), processing=_PROCESSING)
    return with_sky_of(scans, images, step if is_moved else None)


def _applied(series: Burst, headers: list[Header], corrections: dict[int, _Correction]) -> Any:
    """Return a series of the same kind, with each container's correction."""
    images = [corrections[index].applied_to(header) for index, header in enumerate(headers)]
    return images[0] if series.is_cube else cast(ListBurst, series).collected(images)


def _warn_of_doubts(name: str, match: Match, header: Header, seconds: float, reach: float) -> None:
    if not header.is_dated:
        warn(
            f"{name} has no time, so the reference's is taken. The Sun turns by up to 0.16 arcsec "
            "a minute: set DATE-OBS.",
            QualityWarning,
        )
    elif seconds > _GRANULE_LIFE:
        warn(
            f"{name} is {seconds / 60:.0f} minutes from the reference, so granulation cannot "
            "match, and spots have moved on their own. Use a reference that is nearer in time.",
            QualityWarning,
        )
    if not match.is_sure:
        wider = (
            f" If the header may be over {reach:.0f} arcsec off, set SR_POINT = 'unknown' in it."
            if np.isfinite(reach)
            else ""
        )
        warn(
            f"{name} was not found in the reference, so its coordinates stay as they were. The "
            f"best likeness has a significance of {match.significance:.1f}, and needs "
            f"{match.needed:.1f}. Check the pixel scale, and that the reference shows the same "
            f"features at the same time.{wider}",
            QualityWarning,
        )
