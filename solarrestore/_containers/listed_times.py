"""Reads the times that a cube's metadata list for its frames, in each of their forms."""

from typing import Any

import numpy as np

from solarrestore._containers.cards import FRAME_TIMES, Cards
from solarrestore._containers.classes import is_time
from solarrestore._containers.times import read_time
from solarrestore._kernels.frames import Array
from solarrestore._warn import quietly, warn

_HALF_STEP = np.timedelta64(500, "ns")  # rounds to the microseconds in which times are kept


def times_listed_in(cards: Cards, shape: tuple[int, ...]) -> Array | None:
    """Return ``FRAME_TIMES`` as readings of the header's clock, if it has one for each frame."""
    listed = cards.get(FRAME_TIMES)
    is_sequence = isinstance(listed, list | tuple) or getattr(listed, "ndim", 0) == 1
    if len(shape) < 3 or not is_sequence or len(listed) != shape[0]:
        return None
    if isinstance(listed, np.ndarray) and listed.dtype.kind == "M":
        return listed
    if is_time(listed):
        return _readings(listed, cards)
    times = [_reading(time, cards) for time in listed]
    return None if any(time is None for time in times) else np.array(times, "datetime64[us]")


def time_scale(cards: Cards) -> str:
    """Return the name of the scale in which a header gives its times."""
    return str(cards.get("TIMESYS") or "UTC").strip().upper()


def warn_of_unread_times(shape: tuple[int, ...]) -> None:
    """Say that ``FRAME_TIMES`` is lost, because `times_listed_in` could make nothing of it."""
    frames = f"each of the {shape[0]} frames" if len(shape) > 2 else "each frame of a cube"
    warn(
        f"{FRAME_TIMES} is left out, since it does not hold a date and time for {frames}. Give "
        "them as astropy Time, datetime64, datetime objects or ISO text, outside leap seconds."
    )


def _reading(time: Any, cards: Cards) -> Any:
    if is_time(time):
        return _readings(time, cards)
    text = time.decode("ascii", "replace") if isinstance(time, bytes) else str(time)
    return read_time(Cards({"DATE": text}), "DATE")


def _readings(times: Any, cards: Cards) -> Any:
    """Return an astropy Time on the header's scale, or None if datetime64 cannot hold it."""
    scale = time_scale(cards).lower()
    if times.masked and times.mask.any():
        return None
    try:
        with quietly():
            # A scale that astropy does not know has no conversion, so the Time's own must do.
            readings = (getattr(times, scale) if scale in times.SCALES else times).datetime64
    except (ValueError, AttributeError):
        return None
    return (np.asarray(readings) + _HALF_STEP).astype("datetime64[us]")
