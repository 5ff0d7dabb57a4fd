"""Copies a FITS file in which some pixels of the image change, and no other data."""

from collections.abc import Iterable, Mapping
from io import BytesIO
from itertools import islice, takewhile
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from solarrestore._containers import provenance, wrap
from solarrestore._containers.cards import STAMP, STATISTICS, Cards
from solarrestore._containers.replacement import whole_numbers
from solarrestore._files import replacing
from solarrestore._kernels.frames import Array
from solarrestore._warn import quietly
from solarrestore.io._checksums import BLANK_SUMS, summed
from solarrestore.io._extras import UNCERTAINTY
from solarrestore.io._fits import TYPES, FitsSource
from solarrestore.io._fits_frames import ExtensionFrames
from solarrestore.io._fits_parts import BLOCK, Part, walk
from solarrestore.io._formats import check_target, opened
from solarrestore.io._headers import CARD_LENGTH, mended
from solarrestore.io._solarnet import NO_OBSERVATION, NewFile
from solarrestore.io._write_fits import extension

_CHUNK = 1 << 22  # bytes
_SUMS = "CHECKSUM", "DATASUM"


def write_copy(
    source: FitsSource | ExtensionFrames,
    changed: Array,
    image: Any,
    path: Path,
    *,
    overwrite: bool = False,
    extensions: Mapping[str, Any] | None = None,
) -> None:
    """Write a source's file again, with the ``changed`` pixels and the last step of ``image``.

    Those pixels' uncertainty changes with them, and the cards that they make untrue are dropped.
    Every other HDU keeps its data and its cards, unless one of ``extensions`` has its name. It
    gains only the cards that each HDU of a processed file must have.
    """
    check_target(path, overwrite)
    container, extensions = wrap(image), extensions or {}
    errors = None if container.uncertainty is None else container.uncertainty.array
    file, places = NewFile.at(path, container.cards), _places(source)
    with (
        replacing(path, overwrite) as draft,
        summed(draft) as plain,
        opened(source.path) as old,
        plain.open("wb") as new,
        quietly(),
    ):
        for number, part in enumerate(islice(walk(source.path), source.n_parts)):
            name, header, values = part.header.get("EXTNAME"), None, None
            where = changed[places.get(number, ())]
            if number in places:
                header, values = _header(source.path, number, part), container.data
                values = values[places[number]] if places[number] else values
                _record(header, container.cards, bool(where.any()))
                described = header.copy()
                shape = changed.shape if places[number] else part.shape
            elif number == source.planes.get("UNCERT") or name == UNCERTAINTY in source.tables:
                if errors is None:  # the step has dropped it, and said so
                    continue
                header, values = _header(source.path, number, part), errors
            elif number and name in extensions:
                continue
            elif number == 0 or ("FILENAME" in part.cards and part.shape and not part.is_tiled):
                # It describes the old file, whose name, date and level no longer hold.
                header = _header(source.path, number, part)
                provenance.leave_raw_level(Cards(header))
            if header is None:
                new.write(_completed(old, part))
                _copy(old, new, part.offset, part.end)
                continue
            if number == 0 and container.cards.get(STAMP):
                header[STAMP] = container.cards.get(STAMP), container.cards.comment(STAMP)
            file.describe(header)
            if part.is_tiled:
                new.write(_recompressed(source.path, number, header, where, values))
            else:
                new.write(header.tostring().encode())
                _copy_changed(old, new, part, where, values)
        for key in "BSCALE", "BZERO", "BLANK":
            described.remove(key, ignore_missing=True, remove_all=True)
        for name, array in extensions.items():
            hdu = extension(name, np.reshape(array, shape), shape, described)
            file.describe(hdu.header)
            new.write(_encoded(hdu))


def _places(source: FitsSource | ExtensionFrames) -> Mapping[int, tuple[int, ...]]:
    """Return the number of each HDU that holds pixels, and their index in what was read."""
    return source.hdus if isinstance(source, ExtensionFrames) else {source.number: ()}


def _completed(old: IO[bytes], part: Part) -> bytes:
    """Return the header of an HDU that is copied, with the cards that it lacks."""
    old.seek(part.start)
    text = old.read(part.offset - part.start)
    if all(name in part.cards for name in ("OBS_HDU", *_SUMS)):
        return text
    return _with_cards(text, [*[NO_OBSERVATION] * ("OBS_HDU" not in part.cards), *BLANK_SUMS])


def _with_cards(text: bytes, cards: Iterable[tuple[str, Any, str]]) -> bytes:
    """Return a header's text with some cards set. The others stay as they are, valid or not."""
    new = [fits.Card(*card).image.encode() for card in cards]
    names, end = {image[:8] for image in new}, b"END".ljust(CARD_LENGTH)
    old = (text[at : at + CARD_LENGTH] for at in range(0, len(text), CARD_LENGTH))
    before_end = takewhile(lambda image: image[:8] != end[:8], old)
    text = b"".join([*(image for image in before_end if image[:8] not in names), *new, end])
    return text + b" " * (-len(text) % BLOCK)


def _header(path: Path, number: int, part: Part) -> fits.Header:
    """Return a part's cards in a form that can be written, without their checksums."""
    header = part.header
    if part.is_tiled:
        with fits.open(path, do_not_scale_image_data=True) as hdus:
            header = hdus[number].header.copy()
    header = mended(header)
    for key in *_SUMS, STAMP:
        header.remove(key, ignore_missing=True, remove_all=True)
    return header


def _record(header: fits.Header, result: Cards, any_changed: bool) -> None:
    """Add the record of a result's last step, and drop the statistics that it has outdated."""
    history = result.get("HISTORY")
    lines = history.split("\n") if isinstance(history, str) else list(history)
    start = max(index for index, line in enumerate(lines) if line.startswith("solarrestore "))
    Cards(header).add_history(lines[start:])
    for name in provenance.cards_of_step(provenance.last_step(result)):
        if result.get(name) is not None:
            header[name] = result.get(name), result.comment(name)
    provenance.leave_raw_level(Cards(header))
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
    for key in _SUMS:  # they belong to the table of tiles, not to the image in it
        header.remove(key)
    is_exact = stored.dtype.kind != "f" and method == "RICE_1"
    hdu = fits.CompImageHDU(
        stored, header, compression_type=method if is_exact else "GZIP_2", quantize_level=0
    )
    hdu.header.update({key: header[key] for key in ("BSCALE", "BZERO", "BLANK") if key in header})
    content = _encoded(hdu)
    length = len(fits.Header.fromfile(BytesIO(content)).tostring())
    return _with_cards(content[:length], BLANK_SUMS) + content[length:]


def _encoded(hdu: Any) -> bytes:
    buffer = BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer, output_verify="silentfix")
    return buffer.getvalue()[BLOCK:]
