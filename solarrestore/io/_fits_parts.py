"""Walks over the parts (HDUs) of a FITS file, and checks each header's claims against its size."""

import gzip
import math
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

from astropy.io import fits

from solarrestore._containers.cards import to_ascii
from solarrestore._warn import quietly
from solarrestore.io._formats import opened
from solarrestore.io._headers import HeaderText
from solarrestore.io._limits import MOST_RATIO, MOST_UNPACKED, BadFileError, check_holds, damaged
from solarrestore.io._source import Reopened

BLOCK, _MOST_HEADER, _MOST_PARTS = 2880, 4 << 20, 100_000
_UP_TO_END = re.compile(rb"(?:.{80})*?END     ", re.DOTALL)
# FITS allows only printable ASCII in a header.
_PRINTABLE = to_ascii(bytes(range(256)).decode("latin-1").translate({0: " ", 9: " "})).encode()


@dataclass(frozen=True)
class Part:
    """An HDU's number and cards, where it starts in the unzipped file, and where its data do."""

    number: int
    cards: HeaderText
    start: int
    offset: int
    is_zipped: bool

    @cached_property
    def header(self) -> fits.Header:
        """The whole header. To look up a few values, ``cards`` is much quicker."""
        with quietly():
            return fits.Header.fromstring(self.cards.text)

    @property
    def size(self) -> int:
        """The bytes of data."""
        axes = self._axes("NAXIS")
        heap, groups = int(self.cards.get("PCOUNT", 0)), max(int(self.cards.get("GCOUNT", 1)), 1)
        if self.cards.get("GROUPS") is True and axes[-1:] == (0,):  # random groups have NAXIS1 = 0
            axes = axes[:-1]
        return abs(self.cards["BITPIX"]) // 8 * groups * (math.prod(axes) + heap) if axes else 0

    @property
    def end(self) -> int:
        """Where the padding after its data ends."""
        return self.offset + self.size + -self.size % BLOCK

    @property
    def is_tiled(self) -> bool:
        """Whether it is a table of compressed tiles."""
        return self.cards.get("XTENSION") == "BINTABLE" and bool(self.cards.get("ZIMAGE"))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its image, which a table lacks."""
        if self.is_tiled:
            return self._axes("ZNAXIS")
        is_image = self.cards.get("XTENSION", "IMAGE") == "IMAGE"
        axes = self._axes("NAXIS") if is_image else ()
        return () if self.cards.get("GROUPS") is True and 0 in axes else axes

    @property
    def is_image(self) -> bool:
        """Whether it has at least two axes of more than one pixel."""
        return sum(length > 1 for length in self.shape) > 1

    def _axes(self, card: str) -> tuple[int, ...]:
        axes = tuple(int(self.cards[f"{card}{n}"]) for n in range(self.cards[card], 0, -1))
        if min(axes, default=0) < 0:
            raise ValueError("an axis has a negative length")
        return axes


def walk(path: Path) -> Iterator[Part]:
    """Yield each part of a file, once its header has proved plausible."""
    with opened(path) as file:
        zipped, start = isinstance(file, gzip.GzipFile), 0
        for number in count():
            file.seek(start)
            blocks = [file.read(BLOCK)]
            if not blocks[0].startswith((b"SIMPLE", b"XTENSION")):
                return
            if number == _MOST_PARTS:
                raise BadFileError(
                    f"The file '{path}' has more than the limit of {_MOST_PARTS:,} HDUs. Split it."
                )
            while not _UP_TO_END.match(blocks[-1]):
                blocks.append(file.read(BLOCK))
                if not blocks[-1]:
                    raise damaged(path, "a header has no end")
                if len(blocks) * BLOCK > _MOST_HEADER:
                    raise BadFileError(
                        f"A header of '{path}' has no end within the limit of {_MOST_HEADER >> 20} "
                        "MiB. Shorten it, or leave the file out."
                    )
            text = b"".join(blocks).translate(_PRINTABLE).decode()
            part = Part(number, HeaderText(text), start, start + len(blocks) * BLOCK, zipped)
            end = part.offset + part.size
            check_holds(path, end, MOST_RATIO if zipped else 1)
            if zipped and end > MOST_UNPACKED:
                raise BadFileError(
                    f"The file '{path}' would unpack beyond the limit of {MOST_UNPACKED >> 30} "
                    "GiB. Unzip it first."
                )
            yield part
            start = max(end + -end % BLOCK, part.offset)


def sound_parts(path: Path) -> tuple[list[Part], bool]:
    """Return a file's parts, and whether damage follows them. Damage before any image is fatal."""
    parts: list[Part] = []
    try:
        parts.extend(walk(path))
    except Exception as error:
        is_lost = not any(part.is_image for part in parts)
        if is_lost or (parts[0].is_zipped and isinstance(error, EOFError | OSError)):
            raise
        return parts, True
    return parts, False


def read_table(path: Path, part: Part) -> Any:
    """Return a table, as an HDU."""
    with opened(path) as file:
        file.seek(part.start)
        size = part.offset - part.start + part.size
        content = file.read(size)
    if len(content) < size:
        raise damaged(path, "it ends within a table")
    with quietly():
        kind = fits.TableHDU if part.cards.get("XTENSION") == "TABLE" else fits.BinTableHDU
        hdu = kind.fromstring(content + bytes(-size % BLOCK), uint=True)
        hdu.data  # noqa: B018  (astropy reads it only now)
    return hdu


class GzipStream:
    """Reads on in a gzipped file from where the last read ended, with the file closed between."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._zip: gzip.GzipFile | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path,)

    def read(self, start: int, size: int) -> bytes:
        """Return some of the unzipped bytes."""
        with self._lock:
            self._zip = self._zip or gzip.GzipFile(fileobj=Reopened(self._path), mode="rb")
            self._zip.seek(start)
            return self._zip.read(size)
