"""One object's frames in one patch, where their pixels are too far apart for the optics.

The object O may have n x n pixels for each of the camera's, and the camera may have measured only
the share s of its own, as in one colour of a Bayer mosaic. Frame j's pixels are then

    d_j = W_j H_j O + noise,

where H_j includes the blur of a pixel's area, and W_j takes the value at each pixel's place on the
Sun (`solarrestore._registration.drizzle`). Fine detail thus passes for coarser detail, its alias,
but in each frame with another phase. The most probable object solves

    (c sum_j w_j conj(H_j) W_j' W_j H_j + P_N / P_O) O = c sum_j w_j conj(H_j) W_j' d_j.

With c = n**2 / s, the mean of c W_j' W_j over many frames is 1, which leaves the Wiener filter of
`operator`. So that filter preconditions the conjugate gradients, and a few steps are enough. The
spectra

    D_j = H_j O + c W_j' (d_j - W_j H_j O)

are the frames without their aliases. Their Wiener estimate is O again, so they serve as any others.
"""

from collections.abc import Sequence

import numpy as np

from solarrestore._imaging.frames import Fit, PatchFrames
from solarrestore._imaging.grid import Grid
from solarrestore._imaging.operator import Imaging
from solarrestore._imaging.wiener import Apodization
from solarrestore._kernels.frames import Array, magnified, whole
from solarrestore._kernels.tiling import interpolated
from solarrestore._registration.drizzle import Drops, pixel_mtf

# The steps end when the next would change the image by less than this share of its noise.
_SETTLED, _MOST_STEPS = 0.2, 30
# An image that is to be linear in the frames goes on until a step is this share of the first.
_LINEAR = 3e-3


class UndersampledFrames(PatchFrames):
    """The ``drops`` of the ``aligned`` frames in a patch, on a ``grid`` that may be finer.

    They fill the ``share`` of the camera's pixels, and are used up. `start` comes before a fit.
    """

    def __init__(
        self, aligned: PatchFrames, drops: Sequence[Drops], grid: Grid, share: float
    ) -> None:
        self.upsample = upsample = grid.shape[0] // aligned.grid.shape[0]
        self.noise_factor = upsample**2 / share
        self.weights, self.level, self._present = aligned.weights, aligned.level, aligned._present
        self._lay_out(grid, magnified(aligned.inner, upsample), aligned._workers)
        window = interpolated(aligned.apodization.window[None], upsample, whole(grid.shape))[0]
        self.apodization = Apodization(grid, window)
        self._window = np.ascontiguousarray(window[self.inner])
        self._drops, self._seen = drops, [~np.isnan(frame.values) for frame in drops]
        for frame in drops:
            frame.values[...] = np.nan_to_num(frame.values - self.level) * aligned._rim
        self._residuals = np.array([frame.values for frame in drops])
        self._object = np.zeros(grid.radius.shape, np.complex64)
        self._pixel = pixel_mtf(grid.down, grid.across, upsample)
        self._coarse = aligned.grid
        self._noise: Array | None = None

    def imaging(self, otfs: Array) -> Imaging:
        """Return the operator under OTFs that lack the blur of a pixel's area."""
        otfs *= self._pixel
        return super().imaging(otfs)

    def start(self, imaging: Imaging, restored: Array) -> None:
        """Begin with a spectrum that was restored from the aligned frames."""
        spectrum = self.grid.from_coarser(restored, self._coarse) * self.upsample
        # The pixel's area has dimmed that object, by a factor of 0.4 at the most.
        spectrum = (spectrum / np.where(spectrum != 0, self._pixel, 1)).astype(np.complex64)
        self._move(imaging, spectrum, self._seen_as(imaging, spectrum))

    def fit(
        self,
        imaging: Imaging,
        noise: Array | None = None,
        directed: bool = False,
        refill: bool = True,
    ) -> Fit:
        """Measure the residuals. To ``refill`` is to take the aliases out of them first."""
        if refill:
            first = super().fit(imaging, noise, directed)
            self._solve(imaging, first.filter.inverse_snr(self.grid), first.filter.noise, 1)
            del first
        fit = super().fit(imaging, noise, directed)
        self._noise = fit.filter.noise
        return fit

    def filtered(self, imaging: Imaging, inverse_snr: Array) -> Array:
        """Return the patch's image under a filter. It is very nearly linear in the frames."""
        self._solve(imaging, inverse_snr, None, _MOST_STEPS)
        return self.grid.image(self._object)[self.inner] + self.level

    def settled(self, imaging: Imaging, inverse_snr: Array) -> Array:
        """Return the object's spectrum, as exact as the noise in the last fit warrants."""
        self._solve(imaging, inverse_snr, self._noise, _MOST_STEPS)
        return self._object

    def _solve(self, imaging: Imaging, inverse_snr: Array, noise: Array | None, steps: int) -> None:
        """Take conjugate gradient steps, until they are small beside the ``noise`` or the first."""
        grid, curvature = self.grid, imaging.otf_power + inverse_snr

        def dot(first: Array, second: Array) -> float:
            return float(np.sum((first.conj() * second).real * grid.multiplicity, dtype=float))

        enough = None
        if noise is not None:
            enough = _SETTLED**2 * dot(grid.rings.spread(noise), grid.in_reach / curvature)
        direction, before = np.zeros_like(self._object), np.inf
        for _ in range(steps):
            step = imaging.inverse(self.spectra, inverse_snr) - self._object
            # The margin settles slowly where frames are missing, and is no part of the image.
            inside = self.apodization(step)
            size = dot(inside, inside) / self.apodization.share
            enough = _LINEAR**2 * size if enough is None else enough
            if size <= enough:
                break
            slope = dot(step, step * curvature)
            direction = (step + slope / before * direction).astype(np.complex64)
            seen, before = self._seen_as(imaging, direction), slope
            stiffness = dot(direction, direction * inverse_snr)
            stiffness += self.noise_factor * float(self.weights @ np.sum(seen**2, axis=(1, 2)))
            length = np.float32(slope / stiffness)
            self._move(imaging, length * direction, length * seen)

    def _seen_as(self, imaging: Imaging, spectrum: Array) -> Array:
        """Return W H O: the pixels that an object gives."""

        def pixels(index: int) -> Array:
            blurred = self.grid.image(imaging.otfs[index] * spectrum)
            return self._drops[index].sampled(blurred) * self._seen[index]

        return np.array(list(self._workers.map(pixels, range(len(self)))))

    def _move(self, imaging: Imaging, change: Array, seen: Array) -> None:
        """Add to the object a change that the frames would see so, and renew their spectra."""
        self._object += change
        self._residuals -= seen

        def renew(index: int) -> None:
            residuals = self._residuals[index] * np.float32(self.noise_factor)
            self.spectra[index] = self.grid.spectrum(self._drops[index].drizzled(residuals))
            self.spectra[index] += imaging.otfs[index] * self._object

        list(self._workers.map(renew, range(len(self))))
