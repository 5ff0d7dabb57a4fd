"""The sums over frames from which a patch is reconstructed. Their size is that of one frame."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._simd import accelerated, array_library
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
        totals = self.weights, self.mean, self.power, self.phasors
        phasors = _accumulate(spectra, weights, seen, spectrum.center, spectrum.offsets, *totals)
        self.bispectrum[:] += triple_sums(spectra, phasors, spectrum.offsets)


@accelerated("bispectrum")
def triple_sums(spectra: Array, factors: Array, offsets: Array) -> Array:
    """Return the sums over the frames of I(u) t(v) I*(u + v), as (v, real or imaginary, u).

    ``factors`` holds t by (v, frame). A sum is zero where u + v lies beyond the spectrum.
    """
    xp = array_library(spectra)
    sums = []
    for v in range(offsets.shape[0]):
        offset = int(offsets[v])
        far = xp.concat([spectra[:, offset:], xp.zeros_like(spectra[:, :offset])], axis=1)
        total = factors[v, :] @ (spectra * xp.conj(far))
        sums.append(xp.stack([xp.real(total), xp.imag(total)]))
    return xp.stack(sums)


@kernel
def _accumulate(
    spectra: Array,
    weights: Array,
    seen: Array,
    center: int,
    offsets: Array,
    moments: Array,
    mean: Array,
    power: Array,
    phasors: Array,
) -> Array:
    """Add to all sums but the bispectrum, and return the weighted t by (v, frame)."""
    each = np.empty((len(offsets), len(spectra)), np.complex64)
    for frame in range(len(spectra)):
        weight, values = weights[frame], spectra[frame]
        moments[0] += weight
        moments[1] += weight * weight
        moments[2] += weight * seen[frame]
        for u in range(len(values)):
            x, y = values[u].real, values[u].imag
            power[u] += weight * (x * x + y * y)
            mean[u] += complex(weight * x, weight * y)
        for v in range(len(offsets)):
            low = np.complex128(values[center + offsets[v]])
            each[v, frame] = low * (weight / (np.sqrt(low.real**2 + low.imag**2) + 1e-30))
            phasors[v] += each[v, frame]
    return each
