"""Keeps arrays that are costly to make, without filling the memory."""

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


class Spool:
    """Arrays in a temporary file, which has no name and goes with the spool."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None

    def put(self, array: Array) -> "Spooled | None":
        """Return the array as it lies in the file, or None if there is no room."""
        try:
            with self._lock:
                if self._file is None:
                    self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                place = self._file.seek(0, os.SEEK_END)
                if array.size and self._file.write(array.tobytes()) == array.nbytes:
                    return Spooled(self, place, array.shape, array.dtype)
                self._file.truncate(place)
        except OSError:
            pass
        return None


class Spooled:
    """An array in a spool. It is read by indexing, and pickled as an ordinary array."""

    def __init__(self, spool: Spool, place: int, shape: tuple[int, ...], dtype: Any) -> None:
        self._spool, self._layout = spool, (dtype, "r", place, shape)

    def __getitem__(self, key: Any) -> Array:
        # The file is mapped and not read, because forked processes share its position.
        with self._spool._lock:
            mapped = np.memmap(self._spool._file, *self._layout)  # type: ignore[call-overload]
        return np.array(mapped[key])

    def __reduce__(self) -> Any:
        return np.asarray, (self[...],)


class FrameCache:
    """The last few frames in memory; and on disk, each that had to be made twice.

    So one pass over the frames writes nothing, and a solver that comes back to every frame for
    each patch makes it only twice. Without room on disk, a frame is merely made again.
    """

    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        self._lock, self._process, self._spool = threading.Lock(), os.getpid(), Spool()
        self._recent: OrderedDict[Hashable, Array] = OrderedDict()
        self._seen: dict[Hashable, Spooled | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def rows(self, key: Hashable, rows: slice, make: Callable[[], Array]) -> Array:
        """Return some rows of a frame as a new array."""
        if self._process != os.getpid():  # a forked child must not write to its parent's file
            self._start()
        with self._lock:
            if key in self._recent:
                self._recent.move_to_end(key)
                return self._recent[key][rows].copy()
            if (spooled := self._seen.get(key)) is not None:
                return spooled[rows]
        frame = make()
        with self._lock:
            self._seen[key] = (
                (self._seen[key] or self._spool.put(frame)) if key in self._seen else None
            )
            self._recent[key] = frame
            while len(self._recent) > np.clip(_RECENT_BYTES // frame.nbytes, 2, _RECENT_FRAMES):
                self._recent.popitem(last=False)
        return frame[rows].copy()
