"""The imaging operator: the package's one model of how frames follow from an object.

In the Fourier domain, frame j is the object O times its OTF H_j, plus noise:

    D_j = H_j O + N_j,  or for all frames at once  D = A O + N.

The weight w_j is inverse to the variance of frame j's noise, whose spectrum is P_N / w_j. If the
object's power spectrum is P_O, the most probable object solves the normal equations

    (A' A + P_N / P_O) O = A' D,  where  A' D = sum_j w_j conj(H_j) D_j

is the adjoint, also called the matched sum. On the frames' own pixels A' A = sum_j w_j |H_j|**2,
and the solution is the multi-frame Wiener filter.

The object may instead have n x n pixels for each of the camera's, which then takes their mean. That
blurs by a pixel's area, and adds up the n**2 frequencies that alias onto each of the camera's. The
normal equations then couple those frequencies, and are solved for each such set on its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from solarrestore._imaging.grid import Band
from solarrestore._kernels.frames import Array
from solarrestore._simd import accelerated, array_library

_LEAST_POWER = 1e-12  # keeps the equations solvable at frequencies that no frame passes


@dataclass(frozen=True, eq=False)
class Imaging:
    """Frames that see one object through known OTFs.

    ``otfs`` are shaped (frame, ky, kx), and lie on the object's ``band``. The frames' spectra lie
    on it too, unless a ``camera`` with larger pixels covers the same field.
    """

    otfs: Array
    weights: Array
    band: Band
    camera: Band | None = None

    def __post_init__(self) -> None:
        if self.otfs.shape != (len(self.weights), *self.band.radius.shape):
            raise ValueError(
                f"OTFs of shape {self.otfs.shape} do not fit the weights and the band."
            )
        if self.camera and self.band.shape != tuple(self._fineness * n for n in self.camera.shape):
            raise ValueError("The object's pixels must divide the camera's into equal squares.")

    def of_frames(self, frames: slice) -> Self:
        """Return the operator for some of the frames."""
        return replace(self, otfs=self.otfs[frames], weights=self.weights[frames])

    @cached_property
    def otf_power(self) -> Array:
        """The frames' weighted sum of |H|**2."""
        return total_power(self.otfs, self.weights) + np.float32(_LEAST_POWER)

    def forward(self, spectrum: Array) -> Array:
        """Return the frames' spectra that an object's spectrum gives, without noise."""
        if self.camera is None:
            return self.otfs * spectrum
        return self.camera.cropped(np.sum(self._responses * self._by_alias(spectrum), axis=-1))

    def adjoint(self, spectra: Array) -> Array:
        """Return the matched sum of the frames' spectra."""
        if self.camera is None:
            return matched_sum(self.otfs, spectra, self.weights)
        measured = self.camera.whole_plane(spectra)[..., None]
        return self._from_aliases(np.tensordot(self.weights, self._responses.conj() * measured, 1))

    def solve(self, matched: Array, inverse_snr: Array | float = 0.0) -> Array:
        """Solve the normal equations, given the matched sum and P_N / P_O at each frequency.

        Without the latter, the result is the object that fits the frames best.
        """
        if self.camera is None:
            # NumPy divides a complex array far more slowly than it multiplies one.
            return matched * (1 / (self.otf_power + inverse_snr))
        damping = self._by_alias(inverse_snr + np.zeros(matched.shape)) + _LEAST_POWER
        normal = self._couplings + damping[..., None] * np.eye(self._fineness**2)
        solution = np.linalg.solve(normal, self._by_alias(matched)[..., None])[..., 0]
        return self._from_aliases(solution).astype(matched.dtype)

    def inverse(self, spectra: Array, inverse_snr: Array | float) -> Array:
        """Return the noise-filtered object of the frames' spectra, within the band's reach."""
        return self.solve(self.adjoint(spectra), inverse_snr) * self.band.in_reach

    @property
    def _fineness(self) -> int:
        """The object's pixels along one of the camera's."""
        return self.band.shape[0] // (self.camera or self.band).shape[0]

    @cached_property
    def _responses(self) -> Array:
        """What each alias adds to each of the camera's frequencies, as (frame, ky, kx, alias)."""
        n, camera = self._fineness, self.camera or self.band
        down, across = (
            np.exp(2j * np.pi * np.outer(axis, np.arange(n))).mean(axis=1)
            for axis in (self.band.down, self.band.across)
        )
        # Both transforms keep the variance of white noise, so theirs differ by a factor of n.
        pixel = (np.outer(down, across) / n).astype(np.complex64)
        is_measured = camera.whole_plane(np.ones(camera.radius.shape, np.float32))
        return self._by_alias(self.otfs * pixel) * is_measured[..., None]

    @cached_property
    def _couplings(self) -> Array:
        """A' A, as a matrix over the aliases of each of the camera's frequencies."""
        weighted = self._responses.conj() * self.weights[:, None, None, None]
        return np.einsum("jyxa,jyxb->yxab", weighted, self._responses, dtype=complex)

    def _by_alias(self, spectra: Array) -> Array:
        """Return the object's spectra as (..., camera's ky, camera's kx, alias)."""
        n, (rows, columns), lead = self._fineness, self.band.shape, spectra.shape[:-2]
        blocks = self.band.whole_plane(spectra).reshape(*lead, n, rows // n, n, columns // n)
        return np.moveaxis(blocks, (-4, -2), (-2, -1)).reshape(*lead, rows // n, -1, n * n)

    def _from_aliases(self, aliases: Array) -> Array:
        """Undo `_by_alias` for one spectrum."""
        blocks = aliases.reshape(*aliases.shape[:2], self._fineness, self._fineness)
        return self.band.cropped(blocks.transpose(2, 0, 3, 1).reshape(self.band.shape))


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


def frame_powers(spectra: Array, weights: Array) -> Array:
    """Return each frame's sum over the frequencies of ``weights * |spectra|**2``."""
    parts = np.ascontiguousarray(spectra, np.complex64).view(np.float32).reshape(len(spectra), -1)
    for_parts = np.repeat(weights.astype(np.float32).ravel(), 2)
    return np.array([np.square(frame) @ for_parts for frame in parts])
