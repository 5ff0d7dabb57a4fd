"""Uncompressed AVI, as capture programs write it, with the OpenDML parts of a large file."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from astropy.io import fits

from solarrestore._containers.cache import FrameCache
from solarrestore._kernels.frames import Array
from solarrestore.io._color import BAYER_PATTERNS
from solarrestore.io._limits import MOST_FRAMES, NeedsCodecError, check_size, damaged
from solarrestore.io._source import Reading, Source

_BITMAP = struct.Struct("<4x2i2xH4s12xI4x")
_LONGER_BITMAPS = (108, 124)  # bytes in versions 4 and 5 of that header, which a palette follows
_BITMAPS = (b"\0\0\0\0", b"DIB ", b"RGB ", b"RAW ")  # these lie bottom row first
_MOSAICS = {pattern.encode(): pattern for pattern in BAYER_PATTERNS} | {b"BA81": "BGGR"}
_MOSAICS |= {b"\xba" + p[:2].encode() + bytes([n]): p for p in BAYER_PATTERNS for n in (8, 16)}
_GREYS = (b"Y800", b"Y8  ", b"GREY", b"BY8 ", b"Y16 ", b"Y1\0\x08", b"Y1\0\x10")
_RAMP = np.arange(256, dtype=np.uint8)[:, None].repeat(3, 1)  # the palette that changes nothing


def _chunks(file: IO[bytes], size: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield each chunk's name, start and length, within any lists.

    A list's own length is not needed, and is wrong if the capture was cut short. No frame follows
    the index, unless another RIFF chunk begins; a file that was reused may hold old ones there.
    """
    position, is_closed = 0, False
    while position + 8 <= size:
        file.seek(position)
        name, length = struct.unpack("<4sI", file.read(8))
        if name in (b"RIFF", b"LIST"):
            position, is_closed = position + 12, is_closed and name == b"LIST"
        elif not name.strip(b"\0"):  # room that was never filled
            return
        else:
            if not is_closed:
                yield name, position + 8, length
            is_closed |= name == b"idx1"
            position += 8 + length + length % 2


class AviSource(Source):
    """The first video stream. Frames that the program dropped are empty, and are left out."""

    name, is_video, may_hide_damage = "AVI", True, False
    is_flipped = True

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        super().__init__(path, reading, cache)
        self.meta, size = fits.Header(), self.file_size
        self._starts: list[int] = []
        self._palettes: list[Array] = []  # one for each frame; those that are equal are shared
        kinds, stream, claimed, dropped, self._stride = list[bytes](), None, 0, 0, 0
        with path.open("rb", buffering=0) as file:
            for name, start, length in _chunks(file, size):
                if name == b"strh":
                    kind, count = struct.unpack("<4s28xI", file.read(36))
                    claimed = count if kind == b"vids" and stream is None else claimed
                    kinds.append(kind)
                elif name == b"strf" and kinds[-1:] == [b"vids"] and stream is None:
                    stream = b"%02d" % (len(kinds) - 1)
                    self._describe(file.read(min(length, max(_LONGER_BITMAPS) + 1024)))
                elif name[:2] != stream or name[2:] not in (b"db", b"dc", b"pc"):
                    continue
                # A capture that broke off may have left a wrong count of frames.
                elif start + length > size:
                    claimed = max(claimed, len(self._starts) + dropped + 1)
                elif name[2:] == b"pc":
                    self._change_palette(file.read(min(length, 4 + 1024)))
                elif not length:
                    dropped += 1
                elif len(self._starts) <= MOST_FRAMES:
                    self._add(start, length)
        if not self._starts:
            raise damaged(path, "it holds no frame")
        check_size(path, self.stored_shape, len(self._starts))
        self.lead = (len(self._starts),)
        if len(self._starts) + dropped < claimed:
            self.notes += (f"'{path}' is cut short: {self.lead[0]} of {claimed} frames are read.",)

    def _describe(self, bitmap: bytes) -> None:
        width, height, bits, code, n_colors = _BITMAP.unpack(bitmap[: _BITMAP.size])
        is_bitmap = code in _BITMAPS and bits in (8, 24, 32)
        if not (is_bitmap or (code in (*_GREYS, *_MOSAICS) and bits in (8, 16))):
            raise NeedsCodecError
        self._is_top_down, self._samples = (
            height < 0 or not is_bitmap,
            max(bits // 8 * is_bitmap, 1),
        )
        self.stored_type = np.dtype("<u2" if bits == 16 else "u1")
        self.bayer, self._palette = self.bayer or _MOSAICS.get(code), _RAMP
        self._is_indexed = is_bitmap and bits == 8
        size = int.from_bytes(bitmap[:4], "little")
        start = size if size in _LONGER_BITMAPS else _BITMAP.size
        table = bitmap[start:][: 4 * (n_colors or 256)] if self._is_indexed else b""
        colors = np.frombuffer(table[: len(table) // 4 * 4], "u1").reshape(-1, 4)[:, 2::-1]
        if colors.any() and (colors != np.arange(len(colors))[:, None]).any():
            self._palette = np.pad(colors, ((0, 256 - len(colors)), (0, 0)))
        has_colors = bits > 16 or self._palette is not _RAMP
        self.stored_shape = (abs(height), width, 3)[: 3 if has_colors else 2]
        check_size(self.path, self.stored_shape)

    def _change_palette(self, change: bytes) -> None:
        """Take new colours for the frames that follow. Unlike the header's, they begin with red."""
        first, count = struct.unpack_from("<2B2x", change)
        colors = np.frombuffer(change, "u1", 4 * (count or 256), 4).reshape(-1, 4)[:, :3]
        palette = self._palette.copy()
        palette[first : first + len(colors)] = colors[: 256 - first]
        if self._is_indexed and (palette != self._palette).any():
            self._palette, self.stored_shape = palette, (*self.stored_shape[:2], 3)

    def _add(self, start: int, length: int) -> None:
        """Add a frame. Rows should be padded to four bytes, but not every program does that."""
        height, width = self.stored_shape[:2]
        tight = width * self._samples * self.stored_type.itemsize
        padded = tight + -tight % 4
        self._stride = self._stride or (padded if length >= height * padded else tight)
        if length < height * self._stride:
            raise damaged(self.path, f"frame {len(self._starts)} is too short for its shape")
        self._starts.append(start)
        self._palettes.append(self._palette)

    def band(self, index: int, rows: slice) -> Array:
        """Return some rows, straight from the file."""
        (height, width), count = self.stored_shape[:2], rows.stop - rows.start
        first = height - rows.stop if self._is_top_down else rows.start
        raw = self._raw(self._starts[index] + first * self._stride, (count, self._stride), "u1")
        pixels = raw[
            :: -1 if self._is_top_down else 1, : width * self._samples * self.stored_type.itemsize
        ]
        if self._samples > 1:  # blue first, and a fourth byte is unused
            return pixels.reshape(count, width, -1)[..., 2::-1]
        return (
            self._palettes[index][pixels]
            if self.stored_shape[2:]
            else pixels.view(self.stored_type)
        )

    def decode(self, index: int) -> Array:
        """Return a whole frame."""
        return self.band(index, slice(0, self.stored_shape[0]))
