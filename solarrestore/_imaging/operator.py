"""The imaging operator: the package's one model of how frames follow from an object.

In the Fourier domain, frame j is the object O times its OTF H_j, plus noise:

    D_j = H_j O + N_j,  or for all frames at once  D = A O + N.

The weight w_j is inverse to the variance of frame j's noise, whose spectrum is P_N / w_j. If the
object's power spectrum is P_O, the most probable object solves the normal equations

    (A' A + P_N / P_O) O = A' D,  where  A' D = sum_j w_j conj(H_j) D_j

is the adjoint, also called the matched sum. And A' A = sum_j w_j |H_j|**2,
so the solution is the multi-frame Wiener filter. `undersampled` treats frames whose pixels alias.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from solarrestore._imaging.grid import Band
from solarrestore._kernels.frames import Array
from solarrestore._simd import accelerated, array_library

_LEAST_POWER = 1e-12  # keeps the equations solvable at frequencies that no frame passes
_CACHED = 1 << 17  # complex numbers, which fill a megabyte


@dataclass(frozen=True, eq=False)
class Imaging:
    """Frames that see one object through known OTFs.

    ``otfs`` are shaped (frame, ky, kx), and lie on the ``band``, as all spectra do.
    """

    otfs: Array
    weights: Array
    band: Band

    def __post_init__(self) -> None:
        if self.otfs.shape != (len(self.weights), *self.band.radius.shape):
            raise ValueError(
                f"OTFs of shape {self.otfs.shape} do not fit the weights and the band."
            )

    def of_frames(self, frames: slice) -> Self:
        """Return the operator for some of the frames."""
        return replace(self, otfs=self.otfs[frames], weights=self.weights[frames])

    @cached_property
    def otf_power(self) -> Array:
        """The frames' weighted sum of |H|**2."""
        return total_power(self.otfs, self.weights) + np.float32(_LEAST_POWER)

    def forward(self, spectrum: Array) -> Array:
        """Return the frames' spectra that an object's spectrum gives, without noise."""
        return self.otfs * spectrum

    def adjoint(self, spectra: Array) -> Array:
        """Return the matched sum of the frames' spectra."""
        return matched_sum(self.otfs, spectra, self.weights)

    def solve(self, matched: Array, inverse_snr: Array | float = 0.0) -> Array:
        """Solve the normal equations, given the matched sum and P_N / P_O at each frequency.

        Without the latter, the result is the object that fits the frames best.
        """
        # NumPy divides a complex array far more slowly than it multiplies one.
        return matched * (1 / (self.otf_power + inverse_snr))

    def inverse(self, spectra: Array, inverse_snr: Array | float) -> Array:
        """Return the noise-filtered object of the frames' spectra, within the band's reach."""
        return self.solve(self.adjoint(spectra), inverse_snr) * self.band.in_reach


@accelerated("sums")
def matched_sum(otfs: Array, spectra: Array, weights: Array) -> Array:
    """Return the sum over the frames of ``weights * conj(otfs) * spectra``."""
    xp = array_library(otfs)
    return xp.sum(weights[:, None, None] * xp.conj(otfs) * spectra, axis=0)


@accelerated("sums")
def total_power(spectra: Array, weights: Array) -> Array:
    """Return the sum over the frames of ``weights * |spectra|**2``."""
    xp = array_library(spectra)
    return xp.sum(weights[:, None, None] * xp.abs(spectra) ** 2, axis=0)


def frames_in_cache(size: int) -> int:
    """Return how many spectra of some size to take at once: whole vectors of eight frames.

    Fewer would call Python more often, under its lock, and more would leave the processor's cache.
    """
    return 8 * max(_CACHED // (8 * size), 1)


def frame_powers(spectra: Array, weights: Array) -> Array:
    """Return each frame's sum over the frequencies of ``weights * |spectra|**2``."""
    parts = np.ascontiguousarray(spectra, np.complex64).view(np.float32).reshape(len(spectra), -1)
    for_parts = np.repeat(weights.astype(np.float32).ravel(), 2)
    batch = frames_in_cache(weights.size)
    batches = (parts[first : first + batch] for first in range(0, len(parts), batch))
    return np.concatenate([np.square(frames) @ for_parts for frames in batches])
