"""One object's frames in one patch: how well given OTFs explain them, and the object they imply.

The transforms take a patch to be periodic. So it has a margin, which holds the light that is
blurred into it, and which fades out at its rim. All statistics come from the inside, under a window
W. In the symbols of `operator`, and with O the object that fits best, the residuals of J frames are

    R_j = FT[W IFT[D_j - H_j O]],

and the noise's spectrum P_N is the mean on each ring of sum_j w_j |R_j|**2 / ((J - 1) <W**2>).

Missing pixels, those beyond the field too, are unknowns. They are filled with what H_j O predicts,
so that no rim or ringing forms beside them. So are saturated pixels, which may only rise.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from solarrestore._imaging.edges import has_strong_edge, strong_edges
from solarrestore._imaging.grid import Grid, band_images, band_spectra
from solarrestore._imaging.operator import Imaging, frame_powers, frames_in_cache, total_power
from solarrestore._imaging.wiener import Apodization, WienerFilter
from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import (
    Array,
    Window,
    grown,
    moved,
    whole,
    window_shape,
)
from solarrestore._kernels.gaps import faded, filled, mean_image
from solarrestore._kernels.threads import ONE_THREAD, Workers
from solarrestore._kernels.tiling import taper_2d

NOISE_FLOOR = 1e-8  # the least variance in normalised frames; single precision cannot model less
_MODEL_ERROR = 1e-3  # no frequency of an OTF is trusted to a smaller relative variance
_FEW_GAPS = 1e-3  # of the pixels, as hot ones are: the mean frame stands in well enough for so few
_TAPERED_MARGIN = 0.6  # the rest of the margin is left whole, as its light falls into the patch
# The range of the steps that settle missing pixels, and of their inertia. Holes that no frame
# covers take the most.
_STEPS, _INERTIA = (3, 40), (0.4, 0.8)
# Gaps start from the mean frame. With phase diversity that is unlike any frame, and so many steps,
# over the number of frames, keep that from leaving stripes.
_STEPS_BY_FRAMES = 64


@dataclass(frozen=True)
class Fit:
    """How well an imaging operator explains the frames.

    The filter's noise is the variance of the residuals, so it counts the model's error too.
    ``object`` is the restored spectrum, ``residuals`` are each frame's R, and ``misfit`` is their
    relative size.
    """

    imaging: Imaging
    filter: WienerFilter
    object: Array
    residuals: Array
    misfit: Array

    @property
    def otf_power(self) -> Array:
        """The frames' weighted sum of |H|**2."""
        return self.imaging.otf_power

    def signal(self, grid: Grid) -> Array:
        """Return the power of the object in one frame, on each ring."""
        return self.filter.object_power * grid.rings.mean(self.otf_power) / len(self.misfit)


@dataclass(frozen=True)
class _UnknownPixels:
    """The pixels of some ``frames``, which of them are unknown, and the least that those can be."""

    frames: slice
    pixels: Array
    unknown: Array
    lowest: Array | None


def with_margins(window: Window, grid: Grid) -> Window:
    """Return the window around a patch that fills a grid."""
    top, left = (
        part.start - (length - (part.stop - part.start)) // 2
        for part, length in zip(window, grid.shape, strict=True)
    )
    return moved(whole(grid.shape), top, left)


class PatchFrames:
    """The frames in a patch and its margin, as spectra.

    ``stack`` fills the grid, is NaN where a pixel is missing, and is used up. The patch itself is
    the window ``inner``, and statistics leave out its outer ``inset`` pixels. ``spectra`` are the
    frames' without their ``level``, and ``weights`` say how much each frame counts.

    The grid has ``upsample`` pixels along one of the camera's, and the noise's power on it is
    ``noise_factor`` times that in the camera's pixels.
    """

    upsample: int = 1
    noise_factor: float = 1.0

    def __init__(
        self,
        stack: Array,
        grid: Grid,
        inner: Window,
        saturated: Array | None = None,
        inset: int = 0,
        workers: Workers = ONE_THREAD,
        has_diversity: bool = False,
    ) -> None:
        self.weights = np.ones(len(stack), np.float32)
        self._lay_out(grid, inner, workers)
        missing = np.isnan(stack)
        unknown = missing if saturated is None else missing | saturated
        nowhere = np.asarray(np.all(unknown, axis=0))
        self.has_wide_gaps = bool(np.count_nonzero(unknown) > _FEW_GAPS * unknown.size)

        window = np.zeros(grid.shape, np.float32)
        trusted = grown(inner, -min(inset, min(window_shape(inner)) // 10))
        window[trusted] = taper_2d(window_shape(trusted), min(window_shape(trusted)) / 4)
        has_holes = (nowhere * window > 0.01).any()
        wanted = np.inf if has_holes else has_diversity * _STEPS_BY_FRAMES / len(stack)
        self._steps = int(np.clip(wanted, *_STEPS))
        self.apodization = Apodization(grid, window * faded(nowhere))
        self._window = np.ascontiguousarray(self.apodization.window[inner])
        power, self._present = self._window**2, np.ones(len(stack))
        for index in np.flatnonzero(unknown[:, *inner].any(axis=(1, 2))):
            self._present[index] -= power[unknown[index][inner]].sum() / max(power.sum(), 1e-9)

        mean = filled(mean_image(stack) if missing.any() else stack.mean(axis=0))
        self.level = float(mean[inner].mean())
        self._rim = taper_2d(grid.shape, min(part.start for part in inner) * _TAPERED_MARGIN)

        def transform(frames: slice) -> None:
            pixels, lowest = stack[frames], None
            np.copyto(pixels, mean, where=missing[frames])
            pixels -= self.level
            pixels *= self._rim
            if saturated is not None and saturated[frames].any():
                lowest = np.where(saturated[frames], pixels, -np.inf)
            if unknown[frames].any():
                self._gaps[frames.start] = _UnknownPixels(frames, pixels, unknown[frames], lowest)
            self.spectra[frames] = band_spectra(pixels, grid, self._field)

        list(workers.map(transform, self._batches))

    def _lay_out(self, grid: Grid, inner: Window, workers: Workers) -> None:
        self.grid, self.inner, self._field, self._workers = grid, inner, whole(grid.shape), workers
        batch = frames_in_cache(grid.radius.size)
        self._batches = [slice(first, first + batch) for first in range(0, len(self), batch)]
        self._gaps: dict[int, _UnknownPixels] = {}
        self.spectra = np.empty((len(self), *grid.radius.shape), np.complex64)

    def __len__(self) -> int:
        return len(self.weights)

    def imaging(self, otfs: Array) -> Imaging:
        """Return the operator for these frames under OTFs on the grid."""
        return Imaging(otfs, self.weights, self.grid)

    def imaging_from_nodes(self, otfs: Array, cusp: Array | None = None) -> Imaging:
        """Return the operator under OTFs on the nodes, and a ``cusp`` on the grid that all have."""
        on_grid = self.grid.from_nodes(otfs)
        if cusp is not None:
            on_grid += cusp.astype(np.complex64)
        return self.imaging(on_grid)

    def fit(
        self,
        imaging: Imaging,
        noise: Array | None = None,
        directed: bool = False,
        refill: bool = True,
    ) -> Fit:
        """Measure the residuals, and with them the noise unless its profile is given.

        The filter is ``directed`` if the object's power may depend on the direction. To ``refill``
        is to move the missing pixels to what the OTFs predict, for later fits.
        """
        grid, matched = self.grid, imaging.adjoint(self.spectra)
        best, residuals = imaging.solve(matched), np.empty_like(self.spectra)

        def measure(frames: slice) -> None:
            gaps, unexplained = (
                self._gaps.get(frames.start),
                imaging.of_frames(frames).forward(best),
            )
            np.subtract(self.spectra[frames], unexplained, out=unexplained)
            if gaps and refill:
                images = band_images(unexplained, grid, self._field)
                np.subtract(gaps.pixels, images, out=gaps.pixels, where=gaps.unknown)
                self._transform_again(gaps)
                images = images[:, *self.inner] * self._window
            else:
                images = band_images(unexplained, grid, self.inner)
                images *= self._window
            if gaps:
                np.copyto(images, 0, where=gaps.unknown[:, *self.inner])
            residuals[frames] = band_spectra(images, grid, self.inner)

        list(self._workers.map(measure, self._batches))
        if noise is None:
            freedom = max(self._present.sum() - 1, 0.5) * self.apodization.share
            noise = grid.rings.mean(total_power(residuals, imaging.weights)) / freedom
        noise = noise + NOISE_FLOOR
        misfit = frame_powers(residuals, grid.in_reach / grid.rings.spread(noise))
        misfit /= np.maximum(self._present, 1e-3)
        wiener = self.apodization.filter(matched, imaging.otf_power, noise, directed)
        restored = imaging.solve(matched, wiener.inverse_snr(grid)) * grid.in_reach
        return Fit(imaging, wiener, restored, residuals, misfit)

    def noise_in(self, sample: Array) -> Array:
        """Return the profile P_N of an image that fills the grid and holds nothing but noise."""
        spectrum = self.apodization(self.grid.spectrum(np.nan_to_num(sample) * self._rim))
        return self.grid.rings.mean(squared(spectrum)) / self.apodization.share

    def wiener_filter(self, imaging: Imaging, noise: Array) -> WienerFilter:
        """Return the directed filter for a known profile of the noise. One frame is enough."""
        matched = imaging.adjoint(self.spectra)
        return self.apodization.filter(matched, imaging.otf_power, noise + NOISE_FLOOR, True)

    def otf_statistics(self, fit: Fit) -> tuple[Array, Array, Array]:
        """Return what the residuals say of the OTFs, as sums over the cell around each node.

        With O under the window, these are the information ``sum(|O|**2 / P_N)`` on any frame's OTF,
        each frame's score ``sum(conj(O) R_j / P_N)``, and the variance of the restored image. The
        score over the information is the correction that a frame's OTF needs.
        """
        grid, rings, share = self.grid, self.grid.rings, self.apodization.share
        apodized = self.apodization(fit.object)
        power = squared(apodized)
        signal = rings.mean(power * fit.otf_power) / (len(self) * share)
        weight = grid.in_reach / rings.spread(fit.filter.noise + _MODEL_ERROR * signal)
        information = np.maximum(grid.to_nodes(power * weight).real, 1e-12)
        weighted = (apodized.conj() * weight).astype(np.complex64)
        score = np.concatenate(
            [grid.to_nodes(fit.residuals[frames] * weighted) for frames in self._batches]
        )
        score[:, grid.nodes.radius == 0] = 0  # a PSF sums to 1, whatever the frames say
        return information, score, grid.to_nodes(power).real / (share * np.prod(grid.shape))

    def filtered(self, imaging: Imaging, inverse_snr: Array) -> Array:
        """Return the patch's image under a filter. It is linear in the frames."""
        return self.grid.image(self.settled(imaging, inverse_snr))[self.inner] + self.level

    def settled(self, imaging: Imaging, inverse_snr: Array) -> Array:
        """Return the spectrum of that image, with its margin and without its level."""
        self._settle(imaging, inverse_snr)
        return imaging.inverse(self.spectra, inverse_snr)

    def restore(self, imaging: Imaging, wiener: WienerFilter, strength: float) -> Array:
        """Return the image under a filter made stronger by a factor, without ringing at edges."""
        grid, inverse_snr = self.grid, wiener.stronger(strength).inverse_snr(self.grid)
        image = grid.image(self.settled(imaging, inverse_snr))
        if has_strong_edge(image, self.apodization):
            matched = imaging.adjoint(self.spectra)
            edges, texture = strong_edges(
                matched, imaging.otf_power, wiener.noise, self.apodization, strength
            )
            rest = self.spectra - imaging.forward(grid.spectrum(edges).astype(np.complex64))
            image = edges + grid.image(imaging.inverse(rest, texture.inverse_snr(grid)))
        return image[self.inner] + self.level

    def _settle(self, imaging: Imaging, inverse_snr: Array) -> None:
        """Move the unknown pixels toward what the restored object predicts.

        It takes a fixed number of heavy-ball steps, so it is linear in the data.
        """
        steps = self._steps
        inertia = float(np.interp(np.log(steps), np.log(_STEPS), _INERTIA))
        velocities = {first: np.zeros_like(gaps.pixels) for first, gaps in self._gaps.items()}

        def move(restored: Array, gaps: _UnknownPixels) -> None:
            predicted = imaging.of_frames(gaps.frames).forward(restored)
            pull = band_images(predicted, self.grid, self._field)
            pull -= gaps.pixels
            pull *= 1 + inertia
            velocity = velocities[gaps.frames.start]
            velocity *= inertia
            velocity += pull
            np.add(gaps.pixels, velocity, out=gaps.pixels, where=gaps.unknown)
            self._transform_again(gaps)

        for _ in range(steps if velocities else 0):
            restored = imaging.inverse(self.spectra, inverse_snr).astype(np.complex64)
            list(self._workers.map(partial(move, restored), list(self._gaps.values())))

    def _transform_again(self, gaps: _UnknownPixels) -> None:
        if gaps.lowest is not None:
            np.maximum(gaps.pixels, gaps.lowest, out=gaps.pixels)
        self.spectra[gaps.frames] = band_spectra(gaps.pixels, self.grid, self._field)
