"""A frame's own pixels as samples of the mean geometry, and their way onto a finer grid.

Interpolation takes a frame to hold no detail finer than two pixels. If it does hold some, each
pixel must keep its value, and go to the place where it fell on the Sun. An image G with n x n
pixels for each of the camera's gives the pixel at the place x the value

    (W G)(x) = sum_p G(p) t(p - x),

where t is the sinc of `resample`. The adjoint W' drops each value onto the grid in the shape of t.
That is the drizzle of Fruchter & Hook (2002, PASP 114, 144), with drops so small that they blur
nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array, Window, read_at, spread_sample
from solarrestore._kernels.jit import kernel
from solarrestore._registration.aligned import AlignedFrames, Registration, normalised
from solarrestore._registration.resample import REACH, interpolate, taps

_FLOWS = 32  # frames, which tell the dither well enough


@dataclass(frozen=True)
class Drops:
    """One frame's pixel nearest to each point of a window, and the way from there to the pixel.

    ``values`` are normalised, and NaN where missing. ``moves`` count the fine pixels, of which
    ``upsample`` lie along one of the camera's.
    """

    values: Array
    moves: Array
    upsample: int

    @classmethod
    def of(cls, frames: AlignedFrames, index: int, window: Window, upsample: int) -> Self:
        """Read a window of a frame, which may reach beyond the field."""
        registration, own = frames.registration, frames.own
        displacement = registration.displacement(index, window)
        if not frames.interpolate:  # each PSF takes up the rest of its frame's shift
            displacement = np.rint(displacement)
        steps = np.rint(displacement)
        places = np.mgrid[window] + steps.astype(int)
        values = read_at(normalised((own or frames).frames, registration), index, places)
        offsets = steps - displacement
        if own and own.offsets:
            offsets += own.offsets(places)
        return cls(values, offsets * np.float32(upsample), upsample)

    @property
    def _margin(self) -> int:
        """The fine pixels around the window that a drop can reach."""
        return REACH + 1 + int(np.abs(self.moves).max())

    def sampled(self, image: Array) -> Array:
        """Return W G, for a fine image of the window that is zero around it."""
        margin = self._margin
        padded = np.pad(image.astype(np.float32, copy=False), margin)
        return interpolate(padded, (margin, margin, self.upsample), self.moves, taps(padded.dtype))

    def drizzled(self, values: Array) -> Array:
        """Return W' of one value for each pixel."""
        margin, fine = self._margin, np.multiply(values.shape, self.upsample)
        padded = np.zeros(fine + 2 * margin, np.float32)
        values = np.ascontiguousarray(values, np.float32)
        _drop(values, self.moves, margin, self.upsample, taps(padded.dtype), padded)
        return padded[margin:-margin, margin:-margin]


@kernel
def _drop(values: Array, moves: Array, margin: int, step: int, shapes: Array, out: Array) -> None:
    middle, phases = np.float32((step - 1) / 2), np.float32(len(shapes) - 1)
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            if not values[i, j]:
                continue
            y, x = moves[0, i, j] + middle, moves[1, i, j] + middle
            top = np.uint64(margin + step * i + np.int32(np.floor(y)) + 1 - REACH)
            left = np.uint64(margin + step * j + np.int32(np.floor(x)) + 1 - REACH)
            down = np.uint64((y - np.floor(y)) * phases + np.float32(0.5))
            across = np.uint64((x - np.floor(x)) * phases + np.float32(0.5))
            for row in range(2 * REACH):
                weight = values[i, j] * shapes[down, row]
                for column in range(2 * REACH):
                    at = top + np.uint64(row), left + np.uint64(column)
                    out[at] += weight * shapes[across, column]


def pixel_mtf(down: Array, across: Array, upsample: int) -> Array:
    """Return the blur of a camera's pixel, at the rows and columns of a finer grid's spectrum."""
    rows, columns = (np.sinc(upsample * axis) / np.sinc(axis) for axis in (down, across))
    return np.outer(rows, columns).astype(np.float32)


def dither(registration: Registration) -> float:
    """Return how evenly the frames fall between the pixels, from 0 if all fall alike to 1.

    An alias turns by a whole circle when its frame moves by a pixel. So this is the share of an
    alias's power that the mean of the frames cancels, along the better axis.
    """
    sample = spread_sample(len(registration.indices), _FLOWS)
    moves = registration.shifts[sample, :, None, None]
    if registration.flows is not None:
        moves = moves + registration.flows[sample, :, ::2, ::2]
    left = np.abs(np.exp(2j * np.pi * moves).mean(axis=0)) ** 2
    return float(1 - left.mean(axis=(1, 2)).min())
