"""Reads a block of the field from each frame in turn, and sums it into the patches there."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import fft

from solarrestore._kernels.frames import Array, Window, clipped, moved, relative, window_shape
from solarrestore._kernels.smoothing import box_mean
from solarrestore._optics.speckle import aligned_sum, alignment_weight
from solarrestore._registration import AlignedFrames
from solarrestore._speckle.plan import SpecklePlan
from solarrestore._speckle.sums import Sums

_BATCH = 8  # frames in hand at once; these runs go to the two halves of the burst by turns
_THIN = 5  # pixels; a gap that is under half of such a box is bridged
_MARGIN = 12  # pixels, which hold the whitening filter's core
# A frame that saw half of a patch counts a sixteenth: the mean that fills it has no speckles.
_COVERAGE_POWER = 4


@dataclass(frozen=True)
class PatchData:
    """The sums of one patch for each half of the burst, and all frames' ``aligned`` sum.

    ``noise`` is the variance at each pixel, and ``seen`` the share of the patch that any frame saw.
    """

    window: Window
    halves: tuple[Sums, Sums]
    aligned: Array
    noise: Array
    seen: float


class Block:
    """The patches that begin at some rows and columns.

    Only the frames' departures from a ``reference`` are filtered here. They hold no large scales,
    so a narrow margin serves, and where a frame is missing they are zero. The reference itself
    comes ``whitened`` from the whole field, with a margin. There the departures are mirrored.
    """

    def __init__(
        self, plan: SpecklePlan, tops: Array, lefts: Array, reference: Array, whitened: Array
    ) -> None:
        self._plan, size = plan, plan.spectrum.size
        self._corner, self._tops, self._lefts = (
            (tops[0], lefts[0]),
            tops - tops[0],
            lefts - lefts[0],
        )
        inner = slice(tops[0], tops[-1] + size), slice(lefts[0], lefts[-1] + size)
        rows, columns = (
            slice(
                part.start - _MARGIN,
                part.start - _MARGIN + fft.next_fast_len(int(n) + 2 * _MARGIN, real=True),
            )
            for part, n in zip(inner, window_shape(inner), strict=True)
        )
        self._outer, self._inner = (rows, columns), relative(inner, (rows, columns))
        self.window = clipped(self._outer, plan.shape)
        self._reference = reference[self.window]
        self._whitened = whitened[moved(inner, *(np.subtract(whitened.shape, plan.shape) // 2))]
        shape = window_shape(self._outer)
        radius = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
        low, high = plan.noise_band
        band = np.sin(np.pi * np.clip((radius - low) / (high - low), 0, 1))
        band /= np.sqrt(np.mean(band**2))
        self._filters = plan.whitening(radius), band.astype(np.float32)
        self._down, self._across = (
            np.array([np.roll(np.pad(plan.spectrum.window**2, (0, at[-1])), start) for start in at])
            * np.float32(2 / size)
            for at in (self._tops, self._lefts)
        )
        self.total, self.count = np.zeros((2, 2, *window_shape(self.window)), np.float32)

    def _mirrored(self, image: Array) -> Array:
        pairs = zip(self.window, self._outer, strict=True)
        return np.pad(image, [(a.start - b.start, b.stop - a.stop) for a, b in pairs], "symmetric")

    def _shares(self, seen: Array) -> Array:
        """Return the share of each patch, under its window, that some pixels make."""
        return self._down @ self._mirrored(seen)[self._inner].astype(np.float32) @ self._across.T

    def _read(self, frames: AlignedFrames, index: int) -> tuple[Array, Array, Array]:
        """Return a frame whitened, its noise alone, and its share of each patch."""
        departure = frames.read(index, self.window) - self._reference
        seen = ~np.isnan(departure)
        departure[~seen] = 0
        if not seen.all():  # unbridged, a dead row would leave stripes in the mean
            around = box_mean(seen, _THIN)
            thin = ~seen & (around > 0.5)
            departure[thin] = box_mean(departure, _THIN)[thin] / around[thin]
            seen |= thin
        half = 2 * index // len(frames)
        self.total[half] += departure
        self.count[half] += seen
        spectrum, shape = fft.rfft2(self._mirrored(departure)), window_shape(self._outer)
        white, noise = (fft.irfft2(spectrum * gain, shape)[self._inner] for gain in self._filters)
        return white + self._whitened, noise, self._shares(seen)

    def patches(self, frames: AlignedFrames) -> Iterator[PatchData]:
        """Sum all frames.

        ``total`` and ``count`` then give the early and the late half's departure in ``window``.
        """
        spectrum, grid = self._plan.spectrum, (len(self._tops), len(self._lefts))
        size, order = spectrum.size, spectrum.order
        sums = {at: (Sums.empty(spectrum), Sums.empty(spectrum)) for at in np.ndindex(grid)}
        aligned = np.zeros((*grid, len(order)), np.complex64)
        lags = np.ascontiguousarray(spectrum.lags[:, order])
        weight = alignment_weight(spectrum.radius[order], self._plan.seeing_limit)
        strips = [np.s_[..., left : left + size] for left in self._lefts]
        references = [
            spectrum.of_strip(self._whitened[None][s], self._tops)[:, 0].take(order, axis=1)
            for s in strips
        ]
        noise_sum, noise_squares = np.zeros((2, *self._whitened.shape), np.float32)

        runs = np.array_split(np.arange(len(frames)), 2 * ceil(len(frames) / (2 * _BATCH)))
        for number, run in enumerate(runs):
            white, noise, seen = map(
                np.array, zip(*(self._read(frames, i) for i in run), strict=True)
            )
            noise_sum += noise.sum(axis=0)
            noise_squares += np.einsum("fyx,fyx->yx", noise, noise)
            seen = np.ascontiguousarray(seen.transpose(1, 2, 0))
            weights = seen**_COVERAGE_POWER + np.float32(1e-12)
            leftover = frames.leftover_shifts[run]
            ramps = None
            if leftover.any():
                ramps = np.exp(2j * np.pi / size * leftover @ spectrum.lags).astype(np.complex64)
            for column, strip in enumerate(strips):
                for row, spectra in enumerate(spectrum.of_strip(white[strip], self._tops)):
                    at = row, column
                    if ramps is not None:
                        spectra *= ramps
                    sums[at][number % 2].add(spectrum, spectra, weights[at], seen[at])
                    aligned[at] += aligned_sum(
                        spectra.take(order, axis=1),
                        weights[at],
                        references[column][row],
                        weight,
                        lags,
                    )

        in_all = self.count.sum(axis=0)
        count = self._mirrored(in_all)[self._inner]
        scatter = np.maximum(noise_squares - noise_sum**2 / np.maximum(count, 1), 0)
        variance, anywhere = scatter / np.maximum(count - 1, 1), self._shares(in_all > 0)
        for (row, column), halves in sums.items():
            top, left = self._tops[row], self._lefts[column]
            local = slice(top, top + size), slice(left, left + size)
            yield PatchData(
                moved(local, *self._corner),
                halves,
                aligned[row, column],
                variance[local],
                float(anywhere[row, column]),
            )
