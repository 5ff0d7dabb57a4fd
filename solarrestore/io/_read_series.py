"""Takes the cube of a series apart into each image's header, pixels, mask and uncertainty."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from solarrestore._containers.cards import Cards
from solarrestore._containers.computed import gaps_of
from solarrestore._containers.stored import StoredArray
from solarrestore._kernels.frames import Array, Window
from solarrestore._warn import quietly, warn
from solarrestore.io import _extras
from solarrestore.io._fits import FitsSource
from solarrestore.io._limits import decoding
from solarrestore.io._series_cards import rejoined
from solarrestore.io._source import Contents

_OF_THE_FILE = re.compile("CHECKSUM|DATASUM|BSCALE|BZERO")
_TIME_AXIS = 3


@dataclass(frozen=True)
class _Plane:
    """The store of one plane of a cube. ``masked`` are its rows in the table of the mask."""

    source: FitsSource
    index: int
    masked: range = range(0)
    first_pixel: int = 0

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.source.frame_shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype.newbyteorder("=")

    def window(self, _: int, window: Window) -> Array:
        """Return part of the image, with the values that lay under its mask."""
        pixels = self.source.window(self.index, window).astype(self.dtype)
        if self.masked:
            places, values = self.masked_in(window)
            # A pixel that another program has filled in keeps its new value.
            pixels[places] = np.where(np.isnan(pixels[places]), values, pixels[places])
        return pixels

    def masked_in(self, window: Window) -> tuple[tuple[Array, Array], Array]:
        """Return the rows and columns of a window's masked pixels, and their values."""
        with decoding(self.source.path):
            table = self.source.mask_rows(self.masked)
            places = np.unravel_index(table["INDEX"] - self.first_pixel, self.frame_shape)
        inside = np.ones(len(table), bool)
        for place, span in zip(places, window, strict=True):
            inside &= (span.start <= place) & (place < span.stop)
        rows, columns = places[0] - window[0].start, places[1] - window[1].start
        return (rows[inside], columns[inside]), table["VALUE"][inside]


class _PlaneMask(_Plane):
    """The store of that plane's mask."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool)

    def window(self, _: int, window: Window) -> Array:
        mask = np.zeros([span.stop - span.start for span in window], bool)
        if self.masked:
            mask[self.masked_in(window)[0]] = True
        return mask


def series_parts(source: FitsSource, lazy: bool) -> list[tuple[fits.Header, Contents]] | None:
    """Return each image's header and contents, or None if the cube has lost its shape.

    If one plane was chosen, only that image is returned.
    """
    with decoding(source.path):
        rows, header = source.table(_extras.SERIES), source.file_header()
        if not is_as_written(source, _extras.SERIES, header):
            return None
        return list(_parts(source, header, rows, lazy))


def is_as_written(source: FitsSource, table: str, header: fits.Header) -> bool:
    """Tell whether a cube still has the shape that its table describes, and warn if not."""
    shape = tuple(header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1))
    if source.tables[table].cards["SHAPE"] == str(shape) and shape[-2:] == source.frame_shape:
        return True
    warn(
        f"The cube in '{source.path}' was cut or reshaped, so its tables no longer fit. It "
        "is read as one array, without each image's cards. Choose among the images that "
        "solarrestore.io.read gives of the whole file, and write those."
    )
    return False


def own_headers(
    source: FitsSource, table: str, cube: fits.Header, rows: Any
) -> Iterator[fits.Header]:
    """Yield the header of the image or scan in each of some rows of a cube's table."""
    described, shared = source.tables[table].cards, cube.copy()
    for key in str(described["CUBEKEYS"]).split(","):
        shared.remove(key, ignore_missing=True)
    Cards(shared).drop(_OF_THE_FILE)
    Cards(shared).keep_axes(2)
    shared["NAXIS"] = 2
    for row in rows:
        with quietly():
            header = rejoined(shared, fits.Header.fromstring(row["CARDS"]), described["NHISTORY"])
        yield header


def _parts(
    source: FitsSource, cube: fits.Header, rows: Any, lazy: bool
) -> Iterator[tuple[fits.Header, Contents]]:
    errors = source.plane_source("UNCERT") if "UNCERT" in source.planes else None
    ends, size = np.cumsum(rows["MASKED"]).tolist(), int(np.prod(source.frame_shape))
    chosen = source.chosen_plane(_TIME_AXIS)
    indices = range(len(rows)) if chosen is None else [chosen]
    headers = own_headers(source, _extras.SERIES, cube, (rows[index] for index in indices))
    for index, header in zip(indices, headers, strict=True):
        row = rows[index]
        masked = range(ends[index] - int(row["MASKED"]), ends[index])
        place = source, index if chosen is None else 0, masked, index * size
        data = StoredArray(_Plane(*place), None)
        contents = Contents(data if lazy else np.array(data))
        mask: Any = None
        if row["MASK"] == _extras.LISTED_MASK:
            mask = StoredArray(_PlaneMask(*place), None)
            mask = mask if lazy else np.array(mask)
        elif row["MASK"] == _extras.MASK_OF_GAPS:
            mask = gaps_of(data) if lazy else np.isnan(contents.data)
        contents.mask = mask
        if errors is not None and row["UNCERTAIN"]:
            values = StoredArray(_Plane(errors, index), None)
            kind = _extras.uncertainty_class(errors.cards.get("UTYPE"))
            unit = errors.cards.get("BUNIT")
            contents.uncertainty = kind(values if lazy else np.array(values), unit=unit, copy=False)
        yield header, contents
