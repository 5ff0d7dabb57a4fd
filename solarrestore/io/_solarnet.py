"""The cards that SOLARNET asks of each HDU in a processed file."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from astropy.io import fits

from solarrestore._containers.cards import Cards, is_result, to_ascii
from solarrestore._containers.provenance import is_processed
from solarrestore._containers.times import start_time
from solarrestore._units import parse_unit
from solarrestore.io._checksums import reserve_sums

NO_OBSERVATION = ("OBS_HDU", 0, "not described as a SOLARNET observation")
_WRITTEN = "[UTC] when solarrestore wrote this file"
# OBS_HDU = 1 promises these cards, beside those that every file of ours gets.
_OF_AN_OBSERVATION = (
    *("EXTNAME", "ORIGIN", "BTYPE", "BUNIT", "DATE-BEG", "DATEREF"),
    *("CTYPE1", "CNAME1", "CUNIT1", "CRPIX1", "CRVAL1", "CDELT1"),
)


@dataclass(frozen=True)
class NewFile:
    """A file's name and date, and whether it holds data that we have processed.

    Data that are merely saved again keep their header's own name and date.
    """

    name: str
    date: str
    is_processed: bool

    @classmethod
    def at(cls, path: Path, image: Cards, is_series: bool = False) -> Self:
        """Describe the file that is written now for an image, under its final name."""
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")
        # A SOLARNET observation must name its file, and no image of a series can do that for it.
        is_new = is_processed(image) or is_result(image) or (is_series and _is_compliant(image))
        return cls(to_ascii(path.name), now, is_new)

    def describe(self, header: fits.Header) -> None:
        """Complete the header of an HDU that is to be written within `summed`."""
        if self.is_processed:
            if header.get("XTENSION") != "BINTABLE":
                self._rename(header)
            _classify(header)
        reserve_sums(header)

    def _rename(self, header: fits.Header) -> None:
        """Give a header this file's name and date, in place of its parent file's."""
        cards = Cards(header)
        if (parent := cards.get("FILENAME")) not in (None, self.name):
            header["PARENTXT"] = str(parent), ""
        # Some cameras write no time but this one.
        is_only_time = start_time(cards) is None and cards.comment("DATE") != _WRITTEN
        if is_only_time and (old := cards.quoted(["DATE"])):
            cards.add_note(f"The parent file had {old}.")
        header["FILENAME"] = self.name, ""  # a comment would leave less room for the name
        header["DATE"] = self.date, _WRITTEN


def name_primary(header: fits.Header) -> None:
    """Give a primary HDU the name that SOLARNET asks of all HDUs, if it follows those rules."""
    if "SOLARNET" in header and "EXTNAME" not in header:
        header["EXTNAME"] = "PRIMARY"


def state_wavelength_unit(header: fits.Header) -> None:
    """Make a SOLARNET observation's WAVEUNIT the power of ten that sunpy has turned into a name."""
    cards = Cards(header)
    name = cards.get("WAVEUNIT")
    if _is_compliant(cards) and isinstance(name, str) and (unit := parse_unit(name, "length")):
        power = math.log10(unit.to("m"))
        if math.isclose(power, round(power)):
            header["WAVEUNIT"] = round(power)


def _is_compliant(cards: Cards) -> bool:
    """Tell whether a header claims to follow SOLARNET. With -1 it only uses its tables."""
    return (cards.number("SOLARNET") or 0) > 0


def _classify(header: fits.Header) -> None:
    """Say whether an HDU is an observation that SOLARNET's tools can rely on, unless it does so."""
    if "OBS_HDU" in header:
        return
    if _is_compliant(Cards(header)) and all(name in header for name in _OF_AN_OBSERVATION):
        header["OBS_HDU"] = 1, "holds observational data"
    else:
        header.set(*NO_OBSERVATION)
