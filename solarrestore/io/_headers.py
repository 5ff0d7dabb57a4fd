"""Looks up cards in a FITS header's text, and makes headers that astropy will write."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from astropy.io import fits

from solarrestore._containers.cards import FRAME_CARDS, FRAME_TIMES, Cards, renumbered, to_ascii
from solarrestore._units import parse_unit
from solarrestore._warn import quietly

LAYOUT = re.compile(r"SIMPLE|BITPIX|NAXIS\d*|EXTEND")
AXIS_ERRORS = ("CRDER", "CSYER")
"""How the cards for the random and the systematic error of a coordinate begin."""
_COMMENTS = "KEYCOMMENTS"  # as sunpy keeps them
CARD_LENGTH = 80
_KEYWORD_FIELDS = re.compile("(.{8}).{72}", re.DOTALL)


class HeaderText(Mapping[str, Any]):
    """The values in a header's text. astropy parses each card only when it is asked for.

    A night holds many thousands of files, and building a `~astropy.io.fits.Header` for each takes
    much longer than reading its pixels. The values are those that `mended` gives. HIERARCH cards
    and commentary are left to the full header.
    """

    has_upper_case_keys = True

    def __init__(self, text: str) -> None:
        self.text, self._starts = text, _card_starts("".join(_KEYWORD_FIELDS.findall(text)))

    def __iter__(self) -> Iterator[str]:
        return iter(self._starts)

    def __len__(self) -> int:
        return len(self._starts)

    def __contains__(self, keyword: object) -> bool:
        return keyword in self._starts

    def __getitem__(self, keyword: str) -> Any:
        if keyword not in self._starts:
            raise KeyError(f"Keyword {keyword!r} not found.")
        start = self._starts[keyword]
        stop = start + CARD_LENGTH
        while self.text.startswith("CONTINUE", stop):
            stop += CARD_LENGTH
        return _card_value(self.text[start:stop])

    def get(self, keyword: str, default: Any = None) -> Any:
        """Return a card's value, or the default if there is no such card."""
        return self[keyword] if keyword in self._starts else default


@lru_cache(maxsize=16)  # one camera's files all have the same keywords
def _card_starts(keyword_fields: str) -> dict[str, int]:
    """Return where the first card of each name begins, given each card's first 8 characters."""
    starts: dict[str, int] = {}
    for number in range(len(keyword_fields) // 8):
        keyword = keyword_fields[8 * number : 8 * number + 8].partition("=")[0].strip().upper()
        if keyword == "END":
            break
        starts.setdefault(keyword, CARD_LENGTH * number)
    return starts


@lru_cache(maxsize=256)  # they also share most of their values
def _card_value(image: str) -> Any:
    with quietly():
        try:
            value = fits.Card.fromstring(image).value
        except fits.VerifyError:
            card = _mended_card(fits.Card.fromstring(image))
            value = None if card is None else card.value
    return None if isinstance(value, fits.Undefined) else value


def _mended_card(card: fits.Card) -> fits.Card | None:
    """Return a card in a form that astropy will write, or None if it is beyond repair."""
    try:
        card.verify("silentfix")
        value = to_ascii(card.value) if isinstance(card.value, str) else card.value
        return fits.Card(card.keyword, value, to_ascii(card.comment))
    except (fits.VerifyError, ValueError):
        return None


def mended(header: fits.Header) -> fits.Header:
    """Return a copy of a header without what astropy would refuse to write."""
    clean = fits.Header()
    for card in header.cards:
        if (repaired := _mended_card(card)) is not None:
            clean.append(repaired, end=True)
        else:
            clean.add_comment(to_ascii(f"Unreadable card dropped: {card.keyword}"))
    return clean


def convert_errors(header: fits.Header, axis: int, unit: Any) -> None:
    """State the errors of a coordinate in the unit that its axis is about to get.

    wcslib turns angles into degrees, but leaves their errors as they were.
    """
    cards = Cards(header)
    old, new = (parse_unit(name, "angle") for name in (cards.get(f"CUNIT{axis}"), unit))
    if old is None or new is None or old == new:
        return
    for key in (f"{stem}{axis}" for stem in AXIS_ERRORS):
        if (error := cards.number(key)) is not None:
            header[key] = float(old.to(new, error)), f"[{new}]"


def with_axes(header: fits.Header, numbers: dict[int, int]) -> fits.Header:
    """Return a header whose axes have new numbers, without those that have none."""
    cards = ((renumbered(card.keyword, numbers), card) for card in header.cards)
    new = fits.Header(
        [
            card if key == card.keyword else fits.Card(key, card.value, card.comment)
            for key, card in cards
            if key is not None
        ]
    )
    Cards(new).keep_axes(max(numbers.values()))
    return new


def with_times(header: fits.Header, times: Any) -> dict[str, Any]:
    """Return metadata that hold the times of a cube's frames, which a FITS header cannot."""
    meta = {key: header[key] for key in header if key}
    meta |= {key: list(header[key]) for key in ("HISTORY", "COMMENT") if key in header}
    comments = {card.keyword: card.comment for card in header.cards if card.comment}
    return meta | {_COMMENTS: comments, FRAME_TIMES: times}


def from_mapping(meta: Any) -> fits.Header:
    """Return the metadata that FITS can hold, and a comment that names the rest."""
    header, refused = fits.Header(), []
    for key, value in meta.items():
        name = str(key).upper()
        if name in (FRAME_TIMES, _COMMENTS, *FRAME_CARDS.values()):  # a table holds these
            continue
        try:
            if name in ("HISTORY", "COMMENT"):
                for line in value if isinstance(value, list | tuple) else str(value).split("\n"):
                    header[name] = to_ascii(line)
            else:
                comment = to_ascii(Cards(meta).comment(name))
                header[name] = to_ascii(value) if isinstance(value, str) else value, comment
        except (ValueError, TypeError):
            refused.append(str(key))
    if refused:
        header.add_comment(to_ascii(f"Metadata that FITS cannot hold: {', '.join(refused)}"))
    return header
