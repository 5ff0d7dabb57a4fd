"""The raw FITS cubes of the Swedish 1-m Solar Telescope, as its pipeline sstred reads them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from solarrestore._containers.cards import Cards
from solarrestore._containers.times import read_time
from solarrestore._kernels.frames import Array

SAMPLE = 4096
"""The pixels that show a file's byte order."""
_UNUSED_BITS = 4  # the earliest CHROMIS cameras put 12 bits at the top of 16
_COLUMN = "DATE-BEG"


def frame_times(cards: Cards, table: Callable[[str], Any], count: int) -> Array | None:
    """Return when each of some frames began, if the card TAB_HDUS names a table of that."""
    extension, _, columns = str(cards.get("TAB_HDUS") or "").partition(";")
    if _COLUMN in (name.strip().upper() for name in columns.split(",")):
        texts = np.ravel(table(extension.strip()).data[_COLUMN]).astype(str)
        times = [read_time(Cards({_COLUMN: text}), _COLUMN) for text in texts.tolist()]
        if len(times) != count or any(time is None for time in times):
            raise ValueError(f"their table does not have a date for each of the {count}")
        return np.array(times, "datetime64[us]")
    return None


def may_be_early_chromis(cards: Mapping[str, Any]) -> bool:
    """Tell from its header whether a file's pixels need a look. Those cameras wrote few cards."""
    if cards["BITPIX"] != 16 or "SOLARNET" in cards or cards.get("BZERO"):
        return False
    names = " ".join(str(cards.get(name)) for name in ("CAMERA", "INSTRUME", "DETECTOR"))
    return cards["NAXIS"] > 2 or "INTERVAL" in cards or "chromis" in names.lower()


def is_little_endian(raw: Array) -> bool:
    """Tell whether 16-bit pixels are little-endian, with 12 bits at the top.

    Read by the standard, they would jump about over the whole range, in steps of 4096.
    """
    first, second = np.ascontiguousarray(raw).view("u1").reshape(-1, 2).T.astype(int)
    if (first % 2**_UNUSED_BITS).any() or len(np.unique(first)) < 2**_UNUSED_BITS / 2:
        return False
    return bool(np.abs(np.diff(first)).mean() > np.abs(np.diff(second)).mean())


def early_chromis_counts(raw: Array) -> Array:
    """Return the counts of pixels that were read by the standard, but are little-endian."""
    return raw.view("<u2") >> _UNUSED_BITS


def early_chromis_times(cards: Cards, count: int) -> Array | None:
    """Return when each frame began. DATE is the first one's start, and INTERVAL the cadence."""
    start, cadence = read_time(cards, "DATE"), cards.number("INTERVAL")
    if start is None or not (cadence or count == 1):
        return None
    return start + np.rint(1e6 * (cadence or 0) * np.arange(count)).astype("timedelta64[us]")
