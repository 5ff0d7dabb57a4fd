"""One patch's object, still under the speckle transfer function, from its sums.

The frames' mean power is <|D|**2> = <|H|**2> |O|**2 + P_N. So the amplitudes here are the root of
<|D|**2> - P_N, and `phases` gives their phases.
"""

from dataclasses import dataclass

import numpy as np

from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array
from solarrestore._patches.settings import noise_at
from solarrestore._speckle.block import PatchData
from solarrestore._speckle.phases import SWEEPS, object_phases
from solarrestore._speckle.plan import SpecklePlan
from solarrestore._speckle.sums import Sums


@dataclass(frozen=True)
class RingPowers:
    """A patch's power by ring: ``coherent`` in the mean frame, ``signal`` in any, and ``noise``.

    The first over the second is the spectral ratio. ``seen`` is a frame's mean share of the patch.
    """

    coherent: Array
    signal: Array
    noise: Array
    seen: float


class PatchSolver:
    """Solves the patches of one plan. ``gain`` is the frames' unit in their normalised one."""

    def __init__(self, plan: SpecklePlan, gain: float) -> None:
        self._spectrum = spectrum = plan.spectrum
        self._correlation_time = plan.correlation_time
        noise = plan.settings.noise
        self._is_given = noise is not None
        given = 1 if noise is None else noise_at(noise, spectrum.radius) / gain
        self._profile = ((given * plan.whitening(spectrum.radius)) ** 2).astype(np.float32)
        # The noise's variance under the window, transformed, is its covariance between frequencies.
        lags = np.r_[0, spectrum.offsets] + spectrum.center
        waves = np.exp(2j * np.pi / spectrum.size * spectrum.lags[:, lags, None] * spectrum.pixels)
        self._waves = (waves * spectrum.window**2 * 2 / spectrum.size).astype(np.complex64)

    def __call__(self, patch: PatchData) -> tuple[Array, RingPowers]:
        """Return two windowed images: what the mean frame lacks, and the halves' difference."""
        variance = np.ones_like(patch.noise) if self._is_given else patch.noise
        covariances = ((self._waves[0] @ variance) * self._waves[1]).sum(axis=1)
        both = patch.halves[0] + patch.halves[1]
        whole, first, second = (
            self._object(sums, covariances, patch.seen, sweeps)
            for sums, sweeps in ((both, SWEEPS), (patch.halves[0], 0), (patch.halves[1], 0))
        )
        spectrum, total = self._spectrum, both.weights[0]
        mean, power = both.mean[spectrum.order] / total, both.power[spectrum.order] / total
        noise = self._profile[spectrum.order] * covariances[0].real
        # The mean of n frames keeps 1 / n of their noise, and more of speckles that last.
        share = both.weights[1] / total**2
        kept = min(share * self._correlation_time, 0.5)
        coherent = squared(patch.aligned / total) - share * noise - kept * (power - noise)
        coherent /= 1 - kept
        present = _present(both, patch.seen)
        signal = coherent + (power - coherent) / present - noise
        mean_of, seen = spectrum.rings.mean, float(both.weights[2] / total)
        powers = RingPowers(mean_of(coherent), mean_of(signal), mean_of(noise), seen)
        return spectrum.images(np.array([whole - mean, first - second])), powers

    def _object(self, sums: Sums, covariances: Array, seen: float, sweeps: int) -> Array:
        spectrum, total, present = self._spectrum, sums.weights[0], _present(sums, seen)
        noise = self._profile * covariances[0].real
        overlaps = covariances[1:] * np.float32(present / (covariances[0].real + 1e-30))
        steady, power = squared(sums.mean / total), sums.power / total
        signal = (steady + (power - steady) / present - noise)[spectrum.order]
        return np.sqrt(np.maximum(signal, 0)) * object_phases(
            spectrum, sums, noise, overlaps, sweeps
        )


def _present(sums: Sums, seen: float) -> float:
    """Return a frame's mean share of what any frame saw: only so much of the scatter is summed."""
    return float(np.clip(sums.weights[2] / (sums.weights[0] * seen + 1e-30), 0.25, 1))
