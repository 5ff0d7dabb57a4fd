"""The halo that the wavefronts' draws do not hold, and how it changes with the gusts.

Turbulence with the structure function S that makes no speckles multiplies the OTF of exposure j by

    exp(-(1 + g_j) S / 2).

What all frames share of that passes for the object, so it must come from the model of the seeing.
But the frames do show each one's gust g_j. Behind a large mirror that is most of what they differ
by, and the wavefronts could only imitate it with speckles that are not there.
"""

import numpy as np

from solarrestore._imaging.operator import total_power
from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array
from solarrestore._mfbd.wavefront.beams import Beams
from solarrestore._mfbd.wavefront.likelihood import LEAST_POWER, Measurement
from solarrestore._mfbd.wavefront.prior import Prior
from solarrestore._optics.pupil import halo_depth

_GUSTINESS = 0.3  # the scatter of the turbulence's variance from one exposure to the next
_GUSTS = -1, 2  # no halo at all, and three times the usual one


class Halo:
    """The halo of each beam at some frequencies, under a prior as it now is."""

    def __init__(self, prior: Prior, beams: Beams, frequency: Array) -> None:
        depths = halo_depth(prior.unseen(), frequency / prior.seeing.cutoff)[beams.exposures]
        self._depths = (depths / beams.wavelengths[:, None, None] ** 2).astype(np.float32)
        self._exposures = beams.exposures

    def mtfs(self, gusts: Array) -> Array:
        """Return each beam's whole factor."""
        return self.by_gusts(1 + gusts)

    def by_gusts(self, gusts: Array) -> Array:
        """Return the part of each beam's factor that is due to the gusts."""
        return np.exp(-self._depths * gusts[self._exposures, None, None].astype(np.float32))

    def improved(self, gusts: Array, measurement: Measurement, otfs: Array, used: Array) -> Array:
        """Return the gusts after a Newton step on the likelihood, from ``otfs`` that have them."""
        beams, measured, weights = measurement
        matched = np.tensordot(weights, otfs.conj() * measured, 1)
        model = otfs * matched / (total_power(otfs, weights) + LEAST_POWER)
        depths = self._depths[beams] * used
        slopes = np.sum(depths * (model.conj() * (measured - model)).real, axis=(1, 2))
        curvatures = np.sum(depths**2 * squared(model), axis=(1, 2))
        slope, curvature = (
            np.bincount(self._exposures[beams], weights * part, len(gusts))
            for part in (slopes, curvatures)
        )
        gusts = gusts - (slope + gusts / _GUSTINESS**2) / (curvature + 1 / _GUSTINESS**2)
        return np.clip(gusts - gusts.mean(), *_GUSTS)
