"""One patch of a burst, and the Sun that given transfer functions imply in it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from solarrestore._deconvolution.grid import Grid
from solarrestore._deconvolution.spectrum import sun_power
from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array, Window, relative, window_shape
from solarrestore._kernels.gaps import filled, mean_image
from solarrestore._kernels.registration import AlignedFrames
from solarrestore._kernels.tiling import taper_2d
from solarrestore._knobs import K

_NOISE_FLOOR = 1e-8
"""The least noise variance in normalised frames; single precision cannot model less."""
_MODEL_ERROR = 1e-3
"""No frequency of a transfer function is trusted to a smaller relative variance."""
_BATCH = 8
"""Frames transformed at once: enough to hide Python's overhead, few enough for the cache."""


def wide_shape(patch_shape: tuple[int, int], margin: int) -> tuple[int, int]:
    """Return a shape that holds a patch and its margin and transforms quickly."""
    rows, columns = (fft.next_fast_len(n + 2 * margin, real=True) for n in patch_shape)
    return rows, columns


@dataclass(frozen=True)
class Fit:
    """How well some transfer functions explain a patch. Profiles run over the grid's rings.

    ``noise`` is the variance of the residuals, so it counts the model's error as noise.
    ``throughput`` is the weighted sum of the transfer functions' power, ``sun`` the Sun's
    power, ``residuals`` each frame's spectrum of them, and ``misfit`` their relative size.
    """

    noise: Array
    sun: Array
    throughput: Array
    residuals: Array
    misfit: Array

    @property
    def ridge(self) -> Array:
        """The noise-to-signal ratio that a Wiener filter needs."""
        return self.noise / np.maximum(self.sun, 1e-30)


class Patch:
    """The frames in a window, with a margin that holds the light blurred into it.

    Missing pixels, those beyond the field too, are unknowns: they are filled with what the
    model predicts, so that no rim or ringing forms beside them. So are saturated pixels,
    which may only rise.
    """

    def __init__(self, frames: AlignedFrames, window: Window, grid: Grid) -> None:
        self.grid = grid
        margins = [(m - n) // 2 for m, n in zip(grid.shape, window_shape(window), strict=True)]
        rows, columns = (
            slice(part.start - margin, part.start - margin + length)
            for part, margin, length in zip(window, margins, grid.shape, strict=True)
        )
        self.inner = relative(window, (rows, columns))
        self._stack = stack = frames.stack((rows, columns))
        mean = mean_image(stack)
        known = frames.registration
        ceilings = 0.99 * (known.ceilings - known.levels) / known.gains
        clipped = stack >= ceilings[:, None, None].astype(np.float32)
        self._unknown = np.isnan(stack) | clipped
        self._has_gaps = bool(self._unknown.any())

        self._focus = np.zeros(grid.shape, np.float32)
        self._focus[self.inner] = taper_2d(window_shape(window), min(window_shape(window)) / 4)
        self._focus *= _faded(self._unknown.all(axis=0))
        focus_power = self._focus**2
        self._share = max(float(focus_power.mean()), 1e-9)
        self._present = np.array([focus_power[~gaps].sum() for gaps in self._unknown])
        self._present /= self._share * focus_power.size

        mean = filled(mean)
        self._level = float(mean[self.inner].mean())
        edge = taper_2d(grid.shape, min(margins))
        self._data = np.empty((len(stack), *grid.radius.shape), np.complex64)
        for batch in self._batches():
            np.copyto(stack[batch], mean, where=np.isnan(stack[batch]))
            stack[batch] = (stack[batch] - self._level) * edge
            self._data[batch] = grid.spectrum(stack[batch])
        self._lowest = np.where(clipped, stack, -np.inf) if clipped.any() else None
        self.weights = np.ones(len(stack), np.float32)

    def __len__(self) -> int:
        return len(self._stack)

    def _batches(self) -> list[slice]:
        return [slice(start, start + _BATCH) for start in range(0, len(self), _BATCH)]

    def _focused(self, spectrum: Array) -> Array:
        """Return the spectrum of the patch's own part of an image."""
        return self.grid.spectrum(self.grid.image(spectrum) * self._focus)

    def _matched(self, otfs: Array) -> Array:
        return sum(
            w * otf.conj() * data
            for w, otf, data in zip(self.weights, otfs, self._data, strict=True)
        )

    def throughput(self, otfs: Array) -> Array:
        """Return the weighted sum of the transfer functions' power."""
        return sum(
            (w * squared(otf) for w, otf in zip(self.weights, otfs, strict=True)), np.float32(1e-12)
        )

    def _refill(self, batch: slice, change: Array) -> None:
        stack = self._stack[batch]
        np.add(stack, change, out=stack, where=self._unknown[batch])
        if self._lowest is not None:
            np.maximum(stack, self._lowest[batch], out=stack)
        self._data[batch] = self.grid.spectrum(stack)

    def fit(self, otfs: Array, noise: Array | None = None) -> Fit:
        """Measure the residuals, and with them the noise unless its profile is given."""
        grid, rings = self.grid, self.grid.rings
        throughput, matched = self.throughput(otfs), self._matched(otfs)
        plain, residuals = matched / throughput, np.empty_like(self._data)
        for batch in self._batches():
            images = grid.image(self._data[batch] - otfs[batch] * plain)
            if self._has_gaps:
                self._refill(batch, -images)
                images *= ~self._unknown[batch]
            images *= self._focus
            residuals[batch] = grid.spectrum(images)
        scatter = squared(residuals)
        if noise is None:
            freedom = max(self._present.sum() - 1, 0.5) * self._share
            noise = rings.mean(np.tensordot(self.weights, scatter, 1)) / freedom
        noise = noise + _NOISE_FLOOR
        variance = rings.spread(noise)
        misfit = np.tensordot(scatter, grid.band / variance, 2) / np.maximum(self._present, 1e-3)
        snr = rings.mean(squared(self._focused(matched / np.sqrt(throughput * variance))))
        samples = rings.counts * self._share / 2
        sun = sun_power(rings.radii, snr / self._share, rings.mean(throughput / variance), samples)
        return Fit(noise, sun, throughput, residuals, misfit)

    def reweigh(self, fit: Fit) -> None:
        """Give less say to the frames that the model fits worse than most."""
        misfit = fit.misfit + 1e-20
        self.weights = np.minimum(np.median(misfit) / misfit, 1).astype(np.float32)

    def wiener(self, throughput: Array, ridge: Array) -> Array:
        """Return the filter that takes the frames' matched sum to the Sun."""
        spread = self.grid.rings.spread(ridge)
        spread[0, 0] = 0
        return self.grid.band / (throughput + spread)

    def evidence(self, otfs: Array, fit: Fit) -> tuple[Array, Array, Array]:
        """Return three sums over the cell around each node.

        They are the information on a frame's transfer function, each frame's score (over the
        information, the correction that its residuals ask for), and the restored Sun's power.
        """
        grid, rings = self.grid, self.grid.rings
        sun = self._focused(self._matched(otfs) * self.wiener(fit.throughput, fit.ridge))
        power = squared(sun)
        signal = rings.mean(power * fit.throughput) / (len(self) * self._share)
        weight = grid.band / rings.spread(fit.noise + _MODEL_ERROR * signal)
        information = np.maximum(grid.to_nodes(power * weight).real, 1e-12)
        score = grid.to_nodes(fit.residuals * (sun.conj() * weight))
        return information, score, grid.to_nodes(power).real / (self._share * np.prod(grid.shape))

    def restore(self, otfs: Array, ridge: Array) -> Array:
        """Return the patch's image under a Wiener filter, with the gaps refilled to suit it.

        The refilling takes a fixed number of heavy-ball steps, so it is linear in the data.
        """
        gain = self.wiener(self.throughput(otfs), ridge)
        velocity = np.zeros_like(self._stack) if self._has_gaps else None
        for _ in range(0 if velocity is None else K.cg):
            sun = self._matched(otfs) * gain
            for batch in self._batches():
                velocity[batch] *= 0.6
                velocity[batch] += 1.5 * (self.grid.image(otfs[batch] * sun) - self._stack[batch])
                self._refill(batch, velocity[batch])
        return self.grid.image(self._matched(otfs) * gain)[self.inner] + self._level


def _faded(missing: Array) -> Array:
    """Return a weight that falls smoothly to zero toward the large gaps."""
    if not missing.any():
        return np.ones(missing.shape, np.float32)
    clear = ndimage.uniform_filter((~missing).astype(np.float32), 9)
    return ndimage.uniform_filter(np.clip(4 * clear - 3, 0, 1), 7)
