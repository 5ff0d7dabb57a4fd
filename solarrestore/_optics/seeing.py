"""A telescope under Kolmogorov turbulence: what every patch of a burst has in common."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._optics.otfs import Nodes
from solarrestore._optics.pupil import Pupil, diffraction_mtf, halo_depth, halo_mtf, make_pupil
from solarrestore._optics.turbulence import RANKS, Levels, structure_functions

# A PSF is as many lambda/D wide as the pupil has samples. It must hold the disc of the speckles,
# and the diffraction rings around that; the cost rises as the cube.
_SAMPLES_PER_R0, _RINGS, _SAMPLES = 1.6, 12, (16, 48)
# A patch whose blur changes within it cannot show the faintest rings, nor the finest modes. It
# keeps so many rings and this share of the modes, but in each parity all up to the 14th order.
_COARSE_RINGS, _COARSE_SHARE, _LEAST_MODES = 10, 1 / 3, 32
_LEAST_NODES = 4
_DISC_PER_WAVE = 8  # lambda/D: the geometric blur of a wave of defocus
_DIMMING_ERROR = 0.25  # of the level that a patch averages, whose layers are only guessed
_UNSHOWN = 1 / 3  # of a change in the levels, about so much goes into the contrast of a solve
# At this D/r0 a PSF's core and its speckles have equal power at 0.15 of the cutoff, around which
# most of the Sun's contrast lies.
_HALF_SPECKLED = 8.5
_WINGS = 1.5  # the nodes' steps of frequency up to which theory gives the OTF
STATIC_MODES = 14  # a telescope's own aberrations reach the fourth order
SEEN_MODES = 119  # up to the 14th order; the speckles of finer ones are too faint to measure


@dataclass(frozen=True, eq=False)
class Seeing:
    """The optics and the turbulence. ``cutoff`` is D/lambda in cycles a pixel.

    ``levels`` say what of the turbulence reaches the camera, and ``structure`` is its structure
    function without the tilts, at evenly spaced lags. ``structure_error`` is the standard error of
    the part that the frames do not show, and ``mirror`` is the probability that one ran.
    The pupil's grid also serves a wavelength of ``bluest`` times this one, and a phase diversity of
    ``defocus`` waves. If it ``is_coarse``, the finest modes enter only by their mean effect.
    """

    cutoff: float
    obscuration: float
    d_over_r0: float
    levels: Levels
    structure: Array
    corrected_modes: int = 0
    structure_error: Array | None = None
    mirror: float = 0.0
    bluest: float = 1.0
    defocus: float = 0.0
    is_coarse: bool = False

    @classmethod
    def open(cls, cutoff: float, obscuration: float, d_over_r0: float) -> Self:
        """Return the seeing of instantaneous exposures through one low layer, without a mirror."""
        levels = Levels.open(d_over_r0)
        structure = levels.total @ structure_functions(obscuration)
        return cls(cutoff, obscuration, d_over_r0, levels, structure)

    def under(self, levels: Levels) -> Self:
        """Return the same telescope under other levels of turbulence."""
        structure = levels.total @ structure_functions(self.obscuration)
        return replace(self, levels=levels, structure=structure)

    def dimmed(self, level: Array) -> Self:
        """Return the seeing whose speckles a patch averages too, by some uncertain level."""
        levels = replace(self.levels, averaged=self.levels.averaged + level)
        error = _DIMMING_ERROR * level @ structure_functions(self.obscuration)
        error = np.hypot(0 if self.structure_error is None else self.structure_error, error)
        return replace(self, levels=levels, structure_error=error)

    def of_best_frames(self, ratio: float) -> Self:
        """Return the seeing of chosen frames, which seem to have some ratio of this turbulence.

        If the air was calmer for them, all levels are lower by that ratio. But if they were only
        lucky in their lowest modes, or in one layer, they keep this halo. The frames cannot tell
        which, so the levels are put halfway, and the doubt adds to their error.
        """
        share = (1 + ratio) / 2
        if self.structure_error is None:
            return self.under(self.levels.weighted(share))
        doubt = _UNSHOWN * (1 - ratio) / np.sqrt(12)  # any place between the two is as likely
        error = np.hypot(share * self.structure_error, doubt * self.structure)
        return replace(self.under(self.levels.weighted(share)), structure_error=error)

    def at(self, wavelength: float) -> Self:
        """Return the seeing in light whose wavelength is longer by a factor."""
        error = self.structure_error
        return replace(
            self,
            cutoff=self.cutoff / wavelength,
            d_over_r0=self.d_over_r0 * wavelength ** (-6 / 5),
            levels=self.levels.weighted(wavelength**-2),
            structure=self.structure / wavelength**2,
            structure_error=None if error is None else error / wavelength**2,
        )

    def magnified(self, upsample: int) -> Self:
        """Return the seeing on pixels that are so many times smaller."""
        return replace(self, cutoff=self.cutoff / upsample)

    @cached_property
    def speckle_strength(self) -> float:
        """The D/r0 of an open telescope whose speckles spread as far.

        Behind a large mirror that is far less than the true one, as the rest makes a smooth halo.
        """
        return float(self.levels.total[RANKS < SEEN_MODES].max() ** (3 / 5))

    @property
    def core_share(self) -> float:
        """The share of a frame's contrast that the PSF's core carries, and not its speckles."""
        return 1 / (1 + (self.speckle_strength / _HALF_SPECKLED) ** 4)

    @cached_property
    def _samples(self) -> int:
        disc = _SAMPLES_PER_R0 * self.speckle_strength * self.bluest ** (-6 / 5)
        needed = np.hypot(disc, _DISC_PER_WAVE * self.defocus / self.bluest)
        needed += _COARSE_RINGS if self.is_coarse else _RINGS
        return 2 * round(float(np.clip(needed, *_SAMPLES)) / 2)

    @property
    def solved_modes(self) -> slice:
        """The modes of each parity that a solve moves."""
        count = self.pupil.variances.shape[1]
        return slice(max(round(_COARSE_SHARE * count), _LEAST_MODES) if self.is_coarse else count)

    @property
    def pupil(self) -> Pupil:
        """The pupil, sampled finely enough for this seeing."""
        return make_pupil(self._samples, self.obscuration)

    @property
    def blur_radius(self) -> float:
        """Half the width of the seeing disc, in pixels."""
        return max(self.d_over_r0, 1) / self.cutoff / 2

    def nodes(self, reach: float) -> Nodes:
        """Return the nodes that describe its OTFs up to a frequency."""
        step = self.cutoff / self._samples
        return Nodes(step, min(self._samples, max(int(np.ceil(reach / step)) + 1, _LEAST_NODES)))

    def mean_blur(self, frequency: Array) -> Array:
        """Return the seeing's factor in `mean_otf`."""
        return halo_mtf(self.structure, frequency / self.cutoff)

    def gain_error(self, frequency: Array) -> Array:
        """Return the relative error of a restored image, for what is not known of the seeing."""
        if self.structure_error is None:
            return np.full_like(frequency, np.nan)
        return halo_depth(self.structure_error, frequency / self.cutoff)

    def mean_otf(self, frequency: Array) -> Array:
        """Return the mean OTF of short exposures without their tilt."""
        perfect = diffraction_mtf(frequency / self.cutoff, self.obscuration)
        return perfect * self.mean_blur(frequency)


def share_of_wings(frequency: Array, step: float) -> Array:
    """Return how far theory's mean OTF stands in for nodes that lie a ``step`` apart."""
    return np.exp(-((frequency / (_WINGS * step)) ** 2))
