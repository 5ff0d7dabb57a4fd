"""The parameters of any restorer that models the telescope and the seeing, checked."""

from dataclasses import dataclass

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._optics.stray_light import StrayLight


@dataclass(frozen=True, kw_only=True)
class BurstSettings:
    """What the user chose, as plain numbers. None is left to the data.

    ``noise`` holds standard deviations, in the frames' unit, at frequencies spread evenly
    from 0 to 0.5 cycles a pixel. ``strengths`` are each frame's variance of the phase over that
    which ``d_over_r0`` gives, and ``locked`` tells whether the adaptive optics were working. An r0
    that is only stated in a header yields to the data. ``exposure`` is over D, in seconds a metre.
    """

    obscuration: float = 0.0
    noise: Array | None = None
    patch_size: int | None = None
    regularization: float = 1.0
    stray_light: StrayLight | None = None
    cutoff: float | None = None
    d_over_r0: float | None = None
    corrected_modes: int | None = None
    strengths: Array | None = None
    locked: Array | None = None
    r0_is_stated: bool = False
    exposure: float = 0.0

    def conditions(self, frames: Array) -> tuple[Array, Array]:
        """Return some frames' ``strengths`` and ``locked``."""
        return (
            np.ones(len(frames)) if self.strengths is None else self.strengths[frames],
            np.ones(len(frames), bool) if self.locked is None else self.locked[frames],
        )


def noise_at(profile: Array, frequency: Array | float) -> Array:
    """Return the ``noise`` of some settings at some frequencies."""
    return np.asarray(np.interp(frequency, np.linspace(0, 0.5, len(profile)), profile))
