"""The statistics of short exposures, as means < > over simulated wavefronts.

The speckle transfer function <|H|**2> is the frames' mean power over the object's. The spectral
ratio |<H>|**2 / <|H|**2> can be measured without knowing the object, and so tells the seeing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from solarrestore._kernels.fourier import Rings, squared
from solarrestore._kernels.frames import Array
from solarrestore._kernels.jit import kernel
from solarrestore._optics.propagation import transfer_functions
from solarrestore._optics.pupil import diffraction_mtf, halo_depth, halo_mtf
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.turbulence import LAGS, beyond_the_grid, by_mode, structure_functions

DRAWS = 1024  # wavefronts, which fix the amplitudes and r0 to under 1%
_AT_ONCE = 64  # of them, so that their OTFs stay in the processor's cache
_NEWTON_STEPS = 2  # registration leaves a few tenths of a radian, and two steps a few thousandths
_RING_STEP = 0.15  # in the root of the lag, which parts the lags 1, 1.4 and 2
_ALIGNED = 0.6  # of the seeing limit; higher up the phase follows the brightest speckle instead
_STEADY = 0.3  # of the seeing limit; below it the frames differ by under 2% in power
# The approximate ratio counts pairs of points on such a grid, at so many distances and directions,
# and up to a lag at which the pupils still overlap well.
_GRID, _DISTANCES, _DIRECTIONS, _MOST_LAG = 48, 16, 3, 0.85
_RIM = 2  # the pupil's last lags overlap in too few samples to describe the seeing


@dataclass(frozen=True)
class SpeckleTheory:
    """Profiles over ``frequency``, in cycles a pixel.

    ``power`` is the OTFs' mean power over that of the perfect telescope, and ``ratio`` is the
    spectral ratio: the power of their mean over their mean power. Both leave out the turbulence
    that makes no speckles, whose structure function is ``halo``.
    """

    seeing: Seeing
    frequency: Array
    power: Array
    ratio: Array
    halo: Array

    def transfer(self, frequency: Array) -> Array:
        """Return the root of the speckle transfer function."""
        # Toward zero the logarithm follows the phase's structure function.
        lags, logs = np.r_[0, self.frequency] ** (5 / 3), np.r_[0, np.log(self.power) / 2]
        perfect = diffraction_mtf(frequency / self.seeing.cutoff, self.seeing.obscuration)
        perfect = perfect * halo_mtf(self.halo, frequency / self.seeing.cutoff)
        return perfect * np.exp(np.interp(frequency ** (5 / 3), lags, logs))

    def ratio_at(self, frequency: Array) -> Array:
        """Return the spectral ratio."""
        odds = np.log(np.maximum(1 / self.ratio - 1, 1e-9))
        return 1 / (1 + np.exp(np.interp(np.log(frequency + 1e-9), np.log(self.frequency), odds)))


def speckle_theory(
    seeing: Seeing, seeing_limit: float, conditions: Sequence[tuple[float, bool]] = ((1, True),)
) -> SpeckleTheory:
    """Average over wavefronts, which are aligned below ``seeing_limit`` as the frames are.

    ``conditions`` lists frames' relative variance of the phase, and whether the mirror was locked.
    """
    pupil = seeing.pupil
    strengths, locked = np.array(conditions)[np.arange(DRAWS) * len(conditions) // DRAWS].T
    left = by_mode(seeing.levels.speckled, pupil), pupil.variances * seeing.d_over_r0 ** (5 / 3)
    variances = np.where(locked[:, None], *((v * (pupil.ranks > 1))[:, None] for v in left))
    draws = np.random.default_rng(0).standard_normal(variances.shape, np.float32)
    draws *= np.sqrt(variances * strengths[:, None] / np.mean(draws**2, axis=1, keepdims=True))
    count = pupil.across - _RIM
    # Half of the plane holds all that the OTFs of real PSFs can say.
    lags = np.mgrid[1 - count : count, :count].reshape(2, -1)
    radius = np.hypot(*lags) / pupil.across
    inside = (radius > 0) & (radius < count / pupil.across)
    lags, radius = np.ascontiguousarray(lags[:, inside]), radius[inside]
    places = np.ravel_multi_index(tuple(lags + count - 1), (2 * count - 1, 2 * count - 1))
    otfs = np.concatenate(
        [
            transfer_functions(pupil, modes, count).reshape(_AT_ONCE, -1).take(places, axis=1)
            for modes in np.split(draws.swapaxes(1, 2), DRAWS // _AT_ONCE, axis=2)
        ]
    )
    otfs /= diffraction_mtf(radius, seeing.obscuration).astype(np.float32)
    levels = seeing.levels
    smooth = levels.averaged @ structure_functions(seeing.obscuration)
    smooth += beyond_the_grid(levels.speckled, pupil, LAGS)
    # The halo that all frames share is added at the end, as it can be too narrow for these lags.
    departures = (strengths * locked - 1).astype(np.float32)[:, None]
    otfs *= halo_mtf(smooth, radius).astype(np.float32) ** departures
    shares = np.where(lags[1], 1, 0.5)  # the half plane holds its edge twice
    # The profiles are steep near zero, so the rings there are narrow: their width rises as a root.
    rings = Rings(np.sqrt(radius * pupil.across), _RING_STEP, shares)
    power = squared(otfs).mean(axis=0)
    frequency = radius * seeing.cutoff
    whitening = high_pass(frequency, seeing_limit) ** 2 / power
    weight = shares * whitening * alignment_weight(frequency, seeing_limit)
    reference = otfs.real.mean(axis=0).astype(np.complex64)
    mean = aligned_sum(otfs, np.ones(DRAWS, np.float32), reference, weight, lags)
    power = rings.mean(power)
    ratio = np.maximum(rings.mean(mean.real / DRAWS) ** 2 / power, 1e-6)
    return SpeckleTheory(seeing, rings.mean(frequency), power, ratio, smooth)


class ApproximateRatio:
    """The spectral ratio at a few frequencies u over the cut-off, without any simulation.

    H(u) is the mean of exp(i (phi(x + u) - phi(x))) over the overlap of two pupils. For a Gaussian
    phase with the structure function S, that difference has at a distance r the covariance

        C(r) = (S(r + u) + S(r - u)) / 2 - S(r).

    The ratio is then 1 / <exp(C - <C>)>, with means over all pairs of points in the overlap.
    Taking off <C> stands for the alignment.
    """

    def __init__(self, frequency: Array, optics: Seeing) -> None:
        y, x = (np.indices((_GRID, _GRID)) + 0.5) / _GRID - 0.5

        def is_clear(shift: float) -> Array:
            radius = 2 * np.hypot(y, x + shift)
            return (radius <= 1) & (radius >= optics.obscuration)

        # Rings that widen outward, each in a few directions, hold the narrow peak of C too.
        distance = np.geomspace(1 / (4 * _GRID), 0.9, _DISTANCES)[:, None]
        angle = (np.arange(_DIRECTIONS) + 0.5) * np.pi / (2 * _DIRECTIONS)
        down, across = (distance * np.sin(angle)).ravel(), (distance * np.cos(angle)).ravel()
        cells = tuple(np.rint(part * _GRID).astype(int) + _GRID - 1 for part in (down, across))
        functions, weights, matrices = structure_functions(optics.obscuration), [], []
        for u in np.minimum(frequency, _MOST_LAG):
            overlap = (is_clear(u / 2) & is_clear(-u / 2)).astype(float)
            pairs = np.rint(signal.fftconvolve(overlap, overlap[::-1, ::-1]))[cells]
            weights.append(pairs * (down**2 + across**2) / (pairs @ (down**2 + across**2)))
            at = [halo_depth(functions, np.hypot(down, across + shift)) for shift in (u, -u, 0)]
            covariance = at[0] + at[1] - 2 * at[2]
            matrices.append(covariance - (covariance @ weights[-1])[:, None])
        self.frequency, self._depths = frequency, halo_depth(functions, frequency)
        self._weights = np.array(weights, np.float32)
        self._matrices = np.stack(matrices, axis=1)

    def depths(self, levels: Array) -> Array:
        """Return half the structure function at each frequency."""
        return levels @ self._depths

    def covariances(self, levels: Array) -> Array:
        """Return C - <C> by (..., frequency, distance). It is linear in the levels."""
        return np.tensordot(levels, self._matrices, 1).astype(np.float32)

    def __call__(self, covariances: Array) -> Array:
        """Return the ratio at each frequency."""
        # The cap only keeps the sum finite, where no ratio could be measured anyway.
        spread = np.exp(np.clip(covariances, -30, 30))
        return 1 / np.maximum(np.einsum("...ur,ur->...u", spread, self._weights), 1)


def high_pass(frequency: Array, seeing_limit: float) -> Array:
    """Return a filter that leaves out the scales at which all frames agree."""
    return -np.expm1(-((frequency / (_STEADY * seeing_limit)) ** 2))


def alignment_weight(frequency: Array, seeing_limit: float) -> Array:
    """Return how much each frequency of a whitened spectrum counts in a frame's position."""
    return np.exp(-((frequency / (_ALIGNED * seeing_limit)) ** 2))


@kernel
def aligned_sum(
    spectra: Array, shares: Array, reference: Array, weight: Array, lags: Array
) -> Array:
    """Sum the frames' spectra by their ``shares``, each first moved onto a reference.

    The spectral ratio depends on what is taken for a frame's position, so the theory and the
    measurement both use this one rule. ``lags`` are the frequencies' rows and columns.
    """
    total, most = np.zeros(len(reference), np.complex64), np.abs(lags).max()
    curvature = np.zeros((2, 2))
    for k in range(len(reference)):
        size = weight[k] * (reference[k].real ** 2 + reference[k].imag ** 2)
        for a in range(2):
            for b in range(2):
                curvature[a, b] += size * lags[a, k] * lags[b, k]
    # A limb fixes no position along itself.
    damping = 1e-3 * (curvature[0, 0] + curvature[1, 1]) + 1e-30
    inverse = np.linalg.inv(curvature + damping * np.eye(2))
    used = np.flatnonzero(weight > 1e-3 * weight.max())
    # Along a run of neighbours in one row the last loop reads in order, and so vectorises.
    starts = [0]
    for k in range(1, len(reference)):
        if lags[0, k] != lags[0, k - 1] or lags[1, k] != lags[1, k - 1] + 1:
            starts.append(k)
    starts.append(len(reference))
    ramps = np.ones((2, 2 * most + 1), np.complex64)
    for frame in range(len(spectra)):
        slope = np.zeros(2)
        ramps[:] = 1
        for _ in range(_NEWTON_STEPS):
            down = across = 0.0
            for j in used:
                moved = (
                    spectra[frame, j] * ramps[0, most + lags[0, j]] * ramps[1, most + lags[1, j]]
                )
                turn = weight[j] * (moved * reference[j].conjugate()).imag
                down, across = down + turn * lags[0, j], across + turn * lags[1, j]
            for axis in range(2):
                slope[axis] += inverse[axis, 0] * down + inverse[axis, 1] * across
                wave, value = np.exp(-1j * slope[axis]), 1 + 0j
                for lag in range(1, most + 1):
                    value *= wave
                    ramps[axis, most + lag], ramps[axis, most - lag] = value, value.conjugate()
        for run in range(len(starts) - 1):
            first, end = starts[run], starts[run + 1]
            factor = np.complex64(shares[frame] * ramps[0, most + lags[0, first]])
            column = most + lags[1, first]
            for step in range(end - first):
                at = np.uint64(first + step)
                total[at] += spectra[frame, at] * ramps[1, np.uint64(column + step)] * factor
    return total
