"""The spectral ratio that the patches show, and how it compares with a theory."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._kernels.noise import CLEAR_SNR
from solarrestore._optics.speckle import SpeckleTheory
from solarrestore._speckle.engine import Reconstruction
from solarrestore._speckle.plan import SpecklePlan

_LEAST_CYCLES = 2.5  # across a patch; lower rings hold what its window leaks
_MOST_LOST = 1 / 8  # of a patch; at its rim the window gives that 1% of the weight
_HALF_WEIGHT_SNR = 10  # an error of 5% in the noise then moves the ratio by 0.005
# The ratio is read around 0.8, where it hardly depends on how the frames were aligned. Where it is
# higher, distortion that is left lowers it; where it is lower, alignment on speckles raises it.
_PEAK = 8, 2  # the powers of the ratio and of its complement in a ring's weight
_FALLEN = 0.35  # of an open telescope's ratio, which goes on falling where a mirror's levels off


@dataclass(frozen=True)
class SpectralRatio:
    """``values`` and their ``weights`` by patch and ring, for the patches at ``centers``."""

    frequency: Array
    centers: Array
    values: Array
    weights: Array

    @classmethod
    def of(cls, reconstruction: Reconstruction, plan: SpecklePlan) -> Self:
        """Take it from whole patches: a mirrored rim moves wrongly, and a filled gap not at all."""
        size, radii = plan.spectrum.size, plan.spectrum.rings.radii
        middle = (np.array(plan.shape) - 1) / 2
        overhang = np.maximum(np.abs(reconstruction.centers - middle) - middle + size / 2, 0).sum(
            axis=1
        )
        lost = overhang / size + 1 - np.array([powers.seen for powers in reconstruction.powers])
        inside, used = lost <= lost.min() + _MOST_LOST, radii > _LEAST_CYCLES / size
        coherent, signal, noise = (
            np.array([getattr(powers, name) for powers in reconstruction.powers])[inside][:, used]
            for name in ("coherent", "signal", "noise")
        )
        is_clear = signal > CLEAR_SNR * noise
        signal = np.where(is_clear, signal, 1)
        weights = is_clear * signal**2 / (signal**2 + (_HALF_WEIGHT_SNR * noise) ** 2)
        return cls(
            radii[used], reconstruction.centers[inside], np.clip(coherent / signal, 0, 1), weights
        )

    @property
    def is_measured(self) -> bool:
        """Whether any patch shows the Sun clearly in single frames."""
        return bool(self.weights.sum() > 1)

    @property
    def profile(self) -> Array:
        """The mean over the field on each ring."""
        return (self.values * self.weights).sum(axis=0) / (self.weights.sum(axis=0) + 1e-30)

    def excess_variance(self, theory: SpeckleTheory) -> float:
        """Return the log of the factor by which the frames vary more than a theory says."""
        measured = np.clip(self.profile, 1e-3, 1 - 1e-3)
        weights = self.weights.sum(axis=0) * measured ** _PEAK[0] * (1 - measured) ** _PEAK[1]
        excess = np.log((1 / measured - 1) / (1 / theory.ratio_at(self.frequency) - 1))
        return float(np.average(excess, weights=weights))

    def misfit(self, theory: SpeckleTheory) -> float:
        """Return the mean square of the differences from a theory."""
        differences = self.profile - theory.ratio_at(self.frequency)
        return float(np.average(differences**2, weights=self.weights.sum(axis=0)))

    def plateau(self, theory: SpeckleTheory) -> float:
        """Return by how much the ratio stays above an open telescope's, where that has fallen."""
        expected = theory.ratio_at(self.frequency)
        weights = self.weights.sum(axis=0) * (expected < _FALLEN)
        return float((self.profile - expected) @ weights / (weights.sum() + 1))
