"""Each patch's object, still under the speckle transfer function, from its sums.

The frames' mean power is <|D|**2> = <|H|**2> |O|**2 + P_N. So the amplitudes here are the root of
<|D|**2> - P_N, and `phases` gives their phases.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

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
    """Power by patch and ring: ``coherent`` in the mean frame, ``signal`` in any, and ``noise``.

    The first over the second is the spectral ratio. ``seen`` is a frame's mean share of the patch.
    """

    coherent: Array
    signal: Array
    noise: Array
    seen: Array

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the powers of several groups of patches as one."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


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
        waves = (waves * spectrum.window**2 * 2 / spectrum.size).swapaxes(1, 2)
        self._down, across = np.ascontiguousarray(waves, np.complex64)
        self._across = across.view(np.float32)

    def __call__(self, patches: PatchData) -> tuple[Array, RingPowers]:
        """Return windowed images of what each mean frame lacks, and of the halves' difference."""
        variance = np.ones_like(patches.noise) if self._is_given else patches.noise
        across = (variance @ self._across).view(np.complex64)
        covariances = (across * self._down).sum(axis=1)
        both = patches.halves[0] + patches.halves[1]
        whole, first, second = (
            self._objects(sums, covariances, patches.seen, sweeps)
            for sums, sweeps in ((both, SWEEPS), (patches.halves[0], 0), (patches.halves[1], 0))
        )
        spectrum = self._spectrum
        total, squares, seen = np.hsplit(both.weights, 3)
        mean, power = (x.take(spectrum.order, axis=1) / total for x in (both.mean, both.power))
        noise = self._profile[spectrum.order] * covariances[:, :1].real
        # The mean of n frames keeps 1 / n of their noise, and more of speckles that last.
        share = squares / total**2
        kept = np.minimum(share * self._correlation_time, 0.5)
        coherent = squared(patches.aligned / total) - share * noise - kept * (power - noise)
        coherent /= 1 - kept
        signal = coherent + (power - coherent) / _present(both, patches.seen) - noise
        coherent, signal, noise = map(spectrum.ring_means, (coherent, signal, noise))
        images = spectrum.images(np.stack([whole - mean, first - second], axis=1))
        return images, RingPowers(coherent, signal, noise, (seen / total)[:, 0])

    def _objects(self, sums: Sums, covariances: Array, seen: Array, sweeps: int) -> Array:
        spectrum, present = self._spectrum, _present(sums, seen)
        share, variance = (1 / sums.weights[:, :1]).astype(np.float32), covariances[:, :1].real
        noise = self._profile * variance
        overlaps = covariances[:, 1:] * (present / (variance + np.float32(1e-30)))
        steady, power = squared(sums.mean * share), sums.power * share
        signal = (steady + (power - steady) / present - noise).take(spectrum.order, axis=1)
        return np.sqrt(np.maximum(signal, 0)) * object_phases(
            spectrum, sums, noise, overlaps, sweeps
        )


def _present(sums: Sums, seen: Array) -> Array:
    """Return a frame's mean share of what any frame saw: only so much of the scatter is summed."""
    share = sums.weights[:, 2] / (sums.weights[:, 0] * seen + 1e-30)
    return np.clip(share, 0.25, 1).astype(np.float32)[:, None]
