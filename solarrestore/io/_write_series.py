"""Writes a series of images or scans as one FITS cube, a plane at a time.

docs/cubes.rst has the format.
"""

import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from solarrestore._containers import Container
from solarrestore._containers.cards import FRAME_CARDS, STATISTICS, Cards
from solarrestore._containers.listed_times import time_scale
from solarrestore._containers.replacement import deviations, stored_uncertainty
from solarrestore._containers.scan_cubes import Scan
from solarrestore._containers.times import MJD_ZERO, span, summarise_span
from solarrestore._kernels.frames import Array
from solarrestore._warn import quietly
from solarrestore.io import _extras, _series_cards
from solarrestore.io._checksums import summed
from solarrestore.io._cube_axes import CubeAxis, describe_axes, time_axis, variable_keywords
from solarrestore.io._fits_parts import BLOCK
from solarrestore.io._scan_series import ScanSeries, in_arcseconds, name_image_axes
from solarrestore.io._series import Series
from solarrestore.io._solarnet import NewFile, name_primary, state_wavelength_unit
from solarrestore.io._write_fits import (
    append_extensions,
    extension,
    extension_header,
    header_of,
    stream_image,
)

_MOST_COLUMNS = 999  # FITS allows no more in a table
_KEYWORD = re.compile(r"[A-Z0-9_-]{1,8}")


def write_series(path: Path, name: Path, series: Series, extensions: Mapping[str, Any]) -> None:
    """Write the cube, its uncertainty, any further arrays, and then the tables."""
    headers = _headers(series)
    differing = _series_cards.differing_keys(headers)
    sky = _series_cards.sky_cards(headers, series.images[0], series.frame_shape)
    header, own = _series_cards.divided(headers, differing)
    replaced = _series_cards.set_sky(header, own, sky)
    shared_keys = set(header) - replaced
    tables = _describe_axes(header, series, headers)
    errors = (
        _ScanUncertainties(series) if isinstance(series, ScanSeries) else _Uncertainties(series)
    )
    with quietly():
        more = [extension(key, array, series.shape, header) for key, array in extensions.items()]
        error_header = errors.header(header)
        tables += _card_tables(header, headers, differing, series)
    name_primary(header)
    # Reading must tell the cards that the images had from those that describe only the cube.
    added = [key for key in (*header, "OBS_HDU") if key not in shared_keys]

    file = NewFile.at(name, Cards(headers[0]), is_series=True)
    file.describe(header)
    # The masks' table follows the pixels, but is known only once each image has been computed.
    with (
        summed(path) as plain,
        plain.open("wb") as output,
        tempfile.TemporaryFile(dir=path.parent) as spool,
    ):
        masks = _Masks(series, spool)
        # A scan's mask is kept as NaN alone, without the values under it.
        planes = series.planes(Scan.plane) if isinstance(series, ScanSeries) else masks.planes()
        stream_image(output, header, series.shape, series.dtype, planes)
        if isinstance(series, ScanSeries):  # ISPy takes the first extension for the coordinates
            file.describe(tables[0].header)
            append_extensions(output, [tables.pop(0)])
        if error_header is not None:
            file.describe(error_header)
            stream_image(output, error_header, series.shape, errors.dtype, errors.planes())
        columns: dict[str, Any] = {
            "cards": [cards.tostring(endcard=False, padding=False) or " " for cards in own]
        }
        if not isinstance(series, ScanSeries):
            columns |= {"mask": masks.kinds, "masked": masks.counts}
        columns["uncertain"] = errors.is_given
        described = {
            "SHAPE": str(series.shape),
            "CUBEKEYS": ",".join(added),
            "NHISTORY": len(header.get("HISTORY", ())),
        }
        kind = _extras.SCANS if isinstance(series, ScanSeries) else _extras.SERIES
        tables.append(_extras.table(kind, columns, **described))
        for hdu in *more, *tables:
            file.describe(hdu.header)
        append_extensions(output, [*more, *tables])
        masks.append_table(output, file)


def _headers(series: Series) -> list[fits.Header]:
    """Return each image's cards, as they hold for its plane of the cube."""
    headers = [header_of(image) for image in series.images]
    for header, factor in zip(headers, series.factors, strict=True):
        state_wavelength_unit(header)
        if factor != 1:
            Cards(header).drop(STATISTICS)
        if series.burst.unit is not None and "BUNIT" in headers[0]:
            header["BUNIT"] = headers[0]["BUNIT"]
        if isinstance(series, ScanSeries):
            in_arcseconds(header)
    return headers


def _describe_axes(header: fits.Header, series: Series, headers: list[fits.Header]) -> list[Any]:
    """Give a cube its further axes and the dates of the whole series. Return their tables."""
    starts = None if series.times is None else _describe_span(header, series.times, headers)
    if isinstance(series, ScanSeries):
        name_image_axes(header)
        axes = series.axes(header)
        return describe_axes(header, axes, series.corners(header, axes))
    if series.times is None or starts is None:
        return describe_axes(header, [CubeAxis("FRAME", "Image number")])
    axis = time_axis(header, series.times, time_scale(series.images[0].cards))
    # As for any cube, the frames' listed times are their beginnings.
    return [*describe_axes(header, [axis]), _extras.times_table(starts)]


def _describe_span(header: fits.Header, middles: Array, headers: list[fits.Header]) -> Array:
    """Give a cube the dates of the whole series, and return when each of its images began."""
    spans = [span(Cards(own), middle) for own, middle in zip(headers, middles, strict=True)]
    starts, ends = np.array(spans).T
    summarise_span(Cards(header), starts, ends - starts)
    header["DATE-OBS"] = header["DATE-BEG"]
    header["DATE-AVG"] = str(middles[0] + (middles - middles[0]).mean())
    for kind in "OBS", "BEG", "AVG", "END":  # astropy's WCS warns if it has to add these
        time = np.datetime64(header[f"DATE-{kind}"])
        header[f"MJD-{kind}"] = float((time - MJD_ZERO) / np.timedelta64(1, "D"))
    return starts


def _card_tables(
    header: fits.Header, headers: list[fits.Header], differing: Sequence[str], series: Series
) -> list[Any]:
    """Return the table with a row for each image, and SOLARNET's form of the numbers in it."""
    values = [_series_cards.values_of(own) for own in headers]
    # A script can count on the columns of the seeing and the quality, even if all images agree.
    of_quality = [key for key in values[0] if key.startswith("SR_") or key in FRAME_CARDS]
    keys = list(dict.fromkeys([*differing, *of_quality]))[: _MOST_COLUMNS - 3]
    columns: dict[str, Array] = {"PLANE": np.arange(len(headers))}
    columns |= {key: _column([cards.get(key) for cards in values]) for key in keys}
    if series.times is not None:
        columns["DATE-AVG"] = np.datetime_as_string(series.times, "us")
    histories = [" | ".join(line.strip() for line in own.get("HISTORY", ())) for own in headers]
    if len(set(histories)) > 1:
        columns["HISTORY"] = np.array(histories)
    numbers = {
        key: columns[key].astype(float)
        for key in keys
        if key in differing and columns[key].dtype.kind in "if" and _KEYWORD.fullmatch(key)
        if key not in header
    }
    tables = [_extras.table(_extras.IMAGES, columns)]
    tables += variable_keywords(header, numbers, len(series.shape))
    for table in tables:
        for number, column in enumerate(table.columns, 1):
            comments = [own.comments[column.name] for own in headers if column.name in own]
            if comments and column.name in keys:
                _describe_column(table, number, comments)
    return tables


def _column(values: list[Any]) -> Array:
    """Return one card's values as numbers if they can be, with NaN or "" where it is missing."""
    if all(isinstance(value, int | float | np.number | np.bool_ | None) for value in values):
        numbers = np.array([np.nan if value is None else value for value in values])
        if numbers.dtype.kind in "bif":
            return numbers
    return np.array([" " if value in (None, "") else str(value) for value in values])


def _describe_column(table: fits.BinTableHDU, number: int, comments: list[str]) -> None:
    """Give a column its card's comment, and the unit that this names, if all images agree in it."""
    units = {_series_cards.unit_named_in(comment) for comment in comments}
    if len(units) > 1 or not comments[0]:
        return
    table.header[f"TCOMM{number}"] = comments[0]
    with suppress(ValueError):
        if unit := u.Unit(units.pop(), format="fits").to_string("fits"):
            table.columns[number - 1].unit = unit


class _Masks:
    """Notes each image's mask as its plane passes. The rows of the table wait in a spool."""

    def __init__(self, series: Series, spool: IO[bytes]) -> None:
        self._series, self._spool = series, spool
        self.kinds: list[str] = []
        self.counts: list[int] = []

    def planes(self) -> Iterator[Array]:
        """Yield the cube's planes."""
        for index in range(len(self._series.images)):
            image = self._series.loaded(index)
            plane = self._series.plane(index, image)
            rows = self._rows(index, image, plane)
            # A lazy result's mask only marks its NaN, and its container then holds none.
            is_masked = image.mask is not None or getattr(image.original, "mask", None) is not None
            of_gaps = _extras.MASK_OF_GAPS if is_masked else _extras.NO_MASK
            self.kinds.append(of_gaps if rows is None else _extras.LISTED_MASK)
            self.counts.append(0 if rows is None else len(rows))
            if rows is not None:
                self._spool.write(rows.tobytes())
            yield plane

    def _rows(self, index: int, image: Container, plane: Array) -> Array | None:
        """Return the masked pixels and their values, unless the plane's NaN tell all of that."""
        if image.mask is None:
            return None
        hidden = image.data[image.mask]
        if np.isnan(hidden).all() and len(hidden) == np.isnan(plane).sum():
            return None
        rows = np.empty(len(hidden), _extras.mask_row(plane.dtype))
        rows["INDEX"] = index * plane.size + np.flatnonzero(image.mask)
        rows["VALUE"] = hidden * self._series.factors[index]
        return rows

    def append_table(self, output: IO[bytes], file: NewFile) -> None:
        """Write the table that any cube with a mask has, if it has a row."""
        if not sum(self.counts):
            return
        dtype = self._series.dtype
        empty = {"index": np.zeros(0, np.int64), "value": np.zeros(0, dtype)}
        header = _extras.table(_extras.MASK, empty, DTYPE=dtype.name).header
        header["NAXIS2"] = sum(self.counts)
        file.describe(header)
        output.write(header.tostring().encode())
        self._spool.seek(0)
        shutil.copyfileobj(self._spool, output)
        output.write(bytes(-output.tell() % BLOCK))


class _Uncertainties:
    """The images' uncertainties in one form: their own if they share it, or else deviations."""

    def __init__(self, series: Series) -> None:
        self._series = series
        self.is_given = [image.uncertainty is not None for image in series.images]
        self._given = [i.uncertainty for i in series.images if i.uncertainty is not None]
        forms = {(each.uncertainty_type, each.unit) for each in self._given}
        self._is_converted = len(forms) > 1 or set(series.factors) != {1}
        if self._is_converted and {kind for kind, _ in forms} - {"std", "var", "ivar"}:
            raise ValueError(
                "The images' uncertainties differ in kind or unit, and some are of an unknown "
                "kind. Give them all as StdDevUncertainty."
            )
        types = {np.dtype(getattr(each.array, "dtype", float)) for each in self._given}
        self.dtype = np.result_type(np.float32, *types)

    def header(self, cube: fits.Header) -> fits.Header | None:
        """Return the cards of the extension, as CCDData has them, or None if none is needed."""
        if not any(self.is_given):
            return None
        header = extension_header(cube)
        kind = "std" if self._is_converted else self._given[0].uncertainty_type
        unit = self._series.burst.unit if self._is_converted else self._given[0].unit
        header["EXTNAME"], header["UTYPE"] = "UNCERT", _extras.uncertainty_name(kind)
        if unit is not None:
            header["BUNIT"] = unit.to_string()
        return header

    def planes(self) -> Iterator[Array]:
        """Yield each image's uncertainty, or NaN if it has none."""
        for image, factor in zip(self._series.images, self._series.factors, strict=True):
            if (stored := stored_uncertainty(image)) is None:
                yield np.full(image.data.shape, np.nan)
            else:
                yield deviations(image, stored) * factor if self._is_converted else stored


class _ScanUncertainties(_Uncertainties):
    """The scans' uncertainties, always as standard deviations."""

    def __init__(self, series: ScanSeries) -> None:
        super().__init__(series)
        self.is_given = [scan.is_uncertain for scan in series.scans]
        self._scans, self._is_converted, self.dtype = series, True, series.dtype

    def planes(self) -> Iterator[Array]:
        """Yield each plane's uncertainty, or NaN if it has none."""
        return self._scans.planes(Scan.deviation)
