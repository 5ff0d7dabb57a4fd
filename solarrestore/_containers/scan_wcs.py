"""The world coordinates of a scan, whose array axes are Stokes, tuning, row and column.

astropy's FITS WCS can hold uneven wavelengths, but loses their table when it is pickled.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import StokesCoord
from astropy.time import Time
from astropy.wcs.wcsapi import BaseLowLevelWCS

from solarrestore._containers.coordinates import low_level
from solarrestore._kernels.frames import Array


@dataclass(frozen=True)
class _WorldAxis:
    """One world coordinate, as astropy's interface describes it."""

    name: str
    physical_type: str | None
    unit: str
    pixel_axes: tuple[int, ...]
    component: tuple[Any, ...]
    builder: tuple[Any, ...]


def _plain_axis(name: str, physical_type: str, unit: Any, pixel_axis: int) -> _WorldAxis:
    builder = u.Quantity, (), {"unit": unit}
    return _WorldAxis(name, physical_type, str(unit), (pixel_axis,), (name, 0, "value"), builder)


def _looked_up(wanted: Any, known: Array, values: Array) -> Array:
    """Interpolate in a table, and continue it in a straight line beyond its ends."""
    if len(known) == 1:
        return values[0] + np.zeros(np.shape(wanted))
    order = np.argsort(known)
    known, values = known[order], values[order]
    left = np.clip(np.searchsorted(known, wanted) - 1, 0, len(known) - 2)
    share = (wanted - known[left]) / (known[left + 1] - known[left])
    return values[left] + share * (values[left + 1] - values[left])


@dataclass(eq=False, repr=False)
class ScanWCS(BaseLowLevelWCS):
    """The ``sky`` of each plane, or None, and the coordinates of the tunings and Stokes planes.

    ``tunings`` are wavelengths in nm if it ``has_wavelengths``, and else the tunings' numbers.
    ``times`` are their mean times on the clock ``time_scale``, or None. ``stokes`` counts as FITS
    does, from 1 for I to 4 for V.
    """

    sky: Any
    tunings: Array
    has_wavelengths: bool
    times: Array | None
    time_scale: str
    stokes: range

    def _sky_axes(self) -> list[_WorldAxis]:
        if self.sky is None:
            names = "column", "row"
            return [_plain_axis(name, f"custom:{name}", u.pix, n) for n, name in enumerate(names)]
        sky = low_level(self.sky)
        classes = sky.world_axis_object_classes
        return [
            _WorldAxis(
                sky.world_axis_names[axis],
                sky.world_axis_physical_types[axis],
                sky.world_axis_units[axis],
                tuple(np.flatnonzero(sky.axis_correlation_matrix[axis])),
                component,
                classes[component[0]],
            )
            for axis, component in enumerate(sky.world_axis_object_components)
        ]

    def _axes(self) -> list[_WorldAxis]:
        axes = self._sky_axes()
        if self.has_wavelengths:
            axes.append(_plain_axis("wavelength", "em.wl", u.nm, 2))
        else:
            axes.append(_plain_axis("tuning", "custom:tuning", u.one, 2))
        component = "stokes", 0, "value"
        builder: tuple[Any, ...] = StokesCoord, (), {}
        axes.append(_WorldAxis("stokes", "phys.polarization.stokes", "", (3,), component, builder))
        if self.times is not None:
            to_seconds = "time", 0, self._seconds_at
            to_time: tuple[Any, ...] = Time, (), {}, self._time_at
            axes.append(_WorldAxis("time", "time", "s", (2,), to_seconds, to_time))
        return axes

    @property
    def _midnight(self) -> np.datetime64:
        assert self.times is not None
        return self.times.min().astype("datetime64[D]")

    @property
    def _zero(self) -> Time:
        scale = self.time_scale.lower()
        return Time(str(self._midnight), scale=scale if scale in Time.SCALES else "local")

    def _time_at(self, seconds: Any) -> Time:
        time = seconds if isinstance(seconds, Time) else self._zero + seconds * u.s
        return Time(time, format="isot")

    def _seconds_at(self, time: Time) -> Array:
        return (time - self._zero).sec

    @property
    def pixel_n_dim(self) -> int:
        return 4

    @property
    def world_n_dim(self) -> int:
        n_sky = 2 if self.sky is None else low_level(self.sky).world_n_dim
        return n_sky + 2 + (self.times is not None)

    @property
    def pixel_axis_names(self) -> list[str]:
        return ["column", "row", "tuning", "stokes"]

    @property
    def world_axis_names(self) -> list[str]:
        return [axis.name for axis in self._axes()]

    @property
    def world_axis_physical_types(self) -> list[str | None]:
        return [axis.physical_type for axis in self._axes()]

    @property
    def world_axis_units(self) -> list[str]:
        return [axis.unit for axis in self._axes()]

    @property
    def world_axis_object_components(self) -> list[tuple[Any, ...]]:
        return [axis.component for axis in self._axes()]

    @property
    def world_axis_object_classes(self) -> dict[str, tuple[Any, ...]]:
        return {axis.component[0]: axis.builder for axis in self._axes()}

    @property
    def axis_correlation_matrix(self) -> Array:
        return np.array([np.isin(range(4), axis.pixel_axes) for axis in self._axes()])

    def pixel_to_world_values(self, *pixels: Any) -> Sequence[Array]:
        column, row, tuning, stokes = (np.array(p, float) for p in np.broadcast_arrays(*pixels))
        world, planes = [column, row], np.arange(len(self.tunings))
        if self.sky is not None:
            world = list(low_level(self.sky).pixel_to_world_values(column, row))
        world += _looked_up(tuning, planes, self.tunings), stokes + self.stokes.start
        if self.times is not None:
            seconds = (self.times - self._midnight) / np.timedelta64(1, "s")
            world.append(_looked_up(tuning, planes, seconds))
        return tuple(world)

    def world_to_pixel_values(self, *world: Any) -> Sequence[Array]:
        # The wavelength alone decides the tuning: the times need not be in the tunings' order.
        needed = world if self.times is None else world[:-1]
        *place, tuning, stokes = (np.array(w, float) for w in np.broadcast_arrays(*needed))
        if self.sky is not None:
            place = low_level(self.sky).world_to_pixel_values(*place)
        plane = _looked_up(tuning, self.tunings, np.arange(len(self.tunings)))
        return *place, plane, stokes - self.stokes.start
