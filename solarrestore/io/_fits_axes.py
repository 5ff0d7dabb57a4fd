"""The axes of a FITS array: which are the image, the frames and the colours, and their values."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from solarrestore._containers.cards import Cards
from solarrestore._kernels.frames import Array
from solarrestore.io._limits import BadFileError
from solarrestore.io._source import Reading

_COLOR_SPACES = ("COLORSPC", "CSPACE", "COLORTYP")
_OF_CAPTURE_PROGRAMS = ("ROWORDER", "SWCREATE", "XPIXSZ")


class Axes:
    """Axes go by their FITS numbers, and the indices along them count from 0.

    ``image`` are those of the columns and rows, ``lead`` those that a cube keeps, ``fixed`` maps
    each dropped one to its index, and ``color`` is that of red, green and blue, or 0.
    """

    def __init__(self, path: Path, header: Any, shape: tuple[int, ...], reading: Reading) -> None:
        self._path, self.cards, self.notes = path, Cards(header), list[str]()
        self.lengths = dict(enumerate(shape[::-1], 1))
        long = [axis for axis, length in self.lengths.items() if length > 1]
        self.color = self._color_axis(long, reading) if len(long) > 2 else 0
        long = [axis for axis in long if axis != self.color]
        self.image, self.fixed = long[:2], {n: 0 for n in self.lengths if self.lengths[n] == 1}
        self.fixed |= dict(self._chosen(*choice) for choice in reading.plane)
        self.lead = [axis for axis in long[2:] if axis not in self.fixed]

    def _color_axis(self, long: list[int], reading: Reading) -> int:
        cards = self.cards
        for axis in long[0], long[2]:
            if cards.axis_name(axis) == "RGB" and self.lengths[axis] == 3:
                return axis
        if self.lengths[axis] != 3 or cards.axis_name(axis):
            return 0
        is_marked = any("RGB" in str(cards.get(name)).upper() for name in _COLOR_SPACES)
        if is_marked or (
            reading.channel != "luminance" and not (reading.bayer or cards.get("BAYERPAT"))
        ):
            return axis
        is_ours = "solarrestore" in str(cards.get("HISTORY"))
        if is_ours or cards.get("BAYERPAT") or not any(map(cards.get, _OF_CAPTURE_PROGRAMS)):
            return 0
        self.notes.append(
            f"The three planes of '{self._path}' are taken for red, green and blue, as capture "
            f"programs write them. If they are frames, set CTYPE{axis} = 'FRAME'."
        )
        return axis

    def _chosen(self, name: str, index: int) -> tuple[int, int]:
        names = {
            n: self.cards.axis_name(n) for n in self.lengths if n not in (*self.image, self.color)
        }
        axis = next((n for n, label in names.items() if name in (label, str(n))), None)
        if axis is None:
            has = ", ".join(label or str(n) for n, label in names.items())
            raise BadFileError(
                f"The file '{self._path}' has no axis {name} to take a plane of. "
                + (f"Choose among {has}." if has else "Leave plane out.")
            )
        if not -self.lengths[axis] <= index < self.lengths[axis]:
            raise BadFileError(
                f"The file '{self._path}' has {self.lengths[axis]} plane(s) along {name}. Choose "
                f"one from 0 to {self.lengths[axis] - 1}, not {index}."
            )
        return axis, index % self.lengths[axis]

    def place(self, frame: int) -> dict[int, int]:
        """Return where a frame lies on each axis but those of the image and its colours."""
        if not self.lead:
            return self.fixed
        indices = np.unravel_index(frame, [self.lengths[n] for n in self.lead], order="F")
        return self.fixed | {axis: int(i) for axis, i in zip(self.lead, indices, strict=True)}

    def is_tabulated(self, axis: int) -> bool:
        """Tell whether an axis's coordinates lie in a table."""
        return str(self.cards.get(f"CTYPE{axis}")).strip().upper().endswith("-TAB")

    def step(self, axis: int, along: int) -> float:
        """Return how much one axis's linear coordinate grows with a pixel along another."""
        cards = self.cards
        if any(re.fullmatch(rf"CD{axis}_\d", key) for key in cards.meta):
            return cards.number(f"CD{axis}_{along}") or 0.0
        share = cards.number(f"PC{axis}_{along}")
        return (cards.number(f"CDELT{axis}") or 1.0) * (axis == along if share is None else share)

    def offset(self, axis: int, at: dict[int, Any]) -> Any:
        """Return how far an axis's linear coordinate lies from its reference, at some indices."""
        crpix = {n: self.cards.number(f"CRPIX{n}") or 0 for n in at}
        return sum(self.step(axis, n) * (index + 1 - crpix[n]) for n, index in at.items())

    def world(self, axis: int, at: dict[int, Any], table: Callable[[str], Any]) -> Array:
        """Return an axis's coordinate in its own unit, given indices along all axes.

        astropy cannot do this for us: it needs the whole file open, and every table invertible.
        """
        cards = self.cards

        def linear(n: int) -> Array:
            return np.atleast_1d((cards.number(f"CRVAL{n}") or 0) + self.offset(n, at))

        def source(n: int) -> tuple[Any, Any]:
            return cards.get(f"PS{n}_0"), cards.get(f"PS{n}_1")

        if not self.is_tabulated(axis):
            return linear(axis)
        from scipy import ndimage  # slow to load, and few files need it

        sharing = [n for n in self.lengths if self.is_tabulated(n) and source(n) == source(axis)]
        sharing.sort(key=lambda n: cards.number(f"PV{n}_3") or 1)
        row = table(source(axis)[0]).data[0]
        values = np.asarray(row[source(axis)[1]], float)
        values = values[..., None] if len(sharing) == 1 and values.ndim == 1 else values
        if values.shape[-1] != len(sharing) or values.ndim != len(sharing) + 1:
            raise ValueError("the table does not fit its axes")
        positions: list[Array] = []
        for n in sharing[::-1]:
            name = cards.get(f"PS{n}_2")
            index = np.ravel(row[name]) if name else 1 + np.arange(values.shape[len(positions)])
            positions.append(_position(linear(n), index.astype(float)))
        coordinates = values[..., sharing.index(axis)]
        # A linear continuation on each side, since the last pixels may lie just beyond the table.
        padded = np.pad(coordinates, 1, "reflect", reflect_type="odd")
        places = np.array(np.broadcast_arrays(*positions)) + 1
        return ndimage.map_coordinates(padded, places, order=1, mode="nearest")


def _position(wanted: Array, index: Array) -> Array:
    """Return where values lie among a table's rising or falling ones, counting from 0."""
    if len(index) == 1:
        return 0 * wanted
    longer, sign = np.pad(index, 1, "reflect", reflect_type="odd"), np.sign(index[-1] - index[0])
    return np.interp(sign * wanted, sign * longer, np.arange(-1, len(index) + 1))
