"""The axes of a new cube beyond those of its images, and the tables that run along them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from solarrestore._containers.times import MJD_ZERO
from solarrestore._kernels.frames import Array

COORDINATES, VARIABLE_KEYWORDS = "WCS-TAB", "VAR-EXT-IMAGES"
_FIRST_AXIS = 3  # the columns and rows come before it
# The scales that FITS allows as the name of an axis. Any other stays in TIMESYS alone.
_TIME_SCALES = ("UTC", "TAI", "TT", "TDB", "TCG", "TCB", "UT1", "GPS")


@dataclass(frozen=True)
class CubeAxis:
    """One axis of a cube. Without ``values`` it counts its planes from ``first``.

    The values of all tabulated axes must broadcast to one array over those axes, in NumPy's order.
    So one coordinate may depend on several of them, as time does on the scan and the tuning.
    """

    kind: str
    label: str
    unit: str = ""
    values: Array | None = None
    first: int = 0


def time_axis(header: fits.Header, times: Array, scale: str) -> CubeAxis:
    """Return an axis of times, and set the cards for its zero, which is the midnight before."""
    day = times.min().astype("datetime64[D]")
    header["TIMESYS"] = scale
    header["DATEREF"] = f"{day}T00:00:00", "zero of the time axis"
    header["MJDREF"] = float((day - MJD_ZERO) / np.timedelta64(1, "D")), "the same"
    seconds = (times - day) / np.timedelta64(1, "s")
    return CubeAxis(scale if scale in _TIME_SCALES else "TIME", "Time", "s", seconds)


def describe_axes(
    header: fits.Header, axes: Sequence[CubeAxis], leading: Mapping[str, Array] | None = None
) -> list[fits.BinTableHDU]:
    """Add the cards of some axes, given in FITS's order, and return any table that they need.

    That table begins with any ``leading`` columns.
    """
    tabulated = [axis for axis in axes if axis.values is not None]
    column, place = "+".join(axis.kind for axis in tabulated), 0
    has_cd_matrix = "CD1_1" in header or "CD1_2" in header
    for number, axis in enumerate(axes, _FIRST_AXIS):
        is_counted = axis.values is None
        header[f"CTYPE{number}"] = axis.kind if is_counted else f"{axis.kind:-<4}-TAB"
        header[f"CNAME{number}"] = axis.label
        header[f"CUNIT{number}"] = axis.unit
        header[f"CRPIX{number}"] = 1.0
        header[f"CRVAL{number}"] = float(axis.first) if is_counted else 1.0
        header[f"CDELT{number}"] = 1.0
        if has_cd_matrix:  # CDELT is then ignored, and a missing element is zero
            header[f"CD{number}_{number}"] = 1.0
        if not is_counted:
            place += 1
            header[f"PS{number}_0"] = COORDINATES, "extension with the coordinates"
            header[f"PS{number}_1"] = column, "their column"
            header[f"PV{number}_3"] = place, "this axis's place in that column"
    if not tabulated:
        return []
    values = np.stack(np.broadcast_arrays(*(np.asarray(axis.values) for axis in tabulated)), -1)
    table = _one_row(COORDINATES, {**(leading or {}), column: values})
    if len(tabulated) == 1:
        table.header[f"TUNIT{len(table.columns)}"] = tabulated[0].unit
    return [table]


def variable_keywords(
    header: fits.Header, values: Mapping[str, Array], n_axes: int
) -> list[fits.BinTableHDU]:
    """Declare SOLARNET's variable keywords, each with a number for every time of the cube."""
    if not values:
        return []
    header["VAR_KEYS"] = f"{VARIABLE_KEYWORDS};{','.join(values)}"
    # SOLARNET's readers ignore that card in an HDU without this one.
    header.setdefault("SOLARNET", (-1, "uses only its variable keywords"))
    # One value serves all the other axes.
    shape = (-1,) + (1,) * (n_axes - 1)
    table = _one_row(VARIABLE_KEYWORDS, {key: of.reshape(shape) for key, of in values.items()})
    for number in range(1, len(values) + 1):
        table.header[f"WCSN{number}"] = "PIXEL-TO-PIXEL"
    return [table]


def _one_row(name: str, arrays: Mapping[str, Array]) -> fits.BinTableHDU:
    """Return a table with a whole array in each cell of its one row."""
    columns = [
        fits.Column(key, f"{array.size}D", dim=str(array.shape[::-1]), array=array[None])
        for key, array in arrays.items()
    ]
    return fits.BinTableHDU.from_columns(columns, name=name)
