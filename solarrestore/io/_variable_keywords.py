"""Reads SOLARNET's variable keywords for the seeing: tables of a card's value in each frame."""

import math
from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np

from solarrestore._containers.cards import FRAME_CARDS, Cards
from solarrestore._containers.times import reference_time
from solarrestore._kernels.frames import Array
from solarrestore._units import parse_unit
from solarrestore.io._fits_axes import Axes

_LONGEST_GAP = 10.0  # seconds from a frame to a reading; the SST's sensor gives one a second


def seeing_columns(cards: Cards, table: Callable[[str], Any]) -> dict[str, "Column"]:
    """Return the columns that hold r0 and the mirror's lock, as far as a file has them."""
    homes = {name: (f"VAR-EXT-{name}", name) for name in FRAME_CARDS}
    extension = ""
    for entry in str(cards.get("VAR_KEYS") or "").split(","):
        *first, tagged = (part.strip() for part in entry.split(";"))
        extension = first[0] if first else extension
        if (name := tagged.partition("[")[0].strip()) in homes:
            homes[name] = extension, tagged
    columns = {}
    for name, (extension, tagged) in homes.items():
        try:
            column = Column(table(extension), tagged)
        except ValueError:
            continue
        if column.is_by_pixel or column.clock is not None:
            columns[name] = column
    return columns


def _scale(stated: Any, kind: str, unit: Any) -> float:
    return float((parse_unit(stated or "", kind) or unit).to(unit))


class Column:
    """A keyword's readings, tied to a cube by their time or pixel by pixel. Lengths are metres."""

    def __init__(self, table: Any, name: str) -> None:
        self._rows, self._cards, self._name = table.data, Cards(table.header), name
        self._number = self._rows.names.index(name) + 1
        self._values = self._rows[name] * _scale(self._rows.columns[name].unit, "length", u.m)
        self.is_by_pixel = str(self._cards.get(f"WCSN{self._number}")).startswith("PIXEL-TO-PIXEL")

    @property
    def clock(self) -> Array | None:
        """The seconds of the readings after the table's DATEREF, if its last axis is time."""
        cards, rows, n, axis = self._cards, self._rows, self._number, self._values.ndim - 1
        kind = str(cards.get(f"{axis}CTYP{n}"))
        listed = cards.get(f"{axis}S{n}_1") if kind.endswith("-TAB") else None
        if (name := listed or f"TIME-{self._name}") in rows.names:
            return np.ravel(rows[name]).astype(float) * _scale(rows.columns[name].unit, "time", u.s)
        if kind not in ("UTC", "TIME"):
            return None
        pixels = 1 + np.arange(self._values.shape[1]) - (cards.number(f"{axis}CRPX{n}") or 0)
        times = (cards.number(f"{axis}CDLT{n}") or 1) * pixels
        unit = cards.get(f"{axis}CUNI{n}") or cards.get("TIMEUNIT")
        return (times + (cards.number(f"{axis}CRVL{n}") or 0)) * _scale(unit, "time", u.s)

    def by_time(self, times: Array, zero: np.datetime64) -> Array:
        """Return the nearest readings. ``zero`` serves if the table has no DATEREF of its own."""
        clock, table_zero = np.asarray(self.clock), reference_time(self._cards)
        seconds = (times - (zero if table_zero is None else table_zero)) / np.timedelta64(1, "s")
        # The SST measures r0 on subfields of two sizes. The last, the smaller, averages least.
        values = np.reshape(self._values, (len(clock), -1))[:, -1]
        nearest = np.array([np.abs(clock - second).argmin() for second in seconds])
        return np.where(np.abs(clock[nearest] - seconds) <= _LONGEST_GAP, values[nearest], np.nan)

    def by_pixel(self, axes: Axes) -> Array:
        """Return each frame's mean. Along any axis, one reading may serve several pixels."""
        values, lengths = np.atleast_1d(self._values[0]).T, axes.lengths
        values = values.reshape(*(*values.shape, *[1] * len(lengths))[: len(lengths)], -1)[..., -1]

        def of_frame(frame: int) -> float:
            at = {n: i * values.shape[n - 1] // lengths[n] for n, i in axes.place(frame).items()}
            return float(values[tuple(at.get(n, slice(None)) for n in lengths)].mean())

        return np.array([of_frame(i) for i in range(math.prod(lengths[n] for n in axes.lead))])
