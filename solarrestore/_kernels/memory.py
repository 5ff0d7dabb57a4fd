"""How much memory is free, and how to make do with it."""

import math
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from solarrestore._kernels.frames import Array

_MOST_IN_MEMORY = 150 << 20
_MEMBERSHIPS, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The limit's file and the key of the memory in use, for version 2 and for version 1 of control
# groups. That leaves out cached files, which the system gives up on demand.
_LIMIT_FILES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def free_memory() -> int:
    """Return the bytes that this process can still take, within any limit of its batch job."""
    import psutil

    return int(min([psutil.virtual_memory().available, *_room_in_control_groups()]))


def _room_in_control_groups() -> Iterable[int]:
    """Yield what each of Linux's limits on this process leaves. Slurm and Docker set these."""
    try:
        lines = _MEMBERSHIPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controller, path = line.split(":", 2)
        if controller not in _LIMIT_FILES:
            continue
        limit_file, usage_key = _LIMIT_FILES[controller]
        group = Path(path.lstrip("/"))
        for folder in (_CONTROL_GROUPS / controller / part for part in (group, *group.parents)):
            # A group without a limit has no such file, or the word "max" in it.
            with suppress(OSError, ValueError, KeyError):
                usage = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield int((folder / limit_file).read_text()) - int(usage[usage_key])


def keep_freed_memory() -> None:
    """Prepare for work on many short-lived arrays.

    Once glibc has seen so large a block freed, it keeps smaller ones for reuse instead of
    returning each to the system, which can double the time. The block is never touched.
    """
    np.empty(30 << 20, np.uint8)


def scratch(shape: tuple[int, ...]) -> Array:
    """Return an empty float32 array, backed by a nameless temporary file if it is large.

    Tables with a row for each frame of a long video would not fit in memory.
    """
    size = 4 * math.prod(shape)
    if size <= _MOST_IN_MEMORY:
        return np.empty(shape, np.float32)
    try:
        with tempfile.TemporaryFile() as file:
            for _ in range(0, size, 1 << 24):  # a full disk would crash a mapped write
                file.write(bytes(1 << 24))
            file.flush()
            return np.asarray(np.memmap(file, np.float32, "r+", shape=shape))
    except OSError as error:
        raise OSError(
            f"So long a burst needs {size >> 20} MiB in the folder for temporary files "
            f"({error.strerror}). Set TMPDIR to a folder with room."
        ) from error


def gathered(rows: Iterable[Array], count: int) -> Array:
    """Return equally shaped arrays as one, in a `scratch` array."""
    table = np.empty(0)
    for index, row in enumerate(rows):
        if not index:
            table = scratch((count, *row.shape))
        table[index] = row
    return table
