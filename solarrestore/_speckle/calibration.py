"""Weighs the hypotheses about the seeing by the spectral ratio, and so finds the transfer function.

Simulating wavefronts for every hypothesis would take minutes. So they are compared through an
approximate ratio, which is corrected by what a simulation gives for their mean.
"""

from dataclasses import dataclass

import numpy as np

from solarrestore._kernels.frames import Array, Window
from solarrestore._optics.hypotheses import STRENGTHS, Hypotheses, Spread
from solarrestore._optics.inference import MOTION, SeeingEstimate, SeeingPosterior, log_likelihood
from solarrestore._optics.pupil import TILT_VARIANCE, halo_depth
from solarrestore._optics.speckle import ApproximateRatio, SpeckleTheory, speckle_theory
from solarrestore._optics.turbulence import structure_functions
from solarrestore._speckle.plan import SpecklePlan
from solarrestore._speckle.ratio import SpectralRatio

_GUSTS = 32  # strengths, among which the simulated wavefronts are shared out
# Distortion within so many pixels is not undone. It lowers the ratio, but not the frames' power.
_DESTRETCHED = 16
_BANDS = 4  # of frequency, which tell the ratio's fall from a mirror's plateau
# There are at most so many rounds of correction, until one changes the depths by this share.
_ROUNDS, _SETTLED = 4, 0.05
_EVERY = 12  # of the D/r0 are worked out, as the depth's log is nearly straight between those
# Distortion that is left lowers a high ratio by this much, and alignment on speckles raises a low
# one by this much. Beyond that, the depth is known to this share.
_HIGH_RATIO_ERROR, _LOW_RATIO_ERROR, _DEPTH_ERROR = 0.01, 0.1, 0.07
_SCATTER = 0.3  # of one wavefront's speckles, in amplitude, about the theory's mean
_GUST_ERROR = 0.03  # in their amplitude, since the ratio cannot tell gusts from a smaller r0
_RESIDUAL_SPREAD = np.log(2)  # of a mirror's residual across the field


@dataclass(frozen=True)
class Calibration:
    """What is known of the seeing, and the ``theory`` of its mean."""

    ratio: SpectralRatio
    estimate: SeeingEstimate
    theory: SpeckleTheory

    def transfer(self, frequency: Array, window: Window | None) -> Array:
        """Return the root of the speckle transfer function, over the field or in a window.

        What a mirror leaves grows away from its lock point, and the ratio shows by how much.
        """
        seeing, usual = self.theory.seeing, self.theory.transfer(frequency)
        if window is None or not self.ratio.is_measured:
            return usual
        functions = structure_functions(seeing.obscuration)
        residual = seeing.levels.residual @ functions
        # The variance between frames rises as the square of the phase's.
        slope = 2 * residual.mean() / seeing.structure.mean()
        here, everywhere = self.ratio.variance_near(window), self.ratio.variance_near(None)
        error = np.hypot(_HIGH_RATIO_ERROR / everywhere, 2 * _DEPTH_ERROR)
        change = np.log(here / everywhere) * slope / (slope**2 + (error / _RESIDUAL_SPREAD) ** 2)
        depth = halo_depth(residual, frequency / seeing.cutoff) * self.theory.ratio_at(frequency)
        return usual * np.exp(-np.expm1(change) * depth)

    def gain_error(self, independent: float, frequency: Array) -> Array:
        """Return the relative error of `transfer`, for a burst of so many independent frames."""
        seeing = self.theory.seeing
        # The error is that of the blur's depth at first, and levels off among the speckles.
        depth = halo_depth(seeing.structure, frequency / seeing.cutoff)
        by_chance = np.hypot(_SCATTER / np.sqrt(independent), _GUST_ERROR * (1 - seeing.mirror))
        return np.hypot(seeing.gain_error(frequency), by_chance * np.tanh(depth))


def calibrate(ratio: SpectralRatio, plan: SpecklePlan, frames: Array) -> Calibration:
    """Add the spectral ratio of some of the burst's frames to what was known before."""
    strengths, locked = plan.settings.conditions(frames)

    def calibration(posterior: SeeingPosterior) -> Calibration:
        gusts = Spread(1, np.exp(posterior.gustiness)).at((np.arange(_GUSTS) + 0.5) / _GUSTS)
        in_gusts = np.outer(strengths, gusts / gusts.mean()).ravel()
        conditions = sorted(zip(in_gusts, np.repeat(locked, _GUSTS), strict=True))
        theory = speckle_theory(posterior.seeing, plan.seeing_limit, conditions)
        return Calibration(ratio, posterior.estimate, theory)

    posterior = plan.posterior.given_spectra(plan.apparent.d_over_r0)
    found = calibration(posterior)
    if not ratio.is_measured:
        return found
    bands, hypotheses = ratio.bands(_BANDS), plan.posterior.hypotheses
    measured = np.clip(bands @ ratio.profile, 1e-3, 1 - 1e-3)
    errors = _HIGH_RATIO_ERROR + _LOW_RATIO_ERROR * (1 - measured) ** 3
    errors = np.hypot(errors / (measured * np.log(measured)), _DEPTH_ERROR)
    # All bands see the same few wavefronts.
    covariance = np.diag(errors**2) + plan.correlation_time / len(frames)
    approximate = ApproximateRatio(bands @ ratio.frequency / plan.apparent.cutoff, plan.apparent)
    by_speckles = _by_speckles(hypotheses, approximate)
    otherwise = _by_gusts_and_distortion(hypotheses, approximate)
    correction = np.full(len(bands), np.inf)
    for _ in range(_ROUNDS):
        levels = posterior.seeing.levels
        simulated = _depth(bands @ found.theory.ratio_at(ratio.frequency))
        by_gusts = np.log1p((posterior.gustiness * approximate.depths(levels.total)) ** 2)
        simulated = np.maximum(simulated - by_gusts, simulated / 2)
        better = simulated / _depth(approximate(approximate.covariances(levels.speckled)))
        if np.average(np.abs(np.log(correction / better)), weights=1 / errors**2) < _SETTLED:
            break
        correction = better.astype(np.float32)
        expected = by_speckles * correction + otherwise
        misses = np.log(_depth(measured).astype(np.float32) / expected)
        posterior = plan.posterior.given(log_likelihood(misses, covariance))
        found = calibration(posterior)
    return found


def _by_speckles(hypotheses: Hypotheses, approximate: ApproximateRatio) -> Array:
    """Return the approximate `_depth` by (conditions, D/r0, band)."""
    parts = hypotheses.levels, hypotheses.noise
    turbulent, added = (approximate.covariances(part.speckled) for part in parts)
    tried = np.r_[: len(STRENGTHS) : _EVERY, len(STRENGTHS) - 1]
    levels = (STRENGTHS[tried] ** (5 / 3)).tolist()
    logs = np.log([_depth(approximate(level * turbulent + added)) for level in levels])
    shares = [np.interp(np.arange(len(STRENGTHS)), tried, row) for row in np.eye(len(tried))]
    return np.exp(np.einsum("ts,tcb->csb", np.array(shares, np.float32), logs, optimize=True))


def _by_gusts_and_distortion(hypotheses: Hypotheses, approximate: ApproximateRatio) -> Array:
    """Return what those add to the `_depth`."""
    conditions, levels = hypotheses.conditions, STRENGTHS[:, None] ** (5 / 3)
    gusts = conditions.gustiness * approximate.depths(hypotheses.levels.total)
    tilts = MOTION.median * TILT_VARIANCE * conditions.aloft_across(_DESTRETCHED)[:, :1]
    # A tilt of 1 radian rms changes the phase by 4 radians across the pupil.
    distortion = tilts * (4 * approximate.frequency) ** 2
    return (np.log1p((gusts[:, None] * levels) ** 2) + distortion[:, None] * levels).astype("f4")


def _depth(ratio: Array) -> Array:
    """Return minus the log of a ratio, to which independent causes add."""
    return 1e-5 - np.log(ratio)
