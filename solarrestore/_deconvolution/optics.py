"""Finds the optics in the parameters, else in the header."""

from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u

from solarrestore._containers import Burst
from solarrestore._containers.optics import stated_diameter, stated_pixel_scale, stated_wavelength
from solarrestore._parameters import check_quantity

_SAMPLING_LIMITS = 0.25, 40.0


@dataclass(frozen=True)
class Optics:
    """Lengths in metres and the pixel scale in arcseconds; None where unknown."""

    diameter: float | None
    wavelength: float | None
    pixel_scale: float | None

    @classmethod
    def from_parameters(cls, diameter: Any, wavelength: Any, pixel_scale: Any) -> Self:
        """Check what the user gave."""
        return cls(
            check_quantity("diameter", diameter, u.m, "98 cm"),
            check_quantity("wavelength", wavelength, u.m, "656.3 nm"),
            check_quantity("pixel_scale", pixel_scale, u.arcsec, "0.06 arcsec"),
        )

    def completed(self, burst: Burst) -> Self:
        """Fill in whatever a burst's header states."""
        return type(self)(
            self.diameter or stated_diameter(burst),
            self.wavelength or stated_wavelength(burst),
            self.pixel_scale or stated_pixel_scale(burst),
        )

    @property
    def missing(self) -> list[str]:
        """The names of the unknown values."""
        return [name for name, value in vars(self).items() if value is None]

    @property
    def cutoff(self) -> float | None:
        """D/lambda in cycles a pixel, if all is known."""
        if self.diameter is None or self.wavelength is None or self.pixel_scale is None:
            return None
        cutoff = self.diameter / self.wavelength * float(u.arcsec.to(u.rad, self.pixel_scale))
        low, high = _SAMPLING_LIMITS
        if not low <= 1 / cutoff <= high:
            raise ValueError(
                f"A diameter of {self.diameter:g} m, a wavelength of {self.wavelength * 1e9:g} nm "
                f"and {self.pixel_scale:g} arcsec a pixel make {1 / cutoff:.3g} pixels per "
                "lambda/D, "
                f"but the model holds from {low:g} to {high:g}. Check the three and their units. "
                "Frames that really are so coarse hold no speckles: use LuckyStacker."
            )
        return cutoff
