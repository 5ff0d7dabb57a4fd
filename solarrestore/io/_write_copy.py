"""Copies a FITS file in which some pixels of the image change, and nothing else."""

import gzip
from collections.abc import Mapping
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from solarrestore._containers import wrap
from solarrestore._containers.cards import STATISTICS, Cards
from solarrestore._containers.replacement import whole_numbers
from solarrestore._files import replacing
from solarrestore._kernels.frames import Array
from solarrestore._warn import quietly
from solarrestore.io._extras import UNCERTAINTY
from solarrestore.io._fits import TYPES, FitsSource
from solarrestore.io._fits_parts import BLOCK, Part, walk
from solarrestore.io._formats import check_target, opened
from solarrestore.io._headers import mended
from solarrestore.io._write_fits import extension

_CHUNK = 1 << 22  # bytes
_STAMP = "SR_JOB"
_SUMS = "CHECKSUM", "DATASUM"


def write_copy(
    source: FitsSource,
    changed: Array,
    image: Any,
    path: Path,
    *,
    overwrite: bool = False,
    extensions: Mapping[str, Any] | None = None,
) -> None:
    """Write a source's file again, with the ``changed`` pixels and the last step of ``image``.

    Those pixels' uncertainty changes with them, and the cards that they make untrue are dropped.
    Every other HDU is copied byte for byte, unless one of ``extensions`` has its name.
    """
    check_target(path, overwrite)
    container, extensions = wrap(image), extensions or {}
    errors = None if container.uncertainty is None else container.uncertainty.array
    with (
        replacing(path, overwrite) as draft,
        opened(source.path) as old,
        _created(draft) as new,
        quietly(),
    ):
        for number, part in enumerate(islice(walk(source.path), source.n_parts)):
            name, header, values = part.header.get("EXTNAME"), None, None
            if number == source.number:
                header, values = _header(source.path, number, part), container.data
                _record(header, container.cards, bool(changed.any()))
                described, shape = header, part.shape
            elif number == source.planes.get("UNCERT") or name == UNCERTAINTY in source.tables:
                if errors is None:  # the step has dropped it, and said so
                    continue
                header, values = _header(source.path, number, part), errors
            elif number and name in extensions:
                continue
            if number == 0 and container.cards.get(_STAMP):
                header = header or _header(source.path, number, part)
                header[_STAMP] = container.cards.get(_STAMP), container.cards.comment(_STAMP)
            if header is None:
                _copy(old, new, part.start, part.end)
            elif part.is_tiled:
                new.write(_recompressed(source.path, number, header, changed, values))
            else:
                new.write(header.tostring().encode())
                _copy_changed(old, new, part, changed, values)
        for key in "BSCALE", "BZERO", "BLANK":
            described.remove(key, ignore_missing=True, remove_all=True)
        for name, array in extensions.items():
            new.write(_encoded(extension(name, np.reshape(array, shape), shape, described)))


def _created(path: Path) -> IO[bytes]:
    return gzip.open(path, "wb") if path.suffix == ".gz" else path.open("wb")  # type: ignore[return-value]


def _header(path: Path, number: int, part: Part) -> fits.Header:
    """Return a part's cards in a form that can be written, without their checksums."""
    header = part.header
    if part.is_tiled:
        with fits.open(path, do_not_scale_image_data=True) as hdus:
            header = hdus[number].header.copy()
    header = mended(header)
    for key in *_SUMS, _STAMP:
        header.remove(key, ignore_missing=True, remove_all=True)
    return header


def _record(header: fits.Header, result: Cards, any_changed: bool) -> None:
    """Add the history of a result's last step, and drop the statistics that it has outdated."""
    history = result.get("HISTORY")
    lines = history.split("\n") if isinstance(history, str) else list(history)
    start = max(index for index, line in enumerate(lines) if line.startswith("solarrestore "))
    Cards(header).add_history(lines[start:])
    if any_changed:
        Cards(header).drop(STATISTICS)


def _copy(old: IO[bytes], new: IO[bytes], start: int, stop: int) -> None:
    old.seek(start)
    for at in range(start, stop, _CHUNK):
        size = min(_CHUNK, stop - at)
        new.write(old.read(size).ljust(size, b"\0"))  # some writers omit the last padding


def _copy_changed(old: IO[bytes], new: IO[bytes], part: Part, changed: Array, values: Any) -> None:
    """Copy a part's data a frame at a time, with the values put in, and then its padding."""
    done = part.offset
    if values is not None:
        # Our table of uncertainties is one column of floats.
        bitpix = part.header["BITPIX"] if part.shape else -8 * part.header["NAXIS1"]
        dtype = np.dtype(TYPES[bitpix])
        old.seek(done)
        for frame in np.ndindex(changed.shape[:-2]):
            where = changed[frame]
            stored = np.frombuffer(old.read(where.size * dtype.itemsize), dtype).copy()
            pixels = np.asarray(values[frame] if frame else values)
            stored[where.ravel()] = _as_stored(pixels[where], dtype, part.header)
            done += new.write(stored.tobytes())
    _copy(old, new, done, part.end)


def _as_stored(values: Array, dtype: np.dtype[Any], header: fits.Header) -> Array:
    """Undo a header's scaling. No integer may come to mean a missing pixel."""
    stored = (values.astype(float) - header.get("BZERO", 0)) / header.get("BSCALE", 1)
    return stored if dtype.kind == "f" else whole_numbers(stored, dtype, header.get("BLANK"))


def _recompressed(
    path: Path, number: int, header: fits.Header, changed: Array, values: Any
) -> bytes:
    """Return a tile-compressed image with the values put in, compressed without further loss."""
    with fits.open(path, do_not_scale_image_data=True) as hdus:
        stored, method = np.array(hdus[number].data), hdus[number].compression_type
    stored[changed.reshape(stored.shape)] = _as_stored(
        np.asarray(values)[changed], stored.dtype, header
    )
    is_exact = stored.dtype.kind != "f" and method == "RICE_1"
    hdu = fits.CompImageHDU(
        stored, header, compression_type=method if is_exact else "GZIP_2", quantize_level=0
    )
    hdu.header.update({key: header[key] for key in ("BSCALE", "BZERO", "BLANK") if key in header})
    return _encoded(hdu)


def _encoded(hdu: Any) -> bytes:
    buffer = BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer, output_verify="silentfix")
    return buffer.getvalue()[BLOCK:]
