"""The arithmetic of dark and flat correction, a window at a time.

    corrected = (raw - dark) * gain,    gain = 1 / flat

A raw value that is infinite or saturated becomes NaN.
"""

from typing import Any

import numpy as np

from solarrestore._calibration.masters import Clipping
from solarrestore._containers import Burst
from solarrestore._kernels.frames import Array, Window
from solarrestore._kernels.jit import kernel
from solarrestore._kernels.memory import keep_freed_memory
from solarrestore._kernels.threads import Workers

_STRIP = 1 << 20  # pixels: fewer are not worth a thread


class Correction:
    """Reads a window of a frame as ``(raw - dark) * gain``, NaN where it is saturated."""

    def __init__(
        self, burst: Burst, dark: Any, gain: Any, clipping: Clipping, threads: int = 1
    ) -> None:
        keep_freed_memory()
        self._burst, self._workers = burst, Workers(threads)
        stored = {burst.container(index).data.dtype for index in range(len(burst))}
        self._type = np.result_type(np.float32, *stored)
        self._limits = np.array([clipping.level, -np.inf], self._type), clipping.padding
        self._dark, self._gain = (
            np.ascontiguousarray(np.broadcast_to(x, burst.shape), self._type) for x in (dark, gain)
        )

    def __call__(self, index: int, window: Window) -> Array:
        """Return a window of one frame."""
        raw, (rows, columns) = self._burst.native(index, window), window
        corrected, step = np.empty(raw.shape, self._type), max(_STRIP // raw.shape[1], 1)

        def correct(top: int) -> None:
            strip, masters = (
                slice(top, top + step),
                (self._dark[rows][top:], self._gain[rows][top:]),
            )
            _correct(raw[strip], *masters, columns.start, *self._limits, corrected[strip])

        list(self._workers.map(correct, range(0, len(raw), step)))
        return corrected


@kernel
def _correct(
    raw: Array, dark: Array, gain: Array, left: int, limits: Array, padding: int, out: Array
) -> None:
    highest, lowest = limits[0], limits[1]
    for y in range(len(raw)):
        row, offsets, gains, target, extremes = raw[y], dark[y, left:], gain[y, left:], out[y], 0
        for x in range(len(row)):
            value = out.dtype.type(row[x])
            target[x] = (value - offsets[x]) * gains[x]
            extremes |= (value >= highest) | (value <= lowest)
        for x in range(len(row) if extremes else 0):
            bits = np.int64(min(abs(float(row[x])), 2.0**62)) | padding
            if np.isinf(row[x]) or (row[x] >= highest and not bits & (bits + 1)):
                target[x] = np.nan
