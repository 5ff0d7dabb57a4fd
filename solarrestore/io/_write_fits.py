"""Writes FITS files, and makes their headers."""

import re
from collections.abc import Iterable, Mapping
from io import BytesIO
from itertools import takewhile
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.nddata import StdDevUncertainty
from astropy.wcs import WCS

from solarrestore._containers import Container
from solarrestore._containers.cards import UNCERTAIN, Cards, to_ascii
from solarrestore._containers.classes import is_a
from solarrestore._containers.coordinates import low_level
from solarrestore._containers.stored import StoredArray
from solarrestore._containers.times import DURATIONS
from solarrestore._kernels.frames import Array
from solarrestore._warn import quietly, warn
from solarrestore.io._checksums import summed
from solarrestore.io._extras import CHANNEL, UNCERTAINTY, tables_of
from solarrestore.io._fits_parts import BLOCK
from solarrestore.io._headers import (
    AXIS_ERRORS,
    LAYOUT,
    convert_errors,
    from_mapping,
    mended,
    with_axes,
)
from solarrestore.io._solarnet import NewFile, name_primary, state_wavelength_unit

_STRUCTURE = re.compile(r"XTENSION|PCOUNT|GCOUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|SR_FILE")
_POINTERS = re.compile("VAR_KEYS|PIXLISTS")  # SOLARNET's, to tables that stayed in the old file
_OF_THE_IMAGE_ALONE = re.compile(f"BUNIT|HISTORY|COMMENT|EXTNAME|OBS_HDU|SOLARNET|{CHANNEL}")
_LINEAR_WCS = re.compile(r"(CD|PC)\d_\d|CROTA\d")


def header_of(container: Container) -> fits.Header:
    """Return the cards for a container, without those that depend on how it is stored."""
    with quietly():
        if container.wcs_in_header:
            header = container.original.fits_header
        else:
            meta = container.meta
            header = mended(meta) if isinstance(meta, fits.Header) else from_mapping(meta)
    cards = Cards(header)
    cards.drop(_STRUCTURE)
    cards.drop(_POINTERS)
    cards.drop(re.compile(f"NAXIS[{container.data.ndim + 1}-9]"))
    if container.wcs_in_header:
        # sunpy takes this from a comment's [A], but would read it back as the unit of a year.
        if str(cards.get("WAVEUNIT")) in ("A", "a"):
            header["WAVEUNIT"] = "Angstrom"
        if "helioviewer" in container.meta:  # sunpy drops so long a key, and then misreads the rest
            header["HIERARCH HELIOVIEWER"] = True
        return header
    if isinstance(container.wcs, WCS) and not container.wcs.wcs.tab:
        cards.drop(_LINEAR_WCS)
        with quietly():
            coordinates = container.wcs.to_header(relax=True)
        # The header's dates are newer than the WCS's, which also takes any duration for seconds.
        dates = {key for key in header if key.startswith(("DATE-", "MJD-")) or key in DURATIONS}
        for axis in range(1, container.wcs.naxis + 1):
            convert_errors(header, axis, coordinates.get(f"CUNIT{axis}"))
        kept = dates | {key for key in header if key.startswith(AXIS_ERRORS)}
        header.update([card for card in coordinates.cards if card.keyword not in kept])
        # FITS wants this card before all others of the coordinates.
        count = header.cards["WCSAXES"]
        del header["WCSAXES"]
        header.insert(sum(1 for _ in takewhile(LAYOUT.fullmatch, header)), count)
    elif container.wcs is not None:
        # Its cards would point to a table that is not there, or describe the cube it was cut from.
        is_cut = is_a(low_level(container.wcs), "astropy.wcs.wcsapi", "SlicedLowLevelWCS")
        if isinstance(container.wcs, WCS) or is_cut:
            cards.keep_axes(0)
        warn("The coordinates are no linear FITS WCS, so they are not written.")
    if container.unit is not None:
        header["BUNIT"] = to_ascii(container.unit.to_string())
    return header


def visible(container: Container) -> Array:
    """Return the data in their own type if none is missing, and else as floats with NaN."""
    data = np.asarray(container.data)
    if data.dtype.kind != "f" and container.mask is None and container.blank is None:
        return data
    values = container.pixels(...)
    return values if data.dtype.kind == "f" or np.isnan(values).any() else data


def write_fits(
    path: Path,
    file: NewFile,
    container: Container,
    extensions: Mapping[str, Any],
    tables: Iterable[Any],
    channel_axis: int | None,
) -> None:
    """Write an image or a cube, then other images on its coordinates, then our tables."""
    header, data = header_of(container), container.data
    state_wavelength_unit(header)
    name_primary(header)
    if channel_axis is not None and data.shape[channel_axis] == 3:
        header = _with_colors(header, data.ndim - channel_axis % data.ndim, data.ndim)
    with quietly(), summed(path) as plain:
        more = [extension(name, array, data.shape, header) for name, array in extensions.items()]
        more += [*_attachments(container, header), *tables]
        for described in header, *(hdu.header for hdu in more):
            file.describe(described)
        is_video = isinstance(data, StoredArray) and data.ndim > 2
        if is_video and container.mask is None and container.blank is None:
            with plain.open("wb") as output:
                frames = (data[index] for index in range(len(data)))
                stream_image(output, header, data.shape, data.dtype, frames)
                append_extensions(output, more)
        else:
            hdus = fits.HDUList([fits.PrimaryHDU(visible(container), header), *more])
            hdus.writeto(plain, output_verify="silentfix")


def channel_parts(name: str, container: Container) -> list[Any]:
    """Return a further channel's image as an extension, and then its own tables."""
    with quietly():
        image = fits.ImageHDU(visible(container), header_of(container), name=name)
        image.header[CHANNEL] = name, "channel"
        state_wavelength_unit(image.header)
        return [image, *_attachments(container, header_of(container))]


def _attachments(container: Container, header: fits.Header) -> list[Any]:
    """Return the tables of a container, but a deconvolution's uncertainty as CCDData writes one."""
    uncertainty, tables = container.uncertainty, tables_of(container)
    if not (header.get(UNCERTAIN) and isinstance(uncertainty, StdDevUncertainty)):
        return tables
    plane = extension("UNCERT", uncertainty.array, container.data.shape, header)
    plane.header["UTYPE"] = StdDevUncertainty.__name__
    if uncertainty.unit is not None:
        plane.header["BUNIT"] = (
            header.get("BUNIT")
            if uncertainty.unit == container.unit
            else uncertainty.unit.to_string()
        )
    return [plane, *(table for table in tables if table.name != UNCERTAINTY)]


def _with_colors(header: fits.Header, axis: int, count: int) -> fits.Header:
    """Name one of ``count`` axes as that of the colours, where the cards describe the others."""
    if Cards(header).axis_name(count) or not (axis == 3 or Cards(header).axis_name(1)):
        return header
    header = with_axes(header, {old: old + (old >= axis) for old in range(1, count)})
    header[f"CTYPE{axis}"] = "RGB"
    if axis < count:
        Cards(header).update("WCSAXES", count)
    return header


def _encoded(hdus: list[Any]) -> tuple[bytes, bytes]:
    """Return the first header of a file that astropy writes, and all that follows it."""
    buffer = BytesIO()
    with quietly():
        fits.HDUList(hdus).writeto(buffer, output_verify="silentfix")
    content, start = buffer.getvalue(), len(hdus[0].header.tostring())
    return content[:start], content[start:]


def stream_image(
    file: IO[bytes],
    header: fits.Header,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    pieces: Iterable[Array],
) -> None:
    """Write the next HDU of a file, with any number of axes, from its consecutive pieces.

    astropy encodes each piece, as the data of a file of its own.
    """
    dtype = np.dtype("f4") if dtype.char == "e" else dtype
    is_primary, pixel = file.tell() == 0, np.zeros((1,) * len(shape), dtype)
    with quietly():
        if is_primary:
            text = _encoded([fits.PrimaryHDU(pixel, header)])[0]
        else:
            text = _encoded([fits.PrimaryHDU(), fits.ImageHDU(pixel, header)])[1][:-BLOCK]
        cards = fits.Header.fromstring(text)
        for axis, length in enumerate(reversed(shape), 1):
            cards[f"NAXIS{axis}"] = length
        if is_primary:
            cards.set("EXTEND", True, after=f"NAXIS{len(shape)}")
        file.write(cards.tostring().encode())
    for piece in pieces:
        file.write(
            _encoded([fits.PrimaryHDU(piece.astype(dtype))])[1][: piece.size * dtype.itemsize]
        )
    file.write(bytes(-file.tell() % BLOCK))


def append_extensions(file: IO[bytes], hdus: list[Any]) -> None:
    """Write some HDUs after those that `stream_image` wrote."""
    file.write(_encoded([fits.PrimaryHDU(), *hdus])[1])


def extension_header(header: fits.Header) -> fits.Header:
    """Return the cards that another array on the same coordinates shares with an image."""
    # sunpy refuses a whole file in which one image has no coordinates.
    shared = header.copy()
    Cards(shared).drop(_OF_THE_IMAGE_ALONE)
    return shared


def extension(name: str, array: Any, shape: tuple[int, ...], header: fits.Header) -> fits.ImageHDU:
    """Return an array as a named image on the coordinates of a header."""
    values = np.asarray(array)
    if values.shape != shape or values.dtype.kind not in "biuf":
        raise ValueError(
            f"The extension {name} must be an array of the image's shape {shape}, "
            f"not {values.dtype} of {values.shape}."
        )
    shared = extension_header(header)
    Cards(shared).describe(values, same_values=False)
    return fits.ImageHDU(values.astype(np.uint8) if values.dtype == bool else values, shared, name)
