"""The ways in which the cameras see each exposure's wavefront.

A *beam* is one exposure at one wavelength and one defocus, and has one OTF. Its phase is

    phi = (phi_j + static + diversity) / wavelength,

where phi_j is the exposure's wavefront, ``static`` is an aberration that the user knows, and
``diversity`` is the defocus and the tilts of a defocused camera. Wavelengths are over the
reference's.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._mfbd.settings import Settings
from solarrestore._optics.seeing import Seeing
from solarrestore._optics.zernike import DEFOCUS, PEAK_TO_VALLEY, as_modes
from solarrestore._patches.objects import ObjectFrames
from solarrestore._simd import array_library

# A defocused camera's place is known to so many pixels, and its defocus to this share: a detector
# is seldom square to the beam.
_MISPLACED, _MISFOCUSED = 1.0, 0.1
_LONGEST_STEP = 0.02  # waves rms in one trajectory, which the chain can follow


class BeamPhases(NamedTuple):
    """Each beam's exposure, its factor on that one's modes, and the modes that it adds."""

    exposures: Array
    scales: Array
    offsets: Array

    def modes(self, position: Array) -> Array:
        """Return modes by (parity, mode, beam), given them by (parity, mode, exposure)."""
        xp = array_library(position)
        exposures, scales, offsets = map(xp.asarray, self)
        return xp.take(position, exposures, axis=2) * scales + offsets

    def on_exposures(self, slopes: Array, n_exposures: int) -> Array:
        """Carry a gradient back through `modes`."""
        is_exposure = self.exposures[:, None] == np.arange(n_exposures)
        return slopes @ array_library(slopes).asarray(self.scales[:, None] * is_exposure)


class Beams:
    """The beams of some objects' frames.

    ``of_object`` gives the beam of each frame of each object, and ``informing`` lists the objects
    whose frames count in the likelihood. ``diversity`` holds each camera's tilts and defocus in
    waves rms, which follow the data; the camera in focus comes first.
    """

    def __init__(self, objects: Sequence[ObjectFrames], seeing: Seeing, settings: Settings) -> None:
        known: dict[tuple[int, int, float], int] = {}
        self.of_object = [
            np.array(
                [
                    known.setdefault((exposure, camera, source.wavelength), len(known))
                    for exposure, camera in zip(source.exposures, source.diversity, strict=True)
                ]
            )
            for source in objects
        ]
        self.exposures, self._cameras, self.wavelengths = map(np.array, zip(*known, strict=True))
        self.informing = [i for i, source in enumerate(objects) if source.informs_wavefronts]
        pupil, static = seeing.pupil, np.array(settings.static or [0.0])
        shapes = as_modes(pupil, max(len(static), DEFOCUS + 1))[..., seeing.solved_modes]
        self.static = np.tensordot(static[DEFOCUS:], shapes[DEFOCUS : len(static)], 1)
        self._shapes = shapes[1 : DEFOCUS + 1]
        self._expected = np.outer([0, *settings.defocus], [0, 0, 1 / PEAK_TO_VALLEY])
        self._prior_widths = _MISFOCUSED * np.abs(self._expected) + 1e-9
        self._tilt = seeing.cutoff / 4  # waves rms for a pixel
        self._prior_widths[1:, :2] = _MISPLACED * self._tilt
        if settings.misplaced:
            self._expected[1:, 1::-1] = np.multiply(settings.misplaced, self._tilt)
        self.diversity = self._expected

    def unsure(self) -> Self:
        """Return beams whose diversity is hardly known."""
        other = copy(self)
        other._prior_widths = self._prior_widths / _MISFOCUSED
        return other

    @property
    def defocus(self) -> Array:
        """Each diversity camera's, peak to valley."""
        return self.diversity[1:, 2] * PEAK_TO_VALLEY

    @property
    def misplaced(self) -> Array:
        """The (row, column) by which the scene lies off in each diversity camera."""
        return self.diversity[1:, 1::-1] / self._tilt

    @property
    def phases(self) -> BeamPhases:
        """The way from the exposures' modes to the beams', under the present diversity."""
        scales = 1 / self.wavelengths
        fixed = self.static + np.tensordot(self.diversity, self._shapes, 1)
        offsets = np.ascontiguousarray(
            np.moveaxis(fixed[self._cameras], 0, -1) * scales, np.float32
        )
        return BeamPhases(self.exposures, scales.astype(np.float32), offsets)

    def along_diversity(self, slopes: Array) -> Array:
        """Project slopes by (parity, mode, beam) onto each beam's tilts and defocus."""
        return np.tensordot(slopes, self._shapes, ((0, 1), (1, 2))) / self.wavelengths[:, None]

    def learn(self, slopes: Array, information: Array, focus: bool) -> None:
        """Take a Newton step, given each beam's slope and information `along_diversity`.

        The defocus moves only if ``focus`` is set: while the wavefronts are still too weak, they
        make it seem too small.
        """
        cameras = self._cameras == np.arange(len(self.diversity))[:, None]
        slope = cameras @ slopes + (self.diversity - self._expected) / self._prior_widths**2
        step = slope / (cameras @ information + 1 / self._prior_widths**2)
        step[:, 2] *= focus
        self.diversity = self.diversity - np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
