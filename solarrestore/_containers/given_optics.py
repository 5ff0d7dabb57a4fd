"""Puts the optics that the user gave into the header of a restored image.

A header gains what it lacks, in the cards that `optics` reads. What it states itself stays, since
other programs rely on that. A given value that differs then has a card of our own.
"""

import math
import re
from copy import deepcopy
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers.burst import Burst
from solarrestore._containers.cards import Cards
from solarrestore._containers.classes import is_fits_wcs
from solarrestore._containers.color import unpack_colors
from solarrestore._containers.finer import UPSAMPLED
from solarrestore._containers.kinds import Parts
from solarrestore._containers.optics import (
    Optics,
    Stated,
    stated_diameter,
    stated_pixel_scale,
    stated_wavelength,
)
from solarrestore._units import parse_unit
from solarrestore._warn import quietly, warn

NO_OPTICS = Optics(None, None, None)
_OTHER_SCALE = "SR_SCALE"  # a given pixel scale that the image's coordinates do not have
_SAME = 1e-3  # values that are typed with three or four digits differ by less from the header's
_DIGITS = 12  # a change of unit leaves rounding errors beyond these
_SOLAR_AXIS = re.compile(r"HPL[NT]-(?!TAB)...|SOLAR.?[XY]|ARCSEC")
_PIXELS = re.compile(r"PIX(ELS?)?")
_GRID = re.compile(r"C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)[12]|(PC|CD)[12]_[12]")
_MATRIX = ("CD1_1", "CD1_2", "CD2_1", "CD2_2")


def with_optics(image: Any, given: Optics, channel_axis: int | None = None) -> Any:
    """Return an image whose header has its frames' given optics, if it has a header."""
    burst = unpack_colors(image, channel_axis).bursts[0]
    container = burst.container(0)
    if not container.has_header or given == NO_OPTICS:
        return image
    parts = Parts(container.data, container.mask, deepcopy(container.meta))
    parts.uncertainty = container.uncertainty
    parts.wcs = None if container.wcs_in_header else container.wcs
    cards = Cards(parts.meta)
    if given.diameter is not None:
        _set_diameter(cards, given.diameter, stated_diameter(burst))
    if given.wavelength is not None:
        _set_wavelength(cards, given.wavelength, stated_wavelength(burst))
    if given.pixel_scale is not None:
        _set_pixel_scale(parts, given.pixel_scale / (cards.number(UPSAMPLED) or 1), burst)
    return container.rebuild(parts)


def warn_of_other_scale(image: Any) -> None:
    """Say so if an image's coordinates do not have the pixel scale that was given."""
    if scale := Cards(image.meta).number(_OTHER_SCALE):
        warn(
            f"The frames' coordinates do not have the given scale of {scale:g} arcsec a pixel, and "
            "the result keeps them. If they are wrong, mend the frames' headers."
        )


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _agree(value: float, other: float) -> bool:
    return abs(value / other - 1) < _SAME


def _set_beside(cards: Cards, name: str, value: float, comment: str, agrees: bool) -> None:
    """Record a given value beside the header's own, unless they agree."""
    cards.drop(re.compile(name))
    if not agrees:
        cards.set(name, _rounded(value), comment)
        cards.add_note(f"The given {name}={value:.6g} is not the header's own value, which stays.")


def _replace(cards: Cards, new: dict[str, tuple[Any, str]]) -> None:
    """Set some cards, and keep in the history any other values that they had."""
    changed = [name for name, (value, _) in new.items() if cards.get(name) != value]
    if old := cards.quoted(changed):
        cards.add_note(f"The given optics replace {old}.")
    for name in changed:
        cards.set(name, *new[name])


def _set_diameter(cards: Cards, metres: float, stated: Stated | None) -> None:
    if stated is None:
        _replace(cards, {"TELDIAM": (_rounded(metres), "[m] diameter of the aperture, as given")})
    else:
        _set_beside(cards, "SR_DIAM", metres, "[m] diameter as given", _agree(metres, stated.value))


def _set_wavelength(cards: Cards, metres: float, stated: Stated | None) -> None:
    if stated is not None:
        agrees = _agree(metres, stated.value)
        _set_beside(cards, "SR_WAVE", 1e9 * metres, "[nm] wavelength as given", agrees)
        return
    unit = _wavelength_unit(cards, metres)
    new: dict[str, tuple[Any, str]] = {
        "WAVELNTH": (_rounded(u.m.to(unit, metres)), f"[{unit}] wavelength as given")
    }
    if _declared_unit(cards) is None:
        new["WAVEUNIT"] = str(unit), "unit of the wavelengths"
    _replace(cards, new)


def _declared_unit(cards: Cards) -> Any:
    """Return the unit that WAVEUNIT names or gives as a power of ten, or None."""
    if (exponent := cards.number("WAVEUNIT")) is None:
        return parse_unit(cards.get("WAVEUNIT"), "length")
    usual = (unit for unit in (u.pm, u.AA, u.nm, u.um, u.mm) if _agree(unit.to(u.m), 10**exponent))
    return next(usual, None) if -13 < exponent < 0 else None


def _wavelength_unit(cards: Cards, metres: float) -> Any:
    """Return the unit of a header's other wavelengths, since WAVEUNIT holds for all of them."""
    if (declared := _declared_unit(cards)) is not None:
        return declared
    numbers = (cards.number(name) for name in ("WAVEMIN", "WAVEMAX", "WAVELNTH"))
    if (number := next((number for number in numbers if number and number > 0), None)) is None:
        return u.nm
    return min((u.nm, u.AA, u.um, u.m), key=lambda unit: abs(np.log(u.m.to(unit, metres) / number)))


def _set_pixel_scale(parts: Parts, arcseconds: float, burst: Burst) -> None:
    cards, comment = Cards(parts.meta), "[arcsec] pixel scale as given"
    grid = _grid_cards(cards, parts.wcs)
    try:
        stated = stated_pixel_scale(burst)
    except ValueError:  # the header's pixels are oblong, so no one scale agrees with them
        _set_beside(cards, _OTHER_SCALE, arcseconds, comment, agrees=False)
        return
    # A scale from the focal length is no set of coordinates, so those are still to be made.
    has_scale = stated is not None and "WCS" in stated.source
    if has_scale or grid is None:
        agrees = stated is not None and _agree(arcseconds, stated.value)
        _set_beside(cards, _OTHER_SCALE, arcseconds, comment, agrees)
        return
    new, is_pointed = _solar_grid(grid, arcseconds, burst.shape)
    _replace(cards, new)
    if not is_pointed:
        cards.set("SR_POINT", "unknown", "the pointing and the orientation")
        cards.add_note("The pointing is unknown: coordinates count from the centre of the image.")
    if parts.wcs is not None:
        from astropy.wcs import WCS  # slow to load

        values = {name: value for name, (value, _) in new.items()}
        with quietly():
            header = parts.wcs.to_header()
            header.update(values)
            # wcslib derived this card from the old reference point, and must do so again.
            header.remove("LATPOLE", ignore_missing=True)
            parts.wcs = WCS(header)


def _grid_cards(cards: Cards, wcs: Any) -> Cards | None:
    """Return what is known of the two axes, or None if they are other than angles on the Sun."""
    known = {name: cards.get(name) for name in cards.names if _GRID.fullmatch(name)}
    known |= {name: cards.get(name) for name in ("XCEN", "YCEN")}
    if wcs is not None:
        if not is_fits_wcs(wcs) or wcs.has_distortion:
            return None
        with quietly():
            known |= {key: value for key, value in wcs.to_header().items() if _GRID.fullmatch(key)}
    grid = Cards(known)
    for axis in 1, 2:
        kind, unit = (_text(grid, f"{stem}{axis}") for stem in ("CTYPE", "CUNIT"))
        if kind and not (_SOLAR_AXIS.fullmatch(kind) or _PIXELS.fullmatch(kind)):
            return None
        if unit and not _PIXELS.fullmatch(unit) and parse_unit(unit, "angle") is None:
            return None
    return grid


def _text(cards: Cards, name: str) -> str:
    return str(cards.get(name) or "").strip().upper()


def _solar_grid(
    grid: Cards, arcseconds: float, shape: tuple[int, int]
) -> tuple[dict[str, tuple[Any, str]], bool]:
    """Return the cards that complete some axes, and whether their pointing was known."""
    in_pixels = any(_PIXELS.fullmatch(_text(grid, name)) for name in ("CTYPE1", "CUNIT1"))
    # A default WCS has a reference of zero on axes without a name, which is no pointing.
    is_default = not (_text(grid, "CTYPE1") or grid.number("CRVAL1") or grid.number("CRVAL2"))
    has_reference = grid.number("CRVAL1") is not None and not (in_pixels or is_default)
    has_centre = grid.number("XCEN") is not None and grid.number("YCEN") is not None
    has_matrix = any(grid.number(name) for name in _MATRIX)
    new: dict[str, tuple[Any, str]] = {}
    for axis, kind, centre in (1, "HPLN-TAN", "XCEN"), (2, "HPLT-TAN", "YCEN"):
        unit = parse_unit(grid.get(f"CUNIT{axis}"), "angle") if has_reference else None
        unit = unit or u.arcsec
        step = u.arcsec.to(unit, arcseconds)
        if not _text(grid, f"CTYPE{axis}").startswith("HPL"):
            new[f"CTYPE{axis}"] = kind, "helioprojective coordinate"
        new[f"CUNIT{axis}"] = str(unit), ""
        if has_matrix:  # it keeps its rotation
            row = {name: grid.number(name) or 0.0 for name in _MATRIX if name[2] == str(axis)}
            factor = step / (math.hypot(*row.values()) or step)
            new |= {name: (_rounded(factor * value), "") for name, value in row.items()}
        else:
            signed = np.copysign(step, grid.number(f"CDELT{axis}") or 1)
            new[f"CDELT{axis}"] = _rounded(signed), f"[{unit}] pixel scale as given"
        if not has_reference or grid.number(f"CRPIX{axis}") is None:
            new[f"CRPIX{axis}"] = (shape[2 - axis] + 1) / 2, "the centre of the image"
        if not has_reference:
            value = grid.number(centre) if has_centre else 0.0
            new[f"CRVAL{axis}"] = value, "[arcsec]" if has_centre else "[arcsec] pointing unknown"
    return new, has_reference or has_centre
