"""A scan as an NDCube of (Stokes, tuning, row, column): taken apart by planes, and built anew."""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from solarrestore._containers.cards import Cards, Step
from solarrestore._containers.classes import is_a, is_fits_wcs
from solarrestore._containers.coordinates import frame_wcs, low_level, shifted
from solarrestore._containers.kinds import Container, Parts, wrap
from solarrestore._containers.layouts import POINTING
from solarrestore._containers.parts import new_meta, regrid
from solarrestore._containers.replacement import deviations
from solarrestore._containers.series import keep_dates
from solarrestore._kernels.frames import Array
from solarrestore._kernels.threads import Workers
from solarrestore._warn import quietly

if TYPE_CHECKING:
    from solarrestore._containers.scan_wcs import ScanWCS

PlaneReader = Callable[[int, int], Array]
"""Gives the plane of a Stokes index and a tuning's index, with NaN where it is missing."""
_OF_THE_SKY = [*POINTING, "CTYPE1", "CTYPE2", "CUNIT1", "CUNIT2", "LONPOLE", "LATPOLE"]
_OF_THE_SKY += ["DATE-OBS", "DATE-AVG", "HGLN_OBS", "HGLT_OBS", "DSUN_OBS", "RSUN_REF"]


def _unsliced(wcs: Any) -> tuple[Any, Any]:
    """Return the WCS of the cube that this one was cut from, and the cut along each array axis."""
    wcs = low_level(wcs)
    if is_a(wcs, "astropy.wcs.wcsapi", "SlicedLowLevelWCS"):  # it has no public way to ask this
        return wcs._wcs, wcs._slices_array
    return wcs, [slice(None)] * 4


def is_scan(value: Any) -> bool:
    """Tell whether a value is a scan, or a cut of one that still has all four axes."""
    if not is_a(value, "ndcube", "NDCube") or value.data.ndim != 4:
        return False
    return is_a(_unsliced(value.wcs)[0], "solarrestore._containers.scan_wcs", "ScanWCS")


def is_scan_series(value: Any) -> bool:
    """Tell whether a value is a list of scans."""
    return isinstance(value, list | tuple) and bool(value) and all(map(is_scan, value))


def _is_dask(array: Any) -> bool:
    return is_a(array, "dask.array", "Array")


class Scan:
    """A scan's parts. A lazy one is computed a plane at a time, and only when that is read."""

    def __init__(self, cube: Any) -> None:
        self.cube, self.shape, self.is_lazy = cube, cube.data.shape, _is_dask(cube.data)
        self.dtype = np.result_type(np.float32, cube.data.dtype)
        uncut, (stokes, tunings, rows, columns) = _unsliced(cube.wcs)
        self._corner = np.array([rows.start or 0, columns.start or 0])
        self.wcs: ScanWCS = replace(
            uncut,
            sky=shifted(uncut.sky, self._corner),
            tunings=uncut.tunings[tunings].copy(),
            times=None if uncut.times is None else uncut.times[tunings].copy(),
            stokes=uncut.stokes[stokes],
        )
        if is_fits_wcs(self.wcs.sky):
            self.wcs.sky.pixel_shape = None  # that of the uncut field may be wrong
        self.is_uncertain = cube.uncertainty is not None

    def blank_image(self) -> Any:
        """Return an image with the scan's header, sky and unit, whose pixels take no memory.

        Through it, whatever edits the header and coordinates of an image does so for a scan.
        """
        from astropy.nddata import NDData  # slow to load

        pixels = np.broadcast_to(np.zeros((), self.dtype), self.shape[2:])
        cards = Cards(deepcopy(self.cube.meta))
        for name, start in zip(("CRPIX2", "CRPIX1"), self._corner.tolist(), strict=True):
            if start and (reference := cards.number(name)) is not None:
                cards.set(name, reference - start)
        return NDData(pixels, meta=cards.meta, wcs=self.wcs.sky, unit=self.cube.unit)

    def _planes_of(self, arrays: list[Any], stokes: int, tuning: int) -> list[Array]:
        """Return the same plane of some arrays. What lazy ones share is computed only once."""
        planes = [np.broadcast_to(array, self.shape)[stokes, tuning] for array in arrays]
        if not any(map(_is_dask, planes)):
            return planes
        import dask  # slow to load

        # A cluster's client must not send each plane to a worker and back.
        return list(dask.compute(*planes, scheduler="synchronous"))

    def plane(self, stokes: int, tuning: int) -> Array:
        """Return a plane as new floats, NaN where missing."""
        mask = False if self.cube.mask is None else self.cube.mask
        pixels, masked = self._planes_of([self.cube.data, mask], stokes, tuning)
        return Container(np.ma.MaskedArray(pixels, masked)).pixels(...).astype(self.dtype)

    def deviation(self, stokes: int, tuning: int) -> Array:
        """Return a plane's standard deviations in the scan's unit, or NaN if it has none."""
        if not self.is_uncertain:
            return np.full(self.shape[2:], np.nan, self.dtype)
        (stored,) = self._planes_of([self.cube.uncertainty.array], stokes, tuning)
        described = Container(stored)
        described.unit, described.uncertainty = self.cube.unit, self.cube.uncertainty
        return deviations(described, stored).astype(self.dtype)

    def rebuilt(
        self, image: Any, plane: PlaneReader, deviation: PlaneReader, workers: Workers
    ) -> Any:
        """Return a scan of new planes, with an image's header and sky; lazy if this one is."""
        data = stacked(plane, self.shape, self.dtype, self.is_lazy, workers)
        errors = None
        if self.is_uncertain:
            errors = stacked(deviation, self.shape, self.dtype, self.is_lazy, workers)
        wcs = replace(self.wcs, sky=image.wcs)
        return new_scan(data, errors, wcs, image.meta, self.cube.unit)


@dataclass(frozen=True)
class _Block:
    """Gives dask the block of one plane."""

    read: PlaneReader
    dtype: np.dtype[Any]

    def __call__(self, block_id: tuple[int, ...]) -> Array:
        return self.read(*block_id[:2]).astype(self.dtype, copy=False)[None, None]


def stacked(
    read: PlaneReader, shape: tuple[int, ...], dtype: np.dtype[Any], lazy: bool, workers: Workers
) -> Any:
    """Return the array of all planes; if ``lazy``, a dask array with a block for each."""
    if lazy:
        import dask.array  # slow to load

        chunks = (1,) * shape[0], (1,) * shape[1], shape[2:3], shape[3:]
        # With a name and a sample, dask neither hashes the reader nor calls it to find its type.
        name, sample = f"scan-{uuid4().hex}", np.empty((0,) * len(shape), dtype)
        return dask.array.map_blocks(_Block(read, dtype), chunks=chunks, name=name, meta=sample)
    array, places = np.empty(shape, dtype), list(np.ndindex(shape[:2]))
    for place, plane in zip(places, workers.map(lambda at: read(*at), places), strict=True):
        array[place] = plane
    return array


def new_scan(data: Any, errors: Any, wcs: "ScanWCS", meta: Any, unit: Any) -> Any:
    """Return a scan whose NaN are masked. ``errors`` are standard deviations, or None."""
    from astropy.nddata import StdDevUncertainty  # slow to load
    from ndcube import NDCube

    uncertainty = None if errors is None else StdDevUncertainty(errors, copy=False)
    return NDCube(data, wcs, uncertainty=uncertainty, mask=np.isnan(data), meta=meta, unit=unit)


def sky_of(image: Container) -> Any:
    """Return a copy of a plane's WCS, or else the one that its cards describe, or None.

    The coordinates that sunpy makes up for a Map without a scale are none.
    """
    cards = image.cards
    if image.wcs is not None and (cards.has_scale or not image.wcs_in_header):
        return deepcopy(frame_wcs(image.wcs, 0))
    # Without a unit FITS means degrees, but solar files mean arcseconds.
    if not (cards.has_scale and cards.get("CTYPE1") and cards.get("CUNIT1")):
        return None
    from astropy.wcs import WCS  # slow to load

    stated = {name: cards.get(name) for name in _OF_THE_SKY if cards.get(name) is not None}
    try:
        with quietly():
            return WCS(stated, naxis=2)
    except ValueError:  # the cards stay in the header, as they do for an image
        return None


def with_sky_of(cube: Any, image: Any, step: Step | None = None) -> Any:
    """Return a scan with the sky coordinates of an image on the same pixels.

    Its header records the ``step``, if one is given. A lazy scan stays lazy.
    """
    scan, source = Scan(cube), wrap(image)
    if source.data.shape != scan.shape[2:]:
        raise ValueError(
            f"The scan's planes have the shape {scan.shape[2:]}, but the image that gives the "
            f"coordinates has {source.data.shape}. Pass an image on the scan's own pixels."
        )
    blank = wrap(scan.blank_image())
    meta = blank.meta if step is None else new_meta(blank, blank.data, step, None, True)
    parts = Parts(blank.data, None, meta)
    regrid(parts, blank, scan.wcs.sky, source, np.eye(2, 3))
    sky = sky_of(source) if parts.wcs is None else parts.wcs
    keep_dates(sky, scan.wcs.sky)
    uncertainty = cube.uncertainty
    if uncertainty is not None:
        uncertainty = type(uncertainty)(copy(uncertainty.array), unit=uncertainty.unit, copy=False)
    wcs = replace(scan.wcs, sky=sky)
    planes = {"mask": copy(cube.mask), "uncertainty": uncertainty}
    return type(cube)(copy(cube.data), wcs, meta=parts.meta, unit=cube.unit, **planes)
