"""Reads FITS files."""

import gzip
import zlib
from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from solarrestore._containers.cards import Cards, to_ascii
from solarrestore._containers.kinds import quietly
from solarrestore._warn import warn

_DAMAGE = (
    OSError,
    ValueError,
    TypeError,
    KeyError,
    EOFError,
    MemoryError,
    zlib.error,
    fits.VerifyError,
)
_SOLAR_AXES = ("HPLN", "HGLN", "CRLN", "SOLAR", "ARCSEC")


def is_fits(path: Path) -> bool:
    """Tell whether a file, perhaps gzipped, begins as FITS does."""
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as file:
                start = file.read(6)
        except _DAMAGE:
            return False
    return start == b"SIMPLE"


def count_data(path: Path) -> int:
    """Return how many parts of a FITS file hold data, or 0 if it cannot be read as one."""
    try:
        with quietly(), path.open("rb") as file, fits.open(file) as hdus:
            return sum(bool(hdu.header.get("NAXIS")) for hdu in hdus)
    except _DAMAGE:
        return 0


def read_fits(path: Path) -> Any:
    """Return the first image or cube of a file, as a Map if it has solar coordinates."""
    try:
        with quietly(), path.open("rb") as file, fits.open(file, memmap=False) as hdus:
            images = (hdu for hdu in hdus if hdu.is_image and sum(n > 1 for n in hdu.shape) >= 2)
            hdu = next(images, None)
            data, header = (None, None) if hdu is None else (hdu.data, mended(hdu.header))
            others = sum(
                hdu is not None and later.shape == hdu.shape and later.name == hdu.name
                for later in images
            )
    except _DAMAGE as error:
        raise ValueError(
            f"The FITS file '{path}' is truncated or damaged ({error}). Leave it out, "
            "or copy it again."
        ) from error
    if data is None or header is None:
        raise ValueError(f"The FITS file '{path}' holds no image. Leave it out.")
    if others:
        warn(
            f"Only the first of {others + 1} images in '{path}' is read. To use all, "
            "save them as one cube."
        )
    axes = [data.ndim - axis for axis, n in enumerate(data.shape) if n > 1 or axis >= data.ndim - 2]
    data = data.reshape([data.shape[-axis] for axis in axes])
    with quietly():
        return (_as_map(data, header) if data.ndim == 2 else None) or _as_nddata(
            data, header, axes[::-1]
        )


def mended(header: fits.Header) -> fits.Header:
    """Return a copy of a header without what astropy would refuse to write."""
    clean = fits.Header()
    for card in header.cards:
        try:
            card.verify("silentfix")
            value = to_ascii(card.value) if isinstance(card.value, str) else card.value
            clean.append(fits.Card(card.keyword, value, to_ascii(card.comment)), end=True)
        except (fits.VerifyError, ValueError):
            clean.add_comment(to_ascii(f"Unreadable card dropped: {card.keyword}"))
    return clean


def _as_map(data: Any, header: fits.Header) -> Any:
    cards = Cards(header)
    axis = str(cards.get("CTYPE1") or "").upper()
    if not (
        axis.startswith(_SOLAR_AXES) or (not axis and cards.get("CDELT1") and cards.get("INSTRUME"))
    ):
        return None
    import sunpy.map  # slow to import, and most bursts do without it

    try:
        return sunpy.map.Map(data, header)
    except (ValueError, AttributeError, TypeError):  # sunpy finds the coordinates incomplete
        return None


def _as_nddata(data: Any, header: fits.Header, axes: list[int]) -> NDData:
    cards, wcs = Cards(header), None
    # Without units FITS means degrees, but solar files mean arcseconds: keep only the cards.
    if cards.get("CTYPE1") and (cards.get("CUNIT1") or str(cards.get("CTYPE1")).startswith("RA")):
        try:
            wcs = WCS(header).sub(axes)
        except (ValueError, MemoryError, KeyError):  # wcslib reports bad cards as these
            wcs = None
    unit = u.Unit(str(cards.get("BUNIT") or "?"), parse_strict="silent")
    return NDData(
        data, meta=header, wcs=wcs, unit=None if isinstance(unit, u.UnrecognizedUnit) else unit
    )
