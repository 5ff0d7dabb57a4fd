"""Keeps frames that are costly to decode, without filling the memory."""

import os
import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import IO, Any

import numpy as np

from solarrestore._kernels.frames import Array

_RECENT_BYTES, _RECENT_FRAMES = 128 << 20, 64


class FrameCache:
    """The last few frames in memory; and on disk, each that had to be decoded twice.

    So one pass over the frames writes nothing, and a solver that comes back to every frame for
    each patch decodes it only twice. The temporary file has no name, and goes with the cache.
    """

    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        self._lock, self._process = threading.Lock(), os.getpid()
        self._recent: OrderedDict[Hashable, Array] = OrderedDict()
        self._seen: set[Hashable] = set()
        self._places: dict[Hashable, tuple[int, tuple[int, ...], np.dtype[Any]]] = {}
        self._file: IO[bytes] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def rows(self, key: Hashable, rows: slice, decode: Callable[[], Array]) -> Array:
        """Return some rows of a frame as a new array."""
        if self._process != os.getpid():  # a forked child must not write to its parent's file
            self._start()
        with self._lock:
            if key in self._recent:
                self._recent.move_to_end(key)
                return self._recent[key][rows].copy()
            if key in self._places:
                return self._stored_rows(key, rows)
        frame = decode()
        with self._lock:
            if key in self._seen and key not in self._places:
                self._store(key, frame)
            self._seen.add(key)
            self._recent[key] = frame
            while len(self._recent) > np.clip(_RECENT_BYTES // frame.nbytes, 2, _RECENT_FRAMES):
                self._recent.popitem(last=False)
        return frame[rows].copy()

    def _store(self, key: Hashable, frame: Array) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            place = self._file.seek(0, os.SEEK_END)
            if self._file.write(frame.tobytes()) == frame.nbytes:
                self._places[key] = place, frame.shape, frame.dtype
            else:
                self._file.truncate(place)
        except OSError:  # without room, the frame is merely decoded again
            pass

    def _stored_rows(self, key: Hashable, rows: slice) -> Array:
        place, shape, dtype = self._places[key]
        band = np.empty((rows.stop - rows.start, *shape[1:]), dtype)
        file: Any = self._file
        file.seek(place + rows.start * band[0].nbytes)
        file.readinto(band.reshape(-1).view(np.uint8))
        return band
