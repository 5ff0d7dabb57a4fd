"""Reads and edits metadata, be it a FITS header, a sunpy MetaDict or a plain dict."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from solarrestore._containers.classes import is_a, loaded
from solarrestore._version import __version__

_FITS = "astropy.io.fits"
FRAME_TIMES = "FRAME_TIMES"
"""The key under which a cube's metadata may hold an array of when each frame began."""
FRAME_CARDS = {"ATMOS_R0": "FRAME_R0", "AO_LOCK": "FRAME_AO_LOCK"}
"""Cards that vary along a cube, and the keys under which it may hold each frame's value."""
_CHECKSUMS = re.compile(r"CHECKSUM|DATASUM|ZHECKSUM|ZDATASUM|SR_JOB")
_ENCODING = re.compile(r"BLANK|BSCALE|BZERO")
STATISTICS = re.compile(
    r"DATA_?(MIN|MAX|MEAN|MEDN|MEDI|AVG|RMS|SIG|SKEW|KURT|CENT|VALS|ZER|SAT|NRMS|N?MAD|N?P\d\d)\d?"
    r"|DATAMEDIAN|TOTVALS|MISSVALS|PERCENTD|IMG_?(MIN|MAX|AVG)|DATA(MEA|MED|SKE|KUR)2"
    r"|N(TOT|LOST|SAT|SPIK|MASK|APRX|DATA)PIX|PCT_(LOST|SATP|SPIK|MASK|APRX|DATA)"
)
_OF_AN_AXIS = re.compile(
    r"(NAXIS|C(?:TYPE|UNIT|RVAL|RPIX|DELT|ROTA|NAME|RDER|SYER|ZPHS|PERI|[PQW]DIS|[PQW]ERR)|DW)"
    r"([1-9])([A-Z]?(?:\..*)?)|(P[SV])([1-9])(_\d+[A-Z]?)"
)
_OF_TWO_AXES = re.compile(r"(PC|CD)([1-9])_([1-9])([A-Z]?)")
UNCERTAIN = "SR_UNC"  # marks the uncertainty of a deconvolution
STAMP = "SR_JOB"  # in a batch, the digest by which a rerun knows a result
WARNED = "SR_WARN"  # in a batch, the count of a burst's warnings
MOSAIC = re.compile(r"BAYERPAT|COLORTYP|[XY]BAYROFF|BAYOFF[XY]|SR_BAYER")
"""The cards that say where a Bayer mosaic's filters lie."""
_RESULT = "SR_IMAGE"  # marks every image that was made from a burst
# Earlier releases had one for each method: deconvolution, lucky, causal and speckle.
_EARLIER_RESULTS = ("SR_MODEL", "SR_STACK", "SR_REF", "SR_CUTOF")


@dataclass(frozen=True)
class Step:
    """A processing step, as a header records it. ``cards`` map a key to a value and comment.

    ``processing`` is SOLARNET's name for it. A measurement or a simulation has none.
    """

    name: str
    parameters: Mapping[str, Any]
    notes: tuple[str, ...] = ()
    cards: Mapping[str, tuple[Any, str]] = field(default_factory=dict)
    processing: str = ""

    @property
    def history(self) -> list[str]:
        """The lines that HISTORY gains."""
        settings = [f"{key}={_brief(value)}" for key, value in self.parameters.items()]
        lines = [f"solarrestore {__version__} {self.name}", *_packed(settings)]
        return lines + [line for note in self.notes for line in _packed(note.split())]


def _brief(value: Any) -> str:
    if callable(value):
        return str(getattr(value, "__name__", type(value).__name__))
    return " ".join(str(value).split())


def _packed(words: Iterable[str]) -> list[str]:
    """Fill lines that fit a card, so that no word is cut in two."""
    lines: list[str] = []
    for word in words:
        if lines and len(lines[-1]) + len(word) < 72:
            lines[-1] += " " + word
        else:
            lines.append("  " + word)
    return lines


def renumbered(key: str, numbers: Mapping[int, int]) -> str | None:
    """Return a card's name once the axes have new numbers, or None if its own has none."""
    if of_axis := _OF_AN_AXIS.fullmatch(key):
        stem, axis, rest = (part for part in of_axis.groups() if part is not None)
        return f"{stem}{numbers[int(axis)]}{rest}" if int(axis) in numbers else None
    if of_matrix := _OF_TWO_AXES.fullmatch(key):
        row, column = (numbers.get(int(axis)) for axis in of_matrix.group(2, 3))
        return f"{of_matrix[1]}{row}_{column}{of_matrix[4]}" if row and column else None
    return key


def to_ascii(text: Any, lines: bool = False) -> str:
    """Return text that a card can hold, or several ``lines``.

    One character that is not ASCII makes sunpy drop all of HISTORY.
    """
    return re.sub(r"[^\n -~]" if lines else r"[^ -~]", "?", str(text))


class Cards:
    """A view of metadata in which the case of a key does not matter."""

    def __init__(self, meta: Any) -> None:
        self.meta = meta

    @property
    def _is_header(self) -> bool:
        return is_a(self.meta, _FITS, "Header")

    def _keys(self) -> list[str]:
        return [key for key in self.meta if isinstance(key, str)]

    @property
    def names(self) -> list[str]:
        """The upper-case name of each card."""
        return [key.upper() for key in self._keys()]

    def _key(self, name: str) -> str:
        """Return a key as the metadata spell it, or would."""
        if name in self.meta or getattr(self.meta, "has_upper_case_keys", False):
            return name
        keys = self._keys()
        spelt = next((key for key in keys if key.upper() == name), None)
        return spelt or (name.lower() if keys and all(key.islower() for key in keys) else name)

    def get(self, name: str) -> Any:
        """Return the value under an upper-case name, or None."""
        try:
            value = self.meta.get(self._key(name))
        except loaded(_FITS, "VerifyError"):
            return None
        if value is None:
            return None
        blank = is_a(value, _FITS, "Undefined") or (isinstance(value, str) and not value)
        return None if blank else value

    def number(self, name: str) -> float | None:
        """Return a value that is a finite number, or None."""
        try:
            value = float(self.get(name))
        except (TypeError, ValueError):
            return None
        return value if math.isfinite(value) else None

    def blank(self, dtype: np.dtype[Any]) -> float | None:
        """Return the value that marks missing pixels in data of some type."""
        blank, kind = self.number("BLANK"), dtype.kind
        if blank is None:
            return None
        if kind == "u":  # astropy has applied BZERO to the data, but not to the card
            return blank + (self.number("BZERO") or 0)
        # In floats the card is left over from integers. Only an extreme value still marks gaps.
        return blank if kind == "i" or abs(blank) >= 2**15 - 1 else None

    def comment(self, name: str) -> str:
        """Return a card's comment."""
        if self._is_header:
            return str(self.meta.comments[name]) if name in self.meta else ""
        return str(Cards(self.get("KEYCOMMENTS") or {}).get(name) or "")

    def quoted(self, names: Iterable[str]) -> str:
        """Return those of some cards that are there, as a history quotes them."""
        values = {name: self.get(name) for name in names}
        return ", ".join(f"{name}={value}" for name, value in values.items() if value is not None)

    def set(self, name: str, value: Any, comment: str = "") -> None:
        """Set a value, and its comment where the metadata can hold one."""
        self.meta[self._key(name)] = value
        if comment and self._is_header:
            self.meta.comments[name] = comment
        elif comment and isinstance(self.get("KEYCOMMENTS"), dict):
            self.get("KEYCOMMENTS")[name] = comment

    def update(self, name: str, value: Any) -> None:
        """Set a value only if the card is there."""
        if self.get(name) is not None:
            self.set(name, value)

    def drop(self, pattern: re.Pattern[str]) -> None:
        """Remove every card whose name matches."""
        for key in {key for key in self._keys() if pattern.fullmatch(key.upper())}:
            del self.meta[key]

    def record(self, step: Step) -> None:
        """Add a step to HISTORY, and its findings as cards."""
        self.drop(_CHECKSUMS)
        self.set_findings(step.cards)
        self.add_history(step.history)

    def set_findings(self, cards: Mapping[str, tuple[Any, str]]) -> None:
        """Give some cards a value and a comment, and remove those whose value is None."""
        for name, (value, comment) in cards.items():
            if value is None:  # an earlier step's finding must not pass for this one's
                self.drop(re.compile(re.escape(name)))
            else:
                self.set(name, value, comment)

    def add_note(self, note: str) -> None:
        """Add a sentence to the last step in HISTORY."""
        self.add_history(_packed(note.split()))

    def add_history(self, text: list[str]) -> None:
        """Add lines to HISTORY."""
        lines, old = [to_ascii(line) for line in text], self.get("HISTORY")
        if self._is_header:
            for line in lines:
                self.meta.add_history(line)
        elif isinstance(old, list | tuple):
            self.set("HISTORY", [*old, *lines])
        else:
            self.set("HISTORY", "\n".join([to_ascii(old, lines=True), *lines] if old else lines))

    def describe(self, data: Any, same_values: bool) -> None:
        """Make the cards that describe the array true of a new one."""
        if not same_values or data.ndim > 2:
            self.drop(STATISTICS)
        if data.dtype.kind == "f":
            self.drop(_ENCODING)
            self.update("BITPIX", -8 * max(data.dtype.itemsize, 4))
        self.keep_axes(data.ndim)
        self.update("NAXIS", data.ndim)
        for axis, length in enumerate(reversed(data.shape), 1):
            self.update(f"NAXIS{axis}", length)

    def keep_axes(self, count: int) -> None:
        """Remove the cards of all axes after the first few."""
        kept = {axis: axis for axis in range(1, count + 1)}
        for key in {key for key in self._keys() if renumbered(key.upper(), kept) is None}:
            del self.meta[key]
        for key in (key for key in self._keys() if key.upper().startswith("WCSAXES")):
            self.meta[key] = min(int(self.number(key.upper()) or count), count)

    @property
    def has_scale(self) -> bool:
        """Whether a card states the pixels' scale. sunpy makes one up if none does."""
        return any(self.get(name) is not None for name in ("CDELT1", "CD1_1", "CD1_2"))

    def fill_cd_matrix(self) -> None:
        """Add the zeros that FITS may leave out of a CD matrix, but sunpy needs."""
        names = "CD1_1", "CD1_2", "CD2_1", "CD2_2"
        if any(self.get(name) is not None for name in names):
            for name in (name for name in names if self.get(name) is None):
                self.set(name, 0.0)

    def axis_name(self, axis: int) -> str:
        """Return what runs along an axis, such as "WAVE" or "UTC"; "" if nothing is stated."""
        name = self.get(f"CTYPE{axis}") or self.get(f"CNAME{axis}") or ""
        return re.sub(r"-+[A-Z2]{3}$", "", str(name).strip().upper())

    def drop_file_name(self) -> None:
        """Remove the name of the file that a frame was read from."""
        self.drop(re.compile("SR_FILE"))

    def drop_third_axis(self) -> None:
        """Remove the coordinates along a cube's frames."""
        length = self.get("NAXIS3")
        self.keep_axes(2)
        if length is not None:
            self.set("NAXIS3", length)


def mark_result(cards: Cards) -> None:
    """Mark a header as that of an image that was made from a burst."""
    cards.set(_RESULT, True, "made from a burst, so it is no frame")


def is_result(cards: Cards) -> bool:
    """Tell whether a header is that of an image that we made from a burst, and so is no frame."""
    return any(cards.get(name) is not None for name in (_RESULT, *_EARLIER_RESULTS))


def is_top_down(cards: Cards) -> bool | None:
    """Tell whether row 0 is the top of the picture; None if the file did not say."""
    return {"TOP-DOWN": True, "BOTTOM-UP": False}.get(str(cards.get("ROWORDER")).strip().upper())
