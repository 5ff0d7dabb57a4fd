"""What the seeing may be before any frame is looked at: the usual, and whatever is stated.

A hypothesis is one set of `Conditions` and one D/r0. The conditions are drawn evenly from what is
usual at solar telescopes, and D/r0 runs over a grid. What is stated may be wrong, but seldom is.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from solarrestore._kernels.frames import Array
from solarrestore._optics.turbulence import Conditions, Levels, variance


class Spread(NamedTuple):
    """A log-normal prior: its median, and the factor that is one standard deviation."""

    median: float
    factor: float

    def at(self, quantiles: Array) -> Array:
        """Return the values that have some shares of the probability below them."""
        return self.median * self.factor ** special.ndtri(quantiles)

    def on_grid(self, values: Array) -> Array:
        """Return the probability of each value of a geometric grid."""
        return special.softmax(-0.5 * (np.log(values / self.median) / np.log(self.factor)) ** 2)


# What is usual, in metres and seconds.
_R0 = Spread(0.09, 1.8)  # at 500 nm
_HIGH = Spread(0.2, 1.7)  # the turbulence in each layer aloft, over that near the ground
_HEIGHT = Spread(9e3, 1.4)  # of the highest layer, along the line of sight
_WIND = Spread(7, 1.4)  # near the ground
_GUSTINESS = Spread(0.12, 2)  # the scatter of the log of the variance, between exposures
_EXPOSURE, _EXPOSURE_BEHIND_MIRROR = Spread(0.002, 2.2), Spread(0.007, 1.5)
_PITCH = Spread(0.11, 1.35)  # of a mirror's actuators, on the aperture
_LEAK = Spread(0.01, 2.5)  # the share of the variance that a mirror's loop lets through
_SENSOR_NOISE = Spread(0.09, 1.35)  # rad**2, in all corrected modes together
_SENSOR = 1.5e-5  # radians, or 3 arcsec: the rms radius of the field that a sensor averages over
_SMALLEST_WITH_MIRROR = 0.4  # the diameter at which a mirror is half as likely as at a large one
_MOST_LEFT = 1.3  # rad**2; a mirror that leaves more gives the PSF no core, and loses its lock
# This share of bursts comes from a laboratory or a simple simulation, which has so little of the
# high layers and of the sensor's noise.
_IDEAL, _IDEAL_LEAVES = 0.1, 0.03
# Over this range an exposure ceases to have speckles, and more likely is a sum over frames or is
# in another unit. It then changes no pixel, and only adds to the error.
_LONGEST_EXPOSURES = 0.15, 0.4
_USUAL_DIAMETER, _USUAL_WAVELENGTH = 1.0, 600e-9
# A stated r0 or count of modes describes the frames to these factors, unless it is simply wrong.
_STATED_R0, _STATED_MODES = 1.02, 1.07
WRONG_R0, WRONG_MIRROR = 0.02, 0.003

STRENGTHS = np.geomspace(0.4, 125, 288)
"""The D/r0 that are tried, in steps of 2%."""
LEAST_MODES = 5  # the second order; alignment removes the tilts anyway, so they make no mirror
_DRAWS = 1024


class Mirror(NamedTuple):
    """The probability that a telescope has a mirror running, and the modes that it corrects."""

    probability: float
    modes: Spread


@dataclass(frozen=True)
class Stated:
    """What parameters and cards say, in metres and seconds. None is unknown.

    ``is_locked`` tells that a header speaks of a mirror's lock, and ``learnt`` is what other bursts
    of the telescope showed.
    """

    diameter: float | None = None
    wavelength: float | None = None
    exposure: float | None = None
    d_over_r0: float | None = None
    corrected_modes: int | None = None
    is_locked: bool = False
    learnt: Mirror | None = None

    @property
    def shortness(self) -> float:
        """How far the model holds for the exposure, from 1 down to 0."""
        return float(np.interp(self.exposure or 0, _LONGEST_EXPOSURES, [1, 0]))

    @property
    def mirror(self) -> Mirror:
        """What to expect if ``corrected_modes`` is not stated, or is wrong."""
        diameter = self.diameter or _USUAL_DIAMETER
        modes = Spread(np.pi / 4 * (diameter / _PITCH.median) ** 2, _PITCH.factor**2)
        # A telescope that does not state its diameter is as likely a small one as a large one.
        is_large = 1 / (1 + (_SMALLEST_WITH_MIRROR / diameter) ** 4) if self.diameter else 0.5
        mirror = self.learnt or Mirror(is_large / 2, modes)
        return mirror._replace(probability=1 - WRONG_MIRROR) if self.is_locked else mirror


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """All that are tried for one burst, with their ``prior`` by (conditions, D/r0).

    ``levels`` are the conditions' at D/r0 = 1, and ``noise`` is what their mirrors add to those.
    ``has_stated_modes`` marks the conditions that agree with the stated count, and ``stated_r0``
    is the share of each D/r0's prior that comes from the stated one.
    """

    stated: Stated
    conditions: Conditions
    levels: Levels
    noise: Levels
    prior: Array
    has_stated_modes: Array
    stated_r0: Array

    @classmethod
    def of(cls, stated: Stated, cutoff: float, side: float) -> Self:
        """Return those for a field of some side, on whose middle any mirror is locked."""
        diameter = stated.diameter or _USUAL_DIAMETER
        wavelength = stated.wavelength or _USUAL_WAVELENGTH
        pixel, quantiles = cutoff * wavelength / diameter, iter(_even_draws())
        modes, weights, has_stated_modes = _mirrors(stated, next(quantiles), next(quantiles))
        exposure = next(quantiles)
        exposure = np.where(modes, _EXPOSURE_BEHIND_MIRROR.at(exposure), _EXPOSURE.at(exposure))
        if stated.exposure:
            exposure = exposure ** (1 - stated.shortness) * stated.exposure**stated.shortness
        realism = np.where(next(quantiles) < _IDEAL, _IDEAL_LEAVES, 1)
        conditions = Conditions(
            modes=modes,
            high=1 / (2 + 1 / _HIGH.at(next(quantiles))) * realism,
            noise=_SENSOR_NOISE.at(next(quantiles)) * realism,
            leak=_LEAK.at(next(quantiles)),
            shear=_HEIGHT.at(next(quantiles)) * pixel / diameter,
            wind=_WIND.at(next(quantiles)) / diameter,
            # In the open, gusts cannot be told from a smaller r0, and count only as an error.
            gustiness=_GUSTINESS.at(next(quantiles)) * (modes > 0),
            exposure=exposure,
        )
        levels = conditions.levels(side / np.sqrt(6), _SENSOR / pixel)
        r0 = _R0.median * (wavelength / 500e-9) ** (6 / 5)
        strengths = Spread(diameter / r0, _R0.factor).on_grid(STRENGTHS)
        told = np.zeros_like(strengths)
        if stated.d_over_r0:
            told = (1 - WRONG_R0) * Spread(stated.d_over_r0, _STATED_R0).on_grid(STRENGTHS)
            strengths = told + WRONG_R0 * strengths
        left = np.outer(variance(levels.total), STRENGTHS ** (5 / 3))
        is_guessed = (modes > 0) & ~has_stated_modes
        prior = weights * strengths / (1 + is_guessed * (left / _MOST_LEFT) ** 6)
        noise = conditions.sensor_noise()
        return cls(stated, conditions, levels, noise, prior, has_stated_modes, told / strengths)

    def expected(self, measures: Array) -> Array:
        """Return some linear ``measures`` of the frozen levels, by (conditions, D/r0, measure)."""
        turbulent, added = (part.frozen @ measures for part in (self.levels, self.noise))
        return (turbulent[:, None] * STRENGTHS[:, None] ** (5 / 3) + added[:, None]).astype("f4")


def _mirrors(stated: Stated, kind: Array, quantiles: Array) -> tuple[Array, Array, Array]:
    """Return each draw's corrected modes and its weight, and whether it has the stated count."""
    (probability, usual), told = stated.mirror, stated.corrected_modes
    # A quarter of the draws are of an open telescope, and a stated mirror takes half.
    is_open, is_told = kind < 0.25, (kind > 0.5) & (told is not None and told > 2)
    is_guessed = ~is_open & ~is_told
    modes = np.maximum(usual.at(quantiles), LEAST_MODES) * is_guessed
    weights = (1 - probability) * is_open / is_open.sum()
    weights += probability * is_guessed / is_guessed.sum()
    if told is None:
        return modes, weights, is_told
    if is_told.any():
        modes += Spread(told, _STATED_MODES).at(quantiles) * is_told
    agrees = is_told if is_told.any() else is_open
    return modes, WRONG_MIRROR * weights + (1 - WRONG_MIRROR) * agrees / agrees.sum(), agrees


@cache
def _even_draws() -> Array:
    """Return ten columns of quantiles that fill their cube evenly: Halton's sequence."""
    columns = []
    for base in 2, 3, 5, 7, 11, 13, 17, 19, 23, 29:
        places = base ** np.arange(int(np.log2(_DRAWS)) + 1)
        digits = np.arange(1, _DRAWS + 1)[:, None] // places % base
        columns.append(digits @ (1 / (base * places)))
    return np.array(columns)[..., None]
