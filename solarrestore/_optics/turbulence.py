"""How much of the turbulence reaches the camera, and how much of that makes speckles.

The wavefront's modes are ranked by their variance. That of rank n is nearly a ripple of
f = 2 sqrt(n) / pi cycles across the aperture. Its *level* is its variance over that which
Kolmogorov's law gives it at D/r0 = 1, so an open telescope has the level (D/r0)**(5/3) throughout.

A mirror of J modes leaves the share m = n**4 / (n**4 + J**4) of a mode unfitted, and an open
telescope is the case J = 0. Of the rest it leaves what its loop leaks, and each layer as far as
that differs between where and when the sensor saw it, and where and when the camera does:

    level = (D/r0)**(5/3) sum_layers share [m + (1 - m) (leak + 2 a(f d) - a(f d_sensor))].

a(x) = 1 - 1 / sqrt(1 + 2 (pi x)**2) is the share of a ripple's variance that is lost between two
points x periods apart. It begins as 1 - J0(2 pi x) does, and its slow rise stands for a range of
heights. The same function gives what averages out while the wind blows through an exposure, and
what changes across a patch. The noise of the sensor adds the same variance to each corrected mode.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import special

from solarrestore._kernels.frames import Array
from solarrestore._optics.pupil import KOLMOGOROV, TILT_VARIANCE, Pupil, make_pupil

RANKS = np.r_[0.5, np.geomspace(2, 5e4, 63)]
"""The ranks at which levels are held. The first stands for the tilts."""
LAGS = np.arange(1, 512) / 512
"""The distances, over D, at which a structure function is held."""
FINEST_PUPIL = 40  # samples across; modes beyond its own are taken to be plain ripples
_RIPPLES = 2 * np.sqrt(RANKS) / np.pi
_SPECTRUM = 0.0229  # the phase's power at one cycle in r0, in rad**2 r0**2
_EDGE = 4  # the power in m; it gives a mirror the fitting error of Noll (1976)
_DELAY = 1e-3  # seconds, by which a mirror lags behind its sensor
_HEIGHTS, _WINDS = (0, 1 / 8, 1), (1, 1.5, 3)  # of the layers, over the highest and the lowest
# A coarse ripple makes the same speckles wherever it lies, so a shift only averages out fine ones.
# Even of those it takes only this share, as a frozen flow carries their pattern along whole.
_FINE, _DIMMED = RANKS / (RANKS + 20), 0.5
# Behind a mirror the speckles are faint, and wavefronts that fit them fall short by this share.
_HIDDEN = 0.12 + 0.18 * _FINE
# The rms distance between two moments of an exposure over its length, and between two points of
# a square patch, under its window, over its side.
_MOMENTS, _POINTS = 1 / np.sqrt(6), 0.47


@dataclass(frozen=True, eq=False)
class Levels:
    """Profiles over `RANKS`, along the last axis.

    The camera gets the ``unfitted`` and the ``residual`` level. Of their sum, ``hidden`` does not
    show in a patch's wavefronts, and ``averaged`` makes speckles that an exposure evens out.
    """

    unfitted: Array
    residual: Array
    hidden: Array
    averaged: Array

    @classmethod
    def open(cls, d_over_r0: float) -> Self:
        """Return those of instantaneous exposures through one low layer, without a mirror."""
        none = np.zeros(len(RANKS))
        return cls(none + d_over_r0 ** (5 / 3), none, none, none)

    @property
    def total(self) -> Array:
        """All that blurs the image."""
        return self.unfitted + self.residual

    @property
    def frozen(self) -> Array:
        """What the wavefronts of a patch hold."""
        return self.total - self.hidden

    @property
    def speckled(self) -> Array:
        """What makes the speckles of one point, which the spectral ratio shows."""
        return self.total - self.averaged

    @property
    def averaged_variance(self) -> float:
        """The phase's variance that an exposure evens out, in rad**2."""
        return float(variance(self.averaged))

    def saturated(self) -> Self:
        """Return the levels with ``averaged`` as far as it dims the speckles.

        A small variance v dims them by exp(-v). A large one makes an exposure the mean of about
        1 + 2 v independent ones, which dims them only by the root of that.
        """
        twice = 2 * self.averaged_variance + 1e-9
        return replace(self, averaged=self.averaged * np.log1p(twice) / twice)

    def __add__(self, other: Self) -> Self:
        return type(self)(*(part + vars(other)[name] for name, part in vars(self).items()))

    def weighted(self, weights: Array | float) -> Self:
        """Return the levels times a number, or their sum under a vector of weights."""
        return type(self)(*(np.dot(weights, getattr(self, part.name)) for part in fields(self)))


@dataclass(frozen=True, eq=False)
class Conditions:
    """Some states of the air and the mirror, but for the turbulence's strength. Each is a column.

    The mirror corrects ``modes`` but for the share ``leak``, and adds ``noise`` in rad**2. Each of
    two layers aloft has the share ``high`` of the turbulence. In the upper one, two beams part by
    ``shear`` diameters for each pixel between them. The ``wind`` near the ground is in diameters a
    second, and ``gustiness`` is the scatter of the log of the variance between exposures.
    """

    modes: Array
    leak: Array
    high: Array
    shear: Array
    wind: Array
    exposure: Array
    noise: Array
    gustiness: Array

    def sensor_noise(self) -> Levels:
        """Return the levels that the mirror adds, whatever the turbulence."""
        each = self.noise / np.maximum(self.modes, 1) * (1 - self._unfitted)
        level = each / _kolmogorov_variances()
        return Levels(0 * level, level, _HIDDEN * level, 0 * level)

    @property
    def _unfitted(self) -> Array:
        return 1 / (1 + (self.modes / RANKS) ** _EDGE)

    def levels(self, off_axis: float, sensor: float) -> Levels:
        """Return those at D/r0 = 1, given the rms radii of the field and the sensor, in pixels."""
        unfitted, total, averaged = self._unfitted, np.zeros(1), np.zeros(1)
        for share, shear, wind in self._layers():
            apart = np.hypot(shear * np.hypot(off_axis, sensor), wind * _DELAY)
            missed = 2 * lost(apart) - lost(shear * np.sqrt(2) * sensor)
            left = share * (unfitted + (1 - unfitted) * (self.leak + missed))
            total = total + left
            averaged = averaged + left * lost(_MOMENTS * wind * self.exposure)
        hidden = _HIDDEN * (self.modes > 0) * total
        return Levels(unfitted, total - unfitted, hidden, _FINE * _DIMMED * averaged)

    def _layers(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each layer's share of the turbulence, its shear and its wind."""
        shares = 1 - 2 * self.high, self.high, self.high
        for share, height, wind in zip(shares, _HEIGHTS, _WINDS, strict=True):
            yield share, height * self.shear, wind * self.wind

    def aloft_across(self, side: float) -> Array:
        """Return the level at D/r0 = 1 that changes across a square of so many pixels."""
        parts = [share * lost(shear * _POINTS * side) for share, shear, _ in self._layers()]
        return np.sum(parts, axis=0)


def lost(distance: Array) -> Array:
    """Return a(f d) of each rank, for a distance in diameters."""
    return 1 - 1 / np.sqrt(1 + 2 * (np.pi * _RIPPLES * distance) ** 2)


def by_order(ranks: Array, values: Array, orders: tuple[int, ...]) -> Array:
    """Return the mean of some modes' values between each two of the ranks ``orders``."""
    groups, inner = np.digitize(ranks, orders).ravel(), slice(1, len(orders))
    return np.bincount(groups, values.ravel())[inner] / np.bincount(groups)[inner]


def means_between(orders: tuple[int, ...]) -> Array:
    """Return the matrix that takes levels to their means `by_order`."""
    ranks = np.arange(orders[-1])
    return np.array([by_order(ranks, row, orders) for row in _shares(ranks)])


def variance(levels: Array) -> Array:
    """Return that of the phase without its tilts, in rad**2."""
    return levels @ structure_functions(0.0).mean(axis=1) / 2


def _kolmogorov_variances() -> Array:
    """Return the variance of a mode of each of `RANKS` at D/r0 = 1."""
    variances = np.pi * _SPECTRUM * _RIPPLES ** (-5 / 3) / RANKS
    return np.r_[TILT_VARIANCE, variances[1:]]


def by_mode(levels: Array, pupil: Pupil) -> Array:
    """Return the variance of each of a pupil's modes, given a profile of levels."""
    return pupil.variances * np.interp(_place(pupil.ranks), _place(RANKS), levels)


def beyond_the_grid(levels: Array, pupil: Pupil, lags: Array) -> Array:
    """Return the structure function that the variances `by_mode` lack.

    Sampling folds all finer ripples into a pupil's modes, where they get those modes' levels. So
    only a level that goes on rising, as behind a large mirror, adds anything.
    """
    return levels @ _beyond(pupil.variances.size, tuple(lags.tolist()))


@lru_cache(maxsize=8)
def _beyond(count: int, lags: tuple[float, ...]) -> Array:
    ranks = np.geomspace(count, 100 * RANKS[-1], 400)
    ripples = 2 * np.sqrt(ranks) / np.pi
    variances = 2 * np.pi * _SPECTRUM * ripples ** (-5 / 3) * np.gradient(np.log(ripples))
    functions = 2 * variances[:, None] * (1 - special.j0(2 * np.pi * np.outer(ripples, lags)))
    return (_shares(ranks) - _folded(count)[:, None]) @ functions


def _folded(count: int) -> Array:
    """Return the weight of each of `RANKS` in the level that so many modes give finer ripples."""
    ranks = np.arange(2, count)
    return np.average(_shares(ranks), axis=1, weights=np.sqrt(ranks))  # most fall on the finest


@lru_cache(maxsize=4)
def structure_functions(obscuration: float) -> Array:
    """Return the matrix from levels to the structure function at `LAGS`, without the tilts."""
    pupil = make_pupil(FINEST_PUPIL, obscuration)
    shares = _shares(pupil.ranks) * (pupil.ranks > 1)
    lags = np.arange(pupil.across) / pupil.across
    # Over Kolmogorov's law each function is smooth in the cube root of the distance, and at the
    # least distances only the finest ripples are left.
    relative = np.c_[
        2 * KOLMOGOROV * _folded(pupil.variances.size),
        pupil.structure_function(shares * pupil.variances) / lags[1:] ** (5 / 3),
    ]
    sampled = np.array([np.interp(np.cbrt(LAGS), np.cbrt(lags), row) for row in relative])
    return sampled * LAGS ** (5 / 3) + beyond_the_grid(np.eye(len(RANKS)), pupil, LAGS)


def _shares(ranks: Array) -> Array:
    """Return the weight of each of `RANKS` in the level at some other ranks."""
    return np.array([np.interp(_place(ranks), _place(RANKS), row) for row in np.eye(len(RANKS))])


def _place(ranks: Array) -> Array:
    """Return the scale on which levels are interpolated. Both tilts lie at its start."""
    return np.log(np.maximum(ranks, 1))
