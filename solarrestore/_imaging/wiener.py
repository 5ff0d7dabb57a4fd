"""The Wiener filter's term P_N / P_O, with the object's power taken from a patch's own signal.

With T = sum_j w_j |H_j|**2, the frames' matched sum A' D has the mean power

    <|A' D|**2> = T P_N (1 + T P_O / P_N).

That is solved for P_O on each ring of frequency where the signal stands clear of the noise. Beyond
those rings P_O is extrapolated, since a floor there would let the noise through.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from solarrestore._imaging.grid import Grid
from solarrestore._kernels.fourier import squared
from solarrestore._kernels.frames import Array
from solarrestore._kernels.noise import last_signal

# The anisotropy's prior counts as this share of a node's frequencies, and of one sample.
_PRIOR_SHARE, _PRIOR_SAMPLES = 0.02, 0.1
_ANISOTROPY = 0.03, 30  # the least and the greatest factor on a ring's mean power
_LEAST_EXCESS = 1e-2  # of the noise's power: a fainter object passes no filter anyway
_MOST_RISE = 2  # the factor by which chance may raise the object's power past its peak
_LEAST_INDEX = 4  # beyond the signal, the power falls at least as fast as this power law


@dataclass(frozen=True)
class WienerFilter:
    """The power of the noise and of the object, each a profile over a grid's rings.

    ``anisotropy`` is the log of a factor on the object's power at each node: fibrils, a penumbra
    or a limb put their power in few directions.
    """

    noise: Array
    object_power: Array
    anisotropy: Array | None = None

    @property
    def noise_floor(self) -> float:
        """The noise's power in the upper half of the rings, where errors of the PSFs add least."""
        return float(np.median(self.noise[len(self.noise) // 2 :]))

    @property
    def least_noise(self) -> float:
        """The noise's power on the quietest fifth of the rings, which hold no error of the PSFs."""
        return float(np.quantile(self.noise, 0.2))

    def stronger(self, factor: float) -> Self:
        """Return the filter that takes the object to be fainter by a factor."""
        return replace(self, object_power=self.object_power / factor)

    def on_coarser(self, grid: Grid) -> Self:
        """Return the filter for a grid that this one's is `Grid.finer` than."""
        rings = slice(len(grid.rings.radii))
        return replace(self, noise=self.noise[rings], object_power=self.object_power[rings])

    def inverse_snr(self, grid: Grid) -> Array:
        """Return the noise over the object's power at each frequency."""
        inverse = grid.rings.spread(self.noise / np.maximum(self.object_power, 1e-30))
        if self.anisotropy is not None:
            inverse *= np.exp(-grid.from_nodes(self.anisotropy).real)
        inverse[0, 0] = 0
        return inverse

    def gain(self, grid: Grid, otf_power: Array) -> Array:
        """Return what takes the frames' matched sum to the object."""
        return grid.in_reach / (otf_power + self.inverse_snr(grid))

    def lost_variance(
        self, grid: Grid, otf_power: Array, gain: Array, unsure: Array | float = 0
    ) -> float:
        """Return by how much the variance of the image under some gain falls short of the object's.

        It passes ``t = gain * otf_power`` of the object, and the power ``gain t P_N`` of noise.
        OTFs that were enlarged for their uncertainty take the share ``unsure`` of its power.
        """
        noise, inverse = grid.rings.spread(self.noise), self.inverse_snr(grid).astype(float)
        passed = gain * otf_power.astype(float)
        kept = passed**2 * (1 - unsure)
        lost = (1 - kept) * noise / (inverse + 1e-300) - gain * passed * noise
        counted = grid.in_reach * grid.multiplicity * (inverse > 0)
        return float(np.sum(np.where(counted, lost, 0) * counted) / np.prod(grid.shape))


@dataclass(frozen=True)
class Apodization:
    """A window on the part of a patch that statistics are taken from."""

    grid: Grid
    window: Array

    @cached_property
    def share(self) -> float:
        """The share of white noise's power that passes."""
        return max(float(np.mean(self.window**2)), 1e-9)

    @cached_property
    def redundancy(self) -> float:
        """The window's factor on the variance of a sum over frequencies, over that on its mean."""
        return float(np.mean(self.window**4)) / self.share + 1e-9

    def __call__(self, spectrum: Array) -> Array:
        """Return the spectrum of the windowed image."""
        return self.grid.spectrum(self.grid.image(spectrum) * self.window)

    def filter(
        self, matched: Array, otf_power: Array, noise: Array, directed: bool
    ) -> WienerFilter:
        """Measure the object's power in the frames' matched sum, by direction too if asked."""
        grid, rings = self.grid, self.grid.rings
        variance = rings.spread(noise)
        snr = squared(self(matched * (1 / np.sqrt(otf_power * variance)))) / self.share
        samples = rings.counts * self.share / 2
        power = _object_power(
            rings.radii, rings.mean(snr), rings.mean(otf_power / variance), samples
        )
        if not directed:
            return WienerFilter(noise, power)
        expected = rings.spread(power) * otf_power / variance
        weight = grid.in_reach * expected / (1 + expected) / (1 + expected)
        # Each node's power is compared with that of its ring, and drawn toward it by a prior.
        measured, due = (
            ndimage.gaussian_filter(grid.to_nodes(weight * part).real, 1.0, mode="constant")
            for part in (snr - 1, expected)
        )
        prior = (
            _PRIOR_SHARE * np.prod(grid.shape) * grid.nodes.step**2 + _PRIOR_SAMPLES / self.share
        )
        anisotropy = np.log(np.clip((measured + prior) / (due + prior), *_ANISOTROPY))
        return WienerFilter(noise, power, anisotropy.astype(np.float16))


def shared_inverse_snrs(
    grid: Grid,
    filters: Sequence[WienerFilter],
    otf_powers: Sequence[Array],
    scales: Sequence[float],
) -> list[Array]:
    """Return the terms that give several objects one transfer function. ``scales`` are their units.

    Each state of a polarimeter has frames of its own, and so its own blur. Under their own filters
    the states would differ in resolution, and their differences would show the intensity's fine
    structure. The transfer function that leaves the least error in their sum is

        t = S / (S + N),  where  S = sum_i P_O,i  and  N = sum_i P_N,i / T_i.

    Object i passes ``T_i / (T_i + term)``, so its term is ``T_i N / S``.
    """
    signal = noise = np.zeros(grid.radius.shape)
    for wiener, power, scale in zip(
        filters, otf_powers, np.divide(scales, max(scales)), strict=True
    ):
        variance = grid.rings.spread(wiener.noise) * scale**2
        signal = signal + variance / (wiener.inverse_snr(grid) + 1e-20)
        noise = noise + variance / power
    return [np.minimum(power * noise / signal, 1e30).astype(np.float32) for power in otf_powers]


def _object_power(radii: Array, snr: Array, response: Array, samples: Array) -> Array:
    """Return the object's power on each ring: measured where it shows, extrapolated beyond.

    The frames' matched sum has the power ``snr = 1 + response * object`` in units of its noise.
    """
    excess = snr - 1 - (snr < 2) / np.sqrt(samples)  # a faint signal may be chance: err low
    logs = np.log(np.maximum(excess, _LEAST_EXCESS) / np.maximum(response, 1e-20))
    last = last_signal(snr, samples)
    if last < 2:
        return np.exp(logs)
    # Past its peak the Sun's power falls. A rise is a pattern on the detector, or an OTF that is
    # too low, and either would be amplified without limit.
    peak = 1 + int(np.argmax(logs[1 : max(last // 2, 2)]))
    logs[peak:] = np.minimum(logs[peak:], np.minimum.accumulate(logs[peak:]) + np.log(_MOST_RISE))
    tail = slice(min(last // 2, last - 2), last + 1)
    centered = radii[tail] - radii[tail].mean()
    slope = min(centered @ logs[tail] / (centered @ centered), -_LEAST_INDEX / radii[last])
    logs[last:] = logs[last] + slope * (radii[last:] - radii[last])
    return np.exp(logs)
