"""Scans on their way into one cube of (scan, Stokes, tuning, row, column)."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from solarrestore._containers.scan_cubes import Scan
from solarrestore._kernels.frames import Array
from solarrestore._warn import warn
from solarrestore.io._cube_axes import CubeAxis, time_axis
from solarrestore.io._headers import convert_errors
from solarrestore.io._series import Series
from solarrestore.io._series_cards import solar_corners

WAVELENGTH, TUNING = "WAVE", "TUNE"
_DECIMALS = 6  # of a nanometre: tunings that differ by less differ only by rounding


class ScanSeries(Series):
    """Scans of one field. Its ``images`` are blank, and carry each scan's header and sky."""

    def __init__(self, cubes: Sequence[Any]) -> None:
        self.scans = [Scan(cube) for cube in cubes]
        super().__init__([scan.blank_image() for scan in self.scans])
        self._first = first = self.scans[0].wcs
        for index, scan in enumerate(self.scans):
            if (scan.wcs.stokes, scan.wcs.has_wavelengths) != (first.stokes, first.has_wavelengths):
                raise ValueError(
                    f"Scan {index} has other Stokes parameters than scan 0, or only one of them "
                    "has wavelengths. Write them to different files."
                )
        own = [scan.wcs.tunings for scan in self.scans]
        every = np.concatenate(own)
        rounded, firsts = np.unique(every.round(_DECIMALS), return_index=True)
        self.tunings = every[firsts]
        # For each scan, where its own tunings lie in the cube.
        self._places = [np.searchsorted(rounded, each.round(_DECIMALS)).tolist() for each in own]
        if any(len(set(places)) < len(places) for places in self._places):
            raise ValueError("A scan has two tunings of one wavelength. Leave one of them out.")
        self.shape = (len(cubes), len(first.stokes), len(self.tunings), *self.frame_shape)

    def planes(self, read: Callable[[Scan, int, int], Array]) -> Iterator[Array]:
        """Yield what a method of `Scan` reads, for each plane of the cube in turn."""
        absent = np.full(self.frame_shape, np.nan, self.dtype)
        for scan, places, factor in zip(self.scans, self._places, self.factors, strict=True):
            for stokes, tuning in np.ndindex(self.shape[1:3]):
                is_there = tuning in places
                yield read(scan, stokes, places.index(tuning)) * factor if is_there else absent

    def axes(self, header: fits.Header) -> list[CubeAxis]:
        """Return the axes beyond the image's, and give a header the zero of their time."""
        if self._first.has_wavelengths:
            tunings = CubeAxis(WAVELENGTH, "Wavelength", "nm", self.tunings)
        else:
            tunings = CubeAxis(TUNING, "Tuning number", "", self.tunings)
        stokes = CubeAxis("STOKES", "Stokes parameter", first=self._first.stokes.start)
        if (times := self._tuning_times()) is None:
            return [tunings, stokes, CubeAxis("FRAME", "Scan number")]
        return [tunings, stokes, time_axis(header, times, self._first.time_scale)]

    def corners(self, header: fits.Header, axes: list[CubeAxis]) -> dict[str, Array]:
        """Return the column in which sstred gives all coordinates of each plane's four corners.

        ISPy reads only this, as the first column of the first extension.
        """
        wavelengths, _, times = axes
        values = np.full((len(self.scans), len(self.tunings), 2, 2, 4), np.nan)
        values[..., :2] = solar_corners(header, self.frame_shape)
        if wavelengths.kind == WAVELENGTH:
            values[..., 2] = self.tunings[:, None, None]
        if times.values is not None:
            values[..., 3] = times.values[..., None, None]
        return {"HPLN+HPLT+WAVE+TIME": values}

    def _tuning_times(self) -> Array | None:
        """Return the time of each (scan, tuning), with a plausible one where it is absent."""
        known = [scan.wcs.times for scan in self.scans if scan.wcs.times is not None]
        if len(known) < len(self.scans):
            if known:
                warn("Some scans have no times, so all are only numbered. Give each frame a date.")
            return None
        zero, microsecond = known[0][0], np.timedelta64(1, "us")
        elapsed = np.full((len(known), len(self.tunings)), np.nan)
        for row, places, times in zip(elapsed, self._places, known, strict=True):
            row[places] = (times - zero) / microsecond
        return zero + np.rint(_filled(elapsed)).astype(int) * microsecond


def _filled(times: Array) -> Array:
    """Fill the NaN among times of (scan, tuning) with each scan's start plus the usual delay."""
    delays = times[np.isfinite(times).sum(axis=1).argmax()].copy()  # the most complete scan's
    starts = np.nanmean(times, axis=1) - np.nanmean(delays)  # for those that share no tuning
    for scan, row in enumerate(times):
        if np.isfinite(row - delays).any():
            starts[scan] = np.nanmean(row - delays)
    delays = np.nanmean(times - starts[:, None], axis=0)
    return np.where(np.isnan(times), starts[:, None] + delays, times)


def in_arcseconds(header: fits.Header) -> None:
    """State helioprojective axes in arcseconds, which readers of such cubes take for granted."""
    for axis in 1, 2:
        is_solar = str(header.get(f"CTYPE{axis}")).startswith("HPL")
        if is_solar and header.get(f"CUNIT{axis}") == "deg":
            convert_errors(header, axis, "arcsec")
            header[f"CUNIT{axis}"] = "arcsec"
            for key in f"CRVAL{axis}", f"CDELT{axis}", f"CD{axis}_1", f"CD{axis}_2":
                if key in header:
                    header[key] = header[key] * u.deg.to(u.arcsec), "[arcsec]"


def name_image_axes(header: fits.Header) -> None:
    """Name the columns and rows of a cube without coordinates: readers look up all five axes."""
    for axis, name in enumerate(("COLUMN", "ROW"), 1):
        if f"CTYPE{axis}" not in header:
            header[f"CTYPE{axis}"] = name
            if f"CRPIX{axis}" not in header:
                header[f"CRPIX{axis}"] = 1.0  # so that they count from 0
