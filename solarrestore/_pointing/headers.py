"""Reads where an image's header says that it points, when and from where; and rewrites that."""

import re
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers import Burst, Container, Step, wrap
from solarrestore._containers.cards import Cards
from solarrestore._containers.classes import is_fits_wcs
from solarrestore._containers.coordinates import frame_wcs, low_level
from solarrestore._containers.kinds import Parts
from solarrestore._containers.layouts import ListBurst
from solarrestore._containers.optics import stated_pixel_scale
from solarrestore._containers.parts import copy_uncertainty, in_place_of, new_meta
from solarrestore._containers.stored import copied
from solarrestore._containers.times import middle_time, read_time
from solarrestore._kernels.frames import Array
from solarrestore._pointing.geometry import ARCSEC, Pose, Viewpoint, from_angles, to_angles
from solarrestore._warn import quietly

_AXES = ["custom:pos.helioprojective.lon", "custom:pos.helioprojective.lat"]
_DATES = ("DATE-AVG", "DATE-OBS", "DATE_OBS", "DATE-BEG")
_OBSERVER = ("HGLN_OBS", "HGLT_OBS", "CRLN_OBS", "CRLT_OBS", "DSUN_OBS")
_OF_AN_AXIS = r"C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA|RDER|SYER|NAME)"
# The cards of the image's two axes, those that repeat them, and every alternate WCS.
_STALE = re.compile(
    rf"{_OF_AN_AXIS}[12]|(PC|CD)(0*[12]_?0*[12])|PV[12]_\d+|L(ON|AT)POLE|CROTA?|[XY]CEN|FOV[XY]"
    rf"|({_OF_AN_AXIS}\d|(PC|CD|PV|PS)\d_\d+|L(ON|AT)POLE|WCSNAME|WCSAXES|CRDATE\d)[A-Z]"
    r"|SR_POINT|SR_SCALE"
)
_AT_EARTH = 1 * u.km  # an observer so near its centre is sunpy's assumption, and no telescope
_SAME = 1e-3  # pixels in a corner, within which two images have one WCS


def sky_to_pixels(wcs: Any, points: Array) -> Array:
    """Return the (column, row) at which a helioprojective FITS WCS has points of the sky."""
    degrees = np.rad2deg(to_angles(points))
    return np.stack(wcs.world_to_pixel_values(degrees[..., 0], degrees[..., 1]), axis=-1)


def is_helioprojective(wcs: Any) -> bool:
    """Tell whether a WCS has the longitude and the latitude on the sky, and no more."""
    return wcs is not None and list(low_level(wcs).world_axis_physical_types) == _AXES


def pose_of(wcs: Any, shape: tuple[int, int]) -> Pose:
    """Return the pose that a helioprojective WCS gives at an image's centre."""
    wcs, center = low_level(wcs), (np.array(shape[::-1]) - 1) / 2
    pixels = center + np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    world = zip(wcs.world_axis_units, wcs.pixel_to_world_values(*pixels.T), strict=True)
    points = from_angles(np.transpose([u.Unit(unit).to(u.rad, values) for unit, values in world]))
    return Pose(points[0], (points[1:3] - points[3:]).T / 2)


def are_same(one: Pose, other: Pose, shape: tuple[int, int]) -> bool:
    """Tell whether two poses put an image's pixels in the same places."""
    corners = np.array([[1, 1], [1, -1], [-1, 1]]) * shape[::-1] / 2
    return bool(np.abs(one.sky(corners) - other.sky(corners)).max() < _SAME * one.scale)


def viewpoint(observer: Any, time: Any) -> Viewpoint:
    """Return the viewpoint of an observer's coordinate at a time."""
    from sunpy.coordinates import HeliocentricInertial  # slow to load

    with quietly():
        inertial = observer.transform_to(HeliocentricInertial(obstime=observer.obstime))
        return Viewpoint(inertial.cartesian.xyz.to_value(u.m), float(time.unix_tai))


@dataclass(frozen=True, eq=False)
class Header:
    """What an image or a cube states. Without a date it takes the ``default_date``."""

    container: Container
    default_date: Any

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns."""
        rows, columns = self.container.data.shape[-2:]
        return rows, columns

    @cached_property
    def _wcs(self) -> Any:
        """The first frame's WCS, which for a container without one may be on its cards."""
        if self.container.wcs is not None:
            return frame_wcs(self.container.wcs, 0)
        cards = self.container.cards
        if cards.get("CRVAL1") is None or cards.get("CUNIT1") is None:
            return None
        names = (name for name in cards.names if _STALE.fullmatch(name))
        with quietly():
            return _as_map({name: cards.get(name) for name in names}, self.shape).wcs

    @cached_property
    def scale(self) -> float | None:
        """The arcseconds in a pixel. One that the user gave overrules the coordinates."""
        with quietly():
            stated = stated_pixel_scale(ListBurst([self.container], list))
        return self.container.cards.number("SR_SCALE") or (stated.value if stated else None)

    @cached_property
    def is_pointed(self) -> bool:
        """Whether it says where on the Sun the image lies."""
        cards = self.container.cards
        has_cards = any(cards.get(name) is not None for name in ("CRVAL1", "XCEN"))
        if cards.get("SR_POINT") == "unknown" or (self.container.wcs_in_header and not has_cards):
            return False
        return is_helioprojective(self._wcs)

    @cached_property
    def pose(self) -> Pose:
        """The pose that it states, or one at the centre of the disc."""
        if self.scale is None:
            raise ValueError(
                "The image has no pixel scale. Give the restorer pixel_scale='0.06 arcsec' (on the "
                "command line, --pixel-scale), or set CDELT1, CDELT2, CUNIT1 and CUNIT2 in its "
                "header. It may be a few percent off."
            )
        if not is_helioprojective(self._wcs):
            return Pose(np.zeros(2), self.scale * np.eye(2))
        pose = pose_of(self._wcs, self.shape)
        return pose.turned(0, self.scale / pose.scale)

    @cached_property
    def _stated(self) -> dict[str, Any]:
        """The cards for the date and the observer, and those that only the WCS has."""
        cards = self.container.cards
        stated = {name: cards.get(name) for name in (*_DATES, *_OBSERVER, "TIMESYS")}
        has_own_wcs = not self.container.wcs_in_header and self.container.wcs is not None
        if has_own_wcs and is_helioprojective(self._wcs):
            with quietly():
                place = self._wcs.pixel_to_world(0, 0)
            if (date := getattr(place, "obstime", None)) is not None:
                stated["DATE-OBS"] = stated["DATE-OBS"] or date.isot
            if hasattr(observer := getattr(place, "observer", None), "lon"):
                stated |= _observer_cards(observer)
        return {name: value for name, value in stated.items() if value is not None}

    @cached_property
    def _time(self) -> Any:
        """The middle of the exposure, or of a cube's first, as its clock read; or None."""
        time = middle_time(self.container.cards) or middle_time(Cards(self._stated))
        if time is None and self.container.data.ndim == 3:
            times = self.container.frame_times(np.arange(1))
            return None if times is None else times[0]
        return time

    @property
    def is_dated(self) -> bool:
        """Whether it says when the image was taken."""
        return self._time is not None

    @cached_property
    def _date_cards(self) -> dict[str, str]:
        """The cards that sunpy needs for the date, if it lacks them."""
        if self.is_dated and any(name in self._stated for name in _DATES):
            return {}
        date = str(self._time) if self.is_dated else self.default_date.utc.isot
        # DATE-OBS may hold the day without a time. It then stays, and DATE-AVG overrules it.
        return {"DATE-AVG" if "DATE-OBS" in self._stated else "DATE-OBS": date}

    @cached_property
    def _map(self) -> Any:
        """A Map with this date and observer, which sunpy reads as it will read the result."""
        if not self.container.wcs_in_header:
            cards = self.container.cards
            dates = {name: str(time) for name in _DATES if (time := read_time(cards, name))}
            return _as_map(self._stated | dates | self._date_cards, self.shape)
        if not self._date_cards:
            return self.container.original
        meta = deepcopy(self.container.meta)
        meta.update(self._date_cards)
        return self.container.rebuild(Parts(self.container.data, None, meta))

    @cached_property
    def date(self) -> Any:
        """The time for which sunpy takes the coordinates."""
        with quietly():
            return self._map.reference_date

    @cached_property
    def observer(self) -> Any:
        """The observer's coordinate. It is the Earth's centre if none is stated."""
        with quietly():
            return self._map.observer_coordinate

    @cached_property
    def has_observer(self) -> bool:
        """Whether it says where the observer was."""
        from sunpy.coordinates import get_earth  # slow to load

        for kind in "HG", "CR":
            if {f"{kind}LN_OBS", f"{kind}LT_OBS", "DSUN_OBS"} <= set(self._stated):
                return True
        with quietly():
            apart = self.observer.cartesian - get_earth(self.date).cartesian
        return bool(apart.norm() > _AT_EARTH)

    def unchanged(self) -> Any:
        """Return a copy of the container."""
        return in_place_of(self.container, self._parts(None))

    def _parts(self, step: Step | None) -> Parts:
        old = self.container
        data = copied(old.data)
        meta = deepcopy(old.meta) if step is None else new_meta(old, data, step, None, True)
        # The container hides a mask that only repeats the gaps of pixels that are still unread.
        mask = deepcopy(old.original.mask if old.mask is None else old.mask)
        return Parts(data, mask, meta, uncertainty=copy_uncertainty(old.uncertainty, ...))

    def placed(self, pose: Pose, step: Step) -> Any:
        """Return a copy of the container whose coordinates are those of a pose."""
        old, parts = self.container, self._parts(step)
        cards, grid = Cards(parts.meta), _grid_cards(pose, self.shape)
        cards.drop(_STALE)
        # FITS forbids PC cards beside the CD cards of a cube's third axis.
        in_cards = _as_cd(grid) if cards.get("CD3_3") is not None else grid
        for name, value in (in_cards | self._date_cards).items():
            cards.set(name, value)
        if not self.is_dated:
            cards.add_note("The image had no time, so its date is an assumption.")
        if not self.has_observer:
            cards.add_note("The image had no observer, so it was given the Earth's centre.")
            if partial := cards.quoted(_OBSERVER):
                cards.add_note(f"That replaces {partial}.")
            cards.drop(re.compile("|".join(_OBSERVER)))
            for name, value in _observer_cards(self.observer).items():
                cards.set(name, value)
        if not old.wcs_in_header:
            parts.wcs = self._new_wcs(grid)
        made = old.rebuild(parts)
        if old.wcs_in_header and not are_same(
            pose, pose_of(wrap(made).wcs, self.shape), self.shape
        ):
            raise ValueError(
                f"{type(made).__name__} does not take its coordinates from the standard cards, so "
                "they cannot be corrected. Pass sunpy.map.GenericMap(m.data, m.wcs.to_header())."
            )
        return made

    def _new_wcs(self, grid: dict[str, Any]) -> Any:
        """Return a FITS WCS with new image axes, which keeps a cube's third axis."""
        from astropy.wcs import WCS  # slow to load

        old = self.container.wcs
        wcs = deepcopy(old) if is_fits_wcs(old) else WCS(naxis=self.container.data.ndim)
        with quietly():
            new, inner = WCS(grid).wcs, wcs.wcs
            inner.set()
            matrix = inner.get_cdelt()[:, None] * inner.get_pc()
            for name in "cd", "crota":
                if getattr(inner, f"has_{name}")():
                    delattr(inner, name)
            inner.cdelt = [*new.cdelt, *np.diag(matrix)[2:]]
            matrix[2:] /= inner.cdelt[2:, None]
            matrix[:2, :2] = new.pc
            inner.pc = matrix
            for name in "ctype", "cunit", "crpix", "crval":
                for axis in 0, 1:
                    getattr(inner, name)[axis] = getattr(new, name)[axis]
            inner.set_pv([term for term in inner.get_pv() if term[0] > 2])
            inner.lonpole, inner.latpole = new.lonpole, new.latpole
            inner.crder[:2] = inner.csyer[:2] = np.nan
            if not (inner.dateobs or inner.dateavg):
                inner.dateobs = self.date.utc.isot
            if inner.aux.hglt_obs is None or not self.has_observer:
                inner.aux.crln_obs = None
                for name, value in _observer_cards(self.observer).items():
                    setattr(inner.aux, name.lower(), value)
            inner.set()
        return wcs


def headers_of(series: Burst, default_date: Any) -> list[Header]:
    """Return the header of each image, or a cube's one, if their coordinates can be corrected."""
    count = 1 if series.is_cube else len(series)
    headers = [Header(series.container(index), default_date) for index in range(count)]
    for header in headers:
        if not header.container.has_header:
            raise TypeError(
                "A bare array has no coordinates to correct. Pass a sunpy Map, an NDData or an "
                "NDCube whose header has at least the pixel scale."
            )
        if getattr(header.container.wcs, "has_distortion", False):
            raise ValueError(
                "The image's WCS has a distortion, which a new pointing would lose. Reproject the "
                "image onto a plain grid first."
            )
    if series.is_cube and (wcs := headers[0].container.wcs) is not None:
        is_plain = is_fits_wcs(wcs) and {wcs.wcs.lng, wcs.wcs.lat} <= {-1, 0, 1}
        if not is_plain or (wcs.naxis > 2 and wcs.pixel_scale_matrix[:2, 2].any()):
            raise ValueError(
                "The cube's frames do not share one FITS WCS on its last two axes, so one "
                "correction cannot serve them. Pass them as a list of images."
            )
    return headers


def _as_map(cards: dict[str, Any], shape: tuple[int, int]) -> Any:
    from sunpy.map import GenericMap  # slow to load

    with quietly():
        blank = np.broadcast_to(np.float32(0), shape)
        return GenericMap(blank, {"CUNIT1": "arcsec", "CUNIT2": "arcsec"} | cards)


def _observer_cards(observer: Any) -> dict[str, float]:
    return {
        "HGLN_OBS": float(observer.lon.to_value(u.deg)),
        "HGLT_OBS": float(observer.lat.to_value(u.deg)),
        "DSUN_OBS": float(observer.radius.to_value(u.m)),
    }


def _grid_cards(pose: Pose, shape: tuple[int, int]) -> dict[str, Any]:
    """Return the cards of a gnomonic projection about the image's centre."""
    center = to_angles(pose.center)
    ahead, behind = (to_angles(pose.sky(sign * np.eye(2))) for sign in (1, -1))
    matrix = ((ahead - behind) / 2 * [np.cos(center[1]), 1]).T / ARCSEC
    scale = Pose(center, matrix).scale
    cards: dict[str, Any] = {}
    for axis, kind in enumerate(("HPLN-TAN", "HPLT-TAN")):
        values = {"CTYPE": kind, "CUNIT": "arcsec", "CRPIX": (shape[1 - axis] + 1) / 2}
        values |= {"CRVAL": float(center[axis] / ARCSEC), "CDELT": scale}
        cards |= {f"{name}{axis + 1}": value for name, value in values.items()}
    return cards | {f"PC{i + 1}_{j + 1}": float(matrix[i, j] / scale) for i, j in np.ndindex(2, 2)}


def _as_cd(grid: dict[str, Any]) -> dict[str, Any]:
    """Return the same cards with a CD matrix."""
    matrix = {"CD" + name[2:]: grid[name] * grid["CDELT1"] for name in grid if name[:2] == "PC"}
    return {name: grid[name] for name in grid if not name.startswith(("PC", "CDELT"))} | matrix
