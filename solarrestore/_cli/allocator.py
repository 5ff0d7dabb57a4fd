"""Tunes glibc's allocator on a cluster's workers, while they run the command line's jobs."""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM, _MMAP = -1, -3  # mallopt's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
# Left alone, glibc adapts M_MMAP_THRESHOLD between these numbers of bytes.
_FIRST_MMAP, _MOST_MMAP = 128 << 10, 32 << 20
_lock, _users = threading.Lock(), list[None]()


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Give glibc the thresholds that it would reach by itself, and then put dask's back.

    dask starts its workers with ``MALLOC_TRIM_THRESHOLD_``, which stops glibc from adapting. Each
    array then takes fresh pages from the system, which can cost as much as the work on it.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_chosen = "MALLOC_MMAP_THRESHOLD_" in os.environ  # by the user, since dask does not set it
    if not trim.isdecimal() or is_chosen or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    with _lock:
        _users.append(None)
        library.mallopt(_MMAP, _MOST_MMAP)
        library.mallopt(_TRIM, 2 * _MOST_MMAP)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                library.mallopt(_MMAP, _FIRST_MMAP)
                library.mallopt(_TRIM, int(trim))
