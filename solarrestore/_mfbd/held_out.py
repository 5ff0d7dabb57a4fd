"""Judges a restoration by how well it predicts frames that it has not seen.

A candidate R is blurred by the held-out frames' OTFs, and compared with those frames:

    E**2 = sum_k |sum_j w_j conj(H_j) (D_j - H_j R)|**2 / (T (T + 2 P_N / P_O)),

where T = sum_j w_j |H_j|**2. The denominator undoes the blur, so that fine detail counts as it does
in the true error.

The PSFs of those frames are solved once, from the whole burst, so that no candidate can bend them
to its own faults: PSFs fitted to each candidate would simply shut out the noise it amplified.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import (
    Array,
    Frames,
    FrameView,
    Window,
    spread_sample,
    window_shape,
)
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.threads import Workers
from solarrestore._mfbd.engine import Engine
from solarrestore._mfbd.plan import make_plan
from solarrestore._mfbd.settings import Settings
from solarrestore._patches.objects import ObjectFrames, for_patches
from solarrestore._patches.patch import Patch
from solarrestore._registration import AlignedFrames, Survey, measure_camera, register, warp
from solarrestore._registration.correlation import Correlator

_MOST_PATCHES, _MEAN_FRAMES = 16, 16  # enough to rank candidates, and to align them
_LEAST_WEIGHT = 0.01  # of whatever a candidate adds at frequencies that the frames hardly show
_ALIGNMENTS, _LONGEST_STEP = 4, 2  # Gauss-Newton steps toward a candidate's shift, and pixels


def held_out(usable: Array) -> Array:
    """Return every fourth of the usable frames."""
    return usable[1::4]


@dataclass(frozen=True)
class _HeldOutPatch:
    """What the held-out frames say of one patch, as spectra relative to a first restoration.

    A candidate that departs from ``image`` by ``d`` leaves them the residual
    ``residual - response * d``, summed over the frames with the weights that undo their blur.
    """

    window: Window
    inner: Window
    taper: Array
    image: Array
    blurred: Array
    residual: Array
    response: Array

    def misfit(self, candidate: Frames, shift: Array) -> float:
        """Return the weighted sum of squares, after the best shift."""
        taper = self.taper[self.inner]
        slopes = np.array(np.gradient(self.image)).reshape(2, -1) * taper.ravel()
        undo = np.linalg.pinv(slopes @ slopes.T) @ slopes
        for _ in range(_ALIGNMENTS):
            moves = np.broadcast_to(shift[:, None, None], (2, *window_shape(self.window)))
            seen = warp(candidate, 0, self.window, moves.astype(np.float32))
            # A missing pixel counts as the blurred mean, so that leaving it out does not pay.
            departure = (np.where(np.isnan(seen), self.blurred, seen) - self.image) * taper
            shift = shift - np.clip(undo @ departure.ravel(), -_LONGEST_STEP, _LONGEST_STEP)
        wide = np.zeros_like(self.taper)
        wide[self.inner] = departure
        change = fft.rfft2(wide, norm="ortho")
        power = squared(self.residual - self.response * change)
        power += np.maximum(_LEAST_WEIGHT - self.response**2, 0) * squared(change)
        power[0, 0] = 0
        return float(2 * power.sum(dtype=float) - power[:, 0].sum(dtype=float))


class HeldOutData:
    """What a burst's held-out frames say of its object, against which candidates are measured."""

    def __init__(
        self, burst: Frames, surveyed: Survey, settings: Settings, workers: Workers
    ) -> None:
        burst = measure_camera(burst, surveyed, workers, settings.cutoff).removed_from(burst)
        registration = register(burst, surveyed, workers, destretch=True)
        frames = AlignedFrames.least_altered(burst, registration)
        objects = for_patches([ObjectFrames.of(frames)], workers)
        engine = Engine(objects, make_plan(objects, settings, workers), workers)
        self._held = np.isin(registration.indices, held_out(registration.indices))
        self._gain = float(registration.gains[~self._held].mean())
        self._mean = frames.rough_mean(_MEAN_FRAMES, workers)
        chosen = spread_sample(len(engine.layout.tiling.windows), _MOST_PATCHES)
        gathered = engine.each_patch(chosen, partial(self._gather, engine))
        self._patches = [patch for _, patch in gathered]

    def _gather(self, engine: Engine, index: int, patch: Patch, start: Any) -> _HeldOutPatch:
        solution, (frames,), grid = engine.solve(index, patch, start), patch.frames, engine.grid
        (image,), _ = engine.restore(patch, solution)
        imaging, taper = engine.imaging(patch, solution, 0), frames.apodization.window
        fit = frames.fit(imaging, directed=True)
        held, inverse_snr = (
            replace(imaging, weights=patch.weights * self._held),
            fit.filter.inverse_snr(grid),
        )
        residual, otf_power = held.adjoint(fit.residuals), held.otf_power
        # Doubling the noise lessens the weight of the finest detail, where the PSFs are least sure.
        scale = grid.in_reach / np.sqrt(otf_power * (otf_power + 2 * inverse_snr))
        if solution.excesses:
            # Frames are predicted by the mean OTFs. The enlarged ones would ask for too little of
            # the finest detail.
            excess = np.maximum(grid.from_nodes(solution.excesses[0]).real, 1)
            residual = excess * residual + (excess - 1) * otf_power * frames.apodization(fit.object)
        # The residuals are about the linear estimate, which differs from the image at strong edges.
        linear = np.zeros(grid.shape, np.float32)
        linear[frames.inner] = frames.filtered(imaging, inverse_snr) - image
        residual = residual + otf_power * grid.spectrum(linear * taper)
        return _HeldOutPatch(
            patch.window,
            frames.inner,
            taper,
            image + engine.far_light[0](patch.window, frames),
            filled(self._mean[patch.window]),
            grid.padded((residual * scale).astype(np.complex64)),
            grid.padded((otf_power * scale).astype(np.float32)),
        )

    def error(self, image: Array) -> float:
        """Return the weighted RMS misprediction, in units of a frame's standard deviation."""
        correlator = Correlator((len(image), image.shape[1]))
        shift, _ = correlator.match(correlator.features(image), correlator.features(self._mean))
        level = np.nanmean(image, dtype=float)
        centered = ((image - level) / self._gain + np.nanmean(self._mean)).astype(np.float32)
        candidate = FrameView(image.shape, 1, lambda _, window: centered[window].copy())
        misfit = sum(patch.misfit(candidate, shift) for patch in self._patches)
        area = sum(float(np.sum(patch.taper**2)) for patch in self._patches)
        return float(np.sqrt(misfit / max(area, 1e-9)))
