"""Keeps the disk busy while the libraries load and the frames are worked on."""

import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Self

_LEAD = 1 << 30  # bytes: half a second of a fast disk, and few enough to stay in the system's cache
_AT_ONCE = 32 << 20  # bytes: many, because after each call the thread may have to wait for the GIL
_MOST_ASKED = 1 << 20  # bytes: Linux reads only the start of a longer request in the background


class ReadAhead:
    """A thread that brings files into the system's cache, on Linux. It ignores all errors."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths if sys.platform == "linux" else []
        self._lead, self._lock, self._done = 0, threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def used(self, size: int) -> None:
        """Let it go on by as many bytes as have now been worked on."""
        with self._lock:
            self._lead -= size

    def _may_fetch(self, size: int) -> bool:
        while self._lead > _LEAD and not self._done.wait(0.01):
            pass
        self.used(-size)
        return not self._done.is_set()

    def _run(self) -> None:
        for path in self._paths:
            if self._done.is_set():
                return
            with suppress(OSError):
                if path.is_file():  # a pipe would block
                    with path.open("rb", buffering=0) as file:
                        self._fetch(file.fileno())

    def _fetch(self, file: int) -> None:
        if (size := os.fstat(file).st_size) <= _MOST_ASKED:
            if self._may_fetch(size):  # this does not wait, so that many files are read at once
                os.posix_fadvise(file, 0, size, os.POSIX_FADV_WILLNEED)
            return
        with Path(os.devnull).open("wb", buffering=0) as nowhere:  # so no byte is copied
            for at in range(0, size, _AT_ONCE):
                if not self._may_fetch(min(_AT_ONCE, size - at)):
                    return
                os.sendfile(nowhere.fileno(), file, at, _AT_ONCE)
