"""The aligned frames of each object, and the exposures and optics in which they were taken.

An *object* is, as in MOMFBD, one image that is to be restored. Its frames come from one channel,
and from any defocused channels that show the same scene.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from solarrestore._kernels.frames import (
    Array,
    Window,
    clipped,
    grown,
    relative,
    whole,
    window_shape,
)
from solarrestore._kernels.threads import Workers
from solarrestore._patches.settings import noise_at
from solarrestore._registration import AlignedFrames, Registration

HELD_BYTES = 1 << 27  # the most that all objects keep of their aligned frames
_SATURATED = 0.99  # of a frame's ceiling, since interpolation lowers clipped pixels


class _Held(NamedTuple):
    """The ``pixels`` of aligned frames in a window. ``rows`` has each one's place by index."""

    window: Window
    pixels: Array
    rows: Array


@dataclass(frozen=True, kw_only=True)
class ObjectFrames(AlignedFrames):
    """All frames of one object, from its own camera and then from any defocused ones.

    Each frame has the number of its exposure among the reference's frames, the number of its
    defocus (0 is in focus), and a weight that is inverse to its noise's variance. ``wavelength`` is
    over the reference's. Objects of one ``filter_group`` get the same transfer function.

    ``noise_variance`` is that of a normalised frame, if it was measured before the solve.
    ``given_noise`` is the user's, as `BurstSettings` has it. ``held`` may keep the part of the
    aligned frames that will be read; all else then counts as missing.
    """

    exposures: Array
    diversity: Array
    weights: Array
    wavelength: float = 1.0
    informs_wavefronts: bool = True
    filter_group: str | None = None
    noise_variance: float | None = None
    given_noise: Array | None = None
    held: _Held | None = None

    @classmethod
    def of(cls, frames: AlignedFrames) -> Self:
        """Return the object that one camera's frames show in focus."""
        count = len(frames)
        return cls(
            **vars(frames),
            exposures=np.arange(count),
            diversity=np.zeros(count, int),
            weights=np.ones(count, np.float32),
        )

    @property
    def in_focus(self) -> slice:
        """Where the frames in focus lie."""
        return slice(int(np.sum(self.diversity == 0)))

    def stack(self, window: Window, indices: list[int] | None = None) -> Array:
        """Return one window of several frames, by default of all."""
        if self.held is None:
            return super().stack(window, indices)
        rows = self.held.rows[
            self.registration.indices[slice(None) if indices is None else indices]
        ]
        wanted = relative(window, self.held.window)
        inside = clipped(wanted, self.held.pixels.shape[1:])
        if inside == wanted:
            return self.held.pixels[rows, *inside]
        stack = np.full((len(rows), *window_shape(window)), np.nan, np.float32)
        stack[:, *relative(inside, wanted)] = self.held.pixels[rows, *inside]
        return stack

    def given_noise_at(self, frequency: Array) -> Array | None:
        """Return the power of a normalised frame's noise at some frequencies, if it was given."""
        if self.given_noise is None:
            return None
        return (noise_at(self.given_noise, frequency) / self.registration.gains.mean()) ** 2

    def subset(self, positions: Array) -> Self:
        """Return some of the frames."""
        return replace(
            self,
            registration=self.registration.subset(positions),
            exposures=self.exposures[positions],
            diversity=self.diversity[positions],
            weights=self.weights[positions],
        )

    def during(self, exposures: Array) -> Self:
        """Return the frames of some exposures, which are sorted and are numbered anew."""
        part = self.subset(np.flatnonzero(np.isin(self.exposures, exposures)))
        return replace(part, exposures=np.searchsorted(exposures, part.exposures))


def saturated_pixels(stack: Array, registration: Registration) -> Array:
    """Return where normalised frames are saturated."""
    ceilings = _SATURATED * (registration.ceilings - registration.levels) / registration.gains
    return stack >= ceilings[:, None, None].astype(np.float32)


def holding(
    objects: Sequence[ObjectFrames], window: Window, workers: Workers
) -> list[ObjectFrames]:
    """Return objects that keep a window of their aligned frames, if the memory allows."""
    size = sum(map(len, objects)) * np.prod(window_shape(window)) * np.float32().nbytes
    if size > HELD_BYTES:
        return list(objects)

    def held(frames: ObjectFrames) -> ObjectFrames:
        pixels = np.empty((len(frames), *window_shape(window)), np.float32)

        def read(position: int) -> None:
            pixels[position] = frames.read(position, window)

        list(workers.map(read, range(len(frames))))
        rows = np.zeros(frames.registration.indices.max() + 1, int)
        rows[frames.registration.indices] = np.arange(len(frames))
        return replace(frames, held=_Held(window, pixels, rows))

    return [frames if frames.held else held(frames) for frames in objects]


def for_patches(objects: Sequence[ObjectFrames], workers: Workers) -> list[ObjectFrames]:
    """Return objects that are aligned once if they are small, as patches overlap a lot."""
    reach = max(frames.registration.reach for frames in objects)
    return holding(objects, grown(whole(objects[0].shape), reach), workers)
