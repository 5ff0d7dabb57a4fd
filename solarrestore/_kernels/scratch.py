"""Tables with a row for each frame, which a long video would make too large for memory."""

import math
import tempfile
from collections.abc import Iterable

import numpy as np

from solarrestore._kernels.frames import Array

_MOST_IN_MEMORY = 150 << 20


def scratch(shape: tuple[int, ...]) -> Array:
    """Return an empty float32 array, backed by a nameless temporary file if it is large."""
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
