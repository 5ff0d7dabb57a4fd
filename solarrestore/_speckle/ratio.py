"""The spectral ratio that the patches show."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array, Window
from solarrestore._kernels.noise import CLEAR_SNR
from solarrestore._speckle.engine import Reconstruction
from solarrestore._speckle.plan import SpecklePlan

_LEAST_CYCLES = 2.5  # across a patch; lower rings hold what its window leaks
_MOST_LOST = 1 / 8  # of a patch; at its rim the window gives that 1% of the weight
_HALF_WEIGHT_SNR = 10  # an error of 5% in the noise then moves the ratio by 0.005
_LEAST_WEIGHT = 0.2  # of the best ring's, below which a ring is left out of the bands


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

    def bands(self, count: int) -> Array:
        """Return the weights of the rings in at most so many bands, evenly spread in octaves."""
        weights = self.weights.sum(axis=0)
        weights = weights * (weights > _LEAST_WEIGHT * weights.max())
        octaves = np.log(self.frequency / self.frequency[weights > 0].min())
        places = np.rint(octaves * (count - 1) / (octaves[weights > 0].max() or 1))
        bands = np.array([weights * (places == band) for band in np.unique(places[weights > 0])])
        return bands / bands.sum(axis=1, keepdims=True)

    def variance_near(self, window: Window | None) -> float:
        """Return the share of the frames' power that varies, around a window or everywhere."""
        rings, nearness = self.weights.sum(axis=0), np.ones(len(self.centers))
        if window is not None:
            middle = [(part.start + part.stop - 1) / 2 for part in window]
            squares = ((self.centers - middle) ** 2).sum(axis=1)
            side = window[0].stop - window[0].start
            nearness = np.exp(2 * (squares.min() - squares) / side**2)
        # A ring that is lost in the noise there counts with its mean over the field.
        weights = self.weights * nearness[:, None]
        profile = ((self.values * weights).sum(axis=0) + self.profile) / (weights.sum(axis=0) + 1)
        return max(float(1 - profile @ rings / rings.sum()), 1e-3)
