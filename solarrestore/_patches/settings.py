"""The parameters of any restorer that models the telescope and the seeing, checked."""

from dataclasses import dataclass, field

import numpy as np

from solarrestore._kernels.frames import Array
from solarrestore._optics.hypotheses import Stated
from solarrestore._optics.stray_light import StrayLight


@dataclass(frozen=True, kw_only=True)
class BurstSettings:
    """What the user chose, as plain numbers. None is left to the data.

    ``noise`` holds standard deviations, in the frames' unit, at frequencies spread evenly
    from 0 to 0.5 cycles a pixel. ``strengths`` are each frame's variance of the phase over that
    which the ``stated`` D/r0 gives, and ``locked`` tells whether the adaptive optics were working.
    ``learnt_static`` holds the Zernike coefficients that other bursts showed.
    """

    obscuration: float = 0.0
    noise: Array | None = None
    patch_size: int | None = None
    regularization: float = 1.0
    stray_light: StrayLight | None = None
    cutoff: float | None = None
    stated: Stated = field(default_factory=Stated)
    strengths: Array | None = None
    locked: Array | None = None
    r0_is_from_header: bool = False
    learnt_static: tuple[float, ...] = ()

    def conditions(self, frames: Array) -> tuple[Array, Array]:
        """Return some frames' ``strengths`` and ``locked``."""
        return (
            np.ones(len(frames)) if self.strengths is None else self.strengths[frames],
            np.ones(len(frames), bool) if self.locked is None else self.locked[frames],
        )


def noise_at(profile: Array, frequency: Array | float) -> Array:
    """Return the ``noise`` of some settings at some frequencies."""
    return np.asarray(np.interp(frequency, np.linspace(0, 0.5, len(profile)), profile))
