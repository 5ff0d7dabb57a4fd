"""What the restorers that model the telescope and the seeing have in common."""

from abc import abstractmethod
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, Self

import astropy.units as u
import numpy as np

from solarrestore._base.estimators import Restorer, Result
from solarrestore._base.observation import AnySettings, check_modes, check_noise, check_stray_light
from solarrestore._base.telescope import MOST_BURSTS, Glimpse, Telescope
from solarrestore._containers import Burst, is_lazy, stand_in
from solarrestore._containers.optics import Optics
from solarrestore._containers.samples import Sample
from solarrestore._kernels.frames import spread_sample
from solarrestore._kernels.threads import serial_blas
from solarrestore._optics.seeing import Seeing
from solarrestore._parameters import check_flag, check_integer, check_number, check_quantity
from solarrestore._patches.settings import BurstSettings
from solarrestore._safeguards import Fallback
from solarrestore._warn import collected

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

    _telescope_: Telescope | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the input, and learn from a list of bursts what belongs to their telescope.

        That is its mirror, and with phase diversity its static aberration. Later bursts of the same
        diameter and wavelength start from those, and only r0 is each one's own. At most four
        bursts are looked at. From one burst, colour or dask arrays nothing is learnt.

        Parameters
        ----------
        X : burst or list of bursts
            The frames.
        y : ignored
            Accepted so that pipelines can pass it on.

        Returns
        -------
        self
        """
        samples, glimpses = self._unpack(stand_in(X)).each, []
        if len(samples) > 1 and self.channel_axis is None and not is_lazy(X):
            for index in spread_sample(len(samples), MOST_BURSTS):
                # Whatever is wrong with a burst is reported when it is restored.
                with serial_blas(), collected(), suppress(ValueError):
                    glimpses.append(self._for_sample(samples[index])._glimpse(samples[index]))
        self._learn(Telescope.shown_in([one for one in glimpses if one]))
        return self

    def _learn(self, telescope: Telescope | None) -> None:
        self._telescope_ = telescope
        self.corrected_modes_ = telescope.corrected_modes if telescope else None

    @abstractmethod
    def _glimpse(self, sample: Sample) -> Glimpse | None:
        """Return what a sample shows of the telescope, unless there is nothing to learn."""

    def _with_learnt(self, settings: AnySettings) -> AnySettings:
        return self._telescope_.known_to(settings) if self._telescope_ else settings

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
            stated=check_modes(self.corrected_modes),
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


def contrast_cards(calibrated: bool, error: float | None) -> Cards:
    """Return the header's record of how far the contrast can be trusted."""
    return {
        "SR_CALIB": (calibrated, "contrast is good to 10%"),
        "SR_CERR": (error and round(error, 4), "expected relative error of RMS contrast"),
    }


def fallback_card(fallback: Fallback | None) -> Cards:
    """Return the card for the share of an image that is only the frames' stack."""
    share = fallback and float(f"{fallback.weights.mean():.2g}")
    return {"SR_PLAIN": (share, "share of the image that is the plain stack")}


def seeing_cards(seeing: Seeing, diameter: float | None, patch: int) -> Cards:
    """Return the header's record of the optics, the seeing and the side of a patch."""
    return {
        "SR_CUTOF": (round(seeing.cutoff, 5), "[1/pixel] diffraction limit D/lambda"),
        "SR_DR0": (round(seeing.d_over_r0, 2), "D/r0"),
        "SR_R0": (diameter and round(diameter / seeing.d_over_r0, 4), "[m] Fried parameter"),
        "SR_NMODE": (seeing.corrected_modes, "modes corrected by adaptive optics"),
        "SR_PATCH": (patch, "[pixel] side of a patch"),
    }


def noise_card(noise: float) -> Cards:
    """Return the card for a frame's noise."""
    return {"SR_NOISE": (float(f"{noise:.4g}"), "standard deviation of a frame's noise")}
