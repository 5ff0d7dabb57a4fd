"""Reads a block of the field from each frame in turn, and sums it into the patches there."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from solarrestore._kernels.frames import (
    Array,
    clipped,
    moved,
    relative,
    spread_sample,
    window_shape,
)
from solarrestore._kernels.jit import kernel
from solarrestore._optics.speckle import aligned_sum, alignment_weight
from solarrestore._registration import AlignedFrames
from solarrestore._speckle.plan import SpecklePlan
from solarrestore._speckle.sums import Sums

_RUN = 8  # successive frames; such runs go to the two halves of the burst by turns
_IN_HAND = 64  # frames at once; with fewer, fetching the patches' sums takes longer than adding
# So many frames give a patch's noise to about 1%. Its mean power at one frequency scatters by 10%
# in a hundred frames, and by 3% in a thousand.
_NOISE_FRAMES = 24
_THIN = 5  # pixels; a gap that is under half of such a box is bridged
_MARGIN = 12  # pixels, which hold the whitening filter's core
# A frame that saw half of a patch counts a sixteenth: the mean that fills it has no speckles.
_COVERAGE_POWER = 4


@dataclass(frozen=True)
class PatchData:
    """The sums of a row of patches for each half of the burst, and all frames' ``aligned`` sum.

    ``noise`` is the variance at each pixel, and ``seen`` the share of a patch that any frame saw.
    ``top`` counts from the block's first row. The patches are taken together, because Python
    holds its lock for every call.
    """

    top: int
    halves: tuple[Sums, Sums]
    aligned: Array
    noise: Array
    seen: Array


class Block:
    """The patches that begin at some rows and columns.

    Only the frames' departures from a ``reference`` are filtered here. They hold no large scales,
    so a narrow margin serves, and where a frame is missing they are zero. The reference itself
    comes ``whitened`` from the whole field, with a margin. There the departures are mirrored.

    The patches lie in ``covered``, which may overhang the field, and ``window`` is what is read.
    """

    def __init__(
        self, plan: SpecklePlan, tops: Array, lefts: Array, reference: Array, whitened: Array
    ) -> None:
        self._plan, size = plan, plan.spectrum.size
        self._tops, self._lefts = tops - tops[0], lefts - lefts[0]
        inner = slice(tops[0], tops[-1] + size), slice(lefts[0], lefts[-1] + size)
        rows, columns = (
            slice(
                part.start - _MARGIN,
                part.start - _MARGIN + fft.next_fast_len(int(n) + 2 * _MARGIN, real=True),
            )
            for part, n in zip(inner, window_shape(inner), strict=True)
        )
        self._outer, self._inner = (rows, columns), relative(inner, (rows, columns))
        self.covered, self.window = inner, clipped(self._outer, plan.shape)
        self._reference = reference[self.window].astype(np.float32, order="C")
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
        self._whole = np.outer(self._down.sum(axis=1), self._across.sum(axis=1))
        self.total, self.count = np.zeros((2, 2, *window_shape(self.window)), np.float32)
        # The number of frames whose noise was read, its sum, and the sum of its squares.
        self._noise = np.zeros((3, *self._whitened.shape), np.float32)

    def _mirrored(self, image: Array) -> Array:
        if self.window == self._outer:
            return image
        pairs = zip(self.window, self._outer, strict=True)
        return np.pad(image, [(a.start - b.start, b.stop - a.stop) for a, b in pairs], "symmetric")

    def _shares(self, seen: Array) -> Array:
        """Return the share that some pixels make of each patch's window, by (row, column)."""
        if seen.all():
            return self._whole
        return self._down @ self._mirrored(seen)[self._inner].astype(np.float32) @ self._across.T

    def _filtered(self, spectrum: Array, gain: Array) -> Array:
        """Return the part of a filtered image that the patches cover."""
        rows = fft.ifft(spectrum * gain, axis=0, overwrite_x=True)[self._inner[0]]
        return fft.irfft(rows, window_shape(self._outer)[1])[:, self._inner[1]]

    def _read(self, frames: AlignedFrames, batch: Array, white: Array) -> Array:
        """Fill ``white`` with whitened frames, and return their shares of each patch."""
        shares = np.empty((*self._whole.shape, len(batch)), np.float32)
        with_noise, (whitening, band) = spread_sample(len(frames), _NOISE_FRAMES), self._filters
        for place, index in enumerate(batch.tolist()):
            departure, half = frames.read(index, self.window), 2 * index // len(frames)
            seen = _add_departure(departure, self._reference, self.total[half], self.count[half])
            shares[..., place] = self._shares(seen)
            spectrum = fft.rfft2(self._mirrored(departure))
            np.add(self._filtered(spectrum, whitening), self._whitened, out=white[place])
            if index in with_noise:
                noise = self._filtered(spectrum, band)
                self._noise[0] += self._mirrored(seen)[self._inner]
                self._noise[1] += noise
                self._noise[2] += noise**2
        return shares

    def patches(self, frames: AlignedFrames) -> Iterator[PatchData]:
        """Sum all frames.

        ``total`` and ``count`` then give the early and the late half's departure in ``window``.
        """
        spectrum, lefts = self._plan.spectrum, self._lefts
        size, order = spectrum.size, spectrum.order
        weight = np.zeros(len(spectrum.radius))
        weight[order] = alignment_weight(spectrum.radius[order], self._plan.seeing_limit)
        whitened = np.ascontiguousarray(self._whitened[None])
        sums: dict[tuple[int, int], Sums] = {}
        aligned = np.zeros((len(self._tops), len(lefts), len(spectrum.radius)), np.complex64)
        batches = list(_batches(len(frames)))
        room = np.empty((max(len(batch) for _, batch in batches), *whitened[0].shape), np.float32)

        for number, (half, batch) in enumerate(batches, 1):
            white = room[: len(batch)]
            seen = self._read(frames, batch, white)
            weights = seen**_COVERAGE_POWER + np.float32(1e-12)
            leftover = frames.leftover_shifts[batch]
            ramps = None
            if leftover.any():
                ramps = np.exp(2j * np.pi / size * leftover @ spectrum.lags).astype(np.complex64)
            is_last = number == len(batches)
            if is_last:
                variances = sliding_window_view(self._variance(), (size, size))
                anywhere = self._shares(self.count.sum(axis=0) > 0)
            for row, top in enumerate(self._tops.tolist()):
                spectra, references = (spectrum.of_strip(x, top, lefts) for x in (white, whitened))
                if ramps is not None:
                    spectra *= ramps
                at, more = (row, half), Sums.of(spectrum, spectra, weights[row], seen[row])
                sums[at] = sums[at] + more if at in sums else more
                _add_aligned(spectra, weights[row], references, weight, spectrum.lags, aligned[row])
                if is_last:  # handing on a row at once frees its sums
                    yield PatchData(
                        top,
                        (sums.pop((row, 0)), sums.pop((row, 1))),
                        aligned[row].take(order, axis=1),
                        variances[top, lefts],
                        anywhere[row],
                    )

    def _variance(self) -> Array:
        """Return the noise's variance at each pixel."""
        count, total, squares = self._noise
        scatter = np.maximum(squares - total**2 / np.maximum(count, 1), 0)
        return scatter / np.maximum(count - 1, 1)


def halves_held(count: int) -> int:
    """Return how many `Sums` a block holds for each patch, in a burst of so many frames."""
    return 1 if len(list(_batches(count))) == 2 else 2


def _batches(count: int) -> Iterator[tuple[int, Array]]:
    """Yield the frames that are read together, after the half of the burst that they belong to."""
    runs = np.array_split(np.arange(count), 2 * ceil(count / (2 * _RUN)))
    for half in range(2):
        indices = np.concatenate(runs[half::2])
        for batch in np.array_split(indices, ceil(len(indices) / _IN_HAND)):
            yield half, batch


@kernel
def _add_aligned(
    spectra: Array, shares: Array, references: Array, weight: Array, lags: Array, totals: Array
) -> None:
    """Add the `aligned_sum` of each patch to its total."""
    for patch in range(len(spectra)):
        total = aligned_sum(spectra[patch], shares[patch], references[patch, 0], weight, lags)
        for u in range(len(total)):
            totals[patch, u] += total[u]


@kernel
def _add_departure(frame: Array, reference: Array, total: Array, count: Array) -> Array:
    """Turn a frame into its departure, add that to the sums, and return where it was seen.

    A thin gap takes the mean of the box around it: unbridged, a dead row would leave stripes in
    the mean. In a wide one the departure is zero.
    """
    rows, columns = frame.shape
    seen, gaps = np.empty(frame.shape, np.bool_), np.zeros(rows, np.int32)
    for y in range(rows):
        line, usual, is_seen, missing = frame[y], reference[y], seen[y], 0
        for x in range(columns):
            value = line[x] - usual[x]
            is_seen[x] = value == value
            line[x] = value if value == value else np.float32(0)
            missing += value != value
        gaps[y] = missing
    bridged = seen.copy()
    for y in range(rows):
        for x in range(columns if gaps[y] else 0):
            if not seen[y, x]:
                around, number = _sum_around(frame, seen, y, x)
                if 2 * number > _THIN**2:
                    frame[y, x], bridged[y, x] = around / number, True
        for x in range(columns):
            total[y, x] += frame[y, x]
            count[y, x] += np.float32(bridged[y, x])
    return bridged


@kernel
def _sum_around(image: Array, seen: Array, y: int, x: int) -> tuple[float, int]:
    """Return the sum and the number of the pixels seen in a box, which is mirrored at the edges."""
    rows, columns = image.shape
    total, number = 0.0, 0
    for i in range(y - _THIN // 2, y + _THIN // 2 + 1):
        row = max(min(max(i, -1 - i), 2 * rows - 1 - i, rows - 1), 0)
        for j in range(x - _THIN // 2, x + _THIN // 2 + 1):
            column = max(min(max(j, -1 - j), 2 * columns - 1 - j, columns - 1), 0)
            if seen[row, column]:
                total, number = total + image[row, column], number + 1
    return total, number
