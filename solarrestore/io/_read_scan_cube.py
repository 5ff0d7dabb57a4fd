"""Takes a cube of five axes that we wrote apart into its scans."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits

from solarrestore._containers.cards import Cards, to_ascii
from solarrestore._containers.listed_times import time_scale
from solarrestore._containers.scan_cubes import new_scan, stacked
from solarrestore._containers.scan_wcs import ScanWCS
from solarrestore._containers.times import read_time
from solarrestore._kernels.frames import Array, whole
from solarrestore._kernels.threads import Workers
from solarrestore.io import _extras
from solarrestore.io._cube_axes import COORDINATES
from solarrestore.io._fits import FitsSource
from solarrestore.io._limits import decoding
from solarrestore.io._read_series import is_as_written, own_headers
from solarrestore.io._scan_series import WAVELENGTH


def scans_in(
    source: FitsSource, lazy: bool, sky_of: Callable[[Any], Any], unit_of: Callable[[str], Any]
) -> list[Any] | None:
    """Return the NDCube of each scan, or None if the cube has lost its shape."""
    with decoding(source.path):
        rows, header = source.table(_extras.SCANS), source.file_header()
        if not is_as_written(source, _extras.SCANS, header):
            return None
        shape = tuple(header[f"NAXIS{axis}"] for axis in (4, 3, 2, 1))
        tunings, times = _coordinates(source, header, len(rows))
        has_wavelengths, scale = Cards(header).axis_name(3) == WAVELENGTH, time_scale(Cards(header))
        stokes = range(int(header["CRVAL4"]), int(header["CRVAL4"]) + shape[0])
        errors = source.plane_source("UNCERT") if "UNCERT" in source.planes else None
        headers = list(own_headers(source, _extras.SCANS, header, rows))

    def array(of: FitsSource, scan: int) -> Any:
        read = partial(_plane, of, scan, shape)
        return stacked(read, shape, of.dtype.newbyteorder("="), lazy, Workers())

    scans = []
    for index, meta in enumerate(headers):
        Cards(meta).set("SR_FILE", to_ascii(source.path.name))
        own_times = None if times is None else times[index]
        wcs = ScanWCS(sky_of(meta), tunings.copy(), has_wavelengths, own_times, scale, stokes)
        unit = unit_of(str(name)) if (name := Cards(meta).get("BUNIT")) else None
        deviations = array(errors, index) if errors and rows["UNCERTAIN"][index] else None
        scans.append(new_scan(array(source, index), deviations, wcs, meta, unit))
    return scans


def _plane(
    source: FitsSource, scan: int, shape: tuple[int, ...], stokes: int, tuning: int
) -> Array:
    index = (scan * shape[0] + stokes) * shape[1] + tuning
    return source.window(index, whole((shape[2], shape[3])))


def _coordinates(
    source: FitsSource, header: fits.Header, n_scans: int
) -> tuple[Array, Array | None]:
    """Return the tunings' coordinates, and the times of (scan, tuning) if the cube has them."""
    values = np.array(source.named_table(COORDINATES).data[header["PS3_1"]][0], float)
    if "PS5_1" not in header:
        return values.ravel(), None
    values = values.reshape(n_scans, header["NAXIS3"], 2)
    if (zero := read_time(Cards(header), "DATEREF")) is None:
        raise ValueError("it lacks DATEREF, from which its times count")
    return values[0, :, 0], zero + np.rint(values[..., 1] * 1e6).astype("timedelta64[us]")
