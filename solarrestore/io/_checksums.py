"""Gives each HDU of a new FITS file its CHECKSUM and DATASUM, and gzips the file if need be.

The sums are taken from the finished file, so they do not depend on how it was written: whole, a
plane at a time, or as a copy. A writer only has to leave room for them in each header.
"""

import gzip
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from astropy.io import fits

from solarrestore.io._fits_parts import BLOCK, Part, walk
from solarrestore.io._headers import CARD_LENGTH

BLANK_SUMS = (("CHECKSUM", "0" * 16, "of this HDU"), ("DATASUM", "0", "of its data"))
"""The cards that keep room in a header. The checksum is defined with these zeros in its place."""
_CHUNK = 1024 * BLOCK  # bytes that are summed at once
_ALL_ONES = 0xFFFFFFFF
_PUNCTUATION = b":;<=>?@[\\]^_`"  # lies between the digits and letters, and may not be used


def reserve_sums(header: fits.Header) -> None:
    """Make room in a header for the sums that `summed` fills in."""
    for name, value, comment in BLANK_SUMS:
        header.remove(name, ignore_missing=True, remove_all=True)
        header[name] = value, comment


@contextmanager
def summed(path: Path) -> Iterator[Path]:
    """Yield the place for a plain FITS file, which ends up at ``path`` with its sums filled in.

    A header comes before the data that it sums, and a gzip stream cannot be rewritten. So a name
    that ends in ``.gz`` is first written plain, beside it.
    """
    plain = path.with_suffix(".plain") if path.suffix == ".gz" else path
    try:
        yield plain
        parts = list(walk(plain))
        with plain.open("rb+") as file:
            for part in parts:
                _fill_in(file, part)
        if plain != path:
            with plain.open("rb") as file, gzip.open(path, "wb") as packed:
                shutil.copyfileobj(file, packed, _CHUNK)
    finally:
        if plain != path:
            plain.unlink(missing_ok=True)


def _fill_in(file: IO[bytes], part: Part) -> None:
    """Set an HDU's sums, unless it was copied with sums of its own."""
    if part.cards.get("CHECKSUM") != BLANK_SUMS[0][1]:
        return
    file.seek(part.start)
    header, of_data = bytearray(file.read(part.offset - part.start)), 0
    for start in range(part.offset, part.end, _CHUNK):
        of_data = _sum(file.read(min(_CHUNK, part.end - start)), of_data)
    checksum, datasum = BLANK_SUMS
    _put(header, datasum, str(of_data))
    _put(header, checksum, checksum[1])
    _put(header, checksum, _as_text(_ALL_ONES - _sum(bytes(header), of_data)))
    file.seek(part.start)
    file.write(header)


def _put(header: bytearray, blank: tuple[str, str, str], value: str) -> None:
    """Overwrite one of the reserved cards in a header's text."""
    name, _, comment = blank
    image = fits.Card(name, value, comment).image.encode()
    start = next(
        at for at in range(0, len(header), CARD_LENGTH) if header[at : at + 8] == image[:8]
    )
    header[start : start + CARD_LENGTH] = image


def _sum(content: bytes, total: int) -> int:
    """Add 32-bit words to a total in ones' complement, where each carry comes back in."""
    total += int(np.frombuffer(content, ">u4").sum(dtype=np.uint64))
    while total > _ALL_ONES:
        total = (total & _ALL_ONES) + (total >> 32)
    return total


def _as_text(word: int) -> str:
    """Return the 16 digits and letters that add a word to the sum of 16 zeros.

    Each byte is shared among four characters, which lie four apart (FITS standard, appendix J).
    """
    text = bytearray(16)
    for place, byte in enumerate(word.to_bytes(4, "big")):
        shares = [ord("0") + byte // 4] * 4
        shares[0] += byte % 4
        for first in 0, 2:
            while shares[first] in _PUNCTUATION or shares[first + 1] in _PUNCTUATION:
                shares[first] += 1
                shares[first + 1] -= 1
        text[place::4] = shares
    # The value begins one byte before the start of a word.
    return (text[-1:] + text[:-1]).decode()
