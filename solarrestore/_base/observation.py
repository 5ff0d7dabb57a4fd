"""Checks what the user knows of an observation, and adds what its headers say."""

from dataclasses import replace
from typing import Any, TypeVar

import astropy.units as u
import numpy as np

from solarrestore._containers.optics import Optics
from solarrestore._containers.seeing import StatedSeeing
from solarrestore._kernels.frames import Array
from solarrestore._optics.hypotheses import Stated
from solarrestore._optics.stray_light import LEAST_MTF, StrayLight
from solarrestore._parameters import check_integer, check_number, check_quantity
from solarrestore._patches.settings import BurstSettings

_MOST_D_OVER_R0 = 120  # DKIST in poor seeing
MOST_ABERRATION = 1.0  # waves rms; the pupil's grid holds no more
_WHOLE = 0.99  # a PSF that sums to so much holds the direct light too
AnySettings = TypeVar("AnySettings", bound=BurstSettings)


def check_modes(given: Any) -> Stated:
    """Return what the parameter ``corrected_modes`` states."""
    modes = None if given is None else check_integer("corrected_modes", given, 0)
    return Stated(corrected_modes=modes)


def with_r0(settings: AnySettings, optics: Optics, given: Any) -> AnySettings:
    """Return the settings with the parameter ``r0``, if there is one."""
    if (r0 := check_quantity("r0", given, u.m, "10 cm")) is None:
        return settings
    if optics.diameter is None or optics.missing:
        raise ValueError(
            f"r0 needs the optics. Pass {' and '.join(optics.missing)} too, or leave r0 out."
        )
    if (d_over_r0 := optics.diameter / r0) > _MOST_D_OVER_R0:
        raise ValueError(
            f"r0={given!r} makes D/r0 = {d_over_r0:.3g}, and the most is {_MOST_D_OVER_R0}. "
            "Check its unit."
        )
    stated = replace(settings.stated, d_over_r0=d_over_r0)
    return replace(settings, stated=stated, strengths=None, r0_is_from_header=False)


def with_headers(settings: AnySettings, optics: Optics, cards: StatedSeeing) -> AnySettings:
    """Return the settings with what the optics and the headers say of the seeing."""
    stated = replace(settings.stated, is_locked=cards.has_lock)
    if stated.corrected_modes is None:
        stated = replace(stated, corrected_modes=cards.corrected_modes)
    # If no frame was locked throughout, only the data can tell how much the mirror did.
    settings = replace(settings, stated=stated, locked=cards.locked if cards.locked.any() else None)
    if optics.diameter is None or optics.wavelength is None or optics.missing:
        return settings
    stated = replace(stated, diameter=optics.diameter, wavelength=optics.wavelength)
    stated = replace(stated, exposure=cards.exposure or None)
    variances = (optics.diameter / cards.r0_at(optics.wavelength)) ** (5 / 3)
    if np.isnan(variances).all() or (mean := np.nanmean(variances)) > _MOST_D_OVER_R0 ** (5 / 3):
        return replace(settings, stated=stated)
    return replace(
        settings,
        stated=replace(stated, d_over_r0=float(mean ** (3 / 5))),
        strengths=np.nan_to_num(variances / mean, nan=1),
        r0_is_from_header=True,
    )


def check_stray_light(value: Any, pixel_scale: float | None) -> StrayLight | None:
    """Return the parameter ``stray_light``, given the pixel scale in arcseconds."""
    if value is None:
        return None
    if isinstance(value, tuple | list) and len(value) == 2 and np.ndim(value[0]) == 0:
        fraction = check_number("stray_light's fraction", value[0], 0, 1 - LEAST_MTF)
        if not isinstance(value[1], str | u.Quantity):
            return StrayLight(
                fraction, check_number("stray_light's width", value[1], 0, above_low=True)
            )
        angle = check_quantity("stray_light's width", value[1], u.arcsec, "5 arcsec") or 0
        if pixel_scale is None:
            raise ValueError(
                "stray_light's width is an angle, so it needs the pixel scale. Pass pixel_scale, "
                "or give the width as a number of pixels."
            )
        return StrayLight(fraction, angle / pixel_scale)
    psf = np.asarray(getattr(value, "array", value))
    if psf.ndim != 2 or psf.dtype.kind not in "iuf" or not 0 < psf.sum() < np.inf:
        raise ValueError(
            "stray_light must be a fraction and a width, such as (0.1, '5 arcsec'), or a 2-D PSF "
            "of finite values with a positive sum."
        )
    total = float(psf.sum(dtype=float))
    stray = StrayLight(1.0 if total > _WHOLE else total, kernel=psf / np.float64(total))
    if stray.otf((2 * psf.shape[0], 2 * psf.shape[1])).real.min() < LEAST_MTF:
        raise ValueError(
            "The stray_light PSF has no sharp core at its central pixel. Scale it so that it sums "
            "to the fraction of the light that is scattered, and leave the diffraction out."
        )
    return stray


def check_noise(noise: Any) -> Array | None:
    """Return the parameter ``noise`` as a profile over the frequencies."""
    if noise is None:
        return None
    values = np.atleast_1d(np.asarray(noise))
    is_profile = values.dtype.kind in "iuf" and values.ndim == 1 and values.size
    if not (is_profile and ((values > 0) & (values < np.inf)).all()):
        raise ValueError(f"noise must be a positive number, or a 1-D array of them, not {noise!r}.")
    return values.astype(float)
