"""The telescope's pupil, and the Karhunen-Loeve modes of turbulence on it.

Kolmogorov turbulence gives the phase the structure function

    <(phi(x) - phi(x + r))**2> = 6.88 (r / r0)**(5/3).

The modes Z_m are the eigenvectors of the covariance that follows from it, so that in
phi = sum_m a_m Z_m the coefficients a_m are independent. The piston and the tilts are split off
first, and the tilts' variance is that of Noll (1976).

Frequencies here are fractions of the cut-off D/lambda, and lengths fractions of D.

A round pupil is symmetric about both axes, so everything on it splits into four parities
(even or odd along each axis), and only one quadrant need be stored. Parity ``p`` is odd along
the rows if ``p & 2`` and along the columns if ``p & 1``.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg

from solarrestore._kernels.frames import Array

KOLMOGOROV = 3.44  # half the phase's structure function at a distance of r0, in rad**2
TILT_VARIANCE = 0.448  # rad**2 along each axis at D/r0 = 1 (Noll 1976)
_SUBSAMPLES = 8  # a side, which find how much of a sample on the rim is clear
_LEAST_OVERLAP = 0.2  # of two samplings' modes; less comes from the steps between samples


@dataclass(frozen=True, eq=False)
class Pupil:
    """One quadrant of a pupil that is ``across`` samples wide.

    ``modes`` has shape (parity, mode, sample), each of 1 radian rms; the tilts come first in
    parities 1 and 2. ``variances`` are theirs at D/r0 = 1, and ``ranks`` count from the largest.
    """

    across: int
    obscuration: float
    amplitude: Array
    modes: Array
    variances: Array
    ranks: Array

    @property
    def positions(self) -> Array:
        """The y and x of the samples that pass light, in radii."""
        half = self.across // 2
        return (np.array(np.divmod(np.flatnonzero(self.amplitude), half)) + 0.5) / half

    @cached_property
    def whole_amplitude(self) -> Array:
        """The amplitude on the whole pupil, as (row, column)."""
        return self._mirrored(self.amplitude, 0)

    @cached_property
    def whole_modes(self) -> Array:
        """The modes on the whole pupil, as (parity, mode, row, column)."""
        return np.array([self._mirrored(modes, parity) for parity, modes in enumerate(self.modes)])

    def _mirrored(self, samples: Array, parity: int) -> Array:
        quadrant = samples.reshape(*samples.shape[:-1], self.across // 2, self.across // 2)
        half = np.concatenate([(-1) ** (parity >> 1) * quadrant[..., ::-1, :], quadrant], axis=-2)
        return np.concatenate([(-1) ** (parity & 1) * half[..., ::-1], half], axis=-1)

    def overlaps(self, other: "Pupil") -> Array:
        """Return how much of each (parity, mode) here lies in each mode of another sampling."""
        apart = np.linalg.norm(other.positions[:, :, None] - self.positions[:, None], axis=0)
        nearest = np.flatnonzero(self.amplitude)[apart.argmin(axis=1)]
        other_modes = other.modes[..., np.flatnonzero(other.amplitude)]
        shares = self.modes[..., nearest] @ other_modes.swapaxes(1, 2) / len(nearest)
        return shares * (np.abs(shares) > _LEAST_OVERLAP)

    @cached_property
    def _structure_functions(self) -> Array:
        """Each mode's mean square difference between samples 1, 2, ... apart along a row."""

        def upper_half(samples: Array, parity: int) -> Array:
            return self._mirrored(samples, parity)[..., self.across // 2 :, :]

        def lagged(first: Array, second: Array) -> Array:
            pairs = first.swapaxes(1, 2) @ second
            return np.transpose([np.trace(pairs, lag, 1, 2) for lag in range(1, self.across)])

        clear, functions = upper_half(self.amplitude[None], 0), []
        for parity, modes in enumerate(self.modes):
            phase = upper_half(modes, parity)
            halves = lagged(clear * phase**2, clear) - lagged(clear * phase, clear * phase)
            functions.append(2 * halves / lagged(clear, clear))
        return np.array(functions)

    def structure_function(self, variances: Array) -> Array:
        """Return the phase's structure function at each lag, for variances of the modes."""
        return np.tensordot(variances, self._structure_functions, 2)


def halo_depth(structures: Array, frequency: Array) -> Array:
    """Return half of some structure functions, which are given at evenly spaced lags below 1."""
    count = structures.shape[-1]
    lags = np.arange(1, count + 1) / (count + 1)
    capped = np.minimum(np.abs(frequency), lags[-1])
    place = np.interp(capped, lags, np.arange(count))
    below = np.minimum(place.astype(int), count - 2)
    relative = structures / lags ** (5 / 3)
    lower, upper = relative[..., below], relative[..., below + 1]
    return (lower + (place - below) * (upper - lower)) * capped ** (5 / 3) / 2


def halo_mtf(structure: Array, frequency: Array) -> Array:
    """Return the mean MTF of a phase that has some structure function."""
    return np.exp(-halo_depth(structure, frequency))


@lru_cache(maxsize=8)
def make_pupil(across: int, obscuration: float) -> Pupil:
    """Sample a pupil and find its modes. ``across`` is even."""
    half = across // 2
    fine = (np.arange(half * _SUBSAMPLES) + 0.5) / (_SUBSAMPLES * half)
    radius = np.hypot(fine[:, None], fine)
    clear = (radius <= 1) & (radius >= obscuration)
    amplitude = clear.reshape(half, _SUBSAMPLES, half, _SUBSAMPLES).mean(axis=(1, 3)).ravel()
    inside = np.flatnonzero(amplitude)
    y, x = ((index + 0.5) / across for index in np.divmod(inside, half))

    # The covariance of the phase between a sample and each mirror image of another.
    mirrors = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    apart = np.array([np.hypot(y[:, None] - a * y, x[:, None] - b * x) for a, b in mirrors])
    covariance = -KOLMOGOROV * apart ** (5 / 3)
    modes = np.zeros((4, len(inside), half * half), np.float32)
    variances = np.zeros((4, len(inside)))
    plain = (np.ones_like(x), x, y, None)  # piston and the tilts, which stand apart
    for parity, first in enumerate(plain):
        signs = mirrors[:, 0] ** (parity >> 1) * mirrors[:, 1] ** (parity & 1)
        basis = np.eye(len(inside)) if first is None else linalg.null_space(first[None])
        values, vectors = linalg.eigh(basis.T @ np.tensordot(signs, covariance, 1) @ basis)
        values, vectors = values[::-1] / (4 * len(inside)), (basis @ vectors)[:, ::-1]
        if first is not None:
            values = np.r_[TILT_VARIANCE, values]
            vectors = np.c_[first / np.linalg.norm(first), vectors]
        # Eigenvectors come with either sign; fix it, so that a seed means the same everywhere.
        vectors *= np.sign(np.cos(np.arange(len(inside))) @ vectors)
        modes[parity][:, inside], variances[parity] = vectors.T * np.sqrt(len(inside)), values
    modes[0], variances[0] = np.roll(modes[0], -1, axis=0), np.roll(variances[0], -1)  # piston last
    modes, variances = np.ascontiguousarray(modes[:, :-1]), variances[:, :-1]
    ranks = np.argsort(np.argsort(-variances.ravel())).reshape(variances.shape)
    return Pupil(across, obscuration, amplitude.astype(np.float32), modes, variances, ranks)


def diffraction_mtf(frequency: Array, obscuration: float) -> Array:
    """Return the MTF of the perfect telescope."""
    apart, inner = 2 * np.abs(frequency), obscuration
    overlap = _overlap(apart, 1, 1)
    if inner:
        overlap = overlap + _overlap(apart, inner, inner) - 2 * _overlap(apart, 1, inner)
    return overlap / (np.pi * (1 - inner**2))


def _overlap(apart: Array, first: float, second: float) -> Array:
    """Return the area that two discs share."""
    apart = np.maximum(apart, 1e-9)
    area = np.zeros_like(apart)
    for radius, other in ((first, second), (second, first)):
        angle = np.arccos(np.clip((apart**2 + radius**2 - other**2) / (2 * apart * radius), -1, 1))
        area += radius**2 * (angle - np.sin(2 * angle) / 2)
    return area
