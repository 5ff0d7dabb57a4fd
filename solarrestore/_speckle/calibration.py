"""Finds the seeing and the mirror that explain the spectral ratio, and so the transfer function."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from solarrestore._kernels.frames import Array, Window
from solarrestore._optics.seeing import TYPICAL_RESIDUAL, Seeing
from solarrestore._optics.speckle import SpeckleTheory, speckle_theory
from solarrestore._speckle.plan import SpecklePlan
from solarrestore._speckle.ratio import SpectralRatio

_STRENGTHS = 0.5, 30  # the D/r0 that the pupil's grids can hold
_SLOPE, _STEPS, _SETTLED = 3.3, 4, 0.02  # the variance rises about as D/r0 to that power, at first
_HIDDEN = 2.5  # a mirror makes D/r0 seem about so much smaller, which starts the search
_MIRRORS = 9, 20, 35, 54, 77, 119  # whole radial orders
CALM = 0.75  # of a given D/r0: frames that show less are behind a mirror, or r0 is wrong
# A mirror's residual runs from that at its lock point to that of uncorrected high layers. It lies
# within a factor 2 of the typical one, and the frames' variance is known to 0.01 and 15%.
_RESIDUALS, _SPREAD = TYPICAL_RESIDUAL * np.array([1 / 4, 1, 3, 8]), np.log(2)
_VARIANCE_ERROR = 0.01, 0.15
_FROZEN = 0.75  # of a mirror's halo, as in the deconvolver; the rest averages out over an exposure


@dataclass(frozen=True)
class Calibration:
    """The ``theory`` in use, and the open telescope's that is ``shown`` by the frames alone.

    Behind a mirror, ``residuals`` holds a theory for each of some residuals, between which each
    part of the field finds its own.
    """

    ratio: SpectralRatio
    theory: SpeckleTheory
    shown: SpeckleTheory
    residuals: tuple[SpeckleTheory, ...] = ()

    def transfer(self, frequency: Array, window: Window | None) -> Array:
        """Return the root of the speckle transfer function, in a window if it changes there."""
        if window is None or not self.residuals:
            return self.theory.transfer(frequency)
        middle = [(part.start + part.stop - 1) / 2 for part in window]
        squares = ((self.ratio.centers - middle) ** 2).sum(axis=1)
        nearness = np.exp((squares.min() - squares) / (window[0].stop - window[0].start) ** 2 * 2)
        residual = self._residual(self.ratio.weights * nearness[:, None])
        shares = [np.interp(residual, _RESIDUALS, row) for row in np.eye(len(_RESIDUALS))]
        parts = zip(shares, self.residuals, strict=True)
        return np.prod([one.transfer(frequency) ** share for share, one in parts if share], axis=0)

    def variances(self, weights: Array) -> tuple[float, Array]:
        """Return the share of the frames' power that varies, and what each residual would give."""
        rings, total = weights.sum(axis=0), weights.sum()
        expected = [
            1 - one.ratio_at(self.ratio.frequency) @ rings / total for one in self.residuals
        ]
        return float(1 - np.sum(self.ratio.values * weights) / total), np.array(expected)

    def _residual(self, weights: Array) -> float:
        """Return the most probable residual, given the patches and rings that count."""
        if weights.sum() < 1:
            return TYPICAL_RESIDUAL
        measured, expected = self.variances(weights)
        trials = np.geomspace(_RESIDUALS[0], _RESIDUALS[-1], 200)
        error = np.hypot(_VARIANCE_ERROR[0], _VARIANCE_ERROR[1] * measured)
        misfit = ((np.interp(trials, _RESIDUALS, expected) - measured) / error) ** 2
        return float(trials[np.argmin(misfit + (np.log(trials / TYPICAL_RESIDUAL) / _SPREAD) ** 2)])


def calibrate(ratio: SpectralRatio, plan: SpecklePlan, frames: Array) -> Calibration:
    """Take what the settings tell of some frames' seeing, and fit the rest."""
    settings, apparent = plan.settings, plan.apparent
    given, modes = settings.d_over_r0, settings.corrected_modes
    strengths, locked = settings.conditions(frames)
    conditions = tuple(sorted(zip(strengths.tolist(), locked.tolist(), strict=True)))
    conditions = conditions[:1] if len(set(conditions)) == 1 else conditions

    def theory(
        strength: float, modes: int = 0, residual: float = TYPICAL_RESIDUAL
    ) -> SpeckleTheory:
        seeing: Seeing = apparent.corrected(strength, modes, residual)
        seeing = replace(seeing, frozen=_FROZEN if seeing.has_mirror else 1)
        return speckle_theory(seeing, plan.seeing_limit, conditions)

    shown = _fitted(ratio, theory, apparent.d_over_r0)
    if given and modes is None and ratio.is_measured and shown.seeing.d_over_r0 < CALM * given:
        best = min((theory(given, count) for count in _MIRRORS), key=ratio.misfit)
        modes = best.seeing.corrected_modes
    if modes is None or modes <= 2:
        # A sensor's r0 is less exact than the spectral ratio of the very frames.
        is_told = given and not (settings.r0_is_stated and ratio.is_measured)
        return Calibration(ratio, theory(given) if given and is_told else shown, shown)
    if not given:
        start = _HIDDEN * shown.seeing.d_over_r0
        return Calibration(ratio, _fitted(ratio, lambda s: theory(s, modes), start), shown)
    residuals = tuple(theory(given, modes, residual) for residual in _RESIDUALS.tolist())
    return Calibration(ratio, theory(given, modes), shown, residuals)


def _fitted(
    ratio: SpectralRatio, theory: Callable[[float], SpeckleTheory], start: float
) -> SpeckleTheory:
    """Return the theory whose D/r0 explains the ratio, by the secant method in the logarithms."""
    strength, slope = float(np.clip(start, *_STRENGTHS)), _SLOPE
    if not ratio.is_measured:
        return theory(strength)
    excess = ratio.excess_variance(theory(strength))
    for _ in range(_STEPS):
        better = float(np.clip(strength * np.exp(np.clip(excess / slope, -1, 1)), *_STRENGTHS))
        step, strength = np.log(better / strength), better
        if abs(step) < _SETTLED:
            break
        before, excess = excess, ratio.excess_variance(theory(strength))
        slope = max((before - excess) / step, _SLOPE / 3)
    return theory(strength)
