"""The sums over frames from which patches are reconstructed. They do not grow with the burst."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd import accelerated, array_library
from solarrestore._speckle.spectrum import PatchSpectrum


@dataclass(frozen=True)
class Sums:
    """Weighted sums of the spectra I of some patches, which lie along each first axis.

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
    def of(cls, spectrum: PatchSpectrum, spectra: Array, weights: Array, seen: Array) -> Self:
        """Sum spectra of the shape (patch, frame, frequency)."""
        moments = np.array([weights, weights**2, weights * seen]).sum(axis=2, dtype=float).T
        low = spectra.take(spectrum.center + spectrum.offsets, axis=2).swapaxes(1, 2)
        phasors = low / (np.abs(low) + np.float32(1e-30)) * weights[:, None]
        bispectrum = triple_sums(spectra, phasors, spectrum.offsets)
        return cls(moments, *_mean_and_power(spectra, weights), phasors.sum(axis=2), bispectrum)

    def __add__(self, other: Self) -> Self:
        return type(self)(*(total + vars(other)[name] for name, total in vars(self).items()))


@accelerated("bispectrum")
def triple_sums(spectra: Array, factors: Array, offsets: Array) -> Array:
    """Return the sums over the frames of I(u) t(v) I*(u + v), as (patch, v, real or imaginary, u).

    ``factors`` holds t by (patch, v, frame). A sum is zero where u + v lies beyond the spectrum.
    """
    xp = array_library(spectra)
    sums = []
    for v in range(offsets.shape[0]):
        offset = int(offsets[v])
        far = xp.concat([spectra[..., offset:], xp.zeros_like(spectra[..., :offset])], axis=2)
        total = factors[:, v : v + 1, :] @ (spectra * xp.conj(far))
        sums.append(xp.concat([xp.real(total), xp.imag(total)], axis=1))
    return xp.stack(sums, axis=1)


@kernel
def _mean_and_power(spectra: Array, weights: Array) -> tuple[Array, Array]:
    patches, frames, count = spectra.shape
    mean, power = np.zeros((patches, count), np.complex64), np.zeros((patches, count), np.float32)
    for patch in range(patches):
        for frame in range(frames):
            weight, values = weights[patch, frame], spectra[patch, frame]
            for u in range(count):
                x, y = values[u].real, values[u].imag
                power[patch, u] += weight * (x * x + y * y)
                mean[patch, u] += complex(weight * x, weight * y)
    return mean, power
