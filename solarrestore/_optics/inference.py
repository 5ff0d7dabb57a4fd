"""Infers the seeing, for every restorer, from what is stated and from what the frames show.

By Bayes' rule, each of the `Hypotheses` has the weight

    prior(conditions, D/r0 | what is stated) * likelihood(each thing that the frames show).

A restorer works under the weighted mean of their levels, so its image moves smoothly with the
evidence. Their spread is the error of its contrast.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from solarrestore._kernels.frames import Array
from solarrestore._optics.hypotheses import (
    LEAST_MODES,
    STRENGTHS,
    WRONG_MIRROR,
    WRONG_R0,
    Hypotheses,
    Mirror,
    Spread,
    Stated,
)
from solarrestore._optics.pupil import TILT_VARIANCE
from solarrestore._optics.seeing import SEEN_MODES, STATIC_MODES, Seeing, share_of_wings
from solarrestore._optics.turbulence import (
    LAGS,
    RANKS,
    Levels,
    means_between,
    structure_functions,
    variance,
)

# The variance of image motion and distortion over Kolmogorov's: the outer scale and a burst's
# length lower it. Under so many pixels rms they cannot be measured.
MOTION, _LEAST_MOTION = Spread(0.4, 2.2), 0.1
# The chance that a tracker or a program removed the motion, and that the telescope shook. Its
# variance may then lie anywhere within so many e-folds.
_TRACKED, _SHAKEN, _ANY_MOTION = 0.3, 0.05, np.log(1e4)
_SPECTRA_ERROR = 0.7  # in the log of the level that the fluctuation of the frames' power suggests
_HALO_ERROR = 0.2  # the model's own, as a share of the variance that it calls hidden or averaged
_GUESSED_ERROR = 0.25  # of what a mirror leaves unfitted, if only the frames tell r0
# Two mirrors with the same number of modes leave fitting errors that differ by this share.
_FITTING_ERROR = 0.04
_UNSOLVED_WINGS = 0.7  # of an error in the far wings; the frames correct the rest
_STATIC_ERROR = 0.05  # rad**2, by which telescopes' own aberrations differ
_DEGREES = 6  # of freedom of Student's t, whose tails forgive what the model leaves out
_RESAMPLED = 256  # hypotheses, which give the spread to 5%
# Bursts' evidence on their mirror is compared at these counts of modes, and smoothed by a factor.
_MODES, _MODES_STEP = np.geomspace(LEAST_MODES, 5000, 100), 1.15


class Motion(NamedTuple):
    """The variance along one axis of the frames' shifts and distortions, in square pixels.

    The distortion is None if none was found. ``side`` is the field's.
    """

    shift: float
    distortion: float | None
    side: float
    degrees_of_freedom: float = np.inf


@dataclass(frozen=True, eq=False)
class SeeingEstimate:
    """What is kept of a posterior: its mean, and which stated values it found likelier wrong.

    ``mirror_evidence`` is the likelihood of no mirror, and then of each of some counts of modes.
    """

    stated: Stated
    seeing: Seeing
    overrules_r0: bool
    overrules_modes: bool
    mirror_evidence: Array


@dataclass(frozen=True, eq=False)
class SeeingPosterior:
    """The hypotheses about one burst, and their ``log_likelihood`` by (conditions, D/r0)."""

    optics: Seeing
    hypotheses: Hypotheses
    log_likelihood: Array | float = 0.0

    def given(self, log_likelihood: Array) -> Self:
        """Return the posterior after some more evidence."""
        return replace(self, log_likelihood=self.log_likelihood + log_likelihood)

    def given_spectra(self, apparent: float) -> Self:
        """Add the D/r0 of an open telescope whose frames differ as much. It is only rough."""
        expected = self.hypotheses.expected(means_between((2, 20)))
        misses = 5 / 3 * np.log(apparent) - np.log(expected)
        return self.given(log_likelihood(misses, np.array([[_SPECTRA_ERROR**2]])))

    def given_motion(self, motion: Motion) -> Self:
        """Add how the image moved: as a whole in the open, but only in parts behind a mirror."""
        pixels = TILT_VARIANCE * (2 / np.pi / self.optics.cutoff) ** 2 * STRENGTHS ** (5 / 3)

        def excess(measured: float, level: Array) -> Array:
            expected = MOTION.median * level[:, :1] * pixels
            return np.log((measured + _LEAST_MOTION**2) / (expected + _LEAST_MOTION**2))

        def density(excess: Array) -> Array:
            # Few frames tell a variance poorly, and only about every second is independent.
            width = np.sqrt(np.log(MOTION.factor) ** 2 + 4 / motion.degrees_of_freedom)
            return np.exp(-0.5 * (excess / width) ** 2) / (width * np.sqrt(2 * np.pi))

        # A mirror holds its lock point still, which moves the field by part of the distortion.
        conditions = self.hypotheses.conditions
        bending = conditions.aloft_across(motion.side)
        common = np.where(conditions.modes, conditions.leak + bending / 2, 1 - bending)
        moved = excess(motion.shift, common)
        otherwise = _SHAKEN + (_TRACKED - _SHAKEN) * special.expit(-moved)
        likelihood = (1 - _TRACKED) * density(moved) + otherwise / _ANY_MOTION
        if motion.distortion is not None:
            likelihood *= density(excess(motion.distortion, bending)) + _SHAKEN / _ANY_MOTION
        return self.given(np.log(likelihood))

    @cached_property
    def weights(self) -> Array:
        """The probability of each (conditions, D/r0)."""
        weights = self.hypotheses.prior * np.exp(self.log_likelihood - np.max(self.log_likelihood))
        return weights / weights.sum()

    @cached_property
    def estimate(self) -> SeeingEstimate:
        """The mean seeing, labelled with the stated values or else with the medians."""
        hypotheses, stated = self.hypotheses, self.hypotheses.stated
        by_conditions, by_strength = self.weights.sum(axis=1), self.weights.sum(axis=0)
        overrules_r0 = bool(stated.d_over_r0 and by_strength @ hypotheses.stated_r0 < 0.5)
        agreeing = by_conditions @ hypotheses.has_stated_modes[:, 0]
        overrules_modes = bool(stated.corrected_modes is not None and agreeing < 0.5)
        d_over_r0, modes = stated.d_over_r0, stated.corrected_modes
        if not d_over_r0 or overrules_r0:
            d_over_r0 = _median(STRENGTHS, by_strength)
        if modes is None or overrules_modes:
            modes = round(_median(hypotheses.conditions.modes[:, 0], by_conditions))
            if modes and stated.learnt and stated.learnt.probability > 0.5:
                modes = round(stated.learnt.modes.median)
        levels = hypotheses.levels.weighted(self._variance_weights)
        levels += hypotheses.noise.weighted(by_conditions)
        seeing = replace(
            self.optics.under(levels.saturated()),
            d_over_r0=d_over_r0,
            corrected_modes=modes,
            structure_error=self._structure_error(levels),
            mirror=float(by_conditions @ (hypotheses.conditions.modes[:, 0] > 0)),
        )
        evidence = self._by_modes(by_conditions) / self._by_modes(hypotheses.prior.sum(axis=1))
        return SeeingEstimate(stated, seeing, overrules_r0, overrules_modes, evidence)

    @property
    def seeing(self) -> Seeing:
        """The mean seeing."""
        return self.estimate.seeing

    @property
    def gustiness(self) -> float:
        """The median scatter of the log of the variance between exposures."""
        return _median(self.hypotheses.conditions.gustiness[:, 0], self.weights.sum(axis=1))

    def varying(self, side: float) -> Array:
        """Return the mean level that changes across a patch of some side."""
        aloft = self.hypotheses.conditions.aloft_across(side)
        return self._variance_weights @ np.minimum(aloft, self.hypotheses.levels.total)

    @property
    def _variance_weights(self) -> Array:
        """What takes each set of conditions' levels at D/r0 = 1 to their mean."""
        return self.weights @ STRENGTHS ** (5 / 3)

    def _by_modes(self, weights: Array) -> Array:
        """Return the conditions' weights, summed for no mirror and around each of `_MODES`."""
        modes = self.hypotheses.conditions.modes[:, 0]
        apart = np.log(modes[modes > 0] / _MODES[:, None]) / np.log(_MODES_STEP)
        near = np.exp(-0.5 * apart**2) @ weights[modes > 0]
        return np.r_[weights[modes == 0].sum(), near] + 1e-300

    def _structure_error(self, mean: Levels) -> Array:
        """Return the hypotheses' scatter in the part of the blur that the frames do not show."""
        # Equal steps through the probability pick equally likely hypotheses.
        steps = (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED
        places = np.searchsorted(self.weights.T.cumsum(), steps)
        strengths, draws = np.divmod(places, len(self.weights))
        # Fine modes and the far wings come from the model alone.
        leaning = RANKS**2 / (RANKS**2 + SEEN_MODES**2)
        wings = share_of_wings(LAGS, 1 / self.optics.under(mean).pupil.across)
        functions = structure_functions(self.optics.obscuration)
        turbulent, added = (
            (part.hidden + leaning * part.frozen)[draws] @ (functions * (1 - wings))
            + part.total[draws] @ (functions * wings * _UNSOLVED_WINGS)
            for part in (self.hypotheses.levels, self.hypotheses.noise)
        )
        structures = turbulent * STRENGTHS[strengths, None] ** (5 / 3) + added
        squares = (structures - np.median(structures, axis=0)) ** 2
        # That a stated value may be far off must not widen every error bar.
        squares = np.minimum(squares, np.quantile(squares, 1 - 2 * WRONG_R0, axis=0))
        modelled = _HALO_ERROR * ((1 - leaning) * mean.hidden + mean.averaged)
        # Trials lean on their start in the fine modes, and so confirm a mirror's halo too readily.
        has_mirror = self.hypotheses.conditions.modes[:, 0] > 0
        guessed = has_mirror @ self.weights @ (1 - self.hypotheses.stated_r0)
        modelled += _GUESSED_ERROR * guessed * mean.unfitted
        # Where `Levels.saturated` matters, so do the layers' winds, which are unknown.
        modelled += mean.averaged - mean.saturated().averaged
        modelled += (1 - self.hypotheses.stated.shortness) * mean.total / 2
        # Strong seeing shows the telescope's own aberration, as phase diversity does.
        lowest = 1.0 * (RANKS < STATIC_MODES)
        static = _STATIC_ERROR / (1 + variance(mean.total)) * lowest / variance(lowest)
        fitting = _FITTING_ERROR * np.sum(has_mirror @ self.weights) * mean.unfitted
        independent = np.array([modelled, static, fitting]) @ functions
        return np.sqrt(squares.mean(axis=0) + np.sum(independent**2, axis=0))


def log_likelihood(misses: Array, covariance: Array) -> Array:
    """Return that of measurements along the last axis, given each hypothesis's ``misses``."""
    whitened = misses @ np.linalg.cholesky(np.linalg.inv(covariance)).astype(misses.dtype)
    squares = np.einsum("...i,...i->...", whitened, whitened)
    return -(_DEGREES + len(covariance)) / 2 * np.log1p(squares / _DEGREES)


def shared_mirror(estimates: Sequence[SeeingEstimate]) -> Mirror:
    """Return what some bursts of one telescope show of its mirror."""
    probability, usual = estimates[0].stated.mirror
    prior = np.r_[1 - probability, probability * usual.on_grid(_MODES)]
    evidence = np.array([one.mirror_evidence / (one.mirror_evidence @ prior) for one in estimates])
    # Any one burst may have lost the lock. And all share the model's errors, so n of them count as
    # the root of n.
    logs = np.log(evidence + WRONG_MIRROR).sum(axis=0) / np.sqrt(len(estimates))
    weights = special.softmax(np.log(prior + 1e-300) + logs)
    mean = np.average(np.log(_MODES), weights=weights[1:])
    scatter = np.sqrt(np.average((np.log(_MODES) - mean) ** 2, weights=weights[1:]))
    probability = float(np.clip(1 - weights[0], WRONG_MIRROR, 1 - WRONG_MIRROR))
    return Mirror(probability, Spread(float(np.exp(mean)), max(np.exp(scatter), _MODES_STEP)))


def _median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    return float(np.interp(0.5, weights[order].cumsum() - weights[order] / 2, values[order]))
