"""The tables that we add to a FITS file, for a mask, an uncertainty and the times of its frames.

They are tables, not images, so that sunpy still opens the file as one Map.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from solarrestore._containers import Container
from solarrestore._containers.cards import FRAME_CARDS, Cards
from solarrestore._kernels.frames import Array
from solarrestore._warn import warn
from solarrestore.io._limits import BadFileError, decoding
from solarrestore.io._source import Contents

# Versions 2 and 3 changed only the tables of a deconvolution's result, so the others still say 1.
VERSION = 3
MASK, UNCERTAINTY, TIMES = "SR_MASK", "SR_UNCERT", "SR_TIMES"
SERIES, SCANS, IMAGES = "SR_SERIES", "SR_SCANS", "SR_IMAGES"
# An image of a series has no mask, one that marks just its NaN, or one that is listed in SR_MASK.
NO_MASK, MASK_OF_GAPS, LISTED_MASK = "none", "gaps", "listed"
CHANNEL = "SR_CHAN"  # the card that names an image of `Channels`
Cut = Callable[[Array], Array]
_UNCERTAINTIES = {
    "std": "StdDevUncertainty",
    "var": "VarianceUncertainty",
    "ivar": "InverseVariance",
    "unknown": "UnknownUncertainty",
}


def uncertainty_class(name: str) -> Any:
    """Return astropy's class of uncertainty with some name, or else its class for unknown ones."""
    from astropy import nddata  # slow to load, and most files have no uncertainty

    return getattr(nddata, name) if name in _UNCERTAINTIES.values() else nddata.UnknownUncertainty


def uncertainty_name(kind: str) -> str:
    """Return the name of astropy's class for an ``uncertainty_type``."""
    return _UNCERTAINTIES.get(kind, _UNCERTAINTIES["unknown"])


def mask_row(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return how a row of the mask's table is stored, for pixels of some floating type."""
    return np.dtype([("INDEX", ">i8"), ("VALUE", dtype.newbyteorder(">"))])


def is_ours(header: Mapping[str, Any]) -> bool:
    """Tell whether a header is that of one of our tables."""
    return header.get("XTENSION") == "BINTABLE" and "SR_FORM" in header and "EXTNAME" in header


def check_version(path: Path, header: fits.Header) -> None:
    """Refuse a table from a later release."""
    if header["SR_FORM"] not in range(1, VERSION + 1):
        raise BadFileError(
            f"The file '{path}' has format version {header['SR_FORM']}, but this release reads up "
            f"to {VERSION}. Upgrade solarrestore."
        )


def table(
    name: str, columns: dict[str, Any], version: int = 1, /, **cards: Any
) -> fits.BinTableHDU:
    """Return a table that carries our format's version."""
    from astropy.table import Table  # slow to load, and reading does without it

    hdu = fits.table_to_hdu(Table({key.upper(): values for key, values in columns.items()}))
    hdu.header.update(EXTNAME=name, SR_FORM=(version, "version of solarrestore's format"), **cards)
    return hdu


def times_table(starts: Array, cards: Cards | None = None) -> fits.BinTableHDU:
    """Return the table of when each frame of a cube began, with any seeing that its cards list."""
    columns = {"time": np.datetime_as_string(starts, "us")}
    for name, key in FRAME_CARDS.items():
        if cards is not None and np.shape(values := cards.get(key)) == starts.shape:
            columns[name] = np.asarray(values, float)
    return table(TIMES, columns)


def listed_seeing(rows: Any) -> dict[str, Array]:
    """Return the seeing in the table of times, under its keys in a cube's metadata."""
    return {
        key: rows[name].astype(float) for name, key in FRAME_CARDS.items() if name in rows.names
    }


def tables_of(container: Container) -> list[fits.BinTableHDU]:
    """Return the tables that a container needs."""
    tables, shape = [], container.data.shape
    if container.mask is not None:
        masked = np.flatnonzero(np.broadcast_to(container.mask, shape))
        hidden = np.asarray(container.data).ravel()[masked]
        wide = hidden.astype({"e": "f4", "b": "i2"}.get(hidden.dtype.char, hidden.dtype))
        tables.append(table(MASK, {"index": masked, "value": wide}, DTYPE=hidden.dtype.name))
    if (uncertainty := container.uncertainty) is not None:
        values = np.broadcast_to(uncertainty.array, shape).ravel()
        kind = uncertainty.uncertainty_type
        cards = {"UTYPE": kind if kind in _UNCERTAINTIES else "unknown"}
        cards |= {} if uncertainty.unit is None else {"UUNIT": uncertainty.unit.to_string()}
        values = values.astype(np.result_type(np.float32, values.dtype))
        tables.append(table(UNCERTAINTY, {"value": values}, **cards))
    if (times := container.listed_times) is not None:
        tables.append(times_table(times, container.cards))
    return tables


def restore(
    contents: Contents, path: Path, header: fits.Header, rows: Any, size: int, cut: Cut
) -> None:
    """Put a mask or an uncertainty back. ``cut`` takes the contents' part of ``size`` values."""
    with decoding(path):
        values, data = np.array(rows["VALUE"]), contents.data
        if header["EXTNAME"] == UNCERTAINTY and len(values) == size:
            kind = uncertainty_class(_UNCERTAINTIES[header["UTYPE"]])
            contents.uncertainty = kind(cut(values), unit=header.get("UUNIT"))
            return
        if header["EXTNAME"] == MASK and (rows["INDEX"] < size).all():
            mask, hidden = np.zeros(size, bool), np.zeros(size, values.dtype)
            mask[rows["INDEX"]], hidden[rows["INDEX"]] = True, values
            if np.isnan(data[mask := cut(mask)]).all():
                data[mask] = cut(hidden)[mask]
                contents.data, contents.mask = _as_before(data, np.dtype(header["DTYPE"])), mask
                return
    warn(f"The image in '{path}' was edited, so its {header['EXTNAME']} is left out.")


def _as_before(data: Array, dtype: np.dtype[Any]) -> Array:
    """Return integers that became floats for the sake of NaN, if nothing is lost by it."""
    with np.errstate(invalid="ignore"):
        whole = data.astype(dtype) if dtype.kind in "iu" else data
    return whole if np.array_equal(whole, data) else data
