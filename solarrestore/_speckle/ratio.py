"""The spectral ratio that the patches show."""

from dataclasses import dataclass
from functools import cached_property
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
_DEEPEST = 14  # a farther patch has a millionth of the weight, and a large field has thousands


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
        powers = reconstruction.powers
        lost = overhang / size + 1 - powers.seen
        inside, used = lost <= lost.min() + _MOST_LOST, radii > _LEAST_CYCLES / size
        coherent, signal, noise = (
            power[inside][:, used] for power in (powers.coherent, powers.signal, powers.noise)
        )
        is_clear = signal > CLEAR_SNR * noise
        signal = np.where(is_clear, signal, 1)
        weights = is_clear * signal**2 / (signal**2 + (_HALF_WEIGHT_SNR * noise) ** 2)
        return cls(
            radii[used], reconstruction.centers[inside], np.clip(coherent / signal, 0, 1), weights
        )

    @cached_property
    def is_measured(self) -> bool:
        """Whether any patch shows the Sun clearly in single frames."""
        return bool(self.weights.sum() > 1)

    @cached_property
    def profile(self) -> Array:
        """The mean over the field on each ring."""
        return (self.values * self.weights).sum(axis=0) / (self._by_ring + 1e-30)

    @cached_property
    def _by_ring(self) -> Array:
        return np.asarray(self.weights.sum(axis=0))

    def bands(self, count: int) -> Array:
        """Return the weights of the rings in at most so many bands, evenly spread in octaves."""
        weights = self._by_ring * (self._by_ring > _LEAST_WEIGHT * self._by_ring.max())
        octaves = np.log(self.frequency / self.frequency[weights > 0].min())
        places = np.rint(octaves * (count - 1) / (octaves[weights > 0].max() or 1))
        bands = np.array([weights * (places == band) for band in np.unique(places[weights > 0])])
        return bands / bands.sum(axis=1, keepdims=True)

    def variance_near(self, window: Window | None) -> float:
        """Return the share of the frames' power that varies, around a window or everywhere."""
        rings, profile = self._by_ring, self.profile
        if window is not None:
            down, across = ((part.start + part.stop - 1) / 2 for part in window)
            squares = (self.centers[:, 0] - down) ** 2 + (self.centers[:, 1] - across) ** 2
            depths = 2 * (squares - squares.min()) / (window[0].stop - window[0].start) ** 2
            near = np.flatnonzero(depths < _DEEPEST)
            weights = self.weights[near] * np.exp(-depths[near, None])
            # A ring that is lost in the noise there counts with its mean over the field.
            totals = (self.values[near] * weights).sum(axis=0)
            profile = (totals + profile) / (weights.sum(axis=0) + 1)
        return max(float(1 - profile @ rings / rings.sum()), 1e-3)
