"""What the restorers that model the telescope and the seeing have in common."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import astropy.units as u
import numpy as np

from solarrestore._base.estimators import Restorer, Result
from solarrestore._base.observation import AnySettings, check_noise, check_stray_light
from solarrestore._containers import Burst
from solarrestore._containers.optics import Optics
from solarrestore._optics.seeing import Seeing
from solarrestore._parameters import check_flag, check_integer, check_number, check_quantity
from solarrestore._patches.settings import BurstSettings

Cards = dict[str, tuple[Any, str]]


class OpticalRestorer(Restorer[Result]):
    """A restorer with parameters for the optics, the seeing, the noise and the patches."""

    diameter: Any
    wavelength: Any
    pixel_scale: Any
    obscuration: float
    regularization: float
    r0: Any
    corrected_modes: int | None
    stray_light: Any
    noise: Any
    patch_size: int | None
    destretch: bool
    channel_axis: int | None

    @property
    def _optics(self) -> Optics:
        return Optics.from_parameters(self.diameter, self.wavelength, self.pixel_scale)

    def _for_color(self, color: int) -> Self:
        is_list = isinstance(self.wavelength, list | tuple) or np.ndim(self.wavelength) > 0
        if self.channel_axis is None or not is_list or len(self.wavelength) != 3:
            return self
        return copy(self).set_params(wavelength=self.wavelength[color])

    def _check_parameters(self) -> None:
        _ = [self._for_color(color)._optics.cutoff for color in range(3)]
        check_stray_light(self.stray_light, pixel_scale=1)
        check_flag("destretch", self.destretch)
        check_quantity("r0", self.r0, u.m, "10 cm")

    def _burst_settings(self) -> BurstSettings:
        """Check the parameters that do not depend on the burst."""
        return BurstSettings(
            obscuration=check_number("obscuration", self.obscuration, 0, 0.8),
            noise=check_noise(getattr(self.noise, "value", self.noise)),
            patch_size=None
            if self.patch_size is None
            else check_integer("patch_size", self.patch_size, 32),
            corrected_modes=None
            if self.corrected_modes is None
            else check_integer("corrected_modes", self.corrected_modes, 0),
            regularization=check_number("regularization", self.regularization, 0, above_low=True),
        )

    def _for_burst(self, settings: AnySettings, burst: Burst, optics: Optics) -> AnySettings:
        """Return the settings in a burst's pixels and unit."""
        if isinstance(self.noise, u.Quantity):
            if burst.unit is None or not self.noise.unit.is_equivalent(burst.unit):
                raise u.UnitConversionError(
                    f"noise is in '{self.noise.unit}', which is not the frames' unit "
                    f"({burst.unit or 'none'}). Give it as a plain number in their unit."
                )
            settings = replace(settings, noise=check_noise(self.noise.to_value(burst.unit)))
        stray_light = check_stray_light(self.stray_light, optics.pixel_scale)
        return replace(settings, cutoff=optics.cutoff, stray_light=stray_light)


def fried_parameter(seeing: Seeing, diameter: float | None) -> u.Quantity | None:
    """Return r0, if the diameter in metres is known."""
    return (diameter / seeing.d_over_r0 * u.m).to(u.cm) if diameter else None


def seeing_cards(seeing: Seeing, diameter: float | None, calibrated: bool, patch: int) -> Cards:
    """Return the header's record of the optics, the seeing and the side of a patch."""
    return {
        "SR_CALIB": (calibrated, "contrast is good to 10%"),
        "SR_CUTOF": (round(seeing.cutoff, 5), "[1/pixel] diffraction limit D/lambda"),
        "SR_DR0": (round(seeing.d_over_r0, 2), "D/r0"),
        "SR_R0": (diameter and round(diameter / seeing.d_over_r0, 4), "[m] Fried parameter"),
        "SR_NMODE": (seeing.corrected_modes, "modes corrected by adaptive optics"),
        "SR_PATCH": (patch, "[pixel] side of a patch"),
    }


def noise_card(noise: float) -> Cards:
    """Return the card for a frame's noise."""
    return {"SR_NOISE": (float(f"{noise:.4g}"), "standard deviation of a frame's noise")}
