"""SER video: a header of 178 bytes, the frames from the top row down, and optional timestamps."""

import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import FRAME_TIMES, Cards, to_ascii
from solarrestore._containers.times import start_time
from solarrestore._kernels.frames import Array, spread_sample
from solarrestore.io._formats import SER
from solarrestore.io._limits import check_holds, check_size, damaged
from solarrestore.io._source import Reading, Source

_HEADER = struct.Struct("<14s7i40s40s40s2q")
_MONO, _RGB, _BGR = 0, 100, 101
_MOSAICS = dict(enumerate(("RGGB", "GRBG", "GBRG", "BGGR"), 8))
_MOSAICS |= dict(enumerate(("CYYM", "YCMY", "YMCY", "MYYC"), 16))
_NAMES = ("OBSERVER", "INSTRUME", "TELESCOP")
_YEAR_ONE = np.datetime64("0001-01-01", "us")  # timestamps count 100 ns from here
_ZONE_STEP = np.timedelta64(15, "m")
_PLAUSIBLE = np.datetime64("1970", "us"), np.datetime64("2200", "us")


def _times(ticks: Any) -> Array | None:
    times = _YEAR_ONE + ((np.asarray(ticks) & (2**62 - 1)) // 10).astype("timedelta64[us]")
    return times if ((times > _PLAUSIBLE[0]) & (times < _PLAUSIBLE[1])).all() else None


def _in_utc(times: Array, starts: Array | None) -> Array:
    """Undo a writer's use of local time, which shows in the header's local and universal start."""
    if starts is None or abs(times[0] - starts[1]) <= abs(times[0] - starts[0]):
        return times
    return times - round((starts[0] - starts[1]) / _ZONE_STEP) * _ZONE_STEP


def _ticks(times: Any) -> Array:
    return np.asarray((times - _YEAR_ONE).astype("timedelta64[us]").astype(int) * 10, "<i8")


class SerSource(Source):
    """A video. Its byte order and length come from its content: writers get them wrong."""

    name, is_video, is_flipped = "SER", True, True

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        super().__init__(path, reading, cache)
        check_holds(path, _HEADER.size)
        fields = _HEADER.unpack(self._raw(0, (_HEADER.size,), "u1").tobytes())
        _, _, self._color, flag, width, height, depth, claimed, *names, local, start = fields
        if self._color not in (_MONO, _RGB, _BGR, *_MOSAICS) or not 1 <= depth <= 16:
            raise damaged(path, f"its header has colour code {self._color} and {depth} bits")
        self.stored_shape = (height, width, 3) if self._color >= _RGB else (height, width)
        check_size(path, self.stored_shape)
        self.stored_type = self._file_type = np.dtype("u1" if depth <= 8 else "u2")
        self._row_bytes = int(np.prod(self.stored_shape[1:])) * self.stored_type.itemsize
        count, stamped = self._count(claimed, height * self._row_bytes)
        check_size(path, self.stored_shape, count)
        self.lead = (count,)
        if depth > 8:
            self._file_type = np.dtype(self._byte_order(flag) + "u2")
        self.bayer = self.bayer or _MOSAICS.get(self._color)
        texts = (to_ascii(name.partition(b"\0")[0].decode("latin-1")).strip() for name in names)
        self.meta = {card: text for card, text in zip(_NAMES, texts, strict=True) if text}
        ticks = self._raw(self._position(count, 0), (count * stamped,), "<i8")
        times = _times(ticks) if stamped else None
        if times is None and ticks.any():
            self.notes += (f"Some timestamps of '{path}' are no dates, so all are left out.",)
        if times is not None:
            times = _in_utc(times, _times([local, start]))
            self.meta[FRAME_TIMES] = times
        if (began := _times([start]) if times is None else times) is not None:
            self.meta["DATE-OBS"] = str(began[0])

    def _count(self, claimed: int, frame_bytes: int) -> tuple[int, bool]:
        """Return the number of frames, and whether timestamps follow them."""
        check_holds(self.path, _HEADER.size + frame_bytes)
        body = self.file_size - _HEADER.size
        if body in (claimed * frame_bytes, claimed * (frame_bytes + 8)):
            return claimed, body > claimed * frame_bytes
        count, stamped = body // (frame_bytes + 8), False
        if not body % (frame_bytes + 8):
            stamped = _times(self._raw(self._position(count, 0), (count,), "<i8")) is not None
        elif (
            0 < claimed * frame_bytes <= body - 8 < claimed * (frame_bytes + 8)
            and _times(self._raw(self._position(claimed, 0), (1,), "<i8")) is not None
        ):
            self.notes = (f"The timestamps of '{self.path}' are cut short, and are left out.",)
            return claimed, False
        count = count if stamped else body // frame_bytes
        self.notes = (
            f"The header of '{self.path}' claims {claimed} frames, which does not match its size. "
            f"Going by the size, {count} are read.",
        )
        return count, stamped

    def _position(self, index: int, row: int) -> int:
        return _HEADER.size + (index * self.stored_shape[0] + row) * self._row_bytes

    def _byte_order(self, flag: int) -> str:
        """Tell the low byte from the high one: it changes more between pixels of like colour."""
        height, change = self.stored_shape[0], np.zeros(2)
        rows = min(height, max(2**15 // self._row_bytes, 1))
        step = 1 if self._color == _MONO else 2 if self._color in _MOSAICS else 3
        for index in spread_sample(self.lead[0], 5):
            for top in spread_sample(height - rows + 1, 5):
                pairs = self._raw(
                    self._position(index, top), (rows * self._row_bytes // 2, 2), "u1"
                )
                change += np.abs((pairs[step:] - pairs[:-step]).view("i1").astype(int)).sum(axis=0)
        if abs(change[0] - change[1]) > 0.1 * change.max():
            return "<" if change[0] > change[1] else ">"
        return ">" if flag else "<"  # as most writers set it, against the format's definition

    def band(self, index: int, rows: slice) -> Array:
        """Return some rows, straight from the file."""
        height, *rest = self.stored_shape
        shape = rows.stop - rows.start, *rest
        raw = self._raw(self._position(index, height - rows.stop), shape, self._file_type)[::-1]
        return (raw[..., ::-1] if self._color == _BGR else raw).astype(self.stored_type, copy=False)

    def decode(self, index: int) -> Array:
        """Return a whole frame."""
        return self.band(index, slice(0, self.stored_shape[0]))


def write_ser(path: Path, frames: Iterable[Array], cards: Cards, times: Array | None) -> None:
    """Write frames of 8 or 16 bits, top row first, as most writers do: little-endian, flag 0."""
    count = 0
    with path.open("wb") as file:
        file.seek(_HEADER.size)
        for frame in frames:
            file.write(frame.astype(frame.dtype.newbyteorder("<")).tobytes())
            count += 1
        if times is not None:
            file.write(_ticks(times).tobytes())
        began = start_time(cards) if times is None else times[0]
        start = 0 if began is None else int(_ticks(began))
        mosaics = {pattern: code for code, pattern in _MOSAICS.items()}
        color = _RGB if frame.ndim == 3 else mosaics.get(cards.get("SR_BAYER"), _MONO)
        names = (to_ascii(cards.get(name) or "").encode() for name in _NAMES)
        layout = color, 0, *frame.shape[1::-1], 8 * frame.itemsize
        file.seek(0)
        file.write(_HEADER.pack(SER, 0, *layout, count, *names, start, start))
