"""The optics, from the parameters or else the header. Nothing here falls back on a default."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import astropy.units as u
import numpy as np

from solarrestore._containers import dkist
from solarrestore._containers.axes import SPECTRAL
from solarrestore._containers.burst import Burst
from solarrestore._containers.cards import Cards
from solarrestore._containers.coordinates import angular_steps
from solarrestore._parameters import check_quantity
from solarrestore._units import parse_unit, readings, unit_in_comment
from solarrestore._warn import quietly

_SAMPLING_LIMITS = 0.25, 40.0  # pixels per lambda/D
# By this share a pixel's sides may differ. Their mean then misplaces the diffraction limit by half
# as much, where the telescope passes under 0.5% of the contrast. VBI's differ by 2%.
_MOST_OBLONG = 0.05
# Each card that may give the diameter, and its unit when it states none.
_DIAMETER_CARDS = {"TELDIAM": u.m, "APTDIA": u.mm, "DIAMETER": None, "APERTURE": None}
_STEP_CARDS = ("CDELT1", "CDELT2", "CD1_1", "CD1_2", "CD2_1", "CD2_2")


class Stated(NamedTuple):
    """A length in metres or an angle in arcseconds, and where the header has it."""

    value: float
    source: str


def _length(cards: Cards, name: str, usual: Any = None, declared: Any = None) -> Stated | None:
    """Return a card, whose unit is in its value, ``declared``, in its comment, or ``usual``."""
    value, comment = cards.get(name), cards.comment(name)
    if value is None or isinstance(value, bool):
        return None
    if isinstance(value, u.Quantity) or (number := cards.number(name)) is None:
        meanings = readings(str(value), "length")
    else:
        is_foreign = re.match(r"\s*\[.+\]", comment)  # such as [pixel]
        unit = declared or unit_in_comment(comment, "length") or (None if is_foreign else usual)
        meanings = [number * unit] if unit else []
    metres = float(meanings[0].to_value(u.m)) if len(meanings) == 1 else 0
    return Stated(metres, name) if metres > 0 else None


def stated_diameter(burst: Burst) -> Stated | None:
    """Return the telescope's diameter."""
    cards = burst.container(0).cards
    if dkist.is_dkist(cards):
        return _length(cards, "TELDIAM", u.m) or Stated(dkist.DIAMETER, "DKIST's cards")
    return next(filter(None, (_length(cards, *entry) for entry in _DIAMETER_CARDS.items())), None)


def stated_wavelength(burst: Burst) -> Stated | None:
    """Return the wavelength. WAVELNTH's unit is never guessed: nm and Å are both common."""
    container = burst.container(0)
    cards, usual = container.cards, None
    exponent, declared = cards.number("WAVEUNIT"), parse_unit(cards.get("WAVEUNIT"), "length")
    if exponent == 0:  # metres, or a writer's blank
        usual = u.m
    elif exponent is not None:
        declared = u.Unit(10**exponent * u.m) if -12 <= exponent < 0 else None
    elif declared is None and dkist.is_dkist(cards):
        usual = u.nm
    elif declared is None:
        with quietly(), suppress(ValueError):
            usual = parse_unit(getattr(container.original, "waveunit", None), "length")
    for axis in (axis for axis in range(3, 6) if SPECTRAL.fullmatch(cards.axis_name(axis))):
        usual = usual or parse_unit(cards.get(f"CUNIT{axis}"), "length")
    return _length(cards, "WAVELNTH", usual, declared) or _length(cards, "LINEWAV", u.nm)


def stated_pixel_scale(burst: Burst) -> Stated | None:
    """Return a pixel's width on the sky."""
    cards = burst.container(0).cards
    steps, source = _steps_in_wcs(burst), "the WCS"
    source += next(
        (f" ({name})" for name in ("CD1_1", "CDELT1") if cards.get(name) is not None), ""
    )
    if steps is None and (focus := _length(cards, "FOCALLEN", u.mm)):
        width = _length(cards, "XPIXSZ", u.um)  # it includes the binning
        if width and (height := _length(cards, "YPIXSZ", u.um) or width):
            steps = u.rad.to(u.arcsec, np.array([height.value, width.value]) / focus.value)
            source = "FOCALLEN and XPIXSZ"
    if steps is None:
        return None
    if abs(steps[0] / steps[1] - 1) > _MOST_OBLONG:
        raise ValueError(
            f"The pixels are not square: {steps[1]:.4g} by {steps[0]:.4g} arcsec. Resample the "
            "frames, or pass pixel_scale if the header is wrong."
        )
    return Stated(float(steps.mean()), source)


def _steps_in_wcs(burst: Burst) -> Any:
    """Return the arcseconds that a row and a column span, if they were really given."""
    container = burst.container(0)
    cards = container.cards
    on_cards = any(cards.number(name) for name in ("CDELT1", "CD1_1", "CD1_2"))
    is_tabulated = str(cards.get("CTYPE1")).endswith("-TAB")  # CDELT then counts the table's rows
    if container.wcs_in_header and (is_tabulated or not on_cards):
        return None
    # wcslib takes a number that is stored as text for 1.
    is_text = any(isinstance(cards.get(name), str) for name in _STEP_CARDS)
    if not is_text and (wcs := burst.frame_wcs(0)) is not None:
        steps = angular_steps(wcs, burst.shape)
    else:
        steps = None if is_tabulated else _steps_on_cards(cards)
    if steps is None or not np.isfinite(steps).all() or not steps.all():
        return None
    # A WCS that was never given a scale reports one unit a pixel, which is no measurement.
    return None if not on_cards and (np.isclose(steps[0], 1, 1e-6) or steps[0] > 600) else steps


def _steps_on_cards(cards: Cards) -> Any:
    steps = []
    for axis in 2, 1:
        matrix = np.hypot(cards.number(f"CD{axis}_1") or 0, cards.number(f"CD{axis}_2") or 0)
        if (unit := parse_unit(cards.get(f"CUNIT{axis}"), "angle")) is None:
            return None
        steps.append(unit.to(u.arcsec, matrix or cards.number(f"CDELT{axis}") or 0))
    return np.abs(steps)


STATED = {
    "diameter": stated_diameter,
    "wavelength": stated_wavelength,
    "pixel_scale": stated_pixel_scale,
}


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
        stated = {name: STATED[name](burst) for name in self.missing}
        return replace(self, **{name: entry.value for name, entry in stated.items() if entry})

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
                f"lambda/D, but the model holds from {low:g} to {high:g}. Check the three and "
                "their units. Frames that really are so coarse hold no speckles: use LuckyStacker."
            )
        return cutoff
