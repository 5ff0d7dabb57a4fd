"""One file's frames, whatever its format, and the options by which they are read."""

import math
import numbers
import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from solarrestore._containers.cache import FrameCache
from solarrestore._containers.cards import MOSAIC, Cards
from solarrestore._containers.stored import StoredArray
from solarrestore._kernels.frames import Array, Window
from solarrestore._parameters import check_choice, check_integer
from solarrestore.io import _color
from solarrestore.io._color import BAYER_PATTERNS, COLOR_CHOICES
from solarrestore.io._limits import BadFileError, damaged, decoding

_MOSAIC_SAMPLE, _LEAST_SAMPLE = 256, 32  # pixels a side in which a mosaic is looked for


@dataclass(frozen=True)
class Reading:
    """The options of `~solarrestore.io.read`. ``plane`` pairs an axis's name with an index.

    ``raw_shape`` and ``raw_dtype`` describe the frames in those files that have no header.
    """

    channel: str = "luminance"
    bayer: str | None = None
    plane: tuple[tuple[str, int], ...] = ()
    raw_shape: tuple[int, int] | None = None
    raw_dtype: str | None = None

    @classmethod
    def checked(
        cls, channel: str, bayer: Any, plane: Any, raw_shape: Any = None, raw_dtype: Any = None
    ) -> Self:
        """Return the options, or raise an error that names the bad one."""
        check_choice("channel", channel, COLOR_CHOICES)
        if bayer is not None:
            bayer = check_choice("bayer", str(bayer).upper(), BAYER_PATTERNS)
        chosen = {} if plane is None else plane
        if not isinstance(chosen, Mapping) or not all(
            isinstance(index, numbers.Integral) for index in chosen.values()
        ):
            raise TypeError(
                f"plane must map axes to indices, as {{'WAVE': 0}} does, not {plane!r}."
            )
        planes = tuple((str(axis).upper(), int(index)) for axis, index in chosen.items())
        if raw_shape is None and raw_dtype is not None:
            raise ValueError("raw_dtype has no use without raw_shape. Pass that too.")
        return cls(channel, bayer, planes, _checked_shape(raw_shape), _checked_type(raw_dtype))

    def of_channel(self, name: str) -> Self:
        """Return the options for one of several cameras, whose own planes are named NAME.AXIS."""
        prefix, planes = f"{name.upper()}.", dict(self.plane)
        own = {a.removeprefix(prefix): i for a, i in planes.items() if a.startswith(prefix)}
        shared = {axis: index for axis, index in planes.items() if "." not in axis}
        return replace(self, plane=tuple((shared | own).items()))

    @classmethod
    def from_options(cls, function: str, options: Mapping[str, Any]) -> Self:
        """Return those that a function was given as further keywords."""
        defaults: dict[str, Any] = {field.name: None for field in fields(cls)}
        if unknown := sorted(options.keys() - defaults.keys()):
            raise TypeError(f"{function} takes no {unknown[0]}. It passes on {list(defaults)}.")
        return cls.checked(**{**defaults, "channel": cls.channel, **options})


def _checked_shape(shape: Any) -> tuple[int, int] | None:
    if shape is None:
        return None
    try:
        rows, columns = (check_integer("raw_shape", length, 1) for length in shape)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"raw_shape must be a frame's rows and columns, such as (2160,2560), not {shape!r}."
        ) from None
    return rows, columns


def _checked_type(dtype: Any) -> str | None:
    """Return NumPy's code for a type, with its byte order."""
    if dtype is None:
        return None
    with suppress(TypeError, ValueError, SyntaxError):
        if (checked := np.dtype(dtype)).kind in "iuf":
            return str(checked.str)
    raise ValueError(
        "raw_dtype must be a type of integers or floats, such as 'uint16', or '>u2' if it is "
        f"big-endian, not {dtype!r}."
    )


@dataclass
class Contents:
    """A file's pixels, with what is known of their validity."""

    data: Any
    mask: Array | None = None
    uncertainty: Any = None


class Source(ABC):
    """A file whose header has been read and checked. Rows count from the bottom.

    A format sets ``stored_shape`` and ``stored_type`` for one frame with any colours last, the
    lengths of the axes before that as ``lead``, and ``meta``. If it knows of a mosaic of colour
    filters, it sets ``bayer`` to those on the top left 2 x 2 pixels, row by row.
    """

    name: str
    stored_shape: tuple[int, ...]
    stored_type: np.dtype[Any]
    meta: Any
    lead: tuple[int, ...] = ()
    is_video = False
    is_flipped = False
    """Whether the format has a top row, which is delivered last."""
    takes_planes = False
    has_more = False
    """Whether the file holds other data too."""
    has_mask_or_uncertainty = False
    is_piece_of_run = False
    """Whether its camera cuts one run of frames into many files, as the SST's do."""
    may_hide_damage = True
    """Whether only decoding shows that the pixels are all there."""
    notes: tuple[str, ...] = ()
    """What the user must be warned of."""

    def __init__(self, path: Path, reading: Reading, cache: FrameCache) -> None:
        self.path, self.reading = path, reading
        self.color, self.bayer = reading.channel, reading.bayer
        self._place, self._cache = path.absolute(), cache
        self._stamp = self._current_stamp()

    @cached_property
    def _key(self) -> int:
        """What tells this file's frames from the others in a cache."""
        return uuid.uuid4().int

    @property
    def file_size(self) -> int:
        """The bytes that the file had when it was opened."""
        return self._stamp[0]

    @property
    def cards(self) -> Cards:
        """The metadata, for looking up single cards. This can be much quicker than ``meta``."""
        return Cards(self.meta)

    def _current_stamp(self) -> tuple[int, int]:
        try:
            status = self._place.stat()
        except FileNotFoundError:
            return -1, 0
        return status.st_size, status.st_mtime_ns

    @abstractmethod
    def decode(self, index: int) -> Array:
        """Return a whole frame as it is stored."""

    def band(self, index: int, rows: slice) -> Array:
        """Return some rows as they are stored. Formats that can seek do without the cache."""
        return self._cache.rows((self._key, index), rows, lambda: self.decode(index))

    def _raw(self, offset: int, shape: tuple[int, ...], dtype: Any) -> Array:
        """Return the array that lies at some place in the file."""
        values = np.empty(shape, dtype)
        with self._place.open("rb") as file:
            file.seek(offset)
            if file.readinto(values.reshape(-1).view(np.uint8).data) < values.nbytes:
                raise damaged(self.path, "it ends within the pixels")
        return values

    def apply_options(self) -> None:
        """Refuse the options that cannot apply, and make the cards true of what is delivered."""
        has_colors = self.stored_shape[2:] >= (3,)
        if self.reading.plane and not self.takes_planes:
            problem = "has no named axes to take a plane of. Leave plane out"
        elif has_colors and (self.bayer or self.color == "mosaic"):
            problem = "holds colours, not a mosaic. Choose a channel, and leave bayer out"
        elif not (has_colors or self.bayer or self.color == "luminance"):
            problem = (
                f"is grey, so it has no channel '{self.color}'. Leave the channel out; or, if it "
                "is a colour camera's raw mosaic, name its filters, such as bayer='RGGB' (--bayer)"
            )
        elif self._demosaics and min(self.stored_shape[:2]) < 2:
            problem = "is smaller than its mosaic of colour filters. Leave it out"
        elif self._demosaics and "R" not in str(self.bayer) and self.color != "luminance":
            problem = f"has {self.bayer} filters, so it has no {self.color}. Read its luminance"
        else:
            if self._demosaics:
                Cards(self.meta).drop(MOSAIC)
            elif self.bayer:
                Cards(self.meta).set("SR_BAYER", self.bayer)
            if self.is_flipped:
                Cards(self.meta).set("ROWORDER", "BOTTOM-UP")
                # Without our name, that card marks a capture program's FITS file, and three frames
                # that are written to one would come back as colours.
                Cards(self.meta).add_history(["solarrestore put the bottom row first."])
            return
        raise BadFileError(f"The file '{self.path}' {problem}.")

    def mosaic_doubt(self) -> str | None:
        """Return a warning if the pixels contradict what is known of their colour filters."""
        if self.stored_shape[2:] or min(self.stored_shape) < _LEAST_SAMPLE:
            return None
        from solarrestore.io._mosaics import green_diagonal  # loads numba

        top, left = (max(n - _MOSAIC_SAMPLE, 0) // 2 for n in self.stored_shape)
        rows = slice(top, min(top + _MOSAIC_SAMPLE, self.stored_shape[0]))
        with decoding(self.path):
            green = green_diagonal(self.band(0, rows)[:, left : left + _MOSAIC_SAMPLE])
        if green is None or (self.bayer and "G" not in self.bayer):
            return None
        if not self.bayer:
            return (
                f"'{self.path}' looks like a colour camera's raw mosaic, but is read as grey. Name "
                "its filters, such as bayer='RGGB' (--bayer)."
            )
        if self._filters(top, left)[green] != "G":
            return (
                f"The pixels of '{self.path}' do not fit its Bayer pattern, so the colours are "
                "mixed. Name another with bayer= (--bayer)."
            )
        return None

    def _filters(self, row: int, column: int) -> str:
        return _color.moved_pattern(str(self.bayer), self.stored_shape[0] - 1 - row, column)

    @property
    def _demosaics(self) -> bool:
        return bool(self.bayer) and self.color != "mosaic"

    @property
    def _is_reduced(self) -> bool:
        colors = self.stored_shape[2:]
        return bool(colors) and (self.color != "rgb" or colors[0] < 3)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """Rows, columns and any colours of a frame as it is delivered."""
        if self._demosaics:
            return (*self.stored_shape[:2], 3)[: 3 if self.color == "rgb" else 2]
        return self.stored_shape[: 2 if self._is_reduced else None]

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type in which it is delivered."""
        if self._demosaics:
            return np.dtype(np.float32)
        return _color.float_type(self.stored_type) if self._is_reduced else self.stored_type

    @property
    def nbytes(self) -> int:
        """The memory that all frames would take."""
        return math.prod(self.lead + self.frame_shape) * self.dtype.itemsize

    def window(self, index: int, window: Window) -> Array:
        """Return part of a frame, NaN where a picture is transparent."""
        if self._current_stamp() != self._stamp:
            raise BadFileError(
                f"The file '{self.path}' has changed or gone since it was opened. Open it again, "
                "with lazy=False if it may not stay."
            )
        with decoding(self.path):
            return self._window(index, window)

    def check_pixels(self) -> None:
        """Raise an error if the first frame cannot be decoded."""
        with decoding(self.path):
            self.decode(0)

    def _window(self, index: int, window: Window) -> Array:
        if self._demosaics:
            return self._demosaiced(index, *window)
        pixels = self.band(index, window[0])[:, window[1]]
        if not self._is_reduced:
            return pixels
        image = _color.one_color(pixels, self.color)
        if (mask := _color.transparent(pixels)) is not None:
            image[mask] = np.nan
        return image

    def _demosaiced(self, index: int, rows: slice, columns: slice) -> Array:
        from solarrestore.io._mosaics import demosaiced  # loads numba

        height, width = self.stored_shape[:2]
        raw = self.band(index, slice(max(rows.start - 1, 0), min(rows.stop + 1, height)))
        lacking = int(rows.start == 0), int(rows.stop == height)
        padded = np.pad(raw[..., 0] if raw.ndim > 2 else raw, (lacking, (1, 1)), "reflect")
        part = padded[:, columns.start : min(columns.stop, width) + 2]
        return demosaiced(part, self._filters(rows.start, columns.start), self.color)

    def stored(self) -> Contents:
        """Return the contents, to be read on demand."""
        if len(self.lead) > 1:
            return self.loaded()
        return Contents(StoredArray(self, np.arange(self.lead[0]) if self.lead else None))

    def loaded(self) -> Contents:
        """Return the contents in memory. Grey that is stored as colour keeps its type."""
        if self._demosaics:
            every = StoredArray(self, np.arange(math.prod(self.lead)))
            return Contents(np.array(every).reshape(self.lead + self.frame_shape))
        with decoding(self.path):
            first = self.decode(0)  # proves the header's shape before memory is taken for it
            frames = np.empty((math.prod(self.lead), *first.shape), self.stored_type)
            frames[0] = first
            for index in range(1, len(frames)):
                frames[index] = self.decode(index)
        pixels = frames.reshape(self.lead + first.shape)
        if not self._is_reduced:
            return Contents(pixels)
        if _color.is_grey(pixels):
            return Contents(pixels[..., 0].copy(), _color.transparent(pixels))
        return Contents(_color.one_color(pixels, self.color), _color.transparent(pixels))

    def reduction(self) -> str | None:
        """Return a line for the header's history, if the colours are reduced to one."""
        if self._demosaics:
            return f"Read as the {self.color} of a {self.bayer} mosaic, interpolated."
        is_colour = self._is_reduced and self.stored_shape[2] > 2
        return f"Read as the {self.color} of a colour picture." if is_colour else None


class Reopened:
    """A file that is open only during each read. A decoder can keep its state between frames."""

    def __init__(self, path: Path) -> None:
        self._path, self._position = path, 0

    def tell(self) -> int:
        """Return where the next read begins."""
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move that place."""
        self._position = offset + (0, self._position, self._path.stat().st_size)[whence]
        return self._position

    def read(self, size: int) -> bytes:
        """Return at most so many bytes."""
        with self._path.open("rb") as file:
            file.seek(self._position)
            content = file.read(size)
        self._position += len(content)
        return content
