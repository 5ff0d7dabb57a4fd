"""ANA, the format of older SST data: a header in blocks of 512 bytes, then the pixels."""

import math
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import Cards
from solarrestore._containers.times import read_time
from solarrestore._kernels.frames import Array
from solarrestore.io._formats import ANA
from solarrestore.io._limits import BadFileError, check_holds, check_size, damaged
from solarrestore.io._source import Reading, Source

_BLOCK = 512
# The signature, flags, count of blocks, type, count of axes, and their lengths, fastest first.
_HEADER = struct.Struct("<4sBxBBB183x16I")
_COMPRESSED, _BIG_ENDIAN = 1, 128  # flags
_TYPES = ("u1", "i2", "i4", "f4", "f8", "i8")
# Before compressed pixels: their bytes with these, the count of rows and their length, the count
# of low bits that each difference keeps as they are, and the method.
_PACKING = struct.Struct("<3I2B")
# For each method, the integers that it packs and whether it also codes runs.
_METHODS = {0: ("i2", False), 1: ("u1", False), 2: ("i2", True), 3: ("u1", True), 4: ("i4", False)}
_MOST_RATIO = 43  # pixels in a byte: the longest run is 129, and takes three
_MOST_PADDING = 4  # bytes that a writer may leave after the last row


class AnaSource(Source):
    """An image or a cube. Its first row is row 0, as in FITS and as sunpy reads it."""

    name = "ANA"

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        super().__init__(path, reading, cache)
        check_holds(path, _BLOCK)
        fields = _HEADER.unpack(self._raw(0, (_HEADER.size,), "u1").tobytes())
        signature, flags, n_blocks, kind, n_axes, *lengths = fields
        if kind >= len(_TYPES) or not 1 <= n_axes <= len(lengths):
            raise damaged(path, f"its header has the type {kind} and {n_axes} axes")
        if n_axes == 1:
            raise BadFileError(f"The ANA file '{path}' holds a list, not an image. Leave it out.")
        *lead, rows, columns = reversed(lengths[:n_axes])
        self.stored_shape, self.lead = (rows, columns), tuple(n for n in lead if n != 1)
        self.stored_type = np.dtype(_TYPES[kind])
        self._file_type = self.stored_type.newbyteorder(">" if flags & _BIG_ENDIAN else "<")
        self._is_packed = self.may_hide_damage = bool(flags & _COMPRESSED)
        self._count, self._start = math.prod(lead), max(n_blocks, 1) * _BLOCK
        packed_bytes = self.stored_type.itemsize if self._is_packed else 0
        check_size(path, self.stored_shape, self._count, packed_bytes)
        if self._is_packed:
            self._describe_packing()
        else:
            check_holds(path, self._start + self._count * rows * columns * self._file_type.itemsize)
        if signature != ANA[0] and not self._is_packed and self.stored_type.itemsize > 1:
            self.notes = (
                f"The signature of '{path}' is reversed, and programs disagree on the byte order "
                "of such ANA files. It is read as its flag says: check the values.",
            )
        text = _text(self._raw(0, (self._start,), "u1").tobytes())
        self.meta = _dates(text, is_one_frame=not self.lead)

    def _describe_packing(self) -> None:
        fields = _PACKING.unpack(self._raw(self._start, (_PACKING.size,), "u1").tobytes())
        size, n_rows, row_length, self._low_bits, method = fields
        if method not in _METHODS:
            raise damaged(self.path, f"it is compressed by the unknown method {method}")
        integers, self._has_runs = _METHODS[method]
        self._integers, (rows, columns) = np.dtype(integers), self.stored_shape
        if (
            self._integers.itemsize != self.stored_type.itemsize
            or self._low_bits > 8 * self._integers.itemsize
            or row_length != columns
            or n_rows < self._count * rows
            or self._count * rows * columns > _MOST_RATIO * (size - _PACKING.size)
        ):
            raise damaged(self.path, "its compression does not fit its shape and type")
        self._end, self._has_spare_rows = self._start + size, n_rows > self._count * rows
        check_holds(self.path, self._end)
        # Only unpacking a frame shows where the next one begins.
        self._frame_starts = {0: self._start + _PACKING.size}

    def band(self, index: int, rows: slice) -> Array:
        """Return some rows, straight from the file unless they are compressed."""
        if self._is_packed:
            return super().band(index, rows)
        height, width = self.stored_shape
        start = self._start + (index * height + rows.start) * width * self._file_type.itemsize
        raw = self._raw(start, (rows.stop - rows.start, width), self._file_type)
        return raw.astype(self.stored_type, copy=False)

    def decode(self, index: int) -> Array:
        """Return a whole frame."""
        if not self._is_packed:
            return self.band(index, slice(0, self.stored_shape[0]))
        for earlier in range(len(self._frame_starts) - 1, index):
            self._unpacked(earlier)
        return self._unpacked(index)

    def _unpacked(self, index: int) -> Array:
        from solarrestore.io._ana_rice import most_bytes, unpack_rows  # loads numba

        frame, start = np.empty(self.stored_shape, self._integers), self._frame_starts[index]
        size = min(self._end - start, most_bytes(frame, self._low_bits))
        used = unpack_rows(self._raw(start, (size,), "u1"), self._low_bits, self._has_runs, frame)
        # There is no checksum, but damaged bits seldom end where the true ones did.
        is_last = index == self._count - 1 and not self._has_spare_rows
        if used < 0 or (is_last and self._end - start - used > _MOST_PADDING):
            raise damaged(self.path, "its compressed pixels cannot be unpacked")
        self._frame_starts[index + 1] = start + used
        return frame.view(self.stored_type)  # floats are packed as the integers of the same bits


def _text(header: bytes) -> str:
    """Return a header's text. The SST's cameras began every block with the same binary fields."""
    fields = header[: _HEADER.size]
    blocks = (header[at : at + _BLOCK] for at in range(0, len(header), _BLOCK))
    text = b"".join(block.removeprefix(fields) for block in blocks)
    return text.replace(b"\0", b"").decode("latin-1")


def _dates(text: str, is_one_frame: bool) -> dict[str, Any]:
    """Return the cards for an exposure that starts at ``Ts=`` and ends at ``Te=``."""
    stated = dict(re.findall(r"\b(T[se])=\s*([-0-9./]+[ T_][0-9:.]+)", text))
    start, end = (read_time(Cards({"DATE-OBS": stated.get(k)}), "DATE-OBS") for k in ("Ts", "Te"))
    if start is None:
        return {}
    cards: dict[str, Any] = {"DATE-OBS": str(start), "DATE-BEG": str(start)}
    if end is not None and end > start:
        cards["DATE-END"] = str(end)
        if is_one_frame:  # a cube's times span all of its frames
            cards["XPOSURE"] = float((end - start) / np.timedelta64(1, "s"))
    return cards
