"""What the frames' headers say of the seeing and of the adaptive optics.

The cards are those of the SOLARNET recommendations, which the SST and DKIST follow.
"""

import re
from dataclasses import dataclass
from typing import Self

import astropy.units as u
import numpy as np

from solarrestore._containers.burst import Burst
from solarrestore._containers.cards import FRAME_CARDS, Cards
from solarrestore._containers.dkist import card_for, is_dkist
from solarrestore._containers.times import exposure
from solarrestore._kernels.frames import Array
from solarrestore._units import readings, unit_in_comment

_REFERENCE = 500e-9  # metres: the wavelength of an r0 that names none
_AT_WAVELENGTH = re.compile(r"(?i)(?:\bat|@)\s*([\d.]+\s*[^\s\d,.)\]]+)")
_R0_RANGE = 0.005, 1.0  # metres; sensors write 0, -1 or a huge number when they have no r0
# The share of an exposure for which the mirror must be locked. The SST averages over 2 s.
_LOCKED = 0.9
# DKIST's own pipeline rejects an r0 above so many metres, or one that was measured while so many of
# the sensor's shifts were out of bounds.
_DKIST_MOST_R0, _MOST_LOST_SUBAPERTURES = 0.3, 100


@dataclass(frozen=True)
class StatedSeeing:
    """Each frame's ``r0`` in metres at a ``wavelength``, NaN if it is unknown or not to be trusted.

    ``locked`` is false only where a header says so, and ``has_lock`` true only if one says that a
    mirror was locked. ``exposure`` is in seconds, or zero.
    """

    r0: Array
    wavelength: float
    locked: Array
    has_lock: bool
    corrected_modes: int | None
    exposure: float

    @classmethod
    def of(cls, burst: Burst) -> Self:
        """Read a burst's headers."""
        cards = burst.container(0).cards
        headers = (
            [cards] if burst.is_cube else [burst.container(i).cards for i in range(len(burst))]
        )
        # DKIST's lock is a logical, and the SST's a share of the time.
        r0, lock, modes = (
            _values(headers, n, len(burst)) for n in ("ATMOS_R0", "AO_LOCK", "AO_NMODE")
        )
        r0_card = card_for(cards, "ATMOS_R0")
        comment = next(filter(None, (header.comment(r0_card) for header in headers)), "")
        named = _AT_WAVELENGTH.search(comment)
        wavelengths = readings(named[1], "length") if named else []
        unit = unit_in_comment(_AT_WAVELENGTH.sub("", comment), "length")
        # SOLARNET's example is in centimetres, and no site has an r0 of a metre.
        r0 = r0 * (unit.to(u.m) if unit else np.where(r0 > _R0_RANGE[1], 0.01, 1))
        locked = ~(lock < _LOCKED)
        r0[~(locked & (r0 >= _R0_RANGE[0]) & (r0 < _R0_RANGE[1]))] = np.nan
        if is_dkist(cards):
            r0[r0 > _DKIST_MOST_R0] = np.nan
        r0[_values(headers, "OOBSHIFT", len(burst)) > _MOST_LOST_SUBAPERTURES] = np.nan
        modes = modes[locked & (modes >= 0)]
        return cls(
            r0,
            float(wavelengths[0].to_value(u.m)) if wavelengths else _REFERENCE,
            locked,
            bool((lock >= _LOCKED).any()),
            round(float(np.median(modes))) if modes.size else None,
            float(exposure(cards) / np.timedelta64(1, "s")),
        )

    def r0_at(self, wavelength: float) -> Array:
        """Return each frame's r0 at another wavelength."""
        return self.r0 * (wavelength / self.wavelength) ** (6 / 5)


def _values(headers: list[Cards], name: str, count: int) -> Array:
    """Return a card's number in each frame, or NaN."""
    listed = headers[0].get(FRAME_CARDS[name]) if name in FRAME_CARDS else None
    if isinstance(listed, np.ndarray) and listed.shape == (count,):
        return np.array(listed, float)
    name = card_for(headers[0], name)
    return np.array([header.number(name) for header in headers], float) + np.zeros(count)
