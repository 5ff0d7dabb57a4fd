"""Tells when a speckle reconstruction cannot be trusted, and what would help."""

from collections.abc import Iterator

import numpy as np

from solarrestore._base.checks import wrong_settings
from solarrestore._optics.seeing import MOST_MODES, averaged_variance
from solarrestore._speckle.calibration import Calibration
from solarrestore._speckle.plan import SpecklePlan

LEAST_FRAMES = 30
# Few wavefronts stray from the theory's statistics: the contrast scatters by 30% over their root.
_CALIBRATING_FRAMES = 50
_LEAST_DISCS = 3  # seeing discs across the field, or every pixel lies near an edge
_R0_TOLERANCE = 1.1  # three times the scatter of the r0 that a hundred frames show
_MOST_OPEN = 12.5  # D/r0; beyond it the phases of a hundred frames fail, and the contrast with them
_WEAK = 4  # D/r0; frames that show less may as well come from stronger seeing behind a mirror
_PLATEAU = 0.2  # alignment alone raises the ratio by up to 0.1
_MOST_AVERAGED = 0.4  # rad**2 over an exposure, at which the wind has moved by most of r0
_VARIANCE_FACTOR, _VARIANCE_FLOOR = 1.5, 0.02  # by which the frames may miss a mirror's range


def causes_of_failure(
    plan: SpecklePlan, found: Calibration, n_frames: int, noise: float
) -> Iterator[str]:
    """Yield each reason why the image may be worse than a frame. ``noise`` is the measured one."""
    if n_frames < LEAST_FRAMES:
        yield (
            f"{n_frames} frames are too few for speckle statistics, which need {LEAST_FRAMES}. "
            "Use MultiFrameBlindDeconvolver, or --method deconvolve."
        )
    apparent = plan.apparent.d_over_r0
    yield from wrong_settings(plan.settings, found.theory.seeing, plan.spectra, noise, apparent)


def contrast_doubt(plan: SpecklePlan, found: Calibration, n_frames: int) -> str:
    """Return what puts the contrast more than 10% in doubt and the remedy, or nothing."""
    if not found.ratio.is_measured:
        return (
            "single frames show too little above their noise to check the seeing. Bin their pixels."
        )
    if min(plan.shape) < (least := _LEAST_DISCS * 2 * found.shown.seeing.blur_radius):
        return f"much of the light comes from beyond so small a field. Pass {least:.0f} pixels."
    if found.theory.seeing.has_mirror:
        return _behind_mirror(plan, found)
    return _in_the_open(plan, found, n_frames)


def _in_the_open(plan: SpecklePlan, found: Calibration, n_frames: int) -> str:
    settings, seeing, shown = plan.settings, found.theory.seeing, found.shown.seeing.d_over_r0
    if found.ratio.plateau(found.shown) > _PLATEAU:
        return (
            "the frames show adaptive optics, or long exposures. Pass the wavefront sensor's r0 "
            "and corrected_modes, or use MultiFrameBlindDeconvolver."
        )
    if abs(np.log(seeing.d_over_r0 / shown)) > np.log(_R0_TOLERANCE):
        return (
            f"r0 makes D/r0 = {seeing.d_over_r0:.1f}, but the frames show {shown:.1f}. "
            "Give r0 at the observed wavelength, or leave it out."
        )
    if shown < _WEAK and settings.corrected_modes is None and not settings.d_over_r0:
        return (
            "the frames differ so little that adaptive optics may hide a halo in them. Pass the "
            "wavefront sensor's r0 and corrected_modes, or corrected_modes=0 for an open telescope."
        )
    if averaged_variance(seeing, settings.exposure) > _MOST_AVERAGED:
        return "the exposures are so long that they average the speckles. Take shorter ones."
    if seeing.d_over_r0 > _MOST_OPEN:
        return f"D/r0 is above {_MOST_OPEN}, where fine detail is lost. Select the best frames."
    if (independent := n_frames / plan.correlation_time) < _CALIBRATING_FRAMES:
        return (
            f"the burst holds about {independent:.0f} independent wavefronts, and their statistics "
            f"need {_CALIBRATING_FRAMES}. Take a longer burst, or use MultiFrameBlindDeconvolver."
        )
    return ""


def _behind_mirror(plan: SpecklePlan, found: Calibration) -> str:
    settings, seeing = plan.settings, found.theory.seeing
    if settings.corrected_modes is None:
        return (
            f"r0 makes D/r0 = {seeing.d_over_r0:.1f}, but the frames show "
            f"{found.shown.seeing.d_over_r0:.1f}, so adaptive optics were assumed. Pass their "
            "corrected_modes, or 0 if there were none."
        )
    if not found.residuals:
        return (
            "adaptive optics leave a halo that the frames show only in part. Pass the wavefront "
            "sensor's r0."
        )
    if seeing.corrected_modes > MOST_MODES:
        return (
            f"the halo of more than {MOST_MODES} corrected modes is wider than the model's. Pass "
            "what remains of it as stray_light."
        )
    measured, expected = found.variances(found.ratio.weights)
    low, high = expected[0] / _VARIANCE_FACTOR, expected[-1] + _VARIANCE_FLOOR
    if not low <= measured <= high:
        return (
            f"the frames vary {'less' if measured < low else 'more'} than r0 and corrected_modes "
            "allow. Give r0 at the observed wavelength, and check that the mirror was locked."
        )
    return ""
