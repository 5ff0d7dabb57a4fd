"""The sums over frames from which a patch is reconstructed. Their size is that of one frame."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._speckle.spectrum import PatchSpectrum


@dataclass(frozen=True)
class Sums:
    """Weighted sums of the spectra I of one patch.

    ``bispectrum`` is that of I(u) t(v) I*(u + v), as (v, real or imaginary, u), where t is I over
    its modulus; ``phasors`` is that of t. ``weights`` holds the sum of the weights, of their
    squares, and of their products with the share of the patch that each frame saw.
    """

    weights: Array
    mean: Array
    power: Array
    phasors: Array
    bispectrum: Array

    @classmethod
    def empty(cls, spectrum: PatchSpectrum) -> Self:
        """Return the sums of no frames."""
        count, offsets = len(spectrum.radius), len(spectrum.offsets)
        return cls(
            np.zeros(3),
            np.zeros(count, np.complex64),
            np.zeros(count, np.float32),
            np.zeros(offsets, np.complex64),
            np.zeros((offsets, 2, count), np.float32),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(*(total + vars(other)[name] for name, total in vars(self).items()))

    def add(self, spectrum: PatchSpectrum, spectra: Array, weights: Array, seen: Array) -> None:
        """Add some frames."""
        self.weights[:] += weights.sum(), weights @ weights, weights @ seen
        totals = self.mean, self.power, self.phasors, self.bispectrum
        _accumulate(spectra, weights, spectrum.center, spectrum.offsets, *totals)


@kernel
def _accumulate(
    spectra: Array,
    weights: Array,
    center: int,
    offsets: Array,
    mean: Array,
    power: Array,
    phasors: Array,
    bispectrum: Array,
) -> None:
    real, imaginary = spectra.real.copy(), spectra.imag.copy()
    count = spectra.shape[1]
    for frame in range(len(spectra)):
        weight, x, y = weights[frame], real[frame], imaginary[frame]
        for u in range(count):
            power[u] += weight * (x[u] * x[u] + y[u] * y[u])
        for u in range(count):
            mean[u] += weight * spectra[frame, u]
    # The frames are the inner loop, so that one offset's sums stay in the cache.
    for v in range(len(offsets)):
        offset, sum_x, sum_y = offsets[v], bispectrum[v, 0], bispectrum[v, 1]
        for frame in range(len(spectra)):
            low = spectra[frame, center + offset]
            phasor = np.complex64(low * (weights[frame] / (abs(low) + 1e-30)))
            phasors[v] += phasor
            x, y = real[frame], imaginary[frame]
            far_x, far_y = real[frame, offset:], imaginary[frame, offset:]
            for u in range(count - offset):
                a, b = x[u] * far_x[u] + y[u] * far_y[u], y[u] * far_x[u] - x[u] * far_y[u]
                sum_x[u] += a * phasor.real - b * phasor.imag
                sum_y[u] += a * phasor.imag + b * phasor.real
