"""The optics that a burst's header really states. Nothing here falls back on a default."""

import re
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers.burst import Burst
from solarrestore._containers.cards import Cards
from solarrestore._containers.coordinates import angular_steps
from solarrestore._warn import quietly

_DIAMETER_CARDS = {"TELDIAM": u.m, "APTDIA": u.mm, "DIAMETER": None, "APERTURE": None}
"""Each card that may give the diameter, and its unit when it states none."""


def _length(cards: Cards, name: str, usual_unit: Any) -> float | None:
    """Return a card in metres. Its unit may be in its value or, as ``[nm]``, in its comment."""
    value = cards.get(name)
    if value is None:
        return None
    stated = re.match(r"\s*\[(.+?)\]", cards.comment(name))
    try:
        length = u.Quantity(value)
        if length.unit == u.one:
            unit = u.Unit(re.sub("(?i)angstroms?", "AA", stated[1])) if stated else usual_unit
            length = length * (unit or u.one)
        metres = float(length.to_value(u.m))
    except (TypeError, ValueError):
        return None
    return metres if 0 < metres < np.inf else None


def stated_diameter(burst: Burst) -> float | None:
    """Return the telescope's diameter in metres."""
    cards = burst.container(0).cards
    return next(filter(None, (_length(cards, *entry) for entry in _DIAMETER_CARDS.items())), None)


def stated_wavelength(burst: Burst) -> float | None:
    """Return the wavelength in metres. Its unit is never guessed: nm and Å are both common."""
    container = burst.container(0)
    cards = container.cards
    exponent, name = cards.number("WAVEUNIT"), cards.get("WAVEUNIT")
    if exponent is not None:
        unit = u.Unit(10**exponent * u.m) if -12 <= exponent <= 0 else None
    elif name is not None:
        unit = u.Unit(re.sub("^(angstroms?|a)$", "AA", str(name).lower()), parse_strict="silent")
    else:
        with quietly():
            unit = getattr(container.original, "waveunit", None)
    return _length(cards, "WAVELNTH", unit)


def stated_pixel_scale(burst: Burst) -> float | None:
    """Return a pixel's width in arcseconds."""
    container = burst.container(0)
    on_cards = any(container.cards.number(name) for name in ("CDELT1", "CD1_1", "CD1_2"))
    if container.wcs_in_header and not on_cards:
        return None
    wcs = burst.frame_wcs(0)
    steps = _steps_on_cards(container.cards) if wcs is None else angular_steps(wcs, burst.shape)
    if steps is None or not np.isfinite(steps).all() or not steps.all():
        return None
    # A WCS that was never given a scale has one of its own unit a pixel.
    if not on_cards and (np.isclose(steps[0], 1, 1e-6) or steps[0] > 600):
        return None
    if abs(steps[0] / steps[1] - 1) > 0.02:
        raise ValueError(
            f"The pixels are not square: {steps[1]:.4g} by {steps[0]:.4g} arcsec. Resample the "
            "frames, or pass pixel_scale if the header is wrong."
        )
    return float(steps.mean())


def _steps_on_cards(cards: Cards) -> Any:
    try:
        steps = [cards.number(f"CDELT{n}") * u.Unit(cards.get(f"CUNIT{n}").lower()) for n in (2, 1)]
        return np.abs([step.to_value(u.arcsec) for step in steps])
    except (AttributeError, TypeError, ValueError):
        return None
