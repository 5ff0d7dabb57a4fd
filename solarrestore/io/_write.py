"""Writes FITS files, whole or not at all."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from solarrestore._containers import Container, wrap
from solarrestore._containers.cards import Cards, to_ascii
from solarrestore._containers.kinds import is_container, quietly
from solarrestore._files import check_writable, replacing
from solarrestore._warn import warn
from solarrestore.io._fits import mended

_STRUCTURE = re.compile(r"XTENSION|PCOUNT|GCOUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|SR_FILE")
_LINEAR_WCS = re.compile(r"(CD|PC)\d_\d|CROTA\d")


def write(
    image: Any,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    extensions: Mapping[str, Any] | None = None,
) -> None:
    """Write an image or a cube as FITS, with its header, coordinates and unit.

    Missing pixels are written as NaN. The file appears whole or not at all.

    Parameters
    ----------
    image : image or 3-D container
        What to write.
    path : path
        The file. A name that ends in ``.gz`` is gzipped.
    overwrite : bool, default False
        Whether to replace an existing file.
    extensions : dict of arrays, optional
        Arrays of the image's shape, such as a mask of hits, each written as a named extension
        with the image's coordinates. Booleans become 0 and 1.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from solarrestore import io, simulate
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     io.write(simulate.scene(32, random_state=0), pathlib.Path(folder, "sun.fits"))
    ...     io.read(pathlib.Path(folder, "sun.fits")).data.shape
    (32, 32)
    """
    if not is_container(image):
        raise TypeError(
            f"Cannot write {type(image).__name__}. Pass one image or cube, and then the path."
        )
    path, container = Path(path), wrap(image)
    check_target(path, overwrite)
    data = container.pixels(...)
    if container.data.dtype.kind != "f" and not np.isnan(data).any():
        data = np.asarray(container.data)
    if container.uncertainty is not None:
        warn(f"The uncertainty is not written to '{path}'.")
    header = _header(container)
    with quietly(), replacing(path) as draft:
        more = [
            _extension(name, array, data.shape, header)
            for name, array in (extensions or {}).items()
        ]
        fits.HDUList([fits.PrimaryHDU(data, header), *more]).writeto(
            draft, output_verify="silentfix"
        )


def _extension(name: str, array: Any, shape: tuple[int, ...], header: fits.Header) -> fits.ImageHDU:
    values = np.asarray(array)
    if values.shape != shape or values.dtype.kind not in "biuf":
        raise ValueError(
            f"The extension {name} must be an array of the image's shape {shape}, "
            f"not {values.dtype} of {values.shape}."
        )
    # sunpy refuses a whole file in which one image has no coordinates.
    own = header.copy()
    Cards(own).drop(re.compile("BUNIT|HISTORY|COMMENT|EXTNAME"))
    Cards(own).describe(values, same_values=False)
    return fits.ImageHDU(values.astype(np.uint8) if values.dtype == bool else values, own, name)


def check_target(path: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    """Raise an error if a FITS file could not be written here. ``option`` names the remedy."""
    if path.is_dir():
        raise IsADirectoryError(
            f"'{path}' is a folder. Name a file, such as '{path / 'restored.fits'}'."
        )
    if path.suffix.lower() in (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".zip"):
        raise ValueError(f"Only FITS is written, but the name is '{path}'. End it in .fits.")
    check_writable(path, overwrite, option)


def _header(container: Container) -> fits.Header:
    with quietly():
        if container.wcs_in_header:
            header = container.original.fits_header
        else:
            header = (
                mended(container.meta)
                if isinstance(container.meta, fits.Header)
                else _from_mapping(container.meta)
            )
    cards = Cards(header)
    cards.drop(_STRUCTURE)
    if container.wcs_in_header:
        return header
    if isinstance(container.wcs, WCS):
        cards.drop(_LINEAR_WCS)
        with quietly():
            coordinates = container.wcs.to_header(relax=True)
        header.update(
            [
                c
                for c in coordinates.cards
                if not (c.keyword.startswith(("DATE-", "MJD-")) and c.keyword in header)
            ]
        )
    elif container.wcs is not None:
        warn("The coordinates are no FITS WCS, so they are not written.")
    if container.unit is not None:
        header["BUNIT"] = to_ascii(container.unit.to_string())
    return header


def _from_mapping(meta: Any) -> fits.Header:
    header, refused = fits.Header(), []
    for key, value in meta.items():
        name = str(key).upper()
        try:
            if name in ("HISTORY", "COMMENT"):
                for line in value if isinstance(value, list | tuple) else str(value).split("\n"):
                    header[name] = to_ascii(line)
            else:
                header[name] = to_ascii(value) if isinstance(value, str) else value
        except (ValueError, TypeError):
            refused.append(str(key))
    if refused:
        header.add_comment(to_ascii(f"Metadata that FITS cannot hold: {', '.join(refused)}"))
    return header
