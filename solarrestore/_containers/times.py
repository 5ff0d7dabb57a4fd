"""Reads the dates on a header's cards, and sets those of an image that is made from many frames.

Times are handled as clock readings in the header's own scale, which needs no leap seconds.
"""

import re
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from solarrestore._containers.cards import Cards
from solarrestore._containers.dkist import RAW_NAMES, is_dkist
from solarrestore._kernels.frames import Array
from solarrestore._units import parse_unit, unit_in_comment
from solarrestore._warn import quietly

LAST_MJD = 10**6
MJD_ZERO = np.datetime64("1858-11-17", "us")
_TIME = re.compile(
    r"(\d{4})[-/.](\d\d)[-/.](\d\d)[T _](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(?:([+-])(\d\d):?(\d\d))?"
)
_LONGEST_EXPOSURE = 86400
_JD_OF_MJD_ZERO = 2400000.5
DURATIONS = ("XPOSURE", "TELAPSE", "TSTART", "TSTOP")
"""The standard cards in TIMEUNIT that depend on which frames were used."""
_EXPOSURES = ("XPOSURE", "EXPTIME", "EXPOSURE", RAW_NAMES["XPOSURE"])
# An image of many frames takes their average of these. Sensors write wild values when they have no
# reading, which a median ignores.
_AVERAGES: dict[str, Callable[[list[float]], Any]] = {
    **dict.fromkeys((*_EXPOSURES, "TEXPOSUR", "AO_LOCK", "FT_LOCK", "ELEV_ANG"), np.mean),
    **dict.fromkeys(("ATMOS_R0", RAW_NAMES["ATMOS_R0"], "AO_NMODE"), np.median),
}


def read_time(cards: Cards, name: str) -> np.datetime64 | None:
    """Return the time on a card, or None if there is none that can be read."""
    value = cards.get(name)
    if value is None:
        return None
    text = str(getattr(value, "isot", value)).strip()
    if ":" not in text:
        clock = cards.get(f"TIME-{name[-3:]}") or cards.get(f"TIME_{name[-3:]}")
        text = f"{text}T{clock}" if clock else text
    parts = _TIME.match(text)
    if parts is None:  # a date without a clock is no time
        return None
    year, month, day, time, sign, hours, minutes = parts.groups("0")
    zone = np.timedelta64((60 * int(hours) + int(minutes)) * (-1 if sign == "-" else 1), "m")
    try:
        return np.datetime64(f"{year}-{month}-{day}T{time}", "us") - zone
    except ValueError:
        return None


def start_time(cards: Cards) -> np.datetime64 | None:
    """Return when an exposure began, if a card says so."""
    times = (read_time(cards, name) for name in ("DATE-BEG", "DATE-OBS", "DATE_OBS"))
    days = (from_mjd(cards.number(name) or 0) for name in ("MJD-BEG", "MJD-OBS"))
    return next((time for time in chain(times, days) if time is not None), None)


def middle_time(cards: Cards) -> np.datetime64 | None:
    """Return the middle of an image's exposures, if a card says when they began."""
    if (middle := read_time(cards, "DATE-AVG")) is not None:
        return middle
    start = start_time(cards)
    return None if start is None else start + exposure(cards) // 2


def span(cards: Cards, middle: np.datetime64) -> tuple[Any, Any]:
    """Return when an image's exposures began and ended."""
    if (start := start_time(cards)) is None:
        start = middle - exposure(cards) // 2
    end = read_time(cards, "DATE-END")
    return start, middle + (middle - start) if end is None else end


def from_mjd(days: float) -> np.datetime64 | None:
    """Return the time of a Modified Julian Date, if it is a plausible one."""
    return MJD_ZERO + np.timedelta64(round(days * 86400e6), "us") if 0 < days < LAST_MJD else None


def mean_time(times: Array) -> Any:
    """Return the mean of some times."""
    return times.min() + (times - times.min()).mean()


_SUMMARIES: dict[str, Callable[[Array], Any]] = {
    **dict.fromkeys(("DATE-OBS", "DATE_OBS", "DATE-BEG"), np.min),
    **dict.fromkeys(("DATE-AVG", "T_OBS"), mean_time),
    **dict.fromkeys(("DATE-END", "DATE_END"), np.max),
}


def _iso(time: Any) -> str:
    return re.sub(r"000$", "", str(np.datetime_as_string(time, unit="us")))


def _write_time(cards: Cards, name: str, time: Any) -> None:
    text = _iso(time)
    if str(cards.get(name)).endswith("_TAI"):
        text = text.replace("-", ".").replace("T", "_") + "_TAI"
    cards.set(name, text)


def reference_mjd(cards: Cards) -> float:
    """Return the zero of a time axis if it is given as a Julian date of either kind, or else 0."""
    modified, plain = (
        cards.number(name) or sum(cards.number(name + part) or 0 for part in "IF")
        for name in ("MJDREF", "JDREF")
    )
    return modified or (plain and plain - _JD_OF_MJD_ZERO)


def reference_time(cards: Cards) -> np.datetime64 | None:
    """Return the zero of a time axis, with its clock correction, if the header has one."""
    if (zero := from_mjd(reference_mjd(cards))) is None:
        is_day = re.fullmatch(r"\d{4}-\d\d-\d\d", date := str(cards.get("DATEREF")))
        zero = read_time(Cards({"DATEREF": f"{date}T00:00"}) if is_day else cards, "DATEREF")
    days = (cards.number("TIMEOFFS") or 0) * _time_unit(cards)[1] / 86400
    if zero is None or abs(days) > LAST_MJD:
        return None
    return zero + np.timedelta64(round(days * 86400e6), "us")


def _time_unit(cards: Cards) -> tuple[str, float]:
    """Return the name of the unit in which a header gives durations, and its seconds."""
    unit = parse_unit(cards.get("TIMEUNIT"), "time") if cards.get("TIMEUNIT") else None
    return ("s", 1.0) if unit is None else (unit.to_string(), float(unit.to("s")))


def exposure(cards: Cards) -> np.timedelta64:
    """Return how long one frame was exposed, or zero if that is unknown."""
    for name in _EXPOSURES:
        if not (seconds := cards.number(name)):
            continue
        if unit := unit_in_comment(cards.comment(name), "time"):
            seconds *= unit.to("s")
        elif name in ("XPOSURE", RAW_NAMES["XPOSURE"]) and is_dkist(cards):
            seconds /= 1000  # its specifications fix the unit, and a dict keeps no comments
        else:
            seconds *= _time_unit(cards)[1]
        if 0 < seconds < _LONGEST_EXPOSURE:
            return np.timedelta64(round(seconds * 1e6), "us")
    return np.timedelta64(0, "us")


def summarise_frames(target: Cards, frames: Sequence[Cards]) -> None:
    """Describe in ``target`` the span of frames that each have a header.

    The exposure stays that of one frame, because the pixels keep one frame's level: FITS would
    have the sum in XPOSURE, but sunpy's users divide the pixels by that card.
    """
    starts = [start_time(cards) for cards in frames]
    known = {name: [read_time(cards, name) for cards in frames] for name in _SUMMARIES}
    for name, average in _AVERAGES.items():
        values = [value for cards in frames if (value := cards.number(name)) is not None]
        if len(set(values)) > 1:
            target.set(name, float(average(values)))
    if all(start is not None for start in starts):
        summarise_span(target, np.array(starts), np.array([exposure(cards) for cards in frames]))
    for name, times in known.items():
        if all(time is not None for time in times):
            _write_time(target, name, _SUMMARIES[name](np.array(times)))
    _follow_dates(target)


def summarise_cube(target: Cards, starts: Array) -> None:
    """Describe in ``target`` the span of frames whose times a cube's coordinates give."""
    summarise_span(target, starts, np.full(len(starts), exposure(target)))
    _write_time(target, "DATE-OBS", starts.min())
    _follow_dates(target)


def summarise_span(target: Cards, starts: Array, exposures: Array) -> None:
    """Set the standard cards for the beginning, middle and end of some exposures."""
    end = (starts + exposures).max()
    _write_time(target, "DATE-BEG", starts.min())
    _write_time(target, "DATE-AVG", mean_time(starts + exposures // 2))
    _write_time(target, "DATE-END", end)
    (unit, seconds), second = _time_unit(target), np.timedelta64(1, "s")
    elapsed = float((end - starts.min()) / second) / seconds
    target.set("TELAPSE", elapsed, f"[{unit}] from the first frame to the last")
    if (zero := reference_time(target)) is not None:
        for name, time in ("TSTART", starts.min()), ("TSTOP", end):
            target.update(name, float((time - zero) / second) / seconds)


def _follow_dates(target: Cards) -> None:
    """Bring the cards that repeat a date in another form up to date."""
    for kind in ("OBS", "BEG", "AVG", "END"):
        time = read_time(target, f"DATE-{kind}")
        if time is not None:
            target.update(f"MJD-{kind}", float((time - MJD_ZERO) / np.timedelta64(1, "D")))
            # sunpy would join a separate clock to a date that already has one.
            if ":" in str(target.get(f"DATE-{kind}")):
                target.drop(re.compile(f"TIME[-_]{kind}"))


def stamp_wcs(wcs: Any, cards: Cards) -> None:
    """Copy the header's dates and durations into a FITS WCS, which keeps its own."""
    for name in DURATIONS:
        if (value := cards.number(name)) is not None and np.isfinite(
            getattr(wcs.wcs, name.lower())
        ):
            setattr(wcs.wcs, name.lower(), value)
    for kind in ("obs", "beg", "avg", "end"):
        time = read_time(cards, f"DATE-{kind.upper()}")
        if time is not None:
            with quietly():
                setattr(wcs.wcs, f"date{kind}", _iso(time))
                setattr(wcs.wcs, f"mjd{kind}", (time - MJD_ZERO) / np.timedelta64(1, "D"))
