"""World coordinates of images made from frames, and of selections of a cube's frames.

Offsets and shifts are (row, column), and a WCS's pixel axes run the other way.
"""

from copy import deepcopy
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers.classes import is_a, is_fits_wcs, is_time
from solarrestore._kernels.frames import Array
from solarrestore._units import parse_unit
from solarrestore._warn import quietly


def low_level(wcs: Any) -> Any:
    """Return the form of a WCS that works on plain numbers."""
    return getattr(wcs, "low_level_wcs", wcs)


def remapped(wcs: Any, offsets: Array, frames: Array | None = None, upsample: int = 1) -> Any:
    """Return any WCS within a `RemappedWCS`, in the form that containers take."""
    from astropy.wcs.wcsapi import HighLevelWCSWrapper  # slow to load

    from solarrestore._containers.remapped import RemappedWCS

    return HighLevelWCSWrapper(RemappedWCS(low_level(wcs), offsets, frames, upsample))


def shifted(wcs: Any, offset: Array) -> Any:
    """Return a copy of a WCS in which pixel ``p`` has the coordinates of ``p + offset``."""
    wcs = deepcopy(wcs)
    if wcs is None or not offset.any():
        return wcs
    if not is_fits_wcs(wcs):
        return remapped(wcs, offset[None])
    wcs.wcs.crpix[:2] -= offset[::-1]
    wcs.wcs.set()
    return wcs


def frame_wcs(wcs: Any, index: int) -> Any:
    """Return the WCS of one frame of a cube."""
    if wcs is None or low_level(wcs).pixel_n_dim == 2:
        return wcs
    if is_a(low_level(wcs), "solarrestore._containers.remapped", "RemappedWCS"):
        whole, source, offset = low_level(wcs).source_of(index)
        return shifted(frame_wcs(whole, source), offset)
    if not is_fits_wcs(wcs) or {wcs.wcs.lng, wcs.wcs.lat} - {-1, 0, 1}:
        from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS

        return HighLevelWCSWrapper(SlicedLowLevelWCS(low_level(wcs), index))
    # The pointing may drift with time. Fold that into the reference pixel, then cut the axis.
    flat = deepcopy(wcs)
    matrix = flat.wcs.cd if flat.wcs.has_cd() else flat.wcs.get_pc().copy()
    drift = np.linalg.solve(matrix[:2, :2], matrix[:2, 2]) * (index + 1 - flat.wcs.crpix[2])
    if matrix[:2, 2].any() or matrix[2, :2].any():
        matrix[:2, 2] = matrix[2, :2] = 0
        setattr(flat.wcs, "cd" if flat.wcs.has_cd() else "pc", matrix)
        flat.wcs.crpix[:2] -= drift
    return flat.sub([1, 2])


def selected(wcs: Any, indices: Array, fits_only: bool) -> Any:
    """Return the WCS of some of a cube's frames.

    Uneven frames have no linear axis. A container that needs a FITS WCS then gets one whose
    third axis merely counts frames.
    """
    wcs = deepcopy(wcs)
    if wcs is None or low_level(wcs).pixel_n_dim == 2:
        return wcs
    steps = np.unique(np.diff(indices))
    if is_fits_wcs(wcs) and len(steps) <= 1:
        step = int(steps[0]) if len(steps) else 1
        if step > 1 and wcs.wcs.has_cd():
            wcs.wcs.cd = wcs.wcs.cd * [1, 1, step]
        elif step > 1:
            wcs.wcs.pc = wcs.wcs.get_pc() * [1, 1, step]
        wcs.wcs.crpix[2] = (wcs.wcs.crpix[2] - 1 - indices[0]) / step + 1
    elif fits_only:
        wcs = frame_wcs(wcs, int(indices[0])).sub([1, 2, 0])
    else:
        return remapped(wcs, np.zeros((1, 2)), indices)
    if wcs.pixel_shape is not None:
        wcs.pixel_shape = (
            None if None in wcs.pixel_shape[:2] else (*wcs.pixel_shape[:2], len(indices))
        )
    wcs.wcs.set()
    return wcs


def steadied(wcs: Any, indices: Array, offsets: Array, fits_only: bool) -> Any:
    """Return the WCS of some of a cube's frames, each moved by its offset onto one pointing."""
    wcs = selected(wcs, indices, fits_only)
    if not is_fits_wcs(wcs):
        return remapped(wcs, offsets)
    reference = shifted(frame_wcs(wcs, 0), offsets[0]).wcs.crpix
    matrix = wcs.wcs.cd if wcs.wcs.has_cd() else wcs.wcs.get_pc().copy()
    matrix[:2, 2] = 0
    setattr(wcs.wcs, "cd" if wcs.wcs.has_cd() else "pc", matrix)
    wcs.wcs.crpix[:2] = reference
    wcs.wcs.set()
    return wcs


def frame_times(wcs: Any, indices: Array, first: np.datetime64 | None) -> Array | None:
    """Return the times of a cube's frames. A WCS without a date counts from the ``first``."""
    if wcs is None or low_level(wcs).pixel_n_dim != 3:
        return None
    frames = np.r_[0, indices]
    try:
        with quietly():
            world = wcs.pixel_to_world(0 * frames, 0 * frames, frames)
            for part in world if isinstance(world, list) else [world]:
                if is_time(part):
                    part = part + _overlooked_time(wcs, frames)
                # FITS counts from the year 1858 when no reference date is given.
                if is_time(part) and part.mjd.min() > 1000:
                    return clock_readings(part[1:])
                if first is not None and (
                    is_time(part) or u.s.is_equivalent(getattr(part, "unit", u.one))
                ):
                    elapsed = (part[1:] - part[0]).to_value(u.us)
                    return first + np.rint(elapsed).astype("timedelta64[us]")
    except (ValueError, TypeError):
        pass
    return None


def _overlooked_time(wcs: Any, frames: Array) -> Any:
    """Return what to add to astropy's times, which take any unit for seconds and omit TIMEOFFS."""
    inner = wcs = low_level(wcs)
    while hasattr(inner, "_wcs"):
        inner = inner._wcs
    if not is_fits_wcs(inner) or "time" not in wcs.world_axis_physical_types:
        return 0 * u.s
    axis = wcs.world_axis_physical_types.index("time")
    unit = parse_unit(wcs.world_axis_units[axis] or inner.wcs.timeunit or "s", "time") or u.s
    *_, build = wcs.world_axis_object_classes[wcs.world_axis_object_components[axis][0]]
    values = wcs.pixel_to_world_values(0 * frames, 0 * frames, frames)[axis]
    offset = np.nan_to_num(inner.wcs.timeoffs) * (parse_unit(inner.wcs.timeunit, "time") or u.s)
    return values * (unit.to(u.s) - round((build(1.0) - build(0.0)).sec, 9)) * u.s + offset


def clock_readings(times: Any) -> Array:
    """Return a Time as its scale reads it, rounded to 10 µs to hide a Julian date's rounding."""
    nudged = np.asarray(times.datetime64) + np.timedelta64(5, "us")
    return nudged.astype("datetime64[10us]").astype("datetime64[us]")


def angular_steps(wcs: Any, shape: tuple[int, int]) -> Array | None:
    """Return the arcseconds that one row and one column span, if the WCS is on the sky."""
    wcs = low_level(wcs)
    units = [u.Unit(unit or "", parse_strict="silent") for unit in wcs.world_axis_units]
    if len(units) != 2 or not all(unit.is_equivalent(u.deg) for unit in units):
        return None
    world = wcs.pixel_to_world_values(
        shape[1] / 2 + np.array([0, 0, 1]), shape[0] / 2 + np.array([0, 1, 0])
    )
    angles = [unit.to(u.deg, values) for unit, values in zip(units, world, strict=True)]
    steps = [(values[1:] - values[0] + 180) % 360 - 180 for values in angles]
    kinds = [str(kind) for kind in wcs.world_axis_physical_types]
    for axis, kind in enumerate(kinds):
        if kind.endswith(("lon", ".ra")):
            steps[axis] = steps[axis] * np.cos(np.deg2rad(angles[1 - axis][0]))
    return 3600 * np.hypot(*steps)
