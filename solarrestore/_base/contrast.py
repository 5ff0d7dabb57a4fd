"""The expected error of an image's RMS contrast, and the verdict that follows from it.

A gain of 1 + e(k) on each frequency changes the RMS contrast by the mean of e, weighted with the
image's power. The seeing's e comes from the spread of its posterior. The noise filter's is a loss
of known size. Both add in quadrature to what the method leaves when all is known.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from solarrestore._kernels.fourier import cosine_frequencies
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled
from solarrestore._optics.inference import SeeingEstimate
from solarrestore.exceptions import OpticsWarning

MOST_ERROR = 0.05
"""The contrast is calibrated if 10% is at least twice its expected error."""
# Each method's error in simulations, beyond those of the seeing and the noise filter. Speckle's is
# smaller because its error of the seeing already counts the scatter of its few wavefronts.
OF_DECONVOLUTION, OF_SPECKLE = 0.03, 0.02
_BINS = 1024  # of frequency, in a cycle a pixel
# An exposure that averages over more phase variance than this, in rad**2, is named as the cause.
_LONG = 0.15
_SURE = 0.9  # the probability from which a mirror is spoken of as present or absent


@dataclass(frozen=True)
class ContrastError:
    """The relative errors from the ``seeing``, the noise ``filter`` and the ``method``."""

    seeing: float
    filter: float
    method: float

    @classmethod
    def of(
        cls, image: Array, gain_error: Callable[[Array], Array], lost_variance: float, method: float
    ) -> Self:
        """Work them out from each frequency's error, and the variance that was filtered out."""
        scene = filled(image)
        modes = fft.dctn(((scene - scene.mean()) / (scene.std() or 1)).astype("f4"), norm="ortho")
        bins = np.rint(cosine_frequencies(scene.shape) * _BINS).astype(np.int32)
        power = np.bincount(bins.ravel(), (modes**2).ravel())
        seeing = power @ gain_error(np.arange(len(power)) / _BINS) / scene.size
        kept = scene.var() / (scene.var() + abs(lost_variance) or 1)
        return cls(float(seeing), float(1 - np.sqrt(kept)), method)

    @property
    def total(self) -> float:
        """The error from every cause."""
        return float(np.linalg.norm([self.seeing, self.filter, self.method]))

    def doubt(self, estimate: SeeingEstimate | None, is_chosen: bool = False) -> str:
        """Return the main cause and its remedy if the error is too large, and else nothing.

        An image that ``is_chosen`` comes from the best frames of a longer burst.
        """
        if self.total <= MOST_ERROR:
            return ""
        if self.filter > self.seeing:
            return (
                f"the noise filter takes about {self.filter:.0%} of it. Use more frames, or "
                "brighter ones, and leave regularization at 1."
            )
        return f"it may be {self.total:.0%} off, since {_why_unsure(estimate, is_chosen)}"


def _why_unsure(estimate: SeeingEstimate | None, is_chosen: bool) -> str:
    if estimate is None:
        return "the seeing is known too poorly."
    stated, levels = estimate.stated, estimate.seeing.levels
    if stated.shortness < 1 or (stated.exposure and levels.averaged_variance > _LONG):
        return (
            f"exposures of {stated.exposure:.3g} s average the seeing. Take shorter ones, or mend "
            "the header."
        )
    if estimate.seeing.mirror < 1 - _SURE and is_chosen:
        return (
            "the best frames of a long burst do not tell how much of the halo they keep. To "
            "measure a contrast, restore a run of about 100 frames."
        )
    if estimate.seeing.mirror < 1 - _SURE:
        return "too few independent frames tell the seeing. Take a longer burst."
    if estimate.seeing.mirror < _SURE:
        return (
            "the frames cannot tell good seeing from adaptive optics. Pass the wavefront sensor's "
            "r0 and corrected_modes, or corrected_modes=0 for an open telescope."
        )
    cause = "adaptive optics leave a halo that the frames show only in part."
    unknown = {"r0": stated.d_over_r0, "corrected_modes": stated.corrected_modes}
    if wanted := [name for name, value in unknown.items() if not value]:
        return f"{cause} Pass the wavefront sensor's {' and '.join(wanted)}."
    return f"{cause} Use bursts of better seeing."


def overruled(estimate: SeeingEstimate) -> Iterator[Warning]:
    """Yield a warning for each stated value that the frames rule out."""
    stated, found = estimate.stated, estimate.seeing
    if estimate.overrules_r0:
        yield OpticsWarning(
            f"The stated r0 makes D/r0 = {stated.d_over_r0:.1f}, but the frames show about "
            f"{found.d_over_r0:.1f}, which was used. Give r0 at the observed wavelength, or leave "
            "it out."
        )
    if estimate.overrules_modes:
        shown = "no adaptive optics"
        if found.corrected_modes:
            shown = f"adaptive optics of about {found.corrected_modes}"
        yield OpticsWarning(
            f"{stated.corrected_modes} corrected modes were stated, but the frames show {shown}, "
            "so that was assumed. Check corrected_modes or AO_NMODE, and the mirror's lock."
        )
    elif stated.is_locked and stated.corrected_modes is None and not found.corrected_modes:
        yield OpticsWarning(
            "AO_LOCK says that a mirror was locked, but the frames show no adaptive optics, so "
            "none were assumed. Pass corrected_modes=0 if it only steadied the image."
        )
