"""Looks for signs that a restoration cannot be trusted, whichever method made it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from solarrestore._containers.optics import Optics
from solarrestore._kernels.fourier import Plane, squared
from solarrestore._kernels.frames import Array
from solarrestore._kernels.gaps import filled
from solarrestore._kernels.noise import CLEAR_SNR, Spectra
from solarrestore._patches.settings import BurstSettings
from solarrestore._registration import Registration
from solarrestore._registration.camera import stripe_excess
from solarrestore._safeguards import Change, Fallback
from solarrestore._safeguards.support import CELL
from solarrestore._warn import warn
from solarrestore.exceptions import OpticsWarning, QualityWarning

UNCALIBRATED = "The contrast is not calibrated."
_LEAKAGE = 1.05  # the window spreads a spectrum so far beyond the cut-off
_LEAST_NOISE = 0.7  # of the measured; the filter then passes twice the noise power that it should
_LEAST_REGULARIZATION = 0.01  # a filter then passes waves that hold a hundred times more noise
# The Sun's variance per octave falls from the middle frequencies to the fine ones, given here as
# shares of the limit. It must rise by more than chance, to a share of its peak that can be seen.
_MIDDLE, _FINE, _MOST_RISE, _MATTERS = 0.25, 0.55, 2, 0.1
_MOST_STRIPES = 3  # times the stripes that chance allows; observed scenes just reach that level
_JUDGED_SIDE = 1024  # pixels in the middle of an image that are searched for false detail
_NOTICED = 0.1  # from this weight on, the plain stack lowers the local contrast beyond its error
_MOST_PLAIN = 0.05  # the same limit for the stack's mean weight over the field
_PLACES = 3  # that a message names
_NO_SEEING = 0.75  # D/r0: the weakest that can be told from none


def is_blank(image: Array) -> bool:
    """Tell whether an image is constant or all missing."""
    return bool(np.isnan(image).all() or np.nanmin(image) == np.nanmax(image))


def warn_of_unknown_optics(optics: Optics, cutoff: float) -> None:
    """Say so if the cut-off had to be guessed."""
    if optics.missing:
        warn(
            f"Unknown {', '.join(optics.missing)}: the diffraction limit was guessed from the "
            f"data as {1 / cutoff:.1f} pixels per lambda/D, so the contrast "
            "is not calibrated. Give the optics to calibrate it.",
            OpticsWarning,
        )


def given(warnings: Iterable[Warning]) -> list[str]:
    """Give some warnings, and return their texts for the header."""
    texts = []
    for warning in warnings:
        warn(str(warning), type(warning))
        texts.append(str(warning))
    return texts


def change_warning(changes: Sequence[Change]) -> Warning:
    """Return the warning that says where the Sun changed."""
    places = list(dict.fromkeys(str(change.place) for change in changes))
    where = ", ".join(places[:_PLACES]) + " and elsewhere" * (len(places) > _PLACES)
    return QualityWarning(
        f"The Sun changed during the burst, or something crossed it, at (row, column) {where}. "
        "The image shows the mean there. To follow the change, split the burst."
    )


class Verdict(NamedTuple):
    """What the user must be told. An image ``is_sound`` unless that rules out its calibration."""

    warnings: list[Warning]
    is_sound: bool


def judge(
    image: Array,
    spectra: Spectra,
    cutoff: float,
    registration: Registration,
    doubt: str,
    causes: list[str],
    fallback: Fallback | None,
) -> Verdict:
    """Return the verdict on an image, given a method's ``doubt`` and ``causes`` of failure."""
    faults = list(_faults(image, spectra, cutoff)) if is_mostly_restored(fallback) else []
    signs = []
    if fallback and fallback.rejected is not None and not faults:
        signs = list(_false_details(fallback.rejected, cutoff))
    warnings = list(fallback_warnings(fallback, causes or signs))
    if not warnings:
        worse = "The image may be worse than the best frame"
        warnings += [QualityWarning(f"{worse}: {cause}") for cause in causes]
    is_restored = is_mostly_restored(fallback) and not causes
    if doubt and is_restored and spectra.snr.max() > CLEAR_SNR:
        warnings.append(OpticsWarning(f"The contrast is not calibrated: {doubt}"))
    if np.isfinite(registration.ceilings).any():
        warnings.append(
            QualityWarning(
                "Some pixels are saturated. Where they are in every frame, the image is an "
                "extrapolation: do not measure there."
            )
        )
    return Verdict(faults + warnings, is_restored and not faults)


def is_mostly_restored(fallback: Fallback | None) -> bool:
    """Tell whether too little of an image is the plain stack to change its contrast."""
    return fallback is None or fallback.share <= _MOST_PLAIN


def fallback_warnings(fallback: Fallback | None, causes: Sequence[str] = ()) -> Iterator[Warning]:
    """Yield one warning, with the likeliest cause, if part of an image is the plain stack."""
    if fallback is None or fallback.weights.max() < _NOTICED:
        return
    cause = " ".join(causes) or (
        "its detail is too faint there for this seeing, or for this noise, which compression or a "
        "camera's pattern may have shaped. Use more frames, uncompressed and flat-fielded."
    )
    if fallback.has_changed:
        cause = (
            "its early and late frames differ by far more than their noise, so the Sun probably "
            "changed. Use frames from a shorter time."
        )
    cell = np.unravel_index(fallback.weights.argmax(), fallback.weights.shape)
    place = tuple(int(CELL * index) for index in cell)
    share = np.mean(fallback.weights >= _NOTICED)
    where = f"in {share:.1%} of the field, as at (row, column) {place}" if share < 1 else "anywhere"
    yield QualityWarning(
        f"The burst does not support a restoration {where}, so the image fades into its plain "
        f"stack: {cause}"
    )


def _faults(image: Array, spectra: Spectra, cutoff: float) -> Iterator[Warning]:
    beyond = (spectra.frequency > _LEAKAGE * cutoff) & (spectra.frequency <= spectra.reach)
    if (spectra.snr[beyond] > CLEAR_SNR).any():
        yield OpticsWarning(
            f"The frames hold detail beyond the cut-off of {cutoff:.2f} cycles a pixel, and the "
            "image loses it. Check the diameter, wavelength, pixel scale and flat field."
        )
    if spectra.snr.max() > CLEAR_SNR:
        yield from map(QualityWarning, _false_details(image, cutoff, "The image holds"))


def _false_details(image: Array, cutoff: float, subject: str = "it held") -> Iterator[str]:
    if sign := _false_detail(image, cutoff):
        yield (
            f"{subject} detail that is probably not the Sun's: {sign} Look at a frame's spectrum, "
            "and correct the frames with DarkFlatCorrector or SoftMorphFilter."
        )


def _false_detail(image: Array, cutoff: float) -> str | None:
    """Look in the image itself for what no Sun has, whatever made it."""
    top, left = (max(n - _JUDGED_SIDE, 0) // 2 for n in image.shape)
    part = filled(image[top : top + _JUDGED_SIDE, left : left + _JUDGED_SIDE])
    for axis, lines in enumerate(("rows", "columns")):
        if stripe_excess([part], axis, order=2) > _MOST_STRIPES:
            return f"stripes along its {lines}, as from a camera's readout."
    plane = Plane(part.shape)
    power = plane.rings.mean(squared(plane.spectra(part[None])[0])) * plane.rings.radii**2
    power, share = ndimage.gaussian_filter1d(power, 1), plane.rings.radii / min(cutoff, 0.5)
    lowest = np.minimum.accumulate(np.where(share > _MIDDLE, power, np.inf))
    is_rising = (share > _FINE) & (power > _MOST_RISE * lowest) & (power > _MATTERS * power.max())
    if is_rising.any():
        return "its power rises toward the diffraction limit, as from a pattern or cosmic rays."
    return None


def wrong_settings(
    settings: BurstSettings,
    spectra: Spectra,
    measured_noise: float,
    apparent: float,
    is_aberrated: bool = False,
) -> Iterator[str]:
    """Yield each way in which the frames contradict the settings. ``apparent`` is their D/r0.

    A telescope that ``is_aberrated`` in a known way leaves something to undo without any seeing.
    """
    noise, stated = settings.noise, settings.stated.d_over_r0
    if noise is not None and noise.max() < _LEAST_NOISE * measured_noise:
        yield (f"noise is set below the {measured_noise:.3g} that the frames show. Leave it unset.")
    if settings.regularization < _LEAST_REGULARIZATION:
        yield "regularization is so low that the filter passes the noise. Leave it at 1."
    if spectra.snr.max() <= CLEAR_SNR:
        return
    if not stated and apparent < _NO_SEEING and not is_aberrated:
        yield (
            "the frames show no seeing, so all the sharpening rests on the telescope's "
            "diffraction, given or guessed. Average frames that are already sharp with "
            "LuckyStacker."
        )
